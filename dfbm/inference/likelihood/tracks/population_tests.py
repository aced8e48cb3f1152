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

from dfbm.inference.likelihood.estimation import Estimate, quick_fit
from dfbm.inference.likelihood.goodness_of_fit import TestResult, combined_p_value
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.estimation import as_populations, mixture_of
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import Array

SHARED_NOISE = "shared noise"  # the name of a test

_TESTED_VALUES = 2**17
_NOISE_SHARE = 0.1  # of the false alarms, which the other tests leave unused
# If each track has its own H and σ, differences between tracks are no fault.
_TESTS_OF_DIFFERENCES = ("sizes", "tilts", "tails", "jump")


class TestedPopulation(NamedTuple):
    """The pooled fit of some tracks of one population. Its p-values allow for the other ones."""

    number: int
    source: PathSource
    estimate: Estimate
    p_value: float

    def p_value_of(self, test: str) -> float:
        """Return the p-value of one test, or 1 if it was not run."""
        assert self.estimate.pooled is not None
        result = self.estimate.pooled.tests.get(test)
        return 1.0 if result is None else float(result.p_value[0])


def tested_populations(source: PathSource, fitted: Estimate) -> list[TestedPopulation]:
    """Test a sample of the tracks of a fit of populations, or of a fit of each track."""
    with one_blas_thread():
        if fitted.membership:
            sample = source.sample(_TESTED_VALUES)
            chances = fitted.membership.chances[source.sampled_tracks(_TESTED_VALUES)]
        else:
            sample = as_populations(source, _TESTED_VALUES)
            chances = _chances(sample)
        draws = np.random.default_rng(0).random((len(chances), 1))  # the same in every fit
        drawn = (draws > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        fits = {}
        for number in np.unique(drawn).tolist():
            tracks = sample.select_tracks(np.flatnonzero(drawn == number))
            with suppress(ValueError):  # too few to be fitted
                fits[number] = quick_fit(tracks, source.options.pooled())

        ignored = () if fitted.membership else _TESTS_OF_DIFFERENCES
        populations = []
        for number, (tracks, estimate) in fits.items():
            assert estimate.pooled is not None
            tests = {
                name: test for name, test in estimate.pooled.tests.items() if name not in ignored
            }
            if source.options.noise and len(fits) > 1:
                tests[SHARED_NOISE] = _noise_test(
                    tracks, estimate, np.nanmax(fitted.values["noise"])
                )
            tests = {name: test.among(len(fits)) for name, test in tests.items()}
            estimate = replace(estimate, pooled=estimate.pooled._replace(tests=tests))
            p_value = float(combined_p_value(tests)[0])
            populations.append(TestedPopulation(number, tracks, estimate, p_value))
    return populations


def _noise_test(tracks: PathSource, own: Estimate, shared_noise: float) -> TestResult:
    """Test by a likelihood ratio whether a population has the noise that all should share."""
    _, held = quick_fit(tracks, tracks.options.with_noise(float(shared_noise)))
    ratio = 2 * np.maximum(own.log_likelihood - held.log_likelihood, 0)
    return TestResult(chdtrc(1, ratio)).among(1 / _NOISE_SHARE)


def _chances(sample: PathSource) -> Array:
    """Return the chances (track, population) under as many populations as a sample shows."""
    if not sample.options.varies_hurst_and_sigma:
        return np.ones((sample.track_count, 1))
    mixture, numbers = mixture_of(sample)
    best, _ = mixture.fit(None)
    chances = np.full((sample.track_count, len(best.position)), np.nan)
    chances[numbers] = mixture.membership(best).T
    return chances
