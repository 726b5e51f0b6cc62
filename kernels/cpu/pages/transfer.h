// Loads and stores between strided pages in memory and the two spaces. Results are contiguous.
#pragma once

#include "cpu/cells.h"
#include "cpu/job.h"
#include "spaces/page_space.h"
#include "spaces/vector_pair.h"

namespace {

template <class Real, int parts>
BE_INLINE bool is_contiguous(const Strides& strides, int rows, int columns) {
  constexpr std::ptrdiff_t size = sizeof(Real) * parts;
  return (columns == 1 || strides.column == size) && (rows == 1 || strides.row == size * columns);
}

// The pages of a run that are worked on together, one index for each.
template <class Space>
struct Group {
  const Space& space;
  const Job& job;
  const Run& run;
  const int* index;
  int start;  // among the run's pages
  bool consecutive;
  unsigned changed_arrays;  // a bit for each

  BE_INLINE bool has(int slot) const { return job.rows[slot]; }
  BE_INLINE bool is_folded(int slot) const { return job.folded >> slot & 1; }
  BE_INLINE bool changed(int slot) const { return changed_arrays >> slot & 1; }
  BE_INLINE std::ptrdiff_t columns(int slot) const { return job.columns[slot]; }
  BE_INLINE bool is_entire(int slot, Window window) const {
    return window.width == columns(slot) && window.count == window.width;
  }
  BE_INLINE char* page(int slot, int lane = 0) const {
    return run.first[slot] + index[lane] * job.strides[slot].page;
  }
};

// A lane type is `vectors` vectors wide, and each of them takes its own pages.
template <class Space>
struct LanePages : Group<Space> {
  using Real = typename Space::Real;
  using V = Vector<Real>;
  using Cell = typename Space::Cell;
  using Block = Columns<Real>;
  static constexpr int parts = Space::parts, lanes = Traits<V>::lanes,
                       vectors = Space::pages / lanes;
  static_assert(parts == 1 || vectors == 1);
  using Part = NumberOf<V, parts>;  // of a cell

  struct Pointers {
    Real* page[lanes];
    BE_INLINE auto at(int entry) const {
      return [this, entry](int lane) BE_LAMBDA { return page[lane] + entry; };
    }
  };

  BE_INLINE Pointers pointers(int slot, int vector) const {
    Pointers found;
    for (int lane = 0; lane < lanes; ++lane)
      found.page[lane] = reinterpret_cast<Real*>(this->page(slot, vector * lanes + lane));
    return found;
  }

  BE_INLINE bool is_dense_scalar(int slot, int reals) const {
    return reals == parts && this->consecutive &&
           this->job.strides[slot].page == std::ptrdiff_t(sizeof(Real)) * parts;
  }

  static BE_INLINE V gather(const Pointers& from, std::ptrdiff_t entry) {
    V x{};
    BE_UNROLL for (int lane = 0; lane < lanes; ++lane) x[lane] = from.page[lane][entry];
    return x;
  }

  // move(block, entry) over contiguous pages of at least a block's reals. The last one overlaps.
  template <class Move>
  static BE_INLINE void each_block(int reals, Move move) {
    constexpr int wide = WideColumns<Real>::depth;
    const int whole = wide > Block::depth ? reals / wide * wide : 0;
    for (int entry = 0; entry < whole; entry += wide) move(WideColumns<Real>{}, entry);
    for (int entry = whole; entry < reals; entry += Block::depth)
      move(Block{}, smaller(entry, reals - Block::depth));
  }

  static BE_INLINE void load_blocks(V* x, const Pointers& from, int reals) {
    each_block(reals, [&](auto block, int entry) BE_LAMBDA {
      block = block.gather(from.at(entry));
      for (int k = 0; k < block.depth; ++k) x[(entry + k) * vectors] = block.column[k];
    });
  }

  static BE_INLINE void store_blocks(const V* x, const Pointers& to, int reals) {
    each_block(reals, [&](auto block, int entry) BE_LAMBDA {
      for (int k = 0; k < block.depth; ++k) block.column[k] = x[(entry + k) * vectors];
      block.scatter(to.at(entry));
    });
  }

