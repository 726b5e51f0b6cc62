// The gradient L(A, G^H)^H of <G, log A>, the counterpart of `LogmReverse` in
// batched_expm/_operations/logm.py.
#pragma once

#include "algorithm/operations/logm.h"

namespace {

template <class Space>
struct LogmReverse : Logarithm<Space> {
  BE_TYPES_OF(Space);
  using Base = Logarithm<Space>;
  using Base::Base, Base::core, Base::space, Base::b, Base::e, Base::c, Base::w, Base::multiply;
  struct Slots {
    enum { A, grad_X, grad_A };
  };
  static constexpr bool folds = true;

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Window all = all_columns(space.order());
    pages.load(Slots::A, b, all);
    pages.load(Slots::grad_X, w, all);
    if constexpr (Space::fixed_order == 1) {
      const Mask regular = this->is_regular(b[0]) & this->is_finite(w);
      w[0] = select(regular, conjugate(reciprocal(b[0])) * w[0], core.nan() * b[0]);
    } else {
      space.adjoint(e, w);
      this->reduce(true);
      differentiate_atanh();
      scale(b, space.cells(), Real(4) * this->power);
      this->finish(b);
      space.adjoint(w, b);
    }
    pages.store_gradient(Slots::grad_A, w, all);
  }

  // b becomes half of the change of atanh C along E. Each d below is half of a change too.
  BE_INLINE void differentiate_atanh() {
    const Real* const atanh = this->recipe.atanh;
    const Scratch dc(e), dw(core.taylor.p), dw2(core.taylor.q), d_sum(core.taylor.x);
    multiply(b, dc, this->inverse);
    multiply(dc, this->inverse, b);
    multiply(dw, c, dc);
    multiply(dw, dc, c, true);
    multiply(dw2, w, dw);
    multiply(dw2, dw, w, true);
    copy(d_sum, dw, space.cells());
    scale(d_sum, space.cells(), atanh[int(this->recipe.degree)]);
    this->series(atanh, [&](int k, Cell* higher) BE_LAMBDA {
      multiply(higher, d_sum, this->w2);
      multiply(higher, this->sum, dw2, true);
      for (int i = 0; i < space.cells(); ++i) d_sum[i] = multiply_add(atanh[k], dw[i], higher[i]);
    });
    multiply(b, dc, this->sum);
    multiply(b, c, d_sum, true);
  }
};

}  // namespace
