"""Single entries: of positive and triangular pages, and near the ends of the range."""

from math import comb, factorial

import matrices
import mpmath
import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import entry_roundoffs

import batched_expm as be


def promised(a):
    return 40 + 2 * np.linalg.norm(a, 1)


def positive_stack(n, precision, seed=0):
    units = [a / np.linalg.norm(a, 1) for a in matrices.positive_systems(n, seed).values()]
    return np.array([a * norm for a in units for norm in (2.0**-9, 1, 40)], precision)


@pytest.mark.parametrize("n", [3, 21])
def test_positive_systems(run, precision, n):
    a = positive_stack(n, precision)
    for page, x in zip(a, run(be.expm, a), strict=True):
        assert entry_roundoffs(x, reference.expm(page)) < promised(page)
        assert x.min() >= 0


@given(st.integers(2, 12), st.integers(0, 2**16), st.integers(-9, 9), st.sampled_from([1, -1]))
def test_positive_systems_of_any_sign_and_size_of_time(n, seed, exponent, sign):
    a = positive_stack(n, "float32", seed)[seed % 21]
    t, truth = sign * 4.0**exponent, reference.expm(a)
    for engine in "kernel", "portable":
        for x in (
            be.expm(a / t, t, engine=engine),
            be.expm(a / t + 0j, t, engine=engine),
            be.discretize_noise(a / t, a, t, engine=engine).Ad,
        ):
            assert entry_roundoffs(x, truth) < promised(a)


