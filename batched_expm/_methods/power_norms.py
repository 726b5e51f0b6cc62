"""1-norms of a page's powers, and the bounds on other powers that follow from them."""

from .._arithmetic import Arithmetic, Array
from .scaling import Wide, log2, norm_1

# Up to this order one batched product is cheaper than the estimator's many thin ones.
EXACT_UP_TO = 128


def estimate_log_norm(ops: Arithmetic, factors: list[Wide]) -> Array:
    """log2 of a lower estimate of the 1-norm of a product of commuting factors, in O(n^2).

    The block power method of Higham and Tisseur (2000) with two columns, for a fixed three rounds.
    """
    xp, like = ops.xp, factors[0].matrix
    n = like.shape[-1]
    adjoints = [Wide(ops.adjoint(factor.matrix), factor.exponent) for factor in factors]

    def apply(matrices: list[Wide], columns: Array) -> Wide:
        image = Wide.of(ops, columns)
        for matrix in matrices:
            image = matrix.times(ops, image)
        return image

    # The second column's signs follow the Thue-Morse sequence, which has no short period.
    image = apply(factors, ops.table([[1 / n, (-1) ** i.bit_count() / n] for i in range(n)], like))
    best = image.log_norm(ops, norm_1(ops, image.matrix))
    rows = xp.arange(n, device=ops.device)[:, None]
    for _ in range(2):
        signs = xp.where(image.matrix == 0, ops.number(1, like), image.matrix)
        signs = signs / ops.at_least(xp.abs(signs), 2.0 ** ops.precision(like).min_exponent)
        promise = xp.max(xp.abs(apply(adjoints, signs).matrix), axis=-1)
        picked = xp.argsort(promise, axis=-1)[..., None, -2:]
        image = apply(factors, ops.cast(rows == picked, like))
        best = xp.maximum(best, image.log_norm(ops, norm_1(ops, image.matrix)))
    return best


class PowerNorms:
    """The low powers of a stack, and in `bounds[..., 0, k]` log2 of a bound on |A^k|.

    Each bound is the least product of norms learned so far (Sastre, 11).
    """

    def __init__(self, ops: Arithmetic, a: Array, highest: int) -> None:
        self.ops = ops
        self.powers = [a]
        self.log_norms = {1: log2(ops, norm_1(ops, a))}
        self.bounds = self.log_norms[1] * ops.table(range(highest + 1), self.log_norms[1])
        self._wide: dict[int, Wide] = {}

    def raise_to(self, q: int) -> None:
        """Form and keep the powers up to A^q."""
        while len(self.powers) < q:
            self.powers.append(self.ops.matmul(self.powers[-1], self.powers[0]))
            self._record(len(self.powers), log2(self.ops, norm_1(self.ops, self.powers[-1])))

    def learn(self, k: int) -> None:
        """Find the norm of A^k."""
        if k in self.log_norms:
            return
        ops, q = self.ops, len(self.powers)
        if self.powers[0].shape[-1] <= EXACT_UP_TO:
            power = self._power(k)
            self._record(k, power.log_norm(ops, norm_1(ops, power.matrix)))
        else:
            exponents = [q] * (k // q) + [k % q] * (k % q > 0)
            self._record(k, estimate_log_norm(ops, [self._power(i) for i in exponents]))

    def _power(self, k: int) -> Wide:
        if k not in self._wide:
            if k <= len(self.powers):
                self._wide[k] = Wide.of(self.ops, self.powers[k - 1])
            else:
                near = max(i for i in (*self._wide, len(self.powers)) if i < k)
                self._wide[k] = self._power(near).times(self.ops, self._power(k - near))
        return self._wide[k]

    def _record(self, k: int, log_norm: Array) -> None:
        xp = self.ops.xp
        self.log_norms[k] = log_norm
        # Offering the factor 1, 2, 4, ... times over reaches every multiple of it.
        while k < self.bounds.shape[-1]:
            through = xp.minimum(self.bounds[..., k:], self.bounds[..., :-k] + log_norm)
            self.bounds = xp.concat([self.bounds[..., :k], through], axis=-1)
            k, log_norm = 2 * k, 2 * log_norm

    def log_alpha(self, first: int) -> Array:
        """log2 of the least alpha_p of Sastre's Theorem 1, for a series that starts at `first`."""
        ops, xp = self.ops, self.ops.xp
        ks = range(1, 2 * first)
        roots = self.bounds[..., 1 : 2 * first] / ops.table(ks, self.bounds)
        excluded = [
            [0 if k == p or first <= k < first + p else -1e30 for k in ks]
            for p in self.log_norms
            if p <= first
        ]
        alphas = xp.max(roots + ops.table(excluded, roots), axis=-1, keepdims=True)
        return xp.min(alphas, axis=-2, keepdims=True)
