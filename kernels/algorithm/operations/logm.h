// log A, the counterpart of batched_expm/_methods/logarithm.py, which gives the reasons.
#pragma once

#include "algorithm/core/balancing.h"
#include "spaces/elimination.h"

namespace {

// The stages that the value and the gradient share. The core lends matrices, and holds the mask of
// the pages that have failed. A CUDA team's threads may find different 1-norms of a page with NaN,
// so no mask rests on such a norm alone.
template <class Space>
struct Logarithm : Operation {
  BE_TYPES_OF(Space);
  static constexpr int largest_fixed = 1;
  static constexpr Real ln_2 = 0.6931471805599453, root_2 = 1.4142135623730951;

  Setup<Space> setup;
  Exponential<Space>& core = setup.core;
  const Space& space = core.space;
  const LogarithmRecipe<Real>& recipe = core.recipe.logarithm;
  Balancing<Space> balancing{setup};
  Matrix<Space> b{setup}, e{setup};               // the page, and the direction that follows it
  Matrix<Space> inverse{setup}, c{setup};         // (B + I)^-1 and (B - I) (B + I)^-1
  Matrix<Space> w{setup}, w2{setup}, sum{setup};  // a series' argument, its square and its value
  Lane power{}, shift{};                          // the logarithm is power log B + shift log(2) I
  Lane doubt{};                                   // the share of det B that rounding leaves open

  BE_INLINE Logarithm(Setup<Space> setup) : setup(setup) {}

  BE_INLINE Number number(Real x) const { return core.number(splat<Lane>(x)); }
  BE_BULKY Lane squares(const Cell* x) const { return real(space.inner(x, x)); }
  BE_INLINE Lane norm(const Cell* x) const { return square_root(squares(x)); }  // Frobenius'
  BE_INLINE Mask is_finite(const Cell* x) const {
    return !Normalised<Lane>::from_binade(space.largest_binade(x, space.cells())).invalid;
  }
  BE_INLINE void fail(Mask pages) { core.invalid = core.invalid | pages; }

  BE_BULKY void multiply(Cell* out, const Cell* x, const Cell* y, bool add = false) const {
    space.multiply(out, x, y, space.order(), add);
  }

  // out = x + k I
  BE_BULKY void shifted(Cell* out, const Cell* x, Real k) const {
    copy(out, x, space.cells());
    add_identity(space, out, splat<Lane>(k));
  }

  // out = (x + k I)^-1
  BE_BULKY void invert(Cell* out, const Cell* x, Real k = 0) const {
    const Scratch spent(core.taylor.z);
    shifted(spent, x, k);
    ::invert(space, out, &spent[0]);
  }

  // x = own x + other y, in the pages that are going.
  BE_BULKY void mix(Mask going, Number own, Cell* x, Number other, const Cell* y) const {
    for (int i = 0; i < space.cells(); ++i)
      x[i] = select(going, multiply_add(other, y[i], own * x[i]), x[i]);
  }

  // Newton's step x = (mu x + y / mu) / 2. A complex page is also turned by an angle.
  BE_INLINE void average(Mask going, Lane mu, [[maybe_unused]] Lane turn, Cell* x,
                         const Cell* y) const {
    Number turned = number(0.5);
    if constexpr (Space::parts == 2) turned.im = Real(0.5) * turn;
    mix(going, mu * conjugate(turned), x, reciprocal(mu) * turned, y);
  }

  // sum = the series in W, by Horner's rule in W^2. Each step starts with follow(k, spare), if
  // that is given, where k is the higher of the two powers that it adds.
  template <class... Follow>
  BE_BULKY void series(const Real* coefficients, Follow... follow) {
    const Scratch higher(core.taylor.z);
    clear(higher, space.cells());
    BE_ROLLED for (int k = int(recipe.degree); k > 0; k -= 2) {
      for (int i = 0; i < space.cells(); ++i)
        sum[i] = multiply_add(coefficients[k], w[i], higher[i]);
      add_identity(space, sum, splat<Lane>(coefficients[k - 1]));
      if (k == 1) return;
      (follow(k - 2, &higher[0]), ...);
      multiply(higher, sum, w2);
    }
  }

  // A roundoff in b_ij changes det B by the share u |b_ij (B^-1)_ji|.
  BE_INLINE void find_doubt(const Cell* b_inverse) {
    using Part = Field<decltype(real(b[0])), Space::parts>;
    const Scratch mirror(w), sizes(w2);
    space.adjoint(mirror, b_inverse);
    for (int i = 0; i < space.cells(); ++i) {
      mirror[i] = Part::of(magnitude(mirror[i]));
      sizes[i] = Part::of(magnitude(b[i]));
    }
    doubt = recipe.roundoff * real(space.inner(sizes, mirror));
  }

