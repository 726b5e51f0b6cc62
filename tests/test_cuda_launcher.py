"""The launcher's dealings with the driver, and what the stand-in for it can catch."""

import re
import sys

import jax
import matrices
import numpy as np
import pytest
import standin
import torch
from helpers import TASKS, assert_close, in_new_process, loss_of, operands
from torch.fx.experimental.proxy_tensor import make_fx

import batched_expm as be
from batched_expm._backends.torch import memory as torch_memory
from batched_expm._engines.cuda import compiler, failures, kernels

pytestmark = [pytest.mark.standin, pytest.mark.filterwarnings("error::RuntimeWarning")]
A = matrices.stack(5, 3, "float32")
OUT_OF_MEMORY = 2


@pytest.fixture
def first_use(driver, monkeypatch):
    """NumPy arrays count as on a device, on which nothing is loaded yet."""
    standin.divert_numpy(monkeypatch)
    monkeypatch.setattr(kernels, "_checked", {})
    monkeypatch.setattr(kernels, "_loaded", {})
    monkeypatch.setattr(failures, "_advised", set())
    return driver


@pytest.mark.parametrize("name", TASKS)
def test_a_call_is_one_launch_on_the_callers_stream_and_nothing_else(driver, monkeypatch, name):
    standin.divert_torch(monkeypatch)
    given = [torch.tensor(abs(x)) for x in operands(9, 2, "float32")]
    TASKS[name](*given)
    driver.reset()
    TASKS[name](*given)
    assert (driver.launches, driver.other_calls, driver.stream) == (1, 0, standin.STREAM)


@pytest.mark.parametrize("framework", ["torch", "jax"])
@pytest.mark.parametrize("name", ["expm", "phi", "hold", "noise"])
def test_every_gradient_comes_from_one_more_launch(driver, monkeypatch, request, name, framework):
    given, loss = operands(9, 2, "float32"), loss_of(TASKS[name])
    if framework == "torch":
        standin.divert_torch(monkeypatch)
        leaves = [torch.tensor(x, requires_grad=True) for x in given]
    else:
        standin.divert_jax(monkeypatch)
        jax.clear_caches()
        request.addfinalizer(jax.clear_caches)
        step = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    for _ in range(2):
        driver.reset()
        loss(*leaves).backward() if framework == "torch" else jax.block_until_ready(step(*given))
    assert driver.launches == 2


def test_first_use_is_allowed_during_a_capture(first_use):
    first_use.capturing = True
    be.expm(A)
    assert first_use.launches == 2


def test_running_out_of_memory_disables_nothing(first_use):
    first_use.allocation_error = OUT_OF_MEMORY
    with pytest.warns(RuntimeWarning, match="OUT_OF_MEMORY; free some"):
        portable = be.expm(A)
    be.expm(A)
    assert first_use.launches == 0
    first_use.allocation_error = 0
    assert_close(be.expm(A), portable, 50)
    assert first_use.launches == 2


