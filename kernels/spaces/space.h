// What the algorithm asks of a space, and the storage that all spaces share.
//
// A space says how matrices are held. A matrix is an array of its `Cell`s, and a `Number` or a real
// `Lane` has one value for each page at hand. Nothing computed for a page depends on those beside
// it.
//
//   order()                              n
//   cells(), cells(columns)              how many cells an n x n or an n x columns matrix has
//   width(columns)                       how many cells one of its rows has
//   multiply(out, a, b, columns, add)    out = a b, or out += a b, with a square
//   adjoint(out, x)                      the conjugate transpose
//   inner(x, y)                          trace(x^H y)
//   norm(x)                              the 1-norm
//   largest_binade(x, cells)             the power of two at or below the largest part
//   qr_update(l, m, columns)             l becomes the lower triangular L with [l, m] = L W, where
//                                        W has orthonormal rows; m becomes the reflections of W
//   qr_undo(l, m, reflections, columns)  [l, m] = l W, for any square l
//   back_substitute(x, upper)            x = U^-1 x, where `upper` is the upper triangular U with
//                                        the reciprocals of its real diagonal in their place
//   each_diagonal(x, visit)              visit(entry, i) for the diagonal entries held here
//   get(line, i), set(line, i, value)    a `Line` has a number for each i that is visited
//   fill(line, value)                    sets them all
//   row_norms(line, x)                   the 2-norms of the rows, whose squares may overflow
//   add_sides(x, product, line, active)  x_ij = product_ij + (line_i + line_j) x_ij
//   sides(x)                             the ranges of the entries above and below the diagonal
//   may_have_structure(x)                false if it is not worth asking for those
//   clear_sides(x, upper, lower)         zeros above or below the diagonal of the pages masked
//   sum(value), most(value)              over all threads that hold a share of the page
//   any(mask)                            over all pages that move in step
//
// A driver's `Pages` moves the pages at hand between memory and the space:
//
//   has(slot), columns(slot)             whether the task has that array, and how wide it is
//   changed(slot)                        whether its page differs from that of the pages before
//   load(slot, x, window), store(slot, x, window)
//   store_gradient(slot, x, window)      stores, or adds to a sum over pages if the task folds it
//   number(slot), store_number(slot, value)
#pragma once

#include "spaces/number.h"

#ifndef __CUDACC__
void spend(double operations);  // in cpu/interrupt.cpp
#endif

namespace {

// `count` columns of an array, from the `first`, as a matrix that zeros pad to `width` columns.
struct Window {
  long long first;
  int count, width;
};
BE_INLINE Window all_columns(int columns) { return {0, columns, columns}; }

// Hands out consecutive stretches of scratch memory. Without memory it only counts.
template <class Cell>
struct Arena {
  Cell* memory;
  long used = 0;

  BE_INLINE Cell* take(long cells) {
    used += cells;
    return memory ? memory + (used - cells) : nullptr;
  }
};

// As an array of fixed size, the compiler can keep it in registers.
template <class Cell, int fixed>
struct Storage {
  Cell cell[fixed]{};

  BE_INLINE Storage(Arena<Cell>&, int) {}
  BE_INLINE operator Cell*() { return cell; }
};

template <class Cell>
struct Storage<Cell, 0> {
  Cell* const cell;

  // The gap keeps equal entries of different matrices out of one cache set.
  BE_INLINE Storage(Arena<Cell>& arena, int cells) : cell(arena.take(cells + 6)) {}
  BE_INLINE operator Cell*() { return cell; }
};

// What the parts of an operation are built from.
template <class Space>
struct Allocator {
  const Space& space;
  Arena<typename Space::Cell>& arena;
};

template <class Space>
struct Matrix : Storage<typename Space::Cell, Space::fixed_cells> {
  BE_INLINE Matrix(Allocator<Space> allocator)
      : Matrix::Storage(allocator.arena, allocator.space.cells()) {
#ifdef BE_CHECKED
    cells = allocator.space.cells();
#endif
  }

#ifdef BE_CHECKED
  int cells;
  bool is_lent = false;

  operator typename Space::Cell *() {
    if (is_lent) __builtin_trap();
    return this->cell;
  }
#endif
};

// A matrix that holds nothing at present, borrowed under a name for as long as that is in scope.
// The checked build stops if anything else touches it meanwhile, and then fills it with NaN.
template <class Space>
struct Scratch {
  using Cell = typename Space::Cell;
  Matrix<Space>& lender;

