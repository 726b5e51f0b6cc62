"""The exponential and its close relatives."""

from functools import partial
from numbers import Integral
from typing import NamedTuple

from ._arithmetic import Array, Arrays, batch_shape
from ._backends.base import Backend
from ._backends.results import result_type
from ._engines.portable import screen
from ._inputs import evaluate, gather
from ._methods import Method
from ._operations.base import Task
from ._operations.expm import EXPM, Expm
from ._operations.expm1 import EXPM1
from ._operations.phi import PHI, Phi
from ._options import LARGEST_K, checked_task

# Above this k, exp(tA / 2) can overflow in single precision where phi_k(tA) does not.
_SINGLE_K = 16
_WIDER = {"float32": "float64", "complex64": "complex128"}
_PLANNED: dict[str, Expm | Phi] = {"expm": EXPM, "phi": PHI}


@result_type
class Plan(NamedTuple):
    """The portable engine's choices, each an array with the stack's batch shape."""

    order: Array
    squarings: Array
    products: Array
    shift: Array


def expm(
    A: Array,
    t: Array | None = None,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    engine: str = "auto",
) -> Array:
    """The matrix exponential exp(tA) of each page of a stack.

    Parameters
    ----------
    A : array_like, shape (..., n, n)
        Real or complex. A page that holds a NaN or an infinity gives a page of NaN.
    t : scalar or array_like, optional
        Broadcasts against the batch axes of `A`. May be zero, negative or complex.
    method : {"auto", "kallstrom", "sastre", "johnson"}, Kallstrom, Sastre or Johnson
        The default is the fastest, as accurate as any, and the only one with kernels.
    tol : float, optional
        The truncation error allowed, by default the unit roundoff. It bounds the relative
        backward error, or in Johnson's method the forward error. Sastre's bound is absolute
        where the norm of the scaled step is below 1.
    engine : {"auto", "portable", "kernel"}
        Array API code, compiled code (or an error that says why there is none), or the faster.

    Returns
    -------
    array, shape (..., n, n)
        Of the library, device and precision of the input.

    See Also
    --------
    expm1 : exp(tA) - I, for a small tA.
    expm_cond : How many digits the result can have.
    plan : The degree and the squarings of each page.

    References
    ----------
    .. [1] P. Bader, S. Blanes and F. Casas, Mathematics 7, 1174 (2019), for the polynomials.
    .. [2] A. H. Al-Mohy and N. J. Higham, SIAM J. Matrix Anal. Appl. 31 (2009).

    Examples
    --------
    >>> import batched_expm as be
    >>> be.expm([[0, 1], [0, 0]], [1, 2.5]).tolist()
    [[[1.0, 1.0], [0.0, 1.0]], [[1.0, 2.5], [0.0, 1.0]]]
    """
    return evaluate(checked_task(EXPM, method, tol, engine), A, t)[0]


def expm1(
    A: Array, t: Array | None = None, *, tol: float | None = None, engine: str = "auto"
) -> Array:
    """exp(tA) - I, accurate also where tA is small. The arguments are those of `expm`.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.expm1([[1e-20]])
    array([[1.e-20]])
    """
    return evaluate(checked_task(EXPM1, "auto", tol, engine), A, t)[0]


def phi(
    A: Array,
    t: Array | None = None,
    *,
    k: int = 1,
    method: str | Method = "auto",
    tol: float | None = None,
    engine: str = "auto",
) -> Array:
    """phi_k(tA), the sum of (tA)^j / (j + k)! over j >= 0. `A` may be singular.

    Parameters
    ----------
    k : int
        From 0 to 1024. phi_0 is the exponential, and t phi_1(tA) its integral over [0, t].
    method : {"auto", "kallstrom"} or Kallstrom
        Källström's method (COSA) needs k = 1.
    A, t, tol, engine
        As in `expm`.

    See Also
    --------
    discretize : t phi_1(tA) B beside exp(tA), which is cheaper where B is narrow.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.phi([[0, 3], [0, 0]], k=2)
    array([[0.5, 0.5],
           [0. , 0.5]])
    """
    if isinstance(k, bool) or not isinstance(k, (int, Integral)):
        raise TypeError(f"k must be an integer, got {k!r}")
    if not 0 <= k <= LARGEST_K:
        raise ValueError(f"k must be from 0 to {LARGEST_K}, got {k}")
    task = checked_task(PHI if k else EXPM, method, tol, engine, int(k) or 1)
    if k <= _SINGLE_K:
        return evaluate(task, A, t)[0]
    inputs = gather(PHI.operands, (A, t))
    backend, dtype = inputs.backend, inputs.backend.dtype_name(inputs.operands[0])
    wide = _WIDER.get(dtype, dtype) if backend.has_float64() else dtype
    operands = tuple([x if x is None else backend.convert(x, wide) for x in inputs.operands])
    return inputs.finish(backend.convert(backend.evaluate(task, operands)[0], dtype))


def _plan_pages(task: Task, backend: Backend, a: Array, t: Array | None) -> Arrays:
    batch = batch_shape(a, t)
    if 0 in batch or a.shape[-1] == 0:
        return (backend.xp.zeros((*batch, 1, 1), dtype=a.dtype, device=backend.device),) * 4

    def choose(*operands: Array) -> Arrays:
        zero = backend.xp.zeros(
            (*batch_shape(*operands), 1, 1), dtype=a.dtype, device=backend.device
        )
        choices = _PLANNED[task.operation.name].choices(
            task, backend, screen(backend, *operands)[1]
        )
        return tuple(zero + choice for choice in choices)

    return backend.in_chunks(choose, (a, t), task.operation.scratch_entries(task, (a, t)))


def plan(
    A: Array,
    t: Array | None = None,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    function: str = "expm",
) -> Plan:
    """The choices that the portable engine makes for each page, without the evaluation.

    Parameters
    ----------
    function : {"expm", "phi"}
        Whether to plan `expm`, or `phi` with k = 1.
    A, t, method, tol
        As in `expm`.

    Returns
    -------
    order, squarings, products : integer arrays, shape (...)
        The degree of the approximant, the number of squarings, and the matrix products of both.
        As in the papers, a product that only yields a norm is not counted, nor is a solve.
    shift : array, shape (...)
        The multiple of I that is taken off tA.

    Examples
    --------
    >>> import batched_expm as be
    >>> be.plan([[0, 1], [-1, 0]], [0.01, 100]).squarings
    array([0, 7])
    """
    if function not in ("expm", "phi"):
        raise ValueError(f"function must be 'expm' or 'phi'; got {function!r}")
    task = checked_task(_PLANNED[function], method, tol, "portable")
    backend, operands, *_ = gather(task.operation.operands, (A, t))
    operands = tuple(x if x is None else backend.detach(x) for x in operands)
    *counts, shift = backend.map_pages(partial(_plan_pages, task), operands, [(1, 1)] * 4)
    integer = "int64" if backend.has_float64() else "int32"
    order, squarings, products = (backend.convert(backend.real(x), integer) for x in counts)
    return Plan(*(x[..., 0, 0] for x in (order, squarings, products, shift)))
