"""The CUDA kernel's results: on the stand-in driver, and under `-m gpu` on a real device."""

import jax
import matrices
import numpy as np
import pytest
import reference
import torch
from helpers import (
    KERNEL_TASKS,
    TASKS,
    TRUTHS,
    assert_close,
    loss_of,
    operands,
)
from numpy.testing import assert_allclose, assert_array_equal
from sweep import TO_RUN

import batched_expm as be
from batched_expm._engines.cuda import arguments
from batched_expm._engines.cuda.variant import variant_for


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype", "n"), TO_RUN)
def test_each_layout(cuda_run, name, dtype, n):
    """More than a block of pages, against the CPU and, for a few, against exact values."""
    pages = variant_for(KERNEL_TASKS[name], dtype, n).block_pages + 4
    a, m, t = operands(pages, n, dtype)
    a[1, -1, 0], a[2], t = np.nan, np.triu(a[2]), abs(t)
    found = cuda_run(TASKS[name], a, m, t)
    assert all(np.isnan(x[1]).all() for x in found)
    good = np.arange(pages) != 1
    assert_close([x[good] for x in found], TASKS[name](a[good], m[good], t[good]), 150)
    for i in (0, pages - 1) if n < 20 else (pages - 1,):
        assert_close(found[-1][i], TRUTHS[name](a[i], m[i], float(t[i])), 60)


@pytest.mark.parametrize("n", [3, 9, 18])
def test_broadcast_and_strided_operands(cuda_run, n):
    a, b = matrices.stack(3, n, "float32"), matrices.gaussian((2, 2 * n, 4), "float32")
    t = np.linspace(0, 2, 5, dtype="float32")

    def call(a, b, t, **options):
        return be.discretize(a.mT[:, None, None], b[:, ::2, 1:3], t[::2, None], **options)

    assert_close(cuda_run(call, a, b, t), call(a, b, t, engine="portable"), 60)


@pytest.mark.parametrize(
    ("n", "columns"), [(1, 5), (3, 3), (3, 40), (9, 1), (9, 3), (9, 4), (9, 10), (18, 37)]
)
def test_any_number_of_columns(cuda_run, n, columns):
    a, b = matrices.stack(3, n, "float32") / 4, matrices.gaussian((3, n, columns), "float32")
    b[1, -1, -1] = np.inf
    ad, bd = cuda_run(be.discretize, a, b, 0.5)
    assert np.isnan(ad[1]).all()
    assert np.isnan(bd[1]).all()
    assert_close(bd[::2], [reference.hold(*x, 0.5) for x in zip(a[::2], b[::2], strict=True)], 30)


@pytest.mark.parametrize("n", [4, 7, 18])
def test_single_entries(cuda_run, n):
    a = np.array([x / 64 for x in matrices.positive_systems(n).values()], "float32")
    for page, x in zip(a, cuda_run(be.expm, a), strict=True):
        assert reference.entry_roundoffs(x, reference.expm(page)) < 40 + 2 * np.linalg.norm(page, 1)
    overflow = cuda_run(be.expm, np.diag(np.float32([200] + [0] * (n - 1))))
    assert_array_equal(overflow, np.diag([np.inf] + [1] * (n - 1)))


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_far_phases(cuda_run, dtype):
    z = (1j * np.geomspace(1, 1e14, 99) * (-1) ** np.arange(99)).astype(dtype)[:, None, None]
    assert_close(cuda_run(be.expm, z), np.exp(z.astype(np.clongdouble)), 6)


def test_phi_of_a_high_order(cuda_run):
    a = matrices.stack(3, 5) / 4
    assert_close(cuda_run(be.phi, a, k=20), [reference.phi(page, 20) for page in a], 30)


def gradients_on_the_cpu(name, given):
    leaves = [torch.tensor(x, requires_grad=True) for x in given]
    loss = loss_of(lambda *x: TASKS[name](*x, engine="portable"))(*leaves)
    return loss.item(), torch.autograd.grad(loss, leaves, materialize_grads=True)


def training_case(n, dtype):
    """One A and one second matrix at many steps."""
    steps = np.linspace(0.1, 3, 70 if n < 5 else 9)
    return *(matrices.gaussian((2, n, n), dtype) / n - np.eye(n)), steps


@pytest.mark.parametrize(("n", "dtype"), [(2, "float64"), (7, "float64"), (2, "complex128")])
@pytest.mark.parametrize("name", TASKS)
@pytest.mark.slow
def test_value_and_gradient_in_torch(cuda_tensor, launches, name, n, dtype):
    given = training_case(n, dtype)
    value, expected = gradients_on_the_cpu(name, given)
    leaves = [cuda_tensor(x).requires_grad_() for x in given]
    loss = loss_of(lambda *x: TASKS[name](*x, engine="kernel"))(*leaves)
    assert loss.item() == pytest.approx(value, 1e-12)
    before = launches()
    found = torch.autograd.grad(loss, leaves, materialize_grads=True)
    assert before is None or launches() > before > 0
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x.cpu().resolve_conj(), y.resolve_conj(), rtol=1e-9, atol=1e-11 * value)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expm", "noise"])
def test_complex_gradients_of_a_team(cuda_tensor, launches, name):
    test_value_and_gradient_in_torch(cuda_tensor, launches, name, 7, "complex128")


