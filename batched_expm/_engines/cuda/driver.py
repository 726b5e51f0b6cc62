"""A device through CUDA's driver API, in the primary context that PyTorch, CuPy and XLA all use."""

from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np

from .failures import Unavailable, bindings
from .variant import ENTRY

_UPDATE = "update the NVIDIA driver, or install the cuda-bindings and NVRTC of its CUDA version"
_OUT_OF_MEMORY = 2
# The values of `CUresult` which say that this driver will never take this code.
_LASTING = {
    34: "STUB_LIBRARY",
    36: "CALL_REQUIRES_NEWER_DRIVER",
    100: "NO_DEVICE",
    200: "INVALID_IMAGE",
    209: "NO_BINARY_FOR_GPU",
    218: "INVALID_PTX",
    221: "JIT_COMPILER_NOT_FOUND",
    222: "UNSUPPORTED_PTX_VERSION",
    223: "JIT_COMPILATION_DISABLED",
    801: "NOT_SUPPORTED",
    803: "SYSTEM_DRIVER_MISMATCH",
    804: "COMPAT_NOT_SUPPORTED_ON_DEVICE",
}


def _failure(name: str, status: Any) -> Unavailable:
    cause = f"{name} gave {status.name}"
    if int(status) in _LASTING:
        return Unavailable(cause, _UPDATE)
    remedy = "free some device memory" if status == _OUT_OF_MEMORY else "it will be tried again"
    return Unavailable(cause, remedy, lasting=False)


def _call(name: str, *arguments: Any) -> Any:
    try:
        status, *found = getattr(bindings("driver"), name)(*arguments)
    except (RuntimeError, OSError) as error:  # the library is loaded at the first call
        raise Unavailable(f"the CUDA driver cannot be loaded ({error})", _UPDATE) from error
    if status:
        raise _failure(name, status)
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
        self._driver = bindings("driver")

    def launch(
        self, function: Any, blocks: int, threads: int, stream: int, words: "array[int]"
    ) -> None:
        """Launch with `words` as the kernel's one argument, which the driver copies at once."""
        driver, pointers = self._driver, array("q", [words.buffer_info()[0]])
        (status,) = driver.cuCtxPushCurrent(self.context)
        if status:
            raise _failure("cuCtxPushCurrent", status)
        try:
            (status,) = driver.cuLaunchKernel(
                function, blocks, 1, 1, threads, 1, 1, 0, stream, pointers.buffer_info()[0], 0
            )
        finally:
            driver.cuCtxPopCurrent()
        if status:
            raise _failure("cuLaunchKernel", status)

    @contextmanager
    def private_stream(self) -> Iterator["PrivateStream"]:
        """A stream for our own work, which is allowed even while a CUDA graph is being captured."""
        driver = bindings("driver")
        with ExitStack() as cleanup:
            _call("cuCtxPushCurrent", self.context)
            cleanup.callback(driver.cuCtxPopCurrent)
            relaxed = driver.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_RELAXED
            before = _call("cuThreadExchangeStreamCaptureMode", relaxed)
            cleanup.callback(driver.cuThreadExchangeStreamCaptureMode, before)
            stream = _call("cuStreamCreate", int(driver.CUstream_flags.CU_STREAM_NON_BLOCKING))
            cleanup.callback(driver.cuStreamDestroy, stream)
            yield PrivateStream(int(stream), cleanup)


class PrivateStream:
    """A stream of our own, with the device memory that its work needs."""

    def __init__(self, stream: int, cleanup: ExitStack) -> None:
        self.handle, self._cleanup = stream, cleanup

    def load(self, image: bytes) -> Any:
        """The kernel in an image, which stays loaded."""
        return _call("cuModuleGetFunction", _call("cuModuleLoadData", image), ENTRY.encode())

    def upload(self, x: np.ndarray) -> int:
        address = _call("cuMemAlloc", x.nbytes)
        self._cleanup.callback(bindings("driver").cuMemFree, address)
        _call("cuMemcpyHtoDAsync", address, x.ctypes.data, x.nbytes, self.handle)
        return int(address)

    def download(self, address: int, x: np.ndarray) -> None:
        _call("cuMemcpyDtoHAsync", x.ctypes.data, address, x.nbytes, self.handle)
        _call("cuStreamSynchronize", self.handle)


device = cache(Device)
