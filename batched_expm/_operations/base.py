"""What an operation tells the inputs, the engines and the backends about itself.

Throughout, X stands for tA and E for exp(X), and L(X, D) is the Frechet derivative of exp at X in
the direction D. Adjoints are taken in the inner product <G, Y> = Re trace(G^H Y), as in PyTorch.
Among operands, results, tangents and cotangents, None stands for one that is absent or zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, batch_shape
from .._loops import paired_from_end
from .._methods import Method
from .._methods.choices import Decisions, decide
from .._methods.recipe import Needs, Recipe, recipe_for
from .._methods.scaling import exponent_of
from .._methods.taylor import Taylor
from .._precision import Precision


class Operand(NamedTuple):
    """An array as users know it. `axes` has a letter for each axis after the batch axes.

    Inside the library every array is a stack of pages, so a vector is a row and a number 1 x 1.
    """

    name: str
    axes: str
    optional: bool = False
    real: bool = False
    lacks_time: bool = False  # whether it lacks the time axis that ends the others' batch axes
    # What fewer axes may stand for: a vector for one "column" or one "row"; a number for that
    # multiple of the "identity", or for every one of the "entries"; or both "column or entries".
    shorthand: str = ""
    has_gaps: bool = False  # whether a masked entry or None stands for NaN


MATRIX = Operand("A", "nn")
TIME = Operand("t", "", optional=True)
STEP = Operand("dt", "", real=True)
TRANSITION = Operand("Ad", "nn")


class Scalar(float):
    """A time that came as a Python number, and stands for a 1 x 1 page.

    The kernels take it with their arguments, so that it need not be sent to a device first. For any
    other use, `Backend.as_arrays` makes an array of it.
    """

    __slots__ = ()
    shape, ndim = (1, 1), 2


def broadcasts(*stacks: Array) -> bool:
    """Whether the batch axes of the stacks broadcast."""
    lengths: dict[int, Any] = {}
    for stack in stacks:
        for axis in range(-len(stack.shape), -2):
            size = stack.shape[axis]
            if size != 1:
                if lengths.get(axis, size) != size:
                    return False
                lengths[axis] = size
    return True


class Operation:
    """A function of stacks that works page by page. Its first operand is never absent."""

    name: str
    operands: tuple[Operand, ...]
    results: tuple[Operand, ...]
    needs: Needs
    sums = False  # whether results have their operands' batch axes, and so are sums over pages
    is_time_loop = False  # whether it is a `TimeLoop`
    saves_results = False  # whether its adjoint can use `Point.results`
    works_in_double = False  # whether its definition does, whatever the dtype
    largest_on_cpu = 1024
    matrices: int  # see `footprint`
    methods: tuple[type, ...] = ()  # the papers' methods that can stand in for the default

    def __init__(self) -> None:
        self.default_task = Task(self)

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        """Each operation is one object, also after a trip to another process."""
        return _named, (self.name,)

    @property
    def kernel(self) -> str:
        """The name under which kernels/contract/operations.h would list it."""
        return self.name

    @property
    def time(self) -> Operand | None:
        """The second operand, if it is a time."""
        operands = self.operands
        return operands[1] if len(operands) > 1 and not operands[1].axes else None

    def check(self, operands: Arrays) -> None:
        """Raise an error unless these stacks go together. The kernels rely on it.

        Public functions have checked the same in the user's terms, but a traced graph has not.
        """
        for operand, x in zip(self.operands, operands, strict=True):
            if x is None and not operand.optional:
                raise TypeError(f"{self.name} needs {operand.name}, but got None")
        given = [x for x in operands if x is not None]
        if any(len(x.shape) < 2 for x in given) or not self.pages_fit(operands):
            problem = "the last two axes do not fit together"
        elif not broadcasts(*given):
            problem = "the batch axes do not broadcast"
        else:
            return
        pairs = zip(self.operands, operands, strict=True)
        shapes = ", ".join(f"{y.name} {tuple(x.shape)}" for y, x in pairs if x is not None)
        raise ValueError(f"in {self.name}, {problem}: got stacks of shapes {shapes}")

    def pages_fit(self, operands: Arrays) -> bool:
        """Whether each axis letter stands for one length. Override it where letters say less."""
        sizes = {"1": 1}
        return all(
            sizes.setdefault(letter, size) == size
            for operand, x in zip(self.operands, operands, strict=True)
            if x is not None
            for letter, size in zip(operand.axes.rjust(2, "1"), x.shape[-2:], strict=True)
        )

    def order(self, operands: Arrays) -> Any:
        """The number of states, n."""
        return operands[0].shape[-1]

    def steps(self, operands: Arrays) -> Any:
        """The number of steps of a time loop, and 0 for any other operation."""
        return 0

    def is_empty(self, operands: Arrays) -> bool:
        """Whether it has no state or no step, so that all results and derivatives are zero."""
        return bool(self.order(operands) == 0 or (self.is_time_loop and self.steps(operands) == 0))

    def shares_work(self, operands: Arrays) -> bool:
        """Whether the CPU kernel does less for each track, the more of them it has at once."""
        return False

    def page_nanoseconds(self, operands: Arrays, dtype: np.dtype[Any]) -> float:
        """About how long a page takes the CPU kernel. More operands mean more products."""
        n, products = self.order(operands), {1: 1, 2: 1, 3: 2.5}.get(len(operands), 8)
        real_products = products * (2 if dtype.kind == "c" else 1)
        return float(real_products * dtype.itemsize * (0.2 + n * n * (0.35 + n / 36)))

    def width(self, operands: Arrays) -> int:
        """The number of inputs or sensors, if a CUDA kernel is compiled for it, and else 1."""
        return 1

    def kernel_page(self, result: Operand, shape: Shape, operands: Arrays) -> Shape:
        """The last two axes that a kernel writes, for a result that is a sum and has this shape."""
        return shape[-2:]

    def can_fold(self, result: Operand, operands: Arrays) -> bool:
        """Whether a kernel can sum this result over the pages that share it."""
        return bool(result.axes)

    def workspace(self, operands: Arrays, dtype: str) -> Shape | None:
        """The scratch that a CUDA kernel needs in global memory for each page, if any."""
        return None

    def shapes(self, task: "Task", operands: Arrays) -> list[Shape | None]:
        """The whole shape of each result."""
        sizes = {
            letter: size
            for operand, x in zip(self.operands, operands, strict=True)
            if x is not None
            for letter, size in paired_from_end(operand.axes, x.shape)
        }
        batch = batch_shape(*operands)
        return [(*batch, sizes[x.axes[0]], sizes[x.axes[1]]) for x in self.results]

    def recipe(self, task: "Task", precision: Precision, n: int) -> Recipe:
        return recipe_for(self.needs, precision, task.tol, n)

    def taylor(self, task: "Task", ops: Arithmetic, a: Array, t: Array | None) -> Taylor:
        """The default method's choices for tA."""
        return Taylor.of(ops, a, t, self.recipe(task, ops.precision(a), a.shape[-1]))

    def decisions(self, task: "Task", ops: Arithmetic, a: Array, t: Array | None) -> Decisions:
        """The same for a plan, with each page's own degree."""
        return decide(ops, a, t, self.recipe(task, ops.precision(a), a.shape[-1]), planning=True)

    def scratch_entries(self, task: "Task", operands: Arrays) -> int:
        """About how many entries one page adds to each of the definition's working arrays."""
        widest = max([x.shape[-2] * x.shape[-1] for x in operands if x is not None])
        return int(widest + 8) * max(1, len(operands) - 1)

    def footprint(self, task: "Task") -> int:
        """About how many n x n matrices the kernel holds at once."""
        return self.matrices

    def sample(self, draw: Callable[..., Array], n: int, width: int = 1) -> Arrays:
        """Well-conditioned NumPy operands to check a kernel on; `draw(*page)` gives a stack."""
        a = draw(n, n)
        a = a / (2 * np.linalg.norm(a, axis=(1, 2), keepdims=True)) - 0.75 * np.eye(n)
        steps = np.geomspace(0.01, 4, len(a))[:, None, None]
        return a, *(draw(n, n) if x.axes else steps for x in self.operands[1:])

    def define(self, task: "Task", ops: Arithmetic, operands: Arrays) -> Arrays:
        """The results for finite operands, in array API code. The kernels compute the same."""
        raise NotImplementedError

    def tangent(self, at: "Point", tangents: Arrays) -> Sequence[Array | None]:
        """The results' tangents from the operands', in any shapes that broadcast to theirs."""
        raise NotImplementedError

    def adjoint(
        self, at: "Point", wanted: Sequence[bool], cotangents: Arrays
    ) -> Sequence[Array | None]:
        """The wanted operands' gradients from the results' cotangents, summed or page by page."""
        raise NotImplementedError


