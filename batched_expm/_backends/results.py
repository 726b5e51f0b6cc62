"""The public named tuples, which frameworks must know by name to store a program."""

from typing import TypeVar

Result = TypeVar("Result", bound=type)
RESULT_TYPES: dict[str, type] = {}


def result_type(kind: Result) -> Result:
    RESULT_TYPES[f"batched_expm.{kind.__name__}"] = kind
    return kind
