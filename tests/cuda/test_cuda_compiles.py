"""The CUDA kernel as NVRTC and ptxas see it, which needs no device."""

import re

import pytest
from cuda_counts import resources, resources_of_ptx
from helpers import KERNEL_TASKS
from sweep import TO_FIT

from batched_expm._engines.cuda import compiler
from batched_expm._engines.cuda.failures import Unavailable
from batched_expm._engines.cuda.variant import ENTRY, variant_for
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

pytestmark = pytest.mark.nvrtc
EXPM = KERNEL_TASKS["expm"]
ARCHITECTURES = 80, 90
UNKNOWN_DEVICE = 81  # the stand-in's, which gets PTX


def check_resources(found, name):
    assert ENTRY.encode() in found.cubin
    assert "warning" not in found.log
    assert found.registers > 0
    assert found.shared_bytes <= 48 * 2**10
    assert found.local_bytes < (1 if name.startswith("expm") and "reverse" not in name else 1024)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_one_ptx_serves_each_architecture(architecture):
    """So the next test may compile each layout once, and share it with the stand-in's tests."""
    variant = variant_for(EXPM, "complex128", 32)
    ptx = compiler.image_for(variant, UNKNOWN_DEVICE)
    own = compiler.compile_variant(variant, f"compute_{architecture}").image
    assert own == ptx.replace(b"sm_80", b"sm_%d" % architecture)
    direct, in_stages = resources(variant, architecture), resources_of_ptx(ptx, architecture)
    check_resources(direct, "expm")
    assert in_stages.local_bytes == direct.local_bytes
    assert in_stages.shared_bytes == direct.shared_bytes > 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype", "n"), TO_FIT)
def test_every_layout_fits(name, dtype, n):
    ptx = compiler.image_for(variant_for(KERNEL_TASKS[name], dtype, n), UNKNOWN_DEVICE)
    for architecture in ARCHITECTURES:
        check_resources(resources_of_ptx(ptx, architecture), name)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 3, 6, 12])
@pytest.mark.parametrize("name", ["kalman", "kalman_reverse"])
def test_the_filter_fits(name, size):
    task = Task(OPERATIONS[name])
    ptx = compiler.image_for(variant_for(task, "float32", size, size), UNKNOWN_DEVICE)
    found = resources_of_ptx(ptx, 80)
    assert "warning" not in found.log
    assert found.shared_bytes <= 48 * 2**10
    assert found.local_bytes < 1024
    assert "stops at n = 12" in variant_for(task, "float32", 13)


def test_sizes_served():
    assert variant_for(EXPM, "float32", 4).team == 1
    assert variant_for(EXPM, "float32", 64).team == 256
    assert "stops at n = 64" in variant_for(EXPM, "float32", 65)
    assert "stops at n = 32" in variant_for(EXPM, "float64", 33)


def test_a_known_device_gets_a_cubin_and_an_unknown_one_ptx():
    assert compiler.target_for(86) == "sm_86"
    assert compiler.target_for(91) == "compute_90"
    with pytest.raises(Unavailable, match=r"sm_35.*cuda12"):
        compiler.target_for(35)


def test_a_compilation_is_logged_and_a_cached_kernel_is_not(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("BATCHED_EXPM_CACHE", str(tmp_path))
    with caplog.at_level("INFO", "batched_expm"):
        for _ in range(2):
            compiler.image_for(variant_for(EXPM, "float32", 1), 80)
    before, after = caplog.messages
    assert before == "Compiling the CUDA kernel of expm in float32 at n = 1 for sm_80"
    assert re.match(rf"Compiled expm .* in \d+\.\d s, .*{re.escape(str(tmp_path))}", after)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 4, 32])
@pytest.mark.parametrize("name", ["propagate", "propagate_reverse"])
def test_the_loads_that_a_time_loop_holds_do_not_spill(name, n):
    ptx = compiler.image_for(variant_for(KERNEL_TASKS[name], "float32", n), UNKNOWN_DEVICE)
    assert resources_of_ptx(ptx, 80).local_bytes == 0


def test_cubins_are_cached_and_a_damaged_one_is_built_again(tmp_path, monkeypatch):
    compiled, real = [], compiler.compile_variant
    monkeypatch.setattr(compiler, "compile_variant", lambda *x: compiled.append(x) or real(*x))
    monkeypatch.setenv("BATCHED_EXPM_CACHE", str(tmp_path))
    variant = variant_for(EXPM, "float32", 1)
    image = compiler.image_for(variant, 80)
    assert image.startswith(b"\x7fELF")
    assert (compiler.image_for(variant, 80), len(compiled)) == (image, 1)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert (compiler.image_for(variant, 80), len(compiled)) == (image, 2)
    monkeypatch.setenv("BATCHED_EXPM_CACHE", str(path / "cannot be made"))
    assert compiler.image_for(variant, 80) == image
