// Lanes of tracks in double precision, with the small matrix products that the filter is made of.
#pragma once

#include "contract/recipe.h"
#include "cpu/tracks/lane_tracks.h"

namespace {

template <class Lane>
struct TransferOfEitherPrecision {
  using Single = LaneTransfer<Lane, float, 1>;
  using Double = LaneTransfer<Lane, double, 1>;

  static BE_INLINE bool fits_in_place(const TrackArray& array) {
    return !array.is_widened && Double::fits_in_place(array);
  }
  static BE_OUTLINED void load(Lane* to, const TrackArray array, Span span) {
    (array.is_widened ? Single::load : Double::load)(to, array, span);
  }
  static BE_OUTLINED void store(const Lane* from, const TrackArray array, Span span, bool add) {
    if (!add && !array.holds_sums && fits_in_place(array))
      BE_COPY(array.row(0, span.first), from,
              sizeof(Lane) * array.width * (array.varies ? span.count : 1));
    else (array.is_widened ? Single::store : Double::store)(from, array, span, add);
  }
};

// N is the order and P the number of sensors, where that is fixed at compile time, and else 0.
// A fixed P also means one group of tracks.
template <class Lane, int N, int P = 0>
struct MatrixTracks : LaneTracks<Lane, 1, N, TransferOfEitherPrecision<Lane>> {
  using Transfer = TransferOfEitherPrecision<Lane>;
  using Lanes = LaneTracks<Lane, 1, N, Transfer>;
  using View = MatrixView<Lane>;
  using Lanes::Lanes;
  static constexpr int fixed_sensors = P, fixed_groups = P > 0 || Lanes::tracks == 1;
  static constexpr long tape_bytes = 8 << 20;  // up to which no step is filtered twice

  BE_INLINE bool stores_single() const { return this->is_widened; }
  BE_INLINE double roundoff() const {
    const void* recipe = this->job.recipe;
    return stores_single() ? static_cast<const Recipe<float>*>(recipe)->tol
                           : static_cast<const Recipe<double>*>(recipe)->tol;
  }
  BE_INLINE int sensors() const { return P ? P : int(this->columns(slot_y)); }
  BE_INLINE int groups() const { return fixed_groups ? 1 : (this->count - 1) / Lanes::tracks + 1; }
  static BE_INLINE bool any(MaskOf<Lane> mask) { return Traits<Lane>::any(mask); }

  // An array that differs from track to track has a buffer for each group.
  struct Grouped : Lanes::Buffer {
    const TrackGroup& tracks;
    const int slot, groups;
    const long group_pitch;

    BE_INLINE Grouped(MatrixTracks& space, int slot)
        : Lanes::Buffer(space, slot),
          tracks(space),
          slot(slot),
          groups(this->array.track_stride ? space.groups() : 1),
          group_pitch(groups > 1 ? this->array.width + long(this->pitch) * (space.span_steps() - 1)
                                 : 0) {
      space.arena.take((groups - 1) * group_pitch);
    }

    BE_INLINE void read(Span span) {
      Lanes::Buffer::read(span);
      if (fixed_groups || !(this->varies() || span.starts_loop())) return;
      for (int group = 1; group < groups; ++group)
        Transfer::load(this->cells + group * group_pitch, tracks.array(slot, group), span);
    }

    BE_INLINE void write(Span span) const {
      Lanes::Buffer::write(span);
      for (int group = 1; !fixed_groups && group < groups; ++group)
        Transfer::store(this->cells + group * group_pitch, tracks.array(slot, group), span, false);
    }
  };
  template <int width>
  using Sequence = Grouped;
  template <int width>
  using Row = Grouped;

  static BE_INLINE Lane* row(const Grouped& array, int k, int group) {
    return array[k] + group * array.group_pitch;
  }

  template <class Visit>
  static BE_INLINE void each_entry(int rows, int columns, Visit visit) {
    if constexpr (P > 0) {  // all bounds are known, and the state can then stay in registers
      BE_UNROLL for (int i = 0; i < rows; ++i)
          _Pragma("GCC unroll 16") for (int j = 0; j < columns; ++j) visit(i, j);
    } else {
      for (int i = 0; i < rows; ++i)
        for (int j = 0; j < columns; ++j) visit(i, j);
    }
  }

