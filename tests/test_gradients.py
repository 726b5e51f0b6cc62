"""The values of gradients, in PyTorch and JAX alike, against high-precision references."""

import jax
import jax.numpy as jnp
import matrices
import numpy as np
import pytest
import reference
import torch
from helpers import assert_close
from numpy.testing import assert_allclose

import batched_expm as be


def torch_vjp(function, arguments, cotangent):
    leaves = [torch.tensor(x, requires_grad=True) for x in arguments]
    found = torch.autograd.grad(function(*leaves), leaves, torch.tensor(cotangent))
    return [x.numpy(force=True) for x in found]


def jax_vjp(function, arguments, cotangent):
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
