"""Seeded matrices for the benchmarks and the tests."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg


def gaussian(shape: tuple[int, ...], dtype: str = "float64", seed: int = 0) -> np.ndarray:
    re, im = np.random.default_rng(seed).standard_normal((2, *shape))
    return (re + 1j * im if np.dtype(dtype).kind == "c" else re).astype(dtype)


def stack(pages: int, n: int, dtype: str = "float64", seed: int = 0) -> np.ndarray:
    """Gaussian pages whose 1-norms cover 0.01 to 30 evenly on a log scale, in random order."""
    a = gaussian((pages, n, n), dtype, seed)
    norms = np.geomspace(0.01, 30, 2 * pages + 1)[1::2]
    factors = np.random.default_rng(seed).permutation(norms) / np.linalg.norm(a, 1, axis=(1, 2))
    return (a * factors[:, None, None]).astype(dtype)


def _kinds(n: int, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    def draw() -> np.ndarray:
        return rng.standard_normal((n, n))

    yield "dense", draw()
    yield "complex", draw() + 1j * draw()
    yield "nonnegative", np.abs(draw())
    yield "upper triangular", np.triu(draw())
    yield "rotation generator", (x := draw()) - x.T
    yield "Schrodinger", 1j * ((z := draw() + 1j * draw()) + z.conj().T)
    yield "dissipative", -(x := draw()) @ x.T
    yield "rate matrix", (x := rng.lognormal(0, 2, (n, n))) - np.diag(x.sum(1))
    yield "heat equation", scipy.linalg.toeplitz([-2, 1, *[0] * (n - 2)]).astype(float)
    yield "controller form", scipy.linalg.companion(np.poly(-rng.lognormal(0, 1, n)))
    yield "badly scaled", draw() * np.outer(units := 4.0 ** rng.integers(-4, 5, n), 1 / units)
    yield "clustered", draw() / (4 * n) - np.eye(n)
    yield "Jordan block", 5 * np.eye(n, k=1) - np.eye(n)


def gallery(seed: int = 0, orders: tuple[int, ...] = (2, 3, 5, 8, 16)) -> dict[str, np.ndarray]:
    """Thirteen kinds of matrix at each order, each at four spectral radii from 0.01 to 50."""
    rng, found = np.random.default_rng(seed), {}
    for n in orders:
        for kind, a in _kinds(n, rng):
            unit = a / np.abs(np.linalg.eigvals(a)).max()
            edges = np.log([0.01, 0.3, 2, 10, 50])
            for radius in np.exp(rng.uniform(edges[:-1], edges[1:])):
                found[f"{kind}, n = {n}, radius {radius:.3g}"] = unit * radius
    return found


def with_logarithms(n: int, precision: str, seed: int = 0) -> dict[str, np.ndarray]:
    """Matrices whose logarithms users take, as hard as the precision bears, and rounded to it."""
    rng, eps, identity = np.random.default_rng(seed), float(np.finfo(precision).eps), np.eye(n)
    re, im, other = rng.standard_normal((3, n, n))
    q, unitary, expm = np.linalg.qr(re)[0], np.linalg.qr(re + 1j * im)[0], scipy.linalg.expm
    spin = (im - im.T) / np.linalg.norm(im - im.T, 2)
    twist = np.hstack([2.5 * spin, 1e4 * other[:, :1]])
    rates = rng.lognormal(0, 1.5, (n, n)) * (1 - identity)
    rates -= np.diag(rates.sum(1))
    units, decay = np.geomspace(1, 1e4, n), np.linspace(0, 1, n)
    lags = scipy.linalg.companion(np.poly(-np.linspace(5, 20, n))) / 10
    modes = q + other / (4 * n)
    angles = np.where(np.arange(n) % 3, rng.uniform(-3, 3, n), np.pi)
    found = {
        "rotation": expm(2 * spin),
        "nearly a half turn": expm((np.pi - 3000 * eps) * spin),
        "pose": expm(np.vstack([twist, np.zeros(n + 1)])),
        "covariance": q * (1000 * eps) ** decay @ q.T / 7,
        "covariance in mixed units": units * (other @ other.T + identity) * units[:, None],
        "Markov": expm(3 * rates / abs(rates).max()),
        "Jordan block": q @ expm(np.eye(n, k=1) - identity / 2) @ q.T,
        "stiff": modes * (1000 * eps) ** decay @ np.linalg.inv(modes),
        "decay chain": expm(np.diag(30 * decay[:0:-1], -1) - np.diag(30 * decay[::-1])),
        "companion": expm(lags),
        "near I": identity + eps**0.5 * other,
        "complex": re + 1j * other,
        "gate with -1": unitary * np.exp(1j * angles) @ unitary.conj().T,
    }
    return {kind: rounded(a, precision) for kind, a in found.items()}


def positive_systems(n: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Matrices with no negative entry off the diagonal, most of them with long paths."""
    rng = np.random.default_rng(seed)

    def rates(spread: float = 1) -> np.ndarray:
        return rng.lognormal(0, spread, (n, n))

    def conserving(x: np.ndarray) -> np.ndarray:
        return x - np.diag(x.sum(1))

    forward, back = np.eye(n, k=1), np.eye(n, k=-1)
    tree = np.arange(n)[:, None] == (np.arange(n) - 1) // 2
    return {
        "queue": conserving((forward + back) * rates()),
        "decay chain": conserving(forward * rates(3)).T,
        "cycle": conserving(forward + np.eye(n, k=1 - n) + 1e-9 * rates()),
        "compartments": conserving((tree | tree.T) * rates(2)) - np.diag(rates()[0]),
        "growth": (forward + back) * rates() + np.diag(rng.standard_normal(n)),
        "weak links": 1e-7 * rates(4) - np.diag(rates()[0]),
        "dense": conserving(rates(0.3)),
    }


