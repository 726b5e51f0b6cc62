"""The default method. kernels/algorithm/exponential.h is its twin.

Each page is scaled by norms of its powers (Kallstrom 4.19, Sastre's Theorem 1), T_m - I is
evaluated by a scheme of Bader, Blanes and Casas, and squared with the diagonal split off.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from .._arithmetic import Arithmetic, Array, Arrays, Sums
from .recipe import CLUSTER, SLACK, Recipe, Scheme
from .scaling import Admitted, Argument, Choices, ldexp, log2, mean_eigenvalue, norm_1, whole
from .squaring import Split, square
from .structure import Positive, Triangle

# Each further power as the product of two earlier ones, and the exponents that this gives.
_FACTORS = ((0, 0), (1, 0), (2, 2))
_EXPONENTS = (1, 2, 3, 6)
_P, _Q, _B, _D, _C = range(5)  # the rows of a scheme


@lru_cache(maxsize=256)
def _coefficients(schemes: tuple[Scheme, ...]) -> ArrayLike:
    """Each scheme's g and rows. The highest power leads, so that small terms are summed first."""
    count = schemes[-1].powers
    return np.array([[s.g, *(c for row in s.rows for c in row[:count][::-1])] for s in schemes])


class Taylor:
    """The choices for a stack, and the polynomial that follows from them."""

    def __init__(self, ops: Arithmetic, a: Array, t: Array | None, recipe: Recipe) -> None:
        self.ops, self.recipe = ops, recipe
        self.argument = Argument.of(ops, a, t)
        self._diagonal = ops.diagonal(a)
        self._t = t
        self.triangle = Triangle.of(ops, a)
        self.positive = Positive.of(ops, self.argument.unit, self.argument.time, recipe)
        if self.positive and self.triangle and recipe.longest_path == 1:
            pages = self.positive.pages & ~self.triangle.pages  # whose diagonal is exact anyway
            self.positive = self.positive._replace(pages=pages)
        self.mean: Array | None = None
        self.powers = [self._centred(t is not None) if recipe.shifts else self.argument.unit]
        self._lift()
        self._choose()
        self.step = self.argument.step(ops, self.squarings)
        self._drop_unused()

    def _drop_unused(self) -> None:
        """Forget the special cases that no page has."""
        self.ops, (triangular, positive, shifted) = self.ops.survey(
            self.squarings,
            self.triangle and self.triangle.pages,
            self.positive and self.positive.pages,
            None if self.mean is None else self.mean != 0,
        )
        self.triangle = self.triangle if triangular else None
        self.positive = self.positive if positive else None
        self.mean = self.mean if shifted else None

    def _centred(self, timed: bool) -> Array:
        ops, xp, unit = self.ops, self.ops.xp, self.argument.unit
        mean = mean_eigenvalue(ops, unit)
        radius = CLUSTER * xp.abs(mean)
        # A small shift gains nothing. With a t its size is still open, as the powers serve every t.
        if not timed:
            radius = radius * ops.cast(radius > ops.power_of_two(-self.argument.exponent), radius)
        spread = xp.abs(ops.diagonal(unit) - mean)
        if not ops.maybe(xp.max(spread, axis=-1, keepdims=True) < radius):
            return unit
        clustered = norm_1(ops, unit - mean * ops.eye(unit)) < radius
        self.mean = mean * ops.cast(clustered, mean)
        return unit - self.mean * ops.eye(unit)

    def _raise(self, count: int) -> None:
        for i, j in _FACTORS[len(self.powers) - 1 : count - 1]:
            self.powers.append(self.ops.matmul(self.powers[i], self.powers[j]))

    def _log_radius(self, cubed: bool) -> Array:
        """log2 of an alpha with |unit^k| <= alpha^k for all k >= 2."""
        ops = self.ops
        other = log2(ops, norm_1(ops, self.powers[2 if cubed else 0]))
        radius = (
            ops.xp.maximum(self._log_square, other / 3) if cubed else (self._log_square + other) / 2
        )
        return ops.xp.maximum(radius, self._lifted - self.recipe.reach)

    def _lift(self) -> None:
        """Form the square, and raise the pages whose square is small; see `SLACK`."""
        ops, xp = self.ops, self.ops.xp
        self._raise(2)
        self._log_square = log2(ops, norm_1(ops, self.powers[1])) / 2
        small = self._log_square < -SLACK
        if not ops.maybe(small):
            self._lifted = ops.number(0, self._log_square)
            return
        self._lifted = ops.at_most(xp.floor(-self._log_square), self.recipe.reach) * ops.cast(
            small, self._log_square
        )
        factor = ops.power_of_two(self._lifted)
        self.argument = self.argument._replace(exponent=self.argument.exponent - self._lifted)
        self.mean = None if self.mean is None else self.mean * factor
        self.powers = [self.powers[0] * factor]
        self._raise(2)
        self._log_square = self._log_square + self._lifted

    def _choose(self) -> None:
        """Give each page the first scheme that needs no scaling, or else the last."""
        ops, xp, schemes = self.ops, self.ops.xp, self.recipe.schemes
        size = self.argument.size(ops)
        self.squarings = xp.zeros_like(size)
        # Which pages come as far as each scheme.
        arriving = [xp.ones_like(size, dtype=xp.bool)]
        for scheme in schemes:
            known = len(self.powers) if len(arriving) > 1 else 0
            self._raise(scheme.powers)
            if known < min(scheme.powers, 3):
                self.log_radius = self._log_radius(cubed=scheme.powers > 2)
                log_norm = size + self.log_radius
            unmet = log_norm > scheme.log_threshold
            if self.positive and scheme is schemes[-1]:
                log_norm = self.positive.log_norm(ops, log_norm, self.recipe)
            unmet = arriving[-1] & (unmet | self.positive.pages if self.positive else unmet)
            if not ops.maybe(unmet):
                break
            if scheme is schemes[-1]:
                excess = log_norm - scheme.log_threshold
                self.squarings = whole(ops, excess) * ops.cast(unmet, excess)
            else:
                arriving.append(unmet)
        self.schemes = schemes[: len(arriving)]
        stays = [here ^ on for here, on in pairwise(arriving)] + arriving[-1:]
        self._chosen = ops.cast(ops.concat(stays, axis=-1), size)

    def _look_up(self, values: ArrayLike) -> Array:
        """Each page's row of a table with one row per scheme in use, as (..., 1, columns)."""
        return self.ops.matmul(self._chosen, self.ops.table(values, self._chosen))

    def choices(self, series: int = 0, per_squaring: int = 1) -> Choices:
        """The plan, with the products of a companion's series and of each doubling."""
        found = self._look_up([(s.degree, s.products) for s in self.schemes])
        products = found[..., 1:] + series + per_squaring * self.squarings
        shift = 0
        if self.mean is not None:
            shift = self.mean * self.argument.step(self.ops, 0 * self.squarings)
        return Choices(found[..., :1], self.squarings, products, shift)

    def _combine(self, rows: Array, powers: Sequence[Array], lower: int = 0) -> Sums:
        """The rows' sums, with each power's step raised `lower` times less."""
        xp, exponents = self.ops.xp, [e - lower for e in _EXPONENTS[: len(powers)]]
        steps = [xp.ones_like(self.step), self.step]
        while len(steps) <= exponents[-1]:
            steps.append(steps[len(steps) // 2] * steps[(len(steps) + 1) // 2])
        weights = self.ops.concat([steps[e] for e in exponents[::-1]], axis=-1)
        return self.ops.combine(rows * weights, powers[::-1])

    def tangents(self, direction: Array) -> list[Array]:
        """The powers' derivatives."""
        product, powers, tangents = self.ops.matmul, self.powers, [direction]
        for i, j in _FACTORS[: len(powers) - 1]:
            tangents.append(product(tangents[i], powers[j]) + product(powers[i], tangents[j]))
        return tangents

    def _polynomial(self, direction: Array | None) -> tuple[Array, Arrays]:
        """T_m - I at the scaled step, and its derivative if a direction is given."""
        ops, product, nested = self.ops, self.ops.matmul, self.schemes[-1].nested
        found = self._look_up(_coefficients(self.schemes))
        g, rows = found[..., :1], ops.xp.reshape(found[..., 0, 1:], (*found.shape[:-2], 5, -1))
        sums = self._combine(rows, self.powers)
        z = dz = None
        if direction is not None:
            changes = self._combine(rows, self.tangents(direction), lower=1)
        if nested:
            p, q = sums(_P, None), sums(_Q, None)
            z = product(p, q)
            if direction is not None:
                dz = product(changes(_P, None), q) + product(p, changes(_Q, None))
            del p, q  # the fewer arrays are alive, the more of them stay in the cache
        b, d = sums(_B, z), sums(_D, z)
        x = product(b, d)
        derivatives: Arrays = ()
        if direction is not None:
            dc = changes(_C, g * dz if nested else None)
            derivatives = (
                direction + (dc + product(changes(_B, dz), d) + product(b, changes(_D, dz))),
            )
        del b, d
        if nested:
            z *= g
        x += sums(_C, z)
        return ops.add_scaled(x, self.step, self.powers[0]), derivatives

    def start(self, direction: Array | None = None) -> tuple[Split, Arrays]:
        """The exponential at the scaled step, and its derivative if a direction is given."""
        ops = self.ops
        x, derivatives = self._polynomial(direction)
        start = Split.near_identity(ops, x)
        if self.mean is None:
            return start, derivatives
        # Undoing the shift before the squarings keeps every square at its true size.
        z = self.mean * self.step
        return start.times_exp(ops, z), tuple(ops.xp.exp(z) * y for y in derivatives)

    def admit(self, operand: Array) -> Admitted:
        """The powers of X are bounded, but X itself can exceed its radius on either side."""
        return Admitted.of(self.ops, operand, self.recipe.ceiling - 2 * self._lifted)

    def exact(self) -> Arrays:
        """The argument of that name in `square_once`, at the scaled step."""
        if not self.triangle:
            return ()
        _, time, _, exponent = self.argument
        z = ldexp(self.ops, self._diagonal * (0.5 * time), exponent + 1 - self.squarings)
        return self.triangle.pages, z

    def square(
        self, start: Split, companions: Arrays = (), double: Callable[..., Arrays] | None = None
    ) -> tuple[Split, Arrays]:
        return square(self.ops, start, self.squarings, companions, double, self.exact())

    def join(self, e: Split, less: int = 0) -> Array:
        """exp(tA) - less I from the last square, with what the page's structure settles."""
        ops, xp = self.ops, self.ops.xp
        x = e.joined(ops, less)
        if not less:
            x = self.nonnegative(x)
        if not self.triangle:
            return x
        z = self._diagonal if self._t is None else self._t * self._diagonal
        diagonal = xp.where(ops.eye(x) != 0, xp.expm1(z) if less else xp.exp(z), ops.number(0, x))
        return xp.where(self.triangle.known, diagonal, x)

    def nonnegative(self, x: Array, operand: Array | None = None) -> Array:
        """Without the negative entries that underflow leaves where page and operand have none."""
        ops = self.ops
        if not self.positive or ops.is_complex(x):
            return x
        pages = self.positive.pages
        if operand is not None:
            pages = pages & (ops.extremes(operand)[0] >= 0)
        return ops.xp.where(pages, ops.at_least(x, 0), x)
