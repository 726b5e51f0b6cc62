"""Kallstrom's chapter 4 experiment, which finds his N and epsilon for any arithmetic."""

import math
from functools import cache
from typing import NamedTuple

import mpmath
import numpy as np

TERMS = range(2, 25)
SCALINGS = range(13)
# An error within this factor of a matrix's least has reached the floor.
FLOOR = 2


class Machine(NamedTuple):
    """An arithmetic with `digits` bits, simulated in float64 or, at 53 bits, float64 itself."""

    digits: int

    def round(self, x: np.ndarray) -> np.ndarray:
        if self.digits == 53:
            return x
        mantissa, exponent = np.frexp(x)
        return np.ldexp(np.rint(np.ldexp(mantissa, self.digits)), exponent - self.digits)

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """In a fixed order and without BLAS, so that every machine derives the same table."""
        total = np.zeros(np.broadcast_shapes(a.shape, b.shape))
        # The PDP 15 summed its inner products in 35 bits.
        wide = Machine(35) if self.digits == 26 else self
        for k in range(a.shape[-1]):
            total = wide.round(total + wide.round(a[..., :, k, None] * b[..., None, k, :]))
        return self.round(total)


def norm(x: np.ndarray) -> np.ndarray:
    """Equation 4.2."""
    return np.minimum(np.abs(x).sum(-1).max(-1), np.abs(x).sum(-2).max(-1))


def staircase(n: int) -> np.ndarray:
    """Test matrix 3."""
    t = n - np.maximum(*np.indices((n, n)))
    inverse = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    inverse[0, 0] = 1
    return (t * np.arange(1, n + 1)) @ inverse


def ones_plus_identity(n: int) -> np.ndarray:
    """Test matrix 4."""
    t = np.ones((n, n)) + np.eye(n)
    return (t * np.arange(1, n + 1)) @ ((n + 1) * np.eye(n) - 1) / (n + 1)


def matrices(function: str) -> list[np.ndarray]:
    """His four kinds for exp, and the first two for Psi, with a from 3.2 to 12."""
    sizes = np.arange(8, 31) * 0.4
    found = [np.array(m) for a in sizes for m in ([[a]], [[-a]], [[0, a], [-a, 0]])]
    if function == "exp":
        found += [make(n) for make in (staircase, ones_plus_identity) for n in range(2, 14)]
    return found


@cache
def _reference(rows: tuple[tuple[float, ...], ...], function: str) -> tuple[np.ndarray, np.ndarray]:
    """The true value as a sum of two float64 matrices."""
    with mpmath.workdps(50):
        m = mpmath.matrix(rows)
        value = mpmath.expm(m)
        if function == "psi":
            value = m**-1 * (value - mpmath.eye(len(rows)))
        high = np.array(value.tolist(), float)
        return high, np.array((value - mpmath.matrix(high.tolist())).tolist(), float)


def error_grid(a: np.ndarray, function: str, machine: Machine) -> np.ndarray:
    """The relative error 4.1 or 4.24 for each N (rows) and k (columns): Tables 4.1 to 4.10."""
    a, identity, offset = machine.round(a), np.eye(len(a)), int(function == "psi")
    terms, k = np.array(TERMS)[:, None, None, None], np.array(SCALINGS)[:, None, None]
    x = a / 2.0**k
    y = np.broadcast_to(identity, (len(TERMS), *x.shape))
    with np.errstate(all="ignore"):
        for i in range(TERMS[-1], 0, -1):  # 2.11, 3.19
            inner = machine.round(machine.round(machine.product(x, y) / (i + offset)) + identity)
            y = np.where(i <= terms, inner, y)
        for done in range(SCALINGS[-1]):  # 2.6, 3.17
            left = machine.round(machine.product(x * 2.0**done, y) / 2 + identity) if offset else y
            y = np.where(done < k, machine.product(left, y), y)
        high, low = _reference(tuple(map(tuple, a.tolist())), function)
        return np.nan_to_num(norm((y - high) - low) / norm(high), nan=np.inf, posinf=np.inf)


def products(function: str) -> np.ndarray:
    """M over the grid: 4.16 and 4.27."""
    return np.array(TERMS)[:, None] - 1 + np.array(SCALINGS) * (2 if function == "psi" else 1)


def _at_floor(errors: np.ndarray, machine: Machine) -> np.ndarray:
    """Errors below two roundoffs are lucky hits, and do not set the floor."""
    return errors <= FLOOR * max(errors.min(), 2.0 ** (1 - machine.digits))


def _power_cost(n: int) -> int:
    """The products that A^n takes (4.22)."""
    return n.bit_length() + n.bit_count() - 2


class Finding(NamedTuple):
    terms: int
    eps: float
    median_terms: float
    separated: float  # the share of matrices for which eps gives exactly k_opt


def _best_separator(low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """The one-digit number that lies in the most intervals [low, high), and their share."""
    candidates = np.array([float(f"{d}e{e}") for e in range(-20, -2) for d in range(1, 10)])
    hits = ((low <= candidates[:, None]) & (candidates[:, None] < high)).mean(1)
    best = np.flatnonzero(hits == hits.max())
    return float(candidates[best[len(best) // 2]]), float(hits.max())


@cache
def experiment(function: str, digits: int) -> Finding:
    machine, cost, cases = Machine(digits), products(function), matrices(function)
    grids = [error_grid(a, function, machine) for a in cases]
    optimal = []
    for errors in grids:  # Tables 4.6 and 4.11
        cheapest = cost == cost[_at_floor(errors, machine)].min()
        optimal.append(TERMS[np.where(cheapest, errors, np.inf).min(1).argmin()])
    # Like him, take among the usual optima the N whose power is cheapest to form; on a tie, the
    # higher, which needs fewer doublings.
    median = float(np.median(optimal))
    usual = range(math.ceil(median) - 1, math.floor(median) + 2)
    terms = min(usual, key=lambda n: (_power_cost(n), -n))
    # Table 4.7: the last term's norm at k_opt, and at k_opt - 1.
    k = np.array([_at_floor(errors[TERMS.index(terms)], machine).argmax() for errors in grids])
    at_optimum = np.array([norm(np.linalg.matrix_power(a, terms)) for a in cases])
    at_optimum /= 2.0 ** (terms * k) * math.factorial(terms + (function == "psi"))
    eps, share = _best_separator(at_optimum, at_optimum * 2**terms)
    return Finding(terms, eps, median, share)
