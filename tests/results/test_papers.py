"""The three published methods against the figures that their papers print."""

import kallstrom_experiment as experiment
import matrices
import numpy as np
import pytest
import reference
import scipy.linalg
from helpers import ROTATION, assert_close
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be
from batched_expm._backends.numpy import NUMPY
from batched_expm._methods import johnson, power_norms, sastre
from batched_expm._methods.thresholds import backward_series

METHODS = ["kallstrom", "sastre", "johnson", be.Johnson(balance=True)]
PDP = {"terms": 8, "eps": 5e-7, "shift_limit": 170}


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_every_library(run_portable, method, dtype):
    a = matrices.stack(12, 3, dtype)
    a[0], a[1, 0, 0], a[2] = 0, np.nan, np.diag([-1e30, -1e30, -1e29])
    found = run_portable(be.expm, a, method=method)
    assert_array_equal(found[:3], [np.eye(3), np.full((3, 3), np.nan), np.zeros((3, 3))])
    assert_close(found[3:], [reference.expm(page) for page in a[3:]], 200)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_stable_on_the_gallery(method, precision):
    for name, a in matrices.gallery(seed=3, orders=(2, 6)).items():
        a = matrices.rounded(a, precision)
        condition = max(1, scipy.linalg.expm_cond(matrices.rounded(a, "float64")))
        assert reference.roundoffs(be.expm(a, method=method), reference.expm(a)) < 30 * condition, (
            name
        )


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("a", [[[1, 1e20], [0, -1]], [[-1e20, 0], [0, -1]], [[-170, 0], [0, 10]]])
def test_ranges_are_guarded(method, a):
    a = np.array(a, "float32")
    assert (
        reference.roundoffs(be.expm(a, method=method), reference.expm(a)) < 340
    )  # 2 |A| for the last


@pytest.mark.parametrize("method", ["kallstrom", "sastre"])
@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_tol_bounds_the_backward_error(method, tol):
    a = matrices.stack(30, 4) / 15
    gaps = [scipy.linalg.logm(x) for x in be.expm(a, method=method, tol=tol)] - a
    sizes = np.maximum(1, np.linalg.norm(a, 1, axis=(1, 2)))
    assert (np.linalg.norm(gaps, 1, axis=(1, 2)) <= tol * sizes).all()
    loose, tight = (be.plan(30 * a, method=method, tol=x).products.sum() for x in (tol, None))
    assert loose < tight


# Kallstrom's k for MEXP without the shift, MEXP with it, and COSA.
KALLSTROM_TABLES = {
    "6.9": (
        [tau * np.array([[-2, 4], [3, -6]]) for tau in (1 / 80, 1 / 8, 1, 10, 100, 1000)],
        [[0, 1, 4, 8, 11, 14], [0, 0, 3, 7, 11, 14], [0, 1, 4, 7, 10, 14]],
    ),
    "6.12": (
        [experiment.staircase(n) for n in range(2, 14)],
        [
            [2, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 5],
            [0, 2, 2, 3, 3, 3, 4, 4, 4, 4, 4, 4],
            [2, 3, 3, 3, 4, 4, 4, 4, 4, 4, 5, 5],
        ],
    ),
    "6.15": (
        [experiment.ones_plus_identity(n) for n in range(2, 14)],
        [
            [2, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 5],
            [0, 1, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4],
            [2, 3, 3, 3, 4, 4, 4, 4, 4, 5, 5, 5],
        ],
    ),
}


@pytest.mark.parametrize("table", KALLSTROM_TABLES)
def test_kallstrom_scalings_and_products(table, precision):
    cases, printed = KALLSTROM_TABLES[table]
    columns = [(False, "expm", 1, 7), (True, "expm", 1, 7), (True, "phi", 2, 8)]
    for (shift, function, per_step, fixed), ks in zip(columns, printed, strict=True):
        method = be.Kallstrom(shift=shift, **PDP)
        plans = [be.plan(a.astype(precision), method=method, function=function) for a in cases]
        assert [p.squarings for p in plans] == ks
        assert [p.products for p in plans] == [per_step * k + fixed for k in ks]  # 6.1, 6.2


