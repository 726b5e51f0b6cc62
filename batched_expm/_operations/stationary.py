"""P, the limit of Qd: AP + PA^H + Q = 0."""

from collections.abc import Sequence
from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods.balancing import balancing_exponents
from .._methods.recipe import DOUBT, SETTLING_MARGIN, TRUSTED_DIGITS, Needs
from .._methods.scaling import exponent_of, ldexp, norm_1, normalise
from .._methods.squaring import Split, square_once
from .base import MATRIX, Operand, Operation, Point, Task, total
from .noise import double_noise, start_noise


class Stationary(Operation):
    name = "stationary"
    operands = (MATRIX, Operand("Q", "nn", shorthand="identity"))
    results = (Operand("P", "nn"),)
    needs = Needs(series=2)
    matrices = 16

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Solve the balanced equation, and then the same for its residual, which gives the error.

        Doubling is not backward stable where A is far from normal, and no test of A alone tells.
        """
        (a, q), xp, precision = operands, ops.xp, ops.precision(operands[0])
        if a.shape[-1] == 1:
            rate = ops.real(a)
            return (ops.set_nan(rate >= 0, ops.cast(-0.5 * ops.real(q) / rate, a)),)
        d = balancing_exponents(ops, a, q)
        a, q = ldexp(ops, a, d.mT - d), ldexp(ops, q, -d.mT - d)
        p = self._solve(task, ops, a, q)
        (a, a_exponent), (unit, p_exponent) = normalise(ops, a), normalise(ops, p)
        # The residual is the Hermitian part of this. A page that has failed gets an easy equation.
        residual = 2 * ops.matmul(a, unit) + ldexp(ops, q, -a_exponent - p_exponent)
        failed = ops.non_finite(residual)
        a = xp.where(failed, -ops.eye(a), a)
        error = self._solve(task, ops, a, ops.fill(failed, 0, residual))
        p, error = ldexp(ops, p, d.mT + d), ldexp(ops, error, d.mT + d + p_exponent)
        allowed = precision.roundoff**TRUSTED_DIGITS * norm_1(ops, p) + 2.0**precision.min_exponent
        return (ops.set_nan(xp.logical_not(norm_1(ops, error) <= allowed) | failed, p),)

    def _solve(self, task: Task, ops: Arithmetic, a: Array, q: Array) -> Array:
        """Double Qd from a step of about 1 / |A| until E has decayed.

        Rounding alone makes an undamped oscillation decay in the end. It moves a_ii by about a
        roundoff of the rate r_i, where r_i^2 is the sum of |a_ij a_ji|. So a page is given up once
        that leaves trace(E) in doubt: when the sum of t r_i |E_ii| nears 1 / roundoff.
        """
        xp, precision = ops.xp, ops.precision(a)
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
        return ops.set_nan(~settled, ops.hermitian(y))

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
