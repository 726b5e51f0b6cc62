// The Householder reflection that takes a row [l, m] with l >= 0 to [norm, 0].
//
// With c = l / norm and u = m / norm, any other row [l', m'] has w = m' u^H and becomes
// [c l' + w, m' - (l' + w / (1 + c)) u].
//
// What is kept of a reflection is its Householder vector v = u / (1 + c). With
// tau = 2 / (1 + |v|^2) and y = tau (l' - m' v^H), a row goes back to [y - l', m' + y v].
#pragma once

#include "spaces/exponent.h"

namespace {

template <class Lane>
struct Reflection {
  using Real = RealOf<Lane>;

  Lane exponent, down;  // the row is multiplied by `down`, so that its squares stay in range
  Lane norm, c, to_unit;
  Lane gain;  // 1 / (1 + c)

  Reflection() = default;

  // `top` is the power of two below the row's largest part.
  BE_INLINE explicit Reflection(Lane top)
      : exponent(clamp(exponent_of(top), Format<Lane>::max_exponent - 1)),
        down(power_of_two(-exponent)) {}

  template <class Number>
  BE_INLINE auto scaled_square(Number m) const {
    return real(conjugate(down * m) * (down * m));
  }

  // `squares` is the sum of the scaled squares of m. An m of zeros changes no bit.
  BE_INLINE void complete(Lane l, Lane squares) {
    const Lane size = square_root((down * l) * (down * l) + squares);
    to_unit = select(size == Real(0), Lane{}, Real(1) / size);
    c = select(squares == Real(0), splat<Lane>(1), to_unit * (down * l));
    gain = Real(1) / (Real(1) + c);
    norm = power_of_two(exponent) * size;
  }

  template <class Number>
  BE_INLINE Number unit(Number m) const {
    return to_unit * (down * m);
  }

  // Changes l', and returns the multiple of u that m' loses.
  template <class Number>
  BE_INLINE Number apply(Number& l, Number w) const {
    const Number loss = multiply_add(gain, w, l);
    l = multiply_add(c, l, w);
    return loss;
  }
};

template <class Lane>
struct InverseReflection {
  Lane tau;

  // `squares` is |v|^2. A v of zeros changes no bit.
  BE_INLINE explicit InverseReflection(Lane squares)
      : tau(RealOf<Lane>(2) / (RealOf<Lane>(1) + squares)) {}

  // With w = m' v^H, changes l', and returns the multiple of v that m' loses.
  template <class Number>
  BE_INLINE Number apply(Number& l, Number w) const {
    const Number loss = tau * (w - l);
    l = Number{} - loss - l;
    return loss;
  }
};

}  // namespace
