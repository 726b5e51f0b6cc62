// What white noise does to a system.
#include "algorithm/operations/diffusion.h"
#include "algorithm/operations/diffusion_reverse.h"
#include "algorithm/operations/noise.h"
#include "algorithm/operations/noise_reverse.h"
#include "algorithm/operations/stationary.h"
#include "cpu/pages/work.h"

namespace {

// Reflections sum along rows, which is slow in the page space where a row is one vector, or short
// because G is narrow. Such a factor stays in lanes. The choice rests on the shapes alone.
template <template <class> class OperationIn>
bool work_on_factor(const Job& job) {
  using Lanes = LaneSpace<V, parts, 0>;
  const bool narrow = 4 * job.columns[OperationIn<Lanes>::Slots::G] <= job.n;
  const int largest = narrow ? (parts == 1 ? largest_in_lanes : 16) : Traits<V>::lanes;
  if (job.n > 4 && job.n <= largest) return work<Lanes, LanePages, OperationIn>(job);
  return work_in_a_space<OperationIn>(job);
}

}  // namespace

BE_WORKER(noise) = work_in_a_space<Noise>;
BE_WORKER(noise_reverse) = work_in_a_space<NoiseReverse>;
BE_WORKER(stationary) = work_in_a_space<Stationary>;
BE_WORKER(diffusion) = work_on_factor<Diffusion>;
BE_WORKER(diffusion_reverse) = work_on_factor<DiffusionReverse>;
