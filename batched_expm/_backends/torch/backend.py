"""PyTorch: conversions, chunks and the way into the kernels."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch

from ..._arithmetic import Array, Arrays, Shape, Step
from ..._engines import cpu, cuda
from ..._operations.base import Task
from ..base import Backend
from ..chunks import even_share
from ..numpy import NUMPY
from .arithmetic import TorchArithmetic
from .probes import is_hidden, is_plain, is_traced

_SORTED_PAGES = 2**20  # beyond this, the sort alone would outgrow the scratch allowed


def _view(x: Array) -> Any:
    """A NumPy view would be slower, and would fix the size of the storage for good."""
    if not isinstance(x, torch.Tensor):
        return x
    address, offset = x.data_ptr(), x.storage_offset()
    # A tensor whose storage has been freed lies at its bare offset.
    return 0 if offset and address == offset * x.itemsize else address, x.shape, x.stride()


MEMORY = cpu.Memory(lambda like, shape: like.new_empty(*shape), _view, torch.get_num_threads)


def cuda_ordinal(device: torch.device) -> int | str:
    """The CUDA device that tensors are on, or why they are on none."""
    if device.type != "cuda":
        return f"{device.type} tensors have none"
    if torch.version.hip is not None:
        return "it is written for NVIDIA's CUDA, and this PyTorch runs on AMD's ROCm"
    return int(device.index)


def cuda_stream(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


def _device_view(x: Array) -> cuda.View:
    return cuda.View(x.data_ptr(), x.shape, x.stride())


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
            raise TypeError(f"{name} is a masked tensor; fill the masked entries with .to_tensor()")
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
        # As a product, a Python float stays an input of compiled code instead of a constant.
        return torch.ones((), dtype=target, device=self.device) * x

    def allocate(self, like: Array, shape: tuple[int, ...]) -> Array:
        return like.new_empty(shape)

    def own(self, x: Array) -> Array:
        return x.contiguous().detach()  # autograd forbids writing to a Function's views

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        ordinal, dtype = cuda_ordinal(self.device), self.dtype_name(operands[0])
        if isinstance(ordinal, str) and not operands[0].is_cpu:
            return ordinal
        resolved = tuple([x if x is None else x.resolve_conj().resolve_neg() for x in operands])
        if isinstance(ordinal, str):
            return cpu.run(task, MEMORY, resolved, dtype)
        place = cuda.Place(ordinal, cuda_stream(self.device), _device_view, self.allocate)
        return cuda.run(task, place, resolved, dtype, NUMPY.compute)

    def is_fused(self, task: Task, operands: Arrays) -> bool:
        """Whether a CUDA kernel will take the task. It looks at shapes alone."""
        ordinal = cuda_ordinal(self.device)
        if isinstance(ordinal, str) or task.engine == "portable" or task.method is not None:
            return False
        n, dtype = int(task.operation.order(operands)), self.dtype_name(operands[0])
        return n > 0 and not isinstance(cuda.prepare(task, n, dtype, ordinal, NUMPY.compute), str)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        return function(self, *operands)

    def in_chunks(
        self, function: Step, operands: Arrays, entries: int, sums: Sequence[Shape] = ()
    ) -> Arrays:
        """A lone stack is cut by norm, since a chunk costs what its most demanding page does."""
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
