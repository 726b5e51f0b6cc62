"""PyTorch: products at full precision, and the operations that it does faster its own way."""

from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from ..._arithmetic import Arithmetic, Array, Sums
from .probes import has_derivative, is_traced


def lowers_float32(device_type: str) -> bool:
    """Whether the user has allowed TF32 or bfloat16 inside float32 products."""
    settings: Any = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return device_type != "mps" and settings.matmul.fp32_precision not in ("ieee", "none")


class TorchArithmetic(Arithmetic):
    def __init__(self, device: Any, on_host: bool) -> None:
        super().__init__(xp, device, on_host)

    def has_float64(self) -> bool:
        if self.device.type == "xpu":  # Intel's consumer GPUs have none
            return bool(torch.xpu.get_device_properties(self.device).has_fp64)
        return bool(self.device.type != "mps")

    def lowers_float32(self, like: Array) -> bool:
        return lowers_float32(self.device.type) and self.has_float64()

    def at_full_precision(self, function: Callable[..., Array], a: Array, b: Array) -> Array:
        kind = self.device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return super().at_full_precision(function, a, b)
        if (a.requires_grad or b.requires_grad) and self.has_float64():
            return self.widened(function, a, b)  # the backward pass may be under autocast too
        with torch.autocast(kind, enabled=False):
            return super().at_full_precision(function, a, b)

    def combine(self, weights: Array, terms: Sequence[Array]) -> Sums:
        if not self.on_host:
            return super().combine(weights, terms)
        # On the CPU a batch of thin products is slower than these passes through the cache.
        terms, count = torch.broadcast_tensors(*terms), len(terms)
        used = weights.reshape(-1, *weights.shape[-2:]).abs().sum(0).tolist()
        factors = weights.flatten(-2)[..., None, None].unbind(-3)

        def total(row: int, base: Array | None) -> Array:
            first, *rest = [k for k in range(count) if used[row][k]] or [0]
            term, factor = terms[first], factors[row * count + first]
            found = term * factor if base is None else torch.addcmul(base, term, factor)
            for k in rest:
                found.addcmul_(terms[k], factors[row * count + k])
            return found

        return total

    def add_scaled(self, total: Array, factor: Array, x: Array) -> Array:
        return total.addcmul_(x, factor)

    def add_diagonal(self, x: Array, row: Array) -> Array:
        if not self.on_host:  # where the masked loop still needs the old x
            return torch.addcmul(x, row, self.eye(x))
        x = x.contiguous()  # a broadcast view cannot be written to
        x.diagonal(0, -2, -1).add_(row[..., 0, :])
        return x

    def matmul(self, a: Array, b: Array) -> Array:
        # Here and below, array-api-compat's wrappers would cost more than a small operation.
        return self.at_full_precision(torch.matmul if a.dtype == b.dtype else xp.matmul, a, b)

    def at_least(self, x: Array, bound: float) -> Array:
        return x.clamp_min(bound)

    def at_most(self, x: Array, bound: float) -> Array:
        return x.clamp_max(bound)

    def maybe(self, mask: Array) -> bool:
        return not self.on_host or bool(mask.any())

    def solve_pages(self, a: Array, b: Array) -> Array:
        if is_traced() or has_derivative(a) or has_derivative(b):
            # The forward-mode rule of `solve` gives wrong second derivatives.
            return torch.linalg.inv_ex(a)[0] @ b
        return torch.linalg.solve_ex(a, b)[0]

    def table(self, values: Any, like: Array) -> Array:
        if self.on_host:
            return torch.from_numpy(np.array(values)).to(like.dtype)
        on_cpu = torch.tensor(np.asarray(values).tolist(), dtype=like.dtype, device="cpu")
        # A blocking copy waits for the stream, but only CUDA is known to stage a temporary safely.
        return on_cpu.to(self.device, non_blocking=self.device.type == "cuda")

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
