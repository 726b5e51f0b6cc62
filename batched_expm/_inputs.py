"""From what users pass to stacks of one backend and dtype, or to an error that says why not."""

from typing import Any, NamedTuple

import numpy as np

from ._arithmetic import Array, Arrays, batch_shape
from ._backends import backend_of, shortcut_for
from ._backends.base import FLOATS, Backend
from ._backends.numpy import NUMPY
from ._task import Task

_HALVES = (["float16"], ["bfloat16"])
_TIMES = ("t", "dt")
_NUMBERS = (int, float, complex)
_NAMES = {"hold": ("A", "dt", "B"), "noise": ("A", "dt", "Q"), "frechet": ("A", "t", "E")}


class _Value:
    """One argument. A weak one, such as a Python number or a list, yields to arrays' precision."""

    def __init__(self, name: str, data: Any, dtype: str, weak: bool) -> None:
        self.name, self.data, self.dtype, self.weak = name, data, dtype, weak
        self.shape = () if isinstance(data, _NUMBERS) else tuple(data.shape)


class Inputs(NamedTuple):
    """Operands in the working dtype, with a time as a stack of 1 x 1 pages."""

    backend: Backend
    operands: Arrays
    half: str | None

    def finish(self, result: Array) -> Array:
        """Round a result to the precision that came in."""
        return result if self.half is None else self.backend.convert(result, self.half)


def _as_numpy(name: str, data: Any) -> Array:
    if isinstance(data, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; give the masked entries values with .filled()")
    if type(data).__module__.startswith(("scipy.sparse", "cupyx.scipy.sparse", "sparse.")):
        raise TypeError(f"{name} is sparse, and exponentials are dense; pass {name}.toarray()")
    try:
        return np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"{name} (a {type(data).__name__}) does not make an array: {error}. "
            "Pass one array, or nested lists of numbers with equal lengths"
        ) from error


def _admit(name: str, data: Any, backend: Backend, is_native: bool) -> _Value:
    if isinstance(data, _NUMBERS):
        kind = "float64" if isinstance(data, float) else "int64"
        return _Value(name, data, "complex128" if isinstance(data, complex) else kind, True)
    if is_native:
        dtype, weak = backend.describe(name, data)
    else:
        weak = isinstance(data, (list, tuple, range))
        data = data if type(data) is np.ndarray else _as_numpy(name, data)
        data, dtype = backend.describe_plain(name, data)
    if dtype not in FLOATS and not dtype.startswith(("int", "uint", "bool")):
        raise TypeError(
            f"{name} has dtype {data.dtype}, which is not supported; "
            "convert it to float32, float64, complex64 or complex128"
        )
    return _Value(name, data, dtype, weak)


def _common_backend(backends: dict[str, Backend]) -> Backend:
    if not backends:
        return NUMPY
    (owner, backend), *others = backends.items()
    for name, other in others:
        if other.name != backend.name:
            raise TypeError(
                f"{owner} is a {backend.name} array and {name} a {other.name} array; "
                "convert one, so that all come from one framework"
            )
        if other.device != backend.device:
            raise ValueError(
                f"{owner} is on device {backend.device} and {name} on {other.device}; "
                "move them to one device"
            )
    return backend


def _common_dtype(values: list[_Value], backend: Backend) -> tuple[str, str | None]:
    """The working dtype, and the half precision to round to, if any."""
    floats, is_complex = [], False
    for value in values:
        is_complex = is_complex or value.dtype.startswith("complex")
        if value.dtype in FLOATS and not value.weak and value.dtype not in floats:
            floats.append(value.dtype)
    floats = floats or [backend.default_float()]
    wide = ("float64" in floats or "complex128" in floats) and backend.has_float64()
    if is_complex:
        return "complex128" if wide else "complex64", None
    return "float64" if wide else "float32", floats[0] if floats in _HALVES else None


def _check_shapes(values: list[_Value]) -> None:
    a = values[0].shape
    if len(a) < 2 or a[-1] != a[-2]:
        raise ValueError(f"A must be square or a stack (..., n, n) of square pages; got shape {a}")
    n = a[-1]
    for value in values[1:]:
        name, shape = value.name, value.shape
        if name in _TIMES or (name == "D" and not shape):
            continue
        rows, columns = {"B": (n, "r"), "C": ("p", n)}.get(name, (n, n))
        if name == "D":
            rows, columns = values[-2].shape[-2], values[-3].shape[-1]
        if len(shape) < 2 or rows not in ("p", shape[-2]) or columns not in ("r", shape[-1]):
            raise ValueError(
                f"{name} must have shape (..., {rows}, {columns}) to go with A of shape {a}; "
                f"got shape {shape}"
            )


def _check_broadcast(values: list[_Value], stacks: list[Array]) -> None:
    batch = batch_shape(*stacks)
    for stack in stacks:
        for size, common in zip(stack.shape[:-2][::-1], batch[::-1], strict=False):
            if size != 1 and size != common:
                shapes = ", ".join([f"{value.name} {value.shape}" for value in values])
                raise ValueError(
                    f"the batch axes do not broadcast: got shapes {shapes}. A matrix's batch "
                    "axes are all but its last two, and a time has batch axes only"
                )


def gather(**arguments: Any) -> Inputs:
    """Check and convert arguments, named as users know them. A comes first, and the time second."""
    given = [(name, data) for name, data in arguments.items() if data is not None or name != "t"]
    found = [(name, backend_of(data)) for name, data in given]
    natives = {name: backend for name, backend in found if backend is not None}
    backend = _common_backend(natives)
    values = [_admit(name, data, backend, name in natives) for name, data in given]
    _check_shapes(values)
    dtype, half = _common_dtype(values, backend)
    stacks = []
    for value in values:
        if value.name == "dt" and value.dtype.startswith("complex"):
            raise TypeError(f"dt must be real, got dtype {value.dtype}; expm takes a complex t")
        stack = backend.convert(value.data, dtype)
        stacks.append(stack[..., None, None] if value.name in _TIMES or not value.shape else stack)
    if sum([stack.ndim > 2 for stack in stacks]) > 1:
        _check_broadcast(values, stacks)
    if len(given) < len(arguments):
        stacks.insert(1, None)
    return Inputs(backend, tuple(stacks), half)


def _gather_and_evaluate(task: Task, *arguments: Any) -> Arrays:
    names = _NAMES.get(task.kind, ("A", "t"))
    inputs = gather(**{name: arguments[i] for i, name in enumerate(names)})
    results = inputs.backend.evaluate(task, *inputs.operands)
    return results if inputs.half is None else tuple([inputs.finish(x) for x in results])


def evaluate(task: Task, a: Any, t: Any, operand: Any = None) -> Arrays:
    """Run a task on arguments as the user gave them."""
    found = shortcut_for(a, _gather_and_evaluate)(task, a, t, operand)
    return found or _gather_and_evaluate(task, a, t, operand)
