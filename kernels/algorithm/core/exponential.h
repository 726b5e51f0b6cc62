// The default method, the counterpart of batched_expm/_methods/taylor.py and squaring.py:
//
//   exp(tA) = (exp(step mean) T_m(X))^(2^s),  where X = step (unit - mean I), tA = 2^s step unit.
//
// The functions of tA are built on one of these, as companion.h describes.
#pragma once

#include "algorithm/core/companion.h"
#include "algorithm/core/operation.h"
#include "algorithm/core/polynomial.h"
#include "algorithm/core/scaling.h"
#include "algorithm/core/structure.h"

namespace {

// How an operation uses A.
enum class Role {
  sole_operand,   // exp(tA) is all that it computes
  with_operands,  // further operands are multiplied by powers of A
  adjoint,        // likewise, but with A^H and conj(t), as in reverse operations
  without_time,   // there is no t, and the first step is about 1 / |A|
};

template <class Space>
struct Exponential {
  BE_TYPES_OF(Space);
  // The powers of a page stay in range as they are if its size is within this factor of 1.
  static constexpr Real middling = 0x1p12;

  const Space space;
  const Recipe<Real>& recipe;
  Polynomial<Space> taylor;
  Line<Space> ones;      // E = diag(ones) + taylor.x
  Line<Space> spare;     // keeps a diagonal while it is changed in place
  Line<Space> diagonal;  // of A, if a page is triangular

  // What follows from A alone.
  Normalised<Lane> unit{};
  Structure<Space> structure;
  Number mean{};         // the shift, which is 0 in a page that has none
  bool shifted = false;  // whether any page has one
  int formed = 0;        // how many of the powers are at hand
  Lane lifted{};         // log2 of the factor by which `lift` has raised the page
  Lane log_square{};     // log2 |unit^2|^(1/2)
  // log2 of a bound on |unit^k|^(1/k) for k >= 2: without the norm of the cube, and with it.
  Lane log_radius[2]{};
  // What follows from t as well.
  const Scheme<Real>* scheme;
  Mask invalid;    // the pages with an operand that is not finite, whose results will be NaN
  Mask positive;   // see `Structure`
  Number t, time;  // t = time 2^time_exponent
  Lane time_exponent, squarings;
  Number step;

  BE_INLINE Exponential(Allocator<Space> allocator, const Recipe<Real>& recipe)
      : space(allocator.space),
        recipe(recipe),
        taylor(allocator),
        ones(allocator),
        spare(allocator),
        diagonal(allocator) {}

  static BE_INLINE Number number(Lane x) { return Field<Lane, Space::parts>::of(x); }

  // Loads A and t, and makes all choices.
  template <class Pages>
  BE_BULKY void begin(Pages& pages, Role role = Role::with_operands) {
    const bool timed = recipe.takes_time != 0 && pages.has(slot_t);
    if (pages.changed(slot_a)) {
      const Scratch a(taylor.p);
      pages.load(slot_a, role == Role::adjoint ? &a[0] : &taylor.power[0][0],
                 all_columns(space.order()));
      if (role == Role::adjoint) space.adjoint(taylor.power[0], a);
      prepare(timed, role == Role::sole_operand);
    }
    t = number(splat<Lane>(1));
    time = t;
    time_exponent = Lane{};
    if (role == Role::without_time) time_exponent = -unit.exponent;
    invalid = unit.invalid;
    if (timed) {
      t = pages.number(slot_t);
      if (role == Role::adjoint) t = conjugate(t);
      const auto clock = Normalised<Lane>::from_binade(binade(t));
      time = select(clock.invalid, Number{}, power_of_two(-clock.exponent) * t);
      time_exponent = clock.exponent;
      invalid = invalid | clock.invalid;
    }
    choose();
  }

  // Loads a further operand without scaling it. A page that is not finite becomes invalid, and an
  // absent array is zero.
  template <class Pages>
  BE_BULKY void load(Pages& pages, int slot, Cell* x, Window window) {
    const int cells = space.cells(window.width);
    if (!pages.has(slot)) return clear(x, cells);
    pages.load(slot, x, window);
    invalid = invalid | Normalised<Lane>::from_binade(space.largest_binade(x, cells)).invalid;
  }

