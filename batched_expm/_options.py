"""From options as users give them to a task, or to an error that says what is wrong."""

from typing import Any, cast

from ._methods import METHODS, Method
from ._methods.settings import check_fraction
from ._operations.base import Operation, Task

_AUTO = "auto"
_ENGINES = (_AUTO, "portable", "kernel")
LARGEST_K = 1024  # beyond it, the weights 2^-k of the doubling underflow


def checked_task(operation: Operation, method: Any, tol: Any, engine: Any, k: int = 1) -> Task:
    # Checking takes longer than a small exponential. A string that merely equals the default takes
    # the long way to the same result.
    if method is _AUTO and engine is _AUTO and tol is None and k == 1:
        return operation.default_task
    if isinstance(method, str) and (method == _AUTO or method in METHODS):
        method = None if method == _AUTO else METHODS[method]()
    elif not isinstance(method, tuple(METHODS.values())):
        raise (ValueError if isinstance(method, str) else TypeError)(
            "method must be 'auto', 'kallstrom', 'sastre', 'johnson', or an instance of "
            f"Kallstrom, Sastre or Johnson; got {method!r}"
        )
    if method is not None and not isinstance(method, operation.methods):
        raise ValueError(
            f"{type(method).__name__}'s method gives the exponential alone; "
            "for its integral use method='auto' or 'kallstrom'"
        )
    if method is not None and k != 1:
        raise ValueError(f"Kallstrom's method has k = 1 alone, got k = {k}; use method='auto'")
    if not isinstance(engine, str) or engine not in _ENGINES:
        raise ValueError(f"engine must be 'auto', 'portable' or 'kernel'; got {engine!r}")
    if tol is not None:
        check_fraction("tol", tol)
        tol = float(tol)
    return Task(operation, cast("Method | None", method), tol, engine, k)


def check_options(task: Task) -> None:
    """Raise an error for a task that was read from a stored program, if no function makes it."""
    if not 1 <= task.k <= LARGEST_K:
        raise ValueError(f"k must be from 1 to {LARGEST_K}, got {task.k}")
    checked_task(task.operation, task.method or _AUTO, task.tol, task.engine, task.k)
