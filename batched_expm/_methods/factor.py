"""Triangular square roots of a covariance that is never formed, and their derivatives.

A square root of Q is any M with M M^H = Q, and the factor L is the lower triangular one with a
real diagonal >= 0. Then M = L W, where W has orthonormal rows.
"""

from typing import NamedTuple

from .._arithmetic import Arithmetic, Array, Arrays
from .recipe import pivot_floor
from .scaling import normalise, normalise_rows, row_norms

# Above this order the library's QR is used, where the loop below would be many small operations.
_LARGEST_BY_LOOP = 16


class Factored(NamedTuple):
    factor: Array
    orthonormal: Array  # W, or None if it was not asked for


def triangularise(ops: Arithmetic, m: Array, with_w: bool = False) -> Factored:
    """M = L W, by the Householder reflections of [0, M].

    The leading zeros give a row of zeros a column of zeros in L, and a row of zeros in W.
    """
    if m.shape[-2] > _LARGEST_BY_LOOP and ops.has_qr():
        return _by_library(ops, m, with_w)
    return _by_loop(ops, m, with_w)


def _by_library(ops: Arithmetic, m: Array, with_w: bool) -> Factored:
    xp, n = ops.xp, m.shape[-2]
    unit, sizes = normalise_rows(ops, m)
    q, r = ops.qr(ops.adjoint(ops.block([0 * ops.eye(m), unit])), with_w)
    # The diagonal of R is real, and has either sign.
    signs = ops.cast(1 - 2 * ops.indicator(-ops.real(ops.diagonal(r)), 0), m)
    factor = sizes * ops.adjoint(r) * signs
    factor = xp.where(ops.eye(m) != 0, ops.cast(xp.abs(factor), m), xp.tril(factor))
    return Factored(factor, ops.adjoint(q[..., n:, :] * signs) if with_w else None)


def _by_loop(ops: Arithmetic, m: Array, with_w: bool) -> Factored:
    """Modified Gram-Schmidt, which is the same computation.

    With u_j row j of what is left of M over its norm, column j of L is M u_j^H, and M loses
    M u_j^H u_j. The u_j are not orthogonal where M is ill-conditioned, but the reflections' own
    rows are: w_j = u_j - the sum of (u_j u_i^H) w_i over i < j.
    """
    xp, n = ops.xp, m.shape[-2]
    rows = xp.arange(n, device=ops.device)[:, None]

    def reflect(m: Array, factor: Array, j: Array, *kept: Array) -> Arrays:
        zero = ops.number(0, m)
        row = xp.sum(xp.where(rows == j, m, zero), axis=-2, keepdims=True)
        unit, exponent = normalise(ops, row)
        norm = xp.sqrt(ops.real(ops.inner(unit, unit)))
        u = unit / xp.where(norm > 0, norm, ops.number(1, norm))
        below = xp.where(rows > j, ops.matmul(m, ops.adjoint(u)), zero)
        column = xp.where(rows == j, ops.cast(norm * ops.power_of_two(exponent), m), below)
        if kept:
            us, ws = kept
            w = u - ops.matmul(ops.matmul(u, ops.adjoint(us)), ws)
            kept = xp.where(rows == j, u, us), xp.where(rows == j, w, ws)
        return m - below * u, xp.where(rows.mT == j, column, factor), j + 1, *kept

    factor = xp.zeros((*m.shape[:-1], n), dtype=m.dtype, device=ops.device)
    kept = (xp.zeros_like(m), xp.zeros_like(m)) if with_w else ()
    _, factor, _, *found = ops.iterate(n, reflect, (m, factor, xp.zeros_like(rows[0, 0]), *kept))
    return Factored(factor, found[1] if with_w else None)


def floor_sizes(ops: Arithmetic, factor: Array, sources: Array) -> Array:
    """What each row's floor is in proportion to, as a column: as a rule, the row's norm.

    `sources` is what the entries would be if nothing had cancelled. A row that is mere rounding
    noise beside those, as the difference of two equal states is, takes their norm instead.
    """
    own, gross = row_norms(ops, factor), row_norms(ops, sources)
    return ops.xp.where(own < pivot_floor(ops.precision(factor)).floor ** 1.5 * gross, gross, own)


