"""The logarithm, and sampled systems taken back to continuous time."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ._arithmetic import Array, Arrays
from ._backends.base import Backend
from ._backends.results import result_type
from ._inputs import evaluate, gather
from ._operations.base import STEP, TRANSITION, Task
from ._operations.hold import HOLD
from ._operations.logm import LOGM
from ._operations.phi import PHI
from ._options import checked_task

_SAMPLED = (TRANSITION, STEP, HOLD.operands[2]._replace(name="Bd"))


@result_type
class ContinuousSystem(NamedTuple):
    A: Array
    B: Array


def logm(A: Array, *, engine: str = "auto") -> Array:
    """The principal logarithm of each page: the X with exp(X) = A and eigenvalues in |Im| <= pi.

    Parameters
    ----------
    A : array_like, shape (..., n, n)
        May be defective, or have repeated eigenvalues. A complex page takes +i pi at -1.
    engine
        As in `expm`.

    Returns
    -------
    array, shape (..., n, n)
        In the dtype of `A`. A page is all NaN if it is singular, if it is real with a negative
        eigenvalue (pass it as complex), or if rounding leaves its logarithm undetermined.

    See Also
    --------
    undiscretize : The continuous system behind a sampled one.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.logm([[1, 3], [0, 1]])
    array([[0., 3.],
           [0., 0.]])
    """
    return evaluate(checked_task(LOGM, "auto", None, engine), A)[0]


def _undiscretize(task: Task, ops: Backend, ad: Array, dt: Array, bd: Array) -> Arrays:
    """Bd = phi_1(X) B dt for X = A dt. phi_1 vanishes only at 2 pi i k, which no X reaches."""
    (x,) = ops.evaluate(task, (ad,))
    (phi,) = ops.evaluate(replace(task, operation=PHI), (x, None))
    invalid = ops.non_finite(x) | ops.non_finite(dt) | ops.non_finite(bd) | (dt == 0)
    b = ops.solve(ops.xp.where(ops.non_finite(x), ops.eye(x), phi), bd)
    return ops.set_nan(invalid, x / dt), ops.set_nan(invalid, b / dt)


def undiscretize(Ad: Array, Bd: Array, dt: Array, *, engine: str = "auto") -> ContinuousSystem:
    """The x' = Ax + Bu whose zero-order hold is x[k+1] = Ad x[k] + Bd u[k].

    Parameters
    ----------
    Ad : array_like, shape (..., n, n)
        May have eigenvalues at 1, as integrators do.
    Bd : array_like, shape (..., n, r)
    dt : scalar or array_like
        Real, and may be negative. The batch axes of all three broadcast.
    engine
        As in `expm`.

    Returns
    -------
    A, B : arrays
        A is logm(Ad) / dt, so a frequency above pi / dt comes back aliased. Both are NaN where
        that logarithm is, as for a real Ad with a negative eigenvalue, and where dt is zero.

    See Also
    --------
    discretize : The way there.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.undiscretize([[1, 0.5], [0, 1]], [[0.125], [0.5]], 0.5).B
    array([[0.],
           [1.]])
    """
    task, inputs = checked_task(LOGM, "auto", None, engine), gather(_SAMPLED, (Ad, dt, Bd))
    backend, (n, r) = inputs.backend, inputs.operands[2].shape[-2:]
    pages = backend.beyond_autocast(inputs.operands)
    results = backend.map_pages(partial(_undiscretize, task), pages, [(n, n), (n, r)])
    a, b = [inputs.finish(backend.promoted(x, inputs.operands, is_result=True)) for x in results]
    return ContinuousSystem(a, b)
