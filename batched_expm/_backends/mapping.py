"""The rule of `vmap`, for PyTorch and JAX alike: the mapped axis becomes the first batch axis."""

from collections.abc import Callable, Sequence
from typing import Any

from .._arithmetic import Arrays


def map_over(
    xp: Any,
    run: Callable[[Arrays], Arrays],
    arrays: Arrays,
    axes: Sequence[int | None],
    sums: bool,
    everywhere: bool = False,
) -> Arrays:
    """`run(arrays)`, with each result mapped along its first axis.

    With `sums`, result i has the shape of array i. No sum may run along the mapped axis, so every
    array then gets it, as it does with `everywhere`.
    """
    pairs = list(zip(arrays, axes, strict=False))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    leading: list[Any] = [
        x if x is None else x[None] if axis is None else xp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]
    rank = max(x.ndim for x in leading if x is not None)
    moved = [x if x is None else x[(slice(None),) + (None,) * (rank - x.ndim)] for x in leading]
    if sums or everywhere:
        moved = [x if x is None else xp.broadcast_to(x, (size, *x.shape[1:])) for x in moved]
    results = run(tuple(moved))
    if not sums:
        return results
    alike = zip(results, leading, strict=False)
    return tuple(y if y is None else y.reshape(size, *x.shape[1:]) for y, x in alike)
