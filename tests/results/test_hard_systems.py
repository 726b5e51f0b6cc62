"""Systems as people have them: with one input, badly scaled, or far from normal."""

from functools import partial

import jax
import matrices
import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.signal
import torch
from helpers import assert_close
from numpy.testing import assert_allclose, assert_array_equal

import batched_expm as be
from batched_expm._contract import constant
from batched_expm._methods.thresholds import legendre_terms
from batched_expm._operations import OPERATIONS
from batched_expm._precision import DOUBLE, SINGLE

SYSTEMS = matrices.structured_systems(7)
# The floor leaves a factor right to about the square root of the roundoff.
BOUNDS = {"float32": 1e-2, "float64": 1e-6, "complex64": 1e-2, "complex128": 1e-6}


def system(name, dtype, n=7):
    """A complex one has states of different phases, and oscillates."""
    a, g = matrices.structured_systems(n)[name]
    if "complex" in dtype:
        phases = 1j ** np.arange(len(a))[:, None]
        a, g = phases * a / phases.T + 0.5j * np.eye(len(a)), phases * g
    return a.astype(dtype), g.astype(dtype)


def gap(found, truth):
    found, truth = (np.asarray(torch.as_tensor(x).numpy(force=True)) for x in (found, truth))
    return abs(found - truth).max() / abs(truth).max()


def through_factor(a, g, t, engine="auto"):
    gd = be.discretize_diffusion(a, g, t, engine=engine).Gd
    return gd @ gd.conj().mT


def directly(a, g, t):
    return be.discretize_noise(a, g @ g.conj().mT, t).Qd


def widened(x):
    return x.to(torch.promote_types(x.dtype, torch.float64))


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_derivatives_of_qd_through_its_factor(engine, name, dtype):
    """In double precision also in the zeros of A and G, where the slope of Gd itself is huge."""
    a, g = map(torch.tensor, system(name, dtype))
    point = a, g, torch.tensor(0.75, dtype=a.real.dtype)
    weights = torch.tensor(matrices.gaussian(a.shape, dtype))
    found = torch.func.vjp(partial(through_factor, engine=engine), *point)[1](weights)
    truths = torch.func.vjp(directly, *map(widened, point))[1](widened(weights))
    counts = [(x != 0) | (dtype != "float32") for x in point]
    for x, truth, mask in zip(found, truths, counts, strict=True):
        assert gap(x * mask, truth * mask) < BOUNDS[dtype]
    changes = weights * counts[0], weights[:, :1] * counts[1], point[2]
    found = torch.func.jvp(partial(through_factor, engine=engine), point, changes)[1]
    truth = torch.func.jvp(directly, tuple(map(widened, point)), tuple(map(widened, changes)))[1]
    assert gap(found, truth) < BOUNDS[dtype]


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    [(name, 7, dtype) for name in SYSTEMS for dtype in ("float32", "complex128")]
    + [(name, 26, "float64") for name in SYSTEMS]  # in the page space
    + [("masses", 16, "float64")],
)
def test_the_factor_is_unique_and_proportional_to_the_noise(name, n, dtype):
    """So equal draws give equal paths, and the slope in the noise level is known."""
    a, g = map(torch.tensor, system(name, dtype, n))
    first = be.discretize_diffusion(a, g, 0.75, engine="kernel").Gd
    weights = torch.tensor(matrices.gaussian(a.shape, dtype))
    for engine in "kernel", "portable":

        def factor(level, engine=engine):
            return be.discretize_diffusion(a, level * g, 0.75, engine=engine).Gd

        level = torch.tensor(1.7, dtype=a.real.dtype)
        gd, slope = torch.func.jvp(factor, (level,), (level,))
        assert max(gap(gd / level, first), gap(slope, gd)) < BOUNDS[dtype]
        found = torch.func.vjp(factor, level)[1](weights)[0]
        assert abs(found - (weights.conj() * first).sum().real) < BOUNDS[dtype] * first.abs().sum()


@pytest.mark.parametrize("engine", ["kernel", pytest.param("portable", marks=pytest.mark.slow)])
def test_derivatives_of_a_singular_factor_in_jax(engine):
    a, g = system("twins", "float64", 4)
    weights = matrices.gaussian(a.shape)

    def loss(function, a):
        return (function(a, g, 2.5) * weights).sum()

    ours = partial(loss, partial(through_factor, engine=engine))
    truth = torch.func.grad(
        lambda a: (directly(a, torch.tensor(g), 2.5) * torch.tensor(weights)).sum()
    )
    assert gap(np.array(jax.jit(jax.grad(ours))(a)), truth(torch.tensor(a))) < 1e-6


