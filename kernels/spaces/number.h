// Arithmetic on a lane type: a float, a double, or a SIMD vector that holds one page in each lane.
// This header and those built on it include no standard header, so that NVRTC can compile them.
#pragma once

#ifdef __CUDACC__
#define BE_INLINE __device__ __forceinline__
#define BE_BULKY BE_INLINE
#define BE_SELDOM BE_INLINE
#define BE_RARELY(condition) (condition)
#define BE_OUTLINED BE_INLINE
#define BE_LAMBDA
#define BE_COPY memcpy
#define BE_UNROLL _Pragma("unroll")
#define BE_ROLLED _Pragma("unroll 1")
#define BE_IN_REGISTERS BE_UNROLL  // for a long loop over cells, which would else index memory
#else
#ifdef BE_QUICK_BUILD  // forced inlining doubles the time to compile, and far more with sanitizers
#define BE_INLINE inline
#define BE_LAMBDA
#else
#define BE_INLINE inline __attribute__((always_inline))
#define BE_LAMBDA __attribute__((always_inline))
#endif
#ifdef BE_FLAT
#define BE_BULKY BE_INLINE
#else  // left to the compiler, as a copy for each use would triple the time to build
#define BE_BULKY inline
#endif
#define BE_OUTLINED __attribute__((noinline))
#define BE_SELDOM BE_OUTLINED
#define BE_RARELY(condition) __builtin_expect(condition, 0)  // so that it gets no registers
#define BE_COPY __builtin_memcpy
#define BE_UNROLL _Pragma("GCC unroll 8")
#define BE_ROLLED _Pragma("GCC unroll 1")
#define BE_IN_REGISTERS
#endif

