// phi_k(X) = psi_k(X) / k!, the counterpart of batched_expm/_operations/phi.py.
#pragma once

#include "algorithm/core/series.h"
#include "algorithm/operations/scalar.h"

namespace {

// The matrices psi_1 ... psi_k, all multiplied by one factor.
template <class Space>
struct Psis {
  BE_TYPES_OF(Space);

  Exponential<Space>& core;
  const int k;
  Cell* const memory;

  BE_INLINE Psis(Setup<Space> setup)
      : core(setup.core), k(setup.k), memory(setup.arena.take(long(setup.space.cells()) * k)) {}

  BE_INLINE Cell* operator[](int j) const { return memory + long(core.space.cells()) * (j - 1); }

  // psi_(j-1) = I + X psi_j / j, from psi_k down.
  BE_INLINE void lower(Lane factor) const {
    for (int j = k; j > 1; --j) {
      Cell* y = (*this)[j - 1];
      core.space.multiply(y, core.taylor.power[0], (*this)[j], core.space.order());
      scale(y, core.space.cells(), (1 / Real(j)) * core.step);
      add_identity(core.space, y, factor);
    }
  }

  // 2^j psi_j(2X) = E psi_j + the sum over 0 < i <= j of C(j, i) psi_i.
  BE_INLINE void double_step(const Cell* e, Mask active) const {
    const int cells = core.space.cells();
    const Scratch sum(core.taylor.z), halved(core.taylor.p);
    for (int j = k; j > 0; --j) {  // downwards, as psi_j needs the lower ones undoubled
      Cell* y = (*this)[j];
      const double edge = scale_by(1.0, double(-j));
      for (int i = 0; i < cells; ++i) halved[i] = Real(edge) * y[i];
      core.space.multiply(sum, e, halved, core.space.order());
      double weight = edge;
      for (int lower = 1; lower < j; ++lower) {
        weight = weight * (j - lower + 1) / lower;
        for (int i = 0; i < cells; ++i) accumulate(sum[i], Real(weight), (*this)[lower][i]);
      }
      for (int i = 0; i < cells; ++i) y[i] = select(active, sum[i] + halved[i], y[i]);
      if (j > 8) spend(double(j) * cells);
    }
  }
};

// From the lowered psi_k to phi_k; see `PhiScaling` in batched_expm/_methods/recipe.py.
template <class Space>
BE_INLINE void unscale_phi(const Exponential<Space>& core, typename Space::Cell* x) {
  using Lane = typename Space::Lane;
  const PowerOfTwo<Lane> size(splat<Lane>(core.recipe.phi_exponent));
  size.scale(x, core.space.cells(), core.recipe.phi_mantissa);
}

template <class Space>
struct Phi : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, t, phi };
  };
  static constexpr bool needs_e = true;
  static constexpr int arena_matrices(int k) { return k; }

  Exponential<Space>& core;
  Series<Space> series;
  Matrix<Space> identity;
  Psis<Space> psi;

  BE_INLINE Phi(Setup<Space> setup)
      : core(setup.core), series(setup), identity(setup), psi(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1)
      if (psi.k == 1) return scalars<Space, Slots>(pages).phi_1();
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    const Lane lowered = power_of_two(splat<Lane>(-core.recipe.phi_lowered));
    core.begin(pages);
    if (pages.changed(slot_a)) {
      for (int i = 0; i < cells; ++i) {
        identity[i] = Cell{};
        series.first[i] = lowered * core.taylor.power[0][i];
        series.second[i] = lowered * core.taylor.power[1][i];
      }
      add_identity(space, identity, lowered);
    }
    Cell* last = psi[psi.k];
    series.sum_psi(last, identity, n, psi.k);
    psi.lower(lowered);
    core.start();
    core.square(*this);
    unscale_phi(core, last);
    core.drop_negative_underflow(last, cells);
    core.store(pages, Slots::phi, last, all_columns(n));
  }

  BE_INLINE void double_step(Cell* e, Mask active) { psi.double_step(e, active); }
};

}  // namespace