  Scratch(const Scratch&) = delete;
  BE_INLINE operator Cell*() const { return lender.cell; }

#ifdef BE_CHECKED
  explicit Scratch(Matrix<Space>& lender) : lender(lender) {
    if (lender.is_lent) __builtin_trap();
    lender.is_lent = true;
  }
  ~Scratch() {
    __builtin_memset(static_cast<void*>(lender.cell), 0xff, lender.cells * sizeof(Cell));
    lender.is_lent = false;
  }
#else
  BE_INLINE explicit Scratch(Matrix<Space>& lender) : lender(lender) {}
#endif
};

template <class Space>
struct Line : Storage<typename Space::Cell, Space::fixed_line> {
  BE_INLINE Line(Allocator<Space> allocator)
      : Line::Storage(allocator.arena, allocator.space.width(allocator.space.order())) {
    // A space may read the padding of a line.
    if (Space::fixed_line == 0 && allocator.arena.memory)
      for (int j = 0; j < allocator.space.width(allocator.space.order()); ++j)
        this->cell[j] = typename Space::Cell{};
  }
};

template <class Space>
using CellOf = typename Space::Cell;

// The names that every part of the algorithm takes from its space.
#define BE_TYPES_OF(Space)               \
  using Scratch = ::Scratch<Space>;      \
  using Cell = typename Space::Cell;     \
  using Number = typename Space::Number; \
  using Lane = typename Space::Lane;     \
  using Real = typename Space::Real;     \
  using Mask = MaskOf<Lane>

// The range of some entries' real parts, and their largest imaginary part.
template <class Lane>
struct Range {
  static constexpr double far = 0x1p127;
  Lane low = splat<Lane>(far), high = splat<Lane>(-far), imaginary{};

  BE_INLINE void include(Lane x) {
    low = smaller(low, x);
    high = larger(high, x);
  }
  BE_INLINE void include(Complex<Lane> z) {
    include(z.re);
    imaginary = larger(imaginary, magnitude(z.im));
  }
  // True of no entries too.
  BE_INLINE MaskOf<Lane> is_zero() const {
    return larger(larger(high, -low), imaginary) <= RealOf<Lane>(0);
  }
};

template <class Lane>
struct Sides {
  Range<Lane> upper, lower;
};

// Whether a page with these in its first row and column can be triangular, or have one sign.
template <class Lane>
BE_INLINE MaskOf<Lane> may_be_structured(const Sides<Lane>& edge) {
  const RealOf<Lane> zero = 0;
  return edge.upper.is_zero() | edge.lower.is_zero() |
         (smaller(edge.upper.low, edge.lower.low) >= zero) |
         (larger(edge.upper.high, edge.lower.high) <= zero);
}

// Counts about this many operations towards the next look at whether the call was interrupted.
#ifdef __CUDACC__
BE_INLINE void spend(double) {}
#else
using ::spend;
#endif

// A space in which one thread holds all of a page.
template <class Lane>
struct SingleThread {
  static constexpr bool has_memory = true;  // whether scratch beyond the registers is cheap

  static BE_INLINE bool any(MaskOf<Lane> mask) { return Traits<Lane>::any(mask); }
  template <class Value>
  static BE_INLINE Value sum(Value value) {
    return value;
  }
  static BE_INLINE Lane most(Lane value) { return value; }
};

// These take a pointer to cells, a `Matrix` or a `Scratch`.
template <class Cells>
BE_INLINE void clear(Cells&& x, int cells) {
  auto* const first = &x[0];
  for (int i = 0; i < cells; ++i) first[i] = decltype(conjugate(*first)){};
}

template <class To, class From>
BE_INLINE void copy(To&& out, From&& x, int cells) {
  auto* const to = &out[0];
  const auto* const from = &x[0];
  for (int i = 0; i < cells; ++i) to[i] = from[i];
}

template <class Cells, class Factor>
BE_INLINE void scale(Cells&& x, int cells, Factor factor) {
  auto* const first = &x[0];
  for (int i = 0; i < cells; ++i) first[i] = factor * first[i];
}

template <class Space>
BE_INLINE void add_identity(const Space& space, typename Space::Cell* x, typename Space::Lane c) {
  space.each_diagonal(
      x, [&](typename Space::Number& entry, int) BE_LAMBDA { entry = plus_real(entry, c); });
}

// x becomes the diagonal matrix whose entries are value(i), for the i of `each_diagonal`.
template <class Space, class Value>
BE_INLINE void set_diagonal_matrix(const Space& space, typename Space::Cell* x, Value value) {
  clear(x, space.cells());
  space.each_diagonal(x, [&](typename Space::Number& entry, int i) BE_LAMBDA {
    entry = Field<typename Space::Lane, Space::parts>::of(value(i));
  });
}

// A matrix with these columns becomes a square one, padded with zeros.
template <class Space>
BE_INLINE void widen(const Space& space, typename Space::Cell* x, int columns) {
  if (space.cells(columns) == space.cells()) return;
  const int from = space.width(columns), to = space.width(space.order());
  for (int i = space.order() - 1; i >= 0; --i)
    for (int j = to - 1; j >= 0; --j)
      x[i * to + j] = j < from ? x[i * from + j] : typename Space::Cell{};
}

}  // namespace
