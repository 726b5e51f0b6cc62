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


@dataclass(frozen=True, eq=False, slots=True)
class DeviceMemory:
    # An array's shape, dtype and strides in numbers, or the type of anything that is not an array
    # on this device.
    layout: Callable[[Any], Any]
    allocate: Callable[[Array, Shape], Array]
    address: Callable[[Array], int]  # 0 for an array whose memory has been freed
    stream: Callable[[], int]
    gpu: Gpu


Memory = HostMemory | DeviceMemory
