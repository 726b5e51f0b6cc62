"""A stand-in for the CUDA driver, on which the real launcher runs NVRTC's real PTX.

Its device memory is host memory, so arrays on the CPU stand for arrays on a GPU. A kernel may read
only the arrays of its own call, and write only the results.
"""

import ctypes
import os
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import numpy as np
from cache import cached_file
from numpy.lib.array_utils import byte_bounds

from batched_expm import _inputs
from batched_expm._backends.numpy import NUMPY, NumpyBackend
from batched_expm._engines import cpu
from batched_expm._engines.memory import DeviceMemory, Gpu

HERE = Path(__file__).parent
STREAM = 0x57EA


class Controls(ctypes.Structure):
    """`Controls` in driver.h, with its `Counts`."""

    _names = (
        # What a test may set.
        "backwards",  # run the last thread of a block first
        "capturing",  # refuse what the capture of a graph forbids
        "allocation_error",  # the error that each allocation gives
        "counting",  # count requests, which is slow; see `counted`
        "skipping",  # return from a launch without running it
        "last_block_only",  # run only the last block of a launch
        # The calls so far, and what the last launch was given.
        "launches",
        "other_calls",
        "stream",
        "device",
        "blocks",
        "threads",
        # Totals over threads.
        "instructions",
        "multiplications",  # fused with an addition
        "shared_loads",
        "barriers",
        "global_bytes",
        # Totals over requests, each of which is one load or store of a whole warp.
        "global_requests",
        "global_sectors",  # of 32 bytes
        "global_lines",  # of 128 bytes
        "waits",  # of a warp for its global loads; see requests.h
        "shared_requests",
        "shared_wavefronts",  # each of which takes one word from every bank
        "shared_least_wavefronts",  # that the same requests would take without bank conflicts
    )
    _fields_ = (*((name, ctypes.c_int64) for name in _names), ("message", ctypes.c_char * 256))

    def reset(self):
        ctypes.memset(ctypes.addressof(self), 0, ctypes.sizeof(self))

    @property
    def bank_conflicts(self):
        """How many times longer shared memory takes than it would without them."""
        return self.shared_wavefronts / max(1, self.shared_least_wavefronts)


@cache
def library():
    """Once loaded, it is what `libcuda.so.1` means in this process."""
    sources = sorted([*HERE.glob("*.h"), *HERE.glob("*.cpp")])
    compiler = ["c++", "-std=c++17", "-O3", "-march=native", "-fwrapv", "-ffp-contract=off"]
    target = subprocess.check_output([*compiler, "-dM", "-E", "-xc++", os.devnull])
    texts = [jax.__version__.encode(), target, *map(Path.read_bytes, sources)]

    def build(path):
        flags = ["-Wall", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
        flags += ["-isystem", jax.ffi.include_dir(), "-o", path]
        units = [x for x in sources if x.suffix == ".cpp"]
        subprocess.run([*compiler, *flags, *units, "-ldl"], check=True)

    path = cached_file("standin", texts, build)
    loaded = ctypes.CDLL(str(path))
    loaded.standin_declare.argtypes = ctypes.c_uint64, ctypes.c_uint64, ctypes.c_bool
    return loaded


def controls():
    return Controls.in_dll(library(), "standin_controls")


def counted(call):
    """The counts of `call()`, which is made once before so that no first use is among them.

    Divert its library first. Results start on a line, as on a device; see `aligned` for operands.
    """
    driver = controls()
    call()
    driver.reset()
    driver.counting = True
    try:
        call()
        return Controls.from_buffer_copy(driver)
    finally:
        driver.reset()


def _empty(shape, dtype):
    """It starts on a multiple of 256 bytes, as a device's allocations do, and holds NaN."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.full(size + 256, 255, np.uint8)
    return memory[-memory.ctypes.data % 256 :][:size].view(dtype).reshape(shape)


def aligned(x):
    """A copy of a NumPy array that lies as it would on a device."""
    copy = _empty(x.shape, x.dtype)
    copy[...] = x
    return copy


def _declaring(memory, bounds):
    """The same memory, which tells the driver where each array starts and ends: `bounds(x)`."""

    def declare(x, writable):
        start, end = bounds(x)
        library().standin_declare(start, end - start, writable)
        return x

    return replace(
        memory,
        allocate=lambda like, shape: declare(memory.allocate(like, shape), True),
        address=lambda x: memory.address(declare(x, False)),
    )


def _layout(x):
    if not isinstance(x, np.ndarray):
        return type(x)
    return x.shape, x.dtype, tuple(stride // x.itemsize for stride in x.strides)


class OnDevice(NumpyBackend):
    """Stands where CuPy does."""

    def __init__(self, empty):
        super().__init__(np)
        memory = DeviceMemory(
            _layout,
            allocate=lambda like, shape: empty(shape, like.dtype),
            address=lambda x: x.ctypes.data,
            stream=lambda: STREAM,
            gpu=Gpu(0, NUMPY.compute),
        )
        self._memory = _declaring(memory, byte_bounds)

    def memory(self):
        return self._memory


def divert_numpy(patch, empty=_empty):
    backend = OnDevice(empty)
    patch.setattr(_inputs, "shortcut_for", lambda x, general: general)
    patch.setattr(_inputs, "NUMPY", backend)
    return backend


def _tensor_bounds(x):
    last = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
    return x.data_ptr(), x.data_ptr() + (last + 1) * x.itemsize


def divert_torch(patch, declare=True):
    """CPU tensors stand for CUDA ones. Only PyTorch's own answer about the stream is made up.

    Without `declare`, no launch can run, but a call costs the host no more than it really does.
    """
    import torch

    from batched_expm._backends.torch import memory

    on_device = memory.on_gpu(torch.device("cpu"), 0)
    on_device = _declaring(on_device, _tensor_bounds) if declare else on_device
    patch.setattr(memory, "on", lambda device: on_device)
    patch.setattr(torch._C, "_cuda_getCurrentRawStream", {0: STREAM}.get, raising=False)


def divert_jax(patch):
    """JAX's CPU devices stand for GPUs. Clear its caches before and after."""
    from batched_expm._backends.jax import foreign, primitives

    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    real = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(
        cpu.extension.xla_cuda_handler(), None
    )
    ctypes.c_void_p.in_dll(library(), "standin_real_handler").value = real
    ctypes.c_void_p.in_dll(library(), "standin_xla_stream").value = STREAM
    handler, destination = jax.ffi.pycapsule(library().standin_xla_handler), primitives._destination
    patch.setattr(foreign, "_handler", lambda platform: (handler, "cpu"))
    patch.setattr(foreign, "_ordinals", lambda: range(jax.device_count()))
    patch.setattr(primitives, "_destination", lambda x: destination(x)._replace(platform="cuda"))
