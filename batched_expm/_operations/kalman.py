"""The Kalman filter of x[k] = Ad[k] x[k-1] + drive[k] + w[k] and y[k] = C[k] x[k] + v[k].

A vague prior and a sharp sensor cancel about log10(P / R) digits in any update of P, even in
Joseph's form. So the filter works in double precision whatever the arrays hold.
"""

from collections.abc import Callable, Sequence
from math import log, pi

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .._contract import formula
from . import kalman_derivatives
from .base import Operand, Point, Task
from .kalman_step import measured_only, solve, widened
from .propagate import START
from .time_loop import LoopReverse, TimeLoop, flatten, unflatten

_OPERANDS = (
    Operand("Ad", "nn"),
    Operand("Qd", "nn"),
    Operand("C", "pn"),
    Operand("R", "pp"),
    Operand("y", "p", short_rank=1),
    START,
    Operand("P0", "nn", lacks_time=True),
    Operand("drive", "n", optional=True),
)


def _narrowed(ops: Arithmetic, results: Sequence[Array], like: Array) -> Arrays:
    return tuple(x if x is None else ops.cast(x, like) for x in results)


class Kalman(TimeLoop):
    name = "kalman"
    operands = tuple(x._replace(real=True) for x in _OPERANDS)
    results = (Operand("log_likelihood", ""), Operand("x", "n"), Operand("P", "nn"))
    products, multiplies_matrices = 4, True
    works_in_double = True

    def width(self, operands: Arrays) -> int:
        return int(self.sizes(operands)["p"])

    def sample(self, draw: Callable[..., Array], n: int, width: int = 2) -> Arrays:
        def covariances(steps: int, size: int) -> Array:
            root = draw(steps, size, size)
            return (root @ root.mT / size + np.eye(size)).reshape(-1, steps, size * size)

        y = draw(5, width)
        y[:, 2, 0] = np.nan
        system = draw(5, n * n) / n, covariances(1, n), draw(5, width * n), covariances(1, width)
        return *system, y, draw(1, n), covariances(1, n), draw(5, n)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        xp, product, sizes = ops.xp, ops.matmul, self.sizes(operands)
        n, p, largest = sizes["n"], sizes["p"], float(xp.finfo(operands[0].dtype).max)
        ad, qd, c, r, y, x0, p0, drive = widened(ops, operands)
        # A pivot must stand clear of what rounding alone can make of a singular S. That goes with
        # the terms of C P C^T, which cancel where a sensor reads a conserved total.
        doubt = 4 * (n + p) * ops.precision(ad).roundoff

        def step(state: Arrays, *rows: Array) -> tuple[Arrays, Arrays]:
            shaped = zip(rows, (n, n, p, p, p, n), strict=True)
            ad, qd, c, r, y, drive = (unflatten(ops, x, size) for x, size in shaped)
            measured, c, r, y = measured_only(ops, c, r, y)
            x = product(ad, state[0]) if drive is None else product(ad, state[0]) + drive
            covariance = ops.hermitian(product(product(ad, state[1]), ad.mT)) + qd

            innovation, cross = y - product(c, x), product(c, covariance)
            s = product(cross, c.mT) + r
            uncancelled = xp.sum(c * (c * ops.diagonal(covariance)), axis=-1)[..., None, :]
            least = doubt * xp.maximum(uncancelled, xp.abs(ops.diagonal(s)))
            solved, pivots = solve(ops, s, ops.block([cross, innovation]))
            gain, distance = solved[..., :n].mT, ops.total(innovation * solved[..., n:])
            x, kept = x + product(gain, innovation), ops.eye(covariance) - product(gain, c)
            covariance = ops.hermitian(  # Joseph's form
                product(product(kept, covariance), kept.mT) + product(product(gain, r), gain.mT)
            )
            logs = ops.total(xp.log(pivots) + log(2 * pi) * measured.mT)

            size = xp.abs(distance) / 2 + ops.total(xp.abs(x) + xp.abs(ops.diagonal(covariance)).mT)
            definite = xp.all(pivots > least, axis=-1, keepdims=True)
            invalid = ~(definite & (size <= largest))
            found = [ops.set_nan(invalid, z) for z in (0 - (distance + logs) / 2, x, covariance)]
            return tuple(found[1:]), tuple(flatten(ops, z) for z in found)

        batch = (*batch_shape(*operands), 1)
        start = tuple(ops.spread(unflatten(ops, x, n), batch) for x in (x0, p0))
        found = ops.scan(self.steps(operands), step, start, (ad, qd, c, r, y, drive))
        return _narrowed(ops, found, operands[0])

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        track = kalman_derivatives.Track(at, self, at.operands)
        return _narrowed(at.ops, track.tangents(tangents), at.operands[0])

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        return KALMAN_REVERSE.pull_back(at, at.operands, wanted, cotangents)


class KalmanReverse(LoopReverse):
    def sample(self, draw: Callable[..., Array], n: int, width: int = 2) -> Arrays:
        return *KALMAN.sample(draw, n, width), draw(5, 1), draw(5, n), draw(5, n * n)

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        """The definition holds some twenty matrices a step."""
        sizes = self.sizes(operands)
        return int(self.steps(operands) * (sizes["n"] + sizes["p"]) ** 2 // 2 + 1)

    def workspace(self, operands: Arrays, dtype: str) -> Shape:
        """The kernel's tape, whose records are in double precision."""
        record = formula("filter_record", **self.sizes(operands))
        return self.steps(operands) + 1, record * 8 // np.dtype(dtype).itemsize

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        def by_definition(task: Task, operands: Arrays) -> Arrays:
            return task.operation.define(task, ops, operands)

        at, (given, cotangents) = Point(ops, by_definition, task, operands), self.split(operands)
        gradients = kalman_derivatives.Track(at, KALMAN, given).gradients(cotangents)
        found = [
            shape and ops.sum_to(g.value, (*g.value.shape[:-2], *shape[-2:]))
            for g, shape in zip(gradients, self.shapes(task, operands), strict=True)
        ]
        return _narrowed(ops, found, operands[0])

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        given, cotangents = self.split(at.operands)
        gradients = kalman_derivatives.Track(at, KALMAN, given, tangents).gradients(cotangents)
        return _narrowed(at.ops, [g.tangent for g in gradients], given[0])


KALMAN = Kalman()
KALMAN_REVERSE = KalmanReverse(KALMAN)
