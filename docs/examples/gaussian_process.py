"""A Gaussian process through a series with gaps: its fit, standard errors, band and samples.

The series is a Matern 3/2 trend, a yearly cycle whose shape drifts slowly, and white noise.
"""

import argparse
from math import pi

import matplotlib.pyplot as plt
import torch

import batched_expm as be

TRUTH = {"trend": 1.0, "length": 1.5, "cycle": 0.7, "memory": 12.0, "noise": 0.25}  # in years
HARMONICS = 2
C = torch.tensor([1.0, 0.0] * (1 + HARMONICS), dtype=torch.float64)  # each block's first state


def model(logs: torch.Tensor, weeks: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Ad, Qd, R and P0, for samples at these whole weeks."""
    trend, length, cycle, memory, noise = logs.exp()
    rate, eye = 3**0.5 / length, torch.eye(2).to(logs)
    turn = torch.tensor([[0, -2 * pi], [2 * pi, 0]]).to(logs)
    A = [torch.stack([eye[1], torch.stack([-(rate**2), -2 * rate])])]
    Q = [4 * rate**3 * trend**2 * eye[1].diag()]
    for j in range(1, 1 + HARMONICS):
        A.append(j * turn - eye / memory)
        Q.append(2 * (cycle / j) ** 2 / memory * eye)
    A, Q = torch.stack(A), torch.stack(Q)

    # The blocks go in as a stack, which is faster than one large A, and each distinct step once.
    steps, which = weeks.diff(prepend=weeks[:1]).unique(return_inverse=True)
    Ad, Qd = be.discretize_noise(A, Q, steps[:, None].to(logs) / 52)
    Ad, Qd, P0 = map(block_diagonal, (Ad, Qd, be.stationary_covariance(A, Q)))
    return Ad[which], Qd[which], noise**2, P0


def block_diagonal(blocks: torch.Tensor) -> torch.Tensor:
    """(..., k, 2, 2) -> (..., 2k, 2k)"""
    spread = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
    return spread.flatten(-4, -3).flatten(-2)


def draw(logs: torch.Tensor, weeks: torch.Tensor, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """States and measurements from the prior."""
    Ad, Qd, R, P0 = model(logs, weeks)
    roots = torch.linalg.cholesky(torch.cat([P0[None], Qd[1:]]))  # the first step has Ad = I
    x = be.propagate(Ad, 0, (roots @ torch.randn(count, *Ad.shape[:-1], 1).to(Ad))[..., 0])
    return x, (x @ C + R.sqrt() * torch.randn(count, len(weeks)))[..., None]


def fit(weeks: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The logarithms of the parameters, and their standard errors."""

    def surprise(logs: torch.Tensor) -> torch.Tensor:
        Ad, Qd, R, P0 = model(logs, weeks)
        return -be.kalman_filter(Ad, Qd, C, R, y, 0, P0, covariances=False).log_likelihood.sum()

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = surprise(logs)
        loss.backward()
        return loss

    logs = torch.tensor([0.5, 1, 0.5, 5, 0.5]).to(y).log().requires_grad_()
    optimiser = torch.optim.LBFGS([logs], max_iter=60, line_search_fn="strong_wolfe")
    optimiser.step(closure)
    # Differences of the gradient are quicker than the exact Hessian.
    logs, slope = logs.detach(), torch.func.grad(surprise)
    moves = 1e-4 * torch.eye(len(logs)).to(logs)
    hessian = torch.stack([slope(logs + move) - slope(logs - move) for move in moves]) / 2e-4
    return logs, hessian.inverse().diag().sqrt()


def posterior(logs: torch.Tensor, weeks: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The mean and deviation of the series without its noise, and 200 samples of it."""
    Ad, Qd, R, P0 = model(logs, weeks)
    smoothed = be.kalman_smoother(Ad, Qd, C, R, y, 0, P0)
    # A draw from the prior, moved by the smoothed difference of the data from its own (Durbin and
    # Koopman, 2002). The draws miss the same entries, and so share the work on P.
    x, drawn = draw(logs, weeks, 200)
    x = x + be.kalman_smoother(Ad, Qd, C, R, y - drawn, 0, P0, covariances=False).x
    return smoothed.x @ C, (smoothed.P @ C @ C).sqrt(), x @ C


def main(plot: str) -> dict[str, torch.Tensor]:
    torch.manual_seed(0)
    weeks = torch.arange(40 * 52)
    x, y = (z[0] for z in draw(torch.tensor(list(TRUTH.values())).to(C).log(), weeks, 1))
    seen = (torch.rand(len(weeks)) < 0.6) & ((weeks // 52) % 8 != 5)  # and whole years are lost
    logs, errors = fit(weeks[seen], y[seen])
    y = y.where(seen[:, None], torch.nan)  # NaN asks for the state where nothing was measured
    mean, deviation, samples = posterior(logs, weeks, y)

    figure, axes = plt.subplots(figsize=(9, 3.2), layout="constrained")
    years, band = weeks / 52, (mean - 2 * deviation, mean + 2 * deviation)
    axes.fill_between(years, *band, alpha=0.25, label="two deviations")
    axes.plot(years, samples[:4].T, "C0", linewidth=0.5)[0].set_label("samples")
    axes.plot(years, y, "k.", markersize=2, label="data")
    axes.set(xlim=(10, 17), xlabel="year", title="Seven years of forty")
    axes.legend(ncols=3)
    figure.savefig(plot, dpi=100)
    misses = (x @ C - mean) / deviation, (samples - mean) / deviation
    return {"logs": logs, "errors": errors, "truth": misses[0], "samples": misses[1]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="gaussian_process.png")
    found = main(parser.parse_args().plot)
    for name, log, error in zip(TRUTH, found["logs"], found["errors"], strict=True):
        print(f"{name:8}{log.exp():6.2f} ± {error:3.0%}   true {TRUTH[name]}")
