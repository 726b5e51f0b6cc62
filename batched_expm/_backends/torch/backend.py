"""PyTorch: conversions, chunks and the way into the kernels."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch

from ..._arithmetic import Array, Arrays, Shape, Step
from ..._engines import calls
from ..._engines.memory import DeviceMemory, Memory
from ..._operations.base import Task
from ..base import Backend
from ..chunks import even_share
from . import memory
from .arithmetic import TorchArithmetic
from .probes import is_hidden, is_jit_tracing, is_plain, is_traced

_SORTED_PAGES = 2**20  # beyond this, the sort alone would outgrow the scratch allowed


class TorchBackend(TorchArithmetic, Backend):
    host_chunk_bytes = 7 * 2**18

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
            raise TypeError(f"{name} is a masked tensor; give it values with .to_tensor(torch.nan)")
        return self.dtype_name(x), False

    def dtype_name(self, x: Array) -> str:
        return str(x.dtype)[len("torch.") :]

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
        if not torch.compiler.is_compiling() and is_jit_tracing():
            # TorchScript's autocast would take the product below to double precision.
            return torch.full((), x, dtype=target, device=self.device)
        # As a product, a Python float stays an input of compiled code instead of a constant.
        return torch.ones((), dtype=target, device=self.device) * x

    def allocate(self, like: Array, shape: tuple[int, ...]) -> Array:
        return like.new_empty(shape)

    def own(self, x: Array) -> Array:
        return x.contiguous().detach()  # autograd forbids writing to a Function's views

    def contiguous(self, x: Array) -> Array:
        return x.contiguous()

    def unmasked(self, x: Array) -> Array:
        if not isinstance(x, torch.masked.MaskedTensor):
            return x
        return torch.where(x.get_mask(), x.get_data(), torch.nan)

    @staticmethod
    def signature(x: Array) -> Any:
        return (x.shape, x.dtype, x.device) if is_plain(x) and not is_traced() else None

    def takes_scalars(self) -> bool:
        return not is_traced()

    def memory(self) -> Memory | str:
        return memory.on(self.device)

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        return super().run_kernel(task, tuple(map(memory.resolved, operands)))

    def is_fused(self, task: Task, operands: Arrays) -> bool:
        """Whether a CUDA kernel takes the task. It looks at shapes alone."""
        found = self.memory()
        if not isinstance(found, DeviceMemory) or task.operation.order(operands) == 0:
            return False
        dtype = self.common_dtype([self.dtype_name(x) for x in operands if x is not None])[0]
        return not calls.refusal(task, operands, dtype, found.gpu)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        return function(self, *operands)

    def in_chunks(
        self, function: Step, operands: Arrays, entries: int, sums: Sequence[Shape] = ()
    ) -> Arrays:
        """A single stack is sorted by norm, since a chunk costs what its hardest page does."""
        a, *others = operands
        if is_hidden(a):  # a tracer would unroll the chunks
            return function(*operands)
        pages = self.chunk_pages(a, entries)
        alone = len(others) == 1 and others[0] is None and a.ndim == 3
        if not (self.on_host and alone and pages < len(a) <= _SORTED_PAGES):
            return super().in_chunks(function, operands, entries, sums)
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
