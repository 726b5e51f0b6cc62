"""Whether a kernel takes a task, and the calls that have been prepared for the kernels.

Checking and preparing a call take far longer than a small exponential does. Both depend only on the
task and on the operands' layouts, so a call is kept under those.
"""

from collections.abc import Callable
from typing import Any

from .. import _contract as contract
from .._arithmetic import Array, Arrays
from .._operations.base import Scalar, Task
from . import cpu, cuda
from .memory import UNREADABLE, DeviceMemory, Gpu, Memory

Call = cpu.Call | cuda.Call
_MOST_CALLS = 1024
_calls: dict[tuple[Any, ...], Call] = {}


def refusal_anywhere(task: Task) -> str | None:
    """Why no kernel on any device takes a task. None if one may."""
    if task.engine == "portable":
        return "the portable engine was asked for"
    if task.method is not None:
        return f"{type(task.method).__name__}'s method has none"
    if task.operation.kernel not in contract.operations():
        return f"{task.operation.name} has only its portable definition"
    return None


def refusal(task: Task, operands: Arrays, dtype: str, gpu: Gpu | None) -> str | None:
    """Why the kernel of this GPU, or else of the CPU, does not take a task. None if it does.

    It looks only at the shapes of the operands.
    """
    if reason := refusal_anywhere(task):
        return reason
    if gpu is None:
        return cpu.refusal(task, operands)
    return cuda.refusal(task, operands, dtype, gpu)


def find(task: Task, memory: Memory, operands: Arrays) -> Call | None:
    """The call that was prepared for operands like these, if there is one."""
    return _calls.get((task.key, memory, *map(memory.layout, operands)))


def _check(task: Task, operands: Arrays) -> None:
    task.operation.check(operands)
    for operand, x in zip(task.operation.operands, operands, strict=True):
        if x is None or (type(x) is Scalar and operand is task.operation.time):
            continue
        if type(x) is Scalar or x.dtype != operands[0].dtype:
            raise TypeError(f"{operand.name} lacks the dtype of the other operands of {task}")


def prepare(
    task: Task, memory: Memory, operands: Arrays, dtype_name: Callable[[Array], str]
) -> Call | str:
    """A new call for operands that are not empty, or why no kernel takes them."""
    dtype, gpu = dtype_name(operands[0]), memory.gpu if isinstance(memory, DeviceMemory) else None
    if reason := refusal(task, operands, dtype, gpu):
        return reason
    _check(task, operands)
    layouts = tuple(map(memory.layout, operands))
    if any(isinstance(x, type) and x not in (Scalar, type(None)) for x in layouts):
        return UNREADABLE
    call = (
        cuda.prepare(task, operands, layouts, dtype, gpu)
        if gpu
        else cpu.prepare(task, operands, dtype)
    )
    if not isinstance(call, str):
        if len(_calls) >= _MOST_CALLS:
            _calls.clear()
        _calls[task.key, memory, *layouts] = call
    return call
