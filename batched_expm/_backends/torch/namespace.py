"""PyTorch's array API namespace, with each view under the name that every mode of PyTorch knows.

Both `func.vmap` and the older one behind `vectorize=True` lack rules for some aliases.
"""

from typing import Any

from array_api_compat.torch import *  # noqa: F403

from ..._arithmetic import Array, Shape


def matrix_transpose(x: Array) -> Array:
    return x.transpose(-1, -2)


def broadcast_to(x: Array, shape: Shape) -> Array:
    return x.expand(shape)


def moveaxis(x: Array, source: Any, destination: Any) -> Array:
    return x.movedim(source, destination)
