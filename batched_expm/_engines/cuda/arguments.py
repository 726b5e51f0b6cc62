"""A launch: the grid, and the argument that kernels/contract/cuda.h declares."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

from ..._arithmetic import Arrays, Shape
from ..._operations.base import Task
from .. import contract
from ..folding import Fold, plan_fold
from ..packing import real_dtype, recipe_fields
from .failures import Unavailable
from .variant import Variant

_MAX_AXES = contract.constant("max_axes")
_FOLDED_PAGES = 16  # at least, by one warp group; more would leave a GPU too few warp groups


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


def fold_for(task: Task, variant: Variant, operands: Arrays) -> Fold:
    return plan_fold(task, operands, max(variant.warp_group_pages, _FOLDED_PAGES))


def plan_launch(
    task: Task, variant: Variant, fold: Fold, slots: list[int], views: Sequence[View]
) -> Launch:
    """`views` has the operands and results that are there, for these slots."""
    axes = _batch_axes(views, fold.axis)
    if len(axes) > _MAX_AXES:
        cause = f"the CUDA kernel takes up to {_MAX_AXES} separate batch axes, got {len(axes)}"
        raise Unavailable(cause, "flatten some", lasting=False)
    lengths = [axis.length for axis in axes]
    turns = fold.pages // variant.warp_group_pages if fold.axis else 1
    if fold.axis:
        lengths[-1] += -lengths[-1] % fold.pages
    arrays: list[dict[str, Any] | None] = [None] * (slots[-1] + 1)
    for i, (slot, view) in enumerate(zip(slots, views, strict=True)):
        arrays[slot] = {
            "address": view.address,
            "rows": view.shape[-2],
            "columns": view.shape[-1],
            "row_stride": view.strides[-2],
            "column_stride": view.strides[-1],
            "folded": fold.slots >> slot & 1,
            "batch_strides": [axis.strides[i] for axis in axes],
        }
    data = contract.pack(
        "Arguments",
        real_dtype(variant.dtype),
        arrays={
            "pages": prod(lengths),
            "axes": len(axes),
            "lengths": lengths,
            "turns": turns,
            "last_length": axes[-1].length,
            "steps": fold.steps,
            "each": arrays,
        },
        recipe=recipe_fields(task, variant.dtype, variant.n),
    )
    return Launch(prod(lengths), variant.block_pages * turns, data)
