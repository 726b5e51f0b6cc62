// The space of tracks for larger orders: a track's state is a row, padded to whole vectors. Tracks
// that share their matrices lie one below the other, so that a step is a matrix product.
#pragma once

#include "cpu/tracks/track_group.h"
#include "cpu/cells.h"
#include "spaces/product.h"

namespace {

template <class Real, int parts>
struct RowTracks : TrackGroup {
  using V = ::Vector<Real>;
  using Number = NumberOf<Real, parts>;
  using Cell = NumberOf<V, parts>;
  static constexpr int lanes = Traits<V>::lanes;
  static constexpr int tracks = 24;  // which every height of a tile divides
  static constexpr int fixed_order = 0, most_inputs = 0, most_draws = 0;
  static constexpr long buffer_bytes = 128 << 10;  // long spans pay, even beyond the first cache

  Arena<Cell> arena;
  const int span_length;

  BE_INLINE RowTracks(TrackGroup group, Cell* memory)
      : TrackGroup(group),
        arena{memory},
        span_length(std::max(4, steps_within(buffer_bytes / sizeof(Number) / size, 32))) {}

  BE_INLINE int order() const { return job.n; }
  BE_INLINE int span_steps() const { return span_length; }
  static BE_INLINE int row_cells(long entries) { return int((entries + lanes - 1) / lanes); }
  BE_INLINE long cells(int entries) const { return long(size) * row_cells(entries); }

  template <class Visit>
  BE_INLINE void each_cell(int entries, Visit visit) const {
    for (int i = 0, end = count * row_cells(entries); i < end; ++i) visit(i);
  }

  // Where entry j of a row is, counted in reals. A complex cell has its real parts first.
  static BE_INLINE long place(long j) { return j + (parts - 1) * (j & -long(lanes)); }
  static BE_INLINE Number entry_at(const Real* x) {
    if constexpr (parts == 1) return *x;
    else return {x[0], x[lanes]};
  }

  BE_OUTLINED bool set_nan_unless_finite(Cell* x) const {
    bool found = false;
    for (int track = 0, width = row_cells(order()); track < count; ++track, x += width) {
      V top{};
      for (int j = 0; j < width; ++j) top = larger(top, binade(x[j]));
      if (!Traits<V>::any(top == Real(__builtin_inf()))) continue;
      scale(x, width, Real(__builtin_nan("")));
      found = true;
    }
    return found;
  }

  // The padding is zero.
  static BE_INLINE void load_row(Cell* to, const char* from, long entries, long stride) {
    if (stride == sizeof(Number) || entries == 1) {
      for (; entries >= lanes; entries -= lanes, from += sizeof(Cell))
        *to++ = load_cell<V, parts>(from);
      if (entries) *to = load_cell<V, parts>(from, int(entries));
      return;
    }
    clear(to, row_cells(entries));
    for (long j = 0; j < entries; ++j)
      for (int part = 0; part < parts; ++part)
        reinterpret_cast<Real*>(to)[place(j) + part * lanes] =
            reinterpret_cast<const Real*>(from + j * stride)[part];
  }

  static BE_INLINE void store_row(char* to, const Cell* from, long entries, bool add) {
    for (long j = 0; j < entries; j += lanes, to += sizeof(Cell), ++from) {
      const int count = int(std::min<long>(lanes, entries - j));
      store_cell(to, add ? *from + load_cell<V, parts>(to, count) : *from, count);
    }
  }

  // out += L R, where R and out have rows of `width` cells. With `transposed`, L is the transpose
  // of the rows at `left`, and R is conjugated.
  template <bool transposed>
  struct Product {
    Cell* out;
    const Cell *left, *right;
    long left_cells, width, depth;

