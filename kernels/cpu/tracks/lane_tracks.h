// The space of tracks for small orders: one track in each SIMD lane. With a scalar for the lane it
// follows one track, and works on its memory in place wherever it can.
#pragma once

#include "cpu/tracks/lane_transfer.h"

namespace {

// N is the order where that is fixed at compile time, and else 0.
template <class LaneType, int parts, int N,
          class Transfer = LaneTransfer<LaneType, RealOf<LaneType>, parts>>
struct LaneTracks : TrackGroup {
  using Lane = LaneType;

  using Real = RealOf<Lane>;
  using Cell = NumberOf<Lane, parts>;

  static constexpr int tracks = Traits<Lane>::lanes;
  static constexpr int fixed_order = N, most_inputs = 0, most_draws = 0;
  static constexpr long buffer_bytes = 20 << 10;  // which leaves room in the first-level cache

  Arena<Cell> arena;
  const int span_length;

  BE_INLINE LaneTracks(TrackGroup group, Cell* memory)
      : TrackGroup(group),
        arena{memory},
        span_length(steps_within(buffer_bytes / sizeof(Cell), 32)) {}

  BE_INLINE int order() const { return N ? N : job.n; }
  BE_INLINE int span_steps() const { return span_length; }
  BE_INLINE int cells(int entries) const { return entries; }

  template <class Visit>
  static BE_INLINE void each_cell(int entries, Visit visit) {
    if (N > 0 && entries == N) {
      BE_UNROLL for (int i = 0; i < N; ++i) visit(i);
    } else {
      for (int i = 0; i < entries; ++i) visit(i);
    }
  }

  BE_INLINE bool set_nan_unless_finite(Cell* x) const {
    Lane top{};
    for (int i = 0; i < order(); ++i) top = larger(top, binade(x[i]));
    const auto invalid = top == Real(__builtin_inf());
    if (!Traits<Lane>::any(invalid)) return false;
    for (int i = 0; i < order(); ++i) x[i] = select(invalid, Real(__builtin_nan("")) * x[i], x[i]);
    return true;
  }

  template <int width>
  using Vector = TrackVector<Cell, width>;

  struct Buffer {
    const TrackArray array;
    const int pitch;  // cells from one step to the next
    const bool is_in_place;
    Cell* cells;

    BE_INLINE Buffer(LaneTracks& space, int slot, bool may_be_in_place = true)
        : array(space.array(slot)),
          pitch(array.varies ? array.width : 0),
          is_in_place(may_be_in_place && Transfer::fits_in_place(array)),
          cells(space.arena.take(array.width + long(pitch) * (space.span_steps() - 1))) {}

    BE_INLINE bool varies() const { return array.varies; }
    BE_INLINE Cell* operator[](int k) const { return cells + k * pitch; }
    BE_INLINE void clear(Span span) const {
      ::clear(cells, array.width + pitch * (span.count - 1));
    }

    BE_INLINE void read(Span span) {
      if (!array.first || !(array.varies || span.starts_loop())) return;
      if (is_in_place) return begin_writing(span);

      Transfer::load(reinterpret_cast<Lane*>(cells), array, span);
    }

    BE_INLINE void begin_writing(Span span) {
      if (is_in_place && array.first) cells = reinterpret_cast<Cell*>(array.row(0, span.first));
    }

    BE_INLINE void write(Span span, bool add = false) const {
      if (array.first && !is_in_place)
        Transfer::store(reinterpret_cast<Lane*>(cells), array, span, add);
    }
  };
  template <int width>
  using Sequence = Buffer;
  template <int width>
  using Row = Buffer;

  // The columns of an array of matrices with n rows.
  BE_INLINE int matrix_columns(int slot) const { return int(columns(slot) / order()); }

  template <int fixed_rows, int fixed_columns, bool adjoint>
  struct Factor : Buffer {
    const int n, width;

    BE_INLINE Factor(LaneTracks& space, int slot)
        : Buffer(space, slot), n(space.order()), width(space.matrix_columns(slot)) {}

    // For M with `rows` rows and `columns` columns.
    static BE_INLINE void add_product(Cell* sum, const Cell* m, const Cell* y, int rows,
                                      int columns) {
      const int outputs = adjoint ? columns : rows, depth = adjoint ? rows : columns;
      const auto entry = [&](int i, int j) BE_LAMBDA {
        return adjoint ? conjugate(m[j * columns + i]) : m[i * columns + j];
      };
      each_cell(outputs, [&](int i) BE_LAMBDA {
        Cell even = sum[i], odd{};
        int j = 0;
        for (; j + 1 < depth; j += 2) {
          accumulate(even, y[j], entry(i, j));
          accumulate(odd, y[j + 1], entry(i, j + 1));
        }
        if (j < depth) accumulate(even, y[j], entry(i, j));
        sum[i] = depth > 1 ? even + odd : even;
      });
    }

    BE_INLINE void add_product(Cell* sum, int k, const Cell* y) const {
      if (N && ((fixed_rows && fixed_columns) || width == N)) add_product(sum, (*this)[k], y, N, N);
      else add_product(sum, (*this)[k], y, N ? N : n, width);
    }
  };

  template <int fixed_columns>
  struct OuterSum : Summed<Buffer> {
    const int n, width;

    BE_INLINE OuterSum(LaneTracks& space, int slot)
        : Summed<Buffer>(space, slot), n(space.order()), width(space.matrix_columns(slot)) {}

    static BE_INLINE void add(Cell* sum, const Cell* w, const Cell* y, int rows, int columns) {
      each_cell(N ? N : rows, [&](int i) BE_LAMBDA {
        for (int j = 0; j < columns; ++j) accumulate(sum[i * columns + j], w[i], conjugate(y[j]));
      });
    }

    BE_INLINE void add(Span span, int k, const Cell* w, const Cell* y) {
      Cell* sum = this->at(span, k);
      if (N && (fixed_columns || width == N)) add(sum, w, y, N, N);
      else add(sum, w, y, n, width);
    }
  };
};

}  // namespace
