"""PyTorch. Importing this registers the operators and the result types."""

from torch.utils import _pytree

from ..results import RESULT_TYPES
from . import released
from .autograd import AutogradBackend

__all__ = ["AutogradBackend", "released"]

for _name, _kind in RESULT_TYPES.items():
    _pytree._register_namedtuple(_kind, serialized_type_name=_name)
