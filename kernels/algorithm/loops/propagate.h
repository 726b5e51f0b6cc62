// x[k] = Ad[k] x[k-1] + Bd[k] u[k] + Gd[k] z[k], the counterpart of
// batched_expm/_operations/propagate.py.
#pragma once

#include "algorithm/loops/time_loop.h"

namespace {

// M[k] y[k], where an absent M is the identity and an absent y is zero.
template <class Space, int width>
struct Term {
  using Cell = typename Space::Cell;

  const Space& space;
  typename Space::template Factor<Space::fixed_order, width, false> matrix;
  typename Space::template Sequence<width> vector;
  const bool has_matrix, has_vector;
  const long long entries;  // of the matrix

  BE_INLINE Term(Space& space, int matrix_slot, int vector_slot)
      : space(space),
        matrix(space, matrix_slot),
        vector(space, vector_slot),
        has_matrix(space.has(matrix_slot)),
        has_vector(space.has(vector_slot)),
        entries(space.columns(matrix_slot)) {}

  BE_INLINE void read(Span span) {
    read_all(span, matrix, vector);
    if (entries > 64) spend(double(span.count) * entries);
  }

  BE_INLINE void add_to(Cell* sum, int k) {
    if (!has_vector) return;
    const Cell* y = vector[k];
    if (has_matrix) matrix.add_product(sum, k, y);
    else space.each_cell(space.order(), [&](int i) BE_LAMBDA { sum[i] = sum[i] + y[i]; });
  }
};

template <class Space>
struct Propagate {
  using Cell = typename Space::Cell;
  // clang-format off
  struct Slots { enum { Ad, x0, Bd, u, Gd, z, x }; };
  // clang-format on
  static constexpr int N = Space::fixed_order;

  Space& space;
  typename Space::template Factor<N, N, false> ad;
  Term<Space, Space::most_inputs> input;
  Term<Space, Space::most_draws> noise;
  typename Space::template Row<N> x0;
  typename Space::template Sequence<N> x;
  typename Space::template Vector<N> state, next;

  BE_INLINE explicit Propagate(Space& space)
      : space(space),
        ad(space, Slots::Ad),
        input(space, Slots::Bd, Slots::u),
        noise(space, Slots::Gd, Slots::z),
        x0(space, Slots::x0),
        x(space, Slots::x),
        state(space, space.order()),
        next(space, space.order()) {}

  BE_INLINE void run() {
    const int n = space.order();
    x0.read(only_row());
    space.each_cell(n, [&](int i) BE_LAMBDA { state[i] = x0[0][i]; });
    each_span<Direction::forwards>(space, [&](Span span) BE_LAMBDA {
      read_all(span, ad, input, noise);
      x.begin_writing(span);
      for (int k = 0; k < span.count; ++k) {
        space.each_cell(n, [&](int i) BE_LAMBDA { next[i] = Cell{}; });
        input.add_to(next, k);
        noise.add_to(next, k);
        ad.add_product(next, k, state);
        state.take(next);
        Cell* row = x[k];
        space.each_cell(n, [&](int i) BE_LAMBDA { row[i] = state[i]; });
      }
      // A state that is not finite leaves none after it that is, so the last one tells.
      if (BE_RARELY(space.set_nan_unless_finite(x[span.count - 1])))
        for (int k = 0; k < span.count - 1; ++k) space.set_nan_unless_finite(x[k]);
      x.write(span);
    });
  }
};

}  // namespace
