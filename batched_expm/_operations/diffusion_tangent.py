"""The tangent of Gd, by the steps that found Gd. It is the transpose of `DiffusionReverse`."""

from collections.abc import Callable, Sequence

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods.factor import Factored, Pivoted, add_floor, floor_of, floor_sizes, triangularise
from .._methods.legendre import legendre_columns, legendre_tangent, root_of_step
from .._methods.scaling import ldexp, row_norms
from .base import Operand, Operation, Point, Task, total
from .diffusion import DIFFUSION, Diffusion, is_steep, largest_sources
from .diffusion_reverse import DIFFUSION_REVERSE
from .diffusion_second import gradient_of_tangent, second_tangent


class DiffusionTangent(Operation):
    """(A, t, G, their tangents, E, Gd) -> dGd. The last two are saved, as in `DiffusionReverse`."""

    name = "diffusion_tangent"
    operands = (
        *DIFFUSION.operands,
        *(Operand(f"tangent_{x.name}", x.axes, optional=True) for x in DIFFUSION.operands),
        *DIFFUSION.results,
    )
    results = (Operand("tangent_Gd", "nn"),)
    needs, matrices = DIFFUSION_REVERSE.needs, DIFFUSION_REVERSE.matrices

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return DIFFUSION_REVERSE.scratch_entries(task, operands)

    def sample(self, draw: Callable[..., Array], n: int, width: int = 1) -> Arrays:
        a, t, g, da, dg, factor = DIFFUSION_REVERSE.sample(draw, n)
        return a, t, g, da, t, dg, draw(n, n), factor

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Beside each factor L goes a dR with dQ = dR L^H + L dR^H.

        A triangularisation M = L W takes dM to dR = dM W^H, so a doubling is

            dR <- [dR, E dR + dE L] W^H,    dE <- E dE + dE E.

        `Pivoted.tangent` then gives dGd, by the only solve.
        """
        (a, t, g, da, dt, dg, e, given), xp, product = operands, ops.xp, ops.matmul
        da, dg = (xp.zeros_like(x) if dx is None else dx for x, dx in ((a, da), (g, dg)))
        if dt is not None:
            moved = product(e, g)
            steep = is_steep(ops, t, moved, row_norms(ops, given))
            rate = dt * ops.cast(steep, t) / xp.where(steep, t, ops.number(1, t))
            da, dg = da + rate * a, dg + (0.5 * rate) * g

        def reflected(found: Factored, dm: Array) -> Arrays:
            return found.factor, product(dm, ops.adjoint(found.orthonormal))

        def double(e: Array, factor: Array, dr: Array, de: Array, sources: Array) -> Arrays:
            found = triangularise(ops, ops.block([factor, product(e, factor)]), True)
            both = reflected(found, ops.block([dr, product(e, dr) + product(de, factor)]))
            return *both, product(e, de) + product(de, e), largest_sources(ops, e, factor, sources)

        taylor = self.taylor(task, ops, a, t)
        if g.shape[-1] > a.shape[-1]:
            g, dg = reflected(triangularise(ops, g, True), dg)
        dx, root = ldexp(ops, t * da, -taylor.squarings), root_of_step(taylor, t)
        first = triangularise(ops, legendre_columns(taylor, g), True)
        factor, dr = (root * x for x in reflected(first, legendre_tangent(taylor, g, dx, dg)))
        start, (de,) = taylor.start(dx)
        companions = factor, dr, de, largest_sources(ops, start.x, factor)
        factor, dr, _, sources = taylor.square(start, companions, double)[1]

        sizes, eye = floor_sizes(ops, factor, sources), ops.eye(a)
        floor, pivoted = floor_of(ops, factor, sizes), Pivoted.of(ops, given)
        if ops.maybe(floor > 0):  # it moves with the norm of each row
            units = factor / xp.where(sizes > 0, sizes, ops.number(1, sizes))
            growth = ops.real(xp.sum(ops.conj(units) * dr, axis=-1, keepdims=True))
            found = add_floor(ops, factor, floor * sizes, True)
            dr = xp.where(floor > 0, reflected(found, ops.block([dr, floor * growth * eye]))[1], dr)
            factor = xp.where(floor > 0, found.factor, factor)
        if (gap := pivoted.gap_to(factor)) is not None:  # this keeps dR L^H
            dr = dr + product(dr, ops.adjoint(pivoted.solve(gap)))
        if dt is not None:  # dQ = M M^H dt, where M is E G with its share of the floor
            m = ops.fill(steep, 0, ops.block([moved, floor * row_norms(ops, moved) * eye]))
            dr = dr + (0.5 * dt) * product(m, ops.adjoint(pivoted.solve(m)))
        return (pivoted.tangent(dr),)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """It is linear in the tangents that it takes."""
        operands, first, saved = at.operands[:3], at.operands[3:6], at.operands[6:]
        second, changes, linear = tangents[:3], tangents[3:6], None
        if any(x is not None for x in changes):
            (linear,) = at.run(self, *operands, *changes, *saved)
        if all(x is None for x in second):
            return (linear,)
        return (total(linear, second_tangent(at, operands, first, second)),)

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        batch = batch_shape(*at.operands)
        operands = tuple(at.ops.spread(x, batch) for x in at.operands[:3])
        in_operands: Arrays = (None, None, None)
        in_tangents = in_operands
        if any(wanted[:3]):
            in_operands = gradient_of_tangent(at, operands, at.operands[3:6], None, *cotangents)
        if any(wanted[3:6]):
            in_tangents = DIFFUSION.pull_back(at, operands, wanted[3:6], (None, *cotangents))
        return *in_operands, *in_tangents, None, None


Diffusion.forward_mode = DIFFUSION_TANGENT = DiffusionTangent()
