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

    def copy(self, ops: Arithmetic) -> "Split":
        return Split(ops.xp.asarray(self.x, copy=True), self.d)

    def matrix(self, ops: Arithmetic) -> Array:
        """E."""
        return self.x + self.d * ops.eye(self.x)

    def times_exp(self, ops: Arithmetic, z: Array) -> "Split":
        """E exp(z), for a number z per page. A small z leaves the diagonal split off."""
        xp, factor = ops.xp, ops.xp.exp(z)
        small = xp.abs(z) < 0.5
        rest = xp.where(small, ops.expm1(z), factor) * self.d
        return Split(factor * self.x + rest * ops.eye(self.x), self.d * ops.cast(small, self.d))

    def joined(self, ops: Arithmetic, less: float = 0) -> Array:
        """E - less I. This uses X up."""
        return ops.add_diagonal(self.x, self.d - less if less else self.d)


def square_once(ops: Arithmetic, e: Split, exact: Arrays = ()) -> Split:
    """(D + X)^2 = D + X^2 + DX + XD, where d_i has first become 1 if Re E_ii > 1/2, and else 0.

    `exact` is empty, or holds which pages are triangular and a row z with E_ii = exp(z_i) on
    those. Their diagonal is then renewed, as by Al-Mohy and Higham (2009).
    """
    xp, (x, d) = ops.xp, e
    kept = ops.indicator(ops.real(ops.diagonal(x)) + d, 0.5)
    x = ops.add_diagonal(x, d - kept)
    if exact:
        pages, z = exact
        x = xp.where(pages & (ops.eye(x) != 0), xp.where(kept > 0, ops.expm1(z), xp.exp(z)), x)
    return Split(ops.add_scaled(ops.matmul(x, x), kept + kept.mT, x), kept)


def square(
    ops: Arithmetic,
    start: Split,
    squarings: Array,
    companions: Arrays = (),
    double: Callable[..., Arrays] | None = None,
    exact: Arrays = (),
) -> tuple[Split, Arrays]:
    """Square each page its own number of times, with `double(E, *companions)` before each.

    This uses `start` up.
    """
    count = len(companions)

    def step(x: Array, d: Array, *others: Array) -> Arrays:
        ys, exact = others[:count], others[count:]
        if double is not None:
            ys = double(Split(x, d).matrix(ops), *ys)
        return *square_once(ops, Split(x, d), exact), *ys, *exact[:1], *(z + z for z in exact[1:])

    x, d, *others = ops.repeat(squarings, step, (*start, *companions, *exact))
    return Split(x, d), tuple(others[:count])
