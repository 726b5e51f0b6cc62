"""A request to the engines, and the checks of the options that make one."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from ._arithmetic import Array, Arrays
from ._methods.johnson import Johnson
from ._methods.kallstrom import Kallstrom
from ._methods.sastre import Sastre
from ._methods.settings import check_fraction

Method: TypeAlias = Kallstrom | Sastre | Johnson
METHODS: dict[str, type[Method]] = {"kallstrom": Kallstrom, "sastre": Sastre, "johnson": Johnson}
_ENGINES = ("auto", "portable", "kernel")


@dataclass(frozen=True)
class Task:
    """What to compute from the operands (A, t, ...), where t may be None. With E = exp(tA):

    ==============  ===========  ==============================================
    kind            operands     results
    ==============  ===========  ==============================================
    expm, expm1     A, t         E, or E - I
    phi             A, t         k! phi_k(tA)
    hold            A, t, B      E, Bd
    noise           A, t, Q      E, Qd
    frechet         A, t, D      E, L(tA, D)
    noise_pullback  A, -, Q, G   the gradient in A of <G, Qd> at t = 1
    ==============  ===========  ==============================================

    A `method` of None is the default method.
    """

    kind: str
    method: Method | None = None
    tol: float | None = None
    engine: str = "auto"
    k: int = 1

    def page_shapes(self, *operands: Array) -> list[tuple[int, int]]:
        """The last two axes of each result."""
        n = operands[0].shape[-1]
        return [(n, n), (n, operands[2].shape[-1])] if len(operands) == 3 else [(n, n)]

    def derived(self, kind: str) -> "Task":
        """A task for this one's derivative.

        Whatever the method, the function is the same, and the default method differentiates it.
        Block matrices may outgrow a kernel that took the operands, so none is insisted on.
        """
        return Task(kind, None, self.tol, "portable" if self.engine == "portable" else "auto")


class Evaluator(Protocol):
    """Runs a task on operands."""

    def __call__(self, task: Task, /, *operands: Array) -> Arrays: ...


# Ready-made, as checking options takes longer than a small exponential. A string that merely equals
# the default takes the long way to the same result.
_AUTO = "auto"
_DEFAULTS = {kind: Task(kind) for kind in ("expm", "expm1", "phi", "hold", "noise", "frechet")}


def checked_task(kind: str, method: Any, tol: Any, engine: Any, k: int = 1) -> Task:
    """A task from options as the user gave them."""
    if method is _AUTO and engine is _AUTO and tol is None and k == 1:
        return _DEFAULTS[kind]
    if isinstance(method, str) and (method == "auto" or method in METHODS):
        method = None if method == "auto" else METHODS[method]()
    elif not isinstance(method, (Kallstrom, Sastre, Johnson)):
        raise (ValueError if isinstance(method, str) else TypeError)(
            "method must be 'auto', 'kallstrom', 'sastre', 'johnson', or an instance of "
            f"Kallstrom, Sastre or Johnson; got {method!r}"
        )
    if method is not None and kind != "expm":
        if not isinstance(method, Kallstrom):
            raise ValueError(
                f"{type(method).__name__}'s method gives the exponential alone; "
                "for its integral use method='auto' or 'kallstrom'"
            )
        if k != 1:
            raise ValueError(f"Kallstrom's method has k = 1 alone, got k = {k}; use method='auto'")
    if not isinstance(engine, str) or engine not in _ENGINES:
        raise ValueError(f"engine must be 'auto', 'portable' or 'kernel'; got {engine!r}")
    if tol is not None:
        check_fraction("tol", tol)
        tol = float(tol)
    return Task(kind, method, tol, engine, k)
