"""phi_k(X), the sum of X^j / (j + k)! over j >= 0, and its reverse."""

from math import comb

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import integrals
from .._methods.kallstrom import Cosa, Kallstrom
from .._methods.recipe import Needs, phi_scaling
from .._methods.scaling import Choices, ldexp
from .base import MATRIX, TIME, Operand, Point, Task, times
from .expm import adjoint_argument
from .flow import Flow, FlowReverse, direction
from .frechet import through_product


def unscaled(ops: Arithmetic, lowered: Array, k: int) -> Array:
    """phi_k from the lowered psi_k."""
    _, mantissa, exponent = phi_scaling(k, ops.precision(lowered))
    if exponent:
        return ldexp(ops, mantissa * lowered, ops.number(exponent, ops.real(lowered)))
    return mantissa * lowered if k > 1 else lowered


class Phi(Flow):
    name = "phi"
    operands = (MATRIX, TIME)
    results = (Operand("phi", "nn"),)
    needs = Needs(series=1)
    matrices = 11
    methods = (Kallstrom,)

    def choices(self, task: Task, ops: Arithmetic, operands: Arrays) -> Choices:
        a, t = operands
        if isinstance(task.method, Kallstrom):
            return Cosa(ops, a, t, task.method, task.tol).choices()
        decided = self.decisions(task, ops, a, t)
        return decided.choices(series=integrals.series_blocks(decided.recipe) - 1, per_squaring=2)

    def footprint(self, task: Task) -> int:
        return self.matrices + task.k

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return super().scratch_entries(task, operands) * (1 + task.k // 4)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t = operands
        if isinstance(task.method, Kallstrom):
            return (Cosa(ops, a, t, task.method, task.tol).psi(),)
        taylor, k, scaling = (
            self.taylor(task, ops, a, t),
            task.k,
            phi_scaling(task.k, ops.precision(a)),
        )
        terms = tuple(x * 2.0**-scaling.lowered for x in (ops.eye(a), *taylor.powers[:2]))
        psis = integrals.lower_psis(taylor, integrals.psi_series(taylor, terms, k), terms[0], k)
        _, (psis,) = taylor.square(taylor.start()[0], (psis,), integrals.psi_doubling(ops, k, a))
        last = taylor.nonnegative(psis[..., -a.shape[-1] :, :])
        return (unscaled(ops, last, k),)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        (a, t), (da, dt) = at.operands, tangents
        dual, scale = at.dual(times(t, a), direction(a, t, da, dt))
        return (at.run(self, dual, None, k=at.task.k)[0][..., at.n :, : at.n] * scale,)


class PhiReverse(FlowReverse):
    needs = Needs(derivative=True, polynomial=False, series=1)
    matrices = 12

    def footprint(self, task: Task) -> int:
        return self.matrices + task.k

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return super().scratch_entries(task, operands) * (1 + task.k // 2)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """The gradient in X is W / k!, where W is the derivative of psi_k at X^H along G, and

        2^(k+1) W(2X) = E W + W E + the sum of C(k+1, j) psi_j G psi_(k+1-j) / (k+1), 0 < j <= k.
        """
        (a, t, g), k, n, xp = operands, task.k, operands[0].shape[-1], ops.xp
        taylor = self.taylor(task, ops, *adjoint_argument(ops, a, t))
        g = g * 2.0 ** -phi_scaling(k, ops.precision(a)).lowered
        psi, w = integrals.psi_and_derivative(taylor, g, k)
        psis = integrals.lower_psis(taylor, psi, ops.eye(a), k)
        weights = [[[comb(k + 1, j) / ((k + 1) * 2 ** (k + 1))]] for j in range(1, k + 1)]
        weight, double_psis = ops.table(weights, a), integrals.psi_doubling(ops, k, a)

        def double(e: Array, psis: Array, w: Array, g: Array) -> Arrays:
            each = xp.reshape(psis, (*psis.shape[:-2], k, n, n))
            left = ops.matmul(weight * each, g[..., None, :, :])
            mixed = xp.sum(ops.matmul(left, xp.flip(each, axis=-3)), axis=-3)
            w = w * 0.5 ** (k + 1)
            return *double_psis(e, psis), ops.matmul(e, w) + ops.matmul(w, e) + mixed, g

        start = integrals.exponential_from(taylor, psis[..., :n, :])
        grad_x = unscaled(ops, taylor.square(start, (psis, w, g), double)[1][1], k)
        return through_product(ops, a, t, grad_x, task.wants(1))


PHI = Phi()
Phi.reverse = PHI_REVERSE = PhiReverse(PHI)
