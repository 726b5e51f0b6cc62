"""PyTorch's transforms and modes."""

import warnings

import pytest
import torch
from helpers import DIFFERENTIABLE, TASKS, in_new_process, loss_of, operands, smooth_operands
from torch import func
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import batched_expm as be
from batched_expm._backends.torch import operators
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
ALL = (0, 1, 2)


@pytest.fixture(params=DIFFERENTIABLE)
def function(request):
    return DIFFERENTIABLE[request.param]


def tensors(dtype="float64", **options):
    return tuple(torch.tensor(x, **options) for x in smooth_operands(dtype))


def singles(requires_grad):
    return tuple(x.float().requires_grad_(requires_grad) for x in tensors())


def gradients(loss, leaves):
    return torch.autograd.grad(loss(*leaves), leaves, materialize_grads=True)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_against_finite_differences(function, dtype):
    leaves = tensors(dtype, requires_grad=True)
    assert torch.autograd.gradcheck(
        function, leaves, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True, check_fwd_over_rev=True)


def test_complex_time():
    a, _, t = tensors(requires_grad=True)
    t = (t.detach() * (0.5 + 1j)).requires_grad_()
    for function in be.expm, be.phi:
        assert torch.autograd.gradcheck(function, (a, t), check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, (a, t))


def test_third_order():
    def gradient(*leaves):
        return torch.autograd.grad(loss_of(be.discretize_noise)(*leaves), leaves, create_graph=True)

    assert torch.autograd.gradgradcheck(gradient, tensors(requires_grad=True), fast_mode=True)


def test_every_way_to_a_hessian(function):
    loss, point = loss_of(function), tensors()
    expected = torch.autograd.functional.hessian(loss, point)
    for outer in func.jacfwd, func.jacrev:
        for inner in func.jacfwd, func.jacrev:
            assert_close(outer(inner(loss, ALL), ALL)(*point), expected)


def test_vectorised_jacobian_keeps_its_graph():
    a = tensors(requires_grad=True)[0]
    found, expected = (
        torch.autograd.grad(
            torch.autograd.functional.jacobian(be.expm, a, True, vectorize=v).sum(), a
        )
        for v in (True, False)
    )
    assert_close(found, expected)


def test_vmap(function):
    a, m, t = tensors()
    stack = torch.stack([a, a.T, 0 * a], dim=1)
    for mapped in function, func.grad(loss_of(function), ALL):
        found = torch.vmap(mapped, (1, None, None))(stack, m, t)
        expected = [
            torch.stack(x) for x in zip(*(mapped(x, m, t) for x in stack.unbind(1)), strict=True)
        ]
        assert_close(list(found), expected)


def test_compiles_to_one_graph(function):
    torch.compiler.reset()
    loss, leaves = loss_of(function), tensors(requires_grad=True)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled, leaves), gradients(loss, leaves))


@pytest.mark.slow
def test_default_compiler_on_first_use_with_changing_shapes_and_steps():
    in_new_process("""
        import torch

        def loss(a, dt):
            rough = be.expm(a, method=be.Kallstrom(terms=9), tol=1e-6)
            return (be.discretize_noise(a, np.eye(3), dt).Qd + rough).sum()

        # What an eager call remembers must be in no guard.
        a, traced = torch.eye(2), torch.compile(be.expm, fullgraph=True, backend="eager")
        assert torch.equal(traced(a), be.expm(a))
        with torch.compiler.set_stance("fail_on_recompile"):
            traced(a)

        compiled = torch.compile(loss, fullgraph=True)
        for pages, dt in (2, 0.5), (5, 0.25), (7, 0.1):
            a = torch.randn(pages, 3, 3, dtype=torch.float64, requires_grad=True)
            found, expected = (torch.autograd.grad(f(a, dt), a) for f in (compiled, loss))
            torch.testing.assert_close(found, expected)
    """)


class Exponential(torch.nn.Module):
    def forward(self, a):
        return be.expm(a)


