"""What the integrals of the exponential share. kernels/algorithm/core/series.h is its counterpart.

psi_k stands for k! phi_k, which is near I at a small argument whatever k is.
"""

from collections.abc import Callable
from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arithmetic import Arithmetic, Array, Arrays
from .recipe import Recipe
from .scaling import Argument, ScaledOperand, ldexp
from .squaring import Split
from .taylor import Taylor


def series_blocks(recipe: Recipe) -> int:
    return recipe.series_degree // 3 + 1


def low_terms(taylor: Taylor, b: Array) -> Arrays:
    """B, unit B and unit^2 B."""
    return b, taylor.ops.matmul(taylor.powers[0], b), taylor.ops.matmul(taylor.powers[1], b)


def series(taylor: Taylor, terms: Arrays, ratio: Callable[[int], Array]) -> Array:
    """The sum of c_j X^j B, where c_0 = 1 and c_j = ratio(j) c_(j-1), from B's `low_terms`.

    By Horner's rule in X^3, and nested within each block, so that no weight can underflow.
    """
    total = None
    for block in reversed(range(series_blocks(taylor.recipe))):
        w1, w2, w3 = (ratio(3 * block + j) * taylor.step for j in (1, 2, 3))
        tail = terms[2]
        if total is not None:
            tail = tail + w3 * taylor.ops.matmul(taylor.powers[2], total)
        total = terms[0] + w1 * (terms[1] + w2 * tail)
    return total


def psi_series(taylor: Taylor, terms: Arrays, k: int = 1) -> Array:
    """psi_k(X) B."""
    return series(taylor, terms, lambda j: 1 / (k + j))


def lower_psis(taylor: Taylor, psi: Array, identity: Array, k: int) -> Array:
    """psi_1 ... psi_k, one below the other, from the last by psi_(j-1) = I + X psi_j / j."""
    psis = [psi]
    for j in range(k, 1, -1):
        psis.append(identity + (taylor.step / j) * taylor.ops.matmul(taylor.powers[0], psis[-1]))
    return taylor.ops.concat(psis[::-1], axis=-2) if k > 1 else psi


@lru_cache(maxsize=16)
def _binomials(k: int) -> ArrayLike:
    return np.array([[comb(j, i) / 2**j for i in range(1, k + 1)] for j in range(1, k + 1)])


def psi_doubling(ops: Arithmetic, k: int, like: Array) -> Callable[[Array, Array], Arrays]:
    """2^j psi_j(2X) = psi_j E + the sum over 0 < i <= j of C(j, i) psi_i, on `lower_psis`.

    For k = 1 this is Kallstrom's 3.17.
    """
    xp, n = ops.xp, like.shape[-1]
    if k > 1:
        binomials = ops.table(_binomials(k), like)
        halves = ops.table(np.repeat(0.5 ** np.arange(1, k + 1), n)[:, None], like)

    def double(e: Array, psis: Array) -> Arrays:
        if k == 1:
            half = 0.5 * psis
            return (half + ops.matmul(half, e),)
        mixed = ops.matmul(binomials, xp.reshape(psis, (*psis.shape[:-2], k, n * n)))
        return (xp.reshape(mixed, psis.shape) + ops.matmul(halves * psis, e),)

    return double


class Integral(NamedTuple):
    """An integral Y over the scaled step, and the factor that it takes at each doubling.

    Y is carried at its true size, so it overflows only if the result does. Where that is small,
    Y starts 2^s times larger and is halved at each doubling, so it underflows only likewise.
    """

    y: Array
    factor: Array

    @classmethod
    def of(
        cls,
        ops: Arithmetic,
        mean: Array,
        operand: ScaledOperand,
        argument: Argument,
        squarings: Array,
    ) -> "Integral":
        """From the integrand's mean over the step, for the operand as scaled."""
        large = ops.cast(operand.top + argument.time_exponent > 0, squarings)
        exponent = operand.exponent + argument.time_exponent - large * squarings
        return cls(ldexp(ops, mean * argument.time, exponent), 0.5 + 0.5 * large)


def double_hold(ops: Arithmetic, e: Array, y: Array, factor: Array) -> Arrays:
    """Bd(2h) = Bd + E Bd."""
    y = factor * y
    return y + ops.matmul(e, y), factor


def psi_and_derivative(taylor: Taylor, direction: Array, k: int = 1) -> Arrays:
    """psi_k(X) and its derivative along a direction: `series` under the product rule."""
    ops, (unit, square, cube), step = taylor.ops, taylor.powers[:3], taylor.step
    _, d_square, d_cube = taylor.tangents(direction)[:3]
    y = dy = None
    for block in reversed(range(series_blocks(taylor.recipe))):
        r1, r2, r3 = (1 / (k + 3 * block + j) for j in (1, 2, 3))
        tail, change = square, d_square
        if y is not None:
            tail = tail + (r3 * step) * ops.matmul(cube, y)
            change = change + (r3 * step) * (ops.matmul(d_cube, y) + ops.matmul(cube, step * dy))
        y = ops.eye(unit) + (r1 * step) * (unit + (r2 * step) * tail)
        dy = r1 * (direction + (r2 * step) * change)
    return y, dy


def exponential_from(taylor: Taylor, psi: Array) -> Split:
    """E = I + X psi_1(X)."""
    return Split.near_identity(taylor.ops, taylor.step * taylor.ops.matmul(taylor.powers[0], psi))
