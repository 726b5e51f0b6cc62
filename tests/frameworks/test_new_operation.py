"""An operation that is added as docs/architecture.md says runs everywhere. This has one operand."""

import shutil

import jax
import matrices
import pytest
import standin
import torch
from helpers import assert_close

import batched_expm as be
from batched_expm import _contract as contract
from batched_expm._backends.torch import operators
from batched_expm._engines.cuda import variant
from batched_expm._inputs import evaluate
from batched_expm._methods.recipe import Needs
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import MATRIX, Operand, Operation
from batched_expm._operations.expm import EXPM
from batched_expm._operations.frechet import FRECHET
from batched_expm._options import checked_task

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::DeprecationWarning")
A = matrices.gaussian((5, 2, 2))
HEADER = """
#include "algorithm/core/exponential.h"

namespace {

template <class Space>
struct Excess : Operation {
  BE_TYPES_OF(Space);
  struct Slots {
    enum { A, F };
  };

  Exponential<Space>& core;
  Matrix<Space> a;

  BE_INLINE Excess(Setup<Space> setup) : core(setup.core), a(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    const Window all = all_columns(core.space.order());
    core.begin(pages);
    core.start();
    core.square();
    Cell* e = core.join();
    pages.load(Slots::A, a, all);
    for (int i = 0; i < core.space.cells(); ++i) e[i] = e[i] - a[i];
    core.store(pages, Slots::F, e, all);
  }
};

}  // namespace
"""
NEGATION = """
  template <class Any>
  using Core = RecipeOnly<Any>;
  const Space& space;
  Matrix<Space> a;

  BE_INLINE Excess(Setup<Space, Core<Space>> setup) : space(setup.space), a(setup) {}

  template <class Pages>
  BE_INLINE void run(Pages& pages) {
    pages.load(Slots::A, a, all_columns(space.order()));
    scale(a, space.cells(), Real(-1));
    pages.store(Slots::F, a, all_columns(space.order()));
  }
"""


class Excess(Operation):
    """F = exp(A) - A."""

    name = "excess"
    operands = (MATRIX,)
    results = (Operand("F", "nn"),)
    needs = Needs()
    matrices = 9
    largest_on_cpu = 0  # as the extension was built without it

    def define(self, task, ops, operands):
        return (EXPM.define(task, ops, (*operands, None))[0] - operands[0],)

    def tangent(self, at, tangents):
        return (at.run(FRECHET, *at.operands, None, *tangents)[1] - tangents[0],)

    def adjoint(self, at, wanted, cotangents):
        return (
            at.run(FRECHET, at.ops.adjoint(*at.operands), None, *cotangents)[1] - cotangents[0],
        )


class Negation(Excess):
    name = "negation"

    def define(self, task, ops, operands):
        return (-operands[0],)


EXCESS = Excess()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "excess", EXCESS)


def excess(a, engine="auto"):
    return evaluate(checked_task(EXCESS, "auto", None, engine), a)[0]


def truth(a):
    return be.expm(a) - a


def test_on_numpy_and_jax():
    assert_close(excess(A), truth(A), 20)
    found, expected = (jax.jit(jax.jacrev(f))(A[0]) for f in (excess, truth))
    assert_close(found, expected, 50)
    with pytest.raises(ValueError, match="excess has only its portable definition"):
        excess(A, engine="kernel")


def test_on_torch(monkeypatch):
    monkeypatch.setitem(operators.OPERATORS, (EXCESS, False), operators._define(EXCESS, False))
    a = torch.tensor(A, requires_grad=True)
    assert torch.autograd.gradcheck(excess, a, check_forward_ad=True)
    assert_close(torch.vmap(excess)(a.detach()), truth(A), 20)
    assert excess(a.to("meta")).shape == a.shape  # through the operator


@pytest.mark.standin
@pytest.mark.falls_back
def test_on_a_device_without_a_kernel_it_gives_no_warning(driver, monkeypatch):
    expected = truth(A)
    standin.divert_numpy(monkeypatch)
    assert_close(excess(A), expected, 20)
    assert driver.launches == 0


@pytest.mark.standin
def test_on_a_device_with_a_kernel(driver, monkeypatch, tmp_path):
    expected, listed = truth(A), (*contract.operations(), "excess")
    monkeypatch.setattr(variant, "SOURCE", shutil.copytree(contract.SOURCE, tmp_path / "source"))
    (variant.SOURCE / "algorithm" / "operations" / "excess.h").write_text(HEADER)
    monkeypatch.setattr(contract, "operations", lambda: listed)
    standin.divert_numpy(monkeypatch)
    assert_close(excess(A, engine="kernel"), expected, 20)
    assert driver.launches == 2


@pytest.mark.standin
def test_a_kernel_can_do_without_the_exponential(driver, monkeypatch, tmp_path):
    header = HEADER.replace("core/exponential.h", "core/operation.h")
    start, end = header.index("  Exponential<Space>& core;"), header.index("};\n\n}  //")
    monkeypatch.setattr(variant, "SOURCE", shutil.copytree(contract.SOURCE, tmp_path / "source"))
    text = (header[:start] + NEGATION + header[end:]).replace("Excess", "Negation")
    (variant.SOURCE / "algorithm" / "operations" / "negation.h").write_text(text)
    monkeypatch.setitem(OPERATIONS, "negation", negation := Negation())
    monkeypatch.setattr(contract, "operations", lambda: ("negation",))
    standin.divert_numpy(monkeypatch)
    assert (evaluate(checked_task(negation, "auto", None, "kernel"), A)[0] == -A).all()
    assert "struct Exponential {" not in variant.source("negation")
