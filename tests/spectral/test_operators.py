import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import rgamma

from dfbm import spectral
from tests.spectral import reference
from tests.spectral.reference import quick

INDICES = [0, 1, 41, 255]
SAMPLED = np.ix_(INDICES, INDICES)

alphas = st.floats(-0.499, 6)
betas = st.floats(1e-6, 6)
orders = st.integers(1, 40)
horizons = st.floats(0.01, 100)


@pytest.mark.parametrize("alpha", [-0.5 + 1e-12, -0.1, 0.4999, 3, 40.5])
@pytest.mark.subsample(2, rest="slow")
def test_power_and_multiplication_agree_with_mpmath(alpha):
    with reference.precision(256):
        expected = reference.floats(
            reference.entries(reference.multiplication(alpha, 256), INDICES)
        )
    assert_allclose(spectral.multiplication(alpha, 256)[SAMPLED], expected, rtol=0, atol=1e-11)
    assert_allclose(spectral.power(alpha, 256)[INDICES], expected[:, 0], rtol=1e-12, atol=1e-150)


@pytest.mark.parametrize("beta", [1e-12, 0.3, 1, 2.999, 25.5])
@pytest.mark.subsample(2, rest="slow")
def test_fractional_integration_agrees_with_mpmath(beta):
    with reference.precision(256):
        expected = reference.floats(reference.entries(reference.integration(beta, 256), INDICES))
    actual = spectral.fractional_integration(beta, 256)[SAMPLED]
    assert_allclose(actual, expected, rtol=1e-11, atol=1e-150)


def papers_lower_triangle(exponent, order, repeats):
    """The stable sums of the paper's section 7; (α+m)/m enters A twice and P once."""
    lower = np.zeros((order, order))
    for j in range(order):
        i, m = np.arange(j, order)[:, None], np.arange(1, j + 1)
        factors = ((exponent + m) / m) ** repeats * (j - m + 1) / (exponent - i + m)
        terms = np.cumprod(-factors * (j + m) / (exponent + i + m + 1), axis=1)
        lower[j:, j] = (-1) ** j * math.sqrt(2 * j + 1) * (1 + terms.sum(axis=1))
    return spectral.power(exponent, order)[:, None] * lower


@pytest.mark.parametrize("alpha", [-0.499, 0.2, 0.499])
def test_multiplication_agrees_with_the_papers_sums(alpha):
    actual = np.tril(spectral.multiplication(alpha, 256))
    assert_allclose(actual, papers_lower_triangle(alpha, 256, 2), rtol=0, atol=1e-11)


@pytest.mark.parametrize("beta", [0.001, 0.4, 1.8])
def test_fractional_integration_agrees_with_the_papers_sums(beta):
    actual = np.tril(spectral.fractional_integration(beta, 256))
    expected = papers_lower_triangle(beta, 256, 1) / math.gamma(beta + 1)
    assert_allclose(actual, expected, rtol=0, atol=1e-11)


def test_plain_integration_is_tridiagonal():
    beside = 3 / (2 * np.sqrt(4 * np.arange(1, 9) ** 2 - 1))
    expected = np.diag(beside, -1) - np.diag(beside, 1)
    expected[0, 0] = 3 / 2
    assert_allclose(spectral.fractional_integration(1, 9, horizon=3), expected, rtol=1e-14)


def test_integration_survives_a_power_and_a_gamma_that_overflow():
    actual = spectral.fractional_integration(200, 3, horizon=100)[0, 0]
    assert actual == pytest.approx(float(mp.mpf(100) ** 200 / mp.gamma(202)), rel=1e-11)


@quick
@given(alphas, orders)
def test_multiplication_is_symmetric_and_positive(alpha, order):
    matrix = spectral.multiplication(alpha, order)
    assert_array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix).min() > -1e-13


@quick
@given(betas, orders)
def test_integration_has_parity_and_reflects_to_the_other_side(beta, order):
    left = spectral.fractional_integration(beta, order)
    right = spectral.fractional_integration(beta, order, side="right")
    mirror, k = spectral.reflection(order), np.arange(order)
    assert_array_equal(left, (-1) ** (k[:, None] + k) * left.T)
    assert_array_equal(left, mirror @ right @ mirror)


def test_right_integration_runs_from_t_to_the_horizon():
    series = spectral.fractional_integration(1, 3, "right", 2) @ spectral.power(1, 3, 2)
    times = np.linspace(0, 2, 5)
    assert_allclose(spectral.invert(series, times, 2), (4 - times**2) / 2, atol=1e-14)


@quick
@given(alphas, betas, orders, horizons)
def test_operators_send_powers_to_powers_on_any_horizon(alpha, beta, order, horizon):
    n = min(order - 1, 2)
    monomial = spectral.power(n, order, horizon)
    for matrix, exponent, factor in [
        (spectral.multiplication(alpha, order, horizon), alpha, 1),
        (
            spectral.fractional_integration(beta, order, horizon=horizon),
            beta,
            math.gamma(n + 1) / math.gamma(n + beta + 1),
        ),
    ]:
        expected = factor * spectral.power(n + exponent, order, horizon)
        assert_allclose(matrix @ monomial, expected, rtol=0, atol=1e-12 * expected[0])


@pytest.mark.parametrize(("beta", "error"), [(0.3, 1e-5), (0.5, 1e-6), (1, 1e-13), (1.7, 1e-10)])
def test_fractional_relaxation_is_the_mittag_leffler_function(beta, error):
    matrix = np.eye(256) + spectral.fractional_integration(beta, 256)
    series = np.linalg.solve(matrix, spectral.power(0, 256))
    times, k = np.linspace(0.2, 0.8, 7), np.arange(150)
    expected = (-(times[:, None] ** beta)) ** k @ rgamma(beta * k + 1)
    assert_allclose(spectral.invert(series, times), expected, rtol=0, atol=error)
