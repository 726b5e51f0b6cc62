"""A stand-in for the CUDA driver, on which the real launcher runs NVRTC's real PTX.

Its device memory is host memory, so arrays on the CPU stand for arrays on a GPU.
"""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import jax
import numpy as np

from batched_expm import _inputs
from batched_expm._backends.numpy import NUMPY, NumpyBackend
from batched_expm._engines import cpu
from batched_expm._engines.memory import DeviceMemory, Gpu

HERE = Path(__file__).parent
STREAM = 0x57EA
_GUARD = 7


class Controls(ctypes.Structure):
    """`Controls` in driver.cpp, with its `Counts`."""

    _names = "backwards capturing allocation_error launches other_calls stream device"
    _counts = "instructions multiplications shared_loads barriers global_bytes global_sectors"
    _fields_ = (
        *((name, ctypes.c_int64) for name in f"{_names} {_counts}".split()),
        ("message", ctypes.c_char * 256),
    )

    def reset(self):
        ctypes.memset(ctypes.addressof(self), 0, ctypes.sizeof(self))


@cache
def library():
    """Once loaded, it is what `libcuda.so.1` means in this process."""
    sources = sorted([*HERE.glob("*.h"), *HERE.glob("*.cpp")])
    digest = hashlib.sha256(b"".join([jax.__version__.encode(), *map(Path.read_bytes, sources)]))
    path = HERE.parents[1] / "build" / f"standin-{digest.hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            flags = [
                "-std=c++17",
                "-O1",
                "-fwrapv",
                "-ffp-contract=off",
                "-Wall",
                "-shared",
                "-fPIC",
            ]
            flags += ["-Wl,-soname,libcuda.so.1", "-isystem", jax.ffi.include_dir()]
            units = [x for x in sources if x.suffix == ".cpp"]
            subprocess.run(["c++", *flags, *units, "-o", f"{folder}/built", "-ldl"], check=True)
            os.replace(f"{folder}/built", path)
    return ctypes.CDLL(str(path))


def controls():
    return Controls.in_dll(library(), "standin_controls")


def _layout(x):
    if not isinstance(x, np.ndarray):
        return type(x)
    return x.shape, x.dtype, tuple(stride // x.itemsize for stride in x.strides)


class OnDevice(NumpyBackend):
    """Stands where CuPy does. Each result lies between guards, which `guards_hold` checks."""

    def __init__(self):
        super().__init__(np)
        self.guards = []
        self._memory = DeviceMemory(
            _layout, self.guarded, lambda x: x.ctypes.data, lambda: STREAM, Gpu(0, NUMPY.compute)
        )

    def guarded(self, like, shape):
        size, margin = int(np.prod(shape)), 4096
        memory = np.full(size + 2 * margin, _GUARD, like.dtype)
        self.guards += [memory[:margin], memory[-margin:]]
        return memory[margin:-margin].reshape(shape)

    def guards_hold(self):
        return all((guard == _GUARD).all() for guard in self.guards)

    def memory(self):
        return self._memory


def divert_numpy(patch):
    backend = OnDevice()
    patch.setattr(_inputs, "shortcut_for", lambda x, general: general)
    patch.setattr(_inputs, "NUMPY", backend)
    return backend


def divert_torch(patch):
    """CPU tensors stand for CUDA ones. Only PyTorch's own answer about the stream is made up."""
    import torch

    from batched_expm._backends.torch import memory

    on_device = memory.on_gpu(torch.device("cpu"), 0)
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
