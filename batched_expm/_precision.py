"""The two working precisions."""

from typing import NamedTuple

DTYPES = ("float32", "float64", "complex64", "complex128")


class Precision(NamedTuple):
    """An IEEE binary format. Complex dtypes have the precision of their parts."""

    name: str
    digits: int
    max_exponent: int

    @property
    def roundoff(self) -> float:
        return 2.0**-self.digits

    @property
    def min_exponent(self) -> int:
        return 1 - self.max_exponent

    def tolerance(self, tol: float | None) -> float:
        """The truncation error to aim for: below the unit roundoff there is nothing to gain."""
        return self.roundoff if tol is None else max(tol, self.roundoff)

    def reach(self, power: int) -> int:
        """How far, as log2, a page's entries may exceed its scaled step's threshold.

        Powers are formed from a page whose largest entry is about 1, and multiplied by powers of
        the step afterwards. Within this reach, what underflows in them stays below the roundoff.
        """
        return (-self.min_exponent - self.digits - 6) // power


SINGLE = Precision("float32", 24, 127)
DOUBLE = Precision("float64", 53, 1023)
