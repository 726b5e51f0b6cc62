"""The comparison with the CPU that each kernel passes before its first use on a device."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._arithmetic import Arrays
from ..._operations.base import Task
from ..packing import filled_slots
from .arguments import Launch, View, fold_for, plan_launch
from .driver import Workspace
from .failures import Unavailable
from .variant import Variant

# Runs a task on NumPy arrays, with the CPU kernel or without.
OnHost = Callable[[Task, Arrays], Arrays]
_ROUNDOFFS = 4000  # a fault of the compiler or the launch is far beyond this


def check(
    task: Task, variant: Variant, space: Workspace, launch: Callable[[Launch], None], host: OnHost
) -> None:
    """On pages that fill one block and start another."""
    task, rng = replace(task, tol=None, engine="auto", wanted=-1), np.random.default_rng(0)
    pages, is_complex = variant.block_pages + 3, variant.dtype.startswith("complex")

    def draw(*page: int) -> np.ndarray:
        re, im = rng.standard_normal((2, pages, *page))
        return re + 1j * im if is_complex else re

    samples = task.operation.sample(draw, variant.n)
    operands = tuple(np.ascontiguousarray(x, variant.dtype) for x in samples)
    expected = host(task, operands)
    found = [np.full_like(x, np.nan) for x in expected if x is not None]
    views = [View.dense(space.upload(x), x.shape) for x in (*operands, *found)]
    launch(
        plan_launch(
            task, variant, fold_for(task, variant, operands), filled_slots(operands, expected), views
        )
    )
    truths = (x for x in expected if x is not None)
    for x, view, truth in zip(found, views[len(operands) :], truths, strict=True):
        space.download(view.address, x)
        gaps, sizes = (abs(y).sum((-2, -1)) for y in (x - truth, truth))
        limits = np.finfo(variant.dtype)
        if not (gaps <= _ROUNDOFFS * limits.eps * (sizes + np.median(sizes)) + limits.tiny).all():
            cause = f"the CUDA kernel for {variant} gives other results than the CPU"
            raise Unavailable(cause, "please report this, and try another version of NVRTC")
