// One build of the CPU kernel: BE_WORKER, for BE_PARTS numbers of type BE_REAL in BE_VECTOR_BYTES.
#include <initializer_list>

#include "order.h"

namespace {

using Real = BE_REAL;
using V = Vector<Real>;
constexpr int parts = BE_PARTS;

// Sorting hides the order of the accesses from the processor, so the next run is fetched by hand.
BE_INLINE void prefetch(const Job& job, const Run& run, int start, int numbers) {
  for (int array : {array_a, array_first}) {
    const char* from = run.first[array] + start * job.strides[array].page;
    for (std::size_t at = 0; at < numbers * parts * sizeof(Real); at += 64)
      __builtin_prefetch(from + at, 0, 2);
  }
}

template <class Space>
BE_INLINE Space make_space(const Job& job, Arena<typename Space::Cell>& arena) {
  if constexpr (Space::adaptive) return Space(job.n, job.columns, arena);
  else return Space{job.n};
}

template <class Space, template <class> class Pages, template <class> class Companion>
BE_OUTLINED bool work(const Job& job) {
  using Cell = typename Space::Cell;
  const auto& recipe = *static_cast<const Recipe<Real>*>(job.recipe);
  const bool same_a = job.strides[array_a].page == 0;
  const bool same_operand = job.strides[array_operand].page == 0;
  const Layout layout{job.kind, job.columns, same_a && same_operand && job.n <= 64};

  Arena<Cell> sizing{nullptr};
  Exponential<Space> sized(make_space<Space>(job, sizing), recipe, sizing);
  Companion<Space>{sized, layout, sizing};
  Arena<Cell> arena{static_cast<Cell*>(scratch_memory((sizing.used + 1) * sizeof(Cell)))};
  if (!arena.memory) return false;
  const Space space = make_space<Space>(job, arena);
  Exponential<Space> core(space, recipe, arena);
  Pipeline<Space, Companion> pipeline(core, layout, arena);

  const char *held_a = nullptr, *held_operand = nullptr;
  Order<Real, parts, Space::pages> order;
  Run next;
  for (bool more = next_run(job.queue, next); more;) {
    const Run run = next;
    if (run.early) more = next_run(job.queue, next);
    const bool sorted = Space::pages > 1 && job.n > 1 && order.sort(job, run, space.order());
    if (!sorted) order.keep(run.pages);
    for (int start = 0; start < run.pages; start += Space::pages) {
      const bool consecutive = !sorted && start + Space::pages <= run.pages;
      Pages<Space> pages{{space, job, run, order.index + start, consecutive}};
      if (sorted && start < next.pages) prefetch(job, next, start, Space::pages * space.cells());
      pipeline.run(pages, !same_a || run.first[array_a] != held_a,
                   !same_operand || run.first[array_operand] != held_operand);
      held_a = run.first[array_a], held_operand = run.first[array_operand];
    }
    if (!run.early) more = next_run(job.queue, next);
  }
  return true;
}

template <class Space, template <class> class Pages, class SpaceAlone = Space>
bool work_in(const Job& job) {
  switch (job.kind) {
    case Kind::frechet:
      return work<Space, Pages, Frechet>(job);
    case Kind::phi:
    case Kind::hold:
      return work<Space, Pages, Integral>(job);
    case Kind::noise:
      return work<Space, Pages, Noise>(job);
    default:
      return work<SpaceAlone, Pages, Alone>(job);
  }
}

// Measured with AVX2. The choice rests on the order alone, so that a page's result never depends
// on its stack.
bool prefers_lanes(int n) { return parts == 1 ? n < 16 : n < 12 && n != 8; }

// The smaller the page, the more independent vectors it takes to fill the processor's waits.
template <int n>
bool work_fixed(const Job& job) {
  using Pair = typename Choice<parts == 1 && n <= 2, Twin<V>, V>::Type;
  using Lane = typename Choice<parts == 1 && n == 1, Twin<Pair>, Pair>::Type;
  return work_in<LaneSpace<V, parts, n>, LanePages, LaneSpace<Lane, parts, n>>(job);
}

}  // namespace

bool BE_WORKER(const Job& job) {
  if (job.n == 1) return work_fixed<1>(job);
  if (job.n == 2) return work_fixed<2>(job);
  if constexpr (parts == 1) {
    if (job.n == 3) return work_fixed<3>(job);
    if (job.n == 4) return work_fixed<4>(job);
  }
  if (prefers_lanes(job.n)) return work_in<LaneSpace<V, parts, 0>, LanePages>(job);
  return work_in<PageSpace<Real, parts>, SinglePage>(job);
}
