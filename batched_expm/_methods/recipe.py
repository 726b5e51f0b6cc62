"""The numbers that steer the default method, in the portable engine and in the kernels alike."""

from functools import lru_cache
from math import ceil, factorial, log2
from typing import NamedTuple

from .._contract import constant
from .._precision import DOUBLE, SINGLE, Precision
from . import tables
from .thresholds import legendre_terms, series_degree, threshold

# The page is shifted by its mean eigenvalue mu where |A - mu I| <= CLUSTER |mu|. No eigenvalue is
# then slow beside mu, and a slow one would lose digits to the shift.
CLUSTER = 0.75
# Above this argument the companions' series, summed as they stand, start to cancel.
_SERIES_LIMIT = 1.0
# The longest chain of integrators whose every entry of Qd gets the full series.
LONGEST_CHAIN = 12
# A state is driven by noise of its own if its entry of Q is at least this share of the largest.
DRIVEN = 2.0**-6
# The longest chain of integrators whose factor Gd gets every pivot.
_LONGEST_FACTORED_CHAIN = constant("longest_factored_chain")
# What the CUDA kernel has room for. It is all that the unit roundoff asks for.
_MOST_LEGENDRE_TERMS = {
    SINGLE: constant("single_legendre_terms"),
    DOUBLE: constant("double_legendre_terms"),
}
# Up to this order, one step's polynomials cost the far end of a chain about three digits at most.
_LONGEST_CHAIN_IN_ONE_STEP = 11
# A page has not settled if it is still alive where this many roundoffs of its rates would show.
DOUBT = 16
# A stationary covariance is NaN if its estimated error exceeds the roundoff to this power.
TRUSTED_DIGITS = 0.4
# Balancing starts if it would scale a state by more than the first factor, and stops below the
# second, or after so many sweeps.
UNBALANCED, BALANCED, MOST_SWEEPS = 1.5, 1.05, 128
# Beyond the exponent range by this many doublings, even the slowest rate has had its time.
SETTLING_MARGIN = 16
# A page whose square is smaller than its entries suggest, by this many binades each way, is raised
# until that square is about 1. Else the small entries of its powers would underflow before X's do.
SLACK = 4
# The step shrinks by as much, and must stay a normal number for an X that is clear of underflow.
LARGEST_LIFT = 20
# By how many binades the rates of a positive page may differ at no cost to its entries. A single
# jump is never cut off, and suffers only where a diagonal entry decays far below the rest.
_EVEN, _EVEN_WITHOUT_PATHS = 2, 10


class Scheme(NamedTuple):
    """T_m(X) - I = X + (C + gZ + (B + Z)(D + Z)), where Z = PQ.

    `rows` holds P, Q, B, D and C as coefficients of X, X^2, X^3 and X^6, of which the first
    `powers` are in use. Degree 4 has no Z. X is added last, so that it is rounded only once.
    """

    degree: int
    products: int
    powers: int
    g: float
    rows: tuple[tuple[float, ...], ...]
    log_threshold: float

    @property
    def nested(self) -> bool:
        return self.products > self.powers


class Needs(NamedTuple):
    """What an operation asks of the default method."""

    less: int = 0  # the multiple of I that is taken off the exponential
    shift: bool = False  # whether the mean eigenvalue may be taken off
    derivative: bool = False  # whether the polynomial's derivative must meet the tolerance too
    polynomial: bool = True  # whether E starts from the polynomial, and not from the series
    series: int = 0  # the argument of an integral's series, in units of X; 0 if there is none
    far_rows: bool = False  # whether each row must be right to its own size, however long a chain


class Recipe(NamedTuple):
    """Schemes by rising degree; only the last is ever followed by squarings."""

    schemes: tuple[Scheme, ...]
    reach: int
    shifts: bool
    series_degree: int
    legendre_terms: int
    least_squarings: int
    tol: float
    ceiling: int  # log2 of the largest operand that a normal page's powers keep in range
    longest_path: int  # in jumps, that an entry of a result may need
    path_factors: int  # how many entries of E multiply in an entry of a result
    evenness: int


@lru_cache(maxsize=1024)
def recipe_for(needs: Needs, precision: Precision, tol: float | None, n: int) -> Recipe:
    bound = "derivative" if needs.derivative else "relative"
    tol = precision.tolerance(tol)
    schemes = []
    for degree, (products, powers, g, rows) in tables.SCHEMES.items():
        if tol == precision.roundoff:
            theta = tables.THRESHOLDS[bound][precision.name][degree]
        else:
            theta = threshold(bound, degree, tol)
        if degree <= tables.TOP_DEGREE[precision.name]:
            theta = min(theta, _SERIES_LIMIT) if needs.series else theta
            schemes.append(Scheme(degree, products, powers, g, rows, log2(theta)))
    # A product more must buy about a halving of the scaling. Degree 12 stays, because from there
    # on the cube is at hand to judge a non-normal page by.
    while schemes[-1].degree > 12 and schemes[-1].log_threshold < schemes[-2].log_threshold + 1:
        schemes.pop()
    top = schemes[-1]
    highest = 6 if top.powers == 4 else 3
    if not needs.polynomial:
        top = top._replace(powers=3)
    factors = 1 + needs.derivative
    path = factors * (n - 1) + needs.derivative + bool(needs.series)
    size = 2**top.log_threshold * needs.series
    terms = min(legendre_terms(2**top.log_threshold, tol), _MOST_LEGENDRE_TERMS[precision])
    return Recipe(
        # Sampled systems always get the top degree, for the sake of their small entries.
        schemes=(top,) if needs.series else tuple(schemes),
        reach=precision.reach(highest),
        shifts=needs.shift,
        series_degree=series_degree(size, tol) + needs.derivative if needs.series else 0,
        legendre_terms=terms + min(n, _LONGEST_FACTORED_CHAIN) - 1,
        least_squarings=_squarings_for_a_chain(n) if needs.far_rows else 0,
        tol=tol,
        ceiling=precision.max_exponent - 8 - ceil(highest * log2(2 * n)),
        longest_path=path,
        path_factors=factors,
        evenness=_EVEN if path > 1 else _EVEN_WITHOUT_PATHS,
    )


def _squarings_for_a_chain(n: int) -> int:
    """So many that a path through all n states makes two jumps a step, on average.

    Hardly any then makes more in one step than the degree, where the polynomials would cut it off.
    """
    return ceil(log2((n - 1) / 2)) if n > _LONGEST_CHAIN_IN_ONE_STEP else 0


class PivotFloor(NamedTuple):
    """A factor within `least` of a singular one gets a diagonal of `floor` times each row."""

    least: float
    floor: float


def pivot_floor(precision: Precision) -> PivotFloor:
    """`least` is a power of two, and far enough above the roundoff to leave a few digits."""
    return PivotFloor(2.0 ** -int(0.6 * precision.digits), precision.roundoff**0.5)


class PhiScaling(NamedTuple):
    """phi_k = mantissa 2^exponent (psi_k / 2^lowered), where psi_k = k! phi_k.

    psi_k overflows long before phi_k does, so it is carried lowered, by up to half of the range.
    """

    lowered: int
    mantissa: float
    exponent: int


def phi_scaling(k: int, precision: Precision) -> PhiScaling:
    divisor = factorial(k)
    bits = divisor.bit_length() - 1
    lowered = min(bits, precision.max_exponent // 2)
    return PhiScaling(lowered, 2**bits / divisor, lowered - bits)
