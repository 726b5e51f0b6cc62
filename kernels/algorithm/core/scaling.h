// Exact scalings that keep what is computed in range, the counterpart of
// batched_expm/_methods/scaling.py.
#pragma once

#include "algorithm/core/elementary.h"
#include "spaces/space.h"

namespace {

// An operand divided by 2^exponent; an invalid page, which was not finite, has become zero.
template <class Lane>
struct Normalised {
  Lane exponent;
  MaskOf<Lane> invalid;

  static BE_INLINE Normalised from_binade(Lane top) {
    constexpr int limit = Format<Lane>::max_exponent;
    Lane exponent = exponent_of(top);
    return {clamp(exponent, limit - 1), exponent > RealOf<Lane>(limit)};
  }
};

// Divides by `top`, a power of two.
template <class Cells, class Lane>
BE_INLINE Normalised<Lane> normalise(Cells&& matrix, int cells, Lane top) {
  auto* const x = &matrix[0];
  const auto found = Normalised<Lane>::from_binade(top);
  if (Traits<Lane>::any(found.invalid))
    for (int i = 0; i < cells; ++i) x[i] = select(found.invalid, decltype(conjugate(*x)){}, x[i]);
  scale(x, cells, power_of_two(-found.exponent));
  return found;
}

// 2^k as two factors, so that k may leave the range.
template <class Lane>
struct PowerOfTwo {
  Lane first, second;

  BE_INLINE PowerOfTwo(Lane k) {
    constexpr int limit = Format<Lane>::max_exponent - 1;
    const Lane half = nearest(RealOf<Lane>(0.5) * clamp(k, 2 * limit));
    first = power_of_two(half);
    second = power_of_two(clamp(k - half, limit));
  }

  // x = 2^k factor x
  template <class Cells, class Factor>
  BE_INLINE void scale(Cells&& x, int cells, Factor factor) const {
    for (int i = 0; i < cells; ++i) x[i] = second * ((first * factor) * x[i]);
  }
};

// An operand B = matrix 2^exponent in which a result is linear; `top` is B's own exponent. A small
// B is raised to about 1, and a large one lowered to the ceiling. An invalid page has become zero.
template <class Lane>
struct ScaledOperand {
  Lane exponent{}, top{};
  MaskOf<Lane> invalid{};

  template <class Space>
  BE_BULKY void scale_operand(const Space& space, typename Space::Cell* b, int cells,
                              Lane ceiling) {
    const auto found = Normalised<Lane>::from_binade(space.largest_binade(b, cells));
    top = found.exponent;
    invalid = found.invalid;
    exponent = top - smaller(larger(top, Lane{}), ceiling);
    if (space.any(invalid))
      for (int i = 0; i < cells; ++i) b[i] = select(invalid, typename Space::Cell{}, b[i]);
    if (space.any(magnitude(exponent) > RealOf<Lane>(0))) scale(b, cells, power_of_two(-exponent));
  }
};

}  // namespace
