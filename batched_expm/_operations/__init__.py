"""The operations, one to a file. kernels/contract/operations.h lists those that have kernels."""

from .base import Operation
from .diffusion import DIFFUSION
from .diffusion_reverse import DIFFUSION_REVERSE
from .diffusion_tangent import DIFFUSION_TANGENT
from .expm import EXPM, EXPM_REVERSE
from .expm1 import EXPM1
from .frechet import FRECHET
from .hold import HOLD, HOLD_REVERSE
from .kalman import KALMAN, KALMAN_REVERSE
from .logm import LOGM, LOGM_REVERSE
from .noise import NOISE, NOISE_REVERSE
from .phi import PHI, PHI_REVERSE
from .propagate import PROPAGATE, PROPAGATE_REVERSE
from .smoother import SMOOTHER
from .stationary import STATIONARY

OPERATIONS: dict[str, Operation] = {
    operation.name: operation
    for operation in (
        EXPM,
        EXPM_REVERSE,
        EXPM1,
        FRECHET,
        PHI,
        PHI_REVERSE,
        HOLD,
        HOLD_REVERSE,
        NOISE,
        NOISE_REVERSE,
        DIFFUSION,
        DIFFUSION_REVERSE,
        DIFFUSION_TANGENT,
        STATIONARY,
        LOGM,
        LOGM_REVERSE,
        PROPAGATE,
        PROPAGATE_REVERSE,
        KALMAN,
        KALMAN_REVERSE,
        SMOOTHER,
    )
}
