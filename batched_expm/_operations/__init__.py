"""The operations, one to a file. kernels/algorithm/operations.h lists their twins by name."""

from .base import Operation
from .expm import EXPM
from .expm1 import EXPM1
from .frechet import FRECHET
from .hold import HOLD
from .noise import NOISE
from .noise_pullback import NOISE_PULLBACK
from .phi import PHI

OPERATIONS: dict[str, Operation] = {
    operation.name: operation
    for operation in (EXPM, EXPM1, FRECHET, PHI, HOLD, NOISE, NOISE_PULLBACK)
}
