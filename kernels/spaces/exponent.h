// The exponent of a floating-point number, and exact scaling by powers of two, in every lane at
// once. Whole numbers are held as reals, since AVX2 cannot convert 64-bit integers.
#pragma once

#include "spaces/number.h"

namespace {

template <class Lane>
struct Format : Traits<RealOf<Lane>> {
  using Scalar = Traits<RealOf<Lane>>;
  // From here up to twice this, the reals are the whole numbers, spelled out by their low bits.
  static constexpr RealOf<Lane> integer_base = RealOf<Lane>(1ull << Scalar::fraction_bits);
  static constexpr bool single = Scalar::fraction_bits == 23;
};

template <class Lane>
BE_INLINE Lane nearest(Lane x) {
  constexpr RealOf<Lane> offset = Format<Lane>::integer_base * RealOf<Lane>(1.5);
  return (x + offset) - offset;
}

template <class Lane>
BE_INLINE Lane clamp(Lane x, double limit) {
  return smaller(larger(x, splat<Lane>(-limit)), splat<Lane>(limit));
}

// floor(log2 x) for x >= 0, and -max_exponent below the normal range.
template <class Lane>
BE_INLINE Lane exponent_of(Lane x) {
  using F = Format<Lane>;
  auto field = bit_cast<BitsOf<Lane>>(x) >> F::fraction_bits;
  return bit_cast<Lane>(field | bit_cast<typename F::Bits>(F::integer_base)) -
         (F::integer_base + F::max_exponent);
}

// 2^k, for k in the normal range.
template <class Lane>
BE_INLINE Lane power_of_two(Lane k) {
  using F = Format<Lane>;
  return bit_cast<Lane>(bit_cast<BitsOf<Lane>>(k + (F::integer_base + F::max_exponent))
                        << F::fraction_bits);
}

// 2^k x, in two factors so that k may leave the range.
template <class Number, class Lane>
BE_INLINE Number scale_by(Number x, Lane k) {
  constexpr int limit = Format<Lane>::max_exponent - 1;
  const Lane first = clamp(k, limit);
  return power_of_two(clamp(k - first, limit)) * (power_of_two(first) * x);
}

template <class Lane>
BE_INLINE Lane reciprocal(Lane x) {
  return RealOf<Lane>(1) / x;
}
template <class Lane>
BE_INLINE Complex<Lane> reciprocal(Complex<Lane> z) {
  const Lane down = power_of_two(-clamp(exponent_of(binade(z)), Format<Lane>::max_exponent - 1));
  const Complex<Lane> unit = down * z;
  return (down / (unit.re * unit.re + unit.im * unit.im)) * conjugate(unit);
}

}  // namespace
