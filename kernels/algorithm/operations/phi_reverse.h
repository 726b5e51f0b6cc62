// The gradients of <G, phi_k(X)>, the counterpart of `PhiReverse` in
// batched_expm/_operations/phi.py.
#pragma once

#include "algorithm/operations/expm_reverse.h"
#include "algorithm/operations/phi.h"

namespace {

// y = psi_k(X), and dy its derivative along d: `Series::sum` under the product rule.
template <class Space, class Cell = typename Space::Cell>
BE_BULKY void psi_and_derivative(Exponential<Space>& core, Cell* y, Cell* dy, const Cell* d,
                                 int k) {
  using Real = typename Space::Real;
  const Space& space = core.space;
  const Cell *unit = core.taylor.power[0], *square = core.taylor.power[1],
             *cube = core.taylor.power[2];
  const Scratch<Space> d_square(core.taylor.p), d_cube(core.taylor.q), tail(core.taylor.z);
  const Scratch<Space> change(core.taylor.x);
  product_rule(space, d_square, false, unit, d, unit, d);
  product_rule(space, d_cube, false, square, d_square, unit, d);
  clear(tail, space.cells());
  clear(change, space.cells());
  for (int top = int(core.recipe.series_degree) / 3, block = top; block >= 0; --block) {
    if (block < top) {
      space.multiply(tail, cube, y, space.order());
      product_rule(space, change, false, cube, d_cube, y, dy);
    }
    const Real j = Real(k + 3 * block), first = 1 / (j + 1);
    const auto w1 = first * core.step, w2 = (1 / (j + 2)) * core.step,
               w3 = (1 / (j + 3)) * core.step;
    // Until the last block, dy carries the step that its product with the cube needs.
    const auto outer = block > 0 ? w1 : core.number(splat<typename Space::Lane>(first));
    BE_IN_REGISTERS for (int i = 0; i < space.cells(); ++i) {
      y[i] = w1 * multiply_add(w2, multiply_add(w3, tail[i], square[i]), unit[i]);
      dy[i] = outer * multiply_add(w2, multiply_add(w3, change[i], d_square[i]), d[i]);
    }
    add_identity(space, y, splat<typename Space::Lane>(1));
  }
}

// The gradient in X is W / k!, where W is the derivative of psi_k at X^H along G.
template <class Space>
struct PhiReverse : Reverse<Space> {
  BE_TYPES_OF(Space);
  using Reverse<Space>::core;
  static constexpr bool needs_e = true;
  struct Slots {
    enum { A, t, grad_phi, grad_A, grad_t };
  };
  static constexpr int largest_fixed = 1;
  static constexpr int arena_matrices(int k) { return k; }

  Matrix<Space> g, w;
  Psis<Space> psi;

  BE_INLINE PhiReverse(Setup<Space> setup)
      : Reverse<Space>(setup), g(setup), w(setup), psi(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const int cells = core.space.cells();
    core.begin(pages, Role::adjoint);
    core.load(pages, Slots::grad_phi, g, all_columns(core.space.order()));
    scale(g, cells, power_of_two(splat<Lane>(-core.recipe.phi_lowered)));
    psi_and_derivative<Space, Cell>(core, psi[psi.k], w, g, psi.k);
    psi.lower(splat<Lane>(1));
    core.start_from(psi[1]);
    core.square(*this);
    unscale_phi<Space>(core, w);
    this->store_both_gradients(pages, Slots::grad_A, Slots::grad_t, w);
  }

  BE_INLINE void double_step(Cell* e, Mask active) {
    double_w(e, active);
    psi.double_step(e, active);
  }

  // 2^(k+1) W(2X) = E W + W E + the sum over 0 < j <= k of C(k+1, j) psi_j G psi_(k+1-j) / (k+1).
  BE_INLINE void double_w(const Cell* e, Mask active) {
    const Space& space = core.space;
    const int k = psi.k, cells = space.cells();
    const Scratch sum(core.taylor.z), left(core.taylor.p);
    double weight = scale_by(1.0, double(-k - 1));
    for (int i = 0; i < cells; ++i) left[i] = Real(weight) * w[i];
    product_rule(space, sum, false, e, left, e, left);
    for (int j = 1; j <= k; ++j) {
      space.multiply(left, psi[j], g, space.order());
      scale(left, cells, Real(weight));
      space.multiply(sum, left, psi[k + 1 - j], space.order(), true);
      weight = weight * (k + 1 - j) / (j + 1);
    }
    for (int i = 0; i < cells; ++i) w[i] = select(active, sum[i], w[i]);
  }
};

}  // namespace
