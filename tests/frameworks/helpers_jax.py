"""JAX's modes, on every release that is supported."""

from contextlib import contextmanager
from functools import partial

import jax
import jax.experimental
import numpy as np
import pytest
from samples import replaced

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@contextmanager
def strict_jax():
    """The settings that many projects test under."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def check_foreign_calls_are_refused(platform):
    """Gives XLA's handler other buffers than its settings are for, whole and as a shard."""
    from batched_expm._backends.jax import foreign
    from batched_expm._operations import OPERATIONS
    from batched_expm._operations.base import Task

    def run(settings, shapes, dtypes="ffff"):
        *operands, result = map(np.zeros, shapes, dtypes)
        types = (jax.core.ShapedArray(result.shape, result.dtype),)
        bind = partial(foreign._foreign_p.bind, where=where, settings=settings, types=types)
        return np.asarray(jax.jit(bind)(*operands)[0])

    task, where = Task(OPERATIONS["expm_reverse"], wanted=1), foreign.Destination(platform, 1)
    prepare = foreign._cpu_call if platform == "cpu" else foreign._cuda_call
    a, t, g = (np.zeros(shape, "float32") for shape in ((1, 2, 2), (128, 1, 1), (128, 2, 2)))
    assert foreign._register(platform) is None
    for devices, pages in (1, 128), (2, 64):
        settings, ((sums, *_), _), *_ = prepare(task, (a, t, g), devices)
        fit = [a.shape, (pages, 1, 1), (pages, 2, 2), (sums // devices, 2, 2)]
        assert not run(settings, fit).any()
        for slot, shape in (0, (1, 3, 3)), (1, (5, 1, 1)), (2, (2, 2)), (3, (sums + 1, 2, 2)):
            with pytest.raises(Exception, match="shape is not the one"):
                run(settings, replaced(fit, slot, shape))
        for dtypes in "feff", "fffi":
            with pytest.raises(Exception, match="dtype is not the one"):
                run(settings, fit, dtypes)
    with pytest.raises(Exception, match="shape is not the one"):  # a block and a part of one
        run(settings, [a.shape, (pages + 1, 1, 1), (pages + 1, 2, 2), fit[3]])
