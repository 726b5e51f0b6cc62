"""K. C. Johnson, Matrix exponential computational algorithm, 2022.

Equation numbers are the paper's. Its n is `order` here, and all norms are Frobenius norms.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays
from . import tables
from .scaling import Argument, Choices, ceil_squarings, ldexp, log2, norm_frobenius
from .settings import check_choice, check_flag
from .squaring import Split, square
from .thresholds import largest

ORDERS = range(1, 28, 2)
_DIVISOR_LIMIT = 1.9  # the premise of 37, tightened as the paper suggests
_BALANCING_SWEEPS = 32


@dataclass(frozen=True)
class Johnson:
    """Settings of Johnson's method: a Padé approximant, scaled to meet a forward error bound.

    Parameters
    ----------
    order : int, optional
        The order of the approximant, odd and from 1 to 27. By default the cheapest for the
        precision, or for `tol` if that is given.
    balance : bool
        Whether to even out row and column norms first, by a similarity with powers of two.

    Examples
    --------
    >>> import batched_expm as be
    >>> int(be.plan([[0, 0.1], [-0.1, 0]], method=be.Johnson(order=7)).products)
    4
    """

    order: int | None = None
    balance: bool = False

    def __post_init__(self) -> None:
        check_choice("order", self.order, ORDERS, "an odd integer from 1 to 27")
        check_flag("balance", self.balance)


class Layout(NamedTuple):
    """The appendix's evaluation: `blocks` (M) sums of `length` (N) powers of X^2 each."""

    products: int
    blocks: int
    length: int


