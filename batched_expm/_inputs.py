"""From what users pass to stacks of one backend and dtype, or to an error that says why not."""

from numbers import Integral
from typing import Any, NamedTuple

from ._arguments import Value, checked_value, refuse_units
from ._arithmetic import Array, Arrays, Shape
from ._backends import backend_of, shortcut_for, signatures_of
from ._backends.base import Backend
from ._backends.numpy import NUMPY
from ._loops import paired_from_end
from ._operations.base import Operand, Scalar, Task, broadcasts


class Inputs(NamedTuple):
    """Operands in the working dtype, each a stack of pages. Time is their last batch axis."""

    backend: Backend
    operands: Arrays
    half: str | None
    axes_after_time: int = 0  # how many batch axes followed time in the arguments

    def finish(self, result: Array) -> Array:
        """Round a result to the precision that came in."""
        if self.half is None or result is None:
            return result
        return self.backend.convert(result, self.half)


class _Checked(NamedTuple):
    """What the checks have found, which holds for any arguments with the same signatures."""

    native: int  # the place of an argument that tells the backend
    dtype: str
    half: str | None
    meant: list[Shape | None]  # the shape that each shorthand stands for
    axes_after_time: int


_MOST_CHECKED = 1024
_checked: dict[tuple[Any, ...], _Checked] = {}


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


def _meant_shape(value: Value, sizes: dict[str, int]) -> Shape | None:
    """The shape that a shorthand stands for, or None if the argument is none."""
    (axes, shorthand), shape = (value.operand.axes, value.operand.shorthand), value.shape
    if not shape and ("identity" in shorthand or "entries" in shorthand):
        return tuple([sizes[letter] for letter in axes])
    if len(shape) == 1 and "column" in shorthand and sizes.get(axes[-1], 1) == 1:
        return (*shape, 1)
    return (1, *shape) if len(shape) == 1 and shorthand == "row" else None


def _check_shapes(values: list[Value]) -> list[Shape | None]:
    """Each axis letter must stand for one length throughout. Returns each `_meant_shape`."""
    first, a = values[0].name, values[0].shape
    if len(a) < 2 or a[-1] != a[-2]:
        raise ValueError(
            f"{first} must be square or a stack (..., n, n) of square pages; got shape {a}"
        )
    sizes, owners = {"n": a[-1]}, {"n": values[0]}
    meant: list[Shape | None] = [None]
    for value in values[1:]:
        axes = value.operand.axes
        meant.append(_meant_shape(value, sizes))
        pairs = paired_from_end(axes, meant[-1] or value.shape)
        if len(pairs) < len(axes) or any(sizes.get(x, size) != size for x, size in pairs):
            wanted = ", ".join([str(sizes.get(letter, letter)) for letter in axes])
            owner = owners.get(axes[-1], values[0])
            message = (
                f"{value.name} must have shape (..., {wanted}) to go with {owner.name} of shape "
                f"{owner.shape}; got shape {value.shape}"
            )
            if wanted == "1" and "column" in value.operand.shorthand:
                message += f". For a stack of sequences, pass {value.name}[..., None]"
            elif value.name == "y" and len(owner.shape) == 2:
                message += f". For a row at each step, pass {owner.name}[:, None]"
            elif value.name == "noise":
                message += ". A step takes n draws, whatever the width of G"
            elif value.operand.shorthand == "identity" and len(value.shape) == 1:
                message += ". For variances, pass their diag, or [:, None, None] for one a step"
            raise ValueError(message)
        sizes.update(pairs)
        owners = {**dict.fromkeys(axes, value), **owners}
    return meant


def _axes_after_time(values: list[Value], axis: Any) -> int:
    if isinstance(axis, bool) or not isinstance(axis, (int, Integral)):
        raise TypeError(f"axis must be an integer, got {axis!r}")
    axis, timed = int(axis), [value for value in values if not value.operand.lacks_time]
    rank = max(1, *[len(value.shape) - len(value.operand.axes) for value in timed])
    if not -rank <= axis < rank:
        shapes = " and ".join([f"{value.name} {value.shape}" for value in timed])
        raise ValueError(
            f"axis must be from {-rank} to {rank - 1}, as it counts the batch axes of {shapes}; "
            f"got {axis}"
        )
    return rank - 1 - axis % rank


def _why_no_broadcast(values: list[Value], stacks: list[Array], axes_after_time: int) -> str:
    shapes = ", ".join([f"{value.name} {value.shape}" for value in values])
    problem = f"the batch axes do not broadcast: got shapes {shapes}"
    rule = "A matrix's batch axes are all but its last two, and a time has batch axes only"
    if not any(value.operand.lacks_time for value in values):
        return f"{problem}. {rule}"
    pairs = zip(values, stacks, strict=True)
    steps = {x.shape[-3]: value.name for value, x in pairs if x.ndim > 2 and x.shape[-3] != 1}
    if len(steps) == 2 and max(steps) - min(steps) == 1:
        return (
            f"{problem}. {steps[min(steps)]} has {min(steps)} steps, and {steps[max(steps)]} has "
            f"{max(steps)}, on the axis that is time. A step leads up to each sample, the first "
            "too, so take the steps as np.diff(times, prepend=times[0])"
        )
    timed = [value for value in values if not value.operand.lacks_time]
    place = "The batch axis `axis`" if axes_after_time else "The last batch axis"
    rule += f". {place} of {', '.join([x.name for x in timed])} is time, which the others lack"
    for value in timed:
        if len(value.operand.axes) == 2 < len(value.shape) and not axes_after_time:
            rule += f". For a stack of constant systems, pass {value.name}[..., None, :, :]"
            break
    return f"{problem}. {rule}"