@pytest.mark.parametrize(
    ("name", "n", "dtype"), [*((x, 7, "float64") for x in TASKS), ("hold", 2, "complex128")]
)
def test_value_and_gradient_in_jax(cuda_array, launches, name, n, dtype):
    given = training_case(n, dtype)
    value, expected = gradients_on_the_cpu(name, given)
    loss = loss_of(lambda *x: TASKS[name](*x, engine="kernel"))
    lowered = jax.jit(jax.value_and_grad(loss, (0, 1, 2))).lower(*map(cuda_array, given))
    assert "@batched_expm_cuda" in lowered.as_text()
    assert "stablehlo.while" not in lowered.as_text()
    before = launches()
    found, gradients = jax.block_until_ready(lowered.compile()(*map(cuda_array, given)))
    assert before is None or launches() >= before + 2
    assert found == pytest.approx(value, 1e-12)
    for x, y in zip(gradients, expected, strict=True):  # JAX's gradient is PyTorch's conjugate
        assert_allclose(np.conj(x), y.resolve_conj(), rtol=1e-9, atol=1e-11 * value)


@pytest.mark.gpu
def test_a_real_graph_captures_the_kernel():
    a = torch.zeros((500, 6, 6), device="cuda")
    be.expm(a)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        x = be.expm(a)
    a.copy_(torch.tensor(given := matrices.stack(500, 6, "float32")))
    graph.replay()
    assert_close(x.cpu(), be.expm(given), 100)


@pytest.mark.parametrize(("n", "columns"), [(3, 1), (7, 2), (7, 9), (18, 1)])
def test_a_factor_of_any_rank_of_noise(cuda_run, n, columns):
    a, g = matrices.stack(3, n) / 4, matrices.gaussian((n, columns))
    gd = cuda_run(be.discretize_diffusion, a, g, np.array([2, 0.5, -1]))[1]
    assert_close(
        gd[:2] @ gd[:2].mT,
        [reference.noise(x, g @ g.T, t) for x, t in zip(a, (2, 0.5), strict=False)],
        60,
    )
    assert np.isnan(gd[2]).all()


@pytest.mark.parametrize("n", [2, 7])
def test_a_page_that_never_settles_holds_up_no_other(cuda_run, n):
    a = np.float32([np.eye(n, k=1) - np.eye(n, k=-1), -np.eye(n), np.eye(n, k=1)])
    p = cuda_run(be.stationary_covariance, a, np.eye(n, dtype="float32"))
    assert np.isnan(p[::2]).all()
    assert_close(p[1], np.eye(n) / 2, 8)


@pytest.mark.parametrize("n", [1, 3, 18])
@pytest.mark.slow
def test_a_whole_simulation(cuda_run, n):
    shapes = (5, n, n), (n,), (n, 2), (5, 9, 2), (n, 1), (9, n)
    a, x0, b, u, g, noise = (matrices.gaussian(shape, seed=i) for i, shape in enumerate(shapes))
    u[1, 4, 0] = np.inf

    def call(a, x0, dt, b, u, g, noise, **options):
        return be.simulate(a / n, x0, dt, B=b, u=u, G=g, noise=noise, **options)

    given = a, x0, np.linspace(0, 1, 9), b, u, np.eye(n) + g, noise
    assert_allclose(cuda_run(call, *given), call(*given, engine="portable"), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("n", [2, 7, 18])
@pytest.mark.slow
def test_gradients_of_a_very_stiff_system_that_some_pages_share(cuda_tensor, monkeypatch, n):
    """More doublings than the tape holds, and sums in turns along an axis that is not the last."""
    monkeypatch.setattr(arguments, "_FILLING_GROUPS", 1)
    a = -np.diag(np.geomspace(1, 1e5, n)) + np.eye(n, k=1)
    given = (
        a,
        np.float64([[np.eye(n)], [np.ones((n, n))]]).swapaxes(0, 1),
        np.linspace(0, 1, 19)[:, None],
    )
    leaves = [cuda_tensor(x).requires_grad_() for x in given]
    found = torch.autograd.grad(loss_of(be.discretize_noise)(*leaves), leaves)
    for x, y in zip(found, gradients_on_the_cpu("noise", given)[1], strict=True):
        assert_allclose(x.cpu(), y, rtol=1e-9, atol=1e-12)
