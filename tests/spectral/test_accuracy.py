import math

import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import hadamard

from dfbm import spectral
from dfbm.spectral.accuracy import (
    BASES,
    convergence_exponents,
    path_error,
    smallest_orders,
    truncation_error,
)
from tests.spectral import reference


def test_every_cell_of_the_papers_tables():
    cells = reference.paper_cells()
    assert len(cells) == 182
    for cell in cells:
        for basis in ("walsh", "haar") if cell["basis"] == "walsh" else (cell["basis"],):
            error = spectral.covariance_error(float(cell["hurst"]), int(cell["order"]), basis)
            actual = error.total if cell["quantity"] == "epsilon" else error.truncation
            assert f"{actual:.6f}" == cell["value"], cell


@pytest.mark.parametrize("order", [1, 2, 15])
@pytest.mark.parametrize("hurst", [1e-40, 0.1, 0.5, 0.9, 1 - 1e-15])
def test_truncation_error_agrees_with_mpmath_where_floats_cancel(hurst, order):
    with mp.workdps(160):
        h = mp.mpf(hurst)
        whole = (4 * h + 3) / (4 * (2 * h + 1) * (4 * h + 1))
        whole -= mp.gamma(2 * h + 1) ** 2 / mp.gamma(4 * h + 3)
        kept = mp.mnorm(reference.covariance(hurst, range(order)), "f") ** 2
        expected = float(mp.sqrt(whole - kept))
    actual = spectral.covariance_error(hurst, order).truncation
    assert actual == pytest.approx(expected, rel=1e-14, abs=0)


def test_brownian_truncation_error_at_the_largest_order():
    # S = P Pᵀ has only the diagonal and the second diagonals once i exceeds 1.
    with mp.workdps(30):

        def squares(i):
            diagonal = 1 / (2 * (2 * i - 1) * (2 * i + 3))
            return diagonal**2 + 2 / (16 * (2 * i - 1) ** 2 * (2 * i - 3) * (2 * i + 1))

        expected = float(mp.sqrt(mp.sumem(squares, [4096, mp.inf])))
    assert truncation_error(0.5, 4096) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("hurst", [0.1, 0.9, 0.999])
def test_truncation_error_keeps_its_power_law_to_the_largest_order(hurst):
    exponent = math.log2(truncation_error(hurst, 2048) / truncation_error(hurst, 4096))
    assert exponent == pytest.approx(2 * hurst + 0.5, abs=0.002)


@pytest.mark.parametrize("order", reference.LARGE_ORDERS)
@pytest.mark.parametrize(
    ("hurst", "basis", "expected"),
    [(0.6, "legendre", 1.7), (0.9, "legendre", 0.4), (0.5, "cosine", 1.5), (0.5, "walsh", 1)],
)
def test_total_error_keeps_its_power_law_to_large_orders(hurst, basis, expected, order):
    assert convergence_exponents(hurst, order, basis)[0] == pytest.approx(expected, abs=0.01)


