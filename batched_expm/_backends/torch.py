"""PyTorch: conversions, chunks and the way into the kernels."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
import torch
from torch import get_num_threads

from .._arithmetic import Array, Arrays, Step
from .._kernels import cpu, cuda
from .._task import Task
from .base import Backend, Shortcut, even_share
from .torch_arithmetic import TorchArithmetic
from .torch_probes import is_plain, is_traced, is_watched

_SORTED_PAGES = 2**20  # beyond this, the sort alone would outgrow the scratch allowed


@cache
def _has_cupy() -> bool:
    return torch.version.hip is None and find_spec("cupy") is not None


class TorchBackend(TorchArithmetic, Backend):
    chunk_bytes = 7 * 2**18

    @classmethod
    def of(cls, x: Array) -> Self:
        return cls(x.device, not is_traced() and x.is_cpu and is_plain(x))

    @property
    def name(self) -> str:
        return "torch"

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(f"{name} is a sparse or nested tensor; pass a dense one (.to_dense())")
        if isinstance(x, torch.masked.MaskedTensor):
            raise TypeError(f"{name} is a masked tensor; fill the masked entries with .to_tensor()")
        return str(x.dtype)[len("torch.") :], False

    def describe_plain(self, name: str, x: Array) -> tuple[Array, str]:
        if not torch.compiler.is_dynamo_compiling():
            return super().describe_plain(name, x)
        x = torch.from_numpy(x).to(self.device)  # Dynamo cannot read a NumPy array's dtype
        return x, self.describe(name, x)[0]

    def peek(self, x: Array) -> Array | None:
        # A view would fix the size of the user's storage for good.
        return x.clone().numpy(force=True) if self.on_host and is_plain(x) else None

    def default_float(self) -> str:
        return str(torch.get_default_dtype())[len("torch.") :]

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
        return x.contiguous().detach()  # autograd forbids writing to a Function's views

    @staticmethod
    def shortcut(general: Step) -> Shortcut:
        def run(task: Task, a: Array, t: Any, operand: Any) -> Arrays | None:
            return None if is_watched() else cpu.run(task, a, t, operand, get_num_threads())

        return run

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        kind = self.device.type
        if kind not in ("cpu", "cuda"):
            return f"{kind} tensors have none"
        if kind == "cuda" and not _has_cupy():
            return "CUDA tensors reach it through CuPy, which is not installed"
        resolved = tuple([x if x is None else x.resolve_conj().resolve_neg() for x in operands])
        if kind == "cuda":
            return cuda.run(task, self, resolved)
        return cpu.run_checked(task, get_num_threads(), resolved)

    def locate(self, x: Array) -> tuple[int, tuple[int, ...]]:
        return x.data_ptr(), x.stride()

    def compile(self, variant: cuda.Variant) -> cuda.Launch:
        from .cupy import compile_kernel

        stream = partial(torch.cuda.current_stream, self.device)
        return compile_kernel(variant, self.device.index, stream)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        return function(self, *operands)

    def in_chunks(self, function: Step, operands: Arrays, entries: int) -> Arrays:
        """A lone stack is cut by norm, since a chunk costs what its most demanding page does."""
        a, *others = operands
        pages = self.chunk_pages(a, entries)
        alone = len(others) == 1 and others[0] is None and a.ndim == 3
        if not (self.on_host and alone and pages < len(a) <= _SORTED_PAGES):
            return super().in_chunks(function, operands, entries)
        # The norms' leading bits are enough, and integers sort several times faster.
        norms = torch.linalg.vector_norm(a, dim=(1, 2)).float()
        order = (norms.view(torch.int32) >> 20).argsort(stable=True)
        results: list[Array] = []
        for chunk in order.split(even_share(len(a), pages)):
            with torch.inference_mode():  # saves a sixth of the cost of each small operation
                parts = function(self.take(a, chunk), None)
            results = results or [x.new_empty((len(a), *x.shape[1:])) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result.index_copy_(0, chunk, part)
        return tuple(results)