  // Denman and Beavers' iteration, until W = I - ZY is small. Then root = Y (I - W)^(-1/2).
  // Marks the slow pages, and returns about log2 of the middle size of the root's eigenvalues.
  BE_INLINE Lane find_root(Mask going, Cell* root, Mask& slow) {
    const Scratch y(inverse), z(core.taylor.x), y_inverse(core.taylor.p), z_inverse(core.taylor.q);
    copy(y, b, space.cells());
    set_diagonal_matrix(space, z, [](int) BE_LAMBDA { return splat<Lane>(1); });
    copy(z_inverse, z, space.cells());
    for (Real step = 0; step < recipe.most_steps && space.any(going); ++step) {
      if (step == recipe.quick_steps) slow = going;
      invert(y_inverse, y);
      if (step > 0) invert(z_inverse, z);
      else find_doubt(y_inverse);
      fail(going & !(doubt * recipe.least_determinant < Real(1)));
      const Lane turn = splat<Lane>(step == 0 ? recipe.turn : 0);
      const Lane mu = recipe.detuning * square_root(scaling(y, y_inverse) * scaling(z, z_inverse));
      average(going, mu, turn, y, z_inverse);
      average(going, mu, turn, z, y_inverse);
      multiply(w, z, y);
      scale(w, space.cells(), Real(-1));
      add_identity(space, w, splat<Lane>(1));
      multiply(w2, w, w);
      going = going & !core.invalid & (squares(w2) > recipe.series_limit);
    }
    fail(going);
    if (Space::parts == 2) slow = slow | (doubt > recipe.turn);
    series(recipe.inverse_root);
    multiply(root, y, sum);
    return nearest(Real(0.5) * (log2_above(space.norm(y)) - log2_above(space.norm(z))));
  }

  // The mu for which mu X and its inverse have equal norms.
  BE_BULKY Lane scaling(const Cell* x, const Cell* x_inverse) const {
    return square_root(space.norm(x_inverse)) / square_root(space.norm(x));
  }

  // f becomes twice the L with RL + LR = f, for R = root + margin I.
  BE_BULKY void solve_sylvester(Mask going, const Cell* root, Cell* f, Lane margin) {
    const Scratch s(core.taylor.x), s_inverse(core.taylor.p), both_sides(core.taylor.q);
    copy(s, root, space.cells());
    add_identity(space, s, margin);
    going = going & !core.invalid;
    for (Real step = 0; step < recipe.most_steps && space.any(going); ++step) {
      invert(s_inverse, s);
      const Scratch product(core.taylor.z);
      shifted(product, s, -1);
      const Lane gap = squares(product), best = scaling(s, s_inverse);
      const Lane mu = select(gap < recipe.unscaled_gap, splat<Lane>(1), recipe.detuning * best);
      const Lane turn = step == 0 ? recipe.turn + doubt : Lane{};
      multiply(product, f, s_inverse);
      multiply(both_sides, s_inverse, product);
      average(going, mu, turn, f, both_sides);
      average(going, mu, turn, s, s_inverse);
      going = going & (gap > recipe.roundoff);
    }
    fail(going);
  }

  // Corrects the roots that were slow or have a large residual, finds their error, and then probes
  // those whose error is not negligible.
  BE_INLINE void correct(Mask going, Mask slow, Cell* root) {
    const Scratch change(w);
    const Lane b_size = norm(b), rough = recipe.largest_residual * b_size;
    Lane rest{};  // the residual's norm
    BE_ROLLED for (int pass = 0; pass < 3; ++pass) {
      if (pass < 2) {
        multiply(change, root, root);
        for (int i = 0; i < space.cells(); ++i)
          change[i] = plus_real(b[i] - change[i], recipe.roundoff * magnitude(b[i]));
        rest = larger(norm(change), recipe.roundoff * b_size);
      } else {
        scale(change, space.cells(), rest / norm(change));
      }
      if (pass == 0) going = going & (slow | (rest > rough));
      if (!space.any(going)) return;
      solve_sylvester(going, root, change, pass == 0 ? square_root(rest) : Lane{});
      const Lane moved = Real(0.5) * norm(change), size = norm(root);
      if (pass < 2) mix(going & (moved * moved < rest), number(1), root, number(0.5), change);
      if (pass == 0) continue;
      if (pass == 1) going = going & !(moved <= recipe.negligible_correction * size);
      const Mask unstable = recipe.roundoff * size * size > rough;
      fail(going & (unstable | !(moved <= recipe.largest_correction * size)));
    }
  }

