// Matrices with a page in each lane. With a scalar for the lane, this is a CUDA thread's space.
#pragma once

#include "spaces/product.h"
#include "spaces/reflection.h"
#include "spaces/space.h"

namespace {

// N is the order where that is fixed at compile time, and 0 otherwise.
template <class LaneType, int number_parts, int N>
struct LaneSpace : SingleThread<LaneType> {
  using Lane = LaneType;
  using Real = RealOf<Lane>;
  using Number = NumberOf<Lane, number_parts>;
  using Cell = Number;
  static constexpr int parts = number_parts, pages = Traits<Lane>::lanes;
  static constexpr int fixed_order = N, fixed_line = N <= 3 || pages == 1 ? N : 0;
  static constexpr int fixed_cells = fixed_line * fixed_line;
  static constexpr bool adaptive = false;

  int n;

  BE_INLINE explicit LaneSpace(int n) : n(n) {}
  BE_INLINE LaneSpace(int n, Arena<Cell>&) : n(n) {}

  BE_INLINE int order() const { return N ? N : n; }
  BE_INLINE int width(int columns) const { return columns; }
  BE_INLINE int cells() const { return order() * order(); }
  BE_INLINE int cells(int columns) const { return order() * columns; }
  BE_INLINE Number get(const Cell* line, int i) const { return line[i]; }
  BE_INLINE void set(Cell* line, int i, Number value) const { line[i] = value; }

  BE_INLINE void fill(Cell* line, Number value) const {
    for (int i = 0; i < order(); ++i) line[i] = value;
  }

  template <class Visit>
  BE_INLINE void each_diagonal(Cell* x, Visit visit) const {
    for (int i = 0; i < order(); ++i) visit(x[i * order() + i], i);
  }

  BE_BULKY void add_sides(Cell* x, const Cell* product, const Cell* line,
                          MaskOf<Lane> active) const {
    for (int i = 0, at = 0; i < order(); ++i)
      for (int j = 0; j < order(); ++j, ++at)
        x[at] =
            select(active, multiply_add(real(line[i]) + real(line[j]), x[at], product[at]), x[at]);
  }

  // Of the entries in the first `lines` rows and columns.
  BE_INLINE Sides<Lane> sides(const Cell* x, int lines) const {
    Sides<Lane> found;
    for (int i = 0; i < lines; ++i)
      for (int j = N ? 1 : i + 1; j < order(); ++j) {  // fixed bounds are unrolled sooner
        if (j <= i) continue;
        found.upper.include(x[i * order() + j]);
        found.lower.include(x[j * order() + i]);
      }
    return found;
  }
  BE_INLINE Sides<Lane> sides(const Cell* x) const { return sides(x, order()); }
  BE_INLINE bool may_have_structure(const Cell* x) const {
    return N > 0 || this->any(may_be_structured(sides(x, 2)));
  }

  BE_INLINE void clear_sides(Cell* x, MaskOf<Lane> upper, MaskOf<Lane> lower) const {
    for (int i = 0; i < order(); ++i)
      for (int j = i + 1; j < order(); ++j) {
        x[i * order() + j] = select(upper, Cell{}, x[i * order() + j]);
        x[j * order() + i] = select(lower, Cell{}, x[j * order() + i]);
      }
  }

  static BE_BULKY Lane largest_binade(const Cell* x, int count) {
    Lane even = binade(x[count - 1]), odd{};
    for (int i = 0; i + 1 < count; i += 2) {
      even = larger(even, binade(x[i]));
      odd = larger(odd, binade(x[i + 1]));
    }
    return larger(even, odd);
  }

  BE_BULKY Lane norm(const Cell* x) const {
    Lane most{};
    for (int j = 0; j < order(); ++j) {
      Lane sum = magnitude(x[j]);
      for (int i = 1; i < order(); ++i) sum += magnitude(x[i * order() + j]);
      most = larger(most, sum);
    }
    return most;
  }

  static BE_INLINE Number inner(const Cell* x, const Cell* y, int count) {
    Number sum{};
    for (int i = 0; i < count; ++i) accumulate(sum, conjugate(x[i]), y[i]);
    return sum;
  }
  BE_INLINE Number inner(const Cell* x, const Cell* y) const { return inner(x, y, cells()); }

  BE_BULKY void adjoint(Cell* out, const Cell* x) const {
    for (int i = 0; i < order(); ++i)
      for (int j = 0; j < order(); ++j) out[i * order() + j] = conjugate(x[j * order() + i]);
  }

