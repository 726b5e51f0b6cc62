"""A launch: the grid, and the argument that kernels/contract/cuda.h declares."""

from array import array
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

from ... import _contract as contract
from ..._arithmetic import Arrays, Shape, batch_shape
from ..._operations.base import Scalar, Task
from ..folding import Fold, plan_fold
from ..memory import result_strides
from ..packing import real_dtype, recipe_fields
from .failures import Unavailable
from .variant import Variant

# Where a launch's argument has each slot's address, in words of 8 bytes, and the scalar time.
ADDRESS_WORDS = tuple(
    contract.offset("Arguments", "arrays", "each", slot, "address") // 8
    for slot in range(contract.constant("array_slots"))
)
SCALAR_TIME_BYTE = contract.offset("Arguments", "arrays", "scalar_time")
_MAX_AXES = contract.constant("max_axes")
_FOLDED_PAGES = 16  # the most that a warp group sums in turns
# About what fills a large device. They are the same for all devices, so that a sum is too.
_FILLING_GROUPS, _FILLING_BLOCKS = 2048, 256
_FEW_NUMBERS = 2**26  # partial sums of this size fit on any device


class Launch(NamedTuple):
    fold: Fold
    axes: list[int]  # the arrays' axis, from the end, that each of the kernel's axes ends with
    blocks: int
    threads: int  # of a block
    block_pages: int
    words: "array[int]"  # the kernel's argument, but for the addresses and the scalar time


class _Layout(NamedTuple):
    shape: Shape
    strides: Shape  # in numbers

    @classmethod
    def of(cls, shape: Shape, strides: Shape | None = None) -> "_Layout":
        """A dense one, unless strides are given."""
        return cls(shape, strides or tuple(prod(shape[i + 1 :]) for i in range(len(shape))))


class _Axis(NamedTuple):
    place: int  # from the end of a stack's shape
    length: int
    strides: list[int]  # of each array


def _batch_axes(layouts: Sequence[_Layout], last: int, merge: bool) -> list[_Axis]:
    """Outermost first, and with the axis that is folded, if any, last.

    Each further axis costs the kernel a division, so neighbours are merged where they can be.
    """
    axes: list[_Axis] = []
    for i in sorted(range(-max(len(x.shape) for x in layouts), -2), key=last.__eq__):
        lengths = [x.shape[i] if len(x.shape) >= -i else 1 for x in layouts]
        pairs = zip(layouts, lengths, strict=True)
        axis = _Axis(i, max(lengths), [x.strides[i] if size > 1 else 0 for x, size in pairs])
        continued = [stride * axis.length for stride in axis.strides]
        if merge and axes and i != last and axes[-1].strides == continued:
            axes[-1] = axis._replace(length=axes[-1].length * axis.length)
        elif axis.length > 1:
            axes.append(axis)
    return axes or [_Axis(-3, 1, [0] * len(layouts))]


def _most_turns(variant: Variant) -> int:
    return max(1, _FOLDED_PAGES // variant.warp_group_pages)


def _turns_and_groups(variant: Variant, pages: int) -> tuple[int, int]:
    """The turns that a warp group takes if it sums, and the warp groups of a block.

    Both are more than one only if there are pages enough to fill the device even so.
    """
    groups = pages // variant.warp_group_pages
    turns = min(groups // _FILLING_GROUPS, _most_turns(variant))
    together = min(groups // _FILLING_BLOCKS, variant.block_pages // variant.warp_group_pages)
    return max(1, turns), max(1, together)


def _turns_for_memory(task: Task, variant: Variant, operands: Arrays, devices: int) -> int | None:
    """The turns of a time loop whose tracks share a matrix that varies, and else None.

    Partial sums of its gradient can take n times the memory of the states. A turn makes them
    smaller but has to read them back at each step, so there are no more turns than memory asks for.
    """
    operation, tracks = task.operation, prod(batch_shape(*operands))
    if not (operation.is_time_loop and operation.sums):
        return None
    entries = sum(
        shape[-2] * shape[-1]
        for shape, x in zip(task.shapes(operands), operation.results, strict=True)
        if shape and shape[-2] > 1 and prod(shape[:-2]) < tracks and operation.can_fold(x, operands)
    )
    held = operation.workspace(operands, variant.dtype) or (operation.steps(operands), variant.n)
    room = variant.warp_group_pages * max(2 * prod(held), _FEW_NUMBERS * devices // tracks)
    return min(-(-entries // room), _most_turns(variant)) or None


def plan_launch(
    task: Task,
    variant: Variant,
    operands: Arrays,
    strides: Sequence[Shape | None] | None = None,
    devices: int = 1,
    full_blocks: bool = False,
) -> Launch:
    """For operands that are dense or have these strides, in a call that XLA may cut into shards."""
    unit = variant.warp_group_pages
    turns, groups = _turns_and_groups(variant, prod(batch_shape(*operands)) // devices)
    turns = _turns_for_memory(task, variant, operands, devices) or turns
    if full_blocks:
        turns, groups = _most_turns(variant), variant.block_pages // unit
    fold = plan_fold(task, operands, turns * unit, unit, devices)
    if scratch := task.operation.workspace(operands, variant.dtype):
        fold = fold._replace(shapes=[*fold.shapes, (*batch_shape(*operands), *scratch)])
    layouts = {
        slot: _Layout.of(x.shape, strides[slot] if strides else None)
        for slot, x in enumerate(operands)
        if x is not None and type(x) is not Scalar
    }
    layouts |= {
        slot: _Layout(x, result_strides(x, task.axes_after_time))
        for slot, x in enumerate(fold.shapes, len(operands))
        if x
    }
    axes = _batch_axes(list(layouts.values()), fold.axis, merge=devices == 1)
    if len(axes) > _MAX_AXES:
        cause = f"the CUDA kernel takes up to {_MAX_AXES} separate batch axes, got {len(axes)}"
        raise Unavailable(cause, "flatten some", lasting=False)
    lengths = [axis.length for axis in axes]
    turns = fold.pages // unit if fold.axis else 1
    if fold.axis:
        lengths[-1] += -lengths[-1] % fold.pages
    arrays: list[dict[str, Any] | None] = [None] * (max(layouts) + 1)
    for i, (slot, layout) in enumerate(layouts.items()):
        arrays[slot] = {
            "address": 0,
            "rows": layout.shape[-2],
            "columns": layout.shape[-1],
            "row_stride": layout.strides[-2],
            "column_stride": layout.strides[-1],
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
            "has_scalar_time": Scalar in map(type, operands),
            "scalar_time": 0,
            "each": arrays,
        },
        recipe=recipe_fields(task, variant.dtype, variant.n),
    )
    block_pages, threads = groups * unit * turns, groups * unit * variant.team
    blocks, places = -(-prod(lengths) // block_pages), [axis.place for axis in axes]
    return Launch(fold, places, blocks, threads, block_pages, array("q", data))
