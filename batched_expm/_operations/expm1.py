"""E - I, which has the derivatives of E."""

from .._methods.recipe import Needs
from .expm import Expm


class Expm1(Expm):
    name = "expm1"
    needs = Needs(less=1)
    methods = ()

    @property
    def kernel(self) -> str:
        """The recipe's `less` takes I off."""
        return "expm"


EXPM1 = Expm1()
