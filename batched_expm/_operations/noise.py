"""E and Qd, the integral of exp(sA) Q exp(sA)^H over [0, t], and their reverse."""

from functools import partial

from .._arithmetic import Arithmetic, Array, Arrays, batch_shape
from .._methods.integrals import Integral
from .._methods.recipe import DRIVEN, LONGEST_CHAIN, Needs
from .._methods.scaling import exponent_of, ldexp
from .._methods.squaring import Split, square_once
from .._methods.taylor import Taylor
from .base import MATRIX, STEP, TRANSITION, Operand, Point, Task
from .flow import FlowReverse
from .frechet import double_derivative
from .integral import IntegralFlow, slope_and_exponential


def noise_degree(taylor: Taylor, q: Array, top: Array) -> int:
    """The degree of the series, for a Q whose largest entry is about 2^top."""
    ops, degree = taylor.ops, taylor.recipe.series_degree
    if ops.maybe(ops.xp.abs(ops.diagonal(q)) < DRIVEN * ops.power_of_two(top)):
        # The smallest entry of Qd can start this many orders later than the largest.
        degree += 2 * (min(q.shape[-1], LONGEST_CHAIN) - 1)
    return degree


def start_noise(taylor: Taylor, q: Array) -> Integral:
    """Qd(h) is h times the sum of L^j(Q) / (j + 1)!, where L(Y) = XY + YX^H."""
    ops, operand = taylor.ops, taylor.scale_operand(q)
    q = ops.hermitian(operand.matrix)
    # In units of the radius the terms stay in range, and serve every t.
    radius = ops.xp.ceil(taylor.log_radius)
    a = taylor.powers[0] * ops.power_of_two(-radius)
    c = taylor.step * ops.power_of_two(radius)

    def add_term(term: Array, left: Array, right: Array, total: Array, j: Array) -> Arrays:
        # The weight c^j is kept in two factors, since it underflows long before its term does.
        half, left, right = ops.matmul(a, term), right * c, left
        term = (half + ops.adjoint(half)) / (j + 1)
        return term, left, right, total + left * (right * term), j + 1

    one, degree = ops.number(1, q), noise_degree(taylor, q, operand.top - operand.exponent)
    rest = ops.iterate(degree - 1, add_term, add_term(q, one, one, ops.number(0, q), one))[3]
    return Integral.of(ops, q + rest, operand, taylor.argument, taylor.squarings)


def double_noise(ops: Arithmetic, e: Array, y: Array, factor: Array) -> Arrays:
    """Qd(2h) = Qd + E Qd E^H."""
    y = factor * y
    return y + ops.matmul(ops.matmul(e, y), ops.adjoint(e)), factor


