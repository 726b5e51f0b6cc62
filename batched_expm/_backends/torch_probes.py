"""PyTorch: what a tensor or the present mode hides. Some probes have no public form."""

import torch
from torch.autograd import forward_ad

from .._arithmetic import Array


def is_plain(x: Array) -> bool:
    """Whether a tensor is just its data: no tracer, subclass or `torch.func` wrapper."""
    return (
        type(x) in (torch.Tensor, torch.nn.Parameter)
        and torch._C._has_storage(x)
        and not (x.is_meta or x._is_zerotensor() or torch._is_functional_tensor(x))
    )


def is_traced() -> bool:
    """Whether something records or transforms the operations that run."""
    return bool(
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._get_tracing_state()
    )


def has_derivative(x: Array | None) -> bool:
    return x is not None and (
        (x.requires_grad and torch.is_grad_enabled())
        or (forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None)
    )


def is_readable(x: Array) -> bool:
    """Whether a plain tensor's memory is all that there is to it."""
    return x.is_cpu and not (x.is_nested or x.is_conj() or x.is_neg() or has_derivative(x))
