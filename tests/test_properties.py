"""Identities that hold for any matrix, on seeded random ones."""

import numpy as np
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
