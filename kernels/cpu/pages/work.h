// Picks the space for a job of pages, and works through its runs.
#pragma once

#include "algorithm/core/operation.h"
#include "cpu/pages/order.h"
#include "cpu/pages/plain.h"
#include "cpu/pages/scalar_transfer.h"
#include "cpu/worker.h"

namespace {

// Fetches pages ahead by hand. Sorting hides the order of the accesses from the processor, and a
// page on its own is read in one burst.
class Prefetcher {
 public:
  explicit Prefetcher(const Job& job) {
    for (int slot = 0; slot < job.slots; ++slot) {
      const std::ptrdiff_t bytes = sizeof(Real) * parts * job.rows[slot] * job.columns[slot];
      if (bytes > 0 && bytes <= largest_page && job.strides[slot].page == bytes)
        dense_[count_++] = {slot, bytes};
    }
  }

  BE_INLINE void fetch(const Run& run, int start, int pages) const {
    for (int i = 0; i < count_ && start < run.pages; ++i) {
      const char* first = run.first[dense_[i].slot] + start * dense_[i].bytes;
      for (std::ptrdiff_t at = 0; at < pages * dense_[i].bytes; at += 64)
        __builtin_prefetch(first + at, 0, 2);
    }
  }

 private:
  static constexpr std::ptrdiff_t largest_page = 4096;  // beyond it, the processor catches on
  struct {
    int slot;
    std::ptrdiff_t bytes;
  } dense_[array_slots];
  int count_ = 0;
};

// `varying` has a bit for each operand that changes along a run.
template <class Space, template <class> class Pages, template <class> class OperationIn>
BE_INLINE void work_through_runs(const Job& job, const Space& space, unsigned varying,
                                 OperationIn<Space>& operation) {
  Order<Real, parts, Space::pages> order;
  const Prefetcher prefetcher(job);
  Run next, run{};
  for (bool more = next_run(job.queue, next); more;) {
    unsigned changed = varying;
    for (int i = 0; i < job.operands; ++i) changed |= unsigned(next.first[i] != run.first[i]) << i;
    run = next;
    if (run.early) more = next_run(job.queue, next);
    const bool sorted = Space::pages > 1 && order.template sort<Space::fixed_order>(job, run);
    if (!sorted) order.keep(run.pages);
    int count = run.pages;
    if constexpr (OperationIn<Space>::is_expm && parts == 1 && Space::fixed_order > 1)
      if (sorted)
        order.pad(count = work_on_plain_pages<typename Space::Lane, Space::fixed_order>(
                      job, run, next, order.index));
    for (int start = 0; start < count; start += Space::pages) {
      const bool consecutive = !sorted && start + Space::pages <= run.pages;
      Pages<Space> pages{{space, job, run, order.index + start, start, consecutive, changed}};
      if (sorted) prefetcher.fetch(next, start, Space::pages);
      if (Space::pages == 1) prefetcher.fetch(run, start + 1, 1);
      operation.run(pages);
      changed = varying;
    }
    if (!run.early) more = next_run(job.queue, next);
  }
}

// Builds the operation twice: to count the scratch that it takes, and then in that scratch.
template <class Space, template <class> class Pages, template <class> class OperationIn>
BE_OUTLINED bool work(const Job& job) {
  using Cell = typename Space::Cell;
  using Core = typename OperationIn<Space>::template Core<Space>;
  const auto& recipe = *static_cast<const Recipe<Real>*>(job.recipe);
  unsigned varying = 0;
  for (int i = 0; i < job.operands; ++i) varying |= unsigned(job.strides[i].page != 0) << i;
  const bool only_t_varies = (varying & ~(1u << slot_t)) == 0;

  Arena<Cell> sizing{nullptr};
  const Space measure(job.n, sizing);
  Core sized({measure, sizing}, recipe);
  OperationIn<Space>{{{measure, sizing}, sized, int(recipe.k), only_t_varies}};
  Arena<Cell> arena{static_cast<Cell*>(scratch_memory((sizing.used + 1) * sizeof(Cell)))};
  if (!arena.memory) return false;
  const Space space(job.n, arena);
  Core core({space, arena}, recipe);
  OperationIn<Space> operation({{space, arena}, core, int(recipe.k), only_t_varies});

  if constexpr (Space::fixed_order == 1) work_through_lines<Space>(job, operation);
  else work_through_runs<Space, Pages>(job, space, varying, operation);
  return true;
}

// Measured with AVX2 and AVX-512. The page space wins soonest where its rows fill whole vectors.
// The choice rests on the order alone, so that a page's result never depends on its stack. A lone
// page pays for all lanes, which also bounds it.
bool prefers_lanes(int n) {
  constexpr int lanes = Traits<V>::lanes;
  if (parts == 2) return n < (sizeof(V) == 64 ? 14 : 12) && (n != 8 || lanes > 8);
  return n < (lanes == 16 ? 20 : 16) && n != 16;
}

// The smaller the page, the more independent vectors it takes to fill the processor's waits.
template <int n, template <class> class OperationIn>
bool work_fixed(const Job& job) {
  constexpr bool doubles = parts == 1 && OperationIn<LaneSpace<V, parts, n>>::is_expm;
  using Lane = typename Choice<doubles && n == 2, VectorPair<V>, V>::Type;
  return work<LaneSpace<Lane, parts, n>, LanePages, OperationIn>(job);
}

template <template <class> class OperationIn>
bool work_in_a_space(const Job& job) {
  using Lanes = LaneSpace<V, parts, 0>;
  constexpr int fixed = OperationIn<Lanes>::largest_fixed / parts;
  if (job.n == 1) return work_fixed<1, OperationIn>(job);
  if constexpr (fixed >= 2)
    if (job.n == 2) return work_fixed<2, OperationIn>(job);
  if constexpr (fixed >= 3)
    if (job.n == 3) return work_fixed<3, OperationIn>(job);
  if constexpr (fixed >= 4)
    if (job.n == 4) return work_fixed<4, OperationIn>(job);
  if (!prefers_lanes(job.n)) return work<PageSpace<Real, parts>, SinglePage, OperationIn>(job);
  return work<Lanes, LanePages, OperationIn>(job);
}

}  // namespace
