"""Derive every table and write _methods/tables.py: python bench/calibrate.py [--plot FILE].

The kernels get their numbers from that file too, through `recipe_for`.
"""

import argparse
import itertools
import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import kallstrom_experiment as kallstrom
import numpy as np
import schemes

from batched_expm._methods import johnson, sastre
from batched_expm._methods.thresholds import largest, threshold
from batched_expm._precision import DOUBLE, SINGLE

PRECISIONS = (SINGLE, DOUBLE)
TARGET = Path(__file__).parents[1] / "batched_expm" / "_methods" / "tables.py"
# A Taylor series at -x cancels by a factor of exp(2x); beyond this x it shows in the error.
LARGEST_ARGUMENT = 2
# Two square roots leave a rotation's Cayley transform C with eigenvalues of up to tan(pi / 8). The
# logarithm's series must reach |C^4|^(1/2) for a pair of them, in the Frobenius norm.
LOGARITHM_REACH = 2**0.25 * math.tan(math.pi / 8) ** 2

NOTES = {
    "SCHEMES": "degree: (products, powers in use, g, rows); see `Scheme`.",
    "THRESHOLDS": "kind, precision, degree: the threshold at the unit roundoff; see `threshold`.",
    "TOP_DEGREE": f"The default method's highest degree with a threshold below {LARGEST_ARGUMENT}.",
    "SASTRE_MAX_ORDER": f"Sastre's highest order with a threshold below {LARGEST_ARGUMENT}.",
    "JOHNSON_ORDER": "Johnson's cheapest order at the unit roundoff.",
    "SHIFT_LIMIT": "The largest whole x for which exp(x) and exp(-x) are both normal numbers.",
    "LOGARITHM": "precision: the degree of the logarithm's series, and their threshold.",
    "KALLSTROM": "function, precision: N and epsilon from Kallstrom's experiment.",
}


def logarithm_series(roundoff: float) -> tuple[int, float]:
    """The least odd degree m that has the reach, and the largest w with w^(m+1) / (1 - w) <= u.

    That sum bounds the rest of (1 - w)^(-1/2), and of the derivative of atanh(c) with w = c^2.
    """
    for degree in itertools.count(1, 2):
        theta = largest(lambda w, m=degree: w ** (m + 1) <= roundoff * (1 - w))
        if theta >= LOGARITHM_REACH:
            break
    return degree, theta


def exact_tables() -> dict[str, Any]:
    """All that follows from formulas alone."""
    folded = schemes.folded()
    degrees = {"relative": tuple(folded), "derivative": tuple(folded), "mixed": sastre.ORDERS}
    thresholds = {
        kind: {p.name: {m: threshold(kind, m, p.roundoff) for m in ms} for p in PRECISIONS}
        for kind, ms in degrees.items()
    }

    def highest(kind: str) -> dict[str, int]:
        return {
            name: max(m for m, theta in column.items() if theta < LARGEST_ARGUMENT)
            for name, column in thresholds[kind].items()
        }

    return {
        "SCHEMES": folded,
        "THRESHOLDS": thresholds,
        "TOP_DEGREE": highest("relative"),
        "SASTRE_MAX_ORDER": highest("mixed"),
        "JOHNSON_ORDER": {p.name: johnson.cheapest_order(p.roundoff) for p in PRECISIONS},
        "SHIFT_LIMIT": {p.name: math.floor(-p.min_exponent * math.log(2)) for p in PRECISIONS},
        "LOGARITHM": {p.name: logarithm_series(p.roundoff) for p in PRECISIONS},
    }


def measured_table() -> dict[str, dict[str, tuple[int, float]]]:
    return {
        function: {p.name: kallstrom.experiment(function, p.digits)[:2] for p in PRECISIONS}
        for function in ("exp", "psi")
    }


def plot(path: str) -> None:
    """The least error for each number of products, like his figure 4.1."""
    import matplotlib.pyplot as plt

    cases = {
        "a = -8": np.array([[-8.0]]),
        "a = 6.4": np.array([[6.4]]),
        "rotation by 8": np.array([[0, 8.0], [-8, 0]]),
        "test matrix 3, n = 12": kallstrom.staircase(12),
        "test matrix 4, n = 8": kallstrom.ones_plus_identity(8),
    }
    titles = {24: "float32", 26: "26 bits, as on the PDP 15", 53: "float64"}
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    cost, counts = kallstrom.products("exp"), range(4, 23)
    for panel, (digits, title) in zip(panels, titles.items(), strict=True):
        for label, a in cases.items():
            errors = kallstrom.error_grid(a, "exp", kallstrom.Machine(digits))
            panel.semilogy(counts, [errors[cost == m].min() for m in counts], ".-", label=label)
        panel.axhline(2.0**-digits, color="gray", linestyle=":", label="unit roundoff")
        panel.set(title=title, xlabel="matrix products, N + k - 1", xticks=counts[::4])
    panels[0].set_ylabel("least relative error")
    panels[0].legend(fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="also draw error against products")
    arguments = parser.parse_args()
    lines = ['"""Written by bench/calibrate.py; docs/tables.md explains each. Do not edit."""']
    for name, table in (exact_tables() | {"KALLSTROM": measured_table()}).items():
        lines += ["", f"# {NOTES[name]}", f"{name} = {table!r}"]
    TARGET.write_text("\n".join(lines) + "\n")
    subprocess.run([sys.executable, "-m", "ruff", "format", "--quiet", TARGET], check=True)
    for function in ("exp", "psi"):
        for digits in (24, 26, 53):
            print(f"{function}, {digits} bits: {kallstrom.experiment(function, digits)}")
    if arguments.plot:
        plot(arguments.plot)


if __name__ == "__main__":
    main()
