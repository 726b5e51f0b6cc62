// invert(space, out, x): out = x^-1 by Gauss-Jordan elimination with partial pivoting, which uses x
// up. A singular page gives one that is not finite.
#pragma once

#include "spaces/exponent.h"
#include "spaces/space.h"
#ifdef __CUDACC__
#include "spaces/team_space.h"
#endif

namespace {

// Where one thread holds the page, the rows of [x, I] are exchanged and combined cell by cell.
template <class Space, class Cell>
BE_BULKY void invert(const Space& space, Cell* out, Cell* x) {
  const int n = space.order(), width = space.width(n);
  set_diagonal_matrix(space, out, [](int) BE_LAMBDA { return splat<typename Space::Lane>(1); });
  BE_IN_REGISTERS for (int k = 0; k < n; ++k) {
    // visit(cell of row i, cell of row k), but for the cells of x that lie before this column.
    const auto each_pair = [&](int i, int column, auto visit) BE_LAMBDA {
      for (int j = space.width(column + 1) - 1; j < width; ++j)
        visit(x[i * width + j], x[k * width + j]);
      for (int j = 0; j < width; ++j) visit(out[i * width + j], out[k * width + j]);
    };
    const auto entry = [&](int i) BE_LAMBDA { return space.get(x + i * width, k); };
    if (Space::adaptive) spend(double(n) * width);
    BE_IN_REGISTERS for (int i = k + 1; i < n; ++i) {
      const auto is_larger = magnitude(entry(i)) > magnitude(entry(k));
      if (space.any(is_larger))
        each_pair(i, k, [&](Cell& lower, Cell& upper) BE_LAMBDA {
          const Cell was = upper;
          upper = select(is_larger, lower, was);
          lower = select(is_larger, was, lower);
        });
    }
    const auto pivot = reciprocal(entry(k));
    each_pair(k, k + 1, [&](Cell& own, Cell&) BE_LAMBDA { own = pivot * own; });
    BE_IN_REGISTERS for (int i = 0; i < n; ++i) {
      if (i == k) continue;
      const auto factor = entry(i);
      each_pair(i, k + 1, [&](Cell& own, Cell& pivots) BE_LAMBDA {
        own = multiply_subtract(factor, pivots, own);
      });
    }
  }
}

#ifdef __CUDACC__
// A team leaves its rows where they are. Step k exchanges unknown k with the right side of the
// pivot's row p, in place, and at last x^-1 = P x P for the permutation with P_kp = 1.
template <class Real, int parts, int N, int side, int tile, class Cell>
BE_INLINE void invert(const TeamSpace<Real, parts, N, side, tile>& space, Cell* out, Cell* x) {
  const Cell one = Field<Real, parts>::of(1);
  int step_of[tile];  // at which each row of this thread had the pivot
  BE_UNROLL for (int i = 0; i < tile; ++i) step_of[i] = -1;
  BE_ROLLED for (int k = 0; k < N; ++k) {
    // NaN counts as zero, so that all threads choose alike.
    Real size = -1, place = 0;
    space.each_cell([&](int at, int i, int j) {
      const Real own = larger(magnitude(x[at]), Real(0));
      if (j == k && i < N && step_of[at / tile] < 0 && own > size) size = own, place = N - i;
    });
    const int p = N - int(space.most(space.most(size) == size ? place : 0));
    auto &row = space.tiles.right[0], &column = space.tiles.right[1];
    space.sync();
    space.each_cell([&](int at, int i, int j) {
      if (i == p) row[space.c].x[at % tile] = x[at];
      if (j == k) column[space.r].x[at / tile] = x[at];
    });
    space.sync();
    const Cell pivot = reciprocal(row[k / tile].x[k % tile]);
    const auto across = row[space.c], down = column[space.r];
    space.each_cell([&](int at, int i, int j) {
      const Cell solved = j == k ? pivot : pivot * across.x[at % tile];
      x[at] = i == p ? solved : (j == k ? Cell{} : x[at]) - down.x[at / tile] * solved;
      if (i == p) step_of[at / tile] = k;
    });
  }
  Cell permutation[tile * tile];
  space.each_cell([&](int at, int, int j) { out[at] = step_of[at / tile] == j ? one : Cell{}; });
  space.adjoint(permutation, out);
  space.multiply(out, x, permutation, N);
  copy(x, out, tile * tile);
  space.multiply(out, permutation, x, N);
}
#endif

}  // namespace