  BE_INLINE void load(int slot, Cell* cells, Window window, int rows) const {
    const Strides& strides = this->job.strides[slot];
    const int columns = window.width, reals = rows * columns * parts;
    const bool is_entire = this->is_entire(slot, window);
    if (is_entire && is_dense_scalar(slot, reals)) {
      BE_UNROLL for (int vector = 0; vector < vectors; ++vector) reinterpret_cast<Part*>(
          cells)[vector] = load_cell<V, parts>(this->page(slot) + vector * sizeof(Part));
      return;
    }
    BE_UNROLL for (int vector = 0; vector < vectors; ++vector) {
      V* x = reinterpret_cast<V*>(cells) + vector;
      const Pointers from = pointers(slot, vector);
      if (is_entire && reals >= Block::depth && is_contiguous<Real, parts>(strides, rows, columns))
        load_blocks(x, from, reals);
      else if (is_entire && reals == 1) x[0] = gather(from, 0);
      else load_strided(x, from, strides, rows, window);
    }
  }

  static BE_OUTLINED void load_strided(V* x, Pointers from, Strides strides, int rows,
                                       Window window) {
    constexpr std::ptrdiff_t size = sizeof(Real);
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < window.width; ++j) {
        const std::ptrdiff_t entry = (i * strides.row + (window.first + j) * strides.column) / size;
        for (int part = 0; part < parts; ++part, x += vectors)
          *x = j < window.count ? gather(from, entry + part) : V{};
      }
  }

  static BE_OUTLINED void store_window(const V* x, Pointers to, std::ptrdiff_t columns, int rows,
                                       Window window) {
    for (int lane = 0; lane < lanes; ++lane)
      for (int i = 0; i < rows; ++i)
        for (int j = 0; j < window.count * parts; ++j)
          to.page[lane][(i * columns + window.first) * parts + j] =
              x[(i * window.width * parts + j) * vectors][lane];
  }

  BE_BULKY void load(int slot, Cell* cells, Window window) const {
    const int n = this->space.order();
    if (window.count >= window.width || window.count != this->columns(slot))
      return load(slot, cells, window, n);
    // A narrow array comes in whole, which is faster, and is then spread out.
    const int count = window.count;
    load(slot, cells, all_columns(count), n);
    for (int i = n; i-- > 0;)
      for (int j = window.width; j-- > 0;)
        cells[i * window.width + j] = j < count ? cells[i * count + j] : Cell{};
  }

  BE_INLINE void store_number(int slot, Cell x) const { store(slot, &x, all_columns(1), 1); }

  // Spare lanes repeat the last page, and must not count.
  BE_BULKY void store_gradient(int slot, const Cell* cells, Window window) const {
    if (!this->is_folded(slot)) return store(slot, cells, window);
    auto* totals = reinterpret_cast<NumberOf<Real, parts>*>(this->run.first[slot]);
    const auto counts = lane_numbers<V>() < Real(this->run.pages - this->start);
    for (int i = 0; i < this->space.order(); ++i)
      for (int j = 0; j < window.count; ++j) {
        const auto sum = sum_of_lanes(select(counts, cells[i * window.width + j], Cell{}));
        auto& total = totals[i * this->columns(slot) + window.first + j];
        total = this->start == 0 ? sum : total + sum;
      }
  }

  BE_INLINE Cell number(int slot) const {
    Cell x;
    load(slot, &x, all_columns(1), 1);
    return x;
  }

  BE_BULKY void store(int slot, const Cell* cells, Window window) const {
    store(slot, cells, window, this->space.order());
  }

