"""NumPy."""

from typing import Any

import numpy as np

from .._arithmetic import Array, Arrays
from .._engines import calls
from .._engines.memory import HostMemory, Memory
from .._operations.base import Task
from .base import Backend
from .shortcut import General, Shortcut, as_operands

_SHORT = 64  # entries, up to which a page is best reduced across the stack
_ARRAYS = (np.ndarray,)
_MEMORY = HostMemory(
    layout=lambda x: (x.shape, x.dtype) if type(x) is np.ndarray else type(x),
    allocate=lambda like, shape: np.empty(shape, like.dtype),
)


def _is_complex(x: Array) -> bool:
    return x.dtype.kind == "c"


def _shortcut(task: Task, arguments: Arrays) -> Arrays | None:
    operands = as_operands(task, arguments, _ARRAYS, _is_complex)
    if operands is None or (call := calls.find(task, _MEMORY, operands)) is None:
        return None
    found = call.run(_MEMORY, operands)
    return None if isinstance(found, str) else found


class NumpyBackend(Backend):
    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        return self.describe_plain(name, x)[1], False

    def peek(self, x: Array) -> Array:
        return x

    def default_float(self) -> str:
        return "float64"

    def has_float64(self) -> bool:
        return True

    def convert(self, x: Any, dtype: str) -> Array:
        x = np.asarray(x, dtype)
        return x if x.flags.aligned else x.copy()

    def takes_scalars(self) -> bool:
        return True

    @staticmethod
    def shortcut(general: General) -> Shortcut:
        return _shortcut

    @staticmethod
    def signature(x: Array) -> Any:
        return x.shape, x.dtype

    def memory(self) -> Memory | str:
        return _MEMORY

    def own(self, x: Array) -> Array:
        return np.require(x, requirements=["C", "W"])

    def add_diagonal(self, x: Array, row: Array) -> Array:
        x = self.own(x)
        np.einsum("...ii->...i", x)[...] += row[..., 0, :]
        return x

    def largest_column_sum(self, x: Array) -> Array:
        # `sum` and `max` are several times slower along the short axes of small pages.
        sums = np.moveaxis(np.einsum("...ij->...j", x), -1, 0)
        return np.ascontiguousarray(sums).max(axis=0)[..., None, None]

    def extremes(self, x: Array) -> tuple[Array, Array]:
        if x.shape[-2] * x.shape[-1] > _SHORT:
            return super().extremes(x)
        entries = np.ascontiguousarray(np.moveaxis(x, (-2, -1), (0, 1)))
        return entries.min(axis=(0, 1))[..., None, None], entries.max(axis=(0, 1))[..., None, None]

    def power_of_two(self, k: Array) -> Array:
        return np.ldexp(np.ones_like(k), k.astype(np.intc))

    def solve_pages(self, a: Array, b: Array) -> Array:
        try:
            return np.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            return super().solve_pages(a, b)


NUMPY = NumpyBackend(np)
