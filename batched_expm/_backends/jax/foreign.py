"""JAX: the kernels as foreign functions of XLA's, so that compiled code calls no Python."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ..._arithmetic import Arrays, Shape
from ..._engines import contract, cpu, cuda
from ..._engines.cuda.arguments import fold_for, plan_launch
from ..._engines.packing import filled_slots
from ..._operations.base import Task
from ..numpy import NUMPY

_TARGETS = {"cpu": "batched_expm", "cuda": "batched_expm_cuda"}
_CAN_SHARD = hasattr(jax.ffi, "register_ffi_target_as_batch_partitionable")
_foreign_p = Primitive("batched_expm_foreign")
_foreign_p.multiple_results = True


class Destination(NamedTuple):
    """Where the code that is being built will run."""

    platform: str
    spread: bool  # over several devices
    obstacle: str | None = None  # why it cannot call a kernel there, if that is known already


def _handler(platform: str) -> tuple[Any, str]:
    """With XLA's name for the platform."""
    if platform == "cpu":
        return cpu.extension.xla_handler(), "cpu"
    return cpu.extension.xla_cuda_handler(), "CUDA"


def _ordinals() -> list[int]:
    return [device.local_hardware_id for device in jax.local_devices(backend="cuda")]


@cache
def _register(platform: str) -> str | None:
    """Why XLA does not take the handler, or None once it has."""
    try:
        jax.ffi.register_ffi_target(_TARGETS[platform], *_handler(platform))
    except RuntimeError as error:  # XLA drops old versions of its interface
        failure = f"JAX {jax.__version__} refuses the kernel ({error}); "
        failure += "upgrade whichever of JAX and batched_expm is older"
        warnings.warn(f"{failure}. Using the portable engine.", RuntimeWarning, stacklevel=2)
        return failure
    if _CAN_SHARD:
        jax.ffi.register_ffi_target_as_batch_partitionable(_TARGETS[platform])
    return None


def _cpu_call(task: Task, operands: Arrays) -> cpu.Call | str:
    call = cpu.prepare(task, operands, operands[0].dtype.name)
    if isinstance(call, str):
        return call
    machine = contract.pack("Machine", build=cpu.build, thread_limit=cpu.extension.threads())
    return call._replace(settings=machine + call.settings)


def _cuda_call(task: Task, operands: Arrays, spread: bool) -> cpu.Call | str:
    """The call, once the kernel is loaded on each local device."""
    if cpu.extension is None:
        cause, remedy = "JAX reaches the CUDA kernel through our extension", cpu.MISSING
        return cuda.excuse(task, cuda.Unavailable(cause, remedy))
    if task.engine == "auto" and not task.operation.suits_gpu(operands):
        return "the portable engine is faster"
    n = task.operation.order(operands)
    for ordinal in _ordinals():
        kernel = cuda.prepare(task, n, operands[0].dtype.name, ordinal, NUMPY.compute)
        if isinstance(kernel, str):
            return kernel
        key = int.from_bytes(kernel.variant.digest[:7])
        cpu.extension.add_cuda_kernel(
            key, ordinal, int(kernel.device.context), int(kernel.function)
        )
    assert isinstance(kernel, cuda.Kernel)
    fold = fold_for(task, kernel.variant, operands)
    shapes = fold.shapes
    given = [x.shape for x in operands if x is not None] + [shape for shape in shapes if shape]
    # Any address that is not 0 marks a slot for the handler to fill.
    views = [cuda.View.dense(1, shape) for shape in given]
    try:
        launch = plan_launch(task, kernel.variant, fold, filled_slots(operands, shapes), views)
    except cuda.Unavailable as failure:
        return cuda.excuse(task, failure)
    header = contract.pack("XlaLaunch", key=key, threads=kernel.variant.threads, pages_per_block=launch.block_pages, is_shard=spread)
    return cpu.Call(header + launch.data, shapes)


def _alike(operands: Arrays) -> Arrays:
    """With one batch shape and layout over the devices, as XLA needs to cut a call into shards."""
    everywhere = sum(x[..., :1, :1] for x in operands if x is not None) == 0
    return tuple(x if x is None else jnp.where(everywhere, x, x) for x in operands)


def run(task: Task, where: Destination, operands: Arrays) -> Arrays | str:
    """The results, or why no kernel takes the task."""
    if where.obstacle or where.platform not in _TARGETS:
        return where.obstacle or f"JAX arrays on {where.platform} have none"
    if where.spread and not _CAN_SHARD:
        return f"JAX {jax.__version__} cannot cut its call into shards; upgrade JAX"
    given = _alike(operands) if where.spread else operands
    if where.platform == "cpu":
        call = _cpu_call(task, given)
    else:
        call = _cuda_call(task, given, where.spread)
    if isinstance(call, str):
        return call
    if failure := _register(where.platform):
        return failure
    settings, shapes = call
    found = iter(
        _foreign_p.bind(
            *(x for x in given if x is not None),
            where=where,
            settings=settings,
            shapes=tuple(shape for shape in shapes if shape),
        )
    )
    return tuple(shape and next(found) for shape in shapes)


def _types(*operands: Any, where: Destination, settings: bytes, shapes: Sequence[Shape]) -> Any:
    if where.spread:
        return [operands[0].update(shape=shape, weak_type=False) for shape in shapes]
    return [jax.core.ShapedArray(shape, operands[0].dtype) for shape in shapes]


def _sharding_rule(operands: Sequence[Any], results: Sequence[Any]) -> Any:
    """For Shardy: all arrays share the batch axes' factors, and each page axis has its own."""
    sizes: list[int] = list(operands[0].shape[:-2])
    rank = len(sizes)

    def name(factor: int) -> str:
        return chr(ord("i") + factor) if factor < 18 else f"z_{factor - 17}"

    def factors(arrays: Sequence[Any]) -> str:
        found = []
        for x in arrays:
            sizes.extend(x.shape[-2:])
            found.append(", ".join(map(name, [*range(rank), len(sizes) - 2, len(sizes) - 1])))
        return "([" + "], [".join(found) + "])"

    mapping = f"{factors(operands)}->{factors(results)}"
    lengths = ", ".join(f"{name(factor)}={size}" for factor, size in enumerate(sizes))
    return ir.Attribute.parse(f"#sdy.op_sharding_rule<{mapping} {{{lengths}}}, custom>")


def _lower(ctx: Any, *operands: Any, where: Destination, settings: bytes, shapes: Any) -> Any:
    extra = {}
    if where.spread:
        rank = str(len(shapes[0]) - 2)
        extra["mhlo.frontend_attributes"] = mlir.ir_attribute({"num_batch_dims": rank})
        if getattr(jax.config, "jax_use_shardy_partitioner", True):
            extra["sdy.sharding_rule"] = _sharding_rule(ctx.avals_in, ctx.avals_out)
    lowering = jax.ffi.ffi_lowering(_TARGETS[where.platform], extra_attributes=extra)
    return lowering(ctx, *operands, settings=settings)


_foreign_p.def_abstract_eval(_types)
mlir.register_lowering(_foreign_p, _lower)
