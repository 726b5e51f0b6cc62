"""The square root of Qd at the scaled step, from a Legendre expansion, and its gradient."""

from collections.abc import Callable
from math import factorial, sqrt

import numpy as np

from .._arithmetic import Array, Arrays, batch_shape
from . import integrals
from .scaling import ldexp
from .taylor import Taylor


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


def _weights(taylor: Taylor, like: Array) -> tuple[int, Callable[[Array], Array]]:
    """C_k is the sum of w_kj X^j G / j!, with w_kj = sqrt(2k + 1) j!^2 / ((j - k)! (j + k + 1)!).

    Returns the last j, and a function from j to the column of its w_kj.
    """
    ops, count, degree = taylor.ops, taylor.recipe.legendre_terms, taylor.recipe.series_degree
    weights = np.zeros((count + degree, count))
    for k in range(count):
        for j in range(k, k + degree + 1):
            share = factorial(j) ** 2 / (factorial(j - k) * factorial(j + k + 1))
            weights[j, k] = sqrt(2 * k + 1) * share
    table, orders = ops.table(weights, like), ops.table(np.arange(len(weights))[:, None], like)

    def column(j: Array) -> Array:
        return ops.xp.sum(table * ops.cast(orders == j, like), axis=0)[:, None]

    return len(weights) - 1, column


def legendre_tangent(taylor: Taylor, g: Array, dx: Array, dg: Array) -> Array:
    """The tangent of `legendre_columns`. With B_j = X^j G / j!, it is the sum of w_kj dB_j, where

    dB_j = (X dB_(j-1) + dX B_(j-1)) / j.
    """
    ops, x, (last, weights) = taylor.ops, taylor.step * taylor.powers[0], _weights(taylor, g)

    def add_term(b: Array, db: Array, total: Array, j: Array) -> Arrays:
        db = (ops.matmul(x, db) + ops.matmul(dx, b)) / j
        return ops.matmul(x, b) / j, db, total + weights(j) * db[..., None, :], j + 1

    state = g, dg, weights(ops.number(0, g)) * dg[..., None, :], ops.number(1, g)
    total = ops.iterate(last, add_term, state)[2]
    return ops.xp.reshape(total, (*total.shape[:-2], -1))


def reverse_legendre(taylor: Taylor, g: Array, grad_columns: Array) -> tuple[Array, Array]:
    """The gradients in G and X, from the cotangents D_k of the C_k. They are M_0 and T_1, where

    M_j = the sum of w_kj D_k + X^H M_(j+1) / (j + 1),    T_j = (M_j G^H + T_(j+1) X^H) / j.
    """
    ops, xp, product = taylor.ops, taylor.ops.xp, taylor.ops.matmul
    last, weights = _weights(taylor, g)
    each = xp.reshape(grad_columns, (*grad_columns.shape[:-1], -1, g.shape[-1]))
    x_adjoint, g_adjoint = ops.adjoint(taylor.step * taylor.powers[0]), ops.adjoint(g)

    def weighted(j: Array) -> Array:
        return xp.sum(each * weights(j), axis=-2)

    def lower(grad_g: Array, grad_x: Array, j: Array) -> Arrays:
        grad_x = (product(grad_g, g_adjoint) + product(grad_x, x_adjoint)) / j
        return weighted(j - 1) + product(x_adjoint, grad_g) / j, grad_x, j - 1

    top = ops.number(last, g)
    grad_g, grad_x, _ = ops.iterate(last, lower, (weighted(top), xp.zeros_like(x_adjoint), top))
    return grad_g, grad_x


def root_of_step(taylor: Taylor, t: Array) -> Array:
    """The square root of t / 2^s, which is in range even where that step is not."""
    ops, xp = taylor.ops, taylor.ops.xp
    halves = xp.ceil(taylor.squarings / 2)
    root = xp.sqrt(xp.abs(t)) * xp.sqrt(ops.power_of_two(2 * halves - taylor.squarings))
    return ldexp(ops, root, -halves)
