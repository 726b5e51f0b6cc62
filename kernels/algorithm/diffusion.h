// E and the triangular factor Gd of Qd, the counterpart of batched_expm/_operations/diffusion.py.
#pragma once

#include "algorithm/hold.h"

namespace {

template <class Space>
struct Diffusion : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true, lanes_only = true;
  struct Slots {
    enum { A, dt, G, Ad, Gd };
  };

  Exponential<Space>& core;
  Series<Space> series;
  Matrix<Space> base, factor;

  BE_INLINE Diffusion(Setup<Space> setup)
      : core(setup.core), series(setup), base(setup), factor(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    core.begin(pages);
    core.invalid = core.invalid | (real(core.t) < Real(0));
    sum_legendre_terms(load_g(pages));
    // sqrt(h) is in range where h = t / 2^s is not.
    const Lane halves = nearest(Real(0.5) * core.squarings + Real(0.25));
    const Lane odd =
        select(halves + halves > core.squarings, splat<Lane>(1.4142135623730951), splat<Lane>(1));
    scale<Cell>(factor, cells, scale_by(odd * square_root(magnitude(real(core.t))), -halves));
    core.start();
    core.square(*this);
    core.store(pages, Slots::Ad, core.join(), all_columns(n));
    core.store(pages, Slots::Gd, factor, all_columns(n));
  }

  // Into `base`, and returns its columns. A G with more than n has a triangular one of equal G G^H.
  template <class Pages>
  BE_INLINE int load_g(Pages& pages) {
    const Space& space = core.space;
    const int n = space.order();
    const long long columns = pages.columns(Slots::G);
    if (0 < columns && columns <= n) {
      core.load(pages, Slots::G, base, all_columns(int(columns)));
      return int(columns);
    }
    clear<Cell>(base, space.cells());
    each_window(columns, n, [&](Window window) BE_LAMBDA {
      core.load(pages, Slots::G, factor, window);
      space.qr_update(base, factor, n);
    });
    return n;
  }

  // The factor of [C_0, C_1, ...], where C_k = sqrt(2k + 1) 1F1(k + 1; 2k + 2; X) B_k and
  // B_k = X^k G k! / (2k + 1)!. These are the Legendre coefficients of exp(sX) G on [0, 1]. A page
  // stops once B_k is below the roundoff of C_0 in every entry, as the reflections keep no more of
  // a row.
  BE_INLINE void sum_legendre_terms(int columns) {
    const Space& space = core.space;
    const int cells = space.cells(columns);
    Cell *term = core.taylor.p, *first = core.taylor.q;
    clear<Cell>(factor, space.cells());
    series.prepare(base, columns);
    for (Real k = 0;;) {
      series.sum(term, base, columns,
                 [k](Real j) BE_LAMBDA { return (k + j) / (j * (2 * k + 1 + j)); });
      scale(term, cells, square_root(2 * k + 1));
      if (k == 0) copy(first, term, cells);
      space.qr_update(factor, term, columns);
      if (++k == core.recipe.legendre_terms) break;
      const Lane ratio = (1 / (4 * k + 2)) * real(core.step);
      for (int i = 0; i < cells; ++i) {
        base[i] = ratio * series.first[i];
        series.first[i] = ratio * series.second[i];
      }
      Lane excess = splat<Lane>(-1);
      for (int i = 0; i < cells; ++i)
        excess = larger(excess, magnitude(base[i]) - (core.recipe.tol / 4) * magnitude(first[i]));
      const Mask counts = space.most(excess) > Real(0);
      if (!space.any(counts)) break;
      for (int i = 0; i < cells; ++i) {
        base[i] = select(counts, base[i], Cell{});
        series.first[i] = select(counts, series.first[i], Cell{});
      }
      space.multiply(series.second, core.taylor.power[0], series.first, columns);
    }
  }

  // Gd(2h) is the factor of [Gd, E Gd].
  BE_INLINE void double_step(Cell* e, Mask active) {
    const Space& space = core.space;
    Cell* moved = core.taylor.p;
    space.multiply(moved, e, factor, space.order());
    for (int i = 0; i < space.cells(); ++i) moved[i] = select(active, moved[i], Cell{});
    space.qr_update(factor, moved, space.order());
  }
};

}  // namespace