def masses_with_friction(n, dtype):
    """With no dampers between them, the far mass is n - 1 jumps from the force."""
    a, g = system("masses", dtype, n)
    a[n // 2 :, n // 2 :] *= np.eye(n // 2)
    return a, g


def gap_of_correlations(gd, qd):
    """In roundoffs, with each state scaled to a variance of 1."""
    sizes, wide = np.sqrt(abs(np.diag(qd))), gd.astype(qd.dtype)
    return abs((wide @ wide.conj().T - qd) / sizes / sizes[:, None]).max() / np.finfo(gd.dtype).eps


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(14, "float32"), (16, "float32"), (20, "complex128"), (26, "float64"), (40, "float64")],
)
def test_every_row_of_the_factor_of_many_masses_is_right_to_its_own_size(engine, n, dtype):
    """The far masses are more jumps away than one step's polynomials have terms."""
    a, g = masses_with_friction(n, dtype)
    for t in 0.25, 0.4375, 0.875:
        gd = be.discretize_diffusion(a, g, t, engine=engine).Gd
        assert gap_of_correlations(gd, reference.noise(a, g @ g.conj().T, t)) < 30


@pytest.mark.slow
def test_every_row_of_the_factor_of_many_masses_on_cuda(cuda_run):
    a, g = masses_with_friction(16, "float64")
    gd = cuda_run(be.discretize_diffusion, a, g, 0.4375).Gd
    assert gap_of_correlations(gd, reference.noise(a, g @ g.T, 0.4375)) < 30


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [2, 5, 24])
def test_a_step_of_zero_has_no_slope_of_the_factor_for_noise_of_any_size(engine, n, dtype):
    a, g = (torch.tensor(1000 * matrices.gaussian(x, dtype)) for x in ((n, n), (n, 1)))

    def summed(t):
        return be.discretize_diffusion(a, g, t, engine=engine).Gd.sum()

    forward, reverse = torch.func.jacfwd, torch.func.grad
    for slope in reverse(summed), forward(summed), forward(forward(summed)):
        assert slope(a.new_tensor(0)) == 0


def test_gradient_in_the_noise_level_of_many_masses(engine):
    a, g = map(torch.tensor, masses_with_friction(26, "float64"))
    gd = be.discretize_diffusion(a, g.requires_grad_(), 0.75, engine=engine).Gd
    loss = (gd * torch.tensor(matrices.gaussian(a.shape))).sum()
    found = (torch.autograd.grad(loss, g)[0] * g).sum()
    assert abs(found - loss) < BOUNDS["float64"] * gd.abs().sum()


@pytest.mark.parametrize(("n", "dtype"), [(8, "float32"), (16, "float32"), (32, "float64")])
def test_a_factor_that_is_singular_with_no_small_pivot(n, dtype):
    """The HiPPO system of S4. A path from rest is proportional to the noise level."""
    g = np.sqrt(2 * np.arange(n) + 1)
    a = -np.tril(np.outer(g, g), -1) - np.diag(np.arange(n) + 1)
    steps, noise = np.linspace(0.15, 0.5, 6)[:, None], matrices.gaussian((4, n))
    a, g, steps, noise = (torch.tensor(x.astype(dtype)) for x in (a, g, steps, noise))
    paths = []
    for engine in "kernel", "portable":
        level = torch.ones(6, 1, 1, dtype=a.dtype, requires_grad=True)
        x = be.simulate(a, 0, steps, G=level * g[:, None], noise=noise, engine=engine)
        squares = x.square().sum((1, 2))
        (slopes,) = torch.autograd.grad(squares.sum(), level)
        assert (slopes.flatten() / (2 * squares) - 1).abs().max() < BOUNDS[dtype]
        paths.append(x.detach())
    assert (paths[0] - paths[1]).abs().max() < BOUNDS[dtype] * paths[0].abs().max()


def test_gradient_in_the_noise_of_a_state_that_has_none(engine):
    a, g = (
        torch.diag(torch.tensor([-1.0, -2, -3]).double()),
        torch.tensor([[0.0], [1], [2]]).double(),
    )
    found, truth = (
        torch.func.jacrev(f, 1)(a, g, 0.5)
        for f in (partial(through_factor, engine=engine), directly)
    )
    assert gap(found, truth) < 1e-13


