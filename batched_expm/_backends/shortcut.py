"""The way from a user's arrays straight to a call that is already prepared for a kernel.

On a small stack the checks take several times longer than the exponential. Arguments that need no
conversion, and have the layouts of a prepared call, have passed them before. A function of several
tasks has no one call to look up, so `gather` keeps what its checks found under `signatures_of`.
"""

from collections.abc import Callable

import numpy as np

from .._arithmetic import Array, Arrays
from .._operations.base import Scalar, Task

General = Callable[[Task, Arrays], Arrays]
# Gives None for the calls that it leaves to the general way.
Shortcut = Callable[[Task, Arrays], Arrays | None]

SCALARS = (float, int, np.float64)


def as_operands(
    task: Task, arguments: Arrays, arrays: tuple[type, ...], is_complex: Callable[[Array], bool]
) -> Arrays | None:
    """The arguments with their time as pages, or None if it is no real number or plain array."""
    time = task.operation.time
    if time is None or (t := arguments[1]) is None:
        return arguments
    if type(t) in SCALARS:
        return arguments[0], Scalar(t), *arguments[2:]
    # A real step beside complex matrices is converted, so a complex one would pass for it.
    if type(t) not in arrays or (time.real and is_complex(t)):
        return None
    return arguments[0], t[..., None, None], *arguments[2:]