  // Finds all that follows from A alone, which has been loaded into taylor.power[0].
  BE_BULKY void prepare(bool timed, bool sole_operand) {
    Cell* a = taylor.power[0];
    const Lane top = space.largest_binade(a, space.cells());
    structure.find(space, a, top, timed, recipe);
    if (BE_RARELY(structure.any_triangular))
      space.each_diagonal(a, [&](Number entry, int i) BE_LAMBDA { space.set(diagonal, i, entry); });
    const Mask extreme = (top < 1 / middling) | (top > middling);
    unit = Normalised<Lane>{};
    if (timed || !sole_operand) unit = normalise(a, space.cells(), top);
    else if (BE_RARELY(space.any(extreme)))
      unit = normalise(a, space.cells(), select(extreme, top, splat<Lane>(1)));
    shifted = false;
    if (recipe.cluster > 0) centre(timed);
    raise<1>();
    const Lane square_norm = space.norm(taylor.power[1]);
    log_square = Real(0.5) * log2_above(square_norm);
    lifted = Lane{};
    const Mask small = (log_square < -recipe.slack) & (square_norm > Real(0));
    const Mask needy = timed || !sole_operand ? small : small & extreme;
    if (BE_RARELY(space.any(needy))) lift(needy);
    if constexpr (Space::adaptive)
      log_radius[0] = Real(0.5) * (log_square + log2_above(space.norm(taylor.power[0])));
  }

  // Raises the pages whose square is small but not zero, so that no entry of their powers
  // underflows before that of X's does.
  BE_INLINE void lift(Mask pages) {
    lifted = select(
        pages, smaller(nearest(-log_square - Real(0.5)), splat<Lane>(recipe.largest_lift)), Lane{});
    scale(taylor.power[0], space.cells(), power_of_two(lifted));
    mean = power_of_two(lifted) * mean;
    unit.exponent = unit.exponent - lifted;
    log_square += lifted;
    raise<1>();
  }

  // Takes the mean eigenvalue mu = trace / n off the pages with |unit - mu I| < cluster |mu|.
  BE_INLINE void centre(bool timed) {
    Cell* a = taylor.power[0];
    Number trace{};
    space.each_diagonal(a, [&](Number entry, int) BE_LAMBDA { trace = trace + entry; });
    const Number mu = (Real(1) / Real(space.order())) * space.sum(trace);
    Lane radius = recipe.cluster * magnitude(mu);
    // A small shift gains nothing. With a t its size is still open, as the powers serve every t.
    if (!timed) radius = select(radius > power_of_two(-unit.exponent), radius, Lane{});
    if (!space.any(radius > Real(0))) return;
    Lane spread{};
    space.each_diagonal(
        a, [&](Number entry, int) BE_LAMBDA { spread = larger(spread, magnitude(entry - mu)); });
    if (!space.any(space.most(spread) < radius)) return;
    space.each_diagonal(a, [&](Number& entry, int i) BE_LAMBDA {
      space.set(spare, i, entry);
      entry = entry - mu;
    });
    const Mask clustered = space.norm(a) < radius;
    shifted = space.any(clustered);
    mean = select(clustered, mu, Number{});
    space.each_diagonal(
        a, [&](Number& entry, int i) BE_LAMBDA { entry = space.get(spare, i) - mean; });
  }

  template <int k>
  BE_INLINE void raise() {
    auto& power = taylor.power;
    space.multiply(power[k], power[left_factor(k)], power[right_factor(k)], space.order());
    formed = k + 1;
  }

