import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

from dfbm import spectral


def test_legendre_agrees_with_scipy_across_blocks():
    times, k = np.linspace(0, 3, 4500), np.arange(40)
    expected = np.sqrt((2 * k + 1) / 3) * eval_legendre(k, times[:, None] / 1.5 - 1)
    assert_allclose(spectral.legendre(40, times, horizon=3), expected, rtol=0, atol=1e-11)


def test_legendre_is_orthonormal():
    roots, weights = leggauss(256)
    basis = spectral.legendre(256, roots + 1, horizon=2)
    assert_allclose(basis.T * weights @ basis, np.eye(256), rtol=0, atol=1e-11)


def test_legendre_has_its_end_values_at_the_largest_order():
    k = np.arange(4096)
    expected = np.sqrt(2 * k + 1) * np.array([(-1) ** k, 1**k])
    assert_allclose(spectral.legendre(4096, [0, 1]), expected, rtol=1e-12)


def test_invert_sums_many_series_at_times_of_any_shape():
    times = np.linspace(0, 2, 5000).reshape(50, 100)
    series = [spectral.power(n, 4, horizon=2) for n in (0, 1, 3)]
    assert_allclose(
        spectral.invert(series, times, horizon=2), [times**0, times, times**3], atol=1e-13
    )
    assert spectral.invert(series, 0.5).shape == (3,)
    assert spectral.invert(series, []).shape == (3, 0)


def test_a_last_time_one_rounding_past_the_horizon_is_the_horizon():
    assert_allclose(spectral.legendre(2, [0.1 * 3], horizon=0.3), [np.sqrt([1 / 0.3, 3 / 0.3])])


@pytest.mark.parametrize("alpha", [-0.499, -0.2, 0.3, 5])
@pytest.mark.parametrize("order", [1, 256])
def test_transform_resolves_powers(alpha, order):
    actual = spectral.transform(lambda t: t**alpha, order, horizon=2.5)
    assert_allclose(actual, spectral.power(alpha, order, horizon=2.5), rtol=0, atol=1e-11)


def test_transform_resolves_a_singularity_at_the_horizon():
    actual = spectral.transform(lambda t: (1 - t) ** -0.25, 32)
    assert_allclose(actual, spectral.reflection(32) @ spectral.power(-0.25, 32), rtol=0, atol=1e-10)


@pytest.mark.parametrize("jump", [0.3, 0.5, 0.50001, 0.999])
def test_transform_resolves_a_jump(jump):
    k, x = np.arange(1, 16), 2 * jump - 1
    expected = (eval_legendre(k + 1, x) - eval_legendre(k - 1, x)) / (2 * np.sqrt(2 * k + 1))
    actual = spectral.transform(lambda t: np.where(t < jump, 1, 0), 16)
    assert_allclose(actual, [jump, *expected], rtol=0, atol=1e-12)


def test_transform_undoes_invert():
    series = np.random.default_rng(1).normal(size=200)
    actual = spectral.transform(lambda t: spectral.invert(series, t), 200)
    assert_allclose(actual, series, rtol=0, atol=1e-11)


def test_transform_takes_a_constant():
    assert_allclose(spectral.transform(lambda t: 3, 3, horizon=4), [6, 0, 0], atol=1e-13)


def test_transform_stops_refining_rounding_noise():
    actual = spectral.transform(lambda t: (t**2).astype(np.float32), 4)
    assert_allclose(actual, [1 / 3, 3**0.5 / 6, 5**0.5 / 30, 0], rtol=0, atol=1e-8)
