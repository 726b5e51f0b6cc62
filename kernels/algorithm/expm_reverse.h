// The gradients of <G, E> in A and t, the twin of `ExpmReverse` in
// batched_expm/_operations/expm.py.
#pragma once

#include "algorithm/frechet.h"

namespace {

// What the reverse operations share. The gradients of A, t and a further operand are results 0
// to 2.
template <class Space>
struct Reverse : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool folds = true;

  Exponential<Space>& core;

  BE_INLINE Reverse(Setup<Space> setup) : core(setup.core) {}

  template <class Pages>
  static BE_INLINE bool wants(const Pages& pages, int operand) {
    return pages.present(array_result + operand);
  }

  // t x is the gradient of the operand, to be stored or added to that of other pages.
  template <class Pages>
  BE_BULKY void deliver(Pages& pages, int operand, Cell* x, Window window) {
    if (!wants(pages, operand)) return;
    const int cells = core.space.cells(window.width);
    if (pages.present(array_t)) scale(x, cells, core.t);
    core.spoil(x, cells);
    pages.deliver(array_result + operand, x, window);
  }

  template <class Pages>
  BE_INLINE void deliver_time(Pages& pages, Number gradient) {
    pages.store_number(array_result + array_t,
                       select(core.spoiled, core.nan() * gradient, gradient));
  }

  // From the gradient in X = tA: <A, x> for t, and conj(t) x for A. The core has taken X^H.
  template <class Pages>
  BE_INLINE void deliver_both(Pages& pages, Cell* x) {
    const Window all = whole(core.space.order());
    if (wants(pages, array_t)) {
      pages.load(array_a, core.taylor.p, all);
      deliver_time(pages, core.space.inner(core.taylor.p, x));
    }
    deliver(pages, array_a, x, all);
  }
};

// <G, L(X, dX)> = <L(X^H, G), dX>.
template <class Space>
struct ExpmReverse : Reverse<Space> {
  BE_TYPES_OF(Space);
  using Reverse<Space>::core;
  static constexpr int array_g = 2;

  Derivative<Space> derivative;

  BE_INLINE ExpmReverse(Setup<Space> setup) : Reverse<Space>(setup), derivative(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    core.begin(pages, Role::adjoint);
    this->deliver_both(pages, derivative.along(pages, array_g));
  }
};

// A E, doubled as L(X, A), whose errors in fast modes die away. As a product it would cancel.
template <class Space>
struct Slope {
  BE_TYPES_OF(Space);
  static constexpr bool present = true;

  Exponential<Space>& core;
  Matrix<Space> y;

  BE_INLINE Slope(Setup<Space> setup) : core(setup.core), y(setup) {}

  // From E at the scaled step.
  BE_INLINE void start() {
    copy<Cell>(y, core.taylor.power[0], core.space.cells());
    core.space.multiply(y, core.taylor.power[0], core.taylor.x, core.space.order(), true);
  }

  BE_INLINE void twice(Cell* e, Mask active) {
    double_derivative<Space, Cell>(core.space, y, e, core.taylor.z, active);
  }

  // trace(A E x)
  BE_INLINE Number trace_with(const Cell* x) {
    core.space.adjoint(core.taylor.z, y);
    return scale_by(core.space.inner(core.taylor.z, x), core.unit.exponent);
  }
};

}  // namespace
