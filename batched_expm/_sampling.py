"""Sampling continuous-time linear systems."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ._arithmetic import Array, Arrays, batch_shape
from ._backends.base import Backend
from ._backends.numpy import NUMPY
from ._backends.results import result_type
from ._engines.portable import screen
from ._inputs import evaluate, gather
from ._methods import Method
from ._methods.settings import check_real
from ._operations.base import Operand
from ._operations.diffusion import DIFFUSION
from ._operations.expm import EXPM
from ._operations.hold import HOLD
from ._operations.noise import NOISE
from ._operations.stationary import STATIONARY
from ._options import checked_task

# The weight that each named bilinear transform gives to the end of a step.
_ALPHAS = {"bilinear": 0.5, "tustin": 0.5, "euler": 0.0, "forward_diff": 0.0, "backward_diff": 1.0}
_METHODS = ("zoh", "foh", "impulse", "gbt", *_ALPHAS)


@result_type
class SampledInput(NamedTuple):
    Ad: Array
    Bd: Array


@result_type
class SampledNoise(NamedTuple):
    Ad: Array
    Qd: Array


@result_type
class SampledDiffusion(NamedTuple):
    Ad: Array
    Gd: Array


def discretize(
    A: Array,
    B: Array,
    dt: Array,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    engine: str = "auto",
) -> SampledInput:
    """Sample x' = Ax + Bu with a zero-order hold, so that x[k+1] = Ad x[k] + Bd u[k].

    Parameters
    ----------
    A : array_like, shape (..., n, n)
        May be singular or stiff.
    B : array_like, shape (..., n, r)
        A vector is one column.
    dt : scalar or array_like
        Real, and may be zero or negative. The batch axes of all three broadcast.
    method : {"auto", "kallstrom"} or Kallstrom
    tol, engine
        As in `expm`.

    Returns
    -------
    Ad, Bd : arrays
        exp(A dt), and the integral of exp(As) B over [0, dt].

    See Also
    --------
    cont2discrete : Other holds, and the output matrices.
    discretize_noise : The covariance of the noise over a step.

    References
    ----------
    .. [1] C. Källström, "Computing exp(A) and its integral", report 7309, Lund, 1973.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.discretize([[0, 1], [0, 0]], [[0], [1]], 0.5).Bd
    array([[0.125],
           [0.5  ]])
    """
    task = checked_task(HOLD, method, tol, engine)
    return SampledInput(*evaluate(task, A, dt, B))


def discretize_noise(
    A: Array, Q: Array, dt: Array, *, tol: float | None = None, engine: str = "auto"
) -> SampledNoise:
    """Sample x' = Ax + w, where the white noise w has spectral density Q.

    Parameters
    ----------
    Q : array_like, shape (..., n, n)
        One that is not Hermitian is taken as its Hermitian part, (Q + Q^H) / 2. A number is
        that multiple of I.
    A, dt, tol, engine
        As in `discretize`.

    Returns
    -------
    Ad, Qd : arrays
        exp(A dt), and the integral of exp(As) Q exp(As)^H over [0, dt], exactly Hermitian.

    See Also
    --------
    discretize_diffusion : A triangular factor of Qd, to draw noise with.
    stationary_covariance : The limit of Qd for a long step.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.discretize_noise([[0, 1], [0, 0]], [[0, 0], [0, 1]], 3).Qd
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    task = checked_task(NOISE, "auto", tol, engine)
    return SampledNoise(*evaluate(task, A, dt, Q))


def discretize_diffusion(
    A: Array, G: Array, dt: Array, *, tol: float | None = None, engine: str = "auto"
) -> SampledDiffusion:
    """Sample dx = Ax dt + G dW, so that x[k+1] = Ad x[k] + Gd z[k] for standard normal z.

    Parameters
    ----------
    G : array_like, shape (..., n, r)
        A vector is one column.
    dt : scalar or array_like
        Real. Zero gives a Gd of zeros, and a negative one a page of NaN.
    A, tol, engine
        As in `discretize`.

    Returns
    -------
    Ad, Gd : arrays, shape (..., n, n)
        Gd is lower triangular with a real diagonal >= 0, and Gd Gd^H is the Qd of Q = G G^H. It is
        found without forming Qd, which may be singular or too ill-conditioned for Cholesky. Where
        a pivot would be rounding noise, Gd is the factor of Qd + roundoff diag(Qd).

    See Also
    --------
    discretize_noise : Qd itself.
    simulate : Whole paths from the caller's draws.

    References
    ----------
    .. [1] T. Stillfjord and F. Tronarp, arXiv:2310.13462.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.discretize_diffusion([[0, 1], [0, 0]], [[0], [1]], 3).Gd.round(3)
    array([[3.   , 0.   ],
           [1.5  , 0.866]])
    """
    return SampledDiffusion(*evaluate(checked_task(DIFFUSION, "auto", tol, engine), A, dt, G))


