"""The examples, and the code in the manual."""

import re
from pathlib import Path

import gaussian_process
import kalman_fit
import markov_rates
import matplotlib
import monte_carlo
import numpy as np
import pytest
from numpy.testing import assert_allclose

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]


@pytest.fixture
def plot(tmp_path):
    path = tmp_path / "plot.png"
    yield path
    assert path.read_bytes().startswith(b"\x89PNG")


def test_kalman_fit_recovers_the_parameters(plot):
    assert kalman_fit.main(plot) == pytest.approx(kalman_fit.TRUTH, rel=0.1)


def test_the_gaussian_process_is_within_its_own_errors(plot):
    logs, errors, truth, samples = (x.numpy() for x in gaussian_process.main(plot).values())
    assert (errors < 0.5).all()
    assert (abs(logs - np.log(list(gaussian_process.TRUTH.values()))) < 3 * errors).all()
    assert truth.std() == pytest.approx(1, abs=0.15)
    assert_allclose([samples.mean(), samples.std()], [0, 1], atol=0.02)


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax"])
def test_monte_carlo_meets_theory(plot, backend):
    # Four standard errors of the velocity's variance.
    assert_allclose(*monte_carlo.main(backend, plot, samples=20_000), atol=0.025)


def test_markov_rates_are_recovered(plot):
    assert_allclose(markov_rates.main(plot), markov_rates.TRUTH[markov_rates.JUMPS], rtol=0.1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_lead_somewhere(page):
    text, names = page.read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(code, str(page), "exec"), names)
    links = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
