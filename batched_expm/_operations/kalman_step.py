"""The parts of the Kalman filter's step that its definition and its derivatives share."""

from math import nan

from .._arithmetic import Arithmetic, Array, Arrays
from .base import Task
from .time_loop import flatten, unflatten


def in_double(ops: Arithmetic, arrays: Arrays) -> Arrays:
    """In double precision, where the device has it."""
    if not ops.has_float64():
        return arrays
    return tuple(x if x is None else ops.xp.astype(x, ops.xp.float64, copy=False) for x in arrays)


def narrowed(ops: Arithmetic, results: Arrays | list[Array], like: Array) -> Arrays:
    return tuple(x if x is None else ops.cast(x, like) for x in results)


def stored_roundoff(task: Task, ops: Arithmetic, operands: Arrays) -> float:
    """That of the user's arrays. A derivative hands on wider ones, and this as its task's `tol`."""
    return ops.precision(operands[0]).tolerance(task.tol)


def widened(ops: Arithmetic, operands: Arrays, roundoff: float) -> Arrays:
    """The operands in double precision, with Qd and P0 symmetric and the diagonal of Qd raised.

    Rounding leaves a singular Qd indefinite, and where no sensor reaches that would add up from
    step to step. Raising the diagonal by n roundoffs makes up for it. Without y there is one
    sensor, which measures nothing.
    """
    ad, qd, c, r, y, x0, p0, drive = in_double(ops, operands)
    n = x0.shape[-1]
    qd, p0 = (ops.hermitian(unflatten(ops, x, n)) for x in (qd, p0))
    qd = qd + (n * roundoff) * qd * ops.eye(qd)
    if y is None:
        c = ops.xp.zeros((1, n), dtype=ad.dtype, device=ops.device)
        r, y = c[:, :1], c[:, :1] + nan
    return ad, flatten(ops, qd), c, r, y, x0, flatten(ops, p0), drive


def is_negative(ops: Arithmetic, q: Array, allowed: Array, roundoff: float) -> Array:
    """The pages in which a covariance is negative beyond doubt, by its minors of order 1 and 2.

    Its diagonal may lack what the row `allowed` says, and about the square root of a roundoff
    of its largest entry. A step backwards in time gives a Qd that has no positive variance.
    """
    xp, variances = ops.xp, ops.diagonal(q)
    top = ops.at_least(xp.max(variances, axis=-1, keepdims=True), 0)
    own = variances + allowed + (2.0**-12 if roundoff > 2.0**-32 else 2.0**-26) * top
    wide = own + 2.0**-10 * top
    crossed = (q * q > wide * wide.mT) & (ops.eye(q) == 0)
    return xp.any((own < 0) | crossed, axis=(-2, -1), keepdims=True)


def masked(ops: Arithmetic, measured: Array, x: Array | None, is_square: bool = False) -> Array:
    """x with zeros in the rows, and if it is square the columns, where `measured` is 0."""
    kept = measured * measured.mT if is_square else measured
    return x if x is None else ops.xp.where(kept > 0, x, ops.number(0, x))


def measured_only(ops: Arithmetic, c: Array, r: Array, y: Array) -> Arrays:
    """A column that is 1 where y was measured and else 0, and C, R and y without the other entries.

    Those get a row of zeros in C, a variance of 1 and the value 0, and so change nothing.
    """
    measured = ops.cast(~ops.xp.isnan(y), y)
    r = ops.hermitian(masked(ops, measured, r, True)) + (1 - measured) * ops.eye(r)
    return measured, masked(ops, measured, c), r, masked(ops, measured, y)


def solve(ops: Arithmetic, s: Array, b: Array) -> Arrays:
    """S^-1 B for a positive definite S, and as a row the pivots, whose product is det S.

    This is Gauss-Jordan elimination, whose steps all have one shape and so need no unrolling.
    """
    xp, p = ops.xp, s.shape[-1]
    if p == 1:
        return b / s, s
    rows, zero = xp.arange(p, device=ops.device)[:, None], ops.number(0, s)
    columns = xp.arange(p + b.shape[-1], device=ops.device)[None, :]

    def eliminate(m: Array, pivots: Array, j: Array) -> Arrays:
        row = xp.sum(xp.where(rows == j, m, zero), axis=-2, keepdims=True)
        column = xp.sum(xp.where(columns == j, m, zero), axis=-1, keepdims=True)
        pivot = xp.sum(xp.where(columns == j, row, zero), axis=-1, keepdims=True)
        row = row / pivot
        return (
            xp.where(rows == j, row, m - column * row),
            xp.where(rows.mT == j, pivot, pivots),
            j + 1,
        )

    m = ops.block([s, b])
    m, pivots, _ = ops.iterate(p, eliminate, (m, m[..., :1, :p], xp.zeros_like(rows[0, 0])))
    return m[..., p:], pivots
