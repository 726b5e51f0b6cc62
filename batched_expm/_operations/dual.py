"""Stacks that carry a tangent, so that one formula gives a value and its derivative."""

from collections.abc import Callable
from dataclasses import dataclass

from .._arithmetic import Arithmetic, Array
from .base import total


@dataclass(frozen=True)
class Dual:
    """A real stack, and its tangent unless that is zero. `*` is entry by entry."""

    ops: Arithmetic
    value: Array
    tangent: Array | None = None

    def map(self, linear: Callable[[Array], Array]) -> "Dual":
        tangent = None if self.tangent is None else linear(self.tangent)
        return Dual(self.ops, linear(self.value), tangent)

    def join(self, other: "Dual", linear: Callable[[Array, Array], Array]) -> "Dual":
        """Through a function that is linear in the pair."""
        tangent = None
        if self.tangent is not None or other.tangent is not None:
            tangent = linear(self._full_tangent(), other._full_tangent())
        return Dual(self.ops, linear(self.value, other.value), tangent)

    def _full_tangent(self) -> Array:
        return total(self.ops.xp.zeros_like(self.value), self.tangent)

    def _product(self, other: "Dual", bilinear: Callable[[Array, Array], Array]) -> "Dual":
        left = None if self.tangent is None else bilinear(self.tangent, other.value)
        right = None if other.tangent is None else bilinear(self.value, other.tangent)
        return Dual(self.ops, bilinear(self.value, other.value), total(left, right))

    def __add__(self, other: "Dual") -> "Dual":
        return self.join(other, lambda x, y: x + y)

    def __sub__(self, other: "Dual") -> "Dual":
        return self.join(other, lambda x, y: x - y)

    def __mul__(self, other: "Dual") -> "Dual":
        return self._product(other, lambda x, y: x * y)

    def __rmul__(self, number: float) -> "Dual":
        return self.map(lambda x: number * x)

    def __matmul__(self, other: "Dual") -> "Dual":
        return self._product(other, self.ops.matmul)

    @property
    def T(self) -> "Dual":
        return self.map(self.ops.xp.matrix_transpose)

    def symmetric(self) -> "Dual":
        return self.map(self.ops.hermitian)
