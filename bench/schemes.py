"""The polynomial schemes of Bader, Blanes and Casas (Mathematics 7, 1174, 2019), folded.

Each published scheme becomes T_m - I = X + C + gZ + (B + Z)(D + Z) with Z = PQ, where no sum has a
constant term and C starts at X^2. Rows hold the coefficients of I, X, X^2, X^3 and X^6.
"""

import mpmath
import numpy as np

Folded = tuple[int, int, float, tuple[tuple[float, ...], ...]]


def _row(*values: object) -> np.ndarray:
    return np.array([mpmath.mpf(value) for value in (*values, 0, 0, 0, 0)[:5]])


def _parse(text: str) -> np.ndarray:
    return _row(*text.split())


def _fold(
    p: np.ndarray, q: np.ndarray, left: np.ndarray, right: np.ndarray, rest: np.ndarray
) -> tuple[float, tuple[tuple[float, ...], ...]]:
    """From T = rest + (left + Z)(right + Z): multiply out the two constant terms."""
    c = rest + left[0] * right + right[0] * left
    assert abs(c[1] - 1) < 1e-18
    c[1] = 0
    rows = tuple(tuple(float(value) for value in row[1:]) for row in (p, q, left, right, c))
    return float(left[0] + right[0]), rows


def _degree_4() -> Folded:
    one = mpmath.mpf(1)
    square, zero = _row(0, 0, 1), _row(0)
    return 2, 2, *_fold(zero, zero, square, _row(0, one / 6, one / 24), _row(1, 1, one / 2))


def _degree_8() -> Folded:
    r = mpmath.sqrt(177)
    root = mpmath.sqrt((89 - r) / 2240)  # shared out so that both factors hold the same Z
    q = _row(0, (1 + r) / 132, (1 + r) / 528) * root
    left = _row(0, 0, mpmath.mpf(2) / 3) * root
    right = _row((29 * r - 271) / 210, 11 * (r - 1) / 840, 11 * (r - 9) / 3360) / root
    return 3, 2, *_fold(_row(0, 0, 1), q, left, right, _row(1, 1, (857 - 58 * r) / 630))


def _degree_12() -> Folded:
    b1 = _parse(
        "-0.018602320514620553224 -0.0050070232257331773098"
        " -0.57342012296052226391 -0.13339969394389205970"
    )
    b2 = _parse("4.6 0.99287510353848683614 -0.13244556105279963885 0.0017299")
    b3 = _parse(
        "0.21169311829980944295 0.15822438471572672537"
        " 0.16563516943672741501 0.010786277931579242503"
    )
    b4 = _parse("0 -0.13181061013830184016 -0.020278555405892590793 -0.0067595184686308635978")
    return 4, 3, *_fold(b4, b4, b2 + b3, b3, b1)


def _degree_18() -> Folded:
    b1 = _parse("0 -0.10036558103014462001 -0.0080292464824115696012 -0.00089213849804572995569")
    b2 = _parse(
        "0 0.39784974949964507615 1.3678377846041171992"
        " 0.49828962252538267756 -0.00063789819459472330924"
    )
    b3 = _parse(
        "-10.967639605296206259 1.6801581387890619718 0.057177984647886551270"
        " -0.0069821012248805208429 0.000033497501708607053831"
    )
    b4 = _parse(
        "-0.090431683239081056197 -0.067640451907138190756 0.067596130177045964608"
        " 0.029555257042931552743 -0.000013918025751606070112"
    )
    b5 = _parse("0 0 -0.092336461936711859276 -0.016936493900208171719 -0.000014008679818203615979")
    return 5, 4, *_fold(b1, b5, b3 + b4, b4, b2)


def folded() -> dict[int, Folded]:
    """degree: (products, powers in use, g, the rows P, Q, B, D and C)."""
    with mpmath.workdps(40):
        return {4: _degree_4(), 8: _degree_8(), 12: _degree_12(), 18: _degree_18()}
