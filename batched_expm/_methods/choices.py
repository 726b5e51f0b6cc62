"""What the default method decides for each page: its shift, its degree and its scaling.

Pages are scaled by norms of their powers (Kallstrom 4.19, Sastre's Theorem 1).
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from numpy.typing import ArrayLike

from .._arithmetic import Arithmetic, Array
from .recipe import CLUSTER, LARGEST_LIFT, SLACK, Recipe, Scheme
from .scaling import Argument, Choices, ceil_squarings, log2, mean_eigenvalue, norm_1
from .structure import Positive, Triangle

# Each further power as the product of two earlier ones.
FACTORS = ((0, 0), (1, 0), (2, 2))


@dataclass(frozen=True)
class Decisions:
    """tA / 2^squarings = step (powers[0] + mean I), and each page has one of `schemes`."""

    ops: Arithmetic
    recipe: Recipe
    argument: Argument
    powers: list[Array]  # the first, second, third and sixth, as far as the schemes need them
    mean: Array | None  # None if no page is shifted
    triangle: Triangle | None  # None if no page is triangular
    positive: Positive | None  # None if no page is positive
    log_square: Array  # log2 |unit^2|^(1/2), before any lift
    log_radius: Array  # log2 of an alpha with |unit^k| <= alpha^k for all k >= 2
    schemes: tuple[Scheme, ...]
    chosen: Array | None  # a row with a 1 at each page's scheme, unless there is only one
    squarings: Array
    step: Array

    def ceiling(self) -> Array:
        """log2 of the largest operand whose products with X on both sides stay in range.

        The powers of X are bounded, but X itself exceeds its radius by up to what its square lacks.
        """
        lack = self.ops.at_least(self.ops.at_most(self.log_square, 0), -self.recipe.reach)
        return self.recipe.ceiling + 2 * self.ops.xp.floor(lack)

    def look_up(self, values: ArrayLike) -> Array:
        """Each page's row of a table with one row per scheme in use, as (..., 1, columns)."""
        table = self.ops.table(values, self.squarings)
        return table if self.chosen is None else self.ops.matmul(self.chosen, table)

    def choices(self, series: int = 0, per_squaring: int = 1) -> Choices:
        """The plan, with the products of a companion's series and of each doubling."""
        found = self.look_up([(s.degree, s.products) for s in self.schemes])
        products = found[..., 1:] + series + per_squaring * self.squarings
        shift = 0
        if self.mean is not None:
            shift = self.mean * self.argument.step(self.ops, 0 * self.squarings)
        return Choices(found[..., :1], self.squarings, products, shift)


def decide(
    ops: Arithmetic, a: Array, t: Array | None, recipe: Recipe, planning: bool = False
) -> Decisions:
    """Only where values are cheap to read, or for a plan, do pages get a degree below the top."""
    argument, timed = Argument.of(ops, a, t), t is not None
    size = argument.size(ops) if timed else argument.exponent
    triangle, positive = _structure(ops, a, argument, recipe)
    unit, mean = _centred(ops, argument, timed) if recipe.shifts else (argument.unit, None)

    powers = [unit]
    _raise_to(ops, powers, 2)
    log_square, lifted = _lift(ops, powers[1])
    if lifted is not None:
        factor = ops.power_of_two(lifted)
        argument, size = argument._replace(exponent=argument.exponent - lifted), size - lifted
        powers, mean = [unit * factor], None if mean is None else mean * factor

    norms = _Norms(ops, recipe, powers, log_square, 0 if lifted is None else lifted)
    schemes = recipe.schemes if ops.on_host or planning else recipe.schemes[-1:]
    schemes, chosen, log_radius, squarings = _choose(norms, size, schemes, positive)
    _raise_to(ops, powers, schemes[-1].powers)
    if recipe.least_squarings:
        squarings = ops.at_least(squarings, recipe.least_squarings)
    if timed or lifted is not None:
        step = argument.step(ops, squarings)
    else:
        step = ops.cast(ops.power_of_two(size - squarings), a)
    return Decisions(
        ops=ops,
        recipe=recipe,
        argument=argument,
        powers=powers,
        mean=mean,
        triangle=triangle,
        positive=positive,
        log_square=log_square,
        log_radius=log_radius,
        schemes=schemes,
        chosen=chosen,
        squarings=squarings,
        step=step,
    )


def _raise_to(ops: Arithmetic, powers: list[Array], count: int) -> None:
    """Append further powers until there are so many."""
    for i, j in FACTORS[len(powers) - 1 : count - 1]:
        powers.append(ops.matmul(powers[i], powers[j]))


