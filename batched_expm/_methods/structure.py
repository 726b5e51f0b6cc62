"""Pages whose single entries need more than a small error in norm.

kernels/algorithm/core/structure.h is the counterpart of this file.
"""

import math
from typing import NamedTuple

from .._arithmetic import Arithmetic, Array
from .recipe import Recipe
from .scaling import log2


class Triangle(NamedTuple):
    """The exponential of a triangular page is triangular, with exp(t a_ii) on its diagonal."""

    pages: Array
    known: Array  # the entries that this settles

    @classmethod
    def of(cls, ops: Arithmetic, a: Array) -> "Triangle | None":
        """None if it is known that no page is triangular."""
        xp, n = ops.xp, a.shape[-1]
        if ops.on_host and n > 1 and not ops.maybe(_may_be_triangular(a)):
            return None
        above = xp.triu(xp.ones((n, n), dtype=xp.bool, device=ops.device), k=1)
        filled = a != 0
        no_upper, no_lower = (
            ~xp.any(filled & side, axis=(-2, -1), keepdims=True) for side in (above, above.mT)
        )
        return cls(no_upper | no_lower, (no_upper & ~above.mT) | (no_lower & ~above))


class Positive(NamedTuple):
    """Pages of tA that are real with no negative entry off the diagonal, and unevenly so.

    Every entry of their exponential is a sum over paths and well conditioned, but a polynomial
    that is chosen by norm cuts the long paths off (Shao, Gao and Xue, SIAM J. Matrix Anal. Appl.
    35, 2014). Where all rates are of one size, no long path matters.
    """

    pages: Array
    unevenness: Array  # log2 of the largest rate over the least, less what is harmless

    @classmethod
    def of(cls, ops: Arithmetic, unit: Array, time: Array, recipe: Recipe) -> "Positive | None":
        """None if it is known that no page is such."""
        xp, n, rates = ops.xp, unit.shape[-1], ops.real(unit)
        if n == 1 or (ops.on_host and not ops.maybe(_may_have_one_sign(ops, rates))):
            return None
        low, high = ops.extremes(_off_diagonal(ops, rates))
        # For a negative t, it is -A that counts.
        forward = ops.real(time) > 0
        least, most = xp.where(forward, low, -high), xp.where(forward, high, -low)
        pages = (least >= 0) & (most > 0)
        if ops.is_complex(unit):
            real = xp.all(xp.imag(unit) == 0, axis=(-2, -1), keepdims=True)
            pages = pages & real & (xp.imag(time) == 0)
        # The largest entry is about 1, and a diagonal entry stands for n rates.
        unevenness = log2(ops, ops.at_least(most, 1 / n)) - log2(ops, least) - recipe.evenness
        # The entries of a derivative start two orders late, even where the rates are even.
        return cls(pages if recipe.path_factors > 1 else pages & (unevenness > 0), unevenness)

    def log_norm(self, ops: Arithmetic, log_norm: Array, recipe: Recipe) -> Array:
        """log2 of the norm to scale by, in place of `log_norm`.

        Either remedy will do: a truncation error that is smaller by the unevenness, or steps so
        short that hardly any path makes more jumps in one than the polynomial's degree.
        """
        xp, degree = ops.xp, recipe.schemes[-1].degree
        by_rates = log_norm + ops.at_least(self.unevenness, 0) * (recipe.path_factors / degree)
        needed = xp.minimum(by_rates, ops.at_least(log_norm, math.log2(recipe.longest_path)) + 1)
        return xp.where(self.pages, needed, log_norm)


def _may_be_triangular(a: Array) -> Array:
    return a[..., :1, 1:2] * a[..., 1:2, :1] == 0


def _may_have_one_sign(ops: Arithmetic, a: Array) -> Array:
    """By the first row and column, which rule out almost every larger page."""
    low, high = ops.extremes(ops.concat([a[..., :1, 1:], a[..., 1:, :1].mT], -1))
    return (low >= 0) | (high <= 0)


def _off_diagonal(ops: Arithmetic, a: Array) -> Array:
    """In a flat page, n entries lie between each two of the diagonal."""
    *batch, n, _ = a.shape
    flat = ops.xp.reshape(a, (*batch, n * n))[..., 1:]
    return ops.xp.reshape(flat, (*batch, n - 1, n + 1))[..., :n]
