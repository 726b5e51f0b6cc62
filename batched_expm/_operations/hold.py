"""E and Bd, the integral of exp(sA) B over [0, t]."""

from collections.abc import Sequence
from functools import partial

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
    matrices = 11
    methods = (Kallstrom,)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, b = operands
        if isinstance(task.method, Kallstrom):
            return Cosa(ops, a, t, task.method, task.tol).hold(b)
        taylor, wide = self.taylor(task, ops, a, t), b.shape[-1] > a.shape[-1]
        # With more inputs than states it is cheaper to integrate I, and to multiply by B last.
        operand = taylor.admit(ops.eye(a) if wide else b)
        mean = integrals.psi_series(taylor, integrals.low_terms(taylor, operand.matrix))
        y = integrals.Integral.of(ops, mean, operand, taylor.argument, taylor.squarings)
        e, (bd, _) = taylor.square(taylor.start()[0], y, partial(integrals.double_hold, ops))
        bd = taylor.nonnegative(bd, t * operand.matrix) if taylor.positive else bd
        return taylor.join(e), ops.matmul(bd, b) if wide else bd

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
