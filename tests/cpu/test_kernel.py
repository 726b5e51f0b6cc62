"""Every build of the CPU kernel. This file needs no framework, so that it runs under sanitizers."""

from dataclasses import replace
from functools import cache

import matrices
import numpy as np
import pytest
from helpers import DTYPES, KERNEL_TASKS, TASKS, assert_close, operands
from numpy.testing import assert_array_equal

import batched_expm as be
from batched_expm import _contract as contract
from batched_expm._backends.numpy import NUMPY
from batched_expm._engines import cpu
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

# Each fixed order, both sides of each change of space, and each remainder of a vector's width.
ORDERS = [1, 2, 3, 4, 5, 7, 8, 9, 11, 13, 15, 16, 17, 22, 35]
REVERSE = [x for x in KERNEL_TASKS if OPERATIONS[x].sums and not OPERATIONS[x].is_time_loop]


@pytest.fixture(params=cpu.BUILDS or ["missing"], autouse=True)
def build(request, monkeypatch):
    monkeypatch.setattr(cpu, "build", cpu.BUILDS.index(request.param))


def assert_same_bits(found, expected):
    for x, y in zip(found, expected, strict=True):
        assert_array_equal(x, y, strict=True)


@cache
def portable_case(task, dtype, n):
    """Operands and the portable engine's results, which serve every build."""
    given = operands(101 if n < 6 else 19, n, dtype)
    return given, TASKS[task](*given, engine="portable")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("task", TASKS)
def test_agrees_with_the_portable_engine(task, dtype):
    for n in ORDERS:
        given, expected = portable_case(task, dtype, n)
        assert_close(TASKS[task](*given, engine="kernel"), expected, 150)


@pytest.mark.parametrize(("n", "dtype"), [(70, "float64"), (97, "complex64"), (133, "float32")])
@pytest.mark.parametrize("task", ["expm", "noise"])
def test_packed_products(task, n, dtype):
    given = operands(3, n, dtype)
    assert_close(TASKS[task](*given, engine="kernel"), TASKS[task](*given, engine="portable"), 100)


@pytest.mark.parametrize("n", [1, 3, 21])
def test_more_inputs_than_states(n):
    a, b = matrices.stack(5, n), matrices.gaussian((n, 300))
    assert_close(
        be.discretize(a, b, 1, engine="kernel"), be.discretize(a, b, 1, engine="portable"), 100
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("task", TASKS)
def test_a_page_has_the_same_bits_in_any_company(task, dtype):
    for n in 1, 2, 3, 4, 6, 21:
        a, m, t = operands(131 if n < 9 else 13, n, dtype)
        a[1, 0, 0], a[4], m[7, 0, 0], t[8] = np.nan, a[4] * 1e30, np.inf, np.inf
        m[::2, 0, 0] = 0
        a[11::3] *= 1e-6
        together = TASKS[task](a, m, t, engine="kernel")
        for i in range(0, len(a), 1 if n > 9 else 5):
            assert_same_bits(
                [x[i] for x in together], TASKS[task](a[i], m[i], t[i], engine="kernel")
            )
        assert np.isnan(together[-1][1]).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("share", [0.01, 0.1])
def test_the_pass_over_plain_pages_changes_no_bit(n, dtype, share):
    """A dense stack takes that pass, unless many pages are special. A strided one does not."""
    rng, eye = np.random.default_rng(n), np.eye(n)
    a = rng.standard_normal((2500, n, n)) * 10 ** rng.uniform(-2, 1.3, (2500, 1, 1))
    kinds = np.triu, np.tril, lambda x: abs(x) ** 9, lambda x: x / 99 - 30 * eye
    for make in *kinds, lambda x: 1e-30 * x, lambda x: 1e5 * x, lambda x: x + np.nan * eye[0]:
        chosen = rng.random(len(a)) < share
        a[chosen] = make(a[chosen].clip(-2, 2))
    a = a.astype(dtype)
    for function in be.expm, be.expm1:
        assert_array_equal(function(a), function(np.repeat(a, 2, axis=0)[::2]))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_nor_does_it_where_a_plain_page_turns_special(n, dtype, tol):
    """Every eighth page crosses a border in small steps, and the others cross into squaring."""
    rng, eye, count = np.random.default_rng(n), np.eye(n), 512
    x, through = rng.standard_normal((n, n)), np.linspace(-1, 1, count)[:, None, None]
    rates = 2 - 2 * eye
    for border in (
        x * 2 ** (3 * through - 12),
        x * 2 ** (3 * through + 12),
        x * 2**through - 4 * eye,
        x / 20 + eye * 2**through,
        (rates - np.eye(n, k=1) * (2 - 2 ** (6 * through - 6))) * 2 ** rng.random((count, 1, 1)),
    ):
        a = x * np.geomspace(0.1, 4, 8 * count)[:, None, None]
        a[::8] = border
        a = a.astype(dtype)
        assert_array_equal(be.expm(a, tol=tol), be.expm(np.repeat(a, 2, axis=0)[::2], tol=tol))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("inputs", [5, 6, 33])
def test_a_diagonal_hold_with_many_inputs(dtype, inputs):
    a, t = (
        matrices.gaussian((21, 1, 1), dtype),
        abs(matrices.gaussian((40, 21, 1, 1))).astype(dtype),
    )
    b, g = matrices.gaussian((21, 1, inputs), dtype), matrices.gaussian((40, 21, 1, inputs), dtype)
    b[3, 0, -1] = np.inf
    for name, given in ("hold", (a, t, b)), ("hold_reverse", (a, t, b, None, g)):
        tasks = (Task(OPERATIONS[name], engine=engine) for engine in ("kernel", "portable"))
        for x, y in zip(*(NUMPY.compute(task, given) for task in tasks), strict=True):
            assert_array_equal(np.isnan(x), np.isnan(y))
            assert np.isnan(x[..., 3, :, :]).all()
            assert np.nanmax(abs(x - y)) < 100 * np.finfo(dtype).eps * np.nanmax(abs(y))


@pytest.mark.parametrize("task", TASKS)
def test_one_system_at_many_steps_has_the_bits_of_copies(task):
    for n in 2, 4, 6, 16:
        a, m, _ = operands(2, n, "float32")
        t = np.geomspace(1e-4, 3, 70, dtype="float32")[:, None]
        copies = [np.broadcast_to(x, (70, *x.shape)).copy() for x in (a, m)]
        shared = TASKS[task](a, m, t, engine="kernel")
        expected = TASKS[task](*copies, t, engine="kernel")
        assert_same_bits(
            [np.broadcast_to(x, y.shape) for x, y in zip(shared, expected, strict=True)], expected
        )


@pytest.mark.parametrize("n", [1, 2, 3, 9, 21])
def test_ragged_ends_and_strides(n):
    a = matrices.stack(70, n, "float32")
    whole = be.expm(a, engine="kernel")
    for count in range(1, 70, 1 if n < 9 else 17):
        assert_array_equal(be.expm(a[:count].copy(), engine="kernel"), whole[:count])
    assert_array_equal(be.expm(np.asfortranarray(a)[::-2], engine="kernel"), whole[::-2])


def test_unaligned_arrays_and_the_most_axes():
    a = matrices.stack(3, 2)
    unaligned = np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)
    assert_array_equal(be.expm(unaligned, engine="kernel"), be.expm(a, engine="kernel"))
    assert be.expm(a[:1], np.ones((1,) * 62), engine="kernel").ndim == 64


