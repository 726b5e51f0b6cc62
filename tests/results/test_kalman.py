"""The Kalman filter, against the joint Gaussian of a whole track and against closed forms."""

import dask.array as da
import jax
import jax.numpy as jnp
import jax.test_util
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from helpers import filtering_problem, in_new_process
from helpers_jax import enable_x64, strict_jax
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be


def conditioned(ad, qd, c, r, y, x0, p0, drive):
    """The log-density of the measurements, and the last state's mean and covariance given them.

    The states X of all steps solve (I - the shifted Ad) X = drive + noise.
    """
    steps, n = drive.shape
    system = np.eye((steps + 1) * n)
    system[n:, :-n] -= scipy.linalg.block_diag(*ad)
    response = np.linalg.inv(system)
    mean = response @ np.concatenate([x0, *drive])
    covariance = response @ scipy.linalg.block_diag(p0, *qd) @ response.T
    seen = ~np.isnan(y.ravel())
    sensors = np.pad(scipy.linalg.block_diag(*c), ((0, 0), (n, 0)))[seen]
    s = sensors @ covariance @ sensors.T + scipy.linalg.block_diag(*r)[seen][:, seen]
    miss, cross = y.ravel()[seen] - sensors @ mean, (covariance @ sensors.T)[-n:]
    density = -(miss @ np.linalg.solve(s, miss) + np.linalg.slogdet(2 * np.pi * s)[1]) / 2
    gain = np.linalg.solve(s, cross.T).T
    return density, mean[-n:] + gain @ miss, covariance[-n:, -n:] - gain @ cross.T


def check_last_step(found, arguments, tolerance):
    logs, x, p = found
    for value, truth in zip((logs.sum(), x[-1], p[-1]), conditioned(*arguments), strict=True):
        assert_allclose(value, truth, rtol=tolerance, atol=tolerance * np.abs(truth).max())


@pytest.mark.parametrize(("n", "p"), [(2, 1), (5, 3)])
def test_it_is_gaussian_conditioning(run, n, p):
    arguments = filtering_problem(n, p, (2, 7))
    arguments[4][1, 3] = np.nan
    found = run(be.kalman_filter, *arguments)
    assert found.log_likelihood[1, 3] == 0
    assert_array_equal(found.P, found.P.mT)
    for i in range(2):
        check_last_step([x[i] for x in found], [x[i] for x in arguments], 1e-10)


def structured(kind, n):
    """A, and the one column through which noise enters."""
    shift, last = np.eye(n, k=1), np.eye(n)[-1]
    if kind == "integrators":
        return shift, last
    if kind == "companion":
        return scipy.linalg.companion(np.poly(-np.arange(1, n + 1) / 2)), last[::-1]
    exchange = shift + shift.T / 2  # of a total that nothing changes
    return exchange - np.diag(exchange.sum(0)), last - last[::-1]


@settings(max_examples=40)
@given(
    st.sampled_from(["integrators", "companion", "conserved"]),
    st.integers(2, 5),
    st.integers(0, 2**16),
    st.sampled_from(["kernel", "portable"]),
)
def test_structured_systems_at_irregular_steps(kind, n, seed, engine):
    rng, (a, g) = np.random.default_rng(seed), structured(kind, n)
    ad, qd = be.discretize_noise(a, np.outer(g, g), rng.exponential(0.4, 9) * (rng.random(9) > 0.2))
    c, r = np.tile(np.eye(n)[[0, -1]], (9, 1, 1)), np.tile([[0.5, 0.25], [0.25, 0.25]], (9, 1, 1))
    y = np.where(rng.random((9, 2)) < 0.3, np.nan, rng.standard_normal((9, 2)))
    arguments = ad, qd, c, r, y, np.zeros(n), np.eye(n), np.zeros((9, n))
    check_last_step(be.kalman_filter(*arguments, engine=engine), arguments, 1e-8)


