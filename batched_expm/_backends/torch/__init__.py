"""PyTorch. Importing this registers the operators and the result types."""

import torch
from torch.utils import _pytree

from ..releases import require
from ..results import RESULT_TYPES

require(torch)  # before anything that an older release lacks

from . import released  # noqa: E402
from .autograd import AutogradBackend  # noqa: E402

__all__ = ["AutogradBackend", "released"]

for _name, _kind in RESULT_TYPES.items():
    _pytree._register_namedtuple(_kind, serialized_type_name=_name)
