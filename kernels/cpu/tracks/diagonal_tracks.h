// Several vectors of tracks of order 1, as one diagonal system. Where tracks lie side by side and
// steps far apart, as in a layer, one vector at a time would touch a new page of memory for every
// line of the cache that it reads.
#pragma once

#include "contract/sizes.h"
#include "cpu/tracks/lane_tracks.h"

namespace {

template <class Lane, int N>
struct DiagonalTracks : LaneTracks<Lane, 1, N> {
  using Lanes = LaneTracks<Lane, 1, N>;
  using Lanes::Lanes;
  using typename Lanes::Buffer;

  static BE_INLINE bool set_nan_unless_finite(Lane* x) {
    Lane flaws{};
    BE_UNROLL for (int i = 0; i < N; ++i) flaws += x[i] - x[i];
    if (!Traits<Lane>::any(flaws != flaws)) return false;
    for (int i = 0; i < N; ++i) x[i] -= x[i] - x[i];
    return true;
  }

  template <int, int, bool>
  struct Factor : Buffer {
    using Buffer::Buffer;
    BE_INLINE void add_product(Lane* sum, int k, const Lane* y) const {
      BE_UNROLL for (int i = 0; i < N; ++i) accumulate(sum[i], y[i], (*this)[k][i]);
    }
  };

  template <int>
  struct OuterSum : Summed<Buffer> {
    using Summed<Buffer>::Summed;
    BE_INLINE void add(Span span, int k, const Lane* w, const Lane* y) {
      Lane* sum = this->at(span, k);
      BE_UNROLL for (int i = 0; i < N; ++i) accumulate(sum[i], w[i], y[i]);
    }
  };
};

// Follows the whole blocks of a run's tracks, and takes them off it; false if there is no memory.
template <class Lane, template <class> class OperationIn>
bool follow_diagonally(const Job& job, Run& run) {
  constexpr int n = diagonal_vectors, lanes = Traits<Lane>::lanes;
  if (job.folded || run.pages < n * lanes) return true;
  Job wide = job;
  wide.n = n;
  for (int slot = 0; slot < job.slots; ++slot) {
    const std::ptrdiff_t stride = job.strides[slot].page;
    if (!job.rows[slot]) continue;
    if (job.columns[slot] != 1 || (stride != sizeof(RealOf<Lane>) && stride != 0)) return true;
    wide.columns[slot] = n;
    wide.strides[slot].column = lanes * stride;
  }
  for (; run.pages >= n * lanes; run.pages -= n * lanes) {
    if (!follow<DiagonalTracks<Lane, n>, OperationIn>({wide, run, lanes, 0, lanes}, lanes))
      return false;
    for (int slot = 0; slot < job.slots; ++slot)
      if (job.rows[slot]) run.first[slot] += n * lanes * job.strides[slot].page;
  }
  return true;
}

}  // namespace
