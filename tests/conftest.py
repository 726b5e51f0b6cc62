"""Fixtures that run a test on every library. A missing library is a failure; only GPUs may skip."""

import gc
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import array_api_strict
import cache
import hypothesis
import jax
import numpy as np
import pytest
import torch
from cuda_fixtures import (  # noqa: F401
    cuda_array,
    cuda_run,
    cuda_tensor,
    driver,
    launches,
    no_compiler_warnings,
    no_fallback,
)
from helpers_jax import strict_jax

collect_ignore = ["cuda/real_cupy"]  # it has a command of its own
gc.set_threshold(50_000)  # full passes over the frameworks' heaps took a twentieth of the time
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # three libraries share one GPU
os.environ.setdefault("BATCHED_EXPM_CACHE", str(cache.FOLDER / "nvrtc"))
jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("seeded")


def _wants_gpu(config):
    """A process has one CUDA driver, so it is the real one only where `-m` asks for that."""
    return "gpu" in config.option.markexpr.replace("not gpu", "")


def pytest_configure(config):
    if not _wants_gpu(config):
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """XLA takes seconds to compile the portable engine. The quick tests do so for `expm` alone."""
    for item in items:
        is_compiled = "jit-portable" in item.name or "jax_vjp-portable" in item.name
        if is_compiled and item.path.name != "test_exponential.py":
            item.add_marker("slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not (
        _wants_gpu(item.config) and torch.cuda.is_available()
    ):
        pytest.skip("needs `-m gpu`, a GPU and a CUDA build of PyTorch")


def _read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def _strict(device):
    return partial(array_api_strict.asarray, device=array_api_strict.Device(device))


def _from_strict(x):
    return np.from_dlpack(x.to_device(array_api_strict.Device("CPU_DEVICE")))


def _cupy(x):
    import cupy

    return cupy.asarray(x)


def _on_jax(platform):
    return lambda x: jax.device_put(x, jax.devices(platform)[0])


@dataclass
class Library:
    """Calls a function with NumPy arrays turned into this library's, and turns the results back."""

    convert: Callable
    back: Callable = np.asarray
    engine: str = "auto"
    jit: bool = False

    def __call__(self, function, *arguments, **options):
        if (
            function.__name__ not in ("plan", "cont2discrete", "expm_cond")
            and "method" not in options
        ):
            options.setdefault("engine", self.engine)
        convert = lambda x: self.convert(x) if isinstance(x, np.ndarray) else x  # noqa: E731
        arguments = [
            tuple(map(convert, x)) if isinstance(x, tuple) else convert(x) for x in arguments
        ]
        call = partial(function, **options)
        with strict_jax():
            found = jax.jit(call)(*arguments) if self.jit else call(*arguments)
        model = jax.tree.leaves(arguments)[0]

        def back(x):
            assert type(x) is type(model)
            assert x.device == model.device
            return self.back(x)

        if function.__name__ == "cont2discrete":
            found = found[:4]
        return jax.tree.map(back, found)


def _torch_back(x):
    return x.numpy(force=True)


LIBRARIES = {
    "numpy-kernel": Library(_read_only, engine="kernel"),
    "numpy-portable": Library(_read_only, engine="portable"),
    "strict": Library(_strict("CPU_DEVICE"), _from_strict),
    "strict-device": Library(_strict("device1"), _from_strict),
    "torch-kernel": Library(torch.tensor, _torch_back, "kernel"),
    "torch-portable": Library(torch.tensor, _torch_back, "portable"),
    "jax-kernel": Library(_on_jax("cpu"), engine="kernel"),
    "jit-portable": Library(_on_jax("cpu"), engine="portable", jit=True),
}
GPU_LIBRARIES = {
    "cupy": Library(_cupy, lambda x: x.get()),
    "cupy-portable": Library(_cupy, lambda x: x.get(), "portable"),
    "torch-cuda": Library(partial(torch.tensor, device="cuda"), _torch_back),
    "jax-gpu": Library(_on_jax("gpu")),
}


def _library_fixture(names):
    on_gpu = [pytest.param(name, marks=pytest.mark.gpu) for name in GPU_LIBRARIES]

    @pytest.fixture(params=[*names, *on_gpu])
    def fixture(request):
        if request.param in LIBRARIES:
            return LIBRARIES[request.param]
        library = GPU_LIBRARIES[request.param]
        try:
            library.convert(np.ones(1))
        except (ImportError, RuntimeError, AssertionError) as error:
            pytest.skip(f"no GPU for {request.param}: {error}")
        return library

    return fixture


run = _library_fixture(LIBRARIES)
# For what has no kernel, and so is the same under both engines.
run_portable = _library_fixture([name for name in LIBRARIES if "kernel" not in name])


@pytest.fixture(params=["kernel", "portable"])
def engine(request):
    return request.param


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    return request.param