def matern_likelihood(rate, gaps, y, **options):
    """Of the Matern process of order 3/2 with unit variance, in PyTorch."""
    zero, one = torch.zeros_like(rate), torch.ones_like(rate)
    a = torch.stack([zero, one, -(rate**2), -2 * rate]).reshape(2, 2)
    q = torch.diag(torch.stack([zero, 4 * rate**3]))
    prior = be.stationary_covariance(a, q)
    found = be.kalman_filter(
        *be.discretize_noise(a, q, gaps), [[1, 0]], [[0.04]], y, 0, prior, **options
    )
    return found.log_likelihood.sum()


def test_a_matern_process_has_its_closed_form_with_slope_and_curvature(engine):
    rng = np.random.default_rng(0)
    gaps, y = (
        torch.tensor(np.r_[0, rng.exponential(0.3, 39)]),
        torch.tensor(rng.standard_normal(40)),
    )

    def dense(rate):
        lags = rate * (gaps.cumsum(0) - gaps.cumsum(0)[:, None]).abs()
        covariance = (1 + lags) * torch.exp(-lags) + 0.04 * torch.eye(40, dtype=y.dtype)
        return torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)

    def with_derivatives(function):
        rate = torch.tensor(1.7, dtype=y.dtype, requires_grad=True)
        (slope,) = torch.autograd.grad(value := function(rate), rate, create_graph=True)
        return [x.item() for x in (value, slope, *torch.autograd.grad(slope, rate))]

    found = with_derivatives(lambda rate: matern_likelihood(rate, gaps, y, engine=engine))
    assert_allclose(found, with_derivatives(dense), rtol=1e-10)


def vague_problem():
    """A constant acceleration, of which nothing is known, under a sharp sensor of position."""
    ad, qd = be.discretize_noise(np.eye(3, k=1), np.diag([0, 0, 1e-3]), 0.3)
    y = (0.3 * np.arange(8)) ** 2 + 0.01 * np.random.default_rng(0).standard_normal(8)
    return [
        np.float32(x) for x in (ad, qd, np.eye(1, 3), [[1e-4]], y, np.zeros(3), 1e6 * np.eye(3))
    ]


def in_high_precision(arguments, stretch=0):
    """The textbook filter's log-likelihood and last P, with Ad[0, 1] changed by `stretch`."""
    ad, qd, c, r, y, x, p = (mpmath.matrix(np.asarray(v, float).tolist()) for v in arguments)
    ad[0, 1] += stretch
    total = 0
    for value in y:
        x, p = ad * x, ad * p * ad.T + qd
        s, miss = (c * p * c.T + r)[0], value - (c * x)[0]
        x, p = x + p * c.T * miss / s, p - p * c.T * c * p / s
        total -= (miss**2 / s + mpmath.log(2 * mpmath.pi * s)) / 2
    return total, np.array(p.tolist(), float)


@pytest.mark.parametrize("framework", ["torch", "jax without x64"])
def test_a_vague_prior_and_a_sharp_sensor_in_float32(engine, framework):
    arguments = vague_problem()
    with mpmath.workdps(60):
        total, last = in_high_precision(arguments)
        slope = (in_high_precision(arguments, mpmath.mpf(1e-20))[0] - total) * 1e20

    def likelihood(ad):
        found = be.kalman_filter(ad, *arguments[1:], engine=engine)
        return found.log_likelihood.sum(), found

    if framework == "torch":
        gradient, found = torch.func.grad(likelihood, has_aux=True)(torch.tensor(arguments[0]))
    else:
        with enable_x64(False):
            gradient, found = jax.jit(jax.grad(likelihood, has_aux=True))(arguments[0])
    assert float(found.log_likelihood.sum()) == pytest.approx(float(total), rel=1e-5)
    assert_allclose(found.P[-1], last, rtol=1e-4)
    assert float(gradient[0, 1]) == pytest.approx(float(slope), rel=1e-3)
    eigenvalues = np.linalg.eigvalsh(np.asarray(found.P, float))
    assert (eigenvalues[:, 0] >= -2e-7 * eigenvalues[:, -1]).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_qd_leaves_p_semidefinite_over_100000_steps_in_float32(engine, seed):
    """No noise and no sensor reaches the direction across g, where rounding in Qd would add up."""
    g = np.random.default_rng(seed).standard_normal((2, 1))
    model = [np.float32(x) for x in (np.eye(2), g @ g.T, g.T, [[1]], np.zeros(100_000))]
    p = jax.jit(lambda *x: be.kalman_filter(*x, 0, 0 * x[0], engine=engine).P)(*model)
    least, most = np.linalg.eigvalsh(np.asarray(p, float)).T
    assert (least >= -2e-7 * most).all()
    assert least[-1] < 100_000 * 4 * 2.0**-24 * (g**2).sum()


