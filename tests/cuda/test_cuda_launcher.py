"""The launcher's dealings with the driver, and what the stand-in for it can catch."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from threading import Barrier
from types import SimpleNamespace

import jax
import matrices
import numpy as np
import pytest
import standin
import torch
from helpers import TASKS, assert_close, filtering_problem, in_new_process, loss_of, operands
from helpers_jax import check_foreign_calls_are_refused
from samples import other_arrays, replaced, sample
from torch.fx.experimental.proxy_tensor import make_fx

import batched_expm as be
from batched_expm._backends.numpy import NUMPY
from batched_expm._backends.torch import memory as torch_memory
from batched_expm._engines import calls
from batched_expm._engines.cuda import compiler, failures, kernels
from batched_expm._engines.cuda import driver as cuda_driver
from batched_expm._engines.cuda.arguments import ADDRESS_WORDS
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Scalar, Task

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
@pytest.mark.parametrize("name", ["expm", "expm1", "phi", "hold", "noise", "diffusion"])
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


@pytest.mark.falls_back
def test_running_out_of_memory_disables_nothing(first_use):
    first_use.allocation_error = OUT_OF_MEMORY
    with pytest.warns(RuntimeWarning, match="OUT_OF_MEMORY; free some"):
        portable = be.expm(A)
    be.expm(A)
    assert first_use.launches == 0
    first_use.allocation_error = 0
    assert_close(be.expm(A), portable, 50)
    assert first_use.launches == 2


@pytest.mark.falls_back
def test_missing_bindings_warn_once_with_the_remedy(first_use, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    with pytest.warns(RuntimeWarning, match=r"pip install .batched_expm\[cuda13\]") as warnings:
        found = [be.expm(np.eye(n))[0, 0] for n in (2, 2, 3)]
    assert len(warnings) == 1
    assert found == pytest.approx([np.e] * 3)
    with pytest.raises(ValueError, match=r"no kernel.*cuda-bindings"):
        be.expm(np.eye(2), engine="kernel")


@pytest.mark.falls_back
def test_what_users_cannot_mend_gives_no_warning(first_use):
    assert_close(be.expm(np.eye(33)), np.e * np.eye(33), 4)
    assert first_use.launches == 0
    with pytest.raises(ValueError, match="stops at n = 32"):
        be.expm(np.eye(33), engine="kernel")


@pytest.mark.falls_back
def test_a_filter_beyond_its_kernel_warns_once(first_use):
    problems = [filtering_problem(n, p, (2,)) for n, p in ((13, 1), (2, 13))]
    with pytest.warns(RuntimeWarning, match="stops at n = 12.*on the CPU") as warnings:
        found = [be.kalman_filter(*given).x.shape for given in problems]
    assert (found, len(warnings), first_use.launches) == ([(2, 13), (2, 2)], 1, 0)


def test_threads_that_share_a_prepared_call_keep_their_own_addresses(driver, monkeypatch):
    """Both have filled in their arguments before either launches."""
    stacks = A, A / 2
    expected = tuple(map(be.expm, stacks))
    standin.divert_numpy(monkeypatch)
    be.expm(A)
    run, barrier = kernels.Kernel.run, Barrier(2, timeout=60)

    def together(*arguments):
        barrier.wait()
        run(*arguments)

    monkeypatch.setattr(kernels.Kernel, "run", together)
    with ThreadPoolExecutor(2) as pool:
        assert_close(tuple(pool.map(partial(be.expm, engine="kernel"), stacks)), expected, 50)


@pytest.mark.parametrize(
    ("name", "dtype", "n"),
    [
        ("expm", "float32", 4),
        ("expm", "complex128", 9),
        pytest.param("propagate_reverse", "float32", 3, marks=pytest.mark.slow),
        pytest.param("diffusion_reverse", "float64", 3, marks=pytest.mark.sweep),
        pytest.param("kalman_reverse", "float32", 3, marks=pytest.mark.sweep),
        pytest.param("noise_reverse", "complex64", 2, marks=pytest.mark.sweep),
        pytest.param("stationary", "float64", 5, marks=pytest.mark.sweep),
    ],
)
def test_blackwells_ptx(first_use, monkeypatch, name, dtype, n):
    """From sm_100 on, NVRTC has another optimiser, whose PTX the other tests never see."""
    unknown_blackwell, images = 129, []

    def image_for(variant, _):
        images.append(compiler.image_for(variant, unknown_blackwell))
        return images[-1]

    monkeypatch.setattr(kernels, "image_for", image_for)
    task = Task(OPERATIONS[name], engine="kernel")
    given = sample(task.operation, dtype, n, pages=5)
    found = standin.divert_numpy(monkeypatch).compute(task, given)
    assert b".target sm_12" in images[0]
    for x, y in zip(found, NUMPY.compute(task, given), strict=True):
        assert abs(x - y).max() <= 100 * np.finfo(dtype).eps * abs(y).max()


@pytest.mark.falls_back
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


@pytest.mark.falls_back
def test_a_kernel_that_disagrees_with_the_cpu_is_never_used(first_use, monkeypatch):
    tamper(monkeypatch, lambda ptx: ptx.replace("add.f32", "sub.f32"))
    with pytest.warns(RuntimeWarning, match="other results than the CPU"):
        found = be.expm(A)
    assert_close(found, be.expm(A, engine="portable"), 0)
    assert first_use.launches == 1


def without_barrier(source, function, index):
    """The source less the index-th barrier in a function, given as "Struct function("."""
    source, (struct, name) = re.sub("//.*", "", source), function.split()
    start = source.index(f"void {name}", source.index(f"struct {struct} {{"))
    body = source[start : source.index("\n  }\n", start)]
    barrier = list(re.finditer(r"(Group::)?sync\(\);", body))[index]
    return source[: start + barrier.start()] + source[start + barrier.end() :]


@pytest.mark.parametrize(
    ("n", "function", "index"),
    [
        (3, "WarpGroupPages load(", 0),
        (3, "WarpGroupPages load(", 1),
        (3, "WarpGroupPages store(", 0),
        (7, "WarpGroupPages share_offsets(", 0),
        (7, "TeamSpace multiply(", 0),
        (7, "TeamSpace multiply(", 1),
        (7, "TeamSpace add_sides(", 0),
        (18, "TeamSpace reduce(", 0),
        (18, "TeamSpace reduce(", 1),
        (18, "TeamSpace multiply(", 1),
    ],
)
def test_a_missing_barrier_is_caught(first_use, monkeypatch, tmp_path, n, function, index):
    source = without_barrier(compiler.source("expm"), function, index)
    monkeypatch.setattr(compiler, "source", lambda operation: source)
    monkeypatch.setenv("BATCHED_EXPM_CACHE", str(tmp_path))
    with pytest.raises(ValueError, match="LAUNCH_FAILED"):
        be.expm(np.eye(n, dtype="float32"), engine="kernel")
    assert b"race" in first_use.message


@pytest.mark.parametrize("name", ["expm", "hold", "propagate"])
def test_strides_beyond_32_bits(driver, monkeypatch, tmp_path, name):
    """Each axis of each operand in turn spans a sparse file of 16 GB."""
    backend, task = standin.divert_numpy(monkeypatch), Task(OPERATIONS[name])
    given = tuple(np.stack([x, x / 2]) for x in sample(task.operation, n=2, pages=2))
    expected, span = backend.compute(task, given), 2**32 + 2**10
    memory = np.memmap(tmp_path / "sparse", "float32", "w+", shape=span + 2**10).view(np.ndarray)
    for place, x in enumerate(given):
        for axis in (i for i, length in enumerate(x.shape) if length > 1):
            strides = replaced(x.strides, axis, span // (x.shape[axis] - 1) * x.itemsize)
            far = np.lib.stride_tricks.as_strided(memory, x.shape, strides)
            far[...] = x
            assert_close(backend.compute(task, replaced(given, place, far)), expected, 0)
    (tmp_path / "sparse").unlink()


def test_more_pages_than_32_bits_count(driver, monkeypatch, tmp_path):
    def sparse(shape, dtype):
        return np.memmap(tmp_path / "sparse", dtype, "w+", shape=shape).view(np.ndarray)

    standin.divert_numpy(monkeypatch, sparse)
    be.expm(np.ones((1, 1), "float32"))
    driver.last_block_only = True
    found = be.expm(np.broadcast_to(np.float32(1), (2**32 + 5, 1, 1)))
    assert found[-7:].ravel() == pytest.approx([0, 0] + [np.e] * 5)
    (tmp_path / "sparse").unlink()


@pytest.mark.parametrize(("slot", "words"), [(0, b"a read outside"), (2, b"a write outside")])
def test_an_access_one_number_too_far_is_caught(driver, monkeypatch, slot, words):
    standin.divert_numpy(monkeypatch)
    be.expm(A)
    run = kernels.Kernel.run

    def shifted(kernel, launch, words, stream):
        words[ADDRESS_WORDS[slot]] += A.itemsize
        run(kernel, launch, words, stream)

    monkeypatch.setattr(kernels.Kernel, "run", shifted)
    with pytest.raises(ValueError, match="LAUNCH_FAILED"):
        be.expm(A, engine="kernel")
    assert words in driver.message


def test_work_on_our_own_stream_waits_for_its_synchronisation(driver):
    sent, back = np.arange(4.0), np.zeros(4)
    with cuda_driver.device(0).private_stream() as private:
        address = private.upload(sent)
        cuda_driver._call(
            "cuMemcpyDtoHAsync", back.ctypes.data, address, back.nbytes, private.handle
        )
        assert not back.any()
        cuda_driver._call("cuStreamSynchronize", private.handle)
    assert (back == sent).all()


def test_the_launcher_refuses_arrays_that_a_call_was_not_prepared_for(driver, monkeypatch):
    backend, task = standin.divert_numpy(monkeypatch), Task(OPERATIONS["hold"])
    given, memory = sample(task.operation, n=2), backend.memory()
    call = calls.prepare(task, memory, given, backend.dtype_name)
    driver.reset()
    for place, x in enumerate(given):
        others = [y for y, _ in other_arrays(x)] + [x[::-1], None, Scalar(1)]
        for other in others:
            with pytest.raises(ValueError, match="not the one that the call was prepared for"):
                call.run(memory, replaced(given, place, other))
    assert driver.launches == 0
    assert_close(call.run(memory, given), NUMPY.compute(task, given), 50)


def test_a_tensor_whose_storage_is_freed_is_not_launched_on(driver, monkeypatch):
    standin.divert_torch(monkeypatch)
    a = torch.ones(3, 2, 2)[1:]
    a.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="cannot read"):
        be.expm(a, engine="kernel")


def test_the_stream_is_found_without_pytorchs_private_function(driver, monkeypatch):
    standin.divert_torch(monkeypatch)
    monkeypatch.delattr(torch._C, "_cuda_getCurrentRawStream")
    streams = {0: SimpleNamespace(cuda_stream=standin.STREAM + 1)}
    monkeypatch.setattr(torch.cuda, "current_stream", streams.get)
    be.expm(torch.tensor(A))
    assert driver.stream == standin.STREAM + 1


def torch_launches(call):
    """PyTorch's own operators that would launch something: all but views and allocations."""
    with torch.profiler.profile() as profile:
        call()
    names = {x.name[len("aten::") :] for x in profile.events() if x.name.startswith("aten::")}
    views = {"as_strided", "unsqueeze", "slice", "view", "reshape", "alias", "detach", "select"}
    return {x for x in names - views if "empty" not in x and not x.startswith("_has_")}