def test_slope_of_the_factor_in_a_stiff_step_does_not_cancel(engine):
    a, g = torch.tensor([[-30.0, 1], [0, -40]]).double(), torch.eye(2).double()
    t = torch.tensor(1.0).double()
    e = torch.tensor(reference.expm(a.numpy()))
    for jacobian in torch.func.jacrev, torch.func.jacfwd:
        assert gap(jacobian(partial(through_factor, engine=engine), 2)(a, g, t), e @ e.T) < 1e-12


def long_chain(n, feedback, dtype):
    """A, G, a short and a long step, and the slope in t of the sum of Qd's entries at each."""
    a, g, steps = np.eye(n, k=1), np.eye(n)[:, -1:], np.array([2.0**-7, 1])
    a[-1] = -feedback
    slopes = [reference.expm(a, t)[:, -1].sum() ** 2 for t in steps]
    return a.astype(dtype), g.astype(dtype), steps.astype(a.astype(dtype).real.dtype), slopes


@pytest.mark.parametrize(
    ("n", "feedback", "dtype"),
    [(14, 0, "float32"), (15, 1, "float32"), (22, 1, "float64"), (18, 1, "complex128")],
)
def test_slope_of_the_factor_far_down_a_chain(engine, n, feedback, dtype):
    """Here the far entries of E G are beyond the degree of E's polynomial, or out of range.

    At the long step, the dual system of forward mode also finds another factor than the user's.
    """
    a, g, t, truth = map(torch.tensor, long_chain(n, feedback, dtype))

    def summed(t):
        return through_factor(a, g, t, engine).real.sum((1, 2))

    assert gap(torch.func.grad(lambda t: summed(t).sum())(t), truth) < BOUNDS[dtype] / 100
    assert gap(torch.func.jvp(summed, (t,), (torch.ones_like(t),))[1], truth) < BOUNDS[dtype] / 100


def test_slope_of_the_factor_for_many_masses_at_a_short_step(engine):
    a, g = map(torch.tensor, system("masses", "float64", 20))
    moved = torch.tensor(reference.expm(a.numpy(), 0.01)) @ g
    slope = torch.func.jacfwd(partial(through_factor, a, g, engine=engine))(a.new_tensor(0.01))
    assert gap(slope, moved @ moved.T) < BOUNDS["float64"]


@pytest.mark.slow
def test_slope_of_the_factor_far_down_a_chain_on_cuda(cuda_tensor):
    a, g, t, truth = map(cuda_tensor, long_chain(14, 0, "float32"))
    (found,) = torch.autograd.grad(through_factor(a, g, t.requires_grad_()).sum(), t)
    assert gap(found, truth) < BOUNDS["float32"] / 100


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_second_derivatives_of_the_factor(dtype):
    """With one input and a well-conditioned Qd, whose dual system's is nearly singular."""
    a, g = system("chain", dtype, 3)
    leaves = [torch.tensor(x, requires_grad=True) for x in (a, g, np.array([0.5, 3]))]
    options = {"fast_mode": True, "check_fwd_over_rev": True}
    assert torch.autograd.gradgradcheck(be.discretize_diffusion, leaves, **options)

    changes = tuple(x.detach().clone() for x in leaves)

    def slope(*point):
        return torch.func.jvp(be.discretize_diffusion, point, changes)[1]

    assert torch.autograd.gradcheck(slope, leaves, fast_mode=True)


@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise, be.discretize_diffusion])
@pytest.mark.parametrize("results", [[0], [1], [0, 1]], ids=str)
def test_second_derivatives_where_only_the_other_operand_is_a_stack(function, results):
    given = matrices.gaussian((2, 2)), matrices.gaussian((3, 2, 2), seed=1), np.array(0.5)
    leaves = [torch.tensor(x, requires_grad=1 in results or x.ndim < 3) for x in given]
    assert torch.autograd.gradgradcheck(
        lambda *x: tuple(function(*x)[i] for i in results), leaves, fast_mode=True
    )


