"""The way from plain arrays straight to the CPU kernel.

On a small stack the checks take several times longer than the exponential. They depend on shapes
and dtypes alone, so a call that has passed them once is remembered under those.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arithmetic import Arrays
from .._engines import cpu
from .._operations.base import Task

General = Callable[[Task, Arrays], Arrays]
# Gives None for the calls that it leaves to the general way.
Shortcut = Callable[[Task, Arrays], Arrays | None]

_SCALARS = (float, int, np.float64)


def through_the_kernel(
    memory: cpu.Memory,
    signature: Callable[[Any], object],
    check: Callable[..., Any],
    record: Callable[[Task, Arrays], Arrays | None] | None = None,
) -> Shortcut:
    """`signature` gives a plain array's shape and dtype, and the type of anything else.

    `check(operands, arguments)` is `_inputs.gather`. `record(task, operands)` gives the results if
    a derivative must be recorded with them.
    """
    calls: dict[Any, tuple[cpu.Call, str, int | None] | None] = {}

    def learn(task: Task, arguments: Arrays) -> tuple[cpu.Call, str, int | None] | None:
        """The call, the dtype, and the place of a time that is given."""
        arrays = [x for x in arguments if x is not None and type(x) not in _SCALARS]
        plain = all(signature(x) is not type(x) for x in arrays)
        if task.method is not None or task.engine == "portable" or not plain or not arrays:
            return None
        backend, operands, _ = check(task.operation.operands, arguments)
        like, dtype = operands[0], backend.dtype_name(operands[0])
        if any(x.dtype != like.dtype or 0 in x.shape for x in arrays):
            return None
        call = cpu.prepare(task, operands, dtype)
        if isinstance(call, str) or task.operation.order(operands) > cpu.ALWAYS_FASTER:
            return None
        pairs = enumerate(zip(task.operation.operands, arguments, strict=True))
        return call, dtype, next((i for i, (p, x) in pairs if not p.axes and x is not None), None)

    def run(task: Task, arguments: Arrays) -> Arrays | None:
        key = (task, *map(signature, arguments))
        if (known := calls.get(key)) is None and key not in calls:
            known = cpu.remember(calls, key, learn(task, arguments))
        if known is None:
            return None
        call, dtype, time = known
        if time is not None:
            t = arguments[time]
            t = np.array(t, dtype, ndmin=2) if type(t) in _SCALARS else t[..., None, None]
            arguments = (*arguments[:time], t, *arguments[time + 1 :])
        return (record and record(task, arguments)) or call.run(memory, arguments)

    return run
