// SIMD vectors as lane types, BE_VECTOR_BYTES wide, on the vector extensions of GCC and Clang.
#pragma once

#ifdef __SSE2__
// GCC 12 takes the undefined vectors in its own header for uninitialised ones.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include <utility>

#include "spaces/number.h"

namespace {

template <class T, int bytes>
struct VectorType {
  typedef T type __attribute__((vector_size(bytes)));
};
template <class T, int bytes = BE_VECTOR_BYTES>
using Vector = typename VectorType<T, bytes>::type;

template <class Scalar>
struct VectorTraits {
  using Real = Scalar;
  using Bits = Vector<BitsOf<Real>>;
  static constexpr int lanes = BE_VECTOR_BYTES / sizeof(Real);

  template <class Mask>
  static BE_INLINE bool any(Mask mask) {
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
    return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif BE_VECTOR_BYTES == 32 && defined(__AVX__)
    return _mm256_movemask_ps(__m256(mask));
#elif BE_VECTOR_BYTES == 16 && defined(__SSE2__)
    return _mm_movemask_ps(__m128(mask));
#else
    auto all = mask[0];
    for (int lane = 1; lane < lanes; ++lane) all |= mask[lane];
    return all;
#endif
  }

  // A bit for each lane.
  template <class Mask>
  static BE_INLINE unsigned bits(Mask mask) {
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
    return lanes == 16 ? _mm512_movepi32_mask(__m512i(mask)) : _mm512_movepi64_mask(__m512i(mask));
#elif BE_VECTOR_BYTES == 32 && defined(__AVX__)
    return lanes == 8 ? _mm256_movemask_ps(__m256(mask)) : _mm256_movemask_pd(__m256d(mask));
#else
    unsigned found = 0;
    if (any(mask))
      for (int lane = 0; lane < lanes; ++lane) found |= unsigned(mask[lane] != 0) << lane;
    return found;
#endif
  }

