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
  struct Tile {
    Cell cell[count];
  };
  struct Pair {
    Tile l, m;
  };

  static BE_INLINE Tile tile(const Cell* x) {
    Tile found;
    BE_COPY(found.cell, x, sizeof found);
    return found;
  }
  static BE_INLINE void put(Cell* x, Tile from) { BE_COPY(x, from.cell, sizeof from); }

  template <class Stage>
  static __noinline__ auto call(Team team, Tile x, Tile y, Stage stage) {
    __builtin_assume(__isShared(&team.tiles));  // which the compiler may not see through a call
    return stage(team, x.cell, y.cell);
  }

  BE_INLINE void multiply(Cell* out, const Cell* a, const Cell* b, int columns,
                          bool add = false) const {
    const Tile product = call(*this, tile(a), tile(b), [columns](Team team, Cell* a, Cell* b) {
      team.multiply(a, a, b, columns);
      return tile(a);
    });
    BE_UNROLL for (int i = 0; i < count; ++i) out[i] =
        add ? product.cell[i] + out[i] : product.cell[i];
  }

  BE_INLINE void qr_update(Cell* l, Cell* m, int columns) const {
    const Pair found = call(*this, tile(l), tile(m), [columns](Team team, Cell* l, Cell* m) {
      team.qr_update(l, m, columns);
      return Pair{tile(l), tile(m)};
    });
    put(l, found.l);
    put(m, found.m);
  }

  BE_INLINE void qr_undo(Cell* l, Cell* m, const Cell* reflections, int) const {
    const Pair found = call(*this, tile(l), tile(reflections), [](Team team, Cell* l, Cell* v) {
      Tile m;
      team.qr_undo(l, m.cell, v, team.order());
      return Pair{tile(l), m};
    });
    put(l, found.l);
    put(m, found.m);
  }

  BE_INLINE void back_substitute(Cell* x, const Cell* upper) const {
    put(x, call(*this, tile(x), tile(upper), [](Team team, Cell* x, Cell* upper) {
          team.back_substitute(x, upper);
          return tile(x);
        }));
  }
};

}  // namespace
