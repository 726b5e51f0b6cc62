"""The factor of Qd, the settled covariance, the recurrence and whole trajectories."""

from math import comb

import jax
import jax.test_util
import matrices
import mpmath
import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.signal
import torch
from helpers import ROTATION, assert_close, in_new_process, recurrence
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_integrals import each, systems  # noqa: F401

import batched_expm as be
from batched_expm._engines import cpu

SPRING, PUSH = np.array([[0, 1], [-9, -0.75]]), np.array([[0], [2.0]])


def gram(factor):
    factor = np.asarray(factor)
    return (factor.astype(complex) @ factor.conj().mT).astype(np.result_type(factor, np.complex64))


@pytest.mark.parametrize("columns", [1, 7])
def test_factor_is_triangular_and_gives_qd(run, systems, columns):  # noqa: F811
    a, steps = systems
    g = matrices.gaussian((3, columns), a.dtype)
    ad, gd = run(be.discretize_diffusion, a, g, steps)
    assert_close(ad, each(reference.expm, a, steps), 50)
    assert_array_equal(gd, np.tril(gd))
    assert_array_equal(pivots := np.diagonal(gd, 0, -2, -1), abs(pivots))
    q = g.astype(complex) @ g.conj().T
    assert_close(gram(gd), each(lambda page, t: reference.noise(page, q, t), a, steps), 100)


@pytest.mark.parametrize(("precision", "n", "bound"), [("float32", 8, 0.02), ("float64", 15, 1e-5)])
@pytest.mark.parametrize("damped", [False, True])
def test_pivots_of_a_chain_that_cholesky_cannot_factor(engine, precision, n, bound, damped):
    a, g = np.eye(n, k=1), np.eye(n)[:, -1:]
    a[-1] -= damped * np.array([comb(n, j) / 4 ** (n - j) for j in range(n)])
    steps = np.array([0.125, 2])
    found = be.discretize_diffusion(*(x.astype(precision) for x in (a, g, steps)), engine=engine).Gd
    for x, t in zip(found, steps, strict=True):
        assert_allclose(np.diag(x), np.diag(reference.diffusion(a, g, t)), rtol=bound)


def test_a_step_of_zero_or_less_and_a_state_without_noise(run):
    a, g = np.diag([-1.0, -3, 0]), np.array([[0.0], [2], [0]])
    ad, gd = run(be.discretize_diffusion, a, g, np.array([0, 0.5, -0.5]))
    assert_array_equal([ad[0], gd[0]], [np.eye(3), np.zeros((3, 3))])
    assert_allclose(gd[1], np.diag([0, np.sqrt(-4 * np.expm1(-3) / 6), 0]), rtol=1e-15)
    assert np.isnan([ad[2], gd[2]]).all()


@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_the_factor_needs_no_range_for_its_square(engine, gain):
    a, g = SPRING.astype("float32"), PUSH.astype("float32")
    plain, scaled = (be.discretize_diffusion(a, x, 3, engine=engine).Gd for x in (g, g * gain))
    assert_close(scaled / np.float32(gain), plain, 10)


def test_gradient_of_an_ill_conditioned_factor(engine):
    """Through Qd, whose condition number is 1e7 even when scaled, float32 would keep little."""
    n = 6
    a, g = np.eye(n, k=1) - 0.25 * np.eye(n), np.eye(n)[:, -1:]
    leaf = torch.tensor(a, dtype=torch.float32, requires_grad=True)
    be.discretize_diffusion(
        leaf, g.astype("f4"), 1.0, engine=engine
    ).Gd.diagonal().log().sum().backward()
    change = [
        np.log(np.diag(reference.diffusion(a + x * np.eye(n), g, 1))).sum() for x in (1e-5, -1e-5)
    ]
    assert leaf.grad.trace() == pytest.approx((change[0] - change[1]) / 2e-5, rel=1e-3)


