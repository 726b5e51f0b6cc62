"""PyTorch: the operator that programs exported with the first release name, in terms of today's.

Its schema and the meaning of each `kind` are a stored format, and never change.
"""

import torch

from ..._arithmetic import Array, Arrays, batch_shape
from ..._operations import OPERATIONS
from ..._operations.base import Task
from ..._operations.noise import NOISE
from . import operators

_KINDS = ("expm", "expm1", "phi", "hold", "noise", "frechet", "noise_pullback")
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
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {_KINDS}; got {kind!r}")
    if kind == "noise_pullback":  # the gradient in A of <c, Qd> at t = 1, page by page
        batch, task = batch_shape(a, b, c), Task(NOISE.reverse, None, tol, engine, wanted=1)
        operands = a.expand(*batch, -1, -1), a.new_ones(1, 1), b, None, c
        return operators.call(task, operands)[0], a.new_empty(0)
    operation = OPERATIONS[kind]
    task = Task(operation, operators.method_named(method, settings), tol, engine, k)
    first, *others = operators.call(task, (a, t, b, c)[: len(operation.operands)])
    if kind == "phi":  # which stood for k! phi_k
        for j in range(2, k + 1):
            first = first * j
    return first, others[0] if others else a.new_empty(0)


_LIBRARY.impl("evaluate", _evaluate, "CompositeImplicitAutograd")
