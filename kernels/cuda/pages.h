// Moves the pages of a warp group between global memory and its threads. They pass through shared
// memory, so that neighbouring threads touch neighbouring addresses.
#pragma once

#include "contract/cuda.h"
#include "spaces/team_space.h"

namespace {

// One page's place in the batch. Those past the end repeat the last, and store nothing.
struct Position {
  const DeviceArrays& arrays;
  long long line, index;  // of the other axes, and along the last
  bool valid;

  BE_INLINE Position(const DeviceArrays& arrays, long long page) : arrays(arrays), line(0) {
    index = smaller(page, arrays.pages - 1);
    if (arrays.axes > 1) {
      line = index / arrays.lengths[arrays.axes - 1];
      index -= line * arrays.lengths[arrays.axes - 1];
    }
    valid = page < arrays.pages && index < arrays.last_length;
    index = smaller(index, arrays.last_length - 1);
  }

  // `fold` is how many pages share a place in the array.
  BE_INLINE long long offset(const DeviceArray& array, long long fold = 1) const {
    long long rest = line,
              total = (fold > 1 ? index / fold : index) * array.batch_strides[arrays.axes - 1];
    _Pragma("unroll 1") for (int axis = int(arrays.axes) - 2; axis > 0; --axis) {
      total += rest % arrays.lengths[axis] * array.batch_strides[axis];
      rest /= arrays.lengths[axis];
    }
    return total + rest * array.batch_strides[0];
  }
};

template <class Space, int pages = WarpGroup<Space::team>::pages>
struct Staging {
  // The odd pitch keeps the pages in different banks, and the alignment lets a complex number move
  // in one access.
  alignas(16) typename Space::Number page[pages][Space::fixed_order * Space::fixed_order | 1];
  long long offset[pages];
  bool valid[pages];
};

template <class Space, bool folds>
struct WarpGroupPages {
  using Number = typename Space::Number;
  using Group = WarpGroup<Space::team>;
  static constexpr int N = Space::fixed_order, entries = N * N, pages = Group::pages;
  static constexpr int rounds = (pages * entries + Group::threads - 1) / Group::threads;

  const Space& space;
  const DeviceArrays& arrays;
  Staging<Space>& staging;
  const Position position;
  const int rank;  // in the warp group
  const bool first_turn;

  BE_INLINE Number* data(int slot) const {
    return reinterpret_cast<Number*>(arrays.each[slot].address);
  }
  BE_INLINE bool is_scalar(int slot) const { return slot == slot_t && arrays.has_scalar_time; }
  BE_INLINE bool has(int slot) const { return data(slot) || is_scalar(slot); }
  BE_INLINE bool changed(int) const { return true; }
  BE_INLINE long long columns(int slot) const { return arrays.each[slot].columns; }
  BE_INLINE Number number(int slot) const {
    using Real = typename Space::Real;
    if (is_scalar(slot)) return Field<Real, Space::parts>::of(Real(arrays.scalar_time));
    return data(slot)[position.offset(arrays.each[slot])];
  }

  BE_INLINE void share_offsets(const DeviceArray& array, long long fold) const {
    Group::sync();  // the staging lies where the shared tiles do
    if (rank % Space::team == 0) {
      staging.offset[rank / Space::team] = position.offset(array, fold);
      staging.valid[rank / Space::team] = position.valid;
    }
  }

  // visit(round, page, entry, its offset in the page), for this thread's share of `count` pages.
  template <class Visit>
  BE_INLINE void each_entry(const DeviceArray& array, Window window, int count, Visit visit) const {
    BE_UNROLL for (int round = 0; round < rounds; ++round) {
      const int at = round * Group::threads + rank, page = at / entries, entry = at % entries;
      const int i = entry / N, j = entry % N;
      if (page < count && i < array.rows && j < window.count)
        visit(round, page, entry, i * array.row_stride + (window.first + j) * array.column_stride);
    }
  }

  BE_INLINE void load(int slot, Number* x, Window window) const {
    const DeviceArray& from = arrays.each[slot];
    share_offsets(from, 1);
    Group::sync();
    // All loads start before the first is used, so that the warp waits for memory only once.
    Number loaded[rounds] = {};
    each_entry(from, window, pages, [&](int round, int page, int, long long offset) {
      loaded[round] = data(slot)[staging.offset[page] + offset];
    });
    each_entry(from, window, pages, [&](int round, int page, int entry, long long) {
      staging.page[page][entry] = loaded[round];
    });
    Group::sync();
    const Number* own = staging.page[rank / Space::team];
    space.each_cell([&](int at, int i, int j) {
      x[at] = i < N && j < window.count ? own[i * N + j] : Number{};
    });
  }

  BE_INLINE void store(int slot, const Number* x, Window window) const {
    const DeviceArray& to = arrays.each[slot];
    share_offsets(to, folds && to.folded ? arrays.turns * pages : 1);
    Number* own = staging.page[rank / Space::team];
    space.each_cell([&](int at, int i, int j) {
      if (i < N && j < N) own[i * N + j] = x[at];
    });
    Group::sync();
    if (folds && to.folded) return fold(slot, window);
    each_entry(to, window, pages, [&](int, int page, int entry, long long offset) {
      if (staging.valid[page])
        data(slot)[staging.offset[page] + offset] = staging.page[page][entry];
    });
  }

  BE_INLINE void store_gradient(int slot, const Number* x, Window window) const {
    store(slot, x, window);
  }

  // The same thread adds to the same entry at each turn, so the order is fixed.
  BE_INLINE void fold(int slot, Window window) const {
    if (!staging.valid[0]) return;
    each_entry(arrays.each[slot], window, 1, [&](int, int, int entry, long long offset) {
      Number sum = staging.page[0][entry];
      for (int page = 1; page < pages && staging.valid[page]; ++page)
        sum = sum + staging.page[page][entry];
      Number& total = data(slot)[staging.offset[0] + offset];
      total = first_turn ? sum : total + sum;
    });
  }

  BE_INLINE void store_number(int slot, Number value) const {
    if (position.valid && rank % Space::team == 0)
      data(slot)[position.offset(arrays.each[slot])] = value;
  }
};

}  // namespace
