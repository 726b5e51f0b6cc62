"""A device through CUDA's driver API, in the primary context that PyTorch, CuPy and XLA all use."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np

from .failures import Unavailable, bindings
from .variant import ENTRY

_UPDATE = "update the NVIDIA driver, or install the cuda-bindings and NVRTC of its CUDA version"
# The errors that say that this driver will never take this code.
_LASTING = ("IMAGE", "BINARY", "PTX", "JIT", "DRIVER", "STUB", "SUPPORTED", "NO_DEVICE")


def _call(name: str, *arguments: Any) -> Any:
    try:
        status, *found = getattr(bindings("driver"), name)(*arguments)
    except (RuntimeError, OSError) as error:  # the library is loaded at the first call
        raise Unavailable(f"the CUDA driver cannot be loaded ({error})", _UPDATE) from error
    if status:
        lasting = any(word in status.name for word in _LASTING)
        remedy = "free some device memory" if "MEMORY" in status.name else "it will be tried again"
        raise Unavailable(f"{name} gave {status.name}", _UPDATE if lasting else remedy, lasting)
    return found[0] if found else None


class Device:
    def __init__(self, ordinal: int) -> None:
        _call("cuInit", 0)
        handle, attributes = _call("cuDeviceGet", ordinal), bindings("driver").CUdevice_attribute
        major, minor = (
            _call("cuDeviceGetAttribute", attribute, handle)
            for attribute in (
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
            )
        )
        self.capability: int = 10 * major + minor
        self.context = _call("cuDevicePrimaryCtxRetain", handle)

    def launch(self, function: Any, blocks: int, threads: int, stream: int, data: bytes) -> None:
        """The driver copies the kernel's one argument before it returns."""
        pointer = ctypes.c_char_p(data)
        grid, block = (blocks, 1, 1), (threads, 1, 1)
        _call("cuCtxPushCurrent", self.context)
        try:
            _call(
                "cuLaunchKernel", function, *grid, *block, 0, stream, ctypes.addressof(pointer), 0
            )
        finally:
            _call("cuCtxPopCurrent")

    @contextmanager
    def workspace(self) -> Iterator["Workspace"]:
        """For work on the side, which is allowed even while a CUDA graph is being captured."""
        driver = bindings("driver")
        with ExitStack() as cleanup:
            _call("cuCtxPushCurrent", self.context)
            cleanup.callback(driver.cuCtxPopCurrent)
            relaxed = driver.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_RELAXED
            before = _call("cuThreadExchangeStreamCaptureMode", relaxed)
            cleanup.callback(driver.cuThreadExchangeStreamCaptureMode, before)
            stream = _call("cuStreamCreate", int(driver.CUstream_flags.CU_STREAM_NON_BLOCKING))
            cleanup.callback(driver.cuStreamDestroy, stream)
            yield Workspace(int(stream), cleanup)


class Workspace:
    """A stream and device memory of our own."""

    def __init__(self, stream: int, cleanup: ExitStack) -> None:
        self.stream, self._cleanup = stream, cleanup

    def load(self, image: bytes) -> Any:
        """The kernel in an image, which stays loaded."""
        return _call("cuModuleGetFunction", _call("cuModuleLoadData", image), ENTRY.encode())

    def upload(self, x: np.ndarray) -> int:
        address = _call("cuMemAlloc", x.nbytes)
        self._cleanup.callback(bindings("driver").cuMemFree, address)
        _call("cuMemcpyHtoDAsync", address, x.ctypes.data, x.nbytes, self.stream)
        return int(address)

    def download(self, address: int, x: np.ndarray) -> None:
        _call("cuMemcpyDtoHAsync", x.ctypes.data, address, x.nbytes, self.stream)
        _call("cuStreamSynchronize", self.stream)


device = cache(Device)
