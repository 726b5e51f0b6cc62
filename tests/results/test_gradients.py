"""The values of gradients, in PyTorch and JAX alike, against high-precision references."""

import jax
import jax.numpy as jnp
import matrices
import numpy as np
import pytest
import reference
import torch
from helpers import TASKS, assert_close, in_new_process
from helpers_jax import strict_jax
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be


def torch_vjp(function, arguments, cotangent):
    leaves = [torch.tensor(x, requires_grad=True) for x in arguments]
    found = torch.autograd.grad(
        function(*leaves), leaves, torch.tensor(cotangent), materialize_grads=True
    )
    return [x.numpy(force=True) for x in found]


def jax_vjp(function, arguments, cotangent):
    with strict_jax():
        pull = jax.vjp(function, *map(jnp.asarray, arguments))[1]
        return [np.conj(x) for x in pull(jnp.asarray(cotangent.conj()))]


@pytest.fixture(params=[torch_vjp, jax_vjp])
def vjp(request):
    return request.param


def by_entries(derivative, a, g):
    """The gradient of <G, f(A)>, from the derivative of f along each entry of a real A."""
    basis = np.eye(a.size).reshape(-1, *a.shape)
    return np.reshape([np.vdot(g, derivative(e)) for e in basis], a.shape)


def step_derivative(function, a):
    """By a complex step, which has no cancellation; `function` must be analytic."""
    return lambda e: function(a + 2.0**-200 * 1j * e).imag * 2.0**200


def noise_by_kronecker(a, q, t):
    """Qd as the sampled input of the Lyapunov equation, which is analytic in A."""
    lyapunov = np.kron(a, np.eye(len(a))) + np.kron(np.eye(len(a)), a)
    return reference.hold(lyapunov, q.reshape(-1, 1), t).reshape(a.shape)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_expm_at_any_loss_scale(vjp, engine, dtype):
    special = [np.zeros((3, 3)), np.eye(3), np.eye(3, k=1), np.eye(3, k=1) - 20 * np.eye(3)]
    a = np.concatenate([matrices.stack(8, 3, dtype), np.array(special, dtype)])
    for scale in 2.0**-60, 1, 2.0**60:
        g = matrices.gaussian(a.shape, dtype, seed=3) * scale
        (found,) = vjp(lambda a: be.expm(a, engine=engine), [a], g)
        assert_close(found, list(map(reference.frechet, a.conj().mT, g)), 50)


STIFF = np.array(
    [
        [[0, 1], [0, -1350]],
        [[-1, 300], [0, -2000]],
        [[0, 1], [-25, -10]],
        [[0.5, 2], [0.25, -1]],
        [[0, 1], [0, 0]],
        [[0, 0], [0, 0]],
    ]
)
COMPANIONS = {
    "hold": (be.discretize, reference.hold, np.array([[1.0], [-3.0]])),
    "wide hold": (be.discretize, reference.hold, np.array([[1.0, 2, 0], [-3, 1, 4]])),
    "noise": (be.discretize_noise, noise_by_kronecker, np.array([[1, 0.5], [0.5, 2]])),
}


@pytest.mark.parametrize("name", COMPANIONS)
def test_stiff_systems(vjp, engine, precision, name):
    function, truth, m = COMPANIONS[name]
    a, dt = np.repeat(STIFF, 3, 0), np.tile([2.0**-20, 0.125, 2], len(STIFF))
    m = np.tile(m * 2.0**20, (len(a), 1, 1))
    g = np.tile(np.array([[1, -2, 0.5], [0.25, 3, 1]])[:, : m.shape[-1]], (len(a), 1, 1))
    given = [x.astype(precision) for x in (a, m, dt)]
    found = vjp(lambda *x: function(*x, engine=engine)[1], given, g.astype(precision))
    for i, (page, t) in enumerate(zip(a, dt, strict=True)):
        in_a = step_derivative(lambda x, i=i, t=t: truth(x, m[i], t), page)
        assert_close(found[0][i], by_entries(in_a, page, g[i]), 50)
        part = (lambda e: (e + e.T) / 2) if name == "noise" else (lambda e: e)
        in_m = by_entries(lambda e, x=page, t=t, part=part: truth(x, part(e), t), m[i], g[i])
        assert_close(found[1][i], in_m, 50)
        e = reference.expm(page, t)
        rate = e @ m[i] @ e.T if name == "noise" else e @ m[i]
        bound = 50 * np.finfo(precision).eps * np.abs(g[i] * rate).sum()
        assert_allclose(found[2][i], np.vdot(g[i], rate), rtol=0, atol=bound)


@pytest.mark.parametrize("k", [1, 2, 7])
def test_phi(vjp, precision, k):
    a, g = STIFF / 2, np.tile([[1, -2], [0.25, 3]], (len(STIFF), 1, 1))
    (found,) = vjp(lambda a: be.phi(a, k=k), [a.astype(precision)], g.astype(precision))
    truth = [by_entries(step_derivative(lambda x: reference.phi(x, k), x), x, g[0]) for x in a]
    assert_close(found, truth, 50)


