"""Checks that the methods' settings share."""

from numbers import Integral, Real
from typing import Any


def check_choice(name: str, value: Any, allowed: Any, wording: str) -> None:
    """An optional whole number from `allowed`."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be None or {wording}, got {value!r}")
    if value not in allowed:
        raise ValueError(f"{name} must be None or {wording}, got {value!r}")


def check_real(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} must be None or a real number, got {value!r}")


def check_fraction(name: str, value: Any) -> None:
    """An optional number strictly between 0 and 1."""
    if value is not None:
        check_real(name, value)
        if not 0 < value < 1:
            raise ValueError(f"{name} must be None or lie strictly between 0 and 1, got {value!r}")


def check_flag(name: str, value: Any) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
