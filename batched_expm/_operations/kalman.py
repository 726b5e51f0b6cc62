"""The Kalman filter of x[k] = Ad[k] x[k-1] + drive[k] + w[k] and y[k] = C[k] x[k] + v[k].

A vague prior and a sharp sensor cancel about log10(P / R) digits in any update of P, even in
Joseph's form. So the filter works in double precision whatever the arrays hold.
"""

from collections.abc import Callable, Sequence
from math import log, pi, prod
from typing import Any

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .._contract import formula
from . import kalman_derivatives
from .base import Operand, Point, Task
from .kalman_step import is_negative, measured_only, narrowed, solve, stored_roundoff, widened
from .propagate import START
from .time_loop import LoopReverse, TimeLoop, flatten, unflatten

_OPERANDS = (
    Operand("Ad", "nn"),
    Operand("Qd", "nn", shorthand="identity"),
    Operand("C", "pn", optional=True, shorthand="row"),
    Operand("R", "pp", optional=True, shorthand="identity"),
    Operand("y", "p", optional=True, shorthand="column", has_gaps=True),
    START,
    Operand("P0", "nn", lacks_time=True, shorthand="identity"),
    Operand("drive", "n", optional=True),
)


class Filtering(TimeLoop):
    """What the operations on the filter's operands share."""

    operands = tuple(x._replace(real=True) for x in _OPERANDS)
    products, multiplies_matrices = 4, True
    works_in_double = True
    has_tape = True  # whether its kernel goes backwards, by kernels/algorithm/loops/backward.h

    def pages_fit(self, operands: Arrays) -> bool:
        return len({x is None for x in operands[2:5]}) == 1 and super().pages_fit(operands)

    def width(self, operands: Arrays) -> int:
        return int(self.sizes(operands).get("p", 1))

    def shares_work(self, operands: Arrays) -> bool:
        """Whether the tracks along some axis have one model."""
        model = batch_shape(*operands[:4], operands[6])
        return bool(prod(model) < prod(batch_shape(*operands)))

    def page_nanoseconds(self, operands: Arrays, dtype: np.dtype[Any]) -> float:
        n, p = self.order(operands), self.width(operands)
        return float(self.steps(operands) * self.products * (1 + (n + 3 * p) * (n * n + 8) / 32))

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        """A definition that goes backwards holds some twenty matrices a step."""
        if not self.has_tape:
            return super().scratch_entries(task, operands)
        size = self.order(operands) + self.width(operands)
        return int(self.steps(operands) * size**2 // 2 + 1)

    def workspace(self, operands: Arrays, dtype: str) -> Shape | None:
        """The tape, whose records are in double precision."""
        record = formula("filter_record", n=self.order(operands), p=self.width(operands), groups=1)
        shape = self.steps(operands) + 1, record * 8 // np.dtype(dtype).itemsize
        return shape if self.has_tape else None

    def sample(self, draw: Callable[..., Array], n: int, width: int = 2) -> Arrays:
        def covariances(steps: int, size: int) -> Array:
            root = draw(steps, size, size)
            return (root @ root.mT / size + np.eye(size)).reshape(-1, steps, size * size)

        y = draw(5, width)
        y[:, 2, 0] = np.nan
        system = draw(5, n * n) / n, covariances(1, n), draw(5, width * n), covariances(1, width)
        return *system, y, draw(1, n), covariances(1, n), draw(5, n)


class Kalman(Filtering):
    """Without C, R and y it is the bare recurrence of P, for any symmetric Qd and P0."""

    name = "kalman"
    results = (Operand("log_likelihood", ""), Operand("x", "n"), Operand("P", "nn"))
    has_tape = False

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        xp, product, n, p = ops.xp, ops.matmul, self.order(operands), self.width(operands)
        largest, stored = (
            float(xp.finfo(operands[0].dtype).max),
            stored_roundoff(task, ops, operands),
        )
        ad, qd, c, r, y, x0, p0, drive = widened(ops, operands, stored)
        roundoff, filters = ops.precision(ad).roundoff, operands[4] is not None
        # A pivot must stand clear of what rounding alone can make of a singular S. That goes with
        # the terms of C P C^T, which cancel where a sensor reads a conserved total.
        doubt = 4 * (n + p) * roundoff

        def step(state: Arrays, *rows: Array) -> tuple[Arrays, Arrays]:
            shaped = zip(rows, (n, n, p, p, p, n), strict=True)
            ad, qd, c, r, y, drive = (unflatten(ops, x, size) for x, size in shaped)
            measured, c, r, y = measured_only(ops, c, r, y)
            x = product(ad, state[0]) if drive is None else product(ad, state[0]) + drive
            moved = ops.hermitian(product(product(ad, state[1]), ad.mT))
            # P - Ad P Ad^T, as many take Qd, is off by roundoffs of the largest that P has been.
            allowed = xp.minimum(32 * stored * state[2], xp.abs(ops.diagonal(moved)) / 4)
            covariance, predicted = moved + qd, ops.diagonal(moved + qd)

            innovation, cross = y - product(c, x), product(c, covariance)
            s = product(cross, c.mT) + r
            # Without any noise, the rounding of all earlier steps is still there.
            peak = xp.maximum(state[2], predicted)
            terms = xp.where((ops.diagonal(r).mT == 0) & (ops.diagonal(qd) == 0), peak, predicted)
            uncancelled = xp.sum(c * (c * terms), axis=-1)[..., None, :]
            least = doubt * xp.maximum(uncancelled, xp.abs(ops.diagonal(s)))
            solved, pivots = solve(ops, s, ops.block([cross, innovation]))
            gain, distance = solved[..., :n].mT, ops.total(innovation * solved[..., n:])
            x, kept = x + product(gain, innovation), ops.eye(covariance) - product(gain, c)
            noise = product(product(gain, r), gain.mT)  # of Joseph's form
            covariance = ops.hermitian(product(product(kept, covariance), kept.mT) + noise)
            # What exact sensors leave of a variance may be mere rounding, and is then made zero.
            collapsed = xp.abs(ops.diagonal(covariance)) < 512 * roundoff * predicted
            collapsed = collapsed & (ops.diagonal(noise) < (32 * roundoff) ** 2 * predicted)
            covariance = xp.where(collapsed | collapsed.mT, ops.number(0, s), covariance)
            logs = ops.total(xp.log(pivots) + log(2 * pi) * measured.mT)

            size = xp.abs(distance) / 2 + ops.total(xp.abs(x) + xp.abs(ops.diagonal(covariance)).mT)
            definite = xp.all((pivots > least) & (ops.diagonal(r) >= 0), axis=-1, keepdims=True)
            invalid = ~(definite & (size <= largest))
            invalid = invalid | is_negative(ops, qd, allowed, stored) if filters else invalid
            found = [ops.set_nan(invalid, z) for z in (0 - (distance + logs) / 2, x, covariance)]
            state = *found[1:], peak
            return state, tuple(flatten(ops, z) for i, z in enumerate(found) if task.wants(i))

        x0, p0 = unflatten(ops, x0, n), unflatten(ops, p0, n)
        x0 = ops.set_nan(is_negative(ops, p0, ops.number(0, p0), stored), x0) if filters else x0
        batch = (*batch_shape(*operands), 1)
        start = tuple(ops.spread(x, batch) for x in (x0, p0, ops.diagonal(p0)))
        found = iter(ops.scan(self.steps(operands), step, start, (ad, qd, c, r, y, drive)))
        return narrowed(
            ops, [next(found) if task.wants(i) else None for i in range(3)], operands[0]
        )

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        track = kalman_derivatives.Track(at, self, at.operands)
        return narrowed(at.ops, track.tangents(tangents), at.operands[0])

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        return KALMAN_REVERSE.pull_back(at, at.operands, wanted, cotangents)


class KalmanReverse(LoopReverse, Filtering):
    def sample(self, draw: Callable[..., Array], n: int, width: int = 2) -> Arrays:
        return *KALMAN.sample(draw, n, width), draw(5, 1), draw(5, n), draw(5, n * n)

    def can_fold(self, result: Operand, operands: Arrays) -> bool:
        """All of the model, so that its tracks can share their covariances."""
        return len(result.axes) == 2

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        at, (given, cotangents) = Point.by_definition(ops, task, operands), self.split(operands)
        gradients = kalman_derivatives.Track(at, KALMAN, given).gradients(cotangents)
        found = [
            shape and ops.sum_to(g.value, (*g.value.shape[:-2], *shape[-2:]))
            for g, shape in zip(gradients, self.shapes(task, operands), strict=True)
        ]
        return narrowed(ops, found, operands[0])

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        given, cotangents = self.split(at.operands)
        gradients = kalman_derivatives.Track(at, KALMAN, given, tangents).gradients(cotangents)
        return narrowed(at.ops, [g.tangent for g in gradients], given[0])


KALMAN = Kalman()
KALMAN_REVERSE = KalmanReverse(KALMAN)
