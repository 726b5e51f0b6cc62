"""Fit a noisy oscillator to irregular samples, by maximum likelihood through a Kalman filter.

x'' + 2 zeta omega x' + omega^2 x = sigma w, and x is measured with known noise.
"""

import argparse

import matplotlib.pyplot as plt
import torch

import batched_expm as be

TRUTH = {"omega": 2.0, "zeta": 0.15, "sigma": 0.8}
SENSOR_VARIANCE = 0.05**2


def sampled(parameters: torch.Tensor, gaps: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Ad and Qd for every gap, in one call."""
    omega, zeta, sigma = parameters
    velocity = torch.tensor([0.0, 1.0])
    A = torch.stack([velocity, torch.stack([-(omega**2), -2 * zeta * omega])])
    return be.discretize_noise(A, sigma**2 * torch.diag(velocity), gaps)


def simulate(gaps: torch.Tensor) -> torch.Tensor:
    """Measurements of shape (steps, tracks), each track starting at rest."""
    x, positions = torch.zeros(gaps.shape[1], 2, 1), []
    for Ad, Qd in zip(*sampled(torch.tensor(list(TRUTH.values())), gaps), strict=True):
        x = Ad @ x + torch.linalg.cholesky(Qd) @ torch.randn_like(x)
        positions.append(x[:, 0, 0])
    return torch.stack(positions) + SENSOR_VARIANCE**0.5 * torch.randn_like(gaps)


def surprise(parameters: torch.Tensor, gaps: torch.Tensor, data: torch.Tensor) -> torch.Tensor:
    """The negative log-likelihood per measurement, less a constant."""
    x, P = torch.zeros(gaps.shape[1], 2, 1), torch.zeros(gaps.shape[1], 2, 2)
    total = torch.zeros(())
    for Ad, Qd, y in zip(*sampled(parameters, gaps), data[..., None, None], strict=True):
        x, P = Ad @ x, Ad @ P @ Ad.mT + Qd
        innovation, variance = y - x[:, :1], P[:, :1, :1] + SENSOR_VARIANCE
        gain = P[:, :, :1] / variance
        x, P = x + gain * innovation, P - gain @ P[:, :1]
        total = total + (innovation**2 / variance + variance.log()).mean() / 2
    return total / len(data)


def main(plot: str) -> dict[str, float]:
    torch.manual_seed(0)
    gaps = 0.02 + torch.empty(60, 100).exponential_(3)
    data = simulate(gaps)
    logs = torch.tensor([1.0, 0.5, 0.3]).log().requires_grad_()
    optimiser, path = torch.optim.Adam([logs], lr=0.1, betas=(0.7, 0.9)), []
    for step in range(80):
        optimiser.param_groups[0]["lr"] = 0.15 * 0.96**step
        optimiser.zero_grad()
        surprise(logs.exp(), gaps, data).backward()
        optimiser.step()
        path.append(logs.detach().exp())

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(gaps[:, 0].cumsum(0), data[:, 0], ".-", linewidth=0.5)
    left.set(xlabel="time", ylabel="position", title="One of 100 tracks")
    for (name, truth), values in zip(TRUTH.items(), torch.stack(path).T, strict=True):
        right.axhline(truth, linestyle=":", color=right.plot(values, label=name)[0].get_color())
    right.set(xlabel="step", title="Estimates, and the truth dotted")
    right.legend(loc="center right", bbox_to_anchor=(1, 0.65))
    figure.savefig(plot, dpi=100)
    return dict(zip(TRUTH, path[-1].tolist(), strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="kalman_fit.png")
    print("fitted", main(parser.parse_args().plot), "true", TRUTH)
