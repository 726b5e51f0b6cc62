// The filter's sensors at one step, made independent of each other so that it can take them in
// turn.
//
// With R = L D L^T for a unit lower triangular L, the sensors L^-1 C measure L^-1 y with the
// variances D. A diagonal R has L = I, and a constant one is factorised again only when other
// entries are missing. An entry that was not measured gets a row of zeros and the variance 1.
//
// The filter works in double precision whatever the arrays hold. Beyond what time_loop.h lists, it
// asks this of its space:
//
//   sensors(), stores_single()           p, and whether the arrays hold float32
//   roundoff()                           that of Qd and P0; see `stored_roundoff` in kalman_step.py
//   each_entry(rows, columns, visit)     visit(i, j), in any order or all at once
//   multiply(out, left, right)           of two `MatrixView`s, into a dense matrix
//   any(mask)                            over all tracks that move in step
//   groups(), row(array, k, group)       Tracks that share their covariances come in groups, each
//                                        of which has its own rows of y, x0, drive and the results.
#pragma once

#include "algorithm/loops/time_loop.h"

namespace {

// What the parts of the filter share.
template <class Space>
struct FilterPart {
  using Cell = typename Space::Cell;
  const Space& space;

  // A number is found by one thread of a team, and the others wait for it.
  template <class Visit>
  BE_INLINE void once(Visit visit) const {
    space.each_entry(1, 1, [&](int, int) BE_LAMBDA { visit(); });
  }
  template <class Visit>
  BE_INLINE void each(int entries, Visit visit) const {
    space.each_entry(1, entries, [&](int, int i) BE_LAMBDA { visit(i); });
  }
  BE_INLINE void assign(Cell* to, const Cell* from, int entries) const {
    each(entries, [&](int i) BE_LAMBDA { to[i] = from[i]; });
  }
  BE_INLINE void add(Cell* to, const Cell* from, int entries) const {
    each(entries, [&](int i) BE_LAMBDA { to[i] += from[i]; });
  }
  BE_INLINE void fill(Cell* to, Cell value, int entries) const {
    each(entries, [&](int i) BE_LAMBDA { to[i] = value; });
  }
  // A symmetric n x n matrix, from entry(i, j) for j <= i.
  template <class Entry>
  BE_INLINE void set_symmetric(Cell* to, Entry entry) const {
    const int n = space.order();
    space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
      if (j <= i) to[i * n + j] = to[j * n + i] = entry(i, j);
    });
  }
  // entry(i, j) of a product. Small orders find those that are asked for alone.
  BE_INLINE auto entries_of(Cell* scratch, MatrixView<Cell> left, MatrixView<Cell> right) const {
    constexpr bool is_small = Space::fixed_order > 0 && Space::fixed_order <= 4;
    if constexpr (!is_small) space.multiply(scratch, left, right);
    return [=](int i, int j) BE_LAMBDA {
      if constexpr (is_small) return product_entry<Space::fixed_order>(left, right, i, j);
      else return scratch[i * right.columns + j];
    };
  }
  // out = x^T m, for an n x n matrix m.
  BE_INLINE void row_times(Cell* out, const Cell* x, const Cell* m) const {
    const int n = space.order();
    space.multiply(out, MatrixView<Cell>(x, 1, n), MatrixView<Cell>(m, n, n));
  }
  BE_INLINE Cell dot(const Cell* x, const Cell* y) const {
    Cell sum = x[0] * y[0];
    for (int i = 1; i < space.order(); ++i) accumulate(sum, x[i], y[i]);
    return sum;
  }
  // What rounding alone can make of a pivot that is zero, as a share of the terms that it is made
  // of.
  BE_INLINE double doubt() const { return 4 * (space.order() + space.sensors()) * 0x1p-53; }
  static BE_INLINE Cell nan() { return splat<Cell>(bit_cast<double>(~0ull >> 1)); }
};

// The names that each of them uses. A `Local` with a size of 0 gets its size as the filter starts.
#define BE_PART_OF_FILTER(Space)                                                             \
  using Part = FilterPart<Space>;                                                            \
  using Part::space, Part::once, Part::each, Part::assign, Part::add, Part::fill, Part::dot, \
      Part::set_symmetric, Part::entries_of, Part::row_times, Part::doubt, Part::nan;        \
  using Cell = typename Space::Cell;                                                         \
  using View = MatrixView<Cell>;                                                             \
  template <int width>                                                                       \
  using Sequence = typename Space::template Sequence<width>;                                 \
  template <int width>                                                                       \
  using Local = typename Space::template Vector<width>;                                      \
  static constexpr int N = Space::fixed_order, S = Space::fixed_sensors, G = Space::fixed_groups

template <class Space>
struct Sensors : FilterPart<Space> {
  BE_PART_OF_FILTER(Space);

  Sequence<S * N> c;
  Sequence<S * S> r;
  Local<S> measured, variance;  // 1 or 0, and D
  Local<S * N> rows;            // L^-1 C
  Local<S * S> factor;          // L below the diagonal, and D L^T above it
  bool is_fresh = true, correlated = false;

