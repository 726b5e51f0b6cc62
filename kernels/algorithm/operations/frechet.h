// E and L(X, D), the counterpart of batched_expm/_operations/frechet.py.
#pragma once

#include "algorithm/core/exponential.h"
#include "algorithm/operations/scalar.h"

namespace {

// The derivative of the product ab is added to `out`, or replaces it.
template <class Space>
BE_BULKY void product_rule(const Space& space, CellOf<Space>* out, bool add, const CellOf<Space>* a,
                           const CellOf<Space>* da, const CellOf<Space>* b,
                           const CellOf<Space>* db) {
  space.multiply(out, da, b, space.order(), add);
  space.multiply(out, a, db, space.order(), true);
}

// L(2X, D) = (E L + L E) / 2.
template <class Space>
BE_BULKY void double_derivative(const Space& space, CellOf<Space>* l, const CellOf<Space>* e,
                                CellOf<Space>* spare, MaskOf<typename Space::Lane> active) {
  product_rule(space, spare, false, e, l, e, l);
  for (int i = 0; i < space.cells(); ++i)
    l[i] = select(active, typename Space::Real(0.5) * spare[i], l[i]);
}

// The derivative of each stage of the exponential, by the product rule.
template <class Space>
struct Tangent {
  BE_TYPES_OF(Space);
  static constexpr bool needs_e = true;

  Exponential<Space>& core;
  Polynomial<Space> change;
  int formed = 1;  // how many of the powers' derivatives are at hand

  BE_INLINE Tangent(Setup<Space> setup) : core(setup.core), change(setup) {}

  BE_INLINE Cell* direction() { return change.power[0]; }
  BE_INLINE Cell* result() { return change.x; }

  // Starts the exponential, and its derivative along `direction()`. `changed` says whether A or
  // the direction is new.
  BE_BULKY void start(bool changed) {
    auto& power = core.taylor.power;
    if (changed) formed = 1;
    change.weight[0] = core.number(splat<Lane>(1));
    BE_UNROLL for (int k = 1; k < change.count; ++k) {
      const int i = left_factor(k), j = right_factor(k);
      change.weight[k] = core.uses(k) ? change.weight[i] * core.taylor.weight[j] : Number{};
      if (k < formed || !core.uses(k)) continue;
      product_rule(core.space, change.power[k], false, power[i], change.power[i], power[j],
                   change.power[j]);
      formed = k + 1;
    }
    core.start(*this);
  }

  BE_INLINE void follow_product(Cell* out, bool add) {
    product_rule(core.space, out, add, core.taylor.p, change.p, core.taylor.q, change.q);
  }

  BE_INLINE void after_inner_product() {
    if (Space::adaptive && core.scheme->nested == 0) return clear(change.z, core.space.cells());
    change.form_inner_factors(*core.scheme);
    follow_product(change.z, false);
  }

  BE_INLINE void after_outer_product() {
    change.form_outer_factors(*core.scheme);
    follow_product(change.x, true);
    change.add_linear_term();
  }

  BE_INLINE void after_shift(Number factor) { scale(result(), core.space.cells(), factor); }

  BE_INLINE void double_step(Cell* e, Mask active) {
    double_derivative(core.space, result(), e, Scratch(change.z), active);
  }
};

// L(X, D) for an operand D, carried beside the squarings of E.
template <class Space>
struct Derivative {
  BE_TYPES_OF(Space);

  Exponential<Space>& core;
  Tangent<Space> tangent;
  ScaledOperand<Lane> direction;

  BE_INLINE Derivative(Setup<Space> setup) : core(setup.core), tangent(setup) {}

  template <class Pages>
  BE_BULKY Cell* along(Pages& pages, int slot) {
    const Space& space = core.space;
    const bool changed = pages.changed(slot_a) || pages.changed(slot);
    if (changed) {
      pages.load(slot, tangent.direction(), all_columns(space.order()));
      direction.scale_operand(space, tangent.direction(), space.cells(), core.ceiling());
    }
    core.invalid = core.invalid | direction.invalid;
    tangent.start(changed);
    scale(tangent.result(), space.cells(), power_of_two(direction.exponent));
    core.square(tangent);
    core.drop_negative_underflow(tangent.result(), space.cells());
    return tangent.result();
  }
};

template <class Space>
struct Frechet : Operation {
  struct Slots {
    enum { A, t, E, expm, frechet };
  };

  Exponential<Space>& core;
  Derivative<Space> derivative;

  BE_INLINE Frechet(Setup<Space> setup) : core(setup.core), derivative(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Window all = all_columns(core.space.order());
    core.begin(pages);
    core.store(pages, Slots::frechet, derivative.along(pages, Slots::E), all);
    core.store(pages, Slots::expm, core.join(), all);
  }
};

}  // namespace
