"""From a variant to code for a device, through NVRTC and a cache on disk."""

import contextlib
import hashlib
import logging
import os
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from .failures import INSTALL, Unavailable, bindings
from .variant import Variant, source

_log = logging.getLogger("batched_expm")


class Compiled(NamedTuple):
    image: bytes  # a cubin, or PTX
    log: str


def _call(name: str, *arguments: Any) -> Any:
    nvrtc = bindings("nvrtc")
    try:
        status, *found = getattr(nvrtc, name)(*arguments)
    except (RuntimeError, OSError) as error:  # the library is loaded at the first call
        raise Unavailable(f"NVRTC cannot be loaded ({error})", INSTALL) from error
    if status == nvrtc.nvrtcResult.NVRTC_ERROR_OUT_OF_MEMORY:
        raise Unavailable("NVRTC ran out of memory", "free some", lasting=False)
    if status:
        raise Unavailable(f"{name} gave {status.name}", INSTALL)
    return found[0] if len(found) == 1 else found


def _fetch(what: str, program: Any) -> bytes:
    buffer = bytearray(_call(f"nvrtcGet{what}Size", program))
    _call(f"nvrtcGet{what}", program, buffer)
    return bytes(buffer)


def target_for(capability: int) -> str:
    """NVRTC's name for what to compile to.

    That is a cubin, since an older driver refuses newer PTX, unless NVRTC does not know the device.
    """
    known = _call("nvrtcGetSupportedArchs")
    if capability in known:
        return f"sm_{capability}"
    if capability < min(known):
        remedy = 'install an older one with `pip install "batched_expm[cuda12]"`'
        raise Unavailable(f"this NVRTC no longer compiles for sm_{capability}", remedy)
    return f"compute_{max(x for x in known if x < capability)}"


def compile_variant(variant: Variant, target: str, *more: str) -> Compiled:
    options = [x.encode() for x in (*variant.options, f"--gpu-architecture={target}", *more)]
    program = _call("nvrtcCreateProgram", source(variant.name).encode(), b"kernel.cu", 0, [], [])
    try:
        try:
            _call("nvrtcCompileProgram", program, len(options), options)
        except Unavailable as failure:
            log = _fetch("ProgramLog", program).decode(errors="replace").rstrip("\0")
            cause = f"NVRTC cannot compile the kernel: {log[:2000] or failure}"
            raise Unavailable(cause, failure.remedy, failure.lasting) from None
        image = _fetch("CUBIN" if target.startswith("sm_") else "PTX", program)
        return Compiled(image, _fetch("ProgramLog", program).decode(errors="replace").rstrip("\0"))
    finally:
        _call("nvrtcDestroyProgram", program)


@cache
def _version() -> str:
    return "{}.{}".format(*_call("nvrtcVersion"))


def _cache_file(variant: Variant, target: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("BATCHED_EXPM_CACHE") or Path(home, "batched_expm")
    return Path(folder, f"{variant.digest[:16].hex()}-{_version()}-{target}")


def image_for(variant: Variant, capability: int) -> bytes:
    """The code for a device, from the cache if it is there.

    A cached file starts with the checksum of the rest, since the driver takes an image on trust.
    """
    target = target_for(capability)
    path = _cache_file(variant, target)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    kernel, start = f"{variant.name} in {variant.dtype} at n = {variant.n}", time.perf_counter()
    _log.info("Compiling the CUDA kernel of %s for %s", kernel, target)
    image = compile_variant(variant, target).image
    _log.info(
        "Compiled %s in %.1f s, for the cache at %s", kernel, time.perf_counter() - start, path
    )
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(image).digest() + image)
        os.replace(file.name, path)
    return image
