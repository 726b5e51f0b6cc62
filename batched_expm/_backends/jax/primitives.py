"""JAX: tasks as primitives, since JAX cannot reverse the masked loop.

`evaluate` is a task. Its derivative is `tangent`, which is linear in its later arguments and has
the task's adjoint as its transpose. Both take `filled`, which says where each argument goes
among the operands and then their tangents; the other places hold None.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir, partial_eval

from ..._arithmetic import Array, Arrays, Step
from ..._operations.base import Point, Task
from ..mapping import map_over
from ..shortcut import General, Shortcut
from .backend import JaxBackend
from .foreign import Destination
from .mesh import on_any_mesh, vary, varying_axes
from .rules import Rule, in_double, pushed, register, x64_on

Filled = tuple[bool, ...]
_evaluate_p = Primitive("batched_expm")
_tangent_p = Primitive("batched_expm_tangent")


@contextmanager
def _lenient() -> Iterator[None]:
    """Our own code broadcasts and mixes real with complex on purpose, whatever the user allows."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _precision_for(task: Task, context: Any) -> AbstractContextManager[Any]:
    """Double precision is there for an operation that needs it, whatever the user's arrays get."""
    return x64_on(context) if task.operation.works_in_double else nullcontext()


def _apply(task: Task, rule: Rule, *arguments: Array) -> list[Array]:
    """A rule for a derivative, in the precision that the task works in."""
    if task.operation.works_in_double and not JAX.has_float64():
        return in_double(rule, *arguments)
    return rule(*arguments)


def _given(places: Sequence[Array | None]) -> list[Array]:
    return [x for x in places if x is not None]


def _bind(primitive: Primitive, task: Task, places: Sequence[Array | None]) -> list[Array]:
    filled = tuple(x is not None for x in places)
    return primitive.bind(*vary(_given(places), varying_axes(places)), task=task, filled=filled)


def _places(arguments: Sequence[Array], filled: Filled) -> Arrays:
    given = iter(arguments)
    return tuple(next(given) if there else None for there in filled)


@partial(jax.jit, static_argnums=0)
def _evaluate(task: Task, operands: Arrays) -> Arrays:
    results = _bind(_evaluate_p, task, operands)
    return _places(results, tuple(map(bool, task.shapes(operands))))


def _one_a_page(*arguments: Array) -> Array:
    return sum(jnp.sum(x, axis=(-2, -1), keepdims=True) for x in arguments)


@partial(jax.jit, static_argnums=(0, 1, 2))
@_lenient()
def _map_pages(function: Step, options: tuple[Any, ...], count: int, operands: Arrays) -> Arrays:
    where = Destination(jax.default_backend(), jax.device_count())

    def run(*operands: Array) -> list[Array]:
        return list(function(*options, PrimitiveBackend(where, operands), *operands))

    def types(*given: Any) -> list[Any]:
        return jax.make_jaxpr(_one_a_page)(*given).out_avals * count

    return tuple(on_any_mesh(run, types)(*operands))


@lru_cache(maxsize=256)
def _compiled(general: General, task: Task) -> Step:
    def batched_expm(*arguments: Any) -> Arrays:
        return general(task, arguments)

    return jax.jit(batched_expm)


