"""Fixtures that put arrays on a CUDA device: the stand-in, or under `-m gpu` a real one."""

from functools import partial

import jax
import numpy as np
import pytest
import standin
import torch

from batched_expm._backends.numpy import NUMPY
from batched_expm._engines import portable
from batched_expm._engines.cuda import compiler

STANDINS = [pytest.param(x, marks=pytest.mark.standin) for x in ("standin", "standin-backwards")]
GPU = pytest.param("gpu", marks=pytest.mark.gpu)


@pytest.fixture(autouse=True, scope="session")
def no_compiler_warnings():
    """Fails a test for which NVRTC warns. What it compiled then stays out of the cache."""
    compile_variant = compiler.compile_variant

    def strictly(*arguments):
        found = compile_variant(*arguments)
        if "warning" in found.log:
            pytest.fail(found.log)
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "compile_variant", strictly)
        yield


@pytest.fixture
def no_fallback(request, monkeypatch):
    """Fails a test in which a call falls back on the portable engine, unless it is marked so."""
    run = portable.run

    def only_on_request(task, backend, *others):
        if task.engine != "portable" and task.method is None and backend is not NUMPY:
            pytest.fail(f"{task.operation} fell back on the portable engine")
        return run(task, backend, *others)

    if not request.node.get_closest_marker("falls_back"):
        monkeypatch.setattr(portable, "run", only_on_request)


@pytest.fixture
def driver(no_fallback):
    """The stand-in's controls."""
    controls = standin.controls()
    controls.reset()
    yield controls
    if controls.message:
        print("The stand-in says:", controls.message.decode())
    controls.reset()


@pytest.fixture(params=[*STANDINS, GPU])
def cuda_run(request, monkeypatch, no_fallback):
    """Calls a function on the kernel, with NumPy arrays in and out. Threads run in either order."""

    def on_gpu(function, *arguments, **options):
        given = [torch.tensor(x).cuda() if isinstance(x, np.ndarray) else x for x in arguments]
        return jax.tree.map(lambda x: x.cpu().numpy(), function(*given, engine="kernel", **options))

    def on_standin(function, *arguments, **options):
        launches = driver.launches
        with monkeypatch.context() as patch:
            standin.divert_numpy(patch)
            found = function(*arguments, engine="kernel", **options)
        assert driver.launches > launches
        assert driver.stream == standin.STREAM
        return found

    if request.param == "gpu":
        return on_gpu
    driver = request.getfixturevalue("driver")
    driver.backwards = "backwards" in request.param
    return on_standin


@pytest.fixture(params=[STANDINS[0], GPU])
def cuda_tensor(request, monkeypatch, no_fallback):
    if request.param == "gpu":
        return partial(torch.tensor, device="cuda")
    request.getfixturevalue("driver")
    standin.divert_torch(monkeypatch)
    return torch.tensor


@pytest.fixture(params=[STANDINS[0], GPU])
def cuda_array(request, monkeypatch, no_fallback):
    if request.param == "gpu":
        yield partial(jax.device_put, device=jax.devices("gpu")[0])
        return
    request.getfixturevalue("driver")
    standin.divert_jax(monkeypatch)
    jax.clear_caches()
    yield jax.numpy.asarray
    jax.clear_caches()


@pytest.fixture
def launches(request):
    """Gives the stand-in's launches so far. A real device has no such count, and gives None."""
    if request.node.get_closest_marker("gpu"):
        return lambda: None
    driver = request.getfixturevalue("driver")
    return lambda: driver.launches
