// The Kalman filter, the counterpart of batched_expm/_operations/kalman.py, which gives the
// reasons.
//
// It works in double precision whatever the arrays hold. Beyond what time_loop.h lists, it asks
// this of its space:
//
//   sensors(), stores_single()           p, and whether the arrays hold float32
//   each_entry(rows, columns, visit)     visit(i, j), in any order or all at once
//   multiply(out, left, right)           of two `MatrixView`s, into a dense matrix
#pragma once

#include "algorithm/core/elementary.h"
#include "algorithm/loops/time_loop.h"

namespace {

// For a normal x > 0. With x = 2^e m and m about 1, log m = 2 atanh((m - 1) / (m + 1)).
template <class Lane>
BE_INLINE Lane logarithm(Lane x) {
  const Lane half = 0.5 * x;
  const Lane exponent = smaller(exponent_of(1.4142135623730951 * half) + 1.0, splat<Lane>(1022));
  const Lane m = power_of_two(-exponent) * x;
  const Lane s = (m - 1.0) / (m + 1.0), square = s * s;
  Lane sum = splat<Lane>(1. / 21);
  for (int j = 19; j > 0; j -= 2) sum = sum * square + 1. / j;
  return 0.6931471805599453 * exponent + (s + s) * sum;
}

// The operands of the filter, its state, and the step that moves it on.
template <class Space>
struct Filter {
  using Cell = typename Space::Cell;
  using View = MatrixView<Cell>;
  template <int width>
  using Sequence = typename Space::template Sequence<width>;
  template <int width>
  using Local = typename Space::template Vector<width>;
  // clang-format off
  struct Slots { enum { Ad, Qd, C, R, y, x0, P0, drive }; };
  // clang-format on
  static constexpr int N = Space::fixed_order, P = Space::fixed_sensors;
  const Space& space;
  Sequence<N * N> ad, qd;
  Sequence<P * N> c;
  Sequence<P * P> r;
  Sequence<P> y;
  Sequence<N> drive;
  typename Space::template Row<N> x0;
  typename Space::template Row<N * N> p0;

  // What a step leaves.
  Local<N> mean;
  Local<N * N> covariance;
  Local<P> measured;       // 1 or 0
  Local<P * N> gain;       // K^T
  Local<P> weighted;       // S^-1 v, for the innovation v
  Local<P * P> factor;     // S = L D^-1 L^T, with D on the diagonal of L
  Local<P> inverse_pivot;  // D^-1
  Local<1> nan_or_zero;    // NaN for a track that has become invalid
  // What a step uses up.
  Local<N> moved;
  Local<N * N> first_square, second_square;
  Local<P * N> c_measured, cross, loss;
  Local<P * P> r_measured;
  Local<P> innovation;

  BE_INLINE explicit Filter(Space& space) : Filter(space, space.order(), space.sensors()) {}

  BE_INLINE Filter(Space& space, int n, int p)
      : space(space),
        ad(space, Slots::Ad),
        qd(space, Slots::Qd),
        c(space, Slots::C),
        r(space, Slots::R),
        y(space, Slots::y),
        drive(space, Slots::drive),
        x0(space, Slots::x0),
        p0(space, Slots::P0),
        mean(space, n),
        covariance(space, n * n),
        measured(space, p),
        gain(space, p * n),
        weighted(space, p),
        factor(space, p * p),
        inverse_pivot(space, p),
        nan_or_zero(space, 1),
        moved(space, n),
        first_square(space, n * n),
        second_square(space, n * n),
        c_measured(space, p * n),
        cross(space, p * n),
        loss(space, p * n),
        r_measured(space, p * p),
        innovation(space, p) {}

  // An entry of the symmetric part of Qd or P0, whose diagonal is raised by n roundoffs.
  BE_INLINE Cell semidefinite(const Cell* q, int i, int j, int n) const {
    const double stored_roundoff = space.stores_single() ? 0x1p-24 : 0x1p-53;
    return (i == j ? 0.5 + 0.5 * n * stored_roundoff : 0.5) * (q[i * n + j] + q[j * n + i]);
  }

