"""CuPy."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx
import numpy as np

from .._arithmetic import Array, Arrays
from .._engines.memory import DeviceMemory, Gpu, Memory
from .._operations.base import Task
from .base import Backend
from .numpy import NUMPY
from .releases import require

require(cupy)

# CuPy's own is exp(z) - 1, which loses every digit of a small z.
_complex_expm1 = cupy.ElementwiseKernel(
    "T z",
    "T w",
    """const auto x = z.real(), y = z.imag(), s = sin(y / 2);
    w = fabs(x) < 1 ? T(expm1(x) * cos(y) - 2 * s * s, exp(x) * sin(y)) : exp(z) - T(1);""",
    "batched_expm_expm1",
)


@cache
def _memory(ordinal: int) -> DeviceMemory:
    def layout(x: Any) -> Any:
        if not isinstance(x, cupy.ndarray) or x.device.id != ordinal:
            return type(x)
        if any(stride % x.itemsize for stride in x.strides):
            return type(x)
        return x.shape, x.dtype, tuple([stride // x.itemsize for stride in x.strides])

    return DeviceMemory(
        layout,
        allocate=lambda like, shape: cupy.empty(shape, like.dtype),
        address=lambda x: x.data.ptr,
        stream=lambda: cupy.cuda.get_current_stream(ordinal).ptr,
        gpu=Gpu(ordinal, NUMPY.compute),
    )


class CupyBackend(Backend):
    """CuPy works on the current device, so each way in makes the arrays' device current."""

    def __init__(self, device: Any) -> None:
        super().__init__(xp, device, on_host=False)

    @property
    def name(self) -> str:
        return "cupy"

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        return self.describe_plain(name, x)[1], False

    def has_float64(self) -> bool:
        return True

    def convert(self, x: Any, dtype: str) -> Array:
        with cupy.cuda.Device(self.device):
            return cupy.asarray(x if isinstance(x, cupy.ndarray) else np.asarray(x, dtype), dtype)

    def evaluate(self, task: Task, operands: Arrays) -> Arrays:
        with cupy.cuda.Device(self.device):
            return self.compute(task, operands)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        with cupy.cuda.Device(self.device):
            return super().map_pages(function, operands, shapes)

    def own(self, x: Array) -> Array:
        return cupy.ascontiguousarray(x)

    @staticmethod
    def signature(x: Array) -> Any:
        return x.shape, x.dtype, x.device.id

    def takes_scalars(self) -> bool:
        return True

    def memory(self) -> Memory | str:
        if cupy.cuda.runtime.is_hip:
            return "it is written for NVIDIA's CUDA, and this CuPy runs on AMD's ROCm"
        return _memory(self.device.id)

    def lowers_float32(self, like: Array) -> bool:
        kinds = cupy._core._routines_linalg
        lowered = (kinds.COMPUTE_TYPE_TF32, kinds.COMPUTE_TYPE_FP16, kinds.COMPUTE_TYPE_BF16)
        return cupy._core.get_compute_type(like.dtype) in lowered

    def solve_pages(self, a: Array, b: Array) -> Array:
        with cupyx.errstate(linalg="ignore"):  # its check would read the device, and raise
            return cupy.linalg.solve(a, b)

    def expm1(self, z: Array) -> Array:
        return _complex_expm1(z) if self.is_complex(z) else cupy.expm1(z)

    def power_of_two(self, k: Array) -> Array:
        return cupy.ldexp(cupy.ones_like(k), k.astype(cupy.int32))
