"""The kernels' closed forms for 1 x 1 pages, and the ways in which such pages broadcast."""

from functools import partial
from itertools import product

import matrices
import mpmath
import numpy as np
import pytest
import torch
from helpers import DTYPES, TASKS, loss_of
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be

RATES = [0, 1e-30, 1e-7, 1e-3, 0.3, 0.9, 1.1, 2.5, 7]
STEP, OPERAND = 0.875, 1.5


def integral(a, t):
    return mpmath.expm1(a * t) / a if a else t


# Each function of (a, m, t) on arrays, and its last result in mpmath's numbers.
FUNCTIONS = {
    "expm": (lambda a, m, t: be.expm(a, t), lambda a, m, t: mpmath.exp(a * t)),
    "expm1": (lambda a, m, t: be.expm1(a, t), lambda a, m, t: mpmath.expm1(a * t)),
    "phi": (lambda a, m, t: be.phi(a, t), lambda a, m, t: integral(a, t) / t),
    "hold": (lambda *x: be.discretize(*x).Bd, lambda a, m, t: integral(a, t) * m),
    "noise": (
        lambda *x: be.discretize_noise(*x).Qd,
        lambda a, m, t: integral(2 * a.real, t) * m.real,
    ),
    "diffusion": (
        lambda *x: be.discretize_diffusion(*x).Gd,
        lambda a, m, t: mpmath.sqrt(integral(2 * a.real, t)) * abs(m),
    ),
}


def leaves_of(*arrays):
    return [torch.tensor(x, requires_grad=True) for x in arrays]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_from_zero_to_stiff(name, dtype):
    function, truth = FUNCTIONS[name]
    turn = 1 + 0.5j if "complex" in dtype else 1
    a = (np.array([*RATES, *(-x for x in RATES), -40, -1e6]) * turn).astype(dtype)
    m, t = np.full_like(a, OPERAND * turn), np.full_like(a.real, STEP)
    leaves = leaves_of(a[:, None, None], m[:, None, None], t)
    value = function(*leaves)
    gradients = torch.autograd.grad(value.real.sum(), leaves, materialize_grads=True)
    with mpmath.workprec(400):
        for i, point in enumerate(zip(a.tolist(), m.tolist(), t.tolist(), strict=True)):
            point, tiny = [mpmath.mpmathify(x) for x in point], mpmath.mpf(2) ** -150
            expected = [truth(*point)]
            for k in range(3):
                slope = 0
                for unit in (1, 1j) if k < 2 and turn != 1 else (1,):
                    moved = [x + unit * tiny * (j == k) for j, x in enumerate(point)]
                    slope += unit * (truth(*moved) - expected[0]).real / tiny
                expected.append(slope)
            found = [x[i].item() for x in (value, *gradients)]
            # The rounding of at alone costs |at| roundoffs, for as long as exp(at) matters.
            rtol = (6 + min(abs(a[i]), 45)) * np.finfo(dtype).eps
            sizes = abs(np.array(expected, complex))
            sizes[3] = max(sizes[3], abs(a[i]) * sizes[1] / STEP * (turn != 1))  # a real part
            assert (abs(found - np.array(expected, complex)) <= rtol * sizes + 1e-37).all(), a[i]


def test_the_stationary_variance_is_a_quotient(engine):
    a = np.complex64([-2, -1e-9 + 1j, 3j, 1, np.inf])[:, None, None]
    found = be.stationary_covariance(a, [[3 + 1j]], engine=engine)[:, 0, 0]
    assert_allclose(found[:2], [0.75, 1.5e9], rtol=2e-7)
    assert np.isnan(found[2:]).all()


