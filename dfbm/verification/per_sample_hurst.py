"""Test paths of which each has its own H.

Each path is standardised by its own law, and then given the scale of a reference law: that of the
largest H, for which the design was made. The usual checks then apply. One more, `hurst`, asks
whether the samples fit the H that label them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from dfbm.kernels import LAGS
from dfbm.model import AnyArray, Array
from dfbm.verification import scores
from dfbm.verification.design import Design
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.resolution import Resolution
from dfbm.verification.scores import Outcome, two_sided_p

_BATCH_ENTRIES = 2**18  # of the samples' laws at a time
_LEAST_INNOVATION = 1e-6  # the least share of a feature's variance that the earlier ones may leave


class _ScoredSample(NamedTuple):
    """One sample's score. These tuples are ordered by its size."""

    size: float = 0.0  # |score|
    score: float = 0.0
    number: int = 0
    hurst: float = 0.0


@dataclass(frozen=True, kw_only=True)
class LabelScores:
    """Sums of the samples' scores. A score is N(0, 1) if the sample has the H that labels it."""

    squares: float = 0.0
    trend: float = 0.0  # Σ score × (H − the middle H)
    trend_variance: float = 0.0
    worst: _ScoredSample = _ScoredSample()  # noqa: RUF009 (it is immutable)

    def merge(self, later: Self) -> Self:
        """Return the sums of these samples and later ones."""
        return type(self)(
            squares=self.squares + later.squares,
            trend=self.trend + later.trend,
            trend_variance=self.trend_variance + later.trend_variance,
            worst=max(self.worst, later.worst),
        )

    def test(self, count: int) -> Outcome:
        """Test the worst of so many scores, their spread and their trend in H; return the worst."""
        worst = self.worst
        spread = max(float(scores.chi_square(self.squares / count, count)), 0.0)
        trend = self.trend / math.sqrt(self.trend_variance or 1)
        families = [  # the number of tests, the worst z-score, and where that is
            (
                count,
                worst.score,
                f"in sample {worst.number}, whose H is given as {worst.hurst:.6g}",
            ),
            (1, spread, "in how well the samples fit their own H"),
            (1, trend, "between the low H and the high"),
        ]
        outcomes = [
            Outcome(two_sided_p(z) * tests * len(families), z, where)
            for tests, z, where in families
        ]
        return min(outcomes, key=lambda outcome: outcome.p_value)


class _SecondMoments(NamedTuple):
    """What the law at one H expects of a path. A leading axis may hold several H."""

    variances: Array  # (row, time): of the values, and then of the increments at each of LAGS
    covariance: Array  # between the design's times


class _Reference(NamedTuple):
    """The law whose scale every path is given."""

    variances: Array  # as in `_SecondMoments`, with what rounding adds
    added_variances: Array  # by rounding
    loadings: Array  # (feature, column): the regression of the values on the features
    residual_root: Array  # (direction, column): a root of the covariance that the features leave


