"""Whole jobs in float32, beside the recipes that users write with their framework's own expm."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import matrices
import numpy as np
import torch
from timing import Case, Timer

import batched_expm as be

IN_TORCH, IN_JAX = (torch, torch.linalg.matrix_exp), (jnp, jax.scipy.linalg.expm)


def settling(pages: int, n: int) -> np.ndarray:
    """Stable systems with 1-norms of about 4."""
    a = matrices.gaussian((pages, n, n), "float32")
    return 2 * a / np.linalg.norm(a, 1, axis=(1, 2), keepdims=True) - 2 * np.eye(n, dtype="float32")


def hold_recipe(xp: Any, expm: Callable, a: Any, b: Any, dt: Any) -> tuple[Any, Any]:
    n, inputs = b.shape[-2:]
    rows = xp.concatenate([a, xp.broadcast_to(b, (*a.shape[:-1], inputs))], -1)
    rows = xp.concatenate([rows, xp.zeros_like(rows[..., :inputs, :])], -2)
    whole = expm(dt[..., None, None] * rows)
    return whole[..., :n, :n], whole[..., :n, n:]


def van_loan_recipe(xp: Any, expm: Callable, a: Any, q: Any, dt: Any) -> tuple[Any, Any]:
    n = a.shape[-1]
    upper = xp.concatenate([a, xp.broadcast_to(q, a.shape)], -1)
    lower = xp.concatenate([xp.zeros_like(a), -a.mT], -1)
    whole = expm(dt[..., None, None] * xp.concatenate([upper, lower], -2))
    ad = whole[..., :n, :n]
    return ad, whole[..., :n, n:] @ ad.mT


def _samplers(n: int, pages: int, shared: bool) -> Iterator[tuple[Callable, Callable, tuple]]:
    a = settling(1, n)[0] if shared else settling(pages, n)
    dt = np.geomspace(0.01, 3, pages, dtype="float32")
    yield be.discretize, hold_recipe, (a, np.ones((n, 2), "float32"), dt)
    yield be.discretize_noise, van_loan_recipe, (a, np.eye(n, dtype="float32"), dt)


def sampling(timer: Timer) -> Iterator[Case]:
    for n, steps in (4, 65536), (16, 4096):
        for ours, recipe, given in _samplers(n, steps, shared=True):
            given = [timer.tensor(x) for x in given]
            peers = {"PyTorch": partial(recipe, *IN_TORCH, *given)}
            yield Case(f"{ours.__name__}, n = {n}, {steps} steps", partial(ours, *given), peers)


def _torch_step(function: Callable, a: Any, other: Any, dt: Any) -> Any:
    results = function(a, other, dt)
    return torch.autograd.grad(results, (a, other), [x.detach() for x in results])


def _jax_step(function: Callable, a: Any, other: Any, dt: Any) -> Any:
    results, pull_back = jax.vjp(lambda a, other: function(a, other, dt), a, other)
    return pull_back(results)


def _jax_mb(compiled: Any) -> float:
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20


def training(timer: Timer) -> Iterator[Case]:
    """Both results, and the gradients in both matrices."""
    for n, pages, shared in (4, 16384, True), (4, 16384, False), (16, 1024, False), (4, 256, False):
        for ours, recipe, given in _samplers(n, pages, shared):
            label = f"{ours.__name__}, n = {n}, {pages} {'steps' if shared else 'systems'}"
            tensors = [timer.tensor(x, requires_grad=i < 2) for i, x in enumerate(given)]
            mine, theirs = (
                partial(_torch_step, f, *tensors) for f in (ours, partial(recipe, *IN_TORCH))
            )
            value = partial(ours, *(x.detach() for x in tensors))
            cost = timer.race(Case(label, mine, {"value": value}))
            note = f"{cost['ours'] / cost['value']:.1f} times the value; "
            note += (
                f"peak {timer.peak_mb(mine):.1f} MB against PyTorch's {timer.peak_mb(theirs):.1f}"
            )
            arrays = [timer.jax_array(x) for x in given]
            compiled, in_jax = (
                jax.jit(partial(_jax_step, f)).lower(*arrays).compile()
                for f in (ours, partial(recipe, *IN_JAX))
            )
            peers = {"PyTorch": theirs, "JAX": partial(in_jax, *arrays)}
            yield Case(label, mine, peers, note)
            if shared or n > 4:
                note = f"peak {_jax_mb(compiled):.1f} MB against JAX's {_jax_mb(in_jax):.1f}"
                yield Case(f"{label}, under jit", partial(compiled, *arrays), peers, note)


def _times(m: Any, x: Any) -> Any:
    """Column by column, which XLA compiles better than a small product."""
    return sum(x[..., j, None] * m[..., j] for j in range(m.shape[-1]))


def _jax_factor(a: Any, g: Any, dt: Any) -> tuple[Any, Any]:
    ad, qd = van_loan_recipe(*IN_JAX, a, g @ g.T, dt)
    return ad, jnp.linalg.cholesky(qd)


def _jax_recurrence(ad: Any, x0: Any, drive: Any) -> Any:
    """With time as the first axis, which suits `scan`."""
    return jax.lax.scan(lambda x, at: (_times(at[0], x) + at[1],) * 2, x0, (ad, drive))[1]


def _jax_study(a: Any, x0: Any, dt: Any, g: Any, noise: Any) -> Any:
    ad, gd = _jax_factor(a, g, dt)
    return jax.lax.scan(lambda x, drive: (_times(ad, x) + drive,) * 2, x0, _times(gd, noise))[1]


def simulation(timer: Timer) -> Iterator[Case]:
    def in_jax(function: Callable, *given: np.ndarray) -> dict[str, Callable]:
        return {"JAX": partial(jax.jit(function), *map(timer.jax_array, given))}

    def draws(*shape: int) -> np.ndarray:
        return matrices.gaussian(shape, "float32")

    for n, steps in (4, 16384), (16, 1024):
        given = settling(1, n)[0], draws(n, 1), np.geomspace(0.01, 1, steps, dtype="float32")
        ours = partial(be.discretize_diffusion, *map(timer.native, given))
        label = f"discretize_diffusion, n = {n}, {steps} steps"
        yield Case(label, ours, in_jax(_jax_factor, *given))
    for tracks, steps in (64, 4096), (1, 65536):
        ad = be.expm(settling(tracks * steps, 4), 0.1).reshape(tracks, steps, 4, 4)
        x0, drive = draws(tracks, 4), draws(tracks, steps, 4)
        ours = partial(be.propagate, *map(timer.native, (ad, x0, drive)))
        peers = in_jax(_jax_recurrence, ad.swapaxes(0, 1), x0, drive.swapaxes(0, 1))
        yield Case(f"propagate, n = 4, {tracks} x {steps} steps", ours, peers)
    for n in 4, 8:
        a, x0, g, noise = settling(32768, n), draws(32768, n), draws(n, 1), draws(32768, 60, n)
        start = map(timer.native, (a, x0))
        ours = partial(be.simulate, *start, 0.25, G=timer.native(g), noise=timer.native(noise))
        peers = in_jax(_jax_study, a, x0, np.float32(0.25), g, noise.swapaxes(0, 1))
        yield Case(f"simulate, n = {n}, 32768 systems x 60 steps", ours, peers)
