"""Time loops in float32, beside the lines of PyTorch and the compiled JAX that users write."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import matrices
import numpy as np
import torch
from jobs import settling
from timing import Case, Timer

import batched_expm as be


def _draws(*shape: int) -> np.ndarray:
    return matrices.gaussian(shape, "float32")


def _with_gradient(function: Callable, learnt: int, *given: Any) -> Any:
    result = function(*given)
    return torch.autograd.grad(result, given[:learnt], result.detach())


def _cases(
    timer: Timer,
    label: str,
    functions: Sequence[Callable],
    arguments: Sequence[Sequence[np.ndarray]],
    learnt: int,
    peer: str = "PyTorch",
) -> Iterator[Case]:
    """Ours and the peer's, each on its own arguments: the value, and with it some gradients."""
    values, steps = [], []
    for function, given in zip(functions, arguments, strict=True):
        leaves = [timer.tensor(x, requires_grad=i < learnt) for i, x in enumerate(given)]
        values.append(partial(function, *(x.detach() for x in leaves)))
        steps.append(partial(_with_gradient, function, learnt, *leaves))
    yield Case(label, values[0], {peer: values[1]})
    cost = timer.race(Case(label, steps[0], {"value": values[0]}))
    note = f"{cost['ours'] / cost['value']:.1f} times the value"
    yield Case(f"{label}, with gradient", steps[0], {peer: steps[1]}, note)


def layers(timer: Timer) -> Iterator[Case]:
    """A selective state-space layer, whose arrays are (batch, time, channel, state)."""
    from mambapy.pscan import pscan

    rates, b = -0.5 - abs(_draws(64, 16)), _draws(2, 512, 1, 16)
    steps = 0.01 + abs(_draws(2, 512, 64, 1)) / 20

    def hold(rates: Any, b: Any, dt: Any) -> Any:
        return be.discretize(rates[..., None, None], b[..., None, None], dt).Bd

    def hold_by_hand(rates: Any, b: Any, dt: Any) -> Any:
        x = dt * rates
        _, bd = torch.exp(x), torch.expm1(x) * (b / rates)
        return bd

    def layer(ad: Any, drive: Any, c: Any) -> Any:
        return be.propagate(ad[..., None, None], 0, drive[..., None], axis=1)[..., 0] @ c

    def wide_hold(rates: Any, b: Any, dt: Any) -> Any:
        return be.discretize(rates[:, None, None], b[:, None], dt).Bd

    def wide_hold_by_hand(rates: Any, b: Any, dt: Any) -> Any:
        return (torch.expm1(dt * rates) / rates)[..., None] * b

    yield from _cases(timer, "diagonal hold", (hold, hold_by_hand), [(rates, b, steps)] * 2, 3)
    given = np.exp(steps * rates), _draws(2, 512, 64, 16), b.swapaxes(-1, -2)
    functions = layer, lambda ad, drive, c: pscan(ad, drive) @ c
    yield from _cases(timer, "scan and readout", functions, [given] * 2, 3, "pscan")
    b = matrices.gaussian((32, 32), "complex64")
    given, functions = (b[0], b, abs(_draws(512, 32))), (wide_hold, wide_hold_by_hand)
    yield from _cases(timer, "complex diagonal hold, 32 inputs", functions, [given] * 2, 3)


def studies(timer: Timer) -> Iterator[Case]:
    """Many paths of one system. The loop by hand has time first, and our Ad and Qd."""

    def study(a: Any, g: Any, noise: Any) -> Any:
        return be.simulate(a, 0, 0.1, G=g, noise=noise)

    def study_by_hand(a: Any, g: Any, noise: Any) -> Any:
        ad, qd = be.discretize_noise(a, g @ g.mT, 0.1)
        x, states = torch.zeros_like(noise[0]), []
        for push in noise @ torch.linalg.cholesky(qd).mT:
            states.append(x := torch.addmm(push, x, ad.mT))
        return torch.stack(states)

    for n in 2, 4, 8, 16, 64:
        system, paths = (settling(1, n)[0], np.eye(n, dtype="float32")), 2**15 // n
        arguments = (*system, _draws(paths, 64, n)), (*system, _draws(64, paths, n))
        label = f"simulate, n = {n}, {paths} paths x 64 steps"
        yield from _cases(timer, label, (study, study_by_hand), arguments, 2)


