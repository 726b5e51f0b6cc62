"""What the portable engine asks of a device: python bench/device_operations.py.

It runs the engine's device path on CPU tensors, and counts PyTorch's operations but for views and
bare allocations. Each is about one launch on a GPU.
"""

from collections import Counter

import matrices
import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from batched_expm._backends.torch.backend import TorchBackend
from batched_expm._operations.base import Task
from batched_expm._operations.diffusion import DIFFUSION
from batched_expm._operations.expm import EXPM

FREE = {"empty", "new_empty", "empty_like", "_unsafe_view", "lift_fresh"}


class Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: Counter[str] = Counter()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        if not function.is_view and name not in FREE:
            self.seen[name] += 1
        return function(*arguments, **(options or {}))


class OnDevice(TorchBackend):
    """On a CPU the engine would skip the copy of a table, and trust `exp2`."""

    def __init__(self) -> None:
        super().__init__(torch.device("cpu"), on_host=False)
        self.reads: list[int] = []

    def trusts_exp2(self) -> bool:
        return False

    def most(self, counts):
        self.reads.append(1)
        return super().most(counts)

    def table(self, values, like):
        return super().table(values, like).clone()


def count(a: np.ndarray) -> tuple[torch.Tensor, int, int]:
    """The exponentials, the operations, and those among them that read the device."""
    backend = OnDevice()
    with Counting() as counting:
        (found,) = backend.compute(Task(EXPM, engine="portable"), (torch.from_numpy(a), None))
    return found, counting.seen.total(), len(backend.reads)


def count_factor(n: int) -> int:
    """The operations of `discretize_diffusion`, on pages that take six doublings up to n = 129."""
    a = matrices.gaussian((4, n, n), "float32")
    a *= 48 / np.linalg.norm(a @ a, 1, axis=(1, 2), keepdims=True) ** 0.5
    given = torch.from_numpy(a), torch.ones(1, 1), torch.ones(n, 1)
    with Counting() as counting:
        OnDevice().compute(Task(DIFFUSION, engine="portable"), given)
    return counting.seen.total()


def stacks() -> dict[str, np.ndarray]:
    ordinary = matrices.stack(256, 4, "float32")
    special = {
        "positive": matrices.positive_systems(4)["queue"],
        "triangular": np.triu(ordinary[0]),
        "clustered": ordinary[0] / 100 - 3 * np.eye(4),
    }
    found = {"Gaussian pages": ordinary}
    for name, page in special.items():
        found[f"and a {name} one"] = np.concatenate([ordinary, [page]], dtype="float32")
    return found


def main() -> None:
    print("| float32, 4 x 4, norms up to 30 | operations | host reads |\n|---|--:|--:|")
    print("| Any pages | {} | {} |".format(*count(stacks()["Gaussian pages"])[1:]))
    print(f"discretize_diffusion, n = 33: {count_factor(33)} operations")


if __name__ == "__main__":
    main()
