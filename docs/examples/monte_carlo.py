"""A Monte-Carlo study of a noisy spring whose stiffness k and damping c are uncertain.

For x'' + c x' + k x = w with unit noise, the settled variances of x and x' are 1 / (2ck) and
1 / (2c), and the two are uncorrelated. Averaged over k and c, that is the theory to meet.
"""

import argparse
from importlib import import_module

import matplotlib.pyplot as plt
import numpy as np

import batched_expm as be

MODULES = {"numpy": "numpy", "torch": "torch", "jax": "jax.numpy", "cupy": "cupy"}
STIFFNESS, DAMPING = (1.0, 4.0), (0.5, 1.5)  # both uniform
DT, STEPS = 0.25, 60


def mean_reciprocal(low: float, high: float) -> float:
    return np.log(high / low) / (high - low)


def main(backend: str, plot: str, samples: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    xp, rng = import_module(MODULES[backend]), np.random.default_rng(0)
    A = np.zeros((samples, 2, 2), "float32")
    A[:, 0, 1] = 1
    A[:, 1] = -rng.uniform(*zip(STIFFNESS, DAMPING, strict=True), (samples, 2))
    noise = rng.standard_normal((samples, STEPS, 2), "float32")

    x = be.simulate(xp.asarray(A), [0, 0], DT, G=[[0], [1]], noise=xp.asarray(noise))
    covariances = np.array((xp.einsum("sti,stj->tij", x, x) / samples).tolist())
    theory = np.diag([mean_reciprocal(*STIFFNESS), 1]) * mean_reciprocal(*DAMPING) / 2

    figure, panel = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for (i, j), name in {(0, 0): "position", (1, 1): "velocity", (0, 1): "cross term"}.items():
        (line,) = panel.plot(DT * np.arange(1, STEPS + 1), covariances[:, i, j], label=name)
        panel.axhline(theory[i, j], linestyle=":", color=line.get_color())
    panel.set(
        xlabel="time", ylabel="sample covariance", title=f"{samples:,} systems; theory dotted"
    )
    panel.legend(loc="center right", bbox_to_anchor=(1, 0.7))
    figure.savefig(plot, dpi=100)
    return covariances[-1], theory


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=MODULES, default="numpy")
    parser.add_argument("--plot", default="monte_carlo.png")
    print("sample covariance\n{}\ntheory\n{}".format(*main(**vars(parser.parse_args()))))
