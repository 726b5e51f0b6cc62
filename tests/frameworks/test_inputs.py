"""Dtypes, layouts, mixtures and errors."""

import datetime

import array_api_strict
import dask.array as da
import jax
import jax.experimental.sparse
import jax.numpy as jnp
import matrices
import numpy as np
import pint
import pytest
import scipy.sparse
import torch
from helpers import ROTATION, TASKS, assert_close
from helpers_jax import enable_x64
from numpy.testing import assert_array_equal

import batched_expm as be

I2, ONE = np.eye(2), np.ones((2, 1))


def test_public_names():
    names = (
        "Johnson Kallstrom Sastre cont2discrete discretize discretize_diffusion discretize_noise"
    )
    names += " expm expm1 expm_cond expm_frechet kalman_filter kalman_smoother logm phi plan"
    names += " propagate simulate stationary_covariance undiscretize"
    expected = names.split()
    assert (
        be.__all__ == expected == [name for name in dir(be) if name[0] != "_" and name != "compat"]
    )


@pytest.mark.parametrize(
    ("a", "t", "dtype"),
    [
        ("float32", 0.5, "float32"),
        ("float32", np.float64(0.5), "float32"),
        ("float32", [0.5, 1], "float32"),
        ("float32", np.arange(2), "float32"),
        ("float32", np.ones(2), "float64"),
        ("float32", 1j, "complex64"),
        ("float64", np.ones(2, "complex64"), "complex128"),
        ("float16", 0.5, "float16"),
        ("float16", 1j, "complex64"),
        ("int8", None, "float64"),
        ("bool", 2, "float64"),
    ],
)
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, da.asarray])
def test_promotion(convert, a, t, dtype):
    found = be.expm(convert(I2.astype(a)), t)
    assert found.dtype == dtype
    expected = np.exp(np.asarray(1 if t is None else t, complex))[..., None, None] * I2
    assert_close(found, expected, 2)


def test_integers_take_the_default_float():
    assert be.expm(torch.eye(2, dtype=torch.int64), np.arange(2)).dtype == torch.float32
    with enable_x64(False):
        assert be.expm(jnp.eye(2, dtype=int), np.ones(2)).dtype == jnp.float32
    assert be.expm(array_api_strict.asarray([[True]])).dtype == array_api_strict.float64


def test_traced_python_scalar_does_not_widen():
    assert jax.jit(be.expm)(I2.astype("float32"), 0.5).dtype == jnp.float32


@pytest.mark.parametrize("half", ["float16", "bfloat16"])
@pytest.mark.parametrize("task", TASKS)
def test_half_precision_is_rounded_once(half, task):
    a = torch.tensor(2.5 * ROTATION).to(getattr(torch, half))
    for found, wide in zip(
        TASKS[task](a, a, 0.3), TASKS[task](a.float(), a.float(), 0.3), strict=True
    ):
        assert torch.equal(found, wide.to(a.dtype))
    assert TASKS[task](jnp.eye(2, dtype=half), jnp.eye(2, dtype=int), 0.3)[-1].dtype == half


@pytest.mark.parametrize("n", [1, 2, 5, 18])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_layouts(engine, n, dtype):
    a = matrices.stack(70, n, dtype)
    unaligned = np.frombuffer(b"\0" + a.tobytes(), dtype, offset=1).reshape(a.shape)
    field = np.zeros(a.shape, [("pad", a.real.dtype), ("value", dtype)])
    field["value"] = a
    forms = [
        np.asfortranarray(a),
        a.mT.copy().mT,
        np.flip(np.flip(a).copy()),
        np.repeat(a, 2, axis=2)[..., ::2],
        a.astype(a.dtype.newbyteorder()),
        unaligned,
        field["value"],
    ]
    expected = be.expm(a, engine=engine)
    for form in forms:
        found = be.expm(form, engine=engine)
        assert_close(found, expected, 0 if engine == "kernel" else 60)
        assert found.flags.c_contiguous
        assert found.flags.writeable
        assert_array_equal(form, a)


def test_lazy_conjugates_and_negations(engine):
    z = torch.tensor(matrices.stack(3, 3, "complex128"))
    for lazy in z.conj(), z.conj().imag:
        plain = lazy.resolve_conj().resolve_neg().contiguous()
        assert_close(be.expm(lazy, engine=engine), be.expm(plain, engine=engine), 4)


