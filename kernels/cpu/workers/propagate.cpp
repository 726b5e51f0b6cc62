#include "cpu/recurrence.h"
#include "cpu/worker.h"

BE_WORKER(propagate) = work_on_recurrence<Real, parts>;
