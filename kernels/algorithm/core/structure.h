// Pages whose single entries need more than a small error in norm. The counterpart of
// batched_expm/_methods/structure.py, which gives the reasons.
#pragma once

#include "algorithm/core/elementary.h"
#include "contract/recipe.h"
#include "spaces/space.h"

namespace {

template <class Space>
struct Structure {
  BE_TYPES_OF(Space);

  Mask no_upper{}, no_lower{}, triangular{};
  bool any_triangular = false;
  // The pages that are real, whose entries off the diagonal have one sign, and whose rates are
  // uneven enough to need care. Such a page is positive if t has that sign too.
  Mask one_sign{};
  bool any_one_sign = false;
  Lane sign{}, unevenness{};

  // `top` is the power of two below A's largest part. Without a t, a negative A is of no interest.
  BE_INLINE void find(const Space& space, const Cell* a, Lane top, bool timed,
                      const Recipe<Real>& recipe) {
    any_triangular = any_one_sign = false;
    triangular = Mask{};
    one_sign = Mask{};
    if (!space.may_have_structure(a)) return;
    const Sides<Lane> sides = space.sides(a);
    no_upper = sides.upper.is_zero();
    no_lower = sides.lower.is_zero();
    triangular = no_upper | no_lower;
    any_triangular = space.any(triangular);

    const Lane low = smaller(sides.upper.low, sides.lower.low);
    const Lane high = larger(sides.upper.high, sides.lower.high);
    const Lane least = larger(low, -high), most = larger(high, -low);
    const Lane largest = larger(most, (Real(1) / Real(space.order())) * top);
    one_sign = ((timed ? least : low) >= Real(0)) & (most > Real(0));
    if (recipe.path_factors == 1)
      one_sign = one_sign & (largest > power_of_two(splat<Lane>(recipe.evenness)) * least);
    if (!BE_RARELY(space.any(one_sign)) || space.order() == 1) return;
    if constexpr (Space::parts == 2)
      one_sign = one_sign & (larger(sides.upper.imaginary, sides.lower.imaginary) == Real(0));
    if (recipe.log_longest_path == 0) one_sign = select(triangular, Mask{}, one_sign);
    any_one_sign = space.any(one_sign);
    sign = select(high > Real(0), splat<Lane>(1), splat<Lane>(-1));
    // A rate of zero counts as the least that a page with largest entry 1 can hold.
    const Lane gap = log2_above(largest) - log2_above(magnitude(least));
    unevenness = select(least > Real(0), gap, splat<Lane>(Format<Real>::max_exponent));
    unevenness = larger(unevenness - recipe.evenness, Lane{});
  }

  BE_INLINE Mask positive(Number time) const {
    const Mask found = one_sign & (sign * real(time) > Real(0));
    if constexpr (Space::parts == 2) return found & (time.im == Real(0));
    else return found;
  }

  // log2 of the norm to scale a positive page by.
  BE_INLINE Lane log_norm(Lane plain, const Recipe<Real>& recipe) const {
    const Lane by_rates = plain + (recipe.path_factors / recipe.top_degree) * unevenness;
    const Lane by_paths = larger(plain, splat<Lane>(recipe.log_longest_path)) + Real(1);
    return smaller(by_rates, by_paths);
  }
};

}  // namespace
