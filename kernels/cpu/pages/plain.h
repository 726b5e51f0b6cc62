// A first pass over the smallest pages, where the care for special ones would cost as much as the
// arithmetic. It is the same algorithm without those branches, so the compiler keeps its matrices
// in registers. The pages that need care are left to the usual space, and any other would get the
// same bits there.
#pragma once

#include "cpu/pages/transfer.h"
#include "spaces/lane_space.h"

namespace {

template <class Lane, int N>
struct PlainSpace : LaneSpace<Lane, 1, N> {
  static constexpr int fixed_line = N, fixed_cells = N * N;
  MaskOf<Lane>& special;

  BE_INLINE void leave(MaskOf<Lane> pages) const { special = special | pages; }
};

// A is the only operand, and its pages lie one after the other, as the result's do.
template <class Space>
struct PlainPages {
  using Real = typename Space::Real;
  using Cell = typename Space::Cell;
  using Block = Columns<Real>;
  static constexpr int reals = Space::fixed_cells, lanes = Block::lanes;

  const Real* from;
  Real* to;
  const int* index;

  static bool serve(const Job& job) {
    const Strides &a = job.strides[slot_a], &result = job.strides[job.operands];
    return !job.rows[slot_t] && is_contiguous<Real, 1>(a, job.n, job.n) &&
           a.page == sizeof(Real) * reals && result.page == a.page;
  }
  static constexpr bool has(int slot) { return slot != slot_t; }
  static constexpr bool changed(int) { return true; }
  static BE_INLINE Cell number(int) { return Cell{}; }

  static BE_INLINE auto& part(Cell& cell, int vector) {
    if constexpr (Space::pages == lanes) return cell;
    else return vector ? cell.high : cell.low;
  }

  // visit(vector, entry, row) for each block of entries. The last one overlaps.
  template <class Pointer, class Visit>
  BE_INLINE void each_block(Pointer first, Visit visit) const {
    BE_UNROLL for (int vector = 0; vector < Space::pages / lanes; ++vector) {
      int offset[lanes];
      for (int lane = 0; lane < lanes; ++lane) offset[lane] = index[vector * lanes + lane] * reals;
      BE_UNROLL for (int next = 0; next < reals; next += Block::depth) {
        const int entry = smaller(next, reals - Block::depth);
        visit(vector, entry, [&](int lane) BE_LAMBDA { return first + offset[lane] + entry; });
      }
    }
  }

  BE_INLINE void load(int, Cell* cells, Window) const {
    each_block(from, [&](int vector, int entry, auto row) BE_LAMBDA {
      const Block block = Block::gather(row);
      for (int k = 0; k < Block::depth; ++k) part(cells[entry + k], vector) = block.column[k];
    });
  }

  BE_INLINE void store(int, Cell* cells, Window) const {
    each_block(to, [&](int vector, int entry, auto row) BE_LAMBDA {
      Block block;
      for (int k = 0; k < Block::depth; ++k) block.column[k] = part(cells[entry + k], vector);
      block.scatter(row);
    });
  }
};

// Works on the run's pages in the order of `index`, and returns how many it has left in its place.
template <class Usual, template <class> class OperationIn>
BE_OUTLINED int work_on_plain_pages(const Job& job, const Run& run, const Run& next, int* index) {
  using Lane = typename Usual::Lane;
  using Real = typename Usual::Real;
  using Space = PlainSpace<Lane, Usual::fixed_order>;
  const int count = run.pages;
  if (!PlainPages<Space>::serve(job)) return count;
  MaskOf<Lane> special;
  const Space space{Usual(job.n), special};
  Arena<Lane> none{nullptr};
  const auto& recipe = *static_cast<const Recipe<Real>*>(job.recipe);
  PlainPages<Space> pages{reinterpret_cast<const Real*>(run.first[slot_a]),
                          reinterpret_cast<Real*>(run.first[job.operands]), index};
  int start = 0, left = 0;
  // Beyond a quarter of special pages, two passes take longer than one.
  for (; start < count && 4 * left <= start + Space::pages; start += Space::pages) {
    typename OperationIn<Space>::template Core<Space> core({space, none}, recipe);
    constexpr int bytes = Space::fixed_cells * sizeof(Real);                    // of a page
    for (int at = 0; sizeof(Real) == 8 && at < Space::pages * bytes; at += 64)  // as measured
      __builtin_prefetch(next.first[job.operands] + start * bytes + at, 1, 2);
    special = MaskOf<Lane>{};
    pages.index = index + start;
    OperationIn<Space>({{space, none}, core, 0, false}).run(pages);
    for (unsigned bits = Traits<Lane>::bits(special); BE_RARELY(bits); bits &= bits - 1)
      index[left++] = index[start + __builtin_ctz(bits)];
  }
  while (start < count) index[left++] = index[start++];
  return left;
}

}  // namespace
