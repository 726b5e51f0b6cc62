"""High-precision values, from Arb's rigorous matrix exponential, and the error measure."""

import numpy as np
from flint import acb, acb_mat, ctx


def _balls(x: np.ndarray) -> acb_mat:
    return acb_mat(np.asarray(x, complex).tolist())


def _part(m: acb_mat, rows: slice, columns: slice) -> acb_mat:
    return acb_mat([row[columns] for row in m.tolist()[rows]])


def _evaluate(blocks: list[list[np.ndarray]], t: complex, extract, product=()) -> np.ndarray:
    """`extract(exp(t M))` for a block matrix M, with each entry right to 80 bits or negligible.

    The unrounded `product` of two matrices is added to M.
    """
    m = np.block(blocks)
    for bits in 2 ** np.arange(8, 18):
        with ctx.workprec(int(bits)):
            whole = _balls(m) + _balls(product[0]) * _balls(product[1]) if product else _balls(m)
            found = extract((whole * complex(t)).exp())
            floor = max(abs(x.mid()) for x in found.entries()) * 2.0**-550 * 2.0**-550
            if all(x.rad() <= abs(x.mid()) * 2.0**-80 + floor for x in found.entries()):
                values = np.array([[complex(x.mid()) for x in row] for row in found.tolist()])
                return values if np.iscomplexobj(m) or np.iscomplexobj(t) else values.real
    raise ArithmeticError("no precision was enough for this reference")


def _corner(blocks: list[list[np.ndarray]], t: complex, rows: int, columns: int) -> np.ndarray:
    return _evaluate(blocks, t, lambda e: _part(e, slice(rows), slice(-columns, None)))


def expm(a: np.ndarray, t: complex = 1) -> np.ndarray:
    return _evaluate([[a]], t, lambda e: e)


def expm1(a: np.ndarray, t: complex = 1) -> np.ndarray:
    return _evaluate([[a]], t, lambda e: e - _balls(np.eye(len(a))))


def phi(a: np.ndarray, k: int) -> np.ndarray:
    n = len(a)
    m = np.kron(np.eye(k + 1, k=1), np.eye(n)) + np.pad(a, (0, k * n))
    return _corner([[m]], 1, n, n)


def frechet(a: np.ndarray, e: np.ndarray) -> np.ndarray:
    return _corner([[a, e], [0 * a, a]], 1, *a.shape)


def hold(a: np.ndarray, b: np.ndarray, t: float = 1) -> np.ndarray:
    n, r = b.shape
    return _corner([[a, b], [np.zeros((r, n + r))]], t, n, r)


def _covariance(e: acb_mat) -> acb_mat:
    """Qd from the exponential of Van Loan's block, whose cancellation the precision outgrows."""
    head, tail = slice(e.nrows() // 2), slice(e.nrows() // 2, None)
    return _part(e, tail, tail).conjugate().transpose() * _part(e, head, tail)


def noise(a: np.ndarray, q: np.ndarray, t: float = 1) -> np.ndarray:
    return _evaluate([[-a, q], [0 * a, a.conj().T]], t, _covariance)


def diffusion(a: np.ndarray, g: np.ndarray, t: float = 1) -> np.ndarray:
    """Cholesky's factor of a definite Qd. It would amplify any rounding of Q or Qd."""

    def factor(e: acb_mat) -> acb_mat:
        qd, found = _covariance(e), acb_mat(*a.shape)
        for i, j in zip(*(x.tolist() for x in np.tril_indices(len(a))), strict=True):
            rest = qd[i, j] - sum(found[i, k] * found[j, k].conjugate() for k in range(j))
            found[i, j] = rest.real.sqrt() if i == j else rest / found[j, j]
        return found

    corner = np.vstack([g, 0 * g]), np.vstack([0 * g, g]).conj().T
    return _evaluate([[-a, 0 * a], [0 * a, a.conj().T]], t, factor, corner)


class Logarithm:
    """log A and its derivative, from the eigenvectors of A in 512 bits.

    A perturbation of 2^-160 parts repeated eigenvalues. The cut is turned by `turn`, so that an
    eigenvalue that has been rounded to either side of -1 takes +i pi.
    """

    def __init__(self, a: np.ndarray, turn: float = 0) -> None:
        self.a, n = a.astype(np.result_type(a, float)), len(a)
        noise = np.random.default_rng(0).standard_normal((n, n)) * abs(self.a).max() * 2.0**-160
        with ctx.workprec(512):
            values, v = (_balls(a) + _balls(noise)).eig(right=True, algorithm="approx")
            self.v, self.w = v, v.solve(_balls(np.eye(n)), algorithm="approx")
            logs = [(x * acb(0, -turn).exp()).log() + acb(0, turn) for x in values]
            pairs = list(zip(values, logs, strict=True))
            self.slopes = [
                1 / x if x is y else (f - g) / (x - y) for x, f in pairs for y, g in pairs
            ]
            self.value = self._back([f if x is y else 0 for x, f in pairs for y, _ in pairs])

    def _back(self, entries: list) -> np.ndarray:
        found = self.v * acb_mat(*self.a.shape, entries) * self.w
        x = np.array([complex(x.mid()) for x in found.entries()]).reshape(self.a.shape)
        return x if np.iscomplexobj(self.a) else x.real

    def frechet(self, e: np.ndarray) -> np.ndarray:
        """By Daleckii and Krein's formula."""
        with ctx.workprec(512):
            entries = (self.w * _balls(e) * self.v).entries()
            return self._back([x * slope for x, slope in zip(entries, self.slopes, strict=True)])

    def condition(self) -> float:
        """Relative, in the Frobenius norm and at least 1; from below, by the power method."""
        e = np.random.default_rng(0).standard_normal(self.a.shape)
        for _ in range(4):
            e = self.frechet(e / np.linalg.norm(e)).conj().T
        return max(1, np.linalg.norm(e) * np.linalg.norm(self.a) / np.linalg.norm(self.value))


def logm(a: np.ndarray) -> np.ndarray:
    return Logarithm(a).value


def roundoffs(found: np.ndarray, truth: np.ndarray) -> float:
    """The relative error in the 1-norm, in unit roundoffs of the dtype found."""
    found = np.asarray(found)
    assert found.shape == truth.shape, (found.shape, truth.shape)
    if not np.isfinite(found).all():
        return np.inf
    gap = np.linalg.norm(found - truth, 1)
    return float(gap and gap / np.linalg.norm(truth, 1)) / (float(np.finfo(found.dtype).eps) / 2)


def entry_roundoffs(found: np.ndarray, truth: np.ndarray) -> float:
    """The largest relative error of an entry, in unit roundoffs.

    An entry within 1 / roundoff of underflow is measured against that size instead of its own.
    """
    found, limits = np.asarray(found), np.finfo(np.asarray(found).dtype)
    assert found.shape == truth.shape, (found.shape, truth.shape)
    sizes = np.maximum(np.abs(truth), float(limits.tiny) / float(limits.eps))
    return float(np.nan_to_num(np.abs(found - truth) / sizes, nan=np.inf).max() / limits.eps * 2)
