"""The matrix exponential and its integrals, on stacks of NumPy, PyTorch, JAX and CuPy arrays."""

from ._exponential import expm, expm1, phi, plan
from ._filtering import kalman_filter, kalman_smoother
from ._logarithm import logm, undiscretize
from ._methods.johnson import Johnson
from ._methods.kallstrom import Kallstrom
from ._methods.sastre import Sastre
from ._sampling import (
    cont2discrete,
    discretize,
    discretize_diffusion,
    discretize_noise,
    stationary_covariance,
)
from ._sensitivity import expm_cond, expm_frechet
from ._simulation import propagate, simulate

__version__ = "0.3.0"

__all__ = [
    "Johnson",
    "Kallstrom",
    "Sastre",
    "cont2discrete",
    "discretize",
    "discretize_diffusion",
    "discretize_noise",
    "expm",
    "expm1",
    "expm_cond",
    "expm_frechet",
    "kalman_filter",
    "kalman_smoother",
    "logm",
    "phi",
    "plan",
    "propagate",
    "simulate",
    "stationary_covariance",
    "undiscretize",
]
