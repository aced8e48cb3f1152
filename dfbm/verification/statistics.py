"""The statistics of one marginal: its sums, beside what the law and the rounding expect of them.

The checks, the power, the diagnosis and the report all read these. The estimate of H that a report
shows beside a verdict is made from them too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dfbm.inference.hurst import HurstEstimate
from dfbm.inference.scaling import fit_scaling
from dfbm.kernels import LAGS
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.model import Array, Indices, Mask
from dfbm.verification import scores
from dfbm.verification.design import Design
from dfbm.verification.differences import Differences, Moments, covariances, variances
from dfbm.verification.resolution import WIDEST_STEP, Resolution, Tolerance
from dfbm.verification.sums import Sums

_HIDDEN = 0.5  # a step is hidden if rounding leaves its size unknown by this share
_UNMODELLED_MARGIN = 8  # `Resolution.unmodelled` over the deviation of one rounding
# No H is estimated if more than these shares of the second differences are errors.
_MOST_ROUNDING = 0.5
_MOST_ARITHMETIC = 0.1

_Places = np.ndarray | slice  # among the times


class Contrast(NamedTuple):
    """Two sets of orthonormal directions among the features, which a change of H pulls apart."""

    rising: Array  # (feature, direction)
    falling: Array


def choose_contrast(change: Array) -> Contrast | None:
    """Choose the most telling contrast, from the change of the features' covariance with H."""
    if len(change) < 2:
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(change)
    counts = np.arange(1, len(eigenvalues))
    mean_of_lowest = np.cumsum(eigenvalues)[:-1] / counts
    mean_of_highest = np.cumsum(eigenvalues[::-1])[:-1] / counts
    noise = np.sqrt(np.add.outer(1 / counts, 1 / counts))
    signal_to_noise = np.subtract.outer(mean_of_highest, mean_of_lowest) / noise
    signal_to_noise[np.add.outer(counts, counts) > len(eigenvalues)] = -np.inf  # the sets overlap
    top, bottom = np.unravel_index(signal_to_noise.argmax(), signal_to_noise.shape)
    return Contrast(eigenvectors[:, -top - 1 :], eigenvectors[:, : bottom + 1])


def mean_variance(covariance: Array, directions: Array) -> float:
    """Return the variance along some orthonormal directions (columns), on average."""
    return float(np.sum(covariance @ directions * directions) / directions.shape[1])


