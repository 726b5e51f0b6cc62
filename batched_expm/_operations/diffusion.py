"""E and Gd, the lower triangular factor of Qd for Q = G G^H, without forming Qd.

`Task.k` says which pivots can bring on the floor of `floor_of`: those of the first n / k states,
or none if it is 0. It is 1 for users, and doubles with each dual system that a derivative forms.
"""

from collections.abc import Callable, Sequence
from math import factorial, sqrt
from typing import NamedTuple

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods import integrals
from .._methods.factor import (
    Pivoted,
    add_floor,
    floor_between,
    floor_of,
    floor_sizes,
    pivots,
    triangularise,
)
from .._methods.recipe import Needs
from .._methods.scaling import ldexp, normalise
from .._methods.squaring import Split, square_once
from .._methods.taylor import Taylor
from .base import MATRIX, STEP, TRANSITION, Operand, Point, Task, total
from .expm import EXPM, EXPM_REVERSE
from .flow import Reverse
from .frechet import double_derivative
from .integral import IntegralFlow, slope_and_exponential


def legendre_columns(taylor: Taylor, g: Array) -> Array:
    """[C_0, C_1, ...], where exp(sX) G is the sum of C_k P_k(s) for Legendre's P_k on [0, 1].

    The P_k are orthonormal, so the mean of the integrand of Qd is the sum of C_k C_k^H (Stillfjord
    and Tronarp, arXiv 2310.13462), and

        C_k = sqrt(2k + 1) k! / (2k + 1)! 1F1(k + 1; 2k + 2; X) X^k G.
    """
    ops, xp, count = taylor.ops, taylor.ops.xp, taylor.recipe.legendre_terms
    bases = [g]
    for k in range(1, count):
        bases.append(ops.matmul(taylor.powers[0], bases[-1]) * (taylor.step / (4 * k + 2)))
    batch = batch_shape(*bases)
    stacked = ops.concat([ops.spread(x, batch) for x in bases], axis=-1)
    k = ops.table(np.repeat(np.arange(count), g.shape[-1]), taylor.squarings)
    terms = integrals.low_terms(taylor, stacked)
    return xp.sqrt(2 * k + 1) * integrals.series(
        taylor, terms, lambda j: (k + j) / (j * (2 * k + 1 + j))
    )


def _reverse_legendre(taylor: Taylor, g: Array, grad_columns: Array) -> tuple[Array, Array]:
    """The gradients in G and X, from the cotangents D_k of the C_k.

    C_k is the sum of w_kj X^j G / j!, with w_kj = sqrt(2k + 1) j!^2 / ((j - k)! (j + k + 1)!). So
    G gets M_0 and X gets T_1, where

        M_j = the sum of w_kj D_k + X^H M_(j+1) / (j + 1),    T_j = (M_j G^H + T_(j+1) X^H) / j.
    """
    ops, xp, product = taylor.ops, taylor.ops.xp, taylor.ops.matmul
    count, degree = taylor.recipe.legendre_terms, taylor.recipe.series_degree
    weights = np.zeros((count + degree, count))
    for k in range(count):
        for j in range(k, k + degree + 1):
            share = factorial(j) ** 2 / (factorial(j - k) * factorial(j + k + 1))
            weights[j, k] = sqrt(2 * k + 1) * share
    table, orders = ops.table(weights, g), ops.table(np.arange(len(weights))[:, None], g)
    each = xp.reshape(grad_columns, (*grad_columns.shape[:-1], count, g.shape[-1]))
    x_adjoint, g_adjoint = ops.adjoint(taylor.step * taylor.powers[0]), ops.adjoint(g)

    def weighted(j: Array) -> Array:
        row = xp.sum(table * ops.cast(orders == j, g), axis=0)
        return xp.sum(each * row[:, None], axis=-2)

    def lower(grad_g: Array, grad_x: Array, j: Array) -> Arrays:
        grad_x = (product(grad_g, g_adjoint) + product(grad_x, x_adjoint)) / j
        return weighted(j - 1) + product(x_adjoint, grad_g) / j, grad_x, j - 1

    top = ops.number(len(weights) - 1, g)
    state = weighted(top), xp.zeros_like(x_adjoint), top
    grad_g, grad_x, _ = ops.iterate(len(weights) - 1, lower, state)
    return grad_g, grad_x


def _root_of_step(taylor: Taylor, t: Array) -> Array:
    """The square root of t / 2^s, which is in range even where that step is not."""
    ops, xp = taylor.ops, taylor.ops.xp
    halves = xp.ceil(taylor.squarings / 2)
    root = xp.sqrt(xp.abs(t)) * xp.sqrt(ops.power_of_two(2 * halves - taylor.squarings))
    return ldexp(ops, root, -halves)


def _sources(ops: Arithmetic, e: Array, factor: Array, before: Array | None = None) -> Array:
    """The largest |E| |Gd| of any step so far, for `floor_sizes`."""
    found = ops.matmul(ops.xp.abs(e), ops.xp.abs(factor))
    return found if before is None else ops.xp.maximum(found, before)


def _judged(task: Task, n: int) -> int:
    return n // task.k if task.k else 0


