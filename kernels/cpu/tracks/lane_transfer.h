// Moves a span of steps between memory and buffers that hold one track in each lane. Memory holds
// reals of type `Stored`, which may be narrower than those of the lanes.
#pragma once

#include <type_traits>

#include "cpu/tracks/track_group.h"

namespace {

template <class Lane, class Stored, int parts>
struct LaneTransfer {
  using Block = Columns<Stored>;
  using Column = Vector<Stored>;
  static constexpr int lanes = Traits<Lane>::lanes;
  static constexpr long number_bytes = parts * sizeof(Stored);
  // One real of each track as memory holds it, which may fill only half of a `Column`.
  using Narrow = Vector<Stored, lanes * sizeof(Stored)>;

  static BE_INLINE Lane widen(Column x) {
    return __builtin_convertvector(load_unaligned<Narrow>(&x), Lane);
  }
  static BE_INLINE Column narrow(Lane x) {
    Column both;
    for (int at = 0; at < Block::lanes; at += lanes)
      store_unaligned(reinterpret_cast<Stored*>(&both) + at, __builtin_convertvector(x, Narrow));
    return both;
  }

  // Whether the rows of a track follow each other without a gap.
  static BE_INLINE bool is_dense(const TrackArray& array) {
    return (array.width == 1 || array.entry_stride == number_bytes) &&
           (!array.varies || array.step_stride == array.width * number_bytes);
  }

  // Whether one real of each lane's track is one vector in memory.
  static BE_INLINE bool lie_side_by_side(const TrackArray& array) {
    return array.track_stride == sizeof(Stored) && array.tracks == lanes && !array.index;
  }

  // Whether the buffer could be the array itself.
  static BE_INLINE bool fits_in_place(const TrackArray& array) {
    return std::is_same_v<Lane, Stored> && is_dense(array);
  }

  static BE_INLINE void find_rows(Stored** rows, const TrackArray& array, long long step) {
    for (int lane = 0; lane < Block::lanes; ++lane)
      rows[lane] = reinterpret_cast<Stored*>(array.row(lane % lanes, step));
  }

  // visit(the place of a real in the buffer, its offset in a track's memory, counted in reals)
  template <class Visit>
  static BE_INLINE void each_real(const TrackArray& array, int steps, Visit visit) {
    const long step_stride = array.step_stride / long(sizeof(Stored));
    const long entry_stride = array.entry_stride / long(sizeof(Stored));
    for (long k = 0, at = 0; k < steps; ++k)
      for (long j = 0; j < array.width; ++j)
        for (int part = 0; part < parts; ++part)
          visit(at++, k * step_stride + j * entry_stride + part);
  }

  static BE_OUTLINED void load(Lane* to, const TrackArray array, Span span) {
    const long long first = span.first;
    const int steps = array.varies ? span.count : 1;
    const Stored* const row = reinterpret_cast<Stored*>(array.row(0, first));
    if (lanes == 1 || array.track_stride == 0)
      return each_real(array, steps, [&](long at, long offset) BE_LAMBDA {
        to[at] = RealOf<Lane>(row[offset]) - Lane{};
      });
    if constexpr (lanes > 1) {
      const std::ptrdiff_t ahead = array.ahead(span);
      if (lie_side_by_side(array))
        return each_real(array, steps, [&](long at, long offset) BE_LAMBDA {
          __builtin_prefetch(reinterpret_cast<const char*>(row + offset) + ahead, 0, 2);
          to[at] = __builtin_convertvector(load_unaligned<Narrow>(row + offset), Lane);
        });
      Stored* rows[Block::lanes];
      find_rows(rows, array, first);
      const long row_reals = long(array.width) * parts;
      // A dense span moves as one piece, and any other row by row.
      const int pieces = is_dense(array) ? 1 : steps;
      const long reals = steps / pieces * row_reals;
      if ((is_dense(array) || array.entry_stride == number_bytes) && reals >= Block::depth) {
        for (int k = 0; k < pieces; ++k, to += reals) {
          if (k > 0) find_rows(rows, array, first + k);
          each_column<Stored>(rows, reals, ahead,
                              [&](long at, Column x) BE_LAMBDA { to[at] = widen(x); });
        }
        return;
      }
      each_real(array, steps, [&](long at, long offset) BE_LAMBDA {
        Lane x{};
        _Pragma("GCC unroll 16") for (int lane = 0; lane < lanes; ++lane) x[lane] =
            rows[lane][offset];
        to[at] = x;
      });
    }
  }

  // A folded result takes the sum over the lanes that hold a track.
  static BE_OUTLINED void store(const Lane* from, const TrackArray array, Span span, bool add) {
    const int steps = array.varies ? span.count : 1;
    if (is_dense(array)) return store_piece(from, array, span, span.first, steps, add);
    if constexpr (lanes > 1)
      if (lie_side_by_side(array)) {
        Stored* const row = reinterpret_cast<Stored*>(array.row(0, span.first));
        return each_real(array, steps, [&](long at, long offset) BE_LAMBDA {
          __builtin_prefetch(reinterpret_cast<char*>(row + offset) + array.ahead(span), 1, 2);
          Lane x = from[at];
          if (add) x += __builtin_convertvector(load_unaligned<Narrow>(row + offset), Lane);
          store_unaligned(row + offset, __builtin_convertvector(x, Narrow));
        });
      }
    for (int k = 0; k < steps; ++k, from += long(array.width) * parts)
      store_piece(from, array, span, span.first + k, 1, add);
  }

  // Steps whose rows follow each other without a gap.
  static BE_OUTLINED void store_piece(const Lane* from, const TrackArray& array, const Span& span,
                                      long long first, int steps, bool add) {
    const long reals = long(steps) * array.width * parts;
    const auto put = [add = add || array.holds_sums](Stored& to, RealOf<Lane> x)
                         BE_LAMBDA { to = Stored(add ? to + x : x); };
    Stored* const row = reinterpret_cast<Stored*>(array.row(0, first));
    if constexpr (lanes == 1) {
      for (long at = 0; at < reals; ++at) put(row[at], from[at]);
    } else if (array.is_folded) {
      const auto counts = lane_numbers<Lane>() < RealOf<Lane>(array.tracks);
      for (long at = 0; at < reals; ++at)
        put(row[at], sum_of_lanes(select(counts, from[at], Lane{})));
    } else {
      Stored* rows[Block::lanes];
      find_rows(rows, array, first);
      if (add || reals < Block::depth) {
        for (int lane = 0; lane < array.tracks; ++lane)
          for (long at = 0; at < reals; ++at) put(rows[lane][at], from[at][lane]);
        return;
      }
      // Lanes beyond the last track store its values again.
      for (long next = 0; next < reals; next += Block::depth) {
        const long at = std::min(next, reals - Block::depth);
        prefetch_block<Stored>(rows, next, array.ahead(span));
        Block block;
        BE_UNROLL for (int k = 0; k < Block::depth; ++k) block.column[k] = narrow(from[at + k]);
        block.scatter([&](int lane) BE_LAMBDA { return rows[lane] + at; });
      }
    }
  }
};

}  // namespace