    template <int height, int strip>
    BE_INLINE void tile(long i, long j) const {
      Cell even[height][strip], odd[height][strip];
      Cell* const corner = out + i * width + j;
      const long pitch = left_cells * lanes * parts;
      const auto add_term = [&](Cell(&sum)[height][strip], long k) BE_LAMBDA {
        const Real* entries = reinterpret_cast<const Real*>(left);
        BE_UNROLL for (int r = 0; r < height; ++r) {
          const Number entry = entry_at(
              entries + (transposed ? k * pitch + place(i + r) : (i + r) * pitch + place(k)));
          BE_UNROLL for (int c = 0; c < strip; ++c) {
            const Cell cell = right[k * width + j + c];
            accumulate(sum[r][c], entry, transposed ? conjugate(cell) : cell);
          }
        }
      };
      BE_UNROLL for (int r = 0; r < height; ++r) BE_UNROLL for (int c = 0; c < strip; ++c) {
        even[r][c] = corner[r * width + c];
        odd[r][c] = Cell{};
      }
      long k = 0;
      for (; k + 1 < depth; k += 2) {
        add_term(even, k);
        add_term(odd, k + 1);
      }
      if (k < depth) add_term(even, k);
      BE_UNROLL for (int r = 0; r < height; ++r) BE_UNROLL for (int c = 0; c < strip; ++c)
          corner[r * width + c] = depth > 1 ? even[r][c] + odd[r][c] : even[r][c];
    }

    // The sums of a tile fill three quarters of the registers.
    static constexpr int tile_cells = 3 * vector_registers / 8 / parts;

    template <int strip>
    BE_INLINE long strips(long rows, long j) const {
      constexpr int height = std::min(8, tile_cells / strip);
      if constexpr (height > 1)
        for (; j + strip <= width; j += strip) {
          long i = 0;
          for (; i + height <= rows; i += height) tile<height, strip>(i, j);
          for (; i < rows; ++i) tile<1, strip>(i, j);
        }
      return j;
    }

    BE_OUTLINED void add(long rows) const {
      const Product own = *this;  // which no store can change
      // Rows of one cell are common, and with constant pitches they take half the instructions.
      if (left_cells == 1 && width == 1)
        return void(Product{out, left, right, 1, 1, depth}.template strips<1>(rows, 0));
      own.template strips<1>(rows, own.template strips<2>(rows, own.template strips<4>(rows, 0)));
    }
  };

  template <int width>
  using Vector = TrackVector<Cell, 0>;

  struct Buffer {
    const TrackArray array;
    const long pitch;  // cells from one step to the next
    Cell* const cells;

    BE_INLINE Buffer(RowTracks& space, int slot)
        : array(space.array(slot)),
          pitch(array.varies ? space.cells(array.width) : 0),
          cells(space.arena.take(space.cells(array.width) + pitch * (space.span_steps() - 1))) {}

    BE_INLINE Cell* operator[](int k) const { return cells + k * pitch; }

    // visit(a cell, its memory, its number of entries). What comes next is fetched meanwhile.
    template <class Visit>
    static BE_INLINE void each_stored_cell(Cell* cells, long pitch, const TrackArray& array,
                                           Span span, Visit visit) {
      const long width = row_cells(array.width), ahead = array.ahead(span);
      const int steps = array.varies ? span.count : 1;
      const auto each_step = [&](int track, long j, int entries) BE_LAMBDA {
        char* memory = array.row(track, span.first) + j * lanes * array.entry_stride;
        Cell* cell = cells + track * width + j;
        for (int k = 0; k < steps; ++k, memory += array.step_stride, cell += pitch) {
          __builtin_prefetch(memory + ahead, 0, 2);
          visit(cell, memory, entries);
        }
      };
      for (int track = 0; track < array.tracks; ++track) {
        for (long j = 0; j < array.width / lanes; ++j) each_step(track, j, lanes);
        if (array.width % lanes) each_step(track, width - 1, array.width % lanes);
      }
    }

    static BE_OUTLINED void load(Cell* cells, long pitch, const TrackArray array, Span span) {
      const auto load_with = [&](long stride) BE_LAMBDA {
        each_stored_cell(cells, pitch, array, span,
                         [&](Cell* cell, const char* memory, int entries)
                             BE_LAMBDA { load_row(cell, memory, entries, stride); });
      };
      if (array.entry_stride == sizeof(Number)) load_with(sizeof(Number));
      else load_with(array.entry_stride);
    }
    static BE_OUTLINED void store(Cell* cells, long pitch, const TrackArray array, Span span) {
      each_stored_cell(cells, pitch, array, span,
                       [&](const Cell* cell, char* memory, int entries)
                           BE_LAMBDA { store_cell(memory, *cell, entries); });
    }

