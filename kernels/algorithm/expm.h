// E, or E - I. The twin of batched_expm/_operations/expm.py and expm1.py.
#pragma once

#include "algorithm/exponential.h"

namespace {

template <class Space>
struct Expm : Operation {
  BE_TYPES_OF(Space);
  static constexpr bool light = true;

  Exponential<Space>& core;

  BE_INLINE Expm(Setup<Space> setup) : core(setup.core) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1)
      if (core.recipe.less == 0) return run_scalar(pages);
    core.begin(pages, Role::alone);
    core.start();
    core.square();
    core.store(pages, 0, core.join(core.recipe.less), whole(core.space.order()));
  }

  template <class Pages>
  BE_INLINE void run_scalar(Pages& pages) {
    Cell x[1];
    pages.load(array_a, x, whole(1));
    Lane top = binade(*x);
    if (pages.present(array_t)) {
      const Number t = pages.number(array_t);
      top = larger(top, binade(t)), *x = t * *x;
    }
    const Lane blemish = top - top;  // NaN for a page that is not finite, and otherwise 0
    if constexpr (Space::parts == 1) *x = scalar_exp(*x).value - blemish;
    else *x = scalar_exp(*x).value - Number{blemish, blemish};
    pages.store(array_result, x, whole(1));
  }
};

}  // namespace
