// The space for one real track whose state fits in a vector. The state and a constant matrix stay
// in registers, so that a step is one short chain of multiply-adds.
#pragma once

#include "cpu/tracks/track_group.h"

namespace {

// No vector may have more than N entries.
template <class Real, int N>
struct OneTrack : TrackGroup {
  static constexpr int lanes = N > 4 ? 8 : N > 2 || sizeof(Real) == 4 ? 4 : 2;
  using Cell = ::Vector<Real, lanes * sizeof(Real)>;
  static constexpr int tracks = 1, fixed_order = N, most_inputs = 0, most_draws = 0, span = 64;

  Arena<Cell> arena;

  BE_INLINE OneTrack(TrackGroup group, Cell* memory) : TrackGroup(group), arena{memory} {}

  BE_INLINE int order() const { return N; }
  BE_INLINE int span_steps() const { return span; }

  template <class Visit>
  BE_INLINE void each_cell(int, Visit visit) const {
    visit(0);
  }

  BE_INLINE bool set_nan_unless_finite(Cell* x) const {
    const Cell nan_or_zero = *x - *x;
    Real sum = 0;
    for (int i = 0; i < N; ++i) sum += nan_or_zero[i];
    if (sum == 0) return false;
    *x += sum;
    return true;
  }

  // `count` reals that lie `stride` bytes apart, and then zeros.
  static BE_INLINE Cell gather(const char* from, long stride, int count) {
    Cell x{};
    BE_UNROLL for (int i = 0; i < N; ++i) if (i < count) x[i] =
        *reinterpret_cast<const Real*>(from + i * stride);
    return x;
  }

  static BE_INLINE Cell load(const char* from, long stride, int count) {
    if (count < N || stride != sizeof(Real)) return gather(from, stride, count);
    return N == lanes ? load_unaligned<Cell>(from) : gather(from, sizeof(Real), N);
  }

  static BE_INLINE void store(char* to, Cell x, int count) {
    if (count == N) BE_COPY(to, &x, N * sizeof(Real));
    else
      for (int i = 0; i < count; ++i) reinterpret_cast<Real*>(to)[i] = x[i];
  }

  template <int width>
  using Vector = TrackVector<Cell, 1>;

  struct Buffer {
    const TrackArray array;
    const bool is_in_place;  // whether the array itself is a row of cells
    Cell* cells;

    BE_INLINE Buffer(OneTrack& space, int slot)
        : array(space.array(slot)),
          is_in_place(array.width == lanes && array.entry_stride == sizeof(Real) &&
                      array.step_stride == sizeof(Cell) &&
                      reinterpret_cast<std::size_t>(array.first) % alignof(Cell) == 0),
          cells(space.arena.take(span)) {}

    BE_INLINE Cell* operator[](int k) const { return cells + k; }

    static BE_OUTLINED void load_span(Cell* to, const TrackArray array, Span steps) {
      for (int k = 0; k < (array.varies ? steps.count : span); ++k)
        to[k] = load(array.row(0, steps.first + k), array.entry_stride, array.width);
    }
    static BE_OUTLINED void store_span(const Cell* from, const TrackArray array, Span steps) {
      for (int k = 0; k < steps.count; ++k)
        store(array.row(0, steps.first + k), from[k], array.width);
    }

    BE_INLINE void read(Span steps) {
      if (is_in_place) return begin_writing(steps);
      if (array.first && (array.varies || steps.starts_loop())) load_span(cells, array, steps);
    }
    BE_INLINE void begin_writing(Span steps) {
      if (is_in_place) cells = reinterpret_cast<Cell*>(array.row(0, steps.first));
    }
    BE_INLINE void write(Span steps) const {
      if (array.first && !is_in_place) store_span(cells, array, steps);
    }
  };
  template <int width>
  using Sequence = Buffer;
  template <int width>
  using Row = Buffer;

  // The columns of the factor, padded with zeros, for each step of a span. A dense Ad that varies
  // is instead read at its step, which fills the wait for the step before.
  template <int rows, int columns, bool adjoint>
  struct Factor {
    const TrackArray array;
    const int pitch;
    const bool is_direct;
    Cell* const packed;
    const char* first = nullptr;  // of the span's matrices
    long ahead = 0;

