"""The CPU kernel: which tasks it takes, and the settings that it runs them with."""

from collections.abc import Callable
from math import inf, prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arithmetic import Array, Arrays, Shape, batch_shape
from .._operations.base import Task
from . import contract
from .extension import chosen_build, load
from .folding import plan_fold
from .packing import filled_slots, is_double, real_dtype, recipe_fields

extension, MISSING = load()
# The builds that this processor runs, narrowest first, and the place of the one in use.
BUILDS: tuple[str, ...] = extension.builds() if extension else ()
build = chosen_build(BUILDS)

Value = TypeVar("Value")
_ALL_THREADS = 2**20
_REMEMBERED = 1024
_prepared: dict[Any, "Call"] = {}
# Up to each order, the pages whose gradients one thread sums: a share of the work worth taking.
_BLOCKS = ((4, 256), (15, 128), (48, 32), (inf, 8))
ALWAYS_FASTER = 160  # than BLAS, up to this order
_RUN_NANOSECONDS = 25e3  # what a thread's run of pages should take
_LONGEST_RUN, _WIDEST_VECTOR = 1024, 16





class Memory(NamedTuple):
    """How the kernel reaches one library's arrays, without a copy."""

    allocate: Callable[[Array, Shape], Array]
    # For arrays that are no buffers: gives an address, a shape and strides in numbers.
    view: Callable[[Array], Any] | None = None
    threads: Callable[[], int] | None = None


class Call(NamedTuple):
    """A task made ready for operands of given shapes and dtype."""

    settings: bytes  # `Settings` and then `Recipe`, of kernels/contract/
    shapes: list[Shape | None]

    def run(self, memory: Memory, operands: Arrays) -> Arrays | None:
        """The results, or None if the extension cannot read the operands where they lie."""
        allocate, view, threads = memory
        results: Arrays = ()
        for shape in self.shapes:
            results += (shape and allocate(operands[0], shape),)
        arrays = map(view, operands + results) if view else operands + results
        done = extension.run(self.settings, build, threads() if threads else _ALL_THREADS, *arrays)
        return results if done else None


def remember(memo: dict[Any, Value], key: Any, value: Value) -> Value:
    if len(memo) >= _REMEMBERED:
        memo.clear()
    memo[key] = value
    return value


def _blas_is_faster(n: int, operands: Arrays) -> bool:
    """The kernel gives a page to one thread, where BLAS shares a large one among all."""
    if n <= ALWAYS_FASTER:
        return False
    return bool(prod(batch_shape(*operands)) * (1 if n > 384 else 2) < extension.threads())


def _run_pages(n: int, page_nanoseconds: float) -> int:
    """How many pages a thread takes at a time: whole vectors of them, where they are small."""
    group = _WIDEST_VECTOR if n <= _WIDEST_VECTOR else 1
    return group * max(1, int(min(_RUN_NANOSECONDS / page_nanoseconds, _LONGEST_RUN) / group))


def prepare(task: Task, operands: Arrays, dtype: str) -> Call | str:
    """The call for operands that are not empty, or why the kernel does not take them."""
    if extension is None:
        return MISSING
    name, n = task.operation.name, task.operation.order(operands)
    if name not in contract.operations():
        return f"the CPU kernel does not compute {name}"
    if n > (largest := task.operation.largest_on_cpu):
        return f"the CPU kernel of {name} stops at n = {largest}, and n is {n}"
    steps = task.operation.steps(operands)
    if task.engine == "auto" and not steps and _blas_is_faster(n, operands):
        return "BLAS is faster on a few large pages"
    fold = plan_fold(task, operands, next(pages for most, pages in _BLOCKS if n <= most))
    nanoseconds = task.operation.page_nanoseconds(operands, np.dtype(dtype))
    settings = contract.pack(
        "Settings",
        operation=contract.operations().index(name),
        is_complex=dtype.startswith("complex"),
        is_double=is_double(dtype),
        n=n,
        steps=steps,
        operands=len(operands),
        slots=len(operands) + len(fold.shapes),
        filled=sum([1 << slot for slot in filled_slots(operands, fold.shapes)]),
        page_picoseconds=int(1e3 * nanoseconds),
        run_pages=fold.pages if fold.axis else _run_pages(n, nanoseconds),
        folded=fold.slots,
        fold_axis=-fold.axis,
    )
    recipe = contract.pack("Recipe", real_dtype(dtype), **recipe_fields(task, dtype, n))
    return Call(settings + recipe, fold.shapes)


def run(task: Task, memory: Memory, operands: Arrays, dtype: str) -> Arrays | str:
    """The results, or why the kernel does not take the task."""
    key = (task, dtype, *[x if x is None else x.shape for x in operands])
    if (call := _prepared.get(key)) is None:
        if isinstance(prepared := prepare(task, operands, dtype), str):
            return prepared
        call = remember(_prepared, key, prepared)
    found = call.run(memory, operands)
    return found or "the CPU kernel cannot read these arrays in place"
