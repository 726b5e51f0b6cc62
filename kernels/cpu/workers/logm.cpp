// The logarithm and its gradient.
#include "algorithm/operations/logm_reverse.h"
#include "cpu/pages/work.h"

BE_WORKER(logm) = work_in_a_space<Logm>;
BE_WORKER(logm_reverse) = work_in_a_space<LogmReverse>;
