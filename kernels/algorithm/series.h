// Power series of X times a matrix B, the twin of `series` in batched_expm/_methods/integrals.py.
#pragma once

#include "algorithm/exponential.h"

namespace {

template <class Space>
struct Series {
  BE_TYPES_OF(Space);

  Exponential<Space>& core;
  Matrix<Space> first, second;  // unit B and unit^2 B

  BE_INLINE Series(Setup<Space> setup) : core(setup.core), first(setup), second(setup) {}

  BE_INLINE void prepare(const Cell* b, int columns) {
    core.space.multiply(first, core.taylor.power[0], b, columns);
    core.space.multiply(second, core.taylor.power[1], b, columns);
  }

  // y = psi_k(X) B, the sum of X^j B k! / (k + j)!, by Horner's rule in X^3.
  BE_INLINE void sum(Cell* y, const Cell* b, int columns, int k) {
    const int cells = core.space.cells(columns), top = int(core.recipe.series_degree) / 3;
    const Number* weight = core.taylor.weight;
    Cell* product = core.taylor.z;
    clear(product, cells);
    for (int block = top; block >= 0; --block) {
      const Real j = Real(k + 3 * block);
      const Number w1 = (1 / (j + 1)) * weight[0], w2 = (1 / ((j + 1) * (j + 2))) * weight[1];
      const Number w3 = (1 / ((j + 1) * (j + 2) * (j + 3))) * weight[2];
      if (block < top) core.space.multiply(product, core.taylor.power[2], y, columns);
      for (int i = 0; i < cells; ++i)
        y[i] = b[i] + (w1 * first[i] + (w2 * second[i] + w3 * product[i]));
    }
  }
};

}  // namespace
