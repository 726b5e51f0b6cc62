"""The states x[k] = Ad[k] x[k-1] + Bd[k] u[k] + Gd[k] z[k], from x[-1] = x0.

A page is a whole trajectory. It has a row for each step, or one row for all, and in it a vector or
a flattened matrix. An absent Bd or Gd is the identity.
"""

from collections.abc import Callable, Sequence
from math import prod

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .._methods.recipe import Needs
from .base import Operand, Operation, Point, Task, total

# A GPU is faster by doubling on fewer trajectories than this, with more steps than that.
_FEW, _LONG = 64, 8192


def flatten(ops: Arithmetic, x: Array) -> Array:
    """(..., T, rows, columns), or a matrix without a time axis, as pages."""
    *lead, rows, columns = x.shape
    return ops.xp.reshape(x, (*(lead or [1]), rows * columns))


def _matrices(ops: Arithmetic, x: Array | None, n: int) -> Array:
    return x if x is None else ops.xp.reshape(x, (*x.shape[:-1], n, x.shape[-1] // n))


def _apply(ops: Arithmetic, m: Array | None, x: Array | None) -> Array:
    """m[k] x[k] for matrices (..., T, rows, columns). A constant one is not repeated."""
    if m is None or x is None:
        return x
    if m.shape[-3] == 1:
        return ops.matmul(x, m[..., 0, :, :].mT)
    return ops.matmul(m, x[..., None])[..., 0]


def _stretch(ops: Arithmetic, x: Array, batch: Shape, steps: int) -> Array:
    return ops.xp.broadcast_to(x, (*batch, steps, x.shape[-1]))


def _by_doubling(ops: Arithmetic, ad: Array, drive: Array) -> Array:
    """The recurrence from x[-1] = 0. The odd states follow one of half the length,

    x[2k+1] = Ad[2k+1] Ad[2k] x[2k-1] + (Ad[2k+1] drive[2k] + drive[2k+1]), and the even ones them.
    """
    xp, (*batch, steps, n) = ops.xp, drive.shape
    if steps == 1:
        return drive
    paired = steps - steps % 2

    def of(start: int, stop: int) -> Array:
        return ad if ad.shape[-3] == 1 else ad[..., start:stop:2, :, :]

    joined = _apply(ops, of(1, steps), drive[..., :paired:2, :]) + drive[..., 1::2, :]
    odd = _by_doubling(ops, ops.matmul(of(1, steps), of(0, paired)), joined)
    even = drive[..., :1, :]
    if steps > 2:
        later = _apply(ops, of(2, steps), odd[..., : (steps - 1) // 2, :]) + drive[..., 2::2, :]
        even = ops.concat([even, later], axis=-2)
    x = xp.reshape(ops.concat([even[..., : steps // 2, :], odd], axis=-1), (*batch, paired, n))
    return ops.concat([x, even[..., -1:, :]], axis=-2) if steps % 2 else x


def _step_by_step(ops: Arithmetic, ad: Array, drive: Array) -> Array:
    states = [drive[..., :1, :]]
    for k in range(1, drive.shape[-2]):
        m = ad if ad.shape[-3] == 1 else ad[..., k : k + 1, :, :]
        states.append(_apply(ops, m, states[-1]) + drive[..., k : k + 1, :])
    return ops.concat(states, axis=-2)


class Propagate(Operation):
    name = "propagate"
    operands = (
        Operand("Ad", "am"),
        Operand("x0", "on"),
        Operand("Bd", "bp", optional=True),
        Operand("u", "cr", optional=True),
        Operand("Gd", "dq", optional=True),
        Operand("z", "es", optional=True),
    )
    results = (Operand("x", "Tn"),)
    needs = Needs()
    matrices = 1
    recurs = True

    def order(self, operands: Arrays) -> int:
        return operands[1].shape[-1]

    def steps(self, operands: Arrays) -> int:
        lengths = [x.shape[-2] for x in operands if x is not None]
        return next((length for length in lengths if length != 1), 1)

    def shapes(self, task: Task, operands: Arrays) -> list[Shape | None]:
        return [(*batch_shape(*operands), self.steps(operands), self.order(operands))]

    def pages_fit(self, operands: Arrays) -> bool:
        (ad, x0, *inputs), n, steps = operands, self.order(operands), self.steps(operands)
        for m, y in zip(inputs[::2], inputs[1::2], strict=True):
            if m is not None and (y is None or m.shape[-1] != n * y.shape[-1]):
                return False
            if m is None and y is not None and y.shape[-1] != n:
                return False
        rows_fit = all(x is None or x.shape[-2] in (1, steps) for x in operands)
        return rows_fit and x0.shape[-2] == 1 and ad.shape[-1] == n * n

    def suits_gpu(self, operands: Arrays) -> bool:
        return prod(batch_shape(*operands)) >= _FEW or self.steps(operands) <= _LONG

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return max(
            super().scratch_entries(task, operands) // 5,
            self.steps(operands) * self.order(operands),
        )

    def sample(self, draw: Callable[..., Array], n: int) -> Arrays:
        return draw(5, n * n) / n, draw(1, n), draw(1, 2 * n), draw(5, 2), draw(5, n), draw(1, 1)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        xp, n, batch = ops.xp, self.order(operands), batch_shape(*operands)
        ad, bd, gd = (_matrices(ops, x, n) for x in operands[::2])
        x0, u, z = operands[1::2]
        drive = total(_apply(ops, bd, u), _apply(ops, gd, z), xp.zeros_like(x0))
        drive = _stretch(ops, drive, batch, self.steps(operands))
        first = _apply(ops, ad[..., :1, :, :], x0) + drive[..., :1, :]
        drive = ops.concat([first, drive[..., 1:, :]], axis=-2) if drive.shape[-2] > 1 else first
        x = _by_doubling(ops, ad, drive)
        if ops.on_host and not xp.all(xp.isfinite(x)):
            # A power of Ad may have overflowed in a mode that nothing excites.
            x = xp.where(ops.non_finite(x), _step_by_step(ops, ad, drive), x)
        return (ops.set_nan(~xp.all(xp.isfinite(x), axis=-1, keepdims=True), x),)

    def _previous(self, at: Point) -> Array:
        """x[k-1]."""
        (x,) = at.run(self, *at.operands)
        first = _stretch(at.ops, at.operands[1], x.shape[:-2], 1)
        return at.ops.concat([first, x[..., :-1, :]], axis=-2)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """The same recurrence, driven by the tangents of its three products."""
        ops, n, (ad, _, *inputs) = at.ops, at.n, at.operands
        drive = at.zeros(self.steps(at.operands), n)
        if tangents[0] is not None:
            drive = drive + _apply(ops, _matrices(ops, tangents[0], n), self._previous(at))
        for m, y, dm, dy in zip(
            inputs[::2], inputs[1::2], tangents[2::2], tangents[3::2], strict=True
        ):
            drive = total(drive, _apply(ops, _matrices(ops, m, n), dy))
            drive = total(drive, dm if dm is None else _apply(ops, _matrices(ops, dm, n), y))
        start = at.zeros(1, n) if tangents[1] is None else tangents[1]
        return at.run(self, ad, start, None, drive, None, None)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        """The same recurrence run backwards: w[k] = Ad[k+1]^H w[k+1] + G[k] is the gradient in
        the drive. A product M[k] y[k] then gives M the gradient w[k] y[k]^H, and y M[k]^H w[k].
        """
        ops, xp, n, steps = at.ops, at.ops.xp, at.n, self.steps(at.operands)
        if steps == 0:
            return (None,) * len(wanted)
        adjoints: list[Array] = [
            x if x is None else ops.adjoint(_matrices(ops, x, n)) for x in at.operands[::2]
        ]
        # The first matrix meets a zero state, and so may be any.
        backwards = xp.roll(xp.flip(flatten(ops, adjoints[0]), axis=-2), 1, axis=-2)
        reversed_g = xp.flip(cotangents[0], axis=-2)
        w = xp.flip(
            at.run(self, backwards, at.zeros(1, n), None, reversed_g, None, None)[0], axis=-2
        )

        def outer(m: Array, y: Array) -> Array:
            y = ops.conj(_stretch(ops, y, y.shape[:-2], steps))
            if m.shape[-2] == 1:
                return flatten(ops, ops.matmul(w.mT, y)[..., None, :, :])
            return flatten(ops, w[..., :, None] * y[..., None, :])

        found = [
            outer(at.operands[0], self._previous(at)) if wanted[0] else None,
            _apply(ops, adjoints[0][..., :1, :, :], w[..., :1, :]) if wanted[1] else None,
        ]
        for i in 2, 4:
            found.append(outer(*at.operands[i : i + 2]) if wanted[i] else None)
            found.append(_apply(ops, adjoints[i // 2], w) if wanted[i + 1] else None)
        return tuple(found)


PROPAGATE = Propagate()
