"""Test the model on tracks that differ, one population at a time.

Short tracks show a trap or noise only together, but tracks that differ would fail the tests for
that alone. So each track is given to a population at random, by its chances. Under the model that
gives a fair sample of each population, which giving each track to its likeliest one would not.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from dfbm.inference.likelihood.drifts import SharedDrift
from dfbm.inference.likelihood.estimation import Estimate, quick_fit
from dfbm.inference.likelihood.goodness_of_fit import TestResult, combined_p_value
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.estimation import mixture_of, sample_for_mixture
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import Array

# The tests of whether a population has what all are taken to share.
SHARED_DRIFT = "shared drift"
SHARED_NOISE = "shared noise"
TESTS_OF_SHARING = (SHARED_DRIFT, SHARED_NOISE)

_TESTED_VALUES = 2**17
_SHARE = 0.1  # of the false alarms, for each of those; the other tests leave that much unused
# If each track has its own H and σ, differences between tracks are no fault.
_IGNORED_FOR_EACH_TRACK = ("sizes", "tilts", "tails", "jump")


class TestedPopulation(NamedTuple):
    """The pooled fit of some tracks of one population. Its p-values allow for the other ones."""

    number: int
    source: PathSource
    estimate: Estimate
    p_value: float

    def fails_to_share(self, level: float) -> bool:
        """Return whether a test of the shared drift or noise has a p-value below this level."""
        assert self.estimate.pooled is not None
        tests = self.estimate.pooled.tests
        return any(tests[name].p_value[0] < level for name in TESTS_OF_SHARING if name in tests)


def tested_populations(source: PathSource, fitted: Estimate) -> list[TestedPopulation]:
    """Test a sample of the tracks of a fit of populations, or of a fit of each track."""
    with one_blas_thread():
        if fitted.membership:
            sample, numbers = source.sample(_TESTED_VALUES)
            chances = fitted.membership.chances[numbers]
        else:
            sample = sample_for_mixture(source, _TESTED_VALUES)
            chances = _chances(sample)
        draws = np.random.default_rng(0).random((len(chances), 1))  # the same in every fit
        drawn = (draws > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        fits = {}
        for number in np.unique(drawn).tolist():
            tracks = sample.select_tracks(np.flatnonzero(drawn == number))
            with suppress(ValueError):  # too few to be fitted
                fits[number] = quick_fit(tracks, source.options.pooled())

        ignored = () if fitted.membership else _IGNORED_FOR_EACH_TRACK
        populations = []
        for number, (tracks, estimate) in fits.items():
            assert estimate.pooled is not None
            tests = {
                name: test for name, test in estimate.pooled.tests.items() if name not in ignored
            }
            if estimate.shared_drift and len(fits) > 1:
                tests[SHARED_DRIFT] = _drift_test(estimate.shared_drift)
            if source.options.noise and len(fits) > 1:
                tests[SHARED_NOISE] = _noise_test(
                    tracks, estimate, np.nanmax(fitted.values["noise"])
                )
            tests = {name: test.among(len(fits)) for name, test in tests.items()}
            estimate = replace(estimate, pooled=estimate.pooled._replace(tests=tests))
            p_value = float(combined_p_value(tests)[0])
            populations.append(TestedPopulation(number, tracks, estimate, p_value))
    return populations


def _drift_test(remaining: SharedDrift) -> TestResult:
    """Test whether a population has a drift left, once the shared one is taken off."""
    z = remaining.values / remaining.stderr
    p_value = chdtrc(np.isfinite(z).sum(), np.nansum(z**2, keepdims=True))
    return TestResult(p_value).among(1 / _SHARE)


def _noise_test(tracks: PathSource, own: Estimate, shared_noise: float) -> TestResult:
    """Test by a likelihood ratio whether a population has the noise that all should share."""
    _, held = quick_fit(tracks, tracks.options.with_noise(float(shared_noise)))
    ratio = 2 * np.maximum(own.log_likelihood - held.log_likelihood, 0)
    return TestResult(chdtrc(1, ratio)).among(1 / _SHARE)


def _chances(sample: PathSource) -> Array:
    """Return the chances (track, population) under as many populations as a sample shows."""
    if sample.options.varies_hurst_and_sigma:
        with suppress(ValueError):  # too few to be fitted
            mixture = mixture_of(sample)
            return mixture.membership(mixture.fit(None))
    return np.ones((sample.track_count, 1))