def rounded(a: np.ndarray, precision: str) -> np.ndarray:
    """A real or complex matrix in "float32" or "float64" precision."""
    a = np.asarray(a)
    return a.astype(np.result_type(precision, np.complex64) if np.iscomplexobj(a) else precision)


def masses(count: int) -> tuple[np.ndarray, np.ndarray]:
    """(A, G) of a row of masses on lightly damped springs, with a force on the last."""
    springs = scipy.linalg.toeplitz([2.0, -1, *[0] * count][:count])
    a = np.block([[0 * springs, np.eye(count)], [-springs, -springs / 8]])
    return a, np.eye(2 * count)[:, -1:]


def structured_systems(n: int, seed: int = 0) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Stable (A, G) with one input, whose covariances are singular or nearly so. n is at least 3.

    The entries are short binary fractions, so that rounding to float32 keeps their structure.
    """
    rng = np.random.default_rng(seed)

    def rates(*shape: int) -> np.ndarray:
        return rng.integers(2, 17, shape) / 8

    first, last = np.eye(n)[:, :1], np.eye(n)[:, -1:]
    flows = rates(n - 1, n - 1)
    tanks = np.pad(flows - np.diag(flows.sum(0)), (0, 1)) - np.eye(n) / 4
    tanks[-1, 0] = 1
    twins = np.diag(-rates(n)) + np.tril(rates(n, n), -1)
    twins[:2, :2] = -np.eye(2)
    difference = twins.copy()
    difference[2, :2] = 0.375, -1
    return {
        "chain": (np.diag(rates(n - 1), 1) - np.diag(rates(n)), last),
        "companion form": (scipy.linalg.companion(np.poly(-rng.integers(1, 4, n) / 2)), first),
        "total that noise misses": (tanks, first - np.eye(n)[:, 1:2]),
        "twins": (twins, first + 0.375 * np.eye(n)[:, 1:2]),
        "difference of twins": (difference, first + 0.375 * np.eye(n)[:, 1:2]),
        "masses": masses(n // 2),
        "modes": (np.diag(-rates(n) - np.arange(n)), np.ones((n, 1))),
    }
