"""phi_k(X), the sum of X^j / (j + k)! over j >= 0."""

from collections.abc import Sequence
from math import factorial

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import integrals
from .._methods.kallstrom import Cosa, Kallstrom
from .._methods.recipe import Needs, phi_scaling
from .._methods.scaling import Choices, ldexp, normalise
from .base import MATRIX, TIME, Operation, Point, Task, times, total
from .frechet import FRECHET, through_product


def psi_derivative(at: Point, x: Array, left: Array, right: Array) -> Array:
    """The derivative of psi_k(X) right along `left`.

    psi_k(X) B is the last block column of exp([[X, B, 0], [0, 0, 2I], ..., [0, 0, 0]]).
    """
    ops, n, k = at.ops, at.n, at.task.k
    right, exponent = normalise(ops, right)
    r = right.shape[-1]
    chain = at.zeros(r, r)
    if k > 1:
        chain = ops.table(np.diag(np.repeat(np.arange(2.0, k + 1), r), r), x)
        right = ops.block([right, at.zeros(n, (k - 1) * r)])
    below = at.zeros(k * r, n)
    m = ops.block([x, right], [below, chain])
    direction = ops.block([left, at.zeros(n, k * r)], [below, at.zeros(k * r, k * r)])
    return (
        at.run(FRECHET, m, None, direction)[1][..., :n, -r:]
        * ops.power_of_two(exponent)
        * (1 / factorial(k))
    )


def unscaled(ops: Arithmetic, lowered: Array, k: int) -> Array:
    """phi_k from the lowered psi_k."""
    _, mantissa, exponent = phi_scaling(k, ops.precision(lowered))
    if exponent:
        return ldexp(ops, mantissa * lowered, ops.number(exponent, ops.real(lowered)))
    return mantissa * lowered if k > 1 else lowered


class Phi(Operation):
    name = "phi"
    operands = (MATRIX, TIME)
    results = ("nn",)
    needs = Needs(series=1)
    matrices = 11
    methods = (Kallstrom,)

    def choices(self, task: Task, ops: Arithmetic, operands: Arrays) -> Choices:
        a, t = operands
        if isinstance(task.method, Kallstrom):
            return Cosa(ops, a, t, task.method, task.tol).choices()
        taylor = self.taylor(task, ops, a, t)
        return taylor.choices(series=integrals.series_blocks(taylor) - 1, per_squaring=2)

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

    def tangent(self, at: Point, tangents: Arrays) -> Sequence[Array | None]:
        (a, t), (da, dt) = at.operands, tangents
        dx = total(times(t, da), None if dt is None else dt * a)
        return (psi_derivative(at, times(t, a), dx, at.ops.eye(a)),)

    def adjoint(
        self, at: Point, wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        """The adjoint of the derivative at X is the derivative at X^H."""
        ops, (a, t) = at.ops, at.operands
        of_x = psi_derivative(at, ops.adjoint(times(t, a)), cotangents[0], ops.eye(a))
        return through_product(ops, a, t, of_x)


PHI = Phi()
