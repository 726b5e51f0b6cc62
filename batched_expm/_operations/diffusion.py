"""E and Gd, the lower triangular factor of Qd for Q = G G^H, without forming Qd."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods import integrals
from .._methods.recipe import Needs
from .._methods.scaling import ldexp, normalise
from .._methods.taylor import Taylor
from .base import MATRIX, STEP, TRANSITION, Operand, Operation, Point, Task, total
from .expm import EXPM
from .noise import NOISE

# A pivot below this many roundoffs for each state, beside its row, counts as zero in derivatives.
_NEGLIGIBLE = 8


def triangularise(ops: Arithmetic, m: Array) -> Array:
    """The lower triangular L with a diagonal >= 0 and L L^H = M M^H, by Householder reflections.

    Step j takes row j of M to L_jj alone. With u that row over its norm, column j of L is M u^H,
    and M loses M u^H u. That is the reflection of [0, M], and modified Gram-Schmidt.
    """
    xp, n = ops.xp, m.shape[-2]
    rows = xp.arange(n, device=ops.device)[:, None]

    def reflect(m: Array, factor: Array, j: Array) -> Arrays:
        zero = ops.number(0, m)
        row = xp.sum(xp.where(rows == j, m, zero), axis=-2, keepdims=True)
        unit, exponent = normalise(ops, row)
        norm = xp.sqrt(ops.real(ops.inner(unit, unit)))
        u = unit / xp.where(norm > 0, norm, ops.number(1, norm))
        below = xp.where(rows > j, ops.matmul(m, ops.adjoint(u)), zero)
        column = xp.where(rows == j, ops.cast(norm * ops.power_of_two(exponent), m), below)
        return m - below * u, xp.where(rows.mT == j, column, factor), j + 1

    factor = xp.zeros((*m.shape[:-1], n), dtype=m.dtype, device=ops.device)
    return ops.iterate(n, reflect, (m, factor, xp.zeros_like(rows[0, 0])))[1]


def legendre_columns(taylor: Taylor, g: Array) -> Array:
    """[C_0, C_1, ...], where exp(sX) G is the sum of C_k P_k(s) for Legendre's P_k on [0, 1].

    The P_k are orthonormal, so the mean of the integrand of Qd is the sum of C_k C_k^H (Stillfjord
    and Tronarp, arXiv 2310.13462), and

        C_k = sqrt(2k + 1) k! / (2k + 1)! 1F1(k + 1; 2k + 2; X) X^k G.
    """
    ops, xp, count = taylor.ops, taylor.ops.xp, taylor.recipe.legendre_terms
    bases = [g]
    for k in range(1, count):
        bases.append(ops.matmul(taylor.powers[0], bases[-1]) * (taylor.step / (4 * k + 2)))
    batch = batch_shape(*bases)
    stacked = ops.concat([ops.spread(x, batch) for x in bases], axis=-1)
    k = ops.table(np.repeat(np.arange(count), g.shape[-1]), taylor.squarings)
    terms = integrals.low_terms(taylor, stacked)
    return xp.sqrt(2 * k + 1) * integrals.series(
        taylor, terms, lambda j: (k + j) / (j * (2 * k + 1 + j))
    )


class Whitened(NamedTuple):
    """The system in the coordinates T^-1 x, where T is Gd with its zero pivots made up.

    There Qd is I, so the rules for Qd lose only the condition number of Gd, and not its square.
    """

    at: Point
    t: Array
    inverse: Array  # of T with each row divided by its size
    sizes: Array
    mask: Array  # dGd = T (mask dQd), with 1 below the diagonal and 1/2 on it, at nonzero pivots

    @classmethod
    def of(cls, at: Point, factor: Array) -> "Whitened":
        ops, xp, precision, eye = at.ops, at.ops.xp, at.ops.precision(factor), at.ops.eye(factor)
        sizes = xp.max(xp.abs(ops.detach(factor)), axis=-1, keepdims=True)
        tiny = sizes < 2.0 ** (precision.min_exponent + precision.digits)
        sizes = xp.where(tiny, ops.number(1, sizes), sizes)
        kept = ops.real(ops.diagonal(factor)) > (_NEGLIGIBLE * at.n * precision.roundoff) * sizes.mT
        t = factor + xp.where(kept, ops.number(0, eye), sizes * eye)
        inverse = ops.invert_lower(t / sizes)
        return cls(
            at, t, inverse, sizes, (xp.tril(xp.ones_like(eye)) - 0.5 * eye) * ops.cast(kept, eye)
        )

    def of_input(self, g: Array) -> Array:
        return self.at.ops.matmul(self.inverse, g / self.sizes)

    def of_matrix(self, a: Array) -> Array:
        return self.of_input(self.at.ops.matmul(a, self.t))

    def back(self, gradient: Array) -> Array:
        """T^-H times a gradient."""
        return self.at.ops.matmul(self.at.ops.adjoint(self.inverse), gradient) / self.sizes

    def noise(self) -> tuple[Point, Array]:
        """Where the rules for Qd apply, and G there."""
        at, (a, t, g) = self.at, self.at.operands
        g = self.of_input(g)
        operands = self.of_matrix(a), t, at.ops.matmul(g, at.ops.adjoint(g))
        return Point(at.ops, at.evaluate, at.derived(NOISE), operands), g


class Diffusion(Operation):
    name = "diffusion"
    operands = (MATRIX, STEP, Operand("G", "nr"))
    results = (TRANSITION, Operand("Gd", "nn"))
    needs = Needs(series=2)
    matrices = 13
    largest_on_cpu = 48  # it has no form but a page to a lane

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        n, r = operands[2].shape[-2:]
        return super().scratch_entries(task, operands) + int(n * min(n, r) * (min(n, 24) + 8))

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Gd(2h) is the triangular factor of [Gd, E Gd]."""
        (a, t, g), xp = operands, ops.xp
        backwards = ops.real(t) < 0
        taylor = self.taylor(task, ops, a, xp.where(backwards, ops.number(0, t), t))
        g = triangularise(ops, g) if g.shape[-1] > a.shape[-1] else g
        halves = xp.ceil(taylor.squarings / 2)
        root = xp.sqrt(xp.abs(t)) * xp.sqrt(ops.power_of_two(2 * halves - taylor.squarings))
        factor = triangularise(ops, legendre_columns(taylor, g)) * ldexp(ops, root, -halves)

        def double(e: Array, factor: Array) -> Arrays:
            return (triangularise(ops, ops.block([factor, ops.matmul(e, factor)])),)

        e, (factor,) = taylor.square(taylor.start()[0], (factor,), double)
        return ops.set_nan(backwards, taylor.join(e)), ops.set_nan(backwards, factor)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """dQd = dGd Gd^H + Gd dGd^H, where dGd is lower triangular."""
        ops, (da, dt, dg) = at.ops, tangents
        white = Whitened.of(at, at.run(self, *at.operands)[1])
        noise, g = white.noise()
        dq = None if dg is None else 2 * ops.matmul(white.of_input(dg), ops.adjoint(g))
        change = NOISE.tangent(noise, (None if da is None else white.of_matrix(da), dt, dq))[1]
        return *EXPM.tangent(at, tangents), ops.matmul(white.t, white.mask * change)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        ops, (a, t, _), (grad_e, grad_factor) = at.ops, at.operands, cotangents
        grad_a = grad_t = grad_g = None
        if grad_e is not None and any(wanted[:2]):
            grad_a, grad_t = EXPM.pull_back(at, (a, t), wanted[:2], (grad_e,))
        if grad_factor is None:
            return grad_a, grad_t, None
        white = Whitened.of(at, at.run(self, *at.operands)[1])
        noise, g = white.noise()
        grad_qd = white.mask * ops.matmul(ops.adjoint(white.t), grad_factor)
        in_a, in_t, in_q = NOISE.adjoint(noise, wanted, (None, grad_qd))
        if wanted[0]:
            in_a = ops.sum_to(white.back(ops.matmul(in_a, ops.adjoint(white.t))), a.shape)
        if wanted[2]:
            grad_g = 2 * white.back(ops.matmul(in_q, g))
        return total(grad_a, in_a), total(grad_t, in_t), grad_g


DIFFUSION = Diffusion()
