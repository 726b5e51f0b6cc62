"""JAX: conversions, traced loops and full-precision products."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arithmetic import Array, Arrays, Shape, Step, batch_shape
from ..._loops import TAPE
from ..._operations.base import Task
from ..base import Backend
from ..chunks import even_share
from . import foreign
from .mesh import vary, varying_axes

_FLOAT64 = np.dtype(np.float64)


class JaxBackend(Backend):
    def __init__(self, where: foreign.Destination, operands: Arrays = ()) -> None:
        super().__init__(jnp, on_host=False)
        self.where, self._varying = where, varying_axes(operands)

    def _carried(self, state: Any) -> Any:
        return vary(state, self._varying)

    def _loop(self, first: Any, end: Any, body: Callable[[Array, Any], Any], state: Any) -> Any:
        return lax.fori_loop(
            first, end, lambda i, x: self._carried(body(i, x)), self._carried(state)
        )

    def chunk_bytes(self) -> int:
        return self.host_chunk_bytes if self.where.platform == "cpu" else super().chunk_bytes()

    @property
    def name(self) -> str:
        return "jax"

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        if not isinstance(x, jax.Array):
            raise TypeError(f"{name} is sparse, and exponentials are dense; pass {name}.todense()")
        return self.describe_plain(name, x)[1], bool(x.weak_type)

    def default_float(self) -> str:
        return "float64" if self.has_float64() else "float32"

    def has_float64(self) -> bool:
        return jax.dtypes.canonicalize_dtype(_FLOAT64) is _FLOAT64

    def convert(self, x: Any, dtype: str) -> Array:
        if not isinstance(x, jax.Array):
            return np.asarray(x, dtype)  # the compiled call that takes it moves it faster
        return x if self.describe("", x) == (dtype, False) else x.astype(dtype)

    def peek(self, x: Array) -> Array | None:
        if isinstance(x, jax.Array) and (
            isinstance(x, jax.core.Tracer) or {d.platform for d in x.devices()} != {"cpu"}
        ):
            return None
        return np.asarray(x)

    def own(self, x: Array) -> Array:
        return x

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        return foreign.run(task, self.where, operands)

    def at_full_precision(self, function: Callable[..., Array], a: Array, b: Array) -> Array:
        # Local to this thread, and recorded in the trace for derivatives to inherit.
        with jax.default_matmul_precision("highest"):
            return function(a, b)

    def solve_pages(self, a: Array, b: Array) -> Array:
        return jnp.linalg.solve(a, b)

    def solve_triangular(self, t: Array, b: Array, lower: bool) -> Array:
        batch = batch_shape(t, b)
        solve = partial(lax.linalg.triangular_solve, left_side=True, lower=lower)
        return self.at_full_precision(solve, self.spread(t, batch), self.spread(b, batch))

    def power_of_two(self, k: Array) -> Array:
        # XLA's exp2 is not exact.
        precision = self.precision(k)
        bits = k.astype(f"int{8 * k.dtype.itemsize}") + precision.max_exponent
        return lax.bitcast_convert_type(bits << (precision.digits - 1), k.dtype)

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x)

    def iterate(self, times: int, step: Step, state: Arrays) -> Arrays:
        after = jax.eval_shape(step, *state)
        state = tuple(jnp.broadcast_to(x, y.shape) for x, y in zip(state, after, strict=True))
        return self._loop(0, times, lambda _, state: step(*state), state)

    def repeat(self, counts: Array, step: Step, state: Arrays) -> Arrays:
        batch = batch_shape(counts, *state)
        state = tuple(self.spread(x, batch) for x in state)

        def body(done: Array, state: Arrays) -> Arrays:
            return self.masked(counts > done.astype(counts.dtype), step, state)

        return self._loop(jnp.int32(0), self.most(counts), body, state)

    def scan(
        self,
        steps: int,
        step: Callable[..., tuple[Arrays, Arrays]],
        state: Arrays,
        pages: Arrays,
        backwards: bool = False,
    ) -> Arrays:
        def body(state: Arrays, rows: Arrays) -> tuple[Arrays, Arrays]:
            pairs = zip(pages, rows, strict=True)
            state, found = step(state, *[x if y is None else y[..., None, :] for x, y in pairs])
            return self._carried(state), tuple(x[..., 0, :] for x in found)

        rows = [None if x is None or x.shape[-2] == 1 else jnp.moveaxis(x, -2, 0) for x in pages]
        found = lax.scan(body, self._carried(state), tuple(rows), length=steps, reverse=backwards)[
            1
        ]
        return tuple(jnp.moveaxis(x, 0, -2) for x in found)

    def until(self, most: int, step: Step, state: Arrays) -> Arrays:
        return lax.while_loop(
            lambda both: (both[0] < most) & jnp.any(both[1][0]),
            lambda both: self._carried((both[0] + 1, step(*both[1]))),
            self._carried((jnp.int32(0), state)),
        )[1]

    def most(self, counts: Array) -> Array:
        return jnp.max(counts).astype(jnp.int32)

    def rewind(self, times: Any, step: Step, state: Arrays, back: Step, carried: Arrays) -> Arrays:
        """The tape has a fixed length, and each stretch of it is recorded from the beginning."""

        def record(i: Array, both: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            now, tape = both
            return step(*now), tuple(x.at[i % TAPE].set(y) for x, y in zip(tape, now, strict=True))

        def stretch(done: Array, carried: Arrays) -> Arrays:
            end = times - done * TAPE
            blank = tuple(jnp.stack([x] * TAPE) for x in state)
            tape = self._loop(jnp.int32(0), end, record, (state, blank))[1]

            def replay(i: Array, carried: Arrays) -> Arrays:
                return back(tuple(x[(end - 1 - i) % TAPE] for x in tape), *carried)

            return self._loop(jnp.int32(0), jnp.minimum(end, TAPE), replay, carried)

        times = jnp.int32(times)
        return self._loop(jnp.int32(0), -(-times // TAPE), stretch, carried)

    def in_chunks(
        self, function: Step, operands: Arrays, entries: int, sums: Sequence[Shape] = ()
    ) -> Arrays:
        """Loop along the longest batch axis. A short last chunk overlaps the one before."""
        batch, pages = batch_shape(*operands), self.chunk_pages(operands[0], entries)
        if self.where.devices > 1 or self.where.obstacle or prod(batch) <= pages:
            return function(*operands)
        length = max(batch)
        axis = batch.index(length) - len(batch) - 2
        size = even_share(length, max(1, pages * length // prod(batch)))

        def cut(x: Array | None, start: Array) -> Array | None:
            if x is None or x.ndim < -axis or x.shape[axis] == 1:
                return x
            return lax.dynamic_slice_in_dim(x, start, size, x.ndim + axis)

        @jax.jit  # so that finding the shapes and building the loop share one trace
        def chunk(*parts: Array) -> Arrays:
            return self.in_chunks(function, parts, entries, sums)

        def is_summed(i: int) -> bool:
            return bool(sums) and (len(sums[i]) < -axis or sums[i][axis] == 1)

        def body(i: Array, results: Arrays) -> Arrays:
            start, updated = jnp.minimum(i * size, length - size), []
            is_new = (start + jnp.arange(size) >= i * size).reshape(-1, *[1] * (-1 - axis))
            for j, part in enumerate(chunk(*(cut(x, start) for x in operands))):
                if is_summed(j):  # each chunk leaves one sum
                    part = jnp.where(is_new, part, 0).sum(axis, keepdims=True)
                at = i if is_summed(j) else start
                updated.append(
                    lax.dynamic_update_slice_in_dim(results[j], part, at, part.ndim + axis)
                )
            return tuple(updated)

        count, results = -(-length // size), []
        for j, part in enumerate(jax.eval_shape(chunk, *(cut(x, 0) for x in operands))):
            shape = list(part.shape)
            shape[axis] = count if is_summed(j) else length
            results.append(jnp.zeros(shape, part.dtype))
        return self._loop(0, count, body, tuple(results))
