"""Imports, memory, threads and the way into the kernel."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import matrices
import numpy as np
import pytest
import torch
from helpers import in_new_process
from numpy.testing import assert_array_equal

import batched_expm as be
from batched_expm._engines import cpu


@pytest.fixture
def kernel_calls(monkeypatch):
    """The arguments and the result of each call into the extension."""
    calls, real = [], cpu.extension.run

    def run(*given):
        calls.append((given, real(*given)))
        return calls[-1][1]

    monkeypatch.setattr(cpu.extension, "run", run)
    return calls


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
@pytest.mark.parametrize("t", [0.5, [0.5]], ids=["shortcut", "checked"])
def test_the_kernel_runs_on_the_callers_memory(kernel_calls, convert, t):
    a = convert(matrices.stack(50, 3)).mT
    result = be.expm(a, t)
    (_, _, _, read, _, written), done = kernel_calls[-1]
    assert done
    for view, x in (read, a), (written, result):
        assert view is x if convert is np.array else view[0] == x.data_ptr()


def test_our_copies_of_binary_interfaces_agree_with_the_frameworks_headers():
    here = Path(__file__).parent
    folders = here.parents[1] / "kernels", jax.ffi.include_dir()
    command = ["c++", "-std=c++17", "-fsyntax-only", *(f"-I{x}" for x in folders)]
    done = subprocess.run([*command, here / "layouts.cpp"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_portable_engine_never_calls_it(kernel_calls):
    a = torch.eye(3, requires_grad=True)
    be.discretize_noise(a, a, 1, engine="portable").Qd.sum().backward()
    assert a.grad.any()
    assert not kernel_calls


def test_no_framework_is_imported():
    in_new_process("""
        import sys
        be.discretize([[1]], [[1]], 1, method="kallstrom")
        assert not {"torch", "jax", "cupy", "dask", "scipy"} & set(sys.modules)
    """)


def test_without_the_extension():
    in_new_process("""
        import sys, pytest
        for name in [name for name in sys.modules if "batched_expm" in name]:
            del sys.modules[name]
        sys.modules["_batched_expm_cpu"] = None
        import batched_expm as be
        assert np.isclose(be.expm([[1.0]]), np.e)
        with pytest.raises(ValueError, match="not installed.*compiler"):
            be.expm([[1.0]], engine="kernel")
    """)


def test_self_check_reports_a_forced_build():
    program = "import runpy; runpy.run_module('batched_expm', run_name='__main__')"
    printed = in_new_process(program, BATCHED_EXPM_CPU=cpu.BUILDS[0])
    assert printed.startswith(f"batched_expm {be.__version__}\nkernel  {cpu.BUILDS[0]}")
    assert printed.count(": ok") >= 4


@pytest.mark.parametrize(
    "call",
    [
        "be.expm(a, engine='portable')",
        "be.expm(a, method='sastre')",
        "be.expm(a[0], a[:, 0, 0])",
        "be.expm_frechet(torch.from_numpy(a), a[0].tolist(), engine='portable')",
        "be.expm(on_jax, engine='portable').block_until_ready()",
    ],
)
@pytest.mark.slow
def test_scratch_stays_under_128_mb(call):
    in_new_process(f"""
        {"import torch" if "torch" in call else ""}
        a = np.random.default_rng(0).random((600_000, 6, 6), dtype="float32")
        if {"jax" in call}:
            import jax
            on_jax = jax.device_put(a)
            be.expm(on_jax[:9], engine="portable")
        before = peak()
        {call}
        growth = peak() - before
        assert growth < {2 if "frechet" in call else 1} * a.nbytes + 128 * 2**20, growth
    """)


@pytest.mark.parametrize(
    ("setup", "limit", "extra"),
    [
        ("", "", min(1, len(os.sched_getaffinity(0)) - 1)),
        ("", "1", 0),
        ("os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])", "", 0),
    ],
)
def test_threads_respect_limits(setup, limit, extra):
    program = f"""
        import os
        {setup}
        before = len(os.listdir("/proc/self/task"))
        be.expm(np.ones((100_000, 4, 4)))
        print(len(os.listdir("/proc/self/task")) - before)
    """
    assert min(1, int(in_new_process(program, OMP_NUM_THREADS=limit))) == extra


def test_fork_while_the_pool_is_busy():
    in_new_process("""
        import os, threading
        a = np.random.default_rng(0).standard_normal((20_000, 4, 4))
        expected, stop = be.expm(a), threading.Event()

        def keep_busy():
            while not stop.is_set():
                be.expm(a)

        threading.Thread(target=keep_busy).start()
        try:
            for _ in range(10):
                if (child := os.fork()) == 0:
                    os._exit(int(not np.array_equal(be.expm(a), expected)))
                assert os.waitpid(child, 0)[1] == 0
        finally:
            stop.set()
    """)


def test_callers_in_many_threads_agree():
    a = matrices.stack(5_000, 5)
    with ThreadPoolExecutor(6) as pool:
        for found in pool.map(be.expm, [a] * 60):
            assert_array_equal(found, be.expm(a))


def test_python_runs_on_while_the_kernel_does():
    """With switching off, the main thread only gets the lock that the kernel lets go of."""
    in_new_process("""
        import sys, threading
        a, finished = np.broadcast_to(np.eye(8), (400_000, 8, 8)), []
        be.expm(a[0])
        sys.setswitchinterval(1000)
        threading.Thread(target=lambda: finished.append(be.expm(a))).start()
        assert not finished
    """)


@pytest.mark.parametrize(
    "call",
    [
        "be.expm(np.broadcast_to(1e30 * spin(3), (3_000_000, 3, 3)))",
        "be.expm(np.broadcast_to(1e200 * spin(700), (2, 700, 700)), engine='kernel')",
        "be.phi(np.broadcast_to(1e30 * spin(4), (500, 4, 4)), k=1000)",
        "be.propagate(np.broadcast_to(0.1 * spin(200), (100_000, 200, 200)), np.ones(200))",
        "be.kalman_filter(np.eye(60), np.eye(60), np.ones((60, 60)), np.eye(60),"
        " np.zeros((5_000, 60)), np.zeros(60), np.eye(60))",
        "be.kalman_filter([[1]], 1, np.ones((1500, 1)), np.eye(1500) + 0.5,"
        " np.where(np.eye(40, 1500), np.nan, 0), 0, 1)",
    ],
)
def test_ctrl_c_is_answered_and_the_pool_lives_on(call):
    """The handler itself uses the kernel, in the middle of the call that it then stops."""
    in_new_process(f"""
        import pytest, signal, time
        spin = lambda n: np.eye(n, k=1) - np.eye(n, k=-1)
        a = np.random.default_rng(0).standard_normal((30_000, 5, 5))
        expected, seen = be.expm(a), []

        def handler(*_):
            seen.append((time.process_time(), np.array_equal(be.expm(a), expected)))
            raise KeyboardInterrupt

        signal.signal(signal.SIGPROF, handler)
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, 0.1)
        with pytest.raises(KeyboardInterrupt):
            {call}
        # In processor time, which a busy machine does not stretch.
        assert time.process_time() - start < be._engines.cpu.extension.threads()
        assert seen[0][1]
        assert np.array_equal(be.expm(a), expected)
    """)


@pytest.mark.parametrize("engine", ["kernel", "portable"])
def test_many_columns_take_little_scratch(engine):
    in_new_process(f"""
        a, b = np.eye(3, dtype="f4"), np.ones((3, 3_000_000), "f4")
        before = peak()
        assert np.allclose(be.discretize(a, b, 1, engine="{engine}").Bd[:, -1], np.e - 1)
        assert peak() - before < 2 * b.nbytes
    """)


def test_eager_tensors_leave_dynamo_alone():
    in_new_process("""
        import sys, torch
        a = torch.eye(2, requires_grad=True)
        be.cont2discrete((a, a, a, a), 0.5, "foh")[1].sum().backward()
        assert "torch._dynamo" not in sys.modules
    """)


@pytest.mark.slow
def test_named_results_survive_export_to_a_new_process(tmp_path):
    in_new_process(f"""
        import torch

        class Model(torch.nn.Module):
            def forward(self, a):
                return be.discretize_noise(a, a, 2.0), be.expm_frechet(a, a)

        torch.export.save(torch.export.export(Model(), (torch.eye(2),)), "{tmp_path}/model.pt2")
    """)
    in_new_process(f"""
        import batched_expm.compat.torch, torch
        noise, frechet = torch.export.load("{tmp_path}/model.pt2").module()(-torch.eye(2))
        assert np.allclose([noise.Qd[0, 0], frechet.frechet[1, 1]], [np.expm1(-4) / 2, -1 / np.e])
    """)


def test_the_gradient_of_a_shared_time_does_not_depend_on_the_threads():
    a, t = torch.randn(200_000, 2, 2, generator=torch.Generator().manual_seed(0)), torch.tensor(0.5)
    found, before = set(), torch.get_num_threads()
    for threads in 1, 2, 3:
        torch.set_num_threads(threads)
        found.add(torch.autograd.grad(be.expm(a, t.requires_grad_()), t, a)[0].item())
    torch.set_num_threads(before)
    assert len(found) == 1
