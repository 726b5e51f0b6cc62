// The CUDA driver: one thread a page. batched_expm/_engines/cuda.py compiles it once for each
// BE_OPERATION, BE_REAL, BE_PARTS, order BE_N and companion width BE_COLUMNS, with BE_BLOCK
// threads.
#include "spaces/lane_space.h"
#include "algorithm/operations.h"

constexpr int max_axes = 8;

// Strides count numbers, and are 0 along an axis where the array is broadcast.
struct Input {
  unsigned long long address;
  long long row, column, batch[max_axes];
};

struct Arguments {
  long long pages, axes, lengths[max_axes];
  Input inputs[3];
  unsigned long long results[2];  // contiguous
  Recipe<BE_REAL> recipe;
};

namespace {

using Space = LaneSpace<BE_REAL, BE_PARTS, BE_N>;
using Number = Space::Number;

#define BE_ALIAS(name, Class) using Operation_##name = Class<Space>;
BE_OPERATIONS(BE_ALIAS)

// Pages pass through shared memory, so that neighbouring threads touch neighbouring addresses.
// An odd pitch keeps the threads' own pages in different banks.
struct Staging {
  static constexpr int pitch = BE_N * (BE_N > BE_COLUMNS ? BE_N : BE_COLUMNS) | 1;
  Number tile[BE_BLOCK * pitch];
  long long offsets[BE_BLOCK];
};

// Threads past the last page repeat it, so that all reach every barrier, and store nothing.
struct BlockPages {
  const Arguments& arguments;
  Staging& staging;
  const long long first;
  const int count, own;

  BE_INLINE const Number* data(int array) const {
    return reinterpret_cast<const Number*>(arguments.inputs[array].address);
  }

  BE_INLINE long long offset(int array) const {
    long long page = first + smaller(own, count - 1), total = 0;
    for (int axis = int(arguments.axes) - 1; axis > 0; --axis) {
      total += page % arguments.lengths[axis] * arguments.inputs[array].batch[axis];
      page /= arguments.lengths[axis];
    }
    return total + page * arguments.inputs[array].batch[0];
  }

  BE_INLINE bool present(int array) const { return data(array); }
  BE_INLINE bool fresh(int) const { return true; }
  BE_INLINE int columns(int) const { return BE_COLUMNS; }
  BE_INLINE Number number(int array) const { return data(array)[offset(array)]; }

  BE_INLINE void load(int array, Number* x, Window window) const {
    const Input& input = arguments.inputs[array];
    const int columns = window.width, entries = BE_N * columns;
    staging.offsets[own] = offset(array);
    __syncthreads();
    for (int i = own; i < BE_BLOCK * entries; i += BE_BLOCK) {
      const int page = i / entries, entry = i % entries;
      const long long at =
          entry / columns * input.row + (window.first + entry % columns) * input.column;
      staging.tile[page * Staging::pitch + entry] =
          entry % columns < window.count ? data(array)[staging.offsets[page] + at] : Number{};
    }
    __syncthreads();
    for (int entry = 0; entry < entries; ++entry)
      x[entry] = staging.tile[own * Staging::pitch + entry];
  }

  BE_INLINE void store(int array, const Number* x, Window window) const {
    const int entries = BE_N * window.width, columns = array == array_result ? BE_N : BE_COLUMNS;
    Number* result =
        reinterpret_cast<Number*>(arguments.results[array - array_result]) + first * BE_N * columns;
    for (int entry = 0; entry < entries; ++entry)
      staging.tile[own * Staging::pitch + entry] = x[entry];
    __syncthreads();
    for (int i = own; i < count * entries; i += BE_BLOCK)
      if (i % window.width < window.count)
        result[i / window.width * columns + window.first + i % window.width] =
            staging.tile[i / entries * Staging::pitch + i % entries];
    __syncthreads();
  }
};

}  // namespace

extern "C" __global__ void __launch_bounds__(BE_BLOCK)
    batched_expm(const __grid_constant__ Arguments arguments) {
  __shared__ Staging staging;
  const long long first = (long long)blockIdx.x * BE_BLOCK;
  const int count = int(smaller<long long>(arguments.pages - first, BE_BLOCK));
  BlockPages pages{arguments, staging, first, count, int(threadIdx.x)};
  Number scratch[1];
  Arena<Number> arena{scratch};
  const Space space(BE_N, arena);
  Exponential<Space> core({space, arena}, arguments.recipe);
  BE_OPERATION({{space, arena}, core, 1, false}).run(pages);
}
