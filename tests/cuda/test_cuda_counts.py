"""What the CUDA kernels ask of a GPU's memories, as the stand-in counts it."""

from dataclasses import replace
from functools import partial

import matrices
import numpy as np
import pytest
import standin
from helpers import DTYPES, KERNEL_TASKS, assert_close
from samples import sample
from sweep import layout_orders

import batched_expm as be
from batched_expm._backends.numpy import NUMPY
from batched_expm._engines.cuda import arguments
from batched_expm._engines.cuda.variant import variant_for

pytestmark = pytest.mark.standin


@pytest.fixture(autouse=True)
def on_device(driver, monkeypatch):
    standin.divert_numpy(monkeypatch)


def counts_of_expm(a):
    return standin.counted(lambda: be.expm(a))


@pytest.mark.parametrize("n", [2, 4, 8, 16, 32])
def test_dense_stacks_move_in_whole_lines(n):
    a = standin.aligned(matrices.stack(2048 // n**2, n, "float32"))
    found = counts_of_expm(a)
    assert found.global_bytes == 2 * a.nbytes
    assert 32 * found.global_sectors == 128 * found.global_lines == found.global_bytes


@pytest.mark.parametrize("n", [4, 16])
def test_a_warp_waits_once_for_its_pages_and_once_for_their_times(n):
    a = matrices.stack(
        variant_for(KERNEL_TASKS["expm"], "float32", n).warp_group_pages, n, "float32"
    )
    assert counts_of_expm(a).waits == 1
    assert standin.counted(partial(be.expm, a, np.ones(len(a), "float32"))).waits == 2


def test_scattered_numbers_take_a_sector_each_and_a_shared_one_takes_one_a_request():
    a = standin.aligned(np.zeros((128, 8, 1, 1), "float32"))
    stored_sectors = 128 * 4 // 32
    found = counts_of_expm(a[:, 0])
    assert (found.global_requests, found.global_sectors) == (8, 128 + stored_sectors)
    assert found.global_lines == 32 + 4
    found = counts_of_expm(np.broadcast_to(a[0, 0], (128, 1, 1)))
    assert (found.global_requests, found.global_sectors) == (8, 4 + stored_sectors)


def bank_conflicts_of_expm(dtype, n):
    return counts_of_expm(matrices.stack(max(1, 256 // n**2), n, dtype)).bank_conflicts


@pytest.mark.parametrize(("dtype", "n"), [("float32", 5), ("float64", 6), ("complex128", 2)])
def test_bank_conflicts_at_most_double_the_time_of_shared_memory(dtype, n):
    assert 1 < bank_conflicts_of_expm(dtype, n) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_bank_conflicts_on_both_sides_of_each_change_of_layout(dtype):
    for n in {n for ends in layout_orders(KERNEL_TASKS["expm"], dtype) for n in ends}:
        assert bank_conflicts_of_expm(dtype, n) <= 2, n


def test_a_product_with_one_column_takes_fewer_multiplications():
    a, b = matrices.stack(8, 7, "float32"), matrices.gaussian((7, 7), "float32")
    one, all_seven = (
        standin.counted(partial(be.discretize, a, x, 1.0)).multiplications for x in (b[:, :1], b)
    )
    assert one < 0.7 * all_seven


@pytest.mark.parametrize("n", [2, 7])
def test_a_shared_gradient_fills_the_device_before_it_takes_turns(driver, monkeypatch, n):
    backend, task = (
        standin.divert_numpy(monkeypatch),
        replace(KERNEL_TASKS["expm_reverse"], wanted=1),
    )
    a, t, g = sample(task.operation, "float64", n, pages=70)
    operands, team = (a[0], t, g), variant_for(task, "float64", n).team
    spread = backend.compute(task, operands)[0]
    assert (driver.threads, driver.blocks) == (max(32, team), -(-70 * team // driver.threads))
    assert_close(spread, NUMPY.compute(task, operands)[0], 100)
    # On a device that one warp group fills.
    monkeypatch.setattr(arguments, "_FILLING_GROUPS", 1)
    monkeypatch.setattr(arguments, "_FILLING_BLOCKS", 1)
    backend = standin.divert_numpy(monkeypatch)
    in_turns = backend.compute(task, operands)[0]
    assert driver.blocks <= 5
    assert_close(in_turns, spread, 100)
    driver.backwards = True
    assert_close(backend.compute(task, operands)[0], in_turns, 0)
