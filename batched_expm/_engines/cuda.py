"""The CUDA kernel: its source, its launch arguments, and a check before its first use.

Nothing here needs a device. A `Launcher` supplies the little that does.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import prod
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arithmetic import Array, Arrays, batch_shape
from .._operations import OPERATIONS
from .._operations.base import Task
from .packing import packed_recipe

ENTRY = "batched_expm"
KINDS = ("expm", "expm1", "frechet", "hold", "noise")
LARGEST = 8
_MAX_AXES = 8
_STAGING_BYTES = 40 * 2**10


class Variant(NamedTuple):
    """One compilation of kernels/cuda.cu."""

    kind: str
    dtype: str
    n: int
    columns: int

    @property
    def double(self) -> bool:
        return self.dtype in ("float64", "complex128")

    @property
    def block(self) -> int:
        page_bytes = (self.n * max(self.n, self.columns) + 1) * np.dtype(self.dtype).itemsize
        return next(size for size in (128, 64, 32) if size * page_bytes <= _STAGING_BYTES)

    @property
    def options(self) -> tuple[str, ...]:
        macros = {
            "OPERATION": f"Operation_{self.kind}",
            "REAL": "double" if self.double else "float",
            "PARTS": 1 + self.dtype.startswith("complex"),
            "N": self.n,
            "COLUMNS": self.columns,
            "BLOCK": self.block,
        }
        # Warning 177 is about the helpers that a variant leaves unused.
        return (
            "--std=c++17",
            "--diag-suppress=177",
            *(f"-DBE_{name}={value}" for name, value in macros.items()),
        )


# Takes the number of blocks and the kernel's one argument.
Launch = Callable[[int, np.ndarray], None]


class Launcher(Protocol):
    """A backend whose arrays are in device memory."""

    device: Any

    def describe(self, name: str, x: Array) -> tuple[str, bool]: ...
    def convert(self, x: Any, dtype: str) -> Array: ...
    def allocate(self, like: Array, shape: tuple[int, ...]) -> Array: ...
    def compute(self, task: Task, operands: Arrays) -> Arrays: ...

    def locate(self, x: Array) -> tuple[int, tuple[int, ...]]:
        """An array's address, and its strides in numbers."""

    def compile(self, variant: Variant) -> Launch:
        """A launch on the current stream of this device."""


@cache
def source() -> str:
    """kernels/cuda.cu with its headers in place, so that caches see every change to them."""
    installed = Path(__file__).parent / "source"
    folder = installed if installed.is_dir() else Path(__file__).parents[2] / "kernels"
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text().replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return expand("cuda/kernel.cu")


def _padded(values: list[int]) -> list[int]:
    return values + [0] * (_MAX_AXES - len(values))


def _launch(launch: Launch, variant: Variant, task: Task, on: Launcher, operands: Arrays) -> Arrays:
    batch = batch_shape(*operands)
    results = tuple(on.allocate(operands[0], s) for s in task.shapes(operands) if s)
    axes = [axis - len(batch) - 2 for axis, length in enumerate(batch) if length != 1]
    words = [prod(batch), len(axes), *_padded([batch[axis + 2] for axis in axes])]
    for x in (*operands, None)[:3]:
        address, strides, shape = (0, (0, 0), ()) if x is None else (*on.locate(x), x.shape)
        along = [strides[i] if len(shape) >= -i and shape[i] != 1 else 0 for i in axes]
        words += [address, *strides[-2:], *_padded(along)]
    words += [*(on.locate(x)[0] for x in results), 0][:2]
    recipe = packed_recipe(task, variant.dtype, variant.n)
    data = np.array([word % 2**64 for word in words], np.uint64).tobytes() + recipe
    data += bytes(-len(data) % 8)
    # CuPy passes an array of one element by value.
    argument = np.frombuffer(data, np.dtype([("words", np.uint64, len(data) // 8)])).copy()
    launch(-(-prod(batch) // variant.block), argument)
    return results


def _check(launch: Launch, variant: Variant, on: Launcher) -> None:
    """Compare with the portable engine, on pages that fill one block and start another."""
    n, pages, rng = variant.n, variant.block + 3, np.random.default_rng(0)

    def draw(columns: int) -> np.ndarray:
        re, im = rng.standard_normal((2, pages, n, columns)) / n
        return re + 1j * im if variant.dtype.startswith("complex") else re

    stacks = [draw(n), np.geomspace(1e-2, 4, pages)[:, None, None]]
    stacks += [] if variant.kind in ("expm", "expm1") else [draw(variant.columns)]
    operands, task = (
        tuple(on.convert(x, variant.dtype) for x in stacks),
        Task(OPERATIONS[variant.kind]),
    )
    expected = on.compute(replace(task, engine="portable"), operands)
    for found, truth in zip(_launch(launch, variant, task, on, operands), expected, strict=True):
        gaps, sizes = (abs(x).reshape(pages, -1).sum(1) for x in (found - truth, truth))
        if not bool((gaps <= 2000 * float(np.finfo(variant.dtype).eps) * sizes).all()):
            raise ArithmeticError("its results differ from the portable engine's")


_ready: dict[tuple[type, str, Variant], Launch | str] = {}


def _prepare(variant: Variant, on: Launcher, warn: bool) -> Launch | str:
    key = (type(on), str(on.device), variant)
    if key not in _ready:
        try:
            launch = on.compile(variant)
            _check(launch, variant, on)
            _ready[key] = launch
        except Exception as error:  # compilers and drivers raise types of their own
            first = not any(isinstance(found, str) for found in _ready.values())
            _ready[key] = failure = f"the CUDA kernel for {variant} failed: {error}"
            if warn and first:
                warnings.warn(
                    f"{failure}. Using the portable engine.", RuntimeWarning, stacklevel=2
                )
    return _ready[key]


def run(task: Task, on: Launcher, operands: Arrays) -> Arrays | str:
    """The results, or why the kernel does not take the task."""
    name, sizes, batch = task.operation.name, task.operation.sizes(operands), batch_shape(*operands)
    n, columns = sizes["n"], sizes.get("r", sizes["n"])
    if name not in KINDS:
        return f"the CUDA kernel does not compute {name}"
    if not (0 < n <= LARGEST and 0 < columns <= LARGEST) or 0 in batch:
        return f"the CUDA kernel takes 1 to {LARGEST} rows and columns, got {(*batch, n, columns)}"
    if sum(length != 1 for length in batch) > _MAX_AXES:
        return f"the CUDA kernel takes up to {_MAX_AXES} batch axes, got {batch}"
    variant = Variant(name, on.describe("A", operands[0])[0], n, columns)
    launch = _prepare(variant, on, warn=task.engine == "auto")
    return launch if isinstance(launch, str) else _launch(launch, variant, task, on, operands)
