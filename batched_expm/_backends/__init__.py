"""Finds an array's backend. A framework is imported only if the user has imported it."""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .base import Backend
from .numpy import NUMPY
from .shortcut import SCALARS, General, Shortcut

_PLAIN = (np.ndarray, float, int, complex, np.generic, list, tuple, range)
_JAX = (("jax", "Array"), ("jax.core", "Tracer"), ("jax.experimental.sparse", "JAXSparse"))
_finders: dict[type, Callable[[Any], Backend | None]] = {}
_shortcuts: dict[type, Shortcut] = {}
_signatures: dict[type, Callable[[Any], Any]] = dict.fromkeys((*SCALARS, type(None)), type)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _class(module: str, name: str) -> Any:
    """A class for `isinstance`, which nothing is an instance of until its module is imported."""
    return getattr(sys.modules[module], name, ()) if module in sys.modules else ()


def _finder(x: Any) -> Callable[[Any], Backend | None]:
    """A function that gives the backend of any array of x's type."""
    if isinstance(x, tuple(_class(*place) for place in _JAX)):
        from .jax import JAX

        return lambda _: JAX
    if isinstance(x, _class("cupy", "ndarray")):
        from .cupy import CupyBackend

        return lambda x: CupyBackend(x.device)
    if isinstance(x, _class("dask.array", "Array")):
        from .dask import DaskBackend

        return lambda _: DaskBackend(backend_of)
    if hasattr(type(x), "__array_namespace__") and not type(x).__module__.startswith("sparse."):
        return Backend.of
    return lambda _: None


def backend_of(x: Any) -> Backend | None:
    """The backend of x, or None for NumPy arrays and plain data, which follow the other arrays."""
    kind = type(x)
    if x is None or issubclass(kind, _PLAIN):
        return None
    if isinstance(x, _class("torch", "Tensor")):
        # Not remembered, since `torch.compile` would guard on the table.
        from .torch import AutogradBackend

        return AutogradBackend.of(x)
    if kind not in _finders:
        _finders[kind] = _finder(x)
    return _finders[kind](x)


def on_their_device(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function that computes on its arrays itself: CuPy needs their device current."""

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        cupy_array = _class("cupy", "ndarray")
        for x in (*arguments, *options.values()):
            if isinstance(x, cupy_array):
                with sys.modules["cupy"].cuda.Device(x.device):
                    return function(*arguments, **options)
        return function(*arguments, **options)

    return call


def _is_compiling() -> bool:
    """Then the tables above must stay out of PyTorch's guards."""
    return "torch._dynamo" in sys.modules and sys.modules["torch"].compiler.is_dynamo_compiling()


def _backend_or_base(x: Any) -> Any:
    return NUMPY if type(x) is np.ndarray else backend_of(x) or Backend


def shortcut_for(x: Any, general: General) -> Shortcut:
    """The `shortcut` of x's backend, which is looked up once for each type."""
    kind = type(x)
    if _is_compiling():
        return general
    if kind not in _shortcuts:
        _shortcuts[kind] = _backend_or_base(x).shortcut(general)
    return _shortcuts[kind]


def signatures_of(arguments: Sequence[Any]) -> tuple[Any, ...] | None:
    """The `signature` of each, or None if one has none."""
    if _is_compiling():
        return None
    found = []
    for x in arguments:
        if (kind := type(x)) not in _signatures:
            _signatures[kind] = _backend_or_base(x).signature
        if (signature := _signatures[kind](x)) is None:
            return None
        found.append(signature)
    return tuple(found)
