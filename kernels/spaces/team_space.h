// One page across a square team of CUDA threads. Thread (r, c) holds tile (r, c) of every matrix in
// its registers, and products go through shared memory. Entries past the order are zero,
// and so are the further columns of a narrower matrix.
#pragma once

#include "spaces/reflection.h"
#include "spaces/space.h"

namespace {

constexpr unsigned whole_warp = ~0u;

// The threads that wait for each other at barriers: a warp with all its teams, or one large team.
template <int team>
struct WarpGroup {
  static constexpr int threads = team < 32 ? 32 : team, pages = threads / team;

  static BE_INLINE void sync() {
    if constexpr (threads == 32) __syncwarp(whole_warp);
    else __syncthreads();
  }
};

template <class RealType, int number_parts, int N, int side, int tile>
struct TeamSpace {
  using Real = RealType;
  using Lane = Real;
  using Number = NumberOf<Real, number_parts>;
  using Cell = Number;
  static constexpr int parts = number_parts, team = side * side, fixed_order = N;
  static constexpr int fixed_line = tile, fixed_cells = tile * tile;
  static constexpr bool adaptive = false, has_memory = false;

  // A row or a column of a tile, aligned so that it moves in few wide accesses. One of 24 bytes is
  // not padded to 32, which would leave half of the banks out of each access.
  static constexpr int strip_bytes = tile * sizeof(Number);
  struct alignas(strip_bytes == 24 ? 8 : strip_bytes > 8 ? 16 : strip_bytes) Strip {
    Number x[tile];
  };
  // Row i of tile row r lies at i side + r, and columns likewise, so that threads write side by
  // side. The odd pitch spreads the columns of the left factor over the banks. The whole is an odd
  // number of rows of `side` strips, which puts the teams of a warp in different banks.
  struct SharedTiles {
    Strip left[side * tile][side + 1], right[side * tile][side], line[side * (1 + tile % 2)];
  };

  SharedTiles& tiles;
  const int r, c;

  BE_INLINE TeamSpace(SharedTiles& tiles, int rank)
      : tiles(tiles), r(rank / side), c(rank % side) {}

  static BE_INLINE void sync() { WarpGroup<team>::sync(); }
  BE_INLINE int order() const { return N; }
  BE_INLINE int width(int) const { return tile; }
  BE_INLINE int cells(int = N) const { return fixed_cells; }
  BE_INLINE int row(int i) const { return r * tile + i; }
  BE_INLINE int column(int j) const { return c * tile + j; }
  BE_INLINE Number get(const Cell* line, int i) const { return line[i]; }
  BE_INLINE void set(Cell* line, int i, Number value) const { line[i] = value; }

  BE_INLINE void fill(Cell* line, Number value) const {
    BE_UNROLL for (int i = 0; i < tile; ++i) line[i] = value;
  }

  // A large team has one page, on which its threads agree.
  static BE_INLINE bool any(bool mask) { return team < 32 ? __any_sync(whole_warp, mask) : mask; }

  // visit(cell's index, its row, its column)
  template <class Visit>
  BE_INLINE void each_cell(Visit visit) const {
    BE_UNROLL for (int i = 0; i < tile; ++i) BE_UNROLL for (int j = 0; j < tile; ++j)
        visit(i * tile + j, row(i), column(j));
  }

  template <class Visit>
  BE_INLINE void each_diagonal(Cell* x, Visit visit) const {
    BE_UNROLL for (int i = 0; i < tile; ++i) if (r == c && row(i) < N) visit(x[i * tile + i], i);
  }

  // Combines values across the threads whose ranks differ in the bits from `first` up to `end`, in
  // an order that gives them all the same result.
  template <int first, int end, int count, class Combine>
  BE_INLINE void reduce(Real (&value)[count], Combine combine) const {
    BE_UNROLL for (int bit = first; bit < end && bit < 32; bit *= 2) BE_UNROLL for (Real& x : value)
        x = combine(x, __shfl_xor_sync(whole_warp, x, bit));
    if constexpr (end > 32) {
      constexpr int warps = team / 32;
      Real(*partial)[warps][first] = reinterpret_cast<Real(*)[warps][first]>(&tiles);
      static_assert(count * sizeof(*partial) <= sizeof(SharedTiles));
      const int rank = r * side + c;
      sync();
      if (rank % 32 < first)
        BE_UNROLL for (int k = 0; k < count; ++k) partial[k][rank / 32][rank % first] = value[k];
      sync();
      BE_UNROLL for (int k = 0; k < count; ++k) {
        value[k] = partial[k][0][rank % first];
        for (int warp = 1; warp < warps; ++warp)
          value[k] = combine(value[k], partial[k][warp][rank % first]);
      }
    }
  }
  static constexpr auto add = [](Real a, Real b) { return a + b; };
  static constexpr auto keep_larger = [](Real a, Real b) { return larger(a, b); };

