// The default method, the twin of batched_expm/_methods/taylor.py and _squaring.py.
//
// A Space says how matrices are held: lane_space.h has a page in each SIMD lane, and page_space.h
// one page across vectors. A matrix is an array of its Cells, and a Number or Lane has one value
// per page. Nothing that is computed for a page depends on the pages beside it.
#pragma once

#include "elementary.h"
#include "recipe.h"

namespace {

// An operand divided by 2^exponent; a spoiled page, which was not finite, has become zero.
template <class Lane>
struct Normalised {
  Lane exponent;
  MaskOf<Lane> spoiled;

  static BE_INLINE Normalised from_binade(Lane top) {
    constexpr int limit = Format<Lane>::max_exponent;
    Lane exponent = exponent_of(top);
    return {clamp(exponent, limit - 1), exponent > RealOf<Lane>(limit)};
  }
};

// Divides by `top`, a power of two.
template <class Cell, class Lane>
BE_INLINE Normalised<Lane> normalise(Cell* x, int cells, Lane top) {
  const auto found = Normalised<Lane>::from_binade(top);
  if (Traits<Lane>::any(found.spoiled))
    for (int i = 0; i < cells; ++i) x[i] = select(found.spoiled, Cell{}, x[i]);
  const auto factor = power_of_two(-found.exponent);
  for (int i = 0; i < cells; ++i) x[i] = factor * x[i];
  return found;
}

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

// A square matrix. As an array, the compiler can keep it in registers.
template <class Space, int fixed = Space::array_order>
struct Matrix {
  using Cell = typename Space::Cell;
  Cell cell[fixed * fixed]{};

  BE_INLINE void place(const Space&, Arena<Cell>&) {}
  BE_INLINE operator Cell*() { return cell; }
};

template <class Space>
struct Matrix<Space, 0> {
  using Cell = typename Space::Cell;
  Cell* cell;

  // The gap keeps equal entries of different matrices out of one cache set.
  BE_INLINE void place(const Space& space, Arena<Cell>& arena) {
    cell = arena.take(space.cells() + 6);
  }
  BE_INLINE operator Cell*() { return cell; }
};

template <class Space, class... Matrices>
BE_INLINE void place(const Space& space, Arena<typename Space::Cell>& arena, Matrices&... each) {
  (each.place(space, arena), ...);
}

// The matrices that a scheme works on, or their derivatives.
template <class Space>
struct Polynomial {
  using Cell = typename Space::Cell;
  using Number = typename Space::Number;
  using Real = typename Space::Real;
  // Single precision never goes to degree 18, and so has no sixth power.
  static constexpr int count = Format<Real>::single ? 3 : 4;

  const Space space;
  Matrix<Space> power[count], p, q, z, x;
  Number weight[count];

  BE_INLINE Polynomial(const Space& space, Arena<Cell>& arena) : space(space) {
    for (Matrix<Space>& matrix : power) place(space, arena, matrix);
    place(space, arena, p, q, z, x);
    // A scheme of low degree multiplies the powers that it never formed by zero.
    for (int k = 2; k < count && arena.memory; ++k)
      for (int i = 0; i < space.cells(); ++i) power[k][i] = Cell{};
  }

  // A row of a scheme from power `first` up to power `last`. Real steps go into its coefficients;
  // complex ones would double its cost there, and go onto the powers.
  template <int first, int last = count - 1>
  struct Sum {
    using Coefficient = typename Choice<Space::parts == 1, Number, Real>::Type;
    Coefficient coefficient[count];

    BE_INLINE Sum(const Real* row, const Number* weight) {
      for (int k = first; k <= last; ++k)
        if constexpr (Space::parts == 1) coefficient[k] = row[k] * weight[k];
        else coefficient[k] = row[k];
    }
    // The small terms come first.
    BE_INLINE Cell onto(Cell total, const Cell* terms, int from = last) const {
      for (int k = from; k >= first; --k) total = total + coefficient[k] * terms[k];
      return total;
    }
    BE_INLINE Cell of(const Cell* terms) const {
      return onto(coefficient[last] * terms[last], terms, last - 1);
    }
  };

  BE_INLINE void read(Cell* terms, int i) {
    for (int k = 0; k < count; ++k)
      if constexpr (Space::parts == 1) terms[k] = power[k][i];
      else terms[k] = weight[k] * power[k][i];
  }

  BE_INLINE void form_inner_factors(const Scheme<Real>& scheme) {
    const Sum<0, 2> left(scheme.p, weight);
    const Sum<0> right(scheme.q, weight);
    for (int i = 0; i < space.cells(); ++i) {
      Cell terms[count];
      read(terms, i);
      p[i] = left.of(terms), q[i] = right.of(terms);
    }
  }

