// The exponential, inlined into one function a space, so that small pages stay in registers.
#define BE_FLAT
#include "algorithm/operations/expm.h"
#include "cpu/pages/work.h"

BE_WORKER(expm) = work_in_a_space<Expm>;
