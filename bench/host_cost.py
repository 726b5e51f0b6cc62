"""What a repeated CUDA call costs the host, beside a whole CPU call: python bench/host_cost.py.

It needs no GPU. CPU tensors stand for CUDA ones, and the driver is the tests' stand-in, which is
told to return from each launch at once. So this times our Python and cuda-bindings, and neither a
real driver nor PyTorch's allocator for a device.
"""

import sys
import timeit
from collections.abc import Callable
from pathlib import Path

import pytest
import torch

import batched_expm as be

sys.path += [str(Path(__file__).parents[1] / x) for x in ("tests", "tests/cuda")]
import standin

FLOOR = 3  # the most that a CUDA call may cost, in CPU calls


def cases() -> dict[str, Callable[[], object]]:
    a, b, noise = torch.randn(4, 2, 2), torch.randn(2, 1), torch.randn(4, 3, 2)
    leaf, x0, u = a.clone().requires_grad_(), torch.zeros(2), torch.randn(3, 1)
    return {
        "expm": lambda: be.expm(a),
        "expm and its gradient": lambda: torch.autograd.grad(be.expm(leaf, 0.1), leaf, a),
        "discretize": lambda: be.discretize(a, b, 0.1),
        "simulate": lambda: be.simulate(a, x0, 0.1, B=b, u=u, G=b, noise=noise),
    }


def microseconds(call: Callable[[], object]) -> float:
    return 1e6 * min(timeit.repeat(call, number=5, repeat=10)) / 5


def main() -> int:
    driver, missed = standin.controls(), 0
    print("| | CPU call, us | CUDA call on the host, us | ratio | launches |")
    print("|---|--:|--:|--:|--:|")
    for label, call in cases().items():
        on_cpu = on_device = float("inf")
        for _ in range(40):  # in turns, so that a slow spell of the machine hits both
            on_cpu = min(on_cpu, microseconds(call))
            with pytest.MonkeyPatch.context() as patch:
                standin.divert_torch(patch)
                driver.reset()
                call()  # which compiles and checks the kernels
                standin.divert_torch(patch, declare=False)
                driver.reset()
                driver.skipping = True
                call()
                launches = driver.launches
                on_device = min(on_device, microseconds(call))
        ratio = on_device / on_cpu
        print(f"| {label} | {on_cpu:.1f} | {on_device:.1f} | {ratio:.2f} | {launches} |")
        missed += ratio > FLOOR or not launches
    return missed


if __name__ == "__main__":
    sys.exit(main())