  template <class Function>
  static BE_INLINE Vector<Real> map(Vector<Real> x, Function function) {
    for (int lane = 0; lane < lanes; ++lane) x[lane] = Real(function(x[lane]));
    return x;
  }
};

template <>
struct Traits<Vector<float>> : VectorTraits<float> {};
template <>
struct Traits<Vector<double>> : VectorTraits<double> {};

// GCC makes a comparison and a blend of these where one side is a constant.
#define BE_EXTREME(name, instruction)                                 \
  template <>                                                         \
  BE_INLINE Vector<float> name(Vector<float> a, Vector<float> b) {    \
    return instruction##_ps(a, b);                                    \
  }                                                                   \
  template <>                                                         \
  BE_INLINE Vector<double> name(Vector<double> a, Vector<double> b) { \
    return instruction##_pd(a, b);                                    \
  }
#define BE_ROOT(instruction)                               \
  template <>                                              \
  BE_INLINE Vector<float> square_root(Vector<float> x) {   \
    return instruction##_ps(x);                            \
  }                                                        \
  template <>                                              \
  BE_INLINE Vector<double> square_root(Vector<double> x) { \
    return instruction##_pd(x);                            \
  }
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
BE_EXTREME(larger, _mm512_max)
BE_EXTREME(smaller, _mm512_min)
BE_ROOT(_mm512_sqrt)
#elif BE_VECTOR_BYTES == 32 && defined(__AVX__)
BE_EXTREME(larger, _mm256_max)
BE_EXTREME(smaller, _mm256_min)
BE_ROOT(_mm256_sqrt)
#endif

#define BE_FUSED(name, Real, bytes, expression)                                    \
  template <>                                                                      \
  BE_INLINE Vector<Real, bytes> name(Vector<Real, bytes> a, Vector<Real, bytes> b, \
                                     Vector<Real, bytes> c) {                      \
    return expression;                                                             \
  }
#define BE_FUSED_X86(bytes, prefix)                                   \
  BE_FUSED(fused_add, float, bytes, prefix##_fmadd_ps(a, b, c))       \
  BE_FUSED(fused_add, double, bytes, prefix##_fmadd_pd(a, b, c))      \
  BE_FUSED(fused_subtract, float, bytes, prefix##_fnmadd_ps(a, b, c)) \
  BE_FUSED(fused_subtract, double, bytes, prefix##_fnmadd_pd(a, b, c))
#ifdef __FMA__
BE_FUSED_X86(16, _mm)
BE_FUSED_X86(32, _mm256)
#endif
#ifdef __AVX512F__
BE_FUSED_X86(64, _mm512)
#elif defined(__aarch64__)
BE_FUSED(fused_add, float, 16, vfmaq_f32(c, a, b))
BE_FUSED(fused_add, double, 16, vfmaq_f64(c, a, b))
BE_FUSED(fused_subtract, float, 16, vfmsq_f32(c, a, b))
BE_FUSED(fused_subtract, double, 16, vfmsq_f64(c, a, b))
#endif

template <class V>
BE_INLINE V lane_numbers() {
  V x{};
  _Pragma("GCC unroll 16") for (int lane = 0; lane < Traits<V>::lanes; ++lane) x[lane] =
      RealOf<V>(lane);
  return x;
}

template <class V>
BE_INLINE V load_unaligned(const void* from) {
  V x;
  BE_COPY(&x, from, sizeof x);
  return x;
}

template <class V>
BE_INLINE void store_unaligned(void* to, V x) {
  BE_COPY(to, &x, sizeof x);
}

// The first `count` lanes and zeros, touching no memory beyond them. The count may be any.
template <class V>
BE_INLINE V load_first(const void* from, int count) {
  if (count >= Traits<V>::lanes) return load_unaligned<V>(from);
  [[maybe_unused]] const int words = count < 0 ? 0 : count * int(sizeof(RealOf<V>)) / 4;
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
  return V(_mm512_maskz_loadu_ps(__mmask16((1 << words) - 1), from));
#elif BE_VECTOR_BYTES == 32 && defined(__AVX2__)
  return V(_mm256_maskload_ps(static_cast<const float*>(from),
                              __m256i(Vector<int>{0, 1, 2, 3, 4, 5, 6, 7} < words)));
#else
  V x{};
  for (int lane = 0; lane < count; ++lane) x[lane] = static_cast<const RealOf<V>*>(from)[lane];
  return x;
#endif
}

template <class V>
BE_INLINE void store_first(void* to, V x, int count) {
  if (count >= Traits<V>::lanes) return store_unaligned(to, x);
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
  const int words = count < 0 ? 0 : count * int(sizeof(RealOf<V>)) / 4;
  _mm512_mask_storeu_ps(to, __mmask16((1 << words) - 1), __m512(x));
#else  // AVX2's masked store is slow on AMD's processors
  for (int lane = 0; lane < count; ++lane) static_cast<RealOf<V>*>(to)[lane] = x[lane];
#endif
}

// Stores the lanes whose bits are set, and says how many. It may write a whole vector.
BE_INLINE int store_chosen(int* to, Vector<int> x, unsigned bits) {
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
  store_unaligned(to, _mm512_maskz_compress_epi32(__mmask16(bits), __m512i(x)));
#elif BE_VECTOR_BYTES == 32 && defined(__AVX2__)
  struct Table {
    unsigned char lanes[256][8]{};
    constexpr Table() {
      for (int set = 0; set < 256; ++set)
        for (int lane = 0, count = 0; lane < 8; ++lane)
          if (set >> lane & 1) lanes[set][count++] = lane;
    }
  };
  static constexpr Table table;
  const __m128i lanes = _mm_cvtsi64_si128(load_unaligned<long long>(table.lanes[bits]));
  store_unaligned(to, _mm256_permutevar8x32_epi32(__m256i(x), _mm256_cvtepu8_epi32(lanes)));
#else
  int count = 0;
  for (int lane = 0; lane < BE_VECTOR_BYTES / 4; count += bits >> lane++ & 1) to[count] = x[lane];
  return count;
#endif
  return __builtin_popcount(bits);
}

// Lane i of the result is lane Pattern::source(i) of a followed by b.
template <class Pattern, class V, int... lane>
BE_INLINE V shuffle(V a, V b, std::integer_sequence<int, lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::source(lane, sizeof...(lane))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pattern::source(lane, sizeof...(lane))...});
#endif
}
template <class Pattern, class V>
BE_INLINE V shuffle(V a, V b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, sizeof(V) / sizeof(a[0])>{});
}

// Within each `span` lanes, alternates runs of `run` lanes from one half of a and of b.
template <int span, int run, int half>
struct Zip {
  static constexpr unsigned source(int i, int lanes) {
    const int within = i % span;
    return i - within + half * span / 2 + within / (2 * run) * run + within % run +
           within / run % 2 * lanes;
  }
};
template <int parity, int run = 1>
struct Unzip {
  static constexpr unsigned source(int i, int) { return (i / run * 2 + parity) * run + i % run; }
};
template <int distance>
struct Swap {
  static constexpr unsigned source(int i, int) { return i ^ distance; }
};

template <class V, int distance = Traits<V>::lanes / 2, class Combine>
BE_INLINE RealOf<V> across_lanes(V x, Combine combine) {
  if constexpr (distance == 0) return x[0];
  else return across_lanes<V, distance / 2>(combine(x, shuffle<Swap<distance>>(x, x)), combine);
}

template <class V>
BE_INLINE RealOf<V> sum_of_lanes(V x) {
  return across_lanes(x, [](V a, V b) { return a + b; });
}
template <class V>
BE_INLINE Complex<RealOf<V>> sum_of_lanes(Complex<V> z) {
  return {sum_of_lanes(z.re), sum_of_lanes(z.im)};
}

template <class V>
BE_INLINE RealOf<V> largest_lane(V x) {
  return across_lanes(x, [](V a, V b) { return larger(a, b); });
}

// Moves between `lanes` rows in memory and `depth` vectors that each hold a column of them. Rows
// come in pieces of 16 bytes, so that every shuffle stays inside a piece, where it is cheapest.
template <class Real>
struct Columns {
  using V = Vector<Real>;
  using Piece = Vector<Real, 16>;
  static constexpr int lanes = Traits<V>::lanes, depth = 16 / sizeof(Real), pieces = lanes / depth;

  V column[depth];

  template <class Rows>
  static BE_INLINE Columns gather(Rows row) {
    Columns x;
    for (int i = 0; i < depth; ++i) {
      Piece parts[pieces];
      for (int p = 0; p < pieces; ++p) parts[p] = load_unaligned<Piece>(row(p * depth + i));
      x.column[i] = join(parts);
    }
    return x.transposed();
  }

  template <class Rows>
  BE_INLINE void scatter(Rows row) const {
    const Columns x = transposed();
    for (int i = 0; i < depth; ++i) {
      Piece parts[pieces];
      split(x.column[i], parts);
      for (int p = 0; p < pieces; ++p) store_unaligned(row(p * depth + i), parts[p]);
    }
  }

  BE_INLINE Columns transposed() const {
    V a = shuffle<Zip<depth, 1, 0>>(column[0], column[1]);
    V b = shuffle<Zip<depth, 1, 1>>(column[0], column[1]);
    if constexpr (depth == 2) {
      return {{a, b}};
    } else {
      V c = shuffle<Zip<4, 1, 0>>(column[2], column[3]),
        d = shuffle<Zip<4, 1, 1>>(column[2], column[3]);
      return {{shuffle<Zip<4, 2, 0>>(a, c), shuffle<Zip<4, 2, 1>>(a, c),
               shuffle<Zip<4, 2, 0>>(b, d), shuffle<Zip<4, 2, 1>>(b, d)}};
    }
  }

  // Left to the compiler, these two go through the stack.
  static BE_INLINE V join(const Piece* parts) {
#if BE_VECTOR_BYTES == 64 && defined(__AVX512F__)
    __m512 x = _mm512_insertf32x4(_mm512_castps128_ps512(__m128(parts[0])), __m128(parts[1]), 1);
    return V(_mm512_insertf32x4(_mm512_insertf32x4(x, __m128(parts[2]), 2), __m128(parts[3]), 3));
#elif BE_VECTOR_BYTES == 32 && defined(__AVX__)
    return V(_mm256_insertf128_ps(_mm256_castps128_ps256(__m128(parts[0])), __m128(parts[1]), 1));
#else
    return load_unaligned<V>(parts);
#endif
  }

  static BE_INLINE void split(V x, Piece* parts) {
#if BE_VECTOR_BYTES == 32 && defined(__AVX__)
    parts[0] = Piece(_mm256_castps256_ps128(__m256(x)));
    parts[1] = Piece(_mm256_extractf128_ps(__m256(x), 1));
#else
    store_unaligned(parts, x);
#endif
  }
};

#if BE_VECTOR_BYTES == 64
// Twice as many columns, in pieces of 32 bytes. It is stores that a small page waits for most.
template <class Real>
struct WideColumns {
  using Half = Columns<Real>;
  using V = Vector<Real>;
  using Piece = Vector<Real, 32>;
  static constexpr int lanes = Half::lanes, half = Half::depth, depth = 2 * half;

  V column[depth];

  template <class Rows>
  static BE_INLINE WideColumns gather(Rows row) {
    Half left, right;
    for (int i = 0; i < half; ++i) {
      const V a = join(row(i), row(i + half)), b = join(row(i + 2 * half), row(i + 3 * half));
      left.column[i] = shuffle<Unzip<0, half>>(a, b);
      right.column[i] = shuffle<Unzip<1, half>>(a, b);
    }
    WideColumns x;
    for (int i = 0; i < depth; ++i)
      x.column[i] = (i < half ? left : right).transposed().column[i % half];
    return x;
  }

  template <class Rows>
  BE_INLINE void scatter(Rows row) const {
    Half left, right;
    for (int i = 0; i < half; ++i) left.column[i] = column[i], right.column[i] = column[half + i];
    for (int i = 0; i < half; ++i) {
      const V a = left.transposed().column[i], b = right.transposed().column[i];
      split(shuffle<Zip<lanes, half, 0>>(a, b), row(i), row(i + half));
      split(shuffle<Zip<lanes, half, 1>>(a, b), row(i + 2 * half), row(i + 3 * half));
    }
  }

  static BE_INLINE V join(const void* low, const void* high) {
    const Piece parts[] = {load_unaligned<Piece>(low), load_unaligned<Piece>(high)};
#ifdef __AVX512F__
    return V(_mm512_insertf32x8(_mm512_castps256_ps512(__m256(parts[0])), __m256(parts[1]), 1));
#else
    return load_unaligned<V>(parts);
#endif
  }

  static BE_INLINE void split(V x, void* low, void* high) {
    Piece parts[2];
    store_unaligned(parts, x);
    store_unaligned(low, parts[0]);
    store_unaligned(high, parts[1]);
  }
};
#else
template <class Real>
using WideColumns = Columns<Real>;
#endif

}  // namespace