def test_kallstrom_shift_and_its_limit():
    a = np.array([3, -160, -180])[:, None, None] * np.eye(2)
    assert be.plan(a, method=be.Kallstrom(**PDP)).shift.tolist() == [3, -160, 0]
    assert be.plan(a.astype("float32"), method="kallstrom").shift.tolist() == [3, 0, 0]


@pytest.mark.parametrize(("turns", "k", "printed_error"), [(1, 3, 3.1e-7), (10, 7, 1.2e-6)])
def test_kallstrom_sampling_examples(run_portable, turns, k, printed_error):
    """Tables 6.16 and 6.17."""
    method, tau = be.Kallstrom(**PDP), 2 * np.pi * turns
    assert be.plan(-ROTATION, tau, method=method, function="phi").squarings == k
    ad, bd = run_portable(be.discretize, -ROTATION, np.array([[0.0], [1]]), tau, method=method)
    assert_allclose(np.hstack([ad, bd]), np.eye(2, 3), atol=printed_error, rtol=0)


def test_kallstrom_is_the_truncated_series():
    """Table 4.2: a = 6.4 with N = 4 and k = 3, and Psi by 3.17 in the same way."""
    method, x = be.Kallstrom(terms=4, eps=0.02, shift=False), 0.8
    series = 1 + x + x**2 / 2 + x**3 / 6 + x**4 / 24
    assert_allclose(be.expm([[6.4]], method=method), series**8, 1e-14)
    psi = (series + x**5 / 120 - 1) / x
    for step in x, 2 * x, 4 * x:
        psi *= step * psi / 2 + 1
    assert_allclose(be.phi([[6.4]], method=method), psi, 1e-14)


B4 = np.array([[1.0, 1], [2, 1]])
SASTRE_20 = np.array([[[1, 2], [-2, 1]], [[1, 2], [2, -1]], [[1, 25], [0, -1]], B4, -B4])


def test_sastre_bounds_for_b1_to_b5():
    c = backward_series(4)
    ratios, one = [x / c[1] for x in c[:3]], np.ones((1, 1))
    norms = power_norms.PowerNorms(NUMPY, SASTRE_20, 11)
    norms.raise_to(2)
    norms.learn(5)
    alphas = 2 ** norms.log_alpha(5)
    assert_allclose(alphas.ravel(), [2.53, 2.37, 1.92, 2.60, 2.60], atol=0.005)
    matrix_bound = 2 ** norms.log_norms[5] * sastre.leading_terms(NUMPY, norms.powers, one, ratios)
    assert_allclose(matrix_bound.ravel(), [108.3, 475.7, 718.3, 175.4, 712.8], atol=0.05)
    norms.learn(6)
    norms.learn(7)
    scalar_bound = 2 ** norms.bounds[:, 0, 5:8] @ np.abs(ratios)
    assert_allclose(scalar_bound, [387.4, 375.7, 43.3, 605.1, 605.1], atol=0.05)


@pytest.mark.parametrize("k", range(10))
def test_sastre_orders_take_k_products(k):
    order = sastre.ORDERS[k]
    a = 0.99 * be._methods.tables.THRESHOLDS["mixed"]["float64"][order] * ROTATION
    for top in order, 30:
        method = be.Sastre(max_order=top)
        assert be.plan(a, method=method)[:3] == (order, 0, k)
        assert_close(be.expm(a, method=method), reference.expm(a), 20)


def test_sastre_lowers_the_scaling_and_then_the_order():
    method = be.Sastre(max_order=20)
    # Theorem 1 gives alpha = 1e8^(1/21) = 2.4, over Theta_20, but (14) holds without scaling.
    assert be.plan([[1, 1e8], [0, -1]], method=method)[:2] == (20, 0)
    # 3.15 / 2 is well over Theta_20, and 3.15 / 4 is below Theta_16.
    assert be.plan(3.15 * ROTATION, method=method)[:2] == (16, 2)
    # Just over Theta_20, the alternating signs in (15) help a positive matrix alone.
    assert be.plan([[[1.445]], [[-1.445]]], method=method).squarings.tolist() == [0, 1]


