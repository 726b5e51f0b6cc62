// A whole page in the registers of one CUDA thread: a team of one, which needs no shared tiles.
#pragma once

#include "spaces/lane_space.h"

namespace {

// A narrower matrix is padded to a square one, so that no index depends on the task.
template <class Real, int parts, int N>
struct ThreadSpace : LaneSpace<Real, parts, N> {
  using Cell = NumberOf<Real, parts>;
  static constexpr int team = 1;
  static constexpr bool has_memory = false;
  struct SharedTiles {};

  BE_INLINE ThreadSpace(SharedTiles&, int) : ThreadSpace::LaneSpace(N) {}

  BE_INLINE int cells(int = N) const { return N * N; }

  template <class Visit>
  BE_INLINE void each_cell(Visit visit) const {
    BE_UNROLL for (int at = 0; at < N * N; ++at) visit(at, at / N, at % N);
  }

  BE_INLINE void qr_update(Cell* l, Cell* m, int) const {
    ThreadSpace::LaneSpace::qr_update(l, m, N);
  }

  BE_INLINE void qr_undo(Cell* l, Cell* m, const Cell* reflections, int) const {
    ThreadSpace::LaneSpace::qr_undo(l, m, reflections, N);
  }

  BE_INLINE void multiply(Cell* out, const Cell* a, const Cell* b, int, bool add = false) const {
    ThreadSpace::LaneSpace::multiply(out, a, b, N, add);
  }
};

}  // namespace