def test_exact_sensors(engine):
    """One is ordinary. Two of one state have a singular innovation covariance."""
    found = be.kalman_filter([[1]], [[9]], [[1]], [[0]], [3, 0], 0, [[0]], engine=engine)
    assert_allclose(found.log_likelihood, scipy.stats.norm.logpdf([3, 3], scale=3))
    y = [[0.3, np.nan], [0.3, 0.7], [np.nan, np.nan]]
    found = be.kalman_filter(
        [[1]], [[0.9]], [[0.3], [0.7]], np.zeros((2, 2)), y, 0, [[0]], engine=engine
    )
    assert np.isnan(found.log_likelihood).tolist() == [False, True, True]


@pytest.mark.parametrize("n", [2, 3, 6])
def test_an_exact_sensor_of_what_is_known_already(engine, n):
    """After one reading of a conserved sum, only rounding is left of its variance."""
    rng = np.random.default_rng(n)
    c, g = rng.standard_normal((200, 1, 1, n)), rng.standard_normal((200, 1, n, n))
    g -= c.mT @ (c @ g) / (c @ c.mT)
    for qd in g @ g.mT, np.zeros((n, n)):
        exact, sharp = (
            be.kalman_filter(np.eye(n), qd, c, [[r]], np.ones(3), 0, np.eye(n), engine=engine)[0]
            for r in (0, 1e-9)
        )
        assert (np.isnan(exact) == [False, True, True]).all()
        # The mean of k readings has the variance R / k.
        assert abs(sharp[:, 1:] + np.log(2e-9 * np.pi * np.array([2, 1.5])) / 2).max() < 1e-3


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_value_makes_only_its_own_future_nan(engine, bad):
    arguments = filtering_problem(3, 2, (9, 6))
    arguments[4][:, 2] = np.nan  # where nothing is measured, too
    arguments[4][2:4, 2] = 1  # but there C and R do not count
    expected = be.kalman_filter(*arguments, engine=engine)
    for track, x in enumerate(arguments):
        first = 0 if track in (5, 6) else 2
        (x[track] if first == 0 else x[track, 2]).flat[1] = np.inf if track == 4 else bad
        for result in expected:
            result[track, first:] = np.nan
    for x, y in zip(be.kalman_filter(*arguments, engine=engine), expected, strict=True):
        assert_array_equal(x, y)


def test_a_state_beyond_the_range_of_float32_is_nan(engine):
    given_ = [np.float32(x) for x in ([[1e10]], [[0]], [[0]], [[1]], np.zeros(4), [0], [[1]])]
    for x in be.kalman_filter(*given_, engine=engine):
        assert np.isnan(x).ravel().tolist() == [False, True, True, True]


def test_no_sensor_and_no_step(engine):
    one = np.ones((1, 1))
    found = be.kalman_filter(one, one, one[:0], one[:0, :0], np.ones((3, 0)), 2, one, engine=engine)
    assert_allclose([x.ravel() for x in found], [[0, 0, 0], [2, 2, 2], [2, 3, 4]], rtol=1e-15)
    found = be.kalman_filter(one, one, one, one, [], 2, one, engine=engine)
    assert [x.shape for x in found] == [(0,), (0, 1), (0, 1, 1)]


def smooth_problem():
    """Two tracks that share their matrices, of which some vary in time; and where y is missing."""
    ad, qd, c, r, y, x0, p0, drive = filtering_problem(2, 2, (2, 3))
    missing = np.isnan(y)
    missing[0, 1, 0] = True
    return (ad[0], qd[0, 0], c[0], r[0, 0], np.nan_to_num(y), x0, p0[0], drive[0, 0]), missing


