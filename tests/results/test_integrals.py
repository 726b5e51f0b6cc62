"""phi functions and sampled systems."""

from math import factorial

import matrices
import mpmath
import numpy as np
import pytest
import reference
import scipy.signal
from helpers import assert_close
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be

# Stiff, singular, unstable, oscillating, defective, and zero; with steps from tiny to long.
SYSTEMS = np.array(
    [
        [[0, 1, 0], [0, -1350, 1], [0, 0, -2]],
        [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        [[1, 2, 0], [0.5, -1, 1], [0, 0, 0.25]],
        [[-0.125, 2, 0], [-2, -0.125, 0], [1, 0, -3]],
        [[0, 1, 0], [0, 0, 1], [-8, -12, -6]],
        np.zeros((3, 3)),
    ]
)
STEPS = np.array([2.0**-25, 0.125, 3])


@pytest.fixture(params=["float32", "float64", "complex64"])
def systems(request):
    a = SYSTEMS + 0.5j * np.eye(3)[::-1] * (SYSTEMS != 0) if "complex" in request.param else SYSTEMS
    return a.astype(request.param)[:, None], STEPS.astype(np.finfo(request.param).dtype)


def each(function, a, steps):
    return np.array([[function(page.astype(complex), float(t)) for t in steps] for page in a[:, 0]])


def test_discretize(run, systems):
    a, steps = systems
    b = matrices.gaussian((3, 2), a.dtype)
    ad, bd = run(be.discretize, a, b, steps)
    assert_close(ad, each(reference.expm, a, steps), 50)
    assert_close(bd, each(lambda page, t: reference.hold(page, b, t), a, steps), 50)


def test_discretize_noise(run, systems):
    a, steps = systems
    q = np.diag([0, 1, 2]).astype(a.dtype)
    ad, qd = run(be.discretize_noise, a, q, steps)
    assert_close(ad, each(reference.expm, a, steps), 50)
    assert_close(qd, each(lambda page, t: reference.noise(page, q, t), a, steps), 50)
    assert_array_equal(qd, qd.conj().mT)


@pytest.mark.parametrize("k", [1, 4])
def test_phi(run, systems, k):
    a, steps = systems
    assert_close(
        run(be.phi, a, steps, k=k), each(lambda x, t: reference.phi(x * t, k), a, steps), 50
    )


def test_expm1(run, systems):
    a, steps = systems
    assert_close(run(be.expm1, a, steps), each(reference.expm1, a, steps), 50)


def test_cosa(systems):
    a, steps = systems
    psi = each(lambda x, t: reference.phi(x * t, 1), a, steps)
    assert_close(be.phi(a, steps, method="kallstrom"), psi, 50)
    ad, bd = be.discretize(a, np.eye(3, dtype=a.dtype), steps, method="kallstrom")
    assert_close((ad, bd), (each(reference.expm, a, steps), psi * steps[:, None, None]), 50)


@pytest.mark.parametrize(("k", "x"), [(0, -3.0), (2, -1e4), (12, 30.0), (40, -7.0), (180, 650.0)])
def test_phi_of_any_order(engine, k, x):
    with mpmath.workdps(30):
        truth = float(mpmath.hyp1f1(1, k + 1, x) / factorial(k))
    assert_close(be.phi([[x]], k=k, engine=engine), [[truth]], 30 + 2 * max(x, 0))


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise])
def test_zero_and_negative_steps(run, function):
    a, m = SYSTEMS[2], np.diag([1.0, 2, 3])
    ad, y = run(function, a, m, np.array([0, -0.5]))
    assert_array_equal([ad[0], y[0]], [np.eye(3), np.zeros((3, 3))])
    truth = reference.hold if function is be.discretize else reference.noise
    assert_close(y[1], truth(a, m, -0.5), 20)


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise])
@pytest.mark.parametrize("gain", [2.0**-100, 2.0**100])
def test_size_of_the_operand_changes_nothing(engine, function, gain):
    a, m = SYSTEMS.astype("float32"), matrices.gaussian((3, 3), "float32")
    plain, scaled = (function(a, x, 0.5, engine=engine) for x in (m, m * gain))
    assert_array_equal(scaled[0], plain[0])
    assert_array_equal(scaled[1], plain[1] * gain)


