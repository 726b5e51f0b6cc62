"""E and Bd, the integral of exp(sA) B over [0, t]."""

from collections.abc import Sequence

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import integrals
from .._methods.kallstrom import Cosa, Kallstrom
from .._methods.recipe import Needs
from .base import MATRIX, STEP, Operand, Operation, Point, Task, total
from .expm import EXPM
from .frechet import FRECHET
from .phi import psi_derivative


class Hold(Operation):
    name = "hold"
    operands = (MATRIX, STEP, Operand("B", "nr"))
    results = ("nn", "nr")
    needs = Needs(series=1)
    methods = (Kallstrom,)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, b = operands
        if isinstance(task.method, Kallstrom):
            return Cosa(ops, a, t, task.method, task.tol).hold(t, b)
        return integrals.hold(self.taylor(task, ops, a, t), t, b)

    def rate(self, at: Point) -> Array:
        """dBd / dt = E B."""
        a, t, b = at.operands
        return at.ops.matmul(at.run(EXPM, a, t)[0], b)

    def tangent(self, at: Point, tangents: Arrays) -> Sequence[Array | None]:
        """Bd = t psi_1(X) B."""
        ops, (a, t, b), (da, dt, db) = at.ops, at.operands, tangents
        de = dy = None
        if da is not None:
            de = at.run(FRECHET, a, t, t * da)[1]
            dy = t * ops.matmul(psi_derivative(at, t * a, t * da, ops.eye(a)), b)
        if dt is not None:
            de, dy = total(de, dt * EXPM.rate(at)), total(dy, dt * self.rate(at))
        return de, total(dy, None if db is None else at.run(self, a, t, db)[1])

    def adjoint(
        self, at: Point, wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        ops, (a, t, b), g = at.ops, at.operands, cotangents[1]
        (of_a, of_t), conj_t = EXPM.adjoint(at, wanted, cotangents), ops.conj(t)
        if g is None:
            return of_a, of_t, None
        if wanted[0]:
            of_psi = ops.matmul(g, ops.adjoint(b))
            of_x = psi_derivative(at, ops.adjoint(t * a), of_psi, ops.eye(a))
            of_a = total(of_a, conj_t * (conj_t * of_x))
        if wanted[1]:
            of_t = total(of_t, ops.total(ops.conj(self.rate(at)) * g))
        return of_a, of_t, at.run(self, ops.adjoint(a), conj_t, g)[1] if wanted[2] else None


HOLD = Hold()
