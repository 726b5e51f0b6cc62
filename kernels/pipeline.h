// One task on one group of pages, from load to store. The CPU and CUDA drivers both run this.
#pragma once

#include "companions.h"

namespace {

template <class Space, template <class> class CompanionIn>
struct Pipeline {
  using Cell = typename Space::Cell;
  using Number = typename Space::Number;
  using Lane = typename Space::Lane;
  using Real = typename Space::Real;
  using Companion = CompanionIn<Space>;

  const Layout layout;
  // Held apart, since a pointer into itself would keep this object out of registers.
  Exponential<Space>& core;
  Companion companion;
  Normalised<Lane> operand{};

  BE_INLINE Pipeline(Exponential<Space>& core, Layout layout, Arena<Cell>& arena)
      : layout(layout), core(core), companion(core, layout, arena) {}

  // `pages` loads and stores; the flags say whether A or the operand differ from the last group's.
  template <class Pages>
  BE_INLINE void run(Pages& pages, bool new_a, bool new_operand) {
    const Space& space = core.space;
    const int n = space.order();
    if constexpr (Space::fixed_order == 1 && !Companion::present)
      if (layout.kind == Kind::expm) return run_scalar(pages);
    if (new_a) {
      pages.load(array_a, core.taylor.power[0], n);
      core.prepare(pages.timed());
    }
    const int cells = n * space.width(layout.columns);
    if constexpr (Companion::present) {
      if (new_operand && layout.kind != Kind::phi) {
        pages.load(array_operand, companion.input(), layout.columns);
        Cell* input = companion.input();
        operand = normalise(input, cells, space.largest_binade(input, cells));
      }
      if (new_a || new_operand) companion.prepare();
    }

    Number t = core.number(splat<Lane>(1)), time = t;
    Lane exponent = core.unit.exponent;
    MaskOf<Lane> spoiled = core.unit.spoiled | operand.spoiled;
    if (pages.timed()) {
      t = pages.time();
      const auto clock = Normalised<Lane>::from_binade(binade(t));
      time = select(clock.spoiled, Number{}, power_of_two(-clock.exponent) * t);
      exponent += clock.exponent, spoiled = spoiled | clock.spoiled;
    }
    core.choose(time, exponent);
    companion.start(t);
    core.start(companion);
    core.square(companion);

    int target = array_first;
    if (layout.kind != Kind::phi)
      store(pages, target++, core.join(layout.kind == Kind::expm1), n, spoiled);
    if constexpr (Companion::present) {
      Cell* y = companion.result();
      const Lane size = power_of_two(operand.exponent);
      for (int i = 0; i < cells; ++i) y[i] = size * y[i];
      store(pages, target, y, layout.columns, spoiled);
    }
  }

  template <class Pages>
  BE_INLINE void run_scalar(Pages& pages) {
    Cell x[1];
    pages.load(array_a, x, 1);
    Lane top = binade(*x);
    if (pages.timed()) {
      const Number t = pages.time();
      top = larger(top, binade(t)), *x = t * *x;
    }
    const Lane blemish = top - top;  // NaN for a page that is not finite, and otherwise 0
    if constexpr (Space::parts == 1) *x = scalar_exp(*x).value - blemish;
    else *x = scalar_exp(*x).value - Number{blemish, blemish};
    pages.store(array_first, x, 1);
  }

  template <class Pages>
  BE_INLINE void store(Pages& pages, int target, Cell* x, int columns, MaskOf<Lane> spoiled) {
    if (core.any(spoiled)) {
      const Real nan = bit_cast<Real>(~BitsOf<Real>{} >> 1);
      const int cells = core.space.order() * core.space.width(columns);
      for (int i = 0; i < cells; ++i) x[i] = select(spoiled, nan * x[i], x[i]);
    }
    pages.store(target, x, columns);
  }
};

}  // namespace
