"""In place of SciPy's `expm`, `expm_frechet`, `expm_cond` and `cont2discrete`, on NumPy arrays."""

from typing import Any

import numpy as np
import scipy.signal

from .. import _exponential, _sampling, _sensitivity

__all__ = ["cont2discrete", "expm", "expm_cond", "expm_frechet"]


def _double(x: Any, check_finite: bool) -> np.ndarray:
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


def cont2discrete(system: Any, dt: Any, method: str = "zoh", alpha: float | None = None) -> Any:
    """`scipy.signal.cont2discrete`. SciPy converts other forms to state space, and back."""
    if hasattr(system, "to_discrete"):
        return system.to_discrete(dt=dt, method=method, alpha=alpha)
    if len(system) == 4:
        matrices = tuple(np.atleast_2d(_double(x, check_finite=False)) for x in system)
        return _sampling.cont2discrete(matrices, dt, method, alpha)
    if len(system) == 2:
        there, back = scipy.signal.tf2ss, scipy.signal.ss2tf
    elif len(system) == 3:
        there, back = scipy.signal.zpk2ss, scipy.signal.ss2zpk
    else:
        raise ValueError(f"system must be an lti, or a tuple of 2, 3 or 4; got {len(system)} items")
    return (*back(*cont2discrete(there(*system), dt, method, alpha)[:4]), dt)