def floor_of(ops: Arithmetic, factor: Array, sizes: Array) -> Array:
    """Each page's floor, as a share of the sizes: 0 unless Q is singular to rounding.

    Rounding would then choose whole columns of L. So that page gets the factor of
    Q + floor^2 diag(Q), which is unique and moves Q by a roundoff. The test is on the inverse of L
    with its rows scaled to 1, since that can be huge where no pivot is small.
    """
    xp, precision, eye = ops.xp, ops.precision(factor), ops.eye(factor)
    least, floor = pivot_floor(precision)
    live = sizes > 2.0**precision.min_exponent
    sound = pivots(ops, factor) >= least * sizes
    scaled = xp.where(live & sound, factor / xp.where(live, sizes, ops.number(1, sizes)), eye)
    inverse = ops.solve_triangular(scaled, eye, lower=True)
    bounded = ops.largest_part(inverse[..., None, :])[..., 0] * least < 1
    return floor * ops.cast(xp.any(~(sound & bounded), axis=(-2, -1), keepdims=True), sizes)


def pivots(ops: Arithmetic, factor: Array) -> Array:
    """The real part of the diagonal, as a column."""
    return ops.real(ops.diagonal(factor)).mT


def add_floor(ops: Arithmetic, factor: Array, diagonal: Array, with_w: bool = False) -> Factored:
    """The factor of [L, diag(diagonal)]."""
    return triangularise(ops, ops.block([factor, diagonal * ops.eye(factor)]), with_w)


class Pivoted(NamedTuple):
    """A factor L made ready for solves. A pivot of zero has a column of zeros, and the unknown 0.

    No other pivot is too small to count, since its row moves whole columns of L. Where its unknown
    overflows, the derivative is NaN.
    """

    ops: Arithmetic
    factor: Array
    unit: Array  # L with each row divided by its size, and a row of I for each zero pivot
    inverse_sizes: Array  # a column, with 0 for each zero pivot

    @classmethod
    def of(cls, ops: Arithmetic, factor: Array) -> "Pivoted":
        live = pivots(ops, factor) > 0
        unit, sizes = normalise_rows(ops, ops.xp.where(live, factor, ops.eye(factor)))
        return cls(ops, factor, unit, ops.cast(live, sizes) / sizes)

    def solve(self, x: Array) -> Array:
        """L^-1 x."""
        return self.ops.solve_triangular(self.unit, x * self.inverse_sizes, lower=True)

    def solve_adjoint(self, x: Array) -> Array:
        """L^-H x."""
        ops = self.ops
        return ops.solve_triangular(ops.adjoint(self.unit), x, lower=False) * self.inverse_sizes

    def gap_to(self, other: Array) -> Array | None:
        """Another run's factor less this one, in the pages where that is more than rounding.

        Tiny rows, and the onset of the floor, choose whole columns. So two runs can agree on Q and
        yet give factors that lie far apart. None if it is known that no page is such.
        """
        ops, gap = self.ops, other - self.factor
        near = pivot_floor(ops.precision(gap)).floor * ops.largest_part(self.factor)
        apart = ops.largest_part(gap) > near
        return ops.fill(~apart, 0, gap) if ops.maybe(apart) else None

    def upper_half(self, x: Array) -> Array:
        """The upper triangle of x, with half of its diagonal."""
        xp, eye = self.ops.xp, self.ops.eye(x)
        return x * (xp.triu(xp.ones_like(eye)) - 0.5 * eye)

    def tangent(self, dr: Array) -> Array:
        """dL, from any dR with dQ = dR L^H + L dR^H.

        All such differ by L S with S^H = -S. The S that makes dL lower triangular with a real
        diagonal is U^H - U, where U is the upper half of L^-1 dR. The row of a zero pivot stays
        whole, since Q's derivative needs it.
        """
        ops, xp = self.ops, self.ops.xp
        upper = self.upper_half(self.solve(dr))
        dl = dr + ops.matmul(self.factor, ops.adjoint(upper) - upper)
        lower = xp.tril(xp.ones_like(ops.eye(dl))) != 0
        return xp.where(lower | (self.inverse_sizes == 0), dl, ops.number(0, dl))

    def cotangent(self, grad_l: Array) -> Array:
        """The adjoint of `tangent`: the Z with <Z, dR> = <grad_l, dL>.

        It is 2 grad_Q L. So any square root M = L W has the cotangent Z W, which needs no solve.
        """
        ops = self.ops
        product = ops.matmul(ops.adjoint(self.factor), grad_l)
        return grad_l + self.solve_adjoint(self.upper_half(ops.adjoint(product) - product))
