// The gradients of <H^H, E> + <Z, Gd>, the counterpart of `DiffusionReverse` in
// batched_expm/_operations/diffusion_reverse.py, which derives them. Z goes back through each
// triangularisation M = L W as Z W, by `qr_undo`.
#pragma once

#include "algorithm/diffusion.h"
#include "algorithm/expm_reverse.h"
#include "algorithm/tape.h"

namespace {

// The states of Gd <- the factor of [Gd, E Gd] and E <- E E, for a `Tape`.
template <class Space>
struct FactorDoubling {
  Exponential<Space>& core;
  NoiseFactor<Space>& gd;

  template <class Move>
  BE_INLINE void visit(Move move) {
    move(gd.l, core.space.cells());
    move(core.taylor.x, core.space.cells());
    move(core.ones, core.space.width(core.space.order()));
  }

  BE_INLINE void advance(int level) {
    const auto done = typename Space::Real(level);
    core.square_once(gd, done, core.squarings > done);
  }
};

// The states of the factor of a wide G, which takes a window of n columns at each level.
template <class Space, class Pages>
struct WideFactor {
  NoiseFactor<Space>& gd;
  Pages& pages;
  const int slot;

  BE_INLINE Window window(int level) const {
    const int n = gd.core.space.order();
    const long long first = (long long)level * n;
    return {first, int(smaller<long long>(pages.columns(slot) - first, n)), n};
  }

  template <class Move>
  BE_INLINE void visit(Move move) {
    move(gd.base, gd.core.space.cells());
  }

  BE_INLINE void advance(int level) {
    gd.add_window(pages, slot, window(level));
    spend(double(gd.core.space.cells()) * gd.core.space.order() + 64);
  }
};

template <class Space>
struct DiffusionReverse : Reverse<Space> {
  BE_TYPES_OF(Space);
  using Reverse<Space>::core;
  struct Slots {
    enum { A, dt, G, grad_Ad, grad_Gd, Gd, grad_A, grad_dt, grad_G };
  };
  static constexpr int largest_fixed = 1;
  // How many states a tape keeps: where memory is cheap, and elsewhere.
  static constexpr int many_states = 24, few_states = 3, largest_roomy = 64;
  static constexpr int most_states = Space::has_memory ? many_states : few_states;
  // CUDA must know the most Legendre terms of any recipe; tests/test_hard_systems.py checks it.
  static constexpr int most_terms(int n) {
    return (Format<Real>::single ? 5 : 8) + (n < 24 ? n : 24) - 1;
  }
  static constexpr int arena_matrices(int) {
    return most_terms(Space::fixed_order) + 3 * few_states;
  }

  NoiseFactor<Space> gd;
  Tangent<Space> tangent;  // whose p, q, z and x serve as scratch until its own turn comes
  Slope<Space> slope;
  Matrix<Space> g, z;  // G with at most n columns, and the cotangent of the factor
  Lane z_exponent{};   // z is divided by 2^z_exponent
  Lane grad_t{};       // as it is in a page that is not steep
  Lane in_log_g{};     // <grad_Gd, Gd>, which is also <grad_G, G>
  Mask steep{};        // see `is_steep` in batched_expm/_operations/diffusion.py
  Cell* const terms;   // each Legendre term's reflections, and later its cotangent
  Arena<Cell> tape_memory;

  BE_INLINE DiffusionReverse(Setup<Space> setup)
      : Reverse<Space>(setup),
        gd(setup),
        tangent(setup),
        slope(setup),
        g(setup),
        z(setup),
        terms(setup.arena.take(long(setup.space.cells()) * (Space::has_memory
                                                                ? int(core.recipe.legendre_terms)
                                                                : most_terms(Space::fixed_order)))),
        tape_memory{setup.arena.take(long(setup.space.cells()) * 3 * states())} {}

  BE_INLINE int states() const {
    return core.space.order() <= largest_roomy ? most_states : few_states;
  }

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).diffusion_reverse();
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    const int columns = gd.begin(pages, Slots::G), narrow = space.cells(columns);
    copy<Cell>(g, gd.base, narrow);
    widen(space, g, columns);
    int count = 0;
    gd.sum_terms(columns, [&](int k, const Cell* reflections) BE_LAMBDA {
      copy(terms + long(narrow) * k, reflections, narrow);
      count = k + 1;
    });

