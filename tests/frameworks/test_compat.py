"""Standing in for the peers: the same signatures, results and types of error."""

import inspect

import jax
import jax.scipy.linalg
import matrices
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from helpers import in_new_process
from numpy.testing import assert_allclose

import batched_expm as be
from batched_expm.compat import jax as for_jax
from batched_expm.compat import scipy as for_scipy
from batched_expm.compat import torch as for_torch

A, E = matrices.gaussian((2, 4, 4))
PAIRS = {
    "scipy.expm": (for_scipy.expm, scipy.linalg.expm),
    "scipy.frechet": (for_scipy.expm_frechet, scipy.linalg.expm_frechet),
    "scipy.cond": (for_scipy.expm_cond, scipy.linalg.expm_cond),
    "scipy.sample": (for_scipy.cont2discrete, scipy.signal.cont2discrete),
    "jax.expm": (for_jax.expm, jax.scipy.linalg.expm),
    "jax.frechet": (for_jax.expm_frechet, jax.scipy.linalg.expm_frechet),
    "torch": (for_torch.matrix_exp, torch.matrix_exp),
}


@pytest.mark.parametrize("name", [name for name in PAIRS if name != "torch"])
def test_same_signature(name):
    ours, theirs = (inspect.signature(f).parameters.values() for f in PAIRS[name])
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("scipy.expm", [[1.5]], {}),
        ("scipy.expm", [np.eye(2, dtype=int)], {}),
        ("scipy.expm", [np.eye(2, dtype="f2")], {}),
        ("scipy.expm", [np.zeros((0, 0), "f4")], {}),
        ("scipy.frechet", [A, E], {}),
        ("scipy.frechet", [A, E, "SPS", False], {}),
        ("scipy.cond", [matrices.gaussian((18, 18))], {}),
        ("scipy.sample", [([2, 1], [1, 3, 4]), 0.2, "bilinear"], {}),
        ("scipy.sample", [([-2], [-1, -4], 2), 0.2], {"method": "gbt", "alpha": 0.2}),
        ("scipy.sample", [(A, E[:, :1], E[:2], np.ones((2, 1))), 1], {}),
        ("jax.expm", [A], {"max_squarings": 8}),
        ("jax.expm", [np.triu(A)], {"upper_triangular": True}),
        ("jax.frechet", [A, E], {}),
        ("jax.frechet", [A, E], {"compute_expm": False}),
        ("torch", [], {"input": torch.tensor(A)}),
    ],
)
def test_same_result(name, arguments, options):
    ours, theirs = (jax.tree.flatten(f(*arguments, **options)) for f in PAIRS[name])
    assert ours[1] == theirs[1]
    for x, y in zip(ours[0], theirs[0], strict=True):
        assert type(x) is type(y)
        assert_allclose(
            x, y, rtol=1e-6 if np.asarray(y).dtype == "f4" else 1e-10, atol=1e-13, strict=True
        )


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("scipy.expm", [np.ones((2, 3))]),
        ("scipy.expm", [np.ones(3)]),
        ("scipy.frechet", [A, E[:2, :2]]),
        ("scipy.frechet", [A * np.inf, E]),
        ("scipy.frechet", [A, E, "Pade"]),
        ("scipy.cond", [A * np.nan]),
        ("scipy.sample", [(1, 2, 3, 4, 5), 1]),
        ("scipy.sample", [([1], [1, 1]), 1, "gbt"]),
        ("jax.expm", [np.ones((2, 3))]),
        ("jax.frechet", [A, E[:2, :2]]),
        ("torch", [torch.ones(2, 3)]),
        ("torch", [torch.eye(2, dtype=torch.int32)]),
        ("torch", [A]),
    ],
)
def test_same_type_of_error(name, arguments):
    ours, theirs = PAIRS[name]
    with pytest.raises((ValueError, TypeError, RuntimeError)) as expected:
        theirs(*arguments)
    with pytest.raises(expected.type):
        ours(*arguments)


def test_scipys_own_tests_pass_with_our_names_assigned(tmp_path):
    printed = in_new_process(f"""
        import os, pytest, scipy.linalg, scipy.signal
        from batched_expm.compat import scipy as ours

        # SciPy's tests look each function up in this table, where there is one.
        known = getattr(scipy._lib._array_api, "xp_capabilities_table", {{}})
        for name in "expm", "expm_frechet", "expm_cond", "logm", "cont2discrete":
            module = scipy.signal if name == "cont2discrete" else scipy.linalg
            known[getattr(ours, name)] = known.get(getattr(module, name))
            setattr(module, name, getattr(ours, name))
        os.chdir("{tmp_path}")
        files = "scipy.linalg.tests.test_matfuncs", "scipy.signal.tests.test_cont2discrete"
        options = "-q", "-p", "no:cacheprovider", "-k", "expm or logm or cont2discrete", "--pyargs"
        assert pytest.main([*options, *files]) == 0
    """)
    assert int(printed.split(" passed")[0].split()[-1]) > 45


def test_symbolic_trace_takes_the_stand_in_and_explains_the_rest():
    traced = torch.fx.symbolic_trace(lambda a: for_torch.matrix_exp(2 * a))
    assert_allclose(traced(torch.tensor(A)), scipy.linalg.expm(2 * A), rtol=1e-12)
    with pytest.raises(TypeError, match=r"torch\.fx\.wrap"):
        torch.fx.symbolic_trace(lambda a: be.expm(a))


@pytest.mark.parametrize(
    ("name", "old", "make"), [("torch", "2.5.1+cu121", "eye"), ("jax", "0.4.38", "numpy.eye")]
)
@pytest.mark.slow
def test_an_older_framework_gets_one_clear_error(name, old, make):
    in_new_process(f"""
        import pytest, {name}
        a, {name}.__version__ = {name}.{make}(2), "{old}"
        with pytest.raises(ImportError, match="needs {name} .* or later.*upgrade {name}"):
            be.expm(a)
    """)
