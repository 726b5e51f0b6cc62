"""The smoother, against conditioning all states of a track on all that was measured."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import filtering_problem
from helpers_jax import enable_x64, strict_jax
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_kalman import structured

import batched_expm as be


def conditioned(ad, qd, c, r, y, x0, p0, drive):
    """Each state's mean and covariance, from the joint Gaussian of them all."""
    steps, n = drive.shape
    system = np.eye((steps + 1) * n)
    system[n:, :-n] -= scipy.linalg.block_diag(*ad)
    response = np.linalg.inv(system)[n:]
    mean = response @ np.concatenate([x0, *drive])
    prior, seen = response @ scipy.linalg.block_diag(p0, *qd) @ response.T, ~np.isnan(y.ravel())
    sensors = scipy.linalg.block_diag(*c)[seen]
    s = sensors @ prior @ sensors.T + scipy.linalg.block_diag(*r)[seen][:, seen]
    gain = np.linalg.solve(s, sensors @ prior).T
    whole = (prior - gain @ sensors @ prior).reshape(steps, n, steps, n)
    x = mean + gain @ (y.ravel()[seen] - sensors @ mean)
    return x.reshape(steps, n), np.einsum("kikj->kij", whole)


def check(found, arguments, tolerance):
    truths = conditioned(*[x.astype(float) for x in arguments])
    for x, truth in zip(found[1:], truths, strict=True):
        assert_allclose(x, truth, rtol=0, atol=tolerance * abs(truth).max(), equal_nan=False)


def test_it_is_gaussian_conditioning(run):
    arguments = filtering_problem(4, 3, (2, 6))
    arguments[6][1] = 0
    found = run(be.kalman_smoother, *arguments)
    assert_array_equal(found.P, found.P.mT)
    for i in range(2):
        check([x[i] for x in found], [x[i] for x in arguments], 1e-11)


@settings(max_examples=40)
@given(
    st.sampled_from(["integrators", "companion", "conserved"]),
    st.integers(2, 5),
    st.integers(0, 2**16),
    st.sampled_from(["kernel", "portable"]),
    st.sampled_from(["float32", "float64"]),
)
def test_structured_systems_with_gaps(kind, n, seed, engine, dtype):
    rng, (a, g) = np.random.default_rng(seed), structured(kind, n)
    ad, qd = be.discretize_noise(a, np.outer(g, g), rng.exponential(0.4, 9) * (rng.random(9) > 0.2))
    c, r = np.tile(np.eye(n)[[0, -1]], (9, 1, 1)), np.tile([[0.5, 0.25], [0.25, 0.25]], (9, 1, 1))
    y = np.where(rng.random((9, 2)) < 0.4, np.nan, rng.standard_normal((9, 2)))
    arguments = [x.astype(dtype) for x in (ad, qd, c, r, y, g, np.eye(n), np.zeros((9, n)))]
    check(be.kalman_smoother(*arguments, engine=engine), arguments, 1e-9 if "64" in dtype else 1e-5)


def test_a_bad_value_makes_all_of_its_own_track_nan(engine):
    arguments = filtering_problem(2, 1, (3, 5))
    expected = be.kalman_smoother(*arguments, engine=engine)
    arguments[4][1, -1] = np.inf
    for x, y in zip(be.kalman_smoother(*arguments, engine=engine)[1:], expected[1:], strict=True):
        assert np.isnan(x[1]).all()
        assert_array_equal(x[::2], y[::2])


