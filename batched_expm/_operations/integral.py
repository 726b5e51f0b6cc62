"""What Bd, Qd and Gd share: each is an integral over [0, t] that is doubled beside E."""

from collections.abc import Sequence

from .._arithmetic import Array, Arrays
from .._methods.scaling import ldexp
from .._methods.squaring import Split
from .._methods.taylor import Taylor
from .base import Point, total
from .expm import EXPM
from .flow import Flow
from .frechet import double_derivative


class IntegralFlow(Flow):
    def integrand(self, at: Point, e: Array, m: Array) -> Array:
        """At the end of the step. As the slope in t, it does not cancel where A is stiff."""
        raise NotImplementedError

    def change_of_integral(self, y: Array) -> Array:
        """The integral's derivative, out of the integral for the dual system."""
        raise NotImplementedError

    def tangent(self, at: Point, tangents: Arrays) -> Arrays:
        """The dual system is as stable as A is."""
        (a, t, m), (da, dt, dm) = at.operands, tangents
        dy = None if dm is None else at.run(self, a, t, dm)[1]
        if da is not None:
            dual, scale = at.dual(t * a, t * da)
            y = at.run(self, dual, at.one(), self.doubled(at, m))[1]
            dy = total(dy, self.change_of_integral(y) * scale * t)
        if dt is not None:
            dy = total(dy, dt * self.integrand(at, at.run(EXPM, a, t)[0], m))
        return *EXPM.tangent(at, tangents), dy

    def pull_back(
        self, at: Point, operands: Arrays, wanted: Sequence[bool], cotangents: Arrays
    ) -> Arrays:
        if cotangents[1] is not None:
            return super().pull_back(at, operands, wanted, cotangents)
        if not any(wanted[:2]):
            return None, None, None
        return *EXPM.pull_back(at, operands[:2], wanted[:2], cotangents[:1]), None


def slope_and_exponential(taylor: Taylor, start: Split) -> Arrays:
    """A E and E. The first is doubled as L(X, A), whose errors in fast modes die away."""
    ops, unit, argument = taylor.ops, taylor.powers[0], taylor.argument
    slope = unit + ops.matmul(unit, start.x)
    e, (slope,) = taylor.square(
        start.copy(ops), (slope,), lambda e, y: double_derivative(ops, e, y)
    )
    return ldexp(ops, slope, argument.exponent - argument.time_exponent), taylor.join(e)
