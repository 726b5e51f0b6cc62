// What white noise does to a system.
#include "algorithm/diffusion.h"
#include "algorithm/diffusion_reverse.h"
#include "algorithm/noise.h"
#include "algorithm/noise_reverse.h"
#include "algorithm/stationary.h"
#include "cpu/work.h"

namespace {

// The reflections of a narrow G have short rows, which leave the page space's vectors idle. So such
// a factor stays in lanes up to a higher order. The choice rests on the shapes alone.
template <template <class> class OperationIn>
bool work_on_factor(const Job& job) {
  using Lanes = LaneSpace<V, parts, 0>;
  const bool narrow = 4 * job.columns[OperationIn<Lanes>::Slots::G] <= job.n;
  if (narrow && job.n > 4 && job.n <= (parts == 1 ? 24 : 16))
    return work<Lanes, LanePages, OperationIn>(job);
  return work_in_a_space<OperationIn>(job);
}

}  // namespace

BE_WORKER(noise) = work_in_a_space<Noise>;
BE_WORKER(noise_reverse) = work_in_a_space<NoiseReverse>;
BE_WORKER(stationary) = work_in_a_space<Stationary>;
BE_WORKER(diffusion) = work_on_factor<Diffusion>;
BE_WORKER(diffusion_reverse) = work_on_factor<DiffusionReverse>;
