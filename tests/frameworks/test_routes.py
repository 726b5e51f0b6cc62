"""Every public function, by every route to a derivative and in every situation."""

import sys
from functools import cache, partial
from inspect import signature

import dask.array as da
import jax
import numpy as np
import pytest
import torch
from functions import FUNCTIONS, NOT_FUNCTIONS_OF_PAGES, A, V, difference, squares
from helpers import in_new_process
from numpy.testing import assert_allclose, assert_array_equal
from torch import func
from torch.autograd import forward_ad, functional
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

import batched_expm as be

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Attempted to insert")
every_function = pytest.mark.parametrize("name", FUNCTIONS)
STACK = np.array([A, A + V / 4, A - V / 4])


def test_every_public_function_has_a_row():
    assert set(be.__all__) == {*FUNCTIONS, *NOT_FUNCTIONS_OF_PAGES}


def slope(loss, a, v):
    return func.jvp(loss, (a,), (v,))[1]


def by_dual_tensors(loss, a, v):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(loss(forward_ad.make_dual(a, v))).tangent


def vectorized(strategy):
    return lambda f, a, v: (functional.jacobian(f, a, vectorize=True, strategy=strategy) * v).sum()


def vectorized_hessian(strategy):
    options = {"vectorize": True, "outer_jacobian_strategy": strategy}
    return lambda f, a, v: (functional.hessian(f, a, **options) * v).sum((2, 3))


def in_a_dispatch_mode(loss, a, v):
    with FlopCounterMode(display=False):
        return functional.vhp(loss, a, v)[1]


def compiled(route):
    def run(loss, a, v):
        torch.compiler.reset()
        return torch.compile(lambda a, v: route(loss, a, v), backend="aot_eager")(a, v)

    return run


def by_make_fx(loss, a, v):
    """`linearize` would drop what is written in place, and may then be right by luck."""
    graph = make_fx(lambda a, v: slope(loss, a, v))(a / 2, -v)
    assert not [node for node in graph.graph.nodes if "out" in node.kwargs]
    return graph(a, v)


def exported(loss, a, v):
    class Loss(torch.nn.Module):
        def forward(self, a):
            return loss(a)

    return (functional.jacobian(torch.export.export(Loss(), (a / 2,)).module(), a) * v).sum()


def reverse(loss, a, v):
    return (func.grad(loss)(a) * v).sum()


# Each route gives the derivative of a loss at a along v, or that of its gradient.
TORCH = {
    "backward": lambda loss, a, v: (functional.jacobian(loss, a) * v).sum(),
    "func.grad": reverse,
    "func.jvp": slope,
    "dual tensors": by_dual_tensors,
    "functional.jvp": lambda loss, a, v: functional.jvp(loss, a, v)[1],  # at a cotangent of zero
    "vectorized forward": vectorized("forward-mode"),
    "vectorized reverse": vectorized("reverse-mode"),
    "vmap": lambda loss, a, v: (func.vmap(func.grad(loss))(torch.stack([a / 2, a]))[1] * v).sum(),
    "nested vmap": lambda loss, a, v: (func.vmap(func.jacfwd(loss))(a[None])[0] * v).sum(),
    "linearize": lambda loss, a, v: func.linearize(loss, a)[1](v),
    "make_fx": by_make_fx,
    "compile": compiled(slope),
    "export": exported,
}
TORCH_SECOND = {
    "hvp": lambda loss, a, v: functional.hvp(loss, a, v)[1],  # at a cotangent of zero
    "vmap of hessian": lambda f, a, v: (func.vmap(func.hessian(f))(a[None])[0] * v).sum((2, 3)),
    "dispatch mode": in_a_dispatch_mode,
    "vectorized hessian": vectorized_hessian("reverse-mode"),
    "vectorized forward hessian": vectorized_hessian("forward-mode"),
    "forward over reverse": lambda loss, a, v: slope(func.grad(loss), a, v),
    "reverse over forward": lambda loss, a, v: func.grad(lambda a: slope(loss, a, v))(a),
    "forward over forward": lambda loss, a, v: func.jacfwd(lambda a: slope(loss, a, v))(a),
}


def jax_slope(loss, a, v):
    return jax.jvp(loss, (a,), (v,))[1]


def at_a_tangent_of_zero(loss, a, v):
    return jax.grad(lambda w: (jax_slope(jax.grad(loss), a, w) * v).sum())(0 * v)


JAX = {
    "grad of vmap": lambda f, a, v: (jax.grad(lambda a: jax.vmap(f)(a[None])[0])(a) * v).sum(),
    "vmap of grad": lambda f, a, v: (
        jax.vmap(jax.grad(f))(jax.numpy.stack([a / 2, a]))[1] * v
    ).sum(),
    "jvp": jax_slope,
}
JAX_SECOND = {
    "forward over reverse": lambda loss, a, v: jax_slope(jax.grad(loss), a, v),
    "at a tangent of zero": at_a_tangent_of_zero,
}
SLOW = {"linearize", "make_fx", "compile", "export", "jvp"}


def routes(*tables, slow=SLOW, sweep=()):
    def marks(route):
        return [pytest.mark.slow] * (route in slow) + [pytest.mark.sweep] * (route in sweep)

    cases = [pytest.param(x, marks=marks(x)) for table in tables for x in table]
    return pytest.mark.parametrize("route", cases)


