"""PyTorch: what a tensor or the present mode hides.

Most probes have no public form. Where a release lacks one, it gives the answer that sends a call
through the operator, which is slower and always right.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from ..._arithmetic import Array

PLAIN_TYPES = (torch.Tensor, torch.nn.Parameter)
MISSING: list[str] = []  # the private names that this release lacks


def private(path: str, fallback: Any) -> Any:
    """What a dotted path from `torch` names, or else the fallback."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    if found is None:
        MISSING.append(path)
    return fallback if found is None else found


def _yes(*_: Any) -> bool:
    return True


def _has_storage_by_trial(x: Array) -> bool:
    try:
        x.untyped_storage()
    except (NotImplementedError, RuntimeError):
        return False
    return True


def _switch_forward_mode_publicly(enabled: bool) -> AbstractContextManager[None]:
    """Outside `torch.func` forward mode cannot be nested, and so need not be switched on."""
    if _has_transforms():
        raise RuntimeError(
            f"batched_expm has no forward mode under torch.func in PyTorch {torch.__version__}; "
            "upgrade batched_expm, or use reverse mode"
        )
    return nullcontext()


_has_storage = private("_C._has_storage", lambda x: False)
_is_zero = private("Tensor._is_zerotensor", _yes)
_is_functional = private("_is_functional_tensor", _yes)
_has_transforms = private("_C._are_functorch_transforms_active", _yes)
_has_dispatch_modes = private("_C._len_torch_dispatch_stack", _yes)
_has_function_modes = private("_C._is_torch_function_mode_enabled", _yes)
_has_early_modes = private("_ops._len_torch_dispatch_stack_pre_dispatch", _yes)
_KNOWS_LEVEL = private("autograd.forward_ad._current_level", None) is not None
# How often a tensor has been changed in place. Without it, no two answers are equal.
version_of: Callable[[Array], object] = (
    attrgetter("_version") if private("Tensor._version", None) else lambda x: object()
)
is_jit_tracing: Callable[[], bool] = private(
    "_C._is_tracing",
    torch.jit.is_tracing,  # type: ignore[attr-defined]
)
# Whether a tensor belongs to the older vmap that is behind `is_grads_batched`.
is_legacy_batched: Callable[[Array], bool] = private(
    "_C._functorch.is_legacy_batchedtensor",
    lambda x: not (_has_transforms() or _has_storage_by_trial(x)),
)
switch_forward_mode: Callable[[bool], AbstractContextManager[None]] = private(
    "autograd.forward_ad._set_fwd_grad_enabled", _switch_forward_mode_publicly
)


def is_plain(x: Array) -> bool:
    """Whether a tensor is just its data: no tracer, subclass or `torch.func` wrapper."""
    return (
        type(x) in PLAIN_TYPES
        and _has_storage(x)
        and not (x.is_nested or x.is_meta or _is_zero(x) or _is_functional(x))
    )


def is_traced() -> bool:
    """Whether something records or transforms the operations that run."""
    return bool(
        is_compiling()
        or _has_transforms()
        or _has_dispatch_modes()
        or is_jit_tracing()
        # The modes that act before dispatch have a stack of their own, which is slow to ask.
        or (_has_function_modes() and _has_early_modes())
    )


def is_recorded() -> bool:
    """Whether a graph is being made that will not be traced again for other dtypes."""
    if not is_compiling():
        return is_jit_tracing()
    # `is_exporting` came with PyTorch 2.7.
    exports = hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()
    return exports or not torch.compiler.is_dynamo_compiling()


def has_derivative(x: Any) -> bool:
    """Whether x is a tensor for which reverse or forward mode is being recorded."""
    if not isinstance(x, torch.Tensor):
        return False
    if x.requires_grad and torch.is_grad_enabled():
        return True
    return _tangent(x) is not None


def _tangent(x: Array) -> Array | None:
    may_be_dual = not _KNOWS_LEVEL or forward_ad._current_level >= 0
    return forward_ad.unpack_dual(x).tangent if may_be_dual else None


def has_wider_tangent(x: Any) -> bool:
    """As a float32 scalar times a Python number has, which a matrix product then refuses."""
    tangent = _tangent(x) if isinstance(x, torch.Tensor) else None
    return tangent is not None and tangent.dtype != x.dtype


def is_hidden(x: Array) -> bool:
    """Whether a tensor's values cannot be had, as under the compiler or `torch.func`."""
    return is_compiling() or not is_plain(x)
