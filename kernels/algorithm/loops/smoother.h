// The states given all of y, the counterpart of batched_expm/_operations/smoother.py, which gives
// the reasons. They are x + P g and P + 2 P G P, where g is the gradient of the later steps'
// log-likelihood in x, and G that of its log-determinants in P.
#pragma once

#include "algorithm/loops/backward.h"

namespace {

template <class Space>
struct Smoother : FilterPart<Space> {
  BE_PART_OF_FILTER(Space);
  using Record = typename Backward<Space>::Record;
  // clang-format off
  struct Slots { enum { Ad, Qd, C, R, y, x0, P0, drive, x, P, tape }; };
  // clang-format on

  Backward<Space> back;
  Sequence<N> x;
  Sequence<N * N> p;
  Local<N> reach;  // the square root of the largest that each -2 G_ii has been
  Local<1> found;

  BE_INLINE explicit Smoother(Space& space)
      : Part{space},
        back(space, Slots::tape),
        x(space, Slots::x),
        p(space, Slots::P),
        reach(space, space.order()),
        found(space, 1) {}

  BE_INLINE void run() {
    fill(reach, Cell{}, space.order());
    back.each_span_back([&](Span span, auto record, bool) BE_LAMBDA {
      begin_writing_all(span, x, p);
      for (int k = span.count; k-- > 0;) {
        if (space.has(Slots::x)) store_means(k, record(k));
        if (space.has(Slots::P)) store_covariance(k, record(k));
        undo_step(k, record(k));
      }
      write_all(span, x, p);
    });
  }

  BE_INLINE void store_means(int k, Record now) {
    const int n = space.order();
    for (int group = 0; group < space.groups(); ++group) {
      Cell* row = space.row(x, k, group);
      row_times(row, back.g + group * n, now.covariance);
      add(row, now.means + group * n, n);
    }
  }

  BE_INLINE void store_covariance(int k, Record now) {
    const int n = space.order();
    const Cell* filtered = now.covariance;
    Cell *smoothed = back.filter.first_square, *product = back.filter.second_square;
    space.multiply(smoothed, View(back.big_g, n, n), View(filtered, n, n));
    space.multiply(product, View(filtered, n, n), View(smoothed, n, n));
    set_symmetric(smoothed, [&](int i, int j) BE_LAMBDA {
      return filtered[i * n + j] + (product[i * n + j] + product[j * n + i]);
    });
    once([&]() BE_LAMBDA {
      found[0] = Cell{};
      for (int i = 0; i < n && n > 1; ++i) {
        Cell sum{};
        for (int j = 0; j < n; ++j) accumulate(sum, magnitude(filtered[i * n + j]), reach[j]);
        const Cell allowed =
            larger(0x1p-4 * smoothed[i * n + i], 0x1p-30 * magnitude(filtered[i * n + i]));
        found[0] = select(0x1p-53 * sum * sum > allowed, nan(), found[0]);
      }
    });
    for (int group = 0; group < space.groups(); ++group) {
      Cell* row = space.row(p, k, group);
      each(n * n,
           [&](int i) BE_LAMBDA { row[i] = smoothed[i] + (found[0] + 0.0 * back.g[group * n]); });
    }
  }

  BE_INLINE void undo_step(int k, Record now) {
    const int n = space.order(), sensors = back.move_sensors_to(k, now, []() BE_LAMBDA {});
    for (int j = sensors; j-- > 0;) {
      const Cell* c = back.filter.sensors.rows + j * n;
      back.find_gain(now, j);
      for (int group = 0; group < space.groups(); ++group) {
        Cell* g = back.g + group * n;
        once([&]() BE_LAMBDA { found[0] = now.weighted[group * sensors + j] - dot(back.gain, g); });
        each(n, [&](int i) BE_LAMBDA { accumulate(g[i], found[0], c[i]); });
      }
      if (!space.has(Slots::P)) continue;
      row_times(back.pulled, back.gain, back.big_g);
      each(n, [&](int i) BE_LAMBDA { back.push[i] = (-0.5 * now.precision[j]) * c[i]; });
      back.undo_covariance(now, j);
    }
    for (int group = 0; group < space.groups(); ++group) back.undo_predicted_mean(k, group);
    if (!space.has(Slots::P)) return;
    each(n, [&](int i) BE_LAMBDA {
      reach[i] = larger(square_root(magnitude(2.0 * back.big_g[i * n + i])), reach[i]);
    });
    back.undo_predicted_covariance(k);
  }
};

}  // namespace
