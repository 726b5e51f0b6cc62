"""The filter on data as people have it: with gaps, out of order, and typed in short."""

import dask.array as da
import mpmath
import numpy as np
import pytest
import torch
from helpers import filtering_problem, in_new_process
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be

ESTIMATORS = pytest.mark.parametrize("estimate", [be.kalman_filter, be.kalman_smoother])


def with_gradients(estimate, arguments, engine):
    leaves = [torch.tensor(x, requires_grad=True) for x in arguments]
    found = estimate(*leaves, engine=engine)
    gradients = torch.autograd.grad(sum(x.sin().sum() for x in found), leaves)
    return [x.detach().numpy() for x in (*found, *gradients)]


@ESTIMATORS
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_regressors_and_error_bars_may_be_missing_with_their_rows(estimate, engine, hole):
    given = filtering_problem(2, 3, (9, 6))
    expected, missing = with_gradients(estimate, given, engine), np.isnan(given[4])
    given[2][missing] = given[3][missing] = given[3].mT[missing] = hole
    for x, y in zip(with_gradients(estimate, given, engine), expected, strict=True):
        assert_allclose(x, y, rtol=1e-12, equal_nan=False)


@ESTIMATORS
def test_an_empty_series(estimate, engine):
    given = filtering_problem(2, 1, (3, 0))
    given[0] = np.eye(2)
    assert not any(x.any() for x in with_gradients(estimate, given, engine))
    found = estimate(*map(da.from_array, given), engine=engine)
    assert [x.compute().shape for x in found] == [(3, 0), (3, 0, 2), (3, 0, 2, 2)]


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_masks_and_none_are_gaps():
    def level(y):
        return np.asarray(be.kalman_filter([[1.0]], 1, [1], 1, y, 0, 1).log_likelihood)

    masked, truth = np.ma.masked_equal([4, -1, 2], -1), level([4, np.nan, 2])
    tensor = torch.masked.masked_tensor(
        torch.tensor([4, -1, 2.0]).double(), torch.tensor(~masked.mask)
    )
    lists = list(masked), list(masked[:, None]), [4, None, 2], [[4], [None], [2]]
    for y in masked, 1.0 * masked, *lists, np.array([4, None, 2]), da.from_array(masked), tensor:
        assert_allclose(level(y), truth, rtol=1e-14)


def test_shorthands(run):
    a, eye, y = np.array([[0.5, 1], [0, -0.25]]), np.eye(2), np.array([1, 3, 2.0])
    stable, column, three = a - eye, np.array([0, 1.0]), np.array(3.0)
    for function, short, whole in [
        (be.discretize, (a, column, 0.5), (a, column[:, None], 0.5)),
        (be.discretize_diffusion, (a, column, 0.5), (a, column[:, None], 0.5)),
        (be.discretize_noise, (a, three, 0.5), (a, 3 * eye, 0.5)),
        (be.stationary_covariance, (stable, 3), (stable, 3 * eye)),
        (
            be.kalman_filter,
            (a, 2, column, three, y, 1, 4),
            (a, 2 * eye, [column], [[3]], y, [1, 1], 4 * eye),
        ),
    ]:
        found = run(function, *short)
        for x, truth in zip(found, function(*whole), strict=True):
            assert_allclose(x, truth, rtol=1e-11, atol=1e-14)


def test_a_constant_input_and_a_draw_that_serves_every_step():
    a, steps = -np.eye(2), np.full(4, 0.5)
    held = be.simulate(a, 0, steps, B=np.eye(2), u=3)
    assert_allclose(held[:, 0], -3 * np.expm1(-steps.cumsum()))
    for noise in np.ones(2), np.ones((5, 1, 2)):
        with pytest.warns(UserWarning, match="noise has one step, which serves all 4"):
            be.simulate(a, 0, steps, G=a, noise=noise)


def test_one_step_too_few_is_named():
    steps = np.diff(times := np.arange(5.0))
    with pytest.raises(ValueError, match=r"Qd has 4 steps, and y has 5.*prepend"):
        be.kalman_filter(*be.discretize_noise([[0]], 1, steps), [1], 1, times, 0, 1)
    with pytest.raises(ValueError, match=r"dt has 4 steps, and u has 5.*prepend"):
        be.simulate([[0]], 0, steps, B=[1], u=times)


def matern(dtype):
    return (
        np.array([[0, 1], [-1, -2]], dtype),
        np.diag([0, 4]).astype(dtype),
        np.eye(2, dtype=dtype),
    )


