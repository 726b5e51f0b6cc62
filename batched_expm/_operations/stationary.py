"""P, the limit of Qd: AP + PA^H + Q = 0."""

from collections.abc import Sequence
from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods.recipe import DOUBT, SETTLING_MARGIN, Needs
from .._methods.scaling import exponent_of
from .._methods.squaring import Split, square_once
from .base import MATRIX, Operand, Operation, Point, Task, total
from .noise import double_noise, start_noise


class Stationary(Operation):
    name = "stationary"
    operands = (MATRIX, Operand("Q", "nn"))
    results = (Operand("P", "nn"),)
    needs = Needs(series=2)
    matrices = 13

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Double Qd from a step of about 1 / |A| until E has decayed.

        Rounding alone makes an undamped oscillation decay in the end. It moves a_ii by about a
        roundoff of the rate r_i, where r_i^2 is the sum of |a_ij a_ji|. So a page is given up once
        that leaves trace(E) in doubt: when the sum of t r_i |E_ii| nears 1 / roundoff.
        """
        (a, q), xp, precision = operands, ops.xp, ops.precision(operands[0])
        t = ops.cast(ops.power_of_two(-exponent_of(ops, a)), a)
        taylor = self.taylor(task, ops, a, t)
        e, (y, _) = taylor.square(
            taylor.start()[0], start_noise(taylor, q), partial(double_noise, ops)
        )
        sizes = xp.abs(t * a)
        doubts = xp.sqrt(xp.sum(sizes * sizes.mT, axis=-2, keepdims=True)) * (
            DOUBT * precision.roundoff
        )
        triangular = () if taylor.triangle is None else (taylor.triangle.pages,)

        def step(
            going: Array, settled: Array, x: Array, d: Array, y: Array, doubts: Array, z: Array
        ) -> Arrays:
            e = Split(x, d).matrix(ops)
            top = ops.extremes(xp.abs(e))[1]
            trusted = ops.total(doubts * xp.abs(ops.diagonal(e))) <= 1
            decayed = top < 2.0 ** (precision.min_exponent // 2)
            settled, going = settled | (going & decayed), going & trusted & ~decayed
            y = xp.where(going, double_noise(ops, e, y, 1)[0], y)
            x, d = square_once(ops, Split(x, d).copy(ops), triangular and (*triangular, z))
            return (
                going,
                settled,
                x,
                d,
                y,
                ops.at_most(doubts + doubts, 2.0**precision.max_exponent),
                z + z,
            )

        state = (t == t, t != t, *e, y, doubts, t * ops.diagonal(a))
        batch = batch_shape(*state)
        state = tuple(ops.spread(x, batch) for x in state)
        _, settled, _, _, y, *_ = ops.until(precision.max_exponent + SETTLING_MARGIN, step, state)
        return (ops.set_nan(~settled, ops.hermitian(y)),)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """A dP + dP A^H + (dA P + P dA^H + dQ) = 0, and Q stands for its Hermitian part."""
        (a, q), (da, dq) = at.operands, tangents
        moved = None if da is None else 2 * at.ops.matmul(da, at.run(self, a, q)[0])
        return at.run(self, a, total(moved, dq))

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        """<G, P(A, Q)> = <P(A^H, G), Q>."""
        (a, q), (g,) = at.operands, cotangents
        (grad_q,) = at.run(self, at.ops.adjoint(a), g)
        return 2 * at.ops.matmul(grad_q, at.run(self, a, q)[0]) if wanted[0] else None, grad_q


STATIONARY = Stationary()
