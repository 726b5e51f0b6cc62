"""What the methods compute with: an array namespace, and the few things it leaves open.

Every array is a stack with two trailing axes, and batch axes broadcast. A number per page has the
shape (..., 1, 1). Counts and exponents are whole numbers held in the real floating dtype.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._loops import Array, Arrays, Loops, Shape, Step, batch_shape
from ._precision import DOUBLE, SINGLE, Precision

__all__ = ["Arithmetic", "Array", "Arrays", "Shape", "Step", "Sums", "batch_shape"]

# Gives a new array: the sum with this index, added to a base unless that is None.
Sums: TypeAlias = Callable[[int, Array | None], Array]


class Arithmetic(Loops):
    """Array API arithmetic on one device. Backends override what their library does better."""

    def matmul(self, a: Array, b: Array) -> Array:
        return self.at_full_precision(self.xp.matmul, a, b)

    def combine(self, weights: Array, terms: Sequence[Array]) -> Sums:
        """The sums of the terms, with each row of `weights` in turn."""
        xp, n = self.xp, terms[0].shape[-1]
        stacked = xp.stack(xp.broadcast_arrays(*terms), axis=-3)
        sums = self.matmul(weights, xp.reshape(stacked, (*stacked.shape[:-2], n * n)))
        sums = xp.reshape(sums, (*sums.shape[:-1], n, n))
        return lambda i, base: sums[..., i, :, :] if base is None else base + sums[..., i, :, :]

    def add_scaled(self, total: Array, factor: Array, x: Array) -> Array:
        """total + factor x, entry by entry. It may overwrite `total`, which has the full shape."""
        total += factor * x
        return total

    def add_diagonal(self, x: Array, row: Array) -> Array:
        """x + diag(row), for a real row of shape (..., 1, n). It may overwrite x."""
        return x + row * self.eye(x)

    def solve(self, a: Array, b: Array) -> Array:
        """a^-1 b for finite a. A singular page gives a non-finite page, not an exception."""
        # With equal batch axes, no library takes b for a stack of vectors.
        batch = batch_shape(a, b)
        return self.at_full_precision(
            self.solve_pages, self.spread(a, batch), self.spread(b, batch)
        )

    def solve_triangular(self, t: Array, b: Array, lower: bool) -> Array:
        """t^-1 b, by substitution. An upper triangular matrix gives `solve` no rows to exchange."""
        if not lower:
            return self.solve(t, b)
        flip = self.xp.flip
        return flip(self.solve(flip(t, axis=(-2, -1)), flip(b, axis=-2)), axis=-2)

    def has_qr(self) -> bool:
        return True

    def qr(self, x: Array, with_q: bool) -> tuple[Array, Array]:
        """The reduced Q and R. Without `with_q`, Q may be anything."""
        q, r = self.xp.linalg.qr(x)
        return q, r

    def solve_pages(self, a: Array, b: Array) -> Array:
        xp = self.xp
        singular = (xp.linalg.slogdet(a)[0] == 0)[..., None, None]
        return self.set_nan(singular, xp.linalg.solve(xp.where(singular, self.eye(a), a), b))

    def has_float64(self) -> bool:
        return True

    def lowers_float32(self, like: Array) -> bool:
        """Whether the user's settings allow TF32 or less inside single-precision products."""
        return False

    def at_full_precision(self, function: Callable[..., Array], a: Array, b: Array) -> Array:
        return self.widened(function, a, b) if self.lowers_float32(a) else function(a, b)

    def widened(self, function: Callable[..., Array], a: Array, b: Array) -> Array:
        """In double precision. Unlike switching a global setting, that leaves other threads be."""
        xp = self.xp
        wide = xp.complex128 if self.is_complex(a) else xp.float64
        return self.cast(function(*[xp.astype(x, wide, copy=False) for x in (a, b)]), a)

    def expm1(self, z: Array) -> Array:
        """exp(z) - 1, with the digits of a small z, which not every library keeps if complex."""
        return self.xp.expm1(z)

    def power_of_two(self, k: Array) -> Array:
        """Exactly 2^k, for k in the range of normal numbers."""
        return 2.0**k

    def detach(self, x: Array) -> Array:
        """x as a constant for automatic differentiation."""
        return x

    def block(self, *rows: Sequence[Array]) -> Array:
        """A block matrix from stacks whose batch axes broadcast."""
        batch = batch_shape(*[x for row in rows for x in row])
        joined = [self.concat([self.spread(x, batch) for x in row], axis=-1) for row in rows]
        return self.concat(joined, axis=-2)

    def sum_to(self, x: Array, shape: Shape) -> Array:
        """Sum x over the axes along which a stack of this shape is broadcast to it."""
        if x.shape == shape:
            return x
        lead = x.ndim - len(shape)
        axes = [i for i, size in enumerate(x.shape) if i < lead or shape[i - lead] == 1 != size]
        return self.xp.reshape(self.xp.sum(x, axis=tuple(axes)), tuple(shape)) if axes else x

    def is_complex(self, x: Array) -> bool:
        return bool(x.dtype == self.xp.complex64 or x.dtype == self.xp.complex128)

    def precision(self, x: Array) -> Precision:
        return SINGLE if x.dtype == self.xp.float32 or x.dtype == self.xp.complex64 else DOUBLE

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.is_complex(x) else x

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.is_complex(x) else x

    def adjoint(self, x: Array) -> Array:
        return self.xp.matrix_transpose(self.conj(x))

    def hermitian(self, x: Array) -> Array:
        """The Hermitian part, exactly Hermitian. Halving first keeps the sum in range."""
        half = x * 0.5
        return half + self.adjoint(half)

    def cast(self, x: Array, like: Array) -> Array:
        return x if x.dtype == like.dtype else self.xp.astype(x, like.dtype)

    def number(self, value: complex, like: Array) -> Array:
        return self.xp.full((), value, dtype=like.dtype, device=self.device)

    def table(self, values: Any, like: Array) -> Array:
        return self.xp.asarray(np.asarray(values).tolist(), dtype=like.dtype, device=self.device)

    def eye(self, like: Array) -> Array:
        return self.identity(like.shape[-2], like.dtype)

    def identity(self, n: int, dtype: Any) -> Array:
        return self.xp.eye(n, dtype=dtype, device=self.device)

    def scale_down(self, x: Array, k: Array) -> Array:
        """x / 2^k, exactly."""
        return x * self.power_of_two(-k)

    def at_least(self, x: Array, bound: float) -> Array:
        return self.xp.maximum(x, self.number(bound, x))

    def at_most(self, x: Array, bound: float) -> Array:
        return self.xp.minimum(x, self.number(bound, x))

    def clip(self, x: Array, low: float, high: float) -> Array:
        return self.at_most(self.at_least(x, low), high)

    def indicator(self, x: Array, bound: Array) -> Array:
        """1 where x > bound, and else 0."""
        return self.cast(x > bound, x)

    def largest_part(self, x: Array) -> Array:
        """The largest magnitude among each page's real and imaginary parts."""
        xp = self.xp
        parts = (
            xp.maximum(xp.abs(xp.real(x)), xp.abs(xp.imag(x))) if self.is_complex(x) else xp.abs(x)
        )
        return xp.max(parts, axis=(-2, -1), keepdims=True)

    def total(self, x: Array) -> Array:
        """The sum of each page's entries."""
        return self.xp.sum(x, axis=(-2, -1), keepdims=True)

    def inner(self, x: Array, y: Array) -> Array:
        """trace(X^H Y)."""
        return self.total(self.conj(x) * y)

    def largest_column_sum(self, x: Array) -> Array:
        return self.xp.max(self.xp.sum(x, axis=-2, keepdims=True), axis=-1, keepdims=True)

    def extremes(self, x: Array) -> tuple[Array, Array]:
        """Each real page's least and largest entry."""
        xp = self.xp
        return xp.min(x, axis=(-2, -1), keepdims=True), xp.max(x, axis=(-2, -1), keepdims=True)

    def diagonal(self, x: Array) -> Array:
        """As a row."""
        return self.xp.linalg.diagonal(x)[..., None, :]

    def non_finite(self, x: Array) -> Array:
        """Which pages hold a NaN or an infinity."""
        return self.xp.isnan(self.total(x * 0))

    def fill(self, mask: Array, value: complex, x: Array) -> Array:
        return self.xp.where(mask, self.number(value, x), x)

    def set_nan(self, mask: Array, x: Array) -> Array:
        """x with the masked pages all NaN."""
        nan = complex(np.nan, np.nan) if self.is_complex(x) else np.nan
        return self.fill(mask, nan, x)
