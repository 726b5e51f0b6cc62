"""JAX. Importing this registers the result types."""

from contextlib import suppress

import jax

from ..releases import require
from ..results import RESULT_TYPES

require(jax)  # before anything that an older release lacks

from .primitives import JAX  # noqa: E402

__all__ = ["JAX"]

with suppress(ImportError):  # in JAX 0.5.0, exporting needs a package that JAX does not install
    from jax import export

    for _name, _kind in RESULT_TYPES.items():
        export.register_namedtuple_serialization(_kind, serialized_name=_name)