def test_gradients_are_finite_where_qd_is_singular():
    a, g = (
        torch.tensor(x, requires_grad=True) for x in (np.diag([-1.0, -2]), np.array([[0.0], [3]]))
    )
    steps = torch.tensor([0, 0.5], dtype=a.dtype, requires_grad=True)
    be.discretize_diffusion(a, g, steps).Gd[:, 1, 1].sum().backward()
    root = np.sqrt(-np.expm1(-2) / 4)
    assert_allclose(g.grad, [[0], [root]], atol=1e-15)
    assert_allclose(steps.grad, [0, 3 * np.exp(-2) / (2 * root)], rtol=1e-14)
    assert a.grad.isfinite().all()


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("n", [1, 4, 17])
def test_stationary_covariance_solves_lyapunovs_equation(run, dtype, n):
    a = (matrices.stack(5, n, dtype) / 20 - 2 * np.eye(n)).astype(dtype)
    q = gram(matrices.gaussian((n, 2), dtype))
    q = q if "complex" in dtype else q.real
    p = run(be.stationary_covariance, a, q)
    assert_close(p, [scipy.linalg.solve_continuous_lyapunov(x.astype(complex), -q) for x in a], 60)
    assert_array_equal(p, p.conj().mT)


@pytest.mark.parametrize("unit", [2.0**-60, 2.0**-7, 2.0**55])
def test_the_unit_of_time_changes_nothing(engine, precision, unit):
    a, q = SPRING.astype(precision), (PUSH @ PUSH.T).astype(precision)
    p = be.stationary_covariance(a * unit, q * unit, engine=engine)
    assert_array_equal(p, be.stationary_covariance(a, q, engine=engine))
    assert_close(p, np.diag([4 / 13.5, 4 / 1.5]), 30)


def test_slow_is_not_never(run):
    a = np.float32([[[-1e-9, 0], [0, -1e9]], [[-1e8, 1e8], [0, -1]], [[0, 1], [-1, -1e-3]]])
    p = run(be.stationary_covariance, a, np.eye(2, dtype="f4"))
    assert_allclose(np.diagonal(p, 0, 1, 2), [[5e8, 5e-10], [0.5, 0.5], [1000, 1000]], rtol=1e-3)


@given(st.integers(0, 2**16), st.integers(2, 5), st.sampled_from(["float32", "float64"]))
def test_what_never_settles_is_nan(seed, n, precision):
    x = matrices.gaussian((n, n), precision, seed)
    rates = np.round(abs(x) * 64) + 1
    pages = [x - x.T, rates - np.diag(rates.sum(1)), np.eye(n, k=1), x @ x.T, 0 * x, -np.eye(n)]
    for engine in "kernel", "portable":
        p = be.stationary_covariance(
            np.array(pages, precision), np.eye(n, dtype=precision), engine=engine
        )
        assert np.isnan(p[:-1]).all()
        assert_close(p[-1], np.eye(n) / 2, 8)


@pytest.mark.parametrize(("n", "dtype"), [(1, "complex64"), (4, "float32"), (19, "float64")])
@pytest.mark.parametrize("batch", [(), (3, 1), (2, 1, 21)], ids=str)
def test_propagate(run, n, dtype, batch):
    ad = matrices.gaussian((*batch, n, n), dtype) / (3 * n**0.5)
    x0, drive = matrices.gaussian((3, n), dtype), matrices.gaussian((2, 1, 21, n), dtype, seed=1)
    assert_close(run(be.propagate, ad, x0, drive), recurrence(ad, x0, drive), 30)


@given(
    st.integers(0, 40), st.integers(1, 9), st.booleans(), st.sampled_from(["kernel", "portable"])
)
def test_any_length_order_and_stride(steps, n, varying, engine):
    ad = matrices.gaussian((steps if varying else 1, n, n)).mT / (3 * n**0.5)
    x0, drive = matrices.gaussian((n,)), matrices.gaussian((n, steps)).T
    found = be.propagate(ad, x0, drive, engine=engine)
    assert_allclose(found, recurrence(ad, x0, drive), atol=1e-14, strict=True)


def test_without_a_drive_it_takes_powers(run):
    ad = np.broadcast_to(be.expm(ROTATION, 0.1), (50, 2, 2))
    angles = 0.1 * np.arange(1, 51)
    found = run(be.propagate, ad, np.array([1.0, 0]))
    assert_allclose(found, np.stack([np.cos(angles), np.sin(angles)], -1), atol=1e-14)


