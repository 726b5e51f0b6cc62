"""Estimating the states of a sampled linear system from measurements."""

import warnings
from math import nan
from typing import NamedTuple

from ._arithmetic import Array, Arrays, batch_shape
from ._backends import on_their_device
from ._backends.results import result_type
from ._inputs import Inputs, gather
from ._methods.settings import check_flag
from ._operations.base import Operation, Task
from ._operations.kalman import KALMAN
from ._operations.smoother import SMOOTHER
from ._operations.time_loop import flatten, unflatten
from ._options import checked_task

_ARGUMENTS = tuple(x._replace(optional=x.name == "drive") for x in KALMAN.operands)


@result_type
class Filtered(NamedTuple):
    log_likelihood: Array
    x: Array
    P: Array


@result_type
class Smoothed(NamedTuple):
    log_likelihood: Array
    x: Array
    P: Array


def _as_tracks(arguments: Arrays, covariances: bool, engine: str) -> tuple[Inputs, Arrays]:
    checked_task(KALMAN, "auto", None, engine)
    check_flag("covariances", covariances)
    inputs = gather(_ARGUMENTS, arguments)
    backend, n = inputs.backend, inputs.operands[0].shape[-1]
    if n == 0:
        raise ValueError("Ad must have at least one state; got pages of shape (0, 0)")
    ad, qd, c, _, y = inputs.operands[:5]
    if c.ndim == y.ndim == 2 and c.shape[0] > 1 and c.shape[:1] == batch_shape(ad, qd)[-1:]:
        warnings.warn(
            f"C and y are taken as {c.shape[0]} sensors with the same values at every step. For "
            "one sensor with a row of regressors at each step, pass C[:, None]",
            stacklevel=4,
        )
    pages = [flatten(backend, x) for x in inputs.operands]
    if pages[4].shape[-1] == 0:  # no sensor is as good as one that measures nothing
        c, r, values = (backend.xp.sum(x, axis=-1, keepdims=True) for x in pages[2:5])
        pages[2:5] = backend.xp.broadcast_to(c, (*c.shape[:-1], n)), r, values + nan
    return inputs, tuple(pages)


def _run(operation: Operation, wanted: int, engine: str, inputs: Inputs, pages: Arrays) -> Arrays:
    """The results with a bit in `wanted`. The last is P."""
    task = Task(operation, engine=engine, wanted=wanted)
    *others, covariance = (inputs.finish(x) for x in inputs.backend.evaluate(task, pages))
    return *others, unflatten(inputs.backend, covariance, inputs.operands[0].shape[-1])


@on_their_device
def kalman_filter(
    Ad: Array,
    Qd: Array,
    C: Array,
    R: Array,
    y: Array,
    x0: Array,
    P0: Array,
    drive: Array | None = None,
    *,
    covariances: bool = True,
    engine: str = "auto",
) -> Filtered:
    """The Kalman filter of x[k] = Ad[k] x[k-1] + drive[k] + w[k] and y[k] = C[k] x[k] + v[k].

    Time is the last batch axis of all but `x0` and `P0`, and broadcasts like any other. Arrays are
    real. `Qd`, `R` and `P0` stand for their symmetric parts, and may be singular. A number for one
    of them is that multiple of I. Tracks that share their matrices and miss the same entries share
    the work on P.

    Parameters
    ----------
    Ad, Qd : array_like, shape (..., T, n, n)
        The transition and the covariance of w, as `discretize_noise` gives them.
    C, R : array_like, shapes (..., T, p, n) and (..., T, p, p)
        The sensors and the covariance of v. A vector `C` is one sensor. Their entries for a y that
        is missing do not count.
    y : array_like, shape (..., T, p)
        A NaN, a masked entry or None was not measured. Where p is 1, a vector is the T values.
    x0, P0 : array_like, shapes (..., n) and (..., n, n)
        The mean and covariance of x[-1]. `x0` may be a scalar.
    drive : array_like, shape (..., T, n), optional
    covariances : bool
        If false, P is None, and is not held for all steps.
    engine
        As in `expm`.

    Returns
    -------
    log_likelihood : array, shape (..., T)
        Of y[k] given the earlier ones, with its constant. It is 0 where nothing was measured.
    x, P : arrays, shapes (..., T, n) and (..., T, n, n)
        The mean and covariance of x[k] given y up to k. A negative variance, an innovation
        covariance that is not positive definite, or a value that is not finite, makes its own track
        NaN from there on.

    See Also
    --------
    kalman_smoother : The states given all of y.
    discretize_noise : Ad and Qd of a system in continuous time, at any steps.
    stationary_covariance : P0 for a system that has settled.

    References
    ----------
    R. E. Kalman, A new approach to linear filtering and prediction problems,
    J. Basic Eng. 82, 1960.

    Examples
    --------
    >>> import batched_expm as be
    >>> found = be.kalman_filter([[1]], [[0]], [[1]], [[1]], [2, float("nan"), 7], 0, [[1]])
    >>> found.x.round(12).tolist(), found.P[:, 0, 0].round(3).tolist()
    ([[1.0], [1.0], [3.0]], [0.5, 0.5, 0.333])
    """
    tracks = _as_tracks((Ad, Qd, C, R, y, x0, P0, drive), covariances, engine)
    logs, x, covariance = _run(KALMAN, -1 if covariances else 0b011, engine, *tracks)
    return Filtered(logs[..., 0], x, covariance)


@on_their_device
def kalman_smoother(
    Ad: Array,
    Qd: Array,
    C: Array,
    R: Array,
    y: Array,
    x0: Array,
    P0: Array,
    drive: Array | None = None,
    *,
    covariances: bool = True,
    engine: str = "auto",
) -> Smoothed:
    """The mean and covariance of each state given all of y, for the arguments of `kalman_filter`.

    Returns
    -------
    log_likelihood : array, shape (..., T)
        The filter's.
    x, P : arrays, shapes (..., T, n) and (..., T, n, n)
        They are NaN at all steps of a track that the filter makes NaN at any. A step's P is also
        NaN where a vague prior has cancelled every digit of it.

    Examples
    --------
    >>> import batched_expm as be
    >>> found = be.kalman_smoother([[1]], 1, [1], 0, [2, None, 6], 0, 1)
    >>> found.x[:, 0].round(12).tolist(), found.P[:, 0, 0].round(12).tolist()
    ([2.0, 4.0, 6.0], [0.0, 0.5, 0.0])
    """
    tracks = _as_tracks((Ad, Qd, C, R, y, x0, P0, drive), covariances, engine)
    logs = _run(KALMAN, 0b001, engine, *tracks)[0]
    return Smoothed(logs[..., 0], *_run(SMOOTHER, -1 if covariances else 0b01, engine, *tracks))
