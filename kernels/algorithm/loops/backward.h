// The pass backwards over the filter's steps, which its gradient and the smoother share.
//
// It needs each step's state to the filter's own precision, which results in float32 lack. So the
// filter first runs again, onto a tape. A long track is cut into blocks, of which the tape holds
// the first states and one whole block. Beyond what sensors.h lists, this asks of its space:
//
//   block_steps(cells)            how many steps a block has, if each takes so many cells
//   Tape(space, slot, cells)      so many cells for each block, and then for each step of one
#pragma once

#include "algorithm/loops/kalman.h"
#include "contract/sizes.h"

namespace {

template <class Space>
struct Backward : FilterPart<Space> {
  BE_PART_OF_FILTER(Space);

  // The fields of `Filter` that have these names. Their sizes add up to `filter_record`.
  struct Record {
    Cell *covariance, *peak, *means, *cross, *precision, *weighted;

    BE_INLINE Record(Cell* first, int n, int p, int groups)
        : covariance(first),
          peak(covariance + n * n),
          means(peak + n),
          cross(means + groups * n),
          precision(cross + p * n),
          weighted(precision + p) {}
  };

  Filter<Space> filter;
  const int record_cells;
  typename Space::Tape tape;
  Local<G * N> g;               // the gradient in each group's mean
  Local<N * N> big_g;           // and that in the covariance, for all groups together
  Local<N> gain, pulled, push;  // of the sensor at hand: k, G k, and see `undo_covariance`

  BE_INLINE Backward(Space& space, int tape_slot)
      : Part{space},
        filter(space),
        record_cells(int(filter_record(space.order(), space.sensors(), space.groups()))),
        tape(space, tape_slot, record_cells),
        g(space, space.groups() * space.order()),
        big_g(space, space.order() * space.order()),
        gain(space, space.order()),
        pulled(space, space.order()),
        push(space, space.order()) {}

  BE_INLINE Record record(long long place) const {
    return {tape[place], space.order(), space.sensors(), space.groups()};
  }

  BE_INLINE void save_state(Record to) {
    const int n = space.order();
    assign(to.covariance, filter.covariance, n * n);
    assign(to.means, filter.means, space.groups() * n);
  }

  BE_INLINE void restore_state(Record from) {
    const int n = space.order();
    assign(filter.covariance, from.covariance, n * n);
    assign(filter.means, from.means, space.groups() * n);
  }

  // Calls visit(span, record), where record(k) is that of the span's step k, and k may be -1. The
  // last span comes first, and the last argument says whether the filter will run again.
  template <class Visit>
  BE_INLINE void each_span_back(Visit visit) {
    const int n = space.order();
    const long long length = space.block_steps(record_cells);
    const long long blocks = (space.steps() + length - 1) / length;
    filter.start();
    for (long long turn = 0; turn < 2 * blocks - 1; ++turn) {
      const long long block = turn < blocks ? turn : 2 * blocks - 2 - turn, first = block * length;
      const Record start = record(block);
      if (turn < blocks) {
        save_state(start);
        assign(start.peak, filter.peak, n);
      } else {
        restore_state(start);
        assign(filter.peak, start.peak, n);
      }
      fill_block(first, length, blocks);
      if (turn == blocks - 1) {  // a track that has become invalid has no gradient
        each(space.groups() * n, [&](int i) BE_LAMBDA { g[i] = 0.0 * filter.means[i]; });
        fill(big_g, Cell{}, n * n);
      }
      if (turn < blocks - 1) continue;
      each_span<Direction::backwards>(space, first, length, [&](Span span) BE_LAMBDA {
        const long long done = span.first - first;
        const auto of_step = [&](int k) BE_LAMBDA {
          return record(done + k < 0 ? block : blocks + done + k);
        };
        filter.read(span, false);
        visit(span, of_step, done == 0);
      });
    }
  }

  BE_INLINE void fill_block(long long first, long long length, long long blocks) {
    const int n = space.order(), p = space.sensors();
    each_span<Direction::forwards>(space, first, length, [&](Span span) BE_LAMBDA {
      filter.read(span);
      for (int k = 0; k < span.count; ++k) {
        filter.move_covariance(k);
        for (int group = 0; group < space.groups(); ++group) filter.move_mean(k, group);
        const Record now = record(blocks + span.first - first + k);
        save_state(now);
        if (!filter.filters()) continue;
        assign(now.cross, filter.cross, p * n);
        assign(now.precision, filter.precision, p);
        assign(now.weighted, filter.weighted, space.groups() * p);
      }
    });
  }

  // Returns how many sensors there are to undo. See `Sensors::move_to` for `leave`.
  template <class Leave>
  BE_INLINE int move_sensors_to(int k, Record now, Leave leave) {
    if (!filter.filters()) return 0;
    filter.sensors.move_to(
        k, [&](int i) BE_LAMBDA { return now.precision[i] != 0.0; }, leave);
    return space.sensors();
  }

  BE_INLINE void find_gain(Record now, int j) {
    const int n = space.order();
    each(n, [&](int i) BE_LAMBDA { gain[i] = now.precision[j] * now.cross[j * n + i]; });
  }

  // G <- J^T G J + the symmetric part of c push^T, for J = I - k c^T, with `pulled` at hand.
  //
  // After a long gap this is far smaller than G along c, and multiplies a huge Qd. So J^T is
  // applied to the rounding errors too: k^T J^T W should be k^T W times the sensor's share of s.
  BE_INLINE void undo_covariance(Record now, int j) {
    const int n = space.order();
    const Cell* c = filter.sensors.rows + j * n;
    Cell *w = filter.first_square, *before = filter.first_row, *error = filter.second_row;
    space.each_entry(n, n, [&](int a, int b) BE_LAMBDA {
      w[a * n + b] = multiply_subtract(pulled[a], c[b], big_g[a * n + b]);
    });
    row_times(before, gain, w);
    space.each_entry(n, n, [&](int a, int b) BE_LAMBDA {
      w[a * n + b] = multiply_subtract(c[a], before[b], w[a * n + b]);
    });
    row_times(error, gain, w);
    const Cell share = filter.sensors.variance[j] * now.precision[j];
    each(n, [&](int i)
                BE_LAMBDA { error[i] = multiply_subtract(share, before[i], error[i]) - push[i]; });
    set_symmetric(big_g, [&](int a, int b) BE_LAMBDA {
      return 0.5 * (multiply_subtract(c[a], error[b], w[a * n + b]) +
                    multiply_subtract(c[b], error[a], w[b * n + a]));
    });
  }

  // G <- Ad^T G Ad. Returns G Ad, which lasts until the next step.
  BE_INLINE const Cell* undo_predicted_covariance(int k) {
    const int n = space.order();
    const View ad(filter.ad[k], n, n);
    Cell *image = filter.first_square, *product = filter.second_square;
    space.multiply(image, View(big_g, n, n), ad);
    set_symmetric(big_g, entries_of(product, ad.transposed(), View(image, n, n)));
    return image;
  }

  // g <- Ad^T g.
  BE_INLINE void undo_predicted_mean(int k, int group) {
    row_times(filter.first_row, g + group * space.order(), filter.ad[k]);
    assign(g + group * space.order(), filter.first_row, space.order());
  }
};

}  // namespace
