"""JAX without x64: double precision for the operations that need it, and for their derivatives.

x64 can be switched on safely only while a primitive is lowered, since no transform follows that.
But a derivative's rule is traced long before. So `in_double` holds the rule in a primitive, and
each transform of that is the same primitive with the transformed rule.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.experimental
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._arithmetic import Array, Arrays

Rule = Callable[..., list[Array]]
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
_rule_p = Primitive("batched_expm_in_double")


def x64_on(context: Any) -> AbstractContextManager[Any]:
    """While lowering, if the platforms have it."""
    return _enable_x64(True) if set(context.platforms) <= {"cpu", "cuda", "rocm"} else nullcontext()


def in_double(rule: Rule, *arguments: Array) -> list[Array]:
    return _rule_p.bind(*arguments, rule=rule)


def _only_in(places: Sequence[int], rule: Rule, arguments: Arrays) -> Rule:
    """The rule as a function of the arguments in these places."""
    fixed = dict(enumerate(arguments))
    return lambda *moved: list(rule(*(fixed | dict(zip(places, moved, strict=True))).values()))


def pushed(rule: Rule, tangents: Arrays) -> tuple[Rule, list[Array]]:
    """The rule in forward mode, and the tangents that it takes after the arguments."""
    moving, count = [i for i, x in enumerate(tangents) if type(x) is not ad.Zero], len(tangents)

    def push(*given: Array) -> list[Array]:
        function = _only_in(moving, rule, given[:count])
        return list(jax.jvp(function, [given[i] for i in moving], list(given[count:]))[1])

    return push, [tangents[i] for i in moving]


def _jvp(arguments: Arrays, tangents: Arrays, *, rule: Rule) -> Any:
    push, moving = pushed(rule, tangents)
    return in_double(rule, *arguments), in_double(push, *arguments, *moving)


def _transpose(cotangents: Arrays, *arguments: Array, rule: Rule) -> list[Any]:
    """The rule is linear in the undefined arguments, so its slope can be taken at zero."""
    linear, count = (
        [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)],
        len(arguments),
    )

    def pull(*given: Array) -> list[Array]:
        back = jax.vjp(_only_in(linear, rule, given[:count]), *[given[i] for i in linear])[1]
        return list(back(list(given[count:])))

    at = [ad.Zero(x.aval) if i in linear else x for i, x in enumerate(arguments)]
    found = iter(in_double(pull, *map(ad.instantiate_zeros, (*at, *cotangents))))
    return [next(found) if i in linear else None for i in range(count)]


def _batch(arguments: Arrays, axes: Sequence[Any], *, rule: Rule) -> Any:
    found = in_double(jax.vmap(rule, tuple(axes)), *arguments)
    return found, [0] * len(found)


def _types(*types: Any, rule: Rule) -> list[Any]:
    with _enable_x64(True):
        return jax.make_jaxpr(rule)(*types).out_avals


def _lower(ctx: Any, *arguments: Any, rule: Rule) -> Any:
    with x64_on(ctx.module_context):
        return mlir.lower_fun(rule, multiple_results=True)(ctx, *arguments)


def register(
    primitive: Primitive, static: tuple[str, ...], types: Any, lower: Any, jvp: Any, batch: Any
) -> None:
    """A primitive with several results, which is compiled to be run."""
    compiled = jax.jit(primitive.bind, static_argnames=static)

    def run(*arguments: Array, **parameters: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*arguments, **parameters)

    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, lower)
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batch


register(_rule_p, ("rule",), _types, _lower, _jvp, _batch)
ad.primitive_transposes[_rule_p] = _transpose
