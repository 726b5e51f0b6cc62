// The Kalman filter, the counterpart of batched_expm/_operations/kalman.py, which gives the
// reasons.
//
// It takes the sensors one at a time. The covariances depend on the model and on which entries are
// missing, so each step finds them once, and then moves the mean of each group of tracks.
#pragma once

#include "algorithm/core/elementary.h"
#include "algorithm/loops/sensors.h"

namespace {

// For a normal x > 0. With x = 2^e m and m about 1, log m = 2 atanh((m - 1) / (m + 1)).
template <class Lane>
BE_INLINE Lane logarithm(Lane x) {
  const Lane half = 0.5 * x;
  const Lane exponent = smaller(exponent_of(1.4142135623730951 * half) + 1.0, splat<Lane>(1022));
  const Lane m = power_of_two(-exponent) * x;
  const Lane s = (m - 1.0) / (m + 1.0), square = s * s;
  const Lane fourth = square * square;
  Lane even = splat<Lane>(1. / 21), odd = splat<Lane>(1. / 23);  // two short chains beat a long one
  BE_UNROLL for (int j = 17; j > 0; j -= 4) {
    even = multiply_add(even, fourth, splat<Lane>(1. / j));
    odd = multiply_add(odd, fourth, splat<Lane>(1. / (j + 2)));
  }
  return 0.6931471805599453 * exponent + (s + s) * multiply_add(odd, square, even);
}

// The operands of the filter, its state, and the step that moves it on.
template <class Space>
struct Filter : FilterPart<Space> {
  BE_PART_OF_FILTER(Space);
  // clang-format off
  struct Slots { enum { Ad, Qd, C, R, y, x0, P0, drive }; };
  // clang-format on

  Sensors<Space> sensors;
  Sequence<N * N> ad, qd;
  Sequence<S> y;
  Sequence<N> drive;
  typename Space::template Row<N> x0;
  typename Space::template Row<N * N> p0;

  // The state. A mean of NaN keeps its track invalid.
  Local<N * N> covariance;
  Local<N> peak;  // the largest that each variance has been
  Local<G * N> means;
  // What a step leaves. Sensor c has u = P c, s = c u + its variance, and the innovation v.
  Local<S * N> cross;     // u
  Local<S> precision;     // 1 / s, or 0 if it measured nothing
  Local<G * S> weighted;  // v / s
  Local<1> size;          // the sum of the variances, or NaN if the step is invalid
  Local<1> distance;      // the sum of v^2 / s, for the latest group
  // What a step uses up.
  Local<N> predicted, first_row, second_row;
  Local<N * N> first_square, second_square;

  BE_INLINE explicit Filter(Space& space) : Filter(space, space.order(), space.sensors()) {}

  BE_INLINE Filter(Space& space, int n, int p)
      : Part{space},
        sensors(space, Slots::C, Slots::R),
        ad(space, Slots::Ad),
        qd(space, Slots::Qd),
        y(space, Slots::y),
        drive(space, Slots::drive),
        x0(space, Slots::x0),
        p0(space, Slots::P0),
        covariance(space, n * n),
        peak(space, n),
        means(space, space.groups() * n),
        cross(space, p * n),
        precision(space, p),
        weighted(space, space.groups() * p),
        size(space, 1),
        distance(space, 1),
        predicted(space, n),
        first_row(space, n),
        second_row(space, n),
        first_square(space, n * n),
        second_square(space, n * n) {}

  // Without y this is the bare recurrence of P, in which Qd and P0 may be any symmetric matrices.
  BE_INLINE bool filters() const { return space.has(Slots::y); }

  // NaN if q is negative beyond doubt, and else 0; see `is_negative` in kalman_step.py.
  template <class Allowed>
  BE_INLINE Cell nan_if_negative(const Cell* q, Allowed allowed) {
    const int n = space.order();
    const double slack = space.roundoff() > 0x1p-32 ? 0x1p-12 : 0x1p-26;
    Cell top{}, lack{};
    for (int i = 0; i < n; ++i) top = larger(q[i * n + i], top);
    BE_UNROLL for (int i = 0; i < n; ++i) {
      const Cell own = q[i * n + i] + allowed(i) + slack * top;
      lack = larger(-own, lack);
      first_row[i] = 2.0 * own + 0x1p-9 * top;
      for (int j = 0; j < (N ? N : i); ++j) {  // fixed bounds are unrolled sooner
        if (j >= i) continue;
        const Cell twice = q[i * n + j] + q[j * n + i];
        lack = larger(multiply_subtract(first_row[i], first_row[j], twice * twice), lack);
      }
    }
    return filters() ? select(lack > 0.0, nan(), Cell{}) : Cell{};
  }

