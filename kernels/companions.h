// What is doubled beside the exponential: twins of `Taylor.frechet` and _methods/integrals.py.
//
// A companion is loaded into `input` and prepared whenever it or A changes. For each t it is
// started at the scaled step, doubled with `twice`, and read from `result`.
#pragma once

#include "exponential.h"

namespace {

// The parts of a task that are not in the recipe.
struct Layout {
  Kind kind;
  int columns;      // of the companion
  bool keep_terms;  // whether A and the operand stay the same from page to page
};

template <class Space>
struct Alone {
  using Cell = typename Space::Cell;
  static constexpr bool present = false;

  Exponential<Space>& core;

  BE_INLINE Alone(Exponential<Space>& core, Layout, Arena<Cell>&) : core(core) {}
  BE_INLINE void prepare() {}
  BE_INLINE void start(typename Space::Number) {}
  BE_INLINE void after_inner_product() {}
  BE_INLINE void after_outer_product() {}
  BE_INLINE void after_shift(typename Space::Number) {}
};

template <class Space>
struct Frechet : Alone<Space> {
  using Alone<Space>::core;
  using Cell = typename Space::Cell;
  using Real = typename Space::Real;
  static constexpr bool present = true;

  Polynomial<Space> tangent;
  int formed = 0;

  BE_INLINE Frechet(Exponential<Space>& core, Layout layout, Arena<Cell>& arena)
      : Alone<Space>(core, layout, arena), tangent(core.space, arena) {}

  BE_INLINE Cell* input() { return tangent.power[0]; }
  BE_INLINE void prepare() { formed = 1; }

  // The derivative of the product ab is added to `out`, or replaces it.
  BE_BULKY void product_rule(Cell* out, bool add, Cell* a, Cell* da, Cell* b, Cell* db) {
    const int n = core.space.order();
    if (add) core.space.multiply_add(out, da, b, n);
    else core.space.multiply(out, da, b, n);
    core.space.multiply_add(out, a, db, n);
  }

  BE_INLINE void start(typename Space::Number) {
    auto &power = core.taylor.power, &change = tangent.power;
    tangent.weight[0] = core.number(splat<typename Space::Lane>(1));
    for (int k = 1; k < tangent.count; ++k) {
      const int i = left_factor(k), j = right_factor(k);
      tangent.weight[k] = tangent.weight[i] * core.taylor.weight[j];
      if (k < formed || k >= core.scheme->powers) continue;
      product_rule(change[k], false, power[i], change[i], power[j], change[j]);
      formed = k + 1;
    }
  }

  BE_INLINE void after_inner_product() {
    if (Space::adaptive && core.scheme->nested == 0) return tangent.clear_inner();
    tangent.form_inner_factors(*core.scheme);
    product_rule(tangent.z, false, core.taylor.p, tangent.p, core.taylor.q, tangent.q);
  }

  BE_INLINE void after_outer_product() {
    tangent.form_outer_factors(*core.scheme);
    product_rule(tangent.x, true, core.taylor.p, tangent.p, core.taylor.q, tangent.q);
    tangent.add_linear_term();
  }

  BE_INLINE void after_shift(typename Space::Number factor) {
    for (int i = 0; i < core.space.cells(); ++i) tangent.x[i] = factor * tangent.x[i];
  }

  BE_INLINE void twice(Cell* e, MaskOf<typename Space::Lane> active) {
    Cell *y = tangent.x, *sum = tangent.z;
    product_rule(sum, false, e, y, e, y);
    for (int i = 0; i < core.space.cells(); ++i) y[i] = select(active, Real(0.5) * sum[i], y[i]);
  }

  BE_INLINE Cell* result() { return tangent.x; }
};

// Bd, or with the identity for B, psi_k = k! phi_k.
template <class Space>
struct Integral : Alone<Space> {
  using Alone<Space>::core;
  using Cell = typename Space::Cell;
  using Number = typename Space::Number;
  using Real = typename Space::Real;
  static constexpr bool present = true;

  const bool hold;
  const int columns, cells, k;
  Cell *operand, *first, *second, *product, *psis;

  BE_INLINE Integral(Exponential<Space>& core, Layout layout, Arena<Cell>& arena)
      : Alone<Space>(core, layout, arena),
        hold(layout.kind == Kind::hold),
        columns(layout.columns),
        cells(core.space.order() * core.space.width(columns)),
        k(hold ? 1 : int(core.recipe.k)) {
    operand = arena.take(cells), first = arena.take(cells), second = arena.take(cells);
    product = arena.take(cells), psis = arena.take(long(cells) * k);
    if (hold || !arena.memory) return;
    for (int i = 0; i < cells; ++i) operand[i] = Cell{};
    const Number one = core.number(splat<typename Space::Lane>(1));
    for (int i = 0; i < columns; ++i) core.space.set(operand, i, i, one);
  }

  BE_INLINE Cell* input() { return operand; }
  BE_INLINE Cell* psi(int j) { return psis + long(cells) * (j - 1); }

  BE_INLINE void prepare() {
    core.space.multiply(first, core.taylor.power[0], operand, columns);
    core.space.multiply(second, core.taylor.power[1], operand, columns);
  }

