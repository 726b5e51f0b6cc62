// The gradients of the Kalman filter, by the formulas of `gradients` in
// batched_expm/_operations/kalman_derivatives.py, for one sensor at a time.
//
// Groups of tracks share their covariances only where the gradients in the model are summed over
// them. So one G serves them all. `Sum<width>(space, slot)` is such a result; see `Summed`.
#pragma once

#include "algorithm/loops/backward.h"

namespace {

template <class Space>
struct KalmanReverse : FilterPart<Space> {
  BE_PART_OF_FILTER(Space);
  template <int width>
  using Sum = typename Space::template Sum<width>;
  using Record = typename Backward<Space>::Record;
  // clang-format off
  struct Slots {
    enum { Ad, Qd, C, R, y, x0, P0, drive, grad_log_likelihood, grad_x, grad_P,
           grad_Ad, grad_Qd, grad_C, grad_R, grad_y, grad_x0, grad_P0, grad_drive, tape };
  };
  // clang-format on

  Backward<Space> back;
  Sequence<1> grad_log_likelihood;
  Sequence<N> grad_x, grad_drive;
  Sequence<N * N> grad_p;
  Sequence<S> grad_y;
  Sum<N * N> grad_ad, grad_qd, grad_p0;
  Sum<S * N> grad_c;
  Sum<S * S> grad_r;
  typename Space::template Row<N> grad_x0;
  // Gradients in the whitened sensors. That in R waits in its lower triangle while L stays the
  // same.
  Local<G * S> in_y;
  Local<S * N> in_c, z;
  Local<S * S> in_r;
  Local<N> seen;         // the sum over the groups of the gradient in y times x
  Local<1> weight, own;  // the sum of the likelihood's cotangents l, and beta; see `undo_sensor`

  BE_INLINE explicit KalmanReverse(Space& space)
      : KalmanReverse(space, space.order(), space.sensors()) {}

  BE_INLINE KalmanReverse(Space& space, int n, int p)
      : Part{space},
        back(space, Slots::tape),
        grad_log_likelihood(space, Slots::grad_log_likelihood),
        grad_x(space, Slots::grad_x),
        grad_drive(space, Slots::grad_drive),
        grad_p(space, Slots::grad_P),
        grad_y(space, Slots::grad_y),
        grad_ad(space, Slots::grad_Ad),
        grad_qd(space, Slots::grad_Qd),
        grad_p0(space, Slots::grad_P0),
        grad_c(space, Slots::grad_C),
        grad_r(space, Slots::grad_R),
        grad_x0(space, Slots::grad_x0),
        in_y(space, space.groups() * p),
        in_c(space, p * n),
        z(space, p * n),
        in_r(space, p * p),
        seen(space, n),
        weight(space, 1),
        own(space, 1) {}

  BE_INLINE void run() {
    const int n = space.order();
    if (space.has(Slots::grad_R)) fill(in_r, Cell{}, space.sensors() * space.sensors());
    back.each_span_back([&](Span span, auto record, bool ends_block) BE_LAMBDA {
      read_all(span, grad_log_likelihood, grad_x, grad_p);
      begin_writing_all(span, grad_y, grad_drive);
      for (int k = span.count; k-- > 0;) {
        add_cotangents(k);
        undo_correction(span, k, record(k));
        if (grad_r.varies() || (k == 0 && (ends_block || span.ends_sum))) store_grad_r(span, k);
        undo_prediction(span, k, record(k - 1));
      }
      write_all(span, grad_y, grad_drive);
      grad_ad.end(span);
      grad_qd.end(span);
      grad_c.end(span);
      grad_r.end(span);
    });
    grad_x0.begin_writing(only_row());
    for (int group = 0; group < space.groups() && space.has(Slots::grad_x0); ++group)
      assign(space.row(grad_x0, 0, group), back.g + group * n, n);
    grad_x0.write(only_row());
    if (space.has(Slots::grad_P0)) add(grad_p0.at(only_row(), 0), back.big_g, n * n);
    grad_p0.end(only_row());
  }