  // s is the least for which 2^-s |t| max(|A^2|^(1/2), |A^3|^(1/3)) is below the threshold.
  // Pages that share vectors all take the top scheme. A page on its own takes the first scheme
  // that needs no scaling.
  BE_BULKY void choose() {
    const Lane exponent = unit.exponent + time_exponent;
    const Lane size = log2_above(magnitude(time)) + exponent;
    const Scheme<Real>* last = recipe.schemes + (int(recipe.scheme_count) - 1);
    positive = Mask{};
    if (BE_RARELY(structure.any_one_sign)) positive = structure.positive(time);
    Lane log_norm;
    for (scheme = Space::adaptive && !space.any(positive) ? recipe.schemes : last;; ++scheme) {
      const bool cubed = !Space::adaptive || scheme->powers > 2;
      if (cubed && formed < 3) {
        raise<2>();
        log_radius[1] = larger(log_square, Real(1. / 3) * log2_above(space.norm(taylor.power[2])));
      }
      log_norm = size + larger(cubed ? log_radius[1] : log_radius[0], lifted - recipe.reach);
      if (!Space::adaptive || scheme == last || !space.any(log_norm > scheme->log_threshold)) break;
    }
    if constexpr (Polynomial<Space>::count == 4)
      if (scheme->powers > 3 && formed < 4) raise<3>();
    if (BE_RARELY(structure.any_one_sign))
      log_norm = select(positive, structure.log_norm(log_norm, recipe), log_norm);
    // As a branch, this lets the processor run ahead of the norms.
    const Lane excess = log_norm - scheme->log_threshold;
    squarings = Lane{};
    if (space.any(excess > Real(0))) squarings = nearest(larger(excess, Lane{}) + Real(0.5));
    set_step(exponent);
  }

  // Follows `begin`, in an operation whose recipe may have `least_squarings`.
  BE_INLINE void shorten_step() {
    squarings = larger(squarings, splat<Lane>(recipe.least_squarings));
    set_step(unit.exponent + time_exponent);
  }

  // For tA = 2^exponent time unit.
  BE_INLINE void set_step(Lane exponent) { weigh_powers(scale_by(time, exponent - squarings)); }

  BE_INLINE void weigh_powers(Number new_step) {
    Number* weight = taylor.weight;
    step = new_step;
    weight[0] = step;
    for (int k = 1; k < taylor.count; ++k)
      weight[k] = uses(k) ? weight[left_factor(k)] * weight[right_factor(k)] : Number{};
  }

  // A power that the scheme does not use is left from some earlier page, and must get no weight.
  BE_INLINE bool uses(int k) const {
    return k < 2 || (!Space::adaptive && k < 3) || k < scheme->powers;
  }

  // log2 of the largest operand whose products with X on both sides stay in range.
  BE_INLINE Lane ceiling() const {
    const Lane lack = larger(smaller(log_square - lifted, Lane{}), splat<Lane>(-recipe.reach));
    return recipe.ceiling + Real(2) * nearest(lack - Real(0.5));
  }

  // E = exp(step mean) T_m(X), which a derivative follows as `tangent`.
  template <class Tangent = NoCompanion>
  BE_BULKY void start(Tangent&& tangent = {}) {
    const int n = space.order();
    if (!Space::adaptive || scheme->nested > 0) {
      taylor.form_inner_factors(*scheme);
      space.multiply(taylor.z, taylor.p, taylor.q, n);
    } else {
      clear(taylor.z, space.cells());
    }
    tangent.after_inner_product();
    taylor.form_outer_factors(*scheme);
    space.multiply(taylor.x, taylor.p, taylor.q, n, true);
    taylor.add_linear_term();
    tangent.after_outer_product();
    Lane one = splat<Lane>(1);
    if (shifted) {
      const auto factor = scalar_exp(mean * step);
      const Number rest = select(factor.small, factor.less_one, factor.value);
      scale(taylor.x, space.cells(), factor.value);
      space.each_diagonal(taylor.x, [&](Number& entry, int) BE_LAMBDA { entry = entry + rest; });
      one = select(factor.small, one, Lane{});
      tangent.after_shift(factor.value);
    }
    space.fill(ones, number(one));
  }

  // E = I + X psi_1(X), for an operation that has the series at hand.
  BE_BULKY void start_from(const Cell* psi) {
    space.multiply(taylor.x, taylor.power[0], psi, space.order());
    scale(taylor.x, space.cells(), step);
    space.fill(ones, number(splat<Lane>(1)));
  }

