"""What the recurrences share. kernels/algorithm/time_loop.h has the kernels' loop.

A page is a whole track. It has a row for each step, or one row for all, and in a row a vector or a
flattened matrix. An operand's `axes` are those of one row.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .._methods.recipe import Needs
from .base import Operand, Operation, Point, Task, gradient_of, total

# The portable engine pays for each step of each chunk, so its chunks are this much larger.
_LARGER_CHUNKS = 32


def flatten(ops: Arithmetic, x: Array | None) -> Array:
    """(..., T, rows, columns), or a matrix without a time axis, as pages."""
    if x is None:
        return None
    *lead, rows, columns = x.shape
    return ops.xp.reshape(x, (*(lead or [1]), rows * columns))


def unflatten(ops: Arithmetic, x: Array | None, rows: int) -> Array:
    """Pages as matrices (..., T, rows, columns)."""
    return x if x is None else ops.xp.reshape(x, (*x.shape[:-1], rows, x.shape[-1] // rows))


def with_steps(ops: Arithmetic, x: Array, steps: int) -> Array:
    """A view of pages with a row for each step."""
    return ops.xp.broadcast_to(x, (*x.shape[:-2], steps, x.shape[-1]))


def delayed(ops: Arithmetic, first: Array, x: Array) -> Array:
    """Pages whose row k is row k - 1 of x, and that start with the one row of `first`."""
    return ops.block([first], [x[..., :-1, :]])


class TimeLoop(Operation):
    """A track that becomes invalid is NaN from that step on, and right before it."""

    needs = Needs()
    matrices = 1
    is_time_loop = True
    products: float  # about how many a step takes
    multiplies_matrices = False  # whether those are of two matrices, and not of one and a vector

    def sizes(self, operands: Arrays) -> dict[str, Any]:
        """The length of each axis, as the vectors tell it."""
        pairs = zip(self.operands, operands, strict=True)
        return {y.axes: x.shape[-1] for y, x in pairs if x is not None and len(y.axes) == 1}

    def order(self, operands: Arrays) -> Any:
        return self.sizes(operands)["n"]

    def steps(self, operands: Arrays) -> Any:
        lengths = [x.shape[-2] for x in operands if x is not None]
        return next((length for length in lengths if length != 1), 1)

    def pages_fit(self, operands: Arrays) -> bool:
        sizes, steps = self.sizes(operands), self.steps(operands)
        return all(
            x.shape[-2] in (1, 1 if operand.lacks_time else steps)
            and x.shape[-1] == prod([sizes.get(letter, -1) for letter in operand.axes])
            for operand, x in zip(self.operands, operands, strict=True)
            if x is not None
        )

    def shapes(self, task: Task, operands: Arrays) -> list[Shape | None]:
        sizes, lead = self.sizes(operands), (*batch_shape(*operands), self.steps(operands))
        return [
            (*lead, prod([sizes[letter] for letter in x.axes])) if task.wants(i) else None
            for i, x in enumerate(self.results)
        ]

    def check(self, operands: Arrays) -> None:
        super().check(operands)
        if self.operands[0].real and "complex" in str(operands[0].dtype):
            raise TypeError(f"{self.operands[0].name} must be real, got dtype {operands[0].dtype}")

    def second_size(self, operands: Arrays) -> int:
        """The size beside n that a CUDA kernel is compiled for."""
        raise NotImplementedError

    def specialised(self, task: Task, operands: Arrays) -> Task:
        return replace(task, k=self.second_size(operands))

    def page_nanoseconds(self, operands: Arrays, dtype: np.dtype[Any]) -> float:
        n = self.order(operands)
        entries = self.products * n * n * (n if self.multiplies_matrices else 1)
        return float(self.steps(operands) * (1 + dtype.itemsize * (n / 8 + entries / 128)))

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        rows = [shape[-2] * shape[-1] for shape in task.shapes(operands) if shape]
        states = self.steps(operands) * self.order(operands)
        return int(max(states, *rows) // _LARGER_CHUNKS + self.order(operands) ** 2)


class LoopReverse(TimeLoop):
    """(operands, cotangents, saved results) -> the gradients that `Task.wanted` asks for.

    Saved results only spare work. They follow from the operands, and have no derivative of their
    own.
    """

    sums = True

    def __init__(self, forward: TimeLoop, saved: tuple[Operand, ...] = ()) -> None:
        super().__init__()
        self.forward, self.name = forward, f"{forward.name}_reverse"
        self.products, self.multiplies_matrices = 3 * forward.products, forward.multiplies_matrices
        self.works_in_double = forward.works_in_double
        given = (*map(gradient_of, forward.results), *saved)
        self.operands = (*forward.operands, *(x._replace(optional=True) for x in given))
        self.results = tuple(
            gradient_of(x)._replace(lacks_time=x.lacks_time) for x in forward.operands
        )

    def split(self, arrays: Sequence[Any]) -> tuple[Arrays, Arrays]:
        """What belongs to the forward operation's operands, and what to its cotangents."""
        count = len(self.forward.operands)
        return tuple(arrays[:count]), tuple(arrays[count : count + len(self.forward.results)])

    def second_size(self, operands: Arrays) -> int:
        return self.forward.second_size(self.split(operands)[0])

    def pages_fit(self, operands: Arrays) -> bool:
        return super().pages_fit(operands) and self.forward.pages_fit(self.split(operands)[0])

    def shapes(self, task: Task, operands: Arrays) -> list[Shape | None]:
        return [
            tuple(x.shape) if x is not None and task.wants(i) else None
            for i, x in enumerate(self.split(operands)[0])
        ]

    def kernel_page(self, result: Operand, shape: Shape, operands: Arrays) -> Shape:
        """Only the gradients of matrices are summed over time as the loop goes."""
        is_summed = len(result.axes) == 2 or result.lacks_time
        return (shape[-2] if is_summed else self.steps(operands), shape[-1])

    def can_fold(self, result: Operand, operands: Arrays) -> bool:
        """Any other gradient is no larger than the states."""
        return len(result.axes) == 2 and not result.lacks_time and self.order(operands) > 1

    def pull_back(
        self, at: Point, operands: Arrays, wanted: Sequence[bool], cotangents: Arrays
    ) -> Arrays:
        """The wanted gradients at these operands, each in its operand's shape."""
        mask = sum([want << i for i, want in enumerate(wanted)])
        return at.run(self, *operands, *cotangents, wanted=mask)

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """The wanted gradients' derivatives along tangents of the forward operation's operands."""
        raise NotImplementedError

    def forward_point(self, at: Point) -> Point:
        return Point(at.ops, at.evaluate, at.derived(self.forward), self.split(at.operands)[0])

    def _summed_hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        if not any(wanted) or all(x is None for x in tangents):
            return (None,) * len(wanted)
        found = zip(self.hessian(at, wanted, tangents), at.operands, wanted, strict=False)
        return tuple(
            at.ops.sum_to(g, x.shape) if want and g is not None else None for g, x, want in found
        )

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """The gradients are linear in the cotangents."""
        moves, changes = self.split(tangents)
        wanted = [bool(shape) for shape in at.task.shapes(at.operands)]
        found = self._summed_hessian(at, wanted, moves)
        if all(g is None for g in changes):
            return found
        return tuple(
            map(total, found, self.forward.adjoint(self.forward_point(at), wanted, changes))
        )

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        """<V, J^H G> = <J V, G> for the Jacobian J, and the Hessian is symmetric."""
        in_operands, in_cotangents = self.split(wanted)
        found = self._summed_hessian(at, in_operands, cotangents)
        if any(in_cotangents):
            pushed, batch = self.forward_point(at).push(cotangents), batch_shape(*at.operands)
            found += tuple(at.ops.spread(x, batch) for x in pushed)
        return found + (None,) * (len(wanted) - len(found))
