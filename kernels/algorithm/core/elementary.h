// The logarithm and the scalar exponential, in every lane at once.
#pragma once

#include "spaces/exponent.h"

namespace {

// At most 0.03 above log2 x, and never below it.
template <class Lane>
BE_INLINE Lane log2_above(Lane x) {
  using Real = RealOf<Lane>;
  using Bits = BitsOf<Real>;
  constexpr Bits fraction = (Bits(1) << Format<Lane>::fraction_bits) - 1;
  Lane f =
      bit_cast<Lane>((bit_cast<BitsOf<Lane>>(x) & fraction) | bit_cast<Bits>(Real(1))) - Real(1);
  return multiply_add(f, multiply_add(Real(-0.4427), f, splat<Lane>(1.4427)), exponent_of(x));
}

// The sum of x^i / (first + stride i)! for as long as first + stride i <= last.
template <int first, int stride, int last, class Lane>
BE_INLINE Lane series(Lane x) {
  constexpr double factorial = [] {
    double product = 1;
    for (int i = 2; i <= first; ++i) product *= i;
    return product;
  }();
  if constexpr (first + stride > last) return splat<Lane>(1 / factorial);
  else return multiply_add(series<first + stride, stride, last>(x), x, splat<Lane>(1 / factorial));
}

// x - k (head + tail), where k has few enough bits that its product with `high` is exact.
template <class Lane>
BE_INLINE Lane reduce(Lane x, Lane k, double head, double tail) {
  constexpr double grid = Format<Lane>::single ? 0x1p11 : 0x1p31;
  const double high = double((long long)(head * grid)) / grid;
  const Lane rough = multiply_add(RealOf<Lane>(-high), k, x);
  return multiply_add(RealOf<Lane>((high - head) - tail), k, rough);
}

// exp(z), and where z is small also exp(z) - 1 without cancellation.
template <class Number, class Lane>
struct ScalarExponential {
  Number value, less_one;
  MaskOf<Lane> small;
};

template <class Lane>
BE_INLINE ScalarExponential<Lane, Lane> scalar_exp(Lane x) {
  using Real = RealOf<Lane>;
  x = clamp(x, Format<Lane>::max_exponent);
  Lane k = nearest(x * Real(1.4426950408889634));
  Lane r = reduce(x, k, 0.6931471805599453, 2.3190468138462996e-17);
  // Even and odd terms apart, as two short chains of dependent instructions beat a long one.
  constexpr int degree = Format<Lane>::single ? 7 : 13;
  const Lane square = r * r;
  const Lane rest = multiply_add(r, series<3, 2, degree>(square), series<2, 2, degree>(square));
  const Lane less_one = multiply_add(square, rest, r);
  const Lane half = nearest(k * Real(0.5));  // 2^k itself may be out of range
  return {power_of_two(half) * (less_one + Real(1)) * power_of_two(k - half), less_one,
          k == Real(0)};
}

#ifdef __CUDACC__
// sin(x + quarters pi / 2). CUDA's own keeps its reduction in local memory. This one has 160 bits
// of pi, and is exact while the quarter turns can be counted, up to about 10^15.
BE_INLINE double turned_sine(double x, long long quarters) {
  while (magnitude(x) > 0.8 && magnitude(x) < 0x1.fffffffffffffp1023) {
    const double turns = rint(x * 0.6366197723675814);
    x = fma(-turns, 1.5707963267948966, x);
    x = fma(-turns, -1.4973849048591698e-33, fma(-turns, 6.123233995736766e-17, x));
    if (magnitude(turns) < 0x1p60) quarters += (long long)turns;
  }
  const double found = quarters & 1 ? series<0, 2, 18>(-x * x) : x * series<1, 2, 19>(-x * x);
  return quarters & 2 ? -found : found;
}
BE_INLINE double sine(double x) { return turned_sine(x, 0); }
BE_INLINE double cosine(double x) { return turned_sine(x, 1); }
#else
BE_INLINE double sine(double x) { return __builtin_sin(x); }
BE_INLINE double cosine(double x) { return __builtin_cos(x); }
#endif

template <class Lane>
BE_INLINE ScalarExponential<Complex<Lane>, Lane> scalar_exp(Complex<Lane> z) {
  using Real = RealOf<Lane>;
  constexpr bool single = Format<Lane>::single;
  auto growth = scalar_exp(z.re);
  Lane quarters = nearest(z.im * Real(0.6366197723675814));
  Lane r = reduce(z.im, quarters, 1.5707963267948966, 6.123233995736766e-17), minus_square = -r * r;
  Lane s = multiply_add(r * minus_square, series<3, 2, single ? 9 : 17>(minus_square), r);
  Lane c_less_one = minus_square * series<2, 2, single ? 10 : 16>(minus_square);
  Lane c = c_less_one + Real(1);
  Complex<Lane> less_one{multiply_add(growth.less_one, c, c_less_one), growth.value * s};
  // The low bits of this sum count the quarter turns.
  auto turns = bit_cast<BitsOf<Lane>>(quarters + Format<Lane>::integer_base * Real(1.5));
  Complex<Lane> phase = select((turns & 1) != 0, Complex<Lane>{-s, c}, Complex<Lane>{c, s});
  phase = select((turns & 2) != 0, Complex<Lane>{-phase.re, -phase.im}, phase);
  auto far = magnitude(z.im) > Real(single ? 0x1p11 : 0x1p20);
  if (Traits<Lane>::any(far)) {
    Complex<Lane> exact{Traits<Lane>::map(z.im, cosine), Traits<Lane>::map(z.im, sine)};
    phase = select(far, exact, phase);
  }
  phase = select(growth.value == Real(0), Complex<Lane>{}, phase);  // whatever the angle
  // An overflow leaves the imaginary part of a real exponential zero.
  const Complex<Lane> value{growth.value * phase.re,
                            select(z.im == Real(0), Lane{}, growth.value * phase.im)};
  return {value, less_one, growth.small && quarters == Real(0)};
}

}  // namespace
