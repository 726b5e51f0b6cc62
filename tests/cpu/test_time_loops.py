"""The recurrence and its reverse in every space of the CPU kernel. This needs no framework."""

import matrices
import numpy as np
import pytest
from helpers import DTYPES, filtering_problem
from numpy.testing import assert_allclose, assert_array_equal
from test_kernel import build  # noqa: F401

import batched_expm as be
from batched_expm._backends.numpy import NUMPY
from batched_expm._operations.base import Task
from batched_expm._operations.kalman import KALMAN, KALMAN_REVERSE
from batched_expm._operations.propagate import PROPAGATE, PROPAGATE_REVERSE

# Each fixed order, lanes of any order, and rows of one, two and many vectors.
ORDERS = [1, 2, 3, 4, 6, 8, 19, 70]


def system(n, dtype, matrix_axes, vector_axes, inputs=2):
    """Ad, x0, Bd, u, Gd and z with matrices as such. Both tuples of axes end with time."""
    shapes = (
        (*matrix_axes, n, n),
        (*vector_axes[:-1], 1, n),
        (*matrix_axes, n, inputs),
        (*vector_axes, inputs),
        (*matrix_axes, n, n),
        (*vector_axes, n),
    )
    ad, *others = (matrices.gaussian(shape, dtype, i) for i, shape in enumerate(shapes))
    return (ad / (0.5 + np.linalg.norm(ad, 2, (-2, -1), keepdims=True))).astype(dtype), *others


def as_pages(given):
    return tuple(x if i % 2 else x.reshape(*x.shape[:-2], -1) for i, x in enumerate(given))


def by_hand(given, g):
    """The states, and the gradients of <g, x>, by plain loops in double precision."""
    ad, x0, bd, u, gd, z = (x.astype(np.result_type(x, float)) for x in given)
    steps = g.shape[-2]

    def times(m, y):
        return (m @ y[..., None])[..., 0]

    def at(m, k):
        return m[..., k % m.shape[-3], :, :]

    drive, x, w = times(bd, u) + times(gd, z), [x0[..., 0, :]], [g[..., -1, :]]
    for k in range(steps):
        x.append(times(at(ad, k), x[-1]) + drive[..., k, :])
        earlier = times(at(ad, steps - 1 - k).conj().mT, w[-1])
        w.append(earlier + g[..., -2 - k, :] if k < steps - 1 else earlier)
    x, start, w = np.stack(x, -2), w[-1][..., None, :], np.stack(w[-2::-1], -2)
    gradients = [w[..., None] * x[..., :-1, None, :].conj(), start]
    for m, y in (bd, u), (gd, z):
        gradients += [w[..., None] * y[..., None, :].conj(), times(m.conj().mT, w)]
    return x[..., 1:, :], as_pages(
        [NUMPY.sum_to(y, like.shape) for y, like in zip(gradients, given, strict=True)]
    )


def run(operation, *pages, engine="kernel"):
    return NUMPY.compute(Task(operation, engine=engine), pages)


def assert_near(found, expected, dtype):
    assert found.shape == expected.shape
    assert abs(found - expected).max() <= 40 * np.finfo(dtype).eps * abs(expected).max()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sharing", ["all", "tracks", "steps", "nothing"])
def test_states_and_gradients(dtype, sharing):
    for n in ORDERS:
        for tracks, steps in (
            ((1, 37), (35, 37)) if n < 5 else ((1, 35), (29, 6)) if n < 9 else ((29, 5),)
        ):
            axes = {"all": (1,), "tracks": (steps,), "steps": (tracks, 1)}.get(sharing)
            given = system(n, dtype, axes or (tracks, steps), (tracks, steps), 1 + n % 3 * 2)
            g = matrices.gaussian((tracks, steps, n), dtype, 9)
            states, gradients = by_hand(given, g)
            for engine in ("kernel", "portable") if n in (3, 19) else ("kernel",):
                (x,) = run(PROPAGATE, *as_pages(given), engine=engine)
                assert_near(x, states, dtype)
                found = run(PROPAGATE_REVERSE, *as_pages(given), g, x, engine=engine)
                for y, truth in zip(found, gradients, strict=True):
                    assert_near(y, truth, dtype)


@pytest.mark.parametrize("n", [2, 4, 9])
@pytest.mark.parametrize("matrix_steps", [1, 3])
def test_a_run_of_several_groups_shares_one_sum(n, matrix_steps):
    given = system(n, "float64", (matrix_steps,), (801, 3))
    g = matrices.gaussian((801, 3, n), seed=9)
    x, gradients = by_hand(given, g)
    for y, truth in zip(run(PROPAGATE_REVERSE, *as_pages(given), g, x), gradients, strict=True):
        assert_near(y, truth, "float64")


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("n", ORDERS[:-1])
def test_a_track_has_the_same_bits_in_any_layout_and_company(n, dtype):
    for matrix_axes in (1,), (37, 21):
        pages = as_pages(system(n, dtype, matrix_axes, (37, 21)))
        pages[3][5, 9, 0] = np.inf
        (together,) = run(PROPAGATE, *pages)
        assert np.isnan(together).any(-1).sum() == np.isnan(together[5, 9:]).all(-1).sum() == 12
        for i in 0, 5, 36:
            alone = run(PROPAGATE, *(x[i] if x.ndim == 3 else x for x in pages))[0]
            assert_array_equal(alone, together[i])
        for arrange in (
            np.asfortranarray,
            lambda x: x.swapaxes(0, -2).copy().swapaxes(0, -2),
            lambda x: np.flip(np.flip(x).copy()),
        ):
            assert_array_equal(run(PROPAGATE, *map(arrange, pages))[0], together)


