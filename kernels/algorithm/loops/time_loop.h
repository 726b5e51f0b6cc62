// The loop over time, which every recurrence shares with its reverse operation.
//
// A step of one track depends on the step before, so speed comes from following many tracks side by
// side. A space of tracks says how they lie side by side, and moves their arrays between memory and
// its own buffers, one span of steps at a time. It offers:
//
//   order(), steps(), span_steps()     n, the number of steps, and the most that a span has
//   has(slot), columns(slot)           whether an array is there, and the length of its rows
//   Sequence<width>(space, slot)       the rows of an array, with `width` a bound known at compile
//                                      time or else 0. An array with one row has it at every step.
//     read(span)                       brings the rows of a span into the buffer
//     begin_writing(span), write(span) come before and after the rows of a result are set
//     [k]                              the row of the span's step k
//   Row<width>(space, slot)            the same for an array that has no time, as x0
//   Vector<width>(space, entries)      scratch
//   each_cell(entries, visit)          visit(i) for each cell of a vector that has so many entries
//   set_nan_unless_finite(x)           makes each track's state all NaN if any entry is not finite,
//                                      and tells whether that has happened to a track
//   Factor<rows, columns, adjoint>(space, slot)   the matrices of an array, or their adjoints
//     read(span)
//     add_product(sum, k, y)           sum += M[k] y
//   OuterSum<columns>(space, slot)     the gradient of such an array, summed where it is shared
//     add(span, k, w, y)               adds w y^H at the span's step k
//     end(span)                        follows the last `add` of a span
//
// All spaces on the CPU add a product's terms in one order: the even columns onto the sum, the odd
// ones on their own, and then the two. So a track has the same bits in any company.
#pragma once

#include "spaces/tracks.h"

namespace {

// A sum over time is added to memory after so many steps, so that its rounding errors do not grow
// with every step. The length of a span is a power of two, and divides this.
constexpr int steps_per_sum = 1024;

enum class Direction { forwards, backwards };

// The spans of `count` steps from `first` on, both of which are whole spans unless they end the
// loop.
template <Direction direction, class Space, class Visit>
BE_INLINE void each_span(const Space& space, long long first, long long count, Visit visit) {
  const long long steps = space.steps(), length = space.span_steps();
  const long long spans = (steps + length - 1) / length;
  const long long low = first / length,
                  high = smaller(spans, (first + count + length - 1) / length);
  const bool forwards = direction == Direction::forwards;
  const auto start = [&](long long turn)
                         BE_LAMBDA { return length * (forwards ? turn : spans - 1 - turn); };
  for (long long turn = forwards ? low : spans - high; turn < (forwards ? high : spans - low);
       ++turn) {
    const bool last = turn == spans - 1;
    visit(Span{start(turn), int(smaller(length, steps - start(turn))), turn,
               start(last ? 0 : turn + 1), last, last || (turn + 1) * length % steps_per_sum == 0,
               turn * length >= steps_per_sum});
    spend(double(length) * (space.order() * space.order() + 8));
  }
}

template <Direction direction, class Space, class Visit>
BE_INLINE void each_span(const Space& space, Visit visit) {
  each_span<direction>(space, 0, space.steps(), visit);
}

template <class... Arrays>
BE_INLINE void read_all(Span span, Arrays&... arrays) {
  (arrays.read(span), ...);
}

template <class... Arrays>
BE_INLINE void begin_writing_all(Span span, Arrays&... arrays) {
  (arrays.begin_writing(span), ...);
}

template <class... Arrays>
BE_INLINE void write_all(Span span, Arrays&... arrays) {
  (arrays.write(span), ...);
}

}  // namespace