TRACERS = {
    "jit": torch.jit.trace,
    "export": lambda f, a: torch.export.export(f, (a,)).module(),
    "make_fx": lambda f, a: make_fx(f)(a),
    "make_fx before dispatch": lambda f, a: make_fx(f, pre_dispatch=True)(a),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_trace_records_the_exponential(tracer):
    a = tensors()[0]
    assert_close(TRACERS[tracer](Exponential(), 0 * a)(a), torch.linalg.matrix_exp(a))


def test_forward_mode_inside_compiled_code():
    torch.compiler.reset()
    a, m, _ = tensors()
    compiled = torch.compile(
        lambda a, m: func.jvp(be.expm, (a,), (m,)), fullgraph=True, backend="aot_eager"
    )
    assert_close(compiled(a, m), tuple(be.expm_frechet(a, m)))


@pytest.mark.parametrize("kind", ["expm", "phi", "hold", "noise", "frechet"])
def test_opcheck(engine, kind):
    warnings.filterwarnings("ignore", "The .grad attribute")  # which opcheck itself reads
    a, m, t = tensors()
    stacks = (a.T, t[:, None, None], *[m] * (kind not in ("expm", "phi")))
    leaves = tuple(x.requires_grad_() for x in stacks)
    arguments = operators.pack(Task(OPERATIONS[kind], engine=engine), leaves)
    assert set(
        torch.library.opcheck(operators.OPERATORS[OPERATIONS[kind], False], arguments).values()
    ) == {"SUCCESS"}


def test_autocast_lowers_nothing(function):
    def both():
        return function(*singles(False)), gradients(loss_of(function), singles(True))

    with torch.autocast("cpu", torch.bfloat16):
        found = both()
    values, slopes = both()
    assert_close(found[0], values, rtol=0, atol=0)
    assert_close(found[1], slopes)


def test_autocast_leaves_the_gradient_of_the_condition_number_alone():
    a = singles(True)[:1]
    with torch.autocast("cpu", torch.bfloat16):
        found = gradients(be.expm_cond, a)
    assert_close(found, gradients(be.expm_cond, a))


@pytest.mark.parametrize("t", [-0.5j, True, 2, [0.5, 1]])
def test_any_python_time_compiles_to_one_graph(t):
    torch.compiler.reset()
    a = tensors()[0]
    compiled = torch.compile(lambda a: be.expm(a, t), fullgraph=True, backend="aot_eager")
    assert_close(compiled(a), be.expm(a, t))


def test_half_precision_leaves():
    leaves = [x.bfloat16().requires_grad_() for x in tensors()]
    found = gradients(lambda *x: be.discretize(*x).Bd.sum(), leaves)
    wide = gradients(lambda *x: be.discretize(*x).Bd.sum(), [x.float() for x in leaves])
    assert_close(found, [x.bfloat16() for x in wide], rtol=0, atol=0)


def test_inference_mode_and_meta_tensors(function):
    expected = function(*tensors())
    with torch.inference_mode():
        assert_close(function(*tensors()), expected)
    leaves = tensors(device="meta", requires_grad=True)
    assert [(x.shape, x.is_meta) for x in function(*leaves)] == [(x.shape, True) for x in expected]
    assert gradients(loss_of(function), leaves)[0].shape == (2, 2)


def test_only_inputs_are_saved_and_results_may_be_overwritten():
    a, q, dt = tensors(requires_grad=True)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        qd = be.discretize_noise(a, q, dt).Qd
    assert sum(x.numel() for x in saved) == a.numel() + q.numel() + dt.numel()
    qd.mul_(2).sum().backward()
    assert_close(a.grad, gradients(lambda *x: 2 * be.discretize_noise(*x).Qd.sum(), (a, q, dt))[0])


@pytest.mark.parametrize("requires_grad", [False, True])
def test_storage_stays_resizable(function, requires_grad):
    """Sharded training frees its parameters by resizing their storage."""
    given = tensors(requires_grad=requires_grad)
    assert all(x.untyped_storage().resizable() for x in (*given, *function(*given)))


@pytest.mark.parametrize("task", TASKS)
def test_every_result_may_be_overwritten(engine, task):
    def loss(double):
        return lambda *x: sum(double(y).sum() for y in TASKS[task](*x, engine=engine))

    leaves = [torch.tensor(x, requires_grad=True) for x in operands(9, 3, "float64")]
    found = gradients(loss(lambda y: y.mul_(2)), leaves)
    assert_close(found, gradients(loss(lambda y: 2 * y), leaves))


def test_condition_number_has_a_gradient():
    assert torch.autograd.gradcheck(be.expm_cond, tensors(requires_grad=True)[:1])
