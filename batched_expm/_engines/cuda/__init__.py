"""The CUDA kernel, through NVRTC and the driver API, for any library's arrays on a device."""

from struct import pack_into
from typing import Any, NamedTuple

from ..._arithmetic import Arrays, Shape
from ..._operations.base import Scalar, Task
from ..memory import UNREADABLE, Gpu, allocate_results
from .arguments import ADDRESS_WORDS, SCALAR_TIME_BYTE, Launch, plan_launch
from .failures import Unavailable, excuse
from .kernels import Kernel, kernel_for

__all__ = ["Call", "Kernel", "Unavailable", "excuse", "kernel_for", "prepare", "refusal"]


class Call(NamedTuple):
    """A task made ready for operands of given layouts, so that a launch only needs addresses."""

    task: Task
    kernel: Kernel
    launch: Launch
    layouts: tuple[Any, ...]  # of the operands

    @property
    def shapes(self) -> list[Shape | None]:
        return self.launch.fold.shapes

    def run(self, memory: Any, operands: Arrays) -> Arrays | str:
        """The results of one launch on operands in a `DeviceMemory`, or why it has failed."""
        if (layouts := tuple(map(memory.layout, operands))) != self.layouts:
            raise ValueError(
                "an array's shape, dtype, strides or device is not the one that the call was "
                f"prepared for: got {layouts} for {self.layouts}"
            )
        results = allocate_results(memory, operands[0], self.shapes, self.task.axes_after_time)
        words = self.launch.words[:]
        for word, x in zip(ADDRESS_WORDS, operands + results, strict=False):
            if type(x) is Scalar:
                pack_into("d", words, SCALAR_TIME_BYTE, x)
            elif x is not None:
                words[word] = address = memory.address(x)
                if not address:
                    return UNREADABLE
        try:
            self.kernel.run(self.launch, words, memory.stream())
        except Unavailable as failure:
            return excuse(self.task, failure)
        return results


def refusal(task: Task, operands: Arrays, dtype: str, gpu: Gpu) -> str | None:
    """A GPU's part of `calls.refusal`. It loads the kernel, as that is what may fail."""
    kernel = kernel_for(task, operands, dtype, gpu)
    return kernel if isinstance(kernel, str) else None


def prepare(
    task: Task, operands: Arrays, layouts: tuple[Any, ...], dtype: str, gpu: Gpu
) -> Call | str:
    """The call for a task that the kernel takes, or why these strides do not allow one."""
    kernel = kernel_for(task, operands, dtype, gpu)
    if isinstance(kernel, str):
        return kernel
    strides = [layout[2] if isinstance(layout, tuple) else None for layout in layouts]
    try:
        return Call(task, kernel, plan_launch(task, kernel.variant, operands, strides), layouts)
    except Unavailable as failure:
        return excuse(task, failure)
