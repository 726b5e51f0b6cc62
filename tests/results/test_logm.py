"""The logarithm and `undiscretize`, against closed forms and eigenvectors in 512 bits."""

import itertools
import warnings
from functools import cache, partial

import dask.array
import jax
import matrices
import numpy as np
import pytest
import reference
import scipy.linalg
import torch
from helpers import DTYPES, KERNEL_TASKS, ROTATION, assert_close
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import batched_expm as be
from batched_expm import _contract as contract
from batched_expm._engines.cuda.variant import variant_for
from batched_expm._methods import tables
from batched_expm.compat import scipy as for_scipy


@cache
def systems(n, precision, seed=0):
    """(kind, A, E, log A, L(A, E), the condition number) of each."""
    found = []
    for kind, a in matrices.with_logarithms(n, precision, seed).items():
        truth, e = (
            reference.Logarithm(a, 0.01 * ("-1" in kind)),
            matrices.gaussian(a.shape, a.dtype),
        )
        found.append((kind, a, e, truth.value, truth.frechet(e), truth.condition()))
    return found


def value_and_slope(a, e, engine, convert=torch.tensor):
    """L(A, E) comes from the gradient for the cotangent E^H."""
    leaf = convert(a).requires_grad_()
    x = be.logm(leaf, engine=engine)
    (gradient,) = torch.autograd.grad(x, leaf, convert(e).mH)
    return x.numpy(force=True), gradient.mH.numpy(force=True)


def check_systems(cases, engine, convert=torch.tensor):
    for kind, a, e, log, slope, condition in cases:
        found = value_and_slope(a, e, engine, convert)
        assert found[0].dtype == a.dtype
        assert reference.roundoffs(found[0], log) < 20 * condition, kind
        assert reference.roundoffs(found[1], slope) < (200 if "-1" in kind else 50) * condition, (
            kind
        )


@pytest.mark.parametrize("n", [2, 3, 4, 8, pytest.param(16, marks=pytest.mark.slow)])
def test_users_systems(n, precision, engine):
    check_systems(systems(n, precision), engine)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("n", [2, 3, 5, 7, 12])
def test_users_systems_from_other_seeds(n, seed, precision, engine):
    check_systems(systems(n, precision, seed), engine)


def test_every_library_spares_the_neighbours_of_a_bad_page(run):
    good = [case for case in systems(3, "float64") if case[1].dtype.kind == "f"]
    good = [case for case in good if len(case[1]) == 3]
    bad = [np.zeros((3, 3)), np.ones((3, 3)), np.diag([2, -1, -3.0]), np.diag([1, 1, np.inf])]
    found = run(be.logm, np.array([*bad, *(case[1] for case in good)]))
    assert np.isnan(found[: len(bad)]).all()
    for x, (kind, _, _, log, _, condition) in zip(found[len(bad) :], good, strict=True):
        assert reference.roundoffs(x, log) < 20 * condition, kind


@given(
    st.integers(1, 9),
    st.sampled_from(DTYPES),
    st.floats(0.01, 3),
    st.floats(-40, 40),
    st.integers(0, 99),
)
def test_it_undoes_the_exponential(n, dtype, size, shift, seed):
    """A 2-norm below pi keeps the eigenvalues on the principal branch."""
    x = matrices.gaussian((n, n), np.result_type(dtype, float), seed)
    x = x * (size / np.linalg.norm(x, 2)) + shift * np.eye(n)
    a = reference.expm(x).astype(dtype)
    truth = reference.Logarithm(a)
    assert_allclose(truth.value, x, atol=1e4 * np.finfo(dtype).eps)
    for engine in "kernel", "portable":
        assert reference.roundoffs(be.logm(a, engine=engine), truth.value) < 20 * truth.condition()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_identity_and_pages_near_it(dtype, engine):
    for n in 1, 2, 5, 21:
        identity = np.eye(n, dtype=dtype)
        assert_array_equal(be.logm(identity, engine=engine), 0 * identity, strict=True)
        a = identity + matrices.gaussian((n, n), dtype) * (8 * np.finfo(dtype).eps)
        d = a.astype(np.result_type(dtype, float)) - identity
        assert reference.roundoffs(be.logm(a, engine=engine), d - d @ d / 2 + d @ d @ d / 3) < 6


@pytest.mark.parametrize("dtype", DTYPES)
def test_scalars(dtype, engine):
    limits = np.finfo(dtype)
    z = np.r_[np.geomspace(float(limits.smallest_subnormal), float(limits.max) / 2, 200)]
    z = np.r_[z, np.linspace(0.3, 3, 200), 1 + np.geomspace(float(limits.eps), 0.1, 50)]
    if "complex" in dtype:
        z = np.r_[z * np.exp(1j * np.linspace(-3.1, 3.1, len(z))), 1 + (z[400:] - 1) * (1 + 2j)]
    z = z.astype(dtype)[:, None, None] + 0  # NumPy takes -i pi at -1 - 0i
    assert_close(be.logm(z, engine=engine), np.log(z.astype(np.clongdouble)), 8)
    special = np.array([0, np.inf, np.nan, -1, complex(-1, -0.0)])
    special = (special if "complex" in dtype else special.real).astype(dtype)[:, None, None]
    at_minus_one = np.pi * 1j if "complex" in dtype else np.nan
    found, slope = value_and_slope(special, np.ones_like(special), engine)
    assert_allclose(found.ravel(), [np.nan] * 3 + [at_minus_one] * 2)
    assert_array_equal(slope, np.where(np.isnan(found), np.nan, -1))


