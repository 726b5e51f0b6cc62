// Loads and stores of 1 x n pages, a vector of consecutive pages at a time.
#pragma once

#include "cpu/pages/transfer.h"

namespace {

// The pages from `start` on in one line of a run. Lanes past the run's end are not touched.
template <class Space>
struct LinePages {
  using Real = typename Space::Real;
  using V = typename Space::Lane;
  using Cell = typename Space::Cell;
  using Entry = NumberOf<Real, Space::parts>;
  static constexpr int parts = Space::parts;

  const Job& job;
  const Run& run;
  const int line, start, count;

  BE_INLINE bool has(int slot) const { return job.rows[slot]; }
  BE_INLINE bool changed(int) const { return true; }
  BE_INLINE std::ptrdiff_t columns(int slot) const { return job.columns[slot]; }

  BE_INLINE char* address(int slot, long long column) const {
    const Strides& strides = job.strides[slot];
    return run.first[slot] + line * strides.line + start * strides.page + column * strides.column;
  }

  static BE_INLINE Cell read(const char* from, std::ptrdiff_t stride, int count) {
    if (stride == sizeof(Entry)) return load_cell<V, parts>(from, count);
    if (stride == 0)
      return PageSpace<Real, parts>::everywhere(*reinterpret_cast<const Entry*>(from));
    return gather(from, stride, count);
  }

  static BE_INLINE void write(char* to, std::ptrdiff_t stride, int count, Cell x) {
    if (stride == sizeof(Entry)) store_cell(to, x, count);
    else scatter(to, stride, count, x);
  }

  static BE_INLINE Entry sum_of_first(Cell x, int count) {
    return sum_of_lanes(select(lane_numbers<V>() < Real(count), x, Cell{}));
  }

  BE_INLINE Cell number(int slot, long long column = 0) const {
    return read(address(slot, column), job.strides[slot].page, count);
  }

  BE_INLINE void store_number(int slot, Cell x, long long column = 0) const {
    write(address(slot, column), job.strides[slot].page, count, x);
  }

  BE_INLINE void load(int slot, Cell* x, Window window) const { *x = number(slot, window.first); }
  BE_INLINE void store(int slot, const Cell* x, Window window) const {
    store_number(slot, *x, window.first);
  }

  // A folded result is summed over the lines of a run, or else over the pages of its one line.
  BE_INLINE void store_gradient(int slot, const Cell* x, Window window) const {
    if (!(job.folded >> slot & 1)) return store(slot, x, window);
    if (job.strides[slot].page != 0)
      return store_number(slot, line > 0 ? number(slot, window.first) + *x : *x, window.first);
    const Entry sum = sum_of_first(*x, count);
    Entry& total = *reinterpret_cast<Entry*>(address(slot, window.first));
    total = start > 0 ? total + sum : sum;
  }

  // The counterpart of `PagesColumn` in scalar.h, with the columns of one page in the lanes.
  struct RowPiece {
    const LinePages& pages;
    const int lane;
    const long long first;
    const int count;

    BE_INLINE char* address(int slot) const {
      return pages.address(slot, first) + lane * pages.job.strides[slot].page;
    }
    BE_INLINE Cell own(const Cell& x) const {
      if constexpr (parts == 1) return x[lane] - V{};
      else return {x.re[lane] - V{}, x.im[lane] - V{}};
    }
    BE_INLINE void add(Cell& sum, Cell x) const {
      const Cell all = PageSpace<Real, parts>::everywhere(sum_of_first(x, count));
      sum = select(lane_numbers<V>() == Real(lane), sum + all, sum);
    }
    BE_INLINE void note(V& top, V found) const {
      if (BE_RARELY(Traits<V>::any(found == Real(__builtin_inf()))))
        top = select(lane_numbers<V>() == Real(lane), splat<V>(__builtin_inf()), top);
    }
    BE_INLINE Cell read(int slot) const {
      return LinePages::read(address(slot), pages.job.strides[slot].column, count);
    }
    BE_INLINE void store(int slot, Cell x) const {
      write(address(slot), pages.job.strides[slot].column, count, x);
    }
    BE_INLINE void store_gradient(int slot, Cell x) const {
      const int earlier = pages.job.strides[slot].page != 0 ? pages.line : pages.start + lane;
      store(slot, pages.job.folded >> slot & 1 && earlier > 0 ? read(slot) + x : x);
    }
  };

  template <class Visit>
  BE_INLINE void each_row_piece(long long columns, Visit visit) const {
    for (int lane = 0; lane < count; ++lane)
      for (long long j = 0; j < columns; j += Space::pages)
        visit(RowPiece{*this, lane, j, int(smaller<long long>(columns - j, Space::pages))});
  }

  static BE_OUTLINED Cell gather(const char* from, std::ptrdiff_t stride, int count) {
    Entry entries[Space::pages];
    for (int lane = 0; lane < count; ++lane)
      entries[lane] = *reinterpret_cast<const Entry*>(from + lane * stride);
    return load_cell<V, parts>(reinterpret_cast<const char*>(entries), count);
  }

  static BE_OUTLINED void scatter(char* to, std::ptrdiff_t stride, int count, Cell x) {
    Entry entries[Space::pages];
    store_cell(entries, x);
    for (int lane = 0; lane < count; ++lane)
      *reinterpret_cast<Entry*>(to + lane * stride) = entries[lane];
  }
};

// Runs an operation on each vector of a job of order 1.
template <class Space, class Operation>
BE_INLINE void work_through_lines(const Job& shared_job, Operation& operation) {
  // No store can change these copies, so their fields need not be read again for each vector.
  const Job job = shared_job;
  // The processor does not foresee lines that lie this far apart.
  constexpr int distant_bytes = 512, lines_ahead = 8;
  int distant[array_slots], distant_count = 0;
  for (int slot = 0; slot < job.slots; ++slot)
    if (job.rows[slot] && job.strides[slot].line >= distant_bytes) distant[distant_count++] = slot;
  for (Run next; next_run(job.queue, next);) {
    const Run run = next;
    for (int line = 0; line < run.lines; ++line) {
      for (int i = 0; i < distant_count && line + lines_ahead < run.lines; ++i)
        __builtin_prefetch(run.first[distant[i]] +
                           (line + lines_ahead) * job.strides[distant[i]].line);
      for (int start = 0; start < run.pages; start += Space::pages) {
        LinePages<Space> pages{job, run, line, start, smaller(run.pages - start, Space::pages)};
        operation.run(pages);
      }
    }
  }
}

}  // namespace
