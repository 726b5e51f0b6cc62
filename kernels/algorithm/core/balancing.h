// A change of the states' units by powers of two that evens out the rows and columns of A. The
// counterpart of batched_expm/_methods/balancing.py, which gives the reasons.
#pragma once

#include "algorithm/core/exponential.h"

namespace {

template <class Space>
struct Balancing {
  BE_TYPES_OF(Space);

  Exponential<Space>& core;
  Line<Space> exponents;  // of the diagonal D in D^-1 A D
  Line<Space> rows, columns;
  bool any_scaled = false;

  BE_INLINE Balancing(Setup<Space> setup)
      : core(setup.core), exponents(setup), rows(setup), columns(setup) {}

  // Finds D. Until the end, `exponents` holds D itself.
  BE_INLINE void find(const Cell* a, const Cell* q) {
    const Space& space = core.space;
    const int n = space.order(), cells = space.cells();
    const Scratch m(core.taylor.x), mirror(core.taylor.p), diagonal(core.taylor.q);
    const Scratch product(core.taylor.z);
    constexpr int middle = Format<Real>::max_exponent / 2;
    copy(m, a, cells);
    PowerOfTwo<Lane>(Real(middle) - exponent_of(space.largest_binade(a, cells)))
        .scale(m, cells, Real(1));
    space.fill(exponents, core.number(splat<Lane>(1)));
    any_scaled = false;
    Mask going = Lane{} == Lane{};
    for (Real sweep = 0; sweep < core.recipe.balancing_sweeps; ++sweep) {
      space.adjoint(mirror, m);
      space.row_norms(rows, m);
      space.row_norms(columns, mirror);
      const Real allowed = sweep == 0 ? core.recipe.unbalanced : core.recipe.balanced;
      going = going & (find_factors(m, power_of_two(splat<Lane>(middle - 1))) > allowed);
      if (!space.any(going)) break;
      any_scaled = true;
      const auto factor = [&](int i) BE_LAMBDA {
        return select(going, real(space.get(rows, i)), splat<Lane>(1));
      };
      set_diagonal_matrix(space, diagonal, factor);
      space.multiply(product, m, diagonal, n);
      set_diagonal_matrix(space, diagonal, [&](int i) BE_LAMBDA {
        space.set(exponents, i, factor(i) * space.get(exponents, i));
        return Real(1) / factor(i);
      });
      space.multiply(m, diagonal, product, n);
    }
    if (any_scaled) round_and_centre(m, q);
  }

  // `rows` becomes the fourth root of each row's norm over its column's, or 1 where that would
  // take D past `limit`. Returns the largest such factor or reciprocal.
  BE_INLINE Lane find_factors(Cell* m, Lane limit) {
    const Space& space = core.space;
    Lane largest{};
    space.each_diagonal(m, [&](Number, int i) BE_LAMBDA {
      const Lane wanted = square_root(square_root(real(space.get(rows, i)))) /
                          square_root(square_root(real(space.get(columns, i))));
      const Lane next = wanted * real(space.get(exponents, i));
      const Lane factor = select((next < limit) & (next * limit > Real(1)), wanted, splat<Lane>(1));
      space.set(rows, i, core.number(factor));
      largest = larger(larger(factor, Real(1) / factor), largest);
    });
    return space.most(largest);
  }

  // D becomes powers of two, all moved so that the largest row of Q keeps its size.
  BE_INLINE void round_and_centre(Cell* m, const Cell* q) {
    const Space& space = core.space;
    Lane before = splat<Lane>(-4 * Format<Real>::max_exponent), after = before;
    space.row_norms(rows, q);
    space.each_diagonal(m, [&](Number, int i) BE_LAMBDA {
      const Lane exponent = nearest(log2_above(real(space.get(exponents, i))));
      const Lane size = real(space.get(rows, i));
      space.set(exponents, i, core.number(exponent));
      before = select(size > Real(0), larger(before, exponent_of(size)), before);
      after = select(size > Real(0), larger(after, exponent_of(size) - Real(2) * exponent), after);
    });
    const Lane shift = nearest(Real(0.5) * (space.most(after) - space.most(before)));
    space.each_diagonal(m, [&](Number, int i) BE_LAMBDA {
      space.set(exponents, i, plus_real(space.get(exponents, i), shift));
    });
  }

  // x becomes 2^offset D^left x D^right.
  BE_BULKY void rescale(Cell* x, Real left, Real right, Lane offset = Lane{}) {
    const Space& space = core.space;
    const int cells = space.cells();
    if (!any_scaled) {
      for (int i = 0; i < cells; ++i) x[i] = scale_by(x[i], offset);
      return;
    }
    using Part = decltype(real(*x));
    const Scratch by_row(core.taylor.p), diagonal(core.taylor.q), by_column(core.taylor.z);
    for (int i = 0; i < cells; ++i) by_row[i] = Field<Part, Space::parts>::of(splat<Part>(1));
    set_diagonal_matrix(space, diagonal,
                        [&](int i) BE_LAMBDA { return real(space.get(exponents, i)); });
    space.multiply(by_column, by_row, diagonal, space.order());
    space.adjoint(by_row, by_column);
    for (int i = 0; i < cells; ++i)
      x[i] = scale_by(x[i], left * real(by_row[i]) + right * real(by_column[i]) + offset);
  }
};

}  // namespace
