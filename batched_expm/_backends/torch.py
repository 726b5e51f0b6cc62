"""PyTorch: conversions, full-precision products and the way into the kernels."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch
from torch.autograd import forward_ad

from .._arithmetic import Array, Arrays, Step
from .._kernels import cpu, cuda
from .._task import Task
from .base import Backend, even_share

_SORTED_PAGES = 2**20  # beyond this, the sort alone would outgrow the scratch allowed


@cache
def _has_cupy() -> bool:
    return torch.version.hip is None and find_spec("cupy") is not None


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


def has_derivative(x: Array | None) -> bool:
    return x is not None and (
        (x.requires_grad and torch.is_grad_enabled())
        or forward_ad.unpack_dual(x).tangent is not None
    )


class TorchBackend(Backend):
    chunk_bytes = 9 * 2**18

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

    def describe_plain(self, name: str, x: Array) -> tuple[Array, str]:
        if not torch.compiler.is_dynamo_compiling():
            return super().describe_plain(name, x)
        x = torch.from_numpy(x).to(self.device)  # Dynamo cannot read a NumPy array's dtype
        return x, self.describe(name, x)[0]

    def peek(self, x: Array) -> Array | None:
        return x.numpy(force=True) if self.on_host and is_plain(x) else None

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
        from batched_expm._backends.torch_autograd import evaluate

        return evaluate(self, task, operands)

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        if self.device.type == "cuda":
            if not _has_cupy():
                return "CUDA tensors reach it through CuPy, which is not installed"
            resolved = [x if x is None else x.resolve_conj().resolve_neg() for x in operands]
            return cuda.run(task, self, tuple(resolved))
        if self.device.type != "cpu":
            return f"{self.device.type} tensors have none"
        views = tuple([x if x is None else x.numpy(force=True) for x in operands])
        if obstacle := cpu.obstacle(task, views):
            return obstacle
        results = [operands[0].new_empty(shape) for shape in cpu.shapes(task, views)]
        cpu.run(task, views, tuple([x.numpy() for x in results]), torch.get_num_threads())
        return tuple(results)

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

    def lowers_float32(self, like: Array) -> bool:
        return _lowers_float32(self.device.type)

    def at_full_precision(self, function: Callable[..., Array], a: Array, b: Array) -> Array:
        kind = self.device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return super().at_full_precision(function, a, b)
        if (a.requires_grad or b.requires_grad) and self.has_float64():
            return self.widened(function, a, b)  # the backward pass may be under autocast too
        with torch.autocast(kind, enabled=False):
            return super().at_full_precision(function, a, b)

    def in_chunks(self, function: Step, operands: Arrays, entries: int) -> Arrays:
        """A lone stack is cut by norm, since a chunk costs what its most demanding page does."""
        a, *others = operands
        pages = self.chunk_pages(a, entries)
        alone = len(others) == 1 and others[0] is None and a.ndim == 3
        if not (self.on_host and alone and pages < len(a) <= _SORTED_PAGES):
            return super().in_chunks(function, operands, entries)
        order = torch.linalg.vector_norm(a, dim=(1, 2)).argsort()
        results: list[Array] = []
        for chunk in order.split(even_share(len(a), pages)):
            parts = function(self.take(a, chunk), None)
            results = results or [x.new_empty((len(a), *x.shape[1:])) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result.index_copy_(0, chunk, part)
        return tuple(results)

    def combine(self, weights: Array, terms: Sequence[Array]) -> list[Array]:
        if not self.on_host:
            return super().combine(weights, terms)
        # On the CPU a batch of thin products is slower than these passes through the cache.
        terms, sums = torch.broadcast_tensors(*terms), []
        for row in weights[..., None, None].unbind(-4):
            first, *rest = row.unbind(-3)
            sums.append(terms[0] * first)
            for weight, term in zip(rest, terms[1:], strict=True):
                sums[-1].addcmul_(term, weight)
        return sums

    def solve_pages(self, a: Array, b: Array) -> Array:
        if is_traced() or has_derivative(a) or has_derivative(b):
            # The forward-mode rule of `solve` gives wrong second derivatives.
            return torch.linalg.inv_ex(a)[0] @ b
        return torch.linalg.solve_ex(a, b)[0]

    def table(self, values: Any, like: Array) -> Array:
        on_cpu = torch.tensor(np.asarray(values).tolist(), dtype=like.dtype, device="cpu")
        return on_cpu.to(self.device, non_blocking=True)  # a blocking copy waits for the stream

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
