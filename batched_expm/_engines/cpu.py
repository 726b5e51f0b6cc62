"""The CPU kernel: which tasks it takes, and the settings that it runs them with."""

from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from .. import _contract as contract
from .._arithmetic import Arrays, Shape, batch_shape
from .._operations.base import Task
from .extension import chosen_build, load
from .folding import plan_fold
from .memory import UNREADABLE, allocate_results
from .packing import real_dtype, recipe_fields, signature

extension, MISSING = load()
# The builds that this processor runs, narrowest first, and the place of the one in use.
BUILDS: tuple[str, ...] = extension.builds() if extension else ()
build = chosen_build(BUILDS)

_ALL_THREADS = 2**20
# Up to each order, the pages whose gradients one thread sums: a share of the work worth taking.
_BLOCKS = ((4, 256), (15, 128), (48, 32), (inf, 8))
_ALWAYS_FASTER = 160  # than BLAS, up to this order
_RUN_NANOSECONDS = 25e3  # what a thread's run of pages should take
_LONGEST_RUN, _WIDEST_VECTOR = contract.constant("longest_run"), contract.constant("widest_vector")
_LARGEST_IN_LANES = contract.constant("largest_in_lanes")
_WIDEST_ROW = contract.constant("widest_row")
_TRACK_GROUP = 48  # fills whole vectors, and whole tiles of the rows of larger states
_DIAGONAL_GROUP = contract.constant("diagonal_vectors") * _WIDEST_VECTOR


class Call(NamedTuple):
    """A task made ready for operands of given shapes and dtype. The extension refuses others."""

    settings: bytes  # `Signature`, `Settings` and `Recipe`, of kernels/contract/
    shapes: list[Shape | None]
    axes_after_time: int = 0

    def run(self, memory: Any, operands: Arrays) -> Arrays | str:
        """The results for operands in a `HostMemory`, or why it cannot read them."""
        view, threads = memory.view, memory.threads
        results = allocate_results(memory, operands[0], self.shapes, self.axes_after_time)
        arrays = map(view, operands + results) if view else operands + results
        done = extension.run(self.settings, build, threads() if threads else _ALL_THREADS, *arrays)
        return results if done else UNREADABLE


def _blas_is_faster(n: int, operands: Arrays) -> bool:
    """The kernel gives a page to one thread, where BLAS shares a large one among all."""
    if n <= _ALWAYS_FASTER:
        return False
    return bool(prod(batch_shape(*operands)) * (1 if n > 384 else 2) < extension.threads())


def _run_pages(n: int, page_nanoseconds: float) -> int:
    """How many pages a thread takes at a time: whole vectors of them, where they are small."""
    group = _WIDEST_VECTOR if n <= _LARGEST_IN_LANES else 1
    return group * max(1, int(min(_RUN_NANOSECONDS / page_nanoseconds, _LONGEST_RUN) / group))


def _run_tracks(n: int, tracks: int, track_nanoseconds: float) -> int:
    """The same for a time loop, and also its block. Few tracks go to different threads."""
    if tracks < 2 * _WIDEST_VECTOR:
        return 1 if tracks < 4 else 4 if n >= _WIDEST_VECTOR else 8
    group = _TRACK_GROUP if tracks >= 8 * _TRACK_GROUP else _WIDEST_VECTOR
    group = _DIAGONAL_GROUP if n == 1 and tracks >= 4 * _DIAGONAL_GROUP else group
    wanted = max(_RUN_NANOSECONDS / track_nanoseconds, min(tracks / 16, 4 * _TRACK_GROUP))
    return group * max(1, int(min(wanted, _LONGEST_RUN) / group))


def _run_sharing(n: int, tracks: int) -> int:
    """The same where a run finds its covariances once, which costs about as much as 8 n tracks."""
    most = min(_LONGEST_RUN, _WIDEST_VECTOR * max(4, 2 * n))
    runs = -(-tracks // most) + 1 & -2  # an even number, for two threads at least
    return -(-tracks // (runs * _WIDEST_VECTOR)) * _WIDEST_VECTOR


def refusal(task: Task, operands: Arrays) -> str | None:
    """The CPU's part of `calls.refusal`."""
    if extension is None:
        return MISSING
    operation, n = task.operation, task.operation.order(operands)
    if n > (largest := operation.largest_on_cpu):
        return f"the CPU kernel of {operation.name} stops at n = {largest}, and n is {n}"
    if (widest := max([x.shape[-1] for x in operands if x is not None])) > _WIDEST_ROW:
        return f"the CPU kernel takes rows of up to {_WIDEST_ROW} entries, and one has {widest}"
    if task.engine == "auto" and not operation.steps(operands) and _blas_is_faster(n, operands):
        return "BLAS is faster on a few large pages"
    return None


def prepare(task: Task, operands: Arrays, dtype: str, devices: int = 1) -> Call:
    """The call for a task that the kernel takes, which XLA may cut among so many devices."""
    operation, n = task.operation, task.operation.order(operands)
    nanoseconds = operation.page_nanoseconds(operands, np.dtype(dtype))
    tracks = prod(batch_shape(*operands))
    if operation.shares_work(operands) and tracks >= _WIDEST_VECTOR:
        run = block = _run_sharing(n, tracks)
    elif operation.is_time_loop:
        run = block = _run_tracks(n, tracks, nanoseconds)
    else:
        run, block = _run_pages(n, nanoseconds), next(pages for most, pages in _BLOCKS if n <= most)
    fold = plan_fold(task, operands, block, devices=devices)
    settings = contract.pack(
        "Settings",
        operation=contract.operations().index(operation.kernel),
        n=n,
        steps=fold.steps,
        page_picoseconds=int(1e3 * nanoseconds),
        run_pages=fold.pages if fold.axis else run,
    )
    recipe = contract.pack("Recipe", real_dtype(dtype), **recipe_fields(task, dtype, n))
    arrays = signature(operands, fold, dtype, devices > 1)
    return Call(arrays + settings + recipe, fold.shapes, task.axes_after_time)
