"""In place of SciPy's `expm`, `expm_frechet`, `expm_cond`, `logm` and `cont2discrete`."""

from typing import Any

import numpy as np
import scipy.signal
from scipy.linalg import logm as _scipy_logm  # bound now, as a program may assign ours to that name

from .. import _exponential, _logarithm, _sampling, _sensitivity

__all__ = ["cont2discrete", "expm", "expm_cond", "expm_frechet", "logm"]

_NEARLY_SINGULAR = 1e-20  # the eigenvalue below which SciPy's `logm` warns
_NEGLIGIBLE_IMAGINARY = 1e6 * np.finfo(float).eps  # which it drops from a real matrix's logarithm


def _double(x: Any, check_finite: bool) -> np.ndarray:
    if x is None:  # which NumPy would turn into NaN
        raise TypeError("a matrix is needed, but got None")
    x = np.asarray_chkfinite(x) if check_finite else np.asarray(x)
    return x.astype(np.complex128 if x.dtype.kind == "c" else np.float64, copy=False)


def expm(A: Any) -> Any:
    """`scipy.linalg.expm`."""
    a = np.asarray(A)
    if a.size == 1 and a.ndim < 2:
        a = a.reshape(1, 1)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError(f"the last two axes must be square; got shape {a.shape}")
    if a.dtype == np.float16:
        a = a.astype(np.float32)
    return _exponential.expm(a if a.dtype.char in "fFdD" else _double(a, check_finite=False))


def expm_frechet(
    A: Any, E: Any, method: str | None = None, compute_expm: bool = True, check_finite: bool = True
) -> Any:
    """`scipy.linalg.expm_frechet`. Both of its methods give the same derivative, by ours."""
    if method not in (None, "SPS", "blockEnlarge"):
        raise ValueError(f"method must be None, 'SPS' or 'blockEnlarge'; got {method!r}")
    found = _sensitivity.expm_frechet(_double(A, check_finite), _double(E, check_finite))
    return tuple(found) if compute_expm else found.frechet


def expm_cond(A: Any, check_finite: bool = True) -> Any:
    """`scipy.linalg.expm_cond`, and like it exact at any n, in n^4 memory."""
    return _sensitivity.condition(_double(A, check_finite), always_exact=True)[()]


def logm(A: Any, *disp: Any, **options: Any) -> Any:
    """`scipy.linalg.logm`: ours, then ours as complex, and then SciPy's own with its warnings.

    SciPy also takes the calls with its deprecated `disp`, and those that are not on square pages.
    """
    a = np.asarray(A)
    if disp or options or a.ndim < 2 or a.shape[-1] != a.shape[-2] or a.size == 0:
        return _scipy_logm(A, *disp, **options)
    pages = a.reshape(-1, *a.shape[-2:])
    wide = _double(pages, check_finite=False)
    x = _logarithm.logm(wide)
    if x.dtype.kind == "f" and (failed := np.isnan(x[:, 0, 0])).any():
        x = x.astype(np.complex128)
        x[failed] = _logarithm.logm(wide[failed] + 0j)
    # Only a page with so large a logarithm can have so small an eigenvalue.
    left, large = np.isnan(x[:, 0, 0]), abs(x).sum(1).max(1) > -np.log(_NEARLY_SINGULAR)
    left[large] = abs(np.linalg.eigvals(wide[large])).min(1) < _NEARLY_SINGULAR
    for i in np.flatnonzero(left):
        x[i] = _scipy_logm(pages[i])
    if a.dtype.kind != "c" and not (abs(x.imag) > _NEGLIGIBLE_IMAGINARY).any():
        x = np.ascontiguousarray(x.real)
    return x.reshape(a.shape)


def _matrix(x: Any) -> np.ndarray:
    return np.atleast_2d(_double(x, check_finite=False))


def _are_outputs_of(b: np.ndarray, c: Any, d: Any) -> bool:
    """Whether C and D are finite matrices, or stacks of them, whose shapes go with B's."""
    if not all(isinstance(x, np.ndarray) and x.ndim >= 2 and x.dtype != object for x in (c, d)):
        return False
    fits = c.shape[-1] == b.shape[-2] and d.shape[-2:] == (c.shape[-2], b.shape[-1])
    return bool(fits and np.isfinite(c).all() and np.isfinite(d).all())


def _state_space(system: Any, dt: Any, method: str, alpha: float | None) -> Any:
    """As in SciPy, Ad and Bd do not depend on C and D, which are often mere placeholders."""
    a, b = map(_matrix, system[:2])
    c, d = (_matrix(x) if isinstance(x, (list, tuple)) else x for x in system[2:])
    if _are_outputs_of(b, c, d):
        return _sampling.cont2discrete((a, b, _matrix(c), _matrix(d)), dt, method, alpha)
    # With the states for outputs, Cd and Dd are what a method multiplies any C by.
    ad, bd, cd, dd, _ = _sampling.cont2discrete((a, b, np.eye(a.shape[-1]), 0), dt, method, alpha)
    if method == "zoh" or c is None:
        return ad, bd, c, d, dt
    if method == "impulse" and d is not None and not np.allclose(d, 0):
        raise ValueError("method='impulse' needs a strictly proper system, but D is not zero")
    product = np.matmul if np.ndim(c) else np.multiply
    direct = product(c, dd) if d is None or method == "impulse" else d + product(c, dd)
    return ad, bd, c if method in ("foh", "impulse") else product(c, cd), direct, dt


def cont2discrete(system: Any, dt: Any, method: str = "zoh", alpha: float | None = None) -> Any:
    """`scipy.signal.cont2discrete`. SciPy converts other forms to state space, and back."""
    if hasattr(system, "to_discrete"):
        return system.to_discrete(dt=dt, method=method, alpha=alpha)
    if len(system) == 4:
        return _state_space(system, dt, method, alpha)
    if len(system) == 2:
        there, back = scipy.signal.tf2ss, scipy.signal.ss2tf
    elif len(system) == 3:
        there, back = scipy.signal.zpk2ss, scipy.signal.ss2zpk
    else:
        raise ValueError(f"system must be an lti, or a tuple of 2, 3 or 4; got {len(system)} items")
    return (*back(*cont2discrete(there(*system), dt, method, alpha)[:4]), dt)
