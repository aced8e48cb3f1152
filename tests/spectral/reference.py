"""Expected values: the paper's tables, and its definitions summed over monomials in mpmath.

Those sums cancel by about 1.5 digits per order, so each function sets the precision it needs.
"""

import csv
import decimal
import operator
from functools import cache
from math import comb
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from hypothesis import settings

quick = settings(derandomize=True, deadline=None, max_examples=25, database=None)
LARGE_ORDERS = [
    pytest.param(1024, marks=pytest.mark.slow),
    pytest.param(4096, marks=pytest.mark.calibration),
]


def paper_cells():
    lines = Path(__file__).with_name("paper_tables.csv").read_text().splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def precision(order):
    return mp.workdps(40 + 2 * order)


@cache
def monomials(j):
    """The integers l_jk with P_j(2t − 1) = Σ l_jk t^k."""
    return [(-1) ** (j - k) * comb(j + k, j) * comb(j, k) for k in range(j + 1)]


def gamma(x):
    """Only common factors are gammas, and at thousands of digits they would take minutes."""
    with mp.workdps(min(mp.mp.dps, 160)):
        return mp.gamma(x)


def a_h(hurst):
    h = mp.mpf(hurst)
    return mp.sqrt(2 * h * gamma(h + 0.5) * gamma(1.5 - h) / gamma(2 - 2 * h))


def _sequence(first, ratio, count):
    terms = [mp.mpf(first)]
    for k in range(count - 1):
        terms.append(terms[-1] * ratio(k))
    return terms


# Each operator here sends t^k to c_k t^(k + shift). These return (c, shift).


def multiplication(alpha, order):
    return [1] * order, mp.mpf(alpha)


def integration(beta, order):
    beta = mp.mpf(beta)
    return _sequence(1 / gamma(beta + 1), lambda k: (k + 1) / (beta + k + 1), order), beta


def fbm(hurst, order):
    d = mp.mpf(hurst) - 0.5
    gammas = _sequence(a_h(hurst) * gamma(1 - d), lambda k: (k + 1 - d) / (k + 1), order)
    return [ratio / (k + d + 1) for k, ratio in enumerate(gammas)], d + 1


def image(operator, j):
    """The coefficients of t^(k + shift) in the operator applied to q_j."""
    root = mp.sqrt(2 * j + 1)
    return [
        root * c * coefficient for c, coefficient in zip(operator[0], monomials(j), strict=False)
    ]


def values(operator, j, times):
    terms = image(operator, j)[::-1]
    return [float(mp.mpf(t) ** operator[1] * mp.polyval(terms, mp.mpf(t))) for t in times]


def moments(i, shift, count):
    """∫ q_i t^(shift + k) dt for k < count."""
    inverses = [1 / (shift + m + 1) for m in range(i + count)]
    row = [mp.mpf(coefficient) for coefficient in monomials(i)]
    return [mp.sqrt(2 * i + 1) * mp.fdot(row, inverses[k : k + i + 1]) for k in range(count)]


def entries(operator, indices):
    """The mpmath matrix of (q_i, operator q_j) for i and j in `indices`."""
    images = [image(operator, j) for j in indices]
    rows = [moments(i, operator[1], max(indices) + 1) for i in indices]
    return mp.matrix([[mp.fdot(terms, row) for terms in images] for row in rows])


def covariance(hurst, indices):
    """The paper's S^H; `indices` starts with 0."""
    exponent = 2 * mp.mpf(hurst)
    half = -gamma(exponent + 1) * entries(integration(exponent + 1, max(indices) + 1), indices)
    for row, i in enumerate(indices):
        half[row, 0] += moments(i, exponent, 1)[0]
    return (half + half.T) / 2


def floats(matrix):
    return np.array(matrix.tolist(), dtype=float)


def cholesky(matrix, digits):
    """The lower factor of an mpmath matrix, as floats. Decimals are far quicker than mpmath."""
    size = matrix.rows
    rows = [[] for _ in range(size)]
    with decimal.localcontext(prec=digits):
        for i, row in enumerate(rows):
            for j in range(i + 1):
                entry = decimal.Decimal(mp.nstr(matrix[i, j], digits))
                rest = entry - sum(map(operator.mul, row, rows[j]))
                row.append(rest.sqrt() if i == j else rest / rows[j][j])
    return np.array([row + [0] * (size - len(row)) for row in rows], float)