@pytest.mark.parametrize("method", ["kallstrom", "sastre", be.Johnson(7, balance=True)], ids=str)
def test_every_method(vjp, method):
    a, g = matrices.gaussian((2, 3, 3))
    assert_close(vjp(lambda a: be.expm(a, method=method), [a], g)[0], reference.frechet(a.T, g), 50)


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise])
def test_a_bad_page_spoils_its_own_gradient_alone(vjp, engine, function):
    a, m, g = matrices.gaussian((3, 4, 2, 2))
    dt = np.ones(4)

    def both(*arguments):
        return sum(function(*arguments, engine=engine))

    clean = vjp(both, [a, m, dt], g)
    a[0, 0, 0], dt[1] = np.nan, np.inf
    for found, expected in zip(vjp(both, [a, m, dt], g), clean, strict=True):
        assert np.isnan(found[:2]).all()
        assert_allclose(found[2:], expected[2:], rtol=1e-13)


def test_broadcast_arguments_get_sums(vjp):
    a, b, dt = matrices.gaussian((3, 1, 2, 2)), matrices.gaussian((2, 1)), np.array([0, 0.5])
    g = matrices.gaussian((3, 2, 2, 1))
    copies = [
        np.broadcast_to(x, (3, 2, *page)).copy() for x, page in ((a, (2, 2)), (b, (2, 1)), (dt, ()))
    ]
    found, full = (vjp(lambda *x: be.discretize(*x).Bd, x, g) for x in ([a, b, dt], copies))
    sums = full[0].sum(1, keepdims=True), full[1].sum((0, 1)), full[2].sum(0)
    for x, y in zip(found, sums, strict=True):
        assert_allclose(x, y, rtol=1e-13, strict=True)


@pytest.mark.parametrize("shape", [(0, 2, 2), (2, 0, 0)])
def test_empty(vjp, shape):
    a = np.zeros(shape)
    found = vjp(lambda a, q, t: be.discretize_noise(a, q, t).Qd, [a, a, np.ones(())], a)
    assert [x.shape for x in found] == [shape, shape, ()]
    assert found[2] == 0


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise])
@pytest.mark.slow
def test_a_million_shared_gradients_sum_accurately(vjp, engine, function):
    pages = 2**20 if engine == "kernel" else 2**17 + 3
    a, m = np.float32([[-0.5, 2], [-1, -1]]), np.float32([[1, 0.5], [0.5, 2]])
    steps, g = np.full(pages, 0.7, "float32"), np.ones((pages, 2, 2), "float32")

    def integral(*x):
        return function(*x, engine=engine)[1]

    found, one = vjp(integral, [a, m, steps], g), vjp(integral, [a, m, steps[:1]], g[:1])
    assert_close(found[:2], tuple(pages * x.astype(float) for x in one[:2]), 50)
    assert_allclose(found[2], one[2][0], rtol=1e-6)


@pytest.mark.parametrize("n", [3, 21])
@pytest.mark.parametrize("name", ["expm", "phi", "hold", "noise"])
def test_sums_along_any_axis_are_the_same_on_any_number_of_threads(name, n):
    a, m = matrices.gaussian((2, 1, 3, n, n)) / n
    given, threads = [a, m[:, :1], np.linspace(0, 2, 701)[:, None]], torch.get_num_threads()
    g = matrices.gaussian((701, 3, n, 2 if name == "hold" else n))

    def gradients(engine):
        return torch_vjp(lambda *x: TASKS[name](*x, engine=engine)[-1], given, g)

    together = gradients("kernel")
    torch.set_num_threads(1)
    try:
        alone = gradients("kernel")
    finally:
        torch.set_num_threads(threads)
    for x, y, z in zip(together, alone, gradients("portable"), strict=True):
        assert_array_equal(x, y)
        assert_allclose(x, z, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("rate", [2.0**20, 2.0**45, 2.0**400])
def test_gradient_of_qd_with_more_doublings_than_a_tape_holds(vjp, engine, rate):
    """For a diagonal A, Qd_ij = Q_ij (1 - exp(-r t)) / r with r = -(a_i + a_j)."""
    a, q = np.diag([-1, -rate]), np.eye(2)
    found = vjp(lambda a: be.discretize_noise(a, q, 1.0, engine=engine).Qd, [a], np.eye(2))[0]
    assert_allclose(found, np.diag([0.5 - 1.5 * np.exp(-2), 0.5 / rate**2]), rtol=1e-13)


@pytest.mark.parametrize("call", ["expm(a, t)", "phi(a, t, k=20)", "discretize_noise(a, a, t)[1]"])
def test_a_shared_matrix_takes_no_stack_of_gradients(call):
    in_new_process(f"""
        import torch
        a, t = (torch.randn(8, 8) / 4).requires_grad_(), torch.rand(2)
        be.{call}.backward(torch.ones(2, 8, 8))
        t = torch.rand(2000 if "phi" in "{call}" else 300_000)
        y = be.{call}
        g = torch.ones_like(y)
        before = peak()
        y.backward(g)
        assert peak() - before < 24 * 2**20
    """)


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise, be.discretize_diffusion])
def test_slope_of_ad_at_a_step_of_zero_is_a(vjp, engine, function):
    a, g = matrices.gaussian((2, 3, 3)) * 1000
    (found,) = vjp(lambda t: sum(function(a, 0 * a, t, engine=engine)), [np.zeros(())], g)
    assert_allclose(found, np.vdot(a, g), rtol=1e-14)
