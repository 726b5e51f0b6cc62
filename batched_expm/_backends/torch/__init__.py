"""PyTorch. Importing this registers the operators."""

from . import released
from .autograd import AutogradBackend

__all__ = ["AutogradBackend", "released"]