def sampled_basis(name, order, t):
    k = np.arange(order)[:, None]
    if name == "cosine":
        rows = np.sqrt(2) * np.cos(np.pi * k * t)
    elif name == "fourier":
        angle = 2 * np.pi * ((k + 1) // 2) * t
        rows = np.sqrt(2) * np.where(k % 2, np.sin(angle), np.cos(angle))
    elif name == "walsh":
        by_sequency = sorted(hadamard(16), key=lambda row: np.count_nonzero(np.diff(row)))
        rows = np.array(by_sequency)[:order, (16 * t).astype(int)]
    else:
        level = 2 ** np.floor(np.log2(np.maximum(k, 1)))
        local = level * t - (k - level)
        rows = np.sqrt(level) * np.sign(0.5 - local) * (abs(local - 0.5) < 0.5)
    rows[0] = 1
    return rows


@pytest.mark.parametrize("order", [1, 2, 5, 11])
@pytest.mark.parametrize("basis", BASES[1:])
def test_other_bases_agree_with_the_midpoint_rule_at_any_order(basis, order):
    n = 512
    t = (np.arange(n) + 0.5) / n
    rows = sampled_basis(basis, order, t) / np.sqrt(n)
    step, covariance = (np.tri(n) - np.eye(n) / 2) / n, np.minimum.outer(t, t) / n
    strong = rows.T @ (rows @ step @ rows.T)
    weak = rows.T @ (rows @ covariance @ rows.T) @ rows
    error = spectral.covariance_error(0.5, order, basis)
    assert error.total == pytest.approx(np.linalg.norm(covariance - strong @ strong.T), rel=2e-3)
    assert error.truncation == pytest.approx(np.linalg.norm(covariance - weak), rel=2e-3)
    assert path_error(0.5, order, basis) == pytest.approx(1 / 2 - np.sum(strong**2), rel=2e-3)


def test_errors_scale_with_the_horizon():
    error = spectral.covariance_error(0.2, 4, horizon=3)
    assert np.array(error[:2]) / 3**1.4 == pytest.approx([0.038433, 0.032408], abs=1e-6)
    assert error.product**2 == pytest.approx(error.total**2 - error.truncation**2)


@pytest.mark.parametrize("order", [1, 7, 300])
def test_brownian_path_error(order):
    assert path_error(0.5, order, horizon=2) == pytest.approx(2**2 / (8 * order - 4))


@pytest.mark.parametrize("hurst", [0.3, 0.75])
def test_path_error_is_the_squared_distance_between_the_kernels(hurst):
    # Gauss–Legendre on the triangle s < t, in a variable that flattens the singular edges.
    roots, weights = np.polynomial.legendre.leggauss(60)
    u = (roots + 1) / 2
    both = u**4 + (1 - u) ** 4
    x, w = u**4 / both, weights * 2 * (u * (1 - u)) ** 3 / both**2
    t, s = x[:, None], x[:, None] * x
    matrix = spectral.kernel_matrix(hurst, 4)
    approximate = np.sum(spectral.legendre(4, t) @ matrix * spectral.legendre(4, s), axis=-1)
    true = spectral.kernel(hurst, s, t)
    expected = (w * x) @ (true**2 - 2 * true * approximate) @ w + np.sum(matrix**2)
    assert path_error(hurst, 4) == pytest.approx(expected, rel=1e-5)


def test_exponents_are_missing_where_they_cannot_be_measured():
    assert convergence_exponents(0.3, 1, "legendre") is None
    assert convergence_exponents(5e-324, 2, "legendre") is None


@pytest.mark.parametrize(
    ("hurst", "basis", "tolerance"),
    [
        (0.3, "legendre", 1),
        (0.3, "legendre", 0.002),
        (0.8, "legendre", 0.016),  # met at order 3, but not at 4
        (0.9, "legendre", 0.03),
        (0.5, "fourier", 0.04),
        (0.5, "haar", 0.0065),
        (0.5, "walsh", 0.0065),
    ],
)
def test_smallest_orders_are_those_of_a_full_scan(hurst, basis, tolerance):
    errors = np.array([spectral.covariance_error(hurst, n, basis)[:2] for n in range(1, 65)])
    assert (errors[-1] <= tolerance).all()
    expected = tuple(np.argmax(errors <= tolerance, axis=0) + 1)
    assert smallest_orders(hurst, tolerance, basis) == expected


def test_smallest_order_where_a_bound_prunes_the_search():
    order, _ = smallest_orders(0.9, 0.0115)
    assert order > 512
    before, at = (spectral.covariance_error(0.9, n).total for n in (order - 1, order))
    assert before > 0.0115 >= at


def test_no_order_meets_a_tolerance_below_the_truncation_error():
    assert smallest_orders(0.1, 1e-6) == (None, None)


@pytest.mark.slow
def test_only_the_weak_method_meets_a_tolerance_near_one():
    assert smallest_orders(0.9, 0.0014) == (None, 4)
