"""What the default method decides for each page: its shift, its degree and its scaling.

Pages are scaled by norms of their powers (Kallstrom 4.19, Sastre's Theorem 1).
"""

from itertools import pairwise

from numpy.typing import ArrayLike

from .._arithmetic import Arithmetic, Array
from .recipe import CLUSTER, LARGEST_LIFT, SLACK, Recipe
from .scaling import Argument, Choices, log2, mean_eigenvalue, norm_1, ceil_squarings
from .structure import Positive, Triangle, may_be_positive, may_be_triangular

# Each further power as the product of two earlier ones.
FACTORS = ((0, 0), (1, 0), (2, 2))


class Decisions:
    """tA / 2^squarings = step (powers[0] + mean I), and each page has one of `schemes`.

    Only where values are cheap to read, or for a plan, do pages get a degree below the top one.
    """

    def __init__(
        self, ops: Arithmetic, a: Array, t: Array | None, recipe: Recipe, planning: bool = False
    ) -> None:
        self.ops, self.recipe, self.timed = ops, recipe, t is not None
        self.argument = Argument.of(ops, a, t)
        self.size = self.argument.size(ops) if self.timed else self.argument.exponent
        self.schemes = recipe.schemes if ops.on_host or planning else recipe.schemes[-1:]
        self.mean: Array | None = None
        self.lifted: Array | None = None
        self.triangle: Triangle | None = None
        self.positive: Positive | None = None
        if ops.on_host or planning or not ops.can_read or not self._hope(a):
            self._find_structure(a)
            self.powers = [self._centred() if recipe.shifts else self.argument.unit]
            self._lift()
            self._choose()
            self._drop_unused()
        self.raise_to(self.schemes[-1].powers)
        if self.timed or self.lifted is not None:
            self.step = self.argument.step(ops, self.squarings)
        else:
            self.step = ops.cast(ops.power_of_two(self.size - self.squarings), a)

    def raise_to(self, count: int) -> None:
        for i, j in FACTORS[len(self.powers) - 1 : count - 1]:
            self.powers.append(self.ops.matmul(self.powers[i], self.powers[j]))

    def _hope(self, a: Array) -> bool:
        """Decide as if no page were shifted or lifted, and learn with one read whether that holds.

        A device takes every operation that some page might need, and this spares most stacks half.
        """
        ops, xp, unit, n = self.ops, self.ops.xp, self.argument.unit, a.shape[-1]
        if n == 1:
            return False
        self.powers = [unit]
        self.raise_to(3)
        norms = norm_1(ops, xp.stack(self.powers))
        logs = xp.log2(norms[1:, ...])
        self._log_square = logs[0, ...] / 2
        self.log_radius = xp.maximum(self._log_square, logs[1, ...] / 3)
        log_norm, threshold = self.size + self.log_radius, self.schemes[-1].log_threshold
        self.squarings = ceil_squarings(ops, log_norm - threshold)
        # A page with |A - mu I| < CLUSTER |mu| has |A| < (1 + CLUSTER) |mu|.
        trace = (
            xp.abs(xp.sum(ops.diagonal(unit), axis=-1, keepdims=True))
            if self.recipe.shifts
            else None
        )
        self.ops, (small, clustered, *structured) = ops.survey(
            "hope",
            self.squarings,
            self._log_square < -SLACK,
            None if trace is None else norms[0, ...] < trace * ((1 + CLUSTER) / n),
            may_be_triangular(a),
            may_be_positive(ops, unit, self.timed),
        )
        if small or clustered:
            return False
        if any(structured):
            self._find_structure(a, *structured)
            if self.positive:
                log_norm = self.positive.log_norm(ops, log_norm, self.recipe)
                self.squarings = ceil_squarings(ops, log_norm - threshold)
                self._drop_unused()
        return True

    def _find_structure(self, a: Array, triangular: bool = True, positive: bool = True) -> None:
        ops, (unit, time, *_) = self.ops, self.argument
        self.triangle = Triangle.of(ops, a) if triangular else None
        self.positive = Positive.of(ops, unit, time, self.recipe) if positive else None
        if self.positive and self.triangle and self.recipe.longest_path == 1:
            pages = self.positive.pages & ~self.triangle.pages  # whose diagonal is exact anyway
            self.positive = self.positive._replace(pages=pages)

    def _drop_unused(self) -> None:
        """Forget the special cases that no page has."""
        self.ops, (triangular, positive, shifted) = self.ops.survey(
            "unused",
            self.squarings,
            self.triangle and self.triangle.pages,
            self.positive and self.positive.pages,
            None if self.mean is None else self.mean != 0,
        )
        self.triangle = self.triangle if triangular else None
        self.positive = self.positive if positive else None
        self.mean = self.mean if shifted else None

    def _centred(self) -> Array:
        ops, xp, unit = self.ops, self.ops.xp, self.argument.unit
        mean = mean_eigenvalue(ops, unit)
        radius = CLUSTER * xp.abs(mean)
        # A small shift gains nothing. With a t its size is still open, as the powers serve every t.
        if not self.timed:
            radius = radius * ops.indicator(radius, ops.power_of_two(-self.argument.exponent))
        if ops.on_host and not ops.maybe(
            ops.extremes(xp.abs(ops.diagonal(unit) - mean))[1] < radius
        ):
            return unit
        clustered = norm_1(ops, unit - mean * ops.eye(unit)) < radius
        self.mean = mean * ops.cast(clustered, mean)
        return unit - self.mean * ops.eye(unit)

    def _lift(self) -> None:
        """Form the square, and raise the pages whose square is small but not zero; see `SLACK`."""
        ops = self.ops
        self.raise_to(2)
        norm = norm_1(ops, self.powers[1])
        self._log_square = log2(ops, norm) / 2
        small = (self._log_square < -SLACK) & (norm > 0)
        if not ops.maybe(small):
            return
        self.lifted = ops.at_most(ops.xp.floor(-self._log_square), LARGEST_LIFT) * ops.cast(
            small, norm
        )
        factor = ops.power_of_two(self.lifted)
        self.argument = self.argument._replace(exponent=self.argument.exponent - self.lifted)
        self.size = self.size - self.lifted
        self.mean = None if self.mean is None else self.mean * factor
        self.powers = [self.powers[0] * factor]
        self.raise_to(2)

    def _radius(self, cubed: bool) -> Array:
        """log2 of an alpha with |unit^k| <= alpha^k for all k >= 2."""
        ops, lifted = self.ops, 0 if self.lifted is None else self.lifted
        square, other = (
            self._log_square + lifted,
            log2(ops, norm_1(ops, self.powers[2 if cubed else 0])),
        )
        radius = ops.xp.maximum(square, other / 3) if cubed else (square + other) / 2
        return ops.at_least(radius - lifted, -self.recipe.reach) + lifted

    def ceiling(self) -> Array:
        """log2 of the largest operand whose products with X on both sides stay in range.

        The powers of X are bounded, but X itself exceeds its radius by up to what its square lacks.
        """
        lack = self.ops.at_least(self.ops.at_most(self._log_square, 0), -self.recipe.reach)
        return self.recipe.ceiling + 2 * self.ops.xp.floor(lack)

    def _choose(self) -> None:
        """Give each page the first scheme that needs no scaling, or else the last."""
        ops, xp, schemes = self.ops, self.ops.xp, self.schemes
        self.squarings = xp.zeros_like(self.size)
        # Which pages come as far as each scheme.
        arriving = [xp.ones_like(self.size, dtype=xp.bool)]
        for scheme in schemes:
            if scheme is schemes[0] or len(self.powers) < min(scheme.powers, 3):
                self.raise_to(min(scheme.powers, 3))
                self.log_radius = self._radius(cubed=scheme.powers > 2)
                log_norm = self.size + self.log_radius
            unmet = log_norm > scheme.log_threshold
            if self.positive and scheme is schemes[-1]:
                log_norm = self.positive.log_norm(ops, log_norm, self.recipe)
            unmet = arriving[-1] & (unmet | self.positive.pages if self.positive else unmet)
            if not ops.maybe(unmet):
                break
            if scheme is schemes[-1]:
                excess = log_norm - scheme.log_threshold
                self.squarings = ceil_squarings(ops, excess) * ops.cast(unmet, excess)
            else:
                arriving.append(unmet)
        self.schemes = schemes[: len(arriving)]
        if len(arriving) > 1:
            stays = [here ^ on for here, on in pairwise(arriving)] + arriving[-1:]
            self._chosen = ops.cast(ops.concat(stays, axis=-1), self.size)

    def look_up(self, values: ArrayLike) -> Array:
        """Each page's row of a table with one row per scheme in use, as (..., 1, columns)."""
        table = self.ops.table(values, self.size)
        return self.ops.matmul(self._chosen, table) if len(self.schemes) > 1 else table

    def choices(self, series: int = 0, per_squaring: int = 1) -> Choices:
        """The plan, with the products of a companion's series and of each doubling."""
        found = self.look_up([(s.degree, s.products) for s in self.schemes])
        products = found[..., 1:] + series + per_squaring * self.squarings
        shift = 0
        if self.mean is not None:
            shift = self.mean * self.argument.step(self.ops, 0 * self.squarings)
        return Choices(found[..., :1], self.squarings, products, shift)
