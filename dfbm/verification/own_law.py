"""Judge each sample at its own H.

Each is standardised by its own law, and then given the scale of the law that the probe was made
for. The usual checks then apply. One more asks whether the samples fit their own labels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.special import ndtr

from dfbm.kernels.bins import LAGS
from dfbm.model import AnyArray, Array
from dfbm.verification import scores
from dfbm.verification.claim import Claim
from dfbm.verification.probes import Probe
from dfbm.verification.resolution import Resolution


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
    claim: Claim
    bounds: Array  # of H. The probe was made for the upper one
    times: Array
    resolution: Resolution
    probe: Probe

    def _moments(self, hurst: float) -> tuple[Array, Array]:
        """The variances of values and of increments by lag; and the covariance at the probe."""
        law, times = self.claim.law(hurst, self.claim.sigma or 1), self.times
        variances, at = np.zeros((1 + len(LAGS), len(times))), times[self.probe.columns]
        variances[0] = law.variance(times)
        for row, lag in zip(variances[1:], LAGS, strict=True):
            row[:-lag] = law.increment_variance(times[:-lag], times[lag:])
        if not (self.claim.process.stationary_increments and at[at > 0][0] > 1e-7 * at[-1]):
            return variances, law.covariance(at, at)
        spans, (i, j) = np.zeros((len(at), len(at))), self._pairs  # a tenth of the work
        spans[i, j] = spans[j, i] = law.increment_variance(at[i], at[j])
        levels = variances[0, self.probe.columns]
        return variances, (levels + levels[:, None] - spans) / 2

    @cached_property
    def _pairs(self) -> tuple[AnyArray, ...]:
        return np.triu_indices(len(self.probe.columns), 1)

    @cached_property
    def _reference(self) -> tuple[Array, Array, Array, Array]:
        """Variances and what rounding adds; values from features, and the root of what is left."""
        variances, covariance = self._moments(float(self.bounds[1]))
        added = np.zeros(variances.shape)
        for row, lag in zip(added[1:], LAGS, strict=True):
            row[:-lag] = self.resolution.added(lag)
        loadings = self.probe.whitening.T @ covariance
        rest = np.zeros((0, len(covariance)))
        if self.probe.resolved < 1:
            sizes, directions = np.linalg.eigh(covariance - loadings.T @ loadings)
            rest = (directions * np.sqrt(np.maximum(sizes, 0))).T
        return variances + added, added, loadings, rest

    def __call__(self, paths: AnyArray, hursts: Array, seed: int) -> tuple[Array, Array, Array]:
        """The sums by time, the values at the probe's times, and the features."""
        (wanted, added, loadings, rest), whitening = self._reference, self.probe.whitening
        by_time, paths = np.zeros((1 + len(wanted), len(self.times))), paths.astype(np.float64)
        white, order = paths[:, self.probe.columns] @ whitening, np.argsort(hursts)
        values, starts = np.unique(hursts[order], return_index=True)
        for hurst, rows in zip(values.tolist(), np.split(order, starts[1:]), strict=False):
            (variances, covariance), some = self._moments(hurst), paths[rows]
            ratios = np.where(variances > 0, wanted / (variances + added), 1.0)
            by_time[0] += some.sum(axis=0) * np.sqrt(ratios[0])
            by_time[1] += np.square(some).sum(axis=0) * ratios[0]
            for total, ratio, lag in zip(by_time[2:], ratios[1:], LAGS, strict=True):
                total[:-lag] += np.square(some[:, lag:] - some[:, :-lag]).sum(axis=0) * ratio[:-lag]
            lower, failed = dpotrf(
                whitening.T @ covariance @ whitening + self.probe.added, lower=True
            )
            if failed:
                raise ValueError(
                    f"cannot judge the samples of H = {hurst:g}: their law is singular"
                )
            if len(lower):
                white[rows] = dtrtrs(lower, white[rows].T, lower=True)[0].T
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
