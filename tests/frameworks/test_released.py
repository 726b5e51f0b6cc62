"""What users stored with earlier releases opens. The scripts in released/ wrote it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from helpers import assert_close
from numpy.testing import assert_allclose
from released import make_second, make_third
from torch.utils._pytree import tree_leaves

import batched_expm as be

STORED = Path(__file__).with_name("released")
A = np.array([[-0.25, 2], [-1, -3]])


def test_pickles():
    methods, plan, held, noisy, frechet = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert methods == (be.Kallstrom(9, 1e-6, False, 20.0), be.Sastre(16), be.Johnson(5, True))
    for method in methods:
        assert_allclose(be.expm(A, method=method), reference.expm(A), rtol=1e-5)
    assert type(plan) is type(be.plan(A))
    assert (plan.order, plan.squarings) == (18, 2)
    for found, function in (held, be.discretize), (noisy, be.discretize_noise):
        assert type(found) is type(function(A, A, 1))
    assert_close(held.Bd, reference.hold(A, A, 0.75), 10)
    assert_close(noisy.Qd, reference.noise(A, np.eye(2), 0.75), 10)
    assert_close(frechet.frechet, reference.frechet(A, A.T), 10)


def test_an_exported_program_runs_and_differentiates():
    be.expm(torch.eye(1))  # registers the operators
    program = torch.export.load(STORED / "program.pt2")
    kinds = {x.args[4] for x in program.graph.nodes if "batched_expm.evaluate" in str(x.target)}
    assert kinds == {"expm", "expm1", "phi", "hold", "noise", "frechet", "noise_pullback"}
    a = torch.tensor(A, requires_grad=True)
    *found, pulled = (x.detach().numpy() for x in program.module()(a))
    truths = (
        reference.expm(A, 0.75),
        reference.expm(A),
        reference.expm1(A),
        reference.phi(A, 3),
        reference.hold(A, A, 0.75),
        reference.noise(A, A @ A.T, 0.75),
        reference.frechet(A, A.T),
    )
    assert_close(found, truths, 30)
    qd = be.discretize_noise(a, A @ A.T, 1.0).Qd
    assert_close(pulled, torch.autograd.grad(qd, a, a.detach())[0], 30)
    assert torch.autograd.gradcheck(program.module(), a)


def stored(release):
    return pickle.loads((STORED / f"{release}.pickle").read_bytes())


def assert_same(found, expected):
    for x, y in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        assert_allclose(x, y, rtol=0, atol=1e-13 * abs(y).max(initial=0))


@pytest.mark.parametrize(("release", "maker"), [("second", make_second), ("third", make_third)])
def test_pickles_of_later_releases(release, maker):
    then, now = stored(release)["results"], maker.results(A)
    assert stored("second")["function"] is be.simulate
    assert list(map(type, then)) == list(map(type, now))
    assert_same(now, then)


@pytest.mark.parametrize(("release", "count"), [("second", 27), ("third", 36)])
def test_released_operators_keep_their_schemas(release, count):
    be.expm(torch.eye(1))
    schemas = stored(release)["schemas"]
    assert len(schemas) == count
    for schema in schemas:
        name = schema[len("batched_expm::") : schema.index("(")]
        assert str(getattr(torch.ops.batched_expm, name).default._schema) == schema


@pytest.mark.parametrize(("release", "place"), [("second", 7), ("third", 1)])
def test_an_exported_program_of_a_later_release_runs_and_differentiates(release, place):
    be.expm(torch.eye(1))
    program, a = torch.export.load(STORED / f"{release}.pt2").module(), torch.tensor(A)
    assert_same(program(a), stored(release)["outputs"])
    assert type(program(a)[0][place]) is type(be.discretize_diffusion(A, A, 1))
    assert torch.autograd.gradcheck(
        lambda a: tuple(tree_leaves(program(a))), a.requires_grad_(), fast_mode=True
    )