@pytest.mark.parametrize(
    ("n", "precision", "dt"),
    [(2, "float32", 1e-9), (4, "float32", 1e-4), (4, "float64", 1e-20), (10, "float64", 1e-6)],
)
def test_small_entries_of_a_chain_keep_their_digits(run, n, precision, dt):
    q = np.diag(np.arange(n) == n - 1).astype(precision)
    found = run(be.discretize_noise, np.eye(n, k=1, dtype=precision), q, dt).Qd
    orders, dt = range(n - 1, -1, -1), float(np.dtype(precision).type(dt))
    truth = [
        [dt ** (i + j + 1) / ((i + j + 1) * factorial(i) * factorial(j)) for j in orders]
        for i in orders
    ]
    assert_allclose(found, truth, rtol=8 * np.finfo(precision).eps)
    np.linalg.cholesky(found)


def test_small_entries_of_a_damped_chain(engine, precision):
    a = np.eye(4, k=1) - np.outer(np.eye(4)[3], [16, 32, 24, 8])
    q, steps = np.diag([0.0, 0, 0, 1]), 2.0 ** np.arange(-12, -2, 3)
    found = be.discretize_noise(*(x.astype(precision) for x in (a, q, steps)), engine=engine).Qd
    truth = [reference.noise(a, q, t) for t in steps]
    assert_allclose(found, truth, rtol=10 * np.finfo(precision).eps)


def test_q_is_taken_as_its_hermitian_part(engine):
    a, q = matrices.gaussian((2, 3, 3), "complex128")
    found = be.discretize_noise(a, q, 0.5, engine=engine).Qd
    assert_close(found, reference.noise(a, (q + q.conj().T) / 2, 0.5), 20)


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise])
def test_non_finite_operands_spoil_their_own_pages(run, function):
    a, m, dt = np.tile(SYSTEMS[3], (4, 1, 1)), np.ones((4, 3, 3)), np.ones(4)
    a[0, 0, 0], m[1, 2, 2], dt[2] = np.inf, np.nan, np.inf
    for found, clean in zip(run(function, a, m, dt), function(a[3], m[3], 1), strict=True):
        assert np.isnan(found[:3]).all()
        assert_close(found[3], clean, 20)


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_tol(engine, tol):
    a, m = SYSTEMS[3], np.eye(3)
    for function, truth in (be.discretize, reference.hold), (be.discretize_noise, reference.noise):
        found = function(a, m, 1, tol=tol, engine=engine)[1]
        assert 10 < reference.roundoffs(found, truth(a, m)) < 3 * tol * 2**53


METHODS = "zoh foh impulse gbt bilinear tustin euler forward_diff backward_diff"


@pytest.mark.parametrize("method", METHODS.split())
def test_cont2discrete_is_scipys(run_portable, method):
    a, b, c = (matrices.gaussian(shape) for shape in ((3, 3, 3), (3, 2), (3, 1, 3)))
    d, dt = np.full((1, 2), 0.0 if method == "impulse" else 0.7), np.array([0.1, 0.2, 0.4])
    c[1, 0, 0] = np.nan
    found = run_portable(be.cont2discrete, (a, b, c, d), dt, method=method, alpha=0.3)
    assert all(np.isnan(x[1]).all() for x in found)
    for i in 0, 2:
        truth = scipy.signal.cont2discrete((a[i], b, c[i], d), dt[i], method, 0.3)
        assert_close([x[i] for x in found], truth[:4], 30)


def test_cont2discrete_returns_dt_and_takes_a_scalar_d():
    *_, dd, dt = be.cont2discrete((-np.eye(2), np.ones((2, 3)), np.eye(2), 0), 0.25)
    assert dt == 0.25
    assert_array_equal(dd, np.zeros((2, 3)), strict=True)


def test_singular_bilinear_page_spares_the_others(run_portable):
    a, one = np.array([[[4.0]], [[-4.0]]]), np.ones((1, 1))
    ad = run_portable(be.cont2discrete, (a, one, one, one), 0.5, method="bilinear")[0]
    assert not np.isfinite(ad[0])
    assert ad[1] == 0


@pytest.mark.parametrize("spoil", [None, 0, 2, 3])
def test_one_plain_system_is_sampled_like_a_stack_of_one(spoil):
    system = [matrices.gaussian(shape) for shape in ((3, 3), (3, 2), (1, 3), (1, 2))]
    if spoil is not None:
        system[spoil][0, 0] = np.inf
    stacked = be.cont2discrete([x[None] for x in system], 0.5)
    for x, y, given in zip(be.cont2discrete(system, 0.5), stacked, system, strict=False):
        assert_array_equal(x, y[0], strict=True)
        assert not np.shares_memory(x, given)
