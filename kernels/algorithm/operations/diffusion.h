// E and the triangular factor Gd of Qd, the counterpart of batched_expm/_operations/diffusion.py
// and batched_expm/_methods/factor.py, which give the reasons.
#pragma once

#include "algorithm/operations/hold.h"

namespace {

// Gd at the scaled step, and doubled from there.
template <class Space>
struct NoiseFactor {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true;

  Exponential<Space>& core;
  Series<Space> series;
  Matrix<Space> base, l;  // `base` is G at first, then each B_k in turn, and then `sources`
  Line<Space> sizes;      // of the rows of l, which their floor is in proportion to
  Line<Space> source_sizes;

  BE_INLINE NoiseFactor(Setup<Space> setup)
      : core(setup.core), series(setup), base(setup), l(setup), sizes(setup), source_sizes(setup) {}

  // The largest |E| |Gd| of any step: what the entries of Gd would be if nothing cancelled.
  BE_INLINE Cell* sources() { return base; }

  // Loads A, t and G, and returns how many columns `base` has. A G with more than n is replaced by
  // a triangular one of equal G G^H.
  template <class Pages>
  BE_INLINE int begin(Pages& pages, int slot_g) {
    const int n = core.space.order();
    core.begin(pages);
    core.shorten_step();
    core.invalid = core.invalid | (real(core.t) < Real(0));
    const long long columns = pages.columns(slot_g);
    if (0 < columns && columns <= n) {
      core.load(pages, slot_g, base, all_columns(int(columns)));
      return int(columns);
    }
    clear(base, core.space.cells());
    each_window(columns, n, [&](Window window) BE_LAMBDA { add_window(pages, slot_g, window); });
    return n;
  }

  // `base` becomes the factor of itself and some columns of G, whose reflections are left in l.
  template <class Pages>
  BE_INLINE void add_window(Pages& pages, int slot_g, Window window) {
    core.load(pages, slot_g, l, window);
    core.space.qr_update(base, l, core.space.order());
  }

  // l becomes the factor of [l, C_k], where C_k = sqrt(2k + 1) 1F1(k + 1; 2k + 2; X) B_k is a
  // Legendre coefficient of exp(sX) G on [0, 1], and `series` is prepared for this B_k.
  template <class Index>
  BE_INLINE void add_term(const Cell* b, int columns, Index k, Cell* reflections) {
    Cell* term = reflections;
    const Lane step = real(core.step);
    series.sum(term, b, columns,
               [k, step](Real j) BE_LAMBDA { return ((k + j) / (j * (k + k + (j + 1)))) * step; });
    scale(term, core.space.cells(columns), square_root(k + k + Real(1)));
    core.space.qr_update(l, term, columns);
  }

  // l becomes the factor of [C_0, C_1, ...], where B_k = X^k G k! / (2k + 1)!. After each term
  // comes keep(k, reflections). A page stops once every entry of B_k is below the roundoff of the
  // largest that it has been, as the reflections keep no more of a row.
  template <class Keep>
  BE_INLINE void sum_terms(int columns, Keep keep) {
    const Space& space = core.space;
    const int cells = space.cells(columns);
    const Scratch reflections(core.taylor.p), largest(core.taylor.q);
    begin_terms(largest, cells);
    series.prepare(base, columns);
    for (Real k = 0;;) {
      add_term(base, columns, k, reflections);
      keep(int(k), reflections);
      if (++k == core.recipe.legendre_terms) break;
      const Mask counts = next_base(series.first, largest, cells, k);
      if (!space.any(counts)) break;
      for (int i = 0; i < cells; ++i) {
        base[i] = select(counts, base[i], Cell{});
        series.first[i] = select(counts, ratio(k) * series.second[i], Cell{});
      }
      space.multiply(series.second, core.taylor.power[0], series.first, columns);
    }
  }

  // The same in the page space, for a G that would leave most lanes of a vector idle. Several
  // terms lie side by side in one vector.
  BE_INLINE void sum_terms_side_by_side(int columns) {
    using V = typename Space::V;
    const Space& space = core.space;
    const int n = space.order(), lanes = Space::lanes, places = lanes / columns;
    const Scratch terms(core.taylor.x), largest(core.taylor.q);
    V place{};  // which of the terms each lane holds
    for (int lane = columns; lane < lanes; ++lane) {
      place[lane] = Real(lane / columns);
      for (int i = 0; i < n; ++i) space.set(base + i, lane, space.get(base + i, lane - columns));
    }
    begin_terms(largest, n);
    bool more = true;
    for (Real first = 0; more; first += Real(places)) {
      clear(terms, n);
      for (Real k = first; more && k < first + Real(places);) {
        const Scratch product(core.taylor.z);
        for (int i = 0; i < n; ++i) terms[i] = select(place == k - first, base[i], terms[i]);
        space.multiply(product, core.taylor.power[0], base, lanes);
        more = ++k < core.recipe.legendre_terms && next_base(product, largest, n, k);
      }
      series.prepare(terms, lanes);
      add_term(terms, lanes, first + place, Scratch(core.taylor.p));
    }
  }

  // B_k = ratio(k) unit B_(k-1).
  BE_INLINE Lane ratio(Real k) const { return (1 / (4 * k + 2)) * real(core.step); }

  // `largest` keeps the largest magnitude that each entry of the B_k has had.
  BE_INLINE void begin_terms(Cell* largest, int cells) {
    clear(l, core.space.cells());
    for (int i = 0; i < cells; ++i) largest[i] = as_cell(magnitude(base[i]));
  }

