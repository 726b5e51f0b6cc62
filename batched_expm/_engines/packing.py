"""What both kernels are told of a task: its recipe, and the arrays to expect."""

from functools import lru_cache
from math import log2
from typing import Any

import numpy as np

from .. import _contract as contract
from .._arithmetic import Arrays
from .._methods.logarithm import LogarithmRecipe
from .._methods.recipe import (
    BALANCED,
    CLUSTER,
    DOUBT,
    DRIVEN,
    LARGEST_LIFT,
    LONGEST_CHAIN,
    MOST_SWEEPS,
    SETTLING_MARGIN,
    SLACK,
    TRUSTED_DIGITS,
    UNBALANCED,
    phi_scaling,
    pivot_floor,
)
from .._operations.base import Task
from .._precision import DOUBLE, SINGLE
from .folding import Fold


def is_double(dtype: str) -> bool:
    return dtype in ("float64", "complex128")


def real_dtype(dtype: str) -> str:
    return "float64" if is_double(dtype) else "float32"


def signature(operands: Arrays, fold: Fold, dtype: str, is_shard: bool) -> bytes:
    """`Signature` in kernels/contract/signature.h, with the lengths that follow it."""
    shapes = [() if x is None else x.shape for x in operands] + [x or () for x in fold.shapes]
    head = contract.pack(
        "Signature",
        is_complex=dtype.startswith("complex"),
        is_double=is_double(dtype),
        operands=len(operands),
        slots=len(shapes),
        ranks=[len(shape) for shape in shapes],
        folded=fold.slots,
        fold_axis=-fold.axis,
        fold_pages=fold.pages,
        is_shard=is_shard,
    )
    return head + np.array([size for shape in shapes for size in shape], np.int64).tobytes()


@lru_cache(maxsize=1024)
def recipe_fields(task: Task, dtype: str, n: int) -> dict[str, Any]:
    """`Recipe` in kernels/contract/recipe.h."""
    precision = DOUBLE if is_double(dtype) else SINGLE
    recipe, phi = task.operation.recipe(task, precision, n), phi_scaling(task.k, precision)
    return {
        "k": task.k,
        "takes_time": task.operation.time is not None,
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
        "least_squarings": recipe.least_squarings,
        "least_pivot": pivot_floor(precision).least,
        "pivot_floor": pivot_floor(precision).floor,
        "largest_error": precision.roundoff**TRUSTED_DIGITS,
        "unbalanced": UNBALANCED,
        "balanced": BALANCED,
        "balancing_sweeps": MOST_SWEEPS,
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
        "logarithm": vars(LogarithmRecipe(precision)),
    }
