"""PyTorch: conversions, full-precision products and the way into the kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from .._arithmetic import Array, Arrays, batch_shape
from .._kernels import cpu
from .._task import Task
from .base import Backend

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


@torch.compiler.assume_constant_result
def _lowers_float32(device_type: str) -> bool:
    """Whether the user has allowed TF32 or bfloat16 inside float32 products."""
    settings: Any = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return device_type != "mps" and settings.matmul.fp32_precision not in ("ieee", "none")


def is_plain(x: Array) -> bool:
    """Whether a tensor is just its data: no tracer, subclass or `torch.func` wrapper."""
    return (
        type(x) in (torch.Tensor, torch.nn.Parameter)
        and torch._C._has_storage(x)
        and not (x.is_meta or x._is_zerotensor() or torch._is_functional_tensor(x))
    )


def is_traced() -> bool:
    """Whether something records or transforms the operations that run."""
    return bool(
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._get_tracing_state()
    )


class TorchBackend(Backend):
    chunk_entries = 2**18

    @classmethod
    def of(cls, x: Array) -> "TorchBackend":
        return cls(xp, x.device, not is_traced() and x.is_cpu and is_plain(x))

    @property
    def name(self) -> str:
        return "torch"

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(f"{name} is a sparse or nested tensor; pass a dense one (.to_dense())")
        if isinstance(x, torch.masked.MaskedTensor):
            raise TypeError(f"{name} is a masked tensor; fill the masked entries with .to_tensor()")
        return str(x.dtype)[len("torch.") :], False

    def default_float(self) -> str:
        return str(torch.get_default_dtype())[len("torch.") :]

    def has_float64(self) -> bool:
        return bool(self.device.type != "mps")

    def convert(self, x: Any, dtype: str) -> Array:
        target = getattr(torch, dtype)
        if isinstance(x, torch.Tensor):
            return x if x.dtype == target else x.to(target)
        if isinstance(x, np.ndarray):  # the copy is native, writable and has positive strides
            return torch.from_numpy(np.array(x, dtype, order="C")).to(self.device)
        # As a product, a Python float stays an input of compiled code instead of a constant.
        return torch.ones((), dtype=target, device=self.device) * x

    def allocate(self, like: Array, shape: tuple[int, ...]) -> Array:
        return like.new_empty(shape)

    def own(self, x: Array) -> Array:
        return x.contiguous()

    def evaluate(self, task: Task, *operands: Array) -> Arrays:
        from .torch_autograd import evaluate

        return evaluate(self, task, operands)

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        if self.device.type == "cuda":
            return self._run_cuda_kernel(task, operands)
        if self.device.type != "cpu":
            return f"{self.device.type} tensors have none"
        views = tuple([x if x is None else x.numpy(force=True) for x in operands])
        if obstacle := cpu.obstacle(task, views):
            return obstacle
        threads = torch.get_num_threads()
        results = [
            torch.empty(s, dtype=operands[0].dtype, device="cpu") for s in cpu.shapes(task, views)
        ]
        cpu.run(task, views, tuple([x.numpy() for x in results]), threads)
        return tuple(results)

    def _run_cuda_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        try:
            from .cupy import run_on_tensors
        except ImportError:
            return "CUDA tensors reach it through CuPy, which is not installed"
        return run_on_tensors(task, operands)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        return function(self, *operands)

    def _at_full_precision(self, function: Callable[..., Array], a: Array, b: Array) -> Array:
        """Widening instead of switching TF32 off leaves other threads' settings alone."""
        kind = self.device.type
        if a.dtype in _WIDER and _lowers_float32(kind):
            return function(a.to(_WIDER[a.dtype]), b.to(_WIDER[a.dtype])).to(a.dtype)
        if kind != "meta" and torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):
                return function(a, b)
        return function(a, b)

    def matmul(self, a: Array, b: Array) -> Array:
        return self._at_full_precision(torch.matmul, a, b)

    def solve(self, a: Array, b: Array) -> Array:
        # With equal batch axes, b is never taken for a stack of vectors.
        batch = batch_shape(a, b)
        a, b = self.spread(a, batch), self.spread(b, batch)
        return self._at_full_precision(lambda a, b: torch.linalg.solve_ex(a, b)[0], a, b)

    def power_of_two(self, k: Array) -> Array:
        if self.device.type == "cpu":
            return torch.exp2(k)
        # Devices do not promise an exact exp2, so the bits are written directly.
        precision = self.precision(k)
        bits = k.to(torch.int32 if k.dtype == torch.float32 else torch.int64)
        return ((bits + precision.max_exponent) << (precision.digits - 1)).view(k.dtype)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def concat(self, parts: list[Array], axis: int) -> Array:
        return torch.cat(parts, axis)  # `is_grads_batched` knows this name, and not `concat`

    def take(self, pages: Array, indices: Array) -> Array:
        return pages.index_select(0, indices)
