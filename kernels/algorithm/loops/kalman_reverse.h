// The gradients of the Kalman filter, by the formulas of `gradients` in
// batched_expm/_operations/kalman_derivatives.py.
//
// The pass backwards needs each step's state to the filter's own precision, which results in
// float32 lack. So the filter first runs again, onto a tape. Beyond what kalman.h lists, this asks
// of its space:
//
//   Tape(space, slot, cells)      so many cells for the start and for each step, at [step + 1]
//   Sum<width>(space, slot)       a result that is summed where it is shared; see `Summed`
#pragma once

#include "algorithm/loops/kalman.h"
#include "contract/sizes.h"

namespace {

template <class Space>
struct KalmanReverse {
  using Cell = typename Space::Cell;
  using View = MatrixView<Cell>;
  template <int width>
  using Sequence = typename Space::template Sequence<width>;
  template <int width>
  using Sum = typename Space::template Sum<width>;
  // clang-format off
  struct Slots {
    enum { Ad, Qd, C, R, y, x0, P0, drive, grad_log_likelihood, grad_x, grad_P,
           grad_Ad, grad_Qd, grad_C, grad_R, grad_y, grad_x0, grad_P0, grad_drive, tape };
  };
  // clang-format on
  static constexpr int N = Space::fixed_order, P = Space::fixed_sensors;

  // What the tape holds of a step. Its length is `filter_record`.
  struct Record {
    Cell *mean, *covariance, *gain, *weighted, *precision;  // the last is S^-1

    BE_INLINE Record(Cell* first, int n, int p)
        : mean(first),
          covariance(mean + n),
          gain(covariance + n * n),
          weighted(gain + p * n),
          precision(weighted + p) {}
  };

  const Space& space;
  Filter<Space> filter;
  typename Space::Tape tape;
  Sequence<1> grad_log_likelihood;
  Sequence<N> grad_x, grad_drive;
  Sequence<N * N> grad_p;
  Sequence<P> grad_y;
  Sum<N * N> grad_ad, grad_qd;
  Sum<P * N> grad_c;
  Sum<P * P> grad_r;
  typename Space::template Row<N> grad_x0;
  typename Space::template Row<N * N> grad_p0;

  BE_INLINE explicit KalmanReverse(Space& space)
      : space(space),
        filter(space),
        tape(space, Slots::tape, int(filter_record(space.order(), space.sensors()))),
        grad_log_likelihood(space, Slots::grad_log_likelihood),
        grad_x(space, Slots::grad_x),
        grad_drive(space, Slots::grad_drive),
        grad_p(space, Slots::grad_P),
        grad_y(space, Slots::grad_y),
        grad_ad(space, Slots::grad_Ad),
        grad_qd(space, Slots::grad_Qd),
        grad_c(space, Slots::grad_C),
        grad_r(space, Slots::grad_R),
        grad_x0(space, Slots::grad_x0),
        grad_p0(space, Slots::grad_P0) {}

  BE_INLINE Record record(long long step) const {
    return {tape[step + 1], space.order(), space.sensors()};
  }

  BE_INLINE void copy(Cell* to, const Cell* from, int rows, int columns) const {
    space.each_entry(rows, columns,
                     [&](int i, int j) BE_LAMBDA { to[i * columns + j] = from[i * columns + j]; });
  }

  BE_INLINE void add(Cell* to, const Cell* from, int rows, int columns) const {
    space.each_entry(rows, columns,
                     [&](int i, int j) BE_LAMBDA { to[i * columns + j] += from[i * columns + j]; });
  }

  // g += the symmetric part of m
  BE_INLINE void add_symmetric(Cell* g, const Cell* m) const {
    const int n = space.order();
    space.each_entry(
        n, n, [&](int i, int j) BE_LAMBDA { g[i * n + j] += 0.5 * (m[i * n + j] + m[j * n + i]); });
  }

  BE_INLINE void fill_tape() {
    const int n = space.order(), p = space.sensors();
    filter.start();
    copy(record(-1).mean, filter.mean, 1, n);
    copy(record(-1).covariance, filter.covariance, n, n);
    each_span<Direction::forwards>(space, [&](Span span) BE_LAMBDA {
      filter.read(span);
      for (int k = 0; k < span.count; ++k) {
        filter.step(k);
        Cell* precision = filter.r_measured;
        space.each_entry(p, p, [&](int i, int j) BE_LAMBDA {
          precision[i * p + j] = i == j ? filter.measured[i] : Cell{};
        });
        filter.solve(precision, p);
        const Record now = record(span.first + k);
        copy(now.mean, filter.mean, 1, n);
        copy(now.covariance, filter.covariance, n, n);
        copy(now.gain, filter.gain, p, n);
        copy(now.weighted, filter.weighted, 1, p);
        copy(now.precision, precision, p, p);
      }
    });
  }

