"""A `Whitener` that only gives a factor serves the likelihood."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import dfbm
from dfbm.inference.likelihood import steps as preprocessing
from dfbm.laws.fbm import FBM
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.factor import Block, Factor
from dfbm.linalg.regression import StepGroup, Whitener
from tests.inference.likelihood import dense


class LapackFactor(Factor):
    def __init__(self, covariance):
        self._lower = np.linalg.cholesky(covariance)
        self.deviations = np.sqrt(covariance.diagonal())
        self.log_determinant = np.linalg.slogdet(covariance)[1]

    def blocks(self, *, backwards=False):
        yield Block(self._lower.T / self.deviations, len(self._lower))


@dataclass(frozen=True, eq=False)
class HalvedHurst(Whitener):
    """A process that is not the built-in one: at H, it is fBm with H / 2."""

    def factor(self, group, law):
        covariance = dense.step_covariance(law.hurst / 2, group.times, law.window, law.nugget)
        return LapackFactor(covariance[np.ix_(~group.missing, ~group.missing)])


@pytest.mark.parametrize("drift", [False, True])
def test_the_terms_of_the_likelihood_follow_from_the_factor(drift):
    times = dense.poisson(30)
    steps = np.diff(dense.paths(0.3, 3, times, noise=0.4) + 2 * times)
    missing = np.isin(np.arange(30), [0, 11])
    groups = [
        StepGroup(times[:6], steps[:1, :5], np.zeros(5, bool), np.arange(1)),
        StepGroup(times, np.where(missing, 0, steps[1:]), missing, np.arange(1, 3)),
    ]
    paths = [(times[:6], steps[0, :5])] + [(times, s) for s in np.where(missing, np.nan, steps[1:])]
    expected = [dense.sums(0.3, *path, nugget=0.2, drift=drift) for path in paths]
    terms = HalvedHurst(groups).regress(MeasuredLaw(FBM, 0.6, nugget=0.2), drift=drift)
    assert_allclose(np.transpose(terms[:3]), expected)


def test_residuals_about_a_drift_are_white():
    times = dense.poisson(30)
    lower = np.linalg.cholesky(dense.step_covariance(0.3, times))
    steps = lower.T + np.outer(np.arange(30), np.diff(times))  # each path has another drift
    group = StepGroup(times, steps, np.zeros(30, bool), np.arange(30))
    ((residuals, _),) = HalvedHurst([group]).whiten(MeasuredLaw(FBM, 0.6), drift=True)
    assert_allclose(residuals.T @ residuals, np.diag([0] + [1] * 29), atol=1e-9)


@pytest.mark.parametrize("each", [False, True])
def test_fit_takes_its_whole_likelihood_from_the_whitener(each, monkeypatch):
    times = np.arange(61.0)
    (path,) = dense.paths(0.25, 1, times)
    best = minimize_scalar(
        lambda hurst: dense.deviance(hurst, [(times, np.diff(path))])[0], bounds=(0.01, 0.99)
    )
    monkeypatch.setattr(preprocessing, "whitener_for", lambda *given: HalvedHurst(given[-1]))
    assert_allclose(dfbm.fit(path, each=each).hurst, 2 * best.x, atol=1e-3)
