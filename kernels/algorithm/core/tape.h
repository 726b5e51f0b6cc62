// Going back through the steps of a recurrence, with room for only some of its states.
#pragma once

#include "spaces/space.h"

namespace {

// A `State` has `advance(level)`, and `visit(move)`, which calls move(cells, count) for its parts.
// With a slot for each step nothing is computed twice. With fewer, the states that are kept lie
// closer towards the end, and up to about capacity^2 / 2 steps each is computed at most twice.
template <class Cell, int most_slots>
struct Tape {
  const int capacity;
  const long slot_cells;
  Cell* const memory;
  int* const level;  // of each slot, held apart so that the rest can stay in registers
  int top = 0;

  BE_INLINE Tape(Arena<Cell>& arena, int (&levels)[most_slots], int capacity, long slot_cells)
      : capacity(capacity),
        slot_cells(slot_cells),
        memory(arena.take(capacity * slot_cells)),
        level(levels) {}

  // The state is at level 0.
  template <class State>
  BE_INLINE void begin(State& state) {
    top = 0;
    level[0] = 0;
    save(state);
  }

  // Brings the state to a level. Each call must ask for a lower one than the last.
  template <class State>
  BE_BULKY void seek(State& state, int target) {
    while (level[top] > target) --top;
    const Cell* from = memory + top * slot_cells;
    state.visit([&](Cell* x, int cells) BE_LAMBDA {
      copy(x, from, cells);
      from += cells;
    });
    for (int at = level[top], stop = at; at < target;) {
      const int gap = target - at, free = capacity - 1 - top;
      if (at == stop) stop += gap <= free + 1 ? 1 : (2 * gap + free + 1) / (free + 2);
      state.advance(at++);
      if (at == stop && at < target && free > 0) {
        level[++top] = at;
        save(state);
      }
    }
  }

  template <class State>
  BE_INLINE void save(State& state) {
    Cell* to = memory + top * slot_cells;
    state.visit([&](Cell* x, int cells) BE_LAMBDA {
      copy(to, x, cells);
      to += cells;
    });
  }
};

}  // namespace
