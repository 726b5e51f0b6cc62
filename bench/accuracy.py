"""Errors of the four methods and three peers: python bench/accuracy.py [--plot FILE]."""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.scipy.linalg
import logarithms
import matrices
import numpy as np
import reference
import scipy.linalg
import torch

import batched_expm as be

PEERS: dict[str, Callable] = {
    "SciPy": scipy.linalg.expm,
    "PyTorch": lambda a: torch.linalg.matrix_exp(torch.from_numpy(a)).numpy(),
    "JAX": jax.scipy.linalg.expm,
}
OURS: dict[str, Callable] = {
    "default, kernel": partial(be.expm, engine="kernel"),
    "default, portable": partial(be.expm, engine="portable"),
    "Källström": partial(be.expm, method="kallstrom"),
    "Sastre": partial(be.expm, method="sastre"),
    "Johnson": partial(be.expm, method="johnson"),
}


def errors(
    contenders: dict[str, Callable], cases: list[np.ndarray], precision: str
) -> dict[str, np.ndarray]:
    """In roundoffs, at least 1; a result that is not finite counts as having no digit right."""
    cases = [matrices.rounded(a, precision) for a in cases]
    pairs = [(a, reference.expm(a)) for a in cases]
    worst = 2 / np.finfo(precision).eps
    return {
        name: np.clip([reference.roundoffs(expm(a), truth) for a, truth in pairs], 1, worst)
        for name, expm in contenders.items()
    }


def worst_entries(contenders: dict[str, Callable], precision: str) -> dict[str, float]:
    """The largest relative error of any entry on positive systems, in roundoffs."""
    worst = dict.fromkeys(contenders, 0.0)
    for n in 4, 9, 16, 40:
        for unit in matrices.positive_systems(n).values():
            for norm in 0.001, 0.3, 10:
                a = matrices.rounded(unit * norm / np.linalg.norm(unit, 1), precision)
                truth = reference.expm(a)
                for name, expm in contenders.items():
                    worst[name] = max(worst[name], reference.entry_roundoffs(expm(a), truth))
    return worst


def geometric_mean(x: np.ndarray) -> float:
    return float(np.exp(np.log(x).mean()))


def plot(found: dict[str, dict[str, np.ndarray]], path: str) -> None:
    """A performance profile, like figure 1 of Sastre et al."""
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    factors = np.linspace(1, 8, 71)
    for panel, (precision, table) in zip(panels, found.items(), strict=True):
        best = np.min(list(table.values()), axis=0)
        for name, error in table.items():
            shares = (error <= factors[:, None] * best).mean(1)
            panel.plot(factors, shares, "--" if name in PEERS else "-", label=name)
        panel.set(title=precision, xlabel="factor over the least error of all", ylim=(0, 1.01))
    panels[0].set_ylabel("share of matrices within that factor")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="also draw the performance profile")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = list(matrices.gallery().values())
    found = {
        precision: errors(OURS | PEERS, cases, precision) for precision in ("float32", "float64")
    }
    print(f"{len(cases)} matrices; mean, worst, and share at least as accurate as SciPy")
    for name in OURS | PEERS:
        cells = []
        for table in found.values():
            error, share = table[name], (table[name] <= table["SciPy"]).mean()
            cells += [f"{geometric_mean(error):.1f}", f"{error.max():.0f}", f"{share:.0%}"]
        print(f"| {name} |", " | ".join(cells), "|")
    contenders = {name: expm for name, expm in OURS.items() if "default" in name} | PEERS
    entries = [worst_entries(contenders, precision) for precision in found]
    print("\nThe worst entry on positive systems, in float32 and float64")
    for name in contenders:
        print(f"| {name} |", " | ".join(f"{table[name]:.2g}" for table in entries), "|")
    logarithms.print_accuracy()
    if arguments.plot:
        plot(found, arguments.plot)


if __name__ == "__main__":
    main()
