"""The kernels that are compiled, loaded on a device and checked there."""

import threading
from array import array
from typing import Any, NamedTuple

from ..._arithmetic import Arrays
from ..._operations.base import Task
from ..._operations.time_loop import TimeLoop
from ..memory import Gpu
from . import driver
from .arguments import Launch
from .check import check
from .compiler import image_for
from .failures import Unavailable, excuse
from .variant import Variant, variant_for


class Kernel(NamedTuple):
    """A variant that is loaded on a device."""

    variant: Variant
    device: driver.Device
    function: Any

    def run(self, launch: Launch, words: "array[int]", stream: int) -> None:
        """`words` is the launch's argument with the addresses filled in."""
        self.device.launch(self.function, launch.blocks, launch.threads, stream, words)


_checked: dict[tuple[int, Variant], Kernel | Unavailable] = {}
_loaded: dict[tuple[int, Variant], Kernel] = {}
_lock = threading.RLock()
_FILTER_ON_CPU = "each step now takes many launches, so try the arrays on the CPU"


def _load(task: Task, variant: Variant, gpu: Gpu) -> Kernel:
    device, key = driver.device(gpu.ordinal), (gpu.ordinal, variant)
    with device.private_stream() as private:
        if key not in _loaded:  # a check that ran out of memory has left its kernel loaded
            function = private.load(image_for(variant, device.capability))
            _loaded[key] = Kernel(variant, device, function)
        check(task, variant, private, _loaded[key].run, gpu.on_host)
    return _loaded[key]


def kernel_for(task: Task, operands: Arrays, dtype: str, gpu: Gpu) -> Kernel | str:
    """The kernel for operands of these shapes, ready to launch; or why there is none."""
    operation = task.operation
    variant = variant_for(task, dtype, int(operation.order(operands)), operation.width(operands))
    if isinstance(variant, str):
        is_filter = isinstance(operation, TimeLoop) and operation.multiplies_matrices
        return excuse(task, Unavailable(variant, _FILTER_ON_CPU)) if is_filter else variant
    key = (gpu.ordinal, variant)
    if key not in _checked:
        with _lock:
            try:
                _checked[key] = _checked.get(key) or _load(task, variant, gpu)
            except Unavailable as failure:
                if not failure.lasting:
                    return excuse(task, failure)
                _checked[key] = failure
    found = _checked[key]
    return excuse(task, found) if isinstance(found, Unavailable) else found
