"""A change of the states' units that evens out the rows and columns of A.

A filter in companion form can span thirty decades, which its exponential cannot keep in single
precision. D^-1 A D, for a diagonal D of powers of two, is the same system without that span.
kernels/algorithm/core/balancing.h is the counterpart of this file.
"""

from .._arithmetic import Arithmetic, Array, Arrays
from .recipe import BALANCED, MOST_SWEEPS, UNBALANCED
from .scaling import exponent_of, ldexp, log2, row_norms


def balancing_exponents(ops: Arithmetic, a: Array, q: Array) -> Array:
    """log2 of D, as a column, for the equation AP + PA^H + Q = 0.

    This is Osborne's iteration. All states move at once, so each goes half of its way. The norms
    include the diagonal, so a triangular page is not scaled without end. At last all of D is
    scaled so that the largest row of D^-1 Q D^-1 is about as large as that of Q.
    """
    xp, middle = ops.xp, ops.precision(a).max_exponent // 2
    limit = 2.0 ** (middle - 1)

    def largest(column: Array) -> Array:
        return xp.max(column, axis=-2, keepdims=True)

    def sweep(going: Array, m: Array, d: Array, allowed: Array) -> Arrays:
        wanted = row_norms(ops, m) ** 0.25 / row_norms(ops, m.mT) ** 0.25
        one = ops.number(1, d)
        factors = xp.where((wanted * d < limit) & (wanted * d * limit > 1), wanted, one)
        going = going & (largest(xp.maximum(factors, 1 / factors)) > allowed)
        factors = xp.where(going, factors, one)
        return going, m * factors.mT / factors, d * factors, ops.number(BALANCED, d)

    m = xp.abs(ldexp(ops, a, middle - exponent_of(ops, a)))
    d = xp.ones_like(m[..., :1])
    d = ops.until(MOST_SWEEPS, sweep, (d[..., :1, :] > 0, m, d, ops.number(UNBALANCED, d)))[2]
    exponents, sizes = xp.round(xp.log2(d)), row_norms(ops, ops.hermitian(q))
    logs, absent = xp.floor(log2(ops, sizes)), ops.number(-8 * middle, d)
    before = largest(xp.where(sizes > 0, logs, absent))
    after = largest(xp.where(sizes > 0, logs - 2 * exponents, absent))
    return exponents + xp.round((after - before) / 2)