def stationary_covariance(
    A: Array, Q: Array, *, tol: float | None = None, engine: str = "auto"
) -> Array:
    """The covariance on which x' = Ax + w settles: the P with AP + PA^H + Q = 0.

    Parameters
    ----------
    A : array_like, shape (..., n, n)
        A page whose exponential does not decay, as far as its precision can tell, gives NaN. So
        does one whose estimated error exceeds 4e-7 of P in double precision, or 1e-3 in single.
    Q, tol, engine
        As in `discretize_noise`.

    Returns
    -------
    array, shape (..., n, n)
        Exactly Hermitian.

    See Also
    --------
    discretize_noise : The covariance after a finite time.
    scipy.linalg.solve_continuous_lyapunov : For an A that is unstable or far from normal.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.stationary_covariance([[[-2]], [[0]]], [[1]]).round(12).tolist()
    [[[0.25]], [[nan]]]
    """
    return evaluate(checked_task(STATIONARY, "auto", tol, engine), A, Q)[0]


def _bilinear(
    alpha: float, ops: Backend, a: Array, dt: Array, b: Array, c: Array, d: Array
) -> Arrays:
    identity, step, transpose = ops.eye(a), dt * a, ops.xp.matrix_transpose
    if alpha == 0:
        return identity + step, dt * b, c, d
    implicit = identity - alpha * step
    ad, bd = ops.solve(implicit, identity + (1 - alpha) * step), ops.solve(implicit, dt * b)
    cd = transpose(ops.solve(transpose(implicit), transpose(c)))
    return ad, bd, cd, d + alpha * ops.matmul(c, bd)


def _first_order_hold(ops: Backend, a: Array, dt: Array, b: Array, c: Array, d: Array) -> Arrays:
    """Bd = dt phi_1^2 B and Dd = D + dt C phi_2 B, from one hold with integrators added."""
    n, identity = a.shape[-1], ops.eye(a)
    system = ops.block([dt * a, identity], [0 * identity, 0 * identity])
    inputs = ops.block([ops.xp.zeros_like(b)], [dt * b])
    e, y = ops.evaluate(HOLD.default_task, (system, ops.xp.ones_like(dt), inputs))
    phi_1 = e[..., :n, n:]
    bd = ops.matmul(phi_1, ops.matmul(phi_1, dt * b))
    return e[..., :n, :n], bd, c, d + ops.matmul(c, y[..., :n, :])


def _has_feedthrough(ops: Backend, d: Array) -> Array:
    """Which pages of D fail SciPy's test for zero. Those that are not finite count elsewhere."""
    xp = ops.xp
    return xp.any((xp.abs(d) > 1e-8) & xp.isfinite(d), axis=(-2, -1), keepdims=True)


def _sample(method: str, alpha: float | None, backend: Backend, *operands: Array) -> Arrays:
    xp, product, batch = backend.xp, backend.matmul, batch_shape(*operands)
    invalid, (a, dt, b, c, d) = screen(backend, *operands)
    d = xp.broadcast_to(d, (*d.shape[:-2], c.shape[-2], b.shape[-1]))
    if alpha is not None:
        results = _bilinear(alpha, backend, a, dt, b, c, d)
    elif method == "impulse":
        direct = _has_feedthrough(backend, d)
        invalid = direct if invalid is None else invalid | direct
        (ad,) = backend.evaluate(EXPM.default_task, (a, dt))
        results = ad, product(ad, b) * dt, c, product(c, b) * dt
    elif method == "foh":
        results = _first_order_hold(backend, a, dt, b, c, d)
    else:
        results = *backend.evaluate(HOLD.default_task, (a, dt, b)), c, d
    # One product makes the invalid pages NaN, spreads C and D over the batch and copies them.
    factor = xp.ones((*batch, 1, 1), dtype=a.dtype, device=backend.device)
    if invalid is not None:  # the operands come in again, so that those pages' gradients are NaN
        factor = backend.set_nan(invalid, factor) * sum([backend.total(0 * x) for x in operands], 1)
    return tuple([factor * x for x in results])


