// One page at a time, each row padded with zeros to whole vectors: the space for larger orders.
#pragma once

#include <type_traits>

#include "spaces/lane_space.h"
#include "spaces/simd.h"

namespace {

template <class RealType, int number_parts>
struct PageSpace : SingleThread<RealType> {
  using Real = RealType;
  using Lane = Real;
  using V = Vector<Real>;
  using Number = NumberOf<Real, number_parts>;
  using Cell = NumberOf<V, number_parts>;
  static constexpr int parts = number_parts, pages = 1, lanes = Traits<V>::lanes;
  static constexpr int fixed_order = 0, fixed_line = 0, fixed_cells = 0;
  static constexpr bool adaptive = true;
  // A right factor larger than this is repacked, so that each strip of it is contiguous.
  static constexpr long packing_bytes = 24 << 10;
  // Blocks of the left factor that stay in the second-level cache.
  static constexpr int block_rows = 96, block_depth = 128;
  static constexpr int reflected_rows = 32;  // of a block in `qr_update` and `qr_undo`

  int n, row;
  Cell* packed;

  PageSpace(int n, Arena<Cell>& arena)
      : n(n), row(width(n)), packed(arena.take(long(block_depth) * row)) {}

  using SingleThread<Real>::most;
  static BE_INLINE Real most(V values) { return largest_lane(values); }

  BE_INLINE int order() const { return n; }
  BE_INLINE int width(int columns) const { return unsigned(columns + lanes - 1) / lanes; }
  BE_INLINE int cells() const { return n * row; }
  BE_INLINE int cells(int columns) const { return n * width(columns); }

  struct Entries {
    const Real* x;
    long stride;
    // A complex cell is a vector of real parts and then one of imaginary parts.
    BE_INLINE long offset(int i, int k) const {
      return i * stride + k + (parts - 1) * (k & -lanes);
    }
    BE_INLINE Entries from(int i, int k) const { return {x + offset(i, k), stride}; }
    BE_INLINE Number at(int i, int k) const {
      if constexpr (parts == 1) return x[offset(i, k)];
      else return {x[offset(i, k)], x[offset(i, k) + lanes]};
    }
  };

  BE_INLINE Entries entries(const Cell* x) const {
    return {reinterpret_cast<const Real*>(x), long(row) * lanes * parts};
  }
  BE_INLINE Number get(const Cell* x, int i, int j) const { return entries(x).at(i, j); }
  BE_INLINE void set(Cell* x, int i, int j, Number value) const {
    Real* entry = reinterpret_cast<Real*>(x) + entries(x).offset(i, j);
    entry[0] = real(value);
    if constexpr (parts == 2) entry[lanes] = value.im;
  }

  BE_INLINE Number get(const Cell* line, int i) const { return get(line, 0, i); }
  BE_INLINE void set(Cell* line, int i, Number value) const { set(line, 0, i, value); }

  static BE_INLINE Cell everywhere(Number value) {
    if constexpr (parts == 1) return value - V{};
    else return {value.re - V{}, value.im - V{}};
  }

  BE_INLINE void fill(Cell* line, Number value) const {
    for (int j = 0; j < row; ++j) line[j] = everywhere(value);
  }

  // An entry is written with its whole cell, since a load of that would stall on a narrower store.
  template <class Visit>
  BE_INLINE void each_diagonal(Cell* x, Visit visit) const {
    constexpr bool writes = !std::is_invocable_v<Visit, const Number&, int>;
    const V index = lane_numbers<V>();
    for (int first = 0; first < n; first += lanes, ++x) {
      V place{};
      for (int i = first, end = smaller(n, first + lanes); i < end;
           ++i, x += row, place += Real(1)) {
        Number entry = get(x, 0, i - first);
        visit(entry, i);
        if (writes) *x = select(index == place, everywhere(entry), *x);
      }
    }
  }

  BE_BULKY void add_sides(Cell* x, const Cell* product, const Cell* line, bool) const {
    for (int i = 0, at = 0; i < n; ++i) {
      const Real own = real(get(line, i));
      for (int j = 0; j < row; ++j, ++at)
        x[at] = multiply_add(own + real(line[j]), x[at], product[at]);
    }
  }

  BE_INLINE bool may_have_structure(const Cell* x) const {
    // One vector and one entry rule out most pages.
    const V first = real(x[0]), index = lane_numbers<V>();
    const auto beside = index > Real(0);
    if (Traits<V>::any(beside & (first > Real(0))) && Traits<V>::any(beside & (first < Real(0))) &&
        real(get(x, 1, 0)) != 0)
      return false;
    Sides<Real> edge;
    for (int j = 1; j < n; ++j) {
      edge.upper.include(get(x, 0, j));
      edge.lower.include(get(x, j, 0));
    }
    return may_be_structured(edge);
  }

