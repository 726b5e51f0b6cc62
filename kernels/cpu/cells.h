// Loads and stores of one vector of real or complex numbers.
#pragma once

#include "spaces/simd.h"

namespace {

// `count` consecutive numbers, at most a vector's worth, and then zeros.
template <class V, int parts>
BE_INLINE NumberOf<V, parts> load_cell(const char* from, int count = Traits<V>::lanes) {
  const V low = load_first<V>(from, count * parts);
  if constexpr (parts == 1) {
    return low;
  } else {
    const V high = load_first<V>(from + sizeof(V), 2 * count - Traits<V>::lanes);
    return {shuffle<Unzip<0>>(low, high), shuffle<Unzip<1>>(low, high)};
  }
}

template <class V>
BE_INLINE void store_cell(void* to, V x, int count = Traits<V>::lanes) {
  store_first(to, x, count);
}
template <class V>
BE_INLINE void store_cell(void* to, Complex<V> z, int count = Traits<V>::lanes) {
  constexpr int lanes = Traits<V>::lanes;
  store_first(to, shuffle<Zip<lanes, 1, 0>>(z.re, z.im), 2 * count);
  store_first(static_cast<char*>(to) + sizeof(V), shuffle<Zip<lanes, 1, 1>>(z.re, z.im),
              2 * count - lanes);
}

}  // namespace