def _scanned_filter(ad: Any, qd: Any, c: Any, r: Any, y: Any, x0: Any, p0: Any) -> Any:
    """The log-likelihood of one track, without a constant. XLA is faster on small sums than `@`."""

    def product(a: Any, b: Any) -> Any:
        return a @ b if len(p0) > 7 else (a[:, :, None] * b[None]).sum(1)

    def step(state: Any, given: Any) -> Any:
        ad, qd, value = given
        x, p = product(ad, state[0]), product(product(ad, state[1]), ad.T) + qd
        cross, miss = product(c, p), value[:, None] - product(c, x)
        s = product(cross, c.T) + r
        inverse = 1 / s if len(r) == 1 else jnp.linalg.inv(s)
        volume = jnp.log(s[0, 0]) if len(r) == 1 else jnp.linalg.slogdet(s)[1]
        gain, distance = product(cross.T, inverse), (miss * product(inverse, miss)).sum()
        return (x + product(gain, miss), p - product(gain, cross)), -(distance + volume) / 2

    return jax.lax.scan(step, (x0[:, None], p0), (ad, qd, y))[1]


def filtering(timer: Timer) -> Iterator[Case]:
    """The likelihood with its gradients in Ad, Qd, C and R, at irregular steps and under `jit`."""
    likelihoods = (
        lambda *given: be.kalman_filter(*given).log_likelihood.sum(),
        lambda *given: jax.vmap(_scanned_filter, (0, 0, None, None, 0, None, None))(*given).sum(),
    )
    ours, theirs = (jax.jit(jax.value_and_grad(f, (0, 1, 2, 3))) for f in likelihoods)
    for n, p, tracks, steps in (
        (4, 1, 1, 10_000),
        (2, 1, 256, 256),
        (4, 1, 256, 256),
        (8, 3, 64, 256),
    ):
        eye = np.eye(n, dtype="float32")
        sampled = be.discretize_noise(settling(1, n)[0], eye, abs(_draws(tracks, steps)) / 3)
        given = *sampled, eye[:p], eye[:p, :p], _draws(tracks, steps, p), 0 * eye[0], eye
        arrays = [timer.jax_array(x) for x in given]
        label = f"kalman_filter, n = {n}, p = {p}, {tracks} x {steps} steps"
        yield Case(label, partial(ours, *arrays), {"JAX": partial(theirs, *arrays)})


def sharing(timer: Timer) -> Iterator[Case]:
    """Fits in float64 in which a peer uses what the tracks, or the sensors, have in common."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    def problem(n: int, p: int, *shape: int) -> tuple[np.ndarray, ...]:
        sampled = be.discretize_noise(settling(1, n)[0].astype(float), 1, 0.3)
        c, y = matrices.gaussian((p, n)), matrices.gaussian((*shape, p))
        return *sampled, c, np.eye(p), y, np.zeros(n), np.eye(n)

    def scanned(ad: Any, qd: Any, c: Any, r: Any, y: Any, x0: Any, p0: Any) -> Any:
        ad, qd = (jnp.broadcast_to(x, (y.shape[1], *x.shape)) for x in (ad, qd))
        return jax.vmap(lambda y: _scanned_filter(ad, qd, c, r, y, x0, p0))(y).sum()  # finds P once

    likelihoods = lambda *given: be.kalman_filter(*given).log_likelihood.sum(), scanned
    ours, theirs = (jax.jit(jax.value_and_grad(f, (0, 1, 2, 3))) for f in likelihoods)
    for n, p, tracks, steps in (6, 3, 500, 100), (13, 1, 200, 100), (4, 30, 64, 50):
        arrays = [timer.jax_array(x) for x in problem(n, p, tracks, steps)]
        label = f"one model, n = {n}, p = {p}, {tracks} x {steps} steps"
        yield Case(label, partial(ours, *arrays), {"JAX": partial(theirs, *arrays)})

    ad, qd, c, r, y, x0, p0 = given = problem(4, 50, 1000)
    y[abs(y) < 0.125] = np.nan  # a tenth, which keeps the peer from a steady state
    peer = KalmanFilter(50, 4, transition=ad, selection=p0, state_cov=qd, design=c, obs_cov=r)
    peer.bind(y)
    peer.initialize_known(x0, p0)
    peer.filter_univariate = True
    own = partial(be.kalman_filter, *map(timer.native, given))
    yield Case("value alone, n = 4, p = 50, 1 x 1000 steps", own, {"statsmodels": peer.loglike})