  // visit(cell, where it lies above the diagonal, where below).
  template <class Cells, class Visit>
  BE_INLINE void each_side(Cells* x, Visit visit) const {
    for (int i = 0; i < n; ++i) {
      V column = lane_numbers<V>();
      for (int j = 0; j < row; ++j, column += Real(lanes))
        visit(*x++, (column > Real(i)) & (column < Real(n)), column < Real(i));
    }
  }

  BE_OUTLINED Sides<Real> sides(const Cell* x) const {
    const auto include = [](Range<V>& range, MaskOf<V> mask, Cell cell) {
      Range<V> wider = range;
      wider.include(cell);
      range = {select(mask, wider.low, range.low), select(mask, wider.high, range.high),
               select(mask, wider.imaginary, range.imaginary)};
    };
    const auto across = [](const Range<V>& range) -> Range<Real> {
      return {-largest_lane(-range.low), largest_lane(range.high), largest_lane(range.imaginary)};
    };
    Sides<V> found;
    each_side(x, [&](Cell cell, MaskOf<V> above, MaskOf<V> below) {
      include(found.upper, above, cell);
      include(found.lower, below, cell);
    });
    return {across(found.upper), across(found.lower)};
  }

  BE_OUTLINED void clear_sides(Cell* x, bool upper, bool lower) const {
    each_side(x, [&](Cell& cell, MaskOf<V> above, MaskOf<V> below) {
      if (upper) cell = select(above, Cell{}, cell);
      if (lower) cell = select(below, Cell{}, cell);
    });
  }

  BE_BULKY Real largest_binade(const Cell* x, int count) const {
    return largest_lane(LaneSpace<V, parts, 0>::largest_binade(x, count));
  }

  BE_BULKY Real norm(const Cell* x) const {
    V most{};
    for (int j = 0; j < row; ++j) {
      V even{}, odd = n % 2 ? magnitude(x[(n - 1) * row + j]) : V{};
      for (int i = 0; i + 1 < n; i += 2) {
        even += magnitude(x[i * row + j]);
        odd += magnitude(x[(i + 1) * row + j]);
      }
      most = larger(most, even + odd);
    }
    return largest_lane(most);
  }

  BE_INLINE Number inner(const Cell* x, const Cell* y) const {
    return sum_of_lanes(LaneSpace<V, parts, 0>::inner(x, y, cells()));
  }

  void adjoint(Cell* out, const Cell* x) const {
    using Block = Columns<Real>;
    const Real zeros[Block::depth] = {};
    for (int part = 0; part < parts; ++part)
      for (int cell = 0; cell < row; ++cell)
        for (int j = 0; j < n; j += Block::depth) {
          const Block block = Block::gather([&](int lane) {
            const int i = cell * lanes + lane;
            return i < n ? entries(x).from(i, j).x + part * lanes : zeros;
          });
          for (int k = 0; k < Block::depth && j + k < n; ++k)
            reinterpret_cast<V*>(out + (j + k) * row + cell)[part] =
                part ? -block.column[k] : block.column[k];
        }
  }

  // Applies a reflection with the vector u to `rows` rows of [l, m], which start at an entry of l
  // and at a row of m that is `length` cells long.
  template <int rows, class AnyReflection>
  BE_INLINE void reflect_rows(const AnyReflection& reflection, const Cell* u, Cell* l, int j,
                              Cell* m, int length) const {
    Cell dots[rows]{};
    for (int k = 0; k < length; ++k) {
      const Cell entry = conjugate(u[k]);
      BE_UNROLL for (int i = 0; i < rows; ++i) accumulate(dots[i], entry, m[i * length + k]);
    }
    Number losses[rows];
    BE_UNROLL for (int i = 0; i < rows; ++i) {
      Number entry = get(l, i, j);
      losses[i] = reflection.apply(entry, sum_of_lanes(dots[i]));
      set(l, i, j, entry);
    }
    for (int k = 0; k < length; ++k) {
      const Cell entry = u[k];
      BE_UNROLL for (int i = 0; i < rows; ++i) m[i * length + k] =
          multiply_subtract(losses[i], entry, m[i * length + k]);
    }
  }

  // The same for the rows from `first` up to `end` of [column j of l, m].
  template <class AnyReflection>
  BE_INLINE void reflect(const AnyReflection reflection, const Cell* u, Cell* l, int j, Cell* m,
                         int length, int first, int end) const {
    for (; first + 4 <= end; first += 4)
      reflect_rows<4>(reflection, u, l + first * row, j, m + first * length, length);
    for (; first < end; ++first)
      reflect_rows<1>(reflection, u, l + first * row, j, m + first * length, length);
  }