@pytest.mark.parametrize("shape", [(0, 2, 2), (3, 0, 0)])
def test_empty(run, shape):
    a = np.zeros(shape)
    assert run(be.expm, a).shape == run(be.discretize_noise, a, a, 1.0).Qd.shape == shape
    assert run(be.plan, a).order.shape == run(be.expm_cond, a).shape == shape[:1]


def test_system_without_inputs():
    ad, bd = be.discretize(ROTATION, np.zeros((2, 0)), [1, 2])
    assert bd.shape == (2, 2, 0)
    assert_close(ad, be.expm(ROTATION, [1, 2]), 8)


@pytest.mark.parametrize(
    "convert", [torch.tensor, jnp.asarray, da.asarray, array_api_strict.asarray]
)
def test_numpy_and_lists_follow_a_framework(convert):
    dt = convert(np.array([0.5, 1.0]))
    found = be.discretize(ROTATION[::-1].astype(">f8"), [[0], [1]], dt).Bd
    assert type(found) is type(dt)
    assert_close(found, be.discretize(ROTATION[::-1], [[0], [1]], [0.5, 1]).Bd, 8)


def test_matrix_subclass_is_a_plain_array():
    with pytest.warns(PendingDeprecationWarning):
        a = np.asmatrix(ROTATION)
    assert_array_equal(be.expm(a), be.expm(ROTATION), strict=True)


