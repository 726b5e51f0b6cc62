"""JAX: what an array's type says of the mesh that it lies on.

Under `shard_map` it says along which axes the shards differ. JAX's own primitives first cast their
operands to vary alike, and so must ours: the transpose of that cast is what sums a replicated
operand's gradient. The state of a loop must keep its type too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from ..._arithmetic import Array

Axes = frozenset[Any]


def _axes_of(x: Array) -> Axes:
    kind = jax.typeof(x) if hasattr(jax, "typeof") else None  # JAX 0.5 does not keep track
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def varying_axes(arrays: Sequence[Array | None]) -> Axes:
    """Those along which any of the arrays varies."""
    return frozenset().union(*[_axes_of(x) for x in arrays if x is not None])


def vary(tree: Any, axes: Axes) -> Any:
    """A tree of arrays, cast to vary along these axes."""

    def cast(x: Array) -> Array:
        if not (lacking := tuple(sorted(axes - _axes_of(x), key=str))):
            return x
        if hasattr(lax, "pcast"):
            return lax.pcast(x, lacking, to="varying")
        return vars(lax)["pvary"](x, lacking)

    return jax.tree.map(cast, tree) if axes else tree


def on_any_mesh(function: Callable[..., Any], results: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with its inner layouts left to XLA. `results` gives its results' types.

    On an explicit mesh, JAX would refuse to join a sharded stack with a block that its pages share.
    """
    if not hasattr(jax.sharding, "auto_axes"):  # as in JAX 0.5
        return function

    def run(*arguments: Any) -> Any:
        types = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
        if not (sharded := [x.sharding for x in types if any(x.sharding.spec)]):
            return function(*arguments)
        layouts = [x.sharding.update(mesh=sharded[0].mesh) for x in results(*types)]
        axes = sharded[0].mesh.explicit_axes
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=layouts)(*arguments)

    return run