  BE_INLINE void start() {
    const int n = space.order();
    read_all(only_row(), x0, p0);
    space.each_entry(1, n, [&](int, int j) BE_LAMBDA { mean[j] = x0[0][j]; });
    space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
      covariance[i * n + j] = semidefinite(p0[0], i, j, n);
    });
  }

  BE_INLINE void read(Span span) { read_all(span, ad, qd, c, r, y, drive); }

  BE_INLINE void step(int k) {
    predict(k);
    compare(k);
    factorise();
    correct();
    validate();
  }

  // x <- Ad x + drive, and P <- Ad P Ad^T + Qd.
  BE_INLINE void predict(int k) {
    const int n = space.order();
    const Cell *a = ad[k], *q = qd[k];
    space.multiply(moved, View(a, n, n), View(mean, n, 1));
    const bool driven = space.has(Slots::drive);
    space.each_entry(
        1, n, [&](int, int j) BE_LAMBDA { mean[j] = driven ? moved[j] + drive[k][j] : moved[j]; });
    space.multiply(first_square, View(a, n, n), View(covariance, n, n));
    space.each_entry(
        n, n, [&](int i, int j) BE_LAMBDA { covariance[i * n + j] = first_square[j * n + i]; });
    space.multiply(second_square, View(a, n, n), View(covariance, n, n));
    space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
      covariance[i * n + j] =
          second_square[larger(i, j) * n + smaller(i, j)] + semidefinite(q, i, j, n);
    });
  }

  // v = y - C x, the cross covariance C P, and S = C P C^T + R. An entry that was not measured gets
  // a row of zeros in C, and a variance of 1. Products with 0 keep what is not finite visible.
  BE_INLINE void compare(int k) {
    const int n = space.order(), p = space.sensors();
    const Cell *sensor = c[k], *variance = r[k], *value = y[k];
    space.each_entry(1, p, [&](int, int i) BE_LAMBDA {
      measured[i] = select(value[i] == value[i], splat<Cell>(1), Cell{});
    });
    space.each_entry(p, n, [&](int i, int j) BE_LAMBDA {
      c_measured[i * n + j] = measured[i] * sensor[i * n + j];
    });
    space.multiply(innovation, View(c_measured, p, n), View(mean, n, 1));
    space.each_entry(1, p, [&](int, int i) BE_LAMBDA {
      innovation[i] = select(value[i] == value[i], value[i], Cell{}) - innovation[i];
      weighted[i] = innovation[i];
    });
    space.multiply(cross, View(c_measured, p, n), View(covariance, n, n));
    space.multiply(factor, View(cross, p, n), View(c_measured, p, n).transposed());
    space.each_entry(p, p, [&](int i, int j) BE_LAMBDA {
      const Cell both =
          (0.5 * measured[i] * measured[j]) * (variance[i * p + j] + variance[j * p + i]);
      r_measured[i * p + j] = i == j ? both + (1.0 - measured[i]) : both;
      factor[i * p + j] += r_measured[i * p + j];
    });
  }

  // What S_jj would be, without R, if the states were independent and so nothing could cancel.
  BE_INLINE Cell uncancelled(int j) {
    const int n = space.order();
    Cell sum{};
    for (int k = 0; k < n; ++k)
      accumulate(sum, c_measured[j * n + k], c_measured[j * n + k] * covariance[k * n + k]);
    return sum;
  }

  // A pivot that rounding alone could have made positive has NaN for its inverse.
  BE_INLINE void factorise() {
    const int p = space.sensors();
    const double doubt = 4 * (space.order() + p) * 0x1p-53;
    const auto reduced = [&](int i, int j) BE_LAMBDA {
      Cell entry = factor[i * p + j];
      for (int k = 0; k < j; ++k)
        entry = entry - (factor[i * p + k] * inverse_pivot[k]) * factor[j * p + k];
      return entry;
    };
    for (int j = 0; j < p; ++j) {
      space.each_entry(1, p - j, [&](int, int below) BE_LAMBDA {
        const Cell entry = reduced(j + below, j);
        if (below == 0) {
          const Cell size = larger(uncancelled(j), factor[j * p + j]);
          const Cell least = larger(doubt * size, splat<Cell>(0x1p-1020));
          inverse_pivot[j] = 1.0 / select((entry > least) & (entry < 0x1p1022), entry, nan());
        }
        factor[(j + below) * p + j] = entry;
      });
    }
  }

  // b <- S^-1 b, for b with p rows.
  BE_INLINE void solve(Cell* b, int columns) {
    const int p = space.sensors();
    space.each_entry(1, columns, [&](int, int j) BE_LAMBDA {
      for (int i = 0; i < p; ++i) {
        Cell entry = b[i * columns + j];
        for (int k = 0; k < i; ++k) entry = entry - factor[i * p + k] * b[k * columns + j];
        b[i * columns + j] = inverse_pivot[i] * entry;
      }
      for (int i = p - 1; i-- > 0;) {
        Cell sum{};
        for (int k = i + 1; k < p; ++k) sum += factor[k * p + i] * b[k * columns + j];
        b[i * columns + j] = b[i * columns + j] - inverse_pivot[i] * sum;
      }
    });
  }

  // x <- x + K v. Joseph's form J P J^T + K R K^T, with J = I - K C, is W - (W C^T - K R) K^T for
  // W = J P.
  BE_INLINE void correct() {
    const int n = space.order(), p = space.sensors();
    space.each_entry(p, n, [&](int i, int j) BE_LAMBDA { gain[i * n + j] = cross[i * n + j]; });
    solve(gain, n);
    solve(weighted, 1);
    const View k = View(gain, p, n).transposed();
    space.multiply(moved, k, View(innovation, p, 1));
    space.each_entry(1, n, [&](int, int j) BE_LAMBDA { mean[j] += moved[j]; });
    Cell* w = first_square;
    space.multiply(w, k, View(cross, p, n));
    space.each_entry(
        n, n, [&](int i, int j) BE_LAMBDA { w[i * n + j] = covariance[i * n + j] - w[i * n + j]; });
    space.multiply(loss, View(w, n, n), View(c_measured, p, n).transposed());
    space.multiply(cross, k, View(r_measured, p, p));
    space.each_entry(n, p, [&](int i, int j) BE_LAMBDA {
      loss[i * p + j] = loss[i * p + j] - cross[i * p + j];
    });
    space.multiply(second_square, View(loss, n, p), View(gain, p, n));
    space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
      const int at = i * n + j, mirror = j * n + i;
      covariance[at] = 0.5 * ((w[at] - second_square[at]) + (w[mirror] - second_square[mirror]));
    });
  }

  // v^T S^-1 v
  BE_INLINE Cell squared_distance() {
    Cell sum{};
    for (int i = 0; i < space.sensors(); ++i) sum += innovation[i] * weighted[i];
    return sum;
  }

  // Whatever is not finite has reached one of these by now. A mean of NaN keeps the track invalid.
  BE_INLINE void validate() {
    const double largest_stored = space.stores_single() ? 0x1.fffffep127 : 0x1.fffffffffffffp1023;
    const int n = space.order();
    space.each_entry(1, 1, [&](int, int) BE_LAMBDA {
      Cell sizes = 0.5 * magnitude(squared_distance());
      for (int i = 0; i < n; ++i) sizes += magnitude(mean[i]) + magnitude(covariance[i * n + i]);
      nan_or_zero[0] = select(sizes <= largest_stored, Cell{}, nan());
    });
    space.each_entry(1, n, [&](int, int j) BE_LAMBDA {
      mean[j] = select(nan_or_zero[0] == 0.0, mean[j], nan());
    });
  }

  BE_INLINE Cell log_likelihood() {
    constexpr double log_two_pi = 1.8378770664093453;
    const int p = space.sensors();
    Cell sum = squared_distance();
    for (int i = 0; i < p; ++i) sum += logarithm(factor[i * p + i]) + log_two_pi * measured[i];
    return nan_or_zero[0] - 0.5 * sum;
  }

  static BE_INLINE Cell nan() { return splat<Cell>(bit_cast<double>(~0ull >> 1)); }
};

