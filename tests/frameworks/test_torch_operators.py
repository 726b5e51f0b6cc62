"""PyTorch's operators, given other tensors than the public functions would give them."""

import pytest
import torch
from helpers import in_new_process
from samples import grown, replaced, sample
from torch.testing import assert_close

import batched_expm as be
from batched_expm._backends.torch import operators, probes
from batched_expm._operations.base import Task

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning"
)


def tensors(arrays):
    return tuple(x if x is None else torch.tensor(x) for x in arrays)


@pytest.fixture(params=operators.OPERATORS, ids=lambda key: key[0].name + "_fused" * key[1])
def operator(request):
    """An operation, and its operator as a function of the operands that gives a tuple."""
    operation, _ = request.param

    def run(operands):
        arguments = operators.pack(Task(operation), operands)
        return operators.from_tensors(operators.OPERATORS[request.param](*arguments))

    return operation, run


def cast(arrays, dtype):
    return tuple(x if x is None else x.to(dtype) for x in arrays)


def test_dtypes_are_promoted_as_in_eager_mode(operator):
    operation, run = operator
    single = tensors(sample(operation))
    for place, x in enumerate(single):
        if x is not None:
            assert_close(run(replaced(single, place, x.double())), run(cast(single, torch.float64)))
    halves = cast(single, torch.bfloat16)
    expected = cast(run(cast(halves, torch.float32)), torch.bfloat16)
    assert_close(run(halves), expected, rtol=0, atol=0, equal_nan=True)
    shapeless = run(tuple(x if x is None else x.to("meta") for x in halves))
    assert [x.dtype for x in shapeless if x is not None] == [torch.bfloat16] * len(expected)


def test_unfit_operands_are_refused(operator):
    operation, run = operator
    arrays = sample(operation)
    given = tensors(arrays)
    last = max(i for i, x in enumerate(given) if x is not None)
    cases = [
        (0, torch.tensor(grown(arrays[0], -1)), ValueError, "do not fit"),
        (last, given[last][0, 0], ValueError, "do not fit"),
        (last, given[last].to(torch.float8_e5m2), TypeError, "not supported"),
    ]
    if last:  # a lone operand has none to disagree with
        cases += [
            (last, torch.tensor(grown(arrays[last], 0)), ValueError, "do not broadcast"),
            (last, given[last].to("meta"), ValueError, "move them to one device"),
        ]
    for place, other, error, words in cases:
        with pytest.raises(error, match=words):
            run(replaced(given, place, other))
    for place, operand in enumerate(operation.operands):
        if place and not operand.optional:
            with pytest.raises(TypeError, match=f"needs {operand.name}"):
                run(replaced(given, place, None))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("auto", [], None, "auto", -3, -1), "k must be"),
        (("auto", [], None, "auto", 10**6, -1), "k must be"),
        (("auto", [], 7.0, "auto", 1, -1), "tol"),
        (("auto", [], None, "fastest", 1, -1), "engine must be"),
    ],
)
def test_options_that_no_function_gives_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        torch.ops.batched_expm.phi(torch.eye(2), None, *options)


def test_the_first_releases_operator_is_checked_too():
    def held(a, b):
        options = "hold", "auto", [], None, "auto", 1
        return torch.ops.batched_expm.evaluate(a, torch.ones(1, 1), b, None, *options)

    a, b = torch.randn(8, 3, 3), torch.randn(8, 3, 2)
    assert_close(held(a, b.double()), tuple(be.discretize(a, b.double(), 1)))
    for other in b[:5], b[:, :2]:
        with pytest.raises(ValueError, match="got stacks of shapes"):
            held(a, other)
    with pytest.raises(ValueError, match="kind must be one of"):
        torch.ops.batched_expm.evaluate(a, None, b, b, "propagate", "auto", [], None, "auto", 1)


class Sampler(torch.nn.Module):
    def forward(self, a, b, dt):
        return be.discretize(a, b, dt).Bd


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.complex64, torch.int32])
def test_a_trace_gives_eager_modes_values_and_gradients_for_another_dtype(dtype):
    a, b, dt = torch.randn(8, 3, 3), 3 * torch.randn(8, 3, 2), torch.rand(8)
    traced = torch.jit.trace(Sampler(), (a, b, dt))
    given = a, b.to(dtype), dt
    leaves = [x.requires_grad_() for x in given if x.dtype != torch.int32]
    found, expected = (
        (y := model(*given), torch.autograd.grad(y.abs().sum(), leaves))
        for model in (traced, Sampler())
    )
    assert_close(found, expected)
    for matrix in a, 1j * a:
        with pytest.raises(RuntimeError, match="dt must be real"):
            traced(matrix, b, 1j * dt)


