// The light operations of one build, each as a single function, so that small pages stay in
// registers.
#define BE_FLAT
#include "cpu/work.h"

bool BE_LIGHT_WORKER(BE_WORKER)(const Job& job) { return find_worker<true>(job.operation)(job); }
