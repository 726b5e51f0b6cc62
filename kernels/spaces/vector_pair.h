// Two vectors as one lane type. The smallest pages make one long chain of dependent instructions,
// and a second chain beside it fills the waits.
#pragma once

#include "spaces/simd.h"

namespace {

template <class V>
struct VectorPair {
  V low, high;

  VectorPair() = default;
  BE_INLINE VectorPair(V low, V high) : low(low), high(high) {}
  BE_INLINE VectorPair(const VectorPair& x)
      : low(x.low), high(x.high) {}  // by members, as for Complex
  BE_INLINE void operator=(const VectorPair& x) {
    low = x.low;
    high = x.high;
  }
  BE_INLINE void operator+=(VectorPair x) {
    low += x.low;
    high += x.high;
  }
  BE_INLINE VectorPair operator-() const { return {-low, -high}; }
};

#define BE_PAIR_OPERATOR(op)                                                       \
  template <class V>                                                               \
  BE_INLINE auto operator op(VectorPair<V> a, VectorPair<V> b) {                   \
    return VectorPair<decltype(a.low op b.low)>{a.low op b.low, a.high op b.high}; \
  }                                                                                \
  template <class V, class Scalar, class = decltype(V {} op Scalar{})>             \
  BE_INLINE auto operator op(VectorPair<V> a, Scalar b) {                          \
    return VectorPair<decltype(a.low op b)>{a.low op b, a.high op b};              \
  }                                                                                \
  template <class V, class Scalar, class = decltype(Scalar {} op V{})>             \
  BE_INLINE auto operator op(Scalar a, VectorPair<V> b) {                          \
    return VectorPair<decltype(a op b.low)>{a op b.low, a op b.high};              \
  }
// clang-format off
BE_PAIR_OPERATOR(+) BE_PAIR_OPERATOR(-) BE_PAIR_OPERATOR(*) BE_PAIR_OPERATOR(&) BE_PAIR_OPERATOR(|)
BE_PAIR_OPERATOR(<) BE_PAIR_OPERATOR(>) BE_PAIR_OPERATOR(<=) BE_PAIR_OPERATOR(>=) BE_PAIR_OPERATOR(==)
BE_PAIR_OPERATOR(<<) BE_PAIR_OPERATOR(>>)
#undef BE_PAIR_OPERATOR

template <class V>
struct Traits<VectorPair<V>> {
  // clang-format on
  using Real = RealOf<V>;
  using Bits = VectorPair<BitsOf<V>>;
  static constexpr int lanes = 2 * Traits<V>::lanes;

  template <class Mask>
  static BE_INLINE bool any(VectorPair<Mask> mask) {
    return Traits<V>::any(mask.low | mask.high);
  }
  template <class Mask>
  static BE_INLINE unsigned bits(VectorPair<Mask> mask) {
    return Traits<V>::bits(mask.low) | Traits<V>::bits(mask.high) << lanes / 2;
  }
};

template <class To, class From>
struct Cast<VectorPair<To>, VectorPair<From>> {
  static BE_INLINE VectorPair<To> of(VectorPair<From> x) {
    return {bit_cast<To>(x.low), bit_cast<To>(x.high)};
  }
};

template <class Mask, class V>
BE_INLINE VectorPair<V> select(VectorPair<Mask> mask, VectorPair<V> yes, VectorPair<V> no) {
  return {select(mask.low, yes.low, no.low), select(mask.high, yes.high, no.high)};
}
template <class V>
BE_INLINE VectorPair<V> fused_add(VectorPair<V> a, VectorPair<V> b, VectorPair<V> c) {
  return {fused_add(a.low, b.low, c.low), fused_add(a.high, b.high, c.high)};
}
template <class V>
BE_INLINE VectorPair<V> larger(VectorPair<V> a, VectorPair<V> b) {
  return {larger(a.low, b.low), larger(a.high, b.high)};
}
template <class V>
BE_INLINE VectorPair<V> smaller(VectorPair<V> a, VectorPair<V> b) {
  return {smaller(a.low, b.low), smaller(a.high, b.high)};
}

}  // namespace
