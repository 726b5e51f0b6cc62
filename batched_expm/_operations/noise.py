"""E and Qd, the integral of exp(sA) Q exp(sA)^H over [0, t]."""

from collections.abc import Sequence
from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods.integrals import Integral
from .._methods.recipe import DRIVEN, LONGEST_CHAIN, Needs
from .._methods.taylor import Taylor
from .base import MATRIX, STEP, Operand, Operation, Point, Task, total
from .expm import EXPM
from .frechet import FRECHET


def noise_degree(taylor: Taylor, q: Array, top: Array) -> int:
    """The degree of the series, for a Q whose largest entry is about 2^top."""
    ops, degree = taylor.ops, taylor.recipe.series_degree
    if ops.maybe(ops.xp.abs(ops.diagonal(q)) < DRIVEN * ops.power_of_two(top)):
        # The smallest entry of Qd can start this many orders later than the largest.
        degree += 2 * (min(q.shape[-1], LONGEST_CHAIN) - 1)
    return degree


def start_noise(taylor: Taylor, q: Array) -> Integral:
    """Qd(h) is h times the sum of L^j(Q) / (j + 1)!, where L(Y) = XY + YX^H."""
    ops, operand = taylor.ops, taylor.admit(q)
    q = ops.hermitian(operand.matrix)
    # In units of the radius the terms stay in range, and serve every t.
    radius = ops.xp.ceil(taylor.log_radius)
    a = taylor.powers[0] * ops.power_of_two(-radius)
    c = taylor.step * ops.power_of_two(radius)

    def add_term(term: Array, left: Array, right: Array, total: Array, j: Array) -> Arrays:
        # The weight c^j is kept in two factors, since it underflows long before its term does.
        half, left, right = ops.matmul(a, term), right * c, left
        term = (half + ops.adjoint(half)) / (j + 1)
        return term, left, right, total + left * (right * term), j + 1

    one, degree = ops.number(1, q), noise_degree(taylor, q, operand.top - operand.exponent)
    rest = ops.iterate(degree - 1, add_term, add_term(q, one, one, ops.number(0, q), one))[3]
    return Integral.of(ops, q + rest, operand, taylor.argument, taylor.squarings)


def double_noise(ops: Arithmetic, e: Array, y: Array, factor: Array) -> Arrays:
    """Qd(2h) = Qd + E Qd E^H."""
    y = factor * y
    return y + ops.matmul(ops.matmul(e, y), ops.adjoint(e)), factor


def crossed(at: Point, q: Array) -> Array:
    zero = at.zeros(at.n, at.n)
    return at.ops.block([zero, q], [q, zero])


class Noise(Operation):
    name = "noise"
    operands = (MATRIX, STEP, Operand("Q", "nn"))
    results = ("nn", "nn")
    needs = Needs(series=2)
    matrices = 12

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, q = operands
        taylor = self.taylor(task, ops, a, t)
        e, (y, _) = taylor.square(
            taylor.start()[0], start_noise(taylor, q), partial(double_noise, ops)
        )
        return taylor.join(e), ops.hermitian(y)

    def rate(self, at: Point) -> Array:
        """dQd / dt = E Q E^H."""
        ops, (a, t, q) = at.ops, at.operands
        (e,) = at.run(EXPM, a, t)
        return ops.hermitian(ops.matmul(ops.matmul(e, q), ops.adjoint(e)))

    def derivative(self, at: Point, x: Array, dx: Array, q: Array) -> Array:
        """The derivative of Qd at t = 1: a block of Qd for the dual system, as stable as X is."""
        dual, scale = at.dual(x, dx)
        qd = at.run(self, dual, at.zeros(1, 1) + 1, crossed(at, q))[1]
        return qd[..., at.n :, at.n :] * scale

    def tangent(self, at: Point, tangents: Arrays) -> Sequence[Array | None]:
        (a, t, q), (da, dt, dq) = at.operands, tangents
        de = dy = None
        if da is not None:
            de, dy = at.run(FRECHET, a, t, t * da)[1], t * self.derivative(at, t * a, t * da, q)
        if dt is not None:
            de, dy = total(de, dt * EXPM.rate(at)), total(dy, dt * self.rate(at))
        return de, total(dy, None if dq is None else at.run(self, a, t, dq)[1])

    def adjoint(
        self, at: Point, wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        """<G, Qd(A, Q)> = <Qd(A^H, G), Q>."""
        from .noise_pullback import NOISE_PULLBACK

        ops, (a, t, q), g = at.ops, at.operands, cotangents[1]
        of_a, of_t = EXPM.adjoint(at, wanted, cotangents)
        if g is None:
            return of_a, of_t, None
        if wanted[0]:
            of_a = total(of_a, t * (t * at.run(NOISE_PULLBACK, t * a, None, q, g)[0]))
        if wanted[1]:
            of_t = total(of_t, ops.total(ops.conj(self.rate(at)) * g))
        return of_a, of_t, at.run(self, ops.adjoint(a), t, g)[1] if wanted[2] else None


NOISE = Noise()
