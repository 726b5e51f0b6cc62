"""Checks of sharded JAX, for a process that has four devices."""

import re
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import batched_expm as be

LINE = Mesh(np.array(jax.devices()), ("x",))
_draw = partial(np.random.default_rng(0).standard_normal, dtype="float32")


def pages_of_kernel_arrays(text):
    """The number of pages of each operand and result of our calls, in one device's code."""
    calls = "".join(x for x in text.splitlines() if 'custom_call_target="batched_expm' in x)
    shapes = re.findall(r"f32\[([\d,]+),\d+,\d+\]", calls)
    return [int(np.prod([int(x) for x in shape.split(",")])) for shape in shapes]


def compare(function, *arguments):
    """Compares with the same on one device, and returns the compiled code."""
    compiled = jax.jit(function).lower(*arguments).compile()
    expected = jax.jit(function)(*map(np.asarray, arguments))
    for x, y in zip(*map(jax.tree.leaves, (compiled(*arguments), expected)), strict=True):
        assert_allclose(x, y, rtol=1e-4, atol=1e-5 * abs(y).max(), equal_nan=False)
    return compiled.as_text()


def _loss(a, b, dt):
    return sum((x * x).sum() for x in be.discretize(a, b, dt, engine="kernel"))


def check_shared_operands_are_not_copied_for_each_page(mesh=LINE):
    """One system at 256 steps: each device has one A, and sums its gradient in blocks."""
    a, b, dt = _draw((2, 2)), _draw((2, 1)), abs(_draw(256))
    dt = jax.device_put(dt, NamedSharding(mesh, PartitionSpec("x")))
    text = compare(jax.value_and_grad(_loss, (0, 1, 2)), a, b, dt)
    assert "all-gather" not in text
    # dt twice, Ad, Bd, their cotangents and the gradient in dt have a page for each step.
    pages = sorted(pages_of_kernel_arrays(text))
    assert (pages[:4], pages[-7:]) == ([1] * 4, [64] * 7), pages
    assert pages[-8] <= 4, pages


def check_uneven_shards():
    """XLA pads them, and no sum may take in the padding. With 3 steps, one device has none."""
    square = Mesh(LINE.devices.reshape(2, 2), ("x", "y"))

    def loss(mesh, spec, a, b, dt):
        return _loss(a, b, jax.lax.with_sharding_constraint(dt, NamedSharding(mesh, spec)))

    for mesh, spec, systems, steps in [
        (LINE, ("x",), (), (3,)),
        (LINE, ("x",), (), (130,)),
        (square, ("x", "y"), (3, 1), (3, 128)),
        (square, ("y", None), (5,), (10, 1)),
    ]:
        function = jax.value_and_grad(partial(loss, mesh, PartitionSpec(*spec)), (0, 1, 2))
        arguments = _draw((*systems, 2, 2)), _draw((2, 1)), abs(_draw(steps))
        text = compare(function, *jax.device_put(arguments, NamedSharding(mesh, PartitionSpec())))
        assert max(pages_of_kernel_arrays(text)) < np.prod(np.broadcast_shapes(systems, steps))


def check_paths_of_one_system():
    noise = jax.device_put(_draw((256, 5, 2)), NamedSharding(LINE, PartitionSpec("x")))

    def loss(a, dt, noise):
        return (be.simulate(a, a[0], dt, G=a, noise=noise, engine="kernel") ** 2).sum()

    arguments = _draw((2, 2)), abs(_draw(5)), noise
    text = compare(loss, *arguments)
    assert pages_of_kernel_arrays(text).count(64) == 2  # the noise and the states
    assert "all-gather" not in text + compare(jax.grad(loss, (0, 1, 2)), *arguments)


def check_tracks_of_one_filter():
    y = jax.device_put(_draw((64, 3, 1)), NamedSharding(LINE, PartitionSpec("x")))

    def loss(ad, c, y):
        model = ad, np.eye(2, dtype="float32"), c, [[1]]
        return be.kalman_filter(*model, y, ad[0], model[1], engine="kernel")[0].sum()

    text = compare(jax.value_and_grad(loss, (0, 1, 2)), _draw((2, 2)) / 2, _draw((1, 2)), y)
    assert "all-gather" not in text


def check_tracks_of_one_smoother(mesh):
    """Without x64, so that its rules are held back until they are lowered."""
    y = jax.device_put(_draw((8, 3, 1)), NamedSharding(mesh, PartitionSpec("x")))

    def smoothed(ad, y):
        return be.kalman_smoother(ad, 1, [1, 0], 1, y, 0, 1, engine="kernel").x

    specs = {"in_specs": (PartitionSpec(), PartitionSpec("x")), "out_specs": PartitionSpec("x")}
    ad, in_shards = _draw((2, 2)) / 2, jax.shard_map(smoothed, mesh=mesh, **specs)
    whole, by_hand = (
        jax.jit(jax.grad(lambda ad, y, f=f: (f(ad, y) ** 2).sum())) for f in (smoothed, in_shards)
    )
    assert "all-gather" not in compare(whole, ad, y)
    assert_allclose(by_hand(ad, y), whole(ad, y), rtol=1e-4, atol=1e-5)


def check_sampled_systems_taken_back():
    ad = np.eye(2, dtype="float32") + _draw((64, 2, 2)) / 6
    ad = jax.device_put(ad, NamedSharding(LINE, PartitionSpec("x")))

    def loss(ad, bd):
        return sum((x * x).sum() for x in be.undiscretize(ad, bd, 0.5, engine="kernel"))

    text = compare(jax.value_and_grad(lambda ad: (be.logm(ad, engine="kernel") ** 2).sum()), ad)
    assert "all-gather" not in text
    assert set(pages_of_kernel_arrays(text)) == {16}
    compare(jax.value_and_grad(loss, (0, 1)), ad, _draw((2, 1)))


def check_all():
    check_shared_operands_are_not_copied_for_each_page()
    check_uneven_shards()
    check_paths_of_one_system()
    check_tracks_of_one_filter()
    check_sampled_systems_taken_back()
