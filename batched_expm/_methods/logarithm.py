"""The principal logarithm by inverse scaling and squaring, from products and inverses alone.

    log B = 2^s log B^(1 / 2^s),    log B = 2 atanh C,    C = (B - I) (B + I)^-1.

Each page takes square roots until its C is small enough for the series of atanh. A direction E
follows every stage, and ends as the Frechet derivative. A page that fails a check on the way
becomes NaN, which ends each of its loops. |X| is the Frobenius norm.

kernels/algorithm/operations/logm.h is the counterpart of this file.
"""

from functools import partial
from math import comb, log

from .._arithmetic import Arithmetic, Array, Arrays
from .._precision import Precision
from . import tables
from .balancing import balancing_exponents
from .scaling import exponent_of, ldexp, log2, norm_1


class LogarithmRecipe:
    """What steers the logarithm in one precision, in the portable engine and the kernels alike."""

    def __init__(self, precision: Precision) -> None:
        self.degree, threshold = tables.LOGARITHM[precision.name]
        self.series_limit = threshold**4  # the largest |W^2|^2 for which a series in W is exact
        # The coefficients of atanh(c) / c in w = c^2, and those of (1 - w)^(-1/2).
        self.atanh = [1 / (2 * k + 1) for k in range(self.degree + 1)]
        self.inverse_root = [comb(2 * k, k) / 4**k for k in range(self.degree + 1)]
        self.roundoff = u = precision.roundoff
        # The best scaling of a Newton step sends an eigenvalue beside the cut almost to zero, where
        # its digits cancel. So each step's scaling is off by this factor.
        self.detuning = 1.125
        # The first step also turns a complex page by this angle, which moves the cut by twice as
        # much. That puts -1, with its rounding errors, on the side of +i pi.
        self.turn = u ** (2 / 3) / 2
        self.unscaled_gap = 0.25  # the |S - I|^2 below which `_sylvester` stops scaling
        # Each step about doubles an eigenvalue's angle to the cut.
        self.most_roots, self.most_steps = precision.digits, precision.digits + 8
        # A root is corrected if it took more steps, or if its residual is a larger share of B.
        self.quick_steps, self.largest_residual = 4, 64 * u
        self.largest_correction, self.negligible_correction = 0.01, u**0.6  # as shares of the root
        self.least_determinant = 4  # as a multiple of what rounding can change it by


