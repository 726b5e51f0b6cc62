"""From what users pass to stacks of one backend and dtype, or to an error that says why not."""

from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from ._arithmetic import Array, Arrays, Shape
from ._backends import backend_of, shortcut_for
from ._backends.base import Backend, check_dtype
from ._backends.numpy import NUMPY
from ._loops import paired_from_end
from ._operations.base import Operand, Scalar, Task, broadcasts

_NUMBERS = (int, float, complex)


class _Value:
    """One argument. A weak one, such as a Python number or a list, yields to arrays' precision."""

    def __init__(self, operand: Operand, data: Any, dtype: str, weak: bool) -> None:
        self.operand, self.data, self.dtype, self.weak = operand, data, dtype, weak
        self.name = operand.name
        self.shape = () if isinstance(data, _NUMBERS) else tuple(data.shape)
        self.omitted: Shape = ()  # the last axis, if the argument leaves it out


class Inputs(NamedTuple):
    """Operands in the working dtype, each a stack of pages."""

    backend: Backend
    operands: Arrays
    half: str | None

    def finish(self, result: Array) -> Array:
        """Round a result to the precision that came in."""
        return result if self.half is None else self.backend.convert(result, self.half)


def _refuse_foreign(name: str, data: Any) -> None:
    """NumPy would take these, and get them wrong."""
    if isinstance(data, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; give the masked entries values with .filled()")
    if type(data).__module__.startswith(("scipy.sparse", "cupyx.scipy.sparse", "sparse.")):
        raise TypeError(f"{name} is sparse, and exponentials are dense; pass {name}.toarray()")
    if type(data).__module__.startswith("torch.fx"):
        raise TypeError(
            f"{name} is a torch.fx proxy, which has no shape or dtype to check; trace with "
            "torch.export, or put the call in a function that torch.fx.wrap keeps whole"
        )


def _as_numpy(name: str, data: Any) -> Array:
    if type(data) not in (list, tuple):  # PyTorch cannot compile their `__module__`
        _refuse_foreign(name, data)
    try:
        return np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"{name} (a {type(data).__name__}) does not make an array: {error}. "
            "Pass one array, or nested lists of numbers with equal lengths"
        ) from error


def _refuse_units(name: str, data: Any) -> None:
    """Pint, Astropy and unyt would hand over the bare number, in whichever unit it has."""
    kind = type(data)
    if kind in (np.ndarray, list, tuple, bool, *_NUMBERS):  # PyTorch cannot compile the tests below
        return
    if kind.__module__.startswith("pandas"):  # its only units are of time, and get their own error
        return
    if hasattr(kind, "units") or hasattr(kind, "unit") or hasattr(kind, "in_units"):
        raise TypeError(
            f"{name} is a {kind.__name__} with a unit; pass its magnitude, in units that agree "
            "with those of the other arguments"
        )


def _checked_value(operand: Operand, data: Any, backend: Backend, is_native: bool) -> _Value:
    name = operand.name
    if isinstance(data, _NUMBERS):
        dtype = "complex128" if isinstance(data, complex) else "float64"
        check_dtype(name, dtype, dtype, operand.real)
        return _Value(operand, data, dtype, True)
    if is_native:
        dtype, weak = backend.describe(name, data)
    else:
        weak = isinstance(data, (list, tuple, range))
        # The compiler of PyTorch 2.6 gets `is` wrong here.
        data = data if type(data) in (np.ndarray,) else _as_numpy(name, data)
        data, dtype = backend.describe_plain(name, data)
        if dtype == "object" and data.size and isinstance(data.flat[0], (timedelta, date)):
            dtype = "timedelta" if isinstance(data.flat[0], timedelta) else "datetime"
    check_dtype(name, dtype, data.dtype, operand.real)
    return _Value(operand, data, dtype, weak)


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


