"""The portable engine: hands a task to its method, and keeps non-finite pages out of it."""

import cmath
from typing import Any

from ._arithmetic import Arithmetic, Array, Arrays, batch_shape
from ._methods import integrals
from ._methods.johnson import Johnson, Pade
from ._methods.kallstrom import Cosa, Kallstrom, Mexp
from ._methods.recipe import recipe_for
from ._methods.sastre import Exptayns, Sastre
from ._methods.taylor import Taylor
from ._task import Task

_ALGORITHMS: dict[type, Any] = {Kallstrom: Mexp, Sastre: Exptayns, Johnson: Pade}


def _suspect(ops: Arithmetic, x: Array) -> bool:
    """A finite sum clears a whole stack in one pass."""
    return not ops.on_host or not cmath.isfinite(complex(ops.xp.sum(ops.detach(x))))


def screen(ops: Arithmetic, *operands: Array) -> tuple[Array | None, Arrays]:
    """Which pages are spoiled (None if none is), and the operands with zeros in their place."""
    spoiled, cleaned = None, []
    for x in operands:
        if x is not None and _suspect(ops, x) and ops.maybe(bad := ops.non_finite(x)):
            x = ops.xp.where(bad, ops.number(0, x), x)
            spoiled = bad if spoiled is None else spoiled | bad
        cleaned.append(x)
    return spoiled, tuple(cleaned)


def _algorithm(task: Task, ops: Arithmetic, a: Array, t: Array | None) -> Any:
    if task.method is None:
        return Taylor(ops, a, t, recipe_for(task.kind, ops.precision(a), task.tol))
    algorithm: Any = _ALGORITHMS[type(task.method)] if task.kind == "expm" else Cosa
    return algorithm(ops, a, t, task.method, task.tol)


def evaluate(task: Task, ops: Arithmetic, *operands: Array) -> Arrays:
    spoiled, (a, t, *others) = screen(ops, *operands)
    algorithm, default = _algorithm(task, ops, a, t), task.method is None
    if t is None:
        t = ops.xp.ones((1, 1), dtype=a.dtype, device=ops.device)
    results: Arrays
    match task.kind:
        case "expm" | "expm1":
            results = (algorithm.exponential().joined(ops, less=int(task.kind == "expm1")),)
        case "frechet":
            results = algorithm.frechet(*others)
        case "phi":
            results = (integrals.psi(algorithm, task.k) if default else algorithm.psi(),)
        case "hold":
            results = (
                integrals.hold(algorithm, t, *others) if default else algorithm.hold(t, *others)
            )
        case _:
            results = integrals.noise(algorithm, t, *others)
    batch = batch_shape(*operands)
    return tuple(
        ops.spread(x if spoiled is None else ops.spoil(spoiled, x), batch) for x in results
    )


def plan(task: Task, ops: Arithmetic, a: Array, t: Array | None) -> Arrays:
    """Order, squarings, products and shift, each of shape (..., 1, 1) and of A's dtype."""
    zero = ops.xp.zeros((*batch_shape(a, t), 1, 1), dtype=a.dtype, device=ops.device)
    algorithm = _algorithm(task, ops, *screen(ops, a, t)[1])
    default_psi = task.method is None and task.kind == "phi"
    choices = integrals.psi_choices(algorithm) if default_psi else algorithm.choices()
    return tuple(zero + choice for choice in choices)


def scratch_entries(task: Task, *operands: Array) -> int:
    """About how many entries one page adds to each of the engine's working arrays."""
    widest = max(rows * columns for rows, columns in task.page_shapes(*operands))
    if isinstance(task.method, Sastre):
        return 2 * widest + 128
    return (widest + 8) * (len(operands) - 1 + task.k // 4)
