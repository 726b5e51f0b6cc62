"""How a kernel reaches one library's arrays on one device, without a copy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arithmetic import Array, Arrays, Shape
from .._operations.base import Task

UNREADABLE = "the kernel cannot read these arrays in place"


class Gpu(NamedTuple):
    """A CUDA device, and how to run a task on NumPy arrays, against which to check its kernels."""

    ordinal: int
    on_host: Callable[[Task, Arrays], Arrays]


@dataclass(frozen=True, eq=False, slots=True)
class HostMemory:
    # An array's shape and dtype, or the type of anything that the kernel cannot read.
    layout: Callable[[Any], Any]
    allocate: Callable[[Array, Shape], Array]
    # For arrays that are no buffers: an address, a shape, strides in numbers and a dtype's name.
    view: Callable[[Array], Any] | None = None
    threads: Callable[[], int] | None = None
    allocate_strided: Callable[[Array, Shape, Shape], Array] | None = None


@dataclass(frozen=True, eq=False, slots=True)
class DeviceMemory:
    # An array's shape, dtype and strides in numbers, or the type of anything that is not an array
    # on this device.
    layout: Callable[[Any], Any]
    allocate: Callable[[Array, Shape], Array]
    address: Callable[[Array], int]  # 0 for an array whose memory has been freed
    stream: Callable[[], int]
    gpu: Gpu
    allocate_strided: Callable[[Array, Shape, Shape], Array] | None = None


Memory = HostMemory | DeviceMemory


def memory_order(rank: int, axes_after_time: int) -> list[int]:
    """The axes of a time loop's result, outermost first; see `Task.axes_after_time`."""
    order = list(range(rank))
    order.insert(max(0, rank - 2 - axes_after_time), order.pop(rank - 2))
    return order


def result_strides(shape: Shape, axes_after_time: int) -> Shape:
    """In numbers."""
    strides, step = [0] * len(shape), 1
    for axis in reversed(memory_order(len(shape), axes_after_time)):
        strides[axis], step = step, step * shape[axis]
    return tuple(strides)


def allocate_results(
    memory: Memory, like: Array, shapes: list[Shape | None], axes_after_time: int
) -> Arrays:
    if not axes_after_time:
        return tuple([shape and memory.allocate(like, shape) for shape in shapes])

    def allocate(shape: Shape) -> Array:
        if memory.allocate_strided:  # for a library that must not be given a view
            return memory.allocate_strided(like, shape, result_strides(shape, axes_after_time))
        order = memory_order(len(shape), axes_after_time)
        x = memory.allocate(like, tuple([shape[axis] for axis in order]))
        return x.transpose([order.index(axis) for axis in range(len(shape))])

    return tuple([shape and allocate(shape) for shape in shapes])