def test_any_size(precision, engine):
    limits, a = np.finfo(precision), np.array([[3, -4], [4, 3]]) / 8
    for k in limits.minexp + 2, -1, limits.maxexp - 1:
        log = np.arctan2(4, 3) * ROTATION + (np.log(5 / 8) + k * np.log(2)) * np.eye(2)
        found = be.logm(np.ldexp(a, k).astype(precision), engine=engine)
        assert_allclose(found, log, rtol=8 * limits.eps)


def test_what_rounding_leaves_open_is_nan(precision, engine):
    """At a half turn either rotation vector would be right too."""
    turns = Rotation.random(400, random_state=0)
    axes = turns.apply([1, 0, 0]) * np.geomspace(1, [1, 1e-3, 1e-3], 400)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    x = be.logm(Rotation.from_rotvec(np.pi * axes).as_matrix().astype(precision), engine=engine)
    finite = ~np.isnan(x).all((1, 2))
    vectors = x[finite][:, [2, 0, 1], [1, 2, 0]]
    assert_allclose(abs((vectors * axes[finite]).sum(1)), np.pi, rtol=0.01)
    assert_allclose(x[finite], -x[finite].mT, atol=0.03)
    q = turns.as_matrix()
    for values in [1, 0.5, 1e-30], [2, -1, -0.5], [1, 1, -1]:
        a = (q * values @ q.mT).astype(precision)
        assert np.isnan(value_and_slope(a, np.ones_like(a), engine)).all()


@pytest.mark.parametrize("least", [1e-1, 1e-3, 1e-5])
def test_a_small_negative_eigenvalue_takes_plus_i_pi_or_nan(least, engine):
    q = np.linalg.qr(matrices.gaussian((200, 4, 4), "complex128"))[0]
    a = (q * [-least, 0.5, 1, 2] @ q.conj().mT).astype("complex64")
    angles = np.linalg.trace(be.logm(a + a.conj().mT, engine=engine)).imag
    assert np.isnan(angles).mean() < (0.01 if least > 0.01 else 0.7)
    assert_allclose(angles[~np.isnan(angles)], np.pi, atol=0.1)


def test_pages_far_from_normal_are_right_or_nan(engine):
    q, finite = np.linalg.qr(matrices.gaussian((4, 4)))[0], []
    for height in np.geomspace(1, 300, 12):
        a = q @ (np.diag([0.5, 1, 1.5, 2]) + height * np.eye(4, k=1)) @ q.T
        truth, x = reference.Logarithm(a), be.logm(a, engine=engine)
        finite.append(not np.isnan(x).all())
        if finite[-1]:
            assert reference.roundoffs(x, truth.value) < max(500 * truth.condition(), 2**21)
    assert all(finite[:6])


@pytest.mark.parametrize("size", [1, 1e-20])
@pytest.mark.parametrize("value", [2, 1j - 1, -1 + 0j])
def test_two_derivatives_at_a_repeated_eigenvalue(value, size, engine):
    """log(z I + t E) = log(z) I + t E / z - (t E / z)^2 / 2 + ..., also on the cut."""
    a = torch.tensor(value * size * np.eye(3))
    e = torch.tensor(matrices.gaussian((3, 3), a.numpy().dtype))

    def slope(a):
        return torch.func.jvp(partial(be.logm, engine=engine), (a,), (e,))[1]

    first, second = torch.func.jvp(slope, (a,), (e,))
    step = e / (value * size)
    assert_close((first.resolve_conj(), second.resolve_conj()), (step, -step @ step), 500)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_jordan_block_beside_the_cut_is_right_or_nan(dtype, engine):
    finite = []
    for gap in 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 0:
        a = np.array([[-1 + gap * 1j, 1], [0, -1 + gap * 1j]], dtype)
        truth, e = reference.Logarithm(a, 0.01), matrices.gaussian((2, 2), dtype)
        pairs = zip(value_and_slope(a, e, engine), (truth.value, truth.frechet(e)), strict=True)
        for x, expected in pairs:
            finite.append(not np.isnan(x).all())
            if finite[-1]:
                assert reference.roundoffs(x, expected) < 4 * (np.finfo(dtype).eps / 2) ** -0.4
    assert all(finite[:4])


def test_the_kernels_reach_the_documented_orders():
    for dtype, name in itertools.product(DTYPES, ["logm", "logm_reverse"]):
        assert not isinstance(variant_for(KERNEL_TASKS[name], dtype, 32), str)
    x = matrices.gaussian((256, 256)) / 16
    assert_close(be.logm(be.expm(x), engine="kernel"), x, 200)