class Logarithm:
    """The stages, for stacks like `like`. A mask `going` has the pages that they are for."""

    def __init__(self, ops: Arithmetic, like: Array) -> None:
        self.ops, self.xp, self.eye = ops, ops.xp, ops.eye(like)
        self._inverse = partial(ops.solve, b=self.eye)
        self.recipe = LogarithmRecipe(ops.precision(like))

    def _squares(self, x: Array) -> Array:
        return self.ops.real(self.ops.inner(x, x))

    def _norm(self, x: Array) -> Array:
        return self.xp.sqrt(self._squares(x))

    def _series(self, c: list[float], w: Array, w2: Array, *changes: Array) -> Arrays:
        """The sum of c_k W^k by Horner's rule in W^2, and its change from those of W and W^2."""
        product = self.ops.matmul
        total, change = c[-1] * w + c[-2] * self.eye, c[-1] * changes[0] if changes else None
        for k in range(len(c) - 4, -1, -2):
            if changes:
                change = product(change, w2) + product(total, changes[1]) + c[k + 1] * changes[0]
            total = product(total, w2) + c[k + 1] * w + c[k] * self.eye
        return total, change

    def _weights(self, mu: Array, turn: Array, steps: Array) -> Arrays:
        """mu / 2 and 1 / (2 mu), for the Newton step after so many. The first turns."""
        if not self.ops.is_complex(self.eye):
            return 0.5 * mu, 0.5 / mu
        turn = 1j * self.ops.cast(turn * self.ops.cast(steps == 0, mu), self.eye)
        return (0.5 * mu) * (1 - turn), (0.5 / mu) * (1 + turn)

    def _root(self, going: Array, b: Array) -> Arrays:
        """sqrt B, about log2 of its eigenvalues' middle size, which pages were slow, and the doubt.

        Denman and Beavers' step Y, Z = (mu Y + Z^-1 / mu) / 2, (mu Z + Y^-1 / mu) / 2 keeps
        Y Z^-1 = B and takes W = I - ZY to zero. Once W is small, sqrt B = Y (I - W)^(-1/2).

        The doubt is the share of det B that rounding leaves open, and so about that of its least
        certain eigenvalue. A roundoff in b_ij changes det B by the share u |b_ij (B^-1)_ji|.
        """
        ops, xp, recipe = self.ops, self.xp, self.recipe

        def step(going: Array, y: Array, z: Array, steps: Array, doubt: Array) -> Arrays:
            y_inverse, z_inverse = self._inverse(y), self._inverse(z)
            changes = recipe.roundoff * ops.total(xp.abs(y) * xp.abs(y_inverse.mT))
            doubt = xp.where(steps == 0, changes, doubt)
            lost = ~(doubt * recipe.least_determinant < 1)
            sizes = [norm_1(ops, x) ** 0.25 for x in (y_inverse, y, z_inverse, z)]
            mu = recipe.detuning * (sizes[0] / sizes[1]) * (sizes[2] / sizes[3])
            own, other = self._weights(ops.set_nan(lost, mu), recipe.turn, steps)
            y = xp.where(going, own * y + other * z_inverse, y)
            z = xp.where(going, own * z + other * y_inverse, z)
            w = self.eye - ops.matmul(z, y)
            far = self._squares(ops.matmul(w, w)) > recipe.series_limit
            return going & far, y, z, steps + ops.cast(going, steps), doubt

        z, steps = ops.spread(self.eye, b.shape[:-2]), xp.zeros_like(ops.real(b[..., :1, :1]))
        going, y, z, steps, doubt = ops.until(recipe.most_steps, step, (going, b, z, steps, steps))
        slow = steps > recipe.quick_steps
        if ops.is_complex(b):  # rounding may have chosen an eigenvalue's side of the cut
            slow = slow | (doubt > recipe.turn)
        w = self.eye - ops.matmul(z, y)
        root = ops.matmul(y, self._series(recipe.inverse_root, w, ops.matmul(w, w))[0])
        middle = xp.round(0.5 * (log2(ops, norm_1(ops, y)) - log2(ops, norm_1(ops, z))))
        return ops.set_nan(going, root), ops.fill(~xp.isfinite(middle), 0, middle), slow, doubt

    def _sylvester(self, going: Array, root: Array, doubt: Array, e: Array) -> Array:
        """The L with RL + LR = E, which is the change of R = sqrt B as B changes by E.

        Newton's step S = (mu S + S^-1 / mu) / 2 takes S from R to I. With the like step
        E = (mu E + S^-1 E S^-1 / mu) / 2 it keeps SL + LS = E, so E ends as 2L. The tangent of
        `_root` itself would lose a bit at each step that an eigenvalue spends beside the cut.

        A complex S is turned by the doubt as well. So an eigenvalue that rounding may have taken
        to the side of -i pi keeps S from I, and gives NaN.
        """
        ops, xp, recipe = self.ops, self.xp, self.recipe

        def step(going: Array, s: Array, e: Array, steps: Array) -> Arrays:
            inverse, gap = self._inverse(s), self._squares(s - self.eye)
            mu = recipe.detuning * xp.sqrt(norm_1(ops, inverse)) / xp.sqrt(norm_1(ops, s))
            mu = ops.fill(gap < recipe.unscaled_gap, 1, mu)
            own, other = self._weights(mu, recipe.turn + doubt, steps)
            e = xp.where(going, own * e + ops.matmul(other * inverse, ops.matmul(e, inverse)), e)
            s = xp.where(going, own * s + other * inverse, s)
            return going & (gap > recipe.roundoff), s, e, steps + 1

        start = going, root, e, ops.xp.zeros_like(ops.real(self.eye[:1, :1]))
        going, _, e, _ = ops.until(recipe.most_steps, step, start)
        return ops.set_nan(going, 0.5 * e)

    def _correct(self, b: Array, doubt: Array, going: Array, *state: Array) -> Arrays:
        """One of three passes over a doubtful root, which becomes NaN if the pass's L is too large.

        0. Newton's step R + L, from RL + LR = B - R^2, is taken if its residual L^2 is a gain. Here
           R's errors may have put an eigenvalue just left of zero, so L is found for R + margin I.
        1. The exact step is R's error, and a page is done if that is negligible. If not, and |R|^2
           dwarfs |B|, rounding R has done harm that the condition of B does not excuse.
        2. At a half turn many R have a small residual, and even a small L by luck. But that L lies
           where R is most sensitive, and so shows what a residual of the same size could have done.
        """
        ops, xp, recipe, (root, change, done) = self.ops, self.xp, self.recipe, state
        # The roundoffs stand for those in B, and keep the residual from being tiny by luck.
        residual = b - ops.matmul(root, root) + recipe.roundoff * xp.abs(b)
        rest = xp.maximum(self._norm(residual), recipe.roundoff * self._norm(b))
        probe = xp.where(done == 2, (rest / self._norm(change)) * change, residual)
        margin = ops.fill(done > 0, 0, xp.sqrt(rest))
        change = self._sylvester(going, root + margin * self.eye, doubt, probe)
        share = self._norm(change) / (size := self._norm(root))
        settled = (done == 1) & (share <= recipe.negligible_correction)
        unstable = recipe.roundoff * size * size > recipe.largest_residual * self._norm(b)
        failed = going & ~settled & (done > 0) & (unstable | ~(share <= recipe.largest_correction))
        root = xp.where(going & (done < 2) & (self._squares(change) < rest), root + change, root)
        return going & ~settled & ~failed, ops.set_nan(failed, root), change, done + 1

    def _follow(self, going: Array, slow: Array, root: Array, doubt: Array, e: Array) -> Array:
        """`_sylvester` with up to two refinements, or NaN if they leave a residual that matters.

        A page that is defective beside the cut needs them, and its root was slow.
        """
        ops, recipe = self.ops, self.recipe

        def step(going: Array, found: Array, residual: Array, share: Array) -> Arrays:
            change = self._sylvester(going, root, doubt, residual)
            found = self.xp.where(going, found + change, found)
            residual = e - ops.matmul(root, found) - ops.matmul(found, root)
            share = norm_1(ops, residual) / norm_1(ops, found) / norm_1(ops, root)
            return going & slow & (share > recipe.largest_residual), found, residual, share

        start = going, self.xp.zeros_like(e), e, norm_1(ops, e)
        going, found, _, share = ops.until(3, step, start)
        return ops.set_nan(going & (share > recipe.negligible_correction), found)

    def _cayley(self, b: Array) -> Arrays:
        """(B + I)^-1, C, W = C^2 and W^2."""
        inverse = self._inverse(b + self.eye)
        c = self.ops.matmul(b - self.eye, inverse)
        w = self.ops.matmul(c, c)
        return inverse, c, w, self.ops.matmul(w, w)

    def _needs_root(self, b: Array) -> Array:
        """Also where C is not finite, as at an eigenvalue of -1."""
        is_near = self._squares(self._cayley(b)[3]) <= self.recipe.series_limit
        return ~(is_near | self.ops.non_finite(b))

    def _halve(self, going: Array, b: Array, power: Array, shift: Array, *e: Array) -> Arrays:
        """Take a root, and keep the logarithm equal to power log B + shift log(2) I."""
        ops, xp, recipe = self.ops, self.xp, self.recipe
        root, middle, slow, doubt = self._root(going, b)
        is_rough = self._norm(b - ops.matmul(root, root)) > recipe.largest_residual * self._norm(b)
        doubtful = going & (is_rough | slow)
        if ops.maybe(doubtful):
            start = doubtful, root, root, ops.number(0, power)
            root = ops.until(3, partial(self._correct, b, doubt), start)[1]
        if e:
            change = self._follow(going, slow, root, doubt, e[0])
            e = (xp.where(going, ldexp(ops, change, -middle), e[0]),)
        b = xp.where(going, ldexp(ops, root, -middle), b)
        power = xp.where(going, 2 * power, power)
        shift = xp.where(going, shift + power * middle, shift)
        return going & self._needs_root(b), b, power, shift, *e

    def _near_identity(self, b: Array, *e: Array) -> Array:
        """atanh C, or its change along E. With P = (B + I)^-1, C = I - 2P and dC = 2 P E P."""
        product, (inverse, c, w, w2) = self.ops.matmul, self._cayley(b)
        if not e:
            return product(c, self._series(self.recipe.atanh, w, w2)[0])
        dc = 2 * product(inverse, product(e[0], inverse))
        dw = product(c, dc) + product(dc, c)
        total, change = self._series(self.recipe.atanh, w, w2, dw, product(w, dw) + product(dw, w))
        return product(dc, total) + product(c, change)

    def of_scalars(self, a: Array) -> Array:
        """For 1 x 1 pages. Near 1, a library's complex logarithm may lose the real part."""
        ops, xp = self.ops, self.xp
        if not ops.is_complex(a):
            return ops.set_nan(a <= 0, xp.log(a))
        c = (a - 1) / (a + 1)
        near_one = 2 * c * self._series(self.recipe.atanh, c * c, (c * c) * (c * c))[0]
        far = xp.log(a)
        far = xp.where((xp.imag(a) == 0) & (xp.imag(far) < 0), xp.conj(far), far)  # at -1 - 0i
        return ops.set_nan(a == 0, xp.where(xp.abs(a - 1) < 0.5, near_one, far))

    def of(self, a: Array, *direction: Array) -> Array:
        """log A, or else L(A, E) if a direction of the same shape is given."""
        ops, xp = self.ops, self.xp
        d = balancing_exponents(ops, a, a)
        b = ldexp(ops, a, d.mT - d)
        # The diagonal gives a guess at the largest eigenvalue. Near I it is 2^0, so B - I is exact.
        top = xp.max(xp.abs(ops.diagonal(b)), axis=-1, keepdims=True)
        shift = xp.maximum(xp.round(log2(ops, top)), exponent_of(ops, b) - 1)
        b, e = ldexp(ops, b, -shift), [ldexp(ops, x, d.mT - d - shift) for x in direction]
        going, power = self._needs_root(b), xp.ones_like(shift)
        if ops.maybe(going):
            start = going, b, power, shift, *e
            going, b, power, shift, *e = ops.until(self.recipe.most_roots, self._halve, start)
        x = (2 * power) * self._near_identity(b, *e)
        x = ldexp(ops, x if e else x + (log(2) * shift) * self.eye, d - d.mT)
        return ops.set_nan(going | ops.non_finite(x), x)
