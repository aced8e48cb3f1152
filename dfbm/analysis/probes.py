"""What the verifier measures for one H, worked out from the law before any data are read."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from dfbm.analysis.bias import spread
from dfbm.analysis.laws import Law
from dfbm.sampling.description import Array

Indices = NDArray[np.intp]

LAGS = (1, 2, 4, 8)
EDGES = np.arange(-10, 11) / 2  # for counting whitened values
_TAILS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3])
RADIUS_LEVELS = np.concatenate([_TAILS, [0.5], 1 - _TAILS[::-1]])
MAX_ALL_TIMES = 4097


@dataclass(frozen=True)
class Resolution:
    """How finely the data are recorded."""

    relative: float  # of the floating-point type, with room for a few operations
    step: float  # of printed values

    def error(self, deviations: Array) -> Array:
        """The root mean square rounding error of values with these standard deviations."""
        return np.asarray(self.relative * deviations + self.step / 2)


@dataclass(frozen=True, eq=False)
class Probe:
    columns: Indices  # a spread of times, and runs of neighbouring ones
    whitening: Array  # (column, feature): under the law, features are independent N(0, 1)
    slack: Array  # by how much rounding may move each feature's standard deviation
    radii: Array  # quantiles of a sample's squared features, summed
    run: int  # consecutive samples that cannot repeat by chance
    all_times: bool


def _columns(size: int) -> Indices:
    middle = size // 2
    runs = np.r_[:9, middle - 8 : middle + 9, size - 9 : size]
    return np.union1d(spread(size, 33), runs[(runs >= 0) & (runs < size)])


def _whiten(
    covariance: Array, errors: Array, precision: float, limit: float
) -> tuple[Array, Array]:
    """Gram–Schmidt on the increments, taking the best resolved first, while any is resolved."""
    size, deviations = len(covariance), np.sqrt(covariance.diagonal())
    candidates = np.eye(size) - np.eye(size, k=-1)
    features, slacks = [], []
    while len(candidates):
        variances = np.maximum(np.sum(candidates @ covariance * candidates, axis=1), 1e-300)
        with np.errstate(over="ignore"):
            slack = np.abs(candidates) @ errors / np.sqrt(variances)
            slack += precision * (np.abs(candidates) @ deviations) ** 2 / variances
        slack[variances <= 1e-300] = np.inf
        best = int(slack.argmin())
        if slack[best] > limit:
            break
        feature = candidates[best] / math.sqrt(variances[best])
        candidates = np.delete(candidates, best, axis=0)
        for _ in range(2):  # a second pass removes what rounding left of the first
            candidates -= np.outer(candidates @ (covariance @ feature), feature)
        features.append(feature)
        slacks.append(slack[best])
    return np.array(features).reshape(-1, size).T.copy(), np.array(slacks)


def design(law: Law, times: Array, samples: int, resolution: Resolution, all_times: bool) -> Probe:
    columns = _columns(len(times))
    covariance = law.covariance(times[columns], times[columns])
    errors = resolution.error(np.sqrt(covariance.diagonal()))
    # A feature that rounding blurs by more than the sampling noise would only dilute the rest.
    whitening, slack = _whiten(covariance, errors, law.precision, min(0.05, 0.5 / samples**0.5))
    bits = max(float(-np.log2(2 * slack + 1e-15).sum()), 1.0)
    run = math.ceil((2 * math.log2(samples) + 40) / bits)
    radii = chdtri(max(1, len(slack)), 1 - RADIUS_LEVELS)
    return Probe(columns, whitening, slack, radii, run, all_times)
