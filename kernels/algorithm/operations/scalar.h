// Closed forms for 1 x 1 pages, which is what a diagonal system is a stack of.
//
// Everything follows from exp(at) and from m = (exp(at) - 1) / a, the integral of exp(as) over
// [0, t]. The functions below take the `Slots` of the operation that they stand in for.
#pragma once

#include "algorithm/core/elementary.h"
#include "contract/slots.h"
#include "spaces/reflection.h"
#include "spaces/space.h"

namespace {

// The sum of x^j / (first + j)! for as long as first + j <= last, for a real or a complex x.
template <int first, int last, class Lane>
BE_INLINE Lane phi_series(Lane x) {
  return multiply_add(x, series<first + 1, 2, last>(x * x), series<first, 2, last>(x * x));
}
template <int first, int last, class Lane>
BE_INLINE Complex<Lane> phi_series(Complex<Lane> z) {
  const Lane constant = series<first, 1, first>(Lane{});
  if constexpr (first == last) return {constant, Lane{}};
  else return multiply_add(z, phi_series<first + 1, last>(z), Complex<Lane>{constant, Lane{}});
}

// exp(rt) and its integral m, for the rate r = multiple a. Up to |rt| = 1 the quotients would
// cancel, and the series of phi_2 takes their place.
template <class Number, class Lane>
struct ScalarIntegral {
  using Real = RealOf<Lane>;

  Number x, e, m;
  // dm/dr = (t e - m) / r, in two factors, since a tiny t^2 may belong to a large operand.
  Number slope_scale, slope_rest;

  BE_INLINE ScalarIntegral(Number a, Lane t, Real multiple = 1)
      : x(multiple * (t * a)), e(scalar_exp(x).value) {
    const auto near_zero = magnitude(x) < Real(1);
    const Lane one = splat<Lane>(1);
    const Number phi_2 = phi_series < 2, Format<Lane>::single ? 11 : 19 > (x);
    const Number phi_1 = plus_real(x * phi_2, one);
    slope_scale = select(near_zero, plus_real(Number{}, t), (1 / multiple) * reciprocal(a));
    m = slope_scale * select(near_zero, phi_1, plus_real(e, -one));
    slope_rest = select(near_zero, t * (phi_1 - phi_2), t * e - m);
  }

  // m = outer inner, where `outer` is 1 unless m overflows. Its product with an operand may not.
  struct Factors {
    Number outer, inner;
  };
  BE_INLINE Factors factors() const {
    const Lane largest = power_of_two(splat<Lane>(Format<Lane>::max_exponent));
    const auto overflows = (binade(m) > largest) & (real(x) >= Real(1));
    const Number one = plus_real(Number{}, splat<Lane>(1));
    if (!BE_RARELY(Traits<Lane>::any(overflows))) return {one, m};
    const Number half = scalar_exp(Real(0.5) * x).value;
    return {select(overflows, half, one), select(overflows, half * slope_scale, m)};
  }

  // The gradient in r of <g, m b>.
  BE_INLINE Number rate_gradient(Number b, Number g) const {
    return conjugate(slope_scale * b) * (conjugate(slope_rest) * g);
  }
};

// One column of all the pages at hand.
template <class Number, class Pages>
struct PagesColumn {
  Pages& pages;
  const Window window;

  // From a number for each page to one for each entry of this, and back as a sum.
  static BE_INLINE Number own(Number x) { return x; }
  static BE_INLINE void add(Number& sum, Number x) { sum = sum + x; }
  template <class Lane>
  static BE_INLINE void note(Lane& top, Lane found) {
    top = larger(top, found);
  }

  BE_INLINE Number read(int slot) const {
    Number x[1];
    pages.load(slot, x, window);
    return *x;
  }
  BE_INLINE void store(int slot, Number x) const { pages.store(slot, &x, window); }
  BE_INLINE void store_gradient(int slot, Number x) const {
    pages.store_gradient(slot, &x, window);
  }
};

template <class Space, class Slots, class Pages>
struct ScalarPages {
  BE_TYPES_OF(Space);
  using Integral = ScalarIntegral<Number, Lane>;
  using RealIntegral = ScalarIntegral<Lane, Lane>;

