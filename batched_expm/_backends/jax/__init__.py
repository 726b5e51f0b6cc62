"""JAX. Importing this registers the result types."""

import jax

from ..results import RESULT_TYPES
from .primitives import JAX

__all__ = ["JAX"]

for _name, _kind in RESULT_TYPES.items():
    jax.export.register_namedtuple_serialization(_kind, serialized_name=_name)
