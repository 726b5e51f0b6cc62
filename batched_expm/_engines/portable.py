"""The portable engine: runs an operation's definition, and keeps non-finite pages out of it."""

import cmath
from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, Step, batch_shape
from .._operations.base import Task


class Host(Protocol):
    """What the engine needs of a backend beyond its arithmetic."""

    def in_chunks(
        self, function: Step, operands: Arrays, entries: int, sums: Sequence[Shape] = ()
    ) -> Arrays: ...
    def own(self, x: Array) -> Array: ...


def _suspect(ops: Arithmetic, x: Array) -> bool:
    """A finite sum clears a whole stack in one pass."""
    return not ops.on_host or not cmath.isfinite(complex(ops.xp.sum(ops.detach(x))))


def screen(ops: Arithmetic, *operands: Array) -> tuple[Array | None, Arrays]:
    """Which pages are invalid (None if none is), and the operands with zeros in their place."""
    invalid, cleaned = None, []
    for x in operands:
        if x is not None and _suspect(ops, x) and ops.maybe(bad := ops.non_finite(x)):
            x = ops.fill(bad, 0, x)
            invalid = bad if invalid is None else invalid | bad
        cleaned.append(x)
    return invalid, tuple(cleaned)


def _define(task: Task, ops: Arithmetic, *operands: Array) -> Arrays:
    """The results that the task has, each with the whole batch shape."""
    invalid, cleaned = (None, operands) if task.operation.is_time_loop else screen(ops, *operands)
    batch = batch_shape(*operands)
    return tuple(
        ops.spread(x if invalid is None else ops.set_nan(invalid, x), batch)
        for x, shape in zip(
            task.operation.define(task, ops, cleaned), task.shapes(operands), strict=True
        )
        if shape
    )


def run(task: Task, ops: Arithmetic, host: Host, operands: Arrays) -> Arrays:
    """Any task on operands that are not empty."""
    entries, shapes = task.operation.scratch_entries(task, operands), task.shapes(operands)
    sums = [shape for shape in shapes if shape and task.operation.sums]
    with np.errstate(all="ignore"):
        found = iter(host.in_chunks(partial(_define, task, ops), operands, entries, sums))
    return tuple(shape and host.own(next(found)) for shape in shapes)
