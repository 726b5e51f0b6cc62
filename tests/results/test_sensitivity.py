"""The Frechet derivative and the condition number."""

import matrices
import numpy as np
import pytest
import reference
import scipy.linalg
from helpers import DTYPES, assert_close
from numpy.testing import assert_allclose

import batched_expm as be


@pytest.mark.parametrize("dtype", DTYPES)
def test_frechet(run, dtype):
    special = [
        np.zeros((3, 3)),
        2 * np.eye(3),
        np.eye(3, k=1) - 9 * np.eye(3),
        np.diag([0, -1e4, -1]),
    ]
    a = np.concatenate([matrices.stack(9, 3, dtype), np.array(special, dtype)])
    sizes = np.array([1e-25, 1, 1e25], a.real.dtype)[:, None, None, None]
    e = matrices.gaussian((3, 3), dtype, seed=2) * sizes
    found = run(be.expm_frechet, a, e)
    assert_close(found.expm, [[reference.expm(page) for page in a]] * 3, 50)
    assert_close(found.frechet, [[reference.frechet(page, x[0]) for page in a] for x in e], 50)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_condition_is_scipys(run_portable, dtype):
    a = matrices.stack(6, 3, dtype)
    expected = [scipy.linalg.expm_cond(matrices.rounded(page, "float64")) for page in a]
    a[0, 0, 0] = expected[0] = np.nan
    found = run_portable(be.expm_cond, a)
    assert found.dtype == a.real.dtype
    assert_allclose(found, expected, rtol=100 * np.finfo(dtype).eps)


def test_condition_is_estimated_from_below_for_large_pages(run_portable):
    a = matrices.stack(3, 17)
    ratios = run_portable(be.expm_cond, a) / [scipy.linalg.expm_cond(page) for page in a]
    assert ((ratios > 0.95) & (ratios < 1 + 1e-12)).all()


@pytest.mark.parametrize("shift", [-80, 80])
def test_condition_near_the_ends_of_the_range(shift):
    a = np.array([[shift, 1], [0, shift + 1]])
    assert_allclose(be.expm_cond(a.astype("float32")), scipy.linalg.expm_cond(a), rtol=1e-5)
