"""E, and its reverse."""

from typing import Any

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import EXPONENTIALS
from .._methods.recipe import Needs
from .._methods.sastre import Sastre
from .._methods.scaling import Choices
from .base import MATRIX, TIME, Operand, Point, Task
from .flow import Flow, FlowReverse, direction
from .frechet import FRECHET, through_product


class Expm(Flow):
    name = "expm"
    operands = (MATRIX, TIME)
    results = (Operand("E", "nn"),)
    needs = Needs(shift=True)
    matrices = 8
    methods: tuple[type, ...] = tuple(EXPONENTIALS)

    def paper(self, task: Task, ops: Arithmetic, operands: Arrays) -> Any:
        return EXPONENTIALS[type(task.method)](ops, *operands, task.method, task.tol)

    def choices(self, task: Task, ops: Arithmetic, operands: Arrays) -> Choices:
        if task.method is None:
            return self.decisions(task, ops, *operands).choices()
        return self.paper(task, ops, operands).choices()

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        entries = super().scratch_entries(task, operands)
        return 2 * entries + 112 if isinstance(task.method, Sastre) else entries

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        if task.method is not None:
            return (self.paper(task, ops, operands).exponential().joined(ops),)
        taylor = self.taylor(task, ops, *operands)
        return (taylor.join(taylor.square(taylor.start()[0])[0], self.needs.less),)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """dE = L(X, t dA + dt A). As a product, the slope A E would cancel where A is stiff."""
        (a, t), (da, dt) = at.operands[:2], tangents[:2]
        dx = direction(a, t, da, dt)
        return (None if dx is None else at.run(FRECHET, a, t, dx)[1],)


def adjoint_argument(ops: Arithmetic, a: Array, t: Array | None) -> tuple[Array, Array | None]:
    """The factors of X^H."""
    return ops.adjoint(a), None if t is None else ops.conj(t)


class ExpmReverse(FlowReverse):
    needs = FRECHET.needs
    matrices = FRECHET.matrices

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """<G, L(X, dX)> = <L(X^H, G), dX>."""
        a, t, g = operands
        grad_x = FRECHET.define(task, ops, (*adjoint_argument(ops, a, t), g))[1]
        return through_product(ops, a, t, grad_x, task.wants(1))


EXPM = Expm()
Expm.reverse = EXPM_REVERSE = ExpmReverse(EXPM)
