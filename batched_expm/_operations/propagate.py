"""The states x[k] = Ad[k] x[k-1] + Bd[k] u[k] + Gd[k] z[k] from x[-1] = x0, and their reverse.

An absent Bd or Gd is the identity.
"""

from collections.abc import Callable, Sequence
from itertools import zip_longest

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .base import TRANSITION, Operand, Point, Task, total
from .time_loop import LoopReverse, TimeLoop, delayed, flatten, unflatten, with_steps

START = Operand("x0", "n", lacks_time=True, shorthand="entries")


def apply(ops: Arithmetic, m: Array | None, y: Array | None) -> Array:
    """m[k] y[k] for matrices (..., T, rows, columns). A constant one is not repeated."""
    if m is None or y is None:
        return y
    if m.shape[-3] == 1:
        return ops.matmul(y, m[..., 0, :, :].mT)
    return ops.matmul(m, y[..., None])[..., 0]


def _adjoints(ops: Arithmetic, m: Array | None, n: int) -> Array:
    return m if m is None else ops.adjoint(unflatten(ops, m, n))


class Propagate(TimeLoop):
    name = "propagate"
    operands = (
        TRANSITION,
        START,
        Operand("Bd", "nr", optional=True),
        Operand("u", "r", optional=True),
        Operand("Gd", "nq", optional=True),
        Operand("z", "q", optional=True),
    )
    results = (Operand("x", "n"),)
    products = 2
    saves_results = True

    def pages_fit(self, operands: Arrays) -> bool:
        pairs, n = zip(operands[2::2], operands[3::2], strict=True), self.order(operands)
        alone = [y for m, y in pairs if m is None and y is not None]
        return super().pages_fit(operands) and all(y.shape[-1] == n for y in alone)

    def width(self, operands: Arrays) -> int:
        """The number of inputs. The kernel has room for that many draws too, or for n."""
        sizes = self.sizes(operands)
        draws = sizes.get("q", 0)
        return int(max(1, sizes.get("r", 1), draws if draws > sizes["n"] else 1))

    def sample(self, draw: Callable[..., Array], n: int, width: int = 2) -> Arrays:
        return (
            draw(5, n * n) / n,
            draw(1, n),
            draw(1, n * width),
            draw(5, width),
            draw(5, n),
            draw(1, 1),
        )

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Step by step. Joining steps would multiply Ad by Ad, which is unstable where that is far
        from normal.
        """
        xp, n, (ad, x0, *inputs) = ops.xp, self.order(operands), operands

        def step(state: Arrays, ad: Array, *inputs: Array) -> tuple[Arrays, Arrays]:
            products = (ad, state[0]), inputs[:2], inputs[2:]
            x = total(*[apply(ops, unflatten(ops, m, n), y) for m, y in products])
            return (x,), (x,)

        start = (ops.spread(x0, batch_shape(*operands)),)
        (x,) = ops.scan(self.steps(operands), step, start, (ad, *inputs))
        return (ops.set_nan(~xp.all(xp.isfinite(x), axis=-1, keepdims=True), x),)

    def previous(self, at: Point) -> Array:
        """x[k-1]."""
        return delayed(at.ops, at.operands[1], at.run(self, *at.operands)[0])

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """The same recurrence, driven by dM y + M dy for each of its products M y.

        A run takes two such terms, of which only the first may be wider than the state.
        """
        (ad, _, bd, u, gd, z), (d_ad, d_x0, d_bd, du, d_gd, dz) = at.operands, tangents
        steps, rest = self.steps(at.operands), at.zeros(1, at.n)

        def terms(*pairs: tuple[Array, Array, Array]) -> list[Arrays]:
            return [(m, with_steps(at.ops, y, steps)) for d, m, y in pairs if d is not None]

        previous = None if d_ad is None else self.previous(at)
        wide = terms((d_bd, d_bd, u), (du, bd, du))
        narrow = terms((d_ad, d_ad, previous), (d_gd, d_gd, z), (dz, gd, dz))
        found, start = None, rest if d_x0 is None else d_x0
        for first, second in zip_longest(wide, narrow, fillvalue=(None, None)):
            found, start = total(found, at.run(self, ad, start, *first, *second)[0]), rest
        if found is None:
            return at.run(self, ad, start, None, None, None, with_steps(at.ops, rest, steps))
        return (found,)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        x = None
        if wanted[0]:
            (x,) = at.results or at.run(self, *at.operands)
            x = at.ops.detach(x)
        return PROPAGATE_REVERSE.pull_back(at, at.operands, wanted, (*cotangents, x))


class PropagateReverse(LoopReverse):
    """w[k] = G[k] + Ad[k+1]^H w[k+1] is the gradient in the sum that makes x[k].

    A product M[k] y[k] in that sum gives M the gradient w[k] y[k]^H, and y the gradient
    M[k]^H w[k].
    """

    def shapes(self, task: Task, operands: Arrays) -> list[Shape | None]:
        shapes = super().shapes(task, operands)
        if operands[-2] is None or (shapes[0] and operands[-1] is None):
            raise TypeError(f"{self.name} needs grad_x, and for the gradient in Ad also x")
        return shapes

    def sample(self, draw: Callable[..., Array], n: int, width: int = 2) -> Arrays:
        return *PROPAGATE.sample(draw, n, width), draw(5, n), draw(5, n)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        (ad, x0, *inputs, g, x), n, steps = operands, self.order(operands), self.steps(operands)
        wanted = self.shapes(task, operands)

        def step(later: Arrays, ad: Array, g: Array) -> tuple[Arrays, Arrays]:
            w = g + later[0]
            return (apply(ops, _adjoints(ops, ad, n), w),), (w,)

        rest = (ops.spread(ops.xp.zeros_like(x0), batch_shape(*operands)),)
        (w,) = ops.scan(steps, step, rest, (ad, g), backwards=True)

        def outer(m: Array, y: Array) -> Array:
            y = ops.conj(with_steps(ops, y, steps))
            if m.shape[-2] == 1:
                return flatten(ops, ops.matmul(w.mT, y)[..., None, :, :])
            return flatten(ops, w[..., :, None] * y[..., None, :])

        found = [
            wanted[0] and outer(ad, delayed(ops, x0, with_steps(ops, x, steps))),
            wanted[1] and apply(ops, _adjoints(ops, ad[..., :1, :], n), w[..., :1, :]),
        ]
        for i, m, y in zip((2, 4), inputs[::2], inputs[1::2], strict=True):
            found.append(wanted[i] and outer(m, y))
            found.append(wanted[i + 1] and apply(ops, _adjoints(ops, m, n), w))
        return tuple(found)

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """The product rule on w y^H and M^H w, where y is x[k-1] for M = Ad.

        The parts w dy^H and dM^H w are the gradients of a product dM dy. The parts with dw are
        the gradients for the cotangent dAd[k+1]^H w[k+1].
        """
        ops, forward, ((ad, x0, *inputs), (g,)) = (
            at.ops,
            self.forward_point(at),
            self.split(at.operands),
        )
        steps, rest, (d_ad, d_x0, *changes) = self.steps(at.operands), at.zeros(1, at.n), tangents

        def gradients_of_product(m: Array, y: Array, dm: Array, dy: Array, *wants: bool) -> Arrays:
            in_m, in_y = wants[0] and dy is not None, wants[1] and dm is not None
            if not (in_m or in_y):
                return None, None
            product = m if dm is None else dm, y if dy is None else dy
            mask = False, False, in_m, in_y, False, False
            return self.pull_back(at, (ad, rest, *product, None, None), mask, (g, None))[2:4]

        d_previous = ops.spread(at.zeros(steps, at.n), batch_shape(*at.operands))
        if wanted[0]:
            d_previous = d_previous + delayed(ops, total(d_x0, rest), forward.push(tangents)[0])
        in_ad, moved = gradients_of_product(ad, None, d_ad, d_previous, wanted[0], True)
        found = [in_ad, None if moved is None else moved[..., :1, :]]
        for i in 0, 2:
            pair = *inputs[i : i + 2], *changes[i : i + 2]
            found += gradients_of_product(*pair, *wanted[i + 2 : i + 4])
        if moved is None:
            return tuple(found)
        if found[1] is not None:
            found[1] = ops.sum_to(found[1], x0.shape)
        through_w = PROPAGATE.adjoint(forward, wanted, (ops.block([moved[..., 1:, :]], [rest]),))
        return tuple(map(total, found, through_w))


PROPAGATE = Propagate()
PROPAGATE_REVERSE = PropagateReverse(PROPAGATE, saved=PROPAGATE.results)
