// The derivative and the integrals of the exponential, with their reverse operations.
#include "algorithm/operations/expm_reverse.h"
#include "algorithm/operations/frechet.h"
#include "algorithm/operations/hold.h"
#include "algorithm/operations/hold_reverse.h"
#include "algorithm/operations/phi.h"
#include "algorithm/operations/phi_reverse.h"
#include "cpu/pages/work.h"

BE_WORKER(expm_reverse) = work_in_a_space<ExpmReverse>;
BE_WORKER(frechet) = work_in_a_space<Frechet>;
BE_WORKER(phi) = work_in_a_space<Phi>;
BE_WORKER(phi_reverse) = work_in_a_space<PhiReverse>;
BE_WORKER(hold) = work_in_a_space<Hold>;
BE_WORKER(hold_reverse) = work_in_a_space<HoldReverse>;
