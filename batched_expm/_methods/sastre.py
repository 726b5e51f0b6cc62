"""The Taylor algorithm `exptayns` of J. Sastre, J. Ibanez, E. Defez and P. Ruiz.

Equation numbers are the paper's.
"""

import math
from dataclasses import dataclass

from .._arithmetic import Arithmetic, Array
from . import tables
from .power_norms import PowerNorms
from .scaling import Argument, Choices, ceil_squarings, log2, norm_1
from .settings import check_choice
from .squaring import Split, square
from .thresholds import backward_series, threshold

# The orders m_k, which take k products, and the highest power q that each keeps.
ORDERS = (1, 2, 4, 6, 9, 12, 16, 20, 25, 30)
_POWERS = (1, 2, 2, 3, 3, 4, 4, 5, 5, 5)


@dataclass(frozen=True)
class Sastre:
    """Settings of the method of Sastre et al.: Taylor series of varying order, sharply scaled.

    Parameters
    ----------
    max_order : int, optional
        The highest order to use: 1, 2, 4, 6, 9, 12, 16, 20, 25 or 30. By default the table's
        value for the precision. The paper's bound is on the error of each scaled step, and is
        absolute below norm 1, so a maximum whose threshold is far below 1 loses about that factor.

    Examples
    --------
    >>> import batched_expm as be
    >>> int(be.plan([[1, 1e8], [0, -1]], method=be.Sastre(max_order=30)).squarings)
    0
    """

    max_order: int | None = None

    def __post_init__(self) -> None:
        check_choice("max_order", self.max_order, ORDERS, f"one of {ORDERS}")


def leading_terms(ops: Arithmetic, powers: list[Array], step: Array, ratios: list[float]) -> Array:
    """The norm of the sum of ratios[j] (step A)^j: the matrix polynomial in (15)."""
    total, weight = ratios[0] * ops.eye(powers[0]), step
    for ratio, power in zip(ratios[1:], powers, strict=True):
        total, weight = total + (ratio * weight) * power, weight * step
    return norm_1(ops, total)


