"""The gradient in A of <G, Qd> at t = 1."""

from collections.abc import Sequence
from typing import Any

from .._arithmetic import Array, Arrays
from .._methods.scaling import ldexp, log2, norm_1, normalise, whole
from .base import MATRIX, TIME, Operand, Operation, Point, Task, total
from .expm import EXPM
from .frechet import FRECHET
from .noise import NOISE, crossed


def _pull_back(at: Point) -> Array:
    """Reverse Y <- Y + E Y E^H and E <- E E, computing each step's E and Y afresh."""
    ops, n, product, (a, _, q, g) = at.ops, at.n, at.ops.matmul, at.operands
    (q, q_exponent), (g, g_exponent) = (normalise(ops, ops.hermitian(y)) for y in (q, g))

    def undo(a: Array, q: Array, h: Array, g: Array, e_bar: Array) -> Arrays:
        # Both gradients carry the factor h, which keeps them in range.
        h = h * 0.5
        e, y = at.run(NOISE, a, h, q)
        e_h, g_e = ops.adjoint(e), product(g, e)
        e_bar = (product(e_h, e_bar) + product(e_bar, e_h)) * 0.5 + product(g_e, y)
        return a, q, h, (g + product(e_h, g_e)) * 0.5, e_bar

    unit, exponent = normalise(ops, a)
    halvings = whole(ops, log2(ops, norm_1(ops, unit)) + exponent)
    state = (a, q, ops.xp.ones_like(a[..., :1, :1]), g, ops.xp.zeros_like(g))
    a, q, h, g, e_bar = ops.repeat(halvings, undo, state)
    # With |hA| <= 1, Van Loan's block is harmless: its exponential F gives Y = h F12 F11^H.
    zero = ops.xp.zeros((n, n), dtype=a.dtype, device=ops.device)
    m = ops.block([h * a, q], [zero, -ops.adjoint(h * a)])
    top = product(h * g, at.run(EXPM, m, None)[0][..., :n, :])
    f_bar = ops.block([top[..., n:] + e_bar, top[..., :n]], [zero, zero])
    m_bar = at.run(FRECHET, ops.adjoint(m), None, f_bar)[1]
    gradient = m_bar[..., :n, :n] - ops.adjoint(m_bar[..., n:, n:])
    return ldexp(ops, gradient, q_exponent + g_exponent)


class NoisePullback(Operation):
    name = "noise_pullback"
    operands = (MATRIX, TIME, Operand("Q", "nn"), Operand("G", "nn"))
    results = ("nn",)
    matrices = 1000  # more than any kernel holds

    def define(self, task: Task, ops: Any, operands: Arrays) -> Arrays:
        return (_pull_back(Point(ops, ops.evaluate, task, operands)),)

    def derivative(self, at: Point, dx: Array) -> Array:
        """From the dual system."""
        (dual, scale), others = at.dual(at.operands[0], dx), at.operands[2:]
        found = at.run(self, dual, None, *[crossed(at, y) for y in others])[0]
        return found[..., : at.n, at.n :] * scale

    def tangent(self, at: Point, tangents: Arrays) -> Sequence[Array | None]:
        (a, _, q, g), (da, _, dq, dg) = at.operands, tangents
        in_q = None if dq is None else at.run(self, a, None, dq, g)[0]
        in_g = None if dg is None else at.run(self, a, None, q, dg)[0]
        return (total(None if da is None else self.derivative(at, da), in_q, in_g),)

    def adjoint(
        self, at: Point, wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        """Its Jacobian in A is a Hessian, and so symmetric."""
        adjoint, (a, _, q, g), (v,) = at.ops.adjoint, at.operands, cotangents
        return (
            self.derivative(at, v) if wanted[0] else None,
            None,
            NOISE.derivative(at, adjoint(a), adjoint(v), g) if wanted[2] else None,
            NOISE.derivative(at, a, v, q) if wanted[3] else None,
        )


NOISE_PULLBACK = NoisePullback()