def test_results_keep_the_range_of_their_true_size():
    def page(x):
        return np.float32([[x]])

    assert_allclose(be.discretize(page(100), page(1e-20), 1).Bd, np.exp(100) * 1e-22, rtol=1e-6)
    assert_allclose(be.discretize(page(-1e30), page(1e30), 1e30).Bd, 1, rtol=1e-6)
    assert_allclose(be.discretize_noise(page(50), page(1e-20), 1).Qd, np.exp(100) * 1e-22, 1e-6)
    assert_allclose(be.discretize_diffusion(page(50), page(1e-30), 1).Gd, np.exp(50) * 1e-31, 1e-6)
    assert_allclose(be.phi(page(92)), np.exp(92) / 92, rtol=1e-6)
    (a,) = leaves_of(page(-110))
    assert_allclose(torch.autograd.grad(be.expm(a) * 1e30, a)[0], np.exp(-110) * 1e30, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "dtype"),
    [(be.discretize, "float32"), (be.discretize, "complex128"), (be.discretize_noise, "float32")],
)
def test_every_way_of_sharing_operands(function, dtype):
    """Against the definition, with axes that are short, ragged and longer than a block."""
    batch, patterns = (270, 3, 21), [(0, 0, 1), (1, 0, 1), (1, 1, 0), (0, 1, 0), (1, 0, 0)]
    for i, kept in enumerate(list(product(patterns, repeat=3))[::7]):
        shapes = [tuple(x if keep else 1 for x, keep in zip(batch, y, strict=True)) for y in kept]
        a = matrices.gaussian((*shapes[0], 1, 1), dtype) / 2
        m = matrices.gaussian(
            (*shapes[1], 1, 3 if i % 2 and function is be.discretize else 1), dtype, 1
        )
        t = abs(matrices.gaussian(shapes[2], dtype, 2)) / 2
        found = {}
        for engine in "kernel", "portable":
            leaves = leaves_of(a, m, t)
            results = function(*leaves, engine=engine)
            gradients = torch.autograd.grad(results, leaves, [x.detach() for x in results])
            found[engine] = [x.numpy(force=True) for x in (*results, *gradients)]
        for x, y in zip(*found.values(), strict=True):
            assert_allclose(
                x, y, rtol=0, atol=100 * np.finfo(dtype).eps * abs(y).max(), strict=True
            )


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise, be.discretize_diffusion])
def test_a_bad_page_is_nan_alone_and_layout_changes_no_bit(function):
    a, m = matrices.gaussian((2, 5000, 3, 1, 1), "float32")
    t = abs(a[..., 0, 0])
    clean = function(a, m, t)
    a[7, 0], m[20, 1], t[4999, 2] = -np.inf, np.inf, np.nan
    bad = ~np.isfinite(a + m + t[..., None, None])
    turned = function(*(np.asfortranarray(x)[::-1] for x in (a, m, t)))
    for x, y in zip(turned, clean, strict=True):
        assert_array_equal(x[::-1], np.where(bad, np.nan, y))


def test_several_noise_inputs_count_by_their_norm():
    a, g = leaves_of(np.array([[0.0]]), np.array([[3e200, 0, -4e200]]))
    gd = be.discretize_diffusion(a, g, 4.0).Gd
    assert_allclose(gd.item(), 1e201, rtol=1e-15)
    assert_allclose(torch.autograd.grad(gd, g)[0], [[1.2, 0, -1.6]], rtol=1e-15)


@pytest.mark.parametrize("name", ["expm1", "hold", "noise", "diffusion"])
def test_on_cuda(cuda_tensor, name):
    a, m = matrices.gaussian((2, 1, 1), "complex64"), matrices.gaussian((1, 1), "complex64")
    given, found = (a[:, None], m, np.linspace(0.1, 3, 40, dtype="float32")), []
    for tensor, engine in (cuda_tensor, "kernel"), (torch.tensor, "portable"):
        leaves = [tensor(x).requires_grad_() for x in given]
        loss = loss_of(partial(TASKS[name], engine=engine))(*leaves)
        gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
        found.append([x.numpy(force=True) for x in (loss, *gradients)])
    for x, y in zip(*found, strict=True):
        assert_allclose(x, y, rtol=0, atol=1e-5 * abs(y).max())