def test_threads_change_no_bit():
    a = matrices.stack(30_000, 3)
    pieces = [be.expm(piece, engine="kernel") for piece in np.split(a, 300)]
    assert_array_equal(be.expm(a, engine="kernel"), np.concatenate(pieces))


def test_subnormal_results_are_kept():
    found = be.expm(np.diag([-100, 0]).astype("float32"), engine="kernel")
    assert found[0, 0] == pytest.approx(np.exp(-100), rel=0.03, abs=0)


def run_reverse(name, given, engine):
    return NUMPY.compute(replace(KERNEL_TASKS[name], engine=engine), tuple(given))


@cache
def portable_reverse_case(name, dtype, n):
    """With A shared, B wider than A, and a last run that does not fill its vectors."""
    pages, columns, operation = 270 if n < 5 else 37, n + 2 if n % 2 else 2, OPERATIONS[name]
    sizes = {"n": n, "r": columns}
    given = [
        matrices.gaussian((pages, *([sizes[x] for x in operand.axes] or [1, 1])), dtype, i) / n
        for i, operand in enumerate(operation.operands)
    ]
    given[0] = given[0][0]
    if operation.time:
        given[1] = np.linspace(0.1, 5, pages).astype(dtype)[:, None, None]
    if name == "logm_reverse":
        given[0] = be.expm(given[0] * n**0.5)
    if name == "diffusion_reverse":  # whose gradients are as sensitive as its factor is singular
        given[2] = matrices.gaussian((pages, n, n + 2 * (n % 2)), dtype, 2) / (4 * n)
        given[2] += np.eye(*given[2].shape[1:], dtype=dtype)
        given[5] = (
            None if n % 3 else NUMPY.compute(operation.forward.default_task, tuple(given[:3]))[1]
        )
    return given, run_reverse(name, given, "portable")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", REVERSE)
def test_reverse_operations_agree_with_their_definitions(name, dtype):
    for n in ORDERS:
        given, expected = portable_reverse_case(name, dtype, n)
        for x, y in zip(run_reverse(name, given, "kernel"), expected, strict=True):
            assert abs(x - y).max() <= 300 * np.finfo(dtype).eps * abs(y).max()


def test_every_kernel_is_tested_here_or_with_the_time_loops():
    loops = {name for name, operation in OPERATIONS.items() if operation.is_time_loop}
    assert set(contract.operations()) <= {*TASKS, *REVERSE, *loops}
