// The gradients of <H, E> + <G, Bd>, the counterpart of `HoldReverse` in
// batched_expm/_operations/hold.py.
#pragma once

#include "algorithm/operations/hold.h"
#include "algorithm/operations/phi_reverse.h"

namespace {

// X stands for X^H and t for conj(t). With psi = psi_1 and D = t G B^H, the gradient in X is V(1),
// where V(h) = L(hX, H) + h L_psi(hX, D).
template <class Space>
struct HoldReverse : Reverse<Space> {
  BE_TYPES_OF(Space);
  using Reverse<Space>::core;
  static constexpr bool needs_e = true;
  struct Slots {
    enum { A, dt, B, grad_Ad, grad_Bd, grad_A, grad_dt, grad_B };
  };

  Matrix<Space> grad_e, d, direction, psi, v;
  Slope<Space> slope;
  bool timed = false;  // whether the gradient in t is wanted
  Lane h{};            // the present step, as a share of the whole

  BE_INLINE HoldReverse(Setup<Space> setup)
      : Reverse<Space>(setup),
        grad_e(setup),
        d(setup),
        direction(setup),
        psi(setup),
        v(setup),
        slope(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).hold_reverse();
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    core.begin(pages, Role::adjoint);
    core.load(pages, Slots::grad_Ad, grad_e, all_columns(n));
    each_window(pages.columns(Slots::B), n, [&](Window window) BE_LAMBDA {
      const Scratch g(core.taylor.p), b(core.taylor.q), product(core.taylor.z);
      core.load(pages, Slots::grad_Bd, g, window);
      core.load(pages, Slots::B, b, window);
      space.adjoint(product, b);
      scale(product, cells, core.t);
      space.multiply(d, g, product, n, window.first > 0);
    });

    // As E = I + X psi, V(h) = H psi + L_psi(hX, hD + hX H).
    h = scale_by(splat<Lane>(1), -core.squarings);
    space.multiply(direction, core.taylor.power[0], grad_e, n);
    for (int i = 0; i < cells; ++i) direction[i] = multiply_add(h, d[i], core.step * direction[i]);
    psi_and_derivative<Space, Cell>(core, psi, v, direction, 1);
    space.multiply(v, grad_e, psi, n, true);
    core.start_from(psi);
    timed = pages.has(Slots::grad_dt);
    if (timed) slope.start();
    core.square(*this);
    this->store_gradient(pages, Slots::grad_A, v, all_columns(n));
    if (!timed && !pages.has(Slots::grad_B)) return;

    // B gets t psi G, and t gets trace(A E H) + <B, E G>.
    Number grad_t = timed ? slope.trace_with(grad_e) : Number{};
    const Cell* e = timed ? core.join() : core.taylor.x.cell;
    each_window(pages.columns(Slots::B), n, [&](Window window) BE_LAMBDA {
      const Scratch g(core.taylor.p), b(core.taylor.q), product(core.taylor.z);
      if (timed) {
        pages.load(Slots::grad_Bd, g, window);
        pages.load(Slots::B, b, window);
        space.multiply(product, e, g, n);
        grad_t = grad_t + space.inner(b, product);
      }
      window.width = window.count < n && window.count > 0 ? window.count : n;
      pages.load(Slots::grad_Bd, g, window);
      space.multiply(product, psi, g, window.width);
      this->store_gradient(pages, Slots::grad_B, product, window);
    });
    if (timed) this->store_time_gradient(pages, Slots::grad_dt, grad_t);
  }

  // V(2h) = (E V + V E + h psi D psi) / 2, and psi(2h) = (psi + E psi) / 2.
  BE_INLINE void double_step(Cell* e, Mask active) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    if (timed) slope.double_step(e, active);
    const Scratch sum(core.taylor.z), left(core.taylor.p), moved(core.taylor.q);
    space.multiply(left, psi, d, n);
    scale(left, cells, h);
    space.multiply(sum, left, psi, n);
    product_rule(space, sum, true, e, v, e, v);
    space.multiply(moved, e, psi, n);
    for (int i = 0; i < cells; ++i) {
      v[i] = select(active, Real(0.5) * sum[i], v[i]);
      psi[i] = select(active, Real(0.5) * (psi[i] + moved[i]), psi[i]);
    }
    h = h + h;
  }
};

}  // namespace