def test_derivatives_in_torch(engine):
    arguments, missing = smooth_problem()

    def function(*x):
        y = x[4].masked_fill(torch.tensor(missing), np.nan)
        return tuple(be.kalman_filter(*x[:4], y, *x[5:], engine=engine))

    leaves = [torch.tensor(x, requires_grad=True) for x in arguments]
    options = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(function, leaves, **options)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True, check_fwd_over_rev=True)


def test_derivatives_in_jax():
    arguments, missing = smooth_problem()

    def function(*x):
        return be.kalman_filter(*x[:4], jnp.where(missing, np.nan, x[4]), *x[5:])

    jax.test_util.check_grads(jax.jit(function), tuple(map(jnp.asarray, arguments)), 1, eps=1e-6)


def small_loss(theta, y):
    """Of two tracks, with every operand a function of two parameters. For any framework."""
    eye = jnp.eye(2) if isinstance(theta, jax.Array) else theta.new_ones(2).diag()
    ad, c = theta[0] * eye + theta[1] * eye[:, :1] * eye[1:], eye[:1] + theta[0] * eye[1:]
    found = be.kalman_filter(ad, theta[1] * eye, c, theta[:1, None], y, theta, eye, theta**2)
    return found.log_likelihood.sum() + (found.x * found.P[..., 0]).sum()


THETA, TRACKS = np.array([0.6, 0.9]), np.array([[1, np.nan, -0.5], [0.3, 2, 1]])[..., None]


def hessian_by_differences():
    def gradient(theta):
        return torch.func.grad(small_loss)(torch.tensor(theta), torch.tensor(TRACKS)).numpy()

    return [(gradient(THETA + e) - gradient(THETA - e)) / 2e-6 for e in 1e-6 * np.eye(2)]


@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("framework", ["torch", pytest.param("jax", marks=pytest.mark.slow)])
def test_every_way_to_a_hessian(framework, inner, outer):
    module, convert = (torch.func, torch.tensor) if framework == "torch" else (jax, jnp.asarray)
    hessian = getattr(module, outer)(getattr(module, inner)(small_loss))
    found = (hessian if framework == "torch" else jax.jit(hessian))(convert(THETA), convert(TRACKS))
    assert_allclose(found, hessian_by_differences(), rtol=1e-7)


def test_mapping_compiling_and_autocast_in_torch():
    theta, y = torch.tensor(THETA, dtype=torch.float32), torch.tensor(TRACKS, dtype=torch.float32)
    gradient = torch.func.grad(small_loss)
    expected = gradient(theta, y)
    torch.testing.assert_close(torch.vmap(gradient, (None, 0))(theta, y).sum(0), expected)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(gradient(theta, y), expected)
    assert gradient(theta.to("meta"), y.to("meta")).shape == (2,)
    torch.compiler.reset()
    compiled = torch.compile(be.kalman_filter, fullgraph=True, backend="aot_eager")
    leaves = [torch.tensor(x, requires_grad=True) for x in filtering_problem(2, 1, (4,))]
    torch.testing.assert_close(
        *(torch.autograd.grad(f(*leaves)[0].sum(), leaves) for f in (compiled, be.kalman_filter))
    )


def test_mapping_and_exporting_in_jax():
    theta, y = jnp.asarray(THETA), jnp.asarray(TRACKS)
    gradient = jax.grad(small_loss)
    with strict_jax():
        found = jax.jit(jax.vmap(jax.grad(lambda *x: be.kalman_filter(*x)[0].sum(), 3)))(
            *(given_ := filtering_problem(2, 1, (3, 4)))
        )
    assert_allclose(
        found, jax.grad(lambda *x: be.kalman_filter(*x)[0].sum(), 3)(*given_), rtol=1e-12
    )
    exported = jax.export.export(jax.jit(gradient))(theta, y)
    assert_allclose(exported.call(theta, y), jax.jit(gradient)(theta, y), rtol=1e-10)