def _spelled_out(backend: Backend, operand: Operand, x: Array, meant: Shape) -> Array:
    if x.ndim:
        return x[None, :] if operand.shorthand == "row" else x[:, None]
    x = backend.xp.broadcast_to(x, meant)
    return backend.times_identity(x) if operand.shorthand == "identity" else x


def _as_pages(
    operands: tuple[Operand, ...], data: Arrays, backend: Backend, checked: _Checked, scalar: bool
) -> list[Array]:
    stacks, later = [], checked.axes_after_time
    for operand, x, meant in zip(operands, data, checked.meant, strict=True):
        axes = len(operand.axes)
        if x is None or (scalar and not axes and isinstance(x, (int, float))):
            stacks.append(x if x is None else Scalar(x))
            continue
        x = backend.convert(x, checked.dtype)
        x = x if meant is None else _spelled_out(backend, operand, x, meant)
        if axes < 2:
            x = x[..., None, :] if axes else x[..., None, None]
        if operand.lacks_time or (later and x.ndim < 3 + later):
            x = x[..., None, :, :]
        elif later:
            x = backend.xp.moveaxis(x, -3 - later, -3)
        stacks.append(x)
    return stacks


def gather(
    operands: tuple[Operand, ...], arguments: Arrays, keep_scalar: bool = False, axis: Any = -1
) -> Inputs:
    """Check and convert the arguments, one for each operand. The first is the square matrix.

    A caller that passes the time to nothing but `Backend.evaluate` can keep it as a `Scalar`.
    `axis` is the batch axis that is time.
    """
    signatures = signatures_of(arguments) if type(axis) is int else None
    if signatures and (checked := _checked.get((operands, signatures, axis))):
        backend = backend_of(arguments[checked.native]) or NUMPY
        scalar = keep_scalar and backend.takes_scalars()
        stacks = _as_pages(operands, arguments, backend, checked, scalar)
        return Inputs(backend, tuple(stacks), checked.half, checked.axes_after_time)

    places = [i for i, x in enumerate(arguments) if x is not None or not operands[i].optional]
    for i in places:
        refuse_units(operands[i].name, arguments[i])
    found = [(i, backend_of(arguments[i])) for i in places]
    natives = {i: backend for i, backend in found if backend is not None}
    backend = _common_backend({operands[i].name: x for i, x in natives.items()})
    values = [checked_value(operands[i], arguments[i], backend, i in natives) for i in places]
    meant, data = dict(zip(places, _check_shapes(values), strict=True)), list(arguments)
    for i, value in zip(places, values, strict=True):
        data[i] = value.data
    strong, weak = [x.dtype for x in values if not x.weak], [x.dtype for x in values if x.weak]
    checked = _Checked(
        [*natives, 0][0],  # the compiler of PyTorch 2.6 has no `min` of a dict
        *backend.common_dtype(strong, weak),
        [meant.get(i) for i in range(len(operands))],
        0 if type(axis) is int and axis == -1 else _axes_after_time(values, axis),
    )
    scalar = keep_scalar and backend.takes_scalars()
    stacks = _as_pages(operands, tuple(data), backend, checked, scalar)
    given = [stacks[i] for i in places]
    if sum([x.ndim > 2 for x in given]) > 1 and not broadcasts(*given):
        raise ValueError(_why_no_broadcast(values, given, checked.axes_after_time))
    # Without a floating array the dtype is the library's default, which may change.
    is_plain = signatures and all(data[i] is arguments[i] for i in places)
    if is_plain and any(x.startswith(("float", "complex")) for x in strong):
        if len(_checked) >= _MOST_CHECKED:
            _checked.clear()
        _checked[operands, signatures, axis] = checked
    return Inputs(backend, tuple(stacks), checked.half, checked.axes_after_time)


def _gather_and_evaluate(task: Task, arguments: Arrays) -> Arrays:
    inputs = gather(task.operation.operands, arguments, keep_scalar=True)
    results = inputs.backend.evaluate(task, inputs.operands)
    return results if inputs.half is None else tuple([inputs.finish(x) for x in results])


def evaluate(task: Task, *arguments: Any) -> Arrays:
    """Run a task on arguments as the user gave them."""
    found = shortcut_for(arguments[0], _gather_and_evaluate)(task, arguments)
    return found or _gather_and_evaluate(task, arguments)
