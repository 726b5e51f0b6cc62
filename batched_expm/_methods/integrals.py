"""Integrals of the exponential, doubled beside it. kernels/companions.h is the twin of this file.

psi_k stands for k! phi_k, which is near I at a small argument whatever k is.
"""

from math import comb, prod

from .._arithmetic import Arithmetic, Array, Arrays
from .recipe import DRIVEN, LONGEST_CHAIN
from .scaling import Choices, ldexp, normalise
from .squaring import Split, square
from .taylor import Taylor


def double_psi(ops: Arithmetic, start: Split, squarings: Array, psis: Arrays) -> Array:
    """psi_k at the full step from psi_1 ... psi_k at the scaled one (for k = 1, Kallstrom 3.17)."""

    def double(e: Array, *ys: Array) -> Arrays:
        doubled = []
        for k, y in enumerate(ys, 1):
            total = ops.matmul(e, y) * 0.5**k
            for j in range(1, k + 1):
                total = total + ys[j - 1] * (comb(k, j) / 2**k)
            doubled.append(total)
        return tuple(doubled)

    return square(ops, start, squarings, psis, double)[1][-1]


def double_hold(ops: Arithmetic, start: Split, squarings: Array, y: Array) -> Arrays:
    """Ad and Bd at the full step."""
    e, (y,) = square(ops, start, squarings, (y,), lambda e, y: (y + ops.matmul(e, y),))
    return e.joined(ops), y


def _blocks(taylor: Taylor) -> int:
    return taylor.recipe.series_degree // 3 + 1


def _psi_series(taylor: Taylor, k: int, terms: Arrays) -> Array:
    """psi_k(X) B from B, unit B and unit^2 B, by Horner's rule in X^3."""
    ops, c = taylor.ops, taylor.step
    total = None
    for block in reversed(range(_blocks(taylor))):
        w1, w2, w3 = (1 / prod(range(k + 3 * block + 1, k + 3 * block + j + 1)) for j in (1, 2, 3))
        tail = (w2 * c * c) * terms[2]
        if total is not None:
            tail = tail + (w3 * c * c * c) * ops.matmul(taylor.powers[2], total)
        total = terms[0] + ((w1 * c) * terms[1] + tail)
    return total


def psi(taylor: Taylor, k: int) -> Array:
    """psi_k(tA)."""
    ops, unit = taylor.ops, taylor.powers[0]
    identity = ops.eye(unit)
    psis = [_psi_series(taylor, k, (identity, unit, taylor.powers[1]))]
    for j in range(k, 1, -1):
        psis.insert(0, identity + (taylor.step / j) * ops.matmul(unit, psis[0]))
    return double_psi(ops, taylor.start()[0], taylor.squarings, tuple(psis))


def psi_choices(taylor: Taylor) -> Choices:
    return taylor.choices(series=_blocks(taylor) - 1, per_squaring=2)


def hold(taylor: Taylor, t: Array, b: Array) -> Arrays:
    """exp(tA) and the integral of exp(sA) B over [0, t]."""
    ops = taylor.ops
    b, exponent = normalise(ops, b)
    terms = (b, ops.matmul(taylor.powers[0], b), ops.matmul(taylor.powers[1], b))
    y = _psi_series(taylor, 1, terms) * ldexp(ops, t, -taylor.squarings)
    e, y = double_hold(ops, taylor.start()[0], taylor.squarings, y)
    return e, y * ops.power_of_two(exponent)


def noise(taylor: Taylor, t: Array, q: Array) -> Arrays:
    """exp(tA) and the integral of exp(sA) Q exp(sA)^H over [0, t].

    At a short step h that is h times the sum of h^j L^j(Q) / (j+1)!, where L(Y) = AY + YA^H.
    """
    ops = taylor.ops
    q, exponent = normalise(ops, q)
    q = ops.hermitian(q)
    # In units of the radius, neither the terms nor their weights can leave the range.
    radius = ops.xp.ceil(taylor.log_radius)
    a = taylor.powers[0] * ops.power_of_two(-radius)
    c = taylor.step * ops.power_of_two(radius)

    def add_term(term: Array, weight: Array, total: Array, j: Array) -> Arrays:
        half = ops.matmul(a, term)
        term, weight = (half + ops.adjoint(half)) / (j + 1), weight * c
        return term, weight, total + weight * term, j + 1

    degree = taylor.recipe.series_degree
    if ops.maybe(ops.xp.abs(ops.xp.linalg.diagonal(q)) < DRIVEN):
        # The smallest entry of Qd can start this many orders later than the largest.
        degree += 2 * (min(q.shape[-1], LONGEST_CHAIN) - 1)
    first = add_term(q, ops.number(1, q), ops.number(0, q), ops.number(1, q))
    y = (q + ops.iterate(degree - 1, add_term, first)[2]) * ldexp(ops, t, -taylor.squarings)

    def double(e: Array, y: Array) -> Arrays:
        return (y + ops.matmul(ops.matmul(e, y), ops.adjoint(e)),)

    e, (y,) = square(ops, taylor.start()[0], taylor.squarings, (y,), double)
    return e.joined(ops), ops.hermitian(y) * ops.power_of_two(exponent)
