"""The CUDA kernel, through NVRTC and the driver API, for any library's arrays on a device."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._arithmetic import Array, Arrays, Shape
from ..._operations.base import Task
from ..packing import filled_slots
from . import driver
from .arguments import Launch, View, fold_for, plan_launch
from .check import OnHost, check
from .compiler import image_for
from .failures import Unavailable
from .variant import Variant, variant_for

__all__ = ["Kernel", "Place", "Unavailable", "View", "excuse", "prepare", "run"]


class Place(NamedTuple):
    """Where a library's arrays are, and how the kernel reaches them."""

    ordinal: int
    stream: int
    view: Callable[[Array], View]
    allocate: Callable[[Array, Shape], Array]


class Kernel(NamedTuple):
    """A variant that is loaded on a device."""

    variant: Variant
    device: driver.Device
    function: Any

    def launch(self, launch: Launch, stream: int) -> None:
        self.device.launch(self.function, launch.blocks, self.variant.threads, stream, launch.data)


_ready: dict[tuple[int, Variant], Kernel | Unavailable] = {}
_loaded: dict[tuple[int, Variant], Kernel] = {}
_lock = threading.RLock()
_advised: set[str] = set()


def _load(task: Task, variant: Variant, ordinal: int, host: OnHost) -> Kernel:
    device, key = driver.device(ordinal), (ordinal, variant)
    with device.workspace() as space:
        if key not in _loaded:  # which an attempt that ran out of memory may have got to
            _loaded[key] = Kernel(
                variant, device, space.load(image_for(variant, device.capability))
            )
        kernel = _loaded[key]
        check(task, variant, space, lambda launch: kernel.launch(launch, space.stream), host)
    return kernel


def excuse(task: Task, failure: Unavailable) -> str:
    """The failure in words. Where it would otherwise pass in silence, warn once of each remedy."""
    if task.engine == "auto" and failure.remedy not in _advised:
        _advised.add(failure.remedy)
        warnings.warn(f"Using the slower portable engine: {failure}", RuntimeWarning, stacklevel=2)
    return str(failure)


def prepare(task: Task, n: int, dtype: str, ordinal: int, host: OnHost) -> Kernel | str:
    """The kernel for order n, compiled, loaded and checked; or why there is none."""
    variant = variant_for(task, dtype, n)
    if isinstance(variant, str):
        return variant
    key = (ordinal, variant)
    if key not in _ready:
        with _lock:
            try:
                _ready[key] = _ready.get(key) or _load(task, variant, ordinal, host)
            except Unavailable as failure:
                if not failure.lasting:
                    return excuse(task, failure)
                _ready[key] = failure
    found = _ready[key]
    return excuse(task, found) if isinstance(found, Unavailable) else found


def run(task: Task, place: Place, operands: Arrays, dtype: str, host: OnHost) -> Arrays | str:
    """The results of one launch, or why the kernel does not take the task."""
    if task.engine == "auto" and not task.operation.suits_gpu(operands):
        return "the portable engine is faster"
    kernel = prepare(task, task.operation.order(operands), dtype, place.ordinal, host)
    if isinstance(kernel, str):
        return kernel
    fold = fold_for(task, kernel.variant, operands)
    results: Sequence[Array] = [
        shape and place.allocate(operands[0], shape) for shape in fold.shapes
    ]
    views = [place.view(x) for x in (*operands, *results) if x is not None]
    try:
        kernel.launch(
            plan_launch(task, kernel.variant, fold, filled_slots(operands, results), views), place.stream
        )
    except Unavailable as failure:
        return excuse(task, failure)
    return tuple(results)
