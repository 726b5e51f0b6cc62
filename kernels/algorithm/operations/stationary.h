// P, the limit of Qd, the counterpart of batched_expm/_operations/stationary.py, which gives the
// reasons.
#pragma once

#include "algorithm/core/balancing.h"
#include "algorithm/operations/noise.h"

namespace {

template <class Space>
struct Stationary : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, Q, P };
  };
  static constexpr int largest_fixed = 1;

  Exponential<Space>& core;
  Covariance<Space> qd;
  Balancing<Space> balancing;
  Matrix<Space> a, q, p;  // of the balanced equation
  Line<Space> doubts;     // what rounding may have added to t a_ii

  // Stands in for the driver's pages, and gives the equation that is held here.
  struct Equation {
    const Cell *a, *q;
    int cells;

    BE_INLINE bool has(int) const { return true; }
    BE_INLINE bool changed(int) const { return true; }
    BE_INLINE Number number(int) const { return Number{}; }
    BE_INLINE void load(int slot, Cell* x, Window) const {
      if (slot == Slots::A) copy(x, a, cells);
      else copy(x, q, cells);
    }
  };

  BE_INLINE Stationary(Setup<Space> setup)
      : core(setup.core),
        qd(setup),
        balancing(setup),
        a(setup),
        q(setup),
        p(setup),
        doubts(setup) {}

  // The first pass solves for P, and the second for the error that its residual implies.
  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    if constexpr (Space::fixed_order == 1) return scalars<Space, Slots>(pages).stationary();
    const Space& space = core.space;
    const Window all = all_columns(space.order());
    pages.load(Slots::A, a, all);
    pages.load(Slots::Q, q, all);
    balancing.find(a, q);
    balancing.rescale(a, -1, 1);
    balancing.rescale(q, -1, -1);
    Mask failed{};
    Lane p_exponent{};
    for (int pass = 0; pass < 2; ++pass) {
      solve(Equation{a, q, space.cells()});
      failed = failed | core.invalid;
      if (pass == 0) p_exponent = pose_residual();
    }
    balancing.rescale(qd.y, 1, 1, p_exponent);
    balancing.rescale(p, 1, 1);
    const Lane tiny = power_of_two(splat<Lane>(1 - Format<Real>::max_exponent));
    const Mask trusted = space.norm(qd.y) <= core.recipe.largest_error * space.norm(p) + tiny;
    core.invalid = select(trusted, failed, Lane{} == Lane{});
    core.store(pages, Slots::P, p, all);
  }

  // Keeps the solution in p, and replaces Q by 2 A P + Q, whose Hermitian part is the residual.
  // For that A and P are normalised, and P's exponent is returned.
  BE_INLINE Lane pose_residual() {
    const Space& space = core.space;
    const int cells = space.cells();
    Cell* unit = qd.result();
    const Scratch product(core.taylor.z);
    copy(p, unit, cells);
    const Lane p_exponent = normalise(unit, cells, space.largest_binade(unit, cells)).exponent;
    const Lane a_exponent = normalise(a, cells, space.largest_binade(a, cells)).exponent;
    space.multiply(product, a, unit, space.order());
    for (int i = 0; i < cells; ++i)
      q[i] = Real(2) * product[i] + scale_by(q[i], -a_exponent - p_exponent);
    return p_exponent;
  }

  // Leaves the solution in qd.y, and marks the pages that do not settle as invalid.
  BE_INLINE void solve(const Equation pages) {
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
      // A page has decayed only after its scaled step has been doubled back to the whole one.
      const Mask decayed =
          (space.most(top) < power_of_two(splat<Lane>(-Format<Real>::max_exponent / 2))) &
          (first <= done + 1);
      settled = settled | (going & decayed);
      going = select(decayed, Mask{}, Mask(going & (space.sum(doubt) <= Real(1))));
    }
    core.invalid = select(settled, core.invalid, Lane{} == Lane{});
  }

  // The doubts are in proportion to the rates r_i, where r_i^2 is the sum of |a_ij a_ji|.
  BE_INLINE void find_doubts() {
    const Space& space = core.space;
    const Scratch sizes(core.taylor.p), squares(core.taylor.z);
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
