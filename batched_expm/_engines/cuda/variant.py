"""One compilation of kernels/cuda/kernel.cu: its source, and how it lays a page over threads."""

import hashlib
import re
from functools import cache, lru_cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from ..._contract import SOURCE
from ..._operations import OPERATIONS
from ..._operations.base import Task
from ..._operations.time_loop import TimeLoop
from ..packing import is_double

ENTRY = "batched_expm"
# The shared tiles of larger pages would not fit in the 48 KB that every device has for a block.
_LARGEST, _LARGEST_LIGHT, _LARGEST_FILTER = 32, 64, 12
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
    (header,) = [path.relative_to(SOURCE) for path in SOURCE.glob(f"algorithm/*/{operation}.h")]

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (SOURCE / name).read_text().replace("#pragma once\n", "")
        text = text.replace("#include BE_OPERATION_HEADER", f'#include "{header.as_posix()}"')
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return expand("cuda/time_loop.cu" if OPERATIONS[operation].is_time_loop else "cuda/kernel.cu")


class Variant(NamedTuple):
    name: str
    dtype: str
    n: int
    team: int  # the threads that have a page: for all but a time loop, a square of them
    k: int = 1  # the order of phi
    width: int = 1  # a time loop's number of inputs or sensors
    span: int = 0  # the steps that a time loop moves at once

    @property
    def threads(self) -> int:
        """The most threads of a block. A team that is larger than a warp has a block to itself."""
        if self.span:  # whose buffers take more shared memory
            return _WARP if OPERATIONS[self.name].works_in_double else 2 * _WARP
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
        real = "double" if is_double(self.dtype) else "float"
        macros = {
            "OPERATION": self.name.title().replace("_", ""),
            "REAL": real,
            "WORKING_REAL": "double" if OPERATIONS[self.name].works_in_double else real,
            "PARTS": 1 + self.dtype.startswith("complex"),
            "N": self.n,
            "K": self.k,
            "WIDTH": self.width,
            "TEAM": self.team,
            "SIDE": isqrt(self.team),
            "SPAN": self.span,
            "THREADS": self.threads,
            "IS_LONG": int(self.name == "diffusion_reverse"),  # see kernels/cuda/outlined_space.h
        }
        return (
            "--std=c++17",
            "--device-as-default-execution-space",
            "--diag-suppress=177",  # about the helpers that a variant leaves unused
            *(f"-DBE_{name}={value}" for name, value in macros.items()),
        )

    @property
    def digest(self) -> bytes:
        """A name for the compiled code, which is the same in every process with this source."""
        return hashlib.sha256("\n".join([source(self.name), *self.options]).encode()).digest()


def _time_loop_variant(operation: TimeLoop, dtype: str, n: int, width: int) -> Variant | str:
    """A thread for each entry of a vector, or of a matrix where a step multiplies matrices."""
    size, largest = max(n, width), _LARGEST_FILTER if operation.multiplies_matrices else _LARGEST
    if size > largest:
        return (
            f"the CUDA kernel of {operation.name} stops at n = {largest} and as many inputs or "
            f"sensors, and there are {n} and {width}"
        )
    entries = size * size if operation.multiplies_matrices else size
    team = min(_WARP, 1 << (entries - 1).bit_length())
    if operation.multiplies_matrices:
        return Variant(operation.kernel, dtype, n, team, width=width, span=2 if size <= 2 else 1)
    # A span is a cache line of each track. One thread takes half, to spare shared memory.
    span = min(128, 64 * team) // (team * np.dtype(dtype).itemsize)
    return Variant(operation.kernel, dtype, n, team, width=width, span=max(1, span))


@lru_cache(maxsize=1024)
def variant_for(task: Task, dtype: str, n: int, width: int = 1) -> Variant | str:
    """The smallest team whose threads hold their tiles comfortably, or why there is none."""
    operation, number_bytes = task.operation, np.dtype(dtype).itemsize
    if isinstance(operation, TimeLoop):
        return _time_loop_variant(operation, dtype, n, width)
    page_bytes = operation.footprint(task) * number_bytes
    largest = _LARGEST_LIGHT if page_bytes <= _LIGHT else _LARGEST
    if n > largest:
        return (
            f"the CUDA kernel of {operation.name} in {dtype} stops at n = {largest}, and n is {n}"
        )
    tiles = {side: -(-n // side) for side in (1, 2, 4, 8, 16, 32) if side < 2 * n}
    loads = {side: page_bytes * tile**2 for side, tile in tiles.items() if tile <= _LARGEST_TILE}
    # 1024 threads get 64 registers each, so they come last.
    fits = [side for side, load in loads.items() if load <= _COMFORTABLE and side < 32]
    fits += [side for side in (16, 8, 4, 2, 1, 32) if loads.get(side, np.inf) <= _BEARABLE]
    if fits[:1] == [32] and operation.matrices * number_bytes > _COMFORTABLE - _STATE:
        return f"the CUDA kernel of {operation.name} in {dtype} stops at n = 16, and n is {n}"
    if not fits:
        return f"the CUDA kernel cannot hold {operation.name} with k = {task.k} in {dtype}"
    return Variant(operation.kernel, dtype, n, fits[0] ** 2, k=task.k)