def _named(name: str) -> Operation:
    from . import OPERATIONS

    return OPERATIONS[name]


@dataclass(frozen=True)
class Task:
    """An operation with its options. A `method` of None is the default method."""

    operation: Operation
    method: Method | None = None
    tol: float | None = None
    engine: str = "auto"
    k: int = 1  # the order of phi
    wanted: int = -1  # a bit for each result, of an operation that can leave some out
    # How many batch axes a time loop's steps should precede in its results' memory. It is a wish,
    # which spares `propagate` a copy.
    axes_after_time: int = 0
    key: tuple[Any, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Several times quicker to look up than the task. `cached_property` would take a lock, which
        # a forked child can inherit held.
        key = self.operation, self.method, self.tol, self.engine, self.k, self.wanted
        object.__setattr__(self, "key", (*key, self.axes_after_time))

    def wants(self, result: int) -> bool:
        return bool(self.wanted >> result & 1)

    def shapes(self, operands: Arrays) -> list[Shape | None]:
        return self.operation.shapes(self, operands)


class Evaluator(Protocol):
    """Runs a task on operands, differentiably."""

    def __call__(self, task: Task, operands: Arrays, /) -> Arrays: ...


def total(*terms: Array | None) -> Array:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def times(factor: Array | None, x: Array | None) -> Array:
    """factor x, where an absent factor is 1."""
    return x if factor is None or x is None else factor * x


class Point:
    """A task at given operands, where its derivatives are taken.

    Rules call operations again, so they are closed under differentiation at every order. They need
    the operands alone, and recompute the rest, unless the results happen to be at hand.
    """

    def __init__(
        self,
        ops: Arithmetic,
        evaluate: Evaluator,
        task: Task,
        operands: Arrays,
        results: Arrays = (),
    ) -> None:
        self.ops, self.evaluate, self.task, self.operands = ops, evaluate, task, operands
        self.results = results
        self.n = task.operation.order(operands)
        self.is_empty = task.operation.is_empty(operands)

    @classmethod
    def by_definition(cls, ops: Arithmetic, task: Task, operands: Arrays) -> "Point":
        """For a definition that is made of other operations' definitions."""
        return cls(ops, lambda task, x: task.operation.define(task, ops, x), task, operands)

    def derived(self, operation: Operation, **options: Any) -> Task:
        """Whatever the method, the function is the same, and the default method differentiates it.

        Block matrices may outgrow a kernel that took the operands, so none is insisted on.
        """
        engine = "portable" if self.task.engine == "portable" else "auto"
        return Task(operation, engine=engine, **{"tol": self.task.tol, **options})

    def run(self, operation: Operation, *operands: Array, **options: Any) -> Arrays:
        return self.evaluate(self.derived(operation, **options), operands)

    def point(self, operation: Operation, *operands: Array, **options: Any) -> "Point":
        """Where to take the derivatives of what `run` would give."""
        return Point(self.ops, self.evaluate, self.derived(operation, **options), operands)

    def one(self) -> Array:
        return self.zeros(1, 1) + 1

    def zeros(self, *shape: int) -> Array:
        return self.ops.xp.zeros(shape, dtype=self.operands[0].dtype, device=self.ops.device)

    def block_diagonal(self, x: Array) -> Array:
        """[[X, 0], [0, X]]."""
        zero = self.zeros(*x.shape[-2:])
        return self.ops.block([x, zero], [zero, x])

    def dual(self, x: Array, dx: Array) -> tuple[Array, Array]:
        """[[X, 0], [dX / s, X]] and s, which keeps the size of dX out of the scaling.

        A power series f takes it to [[f(X), 0], [df / s, f(X)]], with df its derivative along dX.
        """
        ops, least = self.ops, self.ops.precision(dx).min_exponent
        exponent = exponent_of(ops, dx)
        # Higher derivatives pass through s and 1 / s, which must leave them room even at dX = 0.
        exponent = ops.at_least(exponent, least // 2) * ops.indicator(exponent, least)
        dual = ops.block([x, self.zeros(self.n, self.n)], [ops.scale_down(dx, exponent), x])
        return dual, ops.power_of_two(exponent)

    def push(self, tangents: Arrays) -> Arrays:
        """The results' tangents in the results' shapes."""
        moving = not self.is_empty and any(x is not None for x in tangents)
        shapes = self.task.shapes(self.operands)
        found = self.task.operation.tangent(self, tangents) if moving else [None] * len(shapes)
        return tuple(
            shape and self.ops.spread(self.zeros(*shape[-2:]) if x is None else x, shape[:-2])
            for x, shape in zip(found, shapes, strict=True)
        )

    def pull(self, wanted: Sequence[bool], cotangents: Arrays) -> Arrays:
        """The wanted operands' gradients in the operands' shapes."""
        found: Sequence[Array | None] = [None] * len(wanted)
        if not self.is_empty and any(wanted) and any(g is not None for g in cotangents):
            found = self.task.operation.adjoint(self, wanted, cotangents)
        return tuple(
            (self.zeros(*x.shape) if g is None else self.ops.sum_to(g, x.shape)) if want else None
            for g, x, want in zip(found, self.operands, wanted, strict=True)
        )