def test_tangents_of_one_page_do_not_mix():
    a, e = 2 * np.eye(2) + ROTATION, matrices.gaussian((3, 2, 2))
    found = jax.vmap(lambda e: jax.jvp(be.logm, (a,), (e,))[1])(e)
    assert_close(found, [reference.Logarithm(a).frechet(x) for x in e], 20)


def test_the_recipe_has_room_for_the_series():
    fields = contract.layout("LogarithmRecipe")
    most = max(degree for degree, _ in tables.LOGARITHM.values())
    assert most < min(fields["atanh"].shape + fields["inverse_root"].shape)


@pytest.mark.parametrize("run", ["strict-device", "torch-portable", "jax-kernel"], indirect=True)
def test_undiscretize_finds_a_motor_with_its_integrator(run):
    a, b = np.array([[0, 1, 0], [0, -0.5, 8], [0, -2, -9.0]]), np.array([[0, 0], [0, -3], [1e3, 0]])
    dt = np.array([1e-4, 0.3, -0.1, 0, np.inf])
    ad = np.array([reference.expm(a, t) for t in [*dt[:4], 1]])
    bd = np.array([reference.hold(a, b, t) for t in [*dt[:4], 1]])
    found = run(be.undiscretize, ad, bd, dt)
    assert_allclose(found.A[:3], [a] * 3, atol=1e-11)
    assert_allclose(found.B[:3], [b] * 3, atol=1e-9)
    assert all(np.isnan(x[3:]).all() for x in found)


def test_undiscretize_on_dask_and_without_pages():
    a = matrices.gaussian((5, 3, 3)) / 2
    ad, bd = be.discretize(a, a[..., :2], 0.5)
    found = be.undiscretize(dask.array.from_array(ad, chunks=2), bd, 0.5)
    assert_close(dask.compute(*found, scheduler="synchronous"), (a, a[..., :2]), 200)
    assert [x.shape for x in be.undiscretize(ad[:0], bd[:0], 1)] == [(0, 3, 3), (0, 3, 2)]
    assert be.undiscretize(ad[0], bd[..., :0], 1).B.shape == (5, 3, 0)


def test_undiscretize_aliases_a_frequency_above_nyquists():
    found = be.undiscretize(*be.discretize(40 * ROTATION, [[1], [0]], 0.1), 0.1)
    assert_allclose(found.A, (40 - 20 * np.pi) * ROTATION, atol=1e-12)


def test_undiscretize_has_two_derivatives_in_all_arguments():
    given = np.array([[1, 0.5], [0, 1]]), np.array([[0.1], [0.5]]), np.array([0.5, -2])
    leaves = [torch.tensor(x, requires_grad=True) for x in given]
    assert torch.autograd.gradcheck(be.undiscretize, leaves, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(be.undiscretize, leaves, fast_mode=True)


def test_a_bad_page_of_undiscretize_harms_no_other():
    ad = np.array([-np.diag([1, 2.0]), np.eye(2), np.eye(2)])
    bd = np.array([[[1], [1]], [[np.nan], [1]], [[2], [4]]])
    a, b = be.undiscretize(ad, bd, 2)
    assert np.isnan(a[:2]).all()
    assert np.isnan(b[:2]).all()
    assert_array_equal(b[2], [[1], [2]])


@pytest.mark.parametrize(
    "a",
    [
        [[2, 1], [1, 1]],
        np.float32([[0, 1], [-1, 0]]),
        [[0, 1], [1, 0]],
        [[1, 1], [0, 0]],
        [[1e-100]],
        [[[1, 90], [0, 1]], [[-2, 0], [0, 1]], [[1, 0], [0, 1e-30]]],
    ],
)
def test_compat_gives_what_scipy_gives(a):
    def page_by_page(a):  # as an older SciPy takes no stack
        return scipy.linalg.logm(a) if a.ndim == 2 else np.array([page_by_page(x) for x in a])

    outcomes = []
    for logm in for_scipy.logm, page_by_page:
        with warnings.catch_warnings(record=True, action="always") as caught:
            x = logm(np.array(a))
        outcomes.append((x, {w.category for w in caught} - {RuntimeWarning}))
    (found, ours), (expected, theirs) = outcomes
    assert_allclose(found, expected, rtol=1e-6, atol=1e-6, strict=True)
    assert ours == theirs


@pytest.mark.parametrize("a", [2.0, np.ones((2, 3)), [[1, np.nan], [1, 1]]])
def test_compat_refuses_what_scipy_refuses(a):
    with pytest.raises(ValueError, match=r"square|NaN"):
        for_scipy.logm(a)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "precision"), [(2, "float32"), (7, "float64")])
def test_users_systems_on_cuda(cuda_tensor, n, precision):
    """These pivot, and take the corrections, which the pages of `TASKS` seldom do."""
    cases = [case for case in systems(n, precision) if case[0] != "pose"]
    check_systems(cases, "kernel", cuda_tensor)
    bad = np.array([np.ones((n, n)), np.diag([-1.0, -2, *[1] * (n - 2)])], precision)
    assert np.isnan(value_and_slope(bad, bad, "kernel", cuda_tensor)).all()
