"""A pytest plugin that puts CuPy on the stand-in, and selects the cases which use CuPy."""

import ctypes
import os
import sys
from importlib.machinery import ExtensionFileLoader
from importlib.util import spec_from_loader

import cupy_build
import cupy_libraries
import pytest
from cache import FOLDER


class RuntimeFinder:
    @staticmethod
    def find_spec(name, *_):
        if name != cupy_build.RUNTIME:
            return None
        return spec_from_loader(name, ExtensionFileLoader(name, str(cupy_build.runtime_module())))


def pytest_configure():
    # The stand-in reads PTX, and CUB's kernels are in the wheel as machine code.
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="")
    # Precompiled headers make CuPy's many small kernels far quicker to compile.
    os.environ.update(CUPY_NVRTC_USE_PCH="1", CUPY_CACHE_DIR=str(FOLDER / "cupy-kernels"))
    dispatch = ctypes.cast(cupy_libraries.dispatch, ctypes.c_void_p)
    for name in cupy_build.LIBRARIES:  # once loaded, each is what its name means in this process
        library = ctypes.CDLL(cupy_build.stub_library(name))
        ctypes.c_void_p.in_dll(library, "dispatch").value = dispatch.value
    sys.meta_path.insert(0, RuntimeFinder)
    import cupy

    assert cupy.arange(4).sum() == 6  # the cases would be skipped if CuPy could make no array


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def uses_cupy(item):
        is_shared = "cupy" in item.name and item.get_closest_marker("gpu")
        return is_shared or item.path.name == "cupy_cases.py"

    items[:] = filter(uses_cupy, items)
    for item in items:
        item.own_markers[:] = [x for x in item.own_markers if x.name != "gpu"]
        if item.originalname == "test_sastre_estimates_the_norms_of_a_large_page":
            item.add_marker(pytest.mark.skip("it sorts, and CuPy has only machine code for that"))
