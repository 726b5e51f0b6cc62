"""The backend of any array API library, which the others specialise."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import prod
from typing import Any

import array_api_compat
import numpy as np

from .. import _portable
from .._arithmetic import Arithmetic, Array, Arrays, Step, batch_shape
from .._noise_pullback import noise_pullback
from .._precision import DTYPES, SINGLE
from .._task import Task

FLOATS = (*DTYPES, "float16", "bfloat16")
# `dtype.name` takes longer than a small exponential does.
_DTYPE_NAMES = {np.dtype(name): name for name in DTYPES}
_DLPACK_CPU = 1
Shortcut = Callable[[Task, Array, Any, Any], Arrays | None]


def even_share(length: int, most: int) -> int:
    """The size, at most `most`, that cuts a length into the fewest and the most even parts."""
    return -(-length // -(-length // most))


def _tiles(batch: tuple[int, ...], pages: int) -> Iterator[tuple[slice, ...]]:
    """Cover the batch axes with blocks of at most `pages` pages."""
    inner = prod(batch[1:])
    rows = even_share(batch[0], max(1, pages // inner))
    for start in range(0, batch[0], rows):
        rests = _tiles(batch[1:], pages) if inner > pages else [(slice(None),) * (len(batch) - 1)]
        for rest in rests:
            yield (slice(start, min(start + rows, batch[0])), *rest)


def _part(x: Array | None, tile: tuple[slice, ...]) -> Array | None:
    """An operand's share of a tile, still unbroadcast."""
    if x is None:
        return None
    pairs = zip(tile[len(tile) - (x.ndim - 2) :], x.shape, strict=False)
    return x[(*(slice(None) if size == 1 else cut for cut, size in pairs), ...)]


class Backend(Arithmetic):
    """One library on one device: its conversions, its way into the kernels and its derivatives."""

    # Bytes of one working array per chunk: small enough for the caches, and large enough to
    # hide the library's cost per call.
    chunk_bytes = 2**19

    @classmethod
    def of(cls, x: Array) -> "Backend":
        xp, device = array_api_compat.array_namespace(x), array_api_compat.device(x)
        on_cpu = hasattr(x, "__dlpack_device__") and x.__dlpack_device__()[0] == _DLPACK_CPU
        return cls(xp, device, on_cpu and device == array_api_compat.device(xp.empty(0)))

    @property
    def name(self) -> str:
        return str(self.xp.__name__)

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        """The name of an argument's dtype and whether it is weak; an error if it is unfit."""
        if self.xp.isdtype(x.dtype, ("bool", "integral")):
            return "int", False
        known = (d for d in FLOATS if hasattr(self.xp, d) and x.dtype == getattr(self.xp, d))
        return next(known, "unknown"), False

    def default_float(self) -> str:
        return self.describe("", self.xp.empty(0, device=self.device))[0]

    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def convert(self, x: Any, dtype: str) -> Array:
        """An array of this library, a NumPy array or a number as an array here."""
        if isinstance(x, (np.ndarray, int, float, complex)):
            return self.xp.asarray(np.asarray(x, dtype), device=self.device)
        return self.xp.astype(x, getattr(self.xp, dtype), copy=False)

    def describe_plain(self, name: str, x: Array) -> tuple[Array, str]:
        """A NumPy array that is about to join this library's, and the name of its dtype."""
        return x, _DTYPE_NAMES.get(x.dtype) or x.dtype.name

    def peek(self, x: Array) -> Array | None:
        """x as a NumPy array for a check to look at, if that takes no waiting."""
        return np.from_dlpack(x) if self.on_host else None

    def allocate(self, like: Array, shape: tuple[int, ...]) -> Array:
        return self.xp.empty(shape, dtype=like.dtype, device=self.device)

    @staticmethod
    def shortcut(general: Step) -> Shortcut:
        """A quicker `general(task, a, t, operand)`, which gives None for the calls it leaves to it.

        On a small stack, the checks in `general` take much longer than the exponential.
        """
        return general

    def evaluate(self, task: Task, *operands: Array) -> Arrays:
        """Run a task, differentiably where the library differentiates."""
        return self.compute(task, *operands)

    def compute(self, task: Task, *operands: Array) -> Arrays:
        """Run a task on the engine that it asks for."""
        if task.engine != "portable" and task.kind != "noise_pullback":
            if task.method is None:
                found = self.run_kernel(task, operands)
            else:
                found = f"{type(task.method).__name__}'s method has none"
            if not isinstance(found, str):
                return found
            if task.engine == "kernel":
                raise ValueError(f"there is no kernel for this call: {found}. Use engine='auto'")
        with np.errstate(all="ignore"):
            return self._compute_portably(task, operands)

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        """The results, or why no kernel takes the task."""
        return f"{self.name} arrays have none"

    def _compute_portably(self, task: Task, operands: Arrays) -> Arrays:
        a, batch, shapes = operands[0], batch_shape(*operands), task.page_shapes(*operands)
        if 0 in batch or a.shape[-1] == 0:
            return tuple(self.allocate(a, (*batch, *shape)) for shape in shapes)
        if shapes[-1][1] == 0:  # a system without inputs
            column = self.xp.zeros((*operands[2].shape[:-1], 1), dtype=a.dtype, device=self.device)
            e, y = self._compute_portably(task, (*operands[:2], column))
            return e, y[..., :0]
        function: Step = partial(_portable.evaluate, task, self)
        if task.kind == "noise_pullback":
            function = partial(noise_pullback, task, self, self.evaluate)
        results = self.in_chunks(function, operands, _portable.scratch_entries(task, *operands))
        return tuple(self.own(x) for x in results)

    def own(self, x: Array) -> Array:
        """A result as a contiguous array that the user may write to."""
        return self.xp.asarray(x, copy=True)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        """`function(backend, *operands)`, which works page by page and gives these page shapes."""
        with np.errstate(all="ignore"):
            return function(self, *operands)

    def chunk_pages(self, like: Array, entries: int) -> int:
        size = (4 if self.precision(like) is SINGLE else 8) * (1 + self.is_complex(like))
        return max(1, self.chunk_bytes // (size * entries))

    def in_chunks(self, function: Step, operands: Arrays, entries: int) -> Arrays:
        """`function(*operands)`, on the host a cache-sized share of the pages at a time."""
        batch, pages = batch_shape(*operands), self.chunk_pages(operands[0], entries)
        if not self.on_host or prod(batch) <= pages:
            return function(*operands)
        results: list[Array] = []
        for tile in _tiles(batch, pages):
            parts = function(*(_part(x, tile) for x in operands))
            results = results or [self.allocate(x, (*batch, *x.shape[-2:])) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result[(*tile, ...)] = part
        return tuple(results)