def test_a_bad_value_spoils_its_own_future_alone(run):
    ad, x0, drive = np.tile(np.eye(3) / 2, (4, 12, 1, 1)), np.ones((4, 3)), np.ones((4, 12, 3))
    expected = recurrence(ad, x0, drive)
    ad[0, 5, 2, 0], drive[1, 8, 1], x0[2, 0] = np.inf, -np.inf, np.nan
    expected[0, 5:] = expected[1, 8:] = expected[2] = np.nan
    assert_allclose(run(be.propagate, ad, x0, drive), expected, rtol=1e-15)


def test_an_unstable_mode_that_nothing_excites_stays_still(engine):
    found = be.propagate(
        np.diag([4.0, 0.5]), np.zeros(2), np.tile([0, 1.0], (1500, 1)), engine=engine
    )
    assert_allclose(found[-1], [0, 2], rtol=1e-15)


@pytest.mark.parametrize("design", [(8, 0.02), (6, 0.005)], ids=str)
def test_a_stable_filter_in_companion_form(run, design):
    """Its powers are so far from normal that joining steps would leave no digit."""
    denominator = scipy.signal.butter(*design)[1]
    ad, drive = scipy.linalg.companion(denominator), np.zeros((700, design[0]))
    drive[:, 0] = 1
    with mpmath.workdps(60):
        outputs = [0] * design[0]
        for _ in drive:
            outputs.append(1 + mpmath.fdot(ad[0], outputs[: -design[0] - 1 : -1]))
    truth = np.array(outputs[design[0] :], float)
    assert abs(run(be.propagate, ad, 0, drive)[:, 0] - truth).max() < 1e-3 * abs(truth).max()


def test_compiled_code_does_not_grow_with_the_steps():
    def size(steps):
        portable = jax.jit(lambda *x: be.propagate(*x, engine="portable"))
        return len(portable.lower(SPRING, np.ones(2), np.ones((steps, 2))).as_text())

    assert size(2**12) < 1.1 * size(2**6)


def test_simulate_is_lsim(run):
    u, x0 = matrices.gaussian((120, 1)), np.array([0.5, 2])
    model = SPRING, PUSH, np.eye(2), np.zeros((2, 1))
    truth = scipy.signal.lsim(model, u, 0.1 * np.arange(120), x0, interp=False)[2]
    found = run(lambda a, x, b, u, **o: be.simulate(a, x, 0.1, B=b, u=u, **o), SPRING, x0, PUSH, u)
    assert_allclose(found[:-1], truth[1:], atol=1e-13)


def whole(a, x0, dt, b, u, g, noise, **options):
    return be.simulate(a, x0, dt, B=b, u=u, G=g, noise=noise, **options)


def test_mean_and_covariance_at_irregular_steps(run):
    """The last state is affine in the draws, so unit draws give both without sampling."""
    steps, x0 = np.array([0.3, 0, 1e-5, 2]), np.array([1.0, -1])
    draws = np.eye(9, 8, -1).reshape(9, 4, 2)
    mean, *others = run(whole, SPRING, x0, steps, PUSH, np.ones((4, 1)), PUSH, draws)[:, -1]
    t, spread = steps.sum(), np.array(others) - mean
    assert_allclose(
        mean, reference.expm(SPRING, t) @ x0 + reference.hold(SPRING, PUSH, t)[:, 0], 1e-13
    )
    assert_close(spread.T @ spread, reference.noise(SPRING, PUSH @ PUSH.T, t), 200)


def test_free_motion_and_no_inputs_or_noise_sources():
    x0, expected = np.array([1.0, 0]), be.expm(SPRING, [0.5, 1, 1.5])[..., 0]
    assert_allclose(be.simulate(SPRING, x0, [0.5] * 3), expected, rtol=1e-14)
    none = np.zeros((2, 0))
    assert_allclose(
        whole(SPRING, x0, 0.5, none, np.zeros((3, 0)), none, np.ones((3, 2))), expected, 1e-14
    )


