// The gradients of <H^H, E> + <G, Qd>, the counterpart of `NoiseReverse` in
// batched_expm/_operations/noise.py. Y is the integrand's mean over a step h, so that Qd = tY at
// the end. Gradients in X are carried as their adjoints, which saves transposing E.
#pragma once

#include "algorithm/operations/expm_reverse.h"
#include "algorithm/operations/noise.h"
#include "algorithm/core/tape.h"

namespace {

// Y_j = Q + (X Y_(j+1) + Y_(j+1) X^H) / (j + 1), from Y_(longest+1) = Q down to the mean Y_1.
// This is a state for a `Tape`.
template <class Space>
struct NoiseSeries {
  BE_TYPES_OF(Space);

  Exponential<Space>& core;
  Cell *const q, *const y;
  Lane degree;  // of each page
  int longest;  // of all at hand

  // The terms that a page needs by the norm of its X, and one more for the derivative.
  BE_INLINE NoiseSeries(Exponential<Space>& core, Cell* q, Cell* y) : core(core), q(q), y(y) {
    const Space& space = core.space;
    const Lane size =
        Real(2) * smaller(magnitude(core.step) * space.norm(core.taylor.power[0]), splat<Lane>(2));
    Lane bound = splat<Lane>(1);
    degree = splat<Lane>(1);
    for (Real j = 1; j < core.recipe.series_degree && space.any(bound > core.recipe.tol); ++j) {
      bound = (1 / (j + 1)) * size * bound;
      degree += select(bound > core.recipe.tol, splat<Lane>(1), Lane{});
    }
    const Lane top = Normalised<Lane>::from_binade(space.largest_binade(q, space.cells())).exponent;
    degree += select(is_chained(core, q, top), splat<Lane>(chain_orders(core)), Lane{});
    for (longest = 1; space.any(degree > Real(longest));) ++longest;
  }

  BE_INLINE Lane ratio(int j) const {
    return select(degree < Real(j), Lane{}, splat<Lane>(1 / Real(j + 1)));
  }

  template <class Move>
  BE_INLINE void visit(Move move) {
    move(y, core.space.cells());
  }

  BE_INLINE void advance(int level) {
    const Space& space = core.space;
    const Scratch half(core.taylor.p), mirror(core.taylor.q);
    const Lane factor = ratio(longest - level) * real(core.step);
    space.multiply(half, core.taylor.power[0], y, space.order());
    space.adjoint(mirror, half);
    for (int i = 0; i < space.cells(); ++i) y[i] = multiply_add(factor, half[i] + mirror[i], q[i]);
  }

  // With y at Y_(j+1): X gets 2 G_j Y_(j+1) / (j + 1), G_(j+1) = (G_j X + X^H G_j) / (j + 1), and Q
  // gets that.
  BE_INLINE void retreat(int level, Cell* g, Cell* grad_x, Cell* grad_q) {
    const Space& space = core.space;
    const Scratch half(core.taylor.p), mirror(core.taylor.q), product(core.taylor.z);
    const Lane weight = ratio(longest - level), factor = weight * real(core.step);
    space.multiply(product, y, g, space.order());
    space.multiply(half, g, core.taylor.power[0], space.order());
    space.adjoint(mirror, half);
    BE_IN_REGISTERS for (int i = 0; i < space.cells(); ++i) {
      accumulate(grad_x[i], weight + weight, product[i]);
      g[i] = factor * (half[i] + mirror[i]);
      grad_q[i] = grad_q[i] + g[i];
    }
  }
};

// Y <- (Y + E Y E^H) / 2 and E <- E E, as a state for a `Tape`. `retreat` uses E up.
template <class Space>
struct NoiseDoubling {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true;

  Exponential<Space>& core;
  Cell* const y;

  template <class Move>
  BE_INLINE void visit(Move move) {
    move(y, core.space.cells());
    move(core.taylor.x, core.space.cells());
    move(core.ones, core.space.width(core.space.order()));
  }

  BE_INLINE void advance(int level) {
    core.square_once(*this, Real(level), core.squarings > Real(level));
  }
  BE_INLINE void double_step(Cell* e, Mask active) {
    double_noise<Space, Cell>(core, y, e, splat<Lane>(0.5), active);
  }

