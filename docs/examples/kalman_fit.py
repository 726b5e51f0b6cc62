"""Fit a noisy oscillator to irregular samples, by maximum likelihood through a Kalman filter.

x'' + 2 zeta omega x' + omega^2 x = sigma w, and x is measured with known noise.
"""

import argparse

import matplotlib.pyplot as plt
import torch

import batched_expm as be

TRUTH = {"omega": 2.0, "zeta": 0.15, "sigma": 0.8}
SENSOR_VARIANCE = 0.05**2


def system(parameters: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A and G of dx = Ax dt + G dW, for the position and the velocity."""
    omega, zeta, sigma = parameters
    velocity = torch.tensor([0.0, 1.0])
    A = torch.stack([velocity, torch.stack([-(omega**2), -2 * zeta * omega])])
    return A, sigma * velocity[:, None]


def measure(gaps: torch.Tensor) -> torch.Tensor:
    """Positions of shape (tracks, steps, 1), each track starting at rest."""
    A, G = system(torch.tensor(list(TRUTH.values())))
    positions = be.simulate(A, 0, gaps, G=G, noise=torch.randn(*gaps.shape, 2))[..., :1]
    return positions + SENSOR_VARIANCE**0.5 * torch.randn_like(positions)


def surprise(parameters: torch.Tensor, gaps: torch.Tensor, data: torch.Tensor) -> torch.Tensor:
    """The negative log-likelihood per measurement."""
    A, G = system(parameters)
    Ad, Qd = be.discretize_noise(A, G @ G.T, gaps)
    found = be.kalman_filter(Ad, Qd, [[1, 0]], [[SENSOR_VARIANCE]], data, 0, torch.zeros(2, 2))
    return -found.log_likelihood.mean()


def main(plot: str) -> dict[str, float]:
    torch.manual_seed(0)
    gaps = 0.02 + torch.empty(100, 60).exponential_(3)
    data = measure(gaps)
    logs = torch.tensor([1.0, 0.5, 0.3]).log().requires_grad_()
    optimiser, path = torch.optim.Adam([logs], lr=0.1, betas=(0.7, 0.9)), []
    for step in range(80):
        optimiser.param_groups[0]["lr"] = 0.15 * 0.96**step
        optimiser.zero_grad()
        surprise(logs.exp(), gaps, data).backward()
        optimiser.step()
        path.append(logs.detach().exp())

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(gaps[0].cumsum(0), data[0], ".-", linewidth=0.5)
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
