"""Speed beside the fastest of SciPy, PyTorch, JAX and CuPy: python bench/speed.py [GROUP ...].

The group `sizes` also gives our time over the limit, which is the larger of a copy of the stack and
its products, sums and norms at the rate of one large product.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.scipy.linalg
import jobs
import logarithms
import loops
import matrices
import numpy as np
import scipy.linalg
import torch
from outside_peers import eigen, other_scipy
from timing import Call, Case, Timer

import batched_expm as be

REAL = ("float32", "float64")
GEMM = 1024  # the order of the product that sets the limit's rate


class Bench(Timer):
    def __init__(self, device: str, with_eigen: bool, scipy_python: str | None) -> None:
        super().__init__(device)
        self.with_eigen, self.scipy_python = with_eigen, scipy_python

    def peers(self, a: np.ndarray) -> dict[str, Call]:
        found = {
            "PyTorch": partial(torch.linalg.matrix_exp, self.tensor(a)),
            "JAX": partial(jax.scipy.linalg.expm, self.jax_array(a)),
        }
        batched = self.device == "cpu" and np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
        if len(a) > 1024 and a.shape[-1] > 1 and not batched:  # a loop over pages in Python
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
        orders = dict.fromkeys(REAL, (1, 2, 3, 4, 8, 16, 32, 64, 128, 512))
        for dtype, chosen in (orders | {"complex128": (2, 4, 16)}).items():
            square = self.native(matrices.gaussian((GEMM, GEMM), dtype))  # MKL is slow on AMD's
            for n in chosen:
                a = full_stack(n, dtype)
                case, pages = self.case(a), self.tensor(a)
                beside = {
                    "copy": partial(torch.empty_like(pages).copy_, pages),
                    "product": partial(square.dot, square, out=square.copy()),
                }
                if self.with_eigen and 1 < n <= 16:
                    beside["Eigen"] = eigen(a)
                if self.scipy_python:
                    case.peers.update(other_scipy(self.scipy_python, a))
                yield case._replace(beside=beside, multiplications=multiplications(a))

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
            note = (
                f"peak {self.peak_mb(ours):.0f} MB against PyTorch's {self.peak_mb(theirs):.0f} MB"
            )
            in_jax = jax.jit(lambda a: jax.vjp(jax.scipy.linalg.expm, a)[1](a))
            peers = {
                "PyTorch": theirs,
                "JAX": partial(in_jax, self.jax_array(full_stack(n, "float32"))),
            }
            yield Case(f"forward and backward, float32 {tuple(a.shape)}", ours, peers, note)

    sampling, training, simulation = jobs.sampling, jobs.training, jobs.simulation
    layers, studies, filtering = loops.layers, loops.studies, loops.filtering
    sharing, logarithm = loops.sharing, logarithms.speed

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


GROUPS = ["sizes", "frameworks", "stacks", "calls", "awkward", "backward"]
GROUPS += ["sampling", "training", "simulation", "layers", "studies", "filtering"]
GROUPS += ["sharing", "logarithm", "compiling"]


def gradient(expm: Callable, a: torch.Tensor) -> Any:
    return torch.autograd.grad(expm(a), a, a.detach())


def multiplications(a: np.ndarray) -> float:
    """Of our products, and for each entry those of the sums of powers, two norms and squarings."""
    n, plan = a.shape[-1], be.plan(a)
    sums = 16 if a.dtype in (np.float32, np.complex64) else 20
    real_share = 0.5 if a.dtype.kind == "c" else 1  # a real coefficient takes half of the work
    return (n > 1) * n**2 * (n * plan.products + real_share * (sums + 2 + plan.squarings)).sum()


def full_stack(n: int, dtype: str) -> np.ndarray:
    """About a million entries."""
    return matrices.stack(int(np.clip(2**20 // n**2, 4, 2**16)), n, dtype)


def columns(case: Case, times: dict[str, float], with_eigen: bool) -> dict[str, str]:
    ours, peer = times["ours"], min(case.peers, key=times.__getitem__)
    cells = {
        "ours, ms": f"{ours * 1e3:.3g}",
        "fastest peer, ms": f"{peer} {times[peer] * 1e3:.4g}",
        "speed-up": f"{times[peer] / ours:.1f}",
    }
    if "copy" in times:
        if with_eigen:
            cells["over Eigen"] = f"{times['Eigen'] / ours:.1f}" if "Eigen" in times else ""
        limit = max(times["copy"], times["product"] * case.multiplications / GEMM**3)
        cells["ours / limit"] = f"{ours / limit:.1f}"
    return cells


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
    parser.add_argument("--eigen", action="store_true", help="add Eigen's exp to `sizes`")
    parser.add_argument("--scipy", metavar="PYTHON", help="add that interpreter's SciPy to `sizes`")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - {*GROUPS, "sweep"}:
        parser.error(f"no such group: {', '.join(unknown)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and CUDA builds of PyTorch, JAX and CuPy")
    jax.config.update("jax_enable_x64", True)
    bench = Bench(arguments.device, arguments.eigen, arguments.scipy)
    for group in arguments.groups or GROUPS:
        ratios = {}
        for case in getattr(bench, group)():
            cells = columns(case, bench.race(case), arguments.eigen)
            if not ratios:
                print(f"\n| {group} | {' | '.join(cells)} |\n|---|{'--:|' * len(cells)}")
            ratios[case.label] = float(cells["speed-up"])
            label = f"{case.label}; {case.note}" if case.note else case.label
            print(f"| {label} | {' | '.join(cells.values())} |", flush=True)
        if group == "sizes" and arguments.plot:
            plot(ratios, arguments.plot)


if __name__ == "__main__":
    main()