@cache
def truth(name, second):
    loss = squares(FUNCTIONS[name])
    if not second:
        return difference(loss)
    return difference(lambda a: functional.jacobian(loss, torch.tensor(a)).numpy())


def check(found, name, second):
    expected = truth(name, second)
    assert_allclose(found, expected, rtol=0, atol=1e-6 * abs(expected).max())


@every_function
@routes(TORCH, TORCH_SECOND)
def test_torch(name, route):
    loss = squares(FUNCTIONS[name])
    found = (TORCH | TORCH_SECOND)[route](loss, torch.tensor(A), torch.tensor(V))
    check(found.detach(), name, route in TORCH_SECOND)


@every_function
@routes(JAX, JAX_SECOND, slow={*SLOW, *JAX_SECOND}, sweep={"at a tangent of zero"})
def test_jax(name, route):
    found = jax.jit(partial((JAX | JAX_SECOND)[route], squares(FUNCTIONS[name])))(A, V)
    check(found, name, route in JAX_SECOND)


LOOPS = ["propagate", "kalman_filter"]


def on_two_devices(check):
    in_new_process(
        f"import sys; sys.path += {sys.path}; import functions; functions.{check}",
        XLA_FLAGS="--xla_force_host_platform_device_count=2",
        JAX_PLATFORMS="cpu",
        JAX_ENABLE_X64="1",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "engine"),
    [
        (list(FUNCTIONS), "kernel"),
        (["expm", *LOOPS], "portable"),
        pytest.param(list(FUNCTIONS), "portable", marks=pytest.mark.sweep),
    ],
)
def test_shard_map_sums_the_gradient_of_a_replicated_operand(names, engine):
    on_two_devices(f"check_shard_map({names}, {engine!r})")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "engine", "second"),
    [
        (["discretize", "undiscretize", "propagate"], "kernel", False),
        (["expm"], "portable", True),
        *(
            pytest.param(list(FUNCTIONS), *x, marks=pytest.mark.sweep)
            for x in [("kernel", False), ("kernel", True), ("portable", False)]
        ),
    ],
)
def test_derivatives_on_an_explicit_mesh(names, engine, second):
    on_two_devices(f"check_explicit_mesh({names}, {engine!r}, {second})")


@every_function
def test_an_empty_stack(name, engine):
    function, shape = partial(FUNCTIONS[name], engine=engine), (0, *FUNCTIONS[name](A).shape)
    empty = np.zeros((0, 2, 2))
    assert function(empty).shape == function(da.from_array(empty)).compute().shape == shape
    a = torch.tensor(empty)
    assert func.grad(squares(function))(a).shape == slope(function, a, a).shape[:1] + A.shape


@every_function
def test_a_page_of_nan_harms_no_other_nor_its_gradient(name, engine):
    function, given = partial(FUNCTIONS[name], engine=engine), torch.tensor(STACK)
    expected = function(given), functional.jacobian(squares(function), given)
    given[1] = np.nan
    found = function(given), functional.jacobian(squares(function), given)
    for x, y in zip(found, expected, strict=True):
        assert x[1].isnan().all()
        assert_allclose(x[::2], y[::2], rtol=1e-11, equal_nan=False)


@every_function
def test_a_cotangent_of_zero_gives_a_gradient_of_zero(name, engine):
    found, pull = func.vjp(partial(FUNCTIONS[name], engine=engine), torch.tensor(STACK))
    assert_array_equal(pull(0 * found)[0], 0)


@every_function
def test_a_tangent_may_be_wider_than_its_tensor(name):
    """As that of a float32 scalar times a Python number is."""
    loss, a, v = squares(FUNCTIONS[name]), torch.tensor(A).float(), torch.tensor(V).float()
    found = func.jacfwd(lambda x: loss(a + (0.5 * x) * v))(torch.tensor(0.0))
    assert_allclose(2 * found, truth(name, False), rtol=1e-3)


def test_a_list_never_drops_a_derivative():
    with pytest.raises(TypeError, match=r"lose a derivative.*stack"):
        by_dual_tensors(lambda k: be.expm([[0, 1], [-k, 0]]).sum() + k, *torch.ones(2))
    for gradient, k in (func.grad, torch.ones(())), (jax.grad, 1.0):
        with pytest.raises(TypeError, match="stack"):
            gradient(lambda k: be.expm([[0, 1], [-k, 0]]).sum())(k)


@every_function
def test_dask_gives_what_numpy_does(name):
    found = FUNCTIONS[name](da.from_array(STACK, chunks=2)).compute(scheduler="synchronous")
    assert_allclose(found, FUNCTIONS[name](STACK), rtol=1e-12)


@every_function
@pytest.mark.parametrize("hide", [lambda x: x, list, lambda x: [list(row) for row in x]])
def test_a_mask_is_never_lost(name, hide):
    function = getattr(be, name)
    count = sum(x.default is x.empty for x in signature(function).parameters.values())
    arguments = [hide(np.ma.masked_equal(A, 1))] + [A] * (count - 1)
    with pytest.raises(TypeError, match=r"masked.*filled\(np.nan\)"):
        function(*([[*arguments, A, A], 0.5] if name == "cont2discrete" else arguments))
