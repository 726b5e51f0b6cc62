"""JAX."""

from .primitives import JAX

__all__ = ["JAX"]
