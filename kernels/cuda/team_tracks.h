// The space of tracks on a GPU: a team of threads follows each track, and a warp holds whole teams.
//
// Vectors lie in shared memory, where each thread of a team writes its own entries. A warp moves a
// span of each of its tracks at a time, so that neighbouring threads touch neighbouring addresses.
// Thread i holds row i of a constant matrix, and of its gradient, in registers.
#pragma once

#include "cuda/pages.h"
#include "spaces/tracks.h"

namespace {

// N is the order, and K the number of inputs or sensors. Memory holds reals of type `StoredType`.
template <class Real, class StoredType, int parts, int N, int K, int team, int span>
struct TeamTracks {
  using Stored = StoredType;
  using Cell = NumberOf<Real, parts>;
  using Number = NumberOf<Stored, parts>;
  using View = MatrixView<Cell>;
  static constexpr int fixed_order = N, fixed_sensors = K, most_inputs = K,
                       most_draws = N > K ? N : K;
  static constexpr int tracks = 32 / team, span_length = span;
  static constexpr int fixed_groups = 1;  // no track of the filter shares its covariances
  // A row of a matrix stays in registers up to this size, and is else read again at each step.
  static constexpr int register_bytes = 128;

  const DeviceArrays& arrays;
  const Position position;
  const int lane, rank;  // in the warp and in the team
  const bool first_turn;
  char* memory;  // the warp's shared memory that nothing has taken yet

  BE_INLINE TeamTracks(const DeviceArrays& arrays, Position position, bool first_turn, char* memory)
      : arrays(arrays),
        position(position),
        lane(threadIdx.x % 32),
        rank(lane % team),
        first_turn(first_turn),
        memory(memory) {}

  static BE_INLINE void sync() { __syncwarp(whole_warp); }
  BE_INLINE int order() const { return N; }
  BE_INLINE bool stores_single() const { return sizeof(Stored) == 4; }
  BE_INLINE int sensors() const { return K; }
  BE_INLINE int span_steps() const { return span; }
  BE_INLINE long long steps() const { return arrays.steps; }
  BE_INLINE bool has(int slot) const { return arrays.each[slot].address; }
  BE_INLINE long long columns(int slot) const { return arrays.each[slot].columns; }

  // The start of this track's page, or of the sum that it shares with the warp's other tracks.
  BE_INLINE Number* page(int slot) const {
    const DeviceArray& array = arrays.each[slot];
    return reinterpret_cast<Number*>(array.address) +
           position.offset(array, array.folded ? arrays.turns * tracks : 1);
  }

  template <class Block>
  BE_INLINE Block& take() {
    memory += sizeof(Block);
    return *reinterpret_cast<Block*>(memory - sizeof(Block));
  }

  template <class Visit>
  BE_INLINE void each_cell(int entries, Visit visit) const {
    if (rank < entries) visit(rank);
    sync();
  }

  template <class Visit>
  BE_INLINE void each_entry(int rows, int columns, Visit visit) const {
    for (int at = rank; at < rows * columns; at += team) visit(at / columns, at % columns);
    sync();
  }

  BE_INLINE void multiply(Cell* out, View left, View right) const {
    each_entry(left.rows, right.columns, [&](int i, int j) {
      out[i * right.columns + j] = product_entry<N>(left, right, i, j);
    });
  }

  // Of the threads whose lanes differ in the bits from `first` up to `end`.
  template <int first, int end>
  static BE_INLINE Real sum_across(Real x) {
    BE_UNROLL for (int bit = first; bit < end; bit *= 2) x += __shfl_xor_sync(whole_warp, x, bit);
    return x;
  }
  template <int first, int end>
  static BE_INLINE Complex<Real> sum_across(Complex<Real> z) {
    return {sum_across<first, end>(z.re), sum_across<first, end>(z.im)};
  }

  BE_INLINE bool set_nan_unless_finite(Cell* x) const {
    const Real top = rank < N ? binade(x[rank]) : 0, nan_or_zero = sum_across<1, team>(top - top);
    each_cell(N, [&](int i) { x[i] = (1 + nan_or_zero) * x[i]; });
    return __any_sync(whole_warp, nan_or_zero != 0);
  }

