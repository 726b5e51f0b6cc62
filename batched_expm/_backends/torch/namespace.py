"""PyTorch's array API namespace, with each view under the name that every mode of PyTorch knows.

The older vmap behind `vectorize=True` has no rule for the aliases that array-api-compat calls.
"""

from array_api_compat.torch import *  # noqa: F403

from ..._arithmetic import Array, Shape


def matrix_transpose(x: Array) -> Array:
    return x.transpose(-1, -2)


def broadcast_to(x: Array, shape: Shape) -> Array:
    return x.expand(shape)