  Pages& pages;
  Lane top{};  // the largest binade among the operands, which is infinite if one is not finite

  static BE_INLINE Number number(Lane x) { return Field<Lane, Space::parts>::of(x); }
  static BE_INLINE Lane infinity() {
    return power_of_two(splat<Lane>(Format<Lane>::max_exponent + 1));
  }

  BE_INLINE Number read(int slot, long long column = 0) const {
    Cell x[1];
    pages.load(slot, x, Window{column, 1, 1});
    return *x;
  }

  // Reads an operand, and notes whether it is finite. An absent one is zero.
  BE_INLINE Number operand(int slot, long long column = 0) {
    if (!pages.has(slot)) return Number{};
    const Number x = read(slot, column);
    top = larger(top, binade(x));
    return x;
  }

  // An absent t is 1.
  BE_INLINE Number time() {
    if (!pages.has(slot_t)) return number(splat<Lane>(1));
    const Number t = pages.number(slot_t);
    top = larger(top, binade(t));
    return t;
  }

  BE_INLINE Number times_time(Number t, Number x) const { return pages.has(slot_t) ? t * x : x; }

  // x, or NaN where an operand is not finite.
  BE_INLINE Number checked(Number x) const {
    const Lane nan_or_zero = top - top;
    if constexpr (Space::parts == 1) return x - nan_or_zero;
    else return x - Number{nan_or_zero, nan_or_zero};
  }

  BE_INLINE void store(int slot, Number value, long long column = 0) const {
    const Cell x[] = {checked(value)};
    pages.store(slot, x, Window{column, 1, 1});
  }

  BE_INLINE void store_gradient(int slot, Number value, long long column = 0) const {
    const Cell x[] = {checked(value)};
    if (pages.has(slot)) pages.store_gradient(slot, x, Window{column, 1, 1});
  }

  BE_INLINE void store_time_gradient(int slot, Number value) const {
    if (pages.has(slot)) pages.store_number(slot, checked(value));
  }

  // From the gradient in x = ta.
  BE_INLINE void store_both_gradients(Number a, Number t, Number grad_x) const {
    store_gradient(Slots::grad_A, times_time(conjugate(t), grad_x));
    store_time_gradient(Slots::grad_t, conjugate(a) * grad_x);
  }

  // exp(ta) - less, where less is 0 or 1.
  BE_INLINE void expm(Real less) {
    const Number a = operand(slot_a);
    const auto found = scalar_exp(times_time(time(), a));
    if (less == 0) return store(Slots::E, found.value);
    store(Slots::E, select(found.small, found.less_one, plus_real(found.value, splat<Lane>(-1))));
  }

  BE_INLINE void expm_reverse() {
    const Number a = operand(slot_a), t = time(), g = operand(Slots::grad_E);
    const Number x = conjugate(times_time(t, a));
    Number grad_x = scalar_exp(x).value * g;
    // The product may be in range where exp(x) is not.
    const Mask extreme = magnitude(real(x)) > Real(0.68 * Format<Lane>::max_exponent);
    if (BE_RARELY(Traits<Lane>::any(extreme))) {
      const Number half = scalar_exp(Real(0.5) * x).value;
      grad_x = select(extreme, half * (half * g), grad_x);
    }
    store_both_gradients(a, t, grad_x);
  }

  // phi_1(x) is m for the rate x and the time 1. A product that has overflowed is cut back.
  BE_INLINE Integral phi_of(Number a, Number t) const {
    const Lane largest = power_of_two(splat<Lane>(Format<Lane>::max_exponent));
    const auto finite = [&](Lane part) BE_LAMBDA {
      return select(binade(part) > largest, select(part > Real(0), largest, -largest), part);
    };
    const Number x = times_time(t, a);
    if constexpr (Space::parts == 1) return {finite(x), splat<Lane>(1)};
    else return {{finite(x.re), finite(x.im)}, splat<Lane>(1)};
  }

