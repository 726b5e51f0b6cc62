// Two vectors as one lane type. The smallest pages make one long chain of dependent instructions,
// and a second chain beside it fills the waits.
#pragma once

#include "spaces/simd.h"

namespace {

template <class V>
struct Twin {
  V low, high;

  Twin() = default;
  BE_INLINE Twin(V low, V high) : low(low), high(high) {}
  BE_INLINE Twin(const Twin& x) : low(x.low), high(x.high) {}  // by members, as for Complex
  BE_INLINE void operator=(const Twin& x) { low = x.low, high = x.high; }
  BE_INLINE void operator+=(Twin x) { low += x.low, high += x.high; }
  BE_INLINE Twin operator-() const { return {-low, -high}; }
};

#define BE_TWIN_OPERATOR(op)                                                 \
  template <class V>                                                         \
  BE_INLINE auto operator op(Twin<V> a, Twin<V> b) {                         \
    return Twin<decltype(a.low op b.low)>{a.low op b.low, a.high op b.high}; \
  }                                                                          \
  template <class V, class Scalar, class = decltype(V {} op Scalar{})>       \
  BE_INLINE auto operator op(Twin<V> a, Scalar b) {                          \
    return Twin<decltype(a.low op b)>{a.low op b, a.high op b};              \
  }                                                                          \
  template <class V, class Scalar, class = decltype(Scalar {} op V{})>       \
  BE_INLINE auto operator op(Scalar a, Twin<V> b) {                          \
    return Twin<decltype(a op b.low)>{a op b.low, a op b.high};              \
  }
// clang-format off
BE_TWIN_OPERATOR(+) BE_TWIN_OPERATOR(-) BE_TWIN_OPERATOR(*) BE_TWIN_OPERATOR(&) BE_TWIN_OPERATOR(|)
BE_TWIN_OPERATOR(<) BE_TWIN_OPERATOR(>) BE_TWIN_OPERATOR(<=) BE_TWIN_OPERATOR(>=) BE_TWIN_OPERATOR(==)
BE_TWIN_OPERATOR(<<) BE_TWIN_OPERATOR(>>)
#undef BE_TWIN_OPERATOR

template <class V>
struct Traits<Twin<V>> {
  // clang-format on
  using Real = RealOf<V>;
  using Bits = Twin<BitsOf<V>>;
  static constexpr int lanes = 2 * Traits<V>::lanes;

  template <class Mask>
  static BE_INLINE bool any(Twin<Mask> mask) {
    return Traits<V>::any(mask.low | mask.high);
  }
};

template <class To, class From>
struct Cast<Twin<To>, Twin<From>> {
  static BE_INLINE Twin<To> of(Twin<From> x) { return {bit_cast<To>(x.low), bit_cast<To>(x.high)}; }
};

template <class Mask, class V>
BE_INLINE Twin<V> select(Twin<Mask> mask, Twin<V> yes, Twin<V> no) {
  return {select(mask.low, yes.low, no.low), select(mask.high, yes.high, no.high)};
}
template <class V>
BE_INLINE Twin<V> larger(Twin<V> a, Twin<V> b) {
  return {larger(a.low, b.low), larger(a.high, b.high)};
}
template <class V>
BE_INLINE Twin<V> smaller(Twin<V> a, Twin<V> b) {
  return {smaller(a.low, b.low), smaller(a.high, b.high)};
}

}  // namespace
