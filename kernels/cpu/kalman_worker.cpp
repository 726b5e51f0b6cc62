// The Kalman filter and its reverse. They work in double precision, so this file is compiled only
// once for each build, BE_BUILD, and serves both real dtypes.
#include "algorithm/loops/kalman_reverse.h"
#include "cpu/tracks/matrix_tracks.h"

namespace {

using Lanes = Vector<double>;

template <int n, int p, template <class> class OperationIn>
bool follow_with_sizes(const Job& job, const Run& run, bool is_single) {
  if (4 * run.pages > Traits<Lanes>::lanes && run.pages > 1 && job.n <= largest_in_lanes)
    return follow<MatrixTracks<Lanes, n, p>, OperationIn>(job, run, Traits<Lanes>::lanes,
                                                          is_single);
  return follow<MatrixTracks<double, n, p>, OperationIn>(job, run, 1, is_single);
}

template <template <class> class OperationIn>
bool follow_in_a_space(const Job& job, const Run& run, bool is_single) {
  const std::ptrdiff_t p = job.columns[slot_y];
  if (job.n == 1 && p == 1) return follow_with_sizes<1, 1, OperationIn>(job, run, is_single);
  if (job.n == 2 && p == 1) return follow_with_sizes<2, 1, OperationIn>(job, run, is_single);
  if (job.n == 3 && p == 1) return follow_with_sizes<3, 1, OperationIn>(job, run, is_single);
  if (job.n == 4 && p == 1) return follow_with_sizes<4, 1, OperationIn>(job, run, is_single);
  if (job.n == 4 && p == 2) return follow_with_sizes<4, 2, OperationIn>(job, run, is_single);
  return follow_with_sizes<0, 0, OperationIn>(job, run, is_single);
}

template <template <class> class OperationIn, bool is_single>
bool follow_run(const Job& job, const Run& run) {
  return follow_in_a_space<OperationIn>(job, run, is_single);
}

}  // namespace

// The names that cpu/launch.cpp looks for.
#define BE_NAMED_WORKERS(name, build, Class)                                          \
  extern const Worker name##_##build##_float_1 = each_run<follow_run<Class, true>>;   \
  extern const Worker name##_##build##_double_1 = each_run<follow_run<Class, false>>; \
  extern const Worker name##_##build##_float_2 = nullptr, name##_##build##_double_2 = nullptr
#define BE_REAL_WORKERS(name, build, Class) BE_NAMED_WORKERS(name, build, Class)

BE_REAL_WORKERS(kalman, BE_BUILD, Kalman);
BE_REAL_WORKERS(kalman_reverse, BE_BUILD, KalmanReverse);