@pytest.mark.parametrize("prior", [1, 1e6])
def test_times_out_of_order_give_nan_from_there_on(engine, precision, prior):
    a, q, p = matern(precision)
    model = be.discretize_noise(a, q, [0, 0.5, 0.5, -0.05, 0.5])
    found = be.kalman_filter(*model, [1, 0], 0.01, [0, 1, 0, 1, 0], 0, prior * p, engine=engine)
    assert np.isnan(found.log_likelihood).tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("wrong", [np.diag([1, -1e-3]), [[1, 2], [2, 1]], -np.eye(2) / 1000])
@pytest.mark.parametrize("name", ["Qd", "P0"])
def test_a_covariance_that_is_none_gives_nan(engine, name, wrong):
    given = {"Qd": 1, "C": [1, 0], "R": 9, "y": [1, None], "x0": 0, "P0": 1} | {name: wrong}
    assert np.isnan(be.kalman_filter(np.eye(2), **given, engine=engine).log_likelihood).all()


def test_a_negative_r_gives_nan_though_the_innovation_has_a_variance(engine):
    assert np.isnan(be.kalman_filter([[1]], 1, [1], -0.1, [1], 0, 1, engine=engine).x).all()


def test_a_qd_that_rounding_has_made_negative_keeps_its_value_and_derivatives(engine, precision):
    a, q, p = matern(precision)
    steps = np.tile([0.4, np.finfo(precision).eps ** 0.45], 10).astype(precision)
    ad, qd = be.discretize_noise(a, q, steps)
    rounded, y = p * (1 - 2 * np.finfo(precision).eps) - ad @ ad.mT, np.arange(20) // 3 / 7
    assert rounded[:, 0, 0].min() < 0

    def derivatives(qd):
        def loss(r):
            return be.kalman_filter(ad, qd, [1, 0], r, y.tolist(), 0, p, engine=engine)[0].sum()

        r = torch.tensor(p[0, 0] / 10)
        return [f(r).item() for f in (loss, torch.func.grad(loss), torch.func.hessian(loss))]

    assert_allclose(derivatives(rounded), derivatives(qd), rtol=1e3 * np.finfo(precision).eps)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_once_exact_sensors_have_fixed_the_state_a_further_one_gives_nan(engine, n):
    rng = np.random.default_rng(n)
    c = np.eye(n)[np.arange(n + 2) % n] + rng.uniform(0, 0.4, (100, n + 2, n))
    prior = rng.uniform(0.5, 5, (100, 1, 1)) * np.eye(n)
    found = be.kalman_filter(
        np.eye(n), 0, c[:, :, None], 0, np.ones(n + 2), 0, prior, engine=engine
    )
    assert (np.isnan(found.log_likelihood) == (np.arange(n + 2) >= n)).all()


def test_a_singular_vague_prior_in_float32_is_taken_as_it_is(engine):
    """Both sensors read one number, so their difference is noise alone."""
    given = np.eye(2), np.zeros((2, 2)), np.eye(2), np.eye(2) / 1024, [[1, 1.0]], [0, 0.0]
    found = be.kalman_filter(*map(np.float32, given), np.full((2, 2), 2**22, "f4"), engine=engine)
    assert_allclose(found.P[0], np.full((2, 2), 1 / 2048), rtol=1e-5)


@pytest.mark.parametrize(("n", "gap"), [(2, 1e6), (3, 1e4), (4, 300)])
def test_the_gradient_survives_a_long_gap(engine, n, gap):
    steps, eye = np.where(np.arange(15) == 7, gap, 1), np.eye(n)
    ad, qd = be.discretize_noise(np.eye(n, k=1), np.diag(eye[-1]), steps)
    y = np.sin(np.arange(15))

    def exactly(scale):
        x, p, total = mpmath.zeros(n, 1), mpmath.eye(n), 0
        for a, q, value in zip(map(mpmath.matrix, ad), map(mpmath.matrix, qd), y, strict=True):
            x, p = a * x, a * p * a.T + scale * q
            s, miss = p[0, 0] + 1, value - x[0]
            x, p = x + p[:, 0] * miss / s, p - p[:, 0] * p[0, :] / s
            total -= (miss**2 / s + mpmath.log(s)) / 2
        return total

    def loss(scale):
        return be.kalman_filter(ad, scale * torch.tensor(qd), eye[0], 1, y, 0, 1, engine=engine)[
            0
        ].sum()

    with mpmath.workdps(80):
        truth = float(mpmath.diff(exactly, 1))
    assert torch.func.grad(loss)(torch.ones((), dtype=torch.float64)) == pytest.approx(truth, 1e-3)


