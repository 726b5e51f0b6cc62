"""The time loops on CUDA: on the stand-in driver, and under `-m gpu` on a real device."""

from itertools import product

import cuda_traffic
import jax
import matrices
import numpy as np
import pytest
import standin
import torch
from helpers import filtering_problem, loss_of
from numpy.testing import assert_allclose
from test_time_loops import as_pages, assert_near, by_hand, system

import batched_expm as be
from batched_expm import _inputs
from batched_expm._engines.cuda import arguments
from batched_expm._engines.cuda.variant import variant_for
from batched_expm._operations.base import Task
from batched_expm._operations.kalman import KALMAN_REVERSE
from batched_expm._operations.propagate import PROPAGATE, PROPAGATE_REVERSE


def evaluate(operation):
    def call(*pages, engine):
        backend = _inputs.backend_of(pages[0]) or _inputs.NUMPY
        return backend.evaluate(Task(operation, engine=engine), pages)

    return call


@pytest.mark.parametrize(
    ("n", "inputs", "dtype"),
    [
        (1, 1, "complex64"),
        (3, 2, "float32"),
        (2, 5, "float64"),
        pytest.param(18, 1, "complex128", marks=pytest.mark.slow),
        pytest.param(32, 32, "float32", marks=pytest.mark.slow),
    ],
)
def test_states_and_gradients(cuda_run, n, inputs, dtype):
    """Tracks that end inside a warp, steps that end inside a span, and every kind of sharing."""
    tracks, steps = (37, 19) if n < 9 else (9, 3)
    for axes in (1,), (steps,), (tracks, 1), (tracks, steps):
        given = system(n, dtype, axes, (tracks, steps), inputs)
        g = matrices.gaussian((tracks, steps, n), dtype, 9)
        states, gradients = by_hand(given, g)
        pages = [x.swapaxes(0, -2).copy().swapaxes(0, -2) for x in as_pages(given)]
        (x,) = cuda_run(evaluate(PROPAGATE), *(pages if len(axes) == 2 else as_pages(given)))
        assert_near(x, states, dtype)
        found = cuda_run(evaluate(PROPAGATE_REVERSE), *as_pages(given), g, x)
        for y, truth in zip(found, gradients, strict=True):
            assert_near(y, truth, dtype)


def test_a_sum_over_more_steps_than_are_summed_at_once(cuda_run):
    given, g = system(3, "float32", (1,), (1, 1100)), matrices.gaussian((1, 1100, 3), "float32")
    states, gradients = by_hand(given, g)
    found = cuda_run(evaluate(PROPAGATE_REVERSE), *as_pages(given), g, np.float32(states))
    for y, truth in zip(found, gradients, strict=True):
        assert_near(y, truth, "float32")


def test_more_inputs_than_a_team_holds(cuda_array):
    given = -np.eye(2), np.ones(2), matrices.gaussian((2, 40)), matrices.gaussian((3, 5, 40))

    def call(a, x0, b, u):
        return be.simulate(a, x0, 0.5, B=b, u=u, engine="kernel")

    assert_allclose(call(*map(cuda_array, given)), call(*given), rtol=1e-12)


@pytest.mark.standin
@pytest.mark.parametrize("n", [2, 4, 8, 16, 32])
def test_the_steps_touch_few_more_sectors_than_they_need(driver, n):
    for operation in PROPAGATE, PROPAGATE_REVERSE:
        assert cuda_traffic.sectors_of_steps(operation, n) <= 1.5


@pytest.mark.standin
@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("operation", [PROPAGATE, PROPAGATE_REVERSE])
def test_a_warp_waits_for_memory_in_at_most_every_second_step(driver, operation, n):
    for varies, is_shared in product([False, True], repeat=2):
        assert 0 < cuda_traffic.waits_of_a_step(operation, n, varies, is_shared) <= 0.5


def warps_of(operation, n, p, *shapes):
    """How many follow the tracks of a float32 task whose operands have these shapes."""
    task, variant = Task(operation), variant_for(Task(operation), "float32", n, p)
    operands = tuple(shape and np.broadcast_to(np.float32(0), shape) for shape in shapes)
    launch = arguments.plan_launch(task, variant, operands)
    return launch.blocks * launch.threads // 32


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize("systems", [1024, 1])
def test_the_filters_gradient_gives_each_warp_one_turn(n, systems):
    """Ad varies, and is each track's own or shared. C and R are constant and shared."""
    tracks, steps = 1024, 1000
    model = (systems, steps, n * n), (1, n * n), (1, 2 * n), (1, 4)
    data = (tracks, steps, 2), (1, n), (1, n * n), None
    warps = warps_of(KALMAN_REVERSE, n, 2, *model, *data, (tracks, steps, 1), None, None)
    assert warps == tracks // (2 if n == 4 else 1)


@pytest.mark.parametrize(
    ("systems", "steps", "turns"), [(1, 10, 1), (1, 256, 4), (1, 10**4, 16), (1024, 10**4, 1)]
)
def test_tracks_take_turns_only_where_partial_sums_would_fill_memory(systems, steps, turns):
    states = 1024, steps, 32
    shapes = (systems, steps, 32 * 32), (1024, 1, 32), None, None, None, None, states, states
    assert warps_of(PROPAGATE_REVERSE, 32, 1, *shapes) == 1024 // turns