@pytest.mark.parametrize(("n", "columns"), [(17, 1), (26, 3), (49, 2), (70, 70), (37, 90)])
def test_factor_of_larger_pages(n, columns, precision):
    a, g = matrices.stack(2, n, precision) / 4, matrices.gaussian((n, columns), precision)
    truth = be.discretize_noise(a.astype(float), g.astype(float) @ g.T, 1.5).Qd
    for engine in "kernel", "portable":
        gd = be.discretize_diffusion(a, g, 1.5, engine=engine).Gd
        assert_array_equal(gd, np.tril(gd))
        assert_close((gd.astype(float) @ gd.mT).astype(precision), truth, 60)


@pytest.mark.parametrize(
    ("n", "columns", "pages"), [(3, 8, 150), (9, 2, 20), (17, 40, 9), (35, 2, 2)]
)
def test_the_kernels_gradient_is_the_definitions(n, columns, pages):
    """With A shared by steps that take from no doubling to many, and narrow and wide inputs."""
    a = matrices.gaussian((n, n), "complex128") / n - np.eye(n)
    g, t = matrices.gaussian((pages, n, columns), "complex128", 1), np.geomspace(0.1, 40, pages)
    found = []
    for engine in "kernel", "portable":
        leaves = [torch.tensor(x, requires_grad=True) for x in (a, g, t)]
        ad, gd = be.discretize_diffusion(*leaves, engine=engine)
        found.append(torch.autograd.grad((ad + gd @ gd.mH).abs().square().sum(), leaves))
    assert max(map(gap, *found)) < 1e-6


def test_the_cuda_kernel_has_room_for_every_legendre_term():
    for operation in OPERATIONS["diffusion"], OPERATIONS["diffusion_reverse"]:
        for precision, name in (SINGLE, "single"), (DOUBLE, "double"):
            recipe = operation.recipe(operation.default_task, precision, 1)
            needed = legendre_terms(2 ** recipe.schemes[-1].log_threshold, precision.roundoff)
            assert recipe.legendre_terms == needed <= constant(f"{name}_legendre_terms")


def test_the_cuda_kernels_give_the_definitions_factor_and_gradient(cuda_tensor):
    n, dtype = 7, "float64"
    a, g = system("difference of twins", dtype, n)
    weights, steps = matrices.gaussian((2, n, n), dtype), np.array([0.1, 0.5])
    for noise in g, np.tile(g, n + 2):
        found = []
        for tensor, engine in (cuda_tensor, "kernel"), (torch.tensor, "portable"):
            leaves = [tensor(x).requires_grad_() for x in (a, noise, steps)]
            gd = be.discretize_diffusion(*leaves, engine=engine).Gd
            found.append([gd, *torch.autograd.grad(gd @ gd.mH, leaves, tensor(weights))])
        assert max(map(gap, *found)) < BOUNDS[dtype]


def lyapunov(a, q):
    """By Kronecker's product in Arb, for real matrices."""
    from flint import arb_mat, ctx

    eye, a = np.eye(len(a)), a.astype(float)
    with ctx.workprec(1500):
        left, right = (arb_mat(x.tolist()) for x in (np.kron(a, eye), np.kron(eye, a)))
        found = (left + right).solve(arb_mat((-q.astype(float)).reshape(-1, 1).tolist()))
        return np.array([float(x.mid()) for x in found.entries()]).reshape(a.shape)


FILTERS = {
    "Butterworth": scipy.signal.butter(8, 6283.0, analog=True),
    "Bessel": scipy.signal.bessel(5, 3e5, analog=True),
    "Chebyshev": scipy.signal.cheby1(6, 1, 2e4, analog=True),
    "band-pass": scipy.signal.butter(3, [2000, 9000], "bandpass", analog=True),
    "slow": scipy.signal.butter(5, 0.01, analog=True),
}


@pytest.mark.parametrize("name", FILTERS)
def test_stationary_covariance_of_a_filter_in_hertz(engine, precision, name):
    a, b, c, _ = scipy.signal.tf2ss(*FILTERS[name])
    # The controllable form with its one input, the same in reverse order, and the observable form.
    for page, g in (a, b), (a[::-1, ::-1], b[::-1]), (a.T, c.T / abs(c).max()):
        page, q = page.astype(precision), (g @ g.T).astype(precision)
        assert_close(be.stationary_covariance(page, q, engine=engine), lyapunov(page, q), 500)