@pytest.mark.parametrize("n", [2, 5, 20])
def test_inputs_and_derivatives_of_positive_systems(engine, precision, n):
    a, corner = positive_stack(n, precision)[:: 1 + n // 20], np.zeros((n, n), precision)
    corner[-1, 0] = 1
    held = be.discretize(a, corner[:, :1], 1, engine=engine).Bd
    moved = be.expm_frechet(a, corner, engine=engine).frechet
    for page, bd, derivative in zip(a, held, moved, strict=True):
        assert entry_roundoffs(bd, reference.hold(page, corner[:, :1])) < promised(page)
        assert entry_roundoffs(derivative, reference.frechet(page, corner)) < promised(page)
    assert min(held.min(), moved.min()) >= 0


def test_a_poisson_process_has_its_closed_form_and_its_score(engine):
    n, jumps = 20, 11
    rate = torch.tensor(0.02, requires_grad=True)
    chance = be.expm(rate * (torch.eye(n).roll(1, 1).triu() - torch.eye(n)), engine=engine)[
        0, jumps
    ]
    x = float(rate.detach())
    assert chance.item() == pytest.approx(np.exp(-x) * x**jumps / factorial(jumps), 2e-6, 0)
    assert torch.autograd.grad(chance.log(), rate)[0] == pytest.approx(jumps / x - 1, 2e-6)


def test_even_rates_pay_nothing():
    a = np.full((8, 8), 0.01) - 0.08 * np.eye(8)
    flipped = a * np.outer(*[(-1) ** np.arange(8)] * 2)  # similar, and of both signs
    assert be.plan(a).products == be.plan(flipped).products


@pytest.mark.parametrize("n", [2, 4, 21])
def test_triangular_pages_keep_their_phases(run, precision, n):
    diagonal = matrices.rounded(np.linspace(-3, 1, n) + 1j * np.geomspace(1, 5e4, n), precision)
    upper = np.diag(diagonal) + np.eye(n, k=1, dtype=precision)
    a = np.array([np.diag(diagonal), upper, upper.T])
    for function, truth in (be.expm, reference.expm), (be.expm1, reference.expm1):
        for page, x in zip(a, run(function, a), strict=True):
            exact = truth(page)
            assert entry_roundoffs(np.diag(x), np.diag(exact)) < 6
            assert_array_equal(x[exact == 0], 0)
            assert reference.roundoffs(x, exact) < 20


def test_expm1_keeps_the_digits_of_small_complex_pages(run, precision):
    """Some libraries take exp(z) - 1 for a complex expm1. The full page is shifted by its mean."""
    z = 1e-10 + 2e-10j
    a = matrices.rounded(z * np.array([[[1, 0], [0, 1j]], [[1, 0.01], [-0.01, 1]]]), precision)
    for page, x in zip(a, run(be.expm1, a), strict=True):
        assert reference.roundoffs(x, reference.expm1(page)) < 6


@pytest.mark.parametrize("n", [2, 3, 22])
def test_overflow_stays_in_its_place(run, precision, n):
    d = np.linspace(-2, 2, n, dtype=precision)
    d[0] = 1e4
    a = np.array([np.diag(d), np.diag(d) + np.eye(n, k=-1, dtype=precision)])
    diagonal, lower = run(be.expm, a)
    assert_allclose(diagonal, np.diag([np.inf, *np.exp(d[1:])]), rtol=3 * np.finfo(precision).eps)
    assert_array_equal(np.triu(lower), diagonal)


def test_slope_in_time_of_a_stiff_chain(engine, precision):
    a = np.array([[-(2.0**22), 0, 0], [2.0**22, -0.5, 0], [0, 0.5, -3]], precision)
    matrix, t = torch.tensor(a), 1.0
    truth = reference.frechet(a, a)
    for function in be.expm, lambda *x, **o: be.discretize(x[0], *x, **o).Ad:
        for jacobian in torch.func.jacfwd, torch.func.jacrev:
            slope = jacobian(lambda t, f=function: f(matrix, t, engine=engine))
            assert reference.roundoffs(slope(torch.tensor(t, dtype=matrix.dtype)), truth) < 30


@pytest.mark.parametrize(("n", "rate", "dt"), [(2, 1e9, 1e-22), (4, 3e3, 2e-7), (5, 500, 1e-5)])
def test_variances_of_a_fast_smooth_process(run, n, rate, dt):
    a, q = np.eye(n, k=1, dtype="float32"), np.zeros((n, n), "float32")
    a[-1], q[-1, -1] = [-comb(n, j) * rate ** (n - j) for j in range(n)], rate ** (2 * n - 1) * 1e6
    found = run(be.discretize_noise, a, q, np.array(dt, "float32")).Qd
    assert_allclose(np.diag(found), np.diag(reference.noise(a, q, float(np.float32(dt)))), 1e-5)


def test_operands_span_the_whole_range(run):
    a, uneven = np.diag(np.float32([-1, -2, 0])), np.diag(np.float32([1e30, 1e-30, 1]))
    a[2, 0] = 1e-32
    for function, truth in (be.discretize, reference.hold), (be.discretize_noise, reference.noise):
        assert_allclose(np.diag(run(function, a, uneven, 1.0)[1]), np.diag(truth(a, uneven)), 1e-6)
    assert_allclose(np.diag(run(be.expm_frechet, a, uneven)[1]), np.diag(uneven * np.exp(a)), 1e-6)


@pytest.mark.parametrize(("a", "m", "t"), [(70, 1e-35, 1), (-1, 1e30, 1e30), (-1e-20, 1e-30, 1e20)])
def test_results_have_their_true_range(run, a, m, t):
    a, m, t = (np.full(shape, x, "float32") for x, shape in ((a, (1, 1)), (m, (1, 1)), (t, ())))
    for function, rate in (be.discretize, a.item()), (be.discretize_noise, 2 * a.item()):
        assert_allclose(
            run(function, a, m, t)[1], m.item() * np.expm1(rate * t.item()) / rate, 5e-5
        )


def test_a_slow_state_beside_a_very_fast_one_keeps_a_small_input(run):
    found = run(
        be.discretize, np.diag(np.float32([-1e30, 0])), np.float32([[1], [1e-7]]) * 1e-20, 1
    )
    assert_allclose(found.Bd[1], 1e-27, 1e-6)


def test_cosa_keeps_the_range_of_b():
    b = np.float32([[1e25, 1e-25]])
    assert_allclose(be.discretize(np.float32([[0]]), b, 2, method="kallstrom").Bd, 2 * b, 1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_a_page_of_low_degree_ignores_the_powers_of_the_one_before(dtype):
    for n in 8, 21:
        a = np.zeros((2, n, n), dtype)
        a[0], a[1, 0, 1] = -4000, np.finfo(dtype).max ** 0.16
        assert_array_equal(be.expm(a, engine="kernel")[1], np.eye(n) + a[1])
        found = be.expm_frechet(a, np.eye(n, dtype=dtype), engine="kernel").frechet
        assert_array_equal(found[1], np.eye(n) + a[1])


@pytest.mark.parametrize(
    ("precision", "k", "x"),
    [
        ("float32", 1, 92),
        ("float32", 16, 165),
        ("float32", 25, 140),
        ("float32", 40, 280),
        ("float64", 2, 720),
        ("float64", 120, 1400),
        ("float64", 1024, 3),
    ],
)
def test_phi_is_finite_where_the_truth_is(engine, precision, k, x):
    with mpmath.workdps(30):
        truth = float(mpmath.hyp1f1(1, k + 1, x) / factorial(k))
    found = be.phi(np.full((1, 1), x, precision), k=k, engine=engine)
    assert found.dtype == precision
    assert_allclose(found, truth, rtol=(20 + x) * np.finfo(precision).eps)


@pytest.mark.parametrize("corner", [1e3, 1e7, 1e12])
def test_johnsons_bound_survives_balancing(corner):
    a = np.array([[3, corner], [0, -2]])
    with mpmath.workdps(50):
        found = mpmath.matrix(be.expm(a, method=be.Johnson(balance=True), tol=1e-3).tolist())
        error = found * mpmath.expm(-mpmath.matrix(a.tolist())) - mpmath.eye(2)
        assert mpmath.mnorm(error, "f") < 1e-3 + 1e-14 * corner


def test_a_tiny_step_of_a_nilpotent_page_is_exact(run):
    steps = np.float32([1e-36, 3e-31, 7e-20])
    found = run(be.expm, np.float32([[0, 1], [0, 0]]), steps)
    assert_array_equal(found[:, 0, 1], steps)