@pytest.mark.standin
def test_a_warp_adds_each_turn_to_the_sums_of_those_before(driver, monkeypatch):
    monkeypatch.setattr(arguments, "_turns_for_memory", lambda *_: 2)
    given = system(3, "float32", (5,), (37, 5), 2)
    g = matrices.gaussian((37, 5, 3), "float32")
    states, gradients = by_hand(given, g)
    filtered = filtering_problem(3, 2, (9, 3), "float32")
    filtered[:4] = filtered[0][0], filtered[1][0, 0], filtered[2][0], filtered[3][0, 0]
    expected = gradient_of_the_likelihood(torch.tensor, filtered)
    standin.divert_torch(monkeypatch)
    for x, y in zip(gradient_of_the_likelihood(torch.tensor, filtered), expected, strict=True):
        assert_near(x, y, "float32")
    assert driver.blocks * driver.threads == 3 * 32
    backend = standin.divert_numpy(monkeypatch)
    found = backend.compute(Task(PROPAGATE_REVERSE), (*as_pages(given), g, np.float32(states)))
    assert driver.blocks * driver.threads == 3 * 32
    for y, truth in zip(found, gradients, strict=True):
        assert_near(y, truth, "float32")


def gradient_of_the_likelihood(convert, given):
    leaves = [convert(x).requires_grad_() for x in given]
    loss = be.kalman_filter(*leaves, engine="kernel").log_likelihood.sum()
    return [x.numpy(force=True) for x in torch.autograd.grad(loss, leaves)]


@pytest.fixture(scope="module")
def long_filter():
    """A constant model, and its gradients from the CPU, found before tensors are diverted."""
    given = filtering_problem(1, 1, (1, 1100))
    given[:4] = [x[0, 0] for x in given[:4]]
    return given, gradient_of_the_likelihood(torch.tensor, given)


def test_the_filter_sums_more_steps_than_are_summed_at_once(long_filter, cuda_tensor):
    given, expected = long_filter
    for x, y in zip(gradient_of_the_likelihood(cuda_tensor, given), expected, strict=True):
        assert abs(x - y).max() <= 1e-11 * abs(y).max()


@pytest.mark.parametrize(
    ("n", "p", "dtype"),
    [
        (1, 1, "float64"),
        (3, 2, "float32"),
        pytest.param(2, 3, "float64", marks=pytest.mark.slow),
        pytest.param(8, 8, "float32", marks=pytest.mark.slow),
        pytest.param(12, 12, "float64", marks=pytest.mark.slow),
    ],
)
def test_the_filter_and_its_gradient(cuda_tensor, launches, n, p, dtype):
    given = filtering_problem(n, p, (35 if n < 3 else 9, 5 if n < 8 else 2), dtype)
    given[:4] = given[0][0], given[1], given[2][0, 0], given[3][:, :1]

    def both(convert, engine):
        leaves = [convert(x).requires_grad_() for x in given]
        results = be.kalman_filter(*leaves, engine=engine)
        found = *results, *torch.autograd.grad(loss_of(lambda: results)(), leaves)
        return [x.numpy(force=True) for x in found]

    found, before = both(cuda_tensor, "kernel"), launches()
    both(cuda_tensor, "kernel")
    assert before is None or launches() == before + 2
    for x, y in zip(found, both(torch.tensor, "portable"), strict=True):
        assert abs(x - y).max() <= (2e-6 if dtype == "float32" else 1e-11) * abs(y).max()


def test_a_bad_track_of_the_filter_harms_no_other(cuda_run):
    given = filtering_problem(3, 2, (5, 4), "float32")
    given[4][1, 2, 0], given[3][3, 1] = np.inf, -100 * np.eye(2)
    found = cuda_run(be.kalman_filter, *given)
    assert np.isnan(found.log_likelihood).sum(-1).tolist() == [0, 2, 0, 3, 0]
    for x, y in zip(found, be.kalman_filter(*given, engine="portable"), strict=True):
        assert_allclose(x, y, rtol=1e-5, atol=1e-6)


def test_the_filter_in_jax(cuda_array):
    given = filtering_problem(3, 2, (9, 4), "float32")

    def gradient(engine):
        loss = loss_of(lambda *x: be.kalman_filter(*x, engine=engine)[:1])
        return jax.jit(jax.grad(loss, (0, 3)))(*map(cuda_array, given))

    for x, y in zip(gradient("kernel"), gradient("portable"), strict=True):
        assert_allclose(x, y, rtol=1e-4, atol=1e-5)


def check_the_smoother(convert, back):
    """Its kernel also fills a tape, which is no result."""
    given = filtering_problem(3, 2, (5, 4), "float32")
    found = be.kalman_smoother(*map(convert, given), engine="kernel")
    for x, y in zip(found, be.kalman_smoother(*given, engine="portable"), strict=True):
        assert_allclose(back(x), y, rtol=1e-5, atol=1e-6)


def test_the_smoother_in_torch(cuda_tensor):
    check_the_smoother(cuda_tensor, torch.Tensor.cpu)


def test_the_smoother_in_jax(cuda_array):
    check_the_smoother(cuda_array, np.asarray)
