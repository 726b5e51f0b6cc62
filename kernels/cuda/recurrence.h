// The GPU's loop over a trajectory. Thread i of a team has entry i of the state and row i of Ad.
#pragma once

#include "algorithm/propagate.h"
#include "cuda/pages.h"

namespace {

template <int team, class Real>
BE_INLINE Real from_thread(Real x, int j) {
  return __shfl_sync(whole_warp, x, j, team);
}
template <int team, class Real>
BE_INLINE Complex<Real> from_thread(Complex<Real> z, int j) {
  return {from_thread<team>(z.re, j), from_thread<team>(z.im, j)};
}

// Threads past the order repeat the last row, and store nothing.
template <class Real, int parts, int N, int team>
BE_INLINE void follow_trajectory(const DeviceArrays& arrays, long long page, int rank) {
  using Number = NumberOf<Real, parts>;
  const Position position(arrays, page);
  const Trajectory<Number> trajectory([&](int slot) -> Sequence<Number> {
    constexpr long long size = sizeof(Number);
    const DeviceArray& array = arrays.each[slot];
    const auto* first =
        reinterpret_cast<const char*>(array.address + size * position.offset(array));
    return {first, array.rows > 1 ? size * array.row_stride : 0, size * array.column_stride,
            array.columns};
  });
  const DeviceArray& result = arrays.each[6];
  const int i = smaller(rank, N - 1);
  Number* states = reinterpret_cast<Number*>(result.address) + position.offset(result) + i;
  Number row[N], x = trajectory.x0.at(0, i);
  for (long long step = 0; step < result.rows; ++step) {
    if (step == 0 || trajectory.ad.varies())
      BE_UNROLL for (int j = 0; j < N; ++j) row[j] = trajectory.ad.at(step, i * N + j);
    Number sum = trajectory.terms[0].at(step, i) + trajectory.terms[1].at(step, i);
    BE_UNROLL for (int j = 0; j < N; ++j) accumulate(sum, row[j], from_thread<team>(x, j));
    x = sum;
    Real nan_or_zero =
        binade(x) - binade(x);  // NaN for a state that is not finite, and otherwise 0
    BE_UNROLL for (int bit = 1; bit < team; bit *= 2) nan_or_zero +=
        __shfl_xor_sync(whole_warp, nan_or_zero, bit);
    if (position.valid && rank < N) states[step * N] = (1 + nan_or_zero) * x;
  }
}

}  // namespace
