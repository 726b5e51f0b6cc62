"""How large an argument a truncated Taylor series can take, for any tolerance.

T_m(x) = exp(x + h(x)), so h is the backward error of the series of degree m.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache, lru_cache
from math import exp, factorial

_SERIES_LENGTH = 150


@cache
def backward_series(degree: int) -> tuple[float, ...]:
    """The coefficients of x^(m+1), x^(m+2), ... in h, from h' = -x^m / (m! T_m)."""
    taylor = [Fraction(1, factorial(i)) for i in range(degree + 1)]
    inverse = [Fraction(1)]
    for k in range(1, _SERIES_LENGTH):
        terms = (c * inverse[k - i] for i, c in enumerate(taylor[1 : k + 1], 1))
        inverse.append(-sum(terms, Fraction(0)))
    return tuple(float(-c * taylor[-1] / (degree + 1 + k)) for k, c in enumerate(inverse))


def largest(holds: Callable[[float], bool]) -> float:
    """The largest positive x below 64 for which a monotone condition holds."""
    low, high = 0.0, 64.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


@lru_cache(maxsize=1024)
def threshold(kind: str, degree: int, tol: float) -> float:
    """The largest x at which the bound |h|(x), with all coefficients positive, meets `tol`.

    "relative": |h|(x) <= tol x. "derivative": |h|'(x) <= tol, the backward error in the direction
    of a Frechet derivative. "mixed": |h|(x) <= tol max(1, x), Sastre's equation 8.
    """

    def holds(x: float) -> bool:
        total = 0.0
        for k, c in reversed(list(enumerate(backward_series(degree), degree + 1))):
            total = total * x + abs(c) * (k if kind == "derivative" else 1)
        return total * x**degree * (min(1, x) if kind == "mixed" else 1) <= tol

    return largest(holds)


def series_degree(size: float, tol: float) -> int:
    """The least degree m for which the sum of x^j / (j+1)! over j > m is below `tol` at `size`."""
    degree = 1
    while size ** (degree + 1) / factorial(degree + 2) > tol * (1 - size / (degree + 3)):
        degree += 1
    return degree


def legendre_terms(size: float, tol: float) -> int:
    """How many Legendre terms of exp(sx) on [0, 1] leave a rest whose square is below `tol`.

    Term k is about sqrt(2k + 1) k! / (2k + 1)! x^k exp(x / 2).
    """
    k = 1
    while (2 * k + 1) * (factorial(k) / factorial(2 * k + 1) * size**k) ** 2 * exp(size) > tol:
        k += 1
    return k
