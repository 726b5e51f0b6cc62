"""What the reverse operations share: their operands, and their own derivatives."""

from collections.abc import Sequence
from typing import Any

from .._arithmetic import Arrays, Shape, batch_shape
from .base import Operand, Operation, Point, Task, total


def _gradient_of(array: Operand) -> Operand:
    return Operand(f"grad_{array.name}", array.axes, lacks_time=array.lacks_time)


class Reverse(Operation):
    """(operands, cotangents G, saved results) -> the gradients of <G, results> in `Task.wanted`.

    The definition and the kernels give them page by page, and the engine sums those of an operand
    that pages share as it goes. Saved results follow from the operands, and have no derivative of
    their own.
    """

    sums = True

    def __init__(self, forward: Operation, saved: tuple[Operand, ...] = ()) -> None:
        super().__init__()
        self.forward, self.name = forward, f"{forward.name}_reverse"
        given = (*map(_gradient_of, forward.results), *saved)
        self.operands = (*forward.operands, *(x._replace(optional=True) for x in given))
        self.results = tuple(map(_gradient_of, forward.operands))

    def split(self, arrays: Sequence[Any]) -> tuple[Arrays, Arrays]:
        """What belongs to the forward operation's operands, and what to its cotangents."""
        count = len(self.forward.operands)
        return tuple(arrays[:count]), tuple(arrays[count : count + len(self.forward.results)])

    def shapes(self, task: Task, operands: Arrays) -> list[Shape | None]:
        return [
            tuple(x.shape) if x is not None and task.wants(i) else None
            for i, x in enumerate(self.split(operands)[0])
        ]

    def pull_back(
        self, at: Point, operands: Arrays, wanted: Sequence[bool], cotangents: Arrays
    ) -> Arrays:
        """The wanted gradients at these operands, each in its operand's shape."""
        mask = sum([want << i for i, want in enumerate(wanted)])
        like_forward = {"k": at.task.k, "axes_after_time": at.task.axes_after_time}
        return at.run(self, *operands, *cotangents, wanted=mask, **like_forward)

    def forward_point(self, at: Point) -> Point:
        return at.point(self.forward, *self.split(at.operands)[0], k=at.task.k)

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """The wanted gradients' derivatives along the operands' tangents, with G held fixed."""
        raise NotImplementedError

    def _summed_hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        if not any(wanted) or all(x is None for x in tangents):
            return (None,) * len(wanted)
        found = zip(self.hessian(at, wanted, tangents), at.operands, wanted, strict=False)
        return tuple(
            at.ops.sum_to(g, x.shape) if want and g is not None else None for g, x, want in found
        )

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """The gradients are linear in G, and their derivative in the operands is the Hessian."""
        moves, changes = self.split(tangents)
        wanted = [bool(shape) for shape in at.task.shapes(at.operands)]
        found = self._summed_hessian(at, wanted, moves)
        if all(g is None for g in changes):
            return found
        linear = self.forward.adjoint(self.forward_point(at), wanted, changes)
        return tuple(map(total, found, linear))

    def pushed(self, at: Point, tangents: Arrays) -> Arrays:
        """The tangents of the forward operation's results."""
        return self.forward_point(at).push(tangents)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        """<V, J^H G> = <J V, G> for the Jacobian J, and the Hessian is symmetric."""
        in_operands, in_cotangents = self.split(wanted)
        found = self._summed_hessian(at, in_operands, cotangents)
        if any(in_cotangents):  # G may have batch axes that the forward operands lack
            batch = batch_shape(*at.operands)
            found += tuple(at.ops.spread(x, batch) for x in self.pushed(at, cotangents))
        return found + (None,) * (len(wanted) - len(found))
