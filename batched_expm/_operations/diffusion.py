"""E and Gd, the lower triangular factor of Qd for Q = G G^H, without forming Qd.

Its first derivatives follow the value's own reflections, forwards in diffusion_tangent.py and
backwards in diffusion_reverse.py. Higher ones go through Qd, in diffusion_second.py.
"""

from collections.abc import Sequence

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods.factor import add_floor, floor_of, floor_sizes, triangularise
from .._methods.legendre import legendre_columns, root_of_step
from .._methods.recipe import Needs
from .._methods.scaling import row_norms
from .base import MATRIX, STEP, TRANSITION, Operand, Operation, Point, Task
from .expm import EXPM
from .integral import IntegralFlow


def largest_sources(ops: Arithmetic, e: Array, factor: Array, before: Array | None = None) -> Array:
    """The largest |E| |Gd| of any step so far, for `floor_sizes`."""
    found = ops.matmul(ops.xp.abs(e), ops.xp.abs(factor))
    return found if before is None else ops.xp.maximum(found, before)


def is_steep(ops: Arithmetic, t: Array, moved: Array, sizes: Array) -> Array:
    """The pages in which some variance grows faster than t^16, as far down a chain at a short step.

    `moved` is E G, and `sizes` are those of Gd's rows. As a rule dQd = (EG) (EG)^H dt, which does
    not cancel where A is stiff. But the far entries of EG are not as accurate as the rows of Gd
    that divide them. So a steep page takes a change of t as one of A by A dt / t, and of G by
    G dt / 2t. So does a page with a row so small that its entries of E or EG may have underflowed.
    """
    xp, precision = ops.xp, ops.precision(sizes)
    rates = xp.sqrt(xp.abs(t)) * row_norms(ops, moved)
    least = 2.0**precision.min_exponent / precision.roundoff
    faint = (sizes > 0) & (sizes < least * ops.at_least(xp.max(sizes, axis=-2, keepdims=True), 1))
    return xp.any((rates > 4 * sizes) | faint, axis=-2, keepdims=True)


def columns_entries(operands: Arrays) -> int:
    """About how many entries a page's Legendre columns have."""
    n, r = operands[2].shape[-2:]
    return int(n * min(n, r) * (min(n, 24) + 8))


class Diffusion(IntegralFlow):
    name = "diffusion"
    operands = (MATRIX, STEP, Operand("G", "nr", shorthand="column"))
    results = (TRANSITION, Operand("Gd", "nn"))
    needs = Needs(series=2, far_rows=True)
    matrices = 13
    saves_results = True
    forward_mode: Operation  # `DiffusionTangent`

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return super().scratch_entries(task, operands) + columns_entries(operands)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Gd(2h) is the triangular factor of [Gd, E Gd]."""
        (a, t, g), xp = operands, ops.xp
        backwards = ops.real(t) < 0
        taylor = self.taylor(task, ops, a, xp.where(backwards, ops.number(0, t), t))
        g = triangularise(ops, g).factor if g.shape[-1] > a.shape[-1] else g
        factor = triangularise(ops, legendre_columns(taylor, g)).factor * root_of_step(taylor, t)

        def double(e: Array, factor: Array, sources: Array) -> Arrays:
            doubled = triangularise(ops, ops.block([factor, ops.matmul(e, factor)])).factor
            return doubled, largest_sources(ops, e, factor, sources)

        start = taylor.start()[0]
        e, (factor, sources) = taylor.square(
            start, (factor, largest_sources(ops, start.x, factor)), double
        )
        sizes = floor_sizes(ops, factor, sources)
        floor = floor_of(ops, factor, sizes)
        if ops.maybe(floor > 0):
            factor = xp.where(floor > 0, add_floor(ops, factor, floor * sizes).factor, factor)
        return ops.set_nan(backwards, taylor.join(e)), ops.set_nan(backwards, factor)

    def change_of_factor(self, at: Point, operands: Arrays, tangents: Arrays) -> Array:
        """dGd at these operands."""
        saved = map(at.ops.detach, at.run(self, *operands))
        return at.run(self.forward_mode, *operands, *tangents, *saved)[0]

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        return *EXPM.tangent(at, tangents), self.change_of_factor(at, at.operands, tangents)

    def pull_back(
        self, at: Point, operands: Arrays, wanted: Sequence[bool], cotangents: Arrays
    ) -> Arrays:
        factor = None
        if cotangents[1] is not None:
            saved = at.results if at.task.operation is self else ()
            factor = at.ops.detach((saved or at.run(self, *operands))[1])
        return super().pull_back(at, operands, wanted, (*cotangents, factor))


DIFFUSION = Diffusion()
