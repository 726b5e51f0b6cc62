"""PyTorch: the operator that programs exported with release 0.1 name, in terms of today's.

Its schema and the meaning of each `kind` are a stored format, and never change.
"""

import torch

from ..._arithmetic import Array, Arrays
from ..._operations import OPERATIONS
from ..._operations.base import Task
from . import operators

_LIBRARY = torch.library.Library("batched_expm", "FRAGMENT")
_LIBRARY.define(
    "evaluate(Tensor a, Tensor? t, Tensor? b, Tensor? c, str kind, str method, float[] settings,"
    " float? tol, str engine, int k) -> (Tensor, Tensor)"
)


def _evaluate(
    a: Array,
    t: Array | None,
    b: Array | None,
    c: Array | None,
    kind: str,
    method: str,
    settings: list[float],
    tol: float | None,
    engine: str,
    k: int,
) -> Arrays:
    operation = OPERATIONS[kind]
    task = Task(operation, operators.method_named(method, settings), tol, engine, k)
    first, *others = operators.call(task, (a, t, b, c)[: len(operation.operands)])
    if kind == "phi":  # which stood for k! phi_k
        for j in range(2, k + 1):
            first = first * j
    return first, others[0] if others else a.new_empty(0)


_LIBRARY.impl("evaluate", _evaluate, "CompositeImplicitAutograd")