  BE_INLINE void store(int slot, const Cell* cells, Window window, int rows) const {
    const int reals = rows * window.width * parts;
    const bool is_entire = this->is_entire(slot, window);
    if (is_entire && is_dense_scalar(slot, reals)) {
      char* const to = this->page(slot);
      BE_UNROLL for (int vector = 0; vector < vectors; ++vector)
          store_cell(to + vector * sizeof(Part), reinterpret_cast<const Part*>(cells)[vector]);
      return;
    }
    BE_UNROLL for (int vector = 0; vector < vectors; ++vector) {
      const V* x = reinterpret_cast<const V*>(cells) + vector;
      const Pointers to = pointers(slot, vector);
      if (!is_entire) store_window(x, to, this->columns(slot), rows, window);
      else if (reals >= Block::depth) store_blocks(x, to, reals);
      else
        for (int lane = 0; lane < lanes; ++lane)
          for (int entry = 0; entry < reals; ++entry)
            to.page[lane][entry] = x[entry * vectors][lane];
    }
  }
};

template <class Space>
struct SinglePage : Group<Space> {
  using Real = typename Space::Real;
  using V = typename Space::V;
  using Cell = typename Space::Cell;
  static constexpr int parts = Space::parts, lanes = Space::lanes;

  BE_INLINE typename Space::Number number(int slot) const { return number_at(this->page(slot)); }

  BE_INLINE void store_number(int slot, typename Space::Number x) const {
    *reinterpret_cast<typename Space::Number*>(this->page(slot)) = x;
  }

  // The sum of a run's earlier pages is read back, so that the additions are of whole vectors.
  BE_OUTLINED void store_gradient(int slot, Cell* x, Window window) const {
    if (this->is_folded(slot) && this->start > 0) load(slot, x, window, true);
    store(slot, x, window);
  }

  static BE_INLINE typename Space::Number number_at(const char* entry) {
    const Real* x = reinterpret_cast<const Real*>(entry);
    if constexpr (parts == 1) return x[0];
    else return {x[0], x[1]};
  }

  BE_OUTLINED void load(int slot, Cell* x, Window window, bool add = false) const {
    const int n = this->space.order(), columns = window.count;
    const Strides& strides = this->job.strides[slot];
    const char* page = this->page(slot) + window.first * strides.column;
    const bool contiguous = is_contiguous<Real, parts>(strides, n, columns);
    if (contiguous && columns % lanes == 0 && columns == window.width && !add) {
      for (int i = 0; i < n * columns / lanes; ++i)
        x[i] = load_cell<V, parts>(page + i * sizeof(Cell));
      return;
    }
    const bool has_dense_rows = columns == 1 || strides.column == sizeof(Real) * parts;
    if (has_dense_rows && columns > 0 && columns < lanes && !add) {  // such as B with few inputs
      const int length = this->space.width(window.width);
      if (length > 1) clear(x, n * length);
      for (int i = 0; i < n; ++i)
        x[i * length] = load_cell<V, parts>(page + i * strides.row, columns);
      return;
    }
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < window.width; j += lanes, ++x) {
        const char* from = page + i * strides.row + j * strides.column;
        const Cell before = add ? *x : Cell{};
        const int count = smaller(columns - j, lanes);
        if (count <= 0) {
          *x = Cell{};
        } else if (has_dense_rows) {
          *x = load_cell<V, parts>(from, count);
        } else {
          *x = Cell{};
          for (int lane = 0; lane < count; ++lane, from += strides.column)
            this->space.set(x, 0, lane, number_at(from));
        }
        if (add) *x = *x + before;
      }
  }

  BE_OUTLINED void store(int slot, const Cell* x, Window window) const {
    const int n = this->space.order(), columns = window.count;
    const bool is_entire = this->is_entire(slot, window);
    Real* page = reinterpret_cast<Real*>(this->page(slot)) + window.first * parts;
    if (is_entire && columns % lanes == 0) {
      for (int i = 0; i < n * columns / lanes; ++i) store_cell(page + i * lanes * parts, x[i]);
      return;
    }
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < window.width; j += lanes, ++x) {
        if (j < columns)
          store_cell(page + (i * this->columns(slot) + j) * parts, *x, smaller(columns - j, lanes));
      }
  }
};

}  // namespace
