// The gradients of <G, E> in A and t, the counterpart of `ExpmReverse` in
// batched_expm/_operations/expm.py.
#pragma once

#include "algorithm/operations/frechet.h"

namespace {

// What the reverse operations share.
template <class Space>
struct Reverse : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool folds = true;

  Exponential<Space>& core;

  BE_INLINE Reverse(Setup<Space> setup) : core(setup.core) {}

  // Stores t x as an operand's gradient, or adds it to that of other pages. This uses x up.
  template <class Pages>
  BE_BULKY void store_gradient(Pages& pages, int slot, Cell* x, Window window) {
    if (!pages.has(slot)) return;
    const int cells = core.space.cells(window.width);
    if (pages.has(slot_t)) scale(x, cells, core.t);
    core.set_nan(x, cells);
    pages.store_gradient(slot, x, window);
  }

  template <class Pages>
  BE_INLINE void store_time_gradient(Pages& pages, int slot, Number gradient) {
    pages.store_number(slot, select(core.invalid, core.nan() * gradient, gradient));
  }

  // From the gradient in X = tA: <A, x> for t, and conj(t) x for A. The core has taken X^H.
  template <class Pages>
  BE_INLINE void store_both_gradients(Pages& pages, int slot_grad_a, int slot_grad_t, Cell* x) {
    const Window all = all_columns(core.space.order());
    if (pages.has(slot_grad_t)) {
      const Scratch a(core.taylor.p);
      pages.load(slot_a, a, all);
      store_time_gradient(pages, slot_grad_t, core.space.inner(a, x));
    }
    store_gradient(pages, slot_grad_a, x, all);
  }
};

// <G, L(X, dX)> = <L(X^H, G), dX>.
template <class Space>
struct ExpmReverse : Reverse<Space> {
  BE_TYPES_OF(Space);
  using Reverse<Space>::core;
  struct Slots {
    enum { A, t, grad_E, grad_A, grad_t };
  };

  Derivative<Space> derivative;

  BE_INLINE ExpmReverse(Setup<Space> setup) : Reverse<Space>(setup), derivative(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).expm_reverse();
    core.begin(pages, Role::adjoint);
    this->store_both_gradients(pages, Slots::grad_A, Slots::grad_t,
                               derivative.along(pages, Slots::grad_E));
  }
};

// A E, the slope of E in t. As a product it would cancel where A is stiff. So it is a companion,
// doubled as L(X, A), whose errors in the fast modes die away.
template <class Space>
struct Slope {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true;

  Exponential<Space>& core;
  Matrix<Space> y;

  BE_INLINE Slope(Setup<Space> setup) : core(setup.core), y(setup) {}

  // Starts from E at the scaled step.
  BE_INLINE void start() {
    copy(y, core.taylor.power[0], core.space.cells());
    core.space.multiply(y, core.taylor.power[0], core.taylor.x, core.space.order(), true);
  }

  BE_INLINE void double_step(Cell* e, Mask active) {
    double_derivative(core.space, y, e, Scratch(core.taylor.z), active);
  }

  // trace(A E x).
  BE_INLINE Number trace_with(const Cell* x) {
    const Scratch mirror(core.taylor.z);
    core.space.adjoint(mirror, y);
    return scale_by(core.space.inner(mirror, x), core.unit.exponent);
  }
};

}  // namespace