  BE_INLINE Cell likelihood(int k, int group) const {
    return space.has(Slots::grad_log_likelihood) ? space.row(grad_log_likelihood, k, group)[0]
                                                 : Cell{};
  }

  BE_INLINE void add_cotangents(int k) {
    const int n = space.order();
    once([&]() BE_LAMBDA {
      weight[0] = Cell{};
      for (int group = 0; group < space.groups(); ++group) weight[0] += likelihood(k, group);
    });
    for (int group = 0; group < space.groups(); ++group) {
      if (space.has(Slots::grad_x)) add(back.g + group * n, space.row(grad_x, k, group), n);
      if (!space.has(Slots::grad_P)) continue;
      const Cell* m = space.row(grad_p, k, group);
      space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
        back.big_g[i * n + j] += 0.5 * (m[i * n + j] + m[j * n + i]);
      });
    }
  }

  // The filter is idle. Its means and covariance go back through the sensors, as C's gradient
  // needs.
  BE_INLINE void undo_correction(Span span, int k, Record now) {
    auto& sensors = back.filter.sensors;
    const int n = space.order();
    const int p = back.move_sensors_to(k, now, [&]() BE_LAMBDA { store_grad_r(span, k); });
    if (space.has(Slots::grad_C)) back.restore_state(now);
    for (int j = p; j-- > 0;) undo_sensor(k, now, j);
    if (space.has(Slots::grad_R) && p > 1) add_correlations(now);
    if (space.has(Slots::grad_C)) {
      sensors.colour(in_c, n);
      add(grad_c.at(span, k), in_c, p * n);
    }
    for (int group = 0; group < space.groups() && space.has(Slots::grad_y); ++group) {
      sensors.colour(in_y + group * p, 1);
      Cell* row = space.row(grad_y, k, group);
      each(p, [&](int j) BE_LAMBDA {
        row[j] = select(sensors.measured[j] > 0.0, in_y[group * p + j], Cell{});
      });
    }
  }

  // With a = v / s and b = k g, y gets b - l a, and g loses c times that. Summed over the groups,
  // let m be a g, and beta be l (a^2 - 1 / s) / 2 - a b. Then G is pushed by m + beta c, the
  // variance gets k G k + beta, and with z = m - 2 G k, c gets P z - (b - l a) x - l k.
  BE_INLINE void undo_sensor(int k, Record now, int j) {
    const int n = space.order(), p = space.sensors();
    const Cell *c = back.filter.sensors.rows + j * n, *u = now.cross + j * n;
    const bool wants_c = space.has(Slots::grad_C);
    Cell* m = back.push;
    back.find_gain(now, j);
    each(n, [&](int i) BE_LAMBDA { m[i] = seen[i] = Cell{}; });
    once([&]() BE_LAMBDA { own[0] = -0.5 * weight[0] * now.precision[j]; });
    for (int group = 0; group < space.groups(); ++group) {
      Cell *g = back.g + group * n, *x = back.filter.means + group * n,
           &in_value = in_y[group * p + j];
      const Cell a = now.weighted[group * p + j];
      once([&]() BE_LAMBDA {
        const Cell b = dot(back.gain, g), la = likelihood(k, group) * a;
        in_value = b - la;
        accumulate(own[0], a, 0.5 * la - b);
      });
      const Cell found = in_value;
      each(n, [&](int i) BE_LAMBDA {
        accumulate(m[i], a, g[i]);
        g[i] = multiply_subtract(found, c[i], g[i]);
        if (!wants_c) return;
        accumulate(seen[i], found, x[i]);
        x[i] = multiply_subtract(a, u[i], x[i]);
      });
    }
    row_times(back.pulled, back.gain, back.big_g);
    if (space.has(Slots::grad_R))
      once([&]() BE_LAMBDA { in_r[j * p + j] += dot(back.gain, back.pulled) + own[0]; });
    each(n, [&](int i) BE_LAMBDA {
      z[j * n + i] = m[i] - 2.0 * back.pulled[i];
      accumulate(m[i], own[0], c[i]);
    });
    if (wants_c) {
      Cell *row = in_c + j * n, *covariance = back.filter.covariance;
      row_times(row, z + j * n, covariance);
      each(n, [&](int i) BE_LAMBDA { row[i] = row[i] - seen[i] - weight[0] * back.gain[i]; });
      if (j > 0)
        space.each_entry(n, n, [&](int a, int b) BE_LAMBDA {
          accumulate(covariance[a * n + b], back.gain[a], u[b]);
        });
    }
    back.undo_covariance(now, j);
  }

  // Entry ij of R, for j < i, is as if sensor i had lost R_ij / D_j times sensor j. With k_j and
  // a_j as the sensors up to i have left them, and t = c_i k_j before the last of those, it gets
  //
  //   -(z_i k_j + (the gradient in y_i) a_j - l t / s_i) / 2.
  BE_INLINE void add_correlations(Record now) {
    const int n = space.order(), p = space.sensors();
    Cell *gains = back.filter.cross, *a = back.filter.weighted;
    assign(a, now.weighted, space.groups() * p);
    space.each_entry(p, n, [&](int j, int i) BE_LAMBDA {
      gains[j * n + i] = now.precision[j] * now.cross[j * n + i];
    });
    for (int i = 1; i < p; ++i)
      each(i, [&](int j) BE_LAMBDA {
        Cell* gain = gains + j * n;
        const Cell t = dot(back.filter.sensors.rows + i * n, gain);
        for (int e = 0; e < n; ++e) gain[e] = multiply_subtract(t, gains[i * n + e], gain[e]);
        Cell sum = dot(z + i * n, gain) - weight[0] * (t * now.precision[i]);
        for (int at = 0; at < space.groups() * p; at += p) {
          a[at + j] = multiply_subtract(t, a[at + i], a[at + j]);
          accumulate(sum, in_y[at + i], a[at + j]);
        }
        accumulate(in_r[i * p + j], -0.5, sum);
      });
  }

  // R gets L^-T (what has waited) L^-1.
  BE_BULKY void store_grad_r(Span span, int k) {
    if (!space.has(Slots::grad_R)) return;
    const int p = space.sensors();
    Cell* sum = grad_r.at(span, k);
    space.each_entry(p, p, [&](int i, int j) BE_LAMBDA {
      if (j < i) in_r[j * p + i] = in_r[i * p + j];
    });
    back.filter.sensors.colour(in_r, p);
    back.filter.sensors.colour(in_r, p, true);
    space.each_entry(p, p, [&](int i, int j) BE_LAMBDA {
      sum[i * p + j] += in_r[larger(i, j) * p + smaller(i, j)];
    });
    fill(in_r, Cell{}, p * p);
  }

  // The drive gets g, Qd gets G, and Ad gets 2 G Ad P + g x^T at the state before.
  BE_INLINE void undo_prediction(Span span, int k, Record before) {
    const int n = space.order();
    if (space.has(Slots::grad_Qd)) add(grad_qd.at(span, k), back.big_g, n * n);
    const Cell* image = back.undo_predicted_covariance(k);
    if (space.has(Slots::grad_Ad)) {
      Cell *product = back.filter.second_square, *sum = grad_ad.at(span, k);
      const auto by_covariance =
          entries_of(product, View(image, n, n), View(before.covariance, n, n));
      const View g(back.g, space.groups(), n), x(before.means, space.groups(), n);
      space.each_entry(n, n, [&](int i, int j) BE_LAMBDA {
        sum[i * n + j] +=
            multiply_add(2.0, by_covariance(i, j), product_entry<G>(g.transposed(), x, i, j));
      });
    }
    for (int group = 0; group < space.groups(); ++group) {
      if (space.has(Slots::grad_drive))
        assign(space.row(grad_drive, k, group), back.g + group * n, n);
      back.undo_predicted_mean(k, group);
    }
  }
};

}  // namespace
