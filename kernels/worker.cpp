// One build of the CPU kernel: BE_WORKER, for BE_PARTS numbers of type BE_REAL in BE_VECTOR_BYTES.
#include <cstdlib>
#include "transfer.h"

namespace {

using Real = BE_REAL;
using V = Vector<Real>;
constexpr int parts = BE_PARTS, lanes = Traits<V>::lanes;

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
  Pipeline<Space, Companion>(make_space<Space>(job, sizing), recipe, layout, sizing);
  Arena<Cell> arena{static_cast<Cell*>(scratch_memory(sizing.used * sizeof(Cell)))};
  if (!arena.memory) return false;
  const Space space = make_space<Space>(job, arena);
  Pipeline<Space, Companion> pipeline(space, recipe, layout, arena);

  const char *held_a = nullptr, *held_operand = nullptr;
  for (Run run; next_run(job.queue, run);) {
    Pages<Space> pages{{space, job, {}, 0}};
    for (int i = 0; i < job_arrays; ++i) pages.first[i] = run.first[i];
    for (std::ptrdiff_t left = run.pages;; pages.advance()) {
      pages.count = int(smaller<std::ptrdiff_t>(left, Space::pages));
      pipeline.run(pages, !same_a || pages.first[array_a] != held_a,
                   !same_operand || pages.first[array_operand] != held_operand);
      held_a = pages.first[array_a], held_operand = pages.first[array_operand];
      if ((left -= pages.count) == 0) break;
    }
  }
  return true;
}

template <class Space, template <class> class Pages>
bool work_in(const Job& job) {
  switch (job.kind) {
    case Kind::frechet: return work<Space, Pages, Frechet>(job);
    case Kind::phi:
    case Kind::hold: return work<Space, Pages, Integral>(job);
    case Kind::noise: return work<Space, Pages, Noise>(job);
    default: return work<Space, Pages, Alone>(job);
  }
}

// The choice rests on the order alone, so that a page's result never depends on its stack.
bool prefers_lanes(int n) {
  static const char* forced = getenv("BE_LANES");
  if (forced) return n <= atoi(forced);
  return n <= 12;
}

}  // namespace

bool BE_WORKER(const Job& job) {
  if (job.n == 1) return work_in<LaneSpace<V, parts, 1>, LanePages>(job);
  if (job.n == 2) return work_in<LaneSpace<V, parts, 2>, LanePages>(job);
  if constexpr (parts == 1) {
    if (job.n == 3) return work_in<LaneSpace<V, parts, 3>, LanePages>(job);
    if (job.n == 4) return work_in<LaneSpace<V, parts, 4>, LanePages>(job);
  }
  if (prefers_lanes(job.n)) return work_in<LaneSpace<V, parts, 0>, LanePages>(job);
  return work_in<PageSpace<Real, parts>, SinglePage>(job);
}
