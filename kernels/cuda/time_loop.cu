// The CUDA driver of the time loops. batched_expm/_engines/cuda/variant.py compiles it once for
// each BE_OPERATION, BE_REAL, BE_PARTS, order BE_N and number of inputs or sensors BE_WIDTH. A
// block has up to BE_THREADS, a track goes to BE_TEAM of them, and a span has BE_SPAN steps.
#include BE_OPERATION_HEADER
#include "cuda/entry.h"
#include "cuda/team_tracks.h"

namespace {

using Space = TeamTracks<BE_WORKING_REAL, BE_REAL, BE_PARTS, BE_N, BE_WIDTH, BE_TEAM, BE_SPAN>;

struct alignas(16) SharedByWarp {
  char bytes[sizeof(BE_OPERATION<Measuring<Space>>)];
};

BE_INLINE void run(const Arguments<BE_REAL>& arguments) {
  __shared__ SharedByWarp shared[BE_THREADS / 32];
  const int warps = blockDim.x / 32;
  const DeviceArrays& arrays = arguments.arrays;
  const int warp = threadIdx.x / 32, track = threadIdx.x % 32 / BE_TEAM;
  const long long first = ((long long)blockIdx.x * warps + warp) * arrays.turns * Space::tracks;
  for (int turn = 0; turn < arrays.turns && first < arrays.pages; ++turn) {
    const Position position(arrays, first + turn * Space::tracks + track);
    Space space(arrays, position, turn == 0, shared[warp].bytes);
    BE_OPERATION<Space>(space).run();
  }
}

}  // namespace

BE_ENTRY { run(arguments); }
