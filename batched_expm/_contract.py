"""The contract with the kernels: what kernels/contract/ declares, read and filled by name."""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_INSTALLED = Path(__file__).with_name("_source")
# The kernels' source, in an installed package or else in a checkout.
SOURCE = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1] / "kernels"


@cache
def _declarations() -> str:
    text = "".join(path.read_text() for path in sorted(SOURCE.glob("contract/*.h")))
    return re.sub(r"//.*", "", text)


def digest() -> str:
    """A hash of the headers that Python must agree with. kernels/digest.cmake computes the same."""
    paths = sorted([*SOURCE.glob("algorithm/*/*.h"), *SOURCE.glob("contract/*.h")])
    digests = (hashlib.sha256(path.read_bytes()).hexdigest() for path in paths)
    return hashlib.sha256("".join(digests).encode()).hexdigest()


@cache
def operations() -> tuple[str, ...]:
    """The names of the operations that have kernels, in the extension's order."""
    return tuple(re.findall(r"\beach\((\w+)\)", _declarations()))


@cache
def constant(name: str) -> int:
    return int(re.findall(rf"\b{name} = (\d+)", _declarations())[0])


@cache
def _formula(name: str) -> Any:
    (body,) = re.findall(rf"\b{name}\([^)]*\) {{\s*return ([\w\s+*()-]+);", _declarations())
    return compile(" ".join(body.split()), name, "eval")


def formula(name: str, **arguments: int) -> int:
    """The value of a function that returns a polynomial in its arguments."""
    return int(eval(_formula(name), {"__builtins__": {}}, arguments))


@cache
def layout(struct: str, real: str = "float64") -> np.dtype[np.void]:
    """A struct as C++ lays it out, with this dtype for `Real`."""
    (body,) = re.findall(rf"struct {struct} {{(.*?)}};", _declarations(), re.DOTALL)
    fields, numbers = [], {"long long": "int64", "double": "float64", "Real": real}
    for kind, names in re.findall(r"(long long|\w+)(?:<Real>)? ([^;]+);", body):
        dtype = numbers.get(kind) or layout(kind, real)
        for name, length in re.findall(r"(\w+)(?:\[(\w+)\])?", names):
            shape = (int(length) if length.isdigit() else constant(length),) if length else ()
            fields.append((name, dtype, shape))
    return np.dtype(fields, align=True)


def offset(struct: str, *path: str | int) -> int:
    """In bytes, of the field that a row of names and indices leads to."""
    dtype: Any = layout(struct)
    found = 0
    for step in path:
        if isinstance(step, str):
            dtype, start = dtype.fields[step]
        else:
            dtype, start = dtype.base, step * dtype.base.itemsize
        found += start
    return found


def _fill(record: Any, fields: dict[str, Any]) -> None:
    if set(fields) != set(record.dtype.names):
        raise TypeError(f"the kernels declare {record.dtype.names}, but got {tuple(fields)}")
    for name, value in fields.items():
        if isinstance(value, dict):
            _fill(record[name], value)
        elif not isinstance(value, (list, tuple)):
            record[name] = value
        elif record[name].dtype.names:
            for i, item in enumerate(value):
                if item is not None:
                    _fill(record[name][i], item)
        else:
            record[name][: len(value)] = value


def pack(struct: str, real: str = "float64", /, **fields: Any) -> bytes:
    """The bytes of a struct, from a value for each of its fields.

    An inner struct is a dict. An array is padded with zeros, and None is a struct of zeros.
    """
    record = np.zeros((), layout(struct, real))
    _fill(record, fields)
    return record.tobytes()
