"""A task in the form that kernels/recipe.h declares."""

from functools import lru_cache

import numpy as np

from .._methods.recipe import CLUSTER, DRIVEN, LONGEST_CHAIN, recipe_for
from .._precision import DOUBLE, SINGLE

KINDS = {kind: i for i, kind in enumerate(("expm", "expm1", "frechet", "phi", "hold", "noise"))}
_SCHEME_SLOTS = 4


@lru_cache(maxsize=1024)
def packed_recipe(kind: str, tol: float | None, k: int, double: bool) -> bytes:
    precision = DOUBLE if double else SINGLE
    schemes, reach, shifts, series_degree = recipe_for(kind, precision, tol)
    numbers = [k, reach, CLUSTER * shifts, DRIVEN, series_degree, LONGEST_CHAIN, len(schemes)]
    for scheme in (schemes * _SCHEME_SLOTS)[:_SCHEME_SLOTS]:
        numbers += [scheme.log_threshold, scheme.powers, scheme.nested, scheme.g]
        numbers += [c for row in scheme.rows for c in row]
    return np.array(numbers, precision.name).tobytes()