@pytest.mark.slow
def test_sastre_estimates_the_norms_of_a_large_page(run_portable):
    a = matrices.stack(2, power_norms.EXACT_UP_TO + 1) * 8
    assert_close(run_portable(be.expm, a, method="sastre"), scipy.linalg.expm(a), 300)
    norms = power_norms.PowerNorms(NUMPY, a, 21)
    norms.raise_to(4)
    norms.learn(21)
    truth = np.linalg.norm(np.linalg.matrix_power(a, 21), 1, axis=(1, 2))
    assert_allclose(2 ** norms.log_norms[21].ravel() / truth, 0.85, atol=0.1501)


def test_johnson_table_of_product_counts():
    lengths = [1, 2, 3, 4, 5, 6, 3, 4, 4, 5, 5, 6, 6, 7]
    blocks = [1, 1, 1, 1, 1, 1, 3, 2, 3, 2, 3, 2, 3, 2]
    counts = [1, 2, 3, 4, 5, 6, 6, 7, 7, 8, 8, 9, 9, 10]
    for order, *printed in zip(johnson.ORDERS, counts, blocks, lengths, strict=True):
        assert list(johnson.layout(order)) == printed
        found = be.plan(3 * ROTATION, method=be.Johnson(order))
        assert found.products - found.squarings == printed[0]
        assert_close(
            be.expm(3 * ROTATION, method=be.Johnson(order)), reference.expm(3 * ROTATION), 30
        )


@pytest.mark.parametrize("order", [None, 1, 3])
@pytest.mark.parametrize("tol", [0.5, 1e-3, 1e-8])
def test_johnson_meets_his_forward_bound(order, tol):
    a = matrices.stack(40, 3) / 5
    found = be.expm(a, method=be.Johnson(order), tol=tol)
    gaps = np.linalg.norm(found @ scipy.linalg.expm(-a) - np.eye(3), axis=(1, 2))
    assert 1e-4 * tol < gaps.max() <= tol


@pytest.mark.parametrize("order", [1, 5, 13, 27])
@pytest.mark.parametrize("tol", [0.9, 1e-6, 1e-15])
def test_johnson_takes_the_least_p(order, tol):
    """Against a plain search on 46 and 50, for scalars."""
    pade = np.polynomial.Polynomial(johnson._coefficients(order))
    denominator = (2 * order + 1) * np.prod(np.arange(1.0, 2 * order, 2)) ** 2

    def holds(d, p):
        x = d / 2 ** (p + 1)
        if (divisor := abs(pade(1j * x)) ** 2) >= 1.9:
            return False
        delta = 2 * x ** (2 * order + 1) * np.cosh(x) / denominator
        even, odd = (pade(x) + pade(-x)) / 2, (pade(x) - pade(-x)) / 2
        rest = 1 + (np.cosh(x) - even) ** 2 + (np.sinh(x) - odd) ** 2 + delta
        return (1 + rest / (2 - divisor)) / 2 * delta <= np.log1p(tol) / 2**p

    sizes = np.geomspace(0.01, 300, 150)
    expected = [next(p for p in range(99) if holds(d, p)) for d in sizes]
    found = be.plan(sizes[:, None, None], method=be.Johnson(order), tol=tol).squarings
    assert found.tolist() == expected


def test_johnson_balancing():
    units = 2.0 ** np.array([0, 30, -25, 12])
    plain = matrices.gaussian((4, 4))
    a, balanced = plain * np.outer(units, 1 / units), be.Johnson(balance=True)
    assert be.plan(a, method=balanced).squarings <= 1 < be.plan(a, method="johnson").squarings
    assert_close(
        be.expm(a, method=balanced) / np.outer(units, 1 / units), reference.expm(plain), 20
    )
