"""Finds an array's backend. A framework is imported only if the user has imported it."""

import sys
from typing import Any

import numpy as np

from .base import Backend
from .numpy import NUMPY

_PLAIN = (np.ndarray, float, int, complex, np.generic, list, tuple)


def default_backend() -> Backend:
    return NUMPY


def _class(module: str, name: str) -> Any:
    """A class for `isinstance`, which nothing is an instance of until its module is imported."""
    return getattr(sys.modules[module], name, ()) if module in sys.modules else ()


def backend_of(x: Any) -> Backend | None:
    """None for NumPy arrays and plain data, which follow the arrays beside them."""
    # The imports are absolute because relative ones cost a microsecond on every call.
    if isinstance(x, _PLAIN):
        return None
    if isinstance(x, _class("torch", "Tensor")):
        from batched_expm._backends.torch import TorchBackend

        return TorchBackend.of(x)
    if isinstance(x, (_class("jax", "Array"), _class("jax.experimental.sparse", "JAXSparse"))):
        from batched_expm._backends.jax import JAX

        return JAX
    if isinstance(x, _class("cupy", "ndarray")):
        from batched_expm._backends.cupy import CupyBackend

        return CupyBackend(x.device)
    if isinstance(x, _class("dask.array", "Array")):
        from batched_expm._backends.dask import DASK

        return DASK
    if hasattr(x, "__array_namespace__") and not type(x).__module__.startswith("sparse."):
        return Backend.of(x)
    return None
