"""The parts of the Kalman filter's step that its definition and its derivatives share."""

from .._arithmetic import Arithmetic, Array, Arrays
from .time_loop import flatten, unflatten


def in_double(ops: Arithmetic, arrays: Arrays) -> Arrays:
    """In double precision, where the device has it."""
    if not ops.has_float64():
        return arrays
    return tuple(x if x is None else ops.xp.astype(x, ops.xp.float64, copy=False) for x in arrays)


def widened(ops: Arithmetic, operands: Arrays) -> Arrays:
    """The operands in double precision, with Qd and P0 symmetric and their diagonals raised.

    Rounding leaves a singular Qd indefinite, and where no sensor reaches that would add up from
    step to step. Raising the diagonal by n roundoffs makes up for it.
    """
    ad, qd, c, r, y, x0, p0, drive = in_double(ops, operands)
    n, roundoff = x0.shape[-1], ops.precision(operands[0]).roundoff

    def semidefinite(pages: Array) -> Array:
        q = ops.hermitian(unflatten(ops, pages, n))
        return flatten(ops, q + (n * roundoff) * q * ops.eye(q))

    return ad, semidefinite(qd), c, r, y, x0, semidefinite(p0), drive


def measured_only(ops: Arithmetic, c: Array, r: Array, y: Array) -> Arrays:
    """A column that is 1 where y was measured and else 0, and C, R and y without the other entries.

    Those get a row of zeros in C, a variance of 1 and the value 0, and so change nothing.
    """
    missing = ops.xp.isnan(y)
    measured = ops.cast(~missing, y)
    r = measured * ops.hermitian(r) * measured.mT + (1 - measured) * ops.eye(r)
    return measured, measured * c, r, ops.xp.where(missing, ops.number(0, y), y)


def solve(ops: Arithmetic, s: Array, b: Array) -> Arrays:
    """S^-1 B for a positive definite S, and as a row the pivots, whose product is det S."""
    rest, pivots = ops.block([s, b]), []
    rows: list[Array] = []
    for _ in range(s.shape[-1]):
        if rows:
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rows[-1]
        pivots.append(rest[..., :1, :1])
        rows.append(rest[..., :1, 1:] / pivots[-1])
    x = rows.pop()
    while rows:
        row, known = rows.pop(), x.shape[-2]
        x = ops.concat([row[..., known:] - ops.matmul(row[..., :known], x), x], axis=-2)
    return x, ops.concat(pivots, axis=-1)
