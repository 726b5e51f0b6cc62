"""E and L(X, D)."""

from collections.abc import Sequence
from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods.recipe import Needs
from .base import MATRIX, TIME, Operand, Operation, Point, Task, times, total


def double_derivative(ops: Arithmetic, e: Array, y: Array) -> Arrays:
    """L(2X, D) = (E L + L E) / 2."""
    half = 0.5 * y
    return (ops.matmul(e, half) + ops.matmul(half, e),)


class Frechet(Operation):
    name = "frechet"
    operands = (MATRIX, TIME, Operand("E", "nn"))
    results = (Operand("expm", "nn"), Operand("frechet", "nn"))
    needs = Needs(shift=True, derivative=True)
    matrices = 15

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, direction = operands
        taylor = self.taylor(task, ops, a, t)
        operand = taylor.scale_operand(direction)
        start, (y,) = taylor.start(operand.matrix)
        y = y * ops.power_of_two(operand.exponent)
        e, (y,) = taylor.square(start, (y,), partial(double_derivative, ops))
        return taylor.join(e), taylor.nonnegative(y, direction)

    def second(self, at: Point, x: Array, first: Array, second: Array) -> Array:
        """The derivative of L(X, second) along `first`: a block of L at the dual of X."""
        dual, scale = at.dual(x, first)
        return at.run(self, dual, None, at.block_diagonal(second))[1][..., at.n :, : at.n] * scale

    def tangent(self, at: Point, tangents: Arrays) -> Sequence[Array | None]:
        """dE = L(X, dX), and L is linear in D."""
        (a, t, direction), (da, dt, change) = at.operands, tangents
        dx = total(times(t, da), None if dt is None else dt * a)
        linear = None if change is None else at.run(self, a, t, change)[1]
        if dx is None:
            return None, linear
        return at.run(self, a, t, dx)[1], total(linear, self.second(at, times(t, a), dx, direction))

    def adjoint(
        self, at: Point, wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        """<G, L(X, D)> = <L(X^H, G), D>, and likewise for the second derivative."""
        ops, (a, t, direction), (grad_e, grad_l) = at.ops, at.operands, cotangents
        y = ops.adjoint(times(t, a))
        grad_x = grad_direction = None
        if grad_e is not None and any(wanted[:2]):
            grad_x = at.run(self, y, None, grad_e)[1]
        if grad_l is not None and any(wanted[:2]):
            grad_x = total(grad_x, self.second(at, y, ops.adjoint(direction), grad_l))
        if grad_l is not None and wanted[2]:
            grad_direction = at.run(self, y, None, grad_l)[1]
        return *through_product(ops, a, t, grad_x, wanted[1]), grad_direction


def through_product(
    ops: Arithmetic, a: Array, t: Array | None, grad_x: Array | None, in_t: bool
) -> Arrays:
    """The gradients in A and t from that in X = tA."""
    if t is None or grad_x is None:
        return grad_x, None
    return ops.conj(t) * grad_x, ops.inner(a, grad_x) if in_t else None


FRECHET = Frechet()
