// E, or E - I. The counterpart of batched_expm/_operations/expm.py and expm1.py.
#pragma once

#include "algorithm/core/exponential.h"
#include "algorithm/operations/scalar.h"

namespace {

template <class Space>
struct Expm : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, t, E };
  };
  static constexpr bool is_expm = true;

  Exponential<Space>& core;

  BE_INLINE Expm(Setup<Space> setup) : core(setup.core) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1)
      return scalars<Space, Slots>(pages).expm(core.recipe.less);
    core.begin(pages, Role::sole_operand);
    core.start();
    core.square();
    core.store(pages, Slots::E, core.join(core.recipe.less), all_columns(core.space.order()));
  }
};

}  // namespace