  // `base` becomes B_k, from unit B_(k-1). Returns the pages in which it still counts.
  BE_INLINE Mask next_base(const Cell* product, Cell* largest, int cells, Real k) {
    decltype(magnitude(*product)) excess{};
    for (int i = 0; i < cells; ++i) {
      base[i] = ratio(k) * product[i];
      const auto size = magnitude(base[i]);
      excess = larger(size - (core.recipe.tol / 4) * real(largest[i]), excess);
      largest[i] = as_cell(larger(size, real(largest[i])));
    }
    return core.space.most(excess) > Real(0);
  }

  template <class Part>
  static BE_INLINE Cell as_cell(Part x) {
    return Field<Part, Space::parts>::of(x);
  }

  // The square root of the scaled step h = t / 2^s, which is in range even where h is not.
  BE_INLINE Lane root_of_step() const {
    const Lane halves = nearest(Real(0.5) * core.squarings + Real(0.25));
    const Lane odd =
        select(halves + halves > core.squarings, splat<Lane>(1.4142135623730951), splat<Lane>(1));
    return scale_by(odd * square_root(magnitude(real(core.t))), -halves);
  }

  // Follows the sum of the terms, and starts E too.
  BE_INLINE void start() {
    scale(l, core.space.cells(), root_of_step());
    core.start();
    clear(sources(), core.space.cells());
    const Mask unscaled = core.squarings == Real(0);
    if (core.space.any(unscaled)) add_sources(core.taylor.x, unscaled);
  }

  BE_BULKY void add_sources(const Cell* e, Mask active) {
    const int cells = core.space.cells();
    const Scratch left(core.taylor.p), right(core.taylor.q), product(core.taylor.z);
    for (int i = 0; i < cells; ++i) {
      left[i] = as_cell(magnitude(e[i]));
      right[i] = as_cell(magnitude(l[i]));
    }
    core.space.multiply(product, left, right, core.space.order());
    Cell* largest = sources();
    for (int i = 0; i < cells; ++i)
      largest[i] = select(active, as_cell(larger(real(product[i]), real(largest[i]))), largest[i]);
  }

  // Gd(2h) is the factor of [Gd, E Gd].
  BE_INLINE void double_factor(const Cell* e, Mask active, Cell* reflections) {
    const Space& space = core.space;
    Cell* moved = reflections;
    space.multiply(moved, e, l, space.order());
    for (int i = 0; i < space.cells(); ++i) moved[i] = select(active, moved[i], Cell{});
    space.qr_update(l, moved, space.order());
  }

  BE_INLINE void double_step(const Cell* e, Mask active) {
    add_sources(e, active);
    double_factor(e, active, Scratch(core.taylor.p));
  }

  // The pages whose l, with its rows divided by their sizes, is singular to rounding.
  BE_INLINE Mask singular_pages() {
    const Space& space = core.space;
    const Real least = core.recipe.least_pivot;
    const Scratch inverse(core.taylor.q), upper(core.taylor.z);
    const Lane one = splat<Lane>(1),
               tiny = power_of_two(splat<Lane>(1 - Format<Real>::max_exponent));
    set_diagonal_matrix(space, upper, [&](int i) BE_LAMBDA {
      const Lane size = real(space.get(sizes, i));
      return select(size > tiny, one / size, Lane{});
    });
    space.multiply(inverse, upper, l, space.order());
    space.adjoint(upper, inverse);
    space.each_diagonal(upper, [&](Number& pivot, int) BE_LAMBDA {
      pivot = core.number(select(real(pivot) >= least, one / real(pivot), one));
    });
    set_diagonal_matrix(space, inverse, [&](int) BE_LAMBDA { return one; });
    space.back_substitute(inverse, upper);
    Lane lack{};
    space.each_diagonal(l, [&](Number pivot, int i) BE_LAMBDA {
      lack = larger(least * real(space.get(sizes, i)) - real(pivot), lack);
    });
    const Lane largest = space.largest_binade(inverse, space.cells());
    return (space.most(lack) > Real(0)) | (least * largest >= Real(1));
  }

  // l becomes the factor of [l, pivot_floor diag(sizes)] in the singular pages. If there is any,
  // this returns true and leaves the reflections.
  BE_INLINE bool add_floor(Cell* reflections) {
    const Space& space = core.space;
    const Real cancelled = core.recipe.pivot_floor * square_root(core.recipe.pivot_floor);
    space.row_norms(sizes, l);
    space.row_norms(source_sizes, sources());
    space.each_diagonal(l, [&](Number, int i) BE_LAMBDA {
      const Number own = space.get(sizes, i), source = space.get(source_sizes, i);
      space.set(sizes, i, select(real(own) < cancelled * real(source), source, own));
    });
    const Mask singular = singular_pages();
    if (!space.any(singular)) return false;
    set_diagonal_matrix(space, reflections, [&](int i) BE_LAMBDA {
      return select(singular, core.recipe.pivot_floor * real(space.get(sizes, i)), Lane{});
    });
    space.qr_update(l, reflections, space.order());
    return true;
  }
};

template <class Space>
struct Diffusion : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, dt, G, Ad, Gd };
  };

  Exponential<Space>& core;
  NoiseFactor<Space> gd;

  BE_INLINE Diffusion(Setup<Space> setup) : core(setup.core), gd(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).diffusion();
    const Window all = all_columns(core.space.order());
    sum_terms(gd.begin(pages, Slots::G));
    gd.start();
    core.square(gd);
    gd.add_floor(Scratch(core.taylor.p));
    core.store(pages, Slots::Ad, core.join(), all);
    core.store(pages, Slots::Gd, gd.l, all);
  }

  BE_INLINE void sum_terms(int columns) {
    if constexpr (Space::adaptive)
      if (2 * columns <= Space::lanes) return gd.sum_terms_side_by_side(columns);
    gd.sum_terms(columns, [](int, const Cell*) BE_LAMBDA {});
  }
};

}  // namespace