template <class Space>
struct Kalman {
  using Cell = typename Space::Cell;
  // clang-format off
  struct Slots { enum { Ad, Qd, C, R, y, x0, P0, drive, log_likelihood, x, P }; };
  // clang-format on
  static constexpr int N = Space::fixed_order;

  const Space& space;
  Filter<Space> filter;
  typename Space::template Sequence<1> log_likelihood;
  typename Space::template Sequence<N> x;
  typename Space::template Sequence<N * N> p;

  BE_INLINE explicit Kalman(Space& space)
      : space(space),
        filter(space),
        log_likelihood(space, Slots::log_likelihood),
        x(space, Slots::x),
        p(space, Slots::P) {}

  BE_INLINE void run() {
    const int n = space.order();
    filter.start();
    each_span<Direction::forwards>(space, [&](Span span) BE_LAMBDA {
      filter.read(span);
      begin_writing_all(span, log_likelihood, x, p);
      for (int k = 0; k < span.count; ++k) {
        filter.step(k);
        if (space.has(Slots::log_likelihood))
          space.each_entry(
              1, 1, [&](int, int) BE_LAMBDA { log_likelihood[k][0] = filter.log_likelihood(); });
        if (space.has(Slots::x))
          space.each_entry(1, n, [&](int, int j) BE_LAMBDA { x[k][j] = filter.mean[j]; });
        if (space.has(Slots::P))
          space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
            p[k][i * n + j] = filter.covariance[i * n + j] + filter.nan_or_zero[0];
          });
      }
      write_all(span, log_likelihood, x, p);
    });
  }
};

}  // namespace