def _held_at_once(system: Sequence[Array], dt: Array) -> Arrays | None:
    """The zero-order hold of one finite NumPy system, whose checks would outlast the work."""
    a, b, c, d = system
    if not all(type(x) is np.ndarray and x.ndim == 2 and x.dtype == a.dtype for x in system):
        return None
    if not isinstance(dt, float) or (c.shape[1], *d.shape) != (len(a), len(c), b.shape[1]):
        return None
    ad, bd = evaluate(HOLD.default_task, a, dt, b)
    fits = ad.dtype == a.dtype and all(np.isfinite(x).all() for x in (ad, c, d))
    return (ad, bd, c.copy(), d.copy()) if fits else None


def cont2discrete(
    system: Sequence[Array], dt: Array, method: str = "zoh", alpha: float | None = None
) -> tuple[Array, Array, Array, Array, Array]:
    """`scipy.signal.cont2discrete` for stacks of state-space systems, and differentiable.

    Parameters
    ----------
    system : tuple (A, B, C, D)
        Of shapes (..., n, n), (..., n, r), (..., p, n) and (..., p, r). D may be a scalar.
    dt : scalar or array_like
        Real. The batch axes of all five broadcast.
    method : str
        "zoh", "foh", "impulse", "gbt", "bilinear" or "tustin", "euler" or "forward_diff", or
        "backward_diff". "impulse" needs D = 0. Where D cannot be read without waiting (traced,
        lazy or on a GPU), a page that breaks this is NaN instead of an error.
    alpha : float, optional
        The weight of "gbt", from 0 to 1. Other methods ignore it.

    Returns
    -------
    Ad, Bd, Cd, Dd, dt
        The sampled system, each matrix with the whole batch shape, and `dt` as it came.

    Examples
    --------
    >>> import batched_expm as be
    >>> Ad, Bd, Cd, Dd, dt = be.cont2discrete(([[-2]], [[1]], [[1]], [[0]]), 0.5, "backward_diff")
    >>> Ad
    array([[0.5]])
    """
    if not isinstance(system, (tuple, list)) or len(system) != 4:
        came = (
            f"{len(system)} items" if isinstance(system, (tuple, list)) else type(system).__name__
        )
        raise ValueError(
            f"system must be the state-space tuple (A, B, C, D), got {came}; convert a transfer "
            "function with scipy.signal.tf2ss, and zeros and poles with scipy.signal.zpk2ss"
        )
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}; got {method!r}")
    if method == "zoh" and (held := _held_at_once(system, dt)):
        return held[0], held[1], held[2], held[3], dt
    if method != "gbt":
        alpha = _ALPHAS.get(method)
    else:
        if alpha is not None:
            check_real("alpha", alpha)
        if alpha is None or not 0 <= alpha <= 1:
            raise ValueError(f"method='gbt' needs an alpha from 0 to 1, got {alpha}")
        alpha = float(alpha)
    is_scalar = not isinstance(system[3], (list, tuple)) and getattr(system[3], "ndim", 0) == 0
    operands = (*HOLD.operands, Operand("C", "pn"), Operand("D", "" if is_scalar else "pr"))
    inputs = gather(operands, (system[0], dt, *system[1:]))
    backend = inputs.backend
    d = backend.peek(inputs.operands[4]) if method == "impulse" else None
    if d is not None and _has_feedthrough(NUMPY, d).any():
        raise ValueError("method='impulse' needs a strictly proper system, but D is not zero")
    (n, r), p = inputs.operands[2].shape[-2:], inputs.operands[3].shape[-2]
    shapes = [(n, n), (n, r), (p, n), (p, r)]
    if method == "zoh":
        pages = tuple([backend.promoted(x, inputs.operands) for x in inputs.operands])
    else:
        pages = backend.beyond_autocast(inputs.operands)
    results = backend.map_pages(partial(_sample, method, alpha), pages, shapes)
    results = tuple([backend.promoted(x, inputs.operands, is_result=True) for x in results])
    ad, bd, cd, dd = [inputs.finish(x) for x in results]
    return ad, bd, cd, dd, dt
