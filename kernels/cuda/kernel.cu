// The CUDA driver of all but the time loops. batched_expm/_engines/cuda/variant.py compiles it once
// for each BE_OPERATION, BE_REAL, BE_PARTS, order BE_N and order of phi BE_K. A block has up to
// BE_THREADS, and a page goes to BE_TEAM of them, which are a square of side BE_SIDE. A kernel
// with BE_IS_LONG calls its long stages.
#include BE_OPERATION_HEADER
#include "cuda/entry.h"
#include "cuda/outlined_space.h"
#include "cuda/pages.h"
#include "spaces/thread_space.h"

namespace {

constexpr int tile = (BE_N + BE_SIDE - 1) / BE_SIDE;
using Team = TeamSpace<BE_REAL, BE_PARTS, BE_N, BE_SIDE, tile>;
using Space = Choice<BE_SIDE == 1, ThreadSpace<BE_REAL, BE_PARTS, BE_N>,
                     Choice<BE_IS_LONG, OutlinedSpace<Team>, Team>::Type>::Type;
using Group = WarpGroup<Space::team>;

union Shared {
  Staging<Space> staging;
  Space::SharedTiles tiles[Group::pages];
};

template <class Task>
BE_INLINE void run_in_space(const Arguments<BE_REAL>& arguments) {
  __shared__ Shared shared[BE_THREADS / Group::threads];
  const int groups = blockDim.x / Group::threads;
  const DeviceArrays& arrays = arguments.arrays;
  const int group = threadIdx.x / Group::threads, rank = threadIdx.x % Group::threads;
  const int slot = rank / Space::team, turns = Task::folds ? int(arrays.turns) : 1;
  const long long first = ((long long)blockIdx.x * groups + group) * turns * Group::pages;
  const Space space(shared[group].tiles[slot], rank % Space::team);
  for (int turn = 0; turn < turns && first < arrays.pages; ++turn) {
    Space::Cell scratch[Task::arena_matrices(BE_K) * Space::fixed_cells + 1];
    Arena<Space::Cell> arena{scratch};
    typename Task::template Core<Space> core({space, arena}, arguments.recipe);
    const Position position(arrays, first + turn * Group::pages + slot);
    WarpGroupPages<Space, Task::folds> pages{space,    arrays, shared[group].staging,
                                             position, rank,   turn == 0};
    Task({{space, arena}, core, BE_K, false}).run(pages);
  }
}

}  // namespace

BE_ENTRY { run_in_space<BE_OPERATION<Space>>(arguments); }
