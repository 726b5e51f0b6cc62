"""The generated tables: that they are current, and that they are right."""

from fractions import Fraction
from math import factorial

import calibrate
import kallstrom_experiment
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from batched_expm._methods import tables
from batched_expm._methods.thresholds import backward_series, series_degree, threshold


def test_exact_tables_are_current():
    for name, table in calibrate.exact_tables().items():
        assert getattr(tables, name) == table, name


@pytest.mark.slow
def test_measured_table_is_current():
    assert calibrate.measured_table() == tables.KALLSTROM


@pytest.mark.parametrize("function", ["exp", "psi"])
def test_the_experiment_finds_kallstroms_values_in_his_arithmetic(function):
    found = kallstrom_experiment.experiment(function, 26)
    assert found.terms == 8
    assert 2.5e-7 <= found.eps <= 1e-6


@pytest.mark.parametrize("degree", tables.SCHEMES)
def test_schemes_expand_to_the_taylor_series(degree):
    """In exact arithmetic, from the float64 coefficients."""
    _, powers, g, rows = tables.SCHEMES[degree]
    assert not np.array(rows)[:, powers:].any()
    assert rows[0][3] == rows[4][0] == 0  # the kernel leaves these out

    def polynomial(row):
        return np.array([Fraction(c) for c in (0, *row[:3], 0, 0, row[3], *[0] * 18)])

    p, q, b, d, c = map(polynomial, rows)
    z = np.convolve(p, q)[:25]
    total = polynomial((1, 0, 0, 0)) + c + Fraction(g) * z + np.convolve(b + z, d + z)[:25]
    scaled = [float(x * factorial(k)) for k, x in enumerate(total)]
    assert_allclose(scaled, [0] + [1] * degree + [0] * (24 - degree), rtol=3e-15)


def test_sastre_table_1():
    printed = [
        *(1.490116111983279e-8, 8.733457513635361e-6, 1.678018844321752e-3, 1.773082199654024e-2),
        *(1.137689245787824e-1, 3.280542018037257e-1, 7.912740176600240e-1, 1.438252596804337),
        *(2.428582524442827, 3.539666348743690),
    ]
    assert_allclose(list(tables.THRESHOLDS["mixed"]["float64"].values()), printed, rtol=1e-15)
    c = np.array(backward_series(4)[:5])
    assert_allclose(c / c[1], [-6 / 5, 1, -3 / 7, 1 / 8, -1 / 36])


def test_thresholds_of_bader_blanes_and_casas():
    found = [list(column.values()) for column in tables.THRESHOLDS["relative"].values()]
    printed = [[0.05117, 0.5801, 1.4617, 3.0101], [0.0003397, 0.04991, 0.2996, 1.0909]]
    assert_allclose(found, printed, rtol=1e-4)


@pytest.mark.parametrize("degree", [4, 8, 12, 18])
@pytest.mark.parametrize("tol", [2.0**-53, 2.0**-24, 1e-3])
def test_thresholds_are_safe_and_nearly_sharp(degree, tol):
    """The backward error itself, log T_m(x) - x, at the worse end of the real interval."""

    def h(x):
        return mpmath.log(sum(x**k / factorial(k) for k in range(degree + 1))) - x

    with mpmath.workdps(60):
        theta = mpmath.mpf(threshold("relative", degree, tol))
        assert 0.99 < abs(h(-theta)) / theta / tol <= 1 + 1e-12
        theta = mpmath.mpf(threshold("derivative", degree, tol))
        assert 0.99 < abs(mpmath.diff(h, -theta)) / tol <= 1 + 1e-12


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("tol", [2.0**-53, 2.0**-24, 0.1])
def test_series_degree_is_the_least(size, tol):
    def tail(degree):
        return sum(size**j / factorial(j + 1) for j in range(degree + 1, 60))

    degree = series_degree(size, tol)
    assert tail(degree) <= tol < tail(degree - 1)