  // p and q become B + Z and D + Z, and x becomes C + gZ.
  BE_INLINE void form_outer_factors(const Scheme<Real>& scheme) {
    const Sum<0> b(scheme.b, weight), d(scheme.d, weight);
    const Sum<1> c(scheme.c, weight);
    const Real g = scheme.g;
    for (int i = 0; i < space.cells(); ++i) {
      Cell terms[count];
      read(terms, i);
      const Cell inner = z[i];
      p[i] = b.onto(inner, terms), q[i] = d.onto(inner, terms), x[i] = c.onto(g * inner, terms);
    }
  }

  BE_INLINE void clear_inner() {
    for (int i = 0; i < space.cells(); ++i) z[i] = Cell{};
  }

  BE_INLINE void add_linear_term() {
    for (int i = 0; i < space.cells(); ++i) x[i] = x[i] + weight[0] * power[0][i];
  }
};

// Power k is the product of these two earlier ones.
BE_INLINE constexpr int left_factor(int k) { return k - 1; }
BE_INLINE constexpr int right_factor(int k) { return k == 3 ? 2 : 0; }

template <class Space>
struct Exponential {
  using Cell = typename Space::Cell;
  using Number = typename Space::Number;
  using Lane = typename Space::Lane;
  using Real = typename Space::Real;
  using Mask = MaskOf<Lane>;

  const Space space;
  const Recipe<Real>& recipe;
  Polynomial<Space> taylor;
  Matrix<Space> ones, diagonal;  // in their first rows: E = diag(ones) + taylor.x, and a spare

  // What follows from A alone.
  Normalised<Lane> unit{};
  Number mean{};
  bool shifted = false;
  int formed = 0;
  Lane log_square{}, log_radius[2]{};  // the radius without and with the cube's help
  // What follows from t as well.
  const Scheme<Real>* scheme;
  Lane squarings;
  Number step;

  BE_INLINE Exponential(const Space& space, const Recipe<Real>& recipe, Arena<Cell>& arena)
      : space(space), recipe(recipe), taylor(space, arena) {
    const int width = space.width(space.order());
    place(space, arena, ones, diagonal);
    for (int j = 0; j < width && arena.memory; ++j) ones[j] = Cell{};
  }

  static BE_INLINE Number number(Lane x) { return Field<Lane, Space::parts>::of(x); }
  static BE_INLINE bool any(Mask mask) { return Traits<Lane>::any(mask); }

  // Call once A has been loaded into taylor.power[0].
  BE_INLINE void prepare(bool timed) {
    // The powers of a page of middling size stay in range as they are.
    const Lane top = space.largest_binade(taylor.power[0], space.cells());
    const Mask extreme = (top < Real(0x1p-12)) | (top > Real(0x1p12));
    unit = Normalised<Lane>{};
    if (any(extreme))
      unit = normalise<Cell>(taylor.power[0], space.cells(), select(extreme, top, splat<Lane>(1)));
    shifted = false;
    if (recipe.cluster > 0) centre(timed);
    raise<1>();
    log_square = Real(0.5) * log2_above(space.norm(taylor.power[1]));
    if constexpr (Space::adaptive)
      log_radius[0] = Real(0.5) * (log_square + log2_above(space.norm(taylor.power[0])));
  }

  BE_INLINE void centre(bool timed) {
    const int n = space.order();
    Cell* a = taylor.power[0];
    Number trace = space.get(a, 0, 0);
    for (int i = 1; i < n; ++i) trace = trace + space.get(a, i, i);
    const Number mu = (Real(1) / Real(n)) * trace;
    Lane radius = recipe.cluster * magnitude(mu);
    // A small shift gains nothing. With a t its size is still open, as the powers serve every t.
    if (!timed) radius = select(radius > power_of_two(-unit.exponent), radius, Lane{});
    Lane spread{};
    for (int i = 0; i < n; ++i) spread = larger(spread, magnitude(space.get(a, i, i) - mu));
    if (!any(spread < radius)) return;
    for (int i = 0; i < n; ++i) {
      space.set(diagonal, 0, i, space.get(a, i, i));
      space.set(a, i, i, space.get(a, i, i) - mu);
    }
    const Mask clustered = space.norm(a) < radius;
    shifted = any(clustered);
    mean = select(clustered, mu, Number{});
    for (int i = 0; i < n; ++i) space.set(a, i, i, space.get(diagonal, 0, i) - mean);
  }

