"""What the recurrences share. kernels/algorithm/loops/time_loop.h has the kernels' loop.

A page is a whole track. It has a row for each step, or one row for all, and in a row a vector or a
flattened matrix. An operand's `axes` are those of one row.
"""

from math import prod
from typing import Any

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .._methods.recipe import Needs
from .base import Operand, Operation, Task
from .reverse import Reverse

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

    def page_nanoseconds(self, operands: Arrays, dtype: np.dtype[Any]) -> float:
        n = self.order(operands)
        entries = self.products * n * n * (n if self.multiplies_matrices else 1)
        return float(self.steps(operands) * (1 + dtype.itemsize * (n / 8 + entries / 128)))

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        rows = [shape[-2] * shape[-1] for shape in task.shapes(operands) if shape]
        states = self.steps(operands) * self.order(operands)
        return int(max(states, *rows) // _LARGER_CHUNKS + self.order(operands) ** 2)


class LoopReverse(Reverse, TimeLoop):
    forward: TimeLoop

    def __init__(self, forward: TimeLoop, saved: tuple[Operand, ...] = ()) -> None:
        super().__init__(forward, saved)
        self.products, self.multiplies_matrices = 3 * forward.products, forward.multiplies_matrices
        self.works_in_double = forward.works_in_double

    def width(self, operands: Arrays) -> int:
        return self.forward.width(self.split(operands)[0])

    def pages_fit(self, operands: Arrays) -> bool:
        return super().pages_fit(operands) and self.forward.pages_fit(self.split(operands)[0])

    def kernel_page(self, result: Operand, shape: Shape, operands: Arrays) -> Shape:
        """Only the gradients of matrices are summed over time as the loop goes."""
        is_summed = len(result.axes) == 2 or result.lacks_time
        return (shape[-2] if is_summed else self.steps(operands), shape[-1])

    def can_fold(self, result: Operand, operands: Arrays) -> bool:
        """Any other gradient is no larger than the states."""
        return (
            len(result.axes) == 2
            and prod([self.sizes(operands).get(x, 1) for x in result.axes]) > 1
        )