class PrimitiveBackend(JaxBackend):
    @staticmethod
    def shortcut(general: General) -> Shortcut:
        """Under `jit`, the checks run once for each set of shapes and dtypes."""

        def run(task: Task, arguments: Arrays) -> Arrays | None:
            for x in arguments[1:]:
                if not (x is None or type(x) is float or isinstance(x, jax.Array)):
                    return None
            return _compiled(general, task)(*arguments)

        return run

    def evaluate(self, task: Task, operands: Arrays) -> Arrays:
        # XLA chooses the order of an array's axes in memory.
        return _evaluate(
            replace(task, axes_after_time=0) if task.axes_after_time else task, operands
        )

    def map_pages(
        self, function: Step, operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        if isinstance(function, partial):
            return _map_pages(function.func, function.args, len(shapes), operands)
        return _map_pages(function, (), len(shapes), operands)


JAX = PrimitiveBackend(Destination("unknown", 1, "it is not known where the code will run"))


@_lenient()
def _result_types(halves: int, *types: Any, task: Task, filled: Filled) -> list[Any]:
    """Each result is laid out over devices as an elementwise function of the arguments would be."""

    def results(*arguments: Array) -> list[Array]:
        pages = _one_a_page(*arguments)
        operands = _places(arguments, filled)[: len(filled) // halves]
        shapes = task.shapes(operands)
        if task.operation.sums:
            return [x + 0 * x for x, shape in zip(operands, shapes, strict=False) if shape]
        return [pages + jnp.zeros(shape[-2:], types[0].dtype) for shape in shapes if shape]

    return jax.make_jaxpr(results)(*types).out_avals


def _devices(axes: Any) -> int:
    """Among how many devices XLA may cut a call. Under `shard_map` and `pmap` JAX has cut it."""
    if hasattr(axes, "manual_axes"):
        return prod(size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)
    return int(getattr(axes, "num_devices", 1))


def _destination(context: Any) -> Destination:
    """Only at lowering is it known where the code will run."""
    platform, *others = context.platforms
    exported = others or context.lowering_parameters.for_export
    obstacle = "exported JAX code cannot call it" if exported else None
    return Destination(platform, _devices(context.axis_context), obstacle)


@_lenient()
def _lower_evaluate(ctx: Any, *arguments: Any, task: Task, filled: Filled) -> Any:
    def compute(*arguments: Array) -> list[Array]:
        backend = PrimitiveBackend(_destination(ctx.module_context), arguments)
        return _given(backend.compute(task, _places(arguments, filled)))

    with _precision_for(task, ctx.module_context):
        function = on_any_mesh(compute, lambda *_: ctx.avals_out)
        return mlir.lower_fun(function, multiple_results=True)(ctx, *arguments)


def _point(task: Task, operands: Arrays) -> Point:
    return Point(PrimitiveBackend(JAX.where, operands), JAX.evaluate, task, operands)


@_lenient()
def _tangent(*arguments: Array, task: Task, filled: Filled) -> list[Array]:
    def push(*arguments: Array) -> list[Array]:
        places, half = _places(arguments, filled), len(filled) // 2
        found = _point(task, places[:half]).push(places[half:])
        return vary(_given(found), varying_axes(arguments))

    return on_any_mesh(push, partial(_result_types, 2, task=task, filled=filled))(*arguments)


def _lower_tangent(ctx: Any, *arguments: Any, task: Task, filled: Filled) -> Any:
    with _precision_for(task, ctx.module_context):
        lower = mlir.lower_fun(_tangent, multiple_results=True)
        return lower(ctx, *arguments, task=task, filled=filled)


def _evaluate_jvp(arguments: Arrays, tangents: Arrays, *, task: Task, filled: Filled) -> Any:
    operands = _places(arguments, filled)
    moving = _places([None if type(x) is ad.Zero else x for x in tangents], filled)
    return _bind(_evaluate_p, task, operands), _bind(_tangent_p, task, operands + moving)


def _tangent_jvp(arguments: Arrays, tangents: Arrays, **parameters: Any) -> Any:
    push, moving = pushed(partial(_tangent, **parameters), tangents)
    found = _apply(parameters["task"], push, *arguments, *moving)
    # The value goes through the primitive again, so that it can still be transposed.
    return _tangent_p.bind(*arguments, **parameters), found


def _transpose(cotangents: Arrays, *arguments: Array, task: Task, filled: Filled) -> list[Any]:
    """JAX transposes without conjugating."""
    places, half = _places(arguments, filled), len(filled) // 2
    wanted = tuple(ad.is_undefined_primal(x) for x in places[half:])
    nonzero = [None if type(g) is ad.Zero else g for g in cotangents]
    both = places[:half] + _places(nonzero, tuple(map(bool, task.shapes(places[:half]))))
    present = tuple(x is not None for x in both)

    @_lenient()
    def pull(*given: Array) -> list[Array]:
        both = _places(given, present)
        conjugates = tuple(g if g is None else JAX.conj(g) for g in both[half:])
        found = _given(_point(task, both[:half]).pull(wanted, conjugates))
        return [JAX.conj(g) for g in vary(found, varying_axes(both[:half]))]

    rule = on_any_mesh(pull, lambda *types: compress(_places(types, present), wanted))
    gradients = _places(_apply(task, rule, *_given(both)), (False,) * half + wanted)
    return list(compress(gradients, filled))


def _batch(
    primitive: Primitive, arguments: Arrays, axes: Sequence[Any], *, task: Task, filled: Filled
) -> Any:
    def run(places: Arrays) -> Arrays:
        shapes = task.shapes(places[: len(task.operation.operands)])
        return _places(_bind(primitive, task, places), tuple(map(bool, shapes)))

    # A tangent keeps the shape of its operand.
    options = task.operation.sums, primitive is _tangent_p
    found = _given(map_over(jnp, run, _places(arguments, filled), _places(axes, filled), *options))
    return found, [0] * len(found)


def _drop_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """The filter is not asked for a mean and a covariance that compiled code does not use."""
    equation = others[-1]  # later releases pass more before it
    task, inputs = equation.params["task"], [any(used)] * len(equation.invars)
    if not any(used):
        return inputs, None
    if all(used) or not task.operation.is_time_loop or task.operation.sums:
        return inputs, equation
    places = [i for i in range(len(task.operation.results)) if task.wants(i)]
    wanted = sum(1 << i for i in compress(places, used))
    parameters = equation.params | {"task": replace(task, wanted=wanted)}
    return inputs, equation.replace(
        params=parameters, outvars=list(compress(equation.outvars, used))
    )


def _register(primitive: Primitive, types: Any, lower: Any, jvp: Any) -> None:
    register(primitive, ("task", "filled"), types, lower, jvp, partial(_batch, primitive))


_register(_evaluate_p, partial(_result_types, 1), _lower_evaluate, _evaluate_jvp)
_register(_tangent_p, partial(_result_types, 2), _lower_tangent, _tangent_jvp)
ad.primitive_transposes[_tangent_p] = _transpose
getattr(partial_eval, "dce_rules", {})[_evaluate_p] = _drop_unused