  // Every form adds the terms of an entry in their order, and so gives the same bits.
  static BE_INLINE void multiply(Lane* out, View left, View right) {
    if constexpr (N > 0) {
      each_entry(left.rows, right.columns, [&](int i, int j) BE_LAMBDA {
        out[i * right.columns + j] = product_entry<N>(left, right, i, j);
      });
    } else if (Lanes::tracks == 1 && right.column_stride == 1 && right.columns > 2) {
      multiply_across_columns(out, left, right);
    } else {
      multiply_in_tiles(out, left, right);
    }
  }

  // Rows and columns past the edge repeat the last.
  template <int height, int width>
  static BE_INLINE void multiply_tile(Lane* out, const View& left, const View& right, int i,
                                      int j) {
    int rows[height], columns[width];
    Lane sum[height][width] = {};
    BE_UNROLL for (int r = 0; r < height; ++r) rows[r] = std::min(i + r, left.rows - 1);
    BE_UNROLL for (int c = 0; c < width; ++c) columns[c] = std::min(j + c, right.columns - 1);
    for (int k = 0; k < left.columns; ++k)
      BE_UNROLL for (int r = 0; r < height; ++r) BE_UNROLL for (int c = 0; c < width; ++c)
          sum[r][c] = multiply_add(left.at(rows[r], k), right.at(k, columns[c]), sum[r][c]);
    BE_UNROLL for (int r = 0; r < height; ++r) BE_UNROLL for (int c = 0; c < width; ++c)
        out[rows[r] * right.columns + columns[c]] = sum[r][c];
  }

  static BE_OUTLINED void multiply_in_tiles(Lane* out, const View& left, const View& right) {
    if (right.columns == 1) {
      for (int i = 0; i < left.rows; i += 4) multiply_tile<4, 1>(out, left, right, i, 0);
    } else if (left.rows == 1) {
      for (int j = 0; j < right.columns; j += 4) multiply_tile<1, 4>(out, left, right, 0, j);
    } else {
      for (int i = 0; i < left.rows; i += 3)
        for (int j = 0; j < right.columns; j += 4) multiply_tile<3, 4>(out, left, right, i, j);
    }
    if (left.rows > 32) spend(double(left.rows) * left.columns * right.columns);
  }

  // One track has vectors to spare for the columns of its matrices.
  static BE_OUTLINED void multiply_across_columns(Lane* out, const View& left, const View& right) {
    if constexpr (Lanes::tracks == 1) {
      using V = ::Vector<double>;
      constexpr int height = 6;
      for (int i = 0; i < left.rows; i += height)
        for (int j = 0; j < right.columns; j += Traits<V>::lanes) {
          int rows[height];
          V sum[height] = {};
          BE_UNROLL for (int r = 0; r < height; ++r) rows[r] = std::min(i + r, left.rows - 1);
          for (int k = 0; k < left.columns; ++k) {
            const V row = load_first<V>(&right.at(k, j), right.columns - j);
            BE_UNROLL for (int r = 0; r < height; ++r) sum[r] =
                multiply_add(left.at(rows[r], k), row, sum[r]);
          }
          BE_UNROLL for (int r = 0; r < height; ++r)
              store_first(out + rows[r] * right.columns + j, sum[r], right.columns - j);
        }
      if (left.rows > 32) spend(double(left.rows) * left.columns * right.columns / 8);
    }
  }

  template <int width>
  using Sum = Summed<typename Lanes::Buffer>;

  // Whole spans. Beyond `tape_bytes`, the tape grows as the square root of the steps.
  BE_INLINE long long block_steps(int step_cells) const {
    const double most = std::max(double(tape_bytes / sizeof(Lane) / step_cells),
                                 __builtin_sqrt(double(this->steps())));
    return std::min(this->steps(), ((long long)most / this->span_steps() + 1) * this->span_steps());
  }

  struct Tape {
    const long step_cells, length;
    Lane* const cells;

    BE_INLINE Tape(MatrixTracks& space, int, int step_cells)
        : step_cells(step_cells),
          length(space.block_steps(step_cells)),
          cells(space.arena.take((length + (space.steps() + length - 1) / length) * step_cells)) {}
    BE_INLINE Lane* operator[](long long i) const { return cells + i * step_cells; }
  };
};

}  // namespace