  template <int k>
  BE_INLINE void raise() {
    auto& power = taylor.power;
    space.multiply(power[k], power[left_factor(k)], power[right_factor(k)], space.order());
    formed = k + 1;
  }

  // Pages that share vectors share the top scheme. A page on its own takes the first that will do.
  BE_INLINE void choose(Number time, Lane exponent) {
    const Lane size = log2_above(magnitude(time)) + exponent;
    const Scheme<Real>* last = recipe.schemes + (int(recipe.scheme_count) - 1);
    Lane excess;
    for (scheme = Space::adaptive ? recipe.schemes : last;; ++scheme) {
      const bool cubed = !Space::adaptive || scheme->powers > 2;
      if (cubed && formed < 3) {
        raise<2>();
        log_radius[1] = larger(log_square, Real(1. / 3) * log2_above(space.norm(taylor.power[2])));
      }
      const Lane radius = cubed ? log_radius[1] : log_radius[0];
      excess = size + larger(radius, splat<Lane>(-recipe.reach)) - scheme->log_threshold;
      if (!Space::adaptive || scheme == last || !any(excess > Real(0))) break;
    }
    if constexpr (Polynomial<Space>::count == 4)
      if (scheme->powers > 3 && formed < 4) raise<3>();
    // As a branch, this lets the processor run ahead of the norms.
    squarings = Lane{};
    if (any(excess > Real(0))) squarings = nearest(larger(excess, Lane{}) + Real(0.5));
    step = scale_by(time, exponent - squarings);
    Number* weight = taylor.weight;
    weight[0] = step;
    for (int k = 1; k < taylor.count; ++k)
      weight[k] = weight[left_factor(k)] * weight[right_factor(k)];
  }

  // The exponential at the scaled step. `tangent` follows each stage, if there is a derivative.
  template <class Tangent>
  BE_INLINE void start(Tangent& tangent) {
    const int n = space.order();
    if (!Space::adaptive || scheme->nested > 0) {
      taylor.form_inner_factors(*scheme);
      space.multiply(taylor.z, taylor.p, taylor.q, n);
    } else {
      taylor.clear_inner();
    }
    tangent.after_inner_product();
    taylor.form_outer_factors(*scheme);
    space.multiply_add(taylor.x, taylor.p, taylor.q, n);
    taylor.add_linear_term();
    tangent.after_outer_product();
    Lane one = splat<Lane>(1);
    if (shifted) {
      const auto factor = scalar_exp(mean * step);
      const Number rest = select(factor.small, factor.less_one, factor.value);
      for (int i = 0; i < space.cells(); ++i) taylor.x[i] = factor.value * taylor.x[i];
      for (int i = 0; i < n; ++i) space.set(taylor.x, i, i, space.get(taylor.x, i, i) + rest);
      one = select(factor.small, one, Lane{});
      tangent.after_shift(factor.value);
    }
    for (int i = 0; i < n; ++i) space.set(ones, 0, i, number(one));
  }

  // The masked loop. The companion sees each E whole, before it is squared.
  template <class Companion>
  BE_INLINE void square(Companion& companion) {
    const int n = space.order(), width = space.width(n);
    Cell *x = taylor.x, *product = taylor.z;
    for (Real done = 0; any(squarings > done); ++done) {
      const Mask active = squarings > done;
      for (int i = 0; i < n; ++i) {
        const Number entry = space.get(x, i, i);
        const Lane was = real(space.get(ones, 0, i));
        const Lane near_one = select(real(entry) > Real(0.5) - was, splat<Lane>(1), Lane{});
        const Lane is = select(active, near_one, was);
        const Number moved = plus_real(entry, was - is);
        space.set(ones, 0, i, number(is));
        space.set(x, i, i, Companion::present ? plus_real(entry, was) : moved);
        if constexpr (Companion::present) space.set(diagonal, 0, i, moved);
      }
      if constexpr (Companion::present) {
        companion.twice(x, active);
        for (int i = 0; i < n; ++i) space.set(x, i, i, space.get(diagonal, 0, i));
      }
      space.multiply(product, x, x, n);
      for (int i = 0; i < n; ++i) {
        const Lane own = real(space.get(ones, 0, i));
        for (int j = 0, at = i * width; j < width; ++j, ++at)
          x[at] = select(active, product[at] + (own + real(ones[j])) * x[at], x[at]);
      }
    }
  }

  // E - less I.
  BE_INLINE Cell* join(Real less) {
    for (int i = 0; i < space.order(); ++i) {
      const Lane one = real(space.get(ones, 0, i)) - less;
      space.set(taylor.x, i, i, plus_real(space.get(taylor.x, i, i), one));
    }
    return taylor.x;
  }
};

}  // namespace
