"""CuPy, which also compiles and launches the CUDA kernel for PyTorch."""

from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx
import numpy as np

from .._arithmetic import Array, Arrays
from .._engines import cuda
from .._operations.base import Task
from .base import Backend


def compile_kernel(variant: cuda.Variant, device: int, stream: Callable[[], Any]) -> cuda.Launch:
    """`stream()` gives the stream to launch on, as a CuPy stream or by the CUDA stream protocol."""
    kernel = cupy.RawKernel(cuda.source(), cuda.ENTRY, variant.options)
    with cupy.cuda.Device(device):
        kernel.compile()

    def launch(blocks: int, argument: np.ndarray) -> None:
        with cupy.cuda.Device(device), cupy.cuda.Stream.from_external(stream()):
            kernel((blocks,), (variant.block,), (argument,))

    return launch


class CupyBackend(Backend):
    """CuPy works on the current device, so each way in makes the arrays' device current."""

    def __init__(self, device: Any) -> None:
        super().__init__(xp, device, on_host=False)

    @property
    def name(self) -> str:
        return "cupy"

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

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        return cuda.run(task, self, operands)

    def locate(self, x: Array) -> tuple[int, tuple[int, ...]]:
        return x.data.ptr, tuple(stride // x.itemsize for stride in x.strides)

    def compile(self, variant: cuda.Variant) -> cuda.Launch:
        return compile_kernel(variant, self.device.id, cupy.cuda.get_current_stream)

    def lowers_float32(self, like: Array) -> bool:
        kinds = cupy._core._routines_linalg
        lowered = (kinds.COMPUTE_TYPE_TF32, kinds.COMPUTE_TYPE_FP16, kinds.COMPUTE_TYPE_BF16)
        return cupy._core.get_compute_type(like.dtype) in lowered

    def solve_pages(self, a: Array, b: Array) -> Array:
        with cupyx.errstate(linalg="ignore"):  # its check would read the device, and raise
            return cupy.linalg.solve(a, b)

    def power_of_two(self, k: Array) -> Array:
        return cupy.ldexp(cupy.ones_like(k), k.astype(cupy.int32))
