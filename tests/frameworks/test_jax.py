"""JAX's transforms and modes."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.test_util
import matrices
import numpy as np
import pytest
from helpers import DIFFERENTIABLE, ROTATION, assert_close, in_new_process, loss_of, smooth_operands
from helpers_jax import check_foreign_calls_are_refused, enable_x64, strict_jax
from numpy.testing import assert_allclose

import batched_expm as be
from batched_expm._backends.jax import foreign, primitives


@pytest.fixture(autouse=True)
def strict():
    with strict_jax():
        yield


@pytest.fixture(params=DIFFERENTIABLE)
def function(request):
    return DIFFERENTIABLE[request.param]


def test_against_finite_differences(function):
    point = tuple(map(jnp.asarray, smooth_operands("complex128")))
    jax.test_util.check_grads(jax.jit(function), point, order=1, eps=1e-6)


@pytest.mark.parametrize("name", ["expm", "hold", "noise"])
@pytest.mark.slow
def test_every_way_to_a_hessian(name):
    a, m, t = map(jnp.asarray, smooth_operands())

    def loss(x):
        return loss_of(DIFFERENTIABLE[name])(a * x[0] + x[1], m + x[2], t * x[3])

    x, gradient = jnp.array([1, 0.1, 0.2, 0.9]), jax.jit(jax.grad(loss))
    expected = [(gradient(x + e) - gradient(x - e)) / 2e-6 for e in 1e-6 * np.eye(4)]
    for outer in jax.jacfwd, jax.jacrev:
        for inner in jax.jacfwd, jax.jacrev:
            assert_allclose(jax.jit(outer(inner(loss)))(x), expected, rtol=1e-6)


@pytest.mark.parametrize("size", [0, 1e-305])
@pytest.mark.parametrize("name", ["phi", "hold", "noise"])
def test_a_tangent_is_linear_where_its_direction_vanishes(name, size):
    a, m, t = map(jnp.asarray, smooth_operands())

    def moved(da):
        found = jax.jvp(lambda a: DIFFERENTIABLE[name](a, m, t)[-1], (a,), (da,))[1]
        return 1e-6 * found.sum()

    for derivative in jax.jacrev, jax.jacfwd:
        slope = jax.jit(derivative(moved))
        assert_allclose(slope(size * m), slope(m), rtol=1e-10)


def test_vmap_of_grad_inside_scan_without_x64(engine):
    a, steps = matrices.stack(5, 2, "float32") / 8, np.array([0.25, 0.5, 0.25], "float32")

    def stepped(a):
        return jax.lax.scan(
            lambda x, t: (be.expm(a, t, engine=engine) @ x, None), jnp.ones(2), steps
        )[0].sum()

    with enable_x64(False):
        found = jax.jit(jax.vmap(jax.grad(stepped), 2))(a.transpose(1, 2, 0))
    assert found.dtype == np.float32
    assert_close(found, be.expm_frechet(a.mT, np.ones((2, 2))).frechet, 30)


def test_vmap_over_tangents_then_transpose():
    a, e = jnp.asarray(ROTATION), jnp.asarray(matrices.stack(3, 2))
    push = jax.vmap(jax.linearize(be.expm, a)[1])
    assert_close(jax.linear_transpose(push, e)(e)[0], be.expm_frechet(a.T, e).frechet, 10)


@pytest.mark.parametrize("method", ["auto", "sastre"])
def test_finished_pages_do_not_trip_debug_nans(method):
    a = jnp.array([[[600.0, 1], [0, -1]], [[-1e40, 0], [0, -1]]])
    with jax.debug_nans(True), jax.debug_infs(True):
        found = jax.vmap(partial(be.expm, method=method, engine="portable"))(a)
    assert_allclose(found[:, 1, 1], np.exp(-1), rtol=1e-14)


def test_chunks_cover_every_page():
    a, t = matrices.stack(3, 8)[:, None], np.linspace(0, 1, 1001)
    assert_close(be.expm(jnp.asarray(a), t, engine="portable"), be.expm(a, t), 50)


def test_compiled_code_calls_the_kernel_without_python_or_copies():
    compiled = jax.jit(be.expm).lower(matrices.stack(500, 3)).compile()
    assert 'custom_call_target="batched_expm"' in compiled.as_text()
    assert compiled.memory_analysis().temp_size_in_bytes == 0


def test_a_refused_kernel_leaves_the_portable_engine():
    in_new_process("""
        import jax, pytest
        from batched_expm._engines import cpu

        a = jax.numpy.ones((1, 1))
        cpu.extension.xla_handler = lambda: "no handler"
        with pytest.warns(RuntimeWarning, match="refuses the kernel"):
            assert np.isclose(be.expm(a), np.e)
        with pytest.raises(ValueError, match="no kernel.*upgrade"):
            be.expm(a, engine="kernel")
    """)


def test_disable_jit_and_export():
    with jax.disable_jit():
        assert_close(be.expm(jnp.asarray(ROTATION)), be.expm(ROTATION), 0)
    exported = jax.export.export(jax.jit(be.expm))(jnp.asarray(ROTATION))
    assert_close(exported.call(ROTATION), be.expm(ROTATION), 8)


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.slow
def test_sharded_stacks_stay_sharded(axis_type):
    pytest.importorskip("jax", minversion="0.7")  # for its names of the axis types
    program = f"""
        import jax
        from jax.sharding import AxisType, NamedSharding, PartitionSpec

        mesh = jax.make_mesh((2, 2), ("x", "y"), (AxisType.{axis_type},) * 2)
        layout = NamedSharding(mesh, PartitionSpec("x", "y"))
        a = np.random.default_rng(0).standard_normal((4, 6, 2, 2), dtype="float32")
        spread, q = jax.device_put(a, layout), np.eye(2)

        def loss(a):
            return be.discretize_noise(a, q, 0.5).Qd.sum() + be.discretize(a, q, 0.5).Bd.sum()

        for function in be.expm, jax.grad(loss):
            compiled = jax.jit(function).lower(spread).compile()
            assert "all-gather" not in compiled.as_text()
            assert '"batched_expm"' in compiled.as_text()
            assert compiled(spread).sharding.is_equivalent_to(layout, 4)
            assert np.allclose(compiled(spread), function(a), rtol=1e-4, atol=1e-4)
        assert be.expm(spread).sharding.is_equivalent_to(layout, 4)

        import sys
        sys.path.append("{Path(__file__).parent}")
        import sharded
        line = jax.make_mesh((4,), ("x",), (AxisType.{axis_type},))
        with jax.set_mesh(line):
            sharded.check_shared_operands_are_not_copied_for_each_page(line)
            sharded.check_tracks_of_one_smoother(line)

        function = jax.grad(lambda a: be.expm(a).sum())
        by_shards = jax.shard_map(function, mesh=mesh, in_specs=layout.spec, out_specs=layout.spec)
        assert np.allclose(jax.jit(by_shards)(spread), function(a), rtol=1e-4, atol=1e-4)
    """
    in_new_process(
        program, XLA_FLAGS="--xla_force_host_platform_device_count=4", JAX_PLATFORMS="cpu"
    )


@pytest.mark.slow
def test_shards_share_operands_and_may_be_uneven():
    pytest.importorskip("jax", minversion="0.7")
    here = Path(__file__).parent
    in_new_process(
        f"import sys; sys.path.append('{here}'); import sharded; sharded.check_all()",
        XLA_FLAGS="--xla_force_host_platform_device_count=4",
        JAX_PLATFORMS="cpu",
    )


def test_the_handler_refuses_arrays_that_a_call_was_not_prepared_for():
    check_foreign_calls_are_refused("cpu")


def test_the_names_that_we_look_for_with_a_default_are_still_there(monkeypatch):
    """Were one renamed, sharded code would quietly lose its kernel or its sharding."""
    pytest.importorskip("jax", minversion="0.7")
    assert foreign._CAN_SHARD
    assert foreign._xla_tells_device()
    assert primitives._evaluate_p in jax.interpreters.partial_eval.dce_rules
    assert isinstance(jax.config.jax_use_shardy_partitioner, bool)
    contexts, devices = [], primitives._devices
    monkeypatch.setattr(primitives, "_devices", lambda x: contexts.append(x) or devices(x))
    mesh, spec = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,)), jax.P("x")
    a = np.ones((1, 1, 1))
    jax.clear_caches()
    by_shards = jax.shard_map(be.expm, mesh=mesh, in_specs=spec, out_specs=spec)
    assert_allclose(jax.jit(by_shards)(a), np.e)
    assert contexts[0].manual_axes == {"x"}
    assert_allclose(jax.jit(lambda a: be.expm(a))(a), np.e)
    assert contexts[-1].num_devices == 1
    assert_allclose(jax.pmap(be.expm)(a), np.e)
