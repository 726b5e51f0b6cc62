"""E and Bd, the integral of exp(sA) B over [0, t], and their reverse."""

from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import integrals
from .._methods.kallstrom import Cosa, Kallstrom
from .._methods.recipe import Needs
from .._methods.scaling import ldexp
from .base import MATRIX, STEP, TRANSITION, Operand, Point, Task, total
from .expm import adjoint_argument
from .flow import FlowReverse
from .frechet import double_derivative
from .integral import IntegralFlow, slope_and_exponential


class Hold(IntegralFlow):
    name = "hold"
    operands = (MATRIX, STEP, Operand("B", "nr", shorthand="column"))
    results = (TRANSITION, Operand("Bd", "nr"))
    needs = Needs(series=1)
    matrices = 11
    methods = (Kallstrom,)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, b = operands
        if isinstance(task.method, Kallstrom):
            return Cosa(ops, a, t, task.method, task.tol).hold(b)
        taylor, wide = self.taylor(task, ops, a, t), b.shape[-1] > a.shape[-1]
        # With more inputs than states it is cheaper to integrate I, and to multiply by B last.
        operand = taylor.scale_operand(ops.eye(a) if wide else b)
        mean = integrals.psi_series(taylor, integrals.low_terms(taylor, operand.matrix))
        y = integrals.Integral.of(ops, mean, operand, taylor.argument, taylor.squarings)
        e, (bd, _) = taylor.square(taylor.start()[0], y, partial(integrals.double_hold, ops))
        bd = taylor.nonnegative(bd, t * operand.matrix) if taylor.positive else bd
        return taylor.join(e), ops.matmul(bd, b) if wide else bd

    def integrand(self, at: Point, e: Array, m: Array) -> Array:
        return at.ops.matmul(e, m)

    def change_of_integral(self, y: Array) -> Array:
        rows, columns = y.shape[-2:]
        return y[..., rows // 2 :, : columns // 2]


class HoldReverse(FlowReverse):
    needs = Needs(derivative=True, polynomial=False, series=1)
    matrices = 13

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Bd = t psi(X) B, with psi = psi_1. From here on, X stands for X^H and t for conj(t).

        With H and G the cotangents of E and Bd, and D = t G B^H, the gradient in X is
        V(1), where V(h) = L(hX, H) + h L_psi(hX, D). As E = I + X psi,

            V(h) = H psi + L_psi(hX, hD + hX H),    V(2h) = (E V + V E + h psi D psi) / 2.
        """
        (a, t, b, grad_e, g), product = operands, ops.matmul
        transposed, conj_t = adjoint_argument(ops, a, t)
        taylor = self.taylor(task, ops, transposed, conj_t)
        d = product(g, ops.adjoint(t * b))
        h = ldexp(ops, ops.xp.ones_like(taylor.squarings), -taylor.squarings)
        moved = None if grad_e is None else product(taylor.step * taylor.powers[0], grad_e)
        psi, v = integrals.psi_and_derivative(taylor, total(h * d, moved))
        v = v if grad_e is None else v + product(grad_e, psi)
        start, grad_t = integrals.exponential_from(taylor, psi), None
        if task.wants(1):
            slope, e = slope_and_exponential(taylor, start)
            grad_t = ops.inner(b, product(e, g))
            grad_t = grad_t if grad_e is None else grad_t + ops.inner(ops.adjoint(slope), grad_e)
        double_psi = integrals.psi_doubling(ops, 1, a)

        def double(e: Array, psi: Array, v: Array, d: Array, h: Array) -> Arrays:
            v = double_derivative(ops, e, v)[0] + product(product((0.5 * h) * psi, d), psi)
            return *double_psi(e, psi), v, d, h + h

        psi, v, *_ = taylor.square(start, (psi, v, d, h), double)[1]
        return conj_t * v, grad_t, product(conj_t * psi, g) if task.wants(2) else None


HOLD = Hold()
Hold.reverse = HOLD_REVERSE = HoldReverse(HOLD)
