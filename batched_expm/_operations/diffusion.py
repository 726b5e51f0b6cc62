"""E and Gd, the lower triangular factor of Qd for Q = G G^H, without forming Qd.

`Task.k` says which pivots can bring on the floor of `floor_of`: those of the first n / k states,
or none if it is 0. It is 1 for users, and doubles with each dual system that a derivative forms.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods.factor import (
    Pivoted,
    add_floor,
    floor_between,
    floor_of,
    floor_sizes,
    triangularise,
    turned,
)
from .._methods.legendre import legendre_columns, root_of_step
from .._methods.recipe import Needs
from .._methods.scaling import row_norms
from .base import MATRIX, STEP, TRANSITION, Operand, Point, Task, total
from .expm import EXPM
from .integral import IntegralFlow

# Up to this order the polynomial for E reaches every entry, so that all runs find the same Gd.
_LONGEST_SHORT_CHAIN = 12


def largest_sources(ops: Arithmetic, e: Array, factor: Array, before: Array | None = None) -> Array:
    """The largest |E| |Gd| of any step so far, for `floor_sizes`."""
    found = ops.matmul(ops.xp.abs(e), ops.xp.abs(factor))
    return found if before is None else ops.xp.maximum(found, before)


def judged_states(task: Task, n: int) -> int:
    """How many of the first pivots can bring on the floor."""
    return n // task.k if task.k else 0


def is_steep(ops: Arithmetic, t: Array, moved: Array, sizes: Array) -> Array:
    """The pages in which some variance grows faster than t^16, as far down a chain at a short step.

    `moved` is E G, and `sizes` are those of Gd's rows. As a rule dQd = (EG) (EG)^H dt, which does
    not cancel where A is stiff. But the far entries of EG are not as accurate as the rows of Gd
    that divide them. So a steep page takes its change of t from `move_t_into_system`.
    """
    rates = ops.xp.sqrt(ops.xp.abs(t)) * row_norms(ops, moved)
    return ops.xp.any(rates > 4 * sizes, axis=-2, keepdims=True)


def move_t_into_system(at: Point, tangents: Arrays, pages: Array) -> Arrays:
    """dA, dt / t and dG, where a change of t is one of A by A dt / t, and of G by G dt / 2t.

    Only these `pages` are changed, and none of them may have t = 0.
    """
    ops, (a, t, g), (da, dt, dg) = at.ops, at.operands[:3], tangents
    rate = dt * ops.cast(pages, t) / ops.xp.where(pages, t, ops.number(1, t))
    return total(da, rate * a), rate, total(dg, (0.5 * rate) * g)


def columns_entries(operands: Arrays) -> int:
    """About how many entries a page's Legendre columns have."""
    n, r = operands[2].shape[-2:]
    return int(n * min(n, r) * (min(n, 24) + 8))


class DualSystem(NamedTuple):
    """The system ([[A, 0], [dA / s, A]], [G; dG / s]), whose square roots are [M; dM / s].

    So its factor is [[L, 0], [dR / s, .]], where dQd = dR L^H + L dR^H.
    """

    operands: Arrays
    scale: Array  # s
    factor: Pivoted
    change: Array  # dR
    floor: Array

    @classmethod
    def of(
        cls, at: Point, da: Array | None, dg: Array | None, own: Array | None = None
    ) -> "DualSystem":
        """`own` is the Gd of this point, if the caller has it."""
        ops, n, (a, t, g) = at.ops, at.n, at.operands[:3]
        da = at.zeros(n, n) if da is None else da
        dg = at.zeros(*g.shape[-2:]) if dg is None else dg
        scale = at.dual(a, t * da)[1]
        operands = (
            ops.block([a, at.zeros(n, n)], [da / scale, a]),
            t,
            ops.block([g], [dg / scale]),
        )
        both = at.run(DIFFUSION, *operands, k=2 * at.task.k)[1]
        plain = at.run(DIFFUSION, *map(ops.detach, (a, t, g)), k=0)[1]
        # See `DiffusionReverse` for why the factor must be the very one that the user got.
        if at.task.k != 1:
            own = both[..., :n, :n]
        elif own is None:
            own = at.run(DIFFUSION, a, t, g)[1]
        factor = Pivoted.of(ops, own)
        floor = floor_between(ops, plain, ops.detach(own), judged_states(at.task, n))
        change = both[..., n:, :n] * scale
        if at.task.k == 1 and n > _LONGEST_SHORT_CHAIN:
            change = turned(ops, change, ops.detach(both[..., :n, :n]), ops.detach(own))
        return cls(operands, scale, factor, change, floor)

    def tangent(self, change: Array) -> Array:
        """dL from dR. The floor adds floor^2 diag(dQd), whose dR is diag(...) L^-H / 2."""
        ops, factor = self.factor.ops, self.factor
        rows = factor.inverse_sizes * ops.power_of_two(-factor.exponent)
        halves = ops.xp.sum(ops.conj(factor.factor * rows) * change, axis=-1, keepdims=True)
        sizes = ops.xp.where(rows > 0, rows, ops.number(1, rows))
        inverse = ops.adjoint(factor.solve((self.floor**2 / sizes) * ops.eye(change)))
        return factor.tangent(change + ops.real(halves) * inverse)


class Diffusion(IntegralFlow):
    name = "diffusion"
    operands = (MATRIX, STEP, Operand("G", "nr"))
    results = (TRANSITION, Operand("Gd", "nn"))
    needs = Needs(series=2, far_rows=True)
    matrices = 13
    saves_results = True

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
        floor = floor_of(ops, factor, sizes, judged_states(task, a.shape[-1]))
        if ops.maybe(floor > 0):
            factor = xp.where(floor > 0, add_floor(ops, factor, floor * sizes).factor, factor)
        return ops.set_nan(backwards, taylor.join(e)), ops.set_nan(backwards, factor)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """See `is_steep` for the two ways in which t moves Gd."""
        ops, xp, (a, t, g), (da, dt, dg) = at.ops, at.ops.xp, at.operands, tangents
        factor = None
        if dt is not None:
            e, factor = at.run(self, a, t, g)  # `EXPM` may take too low a degree for far entries
            moved, sizes = ops.matmul(e, g), row_norms(ops, ops.detach(factor))
            steep = is_steep(ops, ops.detach(t), ops.detach(moved), sizes)
            da, _, dg = move_t_into_system(at, tangents, steep)
            moved = xp.where(steep, ops.number(0, moved), moved)
        dual = DualSystem.of(at, da, dg, factor)
        change = dual.change
        if dt is not None:
            change = change + (0.5 * dt) * ops.matmul(moved, ops.adjoint(dual.factor.solve(moved)))
        return *EXPM.tangent(at, tangents), dual.tangent(change)

    def pull_back(
        self, at: Point, operands: Arrays, wanted: Sequence[bool], cotangents: Arrays
    ) -> Arrays:
        factor = None
        if cotangents[1] is not None and at.task.k == 1:
            saved = at.results if at.task.operation is self else ()
            factor = at.ops.detach((saved or at.run(self, *operands))[1])
        return super().pull_back(at, operands, wanted, (*cotangents, factor))


DIFFUSION = Diffusion()