class Noise(IntegralFlow):
    name = "noise"
    operands = (MATRIX, STEP, Operand("Q", "nn", shorthand="identity"))
    results = (TRANSITION, Operand("Qd", "nn"))
    needs = Needs(series=2)
    matrices = 12

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        a, t, q = operands
        taylor = self.taylor(task, ops, a, t)
        e, (y, _) = taylor.square(
            taylor.start()[0], start_noise(taylor, q), partial(double_noise, ops)
        )
        return taylor.join(e), ops.hermitian(y)

    def integrand(self, at: Point, e: Array, m: Array) -> Array:
        return at.ops.hermitian(at.ops.matmul(at.ops.matmul(e, m), at.ops.adjoint(e)))

    def doubled(self, at: Point, m: Array) -> Array:
        """[[0, Q], [Q, 0]], since exchanging the blocks turns the dual's adjoint into a dual."""
        zero = at.zeros(at.n, at.n)
        return at.ops.block([zero, m], [m, zero])

    def change_of_integral(self, y: Array) -> Array:
        return y[..., y.shape[-1] // 2 :, y.shape[-1] // 2 :]

    def change_of_gradient(self, grad_m: Array) -> Array:
        return grad_m[..., : grad_m.shape[-1] // 2, : grad_m.shape[-1] // 2]


def _reverse_doubling(
    taylor: Taylor, start: Split, y: Array, h: Array, g: Array, grad_e: Array
) -> Arrays:
    """Back through Y <- (Y + E Y E^H) / 2 and E <- E E, where Y is the integrand's mean over h.

    With G the cotangent of tY, and H the adjoint of E's cotangent times h / t,

        H <- (E H + H E) / 2 + h Y E^H G,    G <- (G + E^H G E) / 2.
    """
    ops, xp, product, exact = taylor.ops, taylor.ops.xp, taylor.ops.matmul, taylor.exact()

    def advance(x: Array, d: Array, y: Array, h: Array, left: Array, *z: Array) -> Arrays:
        e = Split(x, d)
        y = double_noise(ops, e.matrix(ops), y, 0.5)[0]
        e = square_once(ops, e.copy(ops), (*exact[:1], *z))
        return *e, y, h + h, left - 1, *[row + row for row in z]

    def retreat(state: Arrays, g: Array, grad_e: Array) -> Arrays:
        x, d, y, h, left = state[:5]
        e = Split(x, d).matrix(ops)
        image = product(ops.adjoint(e), g)
        moved = double_derivative(ops, e, grad_e)[0] + product(h * y, image)
        return xp.where(left > 0, 0.5 * (g + product(image, e)), g), xp.where(
            left > 0, moved, grad_e
        )

    state = (*start, y, h, taylor.squarings, *exact[1:])
    batch = batch_shape(*state, g, grad_e)
    state, carried = (tuple(ops.spread(x, batch) for x in xs) for xs in (state, (g, grad_e)))
    return ops.rewind(ops.most(taylor.squarings), advance, state, retreat, carried)


class NoiseReverse(FlowReverse):
    needs = Needs(derivative=True, series=2)
    matrices = 22

    def scratch_entries(self, task: Task, operands: Arrays) -> int:
        return 2 * super().scratch_entries(task, operands)

    def define(self, task: Task, ops: Arithmetic, operands: Arrays) -> Arrays:
        """Forward to the mean at the scaled step, and back through the doublings and the series.

        The mean is Y_1, where Y_j = Q + (X Y_(j+1) + Y_(j+1) X^H) / (j + 1). So its cotangent G_1
        gives G_(j+1) = (G_j X + X^H G_j) / (j + 1), the sum of the G_j for Q, and the sum of
        2 G_j Y_(j+1) / (j + 1) for X. Gradients in X are carried as their adjoints.
        """
        (a, t, q, grad_e, g), product = operands, ops.matmul
        taylor = self.taylor(task, ops, a, t)
        x, q, g = taylor.step * taylor.powers[0], ops.hermitian(q), ops.hermitian(g)
        grad_e = ops.xp.zeros_like(q) if grad_e is None else ops.adjoint(grad_e)

        def symmetrised(half: Array, j: Array) -> Array:
            return (half + ops.adjoint(half)) / (j + 1)

        def advance(y: Array, j: Array) -> Arrays:
            return q + symmetrised(product(x, y), j), j - 1

        def retreat(state: Arrays, g: Array, grad_q: Array, grad_x: Array) -> Arrays:
            y, j = state
            following = symmetrised(product(g, x), j)
            return following, grad_q + following, grad_x + product(y, g) * (2 / (j + 1))

        degree, batch = noise_degree(taylor, q, exponent_of(ops, q)), batch_shape(*operands)
        innermost = (ops.spread(q, batch), ops.number(degree, q))
        mean, start, grad_t = ops.iterate(degree, advance, innermost)[0], taylor.start()[0], None
        if task.wants(1):
            slope, e = slope_and_exponential(taylor, start)
            grad_t = ops.inner(product(g, e), product(e, q)) + ops.inner(ops.adjoint(slope), grad_e)
            grad_t = ops.cast(ops.real(grad_t), t)
        h = ldexp(ops, t, -taylor.squarings)
        g, grad_e = _reverse_doubling(taylor, start, mean, h, g, grad_e)
        _, grad_q, grad_x = ops.rewind(
            degree, advance, innermost, retreat, (g, g, ops.xp.zeros_like(g))
        )
        grad_x = taylor.start(grad_e)[1][0] + h * grad_x
        return t * ops.adjoint(grad_x), grad_t, t * ops.hermitian(grad_q)


NOISE = Noise()
Noise.reverse = NOISE_REVERSE = NoiseReverse(NOISE)
