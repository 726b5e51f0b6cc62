// The kernel that the launcher looks for, whose body follows `BE_ENTRY`.
#pragma once

#include "contract/cuda.h"

// Without the mark, which needs sm_70, each thread would copy the arguments that it indexes.
#if __CUDA_ARCH__ >= 700
#define BE_IN_PLACE __grid_constant__
#else
#define BE_IN_PLACE
#endif

// Asked for one block alone, ptxas does not spill to make room for more.
#define BE_ENTRY                                              \
  extern "C" __global__ void __launch_bounds__(BE_THREADS, 1) \
      batched_expm(const BE_IN_PLACE Arguments<BE_REAL> arguments)
