"""What only the real CuPy can show: its streams, graphs, devices, views and arithmetic."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import reload
from inspect import isfunction

import cupy
import jax
import matrices
import numpy as np
import pytest
from helpers import filtering_problem
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be
from batched_expm._backends import cupy as backend
from batched_expm._engines.cuda import kernels

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
A, M = matrices.gaussian((2, 5, 3, 3))
B, T, X0 = M[..., :2], np.linspace(0.1, 3, 5), M[:, 0]
U, NOISE = matrices.gaussian((5, 4, 2)), matrices.gaussian((5, 4, 3))
STABLE, Q, EYE = A - 5 * np.eye(3), M @ M.mT, np.eye(3)


def simulate(a, x0, b, u, noise=None, **options):
    g = None if noise is None else b
    return be.simulate(a, x0, 0.7, B=b, u=u, G=g, noise=noise, **options)


def cont2discrete(*system, method):
    return be.cont2discrete(system, 0.3, method)[:4]


# A function and its arrays, under a name that starts with that of the public function.
WITH_KERNEL = {
    "expm": (be.expm, A[0], T),
    "expm-number": (partial(be.expm, t=2.5), A),
    "expm-integers": (be.expm, A.astype(int)),
    "expm1": (be.expm1, A, T),
    "phi": (partial(be.phi, k=2), A, T),
    "expm_frechet": (be.expm_frechet, A, M),
    "discretize": (be.discretize, A, B, T),
    "discretize_noise": (be.discretize_noise, A, Q, T),
    "discretize_diffusion": (be.discretize_diffusion, A, B, T),
    "stationary_covariance": (be.stationary_covariance, STABLE, Q),
    "logm": (be.logm, -STABLE),
    "propagate": (be.propagate, A[:, None], X0, NOISE),
    "propagate-axis": (partial(be.propagate, axis=0), A, X0, NOISE.swapaxes(0, 1)),
    "simulate": (simulate, STABLE, X0, B, U, NOISE),
    "kalman_filter": (be.kalman_filter, *filtering_problem(3, 2, (5, 4))),
    "kalman_smoother": (be.kalman_smoother, *filtering_problem(3, 2, (5, 4))),
    "kalman_filter-blind": (be.kalman_filter, A[0], EYE, EYE[:0], EYE[:0, :0], U[..., :0], X0, EYE),
}
WIDE = simulate, STABLE, X0, matrices.gaussian((3, 33)), matrices.gaussian((4, 33))
CASES = {
    **WITH_KERNEL,
    **{
        f"{name}-portable": (partial(function, engine="portable"), *arrays)
        for name, (function, *arrays) in WITH_KERNEL.items()
    },
    **{
        f"cont2discrete-{method}": (partial(cont2discrete, method=method), A, B, B.mT, 0 * U[:, :2])
        for method in ("zoh", "foh", "impulse", "bilinear")
    },
    "simulate-wide": WIDE,
    "undiscretize": (be.undiscretize, -STABLE, B, T),  # whose solve is the library's
    "undiscretize-portable": (partial(be.undiscretize, engine="portable"), -STABLE, B, T),
    "expm_cond": (be.expm_cond, A),
    "plan": (be.plan, A, T),
}


def assert_agree(found, expected, roundoffs=200):
    """Within so many roundoffs of each result's largest entry."""
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(x) is cupy.ndarray
        size = abs(y[np.isfinite(y)]).max(initial=0)
        allowed = 0 if y.dtype.kind == "i" else roundoffs * np.finfo(y.dtype).eps / 2 * size
        assert_allclose(x.get(), y, rtol=0, atol=allowed, strict=True)


def test_every_public_function_has_a_case():
    functions = {name for name in be.__all__ if isfunction(getattr(be, name))}
    assert functions == {name.partition("-")[0] for name in CASES}


@contextmanager
def captured(stream, graphs):
    stream.begin_capture()
    try:
        yield
    finally:
        graphs.append(stream.end_capture())


@pytest.mark.parametrize("name", WITH_KERNEL)
def test_a_graph_captures_even_the_first_use_and_reads_its_arrays_later(monkeypatch, name):
    monkeypatch.setattr(kernels, "_checked", {})
    monkeypatch.setattr("batched_expm._engines.calls._calls", {})
    (function, *arrays), graphs = WITH_KERNEL[name], []
    given = [cupy.zeros(x.shape, x.dtype) for x in arrays]
    with cupy.cuda.Stream(non_blocking=True) as stream:
        with captured(stream, graphs):
            found = function(*given)
        for x, values in zip(given, arrays, strict=True):
            x.set(np.ascontiguousarray(values))
        graphs[0].launch()
        assert_agree(found, function(*arrays))


