"""Tell increments that were passed as paths, and the reverse, for `fit` and `estimate_hurst`.

Noise and rough paths look alike over a few steps, but not over many. They are told apart by their
likelihoods. The sine transform of the steps makes them nearly independent under both laws, so a
likelihood needs only the variance of each coefficient. Gaps are closed, which keeps both laws
nearly as they are.

The test takes the first values as they were passed, and nothing from a fit, so that the two
estimators agree. `benchmarks.misreadings` measures how often it is right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.fft import dst, rfft
from scipy.optimize import minimize_scalar

from dfbm.compute.copies import first_occurrences
from dfbm.files.tracks import Tracks
from dfbm.inference import diagnostics
from dfbm.model import AnyArray, Array

SAMPLE_PATHS = 1024  # the most that the test takes
SAMPLE_TIMES = 2049  # of each path
SAMPLE_VALUES = 2**14  # in all

_LEAST_TIMES = 5  # of a path
_LEAST_VALUES = 32
_LEAST_TIMES_FOR_TREND = 64  # in shorter paths, a trend would take most of the evidence
_LONG_GAP = 16  # median steps; a path is cut at a longer one
_CLUSTERED = 0.25  # a fall in `_doublings` that is a little more than Poisson times have
_UNEVEN = 0.5  # a deviation of the steps' logarithms that is a little more than weekdays have

# Beyond these values of H either law mimics the other, and real data seldom have them.
_ROUGHEST_PATH = 0.05
_SMOOTHEST_NOISE = 0.9
# Adjacent steps of noise have a correlation below −0.21 at every H, and a path's values look like
# noise with an H above ½. Data beyond these limits need no comparison.
_NOISE_STEP_CORRELATION = -0.15
_PATH_AS_NOISE_HURST = 0.55

# Logarithms of the ratio of two likelihoods.
_CLEAR = 3.0
_TIE = 1.0

# The variance of a process's change over each of some lags, at an H.
_Variogram = Callable[[Array, float], Array]


@dataclass(frozen=True)
class Misreading:
    """Evidence that `increments` should have the other value."""

    increments: bool  # the value that was passed
    is_clear: bool  # otherwise the data allow both readings

    def __str__(self) -> str:
        if self.increments:
            return diagnostics.PATHS_ALREADY if self.is_clear else diagnostics.MAY_BE_PATHS
        return diagnostics.LOOK_LIKE_INCREMENTS if self.is_clear else diagnostics.MAY_BE_INCREMENTS


class _LeastNegativeLogLikelihoods(NamedTuple):
    """The least negative log-likelihoods of one law."""

    hurst: float  # the best
    best: float
    usual: float  # among the values of H that real data have


def first_values(tracks: Tracks) -> Tracks:
    """Return a copy of as many of the first values as the test takes, without any NaN."""
    tracks = tracks.slice_values(0, tracks.starts[min(len(tracks), SAMPLE_PATHS)])
    tracks = tracks.slice_values(0, 64 * SAMPLE_VALUES)  # which bounds the work on long paths
    tracks = tracks.filter_values(~np.isnan(tracks.values))
    tracks = tracks.filter_values(tracks.positions() < SAMPLE_TIMES)
    tracks = tracks.filter_values(np.arange(len(tracks.values)) < SAMPLE_VALUES)
    return tracks.filter_paths(tracks.lengths > 0)


def first_rows(rows: AnyArray) -> AnyArray:
    """Return the part of an array (sample, t) with no gaps that holds its `first_values`."""
    rows = rows[:SAMPLE_PATHS, :SAMPLE_TIMES]
    return rows[: 1 + SAMPLE_VALUES // rows.shape[1]]


def find_misreading(tracks: Tracks, times: Array, *, increments: bool) -> Misreading | None:
    """Compare fBm with its increments as the law of some values, which have some of the `times`.

    Return None if the law that `increments` names is the better one, or the values are too few.
    """
    rows, row_times = _equal_rows(first_values(tracks), times)
    if rows.size < _LEAST_VALUES:
        return None
    doublings = _doublings(row_times)
    if np.diff(doublings).min() < -_CLUSTERED or _share_few_uneven_steps(row_times):
        return None  # taking such steps as even would not keep the law of fBm
    scatter = float(np.clip(1 - 1 / np.expm1(doublings[0]), 0, 0.5))
    steps = np.diff(rows)
    steps /= np.abs(steps).max(axis=1, keepdims=True)
    if increments:
        return _paths_as_increments(steps, scatter)
    return _increments_as_paths(steps, scatter)


def _increments_as_paths(steps: Array, scatter: float) -> Misreading | None:
    """Judge the steps of values that were passed as paths."""
    trend = steps.shape[1] >= _LEAST_TIMES_FOR_TREND
    centred = steps - steps.mean(axis=1, keepdims=True) if trend else steps
    if np.sum(centred[:, 1:] * centred[:, :-1]) >= _NOISE_STEP_CORRELATION * np.sum(centred**2):
        return None
    likelihood = _Likelihood(steps, trend=trend)
    noise = likelihood.of_noise()
    path = likelihood.of_path(scatter)
    if noise.best + _CLEAR < path.usual:
        return Misreading(increments=False, is_clear=noise.best < path.best + _CLEAR)
    if noise.best < path.usual or noise.usual < path.usual + _TIE:
        return Misreading(increments=False, is_clear=False)
    return None


def _paths_as_increments(steps: Array, scatter: float) -> Misreading | None:
    """Judge the steps of values that were passed as increments."""
    likelihood = _Likelihood(steps, trend=False)
    noise = likelihood.of_noise()
    if noise.hurst < _PATH_AS_NOISE_HURST:
        return None
    path = likelihood.of_path(scatter)
    if path.usual + _CLEAR < noise.best:
        # Noise about a trend wanders as a path does, but would be called noise if passed as one.
        return Misreading(increments=True, is_clear=not _increments_as_paths(steps, scatter))
    if path.usual < min(noise.usual + _TIE, noise.best + _CLEAR):
        return Misreading(increments=True, is_clear=False)
    return None


def _equal_rows(tracks: Tracks, times: Array) -> tuple[Array, Array]:
    """Return the values and the times of distinct paths that are not straight, as (sample, t).

    Paths are cut at long gaps, and then to the one length that keeps the most evidence.
    """
    value_times = times[tracks.places]
    lengths_of_steps = np.diff(value_times)[tracks.positions()[1:] > 0]
    if len(lengths_of_steps):
        is_long = np.diff(value_times) > _LONG_GAP * np.median(lengths_of_steps)
        tracks = replace(tracks, starts=np.union1d(tracks.starts, 1 + np.flatnonzero(is_long)))
    tracks = tracks.filter_paths(tracks.lengths >= _LEAST_TIMES)
    if not tracks:
        return np.empty((0, 0)), np.empty((0, 0))

    lengths = np.sort(tracks.lengths)[::-1]
    length = lengths[np.argmax(lengths * np.log(lengths) * np.arange(1, len(lengths) + 1))]
    indices = tracks.starts[:-1][tracks.lengths >= length, None] + np.arange(length)
    steps = np.diff(tracks.values[indices])
    is_random = np.ptp(steps, axis=1) > 1e-6 * np.abs(steps).max(axis=1)
    indices = indices[is_random & first_occurrences(steps)]
    return tracks.values[indices], times[tracks.places[indices]]


def _doublings(times: Array) -> Array:
    """Return the growth in the mean log of a length from 1 step to 2, from 2 to 4, and so on."""
    lags = 2 ** np.arange((times.shape[1] - 1).bit_length())
    return np.diff([np.log(times[:, lag:] - times[:, :-lag]).mean() for lag in lags])


def _share_few_uneven_steps(times: Array) -> bool:
    """Tell whether rows are uneven in the same way, and too short for that to average out."""
    mean_logs = np.log(np.diff(times)).mean(axis=0)
    return bool(times.shape[1] < _LEAST_VALUES and mean_logs.std() > _UNEVEN)


class _Likelihood:
    """The likelihood of rows of steps that each have their own scale, and perhaps their own mean.

    The steps have a mean if the values have a `trend`.
    """

    def __init__(self, steps: Array, *, trend: bool) -> None:
        self._lags = np.arange(steps.shape[1] + 1.0)
        self._coefficients = dst(steps - steps.mean(axis=1, keepdims=True) if trend else steps, 1)
        self._powers = self._coefficients**2
        self._constant = dst(np.ones(steps.shape[1]), 1) if trend else None

    def of_noise(self) -> _LeastNegativeLogLikelihoods:
        """Return the costs of the values as fractional Gaussian noise."""
        return self._costs(_noise_variogram, 0.0, _SMOOTHEST_NOISE)

    def of_path(self, scatter: float) -> _LeastNegativeLogLikelihoods:
        """Return the costs of the values as fBm.

        At random times, the geometric mean of the length of k steps is about k − `scatter`.
        """
        return self._costs(partial(_path_variogram, scatter=scatter), _ROUGHEST_PATH, 1.0)

    def _costs(
        self, variogram: _Variogram, low: float, high: float
    ) -> _LeastNegativeLogLikelihoods:
        """Search for the best H. The usual ones are those from `low` to `high`."""
        cost = partial(self._cost, variogram)
        best = minimize_scalar(cost, bounds=(1e-4, 1 - 1e-4), options={"xatol": 2e-3})
        usual = best.fun if low <= best.x <= high else cost(np.clip(best.x, low, high))
        return _LeastNegativeLogLikelihoods(hurst=best.x, best=best.fun, usual=usual)

    def _cost(self, variogram: _Variogram, hurst: float) -> float:
        """Return the negative log-likelihood at the best scales, with any means integrated out."""
        variances = _coefficient_variances(variogram(self._lags, hurst))
        squares = self._powers @ (1 / variances)
        log_determinant = np.log(variances).sum()
        terms = len(variances)
        if self._constant is not None:
            weights = self._constant / variances
            precision = weights @ self._constant
            squares -= (self._coefficients @ weights) ** 2 / precision
            log_determinant += np.log(precision)
            terms -= 1
        return float(np.sum(terms * np.log(squares) + log_determinant) / 2)


def _path_variogram(lags: Array, hurst: float, scatter: float) -> Array:
    """Return the variance of fBm's change over each lag; its mean, if the steps have a scatter."""
    lengths = np.maximum(lags - scatter * (1 - 2 * hurst), 0)
    return np.where(lags > 0, lengths ** (2 * hurst), 0.0)


def _noise_variogram(lags: Array, hurst: float) -> Array:
    """Return the variance of the change of fractional Gaussian noise over each lag."""
    power = 2 * hurst
    return np.asarray(2 - (lags + 1) ** power + 2 * lags**power - np.abs(lags - 1) ** power)


def _coefficient_variances(variogram: Array) -> Array:
    """Return Σ sin(θi) sin(θj) Cov(step i, step j) for each θ = πk/size, up to a factor."""
    size = len(variogram)
    terms = np.append(variogram[1], np.diff(variogram, 2))
    cosines = rfft(terms * (size - np.arange(size - 1)), 2 * size).real[1:-1]
    sines = -rfft(terms, 2 * size).imag[1:-1]
    variances = cosines + sines / np.tan(np.pi * np.arange(1, size) / size)
    return np.asarray(np.maximum(variances, 1e-12 * variances.max()))
