"""The states given all of y, from the filter's x and P and from its gradients.

Let g be the gradient in the filtered x[k] of the later steps' log-likelihood, and -N their Hessian.
Then the smoothed mean is x + P g and the covariance P - P N P, so nothing is
inverted. With the symbols of kalman_derivatives.py, g[k] = Ad[k+1]^T h[k+1] and
N[k] = Ad[k+1]^T M[k+1] Ad[k+1], where

    h = J^T g + C^T a,    M = J^T N J + C^T S^-1 C.

Those are the log-likelihood's gradient in drive, and h h^T less twice its gradient in Qd.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._arithmetic import Arithmetic, Array, Arrays
from .base import Operand, Point, Task, total
from .dual import Dual
from .kalman import KALMAN, Filtering
from .kalman_derivatives import Track
from .kalman_step import in_double, narrowed
from .time_loop import flatten, unflatten

# By the estimate in `_is_lost`. Derivatives lose more digits than P itself.
_LARGEST_ERROR, _LARGEST_BEFORE_DERIVATIVE = 2.0**-4, 2.0**-16


class _Later(NamedTuple):
    """What the later steps tell of each state: h, M, g and N."""

    h: Dual
    m: Dual
    g: Dual
    n: Dual

    @classmethod
    def of(cls, track: Track) -> "_Later":
        h = track.backwards(track.c.T @ track.a)
        m = track.backwards((track.c.T @ track.precision @ track.c).symmetric(), is_square=True)
        return cls(h, m, track.advanced(track.ad.T @ h), track.advanced(track.ad.T @ m @ track.ad))

    def smoothed(self, track: Track) -> tuple[Dual, Dual]:
        return track.x + track.p @ self.g, track.p - (track.p @ self.n @ track.p).symmetric()

    def guarded(self, track: Track, smoothed: Dual, x: Array) -> Array:
        """A tangent or cotangent of the smoothed P, with NaN at the steps that lack a derivative.

        Zeros stay, so that a loss which leaves those steps out keeps its gradient.
        """
        ops = track.ops
        lost = _is_lost(
            ops, track.p.value, smoothed.value, self.m.value, _LARGEST_BEFORE_DERIVATIVE
        )
        return ops.set_nan(lost & (ops.total(ops.xp.abs(x)) != 0), x)


def _is_lost(ops: Arithmetic, filtered: Array, smoothed: Array, m: Array, share: float) -> Array:
    """The steps at which a variance may be off by this share, as P N P cancels a vague prior.

    N is off by roundoffs of the largest that M has been. With one state, nothing cancels in it.
    """
    xp = ops.xp
    reach = xp.sqrt(xp.max(xp.abs(ops.diagonal(m)), axis=-3, keepdims=True))
    errors = ops.precision(m).roundoff * ops.matmul(reach, xp.abs(filtered)) ** 2
    allowed = share * xp.maximum(ops.diagonal(smoothed), 2.0**-26 * xp.abs(ops.diagonal(filtered)))
    return xp.any(errors > allowed, axis=-1, keepdims=True) & (m.shape[-1] > 1)


class Smoother(Filtering):
    name = "smoother"
    results = (Operand("x", "n"), Operand("P", "nn"))
    products = 10

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        track = Track(Point.by_definition(ops, task, operands), KALMAN, operands)
        later = _Later.of(track)
        x, covariance = (z.value for z in later.smoothed(track))
        invalid = ops.xp.isnan(track.x.value[..., -1:, :1, :])  # at the last step, and so at all
        lost = _is_lost(ops, track.p.value, covariance, later.m.value, _LARGEST_ERROR)
        found = ops.set_nan(invalid, x), ops.set_nan(invalid | lost, covariance)
        return narrowed(ops, [flatten(ops, z) for z in found], operands[0])

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        track = Track(at, KALMAN, at.operands, tangents)
        later = _Later.of(track)
        x, covariance = later.smoothed(track)
        found = x.tangent, later.guarded(track, covariance, covariance.tangent)
        return narrowed(at.ops, [flatten(at.ops, z) for z in found], at.operands[0])

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        """For the cotangents X and Y of the two results, x gets X, P gets Y + X g^T - 2 Y P N, and
        g and N get w = P X and -V = -P Y P.

        The last two go back to Ad[k+1], and as w' = Ad w and V' = Ad V Ad^T to h and M. These are
        gradients of the log-likelihood, whose Hessian is symmetric. So what they hand on is the
        derivative of its whole gradient along w' - 2 V' h in drive, and 2 V' in Qd.
        """
        ops, (*others, drive) = at.ops, at.operands
        operands = in_double(ops, (*others, at.zeros(1, at.n) if drive is None else drive))
        track = Track(at, KALMAN, operands)
        later, ad, p = _Later.of(track), track.ad, track.p
        in_x, in_p = (
            track.zeros(like) if g is None else Dual(ops, unflatten(ops, g, at.n))
            for g, like in zip(in_double(ops, cotangents), (track.x, p), strict=True)
        )
        if cotangents[1] is not None:
            in_p = Dual(ops, later.guarded(track, later.smoothed(track)[1], in_p.value))
        in_p = in_p.symmetric()
        w, v = (track.delayed(track.zeros(z), z) for z in (p @ in_x, p @ in_p @ p))
        in_ad, moved = later.h @ w.T - 2 * later.m @ ad @ v, 2 * ad @ v @ ad.T
        in_p = in_p + in_x @ later.g.T - 2 * in_p @ p @ later.n
        pages = [
            flatten(ops, z.value) for z in (in_x, in_p, in_ad, moved, ad @ w - moved @ later.h)
        ]
        direct = track.gradients((None, *pages[:2]))
        tangents = None, pages[3], None, None, None, None, None, pages[4]
        ones = ops.xp.ones_like(pages[0][..., :1, :1])
        through = Track(at, KALMAN, operands, tangents).gradients((ones, None, None))
        found = [total(x.value, y.tangent) for x, y in zip(direct, through, strict=True)]
        found[0] = found[0] + pages[2]
        return narrowed(ops, found, at.operands[0])


SMOOTHER = Smoother()