@pytest.mark.parametrize("dt", [0.25, 2, np.float64(0.25)])
def test_a_number_for_the_time_travels_with_the_launch(driver, monkeypatch, dt):
    a, x0 = torch.tensor(A, requires_grad=True), torch.ones(3)
    b, u, ones = torch.ones(5, 3, 1), torch.ones(3, 1), torch.ones(5, 3, 3)
    uses = {
        1: lambda dt: be.discretize(a, b, dt),
        2: lambda dt: torch.autograd.grad(be.expm(a, dt), a, ones),
        3: lambda dt: be.simulate(a, x0, dt, B=b, u=u, G=b, noise=ones),
    }
    expected = {count: use(torch.tensor(float(dt))) for count, use in uses.items()}
    standin.divert_torch(monkeypatch)
    for count, use in uses.items():
        torch.testing.assert_close(use(dt), expected[count], rtol=1e-3, atol=1e-4)
        driver.reset()
        assert not torch_launches(partial(use, dt))
        assert (driver.launches, driver.other_calls) == (count, 0)
    assert torch_launches(partial(uses[1], [dt]))


@pytest.mark.falls_back
@pytest.mark.parametrize(("code", "lasting"), [(900, False), (801, True)])
def test_only_some_error_codes_disable_a_kernel_for_good(first_use, code, lasting):
    first_use.allocation_error = code
    with pytest.warns(RuntimeWarning, match="SUPPORTED"):
        be.expm(A)
    first_use.allocation_error = 0
    be.expm(A)
    assert first_use.launches == (0 if lasting else 2)