  BE_INLINE void phi_1() {
    const Number a = operand(slot_a);
    const auto m = phi_of(a, time()).factors();
    store(Slots::phi, m.outer * m.inner);
  }

  // Many inputs are taken a page at a time, with its columns in the lanes.
  BE_INLINE bool is_wide() const { return Space::pages > 1 && pages.columns(Slots::B) > 5; }

  // visit(piece) for pieces that make up B, but for the first column of one that is not wide.
  template <class Visit>
  BE_INLINE void each_further_input(Visit visit) const {
    const long long columns = pages.columns(Slots::B);
    if constexpr (Space::pages > 1)
      if (is_wide()) return pages.each_row_piece(columns, visit);
    for (long long j = 1; j < columns; ++j) visit(PagesColumn<Number, Pages>{pages, {j, 1, 1}});
  }

  BE_INLINE Number first_input(int slot) { return is_wide() ? Number{} : operand(slot); }

  // Bd = m B.
  BE_INLINE void hold() {
    const Number a = operand(slot_a), b = first_input(Slots::B);
    const Integral integral(a, real(time()));
    const auto m = integral.factors();
    each_further_input([&](auto piece)
                           BE_LAMBDA { piece.note(top, binade(piece.read(Slots::B))); });
    store(Slots::Ad, integral.e);
    if (!is_wide()) store(Slots::Bd, m.outer * (m.inner * b));
    each_further_input([&, outer = checked(m.outer)](auto piece) BE_LAMBDA {
      piece.store(Slots::Bd, piece.own(outer) * (piece.own(m.inner) * piece.read(Slots::B)));
    });
  }

  BE_INLINE void hold_reverse() {
    const Number a = operand(slot_a), b = first_input(Slots::B), g = first_input(Slots::grad_Bd);
    const Lane t = real(time());
    const Integral integral(a, t);
    const Number e = conjugate(integral.e), grad_x = e * operand(Slots::grad_Ad);
    Number grad_a = t * grad_x + integral.rate_gradient(b, g);
    Number grad_t = conjugate(a) * grad_x + conjugate(b) * (e * g);
    each_further_input([&](auto piece) BE_LAMBDA {
      const Number b = piece.read(Slots::B), g = piece.read(Slots::grad_Bd);
      const Number scale = piece.own(integral.slope_scale), rest = piece.own(integral.slope_rest);
      piece.note(top, larger(binade(b), binade(g)));
      piece.add(grad_a, conjugate(scale * b) * (conjugate(rest) * g));
      piece.add(grad_t, conjugate(b) * (piece.own(e) * g));
    });
    store_gradient(Slots::grad_A, grad_a);
    store_time_gradient(Slots::grad_dt, grad_t);
    if (!is_wide()) store_gradient(Slots::grad_B, conjugate(integral.m) * g);
    if (!pages.has(Slots::grad_B)) return;
    each_further_input([&, m = checked(conjugate(integral.m))](auto piece) BE_LAMBDA {
      piece.store_gradient(Slots::grad_B, piece.own(m) * piece.read(Slots::grad_Bd));
    });
  }

  // Qd = m Re(Q), where m has the rate 2 Re(a).
  BE_INLINE void noise() {
    const Number a = operand(slot_a);
    const Lane t = real(time()), q = real(operand(Slots::Q));
    const auto m = RealIntegral(real(a), t, 2).factors();
    store(Slots::Ad, scalar_exp(t * a).value);
    store(Slots::Qd, number(m.outer * (m.inner * q)));
  }

