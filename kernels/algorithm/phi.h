// psi_k(X) = k! phi_k(X), the twin of batched_expm/_operations/phi.py.
#pragma once

#include "algorithm/series.h"

namespace {

template <class Space>
struct Phi : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool present = true;
  static constexpr int arena_matrices(int k) { return k; }

  Exponential<Space>& core;
  const int k;
  Series<Space> series;
  Matrix<Space> identity;
  Cell* const psis;

  BE_INLINE Phi(Setup<Space> setup)
      : core(setup.core),
        k(int(core.recipe.k)),
        series(setup),
        identity(setup),
        psis(setup.arena.take(long(setup.space.cells()) * k)) {
    if (!setup.arena.memory) return;
    clear<Cell>(identity, core.space.cells());
    add_identity(core.space, identity, splat<Lane>(1));
  }

  BE_INLINE Cell* psi(int j) { return psis + long(core.space.cells()) * (j - 1); }

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const int n = core.space.order();
    core.begin(pages);
    if (pages.fresh(array_a)) series.prepare(identity, n);
    series.sum(psi(k), identity, n, k);
    Cell* product = core.taylor.z;
    for (int j = k; j > 1; --j) {  // psi_(j-1) = I + X psi_j / j
      core.space.multiply(product, core.taylor.power[0], psi(j), n);
      const Number w = (1 / Real(j)) * core.step;
      for (int i = 0; i < core.space.cells(); ++i) psi(j - 1)[i] = identity[i] + w * product[i];
    }
    core.start();
    core.square(*this);
    core.store(pages, 0, psi(k), whole(n));
  }

  // 2^j psi_j(2X) = E psi_j + the sum over 0 < i <= j of C(j, i) psi_i.
  BE_INLINE void twice(Cell* e, Mask active) {
    const int cells = core.space.cells();
    Cell* product = core.taylor.z;
    for (int j = k; j > 0; --j) {  // downwards, as psi_j needs the lower ones undoubled
      Cell* y = psi(j);
      core.space.multiply(product, e, y, core.space.order());
      const double edge = scale_by(1.0, double(-j));
      double binomial = 1;
      for (int lower = 1; lower < j; ++lower) {
        binomial = binomial * (j - lower + 1) / lower;
        const Real w = Real(binomial * edge), keep = Real(lower == 1 ? edge : 1);
        for (int i = 0; i < cells; ++i) product[i] = keep * product[i] + w * psi(lower)[i];
      }
      const Real keep = Real(j == 1 ? edge : 1);
      for (int i = 0; i < cells; ++i)
        y[i] = select(active, keep * product[i] + Real(edge) * y[i], y[i]);
    }
  }
};

}  // namespace
