"""Speed beside the fastest of SciPy, PyTorch, JAX and CuPy: python bench/speed.py [GROUP ...].

Each contender gets arrays of its own kind and all cores. Times are the best of several runs,
taken in turns so that a slow spell of the machine hits all alike.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.scipy.linalg
import matrices
import numpy as np
import scipy.linalg
import torch

import batched_expm as be

Call = Callable[[], Any]
REAL = ("float32", "float64")


class Case(NamedTuple):
    label: str
    ours: Call
    peers: dict[str, Call]
    note: str = ""


class Bench:
    def __init__(self, device: str) -> None:
        self.device = device
        self.tensor = partial(torch.tensor, device=device)
        self.jax_array = partial(jax.device_put, device=jax.devices(device)[0])
        self.native: Callable = np.asarray
        if device == "cuda":
            import cupy

            self.native = cupy.asarray

    def finish(self, result: Any) -> None:
        """Wait for the work, which JAX and GPUs only queue."""
        if isinstance(result, jax.Array):
            result.block_until_ready()
        elif self.device == "cuda":
            torch.cuda.synchronize()  # of the whole device, so CuPy's stream too

    def seconds(self, call: Call) -> float:
        time.sleep(0.02)  # for the last contender's threads to go to sleep
        times: list[float] = []
        while len(times) < 2 or sum(times) < 0.05:
            start = time.perf_counter()
            self.finish(call())
            times.append(time.perf_counter() - start)
        return min(times)

    def race(self, case: Case) -> tuple[float, str, float]:
        """Our time, and the name and time of the fastest peer."""
        times = dict.fromkeys(["ours", *case.peers], np.inf)
        for turn in range(3):
            time.sleep(0.1)  # the threads of SciPy's BLAS spin for this long
            fastest = min(times[name] for name in case.peers)
            for name, call in ({"ours": case.ours} | case.peers).items():
                # One timing can be a stall, so only two rule a peer out.
                if turn < 2 or name == "ours" or times[name] < 3 * fastest:
                    times[name] = min(times[name], self.seconds(call))
        name = min(case.peers, key=times.__getitem__)
        return times["ours"], name, times[name]

    def peers(self, a: np.ndarray) -> dict[str, Call]:
        found = {
            "PyTorch": partial(torch.linalg.matrix_exp, self.tensor(a)),
            "JAX": partial(jax.scipy.linalg.expm, self.jax_array(a)),
        }
        if len(a) > 1024 and a.shape[-1] > 1:  # the other two loop over pages in Python
            return found
        if self.device == "cpu":
            return found | {"SciPy": partial(scipy.linalg.expm, a)}
        from cupyx.scipy.linalg import expm

        pages = self.native(a)
        return found | {"CuPy": lambda: [expm(page) for page in pages]}

    def case(
        self,
        a: np.ndarray,
        label: str = "",
        expm: Callable = be.expm,
        convert: Callable | None = None,
    ) -> Case:
        ours = partial(expm, (convert or self.native)(a))
        return Case(f"{a.dtype} {a.shape} {label}".strip(), ours, self.peers(a))

    def sizes(self) -> Iterator[Case]:
        for dtype in REAL:
            for n in 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256, 512:
                yield self.case(full_stack(n, dtype))
        for n in 2, 4, 16:
            yield self.case(full_stack(n, "complex128"))

    def frameworks(self) -> Iterator[Case]:
        portable = partial(be.expm, engine="portable")
        for n in 4, 16:
            a = full_stack(n, "float32")
            yield self.case(a, "as a tensor", convert=self.tensor)
            yield self.case(a, "under jax.jit", jax.jit(be.expm), self.jax_array)
        for n in 2, 4, 16, 64:
            for dtype in REAL:
                a = full_stack(n, dtype)
                yield self.case(a, "as a tensor, portable", portable, self.tensor)

    def stacks(self) -> Iterator[Case]:
        for n in 1, 2, 4:
            for pages in 1, 100, 3_000, 10_000, 1_000_000:
                yield self.case(matrices.stack(pages, n))
        for n in 32, 130, 512:
            yield self.case(matrices.stack(1, n))

    def calls(self) -> Iterator[Case]:
        """One small page, where the cost per call is all, beside each library's own."""

        for n in 1, 2, 8:
            a = matrices.stack(1000, n)
            tensor, page = self.tensor(a[0], requires_grad=True), self.jax_array(a[0])
            pytorch, in_jax = ("PyTorch", torch.linalg.matrix_exp), ("JAX", jax.scipy.linalg.expm)
            for label, (name, theirs), wrap, x in [
                ("tensor", pytorch, None, tensor.detach()),
                ("tensor, with gradient", pytorch, lambda f: partial(gradient, f), tensor),
                ("JAX array", in_jax, None, page),
                ("under jax.jit", in_jax, jax.jit, page),
                (
                    "1000 steps of lax.map",
                    in_jax,
                    lambda f: jax.jit(partial(jax.lax.map, f)),
                    self.jax_array(a),
                ),
            ]:
                ours, peer = (partial(wrap(f) if wrap else f, x) for f in (be.expm, theirs))
                yield Case(f"float64 ({n}, {n}), {label}", ours, {name: peer})

    def awkward(self) -> Iterator[Case]:
        a = full_stack(4, "float32")
        decay = np.diag(np.float32([88, 95, 100, 300]))
        yield self.case(a / 30 - decay, "with subnormal results")
        a[0] = -1e30 * decay
        yield self.case(a, "with one very stiff page")
        weights = self.tensor(full_stack(8, "float32")[:2048], requires_grad=True)
        data = self.tensor(matrices.gaussian((2048, 8, 32), "float32"))

        def train(expm: Callable) -> Any:
            return torch.autograd.grad((expm(weights) @ data).tanh().square().mean(), weights)

        peers = {"PyTorch": partial(train, torch.linalg.matrix_exp)}
        yield Case("training step, (2048, 8, 8)", partial(train, be.expm), peers)

    def backward(self) -> Iterator[Case]:
        for n in 3, 8, 32, 128:
            a = self.tensor(full_stack(n, "float32"), requires_grad=True)
            ours, theirs = (partial(gradient, f, a) for f in (be.expm, torch.linalg.matrix_exp))
            note = f"peak {self.peak_mb(ours):.0f} MB against {self.peak_mb(theirs):.0f} MB"
            yield Case(
                f"forward and backward, float32 {tuple(a.shape)}", ours, {"PyTorch": theirs}, note
            )

    def peak_mb(self, call: Call) -> float:
        """The most tensor memory that a call holds at once."""
        if self.device == "cuda":
            torch.cuda.reset_peak_memory_stats()
            before = torch.cuda.memory_allocated()
            call()
            return (torch.cuda.max_memory_allocated() - before) / 2**20
        with torch.profiler.profile(profile_memory=True) as profile:
            call()
        events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
        return (
            np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()
            / 2**20
        )

    def sampling(self) -> Iterator[Case]:
        for n in 4, 16:
            a = matrices.stack(1, n)[0] - np.eye(n)
            b, q = np.ones((n, 2)), np.eye(n)
            blocks = np.block([[a, b], [np.zeros((2, n + 2))]]), np.block([[a, q], [0 * a, -a.T]])
            steps = np.geomspace(0.01, 3, 2**20 // n**2)
            for function, m, block in zip(
                (be.discretize, be.discretize_noise), (b, q), blocks, strict=True
            ):
                *given, whole = (self.tensor(x, dtype=torch.float32) for x in (a, m, steps, block))

                def recipe(whole: torch.Tensor = whole, dt: torch.Tensor = given[2]) -> Any:
                    return torch.linalg.matrix_exp(whole * dt[:, None, None])

                label = f"{function.__name__}, float32, n = {n}, {len(steps)} steps"
                yield Case(label, partial(function, *given), {"PyTorch": recipe})

    def compiling(self) -> Iterator[Case]:
        a = self.jax_array(matrices.stack(64, 4, "float32"))

        def build(expm: Callable, transform: Callable) -> None:
            jax.clear_caches()
            jax.jit(transform(lambda a: expm(a).sum())).lower(a).compile()

        for engine in "auto", "portable":
            for name, transform in ("jit", lambda f: f), ("jit of grad", jax.grad):
                ours = partial(build, partial(be.expm, engine=engine), transform)
                peers = {"JAX": partial(build, jax.scipy.linalg.expm, transform)}
                yield Case(f"tracing and compiling {name}, {engine}", ours, peers)

    def sweep(self) -> Iterator[Case]:
        for n in range(1, 131):
            for pages in 1, 5, max(20, 2**17 // n**2):
                yield self.case(matrices.stack(pages, n))


GROUPS = ["sizes", "frameworks", "stacks", "calls", "awkward", "backward", "sampling", "compiling"]


def gradient(expm: Callable, a: torch.Tensor) -> Any:
    return torch.autograd.grad(expm(a), a, a.detach())


def full_stack(n: int, dtype: str) -> np.ndarray:
    """About a million entries."""
    return matrices.stack(int(np.clip(2**20 // n**2, 4, 2**16)), n, dtype)


def plot(ratios: dict[str, float], path: str) -> None:
    """The speed-up against n, from the group `sizes`."""
    import matplotlib.pyplot as plt

    figure, panel = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    for dtype in REAL:
        points = {int(k.split()[-1][:-1]): v for k, v in ratios.items() if k.startswith(dtype)}
        panel.loglog(list(points), list(points.values()), "o-", label=dtype)
    panel.axhline(1, color="gray", linestyle=":")
    panel.set(xlabel="order n", ylabel="speed-up over the fastest peer")
    for axis, ticks in (panel.xaxis, 2 ** np.arange(10)), (panel.yaxis, [0.5, 1, 2, 5, 10, 20, 50]):
        axis.set_ticks(ticks, map(str, ticks))
    panel.minorticks_off()
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {GROUPS}, or sweep")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--plot", metavar="FILE", help="draw the group `sizes`")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - {*GROUPS, "sweep"}:
        parser.error(f"no such group: {', '.join(unknown)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and CUDA builds of PyTorch, JAX and CuPy")
    jax.config.update("jax_enable_x64", True)
    bench = Bench(arguments.device)
    for group in arguments.groups or GROUPS:
        print(f"\n| {group} | ours, ms | fastest peer, ms | speed-up |\n|---|--:|--:|--:|")
        ratios = {}
        for case in getattr(bench, group)():
            ours, peer, theirs = bench.race(case)
            ratios[case.label] = theirs / ours
            label = f"{case.label}; {case.note}" if case.note else case.label
            print(
                f"| {label} | {ours * 1e3:.3g} | {peer} {theirs * 1e3:.4g} | {theirs / ours:.1f} |",
                flush=True,
            )
        if group == "sizes" and arguments.plot:
            plot(ratios, arguments.plot)


if __name__ == "__main__":
    main()
