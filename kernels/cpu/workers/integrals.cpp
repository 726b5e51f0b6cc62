// The derivative and the integrals of the exponential, with their reverse operations.
#include "algorithm/expm_reverse.h"
#include "algorithm/frechet.h"
#include "algorithm/hold.h"
#include "algorithm/hold_reverse.h"
#include "algorithm/phi.h"
#include "algorithm/phi_reverse.h"
#include "cpu/work.h"

BE_WORKER(expm_reverse) = work_in_a_space<ExpmReverse>;
BE_WORKER(frechet) = work_in_a_space<Frechet>;
BE_WORKER(phi) = work_in_a_space<Phi>;
BE_WORKER(phi_reverse) = work_in_a_space<PhiReverse>;
BE_WORKER(hold) = work_in_a_space<Hold>;
BE_WORKER(hold_reverse) = work_in_a_space<HoldReverse>;
