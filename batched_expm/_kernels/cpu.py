"""The CPU kernel, on NumPy views of any library's memory."""

import os
from importlib import import_module
from math import prod
from typing import Any

import numpy as np

from .._arithmetic import Arrays, batch_shape
from .._task import Task
from .packing import KINDS, packed_recipe

extension: Any
try:
    extension = import_module("_batched_expm_cpu")
except ImportError as error:
    extension = None
    _MISSING = f"the CPU kernel is not installed ({error}); reinstall with a C++17 compiler at hand"

# The builds that this processor runs, narrowest first.
BUILDS: tuple[str, ...] = extension.builds() if extension else ()
_ALL_THREADS = 2**20
_LARGEST = 1024


def _chosen_build() -> int:
    name = os.environ.get("BATCHED_EXPM_CPU")
    if not name:
        return len(BUILDS) - 1
    if name not in BUILDS:
        raise ValueError(f"BATCHED_EXPM_CPU is {name!r}, but the builds that run here are {BUILDS}")
    return BUILDS.index(name)


build = _chosen_build()


def _blas_is_faster(n: int, pages: int) -> bool:
    """The kernel gives a page to one thread, where BLAS shares a large one among all."""
    return bool(pages * (1 if n > 384 else 2) < extension.threads())


def obstacle(task: Task, operands: Arrays) -> str | None:
    """Why the kernel does not take a task, or None if it does."""
    if extension is None:
        return _MISSING
    n = operands[0].shape[-1]
    if n > _LARGEST:
        return f"the CPU kernel stops at n = {_LARGEST}, and n is {n}"
    if len(operands) == 3 and operands[2].shape[-1] == 0 < n:
        return "B has no columns"
    if n > 160 and task.engine == "auto" and _blas_is_faster(n, prod(batch_shape(*operands))):
        return "BLAS is faster on a few large pages"
    return None


def shapes(task: Task, operands: Arrays) -> list[tuple[int, ...]]:
    """The results' shapes."""
    if len(operands) == 2 and operands[1] is None:
        return [operands[0].shape]
    batch = batch_shape(*operands)
    return [batch + shape for shape in task.page_shapes(*operands)]


def run(task: Task, operands: Arrays, results: Arrays = (), threads: int = _ALL_THREADS) -> Arrays:
    """Run a task on aligned arrays of one native dtype, into contiguous results or new ones."""
    a = operands[0]
    dtype, code = a.dtype, a.dtype.char
    results = results or tuple([np.empty(shape, dtype) for shape in shapes(task, operands)])
    recipe = packed_recipe(task.kind, task.tol, task.k, a.shape[-1], code in "dD")
    operand = operands[2] if len(operands) == 3 else None
    second = results[1] if len(results) == 2 else None
    kind = KINDS[task.kind]
    extension.run(
        build, kind, code in "FD", threads, recipe, a, operands[1], operand, results[0], second
    )
    return results
