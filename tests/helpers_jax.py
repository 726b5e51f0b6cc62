"""JAX's modes, on every release that is supported."""

from contextlib import contextmanager

import jax
import jax.experimental

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@contextmanager
def strict_jax():
    """The settings that many projects test under."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
