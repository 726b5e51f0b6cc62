"""Estimating the states of a sampled linear system from measurements."""

from math import nan
from typing import NamedTuple

from ._arithmetic import Array
from ._backends.results import result_type
from ._inputs import gather
from ._operations.kalman import KALMAN
from ._operations.time_loop import flatten, unflatten
from ._options import checked_task


@result_type
class Filtered(NamedTuple):
    log_likelihood: Array
    x: Array
    P: Array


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
    engine: str = "auto",
) -> Filtered:
    """The Kalman filter of x[k] = Ad[k] x[k-1] + drive[k] + w[k] and y[k] = C[k] x[k] + v[k].

    Time is the last batch axis of all but `x0` and `P0`, and broadcasts like any other. Arrays are
    real. `Qd`, `R` and `P0` stand for their symmetric parts, and may be singular.

    Parameters
    ----------
    Ad, Qd : array_like, shape (..., T, n, n)
        The transition and the covariance of w, as `discretize_noise` gives them.
    C, R : array_like, shapes (..., T, p, n) and (..., T, p, p)
        The sensors and the covariance of v.
    y : array_like, shape (..., T, p)
        A NaN is an entry that was not measured. Where p is 1, a vector is the sensor's T values.
    x0, P0 : array_like, shapes (..., n) and (..., n, n)
        The mean and covariance of x[-1]. `x0` may be a scalar.
    drive : array_like, shape (..., T, n), optional
    engine
        As in `expm`.

    Returns
    -------
    log_likelihood : array, shape (..., T)
        Of y[k] given the earlier ones, with its constant. It is 0 where nothing was measured.
    x, P : arrays, shapes (..., T, n) and (..., T, n, n)
        The mean and covariance of x[k] given y up to k. An innovation covariance that is not
        positive definite, or a value that is not finite, makes its own track NaN from there on.

    See Also
    --------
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
    task = checked_task(KALMAN, "auto", None, engine)
    inputs = gather(KALMAN.operands, (Ad, Qd, C, R, y, x0, P0, drive))
    backend, n = inputs.backend, inputs.operands[0].shape[-1]
    if n == 0:
        raise ValueError("Ad must have at least one state; got pages of shape (0, 0)")
    pages = [flatten(backend, x) for x in inputs.operands]
    if pages[4].shape[-1] == 0:  # no sensor is as good as one that measures nothing
        c, r, values = (backend.xp.sum(x, axis=-1, keepdims=True) for x in pages[2:5])
        pages[2:5] = backend.xp.broadcast_to(c, (*c.shape[:-1], n)), r, values + nan
    logs, x, covariance = (inputs.finish(x) for x in backend.evaluate(task, tuple(pages)))
    return Filtered(logs[..., 0], x, unflatten(backend, covariance, n))
