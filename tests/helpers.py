"""What several test files share."""

import os
import subprocess
import sys
import textwrap

import matrices
import numpy as np

import batched_expm as be
from batched_expm import _contract as contract
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task

DTYPES = ["float32", "float64", "complex64", "complex128"]
ROTATION = np.array([[0.0, -1.0], [1.0, 0.0]])


def _damped(a):
    """With its eigenvalues left of -1/2, for any library's `a` with a norm up to 32."""
    if hasattr(a, "new_ones"):
        return a / 64 - a.new_ones(a.shape[-1]).diag()
    where = {"device": a.device} if "array_api" in type(a).__module__ else {}
    xp = a.__array_namespace__() if hasattr(a, "__array_namespace__") else np
    return a / 64 - xp.broadcast_to(xp.eye(a.shape[-1], dtype=a.dtype, **where), a.shape)


def _off_the_cut(a):
    """With its eigenvalues within 1 of 1, for any library's `a` with a norm up to 32."""
    return a * (3 / 64) - _damped(a)


def recurrence(ad, x0, drive):
    """`propagate` by a plain loop, in double precision."""
    n = x0.shape[-1]
    *batch, steps = np.broadcast_shapes(ad.shape[:-2], (*x0.shape[:-1], 1), drive.shape[:-1])
    ad, drive = (
        np.broadcast_to(ad, (*batch, steps, n, n)),
        np.broadcast_to(drive, (*batch, steps, n)),
    )
    states = np.empty(drive.shape, np.result_type(ad, float))
    for k in range(steps):
        x0 = states[..., k, :] = (ad[..., k, :, :] * x0.astype(states.dtype)[..., None, :]).sum(
            -1
        ) + drive[..., k, :]
    return states


def filtering_problem(n, p, axes, dtype="float64"):
    """The arguments of `kalman_filter`, with these batch axes and time last.

    One noise input makes Qd singular, and about a fifth of y is missing.
    """
    shapes = (n, n), (n, 1), (p, n), (p, p), (p,), (n,)
    ad, g, c, root, y, drive = (
        matrices.gaussian((*axes, *shape), seed=i) for i, shape in enumerate(shapes)
    )
    x0, spread = (matrices.gaussian((*axes[:-1], *shape), seed=7) for shape in ((n,), (n, n)))
    y[abs(y) < 0.25] = np.nan
    given = (
        0.7 * ad / n**0.5,
        g @ g.mT,
        c,
        root @ root.mT + np.eye(p) / 4,
        y,
        x0,
        spread @ spread.mT,
    )
    return [x.astype(dtype) for x in (*given, drive)]


# Every task as a function of (A, a second square matrix, t), giving a tuple of stacks.
TASKS = {
    "expm": lambda a, m, t, **options: (be.expm(a, t, **options),),
    "expm1": lambda a, m, t, **options: (be.expm1(a, t, **options),),
    "phi": lambda a, m, t, **options: (be.phi(a, t, k=3, **options),),
    "hold": lambda a, m, t, **options: be.discretize(a, m[..., :2], t, **options),
    "noise": lambda a, m, t, **options: be.discretize_noise(a, m, t, **options),
    "frechet": lambda a, m, t, **options: be.expm_frechet(a, m, **options),
    "diffusion": lambda a, m, t, **options: be.discretize_diffusion(a, m, t * t + 0.125, **options),
    "stationary": lambda a, m, t, **options: (be.stationary_covariance(_damped(a), m, **options),),
    "logm": lambda a, m, t, **options: (be.logm(_off_the_cut(a), **options),),
    "propagate": lambda a, m, t, **options: (
        be.propagate(a[..., None, :, :] / 32, m[..., 0, :], m, **options),
    ),
}


def _reference(name):
    """Arb is imported late, as the sanitizers' environment lacks it."""
    import reference

    return getattr(reference, name)


# The exact value of each task's last result on one page.
TRUTHS = {
    "expm": lambda a, m, t: _reference("expm")(a, t),
    "expm1": lambda a, m, t: _reference("expm1")(a, t),
    "phi": lambda a, m, t: _reference("phi")(a.astype(complex) * t, 3),
    "hold": lambda a, m, t: _reference("hold")(a, m[:, :2], t),
    "noise": lambda a, m, t: _reference("noise")(a, (m + m.conj().T) / 2, t),
    "frechet": lambda a, m, t: _reference("frechet")(a, m),
    "diffusion": lambda a, m, t: _reference("diffusion")(a, m, t * t + 0.125),
    "stationary": lambda a, m, t: _reference("noise")(_damped(a), (m + m.conj().T) / 2, 64),
    "logm": lambda a, m, t: _reference("logm")(_off_the_cut(a)),
    "propagate": lambda a, m, t: recurrence(a / 32, m[0], m),
}
KERNEL_TASKS = {
    name: Task(operation, k=3 if name.startswith("phi") else 1)
    for name, operation in OPERATIONS.items()
    if name in contract.operations()
    and not operation.works_in_double  # the filter is real, and has its own sizes
} | {"expm1": Task(OPERATIONS["expm1"])}


def operands(pages, n, dtype):
    """Arguments for TASKS; every third A has a clustered spectrum, and so is shifted."""
    a = matrices.stack(pages, n, dtype)
    a[::3] = a[::3] / 16 - 4 * np.eye(n, dtype=dtype)
    t = np.linspace(-0.5, 1, pages, dtype=a.real.dtype)
    return a, matrices.gaussian(a.shape, dtype, seed=1), t


def assert_close(found, expected, roundoffs):
    """Page by page in the 1-norm, for stacks or tuples of them."""
    if isinstance(expected, tuple):
        for x, y in zip(found, expected, strict=True):
            assert_close(x, y, roundoffs)
        return
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    gaps, sizes = (np.abs(x).sum(-2).max(-1) for x in (found - expected, expected))
    allowed = roundoffs * float(np.finfo(found.dtype).eps) / 2
    assert (gaps <= allowed * sizes).all(), f"{np.nanmax(gaps / sizes) / allowed * roundoffs:.0f} u"


# `peak` is in bytes. `getrusage` would start from the peak of the parent process.
_PRELUDE = """import gc, re, numpy as np, batched_expm as be
gc.set_threshold(50_000)
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def in_new_process(program, **environment):
    """Run Python code with `np`, `be` and `peak` at hand, and return what it printed."""
    code = _PRELUDE + textwrap.dedent(program)
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr
    return done.stdout


def _cont2discrete(method):
    def function(a, m, t):
        d = 0 if method == "impulse" else m[..., :1, :1]
        ad, bd, cd, dd, _ = be.cont2discrete((a, m[..., :1], m[..., :1, :], d), t, method, 0.3)
        return ad, bd, cd, dd

    return function


# Every differentiable function, with the signature of TASKS.
DIFFERENTIABLE = TASKS | {name: _cont2discrete(name) for name in ("foh", "impulse", "gbt")}


def smooth_operands(dtype="float64"):
    """One A and one second matrix at three steps, zero among them."""
    return *matrices.gaussian((2, 2, 2), dtype), np.array([0, 0.3, 1.5])


def loss_of(function):
    """A real number that depends on every entry of every result."""
    return lambda *arguments: sum((abs(x + 3) ** 2).sum() for x in function(*arguments))
