"""C. Kallstrom, Computing exp(A) and its integral, report 7309, Lund, 1973.

Equation numbers are the report's.
"""

import math
from dataclasses import dataclass
from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays
from .._precision import Precision
from . import tables
from .integrals import Integral, double_hold, psi_doubling
from .scaling import (
    Argument,
    Choices,
    ScaledOperand,
    Wide,
    ceil_squarings,
    exponent_of,
    ldexp,
    mean_eigenvalue,
    norm_1,
)
from .settings import check_choice, check_flag, check_fraction, check_real
from .squaring import Split, square
from .thresholds import threshold


@dataclass(frozen=True)
class Kallstrom:
    """Settings of Källström's method: a fixed Taylor series, scaled by the norm of its last term.

    Parameters
    ----------
    terms : int, optional
        N, the degree of the series, from 2 to 30. By default the table's value for the precision.
    eps : float, optional
        The largest norm that the last term may have. By default the table's value; with another
        `terms`, or with `tol`, the value that keeps the backward error within `tol`.
    shift : bool
        Whether `expm` moves the origin to the mean eigenvalue. The integrals never do.
    shift_limit : float, optional
        The largest shift to make. By default the largest whose exponential is a normal number.

    Examples
    --------
    >>> import batched_expm as be
    >>> int(be.plan([[-8.0]], method=be.Kallstrom(terms=8, eps=5e-7, shift=False)).squarings)
    4
    """

    terms: int | None = None
    eps: float | None = None
    shift: bool = True
    shift_limit: float | None = None

    def __post_init__(self) -> None:
        check_choice("terms", self.terms, range(2, 31), "an integer from 2 to 30")
        check_fraction("eps", self.eps)
        check_flag("shift", self.shift)
        if self.shift_limit is not None:
            check_real("shift_limit", self.shift_limit)
            if not self.shift_limit >= 0:
                raise ValueError(f"shift_limit must be None or at least 0, got {self.shift_limit}")


def _terms_and_eps(
    method: Kallstrom, precision: Precision, tol: float | None, offset: int
) -> tuple[int, float]:
    """N and epsilon for the series of x^i / (i + offset)!."""
    tabled_terms, eps = tables.KALLSTROM["psi" if offset else "exp"][precision.name]
    terms = int(method.terms or tabled_terms)
    if method.eps is not None:
        return terms, method.eps
    if terms != tabled_terms or tol is not None:
        # Psi to degree N gives the exponential to degree N + 1.
        theta = threshold("relative", terms + offset, precision.tolerance(tol))
        eps = theta**terms / math.factorial(terms + offset)
    return terms, eps


def _norm(ops: Arithmetic, x: Array) -> Array:
    """Equation 4.2."""
    return ops.xp.minimum(norm_1(ops, x), norm_1(ops, ops.xp.matrix_transpose(x)))


def _scalings(ops: Arithmetic, argument: Argument, terms: int, eps: float, offset: int) -> Array:
    """The least k that satisfies 4.19, or 4.30."""
    power = base = Wide.of(ops, argument.unit)
    for bit in f"{terms:b}"[1:]:
        power = power.times(ops, power)
        if bit == "1":
            power = power.times(ops, base)
    log_norm = power.log_norm(ops, _norm(ops, power.matrix))
    log_limit = math.log2(eps) + math.log2(math.factorial(terms + offset))
    k = ceil_squarings(ops, argument.size(ops) + (log_norm - log_limit) / terms)
    return ops.xp.maximum(k, argument.fewest_squarings(ops, 2))


def _nested_series(ops: Arithmetic, x: Array, divisors: range) -> Array:
    """I + x/d (I + x/d' (...)), innermost divisor first: equations 2.11 and 3.19."""
    identity = ops.eye(x)
    total = x / divisors[0] + identity
    for divisor in divisors[1:]:
        total = ops.matmul(x, total) / divisor + identity
    return total


