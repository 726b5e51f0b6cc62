"""The one task that is made of other tasks: the reverse derivative of Qd."""

from ._arithmetic import Arithmetic, Array, Arrays
from ._methods.scaling import ldexp, log2, norm_1, normalise, whole
from ._portable import screen
from ._task import Evaluator, Task


def noise_pullback(task: Task, ops: Arithmetic, evaluate: Evaluator, *operands: Array) -> Arrays:
    """The gradient in A of <G, Qd> at t = 1, by reversing Y <- Y + E Y E^H and E <- E E.

    Each step's E and Y are computed afresh, so memory does not grow with the number of steps.
    """
    n, product = operands[0].shape[-1], ops.matmul
    spoiled, (a, q, g) = screen(ops, operands[0], *operands[2:])
    (q, q_exponent), (g, g_exponent) = (normalise(ops, ops.hermitian(y)) for y in (q, g))

    def undo(a: Array, q: Array, h: Array, g: Array, e_bar: Array) -> Arrays:
        # Both gradients carry the factor h, which keeps them in range.
        h = h * 0.5
        e, y = evaluate(task.derived("noise"), a, h, q)
        e_h, g_e = ops.adjoint(e), product(g, e)
        e_bar = (product(e_h, e_bar) + product(e_bar, e_h)) * 0.5 + product(g_e, y)
        return a, q, h, (g + product(e_h, g_e)) * 0.5, e_bar

    unit, exponent = normalise(ops, a)
    halvings = whole(ops, log2(ops, norm_1(ops, unit)) + exponent)
    state = (a, q, ops.xp.ones_like(a[..., :1, :1]), g, ops.xp.zeros_like(g))
    a, q, h, g, e_bar = ops.repeat(halvings, undo, state)
    # With |hA| <= 1, Van Loan's block is harmless: its exponential F gives Y = h F12 F11^H.
    zero = ops.xp.zeros((n, n), dtype=a.dtype, device=ops.device)
    m = ops.block([h * a, q], [zero, -ops.adjoint(h * a)])
    top = product(h * g, evaluate(task.derived("expm"), m, None)[0][..., :n, :])
    f_bar = ops.block([top[..., n:] + e_bar, top[..., :n]], [zero, zero])
    m_bar = evaluate(task.derived("frechet"), ops.adjoint(m), None, f_bar)[1]
    gradient = m_bar[..., :n, :n] - ops.adjoint(m_bar[..., n:, n:])
    gradient = ldexp(ops, gradient, q_exponent + g_exponent)
    return (gradient if spoiled is None else ops.spoil(spoiled, gradient),)
