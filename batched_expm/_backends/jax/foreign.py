"""JAX: the kernels as foreign functions of XLA's, so that compiled code calls no Python."""

import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ... import _contract as contract
from ..._arithmetic import Array, Arrays, Shape, batch_shape
from ..._engines import calls, cpu, cuda
from ..._engines.cuda.arguments import plan_launch
from ..._engines.memory import Gpu
from ..._engines.packing import signature
from ..._operations.base import Task
from ..numpy import NUMPY

_TARGETS = {"cpu": "batched_expm", "cuda": "batched_expm_cuda"}
_CAN_SHARD = hasattr(jax.ffi, "register_ffi_target_as_batch_partitionable")
_foreign_p = Primitive("batched_expm_foreign")
_foreign_p.multiple_results = True


class Destination(NamedTuple):
    """Where the code that is being built will run."""

    platform: str
    devices: int  # among which XLA may cut it
    obstacle: str | None = None  # why it cannot call a kernel there, if that is known already


def _handler(platform: str) -> tuple[Any, str]:
    """The extension's handler for a platform, and XLA's name for that platform."""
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


def _xla_tells_device() -> bool:
    """Whether XLA has the function by which the CUDA handler learns its device, as 0.5 has not."""
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    return not header.exists() or "XLA_FFI_DeviceOrdinal_Get" in header.read_text()


def _cpu_call(task: Task, operands: Arrays, devices: int) -> cpu.Call | str:
    dtype = operands[0].dtype.name
    if reason := calls.refusal(task, operands, dtype, None):
        return reason
    call = cpu.prepare(task, operands, dtype, devices)
    machine = contract.pack("Machine", build=cpu.build, thread_limit=cpu.extension.threads())
    return call._replace(settings=machine + call.settings)


def _cuda_call(task: Task, operands: Arrays, devices: int) -> cpu.Call | str:
    """The call, once the kernel is loaded on each local device."""
    dtype, gpus = operands[0].dtype.name, [Gpu(x, NUMPY.compute) for x in _ordinals()]
    obstacle = None
    if cpu.extension is None:
        obstacle = "JAX reaches the CUDA kernel through our extension", cpu.MISSING
    elif not _xla_tells_device():
        obstacle = f"JAX {jax.__version__} does not tell a kernel its device", "upgrade JAX"
    if obstacle:
        return calls.refusal_anywhere(task) or cuda.excuse(task, cuda.Unavailable(*obstacle))
    for gpu in gpus:
        kernel = calls.refusal(task, operands, dtype, gpu) or cuda.kernel_for(
            task, operands, dtype, gpu
        )
        if isinstance(kernel, str):
            return kernel
        key = int.from_bytes(kernel.variant.digest[:7])
        context, function = int(kernel.device.context), int(kernel.function)
        cpu.extension.add_cuda_kernel(key, gpu.ordinal, context, function)
    assert isinstance(kernel, cuda.Kernel)
    try:
        launch = plan_launch(task, kernel.variant, operands, devices=devices)
    except cuda.Unavailable as failure:
        return cuda.excuse(task, failure)
    header = contract.pack(
        "XlaLaunch",
        key=key,
        threads=launch.threads,
        pages_per_block=launch.block_pages,
        shard_axes=[operands[0].ndim + axis for axis in launch.axes if devices > 1],
    )
    arrays = signature(operands, launch.fold, dtype, devices > 1)
    return cpu.Call(header + arrays + launch.words.tobytes(), launch.fold.shapes)


def _one_a_page(arrays: Sequence[Array]) -> Array:
    """A number for each page, which lies over the devices as the results should."""
    return sum(x[..., :1, :1] for x in arrays)


def _for_shards(arrays: Sequence[Array], devices: int) -> list[Array]:
    """The arrays, laid over the devices alike, and copied for each device along axes they share.

    XLA cuts every operand along the batch axes, into a number of parts that divides the devices.
    So each shard gets a copy, which the handlers broadcast. The mask changes no value, and only
    passes its layout on.
    """
    masks = [_one_a_page(arrays) == 0] * len(arrays)
    for axis, length in enumerate(masks[0].shape[:-2]):
        step = length // devices
        for i, x in enumerate(arrays):
            if x.shape[axis] == 1 and step:
                masks[i] = lax.slice_in_dim(masks[i], 0, step * devices, step, axis)
    return [jnp.where(mask, x, x) for mask, x in zip(masks, arrays, strict=True)]


def run(task: Task, where: Destination, operands: Arrays) -> Arrays | str:
    """The results, or why no kernel takes the task."""
    if where.obstacle or where.platform not in _TARGETS:
        return where.obstacle or f"JAX arrays on {where.platform} have none"
    task.operation.check(operands)
    batch = batch_shape(*operands)
    devices = where.devices if batch else 1
    if devices > 1:
        if not _CAN_SHARD:
            return f"JAX {jax.__version__} cannot cut its call into shards; upgrade JAX"
        rank = len(batch) + 2
        operands = tuple(x if x is None else x[(None,) * (rank - x.ndim)] for x in operands)
    call = (_cpu_call if where.platform == "cpu" else _cuda_call)(task, operands, devices)
    if isinstance(call, str):
        return call
    if failure := _register(where.platform):
        return failure
    given = [x for x in operands if x is not None]
    (like,) = jax.make_jaxpr(_one_a_page)(given).out_avals
    found = iter(
        _foreign_p.bind(
            *(_for_shards(given, devices) if devices > 1 else given),
            where=where._replace(devices=devices),
            settings=call.settings,
            types=tuple(_result_type(like, shape, devices) for shape in call.shapes if shape),
        )
    )
    return tuple(shape and next(found) for shape in call.shapes)


def _result_type(like: Any, shape: Shape, devices: int) -> Any:
    if devices > 1 or len(shape) == like.ndim:
        return like.update(shape=shape, weak_type=False)
    return jax.core.ShapedArray(shape, like.dtype)


def _sharding_rule(operands: Sequence[Any], results: Sequence[Any]) -> Any:
    """For Shardy: all arrays share a factor for each batch axis, whatever its length, and each
    page axis has its own.
    """
    sizes: list[int] = [max(x) for x in zip(*(x.shape[:-2] for x in operands), strict=True)]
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


def _lower(ctx: Any, *operands: Any, where: Destination, settings: bytes, types: Any) -> Any:
    extra = {}
    if where.devices > 1:
        rank = str(types[0].ndim - 2)
        extra["mhlo.frontend_attributes"] = mlir.ir_attribute({"num_batch_dims": rank})
        if getattr(jax.config, "jax_use_shardy_partitioner", True):
            extra["sdy.sharding_rule"] = _sharding_rule(ctx.avals_in, ctx.avals_out)
    lowering = jax.ffi.ffi_lowering(_TARGETS[where.platform], extra_attributes=extra)
    return lowering(ctx, *operands, settings=settings)


_foreign_p.def_abstract_eval(lambda *operands, where, settings, types: types)
mlir.register_lowering(_foreign_p, _lower)