  BE_INLINE void start() {
    const int n = space.order();
    read_all(only_row(), x0, p0);
    const Cell* given = p0[0];
    once([&]()
             BE_LAMBDA { size[0] = nan_if_negative(given, [](int) BE_LAMBDA { return Cell{}; }); });
    set_symmetric(covariance, [&](int i, int j) BE_LAMBDA {
      return 0.5 * (given[i * n + j] + given[j * n + i]);
    });
    each(n, [&](int i) BE_LAMBDA { peak[i] = given[i * n + i]; });
    for (int group = 0; group < space.groups(); ++group)
      each(n,
           [&](int i) BE_LAMBDA { means[group * n + i] = space.row(x0, 0, group)[i] + size[0]; });
  }

  BE_INLINE void read(Span span, bool forwards = true) {
    const int n = space.order(), p = space.sensors();
    read_all(span, ad, sensors.c, sensors.r);
    if (forwards) read_all(span, qd, y, drive);
    spend(double(span.count) * (double(n + p) * (n + p) * (n + space.groups())));
  }

  BE_INLINE void move_covariance(int k) {
    predict(k);
    if (filters()) {
      const Cell* values = y[k];
      sensors.move_to(
          k, [&](int i) BE_LAMBDA { return values[i] == values[i]; }, []() BE_LAMBDA {});
      for (int j = 0; j < space.sensors(); ++j) correct(k, j);
    }
    once([&]() BE_LAMBDA {
      for (int i = 0; i < space.order(); ++i)
        size[0] += magnitude(covariance[i * space.order() + i]);
    });
  }

  // P <- Ad P Ad^T + Qd, whose diagonal is raised by n roundoffs.
  BE_INLINE void predict(int k) {
    const int n = space.order();
    const Cell *a = ad[k], *q = qd[k];
    space.multiply(first_square, View(a, n, n), View(covariance, n, n));
    const auto moved =
        entries_of(second_square, View(a, n, n), View(first_square, n, n).transposed());
    once([&]() BE_LAMBDA {
      size[0] = nan_if_negative(q, [&](int i) BE_LAMBDA {
        return smaller(32 * space.roundoff() * peak[i], 0.25 * magnitude(moved(i, i)));
      });
    });
    set_symmetric(covariance, [&](int i, int j) BE_LAMBDA {
      const double share = i == j ? 0.5 + 0.5 * n * space.roundoff() : 0.5;
      return multiply_add(share, q[i * n + j] + q[j * n + i], moved(i, j));
    });
    each(n, [&](int i) BE_LAMBDA {
      predicted[i] = covariance[i * n + i];
      peak[i] = larger(predicted[i], peak[i]);
    });
  }

  // With the gain k = u / s and the sensor's variance r, Joseph's form is W - (W c - r k) k^T,
  // where W = P - k u^T. An s that rounding alone could have made positive has NaN for its
  // reciprocal.
  BE_INLINE void correct(int k, int j) {
    const int n = space.order(), p = space.sensors();
    const Cell *c = sensors.rows + j * n, *given = sensors.c[k] + j * n;
    Cell *u = cross + j * n, *gain = first_row, *loss = second_row, *w = first_square;
    const Cell r = sensors.variance[j];
    row_times(u, c, covariance);
    once([&]() BE_LAMBDA {
      Cell uncancelled = sensors.r[k][j * p + j];
      for (int i = 0; i < n; ++i) {
        const auto lacks_noise = (r == 0.0) & (qd[k][i * n + i] == 0.0);
        accumulate(uncancelled, given[i], given[i] * select(lacks_noise, peak[i], predicted[i]));
      }
      const Cell s = dot(c, u) + r, least = larger(doubt() * uncancelled, splat<Cell>(0x1p-1020));
      const Cell flaw = select((s > least) & (s < 0x1p1021), Cell{}, nan());
      precision[j] = select(sensors.measured[j] > 0.0, 1.0 / s + flaw, Cell{});
    });
    each(n, [&](int i) BE_LAMBDA { gain[i] = precision[j] * u[i]; });
    space.each_entry(n, n, [&](int row, int i) BE_LAMBDA {  // the transpose of W
      w[row * n + i] = multiply_subtract(gain[i], u[row], covariance[row * n + i]);
    });
    row_times(loss, c, w);
    each(n, [&](int i) BE_LAMBDA { loss[i] = multiply_subtract(r, gain[i], loss[i]); });
    set_symmetric(covariance, [&](int a, int b) BE_LAMBDA {
      return 0.5 * (multiply_subtract(loss[a], gain[b], w[b * n + a]) +
                    multiply_subtract(loss[b], gain[a], w[a * n + b]));
    });
    if (!BE_RARELY(space.any(r == 0.0))) return;
    // What an exact sensor leaves of a variance may be mere rounding, and is then made zero.
    Cell* kept = loss;
    each(n, [&](int i) BE_LAMBDA {
      const auto collapsed = magnitude(covariance[i * n + i]) < 0x1p-44 * (gain[i] * u[i]);
      kept[i] = select(collapsed & (r == 0.0), Cell{}, splat<Cell>(1));
    });
    space.each_entry(n, n,
                     [&](int a, int b) BE_LAMBDA { covariance[a * n + b] *= kept[a] * kept[b]; });
  }