  // From here on the filter is idle. Its mean and covariance hold their own gradients g and G, and
  // the rest of it is scratch.
  BE_INLINE void run() {
    const int n = space.order();
    fill_tape();
    Cell *g = filter.mean, *big_g = filter.covariance;
    space.each_entry(1, n, [&](int, int j) BE_LAMBDA { g[j] = filter.nan_or_zero[0]; });
    space.each_entry(n, n,
                     [&](int i, int j) BE_LAMBDA { big_g[i * n + j] = filter.nan_or_zero[0]; });
    each_span<Direction::backwards>(space, [&](Span span) BE_LAMBDA {
      read_all(span, filter.ad, filter.c, grad_log_likelihood, grad_x, grad_p);
      begin_writing_all(span, grad_y, grad_drive);
      for (int k = span.count; k-- > 0;) {
        if (space.has(Slots::grad_x)) add(g, grad_x[k], 1, n);
        if (space.has(Slots::grad_P)) add_symmetric(big_g, grad_p[k]);
        undo_correction(span, k, g, big_g);
        undo_prediction(span, k, g, big_g);
      }
      write_all(span, grad_y, grad_drive);
      grad_ad.end(span);
      grad_qd.end(span);
      grad_c.end(span);
      grad_r.end(span);
    });
    begin_writing_all(only_row(), grad_x0, grad_p0);
    if (space.has(Slots::grad_x0)) copy(grad_x0[0], g, 1, n);
    if (space.has(Slots::grad_P0)) copy(grad_p0[0], big_g, n, n);
    write_all(only_row(), grad_x0, grad_p0);
  }

  // With a = S^-1 v, b = K^T g, and the likelihood's cotangent l. Rows that were not measured are
  // zero in K^T, a and S^-1, and so in all that follows from them.
  BE_INLINE void undo_correction(Span span, int k, Cell* g, Cell* big_g) {
    const int n = space.order(), p = space.sensors();
    const Record now = record(span.first + k);
    const View gain(now.gain, p, n), c(filter.c[k], p, n);
    const Cell* a = now.weighted;
    const Cell l = space.has(Slots::grad_log_likelihood) ? grad_log_likelihood[k][0] : Cell{};
    Cell *b = filter.innovation, *in_y = filter.weighted, *in_r = filter.factor;
    Cell *z = filter.cross, *product = filter.loss;

    space.multiply(b, gain, View(g, n, 1));
    space.each_entry(1, p, [&](int, int i) BE_LAMBDA {
      in_y[i] = select(now.precision[i * p + i] == 0.0, Cell{}, b[i] - l * a[i]);
    });
    if (space.has(Slots::grad_y)) copy(grad_y[k], in_y, 1, p);

    // R gets K^T G K - (a b^T + b a^T) / 2 + l (a a^T - S^-1) / 2.
    space.multiply(z, gain, View(big_g, n, n));
    space.multiply(filter.r_measured, View(z, p, n), gain.transposed());
    space.each_entry(p, p, [&](int row, int column) BE_LAMBDA {
      const int i = larger(row, column), j = smaller(row, column);
      const Cell likelihood = l * (a[i] * a[j] - now.precision[i * p + j]);
      in_r[row * p + column] =
          filter.r_measured[i * p + j] + 0.5 * (likelihood - (a[i] * b[j] + b[i] * a[j]));
    });
    if (space.has(Slots::grad_R)) add(grad_r.at(span, k), in_r, p, p);

    // With Z = a g^T - 2 K^T G, C gets Z P - (the gradient in y) x^T - l K^T.
    space.each_entry(
        p, n, [&](int i, int j) BE_LAMBDA { z[i * n + j] = a[i] * g[j] - 2.0 * z[i * n + j]; });
    if (space.has(Slots::grad_C)) {
      space.multiply(product, View(z, p, n), View(now.covariance, n, n));
      Cell* sum = grad_c.at(span, k);
      space.each_entry(p, n, [&](int i, int j) BE_LAMBDA {
        sum[i * n + j] += product[i * n + j] - in_y[i] * now.mean[j] - l * now.gain[i * n + j];
      });
    }

    // G gains the symmetric part of C^T (Z + (the gradient in R) C), and g loses C^T times that in
    // y.
    space.multiply(product, View(in_r, p, p), c);
    add(z, product, p, n);
    space.multiply(filter.first_square, c.transposed(), View(z, p, n));
    add_symmetric(big_g, filter.first_square);
    space.multiply(filter.moved, c.transposed(), View(in_y, p, 1));
    space.each_entry(1, n, [&](int, int j) BE_LAMBDA { g[j] = g[j] - filter.moved[j]; });
  }

  // The drive gets g, Qd gets G, and Ad gets 2 G Ad P + g x^T at the state before.
  BE_INLINE void undo_prediction(Span span, int k, Cell* g, Cell* big_g) {
    const int n = space.order();
    const Record before = record(span.first + k - 1);
    const View ad(filter.ad[k], n, n);
    Cell *image = filter.first_square, *product = filter.second_square;
    if (space.has(Slots::grad_drive)) copy(grad_drive[k], g, 1, n);
    if (space.has(Slots::grad_Qd)) add(grad_qd.at(span, k), big_g, n, n);
    space.multiply(image, View(big_g, n, n), ad);
    if (space.has(Slots::grad_Ad)) {
      space.multiply(product, View(image, n, n), View(before.covariance, n, n));
      Cell* sum = grad_ad.at(span, k);
      space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
        sum[i * n + j] += 2.0 * product[i * n + j] + g[i] * before.mean[j];
      });
    }
    space.multiply(product, ad.transposed(), View(image, n, n));
    space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
      big_g[i * n + j] = product[larger(i, j) * n + smaller(i, j)];
    });
    space.multiply(filter.moved, ad.transposed(), View(g, n, 1));
    copy(g, filter.moved, 1, n);
  }
};

}  // namespace
