"""A launch: the grid, and the argument that kernels/cuda/arguments.h declares."""

import struct
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ..._arithmetic import Arrays, Shape
from ..._operations.base import Task
from ..folding import Fold, plan_fold
from ..packing import OPERAND_SLOTS, RESULT_SLOTS, packed_recipe
from .failures import Unavailable
from .variant import Variant

_MAX_AXES = 8
_FOLDED_PAGES = 16  # at least, by one crew; more would leave a GPU too few crews
_ABSENT = [0] * (6 + _MAX_AXES)


class View(NamedTuple):
    """An array in device memory, with strides in numbers."""

    address: int
    shape: Shape
    strides: Shape

    @classmethod
    def dense(cls, address: int, shape: Shape) -> "View":
        return cls(address, shape, tuple(prod(shape[i + 1 :]) for i in range(len(shape))))


class Launch(NamedTuple):
    pages: int
    block_pages: int
    data: bytes

    @property
    def blocks(self) -> int:
        return -(-self.pages // self.block_pages)


class _Axis(NamedTuple):
    length: int
    strides: list[int]  # of each array


def _batch_axes(views: Sequence[View], last: int) -> list[_Axis]:
    """Outermost first, merged where they can be, since each further one costs a division.

    The axis that is folded, if any, comes last.
    """
    axes: list[_Axis] = []
    for i in sorted(range(-max(len(view.shape) for view in views), -2), key=last.__eq__):
        lengths = [view.shape[i] if len(view.shape) >= -i else 1 for view in views]
        pairs = zip(views, lengths, strict=True)
        axis = _Axis(max(lengths), [view.strides[i] if size > 1 else 0 for view, size in pairs])
        if (
            axes
            and i != last
            and axes[-1].strides == [stride * axis.length for stride in axis.strides]
        ):
            axes[-1] = axis._replace(length=axes[-1].length * axis.length)
        elif axis.length > 1:
            axes.append(axis)
    return axes or [_Axis(1, [0] * len(views))]


def _padded(values: list[int]) -> list[int]:
    return values + [0] * (_MAX_AXES - len(values))


def fold_for(task: Task, variant: Variant, operands: Arrays) -> Fold:
    return plan_fold(task, operands, max(variant.crew_pages, _FOLDED_PAGES))


def plan_launch(
    task: Task, variant: Variant, fold: Fold, slots: list[int], views: Sequence[View]
) -> Launch:
    """`views` has the operands and results that are there, for these slots."""
    axes = _batch_axes(views, fold.axis)
    if len(axes) > _MAX_AXES:
        cause = f"the CUDA kernel takes up to {_MAX_AXES} separate batch axes, got {len(axes)}"
        raise Unavailable(cause, "flatten some", lasting=False)
    lengths = [axis.length for axis in axes]
    turns = fold.pages // variant.crew_pages if fold.axis else 1
    if fold.axis:
        lengths[-1] += -lengths[-1] % fold.pages
    words = [prod(lengths), len(axes), *_padded(lengths), turns, axes[-1].length]
    arrays = [_ABSENT] * (OPERAND_SLOTS + RESULT_SLOTS)
    for i, (slot, (address, shape, strides)) in enumerate(zip(slots, views, strict=True)):
        along = _padded([axis.strides[i] for axis in axes])
        folded = fold.results << OPERAND_SLOTS >> slot & 1
        arrays[slot] = [address, *shape[-2:], *strides[-2:], folded, *along]
    words += [word for array in arrays for word in array]
    data = struct.pack(f"{len(words)}q", *words) + packed_recipe(task, variant.dtype, variant.n)
    return Launch(prod(lengths), variant.block_pages * turns, data + bytes(-len(data) % 8))
