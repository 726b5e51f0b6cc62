"""Fit the rates of a continuous-time Markov chain that is seen only at irregular times, in JAX."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import batched_expm as be

# The rate from the row's state to the column's.
TRUTH = np.array([[0, 1.0, 0.2], [0.5, 0, 0.8], [0.3, 1.5, 0]])
JUMPS = ~np.eye(3, dtype=bool)


def observe(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Start, gap and end of each observation, by simulating every jump."""
    rng = np.random.default_rng(0)
    starts, gaps = rng.integers(3, size=count), rng.uniform(0.05, 1, count)
    states, left = starts, gaps
    while (left > 0).any():
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=(count, 3)) / TRUTH[states]
        left = left - waits.min(1)
        states = np.where(left > 0, waits.argmin(1), states)
    return starts, gaps, states


def surprise(logs: jax.Array, starts: jax.Array, gaps: jax.Array, ends: jax.Array) -> jax.Array:
    rates = jnp.exp(logs) * JUMPS
    transitions = be.expm(rates - jnp.diag(rates.sum(1)), gaps)  # one generator, many steps
    return -jnp.log(transitions[jnp.arange(len(gaps)), starts, ends]).mean()


@jax.jit
def fit(*data: jax.Array) -> jax.Array:
    def descend(logs: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return logs - 8 * jax.grad(surprise)(logs, *data), jnp.exp(logs)

    return jax.lax.scan(descend, jnp.full((3, 3), -0.5), length=100)[1]


def main(plot: str) -> np.ndarray:
    path = np.asarray(fit(*observe(50_000)))[:, JUMPS]
    figure, panel = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    for (i, j), values in zip(np.argwhere(JUMPS), path.T, strict=True):
        (line,) = panel.plot(values, label=f"{i} → {j}")
        panel.axhline(TRUTH[i, j], linestyle=":", color=line.get_color())
    panel.set(xlabel="step", ylabel="rate", title="Estimates, and the truth dotted")
    figure.legend(loc="outside right center")
    figure.savefig(plot, dpi=100)
    return path[-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="markov_rates.png")
    print("fitted", main(parser.parse_args().plot).round(2), "\ntrue  ", TRUTH[JUMPS])