@pytest.mark.parametrize("n", [1, 4, 7])
@pytest.mark.parametrize("tracks", [1, 20])
def test_a_gradient_that_is_summed_over_many_steps_stays_accurate(n, tracks):
    """At a fixed point every step adds the same, which is the worst case for a running sum."""
    steps, ad = 50_000, np.zeros((1, n * n), "float32")
    x = np.full((tracks, steps, n), 0.7, "float32")
    task = Task(PROPAGATE_REVERSE, engine="kernel", wanted=1)
    found = NUMPY.compute(task, (ad, x[0, :1], None, x, None, None, np.ones_like(x), x))[0]
    assert_allclose(found, float(x[0, 0, 0]) * tracks * steps, rtol=2e-5)


def test_the_states_are_needed_for_the_gradient_in_ad():
    one = np.ones((1, 1))
    with pytest.raises(TypeError, match="also x"):
        run(PROPAGATE_REVERSE, one, one, None, one, None, None, one, None)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (3, 1), (4, 1), (4, 2), (3, 5), (9, 2)])
def test_the_filter_has_the_same_bits_in_any_company(n, p, dtype):
    given = filtering_problem(n, p, (19, 35), dtype)
    given[4][3, 20, 0] = np.inf
    together = be.kalman_filter(*given, engine="kernel")
    assert np.isnan(together.log_likelihood).sum() == 15
    for i in 0, 3, 18:
        alone = be.kalman_filter(*(x[i] for x in given), engine="kernel")
        for x, y in zip(alone, together, strict=True):
            assert_array_equal(x, y[i])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (3, 1), (4, 1), (4, 2), (3, 5), (26, 2)])
def test_the_filters_kernels_agree_with_its_definition(n, p, dtype):
    for tracks, is_shared in (1, False), (11, False), (11, True):
        given = filtering_problem(n, p, (tracks, 35 if n < 9 else 3), dtype)
        if is_shared:
            given[:4] = given[0][0], given[1][0, :1], given[2][:, :1], given[3][0, :1]
        given[5:7] = given[5][:, None], given[6][:, None]
        pages = [
            x.reshape(*x.shape[:-2], -1) if i in (0, 1, 2, 3, 6) else x for i, x in enumerate(given)
        ]
        results = run(KALMAN, *pages)
        cotangents = [matrices.gaussian(x.shape, dtype) for x in results]
        found = *results, *run(KALMAN_REVERSE, *pages, *cotangents)
        expected = run(KALMAN, *pages, engine="portable")
        expected += run(KALMAN_REVERSE, *pages, *cotangents, engine="portable")
        # A sum over tracks may cancel, and then keeps the rounding of each track's own term.
        apart = [np.broadcast_to(x, (tracks, *x.shape[-2:])) for x in pages]
        terms = *expected[:3], *run(KALMAN_REVERSE, *apart, *cotangents)
        for x, y, term in zip(found, expected, terms, strict=True):
            assert x.shape == y.shape
            size = max(abs(y).max(), abs(term).max())
            assert abs(x - y).max() <= (1e-6 if dtype == "float32" else 1e-11) * size


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("n", [1, 2, 3, 6, 20])
def test_results_in_another_order_have_the_same_bits(n, dtype):
    for axes in (1,), (1, 1, 35), (2, 37, 35):
        pages = as_pages(system(n, dtype, axes, (2, 37, 35)))
        (x,) = NUMPY.compute(Task(PROPAGATE), tuple(pages))
        for operation, operands in (PROPAGATE, pages), (PROPAGATE_REVERSE, (*pages, x, x)):
            expected = NUMPY.compute(Task(operation), tuple(operands))
            for later in 1, 2:
                found = NUMPY.compute(Task(operation, axes_after_time=later), tuple(operands))
                assert np.moveaxis(found[-1], -2, -2 - later).flags.c_contiguous
                for got, truth in zip(found, expected, strict=True):
                    is_a_sum = got.shape[:-1] != x.shape[:-1]  # whose terms come in another order
                    slack = 16 * np.finfo(dtype).eps * abs(truth).max() if is_a_sum else 0
                    assert abs(got - truth).max() <= slack


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("ad_axes", [(600, 37), (600, 1), (1, 37)])
def test_a_wide_layer_has_the_bits_of_its_single_tracks(dtype, ad_axes):
    rng = np.random.default_rng(0)
    shapes = ad_axes, (600, 1), (600, 37), (600, 37)
    ad, x0, drive, g = (rng.uniform(-1, 1, x).astype(dtype, order="F") for x in shapes)
    drive[130, 20] = np.inf
    pages = ad[..., None], x0[..., None], None, drive[..., None], None, None
    (x,) = NUMPY.compute(Task(PROPAGATE), pages)
    assert np.isnan(x).sum() == 17
    for task, operands in (PROPAGATE, pages), (PROPAGATE_REVERSE, (*pages, g[..., None], x)):
        operands = [y if y is None else np.asfortranarray(y) for y in operands]
        found = NUMPY.compute(Task(task, axes_after_time=1), tuple(operands))
        for got, truth in zip(found, NUMPY.compute(Task(task), tuple(operands)), strict=True):
            if truth is not None:
                slack = 0 if len(truth) > 1 else 1e4 * np.finfo(dtype).eps  # for a sum over tracks
                np.testing.assert_allclose(got, truth, rtol=0, atol=slack)
