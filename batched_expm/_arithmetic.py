"""What the methods compute with: an array namespace, and the few things it leaves open.

Every array is a stack with two trailing axes, and batch axes broadcast. A number per page has the
shape (..., 1, 1). Counts and exponents are whole numbers held in the real floating dtype.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self, TypeAlias

import numpy as np

from ._precision import DOUBLE, SINGLE, Precision

Array: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]
Shape: TypeAlias = tuple[int, ...]
Step: TypeAlias = Callable[..., Arrays]
# Gives a new array: the sum with this index, added to a base unless that is None.
Sums: TypeAlias = Callable[[int, Array | None], Array]
TAPE = 16  # how many states `rewind` keeps in a row


def batch_shape(*stacks: Array) -> tuple[int, ...]:
    """The batch axes that stacks broadcast to. `None` stands for an absent operand."""
    batch: tuple[int, ...] = ()
    for stack in stacks:
        if stack is None or (other := tuple(stack.shape[:-2])) in ((), batch):
            continue
        if len(other) > len(batch):
            batch, other = other, batch
        if other:
            lead = len(batch) - len(other)
            pairs = zip(batch[lead:], other, strict=True)
            batch = batch[:lead] + tuple([j if i == 1 else i for i, j in pairs])
    return batch


class Arithmetic:
    """Array API arithmetic on one device. Backends override what their library does better.

    `on_host` says that values are cheap to read. Otherwise only `repeat` reads one, once.
    """

    def __init__(self, xp: Any, device: Any = None, on_host: bool = True) -> None:
        self.xp = xp
        self.device = device
        self.on_host = on_host
        self._remembered: list[int] | None = None

    def steady(self) -> Self:
        """A copy for a series of loops that all have the same counts, which it reads only once."""
        twin = copy(self)
        twin._remembered = []
        return twin

    def survey(self, counts: Array, *masks: Array | None) -> tuple[Self, list[bool]]:
        """A copy that knows the largest count, and `maybe` of each mask, for one read in all."""
        ops = self.steady() if self._remembered is None else self
        assert ops._remembered is not None
        present = [mask for mask in masks if mask is not None]
        if not ops._remembered:
            ops._remembered += self._read(counts, present)
        answers = iter(ops._remembered[1:])
        return ops, [mask is not None and bool(next(answers)) for mask in masks]

    def _read(self, counts: Array, masks: list[Array]) -> list[int]:
        """The largest count, and whether each mask has a page."""
        xp = self.xp
        if self.on_host or not masks:
            return [int(xp.max(counts)), *map(self.maybe, masks)]
        code = xp.max(counts)
        for mask in masks:
            code = self.add_scaled(self.cast(xp.any(mask), code), self.number(2, code), code)
        packed, bits = int(code), range(len(masks))[::-1]
        return [packed >> len(masks), *(packed >> bit & 1 for bit in bits)]

    def most(self, counts: Array) -> Any:
        return self._remembered[0] if self._remembered else int(self.xp.max(counts))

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

    def solve_pages(self, a: Array, b: Array) -> Array:
        xp = self.xp
        singular = (xp.linalg.slogdet(a)[0] == 0)[..., None, None]
        return self.spoil(singular, xp.linalg.solve(xp.where(singular, self.eye(a), a), b))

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

    def power_of_two(self, k: Array) -> Array:
        """Exactly 2^k, for k in the range of normal numbers."""
        return 2.0**k

    def detach(self, x: Array) -> Array:
        """x as a constant for automatic differentiation."""
        return x

    def maybe(self, mask: Array) -> bool:
        """False only if no entry is set, so that work which no page needs can be skipped."""
        return not self.on_host or bool(self.xp.any(mask))

    def iterate(self, times: int, step: Step, state: Arrays) -> Arrays:
        """Apply `state = step(*state)` a fixed number of times."""
        for _ in range(times):
            state = step(*state)
        return state

    def until(self, most: int, step: Step, state: Arrays) -> Arrays:
        """Apply `state = step(*state)` while the mask `state[0]` has a page, or `most` times."""
        for _ in range(most):
            state = step(*state)
            if not self.xp.any(state[0]):
                break
        return state

    def rewind(self, times: Any, step: Step, state: Arrays, back: Step, carried: Arrays) -> Arrays:
        """`carried = back(state, *carried)` for the state before each of so many steps, last first.

        A long run is halved, so that it keeps few states for a logarithm's worth of more steps.
        """
        if times > TAPE:
            half = times // 2
            carried = self.rewind(
                times - half, step, self.iterate(half, step, state), back, carried
            )
            return self.rewind(half, step, state, back, carried)
        tape = [state][:times]
        while len(tape) < times:
            tape.append(step(*tape[-1]))
        while tape:
            carried = back(tape.pop(), *carried)
        return carried

    def repeat(self, counts: Array, step: Step, state: Arrays) -> Arrays:
        """The masked loop: apply `state = step(*state)` to each page `counts` times."""
        batch = batch_shape(counts, *state)
        state = tuple(self.spread(x, batch) for x in state)
        most = self.most(counts)
        if self.on_host and most > 0:
            if bool(self.xp.all(counts == most)):
                return self.iterate(most, step, state)
            return self._repeat_sorted(self.spread(counts, batch), most, step, state)
        for done in range(most):
            state = self.masked(counts > done, step, state)
        return state

    def masked(self, active: Array, step: Step, state: Arrays) -> Arrays:
        """One step of the active pages. What it makes of the others, overflow too, is dropped."""
        pairs = zip(step(*state), state, strict=True)
        return tuple(old if new is old else self.xp.where(active, new, old) for new, old in pairs)

    def _repeat_sorted(self, counts: Array, most: int, step: Step, state: Arrays) -> Arrays:
        """Sort the pages by count, so that those still at work are a slice."""
        xp = self.xp
        counts = xp.reshape(counts, (-1,))
        order = xp.argsort(counts)
        live = tuple(self.take(xp.reshape(x, (-1, *x.shape[-2:])), order) for x in state)
        finished, retired = [], 0
        for done in range(most):
            leaving = int(xp.count_nonzero(counts <= done)) - retired
            if leaving:
                # Copied, since a slice would keep the whole of this step's state alive.
                finished.append([xp.asarray(x[:leaving, ...], copy=True) for x in live])
                live = tuple(x[leaving:, ...] for x in live)
                retired += leaving
            live = step(*live)
        back = xp.argsort(order)
        return tuple(
            xp.reshape(self.take(xp.concat(parts), back), x.shape)
            for x, *parts in zip(state, *finished, live, strict=True)
        )

    def take(self, pages: Array, indices: Array) -> Array:
        return self.xp.take(pages, indices, axis=0)

    def concat(self, parts: list[Array], axis: int) -> Array:
        return self.xp.concat(parts, axis=axis)

    def block(self, *rows: Sequence[Array]) -> Array:
        """A block matrix from stacks whose batch axes broadcast."""
        batch = batch_shape(*[x for row in rows for x in row])
        joined = [self.concat([self.spread(x, batch) for x in row], axis=-1) for row in rows]
        return self.concat(joined, axis=-2)

    def spread(self, x: Array, batch: tuple[int, ...]) -> Array:
        """A view of x with the given batch axes."""
        shape = (*batch, *x.shape[-2:])
        return x if tuple(x.shape) == shape else self.xp.broadcast_to(x, shape)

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
        return self.xp.eye(like.shape[-2], dtype=like.dtype, device=self.device)

    def at_least(self, x: Array, bound: float) -> Array:
        return self.xp.maximum(x, self.number(bound, x))

    def at_most(self, x: Array, bound: float) -> Array:
        return self.xp.minimum(x, self.number(bound, x))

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

    def spoil(self, mask: Array, x: Array) -> Array:
        """x with the masked pages all NaN."""
        nan = complex(np.nan, np.nan) if self.is_complex(x) else np.nan
        return self.xp.where(mask, self.number(nan, x), x)
