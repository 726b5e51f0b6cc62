// E and Bd = t psi_1(X) B, the counterpart of batched_expm/_operations/hold.py.
#pragma once

#include "algorithm/core/series.h"
#include "algorithm/operations/scalar.h"

namespace {

// Visits the columns of an array in windows of n, the last of them padded with zeros.
template <class Visit>
BE_INLINE void each_window(long long columns, int n, Visit visit) {
  for (long long first = 0; first < columns; first += n) {
    visit(Window{first, int(smaller<long long>(columns - first, n)), n});
    if (first) spend(double(n) * n * n + 64);
  }
}

template <class Space>
struct Hold : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true;
  struct Slots {
    enum { A, dt, B, Ad, Bd };
  };

  Exponential<Space>& core;
  Series<Space> series;
  Matrix<Space> b, y;  // B as scaled, and its integral
  ScaledOperand<Lane> operand;
  Lane factor{};  // see `integrate`
  long long inputs = 0;

  BE_INLINE Hold(Setup<Space> setup) : core(setup.core), series(setup), b(setup), y(setup) {}

  BE_INLINE int width() const {
    return inputs < core.space.order() && inputs > 0 ? int(inputs) : core.space.order();
  }

  // With more inputs than states it is cheaper to integrate I, and to multiply by B last.
  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).hold();
    const Space& space = core.space;
    const int n = space.order();
    inputs = pages.columns(Slots::B);
    const bool wide = inputs > n;
    const int columns = width(), cells = space.cells(columns);
    core.begin(pages);
    if (pages.changed(slot_a) || pages.changed(Slots::B)) {
      if (wide) {
        screen_wide(pages);
      } else {
        pages.load(Slots::B, b, all_columns(columns));
        operand.scale_operand(space, b, cells, core.ceiling());
      }
      series.prepare(b, columns);
    }
    core.invalid = core.invalid | operand.invalid;
    series.sum_psi(y, b, columns, 1);
    factor = integrate<Space>(core, y, cells, operand);
    core.start();
    core.square(*this);
    core.store(pages, Slots::Ad, core.join(), all_columns(n));
    core.drop_negative_underflow(y, cells);
    if (!wide) return core.store(pages, Slots::Bd, y, all_columns(columns));
    each_window(inputs, n, [&](Window window) BE_LAMBDA {
      const Scratch part(core.taylor.p), product(core.taylor.z);
      pages.load(Slots::B, part, window);
      space.multiply(product, y, part, n);
      core.store(pages, Slots::Bd, product, window);
    });
  }

  // Finds whether a wide B is finite, and puts I in its place.
  template <class Pages>
  BE_INLINE void screen_wide(Pages& pages) {
    const Space& space = core.space;
    Lane top{};
    each_window(inputs, space.order(), [&](Window window) BE_LAMBDA {
      const Scratch part(y);
      pages.load(Slots::B, part, window);
      top = larger(top, space.largest_binade(part, space.cells()));
    });
    operand = {Lane{}, Lane{}, Normalised<Lane>::from_binade(top).invalid};
    clear(b, space.cells());
    add_identity(space, b, splat<Lane>(1));
  }

  // Bd(2h) = Bd + E Bd.
  BE_INLINE void double_step(Cell* e, Mask active) {
    const Scratch product(core.taylor.z);
    core.space.multiply(product, e, y, width());
    for (int i = 0; i < core.space.cells(width()); ++i)
      y[i] = select(active, factor * (product[i] + y[i]), y[i]);
  }
};

}  // namespace
