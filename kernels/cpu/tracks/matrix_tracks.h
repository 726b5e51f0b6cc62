// Lanes of tracks in double precision, with the small matrix products that the filter is made of.
#pragma once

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
    (array.is_widened ? Single::store : Double::store)(from, array, span, add);
  }
};

// N and P are the order and the number of sensors, where both are fixed at compile time, and else
// 0.
template <class Lane, int N, int P>
struct MatrixTracks : LaneTracks<Lane, 1, N, TransferOfEitherPrecision<Lane>> {
  using Lanes = LaneTracks<Lane, 1, N, TransferOfEitherPrecision<Lane>>;
  using View = MatrixView<Lane>;
  using Lanes::Lanes;
  static constexpr int fixed_sensors = P;

  BE_INLINE bool stores_single() const { return this->is_widened; }
  BE_INLINE int sensors() const { return P ? P : int(this->columns(slot_y)); }

  template <class Visit>
  static BE_INLINE void each_entry(int rows, int columns, Visit visit) {
    if constexpr (N > 0) {
      BE_UNROLL for (int i = 0; i < rows; ++i) BE_UNROLL for (int j = 0; j < columns; ++j)
          visit(i, j);
    } else {
      for (int i = 0; i < rows; ++i)
        for (int j = 0; j < columns; ++j) visit(i, j);
    }
  }

  // Every form adds the terms of an entry in their order, and so gives the same bits.
  static BE_INLINE void multiply(Lane* out, View left, View right) {
    if constexpr (N > 0) {
      each_entry(left.rows, right.columns, [&](int i, int j) BE_LAMBDA {
        Lane sum = left.at(i, 0) * right.at(0, j);
        BE_UNROLL for (int k = 1; k < left.columns; ++k) sum =
            multiply_add(left.at(i, k), right.at(k, j), sum);
        out[i * right.columns + j] = sum;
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

  struct Tape {
    const long step_cells;
    Lane* const cells;

    BE_INLINE Tape(MatrixTracks& space, int, int step_cells)
        : step_cells(step_cells), cells(space.arena.take((space.steps() + 1) * step_cells)) {}
    BE_INLINE Lane* operator[](long long i) const { return cells + i * step_cells; }
  };
};

}  // namespace
