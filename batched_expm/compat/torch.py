"""In place of `torch.linalg.matrix_exp`.

Importing this also registers the operators that `torch.export.load` needs.
"""

from typing import Any

import torch
import torch.fx

from .._backends import torch as _operators  # noqa: F401
from .._exponential import expm

__all__ = ["matrix_exp"]


def matrix_exp(input: Any) -> Any:
    """`torch.linalg.matrix_exp` and `torch.matrix_exp`, with their types of error."""
    if isinstance(input, torch.fx.Proxy):  # which records the call whole
        return input.tracer.create_proxy("call_function", matrix_exp, (input,), {})
    if not isinstance(input, torch.Tensor):
        raise TypeError(f"matrix_exp: input must be a Tensor, not {type(input).__name__}")
    if not (input.is_floating_point() or input.is_complex()):
        raise RuntimeError(
            f"matrix_exp: input must be floating point or complex, got {input.dtype}"
        )
    if input.ndim < 2 or input.shape[-1] != input.shape[-2]:
        raise RuntimeError(
            f"matrix_exp: input must be batches of square matrices, got shape {tuple(input.shape)}"
        )
    return expm(input)
