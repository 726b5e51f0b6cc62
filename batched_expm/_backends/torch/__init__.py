"""PyTorch. Importing this registers the operators and the result types."""

import torch

from ..releases import require
from ..results import RESULT_TYPES

require(torch)  # before anything that an older release lacks

from . import released  # noqa: E402
from .autograd import AutogradBackend  # noqa: E402
from .probes import private  # noqa: E402

__all__ = ["AutogradBackend", "released"]

# Only saving an exported program that returns one of these types needs it.
_register = private("utils._pytree._register_namedtuple", lambda *_, **__: None)
for _name, _kind in RESULT_TYPES.items():
    _register(_kind, serialized_type_name=_name)
