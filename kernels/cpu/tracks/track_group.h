// What the CPU's spaces of tracks share: where the tracks at hand lie in memory, and their loop.
#pragma once

#include <algorithm>

#include "cpu/job.h"
#include "spaces/simd.h"
#include "spaces/tracks.h"

namespace {

// One array of the tracks at hand. Strides count bytes.
struct TrackArray {
  char* first;  // null for an array that the task does not have
  std::ptrdiff_t track_stride, step_stride, entry_stride;
  int tracks, width;
  bool is_widened;   // whether it holds floats, for a space that works in double precision
  bool varies;       // whether it has a row for each step
  bool is_folded;    // whether it takes the sum over the run's tracks
  bool holds_sums;   // whether earlier tracks of the run have left their sums in it
  const int* index;  // of each track from `first` on, unless they are consecutive

  // Lanes beyond the last track repeat it.
  BE_INLINE char* row(int track, long long step) const {
    track = std::min(track, tracks - 1);
    return first + (index ? index[track] : track) * track_stride + step * step_stride;
  }

  // Bytes from a span's rows to those that come next, which after the last span are the next
  // tracks'.
  BE_INLINE std::ptrdiff_t ahead(Span span) const {
    return (span.next - span.first) * step_stride + (span.ends_loop ? tracks * track_stride : 0);
  }
};

// Some tracks of a run. Only the filter takes more than one group of `size` at once.
struct TrackGroup {
  const Job& job;
  const Run& run;
  int size;  // of a full group
  int start, count;
  bool is_widened = false;
  const int* order = nullptr;  // in which the run's tracks are taken, if not in their own

  BE_INLINE long long steps() const { return job.steps; }
  BE_INLINE bool has(int slot) const { return job.rows[slot]; }
  BE_INLINE std::ptrdiff_t columns(int slot) const { return job.columns[slot]; }
  BE_INLINE bool varies(int slot) const { return job.rows[slot] > 1; }

  BE_INLINE TrackArray array(int slot, int group = 0) const {
    const Strides& strides = job.strides[slot];
    const bool folded = job.folded >> slot & 1;
    const int first = start + group * size;
    return {has(slot) ? run.first[slot] + (order ? 0 : first) * strides.page : nullptr,
            strides.page,
            varies(slot) ? strides.row : 0,
            strides.column,
            std::min(size, count - group * size),
            int(columns(slot)),
            is_widened,
            varies(slot),
            folded,
            folded && start > 0,
            order ? order + first : nullptr};
  }

  // How many steps keep the buffers of all arrays that vary within so many entries of a track.
  int steps_within(std::ptrdiff_t entries, int most) const {
    std::ptrdiff_t step_entries = 1;
    for (int slot = 0; slot < job.slots; ++slot) step_entries += varies(slot) ? columns(slot) : 0;
    while (most > 1 && most * step_entries > entries) most /= 2;
    return most;
  }
};

// Scratch for a vector. With a size that is fixed at compile time it can stay in registers.
template <class Cell, int fixed>
struct TrackVector {
  Cell cell[fixed];

  template <class Space>
  BE_INLINE TrackVector(Space&, int) {}
  BE_INLINE operator Cell*() { return cell; }
  // This takes the other's value, and leaves it undefined.
  BE_INLINE void take(TrackVector& other) {
    BE_UNROLL for (int i = 0; i < fixed; ++i) cell[i] = other.cell[i];
  }
};

template <class Cell>
struct TrackVector<Cell, 0> {
  Cell* cell;

  template <class Space>
  BE_INLINE TrackVector(Space& space, int entries) : cell(space.arena.take(space.cells(entries))) {}
  BE_INLINE operator Cell*() { return cell; }
  BE_INLINE void take(TrackVector& other) { std::swap(cell, other.cell); }
};

// Called for each block as rows are gone through, this fetches every line that lies so many bytes
// ahead of them. Spread out like this, the fetches overlap with the work.
template <class Real>
BE_INLINE void prefetch_block(const Real* const* rows, long at, std::ptrdiff_t ahead) {
  constexpr int per_line = 64 / 16, depth = Columns<Real>::depth,
                share = std::max(1, Columns<Real>::lanes / per_line);
  const int first = int(at / depth % per_line) * share % Columns<Real>::lanes;
  for (int i = 0; i < share; ++i)
    __builtin_prefetch(reinterpret_cast<const char*>(rows[first + i] + at) + ahead, 0, 2);
}

// visit(e, column) for each of so many consecutive reals, at least a block's depth of them. Lane l
// of the column comes from rows[l]. The last block overlaps the one before.
template <class Real, class Visit>
BE_INLINE void each_column(const Real* const* rows, long reals, std::ptrdiff_t ahead, Visit visit) {
  using Block = Columns<Real>;
  for (long next = 0; next < reals; next += Block::depth) {
    const long e = std::min(next, reals - Block::depth);
    prefetch_block(rows, next, ahead);
    const Block block = Block::gather([&](int lane) BE_LAMBDA { return rows[lane] + e; });
    BE_UNROLL for (int k = 0; k < Block::depth; ++k) visit(e + k, block.column[k]);
  }
}

// Follows some tracks, so many at a time; false if there is no memory.
template <class Space, template <class> class OperationIn>
BE_OUTLINED bool follow(TrackGroup tracks, int at_once) {
  using Cell = typename Space::Cell;
  const int end = tracks.start + tracks.count;
  tracks.count = at_once;
  Space sizing(tracks, nullptr);
  OperationIn<Space>{sizing};
  auto* memory = static_cast<Cell*>(scratch_memory((sizing.arena.used + 1) * sizeof(Cell)));
  for (; memory && tracks.start < end; tracks.start += at_once) {
    tracks.count = std::min(at_once, end - tracks.start);
    Space space(tracks, memory);
    OperationIn<Space>(space).run();
  }
  return memory;
}

template <class Space, template <class> class OperationIn>
bool follow(const Job& job, const Run& run, int group_size = Space::tracks) {
  return follow<Space, OperationIn>({job, run, group_size, 0, run.pages}, group_size);
}

// A worker that chooses a space for each run.
template <bool (*follow_run)(const Job&, const Run&)>
bool each_run(const Job& job) {
  for (Run run; next_run(job.queue, run);)
    if (!follow_run(job, run)) return false;
  return true;
}

}  // namespace