def test_inputs_as_people_type_them(run):
    u, noise = matrices.gaussian((6,)), matrices.gaussian((6, 2))
    expected = whole(SPRING, np.full(2, 1.5), 0.1, PUSH, u[:, None], PUSH, noise)
    assert_allclose(run(whole, SPRING, 1.5, 0.1, PUSH[:, 0], u, PUSH[:, 0], noise), expected, 1e-13)


def test_a_vector_is_one_steps_inputs_where_there_are_several():
    found = be.simulate(SPRING, 0, [0.1] * 3, B=np.eye(2), u=[1, 2])
    assert_array_equal(found, be.simulate(SPRING, [0, 0], 0.1, B=np.eye(2), u=[[1, 2]] * 3))


def test_a_stack_of_input_sequences_is_told_to_add_an_axis():
    with pytest.raises(ValueError, match=r"to go with B of shape \(2,\).*u\[..., None\]"):
        be.simulate(SPRING, 0, 0.1, B=[0, 1], u=np.ones((4, 5)))


def test_a_stack_of_constant_systems_is_told_to_add_a_time_axis():
    with pytest.raises(ValueError, match=r"Ad\[..., None, :, :\]"):
        be.propagate(np.ones((5, 2, 2)), 0, np.ones((5, 9, 2)))


@pytest.mark.parametrize("step", [1e-2, 1e-4, 1e-6])
def test_short_steps_lose_no_more_than_the_manual_says(engine, precision, step):
    """A roundoff of the state for each step within the system's memory, which is 1 / (|A| dt)."""
    steps = np.full(min(int(1 / step), 100_000 if engine == "kernel" else 1000), step, precision)
    x = be.simulate(np.array([[-1]], precision), 1, steps, engine=engine)[:, 0]
    truth = np.exp(-steps.astype(float).cumsum())
    assert abs(x - truth).max() <= len(steps) * np.finfo(precision).eps


def test_the_gradient_uses_the_saved_states_unless_they_have_changed(monkeypatch):
    ad, calls, real = torch.tensor(SPRING / 16, requires_grad=True), [], cpu.extension.run
    monkeypatch.setattr(cpu.extension, "run", lambda *x: calls.append(1) or real(*x))
    gradients = []
    for change, kernel_calls in (lambda x: 2 * x, 2), (lambda x: x.mul_(2), 3):
        calls.clear()
        gradients += torch.autograd.grad(change(be.propagate(ad, 1, np.ones((5, 2)))).sum(), ad)
        assert len(calls) == kernel_calls
    assert torch.equal(*gradients)
    step = jax.jit(jax.value_and_grad(lambda ad: be.propagate(ad, 1, np.ones((5, 2))).sum()))
    assert step.lower(SPRING).compile().as_text().count('custom_call_target="batched_expm"') == 2


def test_the_gradient_of_a_study_forms_no_matrix_for_each_path_and_step():
    in_new_process("""
        import torch
        a, steps = (-torch.eye(24)).requires_grad_(), torch.rand(50) + 0.5
        for paths in 2, 2000:
            before = peak()
            x = be.simulate(a, 0, steps, G=torch.eye(24), noise=torch.randn(paths, 50, 24))
            x.backward(x.detach())
        assert peak() - before < 5 * x.nbytes
    """)


def arguments(dtype):
    shapes = (2,), (2, 1), (2, 3, 1), (2, 2), (3, 2)
    x0, b, u, g, noise = (matrices.gaussian(shape, dtype, i) for i, shape in enumerate(shapes))
    return SPRING.astype(dtype) / 4, x0, np.array([0.2, 1.1, 0.5]), b, u, g, noise


@pytest.mark.parametrize("dtype", ["float64", pytest.param("complex128", marks=pytest.mark.slow)])
def test_derivatives_in_torch(engine, dtype):
    leaves = [torch.tensor(x, requires_grad=True) for x in arguments(dtype)]

    def function(*x):
        return whole(*x, engine=engine)

    options = {
        "check_forward_ad": True,
        "check_batched_grad": True,
        "fast_mode": engine != "kernel",
    }
    assert torch.autograd.gradcheck(function, leaves, **options)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