  // So many cells for each track. The gap of a team's width keeps the tracks in different banks.
  template <int cells>
  struct alignas(16) Cells {
    Cell of_track[tracks][cells + (tracks > 1 && cells > team ? team : 0)];
  };

  template <int width>
  struct Vector {
    Cell* cell;

    BE_INLINE Vector(TeamTracks& space, int)
        : cell(space.take<Cells<width>>().of_track[space.lane / team]) {}
    BE_INLINE operator Cell*() { return cell; }
    BE_INLINE void take(Vector& other) {
      Cell* const own = cell;
      cell = other.cell;
      other.cell = own;
    }
  };

  template <int width, int length>
  struct alignas(16) Staged {
    Cells<width * length> cells;
    Number* page[tracks];  // null for a track past the end of the batch, in a result
  };

  template <int width, int length>
  struct Buffer {
    const TeamTracks& space;
    const DeviceArray& array;
    Staged<width, length>& staged;
    Number* const page;

    BE_INLINE Buffer(TeamTracks& space, int slot, bool = true)
        : space(space),
          array(space.arrays.each[slot]),
          staged(space.take<Staged<width, length>>()),
          page(space.page(slot)) {}

    BE_INLINE bool varies() const { return array.rows > 1; }
    BE_INLINE Cell* operator[](int k) const {
      return staged.cells.of_track[space.lane / team] + (varies() ? k * width : 0);
    }

    // visit(track, place in its buffer, offset in its page) for this thread's number of a round, if
    // it has one. The tracks come innermost where they lie closer in memory than the steps do.
    template <class Visit>
    BE_INLINE void in_round(int round, Span steps, int count, Visit visit) const {
      const long long track_stride = array.batch_strides[space.arrays.axes - 1];
      const bool steps_outermost = count > 1 && track_stride < array.row_stride;
      const int rows = varies() ? steps.count : 1;
      const long long first = varies() ? steps.first : 0;
      const unsigned at = 32 * round + space.lane;
      const int j = at % width, row = at / width;
      const int track = steps_outermost ? row % tracks : row / length;
      const int k = steps_outermost ? row / tracks : row % length;
      if (row < count * length && k < rows && j < array.columns)
        visit(track, k * width + j, (first + k) * array.row_stride + j * array.column_stride);
    }

    BE_INLINE void share_pages(bool only_valid) const {
      if (space.rank == 0)
        staged.page[space.lane / team] = only_valid && !space.position.valid ? nullptr : page;
      sync();
    }

    BE_INLINE void read(Span steps) const {
      if (!array.address || !(varies() || steps.starts_loop())) return;
      if (steps.starts_loop()) share_pages(false);
      // All loads start before the first is used, so that the warp waits for memory only once.
      constexpr int rounds = (tracks * length * width + 31) / 32;
      Number loaded[rounds] = {};
      BE_UNROLL for (int round = 0; round < rounds; ++round) in_round(
          round, steps, tracks,
          [&](int track, int, long long offset) { loaded[round] = staged.page[track][offset]; });
      BE_UNROLL for (int round = 0; round < rounds; ++round)
          in_round(round, steps, tracks, [&](int track, int at, long long) {
            staged.cells.of_track[track][at] = Cell(loaded[round]);
          });
      sync();
    }

    BE_INLINE void begin_writing(Span) const {}

    BE_INLINE void clear(Span) const {
      space.each_entry(varies() ? length : 1, width, [&](int k, int j) { (*this)[k][j] = Cell{}; });
    }