def test_a_simulation_with_33_inputs_cannot_be_captured():
    """As the manual says."""
    function, *arrays = WIDE
    given = [cupy.asarray(x) for x in arrays]
    refusal = pytest.raises(NotImplementedError, match="cuBLAS API during stream capture")
    with cupy.cuda.Stream(non_blocking=True) as stream, captured(stream, []), refusal:
        function(*given)


@pytest.mark.parametrize("name", CASES)
def test_work_goes_to_the_current_stream(name):
    """The stand-in holds that stream's work back, so work on another would find no operands."""
    function, *arrays = CASES[name]
    with cupy.cuda.Stream(non_blocking=True):
        assert_agree(function(*[cupy.asarray(x) * 1 for x in arrays]), function(*arrays))


@pytest.mark.parametrize("name", CASES)
def test_arrays_on_a_device_that_is_not_current(name):
    """In Fortran's order, so that a reshape has to copy."""
    function, *arrays = CASES[name]
    with cupy.cuda.Device(1):
        given = [cupy.asarray(x, order="F") for x in arrays]
    found = function(*given)
    assert cupy.cuda.Device().id == 0
    assert {x.device.id for x in jax.tree.leaves(found)} == {1}
    assert_agree(found, function(*arrays))


@pytest.mark.parametrize("name", CASES)
def test_a_call_stays_inside_its_arrays_and_changes_no_operand(name):
    """Without CuPy's pool, the stand-in knows where each array ends."""
    function, *arrays = CASES[name]
    with cupy.cuda.using_allocator(lambda n: cupy.cuda.MemoryPointer(cupy.cuda.Memory(n), 0)):
        given = [cupy.asarray(x) for x in arrays]
        found = jax.tree.leaves(function(*given))
    assert_agree(given, arrays, 0)
    assert len({x.data.mem.ptr for x in found} - {x.data.mem.ptr for x in given}) == len(found)
    assert_agree(found, function(*arrays))


@pytest.mark.parametrize("name", WITH_KERNEL)
def test_the_portable_engine_in_several_chunks(monkeypatch, name):
    monkeypatch.setattr(backend.CupyBackend, "device_chunk_bytes", 200)
    function, *arrays = CASES[f"{name}-portable"]
    assert_agree(function(*map(cupy.asarray, arrays)), function(*arrays))


VIEWS = {
    "transposed": (lambda a: a.mT, A),
    "reversed": (lambda a: a[::-1, ::-1, ::-1], A),
    "sliced": (lambda a: a[1::2, 1:4, ::2], matrices.gaussian((5, 6, 6))),
    "broadcast": (lambda a: np.broadcast_to(a[:1, :1], (2, 4, 3, 3)), A),
    "imaginary": (lambda a: a.imag, A + 1j * M),
    "offset": (lambda a: a[1:].reshape(5, 3, 3), matrices.gaussian((46,))),
    "empty": (lambda a: a[:0], A),
}


@pytest.mark.parametrize("name", VIEWS)
def test_views(engine, name):
    view, a = VIEWS[name]
    assert_agree(be.expm(view(cupy.asarray(a)), engine=engine), be.expm(view(a)))


def test_half_precision_and_operands_from_the_host():
    half, swapped = A.astype("float16"), B.astype(">f8")[::-1]
    assert_agree(be.expm(cupy.asarray(half)), be.expm(half), 2)
    assert_agree(be.expm(A, cupy.asarray(T)), be.expm(A, T))
    for b in swapped, [[0, 1], [0, 0], [1, 0]]:
        assert_agree(be.discretize(cupy.asarray(A), b, 1), be.discretize(A, b, 1))


def test_a_call_from_a_new_thread():
    with ThreadPoolExecutor() as pool:
        assert_agree(pool.submit(be.expm, cupy.asarray(A)).result(), be.expm(A))


def test_only_the_portable_engine_flushes_subnormal_floats():
    """As the manual says."""
    a = np.float32([[0, 1e-40], [0, 0]])
    assert_array_equal(be.expm(cupy.asarray(a), engine="kernel").get(), be.expm(a))
    assert be.expm(a)[0, 1] > 0
    assert be.expm(cupy.asarray(a), engine="portable").get()[0, 1] == 0


def test_an_old_cupy_is_told_to_upgrade(monkeypatch):
    monkeypatch.setattr(cupy, "__version__", "13.6.0")
    with pytest.raises(ImportError, match=r"needs cupy 14\.0 or later, and this is 13\.6\.0"):
        reload(backend)


def test_a_rocm_build_is_not_told_to_install_cuda(monkeypatch):
    a = cupy.asarray(A)
    monkeypatch.setattr(cupy.cuda.runtime, "is_hip", True)
    with pytest.raises(ValueError, match="this CuPy runs on AMD's ROCm"):
        be.expm(a, engine="kernel")