  // Adds what the cotangent of Ad gives to the real gradients from a covariance, and stores them.
  BE_INLINE void store_with_gradients_of_ad(Number a, Lane t, Number h, Lane grad_a, Lane grad_t) {
    const Number grad_x = conjugate(scalar_exp(t * a).value) * h;
    store_gradient(Slots::grad_A, plus_real(t * grad_x, grad_a));
    store_time_gradient(Slots::grad_dt, number(real(conjugate(a) * grad_x) + grad_t));
  }

  BE_INLINE void noise_reverse() {
    const Number a = operand(slot_a), h = operand(Slots::grad_Ad);
    const Lane t = real(time()), q = real(operand(Slots::Q)), g = real(operand(Slots::grad_Qd));
    const RealIntegral integral(real(a), t, 2);
    store_with_gradients_of_ad(a, t, h, Real(2) * integral.rate_gradient(q, g),
                               q * (integral.e * g));
    store_gradient(Slots::grad_Q, number(integral.m * g));
  }

  // The norm of the row G, as the reflection that triangularises it. A negative t is invalid.
  BE_INLINE Reflection<Lane> noise_input(Lane t) {
    const long long columns = pages.columns(Slots::G);
    Lane largest{}, squares{};
    for (long long j = 0; j < columns; ++j) largest = larger(largest, binade(operand(Slots::G, j)));
    Reflection<Lane> row(largest);
    for (long long j = 0; j < columns; ++j) squares += row.scaled_square(read(Slots::G, j));
    row.complete(Lane{}, squares);
    top = select(t < Real(0), infinity(), top);
    return row;
  }

  // Gd = sqrt(m) |G|, for the m of Qd.
  BE_INLINE void diffusion() {
    const Number a = operand(slot_a);
    const Lane t = real(time()), size = noise_input(t).norm;
    const auto m = RealIntegral(real(a), magnitude(t), 2).factors();
    store(Slots::Ad, scalar_exp(t * a).value);
    store(Slots::Gd, number(square_root(m.outer) * (square_root(m.inner) * size)));
  }

  // Where m or G is zero, Gd has no derivative in it, and that gradient is zero.
  BE_INLINE void diffusion_reverse() {
    const Number a = operand(slot_a), h = operand(Slots::grad_Ad);
    const Lane t = real(time()), z = real(operand(Slots::grad_Gd));
    const auto row = noise_input(t);
    const RealIntegral integral(real(a), magnitude(t), 2);
    const auto m = integral.factors();
    const Lane root = square_root(m.outer) * square_root(m.inner);
    const Lane inverse = select(root > Real(0), Real(1) / root, Lane{});
    // A growing page takes the slopes of log m, since m and e may overflow where Gd does not.
    const Mask grows = integral.x >= Real(1);
    const Lane in_t = Real(2) * real(a) / (Real(1) - Real(1) / integral.e);
    const Lane grad_a = ((integral.slope_scale * inverse) * row.norm) * (integral.slope_rest * z);
    const Lane grad_t = (Real(0.5) * integral.e * inverse) * (row.norm * z);
    const Lane in_log = (root * row.norm) * z;
    store_with_gradients_of_ad(
        a, t, h, select(grows, (t * in_t - Real(1)) * integral.slope_scale * in_log, grad_a),
        select(grows, Real(0.5) * in_t * in_log, grad_t));
    for (long long j = 0; j < pages.columns(Slots::G); ++j)
      store_gradient(Slots::grad_G, (root * z) * row.unit(read(Slots::G, j)), j);
  }

  // P = -Re(Q) / 2 Re(a), if Re(a) < 0.
  BE_INLINE void stationary() {
    const Lane a = real(operand(Slots::A)), q = real(operand(Slots::Q));
    top = select(a < Real(0), top, infinity());
    store(Slots::P, number((Real(-0.5) * q) / a));
  }
};

template <class Space, class Slots, class Pages>
BE_INLINE ScalarPages<Space, Slots, Pages> scalars(Pages& pages) {
  return {pages};
}

}  // namespace
