"""`python -m batched_expm`: what is installed, and a check of each backend on a small stack."""

import sys
from collections.abc import Callable
from importlib import import_module, util
from typing import Any

import numpy as np

from . import __version__, expm
from ._engines import cpu

# For each library, how to make its array and how to read one back.
_LIBRARIES: dict[str, tuple[Callable[[Any, Any], Any], Callable[[Any], Any]]] = {
    "numpy": (lambda _, a: a, np.asarray),
    "torch": (
        lambda m, a: m.tensor(a, device="cuda" if m.cuda.is_available() else "cpu"),
        lambda x: x.cpu().numpy(),
    ),
    "jax": (lambda m, a: m.numpy.asarray(a), np.asarray),
    "cupy": (lambda m, a: m.asarray(a), lambda x: x.get()),
    "dask": (lambda _, a: import_module("dask.array").from_array(a, chunks=4), np.asarray),
}


def _engine(stack: Any, to_numpy: Callable[[Any], Any]) -> str:
    """On a small stack, `engine="auto"` takes a kernel exactly if there is one."""
    try:
        to_numpy(expm(stack, engine="kernel"))
    except ValueError as error:
        return f"portable engine ({str(error).split('. Use engine')[0]})"
    device = getattr(stack, "device", "cpu")
    return f"{'CUDA' if 'cuda' in str(device).lower() else 'CPU'} kernel"


def _check(name: str) -> tuple[bool, str]:
    """Whether nothing is wrong, and the line to print."""
    if util.find_spec(name) is None:
        return True, "not installed"
    angles = np.linspace(0, 8, 9, dtype=np.float32)[:, None, None]
    generator = np.array([[0, -1], [1, 0]], np.float32)
    to_library, to_numpy = _LIBRARIES[name]
    try:
        library = import_module(name)
        stack = to_library(library, angles * generator)
    except Exception as error:  # CuPy without a GPU, for one
        return True, f"installed, but cannot make an array: {str(error).strip().splitlines()[0]}"
    rotations = np.cos(angles) * np.eye(2) + np.sin(angles) * generator
    gap = np.abs(to_numpy(expm(stack)) - rotations).max()
    passed = bool(gap < 1e-5)
    verdict = f"{'ok' if passed else 'WRONG'}, float32 error {gap:.0e}"
    return passed, f"{library.__version__}: {verdict}, {_engine(stack, to_numpy)}"


def main() -> int:
    print("batched_expm", __version__)
    if cpu.extension is None:
        print(f"kernel  none, so the portable engine runs: {cpu.MISSING}")
    else:
        builds, threads = ", ".join(cpu.BUILDS), cpu.extension.threads()
        print(f"kernel  {cpu.BUILDS[cpu.build]} (this processor runs {builds}), {threads} threads")
    failures = 0
    for name in _LIBRARIES:
        passed, line = _check(name)
        print(f"{name:8}{line}")
        failures += not passed
    return failures


if __name__ == "__main__":
    sys.exit(main())
