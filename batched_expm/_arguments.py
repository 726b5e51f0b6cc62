"""One argument as the user gave it: its array and dtype, or an error that says why it has none."""

from datetime import date, timedelta
from math import nan
from typing import Any

import numpy as np

from ._arithmetic import Array
from ._backends import backend_of
from ._backends.base import Backend, check_dtype
from ._operations.base import Operand

NUMBERS = (int, float, complex)
_LISTS = (list, tuple)
_ONE_ARRAY = "Pass one array, as from the framework's own `stack`"


class Value:
    """A weak one, such as a Python number or a list, yields to arrays' precision."""

    def __init__(self, operand: Operand, data: Any, dtype: str, weak: bool) -> None:
        self.operand, self.data, self.dtype, self.weak = operand, data, dtype, weak
        self.name = operand.name
        self.shape = () if isinstance(data, NUMBERS) else tuple(data.shape)


def _leaves(data: Any) -> list[Any]:
    """What nested lists hold, but for Python's numbers."""
    if not isinstance(data, _LISTS):
        return [data]
    return [leaf for x in data if not isinstance(x, NUMBERS) for leaf in _leaves(x)]


def _is_gap(x: Any) -> bool:
    return x is None or type(x).__name__ == "NAType"  # of pandas


def _with_nan(data: Any) -> Any:
    """Plain data with NaN for each gap and each masked entry. Whole numbers stay weak."""
    if isinstance(data, _LISTS):
        return [x if isinstance(x, NUMBERS) else nan if _is_gap(x) else _with_nan(x) for x in data]
    if isinstance(data, np.ma.MaskedArray):
        return data.filled(nan) if data.dtype.kind in "fc" else _with_nan([data.tolist()])[0]
    return data


def _refuse_foreign(name: str, data: Any) -> None:
    """NumPy would take these, and get them wrong."""
    leaves = _leaves(data)
    if any([isinstance(x, np.ma.MaskedArray) for x in leaves]):  # noqa: C419
        raise TypeError(
            f"{name} is a masked array, or holds one, and would lose its mask; pass "
            ".filled(np.nan), which makes the results that depend on the masked entries NaN"
        )
    if type(data) in _LISTS:  # PyTorch cannot compile their `__module__`
        for x in leaves:
            if (backend := backend_of(x)) and backend.has_derivative(x):
                raise TypeError(f"{name} is a list, and would lose a derivative. {_ONE_ARRAY}")
        return
    if type(data).__module__.startswith(("scipy.sparse", "cupyx.scipy.sparse", "sparse.")):
        raise TypeError(f"{name} is sparse, and exponentials are dense; pass {name}.toarray()")
    if type(data).__module__.startswith("torch.fx"):
        raise TypeError(
            f"{name} is a torch.fx proxy, which has no shape or dtype to check; trace with "
            "torch.export, or put the call in a function that torch.fx.wrap keeps whole"
        )


def _as_numpy(name: str, data: Any) -> Array:
    _refuse_foreign(name, data)
    try:
        return np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"{name} (a {type(data).__name__}) does not make an array: {error}. "
            f"{_ONE_ARRAY}, or nested lists of numbers with equal lengths"
        ) from error


def refuse_units(name: str, data: Any) -> None:
    """Pint, Astropy and unyt would hand over the bare number, in whichever unit it has."""
    kind = type(data)
    if kind in (np.ndarray, list, tuple, bool, *NUMBERS):  # PyTorch cannot compile the tests below
        return
    if kind.__module__.startswith("pandas"):  # its only units are of time, and get their own error
        return
    if hasattr(kind, "units") or hasattr(kind, "unit") or hasattr(kind, "in_units"):
        raise TypeError(
            f"{name} is a {kind.__name__} with a unit; pass its magnitude, in units that agree "
            "with those of the other arguments"
        )


def checked_value(operand: Operand, data: Any, backend: Backend, is_native: bool) -> Value:
    name = operand.name
    if isinstance(data, NUMBERS):
        dtype = "complex128" if isinstance(data, complex) else "float64"
        check_dtype(name, dtype, dtype, operand.real)
        return Value(operand, data, dtype, True)
    if is_native:
        data = backend.unmasked(data) if operand.has_gaps else data
        dtype, weak = backend.describe(name, data)
    else:
        data = _with_nan(data) if operand.has_gaps else data
        weak = isinstance(data, (list, tuple, range))
        # The compiler of PyTorch 2.6 gets `is` wrong here.
        data = data if type(data) in (np.ndarray,) else _as_numpy(name, data)
        data, dtype = backend.describe_plain(name, data)
        if dtype == "object" and operand.has_gaps and data.ndim:
            plain = _with_nan(data.tolist())
            if all(isinstance(x, np.number) for x in _leaves(plain)):
                return checked_value(operand, plain, backend, False)
        if dtype == "object" and data.size and isinstance(data.flat[0], (timedelta, date)):
            dtype = "timedelta" if isinstance(data.flat[0], timedelta) else "datetime"
    check_dtype(name, dtype, data.dtype, operand.real)
    return Value(operand, data, dtype, weak)