    BE_INLINE void read(Span span) const {
      if (array.first && (array.varies || span.starts_loop())) load(cells, pitch, array, span);
    }
    BE_INLINE void begin_writing(Span) const {}
    BE_INLINE void write(Span span) const {
      if (array.first) store(cells, pitch, array, span);
    }
  };
  template <int width>
  using Sequence = Buffer;
  template <int width>
  using Row = Buffer;

  // An array of n x width matrices, which all tracks at hand share.
  struct Matrices {
    const TrackArray array;
    const long n, width;

    BE_INLINE Matrices(RowTracks& space, int slot)
        : array(space.array(slot)), n(space.order()), width(array.width / n) {}

    BE_INLINE char* row(long long step, long i) const {
      return array.row(0, step) + i * width * array.entry_stride;
    }
  };

  // Each column of the factor becomes a row of cells.
  template <bool adjoint>
  struct PackedFactor : Matrices {
    using Matrices::array, Matrices::n, Matrices::width;
    const long depth, pitch;
    Cell* const packed;
    long long first_step = 0;

    BE_INLINE PackedFactor(RowTracks& space, int slot)
        : Matrices(space, slot),
          depth(adjoint ? n : width),
          pitch(row_cells(adjoint ? width : n)),
          packed(space.arena.take(depth * pitch)) {}

    BE_OUTLINED void pack(long long step) const {
      if constexpr (adjoint) {
        for (long i = 0; i < n; ++i)
          load_row(packed + i * pitch, this->row(step, i), width, array.entry_stride);
        if constexpr (parts == 2)
          for (long i = 0; i < n * pitch; ++i) packed[i] = conjugate(packed[i]);
      } else if (array.entry_stride != sizeof(Number) || width * parts < Columns<Real>::depth) {
        for (long j = 0; j < width; ++j)
          load_row(packed + j * pitch, this->row(step, 0) + j * array.entry_stride, n,
                   width * array.entry_stride);
      } else {
        // The padding repeats the last row, so it is finite wherever that is.
        for (long cell = 0; cell < pitch; ++cell) {
          const Real* rows[lanes];
          for (int lane = 0; lane < lanes; ++lane)
            rows[lane] =
                reinterpret_cast<Real*>(this->row(step, std::min(cell * lanes + lane, n - 1)));
          each_column<Real>(
              rows, width * parts, 2 * array.step_stride, [&](long e, V column) BE_LAMBDA {
                reinterpret_cast<V*>(packed + e / parts * pitch + cell)[e % parts] = column;
              });
        }
      }
    }

    BE_INLINE void read(Span span) {
      first_step = span.first;
      if (array.first && !array.varies && span.starts_loop()) pack(0);
    }

    BE_INLINE void add_product(Cell* sum, int k, const Cell* y) const {
      if (array.varies) pack(first_step + k);
      Product<false>{sum, y, packed, row_cells(depth), pitch, depth}.add(array.tracks);
    }
  };
  template <int rows, int columns, bool adjoint>
  using Factor = PackedFactor<adjoint>;

  struct PackedSum : Matrices {
    using Matrices::array, Matrices::n, Matrices::width;
    const long pitch;
    Cell* const sum;
    bool is_clear = false;

    BE_INLINE PackedSum(RowTracks& space, int slot)
        : Matrices(space, slot), pitch(row_cells(width)), sum(space.arena.take(n * pitch)) {}

    BE_OUTLINED void write(long long step, bool add) {
      for (long i = 0; i < n; ++i)
        store_row(this->row(step, i), sum + i * pitch, width, add || array.holds_sums);
      is_clear = false;
    }

    BE_INLINE void add(Span span, int k, const Cell* w, const Cell* y) {
      if (!is_clear) clear(sum, int(n * pitch));
      is_clear = true;
      Product<true>{sum, w, y, row_cells(n), pitch, array.tracks}.add(n);
      if (array.varies) write(span.first + k, false);
    }

    BE_INLINE void end(Span span) {
      if (array.first && !array.varies && span.ends_sum) write(0, span.follows_sum);
    }
  };
  template <int columns>
  using OuterSum = PackedSum;
};

}  // namespace
