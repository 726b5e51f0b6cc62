"""Optional peers that cannot be imported: Eigen, and the SciPy of another interpreter."""

import ctypes
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg
from timing import Call

HERE = Path(__file__).parent
SCALARS = {"float32": "float", "float64": "double", "complex128": "std::complex<double>"}
SERVER = """
import sys, numpy, scipy.linalg
print(scipy.__version__, flush=True)
for line in sys.stdin:
    if line.strip():
        a = numpy.load(line.strip())
    else:
        scipy.linalg.expm(a)
    print(flush=True)
"""


def eigen(a: np.ndarray) -> Call:
    """Needs Eigen's headers, as from Debian's libeigen3-dev, or their folder as EIGEN_INCLUDE."""
    library = HERE.parent / "build" / "eigen" / f"{a.dtype}_{a.shape[-1]}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        options = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", "-DNDEBUG", "-w"]
        options += [f"-I{os.environ.get('EIGEN_INCLUDE', '/usr/include/eigen3')}"]
        options += [f"-DSCALAR={SCALARS[a.dtype.name]}", f"-DORDER={a.shape[-1]}"]
        subprocess.run(["c++", *options, HERE / "eigen_peer.cpp", "-o", library], check=True)
    function = ctypes.CDLL(str(library)).exponentials
    function.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_long

    def call() -> np.ndarray:
        out = np.empty_like(a)
        function(a.ctypes.data, out.ctypes.data, len(a))
        return out

    np.testing.assert_allclose(call()[0], scipy.linalg.expm(a[0]), rtol=1e-2, atol=1e-4)
    return call


@cache
def _server(python: str) -> tuple[subprocess.Popen, str]:
    pipe = subprocess.PIPE
    server = subprocess.Popen([python, "-c", SERVER], stdin=pipe, stdout=pipe, text=True)
    return server, server.stdout.readline().strip()


def other_scipy(python: str, a: np.ndarray) -> dict[str, Call]:
    """Its time includes a round trip through a pipe, some tens of microseconds."""
    server, version = _server(python)

    def ask(line: str = "") -> None:
        print(line, file=server.stdin, flush=True)
        if not server.stdout.readline():
            raise RuntimeError(f"{python} could not run SciPy's expm")

    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, a)
        ask(file.name)
    return {f"SciPy {version}": ask}