  // (D + X)^2 = D + X^2 + DX + XD, where D_ii has first become 1 if Re E_ii > 1/2, and else 0.
  // `done` squarings have gone before.
  template <class Companion>
  BE_INLINE void square_once(Companion& companion, Real done, Mask active) {
    Cell* x = taylor.x;
    if (Space::fixed_order == 0) spend(double(space.cells()) * space.order());
    space.each_diagonal(x, [&](Number& entry, int i) BE_LAMBDA {
      const Lane was = real(space.get(ones, i));
      const Lane near_one = select(real(entry) > Real(0.5) - was, splat<Lane>(1), Lane{});
      const Lane is = select(active, near_one, was);
      const Number moved = plus_real(entry, was - is);
      space.set(ones, i, number(is));
      entry = Companion::needs_e ? plus_real(entry, was) : moved;
      if constexpr (Companion::needs_e) space.set(spare, i, moved);
    });
    if constexpr (Companion::needs_e) {
      companion.double_step(x, active);
      space.each_diagonal(x, [&](Number& entry, int i) BE_LAMBDA { entry = space.get(spare, i); });
    }
    if (BE_RARELY(structure.any_triangular) && space.any(structure.triangular & active))
      renew_diagonal(done, active);
    const Scratch product(taylor.z);
    space.multiply(product, x, x, space.order());
    space.add_sides(x, product, ones, active);
  }

  // exp(z) - one, for a `one` of 0 or 1. Few pages come here, so it is kept out of the others' way.
  static BE_SELDOM Number exp_less(Number z, Lane one) {
    const auto found = scalar_exp(z);
    return select(found.small & (one > Real(0)), found.less_one, plus_real(found.value, -one));
  }

  // A triangular page has E_ii = exp(t a_ii) at every step (Al-Mohy and Higham, 2009).
  BE_BULKY void renew_diagonal(Real done, Mask active) {
    const PowerOfTwo<Lane> size(time_exponent + (done + 1) - squarings);
    space.each_diagonal(taylor.x, [&](Number& entry, int i) BE_LAMBDA {
      const Number z = size.second * (size.first * ((Real(0.5) * time) * space.get(diagonal, i)));
      entry = select(structure.triangular & active, exp_less(z, real(space.get(ones, i))), entry);
    });
  }

  // Squares each page its own number of times.
  template <class Companion>
  BE_INLINE void square(Companion& companion) {
    for (Real done = 0; space.any(squarings > done); ++done)
      square_once(companion, done, squarings > done);
  }

  BE_INLINE void square() {
    NoCompanion nothing;
    square(nothing);
  }

  // Turns taylor.x into E - less I, which cannot be squared any more.
  BE_INLINE Cell* add_ones(Real less = 0) {
    space.each_diagonal(taylor.x, [&](Number& entry, int i) BE_LAMBDA {
      entry = plus_real(entry, real(space.get(ones, i)) - less);
    });
    return taylor.x;
  }

  // The same for the final result, with the entries that a triangular page fixes set exactly.
  BE_BULKY Cell* join(Real less = 0) {
    add_ones(less);
    drop_negative_underflow(taylor.x, space.cells());
    if (BE_RARELY(structure.any_triangular)) {
      space.clear_sides(taylor.x, structure.no_upper, structure.no_lower);
      space.each_diagonal(taylor.x, [&](Number& entry, int i) BE_LAMBDA {
        const Number exact = exp_less(t * space.get(diagonal, i), splat<Lane>(less));
        entry = select(structure.triangular, exact, entry);
      });
    }
    return taylor.x;
  }

  // Rounding among subnormal numbers can leave a negative one where a positive page has none.
  BE_BULKY void drop_negative_underflow(Cell* x, int cells) const {
    if constexpr (Space::parts == 1) {
      if (!BE_RARELY(structure.any_one_sign)) return;
      const Lane tiny = power_of_two(splat<Lane>(1 - Format<Real>::max_exponent));
      const Lane floor = select(positive, -tiny, Lane{});
      for (int i = 0; i < cells; ++i)
        x[i] = select((x[i] < Real(0)) & (x[i] > floor), Cell{}, x[i]);
    }
  }

  static BE_INLINE Real nan() { return bit_cast<Real>(~BitsOf<Real>{} >> 1); }

  BE_BULKY void set_nan(Cell* x, int cells) const {
    if (BE_RARELY(space.any(invalid)))
      for (int i = 0; i < cells; ++i) x[i] = select(invalid, nan() * x[i], x[i]);
  }

  // Stores x, with the invalid pages all NaN.
  template <class Pages>
  BE_BULKY void store(Pages& pages, int slot, Cell* x, Window window) {
    set_nan(x, space.cells(window.width));
    pages.store(slot, x, window);
  }
};

}  // namespace