  // H <- (E H + H E) / 2 + h Y E^H G, and G <- (G + E^H G E) / 2.
  BE_INLINE void retreat(int level, Cell* g, Cell* grad_e) {
    const Space& space = core.space;
    const int n = space.order();
    const Mask active = core.squarings > Real(level);
    const Lane h = scale_by(real(core.t), Real(level) - core.squarings);
    Cell* e = core.add_ones();
    const Scratch image(core.taylor.p), mirror(core.taylor.q), product(core.taylor.z);
    space.multiply(mirror, g, e, n);
    space.adjoint(image, mirror);
    space.multiply(mirror, image, e, n);
    product_rule(space, product, false, e, grad_e, e, grad_e);
    space.multiply(e, y, image, n);
    BE_IN_REGISTERS for (int i = 0; i < space.cells(); ++i) {
      grad_e[i] = select(active, multiply_add(h, e[i], Real(0.5) * product[i]), grad_e[i]);
      g[i] = select(active, Real(0.5) * (g[i] + mirror[i]), g[i]);
    }
  }
};

template <class Space>
struct NoiseReverse : Reverse<Space> {
  BE_TYPES_OF(Space);
  using Reverse<Space>::core;
  struct Slots {
    enum { A, dt, Q, grad_Ad, grad_Qd, grad_A, grad_dt, grad_Q };
  };
  // How many states the tapes keep: many where memory is cheap, and few elsewhere.
  static constexpr int many_terms = 48, many_doublings = 24, few_terms = 8, few_doublings = 4;
  static constexpr int most_slots = Space::has_memory ? many_terms : few_terms, largest_roomy = 64;
  static constexpr int arena_matrices(int) { return few_terms + 3 * few_doublings; }

  Tangent<Space> tangent;
  Slope<Space> slope;
  Matrix<Space> q, y, g;
  Arena<Cell> spare;

  BE_INLINE NoiseReverse(Setup<Space> setup)
      : Reverse<Space>(setup),
        tangent(setup),
        slope(setup),
        q(setup),
        y(setup),
        g(setup),
        spare{setup.arena.take(long(setup.space.cells()) *
                               (roomy() ? many_terms + 3 * many_doublings : arena_matrices(1)))} {}

  BE_INLINE bool roomy() const { return Space::has_memory && core.space.order() <= largest_roomy; }

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).noise_reverse();
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    Cell* grad_e = tangent.direction();
    core.begin(pages);
    core.load(pages, Slots::Q, q, all_columns(n));
    make_hermitian(space, q, y);
    core.load(pages, Slots::grad_Qd, g, all_columns(n));
    make_hermitian(space, g, y);
    core.load(pages, Slots::grad_Ad, y, all_columns(n));
    space.adjoint(grad_e, y);

    Arena<Cell> arena = spare;
    int term_levels[most_slots], doubling_levels[most_slots];
    Tape<Cell, most_slots> terms(arena, term_levels, roomy() ? many_terms : few_terms, cells);
    Tape<Cell, most_slots> doublings(arena, doubling_levels,
                                     roomy() ? many_doublings : few_doublings,
                                     2L * cells + space.width(n));
    NoiseSeries<Space> series(core, q, y);
    NoiseDoubling<Space> doubling{core, y};
    copy(y, q, cells);
    terms.begin(series);
    terms.seek(series, series.longest);

    int count = 0;
    while (space.any(core.squarings > Real(count))) ++count;
    const bool timed = pages.has(Slots::grad_dt);
    if (count > 0 || timed) {
      core.start();
      doublings.begin(doubling);
    }
    if (timed) store_slope(pages, grad_e);
    for (int level = count; level-- > 0;) {
      doublings.seek(doubling, level);
      doubling.retreat(level, g, grad_e);
    }

    const Scratch grad_x(slope.y);
    {
      const Scratch grad_q(tangent.change.p);
      copy(grad_q, g, cells);
      clear(grad_x, cells);
      for (int level = series.longest; level-- > 0;) {
        terms.seek(series, level);
        series.retreat(level, g, grad_x, grad_q);
      }
      make_hermitian(space, grad_q, y);
      this->store_gradient(pages, Slots::grad_Q, grad_q, all_columns(n));
    }

    tangent.start(true);
    const Lane h = scale_by(real(core.t), -core.squarings);
    for (int i = 0; i < cells; ++i) y[i] = multiply_add(h, grad_x[i], tangent.result()[i]);
    space.adjoint(g, y);
    this->store_gradient(pages, Slots::grad_A, g, all_columns(n));
  }

  // t gets trace(A E H) + <G E, E Q>. This uses E up.
  template <class Pages>
  BE_INLINE void store_slope(Pages& pages, const Cell* grad_e) {
    const Space& space = core.space;
    slope.start();
    core.square(slope);
    const Cell* e = core.join();
    const Scratch ge(core.taylor.p), eq(core.taylor.q);
    space.multiply(ge, g, e, space.order());
    space.multiply(eq, e, q, space.order());
    const Number grad_t = space.inner(ge, eq) + slope.trace_with(grad_e);
    this->store_time_gradient(pages, Slots::grad_dt, core.number(real(grad_t)));
  }
};

}  // namespace
