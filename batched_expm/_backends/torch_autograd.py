"""PyTorch: tasks under autograd, `torch.func` and the compiler.

A custom operator makes a task opaque to tracing, but has no forward mode. An `autograd.Function`
around it has, and Dynamo, which refuses such a Function, is told to pass the whole call through.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch.autograd import forward_ad

from .._arithmetic import Array, Arrays, batch_shape
from .._derivatives import Rules
from .._task import METHODS, Task
from .torch import TorchBackend
from .torch_probes import has_derivative, is_plain, is_traced

_SLOTS = 4
_SCHEMA = (
    "(Tensor a, Tensor? t, Tensor? b, Tensor? c,"
    " str kind, str method, float[] settings, float? tol, str engine, int k) -> (Tensor, Tensor)"
)
_UNSET = -1.0


def _pack(task: Task, operands: Arrays) -> tuple[Any, ...]:
    """The operator's arguments."""
    method, values = "auto", []
    if task.method is not None:
        method = type(task.method).__name__.lower()
        values = [getattr(task.method, field.name) for field in fields(task.method)]
    settings = [_UNSET if value is None else float(value) for value in values]
    padding = (None,) * (_SLOTS - len(operands))
    return (*operands, *padding, task.kind, method, settings, task.tol, task.engine, task.k)


def _unpack(*arguments: Any) -> tuple[Task, Arrays]:
    a, t, b, c, kind, name, settings, tol, engine, k = arguments
    values: Any = [None if x == _UNSET else int(x) if x % 1 == 0 else x for x in settings]
    method = None if name == "auto" else METHODS[name](*values)
    return Task(kind, method, tol, engine, k), (a, t, *(x for x in (b, c) if x is not None))


def _pair(results: Arrays) -> Arrays:
    """An operator has a fixed number of results."""
    return results if len(results) == 2 else (results[0], results[0].new_empty(0))


def _on_data(task: Task, operands: Arrays) -> Arrays:
    """Real data has arrived, whatever traced the call."""
    backend = TorchBackend(operands[0].device, on_host=operands[0].is_cpu)
    return backend.compute(task, *operands)


def _compute(*arguments: Any) -> Arrays:
    task, operands = _unpack(*arguments)
    return _pair(_on_data(task, tuple(x if x is None else x.detach() for x in operands)))


operator = torch.library.custom_op(
    "batched_expm::evaluate", _compute, mutates_args=(), schema=_SCHEMA
)


@operator.register_fake
def _allocate(*arguments: Any) -> Arrays:
    task, operands = _unpack(*arguments)
    batch, shapes = batch_shape(*operands), task.page_shapes(*operands)
    return _pair(tuple(operands[0].new_empty((*batch, *shape)) for shape in shapes))


def _rules(ctx: Any, operands: Arrays) -> Rules:
    backend = AutogradBackend.of(operands[0])
    return Rules(backend, backend.evaluate, ctx.task, operands)


def _map(function: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Arrays, Any]:
    """The vmap rule: the mapped axis becomes the first batch axis."""
    pairs = list(zip(arguments[:_SLOTS], in_dims, strict=False))
    rank = max(x.ndim - (axis is not None) for x, axis in pairs if x is not None)
    moved = [
        x if axis is None else x.movedim(axis, 0)[(slice(None),) + (None,) * (rank + 1 - x.ndim)]
        for x, axis in pairs
    ]
    first, second = function(*moved, *arguments[_SLOTS:])
    return (first, second), (0, 0 if second.ndim > 1 else None)


def _remember(ctx: Any, task: Task, operands: Arrays) -> None:
    ctx.task, ctx.results = task, len(task.page_shapes(*operands))
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*operands)
    ctx.save_for_forward(*operands)


class _Eager(torch.autograd.Function):
    """Takes the operands and then the task. For plain tensors alone, and cheaper per call."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Arrays:
        task, operands = arguments[-1], arguments[:-1]
        _remember(ctx, task, operands)
        return _on_data(task, operands)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Arrays:
        operands, needed = ctx.saved_tensors, ctx.needs_input_grad
        wanted = [x.shape if need else None for x, need in zip(operands, needed, strict=False)]
        found = _rules(ctx, operands).adjoint(wanted, *cotangents[: ctx.results])
        return (*found, *(None,) * (len(needed) - len(found)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Arrays:
        # PyTorch runs this with forward mode off, which would make an outer jvp silently zero.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = ctx.saved_tensors
            operands = tuple(
                x if x is None else forward_ad.unpack_dual(x, level=0).primal for x in saved
            )
            found = _rules(ctx, operands).tangent(*tangents[: len(operands)])
            return tuple(x.contiguous() for x in found)


class _Traceable(torch.autograd.Function):
    """Takes the operator's arguments."""

    backward = staticmethod(_Eager.backward)

    @staticmethod
    def forward(*arguments: Any) -> Arrays:
        return _compute(*arguments) if _is_direct(arguments[:_SLOTS]) else operator(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Arrays) -> None:
        _remember(ctx, *_unpack(*inputs))

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Arrays:
        return _pair(_Eager.jvp(ctx, *tangents))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Arrays, Any]:
        return _map(_traceable, in_dims, *arguments)


_eager: Callable[..., Arrays] = _Eager.apply
_traceable: Callable[..., Arrays] = _Traceable.apply
operator.register_autograd(_Traceable.backward, setup_context=_Traceable.setup_context)
operator.register_vmap(lambda info, in_dims, *arguments: _map(operator, in_dims, *arguments))


@torch.compiler.allow_in_graph
def _apply(*arguments: Any) -> Arrays:
    # The older vmap behind `is_grads_batched` would hide a Function's graph from autograd.
    tensors = (x for x in arguments[:_SLOTS] if x is not None)
    if any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
        return operator(*arguments)
    return _traceable(*arguments)


def _is_direct(operands: Arrays) -> bool:
    """Whether the data can be read right away, which saves the dispatcher's time."""
    return not is_traced() and all(x is None or is_plain(x) for x in operands)


class AutogradBackend(TorchBackend):
    def evaluate(self, task: Task, *operands: Array) -> Arrays:
        if not _is_direct(operands):
            return tuple(_apply(*_pack(task, operands))[: len(task.page_shapes(*operands))])
        if any(map(has_derivative, operands)):
            return _eager(*operands, task)
        return self.compute(task, *operands)
