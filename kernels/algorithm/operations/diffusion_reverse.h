// The gradients of <H^H, E> + <Z, Gd>, the counterpart of `DiffusionReverse` in
// batched_expm/_operations/diffusion_reverse.py, which derives them. Z goes back through each
// triangularisation M = L W as Z W, by `qr_undo`.
#pragma once

#include "algorithm/operations/diffusion.h"
#include "algorithm/operations/expm_reverse.h"
#include "algorithm/core/tape.h"
#include "contract/sizes.h"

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
  static constexpr int most_terms =
      (Format<Real>::single ? single_legendre_terms : double_legendre_terms) - 1 +
      (Space::fixed_order < longest_factored_chain ? Space::fixed_order : longest_factored_chain);
  static constexpr int arena_matrices(int) { return most_terms + 3 * few_states; }

  NoiseFactor<Space> gd;
  Tangent<Space> tangent;  // whose matrices are borrowed until its own turn comes
  Slope<Space> slope;
  Matrix<Space> g;    // G, or a triangular stand-in for one with more than n columns
  Matrix<Space> z;    // the cotangent of the factor at the present stage
  Lane z_exponent{};  // z is divided by 2^z_exponent
  Lane grad_t{};      // as it is in a page that is not steep
  Lane in_log_g{};    // <grad_Gd, Gd>, which is also <grad_G, G>
  Mask steep{};       // see `is_steep` in batched_expm/_operations/diffusion.py
  Cell* const terms;  // each Legendre term's reflections, and later its cotangent
  Arena<Cell> tape_memory;

  BE_INLINE DiffusionReverse(Setup<Space> setup)
      : Reverse<Space>(setup),
        gd(setup),
        tangent(setup),
        slope(setup),
        g(setup),
        z(setup),
        terms(setup.arena.take(long(setup.space.cells()) *
                               (Space::has_memory ? int(core.recipe.legendre_terms) : most_terms))),
        tape_memory{setup.arena.take(long(setup.space.cells()) * 3 * states())} {}

  BE_INLINE int states() const {
    return core.space.order() <= largest_roomy ? most_states : few_states;
  }

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).diffusion_reverse();
    const Space& space = core.space;
    const int columns = gd.begin(pages, Slots::G), narrow = space.cells(columns);
    copy(g, gd.base, narrow);
    widen(space, g, columns);
    int count = 0;
    gd.sum_terms(columns, [&](int k, const Cell* reflections) BE_LAMBDA {
      copy(terms + long(narrow) * k, reflections, narrow);
      count = k + 1;
    });

    load_cotangents(pages);
    reverse_doublings(pages);
    reverse_sum_of_terms(count, columns);

    const Scratch grad_x(slope.y);
    const bool wants_a = pages.has(Slots::grad_dt) || pages.has(Slots::grad_A);
    {
      const Scratch grad_g(z);
      reverse_terms(grad_g, grad_x, count, columns, wants_a);
      if (pages.has(Slots::grad_G)) store_grad_g(pages, grad_g, columns);
    }
    if (wants_a) store_grad_a_and_t(pages, grad_x);
  }

  // H, the adjoint of E's cotangent. The derivative of the polynomial is taken along it at the end.
  BE_INLINE Cell* grad_e() { return tangent.direction(); }

  template <class Pages>
  BE_INLINE void load_cotangents(Pages& pages) {
    const Space& space = core.space;
    const Scratch grad_ad(core.taylor.p);
    core.load(pages, Slots::grad_Ad, grad_ad, all_columns(space.order()));
    space.adjoint(grad_e(), grad_ad);
    core.load(pages, Slots::grad_Gd, z, all_columns(space.order()));
    z_exponent = normalise(z, space.cells(), space.largest_binade(z, space.cells())).exponent;
  }

  template <class Pages>
  BE_INLINE void store_grad_g(Pages& pages, Cell* grad_g, int columns) {
    scale(grad_g, core.space.cells(columns), power_of_two(z_exponent));
    if (pages.columns(Slots::G) > core.space.order()) reverse_wide(pages, grad_g);
    else store(pages, Slots::grad_G, grad_g, all_columns(columns));
  }

  // A gets what X has from the Legendre terms, and what it has from E at the scaled step.
  template <class Pages>
  BE_INLINE void store_grad_a_and_t(Pages& pages, Cell* grad_x) {
    const Space& space = core.space;
    const Window all = all_columns(space.order());
    scale_by_step(grad_x, 0);
    tangent.start(true);
    const Scratch grad_a(core.taylor.p), a(core.taylor.q);
    space.adjoint(grad_a, tangent.result());
    for (int i = 0; i < space.cells(); ++i) grad_a[i] = grad_a[i] + grad_x[i];
    if (pages.has(Slots::grad_dt)) {
      pages.load(Slots::A, a, all);
      const Lane in_log_t = real(space.inner(a, grad_a)) + Real(0.5) * in_log_g;
      grad_t = select(steep, in_log_t / real(core.t), grad_t);
      this->store_time_gradient(pages, Slots::grad_dt, core.number(grad_t));
    }
    if (pages.has(Slots::grad_A)) store(pages, Slots::grad_A, grad_a, all);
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

  // Runs the doublings, and then takes z and H from the whole step back to the scaled one.
  template <class Pages>
  BE_INLINE void reverse_doublings(Pages& pages) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    int count = 0, levels[most_states];
    while (space.any(core.squarings > Real(count))) ++count;
    Arena<Cell> arena = tape_memory;
    Tape<Cell, most_states> tape(arena, levels, states(), 2L * cells + space.width(n));
    FactorDoubling<Space> doubling{core, gd};
    gd.start();
    tape.begin(doubling);

    const Scratch moved_g(tangent.change.x);  // E G
    if (pages.has(Slots::grad_dt)) {
      slope.start();
      core.square(slope);
      grad_t = real(slope.trace_with(grad_e()));
      space.multiply(moved_g, core.join(), g, n);
    }
    scale(grad_e(), cells, real(core.t));
    // One loop has both uses of the tape, so that its code is compiled only once.
    BE_ROLLED for (int level = count; level >= 0; --level) {
      tape.seek(doubling, level);
      if (level == count) reverse_last_factor(pages, moved_g);
      else reverse_doubling(level);
    }
  }

  // [Z1, Z2] = Z W,    Z <- Z1 + E^H Z2,    H <- (E H + H E) / 2 + h Gd Z2^H.
  BE_INLINE void reverse_doubling(int level) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    const Scratch reflections(core.taylor.p), z2(core.taylor.q), product(core.taylor.z);
    const Scratch before(tangent.change.p), mirror(tangent.change.q), source(tangent.change.z);
    const Mask active = core.squarings > Real(level);
    const Cell* e = core.add_ones();
    Cell* h = grad_e();
    copy(before, gd.l, cells);
    gd.double_factor(e, active, reflections);
    space.qr_undo(z, z2, reflections, n);
    space.adjoint(mirror, e);
    space.multiply(product, mirror, z2, n);
    for (int i = 0; i < cells; ++i) z[i] = select(active, z[i] + product[i], z[i]);
    space.adjoint(mirror, z2);
    space.multiply(source, before, mirror, n);
    scale_by_step(source, level);
    product_rule(space, product, false, e, h, e, h);
    for (int i = 0; i < cells; ++i) h[i] = select(active, Real(0.5) * product[i] + source[i], h[i]);
  }

  // With gd.l at the whole step: z becomes the cotangent of any square root of Qd, and goes back
  // through the floor. Gd's share of the gradient in t is <rate, E G> / 2.
  template <class Pages>
  BE_INLINE void reverse_last_factor(Pages& pages, const Cell* moved_g) {
    const Space& space = core.space;
    const Scratch plain(tangent.change.p), reflections(tangent.change.q), rate(tangent.change.z);
    const bool timed = pages.has(Slots::grad_dt);
    copy(plain, gd.l, space.cells());
    const bool floored = gd.add_floor(reflections);
    const Scratch gap(slope.y);
    const bool apart = pages.has(Slots::Gd) && take_given_factor(pages, gap);
    if (timed) {
      steep = steep_pages(moved_g);
      in_log_g = power_of_two(z_exponent) * real(space.inner(gd.l, z));
    }
    reverse_triangular_form(timed, moved_g, rate, apart, gap);
    if (floored) reverse_floor(plain, reflections, timed, moved_g, rate);
    if (timed) grad_t += power_of_two(z_exponent) * (Real(0.5) * real(space.inner(rate, moved_g)));
  }

  // gd.l becomes Gd as the user got it. Returns whether any page's own factor lies apart from that,
  // by `gap`; see `Pivoted.gap_to` in batched_expm/_methods/factor.py.
  template <class Pages>
  BE_INLINE bool take_given_factor(Pages& pages, Cell* gap) {
    const Space& space = core.space;
    const int cells = space.cells();
    copy(gap, gd.l, cells);
    pages.load(Slots::Gd, gd.l, all_columns(space.order()));
    for (int i = 0; i < cells; ++i) gap[i] = gap[i] - gd.l[i];
    const Lane near = core.recipe.pivot_floor * space.largest_binade(gd.l, cells);
    const Mask apart = space.largest_binade(gap, cells) > near;
    for (int i = 0; i < cells; ++i) gap[i] = select(apart, gap[i], Cell{});
    return space.any(apart);
  }

  // Z += L^-H U, where U is the upper triangle of N^H - N with half its diagonal, and N = L^H Z.
  // With S = L^-H Z^H, the rate is S E G, and Z gains S times the gap.
  BE_INLINE void reverse_triangular_form(bool timed, const Cell* moved_g, Cell* rate, bool apart,
                                         const Cell* gap) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    const Scratch upper(core.taylor.p), product(core.taylor.q), mirror(core.taylor.z);
    space.adjoint(upper, gd.l);
    // L is lifted high, so that even the least pivot has a reciprocal. It is zero at t = 0.
    const Lane top = space.largest_binade(upper, cells);
    const Lane lift = power_of_two(splat<Lane>(-Format<Real>::max_exponent / 3));
    const Lane l_exponent =
        normalise(upper, cells, select(top > Real(0), lift * top, splat<Lane>(1))).exponent;
    space.multiply(product, upper, z, n);
    // A loss that rests on rows beyond the range of E's entries has lost their gradient.
    const Lane reach = space.largest_binade(product, cells);
    const Lane least = power_of_two(splat<Lane>(1 - Format<Real>::max_exponent)) / lift;
    core.invalid = core.invalid | ((reach > Real(0)) & (reach < least));
    space.adjoint(mirror, product);
    for (int i = 0; i < cells; ++i) product[i] = mirror[i] - product[i];
    space.clear_sides(product, Mask{}, Lane{} == Lane{});
    space.each_diagonal(product, [](Number& entry, int) BE_LAMBDA { entry = Real(0.5) * entry; });
    space.each_diagonal(upper, [&](Number& pivot, int) BE_LAMBDA {
      pivot = core.number(select(real(pivot) > Real(0), Real(1) / real(pivot), Lane{}));
    });
    space.back_substitute(product, upper);
    for (int i = 0; i < cells; ++i) z[i] = z[i] + product[i];
    space.adjoint(mirror, z);
    BE_ROLLED for (int turn = apart ? 0 : 1; turn < 1 + timed; ++turn) {
      for (int i = 0; i < cells; ++i)
        product[i] = power_of_two(-l_exponent) * select(turn == 0, gap[i], moved_g[i]);
      space.multiply(rate, mirror, product, n);
      space.back_substitute(rate, upper);
      if (turn == 0)
        for (int i = 0; i < cells; ++i) z[i] = z[i] + rate[i];
    }
  }

  // The floor moves with the norm of each row of the plain factor. This uses gd.sizes up.
  BE_INLINE void reverse_floor(const Cell* plain, const Cell* reflections, bool timed,
                               const Cell* moved_g, Cell* rate) {
    const Space& space = core.space;
    const int n = space.order();
    const Scratch diagonal(core.taylor.p), unit_rows(core.taylor.z);
    const Lane tiny = power_of_two(splat<Lane>(1 - Format<Real>::max_exponent));
    set_diagonal_matrix(space, diagonal, [&](int i) BE_LAMBDA {
      const Lane size = real(space.get(gd.sizes, i));
      return select(size > tiny, Real(1) / size, Lane{});
    });
    {
      const Scratch grad_floor(core.taylor.q);
      space.qr_undo(z, grad_floor, reflections, n);
      space.each_diagonal(grad_floor,
                          [&](Number entry, int i) BE_LAMBDA { space.set(gd.sizes, i, entry); });
    }
    const Scratch shares(core.taylor.q);
    set_diagonal_matrix(space, shares, [&](int i) BE_LAMBDA {
      return core.recipe.pivot_floor * real(space.get(gd.sizes, i));
    });
    space.multiply(unit_rows, diagonal, plain, n);
    space.multiply(z, shares, unit_rows, n, true);
    if (!timed) return;
    space.multiply(unit_rows, diagonal, moved_g, n);
    space.multiply(rate, shares, unit_rows, n, true);
  }

  // Each term's reflections give way to its cotangent, the last term first.
  BE_INLINE void reverse_sum_of_terms(int count, int columns) {
    const int narrow = core.space.cells(columns);
    const Scratch reflections(core.taylor.q), grad_term(core.taylor.p);
    scale(z, core.space.cells(), gd.root_of_step());
    for (int k = count - 1; k >= 0; --k) {
      copy(reflections, terms + long(narrow) * k, narrow);
      core.space.qr_undo(z, grad_term, reflections, columns);
      copy(terms + long(narrow) * k, grad_term, narrow);
    }
  }

  // Follows `add_floor`, which finds the sizes of Gd's rows. This uses gd.source_sizes up.
  BE_INLINE Mask steep_pages(const Cell* moved_g) {
    const Space& space = core.space;
    const Lane root = square_root(magnitude(real(core.t)));
    space.row_norms(gd.source_sizes, moved_g);
    const Lane top = larger(space.largest_binade(gd.l, space.cells()), splat<Lane>(1));
    const Lane faint =
        top *
        power_of_two(splat<Lane>(Format<Real>::fraction_bits + 2 - Format<Real>::max_exponent));
    Lane excess{};
    space.each_diagonal(gd.l, [&](Number, int i) BE_LAMBDA {
      const Lane size = real(space.get(gd.sizes, i));
      excess = larger(root * real(space.get(gd.source_sizes, i)) - Real(4) * size, excess);
      excess = larger(select(size < faint, size, Lane{}), excess);
    });
    return space.most(excess) > Real(0);
  }

  // From the cotangents D_k of the Legendre terms C_k, which are sums of w_kj X^j G / j!:
  //
  //   M_j = the sum of w_kj D_k + X^H M_(j+1) / (j + 1),    T_j = (M_j G^H + T_(j+1) X^H) / j.
  //
  // G gets M_0, and X gets T_1.
  BE_INLINE void reverse_terms(Cell* grad_g, Cell* grad_x, int count, int columns, bool wants_x) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells(), narrow = space.cells(columns);
    const int degree = int(core.recipe.series_degree);
    const Scratch x_adjoint(core.taylor.p), g_adjoint(core.taylor.q), product(core.taylor.z);
    const Scratch wide(tangent.change.p);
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

  // Takes the gradient in the triangular stand-in of a wide G back to G.
  template <class Pages>
  BE_INLINE void reverse_wide(Pages& pages, Cell* grad_g) {
    const int n = core.space.order();
    int levels[most_states];
    Arena<Cell> arena = tape_memory;
    Tape<Cell, most_states> tape(arena, levels, states(), core.space.cells());
    WideFactor<Space, Pages> wide{gd, pages, Slots::G};
    clear(gd.base, core.space.cells());
    tape.begin(wide);
    for (int level = int((pages.columns(Slots::G) - 1) / n); level >= 0; --level) {
      tape.seek(wide, level);
      wide.advance(level);
      const Scratch grad_window(core.taylor.p);
      core.space.qr_undo(grad_g, grad_window, gd.l, n);
      store(pages, Slots::grad_G, grad_window, wide.window(level));
    }
  }
};

}  // namespace
