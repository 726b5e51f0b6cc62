// What the integrals of the exponential share, the counterpart of
// batched_expm/_methods/integrals.py.
#pragma once

#include "algorithm/core/exponential.h"

namespace {

template <class Space>
struct Series {
  BE_TYPES_OF(Space);

  Exponential<Space>& core;
  Matrix<Space> first, second;  // unit B and unit^2 B

  BE_INLINE Series(Setup<Space> setup) : core(setup.core), first(setup), second(setup) {}

  BE_BULKY void prepare(const Cell* b, int columns) {
    core.space.multiply(first, core.taylor.power[0], b, columns);
    core.space.multiply(second, core.taylor.power[1], b, columns);
  }

  // y = the sum of c_j unit^j B, where c_0 = 1 and c_j = ratio(j) c_(j-1). The sum is by Horner's
  // rule in the cube, and nested within each block, so that no c_j has to be in range.
  template <class Ratio>
  BE_BULKY void sum(Cell* y, const Cell* b, int columns, Ratio ratio) {
    const int cells = core.space.cells(columns), top = int(core.recipe.series_degree) / 3;
    const Scratch product(core.taylor.z);
    clear(product, cells);
    for (int block = top; block >= 0; --block) {
      const Real j = Real(3 * block);
      const auto w1 = ratio(j + 1), w2 = ratio(j + 2), w3 = ratio(j + 3);
      if (block < top) core.space.multiply(product, core.taylor.power[2], y, columns);
      for (int i = 0; i < cells; ++i) {
        const Cell inner = multiply_add(w3, product[i], second[i]);
        y[i] = multiply_add(w1, multiply_add(w2, inner, first[i]), b[i]);
      }
    }
  }

  // y = psi_k(X) B = k! phi_k(X) B.
  BE_INLINE void sum_psi(Cell* y, const Cell* b, int columns, int k) {
    const Number step = core.step;
    sum(y, b, columns, [k, step](Real j) BE_LAMBDA { return (1 / (Real(k) + j)) * step; });
  }
};

// Turns y from an integrand's mean over the scaled step into its integral, and returns the factor
// that it takes at each doubling. It is carried at its true size, so it overflows only if the
// result does. Where that is small it starts 2^s times larger, so it underflows only likewise.
template <class Space, class Lane = typename Space::Lane>
BE_BULKY Lane integrate(const Exponential<Space>& core, typename Space::Cell* y, int cells,
                        const ScaledOperand<Lane>& operand) {
  const auto large = operand.top + core.time_exponent > RealOf<Lane>(0);
  const Lane exponent =
      operand.exponent + core.time_exponent - select(large, core.squarings, Lane{});
  PowerOfTwo<Lane>(exponent).scale(y, cells, core.time);
  return select(large, splat<Lane>(1), splat<Lane>(0.5));
}

}  // namespace
