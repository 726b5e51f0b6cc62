// Loads and stores between strided pages in memory and the two spaces. Results are contiguous.
#pragma once

#include "job.h"
#include "page_space.h"
#include "pipeline.h"

namespace {

template <class Real, int parts>
BE_INLINE bool is_contiguous(const Strides& strides, int rows, int columns) {
  constexpr std::ptrdiff_t size = sizeof(Real) * parts;
  return (columns == 1 || strides.column == size) && (rows == 1 || strides.row == size * columns);
}

// The `count` pages that are worked on together, which start at `first` in each array.
template <class Space>
struct Group {
  const Space& space;
  const Job& job;
  char* first[job_arrays];
  int count;

  BE_INLINE bool timed() const { return first[array_t]; }
  BE_INLINE void advance() {
    for (int i = 0; i < job_arrays; ++i) first[i] += Space::pages * job.strides[i].page;
  }
};

// Spare lanes repeat the last page, and store the same values again.
template <class Space>
struct LanePages : Group<Space> {
  using Real = typename Space::Real;
  using V = typename Space::Lane;
  using Cell = typename Space::Cell;
  using Block = Columns<Real>;
  static constexpr int parts = Space::parts, lanes = Space::pages;

  struct Pointers {
    Real* page[lanes];
    BE_INLINE auto at(int entry) const {
      return [this, entry](int lane) { return page[lane] + entry; };
    }
  };

  BE_INLINE Pointers pointers(int array) const {
    Pointers found;
    char* page = this->first[array];
    const std::ptrdiff_t stride = this->job.strides[array].page;
    for (int lane = 0; lane < lanes; ++lane) {
      found.page[lane] = reinterpret_cast<Real*>(page);
      page += lane + 1 < this->count ? stride : 0;
    }
    return found;
  }

  BE_INLINE bool is_dense_scalar(int array, int reals) const {
    return reals == parts && this->count == lanes &&
           this->job.strides[array].page == std::ptrdiff_t(sizeof(Real)) * parts;
  }

  BE_INLINE void load(int array, Cell* cells, int columns, int rows) const {
    V* x = reinterpret_cast<V*>(cells);
    const Strides& strides = this->job.strides[array];
    const int reals = rows * columns * parts;
    if (is_dense_scalar(array, reals)) {
      const V low = load_unaligned<V>(this->first[array]);
      if constexpr (parts == 1) {
        x[0] = low;
      } else {
        const V high = load_unaligned<V>(this->first[array] + sizeof(V));
        x[0] = shuffle<Unzip<0>>(low, high), x[1] = shuffle<Unzip<1>>(low, high);
      }
    } else if (reals >= Block::depth && is_contiguous<Real, parts>(strides, rows, columns)) {
      const Pointers from = pointers(array);
      for (int next = 0; next < reals; next += Block::depth) {
        const int entry = smaller(next, reals - Block::depth);  // the last block overlaps
        const Block block = Block::gather(from.at(entry));
        for (int k = 0; k < Block::depth; ++k) x[entry + k] = block.column[k];
      }
    } else {
      load_strided(x, this->first[array], strides, this->count, rows, columns);
    }
  }

  static BE_OUTLINED void load_strided(V* x, const char* first, const Strides& strides, int count,
                                       int rows, int columns) {
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j)
        for (int part = 0; part < parts; ++part) {
          const char* entry = first + i * strides.row + j * strides.column + part * sizeof(Real);
          V gathered{};
          BE_UNROLL for (int lane = 0; lane < lanes; ++lane)
            gathered[lane] = load_unaligned<Real>(entry + smaller(lane, count - 1) * strides.page);
          *x++ = gathered;
        }
  }

  BE_INLINE void load(int array, Cell* cells, int columns) const {
    load(array, cells, columns, this->space.order());
  }

  BE_INLINE Cell time() const {
    Cell t;
    load(array_t, &t, 1, 1);
    return t;
  }

  BE_INLINE void store(int array, const Cell* cells, int columns) const {
    const V* x = reinterpret_cast<const V*>(cells);
    const int reals = this->space.order() * columns * parts;
    if (is_dense_scalar(array, reals)) {
      if constexpr (parts == 1) {
        store_unaligned(this->first[array], x[0]);
      } else {
        store_unaligned(this->first[array], shuffle<Zip<lanes, 1, 0>>(x[0], x[1]));
        store_unaligned(this->first[array] + sizeof(V), shuffle<Zip<lanes, 1, 1>>(x[0], x[1]));
      }
      return;
    }
    const Pointers to = pointers(array);
    if (reals < Block::depth) {
      for (int lane = 0; lane < lanes; ++lane)
        for (int entry = 0; entry < reals; ++entry) to.page[lane][entry] = x[entry][lane];
      return;
    }
    for (int next = 0; next < reals; next += Block::depth) {
      const int entry = smaller(next, reals - Block::depth);
      Block block;
      for (int k = 0; k < Block::depth; ++k) block.column[k] = x[entry + k];
      block.scatter(to.at(entry));
    }
  }
};

// A row's last vector may run on into the next rows of its own page, and no further.
template <class Space>
struct SinglePage : Group<Space> {
  using Real = typename Space::Real;
  using V = typename Space::V;
  using Cell = typename Space::Cell;
  static constexpr int parts = Space::parts, lanes = Space::lanes;

  BE_INLINE typename Space::Number time() const {
    return load_unaligned<typename Space::Number>(this->first[array_t]);
  }

  void load(int array, Cell* x, int columns) const {
    const int n = this->space.order();
    const Strides& strides = this->job.strides[array];
    const bool contiguous = is_contiguous<Real, parts>(strides, n, columns);
    V index;
    for (int lane = 0; lane < lanes; ++lane) index[lane] = Real(lane);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < columns; j += lanes, ++x) {
        const char* from = this->first[array] + i * strides.row + j * strides.column;
        if (contiguous && i * columns + j + lanes <= n * columns) {
          const V low = load_unaligned<V>(from);
          if constexpr (parts == 1) {
            *x = low;
          } else {
            const V high = load_unaligned<V>(from + sizeof(V));
            *x = {shuffle<Unzip<0>>(low, high), shuffle<Unzip<1>>(low, high)};
          }
          if (j + lanes > columns) *x = select(index < Real(columns - j), *x, Cell{});
        } else {
          *x = Cell{};
          for (int lane = 0; lane < lanes && j + lane < columns; ++lane, from += strides.column)
            this->space.set(x, 0, lane, load_unaligned<typename Space::Number>(from));
        }
      }
  }

  void store(int array, const Cell* x, int columns) const {
    const int n = this->space.order();
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < columns; j += lanes, ++x) {
        const int entry = i * columns + j;
        Real* to = reinterpret_cast<Real*>(this->first[array]) + entry * parts;
        if (entry + lanes > n * columns) {
          for (int lane = 0; lane < lanes && j + lane < columns; ++lane)
            store_unaligned(to + lane * parts, this->space.get(x, 0, lane));
        } else if constexpr (parts == 1) {
          store_unaligned(to, *x);
        } else {
          store_unaligned(to, shuffle<Zip<lanes, 1, 0>>(x->re, x->im));
          store_unaligned(to + lanes, shuffle<Zip<lanes, 1, 1>>(x->re, x->im));
        }
      }
  }
};

}  // namespace
