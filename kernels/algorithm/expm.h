// E, or E - I. The counterpart of batched_expm/_operations/expm.py and expm1.py.
#pragma once

#include "algorithm/exponential.h"

namespace {

template <class Space>
struct Expm : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, t, E };
  };
  static constexpr bool light = true;

  Exponential<Space>& core;

  BE_INLINE Expm(Setup<Space> setup) : core(setup.core) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1)
      if (core.recipe.less == 0) return run_scalar(pages);
    core.begin(pages, Role::sole_operand);
    core.start();
    core.square();
    core.store(pages, Slots::E, core.join(core.recipe.less), all_columns(core.space.order()));
  }

  template <class Pages>
  BE_INLINE void run_scalar(Pages& pages) {
    Cell x[1];
    pages.load(slot_a, x, all_columns(1));
    Lane top = binade(*x);
    if (pages.has(slot_t)) {
      const Number t = pages.number(slot_t);
      top = larger(top, binade(t));
      *x = t * *x;
    }
    const Lane nan_or_zero = top - top;  // NaN for a page that is not finite, and otherwise 0
    if constexpr (Space::parts == 1) *x = scalar_exp(*x).value - nan_or_zero;
    else *x = scalar_exp(*x).value - Number{nan_or_zero, nan_or_zero};
    pages.store(Slots::E, x, all_columns(1));
  }
};

}  // namespace
