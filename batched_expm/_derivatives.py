"""Derivative rules, written once for every framework.

Each rule calls tasks again, so the rules are closed under differentiation at every order. They
need the operands alone, and recompute the rest. X stands for tA. Adjoints are taken in the inner
product Re <G, Y>, as in PyTorch.
"""

from collections.abc import Sequence

import numpy as np

from ._arithmetic import Arithmetic, Array, Arrays, batch_shape
from ._methods.scaling import normalise
from ._task import Evaluator, Task

Shape = tuple[int, ...]


def _sum(*terms: Array | None) -> Array | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _scaled(factor: Array | None, x: Array | None) -> Array:
    return x if factor is None or x is None else factor * x


class Rules:
    """The tangent and the adjoint of one task at given operands. None stands for zero."""

    def __init__(self, ops: Arithmetic, evaluate: Evaluator, task: Task, operands: Arrays) -> None:
        self.ops, self.evaluate, self.task, self.operands = ops, evaluate, task, operands
        self.a, self.t, *self.others = operands
        self.n = self.a.shape[-1]

    def _run(self, kind: str, *operands: Array) -> Arrays:
        return self.evaluate(self.task.derived(kind), *operands)

    def _frechet(self, x: Array, direction: Array, t: Array | None = None) -> Array:
        return self._run("frechet", x, t, direction)[1]

    def _zeros(self, *shape: int) -> Array:
        return self.ops.xp.zeros(shape, dtype=self.a.dtype, device=self.ops.device)

    def _dual(self, x: Array, dx: Array) -> tuple[Array, Array]:
        """[[X, dX / s], [0, X]] and s, which keeps the size of dX out of the scaling."""
        unit, exponent = normalise(self.ops, dx)
        dual = self.ops.block([x, unit], [self._zeros(self.n, self.n), x])
        return dual, self.ops.power_of_two(exponent)

    def _second_frechet(self, x: Array, first: Array, second: Array) -> Array:
        """The derivative of L(X, first) in the direction `second`."""
        (dual, scale), zero = self._dual(x, first), self._zeros(self.n, self.n)
        direction = self.ops.block([second, zero], [zero, second])
        return self._frechet(dual, direction)[..., : self.n, self.n :] * scale

    def _psi_derivative(self, x: Array, left: Array, right: Array | None) -> Array:
        """The derivative of psi_k(X) right in the direction `left`; None is the identity.

        psi_k(X) B is the last block column of exp([[X, B, 0], [0, 0, 2I], ..., [0, 0, 0]]).
        """
        ops, n, k = self.ops, self.n, self.task.k
        right, exponent = normalise(ops, ops.eye(x) if right is None else right)
        r = right.shape[-1]
        chain = self._zeros(r, r)
        if k > 1:
            chain = ops.table(np.diag(np.repeat(np.arange(2.0, k + 1), r), r), x)
            right = self.ops.block([right, self._zeros(n, (k - 1) * r)])
        below = self._zeros(k * r, n)
        m = self.ops.block([x, right], [below, chain])
        direction = self.ops.block(
            [left, self._zeros(n, k * r)], [below, self._zeros(k * r, k * r)]
        )
        return self._frechet(m, direction)[..., :n, -r:] * ops.power_of_two(exponent)

    def _hold_derivative(self, x: Array, dx: Array, b: Array) -> Array:
        """The derivative of psi_1(X) B, through whichever block matrix is smaller."""
        if b.shape[-1] <= self.n:
            return self._psi_derivative(x, dx, b)
        return self.ops.matmul(self._psi_derivative(x, dx, None), b)

    def _hold_pullback(self, x: Array, g: Array, b: Array) -> Array:
        """The gradient in X of <G, psi_1(X) B>."""
        ops, n, r = self.ops, self.n, b.shape[-1]
        if r > n:
            return self._psi_derivative(ops.adjoint(x), ops.matmul(g, ops.adjoint(b)), None)
        unit, exponent = normalise(ops, b)
        below = self._zeros(r, n + r)
        m = self.ops.block([x, unit], [below])
        direction = self.ops.block([self._zeros(n, n), g], [below])
        return self._frechet(ops.adjoint(m), direction)[..., :n, :n] * ops.power_of_two(exponent)

    def _noise_derivative(self, x: Array, dx: Array, q: Array) -> Array:
        """The derivative of Qd at t = 1: a block of Qd for the dual system, as stable as X is."""
        (dual, scale), zero = self._dual(x, dx), self._zeros(self.n, self.n)
        qd = self._run("noise", dual, None, self.ops.block([zero, q], [q, zero]))[1]
        return qd[..., : self.n, : self.n] * scale

    def _pullback_derivative(self, dx: Array) -> Array:
        """The derivative of `noise_pullback`, from the dual system likewise."""
        (dual, scale), zero = self._dual(self.a, dx), self._zeros(self.n, self.n)
        crossed = [self.ops.block([zero, y], [y, zero]) for y in self.others]
        return self._run("noise_pullback", dual, None, *crossed)[0][..., self.n :, : self.n] * scale

    def _rates(self) -> Arrays:
        """Each result's derivative in t. Closed forms do not cancel on stiff systems."""
        ops, kind, a, t = self.ops, self.task.kind, self.a, self.t
        if kind == "phi":
            return (self._psi_derivative(t * a, a, None),)
        (e,) = self._run("expm", a, t)
        rate = ops.matmul(a, e)
        if not self.others:
            return (rate,)
        if kind == "frechet":
            return rate, self._second_frechet(t * a, self.others[0], a)
        image = ops.matmul(e, self.others[0])
        return rate, image if kind == "hold" else ops.hermitian(ops.matmul(image, ops.adjoint(e)))

    def tangent(self, da: Array | None, dt: Array | None, *others: Array | None) -> Arrays:
        """The results' tangents, from the operands'."""
        shapes = self.task.page_shapes(*self.operands)
        batch = batch_shape(*self.operands, da, dt, *others)
        parts: list[Sequence[Array | None]] = []
        if self.n and da is not None:
            parts.append(self._tangent_in_a(da))
        if self.n and dt is not None:
            parts.append([dt * rate for rate in self._rates()])
        for i, other in enumerate(others):  # every task is linear in each further operand
            if self.n and other is not None:
                swapped = [*self.others[:i], other, *self.others[i + 1 :]]
                linear = self._run(self.task.kind, self.a, self.t, *swapped)[-1]
                parts.append([None] * (len(shapes) - 1) + [linear])
        sums = [_sum(*[part[i] for part in parts]) for i in range(len(shapes))]
        return tuple(
            self.ops.spread(self._zeros(*shape) if total is None else total, batch)
            for total, shape in zip(sums, shapes, strict=True)
        )

    def _tangent_in_a(self, da: Array) -> Arrays:
        kind, t = self.task.kind, self.t
        if kind == "noise_pullback":
            return (self._pullback_derivative(da),)
        dx = _scaled(t, da)
        if kind == "phi":
            return (self._psi_derivative(_scaled(t, self.a), dx, None),)
        de = self._frechet(self.a, dx, t)
        if not self.others:
            return (de,)
        x, other = _scaled(t, self.a), self.others[0]
        if kind == "frechet":
            return de, self._second_frechet(x, other, dx)
        derivative = self._hold_derivative if kind == "hold" else self._noise_derivative
        return de, _scaled(t, derivative(x, dx, other))

    def adjoint(self, wanted: Sequence[Shape | None], *cotangents: Array | None) -> Arrays:
        """The operands' gradients in the shapes wanted, from the results' cotangents."""
        ops = self.ops
        found: list[Array | None] = [None] * len(self.operands)
        if self.n and wanted[0]:
            found[0] = self._adjoint_in_a(*cotangents)
        if self.n and wanted[1]:
            pairs = zip(self._rates(), cotangents, strict=True)
            found[1] = _sum(*[ops.total(ops.conj(rate) * g) for rate, g in pairs if g is not None])
        for i in range(2, len(found)):
            if self.n and wanted[i] and cotangents[-1] is not None:
                found[i] = self._adjoint_in_other(i, cotangents[-1])
        return tuple(
            None if shape is None else self._unbroadcast(g, shape)
            for g, shape in zip(found, wanted, strict=True)
        )

    def _adjoint_in_a(self, first: Array | None, second: Array | None = None) -> Array | None:
        ops, kind, t = self.ops, self.task.kind, self.t
        conj_t = None if t is None else ops.conj(t)
        parts = []
        if first is not None:
            if kind == "noise_pullback":  # its Jacobian is a Hessian, and so symmetric
                return self._pullback_derivative(first)
            if kind == "phi":
                parts.append(self._psi_derivative(ops.adjoint(_scaled(t, self.a)), first, None))
            else:
                parts.append(self._frechet(ops.adjoint(self.a), first, conj_t))
        if second is not None:
            x, other = _scaled(t, self.a), self.others[0]
            if kind == "frechet":
                parts.append(self._second_frechet(ops.adjoint(x), ops.adjoint(other), second))
            elif kind == "hold":
                parts.append(_scaled(conj_t, self._hold_pullback(x, second, other)))
            else:
                parts.append(_scaled(t, self._run("noise_pullback", x, None, other, second)[0]))
        return _scaled(conj_t, _sum(*parts))

    def _adjoint_in_other(self, position: int, g: Array) -> Array:
        ops, kind = self.ops, self.task.kind
        if kind != "noise_pullback":
            conj_t = None if self.t is None else ops.conj(self.t)
            return self._run(kind, ops.adjoint(self.a), conj_t, g)[1]
        # <G, Qd(A, Q)> = <Qd(A^H, G), Q>
        if position == 2:
            return self._noise_derivative(ops.adjoint(self.a), ops.adjoint(g), self.others[1])
        return self._noise_derivative(self.a, g, self.others[0])

    def _unbroadcast(self, g: Array | None, shape: Shape) -> Array:
        """Sum a gradient over the axes along which its operand was broadcast."""
        xp = self.ops.xp
        if g is None:
            return self._zeros(*shape)
        if g.ndim > len(shape):
            g = xp.sum(g, axis=tuple(range(g.ndim - len(shape))))
        axes = tuple(i for i, size in enumerate(shape) if size == 1 and g.shape[i] != 1)
        return xp.sum(g, axis=axes, keepdims=True) if axes else g
