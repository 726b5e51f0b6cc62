// A companion is a matrix that is carried beside E from the scaled step up to the whole one, as Bd,
// Qd, Gd and the Frechet derivative are. This file says what `Exponential` asks of one.
//
// An operation runs in four stages:
//
//   core.begin(pages)        loads A and t, forms the powers, and chooses the scaled step
//   (its own series)         gives the companion its value at the scaled step
//   core.start()             gives E its value there
//   core.square(companion)   calls companion.double_step(e, active) before each squaring
//
// In `double_step`, e is the whole of E at the present step, and must not be changed. The companion
// moves on to twice the step in the pages that are `active`. The other pages are finished and must
// keep every bit, so select their old values: a product with zero would let an overflow in.
//
// A derivative must also follow the polynomial. `core.start(companion)` calls
//
//   after_inner_product()   when taylor.p and q hold P and Q, and taylor.z holds their product
//   after_outer_product()   when taylor.p and q hold B + Z and D + Z, and taylor.x holds T_m - I
//   after_shift(factor)     when E has been multiplied by exp(step mean), if any page is shifted
//
// Stages share three matrices, taylor.p, q and z, which hold nothing from one stage to the next. A
// function borrows them as `Scratch` (spaces/space.h), and so may taylor.x before `start`. All
// three are free during `double_step`.
#pragma once

#include "spaces/number.h"

namespace {

// For the exponential alone.
struct NoCompanion {
  // A companion with a `double_step` says true. Putting E together for it takes time.
  static constexpr bool needs_e = false;

  BE_INLINE void after_inner_product() {}
  BE_INLINE void after_outer_product() {}
  template <class Number>
  BE_INLINE void after_shift(Number) {}
};

}  // namespace