// Internal linkage keeps code built for one instruction set out of the other builds.
namespace {

template <class Lane>
struct Traits;

template <>
struct Traits<float> {
  using Real = float;
  using Bits = unsigned int;
  static constexpr int lanes = 1, fraction_bits = 23, max_exponent = 127;
  static BE_INLINE bool any(bool mask) { return mask; }
  template <class Function>
  static BE_INLINE float map(float x, Function function) {
    return float(function(x));
  }
};

template <>
struct Traits<double> {
  using Real = double;
  using Bits = unsigned long long;
  static constexpr int lanes = 1, fraction_bits = 52, max_exponent = 1023;
  static BE_INLINE bool any(bool mask) { return mask; }
  template <class Function>
  static BE_INLINE double map(double x, Function function) {
    return function(x);
  }
};

template <class Lane>
using RealOf = typename Traits<Lane>::Real;
template <class Lane>
using BitsOf = typename Traits<Lane>::Bits;
template <class Lane>
using MaskOf = decltype(Lane{} < Lane{});

template <int count>
struct Count {};

template <bool condition, class Yes, class No>
struct Choice {
  using Type = Yes;
};
template <class Yes, class No>
struct Choice<false, Yes, No> {
  using Type = No;
};

template <class To, class From>
struct Cast {
  static BE_INLINE To of(From from) {
    To to;
    BE_COPY(&to, &from, sizeof to);
    return to;
  }
};
template <class To, class From>
BE_INLINE To bit_cast(From from) {
  return Cast<To, From>::of(from);
}

template <class Lane>
BE_INLINE Lane splat(double x) {
  return RealOf<Lane>(x) - Lane{};
}
template <class Mask, class T>
BE_INLINE T select(Mask mask, T yes, T no) {
  return mask ? yes : no;
}
template <class Lane>
BE_INLINE Lane larger(Lane a, Lane b) {
  return a > b ? a : b;
}
template <class Lane>
BE_INLINE Lane smaller(Lane a, Lane b) {
  return a < b ? a : b;
}

template <class Lane>
BE_INLINE Lane magnitude(Lane x) {
  return bit_cast<Lane>(bit_cast<BitsOf<Lane>>(x) & (~BitsOf<RealOf<Lane>>{} >> 1));
}

// The power of two at or below |x|: 0 for subnormals, and infinity for NaN too.
template <class Lane>
BE_INLINE Lane binade(Lane x) {
  using Scalar = Traits<RealOf<Lane>>;
  constexpr auto field = typename Scalar::Bits(2 * Scalar::max_exponent + 1)
                         << Scalar::fraction_bits;
  return bit_cast<Lane>(bit_cast<BitsOf<Lane>>(x) & field);
}

#ifdef __CUDACC__
BE_INLINE float square_root(float x) { return sqrtf(x); }
BE_INLINE double square_root(double x) { return sqrt(x); }
#else
BE_INLINE double root_of(double x) { return __builtin_sqrt(x); }
template <class Lane>
BE_INLINE Lane square_root(Lane x) {
  return Traits<Lane>::map(x, root_of);
}
#endif

template <class Lane>
BE_INLINE Lane real(Lane x) {
  return x;
}
template <class Lane>
BE_INLINE Lane conjugate(Lane x) {
  return x;
}
template <class Lane>
BE_INLINE Lane plus_real(Lane x, Lane y) {
  return x + y;
}
// c + ab and c - ab, rounded once where the processor can. The CPU kernel fuses nothing else: a
// compiler that may choose does so anew in each copy that it makes of a line, and a page's bits
// would then depend on which copy its neighbours led it to.
#if !defined(__CUDACC__) && (defined(__FMA__) || defined(__aarch64__))
BE_INLINE float fused_add(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
BE_INLINE double fused_add(double a, double b, double c) { return __builtin_fma(a, b, c); }
template <class Lane>
BE_INLINE Lane fused_add(Lane a, Lane b, Lane c) {
  for (unsigned i = 0; i < sizeof c / sizeof c[0]; ++i) c[i] = fused_add(a[i], b[i], c[i]);
  return c;
}
#else
template <class Lane>
BE_INLINE Lane fused_add(Lane a, Lane b, Lane c) {
  return c + a * b;
}
#endif
template <class Lane>
BE_INLINE Lane fused_subtract(Lane a, Lane b, Lane c) {
  return fused_add(-a, b, c);
}

// The same for any numbers, of which `a` may also be a scalar.
template <class Factor, class Lane>
BE_INLINE Lane multiply_add(Factor a, Lane b, Lane c) {
  return fused_add(a - Lane{}, b, c);
}
template <class Factor, class Lane>
BE_INLINE Lane multiply_subtract(Factor a, Lane b, Lane c) {
  return fused_subtract(a - Lane{}, b, c);
}

template <class Lane>
struct Complex {
  Lane re, im;

  // Copied as a whole, it would go through memory in halves of vectors and stall every load.
  Complex() = default;
  BE_INLINE Complex(Lane re, Lane im) : re(re), im(im) {}
  BE_INLINE Complex(const Complex& z) : re(z.re), im(z.im) {}
  BE_INLINE void operator=(const Complex& z) {
    re = z.re;
    im = z.im;
  }
};

template <class Lane>
BE_INLINE Complex<Lane> operator+(Complex<Lane> a, Complex<Lane> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class Lane>
BE_INLINE Complex<Lane> operator-(Complex<Lane> a, Complex<Lane> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class Factor, class Lane>
BE_INLINE Complex<Lane> operator*(Factor a, Complex<Lane> b) {
  return {a * b.re, a * b.im};
}
template <class Factor, class Lane>
BE_INLINE Complex<Lane> operator*(Complex<Factor> a, Complex<Lane> b) {
  return {multiply_subtract(a.im, b.im, a.re * b.re), multiply_add(a.im, b.re, a.re * b.im)};
}
template <class Factor, class Lane>
BE_INLINE Complex<Lane> multiply_add(Factor a, Complex<Lane> b, Complex<Lane> c) {
  return {multiply_add(a, b.re, c.re), multiply_add(a, b.im, c.im)};
}
template <class Factor, class Lane>
BE_INLINE Complex<Lane> multiply_add(Complex<Factor> a, Complex<Lane> b, Complex<Lane> c) {
  return {multiply_subtract(a.im, b.im, multiply_add(a.re, b.re, c.re)),
          multiply_add(a.im, b.re, multiply_add(a.re, b.im, c.im))};
}
template <class Factor, class Lane>
BE_INLINE Complex<Lane> multiply_subtract(Complex<Factor> a, Complex<Lane> b, Complex<Lane> c) {
  return {multiply_add(a.im, b.im, multiply_subtract(a.re, b.re, c.re)),
          multiply_subtract(a.im, b.re, multiply_subtract(a.re, b.im, c.im))};
}
template <class Factor, class Number>
BE_INLINE void accumulate(Number& sum, Factor a, Number b) {
  sum = multiply_add(a, b, sum);
}
template <class Mask, class Lane>
BE_INLINE Complex<Lane> select(Mask mask, Complex<Lane> yes, Complex<Lane> no) {
  return {mask ? yes.re : no.re, mask ? yes.im : no.im};
}
// At most 8% above the modulus and never below it, without a square root.
template <class Lane>
BE_INLINE Lane magnitude(Complex<Lane> z) {
  Lane x = magnitude(z.re), y = magnitude(z.im);
  return multiply_add(RealOf<Lane>(0.41421357), smaller(x, y), larger(x, y));
}
template <class Lane>
BE_INLINE Lane binade(Complex<Lane> z) {
  return larger(binade(z.re), binade(z.im));
}
template <class Lane>
BE_INLINE Lane real(Complex<Lane> z) {
  return z.re;
}
template <class Lane>
BE_INLINE Complex<Lane> conjugate(Complex<Lane> z) {
  return {z.re, -z.im};
}
template <class Lane>
BE_INLINE Complex<Lane> plus_real(Complex<Lane> z, Lane x) {
  return {z.re + x, z.im};
}

// NumberOf<Lane, parts> is Lane itself or its complex.
template <class Lane, int parts>
struct Field {
  using Number = Lane;
  static BE_INLINE Number of(Lane x) { return x; }
};
template <class Lane>
struct Field<Lane, 2> {
  using Number = Complex<Lane>;
  static BE_INLINE Number of(Lane x) { return {x, Lane{}}; }
};
template <class Lane, int parts>
using NumberOf = typename Field<Lane, parts>::Number;

}  // namespace
