"""The default method. kernels/exponential.h is its twin.

Each page is scaled by norms of its powers (Kallstrom 4.19, Sastre's Theorem 1), T_m - I is
evaluated by a scheme of Bader, Blanes and Casas, and squared with the diagonal split off.
"""

from collections.abc import Sequence
from functools import cached_property

from .._arithmetic import Arithmetic, Array, Arrays
from .._squaring import Split, square
from .recipe import CLUSTER, Recipe
from .scaling import Argument, Choices, log2, mean_eigenvalue, norm_1, normalise, whole

# Each further power as the product of two earlier ones, and the exponents that this gives.
_FACTORS = ((0, 0), (1, 0), (2, 2))
_EXPONENTS = (1, 2, 3, 6)


class Taylor:
    """The choices for a stack, and the polynomial that follows from them."""

    def __init__(self, ops: Arithmetic, a: Array, t: Array | None, recipe: Recipe) -> None:
        self.ops, self.recipe = ops, recipe
        self.argument = Argument.of(ops, a, t)
        self.mean: Array | None = None
        self.powers = [self._centred(t is not None) if recipe.shifts else self.argument.unit]
        self._choose()
        self.step = self.argument.step(ops, self.squarings)

    def _centred(self, timed: bool) -> Array:
        ops, xp, unit = self.ops, self.ops.xp, self.argument.unit
        mean = mean_eigenvalue(ops, unit)
        radius = CLUSTER * xp.abs(mean)
        # A small shift gains nothing. With a t its size is still open, as the powers serve every t.
        if not timed:
            radius = radius * ops.cast(radius > ops.power_of_two(-self.argument.exponent), radius)
        spread = xp.abs(xp.linalg.diagonal(unit)[..., None, :] - mean)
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
        return ops.at_least(radius, -self.recipe.reach)

    @cached_property
    def _log_square(self) -> Array:
        return log2(self.ops, norm_1(self.ops, self.powers[1])) / 2

    def _choose(self) -> None:
        """Give each page the first scheme that needs no scaling, or else the last."""
        ops, xp, schemes = self.ops, self.ops.xp, self.recipe.schemes
        size = self.argument.size(ops)
        self.index = self.squarings = xp.zeros_like(size)
        unmet = xp.ones_like(size, dtype=xp.bool)
        for scheme in schemes:
            self.highest = scheme
            known = len(self.powers)
            self._raise(scheme.powers)
            if known < min(scheme.powers, 3):
                self.log_radius = self._log_radius(cubed=scheme.powers > 2)
            excess = size + self.log_radius - scheme.log_threshold
            unmet = unmet & (excess > 0)
            if scheme is schemes[-1]:
                self.squarings = whole(ops, excess) * ops.cast(unmet, excess)
            elif ops.maybe(unmet):
                self.index = self.index + ops.cast(unmet, size)
            else:
                break

    def _look_up(self, values: Sequence[Sequence[float]]) -> Array:
        """Each page's row of a table with one row per scheme, as (..., 1, columns)."""
        ops, index = self.ops, self.index
        chosen = ops.cast(index == ops.table(range(len(values)), index), index)
        return ops.matmul(chosen, ops.table(values, index))

    def choices(self, series: int = 0, per_squaring: int = 1) -> Choices:
        """The plan, with the products of a companion's series and of each doubling."""
        found = self._look_up([(s.degree, s.products) for s in self.recipe.schemes])
        products = found[..., 1:] + series + per_squaring * self.squarings
        shift = 0
        if self.mean is not None:
            shift = self.mean * self.argument.step(self.ops, 0 * self.squarings)
        return Choices(found[..., :1], self.squarings, products, shift)

    def _combine(self, powers: Sequence[Array], lower: int = 0) -> list[Array]:
        """P, Q, B, D and C, with each power's step raised `lower` times less."""
        ops, xp, count = self.ops, self.ops.xp, len(powers)
        rows = [[c for row in s.rows for c in row[:count]] for s in self.recipe.schemes]
        table = self._look_up(rows)[..., 0, :]
        table = xp.reshape(table, (*table.shape[:-1], 5, count))
        steps = [xp.ones_like(self.step), self.step]
        while len(steps) <= _EXPONENTS[count - 1]:
            steps.append(steps[len(steps) // 2] * steps[(len(steps) + 1) // 2])
        # Highest power first, so that the small terms are summed before the large.
        weights = xp.concat([steps[e - lower] for e in _EXPONENTS[:count][::-1]], axis=-1)
        return ops.combine(xp.flip(table, axis=-1) * weights, powers[::-1])

    def start(self, direction: Array | None = None) -> tuple[Split, Arrays]:
        """The exponential at the scaled step, and its derivative if a direction is given."""
        ops, product = self.ops, self.ops.matmul
        g = self._look_up([(s.g,) for s in self.recipe.schemes])
        p, q, b, d, c = self._combine(self.powers)
        # The sums are in place where the library allows, which halves the traffic to memory.
        if self.highest.nested:
            z = product(p, q)
            b += z
            d += z
            z *= g
            c += z
        x = product(b, d)
        x += c
        x += self.step * self.powers[0]
        start = Split.near_identity(ops, x)
        derivatives: Arrays = ()
        if direction is not None:
            powers, tangents = self.powers, [direction]
            for i, j in _FACTORS[: len(powers) - 1]:
                tangents.append(product(tangents[i], powers[j]) + product(powers[i], tangents[j]))
            dp, dq, db, dd, dc = self._combine(tangents, lower=1)
            if self.highest.nested:
                dz = product(dp, q) + product(p, dq)
                db, dd, dc = db + dz, dd + dz, dc + g * dz
            derivatives = (direction + (dc + product(db, d) + product(b, dd)),)
        if self.mean is None:
            return start, derivatives
        # Undoing the shift before the squarings keeps every square at its true size.
        z = self.mean * self.step
        return start.times_exp(ops, z), tuple(ops.xp.exp(z) * y for y in derivatives)

    def exponential(self) -> Split:
        return square(self.ops, self.start()[0], self.squarings)[0]

    def frechet(self, direction: Array) -> Arrays:
        """exp(tA) and L(tA, direction)."""
        ops = self.ops

        def double(e: Array, y: Array) -> Arrays:
            return ((ops.matmul(e, y) + ops.matmul(y, e)) * 0.5,)

        unit, exponent = normalise(ops, direction)
        start, companions = self.start(unit)
        e, (y,) = square(ops, start, self.squarings, companions, double)
        return e.joined(ops), y * ops.power_of_two(exponent)
