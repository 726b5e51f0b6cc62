"""The quick ways past the argument checks must end where the checks do."""

from functools import partial

import jax.numpy as jnp
import matrices
import numpy as np
import pytest
import torch
from helpers import DTYPES, TASKS, loss_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from torch.autograd import forward_ad

import batched_expm as be
from batched_expm import _inputs
from batched_expm._backends import shortcut_for
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

KINDS = ["expm", "expm1", "frechet", "phi", "hold", "noise"]


@st.composite
def calls(draw):
    """A task and its arguments, each of which is now and then unfit."""

    def mostly(usual, *others):
        return draw(st.sampled_from([usual] * 6 * len(others) + list(others)))

    def array(*page):
        batch = draw(st.sampled_from([(), (1,), (3,), (2, 1), (2, 3), (2,), (0,)]))
        return matrices.gaussian((*batch, *page, 1), mostly(dtype, "float32", "complex128"))[..., 0]

    dtype, n = draw(st.sampled_from(DTYPES)), draw(st.integers(0, 3))
    t = draw(st.sampled_from([None, 0.3, -2, True, 0.5j, np.float64(0.7), *["array"] * 3]))
    task = Task(OPERATIONS[draw(st.sampled_from(KINDS))])
    t = None if task.operation.name == "frechet" else array() if isinstance(t, str) else t
    others = [array(mostly(n, 1), mostly(n, 0, 5)) for _ in task.operation.operands[2:]]
    return task, array(n, mostly(n, 2)), t, *others


def shortcut(task, *arguments):
    run = shortcut_for(arguments[0], _inputs._gather_and_evaluate)
    return run(task, arguments[: len(task.operation.operands)])


def second_call(task, *arguments):
    _inputs.evaluate(task, *arguments[: len(task.operation.operands)])
    return shortcut(task, *arguments)


def outcome(function, *arguments):
    try:
        return [np.asarray(x) for x in function(*arguments)]
    except (TypeError, ValueError) as error:
        return [np.array(repr(error))]


def check(convert, task, *arguments):
    arguments = [convert(x) if isinstance(x, np.ndarray) else x for x in arguments]
    expected = outcome(_inputs._gather_and_evaluate, task, arguments)  # which prepares the call
    for x, y in zip(outcome(_inputs.evaluate, task, *arguments), expected, strict=True):
        assert_array_equal(x, y, strict=True)


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
@settings(max_examples=600)
@given(call=calls())
def test_same_bits_or_same_error(convert, call):
    check(convert, *call)


@given(call=calls())
def test_same_bits_or_same_error_in_jax(call):
    check(jnp.asarray, *call)


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
@pytest.mark.parametrize("kind", KINDS)
def test_plain_calls_take_them(convert, kind):
    a = convert(matrices.stack(3, 2))
    for t in 0.5, a[:, 0, 0]:
        assert second_call(Task(OPERATIONS[kind]), a, t, a)[0].shape == a.shape


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
def test_a_complex_step_does_not_pass_for_a_real_one_that_was_converted(convert):
    a, dt = convert(matrices.stack(3, 2, "complex128")), convert(np.ones(3))
    be.discretize(a, a, dt)
    with pytest.raises(TypeError, match="dt must be real"):
        be.discretize(a, a, 1j * dt)


# Tensors whose memory does not tell the whole story.
DISGUISES = {
    "conjugate": lambda x: (x * (1 + 1j)).conj(),
    "negative": lambda x: (x * 1j).conj().imag,
    "lazily zero": lambda x: torch._efficientzerotensor((3, *x.shape), dtype=x.dtype)[1],
    "functional": lambda x: torch._to_functional_tensor(torch.stack([x, x])[1]),
    "meta": lambda x: x.to("meta"),
    "sparse": torch.Tensor.to_sparse,
    "subclass": lambda x: x.as_subclass(type("Own", (torch.Tensor,), {})),
}


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("disguise", DISGUISES)
def test_other_tensors_do_not(disguise, place):
    a = torch.tensor(matrices.stack(2, 2))
    odd = DISGUISES[disguise](a)
    arguments = [a.to(odd.dtype)] * 3
    arguments[1] = arguments[1][0, 0]
    odd = odd if place != 1 else DISGUISES[disguise](a[0, 0])
    assert second_call(Task(OPERATIONS["frechet"]), *arguments)
    arguments[place] = odd
    assert shortcut(Task(OPERATIONS["frechet"]), *arguments) is None


@pytest.mark.parametrize("place", range(3))
def test_a_parameter_gets_its_gradient_unless_that_is_switched_off(place):
    arguments = [torch.eye(2), torch.tensor(0.5), torch.ones(2, 1)]
    arguments[place] = torch.nn.Parameter(arguments[place])
    assert second_call(Task(OPERATIONS["hold"]), *arguments)[1].requires_grad
    with torch.no_grad():
        assert not shortcut(Task(OPERATIONS["hold"]), *arguments)[1].requires_grad


def test_freed_storage_is_not_read():
    a = torch.ones(3, 2, 2)[1:]
    a.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="cannot read"):
        be.expm(a, engine="kernel")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["expm", "expm1", "phi", "hold", "noise", "diffusion"])
def test_a_number_for_the_time_gives_the_derivatives_that_a_tensor_does(name, engine):
    a, m = (torch.tensor(x, requires_grad=True) for x in matrices.gaussian((2, 2, 2)))

    def derivatives(t):
        function = partial(TASKS[name], engine=engine)
        first = torch.autograd.grad(loss_of(function)(a, m, t), a, create_graph=True)[0]
        second = torch.autograd.grad(first.square().sum(), (a, m), materialize_grads=True)
        with forward_ad.dual_level():
            moved = function(forward_ad.make_dual(a, m), m, t)[-1]
            return first, second, forward_ad.unpack_dual(moved).tangent

    expected = derivatives(torch.tensor(0.5, dtype=a.dtype))
    torch.testing.assert_close(derivatives(0.5), expected, rtol=1e-13, atol=1e-13)