    // The same thread adds to the same entry each time, so the order of a sum is fixed.
    BE_INLINE void write(Span steps, bool add = false) const {
      if (!array.address) return;
      share_pages(true);
      add = add || (array.folded && !space.first_turn);
      const int count = array.folded ? 1 : tracks;
      const auto store = [&](int track, int at, long long offset) {
        if (!staged.page[track]) return;
        Cell value = staged.cells.of_track[track][at];
        for (int other = 1; array.folded && other < tracks && staged.page[other]; ++other)
          value = value + staged.cells.of_track[other][at];
        Number& entry = staged.page[track][offset];
        entry = Number(add ? Cell(entry) + value : value);
      };
      _Pragma("unroll 4") for (int round = 0; 32 * round < count * length * width; ++round)
          in_round(round, steps, count, store);
      sync();
    }
  };
  template <int width>
  using Sequence = Buffer<width, span>;
  template <int width>
  using Row = Buffer<width, 1>;
  template <int width>
  using Sum = Summed<Sequence<width>>;

  // An array of N x width matrices.
  struct Matrices {
    const TeamTracks& space;
    const DeviceArray& array;
    Number* const page;
    const int width;

    BE_INLINE Matrices(TeamTracks& space, int slot)
        : space(space),
          array(space.arrays.each[slot]),
          page(space.page(slot)),
          width(int(array.columns) / N) {}

    BE_INLINE bool varies() const { return array.rows > 1; }
    BE_INLINE Number& at(long long step, int i, int j) const {
      return page[(varies() ? step * array.row_stride : 0) + (i * width + j) * array.column_stride];
    }
  };

  template <int most_rows, int most_columns, bool adjoint>
  struct Factor : Matrices {
    using Matrices::space, Matrices::width;
    // Few threads need the adjoint of a narrow matrix, and only for the gradient in the inputs.
    static constexpr int row_bytes = most_columns * sizeof(Cell);
    static constexpr bool fits = row_bytes <= (most_rows < N ? register_bytes / 2 : register_bytes);
    // A matrix that varies is loaded for so many steps at once, with one wait for them all.
    static constexpr int room = register_bytes / 2 / row_bytes;
    static constexpr int depth = room >= 4 && span >= 4 ? 4 : room >= 2 && span >= 2 ? 2 : 1;
    Cell row[depth][fits ? most_columns : 1];
    long long first_step = 0;
    int held = 0;  // the span's step that row[0] is for

    BE_INLINE Factor(TeamTracks& space, int slot) : Matrices(space, slot) {}

    BE_INLINE int rows() const { return adjoint ? width : N; }
    BE_INLINE int columns() const { return adjoint ? N : width; }
    BE_INLINE const Number& entry(long long step, int j) const {
      return adjoint ? this->at(step, j, space.rank) : this->at(step, space.rank, j);
    }
    static BE_INLINE Cell oriented(Cell x) { return adjoint ? conjugate(x) : x; }

    // It walks along a row, as an offset for each entry would be kept in registers between loads.
    BE_INLINE void load(int k) {
      held = k - k % depth;
      const long long stride = (adjoint ? width : 1) * this->array.column_stride;
      BE_UNROLL for (int d = 0; d < (fits ? depth : 0); ++d) {
        const Number* from = &entry(smaller(first_step + held + d, space.steps() - 1), 0);
        BE_UNROLL for (int j = 0; j < most_columns; ++j, from += stride) if (j < columns())
            row[d][j] = *from;
      }
    }

    // An adjoint is used from the last step backwards.
    BE_INLINE void read(Span steps) {
      first_step = steps.first;
      if (this->array.address && (this->varies() || steps.starts_loop()) && space.rank < rows())
        load(adjoint ? steps.count - 1 : 0);
    }

    BE_INLINE void add_product(Cell* sum, int k, const Cell* y) {
      space.each_cell(rows(), [&](int i) {
        Cell total = sum[i];
        if constexpr (fits) {
          if (this->varies() && k - k % depth != held) load(k);
          BE_UNROLL for (int j = 0; j < most_columns; ++j) {
            Cell factor = row[0][j];
            BE_UNROLL for (int d = 1; d < depth; ++d) factor =
                select(k % depth == d, row[d][j], factor);
            if (j < columns()) accumulate(total, y[j], oriented(factor));
          }
        } else {
          for (int j = 0; j < columns(); ++j)
            accumulate(total, y[j], oriented(entry(first_step + k, j)));
        }
        sum[i] = total;
      });
    }
  };

