"""The derivatives of the Kalman filter, for all steps of a track at once.

Given the filtered x and P, each step's gain is known, and what is left are linear recurrences.
Those are operations again, so every order of derivative follows.

With P⁻ the predicted covariance, S = C P⁻ C^T + R, K = P⁻ C^T S^-1, J = I - K C, the innovation v,
a = S^-1 v and c = C^T a, a correction has the derivatives

    dP = J dP⁻ J^T + K dR K^T - K dC P - P dC^T K^T,
    dx = J (dx⁻ + dP⁻ c) + P dC^T a + K (dy - dC x - dR a),
    dl = c^T dx⁻ - a^T (dy - dC x) - trace(K dC) + <a a^T - S^-1, C dP⁻ C^T + dR> / 2,

where l is the step's log-likelihood. Here all arrays are matrices (..., T, rows, columns).
"""

from collections.abc import Callable

from .._arithmetic import Array, Arrays
from .base import Operation, Point, total
from .dual import Dual
from .kalman_step import in_double, masked, measured_only, solve, stored_roundoff, widened
from .propagate import PROPAGATE
from .time_loop import flatten, unflatten, with_steps


class Track:
    """The filter's steps at some operands. With their tangents, all follows along as duals."""

    def __init__(
        self, at: Point, kalman: Operation, operands: Arrays, tangents: Arrays | None = None
    ) -> None:
        ops, n, p = at.ops, at.n, kalman.width(operands)
        self.at, self.ops, self.kalman, self.steps = at, ops, kalman, kalman.steps(operands)
        self.rows = n, n, p, p, p, n, n, n
        # Cast once, or the terms of a higher derivative would be rounded before they cancel.
        roundoff, operands = stored_roundoff(at.task, ops, at.operands), in_double(ops, operands)
        tangents = tangents and in_double(ops, tangents)
        ad, qd, c, r, y, x0, p0, drive = self._matrices(widened(ops, operands, roundoff))
        self.measured, c, r, y = measured_only(ops, c, r, y)
        self.identity = Dual(ops, ops.eye(ad))
        _, x, covariance = at.run(kalman, *operands, tol=roundoff, wanted=0b110)

        values = ad, qd, c, r, y, x0, p0, drive, unflatten(ops, x, n), unflatten(ops, covariance, n)
        changes: Arrays = (None,) * len(values)
        if tangents is not None:
            _, dx, dp = Track(at, kalman, operands).tangents(tangents)
            changes = *self._changes(tangents), unflatten(ops, dx, n), unflatten(ops, dp, n)
        self.ad, qd, self.c, r, y, x0, p0, drive, self.x, self.p = (
            Dual(ops, value, change) for value, change in zip(values, changes, strict=True)
        )

        self.x_before, self.p_before = self.delayed(x0, self.x), self.delayed(p0, self.p)
        predicted = self.ad @ self.x_before
        predicted = predicted if drive.value is None else predicted + drive
        cross = self.c @ ((self.ad @ self.p_before @ self.ad.T).symmetric() + qd)
        s = cross @ self.c.T + r
        self.gain = self._solve(s, cross).T
        self.a = self._solve(s, y - self.c @ predicted)
        self.kept = self.identity - self.gain @ self.c
        self.precision = self._solve(s, Dual(ops, self.measured * ops.eye(r.value)))
        self.surprise = self.a @ self.a.T - self.precision

    def _matrices(self, pages: Arrays) -> list[Array]:
        return [unflatten(self.ops, x, rows) for x, rows in zip(pages, self.rows, strict=True)]

    def _changes(self, tangents: Arrays) -> Arrays:
        """The operands' tangents, of the parts that count."""
        ops, measured = self.ops, self.measured
        d_ad, d_qd, dc, dr, dy, d_x0, d_p0, d_drive = self._matrices(in_double(ops, tangents))
        dc, dr, dy = (
            masked(ops, measured, dc),
            masked(ops, measured, dr, True),
            masked(ops, measured, dy),
        )
        d_qd, dr, d_p0 = (x if x is None else ops.hermitian(x) for x in (d_qd, dr, d_p0))
        return d_ad, d_qd, dc, dr, dy, d_x0, d_p0, d_drive

    def _along_time(self, function: Callable[..., Array], *matrices: Array) -> Array:
        """A function of pages, for matrices of one size."""
        rows = matrices[0].shape[-2]
        return unflatten(self.ops, function(*[flatten(self.ops, x) for x in matrices]), rows)

    def delayed(self, first: Dual, x: Dual) -> Dual:
        """first, x[0], x[1], ..."""

        def delay(first: Array, x: Array) -> Array:
            return self.ops.block([first], [with_steps(self.ops, x, self.steps)[..., :-1, :]])

        return first.join(x, lambda *both: self._along_time(delay, *both))

    def _flipped(self, x: Dual) -> Dual:
        return x.map(lambda y: y if y.ndim < 3 else self.ops.xp.flip(y, axis=-3))

    def _solve(self, s: Dual, b: Dual) -> Dual:
        """d(S^-1 B) = S^-1 (dB - dS S^-1 B)."""
        x = solve(self.ops, s.value, b.value)[0]
        rest = (b - s @ Dual(self.ops, x)).tangent if self._moves(s, b) else None
        return Dual(self.ops, x, None if rest is None else solve(self.ops, s.value, rest)[0])

    @staticmethod
    def _moves(*duals: Dual) -> bool:
        return any(x.tangent is not None for x in duals)

    def _run(self, f: Array, drive: Array, is_square: bool) -> Array:
        """z[k] = F[k] z[k-1] + drive[k], or F[k] Z[k-1] F[k]^T + drive[k], from rest."""
        ops, n = self.ops, self.at.n
        f, drive = flatten(ops, f), with_steps(ops, flatten(ops, drive), self.steps)
        zero = ops.xp.zeros((1, 1), dtype=f.dtype, device=ops.device)
        vector = ops.xp.broadcast_to(zero, (1, n))
        if not is_square:
            return unflatten(ops, self.at.run(PROPAGATE, f, vector, None, drive, None, None)[0], n)
        blind = f, drive, None, None, None, vector, ops.xp.broadcast_to(zero, (1, n * n)), None
        return unflatten(ops, self.at.run(self.kalman, *blind, tol=None, wanted=0b100)[2], n)

    def _recur(self, f: Dual, drive: Dual, is_square: bool = False) -> Dual:
        """`_run`, whose tangent is the same recurrence with dF z[k-1] in its drive."""
        z = Dual(self.ops, self._run(f.value, drive.value, is_square))
        if not self._moves(f, drive):
            return z
        before = self.delayed(self.zeros(z), z)
        moved = (f @ before @ f.T if is_square else f @ before) + drive
        return Dual(self.ops, z.value, self._run(f.value, moved.tangent, is_square))

    def zeros(self, like: Dual | None = None, rows: int = 1, columns: int = 1) -> Dual:
        """One matrix, for all steps."""
        shape = (1, rows, columns) if like is None else (1, *like.value.shape[-2:])
        ops = self.ops
        return Dual(ops, ops.xp.zeros(shape, dtype=self.ad.value.dtype, device=ops.device))

    def advanced(self, x: Dual) -> Dual:
        """x[1], x[2], ..., 0."""
        return self._flipped(self.delayed(self.zeros(x), self._flipped(x)))

    def backwards(self, drive: Dual, is_square: bool = False) -> Dual:
        """z[k] = F[k] z[k+1] + drive[k], or its square form, for F[k] = J[k]^T Ad[k+1]^T."""
        f = self._flipped((self.advanced(self.ad) @ self.kept).T)
        return self._flipped(self._recur(f, self._flipped(drive), is_square))

    def tangents(self, tangents: Arrays) -> Arrays:
        """Those of the log-likelihood, x and P, as pages."""
        ops, ad, gain, a, kept = self.ops, self.ad, self.gain, self.a, self.kept
        likes = ad, ad, self.c, self.surprise, a, self.x, ad, self.x
        d_ad, d_qd, dc, dr, dy, d_x0, d_p0, d_drive = (
            self.zeros(like) if change is None else Dual(ops, change)
            for change, like in zip(self._changes(tangents), likes, strict=True)
        )
        closed, c = kept @ ad, self.c.T @ a

        def predicted_covariance(dp_before: Dual) -> Dual:
            moved = (2 * d_ad @ self.p_before + ad @ dp_before) @ ad.T
            return moved.symmetric() + d_qd

        def predicted_mean(dx_before: Dual) -> Dual:
            return ad @ dx_before + d_ad @ self.x_before + d_drive

        # The start enters as a part of the first step's drive.
        drive = kept @ predicted_covariance(self.delayed(d_p0, self.zeros(ad))) @ kept.T
        drive = drive + gain @ (dr @ gain.T - 2 * dc @ self.p)
        dp = self._recur(closed, drive.symmetric(), is_square=True)
        dp_predicted, miss = predicted_covariance(self.delayed(d_p0, dp)), dy - dc @ self.x
        drive = kept @ (predicted_mean(self.delayed(d_x0, self.zeros(c))) + dp_predicted @ c)
        dx = self._recur(closed, drive + self.p @ dc.T @ a + gain @ (miss - dr @ a))
        terms = (
            c * predicted_mean(self.delayed(d_x0, dx)),
            -1 * a * miss,
            -1 * gain.T * dc,
            0.5 * self.surprise * (self.c @ dp_predicted @ self.c.T + dr),
        )
        dl = total(*[ops.total(term.value) for term in terms])
        return tuple(flatten(ops, x) for x in (dl, dx.value, dp.value))

    def gradients(self, cotangents: Arrays) -> list[Dual]:
        """Those of all operands as pages, with a row for each step where the operand has time.

        With g and G the gradients in the filtered x and P, and l the log-likelihood's cotangent,
        those in the predicted ones are J^T g + l c and
        J^T G J + (the symmetric part of J^T g c^T) + l C^T (a a^T - S^-1) C / 2.
        """
        ops, n, ad, gain, a, kept = self.ops, self.at.n, self.ad, self.gain, self.a, self.kept
        weight, g, big_g = (
            self.zeros(None, rows, columns) if x is None else Dual(ops, unflatten(ops, x, rows))
            for x, rows, columns in zip(
                in_double(ops, cotangents), (1, n, n), (1, 1, n), strict=True
            )
        )

        c, big_g = self.c.T @ a, big_g.symmetric()
        in_drive = self.backwards(kept.T @ g + weight * c)
        g = g + self.advanced(ad.T @ in_drive)
        drive = kept.T @ (big_g @ kept + g @ c.T) + 0.5 * weight * (
            self.c.T @ self.surprise @ self.c
        )
        in_qd = self.backwards(drive.symmetric(), is_square=True)
        in_x_before, in_p_before = ad.T @ in_drive, (ad.T @ in_qd @ ad).symmetric()
        big_g = big_g + self.advanced(in_p_before)

        b, pulled = gain.T @ g, gain.T @ big_g
        in_y = (b - weight * a).map(lambda x: masked(ops, self.measured, x))
        found = (
            2 * in_qd @ ad @ self.p_before + in_drive @ self.x_before.T,
            in_qd,
            (a @ g.T - 2 * pulled) @ self.p - in_y @ self.x.T - weight * gain.T,
            (pulled @ gain - b @ a.T + 0.5 * weight * self.surprise).symmetric(),
            in_y,
            *(x.map(lambda y: y[..., :1, :, :]) for x in (in_x_before, in_p_before)),
            in_drive,
        )
        return [x.map(lambda y: flatten(ops, y)) for x in found]
