"""Why a CUDA kernel cannot be had."""

import warnings
from importlib import import_module
from typing import Any

from ..._operations.base import Task

INSTALL = (
    'install cuda-bindings and NVRTC with `pip install "batched_expm[cuda13]"`, '
    "or with [cuda12] for a CUDA 12 driver"
)
_advised: set[str] = set()


class Unavailable(Exception):
    """The message gives cause and remedy. A failure that is not `lasting` is tried again."""

    def __init__(self, cause: str, remedy: str, lasting: bool = True) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.remedy, self.lasting = remedy, lasting


def excuse(task: Task, failure: Unavailable) -> str:
    """The failure in words. Where it would otherwise pass in silence, warn once of each remedy."""
    if task.engine == "auto" and failure.remedy not in _advised:
        _advised.add(failure.remedy)
        warnings.warn(f"Using the slower portable engine: {failure}", RuntimeWarning, stacklevel=2)
    return str(failure)


def bindings(name: str) -> Any:
    """A module of cuda-bindings."""
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise Unavailable(f"cuda-bindings cannot be imported ({error})", INSTALL) from error
