"""The second derivatives of L = Gd, from those of Qd = L L^H.

Along two directions v and w of the operands,

    d2L L^H + L d2L^H = d2Qd - dL_v dL_w^H - dL_w dL_v^H,

which has the form of a first derivative, so `Pivoted` solves it. The floor's share of d2Qd is a
roundoff, and is left out. All of this is made of operations, so every higher order follows.

L is of degree 1 in G. So Qd is taken for G over a power of two s, which keeps G G^H in range.
"""

from .._arithmetic import Arithmetic, Array, Arrays
from .._methods.factor import Pivoted
from .._methods.scaling import exponent_of, row_norms
from .base import Point, total
from .diffusion import DIFFUSION
from .expm import EXPM
from .noise import NOISE, NOISE_REVERSE

# Of a second derivative, by the estimate in `gradient_of_tangent`. Along a step's length the true
# error of a chain is up to 80 times that.
_LARGEST_ERROR = 2.0**-12


def _nan_where(ops: Arithmetic, pages: Array, x: Array) -> Array:
    """x with these pages NaN. As a product, it makes their derivatives NaN too."""
    return x * ops.set_nan(pages, ops.cast(~pages, x))


def smooth_change(at: Point, operands: Arrays, tangents: Arrays) -> Array:
    """dL for use in a second derivative: NaN where the tangents lead noise to a state without any.

    There L goes as |x| does at 0. The slope 0 is right for L L^H, but no second derivative is.
    """
    ops, xp, (da, _, dg) = at.ops, at.ops.xp, tangents
    factor = at.run(DIFFUSION, *operands)[1]
    fed = xp.zeros_like(factor[..., :1]) != 0
    for source in dg, None if da is None else ops.matmul(da, factor):
        fed = fed if source is None else fed | xp.any(source != 0, axis=-1, keepdims=True)
    silent = xp.all(factor == 0, axis=-1, keepdims=True) & (ops.real(operands[1]) > 0)
    woken = xp.any(fed & silent, axis=-2, keepdims=True)
    return _nan_where(ops, woken, DIFFUSION.change_of_factor(at, operands, tangents))


def _scale(at: Point, g: Array) -> Array:
    """s, which is 1 for a G of zeros."""
    ops, exponent = at.ops, exponent_of(at.ops, g)
    return ops.power_of_two(exponent * ops.indicator(exponent, ops.precision(g).min_exponent))


def second_tangent(at: Point, operands: Arrays, v: Arrays, w: Arrays) -> Array:
    """d2L.

    For the system ([[A, 0], [dA, A]], [G; dG]) of v, the lower left block of Qd and its adjoint add
    up to dQd_v, but for (EG) (EG)^H dt. So d2Qd needs the tangents of these two along w.
    """
    ops, product, n, (a, t, g) = at.ops, at.ops.matmul, at.n, operands
    s, factor = _scale(at, g), at.run(DIFFUSION, *operands)[1]
    first, second = (smooth_change(at, operands, x) / s for x in (v, w))
    (da, dt, dg), (wa, wt, wg), g = v, w, g / s
    dg, wg = (at.zeros(*g.shape[-2:]) if x is None else x / s for x in (dg, wg))
    da = at.zeros(n, n) if da is None else da
    scale = at.dual(a, t * da)[1]
    system, noise = ops.block([a, at.zeros(n, n)], [da / scale, a]), ops.block([g], [dg / scale])
    of_dual = at.point(NOISE, system, t, product(noise, ops.adjoint(noise)))
    dq = 2 * product(ops.block([wg], [0 * wg]), ops.adjoint(noise))
    dq = of_dual.push((None if wa is None else at.block_diagonal(wa), wt, dq))[1]
    half = dq[..., n:, :n] * scale - product(first, ops.adjoint(second))
    if dt is not None:
        (e,), (de,) = at.run(EXPM, a, t), at.point(EXPM, a, t).push((wa, wt))
        half = half + dt * product(product(de, g) + product(e, wg), ops.adjoint(product(e, g)))
    pivoted = Pivoted.of(ops, factor / s)
    return s * pivoted.tangent(ops.adjoint(pivoted.solve(ops.hermitian(half))))


def gradient_of_tangent(
    at: Point, operands: Arrays, v: Arrays, grad_e: Array | None, grad_l: Array
) -> Arrays:
    """The gradients of <grad_e, dE_v> + <grad_l, dL_v> in the operands.

    Let S be the gradient of <grad_l, L> in Qd. Then the second term has the gradient of
    <S, dQd_v> - 2 <S dL_v, L>, with S and dL_v held fixed. Entry ij of Qd is off by a roundoff of
    |L_i| |L_j|. A page is NaN where S would magnify that to a visible share of <grad_l, L>, as the
    logarithm of a pivot below the square root of a roundoff does.
    """
    ops, xp, product, (a, t, g), (da, dt, dg) = at.ops, at.ops.xp, at.ops.matmul, operands, v
    s, factor = _scale(at, g), at.run(DIFFUSION, *operands)[1]
    change, pivoted = smooth_change(at, operands, v), Pivoted.of(ops, factor / s)
    weight = 0.5 * ops.hermitian(pivoted.solve_adjoint(ops.adjoint(pivoted.cotangent(grad_l))))
    sizes = row_norms(ops, ops.detach(pivoted.factor))
    error = ops.precision(a).roundoff * ops.total(sizes * xp.abs(weight) * sizes.mT)
    allowed = _LARGEST_ERROR * ops.total(xp.abs(grad_l) * xp.abs(pivoted.factor))
    weight = _nan_where(ops, error > allowed, weight)  # s S

    g, dg = g / s, None if dg is None else dg / s
    of_qd = (a, t, product(g, ops.adjoint(g)), grad_e, s * weight)
    dq = None if dg is None else 2 * product(dg, ops.adjoint(g))
    in_a, in_t, in_q = at.point(NOISE_REVERSE, *of_qd).push((da, dt, dq, None, None))
    in_g = product(in_q, g)
    if dg is not None:
        in_g = in_g + product(at.run(NOISE_REVERSE, *of_qd, wanted=0b100)[2], dg)
    rest = DIFFUSION.pull_back(at, operands, [True] * 3, (None, -2 * product(weight, change / s)))
    return tuple(map(total, (in_a, in_t, 2 * in_g / s), rest))
