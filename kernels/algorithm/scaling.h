// Exact scalings that keep what is computed in range, the twin of batched_expm/_methods/scaling.py.
#pragma once

#include "algorithm/elementary.h"
#include "spaces/space.h"

namespace {

// An operand divided by 2^exponent; a spoiled page, which was not finite, has become zero.
template <class Lane>
struct Normalised {
  Lane exponent;
  MaskOf<Lane> spoiled;

  static BE_INLINE Normalised from_binade(Lane top) {
    constexpr int limit = Format<Lane>::max_exponent;
    Lane exponent = exponent_of(top);
    return {clamp(exponent, limit - 1), exponent > RealOf<Lane>(limit)};
  }
};

// Divides by `top`, a power of two.
template <class Cell, class Lane>
BE_INLINE Normalised<Lane> normalise(Cell* x, int cells, Lane top) {
  const auto found = Normalised<Lane>::from_binade(top);
  if (Traits<Lane>::any(found.spoiled))
    for (int i = 0; i < cells; ++i) x[i] = select(found.spoiled, Cell{}, x[i]);
  scale(x, cells, power_of_two(-found.exponent));
  return found;
}

// The operand in which an operation is linear, divided by its largest entry.
template <class Space>
struct Operand : Normalised<typename Space::Lane> {
  Matrix<Space> matrix;

  BE_INLINE Operand(Workshop<Space> shop) : Operand::Normalised{}, matrix(shop) {}

  template <class Pages>
  BE_INLINE void load(const Space& space, Pages& pages, int array, int columns) {
    pages.load(array, matrix, whole(columns));
    const int cells = space.cells(columns);
    static_cast<typename Operand::Normalised&>(*this) =
        normalise(matrix.cell, cells, space.largest_binade(matrix, cells));
  }
};

}  // namespace
