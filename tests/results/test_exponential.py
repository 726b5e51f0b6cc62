"""The default method against closed forms and high-precision references."""

import accuracy
import matrices
import numpy as np
import pytest
import reference
import scipy.linalg
from helpers import DTYPES, ROTATION, assert_close
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be


def test_more_accurate_than_the_peers(precision):
    cases = list(matrices.gallery(seed=5, orders=(2, 4, 7)).values())
    ours = {name: expm for name, expm in accuracy.OURS.items() if name.startswith("default")}
    found = accuracy.errors(ours | accuracy.PEERS, cases, precision)
    best_mean = min(accuracy.geometric_mean(found[peer]) for peer in accuracy.PEERS)
    for name in ours:
        assert accuracy.geometric_mean(found[name]) <= 0.55 * best_mean
        assert (found[name] <= found["SciPy"]).mean() >= 0.85


@pytest.mark.parametrize("dtype", DTYPES)
def test_mixed_stack(run, dtype):
    a = matrices.stack(23, 5, dtype)
    found = run(be.expm, a)
    assert found.dtype == dtype
    assert_close(found, [reference.expm(page) for page in a], 60)


HARD = {
    "nearly defective": [[-49, 24], [-64, 31]],
    "huge corner": [[1, 1e30], [0, -1]],
    "slow beside fast": [[-1e30, 0], [0, -1]],
    "full decay": [[-50, 1], [0, -60]],
    "shift would overflow": [[-1500, 1], [0, 0]],
    "clustered and large": [[70, 1], [2, 71]],
    "nilpotent by cancellation": [[1024, -1024], [1024, -1024]],
}


def test_hard_matrices(run, precision):
    a = np.array(list(HARD.values()), precision)
    bounds = [2000, 4, 4, 30, 4, 10, 1000]  # the first and the last have conditions 440 and 7e5
    for name, page, x, bound in zip(HARD, a, run(be.expm, a), bounds, strict=True):
        assert reference.roundoffs(x, reference.expm(page)) < bound, name


def test_extreme_norms(run, precision):
    top = np.finfo(precision).max
    a = np.array([[[-1, 0.5], [0.75, -1]], [[1, 0.5], [0.75, 1]], [[0, 1], [0, 0]]], precision)
    decayed, overflowed, nilpotent = run(be.expm, a * top)
    assert_array_equal(decayed, 0)
    assert not np.isfinite(overflowed).any()
    assert_array_equal(nilpotent, [[1, top], [0, 1]])


def test_product_with_time_may_leave_the_range(run):
    a = np.array([[-2e30, 1e30], [0, -1e30]], np.float32)
    found = run(be.expm, a, np.array([1e30, 1e-30, 0], np.float32))
    assert_array_equal(found[0], 0)
    assert_close(found[1], reference.expm(a, float(np.float32(1e-30))), 10)
    assert_array_equal(found[2], np.eye(2))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_bad_page_is_nan_and_alone(run, bad):
    a, t = matrices.stack(9, 3), np.ones(9)
    clean = run(be.expm, a, t)
    a[2, 1, 0] = t[5] = bad
    found = run(be.expm, a, t)
    assert np.isnan(found[[2, 5]]).all()
    assert_close(np.delete(found, [2, 5], 0), np.delete(clean, [2, 5], 0), 4)


def test_time_broadcasts(run):
    rates, t = np.array([1.0, -2.0, 0.5]), np.array([[0.0], [0.25], [-3.0], [20.0]])
    angles = (rates * t)[..., None, None]
    found = run(be.expm, rates[:, None, None] * ROTATION, t)
    assert_close(found, np.cos(angles) * np.eye(2) + np.sin(angles) * ROTATION, 100)
    assert_array_equal(found[0], [np.eye(2)] * 3)


def test_complex_time(run):
    h = np.array([[1, 2], [2, -1]], np.float32)
    found = run(be.expm, h, -0.75j)
    assert found.dtype == np.complex64
    assert_close(found, reference.expm(h, -0.75j), 8)


@pytest.mark.parametrize("dtype", DTYPES)
def test_scalars_over_the_whole_range(engine, dtype):
    limit = 0.98 * np.log(np.finfo(dtype).max)
    z = np.linspace(-limit, limit, 1001)
    if np.dtype(dtype).kind == "c":
        z = z + 1j * np.random.default_rng(0).permutation(np.geomspace(1e-3, 1e7, 1001))
    z = z.astype(dtype)[:, None, None]
    assert_close(be.expm(z, engine=engine), np.exp(z.astype(np.clongdouble)), 6)


@pytest.mark.parametrize("tol", [0.1, 1e-4, 1e-9])
def test_tol_bounds_the_backward_error_and_saves_products(engine, tol):
    a = matrices.stack(40, 4) / 15
    backward = np.array([scipy.linalg.logm(x) for x in be.expm(a, tol=tol, engine=engine)]) - a
    ratios = np.linalg.norm(backward, 1, axis=(1, 2)) / np.linalg.norm(a, 1, axis=(1, 2))
    assert ratios.max() <= tol
    assert be.plan(a, tol=tol).products.sum() < be.plan(a).products.sum()


def test_plan_is_per_page(run_portable):
    a = np.array([1e-5, 0.01, 0.2, 1, 100])[:, None, None] * ROTATION
    found = run_portable(be.plan, np.concatenate([a, [ROTATION - 40 * np.eye(2)]]))
    assert found.order.tolist() == [4, 8, 12, 18, 18, 18]
    assert found.squarings.tolist() == [0, 0, 0, 0, 7, 0]
    assert found.products.tolist() == [2, 3, 4, 5, 12, 5]
    assert_allclose(found.shift, [0, 0, 0, 0, 0, -40])
    assert found.order.dtype == np.int64


def test_norms_of_powers_prevent_overscaling():
    assert be.plan([[1, 1e8], [0, -1]]).squarings <= 9  # the norm alone would ask for 27
