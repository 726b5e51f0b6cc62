"""The way from plain arrays straight to the CPU kernel.

On a small stack the checks take several times longer than the exponential. They depend on shapes
and dtypes alone, so a call that has passed them once is remembered under those.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .._arithmetic import Array, Arrays
from .._engines import cpu
from .._operations.base import Task

General = Callable[[Task, Arrays], Arrays]
# Gives None for the calls that it leaves to the general way.
Shortcut = Callable[[Task, Arrays], Arrays | None]

_REMEMBERED = 1024
_SCALARS = (float, int, np.float64)


def through_the_kernel(
    memory: cpu.Memory, signature: Callable[[Any], Hashable], check: Callable[..., Any]
) -> Shortcut:
    """`signature` gives a plain array's shape and dtype, and None for anything else.

    `check(operands, arguments)` is `_inputs.gather`.
    """
    calls: dict[Any, tuple[cpu.Call, str] | None] = {}

    def learn(task: Task, arguments: Arrays) -> tuple[cpu.Call, str] | None:
        arrays = [x for x in arguments if x is not None and type(x) not in _SCALARS]
        if task.method is not None or task.engine == "portable" or not all(map(signature, arrays)):
            return None
        backend, operands, _ = check(task.operation.operands, arguments)
        like, sizes = operands[0], task.operation.sizes(operands)
        if sizes["n"] > cpu.ALWAYS_FASTER or any(
            x.dtype != like.dtype or 0 in x.shape for x in arrays
        ):
            return None
        dtype = backend.dtype_name(like)
        call = cpu.prepare(task, operands, dtype)
        return None if isinstance(call, str) else (call, dtype)

    def run(task: Task, arguments: Arrays) -> Arrays | None:
        key = (task, *[signature(x) or type(x) for x in arguments])
        if (known := calls.get(key)) is None and key not in calls:
            if len(calls) >= _REMEMBERED:
                calls.clear()
            known = calls[key] = learn(task, arguments)
        if not known:
            return None
        call, dtype = known
        views: list[Array] = []
        for x, operand in zip(arguments, task.operation.operands, strict=True):
            if type(x) in _SCALARS:
                views.append(np.array(x, dtype, ndmin=2))
            elif x is not None:
                views.append(memory.view(x if operand.axes else x[..., None, None]))
        return call(memory, arguments[0], views)

    return run