def test_a_complex_filter_in_hertz_on_every_library(run):
    """Phases of the states turn P, and a common frequency leaves it alone."""
    a, b, _, _ = scipy.signal.tf2ss(*FILTERS["Butterworth"])
    a, phases = a.astype("float32"), 1j ** np.arange(8)[:, None]
    turned = (phases * a / phases.T + 1024j * np.eye(8)).astype("complex64")
    found = run(be.stationary_covariance, turned, (b @ b.T).astype("complex64"))
    assert_close(found, phases * lyapunov(a, b @ b.T) / phases.T, 500)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_stationary_covariance_far_from_normal_is_right_or_nan(engine, precision, n):
    turn = np.linalg.qr(matrices.gaussian((n, n)))[0]
    couplings = np.geomspace(1, 1e4, 17)[:, None, None]
    a = (turn @ (couplings * np.eye(n, k=1) - np.eye(n)) @ turn.T).astype(precision)
    found = be.stationary_covariance(a, np.eye(n, dtype=precision), engine=engine)
    given = np.isfinite(found).all((1, 2))
    assert given[:3].all()
    assert np.isnan(found[~given]).all()
    for p, page in zip(found[given], a[given], strict=True):
        assert gap(p, lyapunov(page, np.eye(n))) < {"float32": 1e-2, "float64": 4e-6}[precision]


def test_a_triangular_page_far_from_normal_keeps_its_covariance(engine, precision):
    a = (1000 * np.eye(4, k=1) - np.eye(4)).astype(precision)
    found = be.stationary_covariance(a, np.eye(4, dtype=precision), engine=engine)
    assert_allclose(found, lyapunov(a, np.eye(4)), rtol=100 * np.finfo(precision).eps)


def test_an_undamped_oscillation_in_skewed_coordinates_has_no_covariance(engine, precision):
    b, c = np.random.default_rng(0).integers(20, 200, (2, 200))
    diagonal = np.floor(np.sqrt(b * c - 1))
    a = np.array([[[92, 55], [-154, -92]], *np.moveaxis([[diagonal, b], [-c, -diagonal]], 2, 0)])
    found = be.stationary_covariance(a.astype(precision), np.eye(2, dtype=precision), engine=engine)
    assert np.isnan(found).all()


def test_entries_of_a_growing_page_count_from_its_largest(engine):
    a = np.float32(60 * np.eye(5) + 1e-11 * np.eye(5, k=1))
    found, truth = be.expm(a, engine=engine), reference.expm(a)
    assert_allclose(found, truth, rtol=160 * 2.0**-24, atol=1e-31 * truth.max())
    assert found[0, 2] > 0


@pytest.mark.parametrize(("size", "dt"), [(1e28, 1e9), (1e-20, 1e9), (1e30, 1e-9)])
@pytest.mark.parametrize("function", [be.discretize, be.discretize_noise])
def test_a_gradient_keeps_its_range_while_dt_times_it_does(engine, function, size, dt):
    def gradient(dtype):
        a = torch.tensor([[-1, 0.5], [-0.25, -2]], dtype=dtype)
        m = size * torch.eye(2, dtype=dtype)
        return torch.func.grad(lambda a: function(a, m, dt, engine=engine)[1].sum())(a)

    assert gap(gradient(torch.float32), gradient(torch.float64)) < 1e-5


@pytest.mark.parametrize("method", ["zoh", "foh", "bilinear", "euler", "impulse"])
def test_placeholders_for_c_and_d_are_taken_as_scipy_takes_them(method):
    from batched_expm.compat.scipy import cont2discrete

    a, b, c = (
        matrices.gaussian((3, 3)),
        matrices.gaussian((3, 2)),
        matrices.gaussian((2, 3), seed=1),
    )
    outputs = [(c, 0), (c[0], 0), (c, np.zeros((1, 1))), (c[:1], np.zeros(2))]
    if method == "zoh":
        outputs += [(c, None), (None, None), (0, 0), (np.nan * c, np.zeros((2, 2)))]
    for pair in outputs:
        found, expected = (
            f((a, b, *pair), 0.25, method) for f in (cont2discrete, scipy.signal.cont2discrete)
        )
        for x, y in zip(found, expected, strict=True):
            assert x is y is None or np.shape(x) == np.shape(y)
            assert x is y or np.allclose(x, y, rtol=1e-12, atol=1e-14)
    assert_allclose(cont2discrete((a, b, None, None), 0.25, method)[1], expected[1], rtol=1e-12)
    with pytest.raises(TypeError, match="None"):
        cont2discrete((a, None, c, 0), 0.25, method)


