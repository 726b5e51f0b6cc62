// The linear recurrence and its reverse.
#include "algorithm/loops/propagate.h"
#include "algorithm/loops/propagate_reverse.h"
#include "cpu/tracks/diagonal_tracks.h"
#include "cpu/tracks/one_track.h"
#include "cpu/tracks/row_tracks.h"
#include "cpu/worker.h"

namespace {

constexpr int lanes = Traits<V>::lanes;
using Forward = Propagate<RowTracks<Real, parts>>::Slots;
using Backward = PropagateReverse<RowTracks<Real, parts>>::Slots;

template <template <class> class OperationIn, int n>
bool follow_alone(const Job& job, const Run& run) {
  if constexpr (n > 2)
    if (job.n < n) return follow_alone<OperationIn, n - 1>(job, run);
  return follow<OneTrack<Real, n>, OperationIn>(job, run);
}

template <template <class> class OperationIn, class Lane, int n>
bool follow_in_lanes(const Job& job, const Run& run) {
  if constexpr (n > 1)
    if (job.n < n) return follow_in_lanes<OperationIn, Lane, n - 1>(job, run);
  return follow<LaneTracks<Lane, parts, n>, OperationIn>(job, run);
}

// The slots are those of the operation's matrices. All spaces give the same bits.
template <template <class> class OperationIn, int... matrix_slots>
bool follow_in_a_space(const Job& job, const Run& whole) {
  Run run = whole;
  if constexpr (parts == 1)
    if (job.n == 1 && !follow_diagonally<V, OperationIn>(job, run)) return false;
  if (run.pages == 0) return true;
  constexpr int largest_fixed = 4 / parts, largest_alone = std::clamp(lanes, 4, 8);
  const bool is_shared = ((job.strides[matrix_slots].page == 0) && ...);
  const bool is_square = ((job.columns[matrix_slots] <= job.n * job.n) && ...);
  const bool fills_lanes = 2 * run.pages > lanes;
  // A matrix for each track and step is read faster as one stream than as one for each lane.
  const bool streams =
      parts == 1 && job.n > 2 && job.rows[Forward::Ad] > 1 && job.strides[Forward::Ad].page != 0;
  if (job.n <= largest_fixed && 4 * run.pages > lanes && !streams)
    return follow_in_lanes<OperationIn, V, largest_fixed>(job, run);
  if (job.n <= parts) return follow_in_lanes<OperationIn, Real, parts>(job, run);
  if constexpr (parts == 1)
    if (job.n <= largest_alone && is_square && !(is_shared && fills_lanes))
      return follow_alone<OperationIn, largest_alone>(job, run);
  using Rows = RowTracks<Real, parts>;
  if (is_shared) return follow<Rows, OperationIn>(job, run, std::min(run.pages, Rows::tracks));
  if (job.n < 12 && fills_lanes) return follow<LaneTracks<V, parts, 0>, OperationIn>(job, run);
  return follow<Rows, OperationIn>(job, run, 1);
}

}  // namespace

BE_WORKER(propagate) =
    each_run<follow_in_a_space<Propagate, Forward::Ad, Forward::Bd, Forward::Gd>>;
BE_WORKER(propagate_reverse) =
    each_run<follow_in_a_space<PropagateReverse, Backward::Ad, Backward::Bd, Backward::Gd,
                               Backward::grad_Ad, Backward::grad_Bd, Backward::grad_Gd>>;