def _check_shapes(values: list[_Value]) -> None:
    """Each axis letter must stand for one length throughout."""
    first, a = values[0].name, values[0].shape
    if len(a) < 2 or a[-1] != a[-2]:
        raise ValueError(
            f"{first} must be square or a stack (..., n, n) of square pages; got shape {a}"
        )
    sizes, owners = {"n": a[-1]}, {"n": values[0]}
    for value in values[1:]:
        axes, shape = value.operand.axes, value.shape
        if len(shape) == value.operand.short_rank and (not shape or sizes.get(axes[-1], 1) == 1):
            value.omitted = (sizes.get(axes[-1], 1),)
        pairs = paired_from_end(axes, shape + value.omitted)
        if len(pairs) < len(axes) or any(sizes.get(x, size) != size for x, size in pairs):
            wanted = ", ".join([str(sizes.get(letter, letter)) for letter in axes])
            owner = owners.get(axes[-1], values[0])
            message = (
                f"{value.name} must have shape (..., {wanted}) to go with {owner.name} of shape "
                f"{owner.shape}; got shape {shape}"
            )
            if wanted == "1" and value.operand.short_rank == 1:
                message += f". For a stack of sequences, pass {value.name}[..., None]"
            raise ValueError(message)
        sizes.update(pairs)
        owners = {**dict.fromkeys(axes, value), **owners}


def _why_no_broadcast(values: list[_Value]) -> str:
    shapes = ", ".join([f"{value.name} {value.shape}" for value in values])
    rule = "A matrix's batch axes are all but its last two, and a time has batch axes only"
    if any(value.operand.lacks_time for value in values):
        timed = ", ".join([value.name for value in values if not value.operand.lacks_time])
        rule += f". The last batch axis of {timed} is time, which the others lack"
        for value in values:
            if len(value.operand.axes) == 2 < len(value.shape) and not value.operand.lacks_time:
                rule += f". For a stack of constant systems, pass {value.name}[..., None, :, :]"
                break
    return f"the batch axes do not broadcast: got shapes {shapes}. {rule}"


def _as_pages(value: _Value, backend: Backend, dtype: str, keep_scalar: bool) -> Array:
    operand = value.operand
    if keep_scalar and not operand.axes and isinstance(value.data, (int, float)):
        return Scalar(value.data)
    stack = backend.convert(value.data, dtype)
    if value.omitted:
        stack = backend.xp.broadcast_to(stack[..., None], value.shape + value.omitted)
    if len(operand.axes) < 2:
        stack = stack[..., None, :] if operand.axes else stack[..., None, None]
    return stack[..., None, :, :] if operand.lacks_time else stack


def gather(operands: tuple[Operand, ...], arguments: Arrays, keep_scalar: bool = False) -> Inputs:
    """Check and convert the arguments, one for each operand. The first is the square matrix.

    A caller that passes the time to nothing but `Backend.evaluate` can keep it as a `Scalar`.
    """
    pairs = list(zip(operands, arguments, strict=True))
    there = [data is not None or not operand.optional for operand, data in pairs]
    given = [pair for pair, present in zip(pairs, there, strict=True) if present]
    for operand, data in given:
        _refuse_units(operand.name, data)
    found = [(operand.name, backend_of(data)) for operand, data in given]
    natives = {name: backend for name, backend in found if backend is not None}
    backend = _common_backend(natives)
    values = [
        _checked_value(operand, data, backend, operand.name in natives) for operand, data in given
    ]
    _check_shapes(values)
    strong, weak = [x.dtype for x in values if not x.weak], [x.dtype for x in values if x.weak]
    dtype, half = backend.common_dtype(strong, weak)
    keep_scalar = keep_scalar and backend.takes_scalars()
    stacks = [_as_pages(value, backend, dtype, keep_scalar) for value in values]
    if sum([stack.ndim > 2 for stack in stacks]) > 1 and not broadcasts(*stacks):
        raise ValueError(_why_no_broadcast(values))
    return Inputs(backend, tuple([stacks.pop(0) if present else None for present in there]), half)


def _gather_and_evaluate(task: Task, arguments: Arrays) -> Arrays:
    inputs = gather(task.operation.operands, arguments, keep_scalar=True)
    results = inputs.backend.evaluate(task, inputs.operands)
    return results if inputs.half is None else tuple([inputs.finish(x) for x in results])


def evaluate(task: Task, *arguments: Any) -> Arrays:
    """Run a task on arguments as the user gave them."""
    found = shortcut_for(arguments[0], _gather_and_evaluate)(task, arguments)
    return found or _gather_and_evaluate(task, arguments)