def test_a_regression_on_the_year_keeps_its_digits_once_it_is_centred(engine):
    """The manual's rule: log10(C P0 C^T / R) digits are lost."""
    years = np.arange(1990, 2020.0)
    y = np.cos(years)
    for centre, unit, digits in (0, 1, 1), (2005, 15, 11):
        c = ((years[:, None] - centre) / unit) ** np.arange(3)
        found = be.kalman_filter(np.eye(3), 0, c[:, None], 1, y, 0, 1, engine=engine)
        with mpmath.workdps(60):
            s = mpmath.matrix(c) * mpmath.matrix(c.T) + mpmath.eye(30)
            distance = (mpmath.matrix([y.tolist()]) * mpmath.lu_solve(s, mpmath.matrix(y)))[0]
            truth = -float(distance + mpmath.log(mpmath.det(2 * mpmath.pi * s))) / 2
        assert found.log_likelihood.sum() == pytest.approx(truth, 10.0**-digits)


def test_rows_too_wide_for_the_kernel_are_refused():
    p = 2**16
    given = [[1]], 1, np.ones((p, 1)), np.broadcast_to(1.0, (p, p)), np.ones((2, p)), 0, 1
    with pytest.raises(ValueError, match="rows of up to"):
        be.kalman_filter(*given, engine="kernel")
    with pytest.raises(ValueError, match="rows of up to"):
        be.discretize([[1]], np.broadcast_to(1.0, (1, 2**31)), 1, engine="kernel")


@pytest.mark.slow
def test_a_fit_holds_no_matrix_for_each_track_and_step():
    in_new_process("""
        import torch

        def fit(n, p, tracks, steps, varying):
            ad = (torch.eye(n).double() / 2).requires_grad_()
            r = torch.eye(p).double().repeat(steps if varying else 1, 1, 1).requires_grad_()
            y = torch.ones(tracks, steps, p).double()
            found = be.kalman_filter(ad, 1, torch.ones(p, n), r, y, 0, 1, covariances=False)
            assert found.P is None
            found.log_likelihood.sum().backward()

        fit(1, 2, 1, 2, False)
        before = peak()
        fit(32, 1, 1, 20_000, False)  # whose P has 160 MB
        fit(1, 24, 400, 100, True)  # whose gradient in R has 180 MB before it is summed
        assert peak() - before < 50e6, peak() - before
    """)


def test_a_long_gradient_is_the_sum_of_its_blocks():
    """So long that the tape holds only a part, beside a difference."""
    given = [torch.tensor(x) for x in filtering_problem(20, 3, (2600,))]
    given[0], given[3] = given[0][0], given[3][0]

    def loss(scale):
        return be.kalman_filter(scale * given[0], *given[1:3], scale * given[3], *given[4:])[
            0
        ].sum()

    one = torch.ones((), dtype=torch.float64)
    assert_allclose(torch.func.grad(loss)(one), (loss(one + 1e-6) - loss(one - 1e-6)) / 2e-6, 1e-7)


def test_without_covariances(run):
    given = filtering_problem(2, 1, (2, 3))
    for estimate in be.kalman_filter, be.kalman_smoother:
        found, whole = run(estimate, *given, covariances=False), estimate(*given)
        assert found.P is None
        assert_allclose(found.x, whole.x, rtol=1e-11)
    assert_array_equal(whole.log_likelihood, be.kalman_filter(*given).log_likelihood)


def test_a_table_of_objects_may_have_gaps():
    gap = type("NAType", (), {})()  # as a nullable frame of pandas holds
    y = np.array([[1, gap], [np.float32(2), np.nan], [None, 0.5]], object)
    expected = be.kalman_filter(
        np.eye(2), 1, np.eye(2), 1, [[1, np.nan], [2, np.nan], [np.nan, 0.5]], 0, 1
    )
    assert_allclose(be.kalman_filter(np.eye(2), 1, np.eye(2), 1, y, 0, 1).x, expected.x)
    with pytest.raises(TypeError, match="dtype object"):
        be.kalman_filter(np.eye(2), 1, np.eye(2), 1, np.array([[1, "a"]], object), 0, 1)


def test_regressors_without_their_axis_of_sensors_are_noticed():
    ad, regressors = np.ones((5, 2, 2)), np.ones((5, 2))
    with pytest.warns(UserWarning, match=r"5 sensors.*C\[:, None\]"):
        be.kalman_filter(ad, 1, regressors, 1, np.ones(5), 0, 1)
    with pytest.raises(ValueError, match=r"C\[:, None\]"):
        be.kalman_filter(ad, 1, regressors, 1, np.ones((5, 1)), 0, 1)
