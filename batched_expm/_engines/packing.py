"""What both kernels are told of a task: its recipe, and the slots of its arrays."""

from collections.abc import Sequence
from functools import lru_cache
from math import log2
from typing import Any

from .._methods.recipe import (
    CLUSTER,
    DOUBT,
    DRIVEN,
    LARGEST_LIFT,
    LONGEST_CHAIN,
    SETTLING_MARGIN,
    SLACK,
    phi_scaling,
)
from .._operations.base import Task
from .._precision import DOUBLE, SINGLE


def is_double(dtype: str) -> bool:
    return dtype in ("float64", "complex128")


def real_dtype(dtype: str) -> str:
    return "float64" if is_double(dtype) else "float32"


def filled_slots(operands: Sequence[object], results: Sequence[object]) -> list[int]:
    """Where the kernels hold each of the operands and results that are there."""
    return [slot for slot, x in enumerate((*operands, *results)) if x is not None]


@lru_cache(maxsize=1024)
def recipe_fields(task: Task, dtype: str, n: int) -> dict[str, Any]:
    """`Recipe` in kernels/contract/recipe.h."""
    precision = DOUBLE if is_double(dtype) else SINGLE
    recipe, phi = task.operation.recipe(task, precision, n), phi_scaling(task.k, precision)
    return {
        "k": task.k,
        "phi_lowered": phi.lowered,
        "phi_mantissa": phi.mantissa,
        "phi_exponent": phi.exponent,
        "less": task.operation.needs.less,
        "reach": recipe.reach,
        "cluster": CLUSTER * recipe.shifts,
        "ceiling": recipe.ceiling,
        "tol": recipe.tol,
        "driven": DRIVEN,
        "series_degree": recipe.series_degree,
        "longest_chain": LONGEST_CHAIN,
        "legendre_terms": recipe.legendre_terms,
        "doubt": DOUBT * precision.roundoff,
        "most_doublings": precision.max_exponent + SETTLING_MARGIN,
        "log_longest_path": log2(max(1, recipe.longest_path)),
        "path_factors": recipe.path_factors,
        "evenness": recipe.evenness,
        "slack": SLACK,
        "largest_lift": LARGEST_LIFT,
        "top_degree": recipe.schemes[-1].degree,
        "scheme_count": len(recipe.schemes),
        "schemes": [
            {"log_threshold": s.log_threshold, "powers": s.powers, "nested": s.nested, "g": s.g}
            | dict(zip("pqbdc", s.rows, strict=True))
            for s in recipe.schemes
        ],
    }
