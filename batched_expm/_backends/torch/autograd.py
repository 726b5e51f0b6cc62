"""PyTorch: tasks under autograd, `torch.func` and the compiler.

A custom operator has no forward mode. An `autograd.Function` around it has.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.autograd import forward_ad

from ..._arithmetic import Array, Arrays
from ..._engines import calls
from ..._operations.base import Operation, Point, Scalar, Task
from ..._operations.flow import Flow
from ..shortcut import SCALARS, General, Shortcut, as_operands
from . import memory, operators
from .backend import TorchBackend
from .probes import (
    PLAIN_TYPES,
    has_derivative,
    has_wider_tangent,
    is_jit_tracing,
    is_legacy_batched,
    is_plain,
    is_recorded,
    is_traced,
    switch_forward_mode,
    version_of,
)


def _version_handle(x: Array) -> Array:
    """A tensor whose version counts the changes to x, but which does not keep x's memory."""
    handle = x.detach()
    handle.data = x.new_empty(0)
    return handle


def _remember(ctx: Any, task: Task, operands: Arrays, results: Arrays = ()) -> None:
    """Results are saved unchecked, so that a user may overwrite them. Then they are recomputed."""
    ctx.task, ctx.scalar = task, None
    ctx.versions = [(handle, version_of(handle)) for handle in map(_version_handle, results)]
    if task.operation.time and type(operands[1]) is Scalar:
        ctx.scalar, operands = operands[1], (operands[0], None, *operands[2:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*operands, *[x.data for x in results])
    ctx.save_for_forward(*operands)


def _point(ctx: Any, saved: Arrays, keep_scalar: bool = False) -> Point:
    backend, count = AutogradBackend.of(saved[0]), len(ctx.task.operation.operands)
    unchanged = all(version_of(handle) == version for handle, version in ctx.versions)
    saved, results = saved[:count], saved[count:] if unchanged else ()
    operands = saved if ctx.scalar is None else (saved[0], ctx.scalar, *saved[2:])
    operands = operands if keep_scalar else backend.as_arrays(operands)
    return Point(backend, backend.evaluate, ctx.task, operands, results)


def _gradients(ctx: Any, saved: Arrays, cotangents: Arrays) -> Arrays:
    """One for each argument of a Function or an operator."""
    needed = ctx.needs_input_grad
    given = tuple([None if g is None or g.ndim == 1 else g for g in cotangents])
    # The adjoint of a `Flow` does nothing with the time but hand it to another operation.
    point = _point(ctx, saved, keep_scalar=isinstance(ctx.task.operation, Flow))
    found = point.pull(needed[: len(point.operands)], given)
    return (*found, *(None,) * (len(needed) - len(found)))


def _is_direct(operands: Arrays) -> bool:
    """Whether the data can be read right away, which saves the dispatcher's time."""
    if is_traced():
        return False
    for x in operands:
        if not (x is None or is_plain(x) or type(x) is Scalar or type(x) in SCALARS):
            return False
    return True


class _Eager(torch.autograd.Function):
    """A task on plain tensors, which is the cheaper.

    It takes the operands, the prepared call if that has been found already, and the task.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Arrays:
        operands, (prepared, task) = arguments[:-2], arguments[-2:]
        results = prepared and prepared(operands)
        if not isinstance(results, tuple):
            results = operators.on_data(task, operands)
        _remember(ctx, task, operands, results if task.operation.saves_results else ())
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Arrays:
        return _gradients(ctx, ctx.saved_tensors, cotangents)

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Arrays:
        # PyTorch runs this with forward mode off, which would make an outer jvp silently zero.
        with switch_forward_mode(True):
            saved = ctx.saved_tensors
            operands = tuple(
                x if x is None else forward_ad.unpack_dual(x, level=0).primal for x in saved
            )
            pairs = zip(tangents, saved, strict=False)  # see `has_wider_tangent`
            tangents = tuple(d if d is None or d.dtype == x.dtype else d.to(x) for d, x in pairs)
            found = _point(ctx, operands).push(tangents)
            return tuple(x if x is None else x.contiguous() for x in found)


class _Traceable(torch.autograd.Function):
    """A task under any tracer or transform, which takes the operands and then the task."""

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
    if is_jit_tracing() or any(map(is_legacy_batched, tensors)):
        return operators.call(task, operands)
    return _traceable(*operands, task)


def _set_up(operation: Operation, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    _remember(ctx, *operators.unpack(operation, *inputs))


def _operator_backward(ctx: Any, *cotangents: Array) -> Arrays:
    """An operator's operands may differ in dtype. Autograd rounds each gradient to its own."""
    saved = ctx.saved_tensors
    dtype = operators.dtypes_for(ctx.task.operation, saved)[0]
    found = _gradients(
        ctx, operators.converted(saved, dtype), operators.converted(cotangents, dtype)
    )
    pairs = zip(found, saved, strict=False)
    own = [g if g is None or x.is_complex() else torch.real(g) for g, x in pairs]
    return *own, *found[len(saved) :]


for (_operation, _), _operator in operators.OPERATORS.items():
    _operator.register_autograd(_operator_backward, setup_context=partial(_set_up, _operation))


def _shortcut(task: Task, arguments: Arrays) -> Arrays | None:
    if not _is_direct(arguments) or isinstance(their_memory := memory.on(arguments[0].device), str):
        return None
    operands = as_operands(task, arguments, PLAIN_TYPES, torch.is_complex)
    if operands is None or (call := calls.find(task, their_memory, operands)) is None:
        return None
    if any(map(has_derivative, operands)):
        return _eager(*operands, partial(call.run, their_memory), task)
    found = call.run(their_memory, operands)
    return None if isinstance(found, str) else found


class AutogradBackend(TorchBackend):
    @staticmethod
    def shortcut(general: General) -> Shortcut:
        return _shortcut

    has_derivative = staticmethod(has_derivative)

    def lowers_float32(self, like: Array) -> bool:
        if torch.compiler.is_dynamo_compiling():
            from . import dynamo  # noqa: F401
        return super().lowers_float32(like)

    def promoted(self, x: Array, operands: Arrays, is_result: bool = False) -> Array:
        if not is_recorded():
            return x
        return torch.ops.batched_expm.promote(x, [y for y in operands if y is not None], is_result)

    def beyond_autocast(self, operands: Arrays) -> Arrays:
        if not (is_recorded() and self.has_float64()):
            return operands
        double = operands[0].new_empty(0, dtype=torch.float64)
        return tuple([self.promoted(x, (*operands, double)) for x in operands])

    def convert(self, x: Any, dtype: str) -> Array:
        if not torch.compiler.is_compiling() and has_wider_tangent(x):
            x = x.to(x.dtype, copy=True)
        if torch.compiler.is_compiling() or not (isinstance(x, torch.Tensor) and is_jit_tracing()):
            return super().convert(x, dtype)
        target = getattr(torch, dtype)
        if x.dtype == target or torch.promote_types(x.dtype, target) != target:
            return super().convert(x, dtype)
        # A recorded cast would narrow the wider tensors that the trace may later be given.
        return self.promoted(x, (x, x.new_empty(0, dtype=target)))

    def evaluate(self, task: Task, operands: Arrays) -> Arrays:
        if torch.compiler.is_dynamo_compiling():
            from .dynamo import in_graph

            arguments = operators.pack(task, operands)
            return operators.from_tensors(in_graph(task.operation.name, *arguments))
        if not _is_direct(operands):
            return traced(task, self.as_arrays(operands))
        if any(map(has_derivative, operands)):
            return _eager(*operands, None, task)
        return self.compute(task, operands)
