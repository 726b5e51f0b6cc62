"""The CUDA kernel without a device: compiled by NVRTC, and run as a host build by the launcher."""

import ctypes
import subprocess
from pathlib import Path

import matrices
import numpy as np
import pytest
import reference
from helpers import DTYPES, assert_close, operands

from batched_expm._backends.numpy import NUMPY, NumpyBackend
from batched_expm._engines import cuda
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

pytestmark = pytest.mark.nvrtc

# Every kind at every order, with the dtypes taking turns, and then the largest in every dtype.
VARIANTS = [
    cuda.Variant(kind, DTYPES[(n + i) % 4], n, 1 + (3 * n) % 8 if kind == "hold" else n)
    for i, kind in enumerate(cuda.KINDS)
    for n in range(1, cuda.LARGEST + 1)
] + [cuda.Variant("hold", dtype, 8, 8) for dtype in DTYPES]
TARGETS = [(variant, architecture) for variant in VARIANTS for architecture in (80, 90)]


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS, ids=lambda x: "-".join(map(str, (*x[0], x[1]))))
def test_compiles(target):
    from cuda_registers import compile_variant

    compiled = compile_variant(*target)
    assert cuda.ENTRY.encode() in compiled.cubin
    assert "warning" not in compiled.log
    assert compiled.shared_bytes <= 48 * 2**10


class OnHost(NumpyBackend):
    """Stands where CuPy does, with guard pages after each result."""

    def __init__(self, folder):
        super().__init__(np, on_host=False)
        self.folder, self.launches, self.guards = folder, [], []

    def run_kernel(self, task, operands):
        return cuda.run(task, self, operands)

    def allocate(self, like, shape):
        size = int(np.prod(shape))
        memory = np.full(size + 128 * 64, 7, like.dtype)
        self.guards.append(memory[size:])
        return memory[:size].reshape(shape)

    def locate(self, x):
        return x.ctypes.data, tuple(stride // x.itemsize for stride in x.strides)

    def compile(self, variant):
        (self.folder / "cuda.cu").write_text(cuda.source())
        library, shim = self.folder / "kernel.so", Path(__file__).with_name("cuda_on_host.cpp")
        macros = [option for option in variant.options if option.startswith("-D")]
        flags = [
            "-std=c++17",
            "-DBE_QUICK_BUILD",
            "-shared",
            "-fPIC",
            "-pthread",
            f"-I{self.folder}",
        ]
        subprocess.run(["c++", *flags, *macros, shim, "-o", library], check=True)
        entry = ctypes.CDLL(str(library)).launch

        def launch(blocks, argument):
            self.launches.append(blocks)
            assert argument.size == 1
            assert entry(blocks, variant.block, argument.tobytes(), argument.nbytes) == 0

        return launch


@pytest.fixture
def device(tmp_path, monkeypatch):
    monkeypatch.setattr(cuda, "_ready", {})
    return OnHost(tmp_path)


TRUTHS = {
    "expm": lambda a, t: reference.expm(a, t),
    "expm1": lambda a, t: reference.expm1(a, t),
    "frechet": lambda a, t, e: reference.frechet(a.astype(complex) * t, e),
    "hold": lambda a, t, b: reference.hold(a, b, t),
    "noise": lambda a, t, q: reference.noise(a, (q + q.conj().T) / 2, t),
}


@pytest.mark.parametrize("variant", VARIANTS[::3], ids=lambda v: "-".join(map(str, v)))
def test_host_build(device, variant):
    pages = 2 * variant.block + 5
    a, _, t = operands(pages, variant.n, variant.dtype)
    a[1, 0, 0] = np.nan
    given = [a, t.astype(variant.dtype)[:, None, None]]
    if variant.kind not in ("expm", "expm1"):
        given.append(matrices.gaussian((variant.columns, variant.n), variant.dtype).T[::-1])
    found = device.compute(Task(OPERATIONS[variant.kind], engine="kernel"), tuple(given))
    assert device.launches == [2, 3]  # the check on first use, and then one launch
    assert all((guard == 7).all() for guard in device.guards)
    assert all(np.isnan(x[1]).all() for x in found)
    expected = NUMPY.compute(Task(OPERATIONS[variant.kind], engine="portable"), tuple(given))
    assert_close([x[2:] for x in found], tuple(x[2:] for x in expected), 100)
    for i in 0, variant.block, pages - 1:
        assert_close(found[-1][i], TRUTHS[variant.kind](a[i], float(t[i]), *given[2:]), 60)


def test_host_build_broadcasts(device):
    a, b = matrices.gaussian((3, 1, 1, 2, 2)), matrices.gaussian((5, 2, 1))
    t = np.linspace(0, 2, 40).reshape(8, 5, 1, 1)[::-1]
    task = Task(OPERATIONS["hold"], engine="kernel")
    for given in (a, t, b), (a[0, 0, 0], t[0, 0], b[0]):
        assert_close(device.compute(task, given), NUMPY.compute(task, given), 20)


@pytest.mark.parametrize("fault", ["compiler", "results"])
def test_a_faulty_kernel_warns_once_and_falls_back(device, monkeypatch, fault):
    def compile_badly(variant):
        if fault == "compiler":
            raise OSError("no compiler")
        return lambda blocks, argument: None

    monkeypatch.setattr(device, "compile", compile_badly)
    with pytest.warns(RuntimeWarning, match="no compiler|differ") as warnings:
        found = [
            device.compute(Task(OPERATIONS["expm"]), (np.eye(n), None))[0][0, 0] for n in (2, 2, 3)
        ]
    assert len(warnings) == 1
    assert found == pytest.approx([np.e] * 3)
    with pytest.raises(ValueError, match=r"no kernel.*failed"):
        device.compute(Task(OPERATIONS["expm"], engine="kernel"), (np.eye(2), None))


def test_other_sizes_take_the_portable_engine(device):
    assert_close(
        device.compute(Task(OPERATIONS["expm"]), (np.eye(9), None))[0], np.e * np.eye(9), 4
    )
    assert not device.launches
    with pytest.raises(ValueError, match="1 to 8"):
        device.compute(Task(OPERATIONS["expm"], engine="kernel"), (np.eye(9), None))
