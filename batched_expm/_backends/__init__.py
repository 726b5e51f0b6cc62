"""Finds an array's backend. A framework is imported only if the user has imported it."""

import sys
from typing import Any

import numpy as np

from .base import Backend
from .numpy import NUMPY


def default_backend() -> Backend:
    return NUMPY


def _is_instance(x: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], name, ()))


def backend_of(x: Any) -> Backend | None:
    """None for NumPy arrays and plain data, which follow the arrays beside them."""
    if _is_instance(x, "torch", "Tensor"):
        from .torch import TorchBackend

        return TorchBackend.of(x)
    if isinstance(x, (np.ndarray, np.generic, list, tuple)):
        return None
    if _is_instance(x, "jax", "Array") or _is_instance(x, "jax.experimental.sparse", "JAXSparse"):
        from .jax import JAX

        return JAX
    if _is_instance(x, "cupy", "ndarray"):
        from .cupy import CupyBackend

        return CupyBackend(x.device)
    if _is_instance(x, "dask.array", "Array"):
        from .dask import DASK

        return DASK
    if hasattr(x, "__array_namespace__") and not type(x).__module__.startswith("sparse."):
        return Backend.of(x)
    return None