@dataclass(frozen=True, eq=False, kw_only=True)
class Standardiser:
    """Turns paths that each have their own H into paths of the reference law."""

    hypothesis: NullHypothesis
    times: Array
    resolution: Resolution
    design: Design

    def standardise(self, paths: AnyArray, hursts: Array, seed: int) -> tuple[Array, Array, Array]:
        """Return the paths' sums by time, values at the design's times, and features.

        The first two are as the reference law would have them.
        """
        reference = self._reference
        design = self.design
        by_time = np.zeros((2 + len(LAGS), len(self.times)))
        features = np.empty((len(paths), design.features))
        length = max(1, _BATCH_ENTRIES // (reference.variances.size + len(design.columns) ** 2))
        for start in range(0, len(paths), length):
            rows = slice(start, start + length)
            batch = paths[rows].astype(np.float64)
            variances, covariances = self._moments_by_sample(hursts[rows])
            recorded = variances + reference.added_variances
            _add_rescaled(
                by_time, batch, np.where(variances > 0, reference.variances / recorded, 1)
            )
            if design.features:
                features[rows] = self._whiten_batch(batch[:, design.columns], covariances)
        # What the features do not show of the values is drawn afresh, so it cannot fail a check.
        shape = len(features), len(reference.residual_root)
        residuals = np.random.default_rng(seed).standard_normal(shape) @ reference.residual_root
        return by_time, features @ reference.loadings + residuals, features

    def score_labels(self, features: Array, hursts: Array, numbers: AnyArray) -> LabelScores:
        """Score how well the size of each sample's features fits its H, and sum the scores."""
        if not features.size:
            return LabelScores()
        z = scores.chi_square(np.square(features).mean(axis=1), features.shape[1])
        z = np.clip(np.nan_to_num(z), -1e9, 1e9)
        offsets = hursts - self.hypothesis.law.hursts.mean()
        worst = np.abs(z).argmax()
        return LabelScores(
            squares=float(z @ z),
            trend=float(z @ offsets),
            trend_variance=float(offsets @ offsets),
            worst=_ScoredSample(
                size=float(abs(z[worst])),
                score=float(z[worst]),
                number=int(numbers[worst]),
                hurst=float(hursts[worst]),
            ),
        )

    @cached_property
    def _reference(self) -> _Reference:
        _, highest = self.hypothesis.law.hursts
        variances, covariance = self._moments(float(highest))
        added = np.zeros(variances.shape)
        for row, lag in enumerate(LAGS, 1):
            added[row, :-lag] = self.resolution.added_variance(lag)
        loadings = self.design.whitening.T @ covariance
        residual_root = np.zeros((0, len(covariance)))
        if self.design.resolved_share < 1:
            eigenvalues, eigenvectors = np.linalg.eigh(covariance - loadings.T @ loadings)
            residual_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
        return _Reference(
            variances=variances + added,
            added_variances=added,
            loadings=loadings,
            residual_root=residual_root,
        )

    @cached_property
    def _uses_polarisation(self) -> bool:
        """Whether the covariance is taken from variances of increments, at a tenth of the work."""
        first = self.times[self.times > 0][0]
        is_accurate = bool(first > 1e-7 * self.times[-1])
        return self.hypothesis.process.stationary_increments and is_accurate

    @cached_property
    def _column_pairs(self) -> tuple[AnyArray, ...]:
        return np.triu_indices(len(self.design.columns), 1)

    def _moments(self, hurst: Any) -> _SecondMoments:
        """Return the moments at one H; or, by polarisation, at a column of them."""
        law = self.hypothesis.marginal(hurst, self.hypothesis.sigma or 1)
        times = self.times
        leading = np.shape(hurst)[:1]
        variances = np.zeros((*leading, 1 + len(LAGS), len(times)))
        variances[..., 0, :] = law.variance(times)
        for row, lag in enumerate(LAGS, 1):
            variances[..., row, :-lag] = law.increment_variance(times[:-lag], times[lag:])
        picked = times[self.design.columns]
        if not self._uses_polarisation:
            return _SecondMoments(variances, law.covariance(picked, picked))
        i, j = self._column_pairs
        between = np.zeros((*leading, len(picked), len(picked)))
        between[..., i, j] = between[..., j, i] = law.increment_variance(picked[i], picked[j])
        levels = variances[..., 0, self.design.columns]
        return _SecondMoments(variances, (levels[..., None, :] + levels[..., None] - between) / 2)

    def _moments_by_sample(self, hursts: Array) -> _SecondMoments:
        """Return the moments at each sample's H, working out each distinct H once."""
        distinct, places = np.unique(hursts, return_inverse=True)
        if self._uses_polarisation and self.hypothesis.process.broadcasts_over_hurst:
            variances, covariances = self._moments(distinct[:, None])
        else:
            by_hurst = [self._moments(hurst) for hurst in distinct.tolist()]
            variances = np.array([moments.variances for moments in by_hurst])
            covariances = np.array([moments.covariance for moments in by_hurst])
        return _SecondMoments(variances[places], covariances[places])

    def _whiten_batch(self, values: Array, covariances: Array) -> list[Array]:
        """Return the features of some samples, from their values at the design's times."""
        whitening = self.design.whitening
        of_features = whitening.T @ covariances @ whitening + self.design.rounding_covariance
        return list(map(self._whiten_sample, values, covariances, of_features))

    def _whiten_sample(self, values: Array, covariance: Array, feature_covariance: Array) -> Array:
        """Return the features of one sample, whitened again under its own law.

        The design's features can be all but dependent under a far rougher law. The innovations of
        the values are then accurate, and serve as well.
        """
        lower, failed = dpotrf(feature_covariance, lower=True)
        innovations = lower.diagonal() ** 2
        if failed or (innovations < _LEAST_INNOVATION * feature_covariance.diagonal()).any():
            (random,) = np.nonzero(covariance.diagonal())
            recorded = covariance + self.resolution.covariance(self.design.columns)
            lower, failed = dpotrf(recorded[np.ix_(random, random)], lower=True)
            values = values[random]
        else:
            values = values @ self.design.whitening
        if failed or len(values) < self.design.features:
            raise ValueError("cannot judge these samples at their own H: some laws are singular")
        whitened, _ = dtrtrs(lower, values, lower=True)
        return np.asarray(whitened[: self.design.features])


def _add_rescaled(by_time: Array, paths: Array, ratios: Array) -> None:
    """Add paths to the sums by time, with each variance multiplied by its entry in `ratios`."""
    by_time[0] += (paths * np.sqrt(ratios[:, 0])).sum(axis=0)
    by_time[1] += np.einsum("ij,ij,ij->j", paths, paths, ratios[:, 0])
    for row, lag in enumerate(LAGS, 1):
        steps = paths[:, lag:] - paths[:, :-lag]
        by_time[row + 1, :-lag] += np.einsum("ij,ij,ij->j", steps, steps, ratios[:, row, :-lag])
