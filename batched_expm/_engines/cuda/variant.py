"""One compilation of kernels/cuda/kernel.cu: its source, and how it lays a page over threads."""

import hashlib
import re
from functools import cache, lru_cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from ..._operations.base import Task
from ..contract import SOURCE
from ..packing import is_double

ENTRY = "batched_expm"
# The shared tiles of larger pages would not fit in the 48 KB that every device has for a block.
_LARGEST, _LARGEST_LIGHT = 32, 64
_LIGHT = 32  # bytes of a thread's matrices for each entry, as in the float32 exponential
_WARP, _BLOCK, _LARGEST_TILE = 32, 128, 4
# A thread's bytes of matrices, by ptxas' counts. Up to the first, they stay in registers beside the
# rest of its state. The second is where local memory nears 1 KB, for the few that no team can
# spread any thinner; the driver reserves it for every resident thread.
_COMFORTABLE, _BEARABLE = 600, 1100
_STATE = 128  # bytes beside its matrices that a thread of the largest team spills


@cache
def source(operation: str) -> str:
    """kernel.cu with an operation's headers in place, so that caches see every change to them."""
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (SOURCE / name).read_text().replace("#pragma once\n", "")
        text = text.replace("#include BE_OPERATION_HEADER", f'#include "algorithm/{operation}.h"')
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return expand("cuda/kernel.cu")


class Variant(NamedTuple):
    name: str
    dtype: str
    n: int
    k: int
    team: int  # the threads that have a page: a square of them, or a row for a recurrence

    @property
    def threads(self) -> int:
        """Of a block. A team that is larger than a warp has one to itself."""
        return _BLOCK if self.team <= _WARP else self.team

    @property
    def warp_group_pages(self) -> int:
        """The pages of a warp group, which is the threads that wait for each other at barriers."""
        return max(1, _WARP // self.team)

    @property
    def block_pages(self) -> int:
        return self.threads // self.team

    @property
    def options(self) -> tuple[str, ...]:
        macros = {
            "OPERATION": self.name.title().replace("_", ""),
            "REAL": "double" if is_double(self.dtype) else "float",
            "PARTS": 1 + self.dtype.startswith("complex"),
            "N": self.n,
            "K": self.k,
            "TEAM": self.team,
            "SIDE": isqrt(self.team),
            "THREADS": self.threads,
        }
        return (
            "--std=c++17",
            "--device-as-default-execution-space",
            "--diag-suppress=177",  # about the helpers that a variant leaves unused
            *(f"-DBE_{name}={value}" for name, value in macros.items()),
        )

    @property
    def digest(self) -> bytes:
        """The same in every process with this source."""
        return hashlib.sha256("\n".join([source(self.name), *self.options]).encode()).digest()


@lru_cache(maxsize=1024)
def variant_for(task: Task, dtype: str, n: int) -> Variant | str:
    """The smallest team whose threads hold their tiles comfortably, or why there is none."""
    operation, number_bytes = task.operation, np.dtype(dtype).itemsize
    page_bytes = operation.footprint(task) * number_bytes
    largest = _LARGEST_LIGHT if page_bytes <= _LIGHT and not operation.recurs else _LARGEST
    if n > largest:
        return (
            f"the CUDA kernel of {operation.name} in {dtype} stops at n = {largest}, and n is {n}"
        )
    if operation.recurs:
        return Variant(operation.name, dtype, n, task.k, 1 << (n - 1).bit_length())
    tiles = {side: -(-n // side) for side in (1, 2, 4, 8, 16, 32) if side < 2 * n}
    loads = {side: page_bytes * tile**2 for side, tile in tiles.items() if tile <= _LARGEST_TILE}
    # 1024 threads get 64 registers each, so they come last.
    fits = [side for side, load in loads.items() if load <= _COMFORTABLE and side < 32]
    fits += [side for side in (16, 8, 4, 2, 1, 32) if loads.get(side, np.inf) <= _BEARABLE]
    if fits[:1] == [32] and operation.matrices * number_bytes > _COMFORTABLE - _STATE:
        return f"the CUDA kernel of {operation.name} in {dtype} stops at n = 16, and n is {n}"
    if not fits:
        return f"the CUDA kernel cannot hold {operation.name} with k = {task.k} in {dtype}"
    return Variant(operation.name, dtype, n, task.k, fits[0] ** 2)
