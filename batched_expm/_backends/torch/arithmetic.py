"""PyTorch: products at full precision, and the operations that it does faster its own way."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from ..._arithmetic import Arithmetic, Array, Shape, Sums
from . import namespace as xp
from .probes import has_derivative, is_hidden, is_legacy_batched, is_traced

_SUMMED = 4096
_HAS_FINE_SETTINGS = hasattr(torch._C, "_get_fp32_precision_getter")  # from PyTorch 2.9


def lowers_float32(device_type: str) -> bool:
    """Whether the user has allowed TF32 or bfloat16 inside float32 products."""
    settings: Any = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    if not _HAS_FINE_SETTINGS:
        return torch.get_float32_matmul_precision() != "highest"
    return settings.matmul.fp32_precision not in ("ieee", "none")


class TorchArithmetic(Arithmetic):
    def __init__(self, device: Any, on_host: bool) -> None:
        super().__init__(xp, device, on_host)

    def has_float64(self) -> bool:
        if self.device.type == "xpu":  # Intel's consumer GPUs have none
            return bool(torch.xpu.get_device_properties(self.device).has_fp64)
        return bool(self.device.type != "mps")

    def lowers_float32(self, like: Array) -> bool:
        return self.has_float64() and lowers_float32(self.device.type)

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
        return self.at_full_precision(torch.matmul if a.dtype == b.dtype else self.xp.matmul, a, b)

    def identity(self, n: int, dtype: Any) -> Array:
        return torch.eye(n, dtype=dtype, device=self.device)

    def at_least(self, x: Array, bound: float) -> Array:
        return x.clamp_min(bound)

    def at_most(self, x: Array, bound: float) -> Array:
        return x.clamp_max(bound)

    def clip(self, x: Array, low: float, high: float) -> Array:
        return x.clamp(low, high)

    def indicator(self, x: Array, bound: Array) -> Array:
        if is_hidden(x) or is_traced():  # `func.linearize` drops what is written in place
            return super().indicator(x, bound)
        return torch.gt(x, bound, out=torch.empty_like(x))

    def largest_part(self, x: Array) -> Array:
        if self.on_host or x.is_complex():
            return super().largest_part(x)
        return torch.linalg.vector_norm(x, torch.inf, (-2, -1), keepdim=True)

    def fill(self, mask: Array, value: complex, x: Array) -> Array:
        return (
            x.masked_fill(mask, value)
            if mask.shape[:-2] == x.shape[:-2]
            else super().fill(mask, value, x)
        )

    def maybe(self, mask: Array) -> bool:
        return not self.on_host or bool(mask.any())

    def solve_pages(self, a: Array, b: Array) -> Array:
        if is_traced() or has_derivative(a) or has_derivative(b):
            # The forward-mode rule of `solve` gives wrong second derivatives.
            return torch.linalg.inv_ex(a)[0] @ b
        return torch.linalg.solve_ex(a, b)[0]

    def solve_triangular(self, t: Array, b: Array, lower: bool) -> Array:
        def solve(t: Array, b: Array) -> Array:
            return torch.linalg.solve_triangular(t, b, upper=not lower)

        return self.at_full_precision(solve, t, b)

    def has_qr(self) -> bool:
        return bool(self.device.type != "mps")

    def qr(self, x: Array, with_q: bool) -> tuple[Array, Array]:
        q, r = torch.linalg.qr(x, "reduced" if with_q else "r")
        return q, r

    def table(self, values: Any, like: Array) -> Array:
        if self.on_host:
            return torch.from_numpy(np.array(values)).to(like.dtype)
        on_cpu = torch.tensor(np.asarray(values).tolist(), dtype=like.dtype, device="cpu")
        # A blocking copy waits for the stream, but only CUDA is known to stage a temporary safely.
        return on_cpu.to(self.device, non_blocking=self.device.type == "cuda")

    def trusts_exp2(self) -> bool:
        return bool(self.device.type == "cpu")

    def power_of_two(self, k: Array) -> Array:
        return torch.exp2(k) if self.trusts_exp2() else self._from_bits(k, 1)

    def scale_down(self, x: Array, k: Array) -> Array:
        return x * (torch.exp2(-k) if self.trusts_exp2() else self._from_bits(k, -1))

    def _from_bits(self, k: Array, sign: int) -> Array:
        """2^(sign k), for devices, which do not promise an exact exp2."""
        precision = self.precision(k)
        unit = 2.0 ** (precision.digits - 1)
        bits = torch.rsub(k, precision.max_exponent * unit, alpha=-sign * unit)
        return bits.to(torch.int32 if k.dtype == torch.float32 else torch.int64).view(k.dtype)

    def detach(self, x: Array) -> Array:
        if torch.compiler.is_dynamo_compiling() or not is_legacy_batched(x):
            return x.detach()
        with torch.no_grad():  # the vmap behind `vectorize=True` has no rule for `detach`
            return x.clone()

    def sum_to(self, x: Array, shape: Shape) -> Array:
        """PyTorch shares one long sum among its threads, but never any of several."""
        while self.on_host and prod(shape) == 1 and x.numel() > 2 * _SUMMED:
            flat = x.reshape(-1)
            whole = len(flat) - len(flat) % _SUMMED
            x = torch.cat([flat[:whole].view(-1, _SUMMED).sum(1), flat[whole:]]).view(-1, *shape)
        return super().sum_to(x, shape)

    def concat(self, parts: list[Array], axis: int) -> Array:
        return torch.cat(parts, axis)  # `is_grads_batched` knows this name, and not `concat`

    def take(self, pages: Array, indices: Array) -> Array:
        return pages.index_select(0, indices)
