import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from dfbm import spectral
from tests.spectral import reference
from tests.spectral.reference import LARGE_ORDERS, quick

FORMS = ["product", "projection", "cholesky"]
INDICES = [0, 1, 41, 255]
SAMPLED = np.ix_(INDICES, INDICES)
EXTREME_HURSTS = [5e-324, 1e-15, 1e-6, 0.5 - 1e-16, 0.999, 1 - 1e-9, 1 - 1e-16]


@pytest.mark.parametrize("hurst", [1e-6, 0.2, 0.5, 0.5 + 1e-9, 0.8, 1 - 1e-6])
def test_kernel_is_the_papers_formula_over_a_gamma(hurst):
    times = [1e-12, 0.01, 0.9, 1.7 - 1e-10]
    with mp.workdps(40):
        d, t = mp.mpf(hurst) - 0.5, mp.mpf(1.7)
        factor = reference.a_h(hurst) / mp.gamma(d + 1)
        expected = [
            float(factor * (t - s) ** d * mp.hyp2f1(-d, d, d + 1, 1 - t / s)) for s in times
        ]
    assert_allclose(spectral.kernel(hurst, times, 1.7, horizon=2), expected, rtol=1e-12)


@pytest.mark.parametrize("hurst", [0.25, 0.75])
def test_kernel_reproduces_the_covariance(hurst):
    actual, _ = quad(lambda s: spectral.kernel(hurst, s, [0.4, 0.9]).prod(), 0, 0.4)
    expected = (0.4 ** (2 * hurst) + 0.9 ** (2 * hurst) - 0.5 ** (2 * hurst)) / 2
    assert actual == pytest.approx(expected, rel=1e-7)


def test_kernel_is_causal_and_singular_at_zero():
    assert_array_equal(
        spectral.kernel(0.3, [0, 0.5, 0.7], [[0], [0.5]]), [[0, 0, 0], [np.inf, 0, 0]]
    )
    assert spectral.kernel(0.5, 0, 1) == 1


@pytest.mark.parametrize("hurst", [1e-6, 0.3, 0.8, 1 - 1e-6])
@pytest.mark.subsample(2, rest="slow")
def test_projection_and_covariance_agree_with_mpmath(hurst):
    with reference.precision(256):
        projection = reference.floats(reference.entries(reference.fbm(hurst, 256), INDICES))
        covariance = reference.floats(reference.covariance(hurst, INDICES))
    actual = spectral.kernel_matrix(hurst, 256, "projection")
    assert_allclose(actual[SAMPLED], projection, rtol=0, atol=1e-13)
    assert_allclose(spectral.covariance_matrix(hurst, 256)[SAMPLED], covariance, rtol=0, atol=1e-14)


@pytest.mark.parametrize("hurst", [1e-6, 0.3, 0.5, 0.8, 1 - 1e-6])
def test_product_agrees_with_mpmath(hurst):
    with reference.precision(12):
        h = mp.mpf(hurst)

        def a(alpha):
            return reference.entries(reference.multiplication(alpha, 12), range(12))

        def p(beta):
            return reference.entries(reference.integration(beta, 12), range(12))

        if hurst < 0.5:
            product = p(2 * h) * a(0.5 - h) * p(0.5 - h) * a(h - 0.5)
        else:
            product = p(1) * a(h - 0.5) * p(h - 0.5) * a(0.5 - h)
        expected = reference.floats(reference.a_h(hurst) * product)
    assert_allclose(spectral.kernel_matrix(hurst, 12), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("hurst", [1e-6, 0.3, 0.5, 0.8, 1 - 1e-12])
def test_cholesky_agrees_with_mpmath(hurst):
    with reference.precision(20):
        expected = reference.floats(mp.cholesky(reference.covariance(hurst, range(20))))
    assert_allclose(spectral.kernel_matrix(hurst, 20, "cholesky"), expected, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.49, 0.999])
