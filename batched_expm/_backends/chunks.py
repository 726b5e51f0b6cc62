"""Cutting a broadcast batch into chunks of bounded size."""

from collections.abc import Iterator
from math import prod
from typing import Any

from .._arithmetic import Shape

Chunk = tuple[slice, ...]


def even_share(length: int, most: int) -> int:
    """The size, at most `most`, that cuts a length into the fewest and the most even parts."""
    return -(-length // -(-length // most))


def chunks(batch: Shape, pages: int) -> Iterator[Chunk]:
    """Cover the batch axes with chunks of at most `pages` pages."""
    inner = prod(batch[1:])
    rows = even_share(batch[0], max(1, pages // inner))
    for start in range(0, batch[0], rows):
        rests = chunks(batch[1:], pages) if inner > pages else [(slice(None),) * (len(batch) - 1)]
        for rest in rests:
            yield (slice(start, min(start + rows, batch[0])), *rest)


def index_of(shape: Shape, chunk: Chunk) -> tuple[Any, ...]:
    """The index of a stack's part of a chunk. It leaves the stack unbroadcast."""
    pairs = zip(chunk[len(chunk) - (len(shape) - 2) :], shape, strict=False)
    return (*(slice(None) if size == 1 else cut for cut, size in pairs), ...)