def test_missing_bindings_warn_once_with_the_remedy(first_use, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    with pytest.warns(RuntimeWarning, match=r"pip install .batched_expm\[cuda13\]") as warnings:
        found = [be.expm(np.eye(n))[0, 0] for n in (2, 2, 3)]
    assert len(warnings) == 1
    assert found == pytest.approx([np.e] * 3)
    with pytest.raises(ValueError, match=r"no kernel.*cuda-bindings"):
        be.expm(np.eye(2), engine="kernel")


def test_what_users_cannot_mend_gives_no_warning(first_use):
    assert_close(be.expm(np.eye(33)), np.e * np.eye(33), 4)
    assert first_use.launches == 0
    with pytest.raises(ValueError, match="stops at n = 32"):
        be.expm(np.eye(33), engine="kernel")


def test_too_many_separate_axes(first_use):
    a, t = np.zeros((2, 1) * 5 + (1, 1)), np.ones((1, 2) * 5)
    with pytest.warns(RuntimeWarning, match="flatten some"):
        assert (be.expm(a, t) == 1).all()
    assert (be.expm(np.zeros((2,) * 10 + (1, 1)), engine="kernel") == 1).all()


def tamper(monkeypatch, change):
    def image_for(variant, capability):
        ptx = compiler.image_for(variant, capability).decode()
        assert change(ptx) != ptx
        return change(ptx).encode()

    monkeypatch.setattr(kernels, "image_for", image_for)


def test_a_kernel_that_disagrees_with_the_cpu_is_never_used(first_use, monkeypatch):
    tamper(monkeypatch, lambda ptx: ptx.replace("add.f32", "sub.f32"))
    with pytest.warns(RuntimeWarning, match="other results than the CPU"):
        found = be.expm(A)
    assert_close(found, be.expm(A, engine="portable"), 0)
    assert first_use.launches == 1


def without_barrier(source, function, index):
    """The source less the index-th barrier after a function's name."""
    at = [
        m.start()
        for m in re.finditer(r"(Group::)?sync\(\);", source)
        if m.start() > source.index(function)
    ]
    return source[: at[index]] + source[source.index(";", at[index]) :]


@pytest.mark.parametrize(
    ("n", "function", "index"),
    [
        (3, "share_offsets(from, 1)", 0),
        (3, "share_offsets(from, 1)", 1),
        (3, "void store(int array", 0),
        (7, "void share_offsets(", 0),
        (7, "Each turn reads two strips", 0),
        (7, "Each turn reads two strips", 1),
        (7, "Follows a product", 0),
        (18, "void reduce(Real", 0),
        (18, "void reduce(Real", 1),
        (18, "Each turn reads two strips", 1),
    ],
)
def test_a_missing_barrier_is_caught(first_use, monkeypatch, tmp_path, n, function, index):
    source = without_barrier(compiler.source("expm"), function, index)
    monkeypatch.setattr(compiler, "source", lambda operation: source)
    monkeypatch.setenv("BATCHED_EXPM_CACHE", str(tmp_path))
    with pytest.raises(ValueError, match="LAUNCH_FAILED"):
        be.expm(np.eye(n, dtype="float32"), engine="kernel")
    assert b"race" in first_use.message


@pytest.mark.parametrize("n", [2, 4, 8, 16, 32])
def test_dense_stacks_move_in_whole_sectors(first_use, n):
    a = matrices.stack(2048 // n**2 * 4, n, "float32")
    memory = np.empty(a.size + 8, "float32")
    aligned = memory[-memory.ctypes.data % 32 // 4 :][: a.size].reshape(a.shape)
    aligned[...] = a
    be.expm(aligned)
    first_use.reset()
    be.expm(aligned)
    assert first_use.global_bytes == 2 * a.nbytes
    # The result need not start on a sector.
    assert first_use.global_bytes >= 0.85 * 32 * first_use.global_sectors


def test_only_a_path_that_reads_the_device_is_kept_out_of_graphs(driver, monkeypatch):
    def tags(n, **options):
        graph = make_fx(lambda a: be.expm(a, **options), tracing_mode="fake")(torch.eye(n)).graph
        (node,) = (x for x in graph.nodes if "batched_expm" in str(x.target))
        return node.target.tags

    standin.divert_torch(monkeypatch)
    assert torch.Tag.cudagraph_unsafe not in tags(3)
    for unsafe in tags(65), tags(3, engine="portable"), tags(3, method="sastre"):
        assert torch.Tag.cudagraph_unsafe in unsafe


def test_compiled_torch_reaches_the_kernel(driver, monkeypatch):
    standin.divert_torch(monkeypatch)
    torch.compiler.reset()
    compiled = torch.compile(lambda a: be.expm(a) * 2, backend="aot_eager", fullgraph=True)
    compiled(torch.tensor(A))
    driver.reset()
    assert_close(compiled(torch.tensor(A)), 2 * be.expm(A), 50)
    assert driver.launches == 1


def test_rocm_gets_a_true_message(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert "ROCm" in torch_memory.on.__wrapped__(torch.device("cuda", 0))


def test_jax_launches_on_xlas_stream(driver, monkeypatch):
    standin.divert_jax(monkeypatch)
    jax.clear_caches()
    found = jax.jit(be.expm)(A).block_until_ready()
    jax.clear_caches()
    assert driver.stream == standin.STREAM
    assert_close(found, be.expm(A), 50)


@pytest.mark.parametrize("shardy", ["true", "false"])
def test_each_device_launches_on_its_own_shard(shardy):
    program = f"""
        import sys
        sys.path.append("{standin.HERE.parent}")
        import jax, pytest, standin
        from jax.sharding import Mesh, NamedSharding, PartitionSpec

        driver = standin.controls()
        standin.divert_jax(pytest.MonkeyPatch())
        layout = NamedSharding(Mesh(np.array(jax.devices()), ("pages",)), PartitionSpec("pages"))
        a = np.random.default_rng(0).standard_normal((12, 5, 2, 2), dtype="float32")
        spread, sample = jax.device_put(a, layout), lambda a: be.discretize(a, np.eye(2, 1), 0.5).Bd
        compiled = jax.jit(sample).lower(spread).compile()
        driver.reset()
        found = compiled(spread).block_until_ready()
        assert driver.launches == 4 and "all-gather" not in compiled.as_text()
        assert found.sharding.is_equivalent_to(layout, 4)
        assert np.allclose(found, sample(a), rtol=1e-5, atol=1e-6)
    """
    flags = "--xla_force_host_platform_device_count=4"
    in_new_process(program, XLA_FLAGS=flags, JAX_PLATFORMS="cpu", JAX_USE_SHARDY_PARTITIONER=shardy)