  // x <- Ad x + drive, and then x <- x + u v / s for each sensor. Follows `move_covariance`.
  BE_INLINE void move_mean(int k, int group) {
    const int n = space.order(), p = filters() ? space.sensors() : 0;
    Cell *x = first_row, *mean = means + group * n, *a = weighted + group * p;
    const Cell* values = space.row(y, k, group);
    space.multiply(x, View(ad[k], n, n), View(mean, n, 1));
    if (space.has(Slots::drive)) add(x, space.row(drive, k, group), n);
    each(p, [&](int j) BE_LAMBDA { a[j] = select(sensors.measured[j] > 0.0, values[j], Cell{}); });
    sensors.whiten(a, 1);
    once([&]() BE_LAMBDA { distance[0] = Cell{}; });
    for (int j = 0; j < p; ++j) {
      once([&]() BE_LAMBDA {
        const Cell innovation = a[j] - dot(sensors.rows + j * n, x);
        a[j] = precision[j] * innovation;
        accumulate(distance[0], a[j], innovation);
      });
      each(n, [&](int i) BE_LAMBDA { accumulate(x[i], a[j], cross[j * n + i]); });
    }
    // Whatever is not finite has reached one of these by now.
    once([&]() BE_LAMBDA {
      const double largest = space.stores_single() ? 0x1.fffffep127 : 0x1.fffffffffffffp1023;
      Cell sum = size[0] + 0.5 * distance[0];
      for (int i = 0; i < n; ++i) sum += magnitude(x[i]);
      distance[0] = select(sum <= largest, distance[0], nan());
    });
    each(n, [&](int i) BE_LAMBDA { mean[i] = select(distance[0] == distance[0], x[i], nan()); });
  }

  // The sum of log(2 pi s) over the sensors that measured, by one logarithm.
  BE_INLINE Cell log_determinant() {
    Cell product = splat<Cell>(1), exponent{}, count{};
    for (int j = 0; j < (filters() ? space.sensors() : 0); ++j) {
      product *= select(sensors.measured[j] > 0.0, precision[j], splat<Cell>(1));
      const Cell own = exponent_of(product);
      product *= power_of_two(-own);
      exponent += own;
      count += sensors.measured[j];
    }
    return 1.8378770664093453 * count - (0.6931471805599453 * exponent + logarithm(product));
  }
};

template <class Space>
struct Kalman : FilterPart<Space> {
  BE_PART_OF_FILTER(Space);
  // clang-format off
  struct Slots { enum { Ad, Qd, C, R, y, x0, P0, drive, log_likelihood, x, P }; };
  // clang-format on

  Filter<Space> filter;
  Sequence<1> log_likelihood;
  Sequence<N> x;
  Sequence<N * N> p;
  Local<1> constant;  // the part of the log-likelihood that all groups share

  BE_INLINE explicit Kalman(Space& space)
      : Part{space},
        filter(space),
        log_likelihood(space, Slots::log_likelihood),
        x(space, Slots::x),
        p(space, Slots::P),
        constant(space, 1) {}

  BE_INLINE void run() {
    filter.start();
    each_span<Direction::forwards>(space, [&](Span span) BE_LAMBDA {
      filter.read(span);
      begin_writing_all(span, log_likelihood, x, p);
      for (int k = 0; k < span.count; ++k) step(k);
      write_all(span, log_likelihood, x, p);
    });
  }

  BE_INLINE void step(int k) {
    const int n = space.order();
    filter.move_covariance(k);
    if (space.has(Slots::log_likelihood))
      once([&]() BE_LAMBDA { constant[0] = filter.log_determinant(); });
    for (int group = 0; group < space.groups(); ++group) {
      filter.move_mean(k, group);
      if (space.has(Slots::log_likelihood))
        once([&]() BE_LAMBDA {
          space.row(log_likelihood, k, group)[0] = 0.0 - 0.5 * (constant[0] + filter.distance[0]);
        });
      if (space.has(Slots::x)) assign(space.row(x, k, group), filter.means + group * n, n);
      if (!space.has(Slots::P)) continue;
      Cell* row = space.row(p, k, group);
      space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
        row[i * n + j] = filter.covariance[i * n + j] + 0.0 * filter.distance[0];
      });
    }
  }
};

}  // namespace
