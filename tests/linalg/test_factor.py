"""Every kind of factor does what LAPACK's Cholesky factor of the closed-form covariance does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfbm.laws.fbm import FBM
from dfbm.laws.increments import KernelIncrements
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.conditional import StepObservations
from dfbm.linalg.dense import FrozenDenseFactor, dense_factor
from dfbm.linalg.exponentials import ExponentialFactor
from dfbm.linalg.factor import conditional_factor
from dfbm.linalg.toeplitz import ToeplitzFactor
from dfbm.linalg.validation import causal_factor
from dfbm.linalg.whiteners import DenseFactor
from tests.oracles import fbm_covariance

TIMES = np.linspace(0, 1, 131)[1:] ** 1.5  # more steps than two blocks of a causal factor
# Each gives the factor of fBm's steps, from H and the times at which they end.
FACTORS = {
    "skeleton": lambda hurst, times: causal_factor(FBM, hurst, times),
    "dense": lambda hurst, times: dense_factor(KernelIncrements(FBM, hurst, times)).factor,
    "frozen dense": lambda hurst, times: FrozenDenseFactor(FBM, hurst, times),
    "exponentials": lambda hurst, times: ExponentialFactor(
        MeasuredLaw(FBM, hurst), np.append(0, times)
    ),
    "whole matrix": lambda hurst, times: DenseFactor(of_steps(hurst, times)),
}
NORMALS = np.random.default_rng(1).standard_normal((5, len(TIMES)))


@pytest.fixture(params=[0.2, 0.8])
def hurst(request):
    return request.param


@pytest.fixture(params=FACTORS)
def factor(request, hurst):
    return FACTORS[request.param](hurst, TIMES)


def of_steps(hurst, times):
    return np.diff(np.diff(fbm_covariance(hurst, times), axis=0, prepend=0), axis=1, prepend=0)


@pytest.fixture
def lower(hurst):
    return np.linalg.cholesky(of_steps(hurst, TIMES))


def coloured(factor, normals):
    paths = np.empty(normals.shape)
    factor.colour([normals], paths)
    return paths


def test_it_colours(factor, lower):
    assert_allclose(coloured(factor, NORMALS), np.cumsum(NORMALS @ lower.T, axis=1), atol=1e-7)


def test_it_whitens(factor, lower):
    assert_allclose(factor.whiten(NORMALS @ lower.T), NORMALS, atol=1e-6)


def test_it_applies_its_transpose(factor, lower):
    (weights,) = factor.transposed(NORMALS)
    assert_allclose(weights, NORMALS @ lower, atol=1e-7)


@pytest.mark.parametrize("width", [1, 70])
def test_it_gives_its_band(factor, lower, width):
    diagonals = [np.pad(lower.diagonal(-lag), (0, lag)) for lag in range(width)]
    assert_allclose(factor.band(width).T, diagonals, atol=1e-7)


def test_the_factor_of_a_toeplitz_matrix(hurst):
    covariance = of_steps(hurst, np.arange(1.0, 131))
    lower = np.linalg.cholesky(covariance)
    factor = ToeplitzFactor(130, covariance[0])
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    assert_allclose(factor.whiten(NORMALS @ lower.T), NORMALS, atol=1e-8)
    assert_allclose(factor.transposed(NORMALS)[0], NORMALS @ lower, atol=1e-8)
    assert np.isnan(ToeplitzFactor(3, np.array([1, 0.9, 0.1])).log_determinant)


def test_it_has_the_determinant(factor, lower):
    assert factor.log_determinant == pytest.approx(2 * np.log(lower.diagonal()).sum(), abs=1e-6)


def test_it_conditions_on_exact_and_noisy_values(factor, hurst):
    observed = np.array([20, 47, 48, 100])
    noise = np.full(len(TIMES), np.inf)
    noise[observed] = [0.1, 0.0, 0.3, 0.0]
    values = np.zeros((1, len(TIMES)))
    values[0, observed] = [0.5, -1.0, 0.2, 2.0]
    prior = 9 * fbm_covariance(hurst, TIMES)
    of_observed = prior[np.ix_(observed, observed)] + np.diag(noise[observed] ** 2)
    gains = np.linalg.solve(of_observed, prior[observed])
    covariance = prior - prior[:, observed] @ gains

    conditional = factor.condition(StepObservations(values, noise, np.zeros(len(TIMES), bool)), 3.0)
    assert_allclose(conditional.mean()[0], values[0, observed] @ gains, atol=1e-7)
    deviations, _ = conditional.standard_deviations()
    assert_allclose(deviations**2, covariance.diagonal(), atol=1e-7)
    rows = coloured(conditional_factor(conditional, 0, len(TIMES)), np.eye(len(TIMES)))
    assert_allclose(rows.T @ rows, covariance, atol=1e-7)