def test_a_missing_entry_has_no_gradient(engine):
    leaves = [torch.tensor(x, requires_grad=True) for x in filtering_problem(3, 2, (12,))]
    sum(x.sum() for x in be.kalman_filter(*leaves, engine=engine)).backward()
    assert torch.equal(leaves[4].grad == 0, leaves[4].isnan())
    assert all(x.grad.isfinite().all() for x in leaves)


def test_results_that_the_loss_does_not_use_get_no_arrays():
    arguments = filtering_problem(4, 1, (200,))

    def loss(r, ad, qd, c, *others):
        return be.kalman_filter(ad, qd, c, r, *others).log_likelihood.sum()

    r = arguments.pop(3)[0]
    compiled = jax.jit(jax.value_and_grad(loss)).lower(r, *arguments).compile()
    assert compiled.as_text().count('custom_call_target="batched_expm"') == 2
    assert compiled.memory_analysis().temp_size_in_bytes < arguments[0].nbytes / 4


def test_compiled_code_does_not_grow_with_the_steps():
    def size(steps):
        loss = jax.grad(lambda *x: be.kalman_filter(*x, engine="portable").log_likelihood.sum())
        return len(jax.jit(loss).lower(*filtering_problem(2, 1, (steps,))).as_text().splitlines())

    assert size(300) == size(10)


def test_dask_splits_the_tracks():
    arguments = filtering_problem(2, 1, (6, 5))
    found = be.kalman_filter(*(da.from_array(x, chunks=2) for x in arguments))
    assert found.P.numblocks == (3, 1, 1, 1)
    for x, y in zip(found, be.kalman_filter(*arguments), strict=True):
        assert_array_equal(x.compute(), y)


@pytest.mark.slow
def test_sharded_tracks_stay_sharded():
    program = """
        import jax
        from jax.sharding import Mesh, NamedSharding, PartitionSpec

        layout = NamedSharding(Mesh(np.array(jax.devices()), ("tracks",)), PartitionSpec("tracks"))
        y, eye = np.random.default_rng(0).standard_normal((64, 9, 1), "f4"), np.eye(3, dtype="f4")

        def loss(ad, y):
            return be.kalman_filter(ad, eye, eye[:1], [[1]], y, 0, eye).log_likelihood.sum()

        step, spread = jax.jit(jax.value_and_grad(loss, (0, 1))), jax.device_put(y, layout)
        assert "all-gather" not in step.lower(eye / 2, spread).compile().as_text()
        for x, truth in zip(*(jax.tree.leaves(step(eye / 2, v)) for v in (spread, y))):
            assert np.allclose(x, truth, rtol=1e-5, atol=1e-5)
    """
    in_new_process(program, XLA_FLAGS="--xla_force_host_platform_device_count=4")


@pytest.mark.parametrize(
    ("name", "value", "kind", "words"),
    [
        ("Qd", np.eye(3), ValueError, r"Qd must have shape \(..., 2, 2\)"),
        ("C", np.ones(3), ValueError, "C must have shape"),
        ("R", np.eye(3), ValueError, r"R must have shape \(..., 2, 2\)"),
        ("y", np.ones(5), ValueError, r"y must have shape \(..., 2\)"),
        ("P0", np.ones(2), ValueError, "P0 must have shape"),
        ("drive", np.ones((5, 3)), ValueError, "drive must have shape"),
        ("Ad", np.ones((7, 2, 2)), ValueError, r"Ad \(7, 2, 2\).*Ad\[..., None, :, :\]"),
        ("y", np.ones((5, 2), complex), TypeError, "y must be real"),
        ("x0", 1j, TypeError, "x0 must be real"),
    ],
)
def test_errors_name_the_argument(name, value, kind, words):
    arguments = dict.fromkeys(["Ad", "Qd", "C", "R", "P0"], np.eye(2)) | {"x0": 0}
    with pytest.raises(kind, match=words):
        be.kalman_filter(**arguments | {"y": np.ones((5, 2)), name: value})
