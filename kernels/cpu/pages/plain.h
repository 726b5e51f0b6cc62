// A first pass of the exponential over the smallest pages, where the care for special ones would
// cost as much as the arithmetic. Without those branches the compiler keeps its matrices in
// registers. A page that may need care is left to `Exponential::begin`, and any other would get the
// same bits there.
#pragma once

#include <cmath>

#include "algorithm/core/exponential.h"
#include "cpu/pages/transfer.h"
#include "spaces/lane_space.h"

namespace {

template <class Lane, int N>
struct PlainSpace : LaneSpace<Lane, 1, N> {
  static constexpr int fixed_line = N, fixed_cells = N * N;
};

template <class Lane, int N>
struct PlainPass {
  using Space = PlainSpace<Lane, N>;
  using Core = Exponential<Space>;
  using Pages = LanePages<Space>;
  using Real = RealOf<Lane>;

  const Recipe<Real>& recipe;
  const Scheme<Real>& scheme = recipe.schemes[int(recipe.scheme_count) - 1];
  // Each bound has room for rounding, and the last also for the excess of `log2_above`.
  const Real uneven = recipe.path_factors == 1 ? Real(0.99) * std::exp2(2 * recipe.evenness) : 0;
  const Real cluster = Real(1.01) * recipe.cluster * recipe.cluster / (N * N);
  const Real radius = Real(0.98) * std::exp2(scheme.log_threshold);

  // The pages that are surely not extreme, triangular, unevenly positive or clustered. The sum of
  // squares is at least the square of any entry, and at most N times that of the 1-norm.
  BE_INLINE MaskOf<Lane> is_plain(const Lane* a) const {
    Lane trace = a[0], diagonal = a[0] * a[0], upper = a[1] * a[1], lower = a[N] * a[N];
    Lane least = smaller(a[1], a[N]);
    BE_UNROLL for (int i = 1; i < N; ++i) {
      trace += a[i * N + i];
      accumulate(diagonal, a[i * N + i], a[i * N + i]);
      BE_UNROLL for (int j = 0; j < i && i > 1; ++j) {
        accumulate(upper, a[j * N + i], a[j * N + i]);
        accumulate(lower, a[i * N + j], a[i * N + j]);
        least = smaller(least, smaller(a[j * N + i], a[i * N + j]));
      }
    }
    const Lane squares = diagonal + upper + lower, shift = trace * trace;
    constexpr Real most = Core::middling * Core::middling;
    return (squares > 2 * N * N / most) & (squares < most) & (smaller(upper, lower) > Real(0)) &
           ((least < Real(0)) | (uneven * (least * least) > squares)) &
           ((cluster * shift < Real(1)) | ((Real(1) / N + N * cluster) * shift < squares));
  }

  // The choice of `Exponential::choose`, without its logarithms if no page needs squaring.
  BE_INLINE void evaluate(Core& core, MaskOf<Lane> plain) const {
    core.scheme = &scheme;
    core.template raise<1>();
    core.template raise<2>();
    if constexpr (Polynomial<Space>::count == 4)
      if (scheme.powers > 3) core.template raise<3>();
    const Lane square = core.space.norm(core.taylor.power[1]);
    const Lane cube = core.space.norm(core.taylor.power[2]);
    core.space.fill(core.ones, splat<Lane>(1));
    if (!core.space.any(larger(radius * square, cube) > radius * radius * radius)) {
      core.weigh_powers(splat<Lane>(1));
      return core.taylor.evaluate_by_rows(scheme);
    }
    const Lane log_norm = larger(Real(0.5) * log2_above(square), Real(1. / 3) * log2_above(cube));
    const Lane excess = select(plain, log_norm - scheme.log_threshold, Lane{});
    core.squarings = nearest(larger(excess, Lane{}) + Real(0.5));
    core.weigh_powers(power_of_two(-core.squarings));
    core.taylor.evaluate_by_rows(scheme);
    core.square();
  }

  // visit(cells, pointers) for each vector of a lane type.
  template <class Visit>
  static BE_INLINE void each_vector(Lane* x, char* first, const int* index, Visit visit) {
    BE_UNROLL for (int vector = 0; vector < Pages::vectors; ++vector) {
      typename Pages::Pointers found;
      for (Real*& page : found.page) page = reinterpret_cast<Real*>(first) + *index++ * (N * N);
      visit(reinterpret_cast<Vector<Real>*>(x) + vector, found);
    }
  }

  // Takes one page in each lane, and returns a bit for each that it has got right.
  BE_INLINE unsigned run(char* from, char* to, const int* index) const {
    const Space space{LaneSpace<Lane, 1, N>(N)};
    Arena<Lane> none{nullptr};
    Core core({space, none}, recipe);
    each_vector(core.taylor.power[0], from, index,
                [](auto* x, auto& pages) BE_LAMBDA { Pages::load_blocks(x, pages, N * N); });
    const auto plain = is_plain(core.taylor.power[0]);
    evaluate(core, plain);
    asm("" : "+r"(index));  // or the addresses of the loads would be kept for the stores
    each_vector(core.add_ones(recipe.less), to, index,
                [](auto* x, auto& pages) BE_LAMBDA { Pages::store_blocks(x, pages, N * N); });
    return Traits<Lane>::bits(plain);
  }
};

// Works on the run's pages in the order of `index`, and returns how many it has left in its place.
template <class Lane, int N>
BE_OUTLINED int work_on_plain_pages(const Job& job, const Run& run, const Run& next, int* index) {
  using Real = RealOf<Lane>;
  constexpr int lanes = Traits<Lane>::lanes, bytes = N * N * sizeof(Real);  // of a page
  const int count = run.pages, slot_e = job.operands;
  if (job.rows[slot_t] || !is_contiguous<Real, 1>(job.strides[slot_a], N, N) ||
      job.strides[slot_a].page != bytes || job.strides[slot_e].page != bytes)
    return count;
  const PlainPass<Lane, N> pass{*static_cast<const Recipe<Real>*>(job.recipe)};
  char *const from = run.first[slot_a], *const to = run.first[slot_e];
  int start = 0, left = 0;
  // Beyond a quarter of special pages, two passes take longer than one.
  for (; start < count && 4 * left <= start + lanes; start += lanes) {
    for (int at = 0; sizeof(Real) == 8 && at < lanes * bytes; at += 64)  // as measured
      __builtin_prefetch(next.first[slot_e] + start * bytes + at, 1, 2);
    unsigned special = pass.run(from, to, index + start) ^ ~0u >> (32 - lanes);
    for (; BE_RARELY(special); special &= special - 1)
      index[left++] = index[start + __builtin_ctz(special)];
  }
  while (start < count) index[left++] = index[start++];
  return left;
}

}  // namespace
