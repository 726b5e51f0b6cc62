"""Dask arrays, on a local cluster."""

import dask
import dask.array as da
import distributed
import pytest
from helpers import DIFFERENTIABLE, operands
from numpy.testing import assert_allclose

import batched_expm as be

FUNCTIONS = DIFFERENTIABLE | {
    "cond": lambda a, m, t: (be.expm_cond(a),),
    "plan": lambda a, m, t: be.plan(a, t, method="sastre"),
}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lazy_and_blockwise(client, name):
    a, m, t = operands(50, 3, "float32")
    with dask.config.set(scheduler=refuse):
        lazy = FUNCTIONS[name](
            da.from_array(a, chunks=(20, 2, 1)), m[0], da.from_array(t, chunks=20)
        )
    assert all(x.chunks[0] == (20, 20, 10) for x in lazy)
    for x, found, expected in zip(
        lazy, client.compute(list(lazy), sync=True), FUNCTIONS[name](a, m[0], t), strict=True
    ):
        assert (x.shape, x.dtype) == (expected.shape, expected.dtype)
        assert_allclose(found, expected, rtol=0, strict=True)


def test_unequal_chunks_and_broadcast_axes():
    a, _, t = operands(12, 2, "float64")
    lazy = be.expm(
        da.from_array(a, chunks=5), da.from_array(t * t[:, None], chunks=(4, 3)), engine="kernel"
    )
    assert_allclose(lazy.compute(), be.expm(a, t * t[:, None]), rtol=0, strict=True)


def test_unknown_sizes():
    a = da.ones((4, 2, 2))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        be.expm(a[a[:, 0, 0] > 0])
