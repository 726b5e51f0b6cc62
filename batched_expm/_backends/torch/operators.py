"""PyTorch: each operation as a custom operator, which makes it opaque to tracing.

An operator has its operation's name, and takes the operands and then the task's options. The
portable engine reads the device, which no CUDA graph may hold, so that operator is tagged for
Inductor to leave out. Where a CUDA kernel is known to take the task, an untagged one stands in.

A graph runs none of the public functions' checks, and may be given other tensors than it was
traced with. So an operator checks and converts its operands as those functions do.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import torch

from ..._arithmetic import Array, Arrays
from ..._methods import METHODS, Method
from ..._operations import OPERATIONS
from ..._operations.base import Operation, Task
from ..._options import check_options
from ..base import check_dtype
from ..mapping import map_over
from . import namespace
from .backend import TorchBackend

_OPTIONS = "str method, float[] settings, float? tol, str engine, int k, int wanted"
_UNSET = -1.0
_UNSAFE: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe"):  # from PyTorch 2.8
    _UNSAFE["tags"] = (torch.Tag.cudagraph_unsafe,)


def pack(task: Task, operands: Arrays) -> tuple[Any, ...]:
    """The operator's arguments."""
    method, values = "auto", []
    if task.method is not None:
        method = type(task.method).__name__.lower()
        values = [getattr(task.method, field.name) for field in fields(task.method)]
    settings = [_UNSET if value is None else float(value) for value in values]
    return (*operands, method, settings, task.tol, task.engine, task.k, task.wanted)


def method_named(name: str, settings: list[float]) -> Method | None:
    values: Any = [None if x == _UNSET else int(x) if x % 1 == 0 else x for x in settings]
    return None if name == "auto" else METHODS[name](*values)


def unpack(operation: Operation, *arguments: Any) -> tuple[Task, Arrays]:
    count = len(operation.operands)
    name, settings, *others = arguments[count:]
    return Task(operation, method_named(name, settings), *others), arguments[:count]


def as_tensors(results: Arrays, like: Array) -> Arrays:
    """An operator has a fixed number of results, so an empty vector stands for an absent one."""
    return tuple([like.new_empty(0) if x is None else x for x in results])


def from_tensors(results: Array | Arrays) -> Arrays:
    results = (results,) if isinstance(results, torch.Tensor) else results
    return tuple([None if x.ndim == 1 else x for x in results])


def _backend(like: Array) -> TorchBackend:
    return TorchBackend(like.device, on_host=like.is_cpu)


def on_data(task: Task, operands: Arrays) -> Arrays:
    """Run a task on tensors that hold their data, as they do inside an operator or a Function."""
    return _backend(operands[0]).compute(task, operands)


def dtypes_for(operation: Operation, operands: Arrays) -> tuple[str, str]:
    """The dtype to compute in and that of the results, or an error for tensors that are unfit."""
    backend, first, found = _backend(operands[0]), operation.operands[0], {}
    for operand, x in zip(operation.operands, operands, strict=True):
        if x is None:
            continue
        if x.device != backend.device:
            raise ValueError(
                f"{first.name} is on device {backend.device} and {operand.name} on {x.device}; "
                "move them to one device"
            )
        found[operand] = backend.describe(operand.name, x)[0]
    for operand, dtype in found.items():
        # A real step has been converted to the dtype of complex matrices before it comes here.
        check_dtype(operand.name, dtype, dtype, operand.real and dtype != found[first])
    working, half = backend.common_dtype(list(found.values()))
    return working, half or working


def converted(arrays: Arrays, dtype: str) -> Arrays:
    target = getattr(torch, dtype)
    return tuple([x if x is None or x.dtype == target else x.to(target) for x in arrays])


def _returned(results: Arrays, like: Array) -> Array | Arrays:
    """The results as an operator returns them: a single one is not put in a tuple."""
    tensors = as_tensors(results, like)
    return tensors if len(tensors) > 1 else tensors[0]


def _compute(operation: Operation, *arguments: Any) -> Array | Arrays:
    task, given = unpack(operation, *arguments)
    check_options(task)
    working, final = dtypes_for(operation, given)
    operation.check(given)
    for operand, x in zip(operation.operands, given, strict=True):
        # A complex step passes for a converted one, unless its values are at hand.
        if operand.real and x is not None and x.is_complex() and x.is_cpu and x.imag.any():
            check_dtype(operand.name, working, x.dtype, True)
    operands = converted(tuple([x if x is None else x.detach() for x in given]), working)
    return _returned(converted(on_data(task, operands), final), given[0])


def _allocate(operation: Operation, *arguments: Any) -> Array | Arrays:
    task, operands = unpack(operation, *arguments)
    like, dtype = operands[0], getattr(torch, dtypes_for(operation, operands)[1])
    empty = [shape and like.new_empty(shape, dtype=dtype) for shape in task.shapes(operands)]
    return _returned(tuple(empty), like)


def mapped(
    run: Callable[[Task, Arrays], Arrays], task: Task, operands: Arrays, axes: Any
) -> tuple[Arrays, tuple[int | None, ...]]:
    """The results under `vmap`, and their mapped axes."""
    results = map_over(namespace, partial(run, task), operands, axes, task.operation.sums)
    return results, tuple(None if x is None else 0 for x in results)


def _map(operation: Operation, info: Any, axes: Any, *arguments: Any) -> Any:
    results, placed = mapped(call, *unpack(operation, *arguments), axes)
    return _returned(results, arguments[0]), placed if len(placed) > 1 else placed[0]


def _define(operation: Operation, fused: bool) -> Any:
    operands = ", ".join(f"Tensor{'?' * (i > 0)} x{i}" for i in range(len(operation.operands)))
    results = ", ".join(["Tensor"] * len(operation.results))
    operator = torch.library.custom_op(
        f"batched_expm::{operation.name}{'_fused' * fused}",
        lambda *arguments: _compute(operation, *arguments),
        mutates_args=(),
        schema=f"({operands}, {_OPTIONS}) -> ({results})",
        **({} if fused else _UNSAFE),
    )
    operator.register_fake(partial(_allocate, operation))
    operator.register_vmap(partial(_map, operation))
    return operator


OPERATORS = {
    (operation, fused): _define(operation, fused)
    for operation in OPERATIONS.values()
    for fused in (False, True)
}


def _promote(x: Array, operands: list[Array], is_result: bool) -> Array:
    backend = _backend(x)
    working, half = backend.common_dtype([backend.dtype_name(y) for y in operands])
    # As a view, since a tracer would take x itself for this result from here on.
    return backend.convert(x, half if is_result and half else working).view_as(x)


# A function of several operations promotes once for all, and rounds only its result.
torch.library.define(
    "batched_expm::promote", "(Tensor x, Tensor[] operands, bool is_result) -> Tensor"
)
torch.library.impl("batched_expm::promote", "CompositeImplicitAutograd", _promote)


def call(task: Task, operands: Arrays) -> Arrays:
    fused = _backend(operands[0]).is_fused(task, operands)
    return from_tensors(OPERATORS[task.operation, fused](*pack(task, operands)))
