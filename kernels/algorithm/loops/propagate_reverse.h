// The gradients of <G, x> in one pass backwards over the saved states, the counterpart of
// `PropagateReverse` in batched_expm/_operations/propagate.py.
//
// w[k] = G[k] + Ad[k+1]^H w[k+1] is the gradient in the sum that makes x[k]. A product M[k] y[k] in
// that sum gives M the gradient w[k] y[k]^H, and y the gradient M[k]^H w[k].
#pragma once

#include "algorithm/loops/time_loop.h"

namespace {

template <class Space, int width>
struct TermReverse {
  using Cell = typename Space::Cell;

  const Space& space;
  const bool has_matrix, wants_matrix, wants_vector;
  const int entries;
  typename Space::template Factor<width, Space::fixed_order, true> adjoint;
  typename Space::template Sequence<width> vector, grad_vector;
  typename Space::template OuterSum<width> grad_matrix;

  // What no wanted gradient needs is not read.
  BE_INLINE TermReverse(Space& space, int matrix_slot, int vector_slot, int grad_matrix_slot,
                        int grad_vector_slot)
      : space(space),
        has_matrix(space.has(matrix_slot)),
        wants_matrix(space.has(grad_matrix_slot)),
        wants_vector(space.has(grad_vector_slot)),
        entries(int(space.columns(vector_slot))),
        adjoint(space, matrix_slot),
        vector(space, vector_slot),
        grad_vector(space, grad_vector_slot),
        grad_matrix(space, grad_matrix_slot) {}

  BE_INLINE void read(Span span) {
    if (wants_matrix) vector.read(span);
    if (wants_vector) adjoint.read(span);
    grad_vector.begin_writing(span);
    if (entries > 8) spend(double(span.count) * entries * space.order());
  }

  BE_INLINE void pull_back(Span span, int k, const Cell* w) {
    if (wants_matrix) grad_matrix.add(span, k, w, vector[k]);
    if (!wants_vector) return;
    Cell* row = grad_vector[k];
    if (!has_matrix) return space.each_cell(space.order(), [&](int i) BE_LAMBDA { row[i] = w[i]; });
    space.each_cell(entries, [&](int i) BE_LAMBDA { row[i] = Cell{}; });
    adjoint.add_product(row, k, w);
  }

  BE_INLINE void write(Span span) {
    grad_matrix.end(span);
    grad_vector.write(span);
  }
};

template <class Space>
struct PropagateReverse {
  using Cell = typename Space::Cell;
  // clang-format off
  struct Slots {
    enum { Ad, x0, Bd, u, Gd, z, grad_x, x, grad_Ad, grad_x0, grad_Bd, grad_u, grad_Gd, grad_z };
  };
  // clang-format on
  static constexpr int N = Space::fixed_order;

  Space& space;
  typename Space::template Factor<N, N, true> adjoint;
  TermReverse<Space, Space::most_inputs> input;
  TermReverse<Space, Space::most_draws> noise;
  typename Space::template Row<N> x0, grad_x0;
  typename Space::template Sequence<N> x, grad_x;
  typename Space::template OuterSum<N> grad_ad;
  typename Space::template Vector<N> w, earlier;

  BE_INLINE explicit PropagateReverse(Space& space)
      : space(space),
        adjoint(space, Slots::Ad),
        input(space, Slots::Bd, Slots::u, Slots::grad_Bd, Slots::grad_u),
        noise(space, Slots::Gd, Slots::z, Slots::grad_Gd, Slots::grad_z),
        x0(space, Slots::x0),
        grad_x0(space, Slots::grad_x0),
        x(space, Slots::x),
        grad_x(space, Slots::grad_x),
        grad_ad(space, Slots::grad_Ad),
        w(space, space.order()),
        earlier(space, space.order()) {}

  BE_INLINE void run() {
    const int n = space.order();
    const bool wants_ad = space.has(Slots::grad_Ad);
    if (wants_ad) x0.read(only_row());
    space.each_cell(n, [&](int i) BE_LAMBDA { w[i] = Cell{}; });
    each_span<Direction::backwards>(space, [&](Span span) BE_LAMBDA {
      read_all(span, adjoint, grad_x, input, noise);
      // The states are read one step earlier, but for the first span, which starts from x0.
      const int lag = span.first == 0;
      Span before = span;
      before.first += lag - 1;
      if (wants_ad) x.read(before);
      for (int k = span.count; k-- > 0;) {
        const Cell* cotangent = grad_x[k];
        space.each_cell(n, [&](int i) BE_LAMBDA {
          w[i] = w[i] + cotangent[i];
          earlier[i] = Cell{};
        });
        adjoint.add_product(earlier, k, w);
        if (wants_ad) grad_ad.add(span, k, w, k < lag ? x0[0] : x[k - lag]);
        input.pull_back(span, k, w);
        noise.pull_back(span, k, w);
        w.take(earlier);
      }
      grad_ad.end(span);
      input.write(span);
      noise.write(span);
    });
    if (!space.has(Slots::grad_x0)) return;
    grad_x0.begin_writing(only_row());
    space.each_cell(n, [&](int i) BE_LAMBDA { grad_x0[0][i] = w[i]; });
    grad_x0.write(only_row());
  }
};

}  // namespace
