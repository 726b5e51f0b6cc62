"""The comparison with the CPU that each kernel passes before its first use on a device."""

from array import array
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._arithmetic import Arrays
from ..._operations.base import Task
from .arguments import ADDRESS_WORDS, Launch, plan_launch
from .driver import PrivateStream
from .failures import Unavailable
from .variant import Variant

_ROUNDOFFS = 4000  # a fault of the compiler or the launch is far beyond this


def check(
    task: Task,
    variant: Variant,
    private: PrivateStream,
    run: Callable[[Launch, "array[int]", int], None],
    on_host: Callable[[Task, Arrays], Arrays],
) -> None:
    """Raise an error unless the two agree, on pages that fill one block and start another."""
    task, rng = (
        replace(task, tol=None, engine="auto", wanted=-1, axes_after_time=0),
        np.random.default_rng(0),
    )
    pages, is_complex = variant.block_pages + 3, variant.dtype.startswith("complex")

    def draw(*page: int) -> np.ndarray:
        re, im = rng.standard_normal((2, pages, *page))
        return re + 1j * im if is_complex else re

    samples = task.operation.sample(draw, variant.n, variant.width)
    operands = tuple(x if x is None else np.ascontiguousarray(x, variant.dtype) for x in samples)
    expected = on_host(task, operands)
    launch = plan_launch(task, variant, operands, full_blocks=True)
    found = [np.full(x, np.nan, variant.dtype) if x else None for x in launch.fold.shapes]
    words = launch.words[:]
    for word, x in zip(ADDRESS_WORDS, (*operands, *found), strict=False):
        words[word] = 0 if x is None else private.upload(x)
    run(launch, words, private.handle)
    for word, x, truth in zip(ADDRESS_WORDS[len(operands) :], found, expected, strict=False):
        if x is None:
            continue
        private.download(words[word], x)
        x = x.sum(-2, keepdims=True) if truth.shape[-2] == 1 else x  # over a time loop's steps
        gaps, sizes = (abs(y).sum((-2, -1)) for y in (x - truth, truth))
        limits = np.finfo(variant.dtype)
        if not (gaps <= _ROUNDOFFS * limits.eps * (sizes + np.median(sizes)) + limits.tiny).all():
            cause = f"the CUDA kernel for {variant} gives other results than the CPU"
            raise Unavailable(cause, "please report this, and try another version of NVRTC")