@pytest.mark.parametrize("prior", [1e2, 1e4, 1e6, 1e7, 1e8, 1e10])
def test_after_a_vague_prior_p_is_right_or_nan(engine, prior):
    """A straight line, whose first state has the covariance of a regression."""
    ad, times = [[1, 1], [0, 1]], np.arange(6)
    found = be.kalman_smoother(ad, 0, [1, 0], 1, np.sin(times), 0, prior, engine=engine)
    with mpmath.workdps(50):
        design, first = mpmath.matrix([[1, k] for k in range(6)]), mpmath.matrix(ad)
        truth = (design.T * design + (prior * first * first.T) ** -1) ** -1
        mean = truth * design.T * mpmath.matrix(np.sin(times))
    assert_allclose(found.x[0], [float(x) for x in mean], rtol=1e-4)
    assert np.isfinite(found.P[2:]).all()
    if prior <= 1e6 or np.isfinite(found.P[0]).any():
        assert_allclose(
            found.P[0], np.array(truth.tolist(), float), rtol=min(0.1, 1e-14 * prior**2)
        )


def test_derivatives_in_every_argument(engine):
    arguments = filtering_problem(2, 2, (2, 3))
    arguments[0], arguments[3] = arguments[0][0, 0], arguments[3][0]
    missing = torch.tensor(np.isnan(arguments[4]))
    leaves = [torch.tensor(np.nan_to_num(x), requires_grad=True) for x in arguments]

    def function(*x):
        y = x[4].masked_fill(missing, np.nan)
        return tuple(be.kalman_smoother(*x[:4], y, *x[5:], engine=engine))

    assert torch.autograd.gradcheck(function, leaves, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("prior", [1e2, 1e5, 1e6, 1e7, 1e9])
def test_after_a_vague_prior_the_slope_of_p_is_right_or_nan(engine, prior):
    """The prior counts for nothing beside the data, so P is proportional to R."""

    def variances(r):
        found = be.kalman_smoother(
            [[1, 1], [0, 1]], 0, [1, 0], r, [0.0] * 6, 0, prior, engine=engine
        )
        return found.P[:, 0, 0]

    r, times = torch.tensor(1.0, dtype=torch.float64), np.arange(6) - 2.5
    truth = 1 / 6 + times**2 / (times**2).sum()
    for route in torch.func.jacfwd, torch.func.jacrev:
        found = route(variances)(r).numpy()
        assert np.isfinite(found[0 if prior < 1e3 else 2 :]).all()
        assert not (abs(found / truth - 1) > 10 / prior + 1e-3).any()


@pytest.mark.parametrize(
    ("library", "route"),
    [
        (jax, "grad"),
        (torch.func, "jacrev jacrev"),
        *(pytest.param(jax, f"{x} {x}", marks=pytest.mark.slow) for x in ("jacfwd", "jacrev")),
        *(pytest.param(jax, x, marks=pytest.mark.sweep) for x in ("hessian", "jacfwd jacrev")),
    ],
)
def test_derivatives_of_float32_survive_a_vague_prior(library, route):
    """A straight line whose step a is unknown. JAX is without x64."""
    y, prior, steps = np.float32([1, 0, 2, 5, 3, 4]), 2.0**21, np.float32([1, 0.5])
    array = jax.numpy.asarray if library is jax else torch.tensor

    def loss(a):
        ad = array(np.eye(2, dtype="f4")) + a * array(np.eye(2, k=1, dtype="f4"))
        found = be.kalman_smoother(ad, 0, [1, 0], 1, y, 0, prior)
        return found.log_likelihood.sum() + found.x[0, 1] + found.P[3, 1, 1]

    def exactly(a):
        design, values = mpmath.matrix([[1, a * k] for k in range(1, 7)]), mpmath.matrix(y.tolist())
        p = (design.T * design + mpmath.eye(2) / prior) ** -1
        x = p * design.T * values
        likelihood = mpmath.log(mpmath.det(p)) + (values.T * design * x)[0]  # twice, and shifted
        return likelihood / 2 + x[1] + p[1, 1]

    for name in route.split():
        loss = getattr(library, name)(loss)
    with enable_x64(False), strict_jax():
        found = (jax.jit(jax.vmap(loss)) if library is jax else torch.vmap(loss))(array(steps))
    order = 1 if route == "grad" else 2
    with mpmath.workdps(50):
        assert_allclose(found, [float(mpmath.diff(exactly, float(a), order)) for a in steps], 1e-4)
