"""What the CUDA kernels do as they run, counted on the tests' stand-in driver.

These are counts of PTX under a model of the memories, and no timings.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import batched_expm as be
from batched_expm._engines.cuda.variant import Variant, variant_for
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Operation, Task

sys.path += [str(Path(__file__).parents[1] / x) for x in ("tests", "tests/cuda")]
import standin
from samples import sample


@contextmanager
def on_device() -> Iterator[Any]:
    standin.library()
    with pytest.MonkeyPatch.context() as patch:
        yield standin.divert_numpy(patch)


def operands_for(task: Task, dtype: str, n: int, pages: int) -> tuple[Any, ...]:
    found = sample(task.operation, dtype, n, pages)
    return tuple(x if x is None else standin.aligned(x) for x in found)


def traffic(task: Task, variant: Variant) -> list[str]:
    """Instructions a page, sectors over those that the arrays fill, bank conflicts and waits."""
    operands = operands_for(task, variant.dtype, variant.n, variant.block_pages)
    with on_device() as backend:
        results = backend.compute(task, operands)
        found = standin.counted(lambda: backend.compute(task, operands))
    needed = sum(x.nbytes for x in (*operands, *results) if x is not None) / 32
    return [
        f"{found.instructions / variant.block_pages:.0f}",
        f"{found.global_sectors / needed:.2f}",
        f"{found.bank_conflicts:.2f}",
        f"{found.waits * 32 / variant.threads:.0f}",
    ]


def sectors_of_steps(operation: Operation, n: int) -> float:
    """The sectors that the steps of a noisy study touch, over those that they need.

    The matrices are constant and in float32. Two lengths tell the steps from the start, and both
    are odd, so that most tracks begin inside a sector.
    """
    tracks, matrix = max(2, 32 // n), standin.aligned(np.eye(n, dtype="float32").reshape(1, -1) / 2)
    task = Task(operation, engine="kernel", wanted=0b010001 if operation.sums else -1)
    sectors, arrays = [], 3 if operation.sums else 2
    with on_device() as backend:
        for steps in 17, 49:
            rows = standin.aligned(np.ones((tracks, steps, n), "float32"))
            operands = matrix, matrix[:, :n], None, None, matrix, rows, rows, rows
            call = partial(backend.compute, task, operands[: len(operation.operands)])
            sectors.append(standin.counted(call).global_sectors)
    return (sectors[1] - sectors[0]) / (arrays * tracks * (49 - 17) * n * 4 / 32)


def waits_of_a_step(operation: Operation, n: int, varies: bool, is_shared: bool = False) -> float:
    """How often a warp waits for global memory in a step of a driven float32 system.

    Two lengths tell the steps from the start. A reverse pass gives the gradients of all operands.
    """
    task, tracks, waits = Task(operation, engine="kernel"), 64 // n, []
    with on_device() as backend:
        for steps in 16, 48:
            rows = np.ones((tracks, steps, n), "float32")
            ad = np.zeros((1 if is_shared else tracks, steps if varies else 1, n * n), "float32")
            operands = ad, rows[:, :1], None, None, None, rows, rows, rows
            call = partial(backend.compute, task, operands[: len(operation.operands)])
            waits.append(standin.counted(call).waits)
    return (waits[1] - waits[0]) / (2 * (48 - 16))  # the tracks fill two warps


def shared_gradient_grid(dtype: str, n: int, steps: int) -> tuple[int, int, float]:
    """Blocks, their threads, and the turns of each thread, for the gradient of one A at many t."""
    task = Task(OPERATIONS["expm_reverse"], engine="kernel")
    a, t, g = operands_for(task, dtype, n, 1)
    operands = a[0], *(np.broadcast_to(x, (steps, *x.shape[1:])) for x in (t, g))
    with on_device() as backend:
        backend.compute(task, (a, t, g))
        driver = standin.controls()
        driver.skipping = True
        with np.errstate(all="ignore"):
            backend.compute(task, operands)
        blocks, threads = driver.blocks, driver.threads
        driver.reset()
    variant = variant_for(task, dtype, n)
    return blocks, threads, np.ceil(steps * variant.team / (blocks * threads))


def one_input_costs(dtype: str, n: int) -> list[float]:
    """Instructions of `discretize` and `discretize_diffusion` with one column, over `expm`'s."""
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal((8 if n > 8 else 32, n, r)).astype(dtype) for r in (n, 1))
    a *= 4 / n
    functions: list[Callable[[], Any]] = [
        lambda: be.expm(a, 1.0, engine="kernel"),
        lambda: be.discretize(a, b, 1.0, engine="kernel"),
        lambda: be.discretize_diffusion(a, b, 1.0, engine="kernel"),
    ]
    with on_device():
        base, *others = (standin.counted(function).instructions for function in functions)
    return [x / base for x in others]
