"""What the CUDA kernels ask of a GPU's memories, as the stand-in counts it."""

import matrices
import numpy as np
import pytest
import standin

import batched_expm as be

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


def test_scattered_numbers_take_a_sector_each_and_a_shared_one_takes_one_a_request():
    a = standin.aligned(np.zeros((128, 8, 1, 1), "float32"))
    stored_sectors = 128 * 4 // 32
    found = counts_of_expm(a[:, 0])
    assert (found.global_requests, found.global_sectors) == (8, 128 + stored_sectors)
    assert found.global_lines == 32 + 4
    found = counts_of_expm(np.broadcast_to(a[0, 0], (128, 1, 1)))
    assert (found.global_requests, found.global_sectors) == (8, 4 + stored_sectors)