def test_an_exported_program_under_autocast():
    class Model(torch.nn.Linear):
        def forward(self, x):
            return be.expm(super().forward(x).reshape(-1, 4, 4))

    model, x = Model(4, 16), torch.randn(500, 4)
    exported = torch.export.export(model, (x,)).module()
    with torch.autocast("cpu", torch.bfloat16):
        found, expected = (
            (y := f(x), torch.autograd.grad(y.sum(), f.weight)) for f in (exported, model)
        )
    assert found[0].dtype == torch.bfloat16
    assert_close(found, expected)


class Study(torch.nn.Module):
    def forward(self, a, x0, dt):
        return be.simulate(a, x0, dt)


each_recorder = pytest.mark.parametrize(
    "record",
    [
        torch.jit.trace,
        lambda model, given: torch.export.export(model, given).module(),
        lambda model, given: torch.export.export(model, given, strict=True).module(),
    ],
    ids=["trace", "export", "strict"],
)


@each_recorder
def test_a_recorded_simulation_promotes_once_and_rounds_only_its_result(record):
    given = torch.tensor([[0, 1], [-1, -0.1]]), torch.ones(2), torch.full((1000,), 0.01)
    graph, half = record(Study(), given), torch.bfloat16
    for dtypes in [half] * 3, [half, torch.float32, half], [half, torch.float64, torch.float32]:
        others = [x.to(y).clone().requires_grad_() for x, y in zip(given, dtypes, strict=True)]
        found, expected = (
            (y := f(*others), torch.autograd.grad(y.sum(), others)) for f in (graph, Study())
        )
        assert_close(found, expected, rtol=0, atol=0)


@each_recorder
@pytest.mark.parametrize("method", ["zoh", "foh", "impulse", "bilinear"])
def test_a_recorded_cont2discrete_keeps_its_digits_under_autocast(record, method):
    class Model(torch.nn.Module):
        def forward(self, a, b, c, d):
            return be.cont2discrete((a, b, c, d), 0.125, method)[:4]

    system = [[0, 1.1], [-2.3, -0.7]], [[0.3], [0.9]], [[0.7, -0.1]], [[0.0]]
    given = tuple(map(torch.tensor, system))
    graph = record(Model(), given)
    with torch.autocast("cpu"):
        assert_close(graph(*given), Model()(*given), rtol=0, atol=3e-7)
    wider = *given[:3], given[3].double()
    assert_close(graph(*wider), Model()(*wider), rtol=0, atol=1e-14)


def test_a_traced_conversion_narrows_no_later_operand():
    a = torch.tensor([[0, 1.1], [1.1, -0.7]])
    traced = torch.jit.trace(lambda a: be.expm(a, -0.5j), a)
    for other in a, a.double(), 1j * a.double():
        assert_close(traced(other), be.expm(other, -0.5j), rtol=0, atol=0)


def test_a_stored_trace_keeps_its_dtype_under_autocast(tmp_path):
    a = torch.eye(2)
    torch.jit.trace(lambda a: be.expm(a, 0.1), a).save(str(tmp_path / "trace.pt"))
    with torch.autocast("cpu"):
        assert_close(torch.jit.load(tmp_path / "trace.pt")(a), be.expm(a, 0.1))


def test_this_release_has_every_private_name():
    assert not probes.MISSING


@pytest.mark.slow
def test_any_private_name_may_vanish():
    """A child process loses each in turn, just while our modules look for it."""
    in_new_process(r"""
        import os, re, traceback, torch, torch._dynamo, warnings
        from operator import attrgetter
        from pathlib import Path
        from torch.autograd import forward_ad

        warnings.simplefilter("ignore")
        torch.set_num_threads(1)
        folder = Path(be.__file__).parent / "_backends" / "torch"
        source = "".join(x.read_text() for x in folder.glob("*.py"))
        paths = re.findall(r'private\(\s*"([\w.]+)"', source)
        assert len(paths) >= 12
        a = torch.tensor([[0.1, 1], [-2, -0.3]], dtype=torch.float64)

        def uses(f):
            leaf = a.clone().requires_grad_()
            with forward_ad.dual_level():
                yield forward_ad.unpack_dual(f(forward_ad.make_dual(a, a.T))).tangent
            yield f(a), f(a), torch.vmap(f)(a[None]), torch.func.jacrev(f)(a)
            jacobian = torch.autograd.functional.jacobian(f, leaf, True, vectorize=True)
            yield torch.autograd.grad(jacobian.sum(), leaf)
            yield torch.jit.trace(f, 0 * a)(a)

        expected = list(uses(lambda a: torch.linalg.matrix_exp(0.5 * a)))

        def check(path):
            *owner, name = path.split(".")
            owner = attrgetter(".".join(owner))(torch) if owner else torch
            kept = getattr(owner, name)
            setattr(owner, name, None)
            from batched_expm._backends.torch import probes
            setattr(owner, name, kept)
            assert probes.MISSING == [path]
            torch.testing.assert_close(list(uses(lambda a: be.expm(a, 0.5))), expected)

        for path in paths:
            if (child := os.fork()) == 0:
                try:
                    check(path)
                except BaseException:
                    traceback.print_exc()
                    os._exit(1)
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0, path
    """)
