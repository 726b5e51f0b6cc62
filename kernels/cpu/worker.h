// Each file of cpu/workers/ is compiled once for each build and dtype, with BE_VECTOR_BYTES,
// BE_REAL, BE_PARTS, and all three in BE_SUFFIX. Operations that share stages share a file, which
// compiles those stages only once.
#pragma once

#include "cpu/job.h"
#include "spaces/simd.h"

#define BE_JOIN(name, suffix) name##_##suffix
#define BE_SUFFIXED(name, suffix) BE_JOIN(name, suffix)
// What cpu/launch.cpp calls for the operation of this name.
#define BE_WORKER(name) extern const Worker BE_SUFFIXED(name, BE_SUFFIX)

namespace {

using Real = BE_REAL;
using V = Vector<Real>;
constexpr int parts = BE_PARTS;

}  // namespace