def _structure(
    ops: Arithmetic, a: Array, argument: Argument, recipe: Recipe
) -> tuple[Triangle | None, Positive | None]:
    triangle, positive = Triangle.of(ops, a), Positive.of(ops, argument.unit, argument.time, recipe)
    if positive and triangle and recipe.longest_path == 1:
        # With one jump at most, only the diagonal needs care, and a triangular page's is exact.
        positive = positive._replace(pages=positive.pages & ~triangle.pages)
    return (
        triangle if triangle and ops.maybe(triangle.pages) else None,
        positive if positive and ops.maybe(positive.pages) else None,
    )


def _centred(ops: Arithmetic, argument: Argument, timed: bool) -> tuple[Array, Array | None]:
    """The unit less its shift, and that shift unless no page has one; see `CLUSTER`."""
    xp, unit = ops.xp, argument.unit
    mean = mean_eigenvalue(ops, unit)
    radius = CLUSTER * xp.abs(mean)
    # A small shift gains nothing. With a t its size is still open, as the powers serve every t.
    if not timed:
        radius = radius * ops.indicator(radius, ops.power_of_two(-argument.exponent))
    if ops.on_host and not ops.maybe(ops.extremes(xp.abs(ops.diagonal(unit) - mean))[1] < radius):
        return unit, None
    clustered = norm_1(ops, unit - mean * ops.eye(unit)) < radius
    if not ops.maybe(clustered):
        return unit, None
    mean = mean * ops.cast(clustered, mean)
    return unit - mean * ops.eye(unit), mean


def _lift(ops: Arithmetic, square: Array) -> tuple[Array, Array | None]:
    """log2 |square|^(1/2), and log2 of the factor that raises a page whose square is small.

    The second is None if no page needs it; see `SLACK`.
    """
    norm = norm_1(ops, square)
    log_square = log2(ops, norm) / 2
    small = (log_square < -SLACK) & (norm > 0)
    if not ops.maybe(small):
        return log_square, None
    return log_square, ops.at_most(ops.xp.floor(-log_square), LARGEST_LIFT) * ops.cast(small, norm)


class _Norms(NamedTuple):
    ops: Arithmetic
    recipe: Recipe
    powers: list[Array]
    log_square: Array
    lifted: Array

    def log_radius(self, cubed: bool) -> Array:
        """`Decisions.log_radius`, with or without the cube's help. This forms the powers needed."""
        ops, lifted = self.ops, self.lifted
        _raise_to(ops, self.powers, 3 if cubed else 2)
        square = self.log_square + lifted
        other = log2(ops, norm_1(ops, self.powers[2 if cubed else 0]))
        radius = ops.xp.maximum(square, other / 3) if cubed else (square + other) / 2
        return ops.at_least(radius - lifted, -self.recipe.reach) + lifted


def _choose(
    norms: _Norms, size: Array, schemes: tuple[Scheme, ...], positive: Positive | None
) -> tuple[tuple[Scheme, ...], Array | None, Array, Array]:
    """Give each page the first scheme that needs no scaling, or else the last.

    Returns the fields `schemes`, `chosen`, `log_radius` and `squarings` of `Decisions`.
    """
    ops, xp = norms.ops, norms.ops.xp
    squarings, cubed = xp.zeros_like(size), None
    arriving = [xp.ones_like(size, dtype=xp.bool)]  # which pages come as far as each scheme
    for scheme in schemes:
        if cubed != (scheme.powers > 2):
            cubed = scheme.powers > 2
            log_radius = norms.log_radius(cubed)
            log_norm = size + log_radius
        unmet = log_norm > scheme.log_threshold
        if positive and scheme is schemes[-1]:
            log_norm = positive.log_norm(ops, log_norm, norms.recipe)
        unmet = arriving[-1] & (unmet | positive.pages if positive else unmet)
        if not ops.maybe(unmet):
            break
        if scheme is schemes[-1]:
            excess = log_norm - scheme.log_threshold
            squarings = ceil_squarings(ops, excess) * ops.cast(unmet, excess)
        else:
            arriving.append(unmet)
    if len(arriving) == 1:
        return schemes[:1], None, log_radius, squarings
    stays = [here ^ on for here, on in pairwise(arriving)] + arriving[-1:]
    return (
        schemes[: len(arriving)],
        ops.cast(ops.concat(stays, axis=-1), size),
        log_radius,
        squarings,
    )
