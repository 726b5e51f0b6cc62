"""Operands for any operation, fit and unfit. This needs no framework."""

import numpy as np


def sample(operation, dtype="float32", n=3, pages=4):
    """NumPy operands that the operation takes."""
    rng = np.random.default_rng(0)
    found = operation.sample(lambda *page: rng.standard_normal((pages, *page)), n)
    return tuple(x if x is None else np.ascontiguousarray(x, dtype) for x in found)


def replaced(arrays, place, x):
    return (*arrays[:place], x, *arrays[place + 1 :])


def grown(x, axis):
    """x with one more entry along an axis."""
    return np.concatenate([x, x.take([0], axis)], axis)


def other_arrays(x):
    """Arrays that differ from x in dtype or in shape, each with the word for how."""
    for dtype in "float16", "float32", "float64", "complex64", "int32", "int64":
        if dtype != x.dtype:
            yield np.nan_to_num(x.real).astype(dtype), "dtype"
    for axis in range(x.ndim):
        yield grown(x, axis), "shape"
        yield np.delete(x, 0, axis), "shape"
    yield x[None].copy(), "shape"
    yield x[0].copy(), "shape"
