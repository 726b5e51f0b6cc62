"""PyTorch: what Dynamo must be told. Telling it imports it, so only traced code imports this."""

from typing import Any

import torch

from ..._arithmetic import Arrays
from ..._operations import OPERATIONS
from . import operators
from .arithmetic import lowers_float32
from .autograd import traced

torch.compiler.assume_constant_result(lowers_float32)


@torch.compiler.allow_in_graph
def in_graph(name: str, *arguments: Any) -> Arrays:
    """Dynamo refuses a Function that has a forward mode, and so passes this whole call through."""
    results = traced(*operators.unpack(OPERATIONS[name], *arguments))
    return operators.as_tensors(results, arguments[0])