    BE_INLINE Factor(OneTrack& space, int slot)
        : array(space.array(slot)),
          pitch(array.varies ? N : 0),
          is_direct(rows == N && columns == N && array.varies &&
                    array.entry_stride == sizeof(Real)),
          packed(space.arena.take(span * N)) {}

    BE_INLINE void read(Span steps) {
      if (is_direct) {
        first = array.row(0, steps.first);
        ahead = (steps.next - steps.first) * array.step_stride;
      } else if (array.first && (array.varies || steps.starts_loop())) {
        pack<adjoint>(packed, array, steps);
      }
    }

    BE_INLINE void add_product(Cell* sum, int k, const Cell* y) const {
      const auto add = [&, entries = *y](auto column) BE_LAMBDA {
        Cell even = *sum, odd{};
        BE_UNROLL for (int j = 0; j < N; ++j) accumulate(j % 2 ? odd : even, entries[j], column(j));
        *sum = even + odd;
      };
      if (!is_direct) return add([&](int j) BE_LAMBDA { return packed[k * pitch + j]; });
      const char* m = first + k * array.step_stride;
      __builtin_prefetch(m + ahead);
      if constexpr (N == 4 && !adjoint) add([&](int j) BE_LAMBDA { return column_of_four(m, j); });
      else add([&](int j) BE_LAMBDA { return column_of<adjoint>(m, j, N, sizeof(Real)); });
    }
  };

  // Column j of the n x width matrix at m, or of its transpose.
  template <bool adjoint>
  static BE_INLINE Cell column_of(const char* m, int j, int width, long stride) {
    if (adjoint) return load(m + j * width * stride, stride, width);
    return j < width ? gather(m + j * stride, width * stride, N) : Cell{};
  }

  // The same for a dense 4 x 4 matrix, whose four columns share eight shuffles.
  static BE_INLINE Cell column_of_four(const char* m, int j) {
    const auto row = [&](int i) BE_LAMBDA { return load_unaligned<Cell>(m + i * sizeof(Cell)); };
    const auto zip = [](Cell x, Cell y, bool high) BE_LAMBDA {
      return high ? shuffle<Zip<4, 1, 1>>(x, y) : shuffle<Zip<4, 1, 0>>(x, y);
    };
    return zip(zip(row(0), row(2), j / 2), zip(row(1), row(3), j / 2), j % 2);
  }

  template <bool adjoint>
  static BE_OUTLINED void pack(Cell* to, const TrackArray array, Span steps) {
    const auto pack_each = [&](int width, long stride) BE_LAMBDA {
      for (int k = 0; k < (array.varies ? steps.count : 1); ++k) {
        const char* m = array.row(0, steps.first + k);
        __builtin_prefetch(m + (steps.next - steps.first) * array.step_stride);
        BE_UNROLL for (int j = 0; j < N; ++j)* to++ = column_of<adjoint>(m, j, width, stride);
      }
    };
    if (array.width == N * N && array.entry_stride == sizeof(Real)) pack_each(N, sizeof(Real));
    else pack_each(array.width / N, array.entry_stride);
  }

  struct RowSums {
    const TrackArray array;
    Cell* const rows;

    BE_INLINE RowSums(OneTrack& space, int slot)
        : array(space.array(slot)), rows(space.arena.take(N)) {
      if (rows) clear(rows, N);
    }

    // This leaves the rows zero.
    static BE_OUTLINED void write(Cell* rows, const TrackArray& array, long long step, bool add) {
      const int width = array.width / N;
      char* to = array.row(0, step);
      for (int i = 0; i < N; ++i, to += width * sizeof(Real)) {
        store(to, add || array.holds_sums ? rows[i] + load(to, sizeof(Real), width) : rows[i],
              width);
        rows[i] = Cell{};
      }
    }

    BE_INLINE void add(Span steps, int k, const Cell* w, const Cell* y) const {
      const Cell left = *w, right = *y;
      BE_UNROLL for (int i = 0; i < N; ++i) accumulate(rows[i], left[i], right);
      if (array.varies) write(rows, TrackArray(array), steps.first + k, false);
    }

    BE_INLINE void end(Span steps) const {
      if (array.first && !array.varies && steps.ends_sum)
        write(rows, TrackArray(array), 0, steps.follows_sum);
    }
  };
  template <int columns>
  using OuterSum = RowSums;
};

}  // namespace