  // Thread j sums column j, so that a team writes a row at once.
  template <int most_columns>
  struct OuterSum : Matrices {
    using Matrices::space, Matrices::array, Matrices::width;
    static constexpr bool fits = N * sizeof(Cell) <= register_bytes;
    static constexpr int batch = N < 4 ? N : 4;
    Cell column[fits ? N : 1] = {};

    BE_INLINE OuterSum(TeamTracks& space, int slot) : Matrices(space, slot) {}

    // Writes value(i) to each i of a batch of rows. Those that it adds to share one wait.
    template <class Value>
    BE_INLINE void write(long long step, int first, bool add, Value value) const {
      Cell sum[batch];
      BE_UNROLL for (int i = 0; i < batch; ++i) {
        sum[i] = value(smaller(first + i, N - 1));
        if (array.folded) sum[i] = sum_across<team, 32>(space.position.valid ? sum[i] : Cell{});
      }
      if (!space.position.valid || space.rank >= width || (array.folded && space.lane >= team))
        return;
      Number* const to = &this->at(step, first, space.rank);
      const long long stride = width * array.column_stride;
      if (add || (array.folded && !space.first_turn)) {
        Number before[batch];
        BE_UNROLL for (int i = 0; i < batch; ++i) before[i] =
            to[smaller(i, N - 1 - first) * stride];
        BE_UNROLL for (int i = 0; i < batch; ++i) sum[i] = before[i] + sum[i];
      }
      BE_UNROLL for (int i = 0; i < batch; ++i) if (first + i < N) to[i * stride] = sum[i];
    }

    BE_INLINE void add(Span steps, int k, const Cell* w, const Cell* y) {
      const Cell own = space.rank < width ? conjugate(y[space.rank]) : Cell{};
      if (fits && !this->varies()) {
        BE_UNROLL for (int i = 0; i < (fits ? N : 0); ++i) accumulate(column[i], w[i], own);
      } else {
        const bool add = !this->varies() && steps.first + k + 1 < space.steps();
        BE_ROLLED for (int first = 0; first < N; first += batch)
            write(steps.first + k, first, add, [&](int i) { return w[i] * own; });
      }
      sync();
    }

    BE_INLINE void end(Span steps) {
      if constexpr (fits) {
        if (!array.address || this->varies() || !steps.ends_sum) return;
        BE_UNROLL for (int first = 0; first < N; first += batch)
            write(0, first, steps.follows_sum, [&](int i) { return column[i]; });
        BE_UNROLL for (int i = 0; i < N; ++i) column[i] = Cell{};
      }
    }
  };

  BE_INLINE double roundoff() const {
    return reinterpret_cast<const Arguments<Stored>&>(arrays).recipe.tol;  // which starts with them
  }
  BE_INLINE int groups() const { return 1; }
  template <class Array>
  static BE_INLINE Cell* row(const Array& array, int k, int) {
    return array[k];
  }
  static BE_INLINE bool any(bool mask) {
    sync();
    return __any_sync(whole_warp, mask);
  }
  BE_INLINE long long block_steps(int) const { return steps(); }

  // In global memory, which the launcher has allocated as one more result.
  struct Tape {
    Cell* const cells;
    const int step_cells;

    BE_INLINE Tape(TeamTracks& space, int slot, int step_cells)
        : cells(reinterpret_cast<Cell*>(space.page(slot))), step_cells(step_cells) {}
    BE_INLINE Cell* operator[](long long i) const { return cells + i * step_cells; }
  };
};

// An operation over this has at least the size of the shared memory that it takes from `Space`.
template <class Space>
struct Measuring : Space {
  template <int width>
  using Vector = typename Space::template Cells<width>;
  template <int width>
  using Sequence = typename Space::template Staged<width, Space::span_length>;
  template <int width>
  using Sum = Sequence<width>;
  template <int width>
  using Row = typename Space::template Staged<width, 1>;
  template <int, int, bool>
  using Factor = char;
  template <int>
  using OuterSum = char;
};

}  // namespace
