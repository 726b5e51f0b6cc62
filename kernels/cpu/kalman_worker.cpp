// The Kalman filter, its reverse and the smoother. They work in double precision, so this file is
// compiled only once for each build, BE_BUILD, and serves both real dtypes.
#include "algorithm/loops/kalman_reverse.h"
#include "algorithm/loops/smoother.h"
#include "cpu/tracks/gaps.h"
#include "cpu/tracks/matrix_tracks.h"

namespace {

using Lanes = Vector<double>;
constexpr int lanes = Traits<Lanes>::lanes;
using Given = KalmanReverse<MatrixTracks<double, 0>>::Slots;

// Orders up to n have code of their own, and more of it for one sensor.
template <template <class> class OperationIn, class Lane, int n>
bool follow_with_order(TrackGroup tracks, int at_once) {
  if constexpr (n > 0)
    if (tracks.job.n != n) return follow_with_order<OperationIn, Lane, n - 1>(tracks, at_once);
  tracks.size = Traits<Lane>::lanes;
  if constexpr (n > 0)
    if (tracks.columns(slot_y) == 1 && at_once == tracks.size)
      return follow<MatrixTracks<Lane, n, 1>, OperationIn>(tracks, at_once);
  return follow<MatrixTracks<Lane, n>, OperationIn>(tracks, at_once);
}

// Whether the tracks of a run have one model, and one sum for each gradient in it.
bool shares_model(const Job& job) {
  for (const int slot : {Given::Ad, Given::Qd, Given::C, Given::R, Given::P0, Given::grad_Ad,
                         Given::grad_Qd, Given::grad_C, Given::grad_R, Given::grad_P0})
    if (job.rows[slot] && job.strides[slot].page) return false;
  return true;
}

// Whole vectors of tracks that also miss the same entries go together. The rest are moved to the
// end of the order, and each has its own covariances. All ways give a track the same bits.
template <template <class> class OperationIn, int largest_fixed, class Stored>
bool follow_run(const Job& job, const Run& run) {
  const auto follow_apart = [](TrackGroup tracks) {
    if (4 * tracks.count > lanes && tracks.count > 1 && tracks.job.n <= largest_in_lanes)
      return follow_with_order<OperationIn, Lanes, largest_fixed>(tracks, lanes);
    return follow_with_order<OperationIn, double, largest_fixed>(tracks, 1);
  };
  TrackGroup tracks{job, run, lanes, 0, run.pages, sizeof(Stored) == 4};
  if (run.pages < lanes || !shares_model(job)) return follow_apart(tracks);
  const Gaps<Stored> gaps(job, run);
  int order[longest_run], rest = run.pages;
  tracks.order = order;
  for (int first = 0, like; first < run.pages; first += like) {
    like = gaps.like(first);
    tracks.count = like - like % lanes;
    std::copy_n(gaps.order + first, tracks.count, order + tracks.start);
    std::copy_n(gaps.order + first + tracks.count, like % lanes, order + (rest -= like % lanes));
    if (tracks.count && !follow_with_order<OperationIn, Lanes, largest_fixed>(tracks, tracks.count))
      return false;
    tracks.start += tracks.count;
  }
  tracks.count = run.pages - rest;
  return tracks.count == 0 || follow_apart(tracks);
}

}  // namespace

// The names that cpu/launch.cpp looks for.
#define BE_NAMED_WORKERS(name, build, ...)                                                   \
  extern const Worker name##_##build##_float_1 = each_run<follow_run<__VA_ARGS__, float>>;   \
  extern const Worker name##_##build##_double_1 = each_run<follow_run<__VA_ARGS__, double>>; \
  extern const Worker name##_##build##_float_2 = nullptr, name##_##build##_double_2 = nullptr
#define BE_REAL_WORKERS(name, build, ...) BE_NAMED_WORKERS(name, build, __VA_ARGS__)

BE_REAL_WORKERS(kalman, BE_BUILD, Kalman, 4);
BE_REAL_WORKERS(kalman_reverse, BE_BUILD, KalmanReverse, 4);
BE_REAL_WORKERS(smoother, BE_BUILD, Smoother, 0);
