"""What the portable engine owes a device: few host reads, and products at full precision."""

import array_api_strict as strict
import device_operations
import jax
import matrices
import numpy as np
import pytest
import torch
from helpers import DIFFERENTIABLE, assert_close, loss_of, operands
from torch.utils._python_dispatch import TorchDispatchMode

import batched_expm as be
from batched_expm._backends.base import Backend
from batched_expm._backends.numpy import NumpyBackend
from batched_expm._backends.torch.arithmetic import lowers_float32
from batched_expm._backends.torch.backend import TorchBackend
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

CALLS = DIFFERENTIABLE | {
    str(method): lambda a, m, t, method=method: be.expm(a, t, method=method)
    for method in ("kallstrom", "sastre", be.Johnson(balance=True))
}


@pytest.fixture
def reads(monkeypatch):
    """Every way in which a value of array_api_strict can reach the host."""
    seen, array = [], type(strict.ones(1))
    for name in ["bool", "int", "float", "complex", "index", "array", "dlpack", "buffer"]:
        if real := getattr(array, f"__{name}__", None):

            def counted(self, *arguments, real=real, **options):
                seen.append(self.shape)
                return real(self, *arguments, **options)

            monkeypatch.setattr(array, f"__{name}__", counted)
    return seen


@pytest.mark.parametrize("name", CALLS)
def test_one_scalar_is_read(reads, name):
    given = operands(2000, 6, "float64")
    CALLS[name](*(strict.asarray(x, device=strict.Device("device1")) for x in given))
    assert set(reads) == (set() if name in ("gbt", "propagate") else {()})
    # Balancing, settling and the logarithm's iterations are watched as they go.
    assert len(reads) <= {"stationary": 12, "logm": 24}.get(name, 1)


@pytest.mark.parametrize(("n", "derivatives"), [(5, 1), (17, 40)])
def test_condition_number_reads_once_for_each_derivative(reads, n, derivatives):
    be.expm_cond(strict.asarray(matrices.stack(3, n), device=strict.Device("device1")))
    assert reads == [()] * derivatives


def test_the_device_path_gives_the_hosts_results():
    for a in device_operations.stacks().values():
        found, _, reads = device_operations.count(a)
        assert_close(found, be.expm(a), 60)
        assert reads == 1


def test_a_large_factor_takes_no_operation_for_each_row():
    few, many = (device_operations.count_factor(n) for n in (33, 66))
    assert many <= few < 1200


def test_a_device_holds_a_bounded_share_of_the_pages(monkeypatch):
    pages, real = [], strict.matmul
    monkeypatch.setattr(strict, "matmul", lambda a, b: pages.append(a.shape[0]) or real(a, b))
    monkeypatch.setattr(Backend, "device_chunk_bytes", 2**16)
    a = matrices.stack(3000, 4)
    found = be.expm(strict.asarray(a, device=strict.Device("device1")))
    assert 100 < max(pages) <= 2**16 // a[0].nbytes
    assert_close(np.from_dlpack(found.to_device(strict.Device("CPU_DEVICE"))), be.expm(a), 60)


def test_a_device_masks_and_the_host_skips_finished_pages(monkeypatch):
    pages, real = [], strict.matmul
    monkeypatch.setattr(strict, "matmul", lambda a, b: pages.append(a.shape[0]) or real(a, b))
    a = matrices.stack(10_000, 4) / 100
    a[7] = -1e12 * np.diag([0, 1, 2, 3])
    be.expm(strict.asarray(a, device=strict.Device("device1")))
    assert set(pages) == {10_000}
    pages.clear()
    be.expm(strict.asarray(a))
    assert max(pages) < 10_000
    assert pages.count(1) > 40
    assert sum(pages) < 8 * 10_000


@pytest.mark.parametrize("method", ["auto", "kallstrom", "sastre", "johnson"])
def test_plan_counts_the_products_that_are_made(monkeypatch, method):
    """More scaling adds exactly the products planned; for the default, the totals match too."""
    counts, real = [], NumpyBackend.matmul

    def matmul(self, a, b):
        counts[-1] += a.shape[-2:] == b.shape[-2:] == (7, 7)
        return real(self, a, b)

    monkeypatch.setattr(NumpyBackend, "matmul", matmul)
    a = matrices.gaussian((7, 7))
    sizes = [1e-6, 1e-3, 0.03, 0.1, 50] if method == "auto" else [10, 40, 320]
    for size in sizes:
        counts.append(0)
        be.expm(size * a, method=method, engine="portable")
    made = list(counts)
    extra = {
        count - int(be.plan(size * a, method=method).products)
        for count, size in zip(made, sizes, strict=True)
    }
    assert extra == {0} if method in ("auto", "johnson") else len(extra) == 1


def test_jit_has_no_callback_and_only_exact_products():
    loss = loss_of(lambda *x: DIFFERENTIABLE["noise"](*x, engine="portable") + CALLS["gbt"](*x))
    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(jax.grad(loss)).lower(*operands(3, 2, "float32")).as_text()
        assert jax.config.jax_default_matmul_precision == "bfloat16"
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("[HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in ("mm", "bmm"):
            self.dtypes.add(arguments[0].dtype)
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize(
    ("setting", "dtype"), [("highest", torch.float32), ("medium", torch.float64)]
)
def test_lowered_torch_precision_is_avoided_and_left_alone(setting, dtype):
    a = torch.tensor(matrices.stack(4, 3, "float32"))
    backend = TorchBackend.of(a)
    torch.set_float32_matmul_precision(setting)
    try:
        with Products() as products:
            (found,) = backend.compute(Task(OPERATIONS["expm"], engine="portable"), (a, None))
        assert lowers_float32("cuda") == (setting != "highest")
        assert torch.get_float32_matmul_precision() == setting
    finally:
        torch.set_float32_matmul_precision("highest")
    assert products.dtypes == {dtype}
    assert_close(found, be.expm(a), 30)


@pytest.mark.gpu
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients_on_a_side_stream_under_tf32(name, monkeypatch):
    def gradient(device):
        a, m, t = (torch.tensor(x, device=device) for x in operands(300, 4, "float32"))
        return torch.func.grad(loss_of(DIFFERENTIABLE[name]))(a / 8, m, t).cpu()

    expected = gradient("cpu")
    monkeypatch.setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.testing.assert_close(gradient("cuda"), expected, rtol=1e-4, atol=1e-4)
