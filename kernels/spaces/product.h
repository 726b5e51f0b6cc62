// The register-blocked matrix product. `Left` gives the left factor's entries with `at`, and a
// corner of it with `from`; the right factor and the result are arrays of cells.
#pragma once

#include "spaces/number.h"

namespace {

template <int rows, int width, class Cell, class Left>
BE_INLINE void multiply_tile(Cell* out, long out_stride, Left a, const Cell* b, long b_stride,
                             int depth, bool add) {
  Cell sum[rows][width];
  BE_UNROLL for (int i = 0; i < rows; ++i) BE_UNROLL for (int j = 0; j < width; ++j) sum[i][j] =
      a.at(i, 0) * b[j];
  for (int k = 1; k < depth; ++k) {
    b += b_stride;
    Cell right[width];
    BE_UNROLL for (int j = 0; j < width; ++j) right[j] = b[j];
    BE_UNROLL for (int i = 0; i < rows; ++i) {
      const auto left = a.at(i, k);
      BE_UNROLL for (int j = 0; j < width; ++j) accumulate(sum[i][j], left, right[j]);
    }
  }
  if (add) {
    BE_UNROLL for (int i = 0; i < rows; ++i) BE_UNROLL for (int j = 0; j < width; ++j) sum[i][j] =
        sum[i][j] + out[i * out_stride + j];
  }
  BE_UNROLL for (int i = 0; i < rows; ++i) BE_UNROLL for (int j = 0; j < width; ++j)
      out[i * out_stride + j] = sum[i][j];
}

template <class Cell>
constexpr bool is_complex = false;
template <class Lane>
constexpr bool is_complex<Complex<Lane>> = true;

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int vector_registers = 32;
#else
constexpr int vector_registers = 16;
#endif

template <class Cell>
constexpr int widest_strip = vector_registers == 32 ? (is_complex<Cell> ? 2 : 4)
                             : is_complex<Cell>     ? 1
                                                    : 3;

// A strip of the result, `width` cells wide, in tiles whose sums fill most of the registers.
template <int width, class Cell, class Left>
BE_INLINE void multiply_strip(Cell* out, long out_stride, Left a, const Cell* b, long b_stride,
                              int rows, int depth, bool add) {
  constexpr int sums = (vector_registers == 32 ? 20
                        : is_complex<Cell>     ? 10
                                               : 12) /
                       (1 + is_complex<Cell>);
  constexpr int tall = sums / width < 8 ? sums / width : 8;
  for (int i = 0; i < rows;) {
    // Two middling tiles keep the multipliers busier than a full one and a stub.
    const int left = rows - i, height = left >= 2 * tall ? tall
                                        : left > tall    ? (left + 1) / 2
                                                         : left;
#define BE_TILE(size)                                                                         \
  case size:                                                                                  \
    if constexpr (size <= tall)                                                               \
      multiply_tile<size, width>(out + i * out_stride, out_stride, a.from(i, 0), b, b_stride, \
                                 depth, add);                                                 \
    break;
    switch (height) {
      BE_TILE(1) BE_TILE(2) BE_TILE(3) BE_TILE(4) BE_TILE(5) BE_TILE(6) BE_TILE(7) BE_TILE(8)
    }
#undef BE_TILE
    i += height;
  }
}

// How many cells the next strip takes, out of those that remain.
template <class Cell>
BE_INLINE int strip_width(int remaining) {
  constexpr int widest = widest_strip<Cell>;
  return remaining <= widest ? remaining : remaining < 2 * widest ? (remaining + 1) / 2 : widest;
}

template <class Cell, class Left, int tried = widest_strip<Cell>>
BE_INLINE void multiply_any_strip(int width, Cell* out, long out_stride, Left a, const Cell* b,
                                  long b_stride, int rows, int depth, bool add) {
  if constexpr (tried > 1)
    if (width < tried)
      return multiply_any_strip<Cell, Left, tried - 1>(width, out, out_stride, a, b, b_stride, rows,
                                                       depth, add);
  multiply_strip<tried>(out, out_stride, a, b, b_stride, rows, depth, add);
}

// out = a b, or out += a b, where a has order n and the rows of b and out have `width` cells.
template <class Cell, class Left>
BE_OUTLINED void multiply_blocked(Cell* out, int width, Left a, const Cell* b, int n, bool add) {
  for (int j = 0, strip; j < width; j += strip) {
    strip = strip_width<Cell>(width - j);
    multiply_any_strip(strip, out + j, width, a, b + j, width, n, n, add);
  }
}

}  // namespace