class Mexp:
    """Algorithm 1."""

    def __init__(
        self, ops: Arithmetic, a: Array, t: Array | None, method: Kallstrom, tol: float | None
    ) -> None:
        xp, precision = ops.xp, ops.precision(a)
        self.ops = ops
        self.terms, eps = _terms_and_eps(method, precision, tol, offset=0)
        self.safe_shift = tables.SHIFT_LIMIT[precision.name]
        argument = Argument.of(ops, a, t)
        self.shift = None
        if method.shift:
            limit = self.safe_shift if method.shift_limit is None else method.shift_limit
            mean = mean_eigenvalue(ops, argument.unit)
            shift = ldexp(ops, mean * argument.time, argument.exponent)
            within = xp.abs(shift) <= min(limit, 2.0**precision.max_exponent)
            self.shift = xp.where(within, shift, ops.number(0, a))
            centred = argument.unit - mean * ops.cast(within, a) * ops.eye(a)
            argument = argument._replace(unit=centred)
        self.argument = argument
        self.squarings = _scalings(ops, argument, self.terms, eps, offset=0)

    def choices(self) -> Choices:
        products = self.squarings + (self.terms - 1)  # 4.16
        return Choices(
            self.terms, self.squarings, products, 0 if self.shift is None else self.shift
        )

    def exponential(self) -> Split:
        ops, xp, k = self.ops, self.ops.xp, self.squarings
        x = self.argument.unit * self.argument.step(ops, k)
        # The last step of 2.11 leaves its I to the split.
        series = ops.matmul(x, _nested_series(ops, x, range(self.terms, 1, -1)))
        start = Split.near_identity(ops, series)
        if self.shift is None:
            return square(ops, start, k)[0]
        # Step 6 multiplies by exp(shift) last. Where either factor could leave the range on its
        # own, the scaled shift goes in before the squarings instead.
        reach = xp.maximum(xp.abs(self.shift), ldexp(ops, _norm(ops, x), k))
        early = ops.cast(reach > self.safe_shift, x) * self.shift
        start = start.times_exp(ops, ldexp(ops, early, -k))
        return square(ops, start, k)[0].times_exp(ops, self.shift - early)


class Cosa:
    """Algorithm 2.

    The factor X Psi + I of 3.17 is the exponential at the present step. It is carried by the
    shared squaring, at the same two products a step, and so keeps its digits where it decays.
    """

    def __init__(
        self, ops: Arithmetic, a: Array, t: Array | None, method: Kallstrom, tol: float | None
    ) -> None:
        self.ops = ops
        self.terms, eps = _terms_and_eps(method, ops.precision(a), tol, offset=1)
        self.argument = Argument.of(ops, a, t)
        self.squarings = _scalings(ops, self.argument, self.terms, eps, offset=1)

    def choices(self) -> Choices:
        return Choices(self.terms, self.squarings, 2 * self.squarings + self.terms)  # 6.2

    def _start(self) -> tuple[Split, Array]:
        ops = self.ops
        x = self.argument.unit * self.argument.step(ops, self.squarings)
        psi = _nested_series(ops, x, range(self.terms + 1, 1, -1))
        return Split.near_identity(ops, ops.matmul(x, psi)), psi  # 3.9

    def psi(self) -> Array:
        start, psi = self._start()
        return square(self.ops, start, self.squarings, (psi,), psi_doubling(self.ops, 1, psi))[1][0]

    def hold(self, b: Array) -> Arrays:
        ops = self.ops
        start, psi = self._start()
        room = ops.precision(b).max_exponent - 4 - exponent_of(ops, psi) - b.shape[-2].bit_length()
        operand = ScaledOperand.of(ops, b, room)
        mean = ops.matmul(psi, operand.matrix)  # 3.10
        gamma = Integral.of(ops, mean, operand, self.argument, self.squarings)
        e, (y, _) = square(ops, start, self.squarings, gamma, partial(double_hold, ops))
        return e.joined(ops), y
