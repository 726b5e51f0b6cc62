"""log A, and its reverse. Here L(A, E) is the Frechet derivative of the logarithm."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods.logarithm import Logarithm
from .._methods.recipe import Needs
from .._methods.scaling import normalise
from .base import MATRIX, Operand, Operation, Point, Task
from .reverse import Reverse


class _OfLogarithm(Operation):
    """What the logarithm and its reverse tell the engines."""

    needs = Needs()
    largest_on_cpu = 256  # since the kernel's elimination is not blocked for the caches

    def page_nanoseconds(self, operands: Arrays, dtype: np.dtype[Any]) -> float:
        return 6 * len(operands) * super().page_nanoseconds(operands, dtype)

    def sample(self, draw: Callable[..., Array], n: int, width: int = 1) -> Arrays:
        """With eigenvalues within 1 of 1.25, so that some pages need square roots."""
        a, *others = (draw(n, n) for _ in self.operands)
        return a / np.linalg.norm(a, 2, axis=(1, 2), keepdims=True) + 1.25 * np.eye(n), *others


class Logm(_OfLogarithm):
    name = "logm"
    operands = (MATRIX,)
    results = (Operand("X", "nn"),)
    matrices = 10

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, logarithm = operands[0], Logarithm(ops, operands[0])
        return (logarithm.of_scalars(a) if a.shape[-1] == 1 else logarithm.of(a),)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """dX = L(A, dA), whose adjoint is the gradient for the cotangent dA^H."""
        ops, (a,), (da,) = at.ops, at.operands, tangents
        pages = (ops.spread(a, batch_shape(a, da)),)  # or else the gradient would be their sum
        return (ops.adjoint(LOGM_REVERSE.pull_back(at, pages, [True], (ops.adjoint(da),))[0]),)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        return LOGM_REVERSE.pull_back(at, at.operands, wanted, cotangents)


class LogmReverse(_OfLogarithm, Reverse):
    matrices = 12

    def __init__(self, forward: Operation) -> None:
        super().__init__(forward)
        self.operands = tuple(x._replace(optional=False) for x in self.operands)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """trace(M L(A, E)) = trace(L(A, M) E) for any function, so the gradient is L(A, G^H)^H.

        The usual L(A^H, G) would be on the wrong side of the cut where A has an eigenvalue on it.
        """
        a, g = (ops.spread(x, batch_shape(*operands)) for x in operands)
        if a.shape[-1] == 1:
            return (ops.set_nan(a == 0 if ops.is_complex(a) else a <= 0, g / ops.conj(a)),)
        return (ops.adjoint(Logarithm(ops, a).of(a, ops.adjoint(g))),)

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """At M = [[A, dA], [0, A]], the upper right block of L(M, diag(G^H, G^H)) is the change of
        L(A, G^H) along dA. So the gradient at M has the change of the gradient at its lower left.

        Pivoting keeps the zero block of this M, and not that of a lower triangular one. A is first
        divided by a c of its own size, as dA is, and the Hessian at A / c is c^2 times that at A.
        """
        ops, (a, g), n = at.ops, at.operands, at.n
        unit, exponent = normalise(ops, a)
        dual, scale = at.dual(unit.mT, tangents[0].mT)
        pages = (ops.spread(dual.mT, batch_shape(dual, g)),)
        (found,) = self.pull_back(at, pages, [True], (at.block_diagonal(g),))
        down = ops.power_of_two(-exponent)
        return (found[..., n:, :n] * down * (scale * down),)


LOGM = Logm()
LOGM_REVERSE = LogmReverse(LOGM)
