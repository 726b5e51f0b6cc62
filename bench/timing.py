"""How the benchmarks time a case.

Each contender gets arrays of its own kind and all cores. Times are the best of several runs,
taken in turns so that a slow spell of the machine hits all alike.
"""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import torch

Call = Callable[[], Any]


class Case(NamedTuple):
    label: str
    ours: Call
    peers: dict[str, Call]
    note: str = ""
    beside: Mapping[str, Call] = {}  # timed too, but not as peers
    multiplications: float = 0  # and additions, in pairs, that our method needs


class Timer:
    """Arrays on one device, and times there."""

    def __init__(self, device: str) -> None:
        self.device = device
        self.tensor = partial(torch.tensor, device=device)
        self.jax_array = partial(jax.device_put, device=jax.devices(device)[0])
        self.native: Callable = np.asarray
        if device == "cuda":
            import cupy

            self.native = cupy.asarray

    def finish(self, result: Any) -> None:
        """Wait for the work, which JAX and GPUs only queue."""
        first = result[0] if isinstance(result, tuple) else result
        if isinstance(first, jax.Array):
            first.block_until_ready()
        elif self.device == "cuda":
            torch.cuda.synchronize()  # of the whole device, so CuPy's stream too

    def seconds(self, call: Call) -> float:
        time.sleep(0.02)  # for the last contender's threads to go to sleep
        times: list[float] = []
        while len(times) < 2 or sum(times) < 0.05:
            start = time.perf_counter()
            self.finish(call())
            times.append(time.perf_counter() - start)
        return min(times)

    def race(self, case: Case) -> dict[str, float]:
        """The times of "ours", of each peer, and of the case's other columns."""
        calls = {"ours": case.ours} | case.peers | dict(case.beside)
        times = dict.fromkeys(calls, np.inf)
        for turn in range(3):
            time.sleep(0.1)  # the threads of SciPy's BLAS spin for this long
            fastest = min(times[name] for name in case.peers)
            for name, call in calls.items():
                # One timing can be a stall, so only two rule a peer out.
                if turn < 2 or name not in case.peers or times[name] < 3 * fastest:
                    times[name] = min(times[name], self.seconds(call))
        return times

    def peak_mb(self, call: Call) -> float:
        """The most tensor memory that a call holds at once."""
        if self.device == "cuda":
            torch.cuda.reset_peak_memory_stats()
            before = torch.cuda.memory_allocated()
            call()
            return (torch.cuda.max_memory_allocated() - before) / 2**20
        with torch.profiler.profile(profile_memory=True) as profile:
            call()
        events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
        return (
            np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()
            / 2**20
        )