@pytest.mark.parametrize(("n", "size"), [(6, 1), (8, 1), (8, 1e12), (14, 1), (24, 1)])
def test_slopes_beside_tiny_pivots_in_float32_are_right_or_nan(engine, n, size):
    """A chain's first pivot goes as t^(n - 1/2), and the slope of Qd is (EG) (EG)^T."""
    a, g, steps = np.eye(n, k=1), size * np.eye(n)[:, -1:], np.geomspace(1e-6, 0.3, 14)
    t, given = torch.tensor(np.float32(steps)), (np.float32(a), np.float32(g))
    in_qd = np.array([(size * reference.expm(a, step)[:, -1].sum()) ** 2 for step in steps])

    def losses(t):
        gd = be.discretize_diffusion(*given, t, engine=engine).Gd
        return (gd @ gd.mT).sum((1, 2)), gd[:, 0, 0].log()

    for i, truth in enumerate([in_qd, (n - 0.5) / steps]):
        found = torch.func.grad(lambda t, i=i: losses(t)[i].sum())(t).numpy()
        assert not (abs(found / truth - 1) > 1e-3).any()
        assert np.isfinite(found if size == 1 and i == 0 else found[-1]).all()
    assert_allclose(torch.func.jvp(losses, (t,), (1 + 0 * t,))[1][0], in_qd, rtol=1e-3)


@pytest.mark.parametrize(("dtype", "rate"), [(torch.float32, 60), (torch.float64, 500)])
def test_slope_of_a_scalar_factor_whose_square_overflows(engine, dtype, rate):
    leaves = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in ([[rate]], [[2]], 1)]
    found = torch.autograd.grad(be.discretize_diffusion(*leaves, engine=engine).Gd.log(), leaves)
    assert_allclose([x.item() for x in found], [1 - 0.5 / rate, 0.5, rate], rtol=1e-4)


SECOND_DERIVATIVES = {
    "hvp": lambda f, x, v: torch.autograd.functional.hvp(f, x, v)[1],
    "vhp": lambda f, x, v: torch.autograd.functional.vhp(f, x, v)[1],
    "forward": lambda f, x, v: torch.func.jacfwd(lambda x: torch.func.jvp(f, (x,), (v,))[1])(x),
}


@pytest.mark.parametrize("route", SECOND_DERIVATIVES.values(), ids=SECOND_DERIVATIVES)
def test_second_derivatives_where_a_state_has_no_noise(route):
    """They are NaN along a change that gives it some, and right along any other."""
    a, eye = -torch.eye(2).double(), torch.eye(2).double()

    def trace(g):
        return be.discretize_diffusion(a, g, 1.0).Gd.square().sum()

    for g in 0 * eye, eye * eye[0]:
        assert route(trace, g, eye).isnan().all()
    assert route(trace, g, g)[0, 0] == pytest.approx(1 - np.exp(-2), 1e-12)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 7])
def test_curvature_of_a_log_determinant_in_float32_is_right_or_nan(n):
    """That of a chain's Qd is n^2 log t and a constant."""

    def log_determinant(t):
        return (
            2
            * be.discretize_diffusion(np.eye(n, k=1, dtype="f4"), [0] * (n - 1) + [1], t)
            .Gd.diag()
            .log()
            .sum()
        )

    found = torch.func.hessian(log_determinant)(torch.tensor(1.0))
    assert abs(found + n * n) < 0.02 * n * n or (n > 4 and found.isnan())


@pytest.mark.parametrize(("n", "dt"), [(4, 0.01), (5, 0.01), (5, 0.1), (6, 0.01), (6, 0.1)])
def test_the_hessian_of_a_chains_paths_in_float32_is_right_or_nan(n, dt):
    def hessian(dtype):
        chain, end = torch.tensor(np.eye(n, k=1), dtype=dtype), torch.eye(n, dtype=dtype)[-1]
        noise = torch.tensor(np.random.default_rng(1).standard_normal((3, 8, n)), dtype=dtype)

        def loss(x):
            paths = be.simulate(chain - x[0] * end.diag(), 0, dt * x[2], G=x[1] * end, noise=noise)
            return paths.square().sum()

        return torch.autograd.functional.hessian(loss, torch.tensor([0.7, 1.3, 1], dtype=dtype))

    found, truth = hessian(torch.float32), hessian(torch.float64)
    assert (found - truth).abs().max() < 0.02 * truth.abs().max() or (n > 4 and found.isnan().all())