def test_cholesky_loses_no_digits_at_order_256(hurst):
    # Summing monomials for all of S takes many minutes, so it is built by the recurrence down its
    # diagonals and compared with the sums at a few entries.
    with reference.precision(256):
        sampled = reference.floats(reference.covariance(hurst, INDICES))
    with mp.workdps(40):
        beta, half = 2 * mp.mpf(hurst) + 1, mp.zeros(256)
        for n in range(256):
            half[n, 0] = mp.sqrt(2 * n + 1) * mp.ff(beta - 1, n) / mp.rf(beta, n + 1) / 2
        for n in range(0, 256, 2):
            entry = mp.ff(beta, n) / mp.rf(beta, n + 2) / (1 if n else 2)
            for i, j in zip(range(n, 256), range(256), strict=False):
                half[i, j] -= mp.sqrt((2 * i + 1) * (2 * j + 1)) * entry
                entry *= (i + j + 1 - beta) / (i + j + 3 + beta)
        covariance = half + half.T
        expected = reference.cholesky(covariance, digits=40)
    assert_allclose(reference.floats(covariance)[SAMPLED], sampled, rtol=1e-14)
    assert_allclose(spectral.kernel_matrix(hurst, 256, "cholesky"), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("order", [1, 300, *LARGE_ORDERS])
@pytest.mark.parametrize("hurst", EXTREME_HURSTS)
def test_cholesky_holds_at_the_edges(hurst, order):
    factor = spectral.kernel_matrix(hurst, order, "cholesky")
    assert not np.triu(factor, 1).any()
    assert factor.diagonal().min() > 0
    assert np.abs(factor @ factor.T - spectral.covariance_matrix(hurst, order)).max() < 1e-13


@pytest.mark.parametrize("hurst", EXTREME_HURSTS)
def test_strong_matrices_hold_no_more_than_the_variance_at_the_edges(hurst):
    for form in ("product", "projection"):
        assert np.sum(spectral.kernel_matrix(hurst, 64, form) ** 2) < 1 / (2 * hurst + 1)


@pytest.mark.parametrize(
    ("order", "corner"),
    [
        pytest.param(1024, 16, marks=pytest.mark.slow),
        pytest.param(4096, 64, marks=pytest.mark.calibration),
    ],
)
def test_product_tends_to_the_projection_at_large_orders(order, corner):
    product = spectral.kernel_matrix(0.3, order)[:corner, :corner]
    projection = spectral.kernel_matrix(0.3, order, "projection")[:corner, :corner]
    assert_allclose(product, projection, rtol=0, atol=1e-10)


@quick
@given(st.floats(0.001, 0.999), st.integers(1, 30), st.floats(0.01, 100), st.sampled_from(FORMS))
def test_matrices_are_self_similar(hurst, order, horizon, form):
    assert_allclose(
        spectral.kernel_matrix(hurst, order, form, horizon),
        horizon ** (hurst + 0.5) * spectral.kernel_matrix(hurst, order, form),
        rtol=1e-13,
    )
    # The variance of the integral of fBm over [0, T] is T^(2H+2) / (2H+2).
    corner = spectral.covariance_matrix(hurst, order, horizon)[0, 0]
    assert corner * horizon == pytest.approx(horizon ** (2 * hurst + 2) / (2 * hurst + 2))


@quick
@given(st.floats(-1e-3, 1e-3), st.integers(1, 30), st.sampled_from(FORMS))
def test_matrices_are_continuous_through_brownian_motion(offset, order, form):
    brownian = spectral.fractional_integration(1, order + 1)[:order]
    expected = np.linalg.cholesky(brownian @ brownian.T) if form == "cholesky" else brownian[:, :-1]
    actual = spectral.kernel_matrix(0.5 + offset, order, form)
    assert_allclose(actual, expected, rtol=0, atol=2 * abs(offset) + 1e-14)
