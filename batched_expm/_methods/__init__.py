"""The methods, in array API code alone, with the squaring, scaling and tables that they share."""

from typing import Any, TypeAlias

from .johnson import Johnson, Pade
from .kallstrom import Kallstrom, Mexp
from .sastre import Exptayns, Sastre

Method: TypeAlias = Kallstrom | Sastre | Johnson
METHODS: dict[str, type[Method]] = {"kallstrom": Kallstrom, "sastre": Sastre, "johnson": Johnson}
# What computes the exponential under each paper's settings.
EXPONENTIALS: dict[type, Any] = {Kallstrom: Mexp, Sastre: Exptayns, Johnson: Pade}
