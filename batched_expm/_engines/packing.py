"""A task in the form that kernels/algorithm/recipe.h declares."""

from collections.abc import Sequence
from functools import lru_cache
from math import log2

import numpy as np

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

OPERAND_SLOTS, RESULT_SLOTS = 6, 3
_SCHEME_SLOTS = 4


def is_double(dtype: str) -> bool:
    return dtype in ("float64", "complex128")


def slots(operands: Sequence[object], results: Sequence[object]) -> list[int]:
    """Where the kernels hold each of the operands and results that are there."""
    places = [*range(len(operands)), *range(OPERAND_SLOTS, OPERAND_SLOTS + len(results))]
    return [i for i, x in zip(places, (*operands, *results), strict=True) if x is not None]


@lru_cache(maxsize=1024)
def packed_recipe(task: Task, dtype: str, n: int) -> bytes:
    precision = DOUBLE if is_double(dtype) else SINGLE
    recipe = task.operation.recipe(task, precision, n)
    schemes = recipe.schemes
    numbers = [task.k, *phi_scaling(task.k, precision), task.operation.needs.less]
    numbers += [recipe.reach, CLUSTER * recipe.shifts, recipe.ceiling, recipe.tol]
    numbers += [DRIVEN, recipe.series_degree, LONGEST_CHAIN, recipe.legendre_terms]
    numbers += [DOUBT * precision.roundoff, precision.max_exponent + SETTLING_MARGIN]
    numbers += [log2(max(1, recipe.longest_path)), recipe.path_factors, recipe.evenness]
    numbers += [SLACK, LARGEST_LIFT, schemes[-1].degree, len(schemes)]
    for scheme in (schemes * _SCHEME_SLOTS)[:_SCHEME_SLOTS]:
        numbers += [scheme.log_threshold, scheme.powers, scheme.nested, scheme.g]
        numbers += [c for row in scheme.rows for c in row]
    return np.array(numbers, precision.name).tobytes()
