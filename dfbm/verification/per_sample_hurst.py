"""Judge each sample at its own H.

Each is standardised by its own law, and then given the scale of the law that the probe was made
for. The usual checks then apply. One more asks whether the samples fit their own labels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.special import ndtr

from dfbm.kernels import LAGS
from dfbm.model import AnyArray, Array
from dfbm.verification import scores
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.probes import Probe
from dfbm.verification.resolution import Resolution

_BATCH = 2**18  # entries of the samples' laws at a time
_SHARP = 1e-6  # the least part of a feature's variance that the earlier ones may leave


@dataclass(frozen=True)
class Labelling:
    """Of each sample's score, which is N(0, 1) if its features have the size that its H gives."""

    squares: float = 0.0
    trend: float = 0.0  # Σ score × (H − the middle H)
    leverage: float = 0.0
    worst: tuple[float, float, int, float] = (0.0, 0.0, 0, 0.0)  # |score|, score, sample, H

    def merge(self, later: Self) -> Self:
        sums = self.squares + later.squares, self.trend + later.trend
        return type(self)(*sums, self.leverage + later.leverage, max(self.worst, later.worst))

    def test(self, count: int) -> tuple[float, float, str]:
        """The p-value, adjusted for all its tests; the worst score, and where that is."""
        _, score, sample, hurst = self.worst
        spread = max(float(scores.chi_square(self.squares / count, count)), 0.0)
        found = [
            (count, score, f"in sample {sample}, whose H is given as {hurst:.6g}"),
            (1, spread, "in how well the samples fit their own H"),
            (1, self.trend / math.sqrt(self.leverage or 1), "between the low H and the high"),
        ]
        results = [(2 * ndtr(-abs(z)) * tests * len(found), z, at) for tests, z, at in found]
        return min(results, key=lambda result: result[0])


@dataclass(frozen=True, eq=False)
class Standardiser:
    claim: NullHypothesis
    bounds: Array  # of H. The probe was made for the upper one
    times: Array
    resolution: Resolution
    probe: Probe

    def _of_law(self, hurst: Any) -> tuple[Array, Array]:
        """The variances of values and of increments by lag; and the covariance at the probe."""
        law, times = self.claim.law(hurst, self.claim.sigma or 1), self.times
        lead, at = np.shape(hurst)[:1], times[self.probe.columns]
        variances = np.zeros((*lead, 1 + len(LAGS), len(times)))
        variances[..., 0, :] = law.variance(times)
        for row, lag in enumerate(LAGS, 1):
            variances[..., row, :-lag] = law.increment_variance(times[:-lag], times[lag:])
        if not self._by_spans:
            return variances, law.covariance(at, at)
        spans, (i, j) = np.zeros((*lead, len(at), len(at))), self._pairs
        spans[..., i, j] = spans[..., j, i] = law.increment_variance(at[i], at[j])
        levels = variances[..., 0, self.probe.columns]
        return variances, (levels[..., None, :] + levels[..., None] - spans) / 2

    def _moments(self, hursts: Array) -> tuple[Array, Array]:
        """The same for each sample."""
        values, places = np.unique(hursts, return_inverse=True)
        if self._by_spans and self.claim.process.many_hursts:
            variances, covariances = self._of_law(values[:, None])
        else:
            each = zip(*map(self._of_law, values.tolist()), strict=True)
            variances, covariances = map(np.array, each)
        return variances[places], covariances[places]

    @cached_property
    def _by_spans(self) -> bool:
        """Whether increments' variances give the covariance, at a tenth of the work."""
        first = self.times[self.times > 0][0]
        return self.claim.process.stationary_increments and bool(first > 1e-7 * self.times[-1])

    @cached_property
    def _pairs(self) -> tuple[AnyArray, ...]:
        return np.triu_indices(len(self.probe.columns), 1)

    @cached_property
    def _reference(self) -> tuple[Array, Array, Array, Array]:
        """Variances and what rounding adds; values from features, and the root of what is left."""
        variances, covariance = self._of_law(float(self.bounds[1]))
        added = np.zeros(variances.shape)
        for row, lag in zip(added[1:], LAGS, strict=True):
            row[:-lag] = self.resolution.added(lag)
        loadings = self.probe.whitening.T @ covariance
        rest = np.zeros((0, len(covariance)))
        if self.probe.resolved < 1:
            sizes, directions = np.linalg.eigh(covariance - loadings.T @ loadings)
            rest = (directions * np.sqrt(np.maximum(sizes, 0))).T
        return variances + added, added, loadings, rest

    def _features(self, values: Array, covariance: Array, of_features: Array) -> Array:
        """Of one sample, white under its own law.

        The probe's features can be all but dependent under a far rougher law. The innovations of
        the values are then sharp, and serve as well.
        """
        lower, failed = dpotrf(of_features, lower=True)
        if failed or (lower.diagonal() ** 2 < _SHARP * of_features.diagonal()).any():
            (random,) = np.nonzero(covariance.diagonal())
            added = self.resolution.covariance(self.probe.columns)
            lower, failed = dpotrf((covariance + added)[np.ix_(random, random)], lower=True)
            values = values[random]
        else:
            values = values @ self.probe.whitening
        if failed or len(values) < self.probe.features:
            raise ValueError("cannot judge these samples at their own H: some laws are singular")
        return np.asarray(dtrtrs(lower, values, lower=True)[0][: self.probe.features])

    def __call__(self, paths: AnyArray, hursts: Array, seed: int) -> tuple[Array, Array, Array]:
        """The sums by time, the values at the probe's times, and the features."""
        (wanted, added, loadings, rest), probe = self._reference, self.probe
        by_time = np.zeros((1 + len(wanted), len(self.times)))
        white = np.empty((len(paths), probe.features))
        step = max(1, _BATCH // (5 * len(self.times) + len(probe.columns) ** 2))
        for start in range(0, len(paths), step):
            some = paths[(rows := slice(start, start + step))].astype(np.float64)
            variances, covariances = self._moments(hursts[rows])
            ratios = np.where(variances > 0, wanted / (variances + added), 1.0)
            by_time[0] += (some * np.sqrt(ratios[:, 0])).sum(axis=0)
            by_time[1] += np.einsum("ij,ij,ij->j", some, some, ratios[:, 0])
            for row, lag in enumerate(LAGS, 1):
                steps = some[:, lag:] - some[:, :-lag]
                by_time[row + 1, :-lag] += np.einsum(
                    "ij,ij,ij->j", steps, steps, ratios[:, row, :-lag]
                )
            if probe.features:
                of_features = probe.whitening.T @ covariances @ probe.whitening + probe.added
                white[rows] = [
                    *map(self._features, some[:, probe.columns], covariances, of_features)
                ]
        unseen = np.random.default_rng(seed).standard_normal((len(white), len(rest)))
        return by_time, white @ loadings + unseen @ rest, white

    def labelling(self, white: Array, hursts: Array, names: AnyArray) -> Labelling:
        if not white.size:
            return Labelling()
        z = scores.chi_square(np.square(white).mean(axis=1), white.shape[1])
        z, offsets = np.clip(np.nan_to_num(z), -1e9, 1e9), hursts - self.bounds.mean()
        at = np.abs(z).argmax()
        worst = float(abs(z[at])), float(z[at]), int(names[at]), float(hursts[at])
        return Labelling(float(z @ z), float(z @ offsets), float(offsets @ offsets), worst)