  // E becomes factor L, where RL + LR = E. A slow page gets up to two refinements.
  BE_INLINE void follow(const Mask pages, Mask slow, const Cell* root, Lane factor) {
    const Scratch residual(w), found(w2);
    copy(residual, e, space.cells());
    clear(found, space.cells());
    Mask going = pages;
    BE_ROLLED for (int pass = 0; pass < 3; ++pass) {
      solve_sylvester(going, root, residual, Lane{});
      mix(going, number(1), found, number(0.5), residual);
      going = going & slow;
      if (!space.any(going)) break;
      multiply(residual, root, found);
      multiply(residual, found, root, true);
      mix(going, number(-1), residual, number(1), e);
      const Lane share = space.norm(residual) / space.norm(found) / space.norm(root);
      going = going & is_finite(residual) & (share > recipe.largest_residual);
      if (pass == 2) fail(going & (share > recipe.negligible_correction));
    }
    mix(pages, Number{}, e, core.number(factor), found);
  }

  // Finds C, W = C^2 and W^2, and which pages are still too far from I for the series.
  BE_INLINE Mask needs_root() {
    invert(inverse, b, 1);
    shifted(w, b, -1);
    multiply(c, w, inverse);
    multiply(w, c, c);
    multiply(w2, w, w);
    fail(!is_finite(b));
    return select(squares(w2) <= recipe.series_limit, Mask{}, Mask(!core.invalid));
  }

  // Balances and centres B, and takes each page's own number of roots.
  BE_INLINE void reduce(bool has_direction) {
    core.invalid = Mask{};
    balancing.find(b, b);
    balancing.rescale(b, -1, 1);
    Lane top{};
    space.each_diagonal(b, [&](Number x, int) BE_LAMBDA { top = larger(top, magnitude(x)); });
    shift = larger(exponent_of(root_2 * space.most(top)),
                   exponent_of(space.largest_binade(b, space.cells())) - Real(1));
    power = splat<Lane>(1);
    PowerOfTwo<Lane>(-shift).scale(b, space.cells(), Real(1));
    if (has_direction) balancing.rescale(e, -1, 1, -shift);
    for (Real roots = 0;; ++roots) {
      const Mask going = needs_root();
      if (roots == recipe.most_roots || !space.any(going)) return fail(going);
      const Scratch root(c);
      Mask slow{};
      const Lane middle = find_root(going, root, slow), down = power_of_two(-middle);
      correct(going, slow, root);
      if (has_direction) follow(going, slow, root, down);
      for (int i = 0; i < space.cells(); ++i) b[i] = select(going, down * root[i], b[i]);
      power = select(going, power + power, power);
      shift = select(going, shift + power * middle, shift);
    }
  }

  // Undoes the balancing. A page with any entry that is not finite becomes all NaN.
  BE_INLINE void finish(Cell* x) {
    balancing.rescale(x, 1, -1);
    fail(!is_finite(x));
    core.set_nan(x, space.cells());
  }

  // Whether a 1 x 1 page has a logarithm.
  BE_INLINE Mask is_regular(Number a) const {
    return is_finite(&a) & ((Space::parts == 1 ? real(a) : magnitude(a)) > Real(0));
  }
};

template <class Space>
struct Logm : Logarithm<Space> {
  BE_TYPES_OF(Space);
  using Logarithm<Space>::Logarithm;
  using Logarithm<Space>::core;
  struct Slots {
    enum { A, X };
  };

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Window all = all_columns(core.space.order());
    Cell* const b = this->b;
    pages.load(Slots::A, b, all);
    if constexpr (Space::fixed_order == 1) {
      b[0] = of_scalar(b[0]);
    } else {
      this->reduce(false);
      this->series(this->recipe.atanh);
      this->multiply(b, this->c, this->sum);
      scale(b, core.space.cells(), Real(2) * this->power);
      add_identity(core.space, b, this->ln_2 * this->shift);
      this->finish(b);
    }
    pages.store(Slots::X, b, all);
  }

  // A power of two and quarter turns bring a within the series' reach, and change no digit of it.
  BE_INLINE Number of_scalar(Number a) const {
    const Lane one = splat<Lane>(1);
    const Mask regular = this->is_regular(a);
    Number known{};
    for (int pass = 0; pass < 2; ++pass) {  // a subnormal number takes two
      const Lane k = exponent_of(this->root_2 * magnitude(a));
      a = scale_by(a, -k);
      known = plus_real(known, this->ln_2 * k);
    }
    if constexpr (Space::parts == 2) {
      const Lane side = select(a.im < Real(0), -one, one);
      const Mask steep = magnitude(a.im) > magnitude(a.re), left = a.re < Real(0);
      known.im = Real(1.5707963267948966) * select(steep, side, select(left, side + side, Lane{}));
      a = select(steep, side * Number{a.im, -a.re}, select(left, -one, one) * a);
    }
    const Number c = plus_real(a, -one) * reciprocal(plus_real(a, one)), w = c * c;
    Number sum{};
    for (int k = int(this->recipe.degree); k >= 0; --k)
      sum = plus_real(sum * w, splat<Lane>(this->recipe.atanh[k]));
    return select(regular, multiply_add(c + c, sum, known), core.nan() * a);
  }
};

}  // namespace
