"""Running sampled linear systems forward."""

import warnings

import numpy as np

from ._arithmetic import Array, Arrays, batch_shape
from ._backends import on_their_device
from ._backends.base import Backend
from ._inputs import gather
from ._operations.base import MATRIX, STEP, Operand, Task
from ._operations.diffusion import DIFFUSION
from ._operations.expm import EXPM
from ._operations.hold import HOLD
from ._operations.propagate import PROPAGATE, START, apply
from ._operations.time_loop import flatten
from ._options import checked_task

_WIDE = 32  # beyond so many inputs, a device multiplies by Bd before the loop
_PROPAGATED = (Operand("Ad", "nn"), START, Operand("drive", "n", optional=True))
_SIMULATED = (
    MATRIX._replace(lacks_time=True),
    START,
    STEP,
    Operand("B", "nr", optional=True, lacks_time=True, shorthand="column"),
    Operand("u", "r", optional=True, shorthand="column or entries"),
    Operand("G", "nq", optional=True, lacks_time=True, shorthand="column"),
    Operand("noise", "n", optional=True),
)


def _run(task: Task, backend: Backend, operands: Arrays) -> Array:
    pages = tuple([flatten(backend, x) for x in operands])
    return backend.evaluate(task, pages)[0]


@on_their_device
def propagate(
    Ad: Array, x0: Array, drive: Array | None = None, *, axis: int = -1, engine: str = "auto"
) -> Array:
    """The states x[k] = Ad[k] x[k-1] + drive[k], from x[-1] = x0, which is not returned.

    Parameters
    ----------
    Ad : array_like, shape (..., T, n, n)
        Time is the last batch axis and broadcasts like any other, so a constant Ad is not copied.
    x0 : scalar or array_like, shape (..., n)
    drive : array_like, shape (..., T, n), optional
    axis : int
        Which of the broadcast batch axes of `Ad` and `drive` is time. `x0` lacks that axis.
    engine
        As in `expm`.

    Returns
    -------
    array, shape (..., T, n)
        Contiguous, with time at `axis`. A value that is not finite makes its own trajectory NaN
        from that step on, and no other.

    See Also
    --------
    simulate : The same from a system in continuous time.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.propagate([[0.5]], [8], [[0], [1], [0]]).tolist()
    [[4.0], [3.0], [1.5]]
    """
    task = checked_task(PROPAGATE, "auto", None, engine)
    inputs = gather(_PROPAGATED, (Ad, x0, drive), axis=axis)
    backend, (ad, start, driven), later = inputs.backend, inputs.operands, inputs.axes_after_time
    if not later:
        return inputs.finish(_run(task, backend, (ad, start, None, driven, None, None)))
    task = Task(PROPAGATE, engine=task.engine, axes_after_time=later)
    x = _run(task, backend, (ad, start, None, driven, None, None))
    return inputs.finish(backend.contiguous(backend.xp.moveaxis(x, -2, -2 - later)))


def _warn_of_one_draw(draws: Array, operands: Arrays) -> None:
    if (draws.ndim == 2 or draws.shape[-3] == 1) and (steps := batch_shape(*operands)[-1]) > 1:
        warnings.warn(
            f"noise has one step, which serves all {steps}. That is a constant push and not white "
            "noise, and has another variance; draw noise of shape (..., T, n)",
            stacklevel=3,
        )


def _check_partners(**pair: Array | None) -> None:
    (first, x), (second, y) = pair.items()
    if (x is None) != (y is None):
        given, missing = (second, first) if x is None else (first, second)
        raise TypeError(f"{given} is given without {missing}; pass both or neither")


@on_their_device
def simulate(
    A: Array,
    x0: Array,
    dt: Array,
    *,
    B: Array | None = None,
    u: Array | None = None,
    G: Array | None = None,
    noise: Array | None = None,
    tol: float | None = None,
    engine: str = "auto",
) -> Array:
    """The states of dx = (Ax + Bu) dt + G dW after each step, with u held. No step is too long.

    Parameters
    ----------
    A : array_like, shape (..., n, n)
    x0 : scalar or array_like, shape (..., n)
    dt : scalar or array_like, shape (..., T)
        The length of each step. With noise, a negative one makes the trajectory NaN from there on.
    B, u : array_like, shapes (..., n, r) and (..., T, r), optional
        A vector `B` is one column. Where `B` has one column, a vector `u` is its T values. A number
        is every input at every step.
    G, noise : array_like, shapes (..., n, q) and (..., T, n), optional
        `noise` holds the caller's standard normal draws, n a step whatever q is. A vector `G` is
        one column.
    tol, engine
        As in `expm`.

    Returns
    -------
    array, shape (..., T, n)

    See Also
    --------
    discretize, discretize_diffusion, propagate : Its parts.
    kalman_filter : The states from measurements of them.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.simulate([[0, 1], [0, 0]], [0, 0], [1, 2], B=[[0], [1]], u=[[2], [0]]).tolist()
    [[1.0, 2.0], [5.0, 2.0]]
    """
    _check_partners(B=B, u=u)
    _check_partners(G=G, noise=noise)
    task = checked_task(PROPAGATE, "auto", tol, engine)
    inputs = gather(_SIMULATED, (A, x0, dt, B, u, G, noise), keep_scalar=True)
    backend, (a, start, step, b, held, g, draws) = inputs.backend, inputs.operands
    a, ad, bd, gd = backend.promoted(a, inputs.operands), None, None, None
    if b is not None and b.shape[-1] == 0:  # no input, but still the steps and pages of both
        shape = (*batch_shape(b, held), 1, b.shape[-2])
        b, held = None, backend.convert(np.zeros(shape), backend.dtype_name(a))
    if g is not None:
        _warn_of_one_draw(draws, inputs.operands)
        ad, gd = backend.evaluate(checked_task(DIFFUSION, "auto", tol, engine), (a, step, g))
    if b is not None:
        ad, bd = backend.evaluate(checked_task(HOLD, "auto", tol, engine), (a, step, b))
        if b.shape[-1] > max(_WIDE, b.shape[-2]) and not backend.on_host:
            rows = backend.xp.reshape(held, (*(held.shape[:-2] or (1,)), held.shape[-1]))
            bd, held = None, apply(backend, bd, rows)[..., None, :]
    if ad is None:
        (ad,) = backend.evaluate(checked_task(EXPM, "auto", tol, engine), (a, step))
    states = _run(task, backend, (ad, start, bd, held, gd, draws))
    return inputs.finish(backend.promoted(states, inputs.operands, is_result=True))
