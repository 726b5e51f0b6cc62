// The entry to one build, with all operations but the light ones. They share their larger stages.
#include "cpu/work.h"

bool BE_WORKER(const Job& job) {
  const Worker worker = find_worker<false>(job.operation);
  return worker ? worker(job) : BE_LIGHT_WORKER(BE_WORKER)(job);
}