def _columns_entries(operands: Arrays) -> int:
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
    def of(cls, at: Point, da: Array | None, dg: Array | None) -> "DualSystem":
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
        own = at.run(DIFFUSION, a, t, g)[1] if at.task.k == 1 else both[..., :n, :n]
        factor = Pivoted.of(ops, own)
        floor = floor_between(ops, plain, ops.detach(own), _judged(at.task, n))
        return cls(operands, scale, factor, both[..., n:, :n] * scale, floor)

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
    needs = Needs(series=2)
    matrices = 13
    saves_results = True

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return super().scratch_entries(task, operands) + _columns_entries(operands)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Gd(2h) is the triangular factor of [Gd, E Gd]."""
        (a, t, g), xp = operands, ops.xp
        backwards = ops.real(t) < 0
        taylor = self.taylor(task, ops, a, xp.where(backwards, ops.number(0, t), t))
        g = triangularise(ops, g).factor if g.shape[-1] > a.shape[-1] else g
        factor = triangularise(ops, legendre_columns(taylor, g)).factor * _root_of_step(taylor, t)

        def double(e: Array, factor: Array, sources: Array) -> Arrays:
            doubled = triangularise(ops, ops.block([factor, ops.matmul(e, factor)])).factor
            return doubled, _sources(ops, e, factor, sources)

        start = taylor.start()[0]
        e, (factor, sources) = taylor.square(
            start, (factor, _sources(ops, start.x, factor)), double
        )
        sizes = floor_sizes(ops, factor, sources)
        floor = floor_of(ops, factor, sizes, _judged(task, a.shape[-1]))
        if ops.maybe(floor > 0):
            factor = xp.where(floor > 0, add_floor(ops, factor, floor * sizes).factor, factor)
        return ops.set_nan(backwards, taylor.join(e)), ops.set_nan(backwards, factor)

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """In t, dQd = (EG) (EG)^H dt, which does not cancel where A is stiff."""
        ops, (a, t, g), (da, dt, dg) = at.ops, at.operands, tangents
        dual = DualSystem.of(at, da, dg)
        change = dual.change
        if dt is not None:
            moved = ops.matmul(at.run(EXPM, a, t)[0], g)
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


class DiffusionReverse(Reverse):
    """Its last operand is Gd as the user got it, or None, and has no derivative.

    Below a small pivot p, the entries of Gd are right to a roundoff over p, and their derivatives
    are as large as 1 / p. In a loss such as Gd Gd^H those errors cancel, but only if the derivative
    is taken at the very Gd from which the cotangent was computed.
    """

    needs = Needs(derivative=True, series=2)
    matrices = 36  # with a share of the Legendre terms' reflections

    def __init__(self, forward: Diffusion) -> None:
        super().__init__(forward)
        self.operands = (*self.operands, Operand("Gd", "nn", optional=True))

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return 2 * (super().scratch_entries(task, operands) + _columns_entries(operands))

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
            _root_of_step(taylor, t),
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
            sources = xp.where(left > 0, _sources(ops, e, factor, sources), sources)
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
        state = (*start, factor, _sources(ops, start.x, factor), taylor.squarings, *exact[1:])
        state = tuple(ops.spread(x, batch) for x in state)
        slope, e = slope_and_exponential(taylor, start) if task.wants(1) else (None, None)
        z, grad_t = _reverse_last_factor(
            ops,
            ops.iterate(most, advance, state)[2:4],
            given,
            _judged(task, n),
            z,
            None if e is None else product(e, g),
        )
        if grad_t is not None:
            grad_t = grad_t * ops.power_of_two(z_exponent) + ops.inner(ops.adjoint(slope), grad_e)
            grad_t = ops.cast(ops.real(grad_t), t)
        carried = ops.spread(z, batch), ops.spread(t * grad_e, batch)
        z, grad_e = ops.rewind(most, advance, state, retreat, carried)
        grad_g, grad_x = _reverse_legendre(taylor, g, product(z * root, first.orthonormal))
        grad_a = ops.adjoint(taylor.start(grad_e)[1][0]) + times_step(grad_x, taylor.squarings)
        grad_g = grad_g if of_wide is None else product(grad_g, of_wide)
        found = grad_a, grad_t, grad_g * ops.power_of_two(z_exponent)
        return tuple(x if x is None else ops.set_nan(backwards, x) for x in found)

    def hessian(self, at: Point, wanted: Sequence[bool], tangents: Arrays) -> Arrays:
        """The gradient of <grad_Gd, dGd>, and likewise for E.

        With K = Z L^-1, which is twice the gradient in Qd, and F the floor's share of it, that is
        the gradient of <(K + F) dR, L> - <K dL, L> with K, F and dL held fixed. The dual system's
        reverse operation gives it. A change of t is one of A by A dt / t, and of G by G dt / 2t.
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
            rate = dt * ops.cast(t != 0, t) / ops.xp.where(t != 0, t, ops.number(1, t))
            da, dg = total(da, rate * a), total(dg, (0.5 * rate) * g)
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
    last: Arrays,
    given: Array | None,
    judged: int,
    grad_l: Array,
    moved: Array | None,
) -> tuple[Array, Array | None]:
    """The Z of the factor before its floor, and the gradient in t if `moved` = E G is given.

    `last` holds that factor and its sources.

    As dQd = (EG) (EG)^H dt, that gradient is <L^-H Z^H EG, EG> / 2 and the floor's share.
    """
    (plain, sources), xp, n = last, ops.xp, grad_l.shape[-1]
    sizes = floor_sizes(ops, plain, sources)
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


DIFFUSION = Diffusion()
Diffusion.reverse = DIFFUSION_REVERSE = DiffusionReverse(DIFFUSION)
