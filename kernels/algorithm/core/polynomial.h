// T_m(X) - I = X + (C + gZ + (B + Z)(D + Z)) with Z = PQ, the schemes of Bader, Blanes and Casas.
// P, Q, B, D and C are sums of the powers X, X^2, X^3 and X^6.
#pragma once

#include "algorithm/core/elementary.h"
#include "contract/recipe.h"
#include "spaces/space.h"

namespace {

// Power k is the product of these two earlier ones.
BE_INLINE constexpr int left_factor(int k) { return k - 1; }
BE_INLINE constexpr int right_factor(int k) { return k == 3 ? 2 : 0; }

template <class Space, int count>
struct Powers {
  Matrix<Space> each[count];

  BE_INLINE Powers(Allocator<Space> allocator) : Powers(allocator, Count<count>{}) {}
  BE_INLINE Powers(Allocator<Space> allocator, Count<3>) : each{allocator, allocator, allocator} {}
  BE_INLINE Powers(Allocator<Space> allocator, Count<4>)
      : each{allocator, allocator, allocator, allocator} {}
  BE_INLINE Matrix<Space>& operator[](int k) { return each[k]; }
};

// The matrices that a scheme works on, or their derivatives. Power k of X is weight[k] power[k].
template <class Space>
struct Polynomial {
  BE_TYPES_OF(Space);
  // Single precision never goes to degree 18, and so has no sixth power.
  static constexpr int count = Format<Real>::single ? 3 : 4;

  const Space space;
  Powers<Space, count> power;
  Matrix<Space> p, q, z;  // which other stages borrow; see companion.h
  Matrix<Space> x;        // the result
  Number weight[count];

  BE_INLINE Polynomial(Allocator<Space> allocator)
      : space(allocator.space),
        power(allocator),
        p(allocator),
        q(allocator),
        z(allocator),
        x(allocator) {
    // A scheme of low degree multiplies the powers that it never formed by zero.
    for (int k = 2; k < count && allocator.arena.memory; ++k) clear(power[k], space.cells());
  }

  // The sum that a row of a scheme describes, from power `first` up to power `last`. A real step
  // goes into its coefficients. A complex one would double their cost, and goes onto the powers.
  template <int first, int last = count - 1>
  struct Sum {
    using Coefficient = typename Choice<Space::parts == 1, Number, Real>::Type;
    Coefficient coefficient[count];

    BE_INLINE Sum(const Real* row, const Number* weight) {
      for (int k = first; k <= last; ++k)
        if constexpr (Space::parts == 1) coefficient[k] = row[k] * weight[k];
        else coefficient[k] = row[k];
    }
    // The small terms come first.
    BE_INLINE Cell onto(Cell total, const Cell* terms, int from = last) const {
      for (int k = from; k >= first; --k) accumulate(total, coefficient[k], terms[k]);
      return total;
    }
    BE_INLINE Cell of(const Cell* terms) const {
      return onto(coefficient[last] * terms[last], terms, last - 1);
    }
  };

  BE_INLINE void read(Cell* terms, int i) {
    for (int k = 0; k < count; ++k)
      if constexpr (Space::parts == 1) terms[k] = power[k][i];
      else terms[k] = weight[k] * power[k][i];
  }

  // p and q become P and Q.
  BE_BULKY void form_inner_factors(const Scheme<Real>& scheme) {
    const Sum<0, 2> left(scheme.p, weight);
    const Sum<0> right(scheme.q, weight);
    BE_IN_REGISTERS for (int i = 0; i < space.cells(); ++i) {
      Cell terms[count];
      read(terms, i);
      p[i] = left.of(terms);
      q[i] = right.of(terms);
    }
  }

  // p and q become B + Z and D + Z, and x becomes C + gZ.
  BE_BULKY void form_outer_factors(const Scheme<Real>& scheme) {
    const Sum<0> b(scheme.b, weight), d(scheme.d, weight);
    const Sum<1> c(scheme.c, weight);
    const Real g = scheme.g;
    BE_IN_REGISTERS for (int i = 0; i < space.cells(); ++i) {
      Cell terms[count];
      read(terms, i);
      const Cell inner = z[i];
      p[i] = b.onto(inner, terms);
      q[i] = d.onto(inner, terms);
      x[i] = c.onto(g * inner, terms);
    }
  }

  BE_INLINE void add_linear_term() {
    for (int i = 0; i < space.cells(); ++i) accumulate(x[i], weight[0], power[0][i]);
  }

  // All of the above and the two products, with the same bits, for a small page in each lane. A row
  // of the left factor is used as soon as it is summed, so that only Z passes through memory.
  BE_INLINE void evaluate_by_rows(const Scheme<Real>& scheme) {
    constexpr int n = Space::fixed_order;
    Cell terms[count];
    const auto multiply = [&](auto left, auto right, auto finish) BE_LAMBDA {
      for (int i = 0; i < n * n; ++i) read(terms, i), q[i] = right(i);
      BE_UNROLL for (int i = 0; i < n * n; i += n) {
        for (int k = i; k < i + n; ++k) read(terms, k), p[k] = left(k);
        for (int j = 0; j < n; ++j) {
          Cell sum = p[i] * q[j];
          for (int k = 1; k < n; ++k) accumulate(sum, p[i + k], q[k * n + j]);
          finish(i + j, sum);
        }
      }
    };
    const Sum<0, 2> left(scheme.p, weight);
    const Sum<0> right(scheme.q, weight);
    multiply([&](int) BE_LAMBDA { return left.of(terms); },
             [&](int) BE_LAMBDA { return right.of(terms); },
             [&](int i, Cell sum) BE_LAMBDA { z[i] = sum; });
    const Sum<0> b(scheme.b, weight), d(scheme.d, weight);
    const Sum<1> c(scheme.c, weight);
    multiply([&](int i) BE_LAMBDA { return b.onto(z[i], terms); },
             [&](int i) BE_LAMBDA { return d.onto(z[i], terms); },
             [&](int i, Cell sum) BE_LAMBDA {
               read(terms, i);
               x[i] = multiply_add(weight[0], terms[0], sum + c.onto(scheme.g * z[i], terms));
             });
  }
};

}  // namespace
