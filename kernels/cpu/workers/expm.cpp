// The exponential, inlined into one function a space, so that small pages stay in registers.
#define BE_FLAT
#include "algorithm/expm.h"
#include "algorithm/expm1.h"
#include "cpu/work.h"

BE_WORKER(expm) = work_in_a_space<Expm>;
BE_WORKER(expm1) = work_in_a_space<Expm1>;