  BE_INLINE void start(Number t) {
    const Number* weight = core.taylor.weight;
    Cell* y = psi(k);
    const int top = int(core.recipe.series_degree) / 3;
    for (int i = 0; i < cells; ++i) product[i] = Cell{};
    for (int block = top; block >= 0; --block) {  // Horner's rule in X^3
      const Real j = Real(k + 3 * block);
      const Number w1 = (1 / (j + 1)) * weight[0], w2 = (1 / ((j + 1) * (j + 2))) * weight[1];
      const Number w3 = (1 / ((j + 1) * (j + 2) * (j + 3))) * weight[2];
      if (block < top) core.space.multiply(product, core.taylor.power[2], y, columns);
      for (int i = 0; i < cells; ++i)
        y[i] = operand[i] + (w1 * first[i] + (w2 * second[i] + w3 * product[i]));
    }
    for (int j = k; j > 1; --j) {
      core.space.multiply(product, core.taylor.power[0], psi(j), columns);
      const Number w = (1 / Real(j)) * weight[0];
      for (int i = 0; i < cells; ++i) psi(j - 1)[i] = operand[i] + w * product[i];
    }
    if (!hold) return;
    const Number h = scale_by(t, -core.squarings);
    for (int i = 0; i < cells; ++i) y[i] = h * y[i];
  }

  BE_INLINE void twice(Cell* e, MaskOf<typename Space::Lane> active) {
    for (int j = k; j > 0; --j) {  // downwards, as psi_j needs the lower ones undoubled
      Cell* y = psi(j);
      core.space.multiply(product, e, y, columns);
      // The weights are the binomial coefficients over 2^j.
      const double edge = hold ? 1 : scale_by(1.0, double(-j));
      double binomial = 1;
      for (int lower = 1; lower < j; ++lower) {
        binomial = binomial * (j - lower + 1) / lower;
        const Real w = Real(binomial * edge), keep = Real(lower == 1 ? edge : 1);
        for (int i = 0; i < cells; ++i) product[i] = keep * product[i] + w * psi(lower)[i];
      }
      const Real keep = Real(j == 1 ? edge : 1);
      for (int i = 0; i < cells; ++i)
        y[i] = select(active, keep * product[i] + Real(edge) * y[i], y[i]);
    }
  }

  BE_INLINE Cell* result() { return psi(k); }
};

template <class Space>
struct Noise : Alone<Space> {
  using Alone<Space>::core;
  using Cell = typename Space::Cell;
  using Number = typename Space::Number;
  using Lane = typename Space::Lane;
  using Real = typename Space::Real;
  static constexpr bool present = true;

  const bool keep_terms;
  Matrix<Space> operand, a, y;
  Matrix<Space>&product, &mirror;  // idle outside the polynomial
  Cell* terms;
  MaskOf<Lane> chained{};  // whether some state gets its noise through others
  int formed = 0;

  BE_INLINE Noise(Exponential<Space>& core, Layout layout, Arena<Cell>& arena)
      : Alone<Space>(core, layout, arena),
        keep_terms(layout.keep_terms),
        product(core.taylor.p),
        mirror(core.taylor.q) {
    place(core.space, arena, operand, a, y);
    terms = arena.take(long(core.space.cells()) * (keep_terms ? longest() : 1));
  }

  BE_INLINE Cell* input() { return operand; }
  BE_INLINE int longest() const {
    const int chain = smaller(core.space.order(), int(core.recipe.longest_chain));
    return int(core.recipe.series_degree) + 2 * (chain - 1);
  }
  BE_INLINE Cell* term(int j) {
    return j == 0 ? operand.cell : terms + long(core.space.cells()) * (keep_terms ? j - 1 : 0);
  }

  // out = factor (x + x^H)
  BE_INLINE void symmetrise(Cell* out, Cell* x, Real factor) {
    core.space.adjoint(mirror, x);
    for (int i = 0; i < core.space.cells(); ++i) out[i] = factor * (x[i] + mirror[i]);
  }

  BE_INLINE void prepare() {
    symmetrise(operand, operand, Real(0.5));
    Lane least = magnitude(core.space.get(operand, 0, 0));
    for (int i = 1; i < core.space.order(); ++i)
      least = smaller(least, magnitude(core.space.get(operand, i, i)));
    chained = least < core.recipe.driven;
    formed = 0;
  }

  BE_INLINE void start(Number t) {
    const Space& space = core.space;
    const int cells = space.cells(), plain = int(core.recipe.series_degree);
    // In units of the radius, neither the terms nor their weights can leave the range.
    const Lane radius = nearest(larger(core.log_radius[1], splat<Lane>(-core.recipe.reach)));
    if (!keep_terms) formed = 0;
    if (formed == 0)
      for (int i = 0; i < cells; ++i) a[i] = power_of_two(-radius) * core.taylor.power[0][i];
    const Lane c = power_of_two(radius) * real(core.step);
    Lane weight = splat<Lane>(1);
    for (int i = 0; i < cells; ++i) y[i] = Cell{};
    for (int j = 1, degree = core.any(chained) ? longest() : plain; j <= degree; ++j) {
      if (j > formed) {
        space.multiply(product, a, term(j - 1), space.order());
        symmetrise(term(j), product, 1 / Real(j + 1));
        formed = j;
      }
      weight = j > plain ? select(chained, weight * c, Lane{}) : weight * c;
      const Cell* next = term(j);
      for (int i = 0; i < cells; ++i) y[i] = y[i] + weight * next[i];
    }
    const Lane h = scale_by(real(t), -core.squarings);
    for (int i = 0; i < cells; ++i) y[i] = h * (operand[i] + y[i]);
  }

  BE_INLINE void twice(Cell* e, MaskOf<Lane> active) {
    const Space& space = core.space;
    space.multiply(product, e, y, space.order());
    space.adjoint(mirror, product);
    space.multiply(product, e, mirror, space.order());
    for (int i = 0; i < space.cells(); ++i) y[i] = select(active, y[i] + product[i], y[i]);
  }

  BE_INLINE Cell* result() {
    symmetrise(y, y, Real(0.5));
    return y;
  }
};

}  // namespace
