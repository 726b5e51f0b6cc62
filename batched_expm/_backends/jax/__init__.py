"""JAX. Importing this registers the result types."""

import jax

from ..releases import require
from ..results import RESULT_TYPES

require(jax)  # before anything that an older release lacks

from .primitives import JAX  # noqa: E402

__all__ = ["JAX"]

for _name, _kind in RESULT_TYPES.items():
    jax.export.register_namedtuple_serialization(_kind, serialized_name=_name)
