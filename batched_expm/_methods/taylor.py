"""The default method. kernels/algorithm/core/exponential.h is its counterpart.

T_m - I comes from a scheme of Bader, Blanes and Casas, and is squared with the diagonal split off.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from .._arithmetic import Arithmetic, Array, Arrays, Sums
from .choices import FACTORS, Decisions, decide
from .recipe import Recipe, Scheme
from .scaling import ScaledOperand, ldexp
from .squaring import Split, square

_EXPONENTS = (1, 2, 3, 6)  # of the powers
_P, _Q, _B, _D, _C = range(5)  # the rows of a scheme


@lru_cache(maxsize=256)
def _coefficients(schemes: tuple[Scheme, ...]) -> ArrayLike:
    """Each scheme's g and rows. The highest power leads, so that small terms are summed first."""
    count = schemes[-1].powers
    return np.array([[s.g, *(c for row in s.rows for c in row[:count][::-1])] for s in schemes])


@dataclass(frozen=True)
class Taylor(Decisions):
    """The polynomial and the squarings that follow from the decisions."""

    _diagonal: Array  # of A
    _t: Array | None

    @classmethod
    def of(cls, ops: Arithmetic, a: Array, t: Array | None, recipe: Recipe) -> "Taylor":
        return cls(**vars(decide(ops, a, t, recipe)), _diagonal=ops.diagonal(a), _t=t)

    def _combine(self, rows: Array, powers: Sequence[Array], lower: int = 0) -> Sums:
        """For each row c, the sum of c_k step^(k - lower) unit^k, or of what stands for unit^k."""
        xp, exponents = self.ops.xp, [e - lower for e in _EXPONENTS[: len(powers)]]
        steps: list[Array] = [xp.ones_like(self.step) if lower else None, self.step]
        while len(steps) <= exponents[-1]:
            steps.append(steps[len(steps) // 2] * steps[(len(steps) + 1) // 2])
        weights = self.ops.concat([steps[e] for e in exponents[::-1]], axis=-1)
        return self.ops.combine(rows * weights, powers[::-1])

    def tangents(self, direction: Array) -> list[Array]:
        """The powers' derivatives."""
        product, powers, tangents = self.ops.matmul, self.powers, [direction]
        for i, j in FACTORS[: len(powers) - 1]:
            tangents.append(product(tangents[i], powers[j]) + product(powers[i], tangents[j]))
        return tangents

    def _polynomial(self, direction: Array | None) -> tuple[Array, Arrays]:
        """T_m - I at the scaled step, and its derivative if a direction is given."""
        ops, product, nested = self.ops, self.ops.matmul, self.schemes[-1].nested
        found = self.look_up(_coefficients(self.schemes))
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
        x += ops.add_scaled(sums(_C, None), g, z) if nested else sums(_C, None)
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

    def scale_operand(self, operand: Array) -> ScaledOperand:
        return ScaledOperand.of(self.ops, operand, self.ceiling())

    def exact(self) -> Arrays:
        """Which pages are triangular, and their diagonal of X: the `exact` of `square_once`."""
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
        """exp(tA) - less I from the last square, with a triangular page's known entries exact."""
        ops, xp = self.ops, self.ops.xp
        x = e.joined(ops, less)
        if not less:
            x = self.nonnegative(x)
        if not self.triangle:
            return x
        z = self._diagonal if self._t is None else self._t * self._diagonal
        diagonal = xp.where(ops.eye(x) != 0, ops.expm1(z) if less else xp.exp(z), ops.number(0, x))
        return xp.where(self.triangle.known, diagonal, x)

    def nonnegative(self, x: Array, operand: Array | None = None) -> Array:
        """x without the negative entries that underflow can leave in a positive page."""
        ops = self.ops
        if not self.positive or ops.is_complex(x):
            return x
        pages = self.positive.pages
        if operand is not None:
            pages = pages & (ops.extremes(operand)[0] >= 0)
        return ops.xp.where(pages, ops.at_least(x, 0), x)
