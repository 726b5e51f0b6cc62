"""`logm` beside SciPy's, and beside the recipes that users write from `eig` and `eigh`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import matrices
import numpy as np
import reference
import scipy.linalg
import torch
from jobs import settling
from timing import Case, Timer

import batched_expm as be


def eig_recipe(a: torch.Tensor) -> torch.Tensor:
    values, v = torch.linalg.eig(a)
    x = (v * torch.log(values).unsqueeze(-2)) @ torch.linalg.inv_ex(v)[0]
    return x if a.is_complex() else x.real


def eigh_recipe(a: torch.Tensor) -> torch.Tensor:
    values, v = torch.linalg.eigh(a)
    return (v * torch.log(values).unsqueeze(-2)) @ v.mH


def _gradient(logm: Callable, a: torch.Tensor) -> tuple[torch.Tensor, ...]:
    return torch.autograd.grad(logm(a).square().sum(), a)


def speed(timer: Timer) -> Iterator[Case]:
    def case(label: str, a: np.ndarray, peer: str, recipe: Callable) -> Case:
        x = timer.tensor(a)
        label = f"{a.dtype} {a.shape} {label}".strip()
        return Case(label, partial(be.logm, x), {peer: partial(recipe, x)})

    for n in 3, 4, 8, 16, 32:
        for dtype in "float32", "float64":
            yield case(
                "", be.expm(settling(2**17 // n**2, n).astype(dtype), 0.5), "eig", eig_recipe
            )
    g = matrices.gaussian((2**14, 3, 5), "float32")
    yield case("rotations", be.expm(g[..., :3] - g[..., :3].mT), "eig", eig_recipe)
    yield case("covariances", g @ g.mT, "eigh", eigh_recipe)
    x = timer.tensor(be.expm(settling(2**13, 4), 0.5), requires_grad=True)
    ours, theirs = (partial(_gradient, f, x) for f in (be.logm, eig_recipe))
    yield Case(f"float32 {tuple(x.shape)} with gradient", ours, {"eig": theirs})
    if timer.device == "cpu":
        a = be.expm(settling(100, 3).astype("float64"), 0.5)
        yield Case(
            f"float64 {a.shape}", partial(be.logm, a), {"SciPy": partial(scipy.linalg.logm, a)}
        )


def print_accuracy() -> None:
    """SciPy's works in double precision whatever comes, so its result is rounded."""
    contenders: dict[str, Callable] = {
        "kernel": partial(be.logm, engine="kernel"),
        "portable": partial(be.logm, engine="portable"),
        "SciPy": scipy.linalg.logm,
        "eig": lambda a: eig_recipe(torch.from_numpy(a)).numpy(),
        "eigh": lambda a: eigh_recipe(torch.from_numpy(a)).numpy(),
    }
    for precision in "float32", "float64":
        worst: dict[str, dict[str, float]] = {}
        for n in 2, 3, 4, 8, 16:
            for kind, a in matrices.with_logarithms(n, precision).items():
                truth = reference.Logarithm(a, turn=0.01 * ("-1" in kind))
                row, condition = worst.setdefault(kind, {}), truth.condition()
                for name, logm in contenders.items():
                    if name != "eigh" or kind.startswith("covariance"):
                        with warnings.catch_warnings(action="ignore"):
                            error = reference.roundoffs(logm(a).astype(a.dtype), truth.value)
                        row[name] = max(row.get(name, 0), error / condition)
        print("\nThe logarithm's worst error, in roundoffs times the condition number\n")
        print(f"| {precision} | {' | '.join(contenders)} |\n|---|{'--:|' * len(contenders)}")
        for kind, row in worst.items():
            cells = [f"{row[name]:.2g}" if name in row else "" for name in contenders]
            print(f"| {kind} | {' | '.join(cells)} |")