  // Applies a reflection with the vector u to the rows from `first` on of [column j of l, m].
  template <class AnyReflection>
  BE_INLINE void reflect(const AnyReflection& reflection, const Cell* u, Cell* l, int j, Cell* m,
                         int columns, int first) const {
    BE_IN_REGISTERS for (int i = first; i < order(); ++i) {
      Cell *row = m + i * columns, even{}, odd{};
      int k = 0;
      for (; k + 1 < columns; k += 2) {
        accumulate(even, conjugate(u[k]), row[k]);
        accumulate(odd, conjugate(u[k + 1]), row[k + 1]);
      }
      if (k < columns) accumulate(even, conjugate(u[k]), row[k]);
      const Cell loss = reflection.apply(l[i * order() + j], even + odd);
      for (k = 0; k < columns; ++k) row[k] = multiply_subtract(loss, u[k], row[k]);
    }
  }

  // The reflection that takes [pivot, row] to [norm, 0].
  static BE_INLINE Reflection<Lane> reflection_of(Lane pivot, const Cell* row, int columns) {
    Reflection<Lane> reflection(larger(binade(pivot), largest_binade(row, columns)));
    Lane squares{};
    for (int k = 0; k < columns; ++k) squares += reflection.scaled_square(row[k]);
    reflection.complete(pivot, squares);
    return reflection;
  }

  BE_BULKY void qr_update(Cell* l, Cell* m, int columns) const {
    BE_IN_REGISTERS for (int j = 0; j < order(); ++j) {
      Cell *u = m + j * columns, &pivot = l[j * order() + j];
      const auto reflection = reflection_of(real(pivot), u, columns);
      pivot = Field<Lane, parts>::of(reflection.norm);
      for (int k = 0; k < columns; ++k) u[k] = reflection.unit(u[k]);
      reflect(reflection, u, l, j, m, columns, j + 1);
      scale(u, columns, reflection.gain);
    }
  }

  BE_BULKY void qr_undo(Cell* l, Cell* m, const Cell* reflections, int columns) const {
    clear(m, cells(columns));
    BE_IN_REGISTERS for (int j = order() - 1; j >= 0; --j) {
      const Cell* v = reflections + j * columns;
      reflect(InverseReflection<Lane>(real(inner(v, v, columns))), v, l, j, m, columns, 0);
    }
  }

  BE_BULKY void row_norms(Cell* line, const Cell* x) const {
    BE_IN_REGISTERS for (int i = 0; i < order(); ++i) line[i] =
        Field<Lane, parts>::of(reflection_of(Lane{}, x + i * order(), order()).norm);
  }

  BE_BULKY void back_substitute(Cell* x, const Cell* upper) const {
    const int n = order();
    BE_IN_REGISTERS for (int i = n - 1; i >= 0; --i) BE_IN_REGISTERS for (int j = 0; j < n; ++j) {
      Cell known{};
      for (int k = i + 1; k < n; ++k) accumulate(known, upper[i * n + k], x[k * n + j]);
      x[i * n + j] = real(upper[i * n + i]) * (x[i * n + j] - known);
    }
  }

  struct Entries {
    const Cell* x;
    long stride;
    BE_INLINE Cell at(int i, int k) const { return x[i * stride + k]; }
    BE_INLINE Entries from(int i, int k) const { return {x + i * stride + k, stride}; }
  };

  BE_BULKY void multiply(Cell* out, const Cell* a, const Cell* b, int columns,
                         bool add = false) const {
    if constexpr (N > 0 && N <= 4) {
      // As many columns at once as there are registers for their sums.
      constexpr bool roomy = vector_registers == 32 && sizeof(Cell) <= 64 * parts;
      constexpr int wide = roomy && N * N * parts <= 16 ? N : parts == 1 && N > 2 ? 6 - N : 1;
      int j = 0;
      if (columns == N) {
        BE_UNROLL for (; j + wide <= N; j += wide)
            multiply_tile<N, wide>(out + j, N, Entries{a, N}, b + j, N, N, add);
        if constexpr (N % wide == 0) return;
      }
      for (; j < columns; ++j)
        multiply_tile<N, 1>(out + j, columns, Entries{a, N}, b + j, columns, N, add);
    } else {
      multiply_blocked(out, columns, Entries{a, order()}, b, order(), add);
    }
  }
};

}  // namespace
