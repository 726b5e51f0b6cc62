"""PyTorch: tasks under autograd, `torch.func` and the compiler.

A custom operator has no forward mode. An `autograd.Function` around it has.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..._arithmetic import Array, Arrays
from ..._operations.base import Operation, Point, Task
from ..shortcut import General, Shortcut, through_the_kernel
from . import operators
from .backend import MEMORY, TorchBackend
from .probes import has_derivative, is_plain, is_traced


def _point(ctx: Any, operands: Arrays) -> Point:
    backend = AutogradBackend.of(operands[0])
    return Point(backend, backend.evaluate, ctx.task, operands)


def _remember(ctx: Any, task: Task, operands: Arrays) -> None:
    ctx.task = task
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*operands)
    ctx.save_for_forward(*operands)


def _is_direct(operands: Arrays) -> bool:
    """Whether the data can be read right away, which saves the dispatcher's time."""
    return not is_traced() and all(x is None or is_plain(x) for x in operands)


class _Eager(torch.autograd.Function):
    """Takes the operands and then the task. For plain tensors alone, and cheaper per call."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Arrays:
        task, operands = arguments[-1], arguments[:-1]
        _remember(ctx, task, operands)
        return operators.on_data(task, operands)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Arrays:
        operands, needed = ctx.saved_tensors, ctx.needs_input_grad
        given = tuple([None if g is None or g.ndim == 1 else g for g in cotangents])
        found = _point(ctx, operands).pull(needed[: len(operands)], given)
        return (*found, *(None,) * (len(needed) - len(found)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Arrays:
        # PyTorch runs this with forward mode off, which would make an outer jvp silently zero.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = ctx.saved_tensors
            operands = tuple(
                x if x is None else forward_ad.unpack_dual(x, level=0).primal for x in saved
            )
            found = _point(ctx, operands).push(tangents[: len(operands)])
            return tuple(x if x is None else x.contiguous() for x in found)


class _Traceable(torch.autograd.Function):
    """Takes the same, under any tracer or transform."""

    backward = staticmethod(_Eager.backward)
    jvp = staticmethod(_Eager.jvp)

    @staticmethod
    def forward(*arguments: Any) -> Arrays:
        task, operands = arguments[-1], arguments[:-1]
        if _is_direct(operands):
            return operators.on_data(task, tuple(x if x is None else x.detach() for x in operands))
        return operators.call(task, operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Arrays) -> None:
        _remember(ctx, inputs[-1], inputs[:-1])

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Arrays, Any]:
        return operators.mapped(traced, arguments[-1], arguments[:-1], axes)


_eager: Callable[..., Arrays] = _Eager.apply
_traceable: Callable[..., Arrays] = _Traceable.apply


def traced(task: Task, operands: Arrays) -> Arrays:
    # The older vmap behind `is_grads_batched` would hide a Function's graph from autograd, and
    # `torch.jit.trace` cannot record a Function's absent results.
    tensors = (x for x in operands if x is not None)
    if torch._C._is_tracing() or any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
        return operators.call(task, operands)
    return _traceable(*operands, task)


def _set_up(operation: Operation, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    _remember(ctx, *operators.unpack(operation, *inputs))


for (_operation, _), _operator in operators.OPERATORS.items():
    _operator.register_autograd(_Eager.backward, setup_context=partial(_set_up, _operation))


def _signature(x: Any) -> object:
    if x is not None and is_plain(x) and x.is_cpu and not (x.is_conj() or x.is_neg()):
        return x.shape, x.dtype
    return type(x)


def _record(task: Task, operands: Arrays) -> Arrays | None:
    for x in operands:
        if isinstance(x, torch.Tensor) and has_derivative(x):
            return _eager(
                *[torch.from_numpy(y) if type(y) is np.ndarray else y for y in operands], task
            )
    return None


class AutogradBackend(TorchBackend):
    @staticmethod
    def shortcut(check: Callable[..., Any], general: General) -> Shortcut:
        run = through_the_kernel(MEMORY, _signature, check, _record)
        return lambda task, arguments: None if is_traced() else run(task, arguments)

    def lowers_float32(self, like: Array) -> bool:
        if torch.compiler.is_dynamo_compiling():
            from . import dynamo  # noqa: F401
        return super().lowers_float32(like)

    def evaluate(self, task: Task, operands: Arrays) -> Arrays:
        if torch.compiler.is_dynamo_compiling():
            from .dynamo import in_graph

            arguments = operators.pack(task, operands)
            return operators.from_tensors(in_graph(task.operation.name, *arguments))
        if not _is_direct(operands):
            return traced(task, operands)
        if any(map(has_derivative, operands)):
            return _eager(*operands, task)
        return self.compute(task, operands)
