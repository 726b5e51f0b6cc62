"""How the exponential responds to a change of its argument."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ._arithmetic import Array, Arrays
from ._backends.base import Backend
from ._backends.results import result_type
from ._engines.portable import screen
from ._inputs import evaluate, gather
from ._methods.scaling import norm_frobenius
from ._operations.base import MATRIX
from ._operations.frechet import FRECHET
from ._options import checked_task

_EXACT_UP_TO = 16
_POWER_STEPS = 20


@result_type
class Frechet(NamedTuple):
    expm: Array
    frechet: Array


def expm_frechet(A: Array, E: Array, *, tol: float | None = None, engine: str = "auto") -> Frechet:
    """exp(A) and its Fréchet derivative L(A, E), the part of exp(A + E) that is linear in E.

    Parameters
    ----------
    A, E : array_like, shape (..., n, n)
        Their batch axes broadcast. The size of `E` has no bearing on the relative error.
    tol, engine
        As in `expm`.

    See Also
    --------
    expm_cond : The norm of this derivative, relative to exp(A) and A.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.expm_frechet([[0, 1], [0, 0]], [[0, 0], [0, 2]]).frechet
    array([[0., 1.],
           [0., 2.]])
    """
    task = checked_task(FRECHET, "auto", tol, engine)
    return Frechet(*evaluate(task, A, None, E))


def _exact_norm(backend: Backend, a: Array) -> Array:
    """The 2-norm of L(A, .) over |exp(A)|, from its n^2 x n^2 matrix."""
    xp, n = backend.xp, a.shape[-1]
    basis = xp.reshape(backend.identity(n * n, a.dtype), (n * n, n, n))
    e, columns = backend.evaluate(FRECHET.default_task, (a[..., None, :, :], None, basis))
    size = norm_frobenius(backend, e[..., 0, :, :])
    invalid, (matrix,) = screen(backend, xp.reshape(columns, (*a.shape[:-2], n * n, n * n)) / size)
    # The gradient of a singular value takes products.
    values = backend.at_full_precision(lambda x, _: xp.linalg.svdvals(x), matrix, matrix)
    norm = values[..., None, :1]
    return norm if invalid is None else backend.set_nan(invalid, norm)


def _estimated_norm(ops: Backend, a: Array) -> Array:
    """The same from below, by the power method. The adjoint of L takes Z to L(A, Z^H)^H."""

    def half_step(z: Array) -> Arrays:
        e, image = ops.evaluate(FRECHET.default_task, (a, None, z / norm_frobenius(ops, z)))
        return (ops.adjoint(image) / norm_frobenius(ops, e),)

    start = ops.table(np.random.default_rng(0).standard_normal(a.shape[-2:]), a)
    return norm_frobenius(ops, ops.iterate(2 * _POWER_STEPS, half_step, (start,))[0])


def _condition(exact: bool, backend: Backend, a: Array) -> Arrays:
    norm = _exact_norm if exact else _estimated_norm
    return (backend.cast(norm(backend, a) * norm_frobenius(backend, a), a),)


def _condition_pages(always_exact: bool, backend: Backend, a: Array) -> Arrays:
    n = a.shape[-1]
    exact = always_exact or n <= _EXACT_UP_TO
    if 0 in a.shape:
        return (backend.total(a),)
    entries = n**4 // 4 if exact else n**2
    return backend.in_chunks(partial(_condition, exact, backend), (a,), entries + 8)


def condition(a: Array, always_exact: bool) -> Array:
    inputs = gather((MATRIX,), (a,))
    pages = partial(_condition_pages, always_exact)
    (result,) = inputs.backend.map_pages(pages, inputs.operands, [(1, 1)])
    return inputs.finish(inputs.backend.real(result)[..., 0, 0])


def expm_cond(A: Array) -> Array:
    """The relative condition number of exp at each page, in the Frobenius norm, as in SciPy.

    It is exact up to n = 16. Above that it is estimated from below by 20 steps of the power
    method, in O(n^2) memory. It is NaN where exp(A) overflows or underflows to zero.

    Parameters
    ----------
    A : array_like, shape (..., n, n)

    Returns
    -------
    real array, shape (...)

    See Also
    --------
    expm_frechet : The derivative in one direction.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.expm_cond([[[-3.0]], [[0.5]]]).round(12)
    array([3. , 0.5])
    """
    return condition(A, always_exact=False)