class IncrementVariances(NamedTuple):
    """The variance of the recorded increments at one lag, by the time at which they start."""

    measured: Array
    expected: Array
    tolerance: Tolerance


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistics:
    """The sums of one marginal, with the law that they are compared with."""

    law: PathLaw
    locally_fbm: bool  # at short lags the law is like fBm's, as that of a smooth series is not
    times: Array
    resolution: Resolution
    design: Design
    sums: Sums
    contrast: Contrast | None
    tolerance: Tolerance  # of each feature
    # These two are set by `at_fitted_scale`.
    feature_variance: float = 1.0
    scale_interval: tuple[float, float] = (1.0, 1.0)  # of the true scale, relative to the law's
    # These two are set by `with_time_errors`.
    time_errors: Array | None = None
    relative_time_errors: Array | None = None  # over each time's distance from the nearest anchor

    # What was measured

    @property
    def means(self) -> Array:
        """The mean of the paths at each time."""
        return self.sums.values / self.sums.count

    @property
    def mean_squares(self) -> Array:
        """The mean square of the paths at each time."""
        return self.sums.squares / self.sums.count

    @property
    def mean_square_steps(self) -> Array:
        """The mean square of the increment from each time to the next."""
        return self.sums.increment_squares[0, :-1] / self.sums.count

    @property
    def whitened_covariance(self) -> Array:
        """The features' mean products, which the law makes the identity matrix."""
        return self.sums.feature_products / (self.sums.count * self.feature_variance)

    @property
    def product_columns(self) -> Indices:
        """The places of the times between which the products of the values were summed."""
        return np.arange(len(self.times)) if self.design.all_times else self.design.columns

    @property
    def product_times(self) -> Array:
        """The times between which the products of the values were summed."""
        return self.times[self.product_columns]

    # What the law expects

    @cached_property
    def _value_moments(self) -> Moments:
        value, error = variances(self.law, Differences.of_values(self.times))
        return Moments(np.maximum(value, error), error)

    @property
    def variances(self) -> Array:
        """The law's variance at each time, or its rounding error if that is larger."""
        return self._value_moments.value

    @cached_property
    def variance_errors(self) -> Array:
        """The rounding errors of `variances`, relative to them."""
        value, error = self._value_moments
        return error / np.where(value > 0, value, np.inf)

    @cached_property
    def covariance(self) -> Moments:
        """The law's covariance between the `product_times`."""
        values = Differences.of_values(self.product_times)
        moments = covariances(self.law, values, values)
        np.fill_diagonal(moments.value, self.variances[self.product_columns])
        return moments

    @cached_property
    def _increment_moments(self) -> list[Moments]:
        return [
            variances(self.law, Differences(self.times[:-lag], self.times[lag:]))
            for lag in LAGS
            if lag < len(self.times)
        ]

    @property
    def increment_variances(self) -> list[Array]:
        """The law's variance of unrounded increments, at each of LAGS that fits in the paths."""
        return [moments.value for moments in self._increment_moments]

    @cached_property
    def increments(self) -> list[IncrementVariances]:
        """The measured and expected variance of recorded increments, at each lag that fits."""
        by_lag = []
        rows = zip(LAGS, self._increment_moments, self.sums.increment_squares, strict=False)
        for lag, exact, squares in rows:
            expected, tolerance = self.resolution.increment_targets(
                self.variances, exact.value, lag
            )
            target_error = tolerance.target_error + exact.error / expected
            target_error += self.increment_timing_error(slice(None, -lag), slice(lag, None))
            tolerance = tolerance._replace(target_error=target_error)
            by_lag.append(IncrementVariances(squares[:-lag] / self.sums.count, expected, tolerance))
        return by_lag

    # What rounding leaves unknown

    def hidden_steps(self, columns: Indices) -> tuple[Mask, Mask]:
        """Mark the steps between these times that are lost in floating point.

        The first mask is for the rounding of the law's covariance, the second for the values'.
        """
        start = columns[:-1]
        end = columns[1:]
        variance, error = variances(self.law, Differences(self.times[start], self.times[end]))
        # A law may stand still, and its covariance is then the same number at both times.
        moves = (variance != 0) | (self.variances[start] != self.variances[end])
        value_error = self.resolution.unmodelled[start] + self.resolution.unmodelled[end]
        in_covariance = error > _HIDDEN * variance
        in_values = value_error > _HIDDEN * np.sqrt(np.maximum(variance, error))
        return moves & in_covariance, moves & in_values

    def count_distinct(self, columns: Indices) -> int:
        """Count these times, leaving out each that rounding merges with the one before it."""
        in_covariance, in_values = self.hidden_steps(columns)
        return len(columns) - int((in_covariance | in_values).sum())

    def pooled_tolerance(self, directions: Array | None = None) -> Tolerance:
        """Return the tolerance of the root mean square of all features, or of some directions."""
        weights = None if directions is None else np.square(directions).sum(axis=1)
        pooled = Tolerance._make(
            np.asarray(np.average(part, weights=weights)) for part in self.tolerance
        )
        if directions is None:
            return pooled
        # The errors of rounding may be gathered in just these directions.
        share = mean_variance(self.design.rounding_covariance, directions)
        uncertainty = self.resolution.uncertainty + abs(1 / self.feature_variance - 1)
        return pooled._replace(target_error=pooled.target_error + uncertainty * share / 2)

    def value_timing_error(self, places: _Places = slice(None)) -> Array | float:
        """Return how far errors in the times move the deviation of these values, relative to it."""
        if self.relative_time_errors is None:
            return 0.0
        return self.relative_time_errors[places]

    def increment_timing_error(self, starts: _Places, ends: _Places) -> Array | float:
        """Return how far errors in the times move the deviation of increments, relative to it."""
        if self.time_errors is None:
            return 0.0
        lengths = np.abs(self.times[ends] - self.times[starts])
        errors = self.time_errors[ends] + self.time_errors[starts]
        return np.asarray(errors / np.where(lengths > 0, lengths, np.inf))

    # The same sums under a wider hypothesis

    def at_fitted_scale(self, level: float) -> tuple[Self, float]:
        """Return the statistics at the scale that fits best, and that scale relative to the law's.

        The true scale lies outside `scale_interval` with probability `level`, and each test then
        takes the most favourable scale within it.
        """
        design = self.design
        dof = self.sums.count * design.features
        variance = float(np.trace(self.whitened_covariance)) / max(design.features, 1)
        share = float(design.rounding_shares.mean()) if design.features else 0.0
        if not 1e-100 < variance - share < 1e100:
            return self, 1.0
        scale = math.sqrt((variance - share) / (1 - share))

        # Rounding does not grow with the scale, so it unbalances features at any other.
        imbalance = abs(1 / variance - 1) * (design.rounding_shares + share) / 2
        tolerance = self.tolerance._replace(target_error=self.tolerance.target_error + imbalance)
        fitted = replace(self, feature_variance=variance, tolerance=tolerance)

        pooled = fitted.pooled_tolerance()
        widening = 1 + float(pooled.target_error + pooled.margin(dof))
        low, high = scores.chi_square_limits(dof, level / 2)
        exponent = variance / (variance - share)
        with np.errstate(over="ignore"):
            ends = np.array([1 / math.sqrt(high) / widening, widening / math.sqrt(low)]) ** exponent
        interval = max(float(ends[0]), 1e-30), min(float(ends[1]), 1e30)
        return replace(fitted, law=Affine(self.law, scale), scale_interval=interval), scale

    def with_time_errors(self, errors: Array, anchors: Array) -> Self:
        """Return statistics whose tolerances allow for times that are off by as much as `errors`.

        The variance of a value grows with its distance from the nearest of `anchors`.
        """
        target_error = self.tolerance.target_error + self._feature_timing_errors(errors)
        after = anchors.searchsorted(self.times)
        neighbours = anchors[np.clip([after - 1, after], 0, len(anchors) - 1)]
        distances = np.abs(self.times - neighbours).min(axis=0)
        # An anchor other than 0 is a time that may have been rounded too.
        shifts = 2 * errors if anchors.any() else errors
        return replace(
            self,
            tolerance=self.tolerance._replace(target_error=target_error),
            time_errors=errors,
            relative_time_errors=shifts / np.where(distances > 0, distances, np.inf),
        )

    def _feature_timing_errors(self, errors: Array) -> Array:
        """Return the most that such errors in the times change each feature's covariances."""
        basis = self.design.basis
        exact = self.design.feature_covariance(self.law)
        places = self.times.searchsorted(basis.times)
        alternating = (-1) ** self.design.columns.searchsorted(places)
        worst = np.zeros(self.design.features)
        for sign in 1, -1:  # neighbours that move apart, or together, change the most
            moved = basis._replace(times=basis.times + sign * 0.99 * errors[places] * alternating)
            change = replace(self.design, basis=moved).feature_covariance(self.law) - exact
            worst = np.maximum(worst, np.abs(change / self.feature_variance).max(axis=1, initial=0))
        return worst


