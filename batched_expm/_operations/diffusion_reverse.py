"""The gradients of E and Gd in one pass, and the derivatives of those gradients."""

from collections.abc import Callable, Sequence
from math import sqrt

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods.factor import (
    Pivoted,
    add_floor,
    floor_of,
    floor_sizes,
    pivots,
    triangularise,
)
from .._methods.legendre import legendre_columns, reverse_legendre, root_of_step
from .._methods.recipe import Needs
from .._methods.scaling import ldexp, normalise
from .._methods.squaring import Split, square_once
from .base import Operand, Point, Task, total
from .diffusion import (
    DIFFUSION,
    Diffusion,
    DualSystem,
    columns_entries,
    is_steep,
    judged_states,
    largest_sources,
    move_t_into_system,
)
from .expm import EXPM_REVERSE
from .flow import Reverse
from .frechet import double_derivative
from .integral import slope_and_exponential


class DiffusionReverse(Reverse):
    """Its last operand is Gd as the user got it, or None, and has no derivative.

    Below a small pivot p, the entries of Gd are right to a roundoff over p, and their derivatives
    are as large as 1 / p. In a loss such as Gd Gd^H those errors cancel, but only if the derivative
    is taken at the very Gd from which the cotangent was computed.
    """

    needs = Needs(derivative=True, series=2, far_rows=True)
    matrices = 36  # with a share of the Legendre terms' reflections

    def __init__(self, forward: Diffusion) -> None:
        super().__init__(forward)
        self.operands = (*self.operands, Operand("Gd", "nn", optional=True))

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return 2 * (super().scratch_entries(task, operands) + columns_entries(operands))

    def sample(self, draw: Callable[..., Array], n: int, k: int = 1) -> Arrays:
        a, t, g, grad_e, grad_l, factor = super().sample(draw, n)
        small = 1 / (4 * sqrt(n))
        return a, t, small * g + np.eye(n), grad_e, grad_l, small * np.tril(factor, -1) + np.eye(n)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        return super().tangent(at, tangents[:-1])

    def adjoint(self, at: Point, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        return *super().adjoint(at, wanted[:-1], cotangents), None

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Back through the steps that found Gd.

        `Pivoted.cotangent` gives Z, the only solve. From there each triangularisation M = L W takes
        Z to Z W. With H the adjoint of E's cotangent times the step h, a doubling goes back by

            [Z1, Z2] = Z W,    Z <- Z1 + E^H Z2,    H <- (E H + H E) / 2 + h Gd Z2^H.
        """
        (a, t, wide, grad_e, z, given), xp, product = operands, ops.xp, ops.matmul
        n, backwards = a.shape[-1], ops.real(t) < 0
        t = xp.where(backwards, ops.number(0, t), t)
        taylor = self.taylor(task, ops, a, t)
        start, exact = taylor.start()[0], taylor.exact()
        g, of_wide = triangularise(ops, wide, True) if wide.shape[-1] > n else (wide, None)
        first, root = (
            triangularise(ops, legendre_columns(taylor, g), True),
            root_of_step(taylor, t),
        )
        grad_e = xp.zeros_like(a) if grad_e is None else ops.adjoint(grad_e)
        z, z_exponent = normalise(ops, z)
        _, time, _, time_exponent = taylor.argument

        def doubled(x: Array, d: Array, factor: Array, with_w: bool) -> Arrays:
            e = Split(x, d).matrix(ops)
            return e, *triangularise(ops, ops.block([factor, product(e, factor)]), with_w)

        def times_step(x: Array, left: Array) -> Array:
            return ldexp(ops, x * time, time_exponent + z_exponent - left)

        # `left` counts a page's doublings to come, and `rows` are those of `Taylor.exact`.
        def advance(
            x: Array, d: Array, factor: Array, sources: Array, left: Array, *rows: Array
        ) -> Arrays:
            e, following, _ = doubled(x, d, factor, False)
            sources = xp.where(left > 0, largest_sources(ops, e, factor, sources), sources)
            factor = xp.where(left > 0, following, factor)
            x, d = square_once(ops, Split(x, d).copy(ops), (*exact[:1], *rows))
            return x, d, factor, sources, left - 1, *[row + row for row in rows]

        def retreat(state: Arrays, z: Array, grad_e: Array) -> Arrays:
            x, d, factor, _, left = state[:5]
            e, _, w = doubled(x, d, factor, True)
            z1, z2 = product(z, w[..., :n]), product(z, w[..., n:])
            source = times_step(product(factor, ops.adjoint(z2)), left)
            return (
                xp.where(left > 0, z1 + product(ops.adjoint(e), z2), z),
                xp.where(left > 0, double_derivative(ops, e, grad_e)[0] + source, grad_e),
            )

        batch, most = batch_shape(*operands), ops.most(taylor.squarings)
        factor = first.factor * root
        state = (
            *start,
            factor,
            largest_sources(ops, start.x, factor),
            taylor.squarings,
            *exact[1:],
        )
        state = tuple(ops.spread(x, batch) for x in state)
        slope, e = slope_and_exponential(taylor, start) if task.wants(1) else (None, None)
        last, sources = ops.iterate(most, advance, state)[2:4]
        sizes, moved = floor_sizes(ops, last, sources), None if e is None else product(e, g)
        z, grad_t = _reverse_last_factor(ops, last, sizes, given, judged_states(task, n), z, moved)
        if grad_t is not None:
            grad_t = grad_t * ops.power_of_two(z_exponent) + ops.inner(ops.adjoint(slope), grad_e)
        carried = ops.spread(z, batch), ops.spread(t * grad_e, batch)
        z, grad_e = ops.rewind(most, advance, state, retreat, carried)
        grad_g, grad_x = reverse_legendre(taylor, g, product(z * root, first.orthonormal))
        grad_a = ops.adjoint(taylor.start(grad_e)[1][0]) + times_step(grad_x, taylor.squarings)
        grad_g = grad_g if of_wide is None else product(grad_g, of_wide)
        grad_g = grad_g * ops.power_of_two(z_exponent)
        if grad_t is not None:
            steep = is_steep(ops, t, moved, sizes)
            in_log_t = ops.inner(a, grad_a) + 0.5 * ops.inner(wide, grad_g)
            grad_t = xp.where(steep, in_log_t / xp.where(steep, t, ops.number(1, t)), grad_t)
            grad_t = ops.cast(ops.real(grad_t), t)
        found = grad_a, grad_t, grad_g
        return tuple(x if x is None else ops.set_nan(backwards, x) for x in found)

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """The gradient of <grad_Gd, dGd>, and likewise for E.

        With K = Z L^-1, which is twice the gradient in Qd, and F the floor's share of it, that is
        the gradient of <(K + F) dR, L> - <K dL, L> with K, F and dL held fixed. The dual system's
        reverse operation gives it.
        """
        ops, n, batch = at.ops, at.n, batch_shape(*at.operands)
        (a, t, g, grad_e, grad_l, _), (da, dt, dg) = at.operands, tangents
        of_e: Arrays = (None, None)
        if grad_e is not None:
            of_ad = Point(ops, at.evaluate, at.derived(EXPM_REVERSE), (a, t, grad_e))
            of_e = EXPM_REVERSE.hessian(of_ad, wanted[:2], (da, dt))
        if not any(wanted) or all(x is None for x in tangents):
            return None, None, None
        of_rate: Arrays = (None, None, None)
        if dt is not None:
            da, rate, dg = move_t_into_system(at, tangents, t != 0)
            each = tuple(ops.spread(x, batch) for x in (a, t, g))
            in_a, in_t, in_g = DIFFUSION.pull_back(at, each, [True] * 3, (None, grad_l))
            of_rate = rate * in_a, -rate * in_t, (0.5 * rate) * in_g

        dual = DualSystem.of(at, da, dg)
        factor, z = dual.factor, dual.factor.cotangent(grad_l)
        shares = pivots(ops, factor.solve_adjoint(dual.floor**2 * ops.adjoint(z)))
        turned = ops.matmul(z, factor.solve(dual.change - dual.tangent(dual.change)))
        zero = at.zeros(n, n)
        cotangent = ops.block(
            [turned + shares * dual.change, zero], [(z + shares * factor.factor) * dual.scale, zero]
        )
        in_a, in_t, in_g = at.run(self, *dual.operands, None, cotangent, None, k=2 * at.task.k)
        of_dual = in_a[..., :n, :n] + in_a[..., n:, n:], in_t, in_g[..., :n, :]
        return tuple(
            total(*[x if x is None else ops.sum_to(x, operand.shape) for x in terms])
            if want
            else None
            for want, operand, *terms in zip(
                wanted, (a, t, g), of_dual, of_rate, (*of_e, None), strict=True
            )
        )


def _reverse_last_factor(
    ops: Arithmetic,
    plain: Array,
    sizes: Array,
    given: Array | None,
    judged: int,
    grad_l: Array,
    moved: Array | None,
) -> tuple[Array, Array | None]:
    """The Z of the factor before its floor, and the gradient in t if `moved` = E G is given.

    `plain` is that factor, and `sizes` are its `floor_sizes`.

    As dQd = (EG) (EG)^H dt, that gradient is <L^-H Z^H EG, EG> / 2 and the floor's share.
    """
    xp, n = ops.xp, grad_l.shape[-1]
    floor = floor_of(ops, plain, sizes, judged)
    floored = add_floor(ops, plain, floor * sizes, True) if ops.maybe(floor > 0) else None
    if given is None:
        given = xp.where(floor > 0, floored.factor, plain) if floored else plain
    factor = Pivoted.of(ops, given)
    z = factor.cotangent(grad_l)
    rate = None if moved is None else factor.solve_adjoint(ops.matmul(ops.adjoint(z), moved))
    if floored:
        # The floor moves with the norm of each row of the plain factor.
        both = ops.matmul(z, floored.orthonormal)
        shares = floor * pivots(ops, both[..., n:])
        live = sizes > 2.0 ** ops.precision(plain).min_exponent
        inverse = ops.cast(live, sizes) / xp.where(live, sizes, ops.number(1, sizes))
        z = xp.where(floor > 0, both[..., :n] + shares * (inverse * plain), z)
        rate = None if moved is None else rate + shares * (inverse * moved)
    return z, None if moved is None else 0.5 * ops.inner(rate, moved)


Diffusion.reverse = DIFFUSION_REVERSE = DiffusionReverse(DIFFUSION)
