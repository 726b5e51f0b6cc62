"""The CPU kernel: which tasks it takes, and the settings that it runs them with."""

import os
import struct
from functools import lru_cache
from importlib import import_module
from math import prod
from typing import Any

from .._arithmetic import Array, Arrays, batch_shape
from .._precision import DTYPES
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
ALL_THREADS = 2**20
_LARGEST = 1024
_ALWAYS_FASTER = 160  # than BLAS, up to this order


def _chosen_build() -> int:
    name = os.environ.get("BATCHED_EXPM_CPU")
    if not name:
        return len(BUILDS) - 1
    if name not in BUILDS:
        raise ValueError(f"BATCHED_EXPM_CPU is {name!r}, but the builds that run here are {BUILDS}")
    return BUILDS.index(name)


build = _chosen_build()


def _blas_is_faster(operands: Arrays) -> bool:
    """The kernel gives a page to one thread, where BLAS shares a large one among all."""
    n = operands[0].shape[-1]
    if n <= _ALWAYS_FASTER:
        return False
    return bool(prod(batch_shape(*operands)) * (1 if n > 384 else 2) < extension.threads())


def obstacle(task: Task, operands: Arrays) -> str | None:
    """Why the kernel does not take a task, or None if it does."""
    if extension is None:
        return _MISSING
    n = operands[0].shape[-1]
    if n > _LARGEST:
        return f"the CPU kernel stops at n = {_LARGEST}, and n is {n}"
    if len(operands) == 3 and operands[2].shape[-1] == 0 < n:
        return "B has no columns"
    if task.engine == "auto" and _blas_is_faster(operands):
        return "BLAS is faster on a few large pages"
    return None


@lru_cache(maxsize=1024)
def settings(
    kind: str, tol: float | None, k: int, dtype: Any, build: int, threads: int, checked: bool
) -> bytes | None:
    """`Settings` in kernels/launch.h, for any library's dtype; None if no kernel is at hand."""
    name = str(dtype).removeprefix("torch.")
    if extension is None or name not in DTYPES:
        return None
    is_complex, wide = divmod(DTYPES.index(name), 2)
    largest = _LARGEST if checked else _ALWAYS_FASTER
    header = struct.pack("7q", build, KINDS[kind], is_complex, wide, threads, largest, checked)
    return header + packed_recipe(kind, tol, k, bool(wide))


def run(
    task: Task,
    a: Array,
    t: Any,
    operand: Any = None,
    threads: int = ALL_THREADS,
    checked: bool = False,
) -> Arrays | None:
    """Run a task on NumPy arrays or plain CPU tensors, without a copy; None if they are unfit.

    Unless `checked`, they are as the user gave them, and t is a number or has batch axes only.
    The extension then takes those that need neither a conversion nor a choice of engine.
    """
    if task.method is not None or task.engine == "portable":
        return None
    packed = settings(task.kind, task.tol, task.k, a.dtype, build, threads, checked)
    return extension.run(packed, a, t, operand) if packed else None


def run_checked(task: Task, threads: int, operands: Arrays) -> Arrays | str:
    """The results, or why the kernel does not take the task."""
    a, t, operand = (*operands, None)[:3]
    found = obstacle(task, operands) or run(task, a, t, operand, threads, True)
    return found or "the CPU kernel cannot read these arrays in place"