  // The reflection that takes [pivot, x] to [norm, 0], for an x of `length` cells.
  BE_INLINE Reflection<Real> reflection_of(Real pivot, const Cell* x, int length) const {
    Reflection<Real> reflection(larger(binade(pivot), largest_binade(x, length)));
    V squares{};
    for (int k = 0; k < length; ++k) squares += reflection.scaled_square(x[k]);
    reflection.complete(pivot, sum_of_lanes(squares));
    return reflection;
  }

  // A block of rows stays in the cache while all reflections pass over it.
  BE_OUTLINED void qr_update(Cell* l, Cell* m, int columns) const {
    const int length = width(columns);
    auto* const reflections = reinterpret_cast<Reflection<Real>*>(packed);
    for (int first = 0; first < n; first += reflected_rows) {
      const int end = smaller(n, first + reflected_rows);
      if (first) spend(double(reflected_rows) * end * length);
      for (int j = 0; j < end; ++j) {
        Cell* u = m + j * length;
        if (j >= first) {
          const auto reflection = reflection_of(real(get(l, j, j)), u, length);
          set(l, j, j, Field<Real, parts>::of(reflection.norm));
          for (int k = 0; k < length; ++k) u[k] = reflection.unit(u[k]);
          reflections[j] = reflection;
        }
        reflect(reflections[j], u, l, j, m, length, larger(first, j + 1), end);
      }
    }
    for (int j = 0; j < n; ++j) scale(m + j * length, length, reflections[j].gain);
  }

  BE_OUTLINED void qr_undo(Cell* l, Cell* m, const Cell* reflections, int columns) const {
    const int length = width(columns);
    clear(m, cells(columns));
    for (int first = 0; first < n; first += reflected_rows) {
      if (first) spend(double(reflected_rows) * n * length);
      for (int j = n - 1; j >= 0; --j) {
        const Cell* v = reflections + j * length;
        const Real squares = sum_of_lanes(real(LaneSpace<V, parts, 0>::inner(v, v, length)));
        reflect(InverseReflection<Real>(squares), v, l, j, m, length, first,
                smaller(n, first + reflected_rows));
      }
    }
  }

  BE_OUTLINED void row_norms(Cell* line, const Cell* x) const {
    for (int i = 0; i < n; ++i)
      set(line, i, Field<Real, parts>::of(reflection_of(0, x + i * row, row).norm));
  }

  BE_OUTLINED void back_substitute(Cell* x, const Cell* upper) const {
    for (int j = 0; j < row; ++j) {
      spend(0.5 * n * n);
      for (int i = n - 1; i >= 0; --i) {
        Cell known{};
        for (int k = n - 1; k > i; --k) accumulate(known, get(upper, i, k), x[k * row + j]);
        x[i * row + j] = real(get(upper, i, i)) * (x[i * row + j] - known);
      }
    }
  }

  BE_OUTLINED void multiply(Cell* out, const Cell* a, const Cell* b, int columns,
                            bool add = false) const {
    const int length = width(columns);
    if (row == 1 && length == 1) multiply_short<1, 1>(out, a, b, add);
    else if (row == 2 && length == 1) multiply_short<2, 1>(out, a, b, add);
    else if (row == 2 && length == 2) multiply_short<2, 2>(out, a, b, add);
    else if (long(sizeof(Cell)) * n * length <= packing_bytes)
      multiply_blocked(out, length, entries(a), b, n, add);
    else multiply_packed(out, length, entries(a), b, add);
  }

  // Short rows make tall tiles, whose offsets would not fit in registers unless they are constants.
  template <int a_length, int b_length>
  BE_OUTLINED void multiply_short(Cell* out, const Cell* a, const Cell* b, bool add) const {
    const Entries left{reinterpret_cast<const Real*>(a), a_length * lanes * parts};
    multiply_strip<b_length>(out, b_length, left, b, b_length, n, n, add);
  }

  BE_OUTLINED void multiply_packed(Cell* out, int width, Entries a, const Cell* b, bool add) const {
    for (int k = 0; k < n; k += block_depth) {
      const int depth = smaller(n - k, block_depth);
      spend(double(n) * depth * width);
      for (int i = 0; i < n; i += block_rows)
        for (int j = 0, strip; j < width; j += strip) {
          strip = strip_width<Cell>(width - j);
          Cell* panel = packed + j * depth;
          if (i == 0)
            for (int line = 0; line < depth; ++line)
              for (int cell = 0; cell < widest_strip<Cell> && cell < strip; ++cell)
                panel[line * strip + cell] = b[long(k + line) * width + j + cell];
          multiply_any_strip(strip, out + long(i) * width + j, width, a.from(i, k), panel, strip,
                             smaller(n - i, block_rows), depth, add || k > 0);
        }
    }
  }
};

}  // namespace
