"""The filter, its reverse and the smoother in every space of the CPU kernel, on NumPy alone."""

from functools import cache

import matrices
import numpy as np
import pytest
from helpers import filtering_problem
from numpy.testing import assert_array_equal
from test_kernel import build  # noqa: F401

from batched_expm._backends.numpy import NUMPY
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

NAMES = [name for name, operation in OPERATIONS.items() if operation.works_in_double]
TRACKS, STEPS = 53, 9


def run(name, pages, engine):
    pages = pages[: len(OPERATIONS[name].operands)]
    return NUMPY.compute(Task(OPERATIONS[name], engine=engine), tuple(pages))


@cache
def case(n, p, sensors, shared, dtype):
    """Operands and cotangents as pages. Tracks miss entries in a few ways, some in their own."""
    given = filtering_problem(n, p, (TRACKS, STEPS), dtype)
    y = np.nan_to_num(given[4])
    y[:, 2, 0], y[1::3, 4], y[5, 1, -1], y[6:9, 7, 0] = np.nan, np.nan, np.nan, np.nan
    given[3] = given[3] * np.eye(p, dtype=dtype) if sensors == "diagonal" else given[3]
    given[2:5] = *(x if sensors == "varying" else x[:, :1] for x in given[2:4]), y
    given[5:7] = given[5][:, None], given[6][:, None]
    pages = [x.reshape(*x.shape[:2], -1) for x in given]
    pages = [x[0] if shared and i in (0, 1, 2, 3, 6) else x for i, x in enumerate(pages)]
    pages += [matrices.gaussian((TRACKS, STEPS, size), dtype, 9) for size in (1, n, n * n)]
    return pages, {name: run(name, pages, "portable") for name in NAMES}


CASES = pytest.mark.parametrize(
    ("n", "p", "sensors", "dtype"),
    [
        (1, 3, "constant", "float64"),
        (2, 1, "varying", "float32"),
        (3, 4, "diagonal", "float64"),
        (4, 2, "varying", "float64"),
        (7, 5, "constant", "float32"),
        (25, 2, "constant", "float64"),
    ],
)


@CASES
@pytest.mark.parametrize("shared", [False, True])
def test_agrees_with_the_definitions(n, p, sensors, dtype, shared):
    pages, expected = case(n, p, sensors, shared, dtype)
    for name in NAMES:
        for x, y in zip(run(name, pages, "kernel"), expected[name], strict=True):
            assert abs(x - y).max() <= (4e-6 if dtype == "float32" else 1e-11) * abs(y).max()


@CASES
def test_a_track_of_a_shared_model_has_the_bits_that_it_has_alone(n, p, sensors, dtype):
    pages = case(n, p, sensors, True, dtype)[0]
    pages = [x.copy() for x in pages]
    pages[4][3, 5, 0] = np.inf
    for name in NAMES:
        together = run(name, pages, "kernel")
        for i in 0, 3, 4, 5, 8, TRACKS - 1:
            alone = run(name, [x[i] if x.ndim == 3 else x for x in pages], "kernel")
            for x, y in zip(together, alone, strict=True):
                if x.ndim == 3:
                    assert_array_equal(x[i], y)