def test_the_error_codes_are_the_drivers():
    codes = failures.bindings("driver").CUresult
    assert codes(cuda_driver._OUT_OF_MEMORY).name == "CUDA_ERROR_OUT_OF_MEMORY"
    for code, name in cuda_driver._LASTING.items():
        assert codes(code).name == f"CUDA_ERROR_{name}"


@pytest.mark.falls_back
def test_a_jax_that_cannot_tell_the_device_is_declined_with_one_warning(
    cuda_array, launches, monkeypatch, tmp_path
):
    header = Path("xla", "ffi", "api", "c_api.h")
    (tmp_path / header).parent.mkdir(parents=True)
    text = (jax.ffi.include_dir() / header).read_text()
    (tmp_path / header).write_text(text.replace("DeviceOrdinal", "Absent"))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    monkeypatch.setattr(failures, "_advised", set())
    a = cuda_array(np.ones((1, 1), "float32"))
    with pytest.warns(RuntimeWarning, match="does not tell a kernel its device") as warnings:
        found = be.expm(a), be.expm1(a) + 1
    assert len(warnings) == 1
    assert np.allclose(found, np.e)
    with pytest.raises(ValueError, match=r"no kernel.*upgrade JAX"):
        be.expm(a, engine="kernel")
    assert not launches()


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


def test_xlas_handler_refuses_arrays_that_a_call_was_not_prepared_for(driver, monkeypatch):
    standin.divert_jax(monkeypatch)
    check_foreign_calls_are_refused("cuda")
    driver.reset()
    check_foreign_calls_are_refused("cuda")
    assert driver.launches == 2  # the two that fit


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


@pytest.mark.parametrize("shardy", ["true", pytest.param("false", marks=pytest.mark.slow)])
def test_each_device_launches_on_its_own_shard(shardy):
    program = f"""
        import sys
        sys.path += {sys.path}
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
        import sharded
        sharded.check_shared_operands_are_not_copied_for_each_page()
        if {shardy == "false"}:  # the older partitioner; test_jax.py has the newer
            sharded.check_uneven_shards()
            sharded.check_tracks_of_one_filter()
    """
    flags = "--xla_force_host_platform_device_count=4"
    in_new_process(program, XLA_FLAGS=flags, JAX_PLATFORMS="cpu", JAX_USE_SHARDY_PARTITIONER=shardy)
