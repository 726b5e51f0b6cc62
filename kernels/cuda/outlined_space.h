// A team's space whose long stages are called, and not inlined. NVRTC's time grows faster than the
// length of a function, so this is for the longest kernel. Tiles go in and out by value, which
// keeps them in registers.
#pragma once

#include "spaces/team_space.h"

namespace {

template <class Team>
struct OutlinedSpace : Team {
  using Team::Team;
  using Cell = typename Team::Cell;
  static constexpr int count = Team::fixed_cells;
  struct Pair {
    Cell x[count], y[count];
  };

  template <class Stage>
  static __noinline__ Pair call(Team team, Pair pair, Stage stage) {
    __builtin_assume(__isShared(&team.tiles));  // which the compiler may not see through a call
    stage(team, pair.x, pair.y);
    return pair;
  }

  // What stage(team, x, y) makes of copies of x and y.
  template <class Stage>
  BE_INLINE Pair after(const Cell* x, const Cell* y, Stage stage) const {
    Pair pair;
    BE_COPY(pair.x, x, sizeof pair.x);
    BE_COPY(pair.y, y, sizeof pair.y);
    return call(*this, pair, stage);
  }

  BE_INLINE void multiply(Cell* out, const Cell* a, const Cell* b, int columns,
                          bool add = false) const {
    const Pair found =
        after(a, b, [=](Team team, Cell* x, Cell* y) { team.multiply(x, x, y, columns); });
    BE_UNROLL for (int i = 0; i < count; ++i) out[i] = add ? found.x[i] + out[i] : found.x[i];
  }

  BE_INLINE void qr_update(Cell* l, Cell* m, int columns) const {
    const Pair found =
        after(l, m, [=](Team team, Cell* x, Cell* y) { team.qr_update(x, y, columns); });
    BE_COPY(l, found.x, sizeof found.x);
    BE_COPY(m, found.y, sizeof found.y);
  }

  BE_INLINE void qr_undo(Cell* l, Cell* m, const Cell* reflections, int) const {
    const Pair found = after(l, reflections, [](Team team, Cell* x, Cell* y) {
      Cell rest[count];
      team.qr_undo(x, rest, y, team.order());
      BE_COPY(y, rest, sizeof rest);
    });
    BE_COPY(l, found.x, sizeof found.x);
    BE_COPY(m, found.y, sizeof found.y);
  }

  BE_INLINE void back_substitute(Cell* x, const Cell* upper) const {
    const Pair found =
        after(x, upper, [](Team team, Cell* x, Cell* y) { team.back_substitute(x, y); });
    BE_COPY(x, found.x, sizeof found.x);
  }
};

}  // namespace
