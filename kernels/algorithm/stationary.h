// P, the limit of Qd, the counterpart of batched_expm/_operations/stationary.py, which gives the
// reasons.
#pragma once

#include "algorithm/noise.h"

namespace {

template <class Space>
struct Stationary : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, Q, P };
  };
  static constexpr int largest_fixed = 0;

  Exponential<Space>& core;
  Covariance<Space> qd;
  Line<Space> doubts;  // what rounding may have added to t a_ii

  BE_INLINE Stationary(Setup<Space> setup) : core(setup.core), qd(setup), doubts(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Space& space = core.space;
    core.begin(pages, Role::without_time);
    qd.start(pages, Slots::Q);
    core.start();
    find_doubts();
    // The scaled step is the first of as many doublings as it takes.
    const Lane first = core.squarings;
    const Lane factor = qd.factor;
    Mask going = select(core.invalid, Mask{}, Lane{} == Lane{}), settled{};
    for (Real done = 0; done < core.recipe.most_doublings && space.any(going); ++done) {
      qd.factor = select(first > done, factor, splat<Lane>(1));
      core.square_once(qd, done, going);
      Lane doubt{}, top = space.largest_binade(core.taylor.x, space.cells());
      space.each_diagonal(core.taylor.x, [&](Number entry, int i) BE_LAMBDA {
        const Lane size = magnitude(plus_real(entry, real(space.get(core.ones, i))));
        const Lane own = smaller(Real(2) * real(space.get(doubts, i)),
                                 power_of_two(splat<Lane>(Format<Real>::max_exponent - 1)));
        space.set(doubts, i, core.number(own));
        doubt += own * size;
        top = larger(top, size);
      });
      // The step of a page that is scaled counts only once it has come back to its whole length.
      const Mask decayed =
          (space.most(top) < power_of_two(splat<Lane>(-Format<Real>::max_exponent / 2))) &
          (first <= done + 1);
      settled = settled | (going & decayed);
      going = select(decayed, Mask{}, Mask(going & (space.sum(doubt) <= Real(1))));
    }
    core.invalid = select(settled, core.invalid, Lane{} == Lane{});
    core.store(pages, Slots::P, qd.result(), all_columns(space.order()));
  }

  // In proportion to the rates r_i, where r_i^2 is the sum of |a_ij a_ji|.
  BE_INLINE void find_doubts() {
    const Space& space = core.space;
    Cell *sizes = core.taylor.p, *squares = core.taylor.z;
    for (int i = 0; i < space.cells(); ++i) {
      const auto size = magnitude(core.taylor.power[0][i]);
      sizes[i] = Field<decltype(+size), Space::parts>::of(size);
    }
    space.multiply(squares, sizes, sizes, space.order());
    const Lane share = core.recipe.doubt * real(core.step);
    space.each_diagonal(squares, [&](Number entry, int i) BE_LAMBDA {
      space.set(doubts, i, core.number(share * square_root(real(entry))));
    });
  }
};

}  // namespace
