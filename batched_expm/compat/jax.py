"""In place of `expm` and `expm_frechet` of `jax.scipy.linalg`."""

from typing import Any

import jax
import jax.numpy as jnp

from .. import _exponential, _sensitivity

__all__ = ["expm", "expm_frechet"]


def expm(A: Any, *, upper_triangular: bool = False, max_squarings: int = 16) -> jax.Array:
    """`jax.scipy.linalg.expm`. No option is needed: past JAX's cap comes the value, not NaN."""
    return _exponential.expm(jnp.asarray(A))


def expm_frechet(A: Any, E: Any, *, method: str | None = None, compute_expm: bool = True) -> Any:
    """`jax.scipy.linalg.expm_frechet`, which also ignores `method`."""
    found = _sensitivity.expm_frechet(jnp.asarray(A), jnp.asarray(E))
    return tuple(found) if compute_expm else found.frechet
