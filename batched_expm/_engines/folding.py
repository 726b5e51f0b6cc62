"""How a kernel sums the gradient of an operand that many pages share.

It sums blocks of consecutive pages along one axis, each block in a fixed order, and leaves a stack
of partial sums that is smaller by that factor. So the result does not depend on the threads.
"""

from math import prod
from typing import NamedTuple

from .._arithmetic import Arrays, Shape, batch_shape
from .._operations.base import Task

_SHORTEST = 8  # a shorter axis would leave most lanes idle


class Fold(NamedTuple):
    shapes: list[Shape | None]  # of what the kernel writes
    steps: int  # of a time loop, and 0 for any other operation
    axis: int = 0  # counted from the end of a stack's shape, and 0 if nothing is folded
    pages: int = 1  # of a block
    slots: int = 0  # a bit for each result that is folded, at its slot


def _dividing(length: int, devices: int, most: int, unit: int) -> int:
    """The largest block, in whole units, that divides every shard of an axis; 0 if none does.

    XLA pads shards that are uneven, and no sum may take in that padding.
    """
    return next((x for x in range(most, 1, -unit) if length % (x * devices) == 0), 0)


def plan_fold(task: Task, operands: Arrays, pages: int, unit: int = 1, devices: int = 1) -> Fold:
    """Plan the partial sums.

    They run along the longest axis that the first result shares, or else that any but a time does.
    A block has `pages` pages, or fewer by whole units where the call is cut among devices.
    """
    shapes, steps = task.shapes(operands), task.operation.steps(operands)
    if not task.operation.sums:
        return Fold(shapes, steps)
    batch, operation = batch_shape(*operands), task.operation
    kinds = operation.results

    def sharing(axis: int) -> list[bool]:
        return [
            bool(
                shape
                and operation.can_fold(kind, operands)
                and (len(shape) < -axis or shape[axis] == 1)
            )
            for shape, kind in zip(shapes, kinds, strict=True)
        ]

    axes = [i - len(batch) - 2 for i, length in enumerate(batch) if length >= _SHORTEST]
    axis = max(axes, key=lambda i: (sharing(i), batch[i + 2]), default=0)
    if axis and devices > 1:
        pages = _dividing(batch[axis + 2], devices, pages, unit)
        axis, pages = (axis, pages) if pages else (0, 1)
    folded, blocks = sharing(axis) if axis else [False] * len(shapes), list(batch)
    if axis:
        blocks[axis + 2] = -(-batch[axis + 2] // pages)
    written = [
        shape and (*(blocks if fold else batch), *operation.kernel_page(kind, shape, operands))
        for shape, kind, fold in zip(shapes, kinds, folded, strict=True)
    ]
    if devices == 1:  # where no sum remains, the kernel writes the result itself
        pairs = zip(shapes, written, strict=True)
        written = [x if x and y and (x[-2], prod(x)) == (y[-2], prod(y)) else y for x, y in pairs]
    mask = sum([fold << i for i, fold in enumerate(folded)])
    return Fold(written, steps, axis if mask else 0, pages, mask << len(operands))
