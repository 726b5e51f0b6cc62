"""E."""

from collections.abc import Sequence
from typing import Any

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods import EXPONENTIALS
from .._methods.recipe import Needs
from .._methods.sastre import Sastre
from .._methods.scaling import Choices
from .base import MATRIX, TIME, Operation, Point, Task, times, total
from .frechet import FRECHET


class Expm(Operation):
    name = "expm"
    operands = (MATRIX, TIME)
    results = ("nn",)
    needs = Needs(shift=True)
    matrices = 8
    methods = tuple(EXPONENTIALS)

    def algorithm(self, task: Task, ops: Arithmetic, operands: Arrays) -> Any:
        if task.method is None:
            return self.taylor(task, ops, *operands)
        return EXPONENTIALS[type(task.method)](ops, *operands, task.method, task.tol)

    def choices(self, task: Task, ops: Arithmetic, operands: Arrays) -> Choices:
        return self.algorithm(task, ops, operands).choices()

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        entries = super().scratch_entries(task, operands)
        return 2 * entries + 112 if isinstance(task.method, Sastre) else entries

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        algorithm = self.algorithm(task, ops, operands)
        if task.method is not None:
            return (algorithm.exponential().joined(ops),)
        return (algorithm.join(algorithm.square(algorithm.start()[0])[0], self.needs.less),)

    def tangent(self, at: Point, tangents: Arrays) -> Sequence[Array | None]:
        """dE = L(X, t dA) + dt A E."""
        (a, t), (da, dt) = at.operands, tangents
        in_a = None if da is None else at.run(FRECHET, a, t, times(t, da))[1]
        return (total(in_a, None if dt is None else dt * self.rate(at)),)

    def rate(self, at: Point) -> Array:
        """A E as L(X, A). Formed as a product, it would cancel on a stiff system."""
        a, t = at.operands[:2]
        return at.run(FRECHET, a, t, a)[1]

    def adjoint(
        self, at: Point, wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        """<G, L(X, dX)> = <L(X^H, G), dX>."""
        ops, (a, t), g = at.ops, at.operands[:2], cotangents[0]
        if g is None:
            return None, None
        conj_t = None if t is None else ops.conj(t)
        of_a = times(conj_t, at.run(FRECHET, ops.adjoint(a), conj_t, g)[1]) if wanted[0] else None
        return of_a, ops.total(ops.conj(self.rate(at)) * g) if wanted[1] else None


EXPM = Expm()