@cache
def layout(order: int) -> Layout:
    """The fewest products by 59, and then the fewest blocks."""
    m = order // 2
    options = []
    for length in range(1, m + 2):
        blocks = -(-(m + 1) // length)
        scalar_top = blocks > 1 and length * (blocks - 1) == m
        count = 1 + max(0, length - 2) + (blocks > 1) + 2 * (blocks - 1) - 2 * scalar_top + (m > 0)
        options.append(Layout(count, blocks, length))
    return min(options)


@cache
def _coefficients(n: int) -> list[float]:
    """Equation 11."""
    return [math.comb(n, j) * 2**j / math.perm(2 * n, j) for j in range(n + 1)]


def _parts(order: int, x: Array, sign: int) -> tuple[Array, Array]:
    """The even and odd parts of P at x, or with sign -1 their magnitudes at ix."""
    c, even, odd = _coefficients(order), 0 * x, 0 * x
    for j in range(order - 1, -1, -2):
        even, odd = even * (sign * x * x) + c[j], odd * (sign * x * x) + c[j + 1]
    return even, odd * x


def _divisor(order: int, x: Array) -> Array:
    """P(ix) P(-ix), by 36."""
    even, odd = _parts(order, x, -1)
    return even * even + odd * odd


@cache
def _widest(order: int) -> float:
    return largest(lambda x: _divisor(order, x) < _DIVISOR_LIMIT)


def least_squarings(
    ops: Arithmetic,
    order: int,
    log_root: Array,
    log_power: Array,
    tol: float,
    log_margin: Array = 0,
) -> Array:
    """The least p that meets 24, from log2 of sqrt|D^2| and of a bound on |D^(2n+1)|.

    The tolerance is divided by 2^log_margin.
    """
    xp = ops.xp
    log_kappa = math.log2(math.log1p(tol)) - log_margin
    constant = (2 * order + 1) * math.prod(range(1, 2 * order, 2)) ** 2
    log_leading = log_power + (1 - math.log2(constant) - (2 * order + 1))  # 50 at p = 0
    # The premise and the leading factor each give a least p. The other factors are worth less
    # than three squarings, so trying these at once takes the place of the paper's bisection.
    premise = log_root - 1 - math.log2(_widest(order))
    first = ceil_squarings(ops, xp.maximum(premise, (log_leading - log_kappa) / (2 * order)))
    p = first + ops.table(range(3), first)
    x = 2.0 ** (log_root - 1 - p)
    log_delta = log_leading - (2 * order + 1) * p + xp.log2(xp.cosh(x))
    even, odd = _parts(order, x, 1)
    rest = 1 + (xp.cosh(x) - even) ** 2 + (xp.sinh(x) - odd) ** 2 + 2.0**log_delta
    log_error = xp.log2((1 + rest / (2 - _divisor(order, x))) / 2) + log_delta  # 46
    return first + ops.total(ops.cast(log_error > log_kappa - p, first))


@lru_cache(maxsize=256)
def cheapest_order(tol: float) -> int:
    """The order with the fewest products, on average over norms from 1 to 1024."""
    logs = np.linspace(0, 10, 201)[:, None, None]

    def cost(order: int) -> float:
        squarings = least_squarings(Arithmetic(np), order, logs, (2 * order + 1) * logs, tol)
        return layout(order).products + float(squarings.mean())

    return min(ORDERS, key=cost)


def _balancing(ops: Arithmetic, a: Array) -> Array:
    """The exponents e_j - e_i of T^-1 A T (51), zero for a page whose norm it does not lower."""
    xp = ops.xp
    sizes = xp.abs(a * 0.5)
    logs = xp.where(sizes > 0, log2(ops, sizes), ops.number(-1e6, sizes))

    def sweep(e: Array) -> Arrays:
        # Largest entries stand for norms. With the diagonal among them, a triangular page is not
        # scaled without end; and as all rows move at once, each goes only part of its way.
        scaled = logs + (e - xp.matrix_transpose(e))
        columns = xp.max(scaled, axis=-2, keepdims=True)
        rows = xp.matrix_transpose(xp.max(scaled, axis=-1, keepdims=True))
        return (e + (rows - columns) / 3 * ops.cast(xp.minimum(rows, columns) > -1e5, e),)

    e = xp.round(ops.iterate(_BALANCING_SWEEPS, sweep, (xp.zeros_like(logs[..., :1, :]),))[0])
    exponents = e - xp.matrix_transpose(e)
    lower = norm_frobenius(ops, ldexp(ops, a, exponents)) < norm_frobenius(ops, a)
    return exponents * ops.cast(lower, e)


class Pade:
    """The choice of p and the approximant."""

    def __init__(
        self, ops: Arithmetic, a: Array, t: Array | None, method: Johnson, tol: float | None
    ) -> None:
        xp, precision = ops.xp, ops.precision(a)
        self.ops = ops
        default = tables.JOHNSON_ORDER[precision.name]
        if tol is not None:
            default = cheapest_order(precision.tolerance(tol))
        self.order = int(method.order or default)
        self.layout = layout(self.order)
        self.balancing = _balancing(ops, a) if method.balance else None
        if self.balancing is not None:
            a = ldexp(ops, a, self.balancing)
        unit, time, exponent, _ = Argument.of(ops, a, t)
        # The powers go high enough that a large page must have a unit norm, not unit entries.
        extra = ceil_squarings(ops, log2(ops, norm_frobenius(ops, unit)))
        self.argument = Argument(unit * ops.power_of_two(-extra), time, exponent + extra)
        self.evens = [ops.matmul(self.argument.unit, self.argument.unit)]
        while len(self.evens) < self.layout.length - (self.layout.blocks == 1):
            self.evens.append(ops.matmul(self.evens[-1], self.evens[0]))
        logs = [log2(ops, norm_frobenius(ops, power)) for power in self.evens]
        best = [log2(ops, norm_frobenius(ops, self.argument.unit))]
        for k in range(1, self.order + 1):  # best[k] bounds |D^(2k+1)|, by 60
            options = [best[k - j] + log for j, log in enumerate(logs[:k], 1)]
            best.append(xp.min(xp.concat(options, axis=-1), axis=-1, keepdims=True))
        size = self.argument.size(ops)
        log_root, log_power = size + logs[0] / 2, (2 * self.order + 1) * size + best[-1]
        # Undoing the balancing can magnify the relative error by the condition number of T.
        margin = 0 if self.balancing is None else ops.extremes(self.balancing)[1]
        p = least_squarings(ops, self.order, log_root, log_power, precision.tolerance(tol), margin)
        self.squarings = xp.maximum(p, self.argument.fewest_squarings(ops, 2 * len(self.evens)))

    def choices(self) -> Choices:
        return Choices(self.order, self.squarings, self.squarings + self.layout.products)

    def _polynomial(self, coefficients: list[float], powers: list[Array]) -> Array:
        """A sum of 57, from the powers (X^2)^0, (X^2)^1, ..."""
        length = self.layout.length
        blocks = [coefficients[i : i + length] for i in range(0, len(coefficients), length)]
        if len(blocks) > 1 and len(blocks[-1]) == 1:
            blocks[-2:] = [blocks[-2] + blocks[-1]]
        total = None
        for block in reversed(blocks):
            terms = [c * power for c, power in zip(block, powers, strict=False)]
            if total is not None:
                terms.append(self.ops.matmul(powers[length], total))
            total = sum(reversed(terms[:-1]), terms[-1])
        return total

    def exponential(self) -> Split:
        ops, c = self.ops, _coefficients(self.order)
        h = self.argument.step(ops, self.squarings + 1)
        x = h * self.argument.unit
        powers, weight = [ops.eye(x)], h * h
        for power in self.evens:
            powers.append(weight * power)
            weight = weight * (h * h)
        even = self._polynomial(c[::2], powers)
        odd = ops.matmul(x, self._polynomial(c[1::2], powers)) if self.order > 1 else x
        start = Split.near_identity(ops, ops.solve(even - odd, 2 * odd))  # 17
        e = square(ops, start, self.squarings)[0]
        return e if self.balancing is None else Split(ldexp(ops, e.x, -self.balancing), e.d)
