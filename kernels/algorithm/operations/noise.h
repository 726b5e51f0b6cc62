// E and Qd, the counterpart of batched_expm/_operations/noise.py.
#pragma once

#include "algorithm/core/series.h"
#include "algorithm/operations/scalar.h"

namespace {

// out = factor (x + x^H)
template <class Space, class Factor>
BE_INLINE void symmetrise(const Space& space, typename Space::Cell* out,
                          const typename Space::Cell* x, typename Space::Cell* spare,
                          Factor factor) {
  space.adjoint(spare, x);
  for (int i = 0; i < space.cells(); ++i) out[i] = factor * (x[i] + spare[i]);
}

// x = (x + x^H) / 2, exactly Hermitian. Halving first keeps the sum in range.
template <class Space>
BE_BULKY void make_hermitian(const Space& space, typename Space::Cell* x,
                             typename Space::Cell* spare) {
  scale(x, space.cells(), typename Space::Real(0.5));
  space.adjoint(spare, x);
  for (int i = 0; i < space.cells(); ++i) x[i] = x[i] + spare[i];
}

// Y = factor (Y + E Y E^H) for Hermitian Y, which doubles the step of Qd.
template <class Space, class Cell = typename Space::Cell, class Lane = typename Space::Lane>
BE_BULKY void double_noise(Exponential<Space>& core, Cell* y, const Cell* e, Lane factor,
                           MaskOf<Lane> active) {
  const Space& space = core.space;
  const Scratch<Space> product(core.taylor.p), mirror(core.taylor.q);
  space.multiply(product, e, y, space.order());
  space.adjoint(mirror, product);
  space.multiply(product, e, mirror, space.order());
  for (int i = 0; i < space.cells(); ++i) y[i] = select(active, factor * (y[i] + product[i]), y[i]);
}

// Whether some state gets its noise through others, for a Q whose largest entry is about 2^top.
template <class Space, class Lane = typename Space::Lane>
BE_INLINE MaskOf<Lane> is_chained(Exponential<Space>& core, typename Space::Cell* q, Lane top) {
  Lane lack = splat<Lane>(-1);
  const Lane enough = core.recipe.driven * power_of_two(top);
  core.space.each_diagonal(q, [&](typename Space::Number entry, int)
                                  BE_LAMBDA { lack = larger(lack, enough - magnitude(entry)); });
  return core.space.most(lack) > RealOf<Lane>(0);
}

// The smallest entry of such a Qd can start this many orders later than the largest.
template <class Space>
BE_INLINE int chain_orders(const Exponential<Space>& core) {
  return 2 * (smaller(core.space.order(), int(core.recipe.longest_chain)) - 1);
}

// Qd at the scaled step, and doubled from there.
template <class Space>
struct Covariance {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true;
  static constexpr int largest_kept = 64;

  Exponential<Space>& core;
  const bool keep_terms;
  Matrix<Space> q, a;       // the Hermitian part of Q as scaled, and A in units of its radius
  Matrix<Space> y, latest;  // the sum, and its latest term if terms are not kept
  Cell* const terms;
  ScaledOperand<Lane> operand;
  Mask chained{};
  Lane factor{};
  int formed = 0;

  BE_INLINE Covariance(Setup<Space> setup)
      : core(setup.core),
        keep_terms(setup.only_t_varies && setup.space.order() <= largest_kept),
        q(setup),
        a(setup),
        y(setup),
        latest(setup),
        terms(setup.arena.take(keep_terms ? long(setup.space.cells()) * longest() : 0)) {}

  // On CUDA this must be false at compile time, or `latest` could not stay in registers.
  BE_INLINE bool keeps() const { return Space::has_memory && keep_terms; }
  BE_INLINE int longest() const { return int(core.recipe.series_degree) + chain_orders(core); }

  // Qd(h) is h times the sum of L^j(Q) / (j + 1)!, where L(Y) = XY + YX^H. Where only t
  // varies, the terms are kept for the next pages.
  template <class Pages>
  BE_BULKY void start(Pages& pages, int slot_q) {
    const Space& space = core.space;
    const int cells = space.cells(), plain = int(core.recipe.series_degree);
    const Scratch product(core.taylor.p), spare(core.taylor.q);
    // In units of the radius the terms stay in range, and serve every t.
    const Lane radius = nearest(larger(core.log_radius[1], core.lifted - core.recipe.reach));
    if (pages.changed(slot_a) || pages.changed(slot_q)) {
      pages.load(slot_q, q, all_columns(space.order()));
      operand.scale_operand(space, q, cells, core.ceiling());
      make_hermitian(space, q, spare);
      chained = is_chained(core, q, operand.top - operand.exponent);
      for (int i = 0; i < cells; ++i) a[i] = power_of_two(-radius) * core.taylor.power[0][i];
      formed = 0;
    }
    core.invalid = core.invalid | operand.invalid;
    if (!keeps()) formed = 0;
    if (formed == 0) copy(latest, q, cells);
    const Lane c = power_of_two(radius) * real(core.step);
    // The weight c^j is kept in two factors, since it underflows long before its term does.
    Lane left = splat<Lane>(1), right = left;
    clear(y, cells);
    for (int j = 1, degree = space.any(chained) ? longest() : plain; j <= degree; ++j) {
      Cell* term = keeps() ? terms + long(cells) * (j - 1) : latest.cell;
      if (j > formed) {
        space.multiply(product, a, keeps() && j > 1 ? term - cells : latest.cell, space.order());
        symmetrise(space, term, product, spare, 1 / Real(j + 1));
        formed = j;
      }
      const Lane next = j > plain ? select(chained, right * c, Lane{}) : right * c;
      right = left;
      left = next;
      for (int i = 0; i < cells; ++i) accumulate(y[i], left, right * term[i]);
    }
    for (int i = 0; i < cells; ++i) y[i] = q[i] + y[i];
    factor = integrate<Space>(core, y, cells, operand);
  }

  BE_INLINE void double_step(Cell* e, Mask active) {
    double_noise<Space, Cell>(core, y, e, factor, active);
  }

  BE_INLINE Cell* result() {
    make_hermitian(core.space, y, Scratch(core.taylor.q));
    return y;
  }
};

template <class Space>
struct Noise : Operation {
  struct Slots {
    enum { A, dt, Q, Ad, Qd };
  };

  Exponential<Space>& core;
  Covariance<Space> qd;

  BE_INLINE Noise(Setup<Space> setup) : core(setup.core), qd(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).noise();
    const Window all = all_columns(core.space.order());
    core.begin(pages);
    qd.start(pages, Slots::Q);
    core.start();
    core.square(qd);
    core.store(pages, Slots::Ad, core.join(), all);
    core.store(pages, Slots::Qd, qd.result(), all);
  }
};

}  // namespace