  BE_INLINE Real most(Real x) const {
    Real value[] = {x};
    reduce<1, team>(value, keep_larger);
    return value[0];
  }
  BE_INLINE Real sum(Real x) const {
    Real value[] = {x};
    reduce<1, team>(value, add);
    return value[0];
  }
  BE_INLINE Complex<Real> sum(Complex<Real> z) const {
    Real value[] = {z.re, z.im};
    reduce<1, team>(value, add);
    return Complex<Real>{value[0], value[1]};
  }

  BE_INLINE Number inner(const Cell* x, const Cell* y) const {
    Number own{};
    BE_UNROLL for (int i = 0; i < fixed_cells; ++i) accumulate(own, conjugate(x[i]), y[i]);
    return sum(own);
  }

  BE_INLINE Real largest_binade(const Cell* x, int) const {
    Real top = binade(x[0]);
    BE_UNROLL for (int i = 1; i < fixed_cells; ++i) top = larger(top, binade(x[i]));
    return most(top);
  }

  BE_INLINE Real norm(const Cell* x) const {
    Real sums[tile] = {};
    BE_UNROLL for (int i = 0; i < fixed_cells; ++i) sums[i % tile] += magnitude(x[i]);
    reduce<side, team>(sums, add);
    Real top[] = {sums[0]};
    BE_UNROLL for (int j = 1; j < tile; ++j) top[0] = larger(top[0], sums[j]);
    reduce<1, side>(top, keep_larger);
    return top[0];
  }

  BE_INLINE bool may_have_structure(const Cell*) const { return true; }

  BE_INLINE Sides<Real> sides(const Cell* x) const {
    Sides<Real> own;
    each_cell([&](int at, int i, int j) {
      if (i < j && j < N) own.upper.include(x[at]);
      if (j < i && i < N) own.lower.include(x[at]);
    });
    Real ends[2 + 2 * parts] = {-own.upper.low, own.upper.high, -own.lower.low, own.lower.high};
    if constexpr (parts == 2) {
      ends[4] = own.upper.imaginary;
      ends[5] = own.lower.imaginary;
    }
    reduce<1, team>(ends, keep_larger);
    if constexpr (parts == 2) return {{-ends[0], ends[1], ends[4]}, {-ends[2], ends[3], ends[5]}};
    else return {{-ends[0], ends[1], 0}, {-ends[2], ends[3], 0}};
  }

  // The padding too, where an overflow leaves NaN.
  BE_INLINE void clear_sides(Cell* x, bool upper, bool lower) const {
    each_cell([&](int at, int i, int j) {
      if ((upper && i < j) || (lower && j < i)) x[at] = Cell{};
    });
  }

  // Follows a product, whose barriers keep the readers of the line before out of the way.
  BE_INLINE void add_sides(Cell* x, const Cell* product, const Cell* line, bool active) const {
    if (r == c) tiles.line[r] = strip(line, 1);
    sync();
    const Strip rows = tiles.line[r], columns = tiles.line[c];
    BE_UNROLL for (int at = 0; at < fixed_cells; ++at) {
      const Real both = real(rows.x[at / tile]) + real(columns.x[at % tile]);
      x[at] = select(active, product[at] + both * x[at], x[at]);
    }
  }

  static BE_INLINE Strip strip(const Cell* first, int stride) {
    Strip found;
    BE_UNROLL for (int i = 0; i < tile; ++i) found.x[i] = first[i * stride];
    return found;
  }

  BE_INLINE void adjoint(Cell* out, const Cell* x) const {
    sync();
    BE_UNROLL for (int j = 0; j < tile; ++j) tiles.left[j * side + c][r] = strip(x + j, tile);
    sync();
    BE_UNROLL for (int i = 0; i < tile; ++i) {
      const Strip found = tiles.left[i * side + r][c];
      BE_UNROLL for (int j = 0; j < tile; ++j) out[i * tile + j] = conjugate(found.x[j]);
    }
  }

