"""PyTorch: what a tensor or the present mode hides. Some probes have no public form."""

import torch
from torch import _is_functional_tensor
from torch._C import (
    _are_functorch_transforms_active,
    _has_storage,
    _is_torch_function_mode_enabled,
    _is_tracing,
    _len_torch_dispatch_stack,
)
from torch._ops import _len_torch_dispatch_stack_pre_dispatch
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from ..._arithmetic import Array

_PLAIN = (torch.Tensor, torch.nn.Parameter)


def is_plain(x: Array) -> bool:
    """Whether a tensor is just its data: no tracer, subclass or `torch.func` wrapper."""
    return (
        type(x) in _PLAIN
        and _has_storage(x)
        and not (x.is_nested or x.is_meta or x._is_zerotensor() or _is_functional_tensor(x))
    )


def is_traced() -> bool:
    """Whether something records or transforms the operations that run."""
    return bool(
        is_compiling()
        or _are_functorch_transforms_active()
        or _len_torch_dispatch_stack()
        or _is_tracing()
        # These modes have a stack of their own, which is slow to ask.
        or (_is_torch_function_mode_enabled() and _len_torch_dispatch_stack_pre_dispatch())
    )


def has_derivative(x: Array | None) -> bool:
    return x is not None and (
        (x.requires_grad and torch.is_grad_enabled())
        or (forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None)
    )


def is_hidden(x: Array) -> bool:
    """Whether a tensor's values cannot be had, as under the compiler or `torch.func`."""
    return is_compiling() or not is_plain(x)
