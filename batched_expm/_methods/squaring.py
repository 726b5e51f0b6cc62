"""The squaring phase that all methods share."""

from collections.abc import Callable
from typing import NamedTuple

from .._arithmetic import Arithmetic, Array, Arrays


class Split(NamedTuple):
    """E = diag(d) + X, with each d_i 0 or 1 and d of shape (..., 1, n).

    A diagonal entry near 1 is held as its distance from 1 (Johnson, 18), and one that decays is
    held as itself, so neither loses digits however often E is squared.
    """

    x: Array
    d: Array

    @classmethod
    def near_identity(cls, ops: Arithmetic, x: Array) -> "Split":
        """E = I + X."""
        return cls(x, ops.xp.ones_like(ops.real(x[..., :1, :])))

    def times_exp(self, ops: Arithmetic, z: Array) -> "Split":
        """E exp(z), for a number z per page. A small z leaves the diagonal split off."""
        xp, factor = ops.xp, ops.xp.exp(z)
        small = xp.abs(z) < 0.5
        rest = xp.where(small, xp.expm1(z), factor) * self.d
        return Split(factor * self.x + rest * ops.eye(self.x), self.d * ops.cast(small, self.d))

    def joined(self, ops: Arithmetic, less: float = 0) -> Array:
        """E - less I. This uses X up."""
        return ops.add_diagonal(self.x, self.d - less)


def square(
    ops: Arithmetic,
    start: Split,
    squarings: Array,
    companions: Arrays = (),
    double: Callable[..., Arrays] | None = None,
) -> tuple[Split, Arrays]:
    """Square each page its own number of times, with `double(E, *companions)` before each.

    This uses `start` up.
    """
    xp = ops.xp

    def step(x: Array, d: Array, *ys: Array) -> Arrays:
        if double is not None:
            ys = double(x + d * ops.eye(x), *ys)
        diagonal = ops.real(xp.linalg.diagonal(x))[..., None, :]
        kept = ops.cast(diagonal + d > 0.5, d)
        x = ops.add_diagonal(x, d - kept)
        squared = ops.add_scaled(ops.matmul(x, x), kept + kept.mT, x)
        return squared, kept, *ys

    x, d, *ys = ops.repeat(squarings, step, (*start, *companions))
    return Split(x, d), tuple(ys)
