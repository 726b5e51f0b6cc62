"""PyTorch: how the kernels reach a tensor's memory."""

from functools import cache, partial
from typing import Any

import torch

from ..._arithmetic import Array, Shape
from ..._engines.memory import DeviceMemory, Gpu, HostMemory, Memory
from ..._precision import DTYPES
from ..numpy import NUMPY

_DTYPE_NAMES = {getattr(torch, name): name for name in DTYPES}


def _is_resolved(x: Any) -> bool:
    """Whether x is a tensor whose memory holds its values, not their conjugates or negatives."""
    return isinstance(x, torch.Tensor) and not (x.is_conj() or x.is_neg())


def resolved(x: Any) -> Any:
    """An operand in the form that the kernels read."""
    if isinstance(x, torch.Tensor) and (x.is_conj() or x.is_neg()):
        return x.resolve_conj().resolve_neg()
    return x


def _allocate(like: Array, shape: Shape) -> Array:
    return like.new_empty(*shape)


def _allocate_strided(like: Array, shape: Shape, strides: Shape) -> Array:
    return like.new_empty_strided(shape, strides)


def _address(x: Array) -> int:
    address, offset = x.data_ptr(), x.storage_offset()
    # A tensor whose storage has been freed lies at its bare offset.
    return 0 if offset and address == offset * x.itemsize else address


def _view(x: Any) -> Any:
    """A NumPy view would be slower, and would fix the size of the storage for good."""
    if not isinstance(x, torch.Tensor):
        return x
    return _address(x), x.shape, x.stride(), _DTYPE_NAMES.get(x.dtype)


def _host_layout(x: Any) -> Any:
    return (x.shape, x.dtype) if _is_resolved(x) and x.is_cpu else type(x)


def _device_layout(device: torch.device, x: Any) -> Any:
    return (x.shape, x.dtype, x.stride()) if _is_resolved(x) and x.device == device else type(x)


def _current_stream(ordinal: int) -> int:
    """The public way builds a `Stream` object, so it serves only where the private one is gone."""
    raw = getattr(torch._C, "_cuda_getCurrentRawStream", None)
    return int(raw(ordinal) if raw else torch.cuda.current_stream(ordinal).cuda_stream)


HOST = HostMemory(_host_layout, _allocate, _view, torch.get_num_threads, _allocate_strided)


def on_gpu(device: torch.device, ordinal: int) -> DeviceMemory:
    layout, stream = partial(_device_layout, device), partial(_current_stream, ordinal)
    return DeviceMemory(
        layout, _allocate, _address, stream, Gpu(ordinal, NUMPY.compute), _allocate_strided
    )


@cache
def on(device: torch.device) -> Memory | str:
    """The memory of tensors on a device, or why no kernel reaches it."""
    if device.type == "cpu":
        return HOST
    if device.type != "cuda":
        return f"{device.type} tensors have none"
    if torch.version.hip is not None:
        return "it is written for NVIDIA's CUDA, and this PyTorch runs on AMD's ROCm"
    return on_gpu(device, device.index)