def estimate_hurst(
    statistics: Statistics, *, adjust_at: float | None, passed: bool
) -> HurstEstimate | None:
    """Estimate H from the increments less their rounding; return None if that is most of them.

    If the law is not fBm's, `adjust_at` is its H, and what its increments differ from fBm's by is
    taken out too.
    """
    times = statistics.times
    count = statistics.sums.count
    squares = statistics.sums.increment_squares.copy()
    with np.errstate(all="ignore"):
        rounding = _rounding_share(statistics)
        if not 0 <= rounding < _MOST_ROUNDING:
            return None
        arithmetic = _arithmetic_share(statistics)
        if not arithmetic < _MOST_ARITHMETIC:
            return None
        for row, lag, exact in zip(squares, LAGS, statistics.increment_variances, strict=False):
            if rounding:
                row[:-lag] -= count * statistics.resolution.added_variance(lag)
            if adjust_at is not None:
                under_fbm = (times[lag:] - times[:-lag]) ** (2 * adjust_at)
                row[:-lag] *= np.where(exact > 0, under_fbm / exact, 1.0)
    scaling = fit_scaling(squares, times, count)
    if scaling is None:
        return None
    # Short of a pass, values may lie on their lattice for another reason than rounding.
    uncertainty = statistics.resolution.uncertainty / 4 if passed else 1 / 2
    stderr = math.hypot(scaling.stderr / (1 - rounding), rounding * uncertainty, arithmetic)
    return HurstEstimate(scaling.hurst, stderr)


def _rounding_share(statistics: Statistics) -> float:
    """Return the share of the second differences, on which the estimate rests, that is rounding."""
    resolution = statistics.resolution
    sums = statistics.sums
    if len(statistics.times) < 3 or not resolution.coarseness:
        return 0.0
    single = sums.increment_squares[0, :-1].mean()
    double = sums.increment_squares[1, :-2].mean()
    if single * WIDEST_STEP**2 < sums.count * resolution.rounding.step**2:
        return 1.0
    return float(3 * sums.count * resolution.added_variance(1).mean() / (4 * single - double))


def _arithmetic_share(statistics: Statistics) -> float:
    """Return the share of the second differences that is floating-point error, if not rounding.

    This matters where the values are far larger than the steps, as on times far from 0.
    """
    if len(statistics.times) < 3 or statistics.resolution.coarseness:
        return 0.0
    single = statistics.increments[0].measured.mean()
    double = statistics.increments[1].measured.mean()
    variance = np.square(statistics.resolution.unmodelled / _UNMODELLED_MARGIN).mean()
    return float(6 * variance / abs(4 * single - double))