  BE_INLINE void qr_update(Cell* l, Cell* m, int columns) const {
    if (columns > 1) return reflect_rows<false>(l, m);
    // Each thread takes a copy of its rows of the one column, and then needs no sums across
    // threads.
    sync();
    if (c == 0) tiles.left[0][r] = strip(m, tile);
    sync();
    const Strip copy = tiles.left[0][r];
    BE_UNROLL for (int i = 0; i < tile; ++i) m[i * tile] = copy.x[i];
    reflect_rows<true>(l, m);
    BE_UNROLL for (int i = 0; i < tile; ++i) if (c > 0) m[i * tile] = Cell{};
  }

  // Puts row j of tile row `owner` of one matrix in tiles.right[0], and the same column of another
  // in tiles.right[1].
  BE_INLINE void share_row_and_column(const Cell* rows, const Cell* columns, int owner,
                                      int j) const {
    sync();
    if (r == owner) tiles.right[0][c] = strip(rows + j * tile, 1);
    if (c == owner) tiles.right[1][r] = strip(columns + j, tile);
    sync();
  }

  // The reflection that takes [pivot, x] to [norm, 0], where `across` threads hold `own` entries of
  // x each.
  template <int own = tile, int across = side>
  BE_INLINE Reflection<Real> reflection_of(Real pivot, const Strip& x) const {
    Real top[] = {binade(pivot)}, squares[] = {0};
    BE_UNROLL for (int k = 0; k < own; ++k) top[0] = larger(top[0], binade(x.x[k]));
    reduce<1, across>(top, keep_larger);
    Reflection<Real> reflection(top[0]);
    BE_UNROLL for (int k = 0; k < own; ++k) squares[0] += reflection.scaled_square(x.x[k]);
    reduce<1, across>(squares, add);
    reflection.complete(pivot, squares[0]);
    return reflection;
  }

  // This thread's rows of m u^H, for a u that is held likewise.
  template <int own = tile, int across = side>
  BE_INLINE Strip row_products(const Cell* m, const Strip& u) const {
    Real dots[tile * parts];
    BE_UNROLL for (int i = 0; i < tile; ++i) {
      Number dot{};
      BE_UNROLL for (int k = 0; k < own; ++k) accumulate(dot, conjugate(u.x[k]), m[i * tile + k]);
      set_parts(dots, i, dot);
    }
    reduce<1, across>(dots, add);
    Strip found;
    BE_UNROLL for (int i = 0; i < tile; ++i) found.x[i] = from_parts(dots, i);
    return found;
  }

  // For each pivot, every row of threads finds the same reflection.
  template <bool one_column>
  BE_INLINE void reflect_rows(Cell* l, Cell* m) const {
    constexpr int own = one_column ? 1 : tile, across = one_column ? 1 : side;
    _Pragma("unroll 1") for (int owner = 0; owner * tile < N; ++owner)
        BE_UNROLL for (int j = 0; j < tile; ++j) {
      share_row_and_column(m, l, owner, j);
      Strip u = tiles.right[0][c], beside = tiles.right[1][r];
      const auto reflection = reflection_of<own, across>(real(tiles.right[1][owner].x[j]), u);
      BE_UNROLL for (int k = 0; k < own; ++k) u.x[k] = reflection.unit(u.x[k]);
      const Strip dots = row_products<own, across>(m, u);
      BE_UNROLL for (int i = 0; i < tile; ++i) {
        const Number loss = reflection.apply(beside.x[i], dots.x[i]);
        const int below = row(i) - (owner * tile + j);
        if (below == 0) beside.x[i] = Field<Real, parts>::of(reflection.norm);
        if (below >= 0 && c == owner) l[i * tile + j] = beside.x[i];
        BE_UNROLL for (int k = 0; k < own; ++k) {
          if (below == 0) m[i * tile + k] = reflection.gain * u.x[k];
          if (below > 0) m[i * tile + k] = m[i * tile + k] - loss * u.x[k];
        }
      }
    }
  }

