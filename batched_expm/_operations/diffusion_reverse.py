"""The gradients of E and Gd in one pass."""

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
from .base import Point, Task
from .diffusion import DIFFUSION, Diffusion, columns_entries, is_steep, largest_sources
from .diffusion_second import gradient_of_tangent, smooth_change
from .expm import EXPM
from .flow import FlowReverse
from .frechet import double_derivative
from .integral import slope_and_exponential


class DiffusionReverse(FlowReverse):
    """Its last operand is Gd as the user got it, or None.

    Below a small pivot p, the entries of Gd are right to a roundoff over p, and their derivatives
    are as large as 1 / p. In a loss such as Gd Gd^H those errors cancel, but only if the derivative
    is taken at the very Gd from which the cotangent was computed.
    """

    needs = Needs(derivative=True, series=2, far_rows=True)
    matrices = 36  # with a share of the Legendre terms' reflections

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return 2 * (super().scratch_entries(task, operands) + columns_entries(operands))

    def sample(self, draw: Callable[..., Array], n: int, width: int = 1) -> Arrays:
        a, t, g, grad_e, grad_l, factor = super().sample(draw, n)
        small = 1 / (4 * sqrt(n))
        return a, t, small * g + np.eye(n), grad_e, grad_l, small * np.tril(factor, -1) + np.eye(n)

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
        z, grad_t = _reverse_last_factor(ops, last, sizes, given, z, moved)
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
        operands, cotangents = self.split(at.operands)
        return gradient_of_tangent(at, operands, tangents, *cotangents)

    def pushed(self, at: Point, tangents: Arrays) -> Arrays:
        """These become part of a second derivative."""
        (de,) = at.point(EXPM, *at.operands[:2]).push(tangents[:2])
        return de, smooth_change(at, at.operands[:3], tangents)


def _reverse_last_factor(
    ops: Arithmetic,
    plain: Array,
    sizes: Array,
    given: Array | None,
    grad_l: Array,
    moved: Array | None,
) -> tuple[Array, Array | None]:
    """The Z of the factor before its floor, and the gradient in t if `moved` = E G is given.

    `plain` is that factor, and `sizes` are its `floor_sizes`.

    S = L^-H Z^H is twice the gradient in Qd. So the factor K of this run has the cotangent S K. As
    dQd = (EG) (EG)^H dt, the gradient in t is <S EG, EG> / 2 and the floor's share.
    """
    xp, n = ops.xp, grad_l.shape[-1]
    floor = floor_of(ops, plain, sizes)
    floored = add_floor(ops, plain, floor * sizes, True) if ops.maybe(floor > 0) else None
    own = xp.where(floor > 0, floored.factor, plain) if floored else plain
    factor = Pivoted.of(ops, own if given is None else given)
    # A loss that rests on rows beyond the range of E's entries has lost their gradient.
    reach = ops.largest_part(ops.matmul(ops.adjoint(factor.factor), grad_l))
    lost = (reach > 0) & (reach / ops.largest_part(own) < 2.0 ** ops.precision(own).min_exponent)
    z = ops.set_nan(lost, factor.cotangent(grad_l))

    def by_gradient_in_qd(x: Array) -> Array:
        return factor.solve_adjoint(ops.matmul(ops.adjoint(z), x))

    rate = None if moved is None else by_gradient_in_qd(moved)
    if (gap := factor.gap_to(own)) is not None:
        z = z + by_gradient_in_qd(gap)
    if floored:
        # The floor moves with the norm of each row of the plain factor.
        both = ops.matmul(z, floored.orthonormal)
        shares = floor * pivots(ops, both[..., n:])
        live = sizes > 2.0 ** ops.precision(plain).min_exponent
        inverse = ops.cast(live, sizes) / xp.where(live, sizes, ops.number(1, sizes))
        z = xp.where(floor > 0, both[..., :n] + shares * (inverse * plain), z)
        rate = None if moved is None else rate + shares * (inverse * moved)
    return z, None if moved is None else 0.5 * ops.inner(rate, moved)


Diffusion.reverse = DIFFUSION_REVERSE = DiffusionReverse(DIFFUSION, DIFFUSION.results[1:])
