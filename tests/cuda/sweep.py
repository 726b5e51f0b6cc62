"""Every layout of the CUDA kernels, and the sample of them that CI compiles."""

from itertools import groupby
from math import isqrt
from random import Random

import pytest
from helpers import DTYPES, KERNEL_TASKS, TASKS

from batched_expm._engines.cuda.variant import variant_for


def layout_orders(task, dtype):
    """The least and the largest order of each size of a CUDA team."""
    variants = [x for n in range(1, 65) if not isinstance(x := variant_for(task, dtype, n), str)]
    teams = [list(team) for _, team in groupby(variants, lambda x: x.team)]
    return [(team[0].n, team[-1].n) for team in teams]


def _features(name, dtype, n):
    """What a sample must have each value of."""
    variant = variant_for(KERNEL_TASKS[name], dtype, n)
    if variant.span:
        geometry = "tracks", variant.team, n < variant.team
    else:
        side = isqrt(variant.team)
        geometry = "pages", variant.team, -(-n // side), n % side > 0
    return {geometry, (name, variant.team > 1), (name, "complex" in dtype), (dtype, variant.team)}


def _sample(cases, preferred=()):
    """A few cases that have every feature of all, chosen greedily."""
    left = {case: _features(*case) for case in Random(0).sample(cases, len(cases))}
    chosen = set()
    while any(left.values()):
        best = max(left, key=lambda x: (bool(left[x]) and x in preferred, len(left[x])))
        chosen.add(best)
        left = {case: features - left[best] for case, features in left.items()}
    return chosen


def _parameters(cases, sample):
    return [pytest.param(*x, marks=[] if x in sample else pytest.mark.sweep) for x in cases]


def _ends(name, dtype):
    return {n for ends in layout_orders(KERNEL_TASKS[name], dtype) for n in ends}


def _largest(name, dtype):
    orders = [largest for _, largest in layout_orders(KERNEL_TASKS[name], dtype)]
    # This one is slow to compile, and its local memory grows with n.
    return [orders[0], orders[-1]] if name == "diffusion_reverse" else orders


_RUN = [(x, dtype, n) for x in TASKS for dtype in DTYPES for n in sorted({2, 7, *_ends(x, dtype)})]
_FIT = [(x, dtype, n) for x in KERNEL_TASKS for dtype in DTYPES for n in _largest(x, dtype)]
_RUN_SAMPLE = _sample(_RUN)
# Both sides of each change of layout, to run; and the fullest of each layout, to fit in a device.
TO_RUN, TO_FIT = _parameters(_RUN, _RUN_SAMPLE), _parameters(_FIT, _sample(_FIT, _RUN_SAMPLE))