  BE_INLINE void qr_undo(Cell* l, Cell* m, const Cell* reflections, int) const {
    clear(m, fixed_cells);
    _Pragma("unroll 1") for (int owner = (N - 1) / tile; owner >= 0; --owner)
        BE_UNROLL for (int j = tile - 1; j >= 0; --j) {
      share_row_and_column(reflections, l, owner, j);
      Strip v = tiles.right[0][c], beside = tiles.right[1][r];
      Real squares[] = {0};
      for (const Number& x : v.x) squares[0] += real(conjugate(x) * x);
      reduce<1, side>(squares, add);
      const InverseReflection<Real> reflection(squares[0]);
      const Strip dots = row_products(m, v);
      BE_UNROLL for (int i = 0; i < tile; ++i) {
        const Number loss = reflection.apply(beside.x[i], dots.x[i]);
        if (c == owner) l[i * tile + j] = beside.x[i];
        BE_UNROLL for (int k = 0; k < tile; ++k) m[i * tile + k] = m[i * tile + k] - loss * v.x[k];
      }
    }
  }

  BE_INLINE void row_norms(Cell* line, const Cell* x) const {
    BE_UNROLL for (int i = 0; i < tile; ++i) line[i] =
        Field<Real, parts>::of(reflection_of(0, strip(x + i * tile, 1)).norm);
  }

  BE_INLINE void back_substitute(Cell* x, const Cell* upper) const {
    _Pragma("unroll 1") for (int owner = (N - 1) / tile; owner >= 0; --owner)
        BE_UNROLL for (int j = tile - 1; j >= 0; --j) {
      share_row_and_column(x, upper, owner, j);
      const Strip rest = tiles.right[0][c], beside = tiles.right[1][r];
      const Real inverse = real(tiles.right[1][owner].x[j]);
      BE_UNROLL for (int at = 0; at < fixed_cells; ++at) {
        const Number solved = inverse * rest.x[at % tile];
        const int above = owner * tile + j - row(at / tile);
        if (above == 0) x[at] = solved;
        if (above > 0) x[at] = x[at] - beside.x[at / tile] * solved;
      }
    }
  }

  // Numbers are reduced as a row of their real and imaginary parts.
  static BE_INLINE void set_parts(Real* row, int i, Number value) {
    row[i * parts] = real(value);
    if constexpr (parts == 2) row[i * parts + 1] = value.im;
  }
  static BE_INLINE Number from_parts(const Real* row, int i) {
    Number value = Field<Real, parts>::of(row[i * parts]);
    if constexpr (parts == 2) value.im = row[i * parts + 1];
    return value;
  }

  // Each turn reads two strips for tile^2 multiplications.
  BE_INLINE void multiply(Cell* out, const Cell* a, const Cell* b, int columns,
                          bool add = false) const {
    if (columns <= tile) return multiply_narrow(out, a, b, columns, add);
    sync();
    BE_UNROLL for (int i = 0; i < tile; ++i) {
      tiles.left[i * side + c][r] = strip(a + i, tile);
      tiles.right[i * side + r][c] = strip(b + i * tile, 1);
    }
    sync();
    Cell sum[fixed_cells]{};
    _Pragma("unroll 2") for (int k = 0; k < side * tile; ++k) {
      const Strip left = tiles.left[k][r], right = tiles.right[k][c];
      BE_UNROLL for (int at = 0; at < fixed_cells; ++at)
          accumulate(sum[at], left.x[at / tile], right.x[at % tile]);
    }
    BE_UNROLL for (int at = 0; at < fixed_cells; ++at) out[at] = add ? sum[at] + out[at] : sum[at];
  }

  // For a b that lies in the first column of threads. Each thread multiplies its own tile of a by
  // the rows of b that go with it, and each row of threads sums what it has found.
  BE_INLINE void multiply_narrow(Cell* out, const Cell* a, const Cell* b, int columns,
                                 bool accumulates) const {
    sync();
    BE_UNROLL for (int j = 0; j < tile; ++j) if (c == 0 && j < columns) tiles.right[j][r] =
        strip(b + j, tile);
    sync();
    Cell sum[fixed_cells]{};
    BE_UNROLL for (int j = 0; j < tile; ++j) {
      if (j >= columns) break;
      const Strip right = tiles.right[j][c];
      Real dots[tile * parts];
      BE_UNROLL for (int i = 0; i < tile; ++i) {
        Number dot{};
        BE_UNROLL for (int k = 0; k < tile; ++k) accumulate(dot, a[i * tile + k], right.x[k]);
        set_parts(dots, i, dot);
      }
      reduce<1, side>(dots, add);
      BE_UNROLL for (int i = 0; i < tile; ++i) sum[i * tile + j] =
          select(c == 0, from_parts(dots, i), Number{});
    }
    BE_UNROLL for (int at = 0; at < fixed_cells; ++at) out[at] =
        accumulates ? sum[at] + out[at] : sum[at];
  }
};

}  // namespace