  BE_INLINE Sensors(Space& space, int slot_c, int slot_r)
      : Part{space},
        c(space, slot_c),
        r(space, slot_r),
        measured(space, space.sensors()),
        variance(space, space.sensors()),
        rows(space, space.sensors() * space.order()),
        factor(space, space.sensors() * space.sensors()) {}

  // Moves to the span's step k. `leave()` is called before the L of a constant R changes.
  template <class IsMeasured, class Leave>
  BE_INLINE void move_to(int k, IsMeasured is_measured, Leave leave) {
    const int n = space.order(), p = space.sensors();
    const auto flag = [&](int i)
                          BE_LAMBDA { return select(is_measured(i), splat<Cell>(1), Cell{}); };
    const bool has_new_r = is_fresh || r.varies();
    bool is_stale = has_new_r;
    if (S != 1 && correlated && !has_new_r) {
      Cell changes{};
      for (int i = 0; i < p; ++i) changes += magnitude(flag(i) - measured[i]);
      is_stale = space.any(changes > 0.0);
      if (is_stale) leave();
    }
    is_fresh = false;
    each(p, [&](int i) BE_LAMBDA { measured[i] = flag(i); });
    if (has_new_r) correlated = p > 1 && has_correlations(r[k]);
    if (S == 1 || !correlated)
      each(p, [&](int i) BE_LAMBDA { variance[i] = own_variance(r[k], i); });
    else if (is_stale) factorise(r[k]);
    if (correlated && !is_stale && !c.varies()) return;
    space.each_entry(p, n, [&](int i, int j) BE_LAMBDA {
      rows[i * n + j] = select(measured[i] > 0.0, c[k][i * n + j], Cell{});
    });
    whiten(rows, n);
  }

  BE_INLINE Cell own_variance(const Cell* matrix, int i) {
    const Cell entry = matrix[i * space.sensors() + i];
    return select(measured[i] > 0.0, select(entry < 0.0, nan(), entry), splat<Cell>(1));
  }

  BE_INLINE Cell covariance(const Cell* matrix, int i, int j, bool masked = true) {
    const int p = space.sensors();
    const Cell entry = 0.5 * (matrix[i * p + j] + matrix[j * p + i]);
    return masked ? select(measured[i] * measured[j] > 0.0, entry, Cell{}) : entry;
  }

  BE_INLINE bool has_correlations(const Cell* matrix) {
    Cell sum{};
    for (int i = 1; i < space.sensors(); ++i)
      for (int j = 0; j < i; ++j) sum += magnitude(covariance(matrix, i, j, r.varies()));
    return space.any(sum != 0.0);
  }

  // A pivot that is zero to rounding has a column of zeros in any covariance, and else one of NaN.
  BE_BULKY void factorise(const Cell* matrix) {
    const int p = space.sensors();
    const auto reduced = [&](Cell entry, int i, int j) BE_LAMBDA {
      for (int k = 0; k < j; ++k)
        entry = multiply_subtract(factor[i * p + k], factor[k * p + j], entry);
      return entry;
    };
    for (int j = 0; j < p; ++j) {
      const Cell least = doubt() * own_variance(matrix, j);
      once([&]() BE_LAMBDA {
        const Cell pivot = reduced(own_variance(matrix, j), j, j);
        variance[j] = select(magnitude(pivot) < least, Cell{}, pivot);
      });
      each(p - 1 - j, [&](int below) BE_LAMBDA {
        const int i = j + 1 + below;
        const Cell entry = reduced(covariance(matrix, i, j), i, j);
        const auto vanishes = variance[j] == 0.0;
        const Cell none =
            select(entry * entry <= 16.0 * least * own_variance(matrix, i), Cell{}, nan());
        factor[i * p + j] = select(vanishes, none, entry / variance[j]);
        factor[j * p + i] = select(vanishes, none, entry);
      });
      if (p > 16) spend(double(p - j) * j);
    }
  }

  // b <- L^-1 b, for b with p rows.
  BE_INLINE void whiten(Cell* b, int columns) {
    if (S != 1 && correlated) substitute(b, columns, columns, 1, false);
  }
  // b <- L^-T b, which takes a gradient back to the sensors as they were given.
  BE_INLINE void colour(Cell* b, int columns, bool transposed = false) {
    if (S != 1 && correlated)
      substitute(b, columns, transposed ? 1 : columns, transposed ? columns : 1, true);
  }

  BE_BULKY void substitute(Cell* b, int columns, int row_stride, int column_stride, bool upper) {
    const int p = space.sensors();
    each(columns, [&](int j) BE_LAMBDA {
      Cell* x = b + j * column_stride;
      for (int done = 0; done < p; ++done) {
        const int k = upper ? p - 1 - done : done;
        const Cell known = x[k * row_stride];
        for (int i = upper ? 0 : k + 1; i < (upper ? k : p); ++i)
          x[i * row_stride] =
              multiply_subtract(factor[upper ? k * p + i : i * p + k], known, x[i * row_stride]);
      }
      if (p > 16) spend(0.5 * p * p);
    });
  }
};

}  // namespace
