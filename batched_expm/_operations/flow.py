"""What the functions of X = tA share: one fused reverse operation each, and its derivatives."""

from collections.abc import Sequence

from .._arithmetic import Array, Arrays, batch_shape
from .base import Operand, Operation, Point, times, total
from .reverse import Reverse


class Flow(Operation):
    """A function f(tA) of operands (A, t), or f(tA, tM) of operands (A, t, M) that is linear in M.

    In the second case the first result is E, and the last does depend on M.
    """

    reverse: "FlowReverse"

    def doubled(self, at: Point, m: Array) -> Array:
        """M, or the last result's cotangent, for the dual system of `Point.dual`."""
        return at.block_diagonal(m)

    def change_of_gradient(self, grad_m: Array) -> Array:
        """The derivative of the gradient in M, out of that gradient for the dual system."""
        rows, columns = grad_m.shape[-2:]
        return grad_m[..., : rows // 2, columns // 2 :]

    def pull_back(
        self, at: Point, operands: Arrays, wanted: Sequence[bool], cotangents: Arrays
    ) -> Arrays:
        """The wanted gradients at other operands, each in its operand's shape."""
        return self.reverse.pull_back(at, operands, wanted, cotangents)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        return self.pull_back(at, at.operands, wanted, cotangents)


def direction(operand: Array, t: Array | None, change: Array | None, dt: Array | None) -> Array:
    """The tangent of t times an operand."""
    return total(times(t, change), None if dt is None else dt * operand)


class FlowReverse(Reverse):
    """It needs the last result's cotangent."""

    forward: Flow

    def __init__(self, forward: Flow, saved: tuple[Operand, ...] = ()) -> None:
        super().__init__(forward, saved)
        last = len(self.operands) - len(saved) - 1
        self.operands = tuple(
            x._replace(optional=False) if i == last else x for i, x in enumerate(self.operands)
        )

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """Let P stand for each of A and M, and let g_P be the gradient of <G, f> in Y = tP, as if t
        were 1. Then

            grad_P = conj(t) g_P,                   grad_t = the sum of <P, g_P>,

        and by the product rule, with dY = t dP + dt P,

            d grad_P = conj(t) dg_P + conj(dt) g_P,    d grad_t = the sum of <dP, g_P> + <P, dg_P>.

        `_gradients` gives the g_P, and `_gradient_changes` the dg_P.
        """
        (a, t, *others), cotangents = self.split(at.operands)
        ops, (da, dt, *changes) = at.ops, tangents
        ps, dps, batch = (a, *others), (da, *changes), batch_shape(*at.operands)
        ys = [ops.spread(times(t, p), batch) for p in ps]
        dys = [direction(p, t, dp, dt) for p, dp in zip(ps, dps, strict=True)]
        dgs = self._gradient_changes(at, ys, dys)
        gs: Arrays = (None,) * len(ps)
        if dt is not None or wanted[1]:
            gs = self._gradients(at, ys, cotangents)
        conj_t, found, grad_t = None if t is None else ops.conj(t), [], None
        for p, dp, g, dg in zip(ps, dps, gs, dgs, strict=True):
            found.append(total(times(conj_t, dg), None if dt is None else ops.conj(dt) * g))
            for x, y in ((dp, g), (p, dg)) if wanted[1] else ():
                grad_t = total(grad_t, None if x is None or y is None else ops.inner(x, y))
        return found[0], grad_t, *found[1:]

    def _gradients(self, at: Point, products: Sequence[Array], cotangents: Arrays) -> Arrays:
        """The gradients in X = tA and in tM, which are those in A and M at t = 1."""
        x, *others = products
        wanted = [True, False, *[True] * len(others)]
        grad_x, _, *grad_others = self.forward.pull_back(
            at, (x, at.one(), *others), wanted, cotangents
        )
        return grad_x, *grad_others

    def _gradient_changes(
        self, at: Point, products: Sequence[Array], directions: Arrays | list[Array]
    ) -> Arrays:
        """The derivatives of `_gradients`.

        The gradients are power series in X^H. The dual's adjoint is [[X^H, dX^H / s], [0, X^H]].
        So at the dual system, their upper right blocks are their derivatives along dX, over s. As f
        is linear in M, the gradient in M does not depend on M, and that in X is linear in it.
        """
        flow, n, (x, *others), (dx, *changes) = self.forward, at.n, products, directions
        *first, last = self.split(at.operands)[1]
        grad_x, grad_others = None, [None] * len(others)
        if dx is not None:
            dual, scale = at.dual(x, dx)
            batch = batch_shape(dual)
            doubled = [at.ops.spread(flow.doubled(at, m), batch) for m in others]
            cotangents = (
                *[g if g is None else at.block_diagonal(g) for g in first],
                flow.doubled(at, last),
            )
            grad_dual, *grad_doubled = self._gradients(at, [dual, *doubled], cotangents)
            grad_x = grad_dual[..., :n, n:] * scale
            grad_others = [flow.change_of_gradient(g) * scale for g in grad_doubled]
        for change in changes:
            if change is not None:
                grad_x = total(grad_x, self._gradients(at, [x, change], (None, last))[0])
        return grad_x, *grad_others