    Cell* grad_e = tangent.direction();
    core.load(pages, Slots::grad_Ad, z, all_columns(n));
    space.adjoint(grad_e, z);
    core.load(pages, Slots::grad_Gd, z, all_columns(n));
    z_exponent = normalise<Cell>(z, cells, space.largest_binade(z, cells)).exponent;
    reverse_doublings(pages, grad_e);

    scale<Cell>(z, cells, gd.root_of_step());
    for (int k = count - 1; k >= 0; --k) {
      copy<Cell>(core.taylor.q, terms + long(narrow) * k, narrow);
      space.qr_undo(z, core.taylor.p, core.taylor.q, columns);
      copy<Cell>(terms + long(narrow) * k, core.taylor.p, narrow);
    }
    Cell *grad_g = z, *grad_x = slope.y;
    const bool timed = pages.has(Slots::grad_dt), wants_a = timed || pages.has(Slots::grad_A);
    reverse_terms(grad_g, grad_x, count, columns, wants_a);
    if (pages.has(Slots::grad_G)) {
      scale(grad_g, narrow, power_of_two(z_exponent));
      if (pages.columns(Slots::G) > n) reverse_wide(pages, grad_g);
      else store(pages, Slots::grad_G, grad_g, all_columns(columns));
    }
    if (!wants_a) return;
    scale_by_step(grad_x, 0);
    tangent.start(true);
    space.adjoint(g, tangent.result());
    for (int i = 0; i < cells; ++i) g[i] = g[i] + grad_x[i];
    if (timed) {
      pages.load(Slots::A, z, all_columns(n));
      const Lane in_log_t = real(space.inner(z, g)) + Real(0.5) * in_log_g;
      grad_t = select(steep, in_log_t / real(core.t), grad_t);
      this->store_time_gradient(pages, Slots::grad_dt, core.number(grad_t));
    }
    if (pages.has(Slots::grad_A)) store(pages, Slots::grad_A, g, all_columns(n));
  }

  template <class Pages>
  BE_BULKY void store(Pages& pages, int slot, Cell* x, Window window) {
    core.set_nan(x, core.space.cells(window.width));
    pages.store_gradient(slot, x, window);
  }

  // Multiplies x by the step at this level, and undoes the normalisation of z.
  BE_BULKY void scale_by_step(Cell* x, int level) const {
    const PowerOfTwo<Lane> size(core.time_exponent + z_exponent + Real(level) - core.squarings);
    size.scale(x, core.space.cells(), real(core.time));
  }

  // Runs the doublings, and then takes z and H from the whole step back to the scaled one:
  //
  //   [Z1, Z2] = Z W,    Z <- Z1 + E^H Z2,    H <- (E H + H E) / 2 + h Gd Z2^H.
  //
  // Overwrites taylor.p, q and z.
  template <class Pages>
  BE_INLINE void reverse_doublings(Pages& pages, Cell* grad_e) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    int count = 0, levels[most_states];
    while (space.any(core.squarings > Real(count))) ++count;
    Arena<Cell> arena = tape_memory;
    Tape<Cell, most_states> tape(arena, levels, states(), 2L * cells + space.width(n));
    FactorDoubling<Space> doubling{core, gd};
    gd.start();
    tape.begin(doubling);

    const bool timed = pages.has(Slots::grad_dt);
    Cell* moved_g = tangent.change.x;
    if (timed) {
      slope.start();
      core.square(slope);
      grad_t = real(slope.trace_with(grad_e));
      space.multiply(moved_g, core.join(), g, n);
    }
    tape.seek(doubling, count);
    reverse_last_factor(pages, timed, moved_g);

    scale(grad_e, cells, real(core.t));
    Cell *reflections = core.taylor.p, *z2 = core.taylor.q, *product = core.taylor.z;
    Cell *before = tangent.change.p, *mirror = tangent.change.q, *source = tangent.change.z;
    for (int level = count - 1; level >= 0; --level) {
      const Mask active = core.squarings > Real(level);
      tape.seek(doubling, level);
      const Cell* e = core.add_ones();
      copy<Cell>(before, gd.l, cells);
      gd.double_factor(e, active);
      space.qr_undo(z, z2, reflections, n);
      space.adjoint(mirror, e);
      space.multiply(product, mirror, z2, n);
      for (int i = 0; i < cells; ++i) z[i] = select(active, z[i] + product[i], z[i]);
      space.adjoint(mirror, z2);
      space.multiply(source, before, mirror, n);
      scale_by_step(source, level);
      product_rule(space, product, false, e, grad_e, e, grad_e);
      for (int i = 0; i < cells; ++i)
        grad_e[i] = select(active, Real(0.5) * product[i] + source[i], grad_e[i]);
    }
  }

  // With gd.l at the whole step: z becomes the cotangent of any square root of Qd, and goes back
  // through the floor. Adds the share of Gd to the gradient in t, from `moved_g` = E G.
  // Overwrites taylor.p, q and z.
  template <class Pages>
  BE_INLINE void reverse_last_factor(Pages& pages, bool timed, const Cell* moved_g) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    Cell *plain = tangent.change.p, *reflections = tangent.change.q, *rate = tangent.change.z;
    Cell *upper = core.taylor.p, *product = core.taylor.q, *mirror = core.taylor.z;
    copy<Cell>(plain, gd.l, cells);
    const bool floored = gd.add_floor(reflections);
    if (pages.has(Slots::Gd)) pages.load(Slots::Gd, gd.l, all_columns(n));
    if (timed) {
      steep = steep_pages(moved_g);
      in_log_g = power_of_two(z_exponent) * real(space.inner(gd.l, z));
    }

    // Z += L^-H U, where U is the upper triangle of N^H - N with half its diagonal, and N = L^H Z.
    space.adjoint(upper, gd.l);
    const Lane top = space.largest_binade(upper, cells);  // which is 0 at t = 0
    const Lane l_exponent =
        normalise(upper, cells, select(top > Real(0), top, splat<Lane>(1))).exponent;
    space.multiply(product, upper, z, n);
    space.adjoint(mirror, product);
    for (int i = 0; i < cells; ++i) product[i] = mirror[i] - product[i];
    space.clear_sides(product, Mask{}, Lane{} == Lane{});
    space.each_diagonal(product, [](Number& entry, int) BE_LAMBDA { entry = Real(0.5) * entry; });
    const Lane least = power_of_two(splat<Lane>(Format<Real>::fraction_bits + 2) -
                                    Real(Format<Real>::max_exponent));
    space.each_diagonal(upper, [&](Number& pivot, int) BE_LAMBDA {
      pivot = core.number(select(real(pivot) > least, Real(1) / real(pivot), Lane{}));
    });
    space.back_substitute(product, upper);
    for (int i = 0; i < cells; ++i) z[i] = z[i] + product[i];

    // t gets <rate, E G> / 2, where the rate is L^-H Z^H E G and the floor's share.
    if (timed) {
      for (int i = 0; i < cells; ++i) product[i] = power_of_two(-l_exponent) * moved_g[i];
      space.adjoint(mirror, z);
      space.multiply(rate, mirror, product, n);
      space.back_substitute(rate, upper);
    }
    if (floored) {
      // The floor moves with the norm of each row of the plain factor.
      Cell *grad_floor = product, *diagonal = upper;
      space.qr_undo(z, grad_floor, reflections, n);
      const Lane tiny = power_of_two(splat<Lane>(1 - Format<Real>::max_exponent));
      set_diagonal_matrix(space, diagonal, [&](int i) BE_LAMBDA {
        const Lane size = real(space.get(gd.sizes, i));
        return select(size > tiny, Real(1) / size, Lane{});
      });
      space.multiply(mirror, diagonal, plain, n);
      if (timed) space.multiply(plain, diagonal, moved_g, n);
      space.each_diagonal(grad_floor,
                          [&](Number entry, int i) BE_LAMBDA { space.set(gd.sizes, i, entry); });
      set_diagonal_matrix(space, diagonal, [&](int i) BE_LAMBDA {
        return core.recipe.pivot_floor * real(space.get(gd.sizes, i));
      });
      space.multiply(z, diagonal, mirror, n, true);
      if (timed) space.multiply(rate, diagonal, plain, n, true);
    }
    if (timed) grad_t += power_of_two(z_exponent) * (Real(0.5) * real(space.inner(rate, moved_g)));
  }

  // Follows `add_floor`, which finds the sizes of Gd's rows. Overwrites gd.source_sizes.
  BE_INLINE Mask steep_pages(const Cell* moved_g) {
    const Space& space = core.space;
    const Lane root = square_root(magnitude(real(core.t)));
    space.row_norms(gd.source_sizes, moved_g);
    Lane excess{};
    space.each_diagonal(gd.l, [&](Number, int i) BE_LAMBDA {
      const Lane rate = root * real(space.get(gd.source_sizes, i));
      excess = larger(rate - Real(4) * real(space.get(gd.sizes, i)), excess);
    });
    return space.most(excess) > Real(0);
  }

  // From the cotangents D_k of the Legendre terms C_k, which are sums of w_kj X^j G / j!:
  //
  //   M_j = the sum of w_kj D_k + X^H M_(j+1) / (j + 1),    T_j = (M_j G^H + T_(j+1) X^H) / j.
  //
  // G gets M_0, and X gets T_1. Overwrites taylor.p, q and z.
  BE_INLINE void reverse_terms(Cell* grad_g, Cell* grad_x, int count, int columns, bool wants_x) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells(), narrow = space.cells(columns);
    const int degree = int(core.recipe.series_degree);
    Cell *x_adjoint = core.taylor.p, *g_adjoint = core.taylor.q, *product = core.taylor.z;
    Cell* wide = tangent.change.p;
    space.adjoint(x_adjoint, core.taylor.power[0]);
    scale(x_adjoint, cells, real(core.step));
    space.adjoint(g_adjoint, g);
    clear(grad_g, narrow);
    clear(grad_x, cells);
    for (int j = count - 1 + degree; j >= 0; --j) {
      space.multiply(product, x_adjoint, grad_g, columns);
      for (int i = 0; i < narrow; ++i) grad_g[i] = (1 / Real(j + 1)) * product[i];
      Real weight = 1 / Real(j + 1);  // j!^2 / ((j - k)! (j + k + 1)!)
      for (int k = 0; k < count && k <= j; ++k) {
        const Real w = weight * square_root(Real(2 * k + 1));
        if (j <= k + degree)
          for (int i = 0; i < narrow; ++i) accumulate(grad_g[i], w, terms[long(narrow) * k + i]);
        weight *= Real(j - k) / Real(j + k + 2);
      }
      if (j == 0 || !wants_x) continue;
      copy(wide, grad_g, narrow);
      widen(space, wide, columns);
      space.multiply(product, grad_x, x_adjoint, n);
      space.multiply(product, wide, g_adjoint, n, true);
      for (int i = 0; i < cells; ++i) grad_x[i] = (1 / Real(j)) * product[i];
    }
  }

  // Takes the gradient in the triangular stand-in of a wide G back to G. Overwrites taylor.p.
  template <class Pages>
  BE_INLINE void reverse_wide(Pages& pages, Cell* grad_g) {
    const int n = core.space.order();
    int levels[most_states];
    Arena<Cell> arena = tape_memory;
    Tape<Cell, most_states> tape(arena, levels, states(), core.space.cells());
    WideFactor<Space, Pages> wide{gd, pages, Slots::G};
    clear<Cell>(gd.base, core.space.cells());
    tape.begin(wide);
    for (int level = int((pages.columns(Slots::G) - 1) / n); level >= 0; --level) {
      tape.seek(wide, level);
      wide.advance(level);
      core.space.qr_undo(grad_g, core.taylor.p, gd.l, n);
      store(pages, Slots::grad_G, core.taylor.p, wide.window(level));
    }
  }
};

}  // namespace
