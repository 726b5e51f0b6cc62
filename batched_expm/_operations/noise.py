"""E and Qd, the integral of exp(sA) Q exp(sA)^H over [0, t]."""

from collections.abc import Sequence

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import integrals
from .._methods.recipe import Needs
from .base import MATRIX, STEP, Operand, Operation, Point, Task, total
from .expm import EXPM
from .frechet import FRECHET


def crossed(at: Point, q: Array) -> Array:
    zero = at.zeros(at.n, at.n)
    return at.ops.block([zero, q], [q, zero])


class Noise(Operation):
    name = "noise"
    operands = (MATRIX, STEP, Operand("Q", "nn"))
    results = ("nn", "nn")
    needs = Needs(series=2)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, q = operands
        return integrals.noise(self.taylor(task, ops, a, t), t, q)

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