class Exptayns:
    """The scaling algorithm of section 2.2, and the evaluation of section 2.1."""

    def __init__(
        self, ops: Arithmetic, a: Array, t: Array | None, method: Sastre, tol: float | None
    ) -> None:
        self.ops, self.precision = ops, ops.precision(a)
        self.tol = self.precision.tolerance(tol)
        top = ORDERS.index(method.max_order or tables.SASTRE_MAX_ORDER[self.precision.name])
        # The last two orders share their powers, so that the step down in order is free.
        self.qs = (*_POWERS[:top], _POWERS[max(top - 1, 0)])
        self.argument = Argument.of(ops, a, t)
        self.size = self.argument.size(ops)
        self.fewest = self.argument.fewest_squarings(ops, max(self.qs[-1], 2))
        self.norms = PowerNorms(ops, self.argument.unit, 2 * ORDERS[top] + 3)
        self._choose(top)

    def _log_theta(self, m: int) -> float:
        if self.tol == self.precision.roundoff:
            return math.log2(tables.THRESHOLDS["mixed"][self.precision.name][m])
        return math.log2(threshold("mixed", m, self.tol))

    def _excess(self, k: int) -> Array:
        """log2 of alpha_min / Theta_m for order m_k, after learning what that order needs."""
        m = ORDERS[k]
        self.norms.raise_to(self.qs[k])
        self.norms.learn(m + 1)
        return self.size + self.norms.log_alpha(m + 1) - self._log_theta(m)

    def _choose(self, top: int) -> None:
        ops, xp = self.ops, self.ops.xp
        self.index = self.squarings = zero = xp.zeros_like(self.size)
        unmet, unscaled = xp.ones_like(zero, dtype=xp.bool), self.fewest == 0
        for k in range(top):
            met = unscaled & (self._excess(k) <= 0)
            unmet = unmet & ~(met | self._meets(k, zero, unmet & unscaled & ~met))
            self.highest = k
            if not ops.maybe(unmet):
                return
            self.index = self.index + ops.cast(unmet, zero)
        self.highest = top
        initial = xp.maximum(ceil_squarings(ops, self._excess(top)), self.fewest) * ops.cast(
            unmet, zero
        )
        self.squarings = self._reduce(top, initial)
        if top > 0:
            lower = self._meets(top - 1, self.squarings, self.squarings > 0)
            self.index = self.index - ops.cast(lower, zero)

    def _reduce(self, k: int, s: Array) -> Array:
        """Lower s while (14) or (15) holds."""
        ops, xp, m = self.ops, self.ops.xp, ORDERS[k]
        if not ops.maybe(s > 0):
            return s
        self.norms.learn(m + 2)
        # Each term of (14) alone gives a least s, and two more squarings satisfy their sum. So
        # the search can start there and have a fixed length, as compiled code needs.
        log_terms, ks = self._log_terms(k, xp.zeros_like(s))
        slack = log_terms - math.log2(self.tol)
        log_norm = self.size + self.norms.log_norms[1]
        each = xp.minimum(slack / ks, (slack - log_norm) / (ks - 1))
        least = ceil_squarings(ops, xp.max(each, axis=-1, keepdims=True))
        s = xp.minimum(s, xp.maximum(least + 2, self.fewest))

        def lower(s: Array, going: Array) -> tuple[Array, Array]:
            going = self._meets(k, s - 1, going & (s > self.fewest))
            return s - ops.cast(going, s), going

        return ops.iterate(4, lower, (s, s > 0))[0]

    def _log_terms(self, k: int, s: Array) -> tuple[Array, Array]:
        """log2 of |c_k| a_k / 2^(sk) along the last axis, and k, for the q + 2 terms kept."""
        m, count = ORDERS[k], self.qs[k] + 2
        logs = [math.log2(abs(c)) if c else -1e30 for c in backward_series(m)[:count]]
        ks = self.ops.table(range(m + 1, m + 1 + count), s)
        bounds = self.norms.bounds[..., m + 1 : m + 1 + count]
        return self.ops.table(logs, s) + bounds + ks * (self.size - s), ks

    def _meets(self, k: int, s: Array, asked: Array) -> Array:
        """Which of the pages asked about satisfy (14) or (15) with order m_k and scaling s."""
        ops, xp, m, q = self.ops, self.ops.xp, ORDERS[k], self.qs[k]
        if not ops.maybe(asked):
            return asked
        self.norms.learn(m + 2)  # which sharpens (14) at any order
        s = xp.maximum(s, self.fewest)
        log_step = self.size - s
        allowed = ops.at_least(log_step + self.norms.log_norms[1], 0) + math.log2(self.tol)
        terms = 2.0 ** ops.at_most(self._log_terms(k, s)[0] - allowed, 60)
        met = xp.sum(terms, axis=-1, keepdims=True) <= 1  # 14
        first, tail = terms[..., :1], terms[..., -1:]
        ratios = [c / backward_series(m)[0] for c in backward_series(m)[: q + 1]]
        logs = log2(ops, ops.table([abs(ratio) for ratio in ratios], s))
        logs = logs + self.norms.bounds[..., : q + 1] + ops.table(range(q + 1), s) * log_step
        sizes = 2.0 ** ops.at_most(logs, 60)
        least = 2 * xp.max(sizes, axis=-1, keepdims=True) - ops.total(sizes)  # 16, 17
        hopeful = asked & ~met & (first * ops.at_least(least, 0) + tail <= 1)  # 18
        if ops.maybe(hopeful):
            step = self.argument.step(ops, s) * ops.cast(hopeful, self.argument.time)
            norm = leading_terms(ops, self.norms.powers[:q], step, ratios)
            met = met | (hopeful & (first * norm + tail <= 1))  # 15
        return asked & met

    def _order(self) -> Array:
        ops, index = self.ops, self.index
        chosen = ops.cast(index == ops.table(range(len(ORDERS)), index), index)
        return ops.total(chosen * ops.table(ORDERS, index))

    def choices(self) -> Choices:
        return Choices(self._order(), self.squarings, self.index + self.squarings)

    def exponential(self) -> Split:
        """Equation 10 without its I. A page of lower order has zeros for the higher terms."""
        ops, order, q = self.ops, self._order(), self.qs[self.highest]
        steps = [self.argument.step(ops, self.squarings)]
        while len(steps) < q:
            steps.append(steps[-1] * steps[0])
        total = None
        for done in range(ORDERS[self.highest] - q, -1, -q):
            terms = [
                ops.cast(order >= done + j, order) / math.perm(done + j, j) * step * power
                for j, step, power in zip(range(1, q + 1), steps, self.norms.powers, strict=False)
            ]
            if total is not None:
                terms.append(ops.matmul(terms[-1], total))
            total = sum(reversed(terms[:-1]), terms[-1])
        return square(ops, Split.near_identity(ops, total), self.squarings)[0]