def test_derivatives_in_jax():
    point = tuple(map(jax.numpy.asarray, arguments("complex128")))
    jax.test_util.check_grads(jax.jit(whole), point, order=1, eps=1e-6)


def test_one_compiled_graph_and_half_precision():
    given_ = [torch.tensor(x) for x in arguments("float64")]
    torch.compiler.reset()
    assert torch.equal(
        torch.compile(whole, fullgraph=True, backend="aot_eager")(*given_), whole(*given_)
    )
    with_lists = lambda a: be.simulate(a, [1, 0], [0.1, 0.2], B=[0, 1], u=[1, 2])  # noqa: E731
    compiled, a = torch.compile(with_lists, fullgraph=True, backend="aot_eager"), torch.eye(2)
    assert torch.equal(compiled(a), with_lists(a))
    halves = [x.half() for x in given_]
    assert torch.equal(whole(*halves), whole(*(x.float() for x in halves)).half())


@pytest.mark.parametrize("engine", ["kernel", "portable"])
def test_a_constant_step_takes_little_beyond_the_result(engine):
    in_new_process(f"""
        a, noise = -np.eye(24, dtype="f4"), np.ones((4, 100_000, 24), "f4")
        before = peak()
        x = be.simulate(a, a[0], 0.1, B=a, u=noise, G=a, noise=noise, engine="{engine}")
        assert peak() - before < {1.2 if engine == "kernel" else 4} * x.nbytes
    """)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"B": PUSH}, TypeError, "B is given without u"),
        ({"noise": np.ones((3, 2))}, TypeError, "noise is given without G"),
        ({"B": PUSH, "u": np.ones((3, 2))}, ValueError, r"u must have shape \(..., 1\)"),
        ({"G": PUSH, "noise": np.ones((3, 1))}, ValueError, r"noise must have shape \(..., 2\)"),
        ({"G": PUSH.T, "noise": np.ones((3, 2))}, ValueError, "G must have shape"),
        ({"B": PUSH, "u": np.ones((4, 1))}, ValueError, r"dt \(3,\).*u \(4, 1\).*is time"),
        ({"x0": np.ones(3)}, ValueError, "x0 must have shape"),
    ],
)
def test_errors_name_the_argument(options, kind, words):
    with pytest.raises(kind, match=words):
        be.simulate(**{"A": SPRING, "x0": np.ones(2), "dt": np.ones(3)} | options)


@pytest.mark.parametrize("axis", [0, 1, -2, 2])
def test_time_may_be_any_batch_axis(run, axis, request):
    ad, drive = matrices.gaussian((4, 1, 2, 2)) / 2, matrices.gaussian((3, 4, 5, 2))
    x0 = np.take(drive, 0, axis % 3)
    last = [np.moveaxis(x, axis % 3, 2) for x in (ad[None], drive)]
    truth = np.moveaxis(recurrence(last[0], x0, last[1]), 2, axis % 3)
    found = run(be.propagate, ad, x0, drive, axis=axis)
    assert found.flags.c_contiguous or "strict" in request.node.name  # which has no such notion
    assert_allclose(found, truth, rtol=1e-12)


def test_a_layer_with_time_before_its_channels_takes_no_copy():
    decay, push = (torch.rand(2, 9, 20, 1, 1, dtype=torch.float64).requires_grad_() for _ in "ab")
    with torch.profiler.profile() as profile:
        x = be.propagate(decay, 0, push[..., 0], axis=1)
        gradients = torch.autograd.grad(x, (decay, push), x.detach())
    assert all(y.is_contiguous() for y in (x, *gradients))
    assert "aten::clone" not in {event.key for event in profile.key_averages()}
    function = lambda a, d: be.propagate(a, 0, d[..., 0], axis=1)  # noqa: E731
    assert torch.autograd.gradcheck(function, (decay, push), fast_mode=True, check_forward_ad=True)
    for axis, kind in (3, ValueError), (-4, ValueError), (1.0, TypeError):
        with pytest.raises(kind, match="axis must be"):
            be.propagate(decay, 0, axis=axis)
