"""Identities that hold for any matrix, on seeded random ones and on structured systems."""

import zlib

import matrices
import numpy as np
import pytest
import torch
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be

engines = st.sampled_from(["kernel", "portable"])
methods = st.sampled_from(["auto", "kallstrom", "sastre", "johnson", be.Johnson(balance=True)])
steps = st.floats(0, 1)


def squares(count=1, entries=None):
    entries = st.floats(-1.5, 1.5) if entries is None else entries
    return st.integers(1, 6).flatmap(
        lambda n: arrays.arrays(float, (count, n, n), elements=entries)
    )


@given(squares(), methods)
def test_determinant_is_exp_of_trace(a, method):
    assert_allclose(np.linalg.det(be.expm(a[0], method=method)), np.exp(a[0].trace()), 1e-10)


@given(squares(), steps, steps, engines)
def test_steps_compose(a, s, t, engine):
    first, second, both = be.expm(a[0], [s, t, s + t], engine=engine)
    assert_close(first @ second, both, 1000)


@given(squares(2), steps, engines)
def test_integrals_solve_their_equations(pair, t, engine):
    a, m = pair
    ad, bd = be.discretize(a, m, t, engine=engine)
    assert_allclose(a @ bd, ad @ m - m, atol=1e-13 * np.abs(ad).max())
    q = m @ m.T
    qd = be.discretize_noise(a, q, t, engine=engine).Qd
    assert_allclose(a @ qd + qd @ a.T, ad @ q @ ad.T - q, atol=1e-12 * np.abs(ad).max() ** 2)
    assert np.linalg.eigvalsh(qd).min() >= -1e-14 * np.abs(qd).max() - 1e-300


@given(squares(3), engines)
def test_frechet_adjoint_is_frechet_of_the_transpose(triple, engine):
    a, e, g = triple
    forward, back = (be.expm_frechet(*x, engine=engine).frechet for x in ((a, e), (a.T, g)))
    assert_allclose(np.vdot(g, forward), np.vdot(back, e), atol=1e-12 * np.abs(be.expm(a)).max())


@given(squares(3, st.floats(width=64)))
def test_any_bits_give_nan_pages_exactly_where_due_and_spare_the_neighbours(a):
    found = be.expm(a, engine="kernel")
    assert np.isnan(found[~np.isfinite(a).all((1, 2))]).all()
    assert_array_equal(found, [be.expm(page, engine="kernel") for page in a])


@given(arrays.mutually_broadcastable_shapes(num_shapes=3, max_dims=4, max_side=4), engines)
def test_broadcasting_equals_copying(shapes, engine):
    rng, batch = np.random.default_rng(0), shapes.result_shape
    pages = ((3, 3), (3, 2), ())
    given_ = [
        rng.standard_normal(s + page) for s, page in zip(shapes.input_shapes, pages, strict=True)
    ]
    copies = [
        np.broadcast_to(x, batch + page).copy() for x, page in zip(given_, pages, strict=True)
    ]
    assert_close(be.discretize(*given_, engine=engine), be.discretize(*copies, engine=engine), 8)


def _through_factor(a, g, t, engine):
    ad, gd = be.discretize_diffusion(a, g, t, engine=engine)
    return ad + gd @ gd.mT


def _path(a, g, t, engine):
    draws = torch.tensor(matrices.gaussian((6, len(a))))
    return be.simulate(a, g[:, 0], t, B=g, u=draws[:, :1], G=g, noise=draws, engine=engine)


# Functions of a system (A, G) and a step. All but the last are smooth in every entry. A path is so
# only along changes that keep the rank of Qd.
OF_SYSTEMS = {
    "expm": lambda a, g, t, engine: be.expm(a, t, engine=engine) @ g,
    "expm1": lambda a, g, t, engine: be.expm1(a, t, engine=engine) @ g,
    "phi": lambda a, g, t, engine: be.phi(a, t, k=2, engine=engine) @ g,
    "frechet": lambda a, g, t, engine: be.expm_frechet(t * a, g @ g.mT, engine=engine).frechet,
    "hold": lambda a, g, t, engine: sum(be.discretize(a, g, t, engine=engine)),
    "noise": lambda a, g, t, engine: sum(be.discretize_noise(a, g @ g.mT, t, engine=engine)),
    "stationary": lambda a, g, t, engine: be.stationary_covariance(t * a, g @ g.mT, engine=engine),
    "diffusion": _through_factor,
    "simulate": _path,
}


@pytest.mark.parametrize("kind", matrices.structured_systems(3))
@pytest.mark.parametrize("name", OF_SYSTEMS)
def test_engines_and_derivatives_agree_on_structured_systems(name, kind):
    function, seed = OF_SYSTEMS[name], zlib.crc32(f"{name} {kind}".encode())
    n, t = 3 + seed % 6, [2.0**-6, 0.4, 3.0][seed // 6 % 3]
    point = tuple(
        torch.tensor(np.array(x)) for x in (*matrices.structured_systems(n, seed)[kind], t)
    )
    changes = tuple(
        torch.tensor(matrices.gaussian(x.shape, seed=seed)) * x.abs().max() for x in point
    )
    step, value_bound, slope_bound = 1e-7, 1e-11, 1e-5
    if name == "diffusion":  # whose slope in a zero of a chain is too large to cancel in Gd Gd^T
        changes = tuple(dx * (x != 0) for x, dx in zip(point, changes, strict=True))
    if name == "simulate":  # whose values are right to the square root of the roundoff
        changes, step, value_bound, slope_bound = point, 1e-3, 1e-6, 1e-3
    values = {}
    for engine in "kernel", "portable":
        leaves = [x.clone().requires_grad_() for x in point]
        value = values[engine] = function(*leaves, engine)
        moved = ([x + h * dx for x, dx in zip(point, changes, strict=True)] for h in (step, -step))
        ahead, behind = (function(*x, engine) for x in moved)
        difference = (ahead - behind) / (2 * step)
        allowed = slope_bound * (difference.abs().max() + value.abs().max())
        slope = torch.func.jvp(lambda *x, e=engine: function(*x, e), point, changes)[1]
        assert (slope - difference).abs().max() <= allowed
        weights = torch.tensor(matrices.gaussian(value.shape, seed=seed + 1))
        gradients = torch.autograd.grad(value, leaves, weights)
        along = sum((g * dx).sum() for g, dx in zip(gradients, changes, strict=True))
        assert abs(along - (weights * difference).sum()) <= allowed * weights.norm()
    gap = (values["kernel"] - values["portable"]).abs().max()
    assert gap <= value_bound * values["kernel"].abs().max()
