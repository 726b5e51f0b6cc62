// E and Qd, the twin of batched_expm/_operations/noise.py.
#pragma once

#include "algorithm/exponential.h"

namespace {

// out = factor (x + x^H)
template <class Space, class Factor, class Cell = typename Space::Cell>
BE_INLINE void symmetrise(const Space& space, Cell* out, const Cell* x, Cell* spare,
                          Factor factor) {
  space.adjoint(spare, x);
  for (int i = 0; i < space.cells(); ++i) out[i] = factor * (x[i] + spare[i]);
}

template <class Space>
struct Noise : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool present = true;
  static constexpr int array_q = 2, largest_kept = 64;

  Exponential<Space>& core;
  const bool keep_terms;
  Operand<Space> q;
  Matrix<Space> a, y, latest;
  Cell* const terms;
  Mask chained{};  // whether some state gets its noise through others
  int formed = 0;

  BE_INLINE Noise(Setup<Space> setup)
      : core(setup.core),
        keep_terms(setup.steady && setup.space.order() <= largest_kept),
        q(setup),
        a(setup),
        y(setup),
        latest(setup),
        terms(setup.arena.take(keep_terms ? long(setup.space.cells()) * longest() : 0)) {}

  BE_INLINE int longest() const {
    const int chain = smaller(core.space.order(), int(core.recipe.longest_chain));
    return int(core.recipe.series_degree) + 2 * (chain - 1);
  }
  BE_INLINE Cell* term(int j) {
    if (!keep_terms) return j == 0 ? q.matrix.cell : latest.cell;
    return j == 0 ? q.matrix.cell : terms + long(core.space.cells()) * (j - 1);
  }

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Space& space = core.space;
    const Window all = whole(space.order());
    core.begin(pages);
    if (pages.fresh(array_q)) {
      q.load(space, pages, array_q, space.order());
      symmetrise<Space, Real, Cell>(space, q.matrix, q.matrix, core.taylor.q, 0.5);
      Lane least = splat<Lane>(1);
      space.each_diagonal(
          q.matrix, [&](Number entry, int) BE_LAMBDA { least = smaller(least, magnitude(entry)); });
      chained = -space.most(-least) < core.recipe.driven;
    }
    if (pages.fresh(array_a) || pages.fresh(array_q) || !keep_terms) formed = 0;
    core.spoiled = core.spoiled | q.spoiled;
    sum_series();
    core.start();
    core.square(*this);
    core.store(pages, 0, core.join(), all);
    symmetrise<Space, Real, Cell>(space, y, y, core.taylor.q, 0.5);
    scale<Cell>(y, space.cells(), power_of_two(q.exponent));
    core.store(pages, 1, y, all);
  }

  // Qd(h) is h times the sum of L^j(Q) / (j + 1)!, where L(Y) = XY + YX^H.
  BE_INLINE void sum_series() {
    const Space& space = core.space;
    const int cells = space.cells(), plain = int(core.recipe.series_degree);
    Cell *product = core.taylor.p, *spare = core.taylor.q;
    // In units of the radius, neither the terms nor their weights can leave the range.
    const Lane radius = nearest(larger(core.log_radius[1], splat<Lane>(-core.recipe.reach)));
    if (formed == 0)
      for (int i = 0; i < cells; ++i) a[i] = power_of_two(-radius) * core.taylor.power[0][i];
    const Lane c = power_of_two(radius) * real(core.step);
    Lane weight = splat<Lane>(1);
    clear<Cell>(y, cells);
    for (int j = 1, degree = space.any(chained) ? longest() : plain; j <= degree; ++j) {
      if (j > formed) {
        space.multiply(product, a, term(j - 1), space.order());
        symmetrise(space, term(j), product, spare, 1 / Real(j + 1));
        formed = j;
      }
      weight = j > plain ? select(chained, weight * c, Lane{}) : weight * c;
      const Cell* next = term(j);
      for (int i = 0; i < cells; ++i) y[i] = y[i] + weight * next[i];
    }
    const Lane h = scale_by(real(core.t), -core.squarings);
    for (int i = 0; i < cells; ++i) y[i] = h * (q.matrix[i] + y[i]);
  }

  // Qd(2h) = Qd + E Qd E^H.
  BE_INLINE void twice(Cell* e, Mask active) {
    const Space& space = core.space;
    Cell *product = core.taylor.p, *mirror = core.taylor.q;
    space.multiply(product, e, y, space.order());
    space.adjoint(mirror, product);
    space.multiply(product, e, mirror, space.order());
    for (int i = 0; i < space.cells(); ++i) y[i] = select(active, y[i] + product[i], y[i]);
  }
};

}  // namespace
