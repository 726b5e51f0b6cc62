"""Dask: stays lazy, and hands each block of pages to the backend of the blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._arithmetic import Array, Arrays
from .._operations.base import Task
from .base import Backend
from .numpy import NUMPY

Finder = Callable[[Array], Backend | None]


def _on_blocks(
    backend_of: Finder, function: Callable[..., Arrays], absent: list[bool], *blocks: Array
) -> Any:
    backend = next(filter(None, map(backend_of, blocks)), NUMPY)
    converted = (backend.convert(block, block.dtype.name) for block in blocks)
    results = function(backend, *[None if gap else next(converted) for gap in absent])
    return results if len(results) > 1 else results[0]


def _evaluate(task: Task, backend: Backend, *operands: Array) -> Arrays:
    return tuple(x for x in backend.evaluate(task, operands) if x is not None)


class DaskBackend(Backend):
    def __init__(self, backend_of: Finder) -> None:
        super().__init__(da, on_host=False)
        self.backend_of = backend_of

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        if any(size != size for size in x.shape):
            raise ValueError(f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes()")
        block = type(da.utils.meta_from_array(x))
        if "Masked" in block.__name__ or "sparse" in block.__module__:
            raise TypeError(
                f"{name} has masked or sparse blocks ({block.__name__}); make them dense, "
                "masked ones with dask.array.ma.filled(x, np.nan)"
            )
        return x.dtype.name, False

    def times_identity(self, x: Array) -> Array:
        return da.where(da.eye(len(x), dtype=bool), x, 0).astype(x.dtype)

    def unmasked(self, x: Array) -> Array:
        if not isinstance(da.utils.meta_from_array(x), np.ma.MaskedArray):
            return x
        return da.ma.filled(x if x.dtype.kind in "fc" else x.astype("float64"), np.nan)

    def default_float(self) -> str:
        return "float64"

    def has_float64(self) -> bool:
        return True

    def convert(self, x: Any, dtype: str) -> Array:
        return da.asarray(x).astype(dtype)

    def evaluate(self, task: Task, operands: Arrays) -> Arrays:
        shapes = task.shapes(operands)
        if task.operation.is_empty(operands):  # Dask's gufuncs cannot make pages of no size
            return tuple(x and da.zeros(x, dtype=operands[0].dtype) for x in shapes)
        pages = [(shape[-2], shape[-1]) for shape in shapes if shape]
        found = iter(self.map_pages(partial(_evaluate, task), operands, pages))
        return tuple(shape and next(found) for shape in shapes)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        stacks = [x.rechunk({x.ndim - 2: -1, x.ndim - 1: -1}) for x in operands if x is not None]
        sizes = {f"out{i}{j}": s[j] for i, s in enumerate(shapes) for j in (0, 1)}
        inputs = ",".join(f"(in{i}0,in{i}1)" for i in range(len(stacks)))
        outputs = ",".join(f"(out{i}0,out{i}1)" for i in range(len(shapes)))
        meta = da.utils.meta_from_array(stacks[0])
        results = da.apply_gufunc(
            partial(_on_blocks, self.backend_of, function, [x is None for x in operands]),
            f"{inputs}->{outputs}",
            *stacks,
            output_sizes=sizes,
            allow_rechunk=True,
            meta=(meta,) * len(shapes) if len(shapes) > 1 else meta,
        )
        return tuple(results) if len(shapes) > 1 else (results,)
