"""Norms and exact scalings that neither overflow nor underflow. Sizes are base-2 logarithms."""

from typing import NamedTuple

from .._arithmetic import Arithmetic, Array


class Choices(NamedTuple):
    """What a method decides for each page; a plain number stands for all pages."""

    order: Array
    squarings: Array
    products: Array
    shift: Array = 0


def log2(ops: Arithmetic, x: Array) -> Array:
    """Finite at 0, where it overestimates."""
    return ops.xp.log2(ops.at_least(x, 2.0 ** ops.precision(x).min_exponent))


def norm_1(ops: Arithmetic, x: Array) -> Array:
    return ops.largest_column_sum(ops.xp.abs(x))


def norm_frobenius(ops: Arithmetic, x: Array) -> Array:
    unit, exponent = normalise(ops, x)
    return ops.xp.sqrt(ops.total(ops.xp.abs(unit) ** 2)) * ops.power_of_two(exponent)


def exponent_of(ops: Arithmetic, x: Array) -> Array:
    """The binary exponent of each page's largest part, within the range of normal numbers."""
    precision = ops.precision(x)
    top = ops.largest_part(ops.detach(x))
    return ops.xp.floor(
        ops.xp.log2(ops.clip(top, 2.0**precision.min_exponent, 2.0 ** (precision.max_exponent - 1)))
    )


def normalise(ops: Arithmetic, x: Array) -> tuple[Array, Array]:
    """(x / 2^e, e), with each page's largest entry about 1."""
    exponent = exponent_of(ops, x)
    return ops.scale_down(x, exponent), exponent


def normalise_rows(ops: Arithmetic, m: Array) -> tuple[Array, Array]:
    """M with each row's largest entry about 1, and the column of powers of two that undoes this."""
    exponents = exponent_of(ops, m[..., None, :])[..., 0]
    return ops.scale_down(m, exponents), ops.power_of_two(exponents)


def row_norms(ops: Arithmetic, m: Array) -> Array:
    """As a column. Their squares need not be in range."""
    unit, sizes = normalise_rows(ops, m)
    return sizes * ops.xp.sqrt(ops.xp.sum(ops.real(ops.conj(unit) * unit), axis=-1, keepdims=True))


def ldexp(ops: Arithmetic, x: Array, exponent: Array) -> Array:
    """x 2^exponent, in two factors so that the exponent may leave the dtype's range."""
    limit = 2 * (ops.precision(x).max_exponent - 1)
    exponent = ops.clip(exponent, -limit, limit)
    half = ops.xp.floor(exponent * 0.5)
    return x * ops.power_of_two(half) * ops.power_of_two(exponent - half)


class ScaledOperand(NamedTuple):
    """An operand B = matrix * 2^exponent in which a result is linear; `top` is B's own exponent.

    Dividing B by its largest entry would throw away half of the range. So a small B is raised to
    about 1, and a large one lowered just so far that its products with the powers of X stay finite.
    """

    matrix: Array
    exponent: Array
    top: Array

    @classmethod
    def of(cls, ops: Arithmetic, b: Array, ceiling: Array) -> "ScaledOperand":
        top = exponent_of(ops, b)
        exponent = top - ops.xp.minimum(ops.at_least(top, 0), ceiling)
        return cls(ops.scale_down(b, exponent), exponent, top)


class Argument(NamedTuple):
    """tA as unit * time * 2^exponent, where `unit` has A's batch axes alone.

    Powers of `unit` stay in range and serve every t.
    """

    unit: Array
    time: Array
    exponent: Array
    time_exponent: Array = 0  # t's share of the exponent

    @classmethod
    def of(cls, ops: Arithmetic, a: Array, t: Array | None) -> "Argument":
        unit, exponent = normalise(ops, a)
        if t is None:
            return cls(unit, ops.number(1, a), exponent)
        time, time_exponent = normalise(ops, t)
        return cls(unit, time, exponent + time_exponent, time_exponent)

    def size(self, ops: Arithmetic) -> Array:
        """log2 of |tA| / |unit|."""
        return log2(ops, ops.xp.abs(self.time)) + self.exponent

    def step(self, ops: Arithmetic, squarings: Array) -> Array:
        """The number c with tA / 2^squarings = c unit."""
        return ldexp(ops, self.time, self.exponent - squarings)

    def fewest_squarings(self, ops: Arithmetic, power: int) -> Array:
        """The least scaling at which powers of `unit` up to this one can be trusted."""
        return ceil_squarings(ops, self.size(ops) - ops.precision(self.unit).reach(power))


def ceil_squarings(ops: Arithmetic, squarings: Array) -> Array:
    """Round a real number of squarings up to one that can be done."""
    return ops.xp.ceil(ops.at_least(squarings, 0))


def mean_eigenvalue(ops: Arithmetic, x: Array) -> Array:
    """The trace over n."""
    return ops.xp.sum(ops.xp.linalg.diagonal(x), axis=-1)[..., None, None] / x.shape[-1]


class Wide(NamedTuple):
    """matrix * 2^exponent, for high powers whose norms leave the dtype's range.

    The largest entry sits as high as a product allows, which leaves the most room for the small
    entries that a graded matrix's later powers are made of.
    """

    matrix: Array
    exponent: Array

    @classmethod
    def of(cls, ops: Arithmetic, x: Array) -> "Wide":
        exponent = exponent_of(ops, x) - (ops.precision(x).max_exponent - 24) // 2
        return cls(ldexp(ops, x, -exponent), exponent)

    def times(self, ops: Arithmetic, other: "Wide") -> "Wide":
        matrix, exponent = Wide.of(ops, ops.matmul(self.matrix, other.matrix))
        return Wide(matrix, exponent + self.exponent + other.exponent)

    def log_norm(self, ops: Arithmetic, norm: Array) -> Array:
        """log2 of the whole's norm, given the norm of `matrix`."""
        vanishing = ops.number(-64 * ops.precision(norm).max_exponent, norm)
        return ops.xp.where(norm > 0, log2(ops, norm) + self.exponent, vanishing)