ERRORS = [
    (lambda: be.expm(np.ones((4, 2, 3))), ValueError, r"square.*\(4, 2, 3\)"),
    (lambda: be.expm(2.0), ValueError, r"square.*\(\)"),
    (lambda: be.expm([[1, 2], [3]]), TypeError, "equal lengths"),
    (lambda: be.expm(None), TypeError, "dtype object"),
    (lambda: be.expm(I2, "1"), TypeError, "t has dtype"),
    (lambda: be.expm(I2.astype(np.longdouble)), TypeError, "convert it to float32"),
    (lambda: be.expm(np.ma.masked_equal(I2, 0)), TypeError, "masked.*filled"),
    (lambda: be.expm(da.ma.masked_equal(da.eye(2), 0)), TypeError, "masked"),
    (lambda: be.expm(scipy.sparse.eye(2)), TypeError, "sparse.*toarray"),
    (lambda: be.expm(torch.eye(2).to_sparse()), TypeError, "sparse.*to_dense"),
    (lambda: be.expm(jax.experimental.sparse.eye(2)), TypeError, "sparse.*todense"),
    (lambda: be.expm([[torch.ones((), requires_grad=True)]]), TypeError, "Pass one array"),
    (
        lambda: be.expm(np.ones((3, 2, 2)), np.ones(2)),
        ValueError,
        r"broadcast.*\(3, 2, 2\).*\(2,\)",
    ),
    (lambda: be.expm(torch.eye(2), jnp.ones(2)), TypeError, "torch.*jax.*one framework"),
    (lambda: be.expm(torch.eye(2), torch.ones(2, device="meta")), ValueError, "cpu.*meta"),
    (lambda: be.expm(I2, method="pade"), ValueError, "'sastre'.*'pade'"),
    (lambda: be.expm(I2, method=be.Sastre), TypeError, "instance"),
    (lambda: be.expm(I2, engine="gpu"), ValueError, "engine.*'gpu'"),
    (lambda: be.expm(I2, tol=0), ValueError, "tol"),
    (lambda: be.expm(I2, tol=np.nan), ValueError, "tol"),
    (lambda: be.expm(I2, tol="1e-3"), TypeError, "tol"),
    (lambda: be.expm(I2, method="sastre", engine="kernel"), ValueError, "no kernel.*Sastre"),
    (lambda: be.expm(array_api_strict.eye(2), engine="kernel"), ValueError, "no kernel.*strict"),
    (lambda: be.phi(I2, k=-1), ValueError, "k must"),
    (lambda: be.phi(I2, k=1025), ValueError, "k must be from 0 to 1024"),
    (lambda: be.expm(I2, pint.Quantity(3, "s")), TypeError, "t is a Quantity with a unit"),
    (lambda: be.expm(pint.Quantity(I2, "1/s")), TypeError, "A is a Quantity with a unit"),
    (lambda: be.expm(I2, np.timedelta64(3, "s")), TypeError, "t holds durations"),
    (lambda: be.phi(I2, k=1.0), TypeError, "k must"),
    (lambda: be.phi(I2, k=2, method="kallstrom"), ValueError, "k = 1"),
    (lambda: be.plan(I2, function="log"), ValueError, "function"),
    (lambda: be.discretize(I2, ONE, 1, method="johnson"), ValueError, "'kallstrom'"),
    (lambda: be.discretize(I2, np.ones((3, 1)), 1), ValueError, r"\(2, 2\).*\(3, 1\)"),
    (lambda: be.discretize(I2, np.ones(3), 1), ValueError, r"\(2, 2\).*\(3,\)"),
    (lambda: be.discretize(I2, ONE, 1j), TypeError, "dt must be real"),
    (lambda: be.discretize(1j * I2, 1j * ONE, np.array(1j)), TypeError, "dt must be real"),
    (lambda: be.discretize(I2, None, 1), TypeError, "B has dtype object"),
    (lambda: be.discretize(jnp.eye(2), None, 1.0), TypeError, "B has dtype object"),
    (lambda: be.discretize(torch.eye(2), torch.eye(2), None), TypeError, "dt"),
    (lambda: be.expm(I2, np.ma.ones(2)), TypeError, "t is a masked"),
    (lambda: be.expm(torch.ones(3)), ValueError, r"square.*\(3,\)"),
    (lambda: be.expm(torch.ones(3, 1, 1), torch.ones(2)), ValueError, "broadcast"),
    (lambda: be.discretize(I2, ONE, None), TypeError, "dt"),
    (lambda: be.discretize_noise(I2, ONE, 1), ValueError, r"Q.*\(2, 2\).*\(2, 1\)"),
    (lambda: be.expm_frechet(I2, ONE), ValueError, r"E.*\(2, 2\).*\(2, 1\)"),
    (lambda: be.cont2discrete(([1], [1, 1]), 1), ValueError, "scipy.signal.tf2ss"),
    (lambda: be.cont2discrete((I2, ONE, ONE, 0), 1), ValueError, r"C.*\(2, 1\)"),
    (lambda: be.cont2discrete((I2, ONE, I2, I2), 1), ValueError, r"D.*2, 1.*\(2, 2\)"),
    (lambda: be.cont2discrete((I2, ONE, I2, 0), 1, "rk4"), ValueError, "'zoh'.*'rk4'"),
    (lambda: be.cont2discrete((I2, ONE, I2, 0), 1, "gbt"), ValueError, "alpha"),
    (lambda: be.cont2discrete((I2, ONE, I2, 0), 1, "gbt", 2), ValueError, "alpha"),
    (lambda: be.cont2discrete((I2, ONE, I2, 1), 1, "impulse"), ValueError, "strictly proper"),
    (lambda: be.cont2discrete((jnp.eye(2), ONE, I2, 1), 1, "impulse"), ValueError, "proper"),
    (lambda: be.Kallstrom(terms=1), ValueError, "terms.*2 to 30"),
    (lambda: be.Kallstrom(terms=8.0), TypeError, "terms"),
    (lambda: be.Kallstrom(eps=-1), ValueError, "eps"),
    (lambda: be.Kallstrom(shift="no"), TypeError, "shift"),
    (lambda: be.Kallstrom(shift_limit=-1), ValueError, "shift_limit"),
    (lambda: be.Sastre(max_order=13), ValueError, "max_order.*12, 16"),
    (lambda: be.Johnson(order=6), ValueError, "odd"),
]


@pytest.mark.parametrize(("call", "kind", "words"), ERRORS)
def test_errors_name_their_cause(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, jnp.asarray])
@pytest.mark.parametrize(
    ("dt", "words"),
    [
        (np.timedelta64(5, "ms"), "durations"),
        (np.array([1, 2], "timedelta64[ns]"), "durations"),
        (datetime.timedelta(hours=1), "durations"),
        ([datetime.timedelta(1), datetime.timedelta(2)], "durations"),
        # As pandas' scalar is, this is a timedelta that also has a unit.
        (
            type("Timedelta", (datetime.timedelta,), {"unit": "ns", "__module__": "pandas"})(1),
            "dur",
        ),
        (np.array(["2020-01-01"], "datetime64[D]"), "dates.*subtract a start"),
        (datetime.datetime(2020, 1, 1), "dates.*subtract a start"),
    ],
)
def test_a_time_with_a_unit_is_told_what_to_divide_by(convert, dt, words):
    a = convert(np.eye(2))
    with pytest.raises(TypeError, match=rf'dt holds {words}.*np.timedelta64\(1, "s"\) for seconds'):
        be.discretize(a, a, dt)
