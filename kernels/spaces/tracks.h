// What all spaces of tracks share. algorithm/loops/time_loop.h says what they offer.
#pragma once

#include "spaces/space.h"

namespace {

// Consecutive steps.
struct Span {
  long long first;
  int count;
  long long turn;  // how many spans the loop has been through before this one
  long long next;  // the first step of the next span, or of the loop's first span after its last
  bool ends_loop;
  // Whether a sum over time goes to memory after this span, and whether an earlier one is there.
  bool ends_sum, follows_sum;

  BE_INLINE bool starts_loop() const { return turn == 0; }
};

// The one row of an array that has no time.
BE_INLINE Span only_row() { return {0, 1, 0, 0, true, true, false}; }

// A result that is the sum over the steps, and the tracks, that share a row of it.
template <class Buffer>
struct Summed : Buffer {
  bool is_clear = false;

  template <class Space>
  BE_INLINE Summed(Space& space, int slot) : Buffer(space, slot, false) {}

  // The row that the span's step k adds to.
  BE_INLINE auto* at(Span span, int k) {
    if (!is_clear) this->clear(span);
    is_clear = true;
    return (*this)[k];
  }

  BE_INLINE void end(Span span) {
    if (!this->varies() && !span.ends_sum) return;
    this->write(span, !this->varies() && span.follows_sum);
    is_clear = false;
  }
};

// A matrix of cells, or its transpose.
template <class Cell>
struct MatrixView {
  const Cell* cells;
  int rows, columns, row_stride, column_stride;

  BE_INLINE MatrixView(const Cell* cells, int rows, int columns)
      : cells(cells), rows(rows), columns(columns), row_stride(columns), column_stride(1) {}

  BE_INLINE const Cell& at(int i, int j) const { return cells[i * row_stride + j * column_stride]; }
  BE_INLINE MatrixView transposed() const {
    MatrixView other(cells, columns, rows);
    other.row_stride = column_stride;
    other.column_stride = row_stride;
    return other;
  }
};

// `depth` is the number of terms where that is fixed at compile time, and else 0.
template <int depth, class Cell>
BE_INLINE Cell product_entry(MatrixView<Cell> left, MatrixView<Cell> right, int i, int j) {
  Cell sum = left.at(i, 0) * right.at(0, j);
  for (int k = 1; k < (depth ? depth : left.columns); ++k)
    accumulate(sum, left.at(i, k), right.at(k, j));
  return sum;
}

}  // namespace
