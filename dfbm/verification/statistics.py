"""The sums of one H, beside what the law and the rounding make of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.labels import LONG_NAMES
from dfbm.inference.hurst import HurstEstimate
from dfbm.inference.scaling import fit_scaling
from dfbm.kernels import LAGS
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.model import Array, Indices, Mask
from dfbm.verification import scores
from dfbm.verification.differences import Differences, WithError, covariances, variances
from dfbm.verification.probes import Probe
from dfbm.verification.resolution import WIDEST, Resolution, Slack
from dfbm.verification.sums import Sums

_HIDDEN = 0.5  # a step is hidden if rounding leaves its size unknown by this share


class Contrast(NamedTuple):
    """Two sets of orthonormal directions among the features, which a change of H pulls apart."""

    rising: Array  # (feature, direction)
    falling: Array


def contrast(change: Array) -> Contrast | None:
    """Choose the sets, from the change of the features' covariance at a slightly other H."""
    if len(change) < 2:
        return None
    values, vectors = np.linalg.eigh(change)
    counts = np.arange(1, len(values))
    low, high = (np.cumsum(v)[:-1] / counts for v in (values, values[::-1]))
    merit = np.subtract.outer(high, low) / np.sqrt(np.add.outer(1 / counts, 1 / counts))
    merit[np.add.outer(counts, counts) > len(values)] = -np.inf
    top, bottom = np.unravel_index(merit.argmax(), merit.shape)
    return Contrast(vectors[:, -top - 1 :], vectors[:, : bottom + 1])


@dataclass(frozen=True, eq=False)
class Statistics:
    law: PathLaw
    rough: bool  # at short lags the law is like fBm's, as a smooth series is not
    times: Array
    resolution: Resolution
    probe: Probe
    sums: Sums
    contrast: Contrast | None
    slack: Slack  # of the features
    gain: float = 1.0  # the features' variance, if the scale was fitted
    span: tuple[float, float] = (1.0, 1.0)  # in which the true scale lies, relative to the law's
    time_errors: Array | None = None  # if the tests are to allow for them
    value_timing: Array | float = 0.0  # how far those errors move the deviation of each value

    @property
    def product_times(self) -> Array:
        return self.times if self.probe.all_times else self.times[self.probe.columns]

    @property
    def product_columns(self) -> Indices:
        return np.arange(len(self.times)) if self.probe.all_times else self.probe.columns

    @property
    def means(self) -> Array:
        """The mean of the paths at each time."""
        return np.asarray(self.sums.by_time[0] / self.sums.count)

    @property
    def mean_squares(self) -> Array:
        """The mean square of the paths at each time."""
        return np.asarray(self.sums.by_time[1] / self.sums.count)

    @property
    def mean_square_steps(self) -> Array:
        """The mean square of the increment from each time to the next."""
        return np.asarray(self.sums.by_time[2, :-1] / self.sums.count)

    @cached_property
    def _variances(self) -> WithError:
        value, error = variances(self.law, Differences.of_values(self.times))
        return WithError(np.maximum(value, error), error)

    @property
    def variances(self) -> Array:
        """The law's variance at each time, or its rounding error if that is larger."""
        return self._variances.value

    @cached_property
    def variance_errors(self) -> Array:
        """The rounding errors of `variances`, relative to them."""
        value, error = self._variances
        return error / np.where(value > 0, value, np.inf)

    @cached_property
    def covariance(self) -> WithError:
        """The law's covariance between the `product_times`."""
        values = Differences.of_values(self.product_times)
        moments = covariances(self.law, values, values)
        np.fill_diagonal(moments.value, self.variances[self.product_columns])
        return moments

    @cached_property
    def _spans(self) -> list[WithError]:
        lags = [lag for lag in LAGS if lag < len(self.times)]
        increments = [Differences(self.times[:-lag], self.times[lag:]) for lag in lags]
        return [variances(self.law, each) for each in increments]

    @property
    def spans(self) -> list[Array]:
        """The law's variance of the increments, at each of LAGS that fits in the paths."""
        return [moments.value for moments in self._spans]

    @property
    def white(self) -> Array:
        """The features' mean products, which the law makes the identity matrix."""
        return self.sums.feature_products / (self.sums.count * self.gain)

    @cached_property
    def increments(self) -> list[tuple[Array, Array, Slack]]:
        """Their measured and their expected variance, at the same lags."""
        found = []
        for lag, spans, squares in zip(LAGS, self._spans, self.sums.by_time[2:], strict=False):
            expected, slack = self.resolution.increments(self.variances, spans.value, lag)
            factor = slack.factor + spans.error / expected
            factor += self.timing(slice(None, -lag), slice(lag, None))
            measured = squares[:-lag] / self.sums.count
            found.append((measured, expected, slack._replace(factor=factor)))
        return found

    def hidden_steps(self, columns: Indices) -> tuple[Mask, Mask]:
        """Which steps between these times are lost in floating point.

        The first mask is for the rounding of the law's covariance, the second for the values'.
        """
        start = columns[:-1]
        end = columns[1:]
        span, error = variances(self.law, Differences(self.times[start], self.times[end]))
        # A law may stand still, and its covariance is then the same number at both times.
        moves = (span != 0) | (self.variances[start] != self.variances[end])
        loose = self.resolution.loose[start] + self.resolution.loose[end]
        in_covariance = error > _HIDDEN * span
        in_values = loose > _HIDDEN * np.sqrt(np.maximum(span, error))
        return moves & in_covariance, moves & in_values

    def count_distinct(self, columns: Indices) -> int:
        """Count these times, leaving out each that rounding merges with the one before it."""
        return len(columns) - int(np.logical_or(*self.hidden_steps(columns)).sum())

    def pooled(self, directions: Array | None = None) -> Slack:
        """The slack of the root mean square of all features, or of directions among them."""
        weights = None if directions is None else np.square(directions).sum(axis=1)
        factor, *rest = (np.asarray(np.average(part, weights=weights)) for part in self.slack)
        if directions is not None:  # rounding may be gathered in just these
            share = np.sum(self.probe.added @ directions * directions) / directions.shape[1]
            factor = factor + (self.resolution.doubt + abs(1 / self.gain - 1)) * share / 2
        return Slack(factor, *rest)

    def fitted(self, level: float) -> tuple[Self, float]:
        """The same at the scale that fits best, and that scale relative to the law's.

        The true scale lies outside `span` with probability `level`, and each test then takes the
        kindest scale within it.
        """
        features, count = self.probe.features, self.sums.count
        gain = float(np.trace(self.white)) / max(features, 1)
        share = float(self.probe.shares.mean()) if features else 0.0
        if not 1e-100 < gain - share < 1e100:
            return self, 1.0
        # Rounding does not grow with the scale, so it unbalances features at any other.
        factor = self.slack.factor + abs(1 / gain - 1) * (self.probe.shares + share) / 2
        fit = replace(self, gain=gain, slack=self.slack._replace(factor=factor))
        pooled = fit.pooled()
        reach = 1 + float(pooled.factor + pooled.reach(count * features))
        low, high = scores.chi_square_limits(count * features, level / 2)
        power = gain / (gain - share)
        with np.errstate(over="ignore"):
            ends = np.array([1 / math.sqrt(high) / reach, reach / math.sqrt(low)]) ** power
        scale = math.sqrt((gain - share) / (1 - share))
        span = max(float(ends[0]), 1e-30), min(float(ends[1]), 1e30)
        return replace(fit, law=Affine(self.law, scale), span=span), scale

    def with_time_errors(self, errors: Array, anchors: Array) -> Self:
        """The same, allowing for times that are off by as much as `errors`.

        The variance of a value grows with its distance from the nearest of `anchors`.
        """
        basis = self.probe.basis
        exact = self.probe.feature_covariance(self.law)
        worst = np.zeros(self.probe.features)
        places = self.times.searchsorted(basis.times)
        alternating = (-1) ** self.probe.columns.searchsorted(places)
        for sign in 1, -1:  # neighbours that move apart, or together, change the most
            moved = basis._replace(times=basis.times + sign * 0.99 * errors[places] * alternating)
            change = replace(self.probe, basis=moved).feature_covariance(self.law) - exact
            worst = np.maximum(worst, np.abs(change / self.gain).max(axis=1, initial=0))
        slack = self.slack._replace(factor=self.slack.factor + worst)
        after = anchors.searchsorted(self.times)
        neighbours = anchors[np.clip([after - 1, after], 0, len(anchors) - 1)]
        distances = np.abs(self.times - neighbours).min(axis=0)
        # An anchor other than 0 is a time that may have been rounded too.
        shifts = errors * (2 if anchors.any() else 1)
        timing = shifts / np.where(distances > 0, distances, np.inf)
        return replace(self, slack=slack, time_errors=errors, value_timing=timing)

    def timing(self, first: np.ndarray | slice | None, second: np.ndarray | slice) -> Array | float:
        """How far the times' errors move the deviation of increments, or of values."""
        if self.time_errors is None:
            return 0.0
        if first is None:
            return np.asarray(self.value_timing)[second]
        lengths = np.abs(self.times[second] - self.times[first])
        errors = self.time_errors[second] + self.time_errors[first]
        return np.asarray(errors / np.where(lengths > 0, lengths, np.inf))


def distinct_time_text(times: Array, index: int) -> str:
    """One of some increasing times, with the digits that tell it from its neighbours."""
    time = float(times[index])
    gap = np.diff(times[max(index - 1, 0) : index + 2]).min(initial=np.inf)
    texts = (f"{time:.{digits}g}" for digits in range(6, 18))
    return next(text for text in texts if abs(float(text) - time) <= gap / 100)


# The H that a report shows beside its verdict.


_LOOSE_MARGIN = 8  # `Resolution.loose` over the deviation of one rounding


def _rounding_share(evidence: Statistics) -> float:
    """The part of the second differences, on which the estimate rests, that is rounding."""
    if len(evidence.times) < 3 or not evidence.resolution.coarseness:
        return 0.0
    single, double = evidence.sums.by_time[2, :-1].mean(), evidence.sums.by_time[3, :-2].mean()
    if single * WIDEST**2 < evidence.sums.count * evidence.resolution.rounding.step**2:
        return 1.0
    added = evidence.resolution.added(1).mean()
    return float(3 * evidence.sums.count * added / (4 * single - double))


def _arithmetic_share(evidence: Statistics) -> float:
    """The same for the rounding of floating-point values, if no recording has shown it.

    It matters where the values are far larger than the steps, as on times far from 0.
    """
    if len(evidence.times) < 3 or evidence.resolution.coarseness:
        return 0.0
    single, double = (measured.mean() for measured, _, _ in evidence.increments[:2])
    variance = np.square(evidence.resolution.loose / _LOOSE_MARGIN).mean()
    return float(6 * variance / abs(4 * single - double))


def reported_hurst(evidence: Statistics, hurst: float | None, passed: bool) -> HurstEstimate | None:
    """Estimate H from the increments less their rounding; None if rounding is most of them.

    Given the law's `hurst`, what the law's increments differ from fBm's by is taken out too.
    """
    squares, count = evidence.sums.by_time[2:].copy(), evidence.sums.count
    with np.errstate(all="ignore"):
        if not 0 <= (share := _rounding_share(evidence)) < 0.5:
            return None
        if not (arithmetic := _arithmetic_share(evidence)) < 0.1:
            return None
        for row, lag, spans in zip(squares, LAGS, evidence.spans, strict=False):
            if share:
                row[:-lag] -= count * evidence.resolution.added(lag)
            if hurst is not None:
                lengths = evidence.times[lag:] - evidence.times[:-lag]
                row[:-lag] *= np.where(spans > 0, lengths ** (2 * hurst) / spans, 1.0)
    if (found := fit_scaling(squares, evidence.times, count)) is None:
        return None
    # Short of a pass, values may lie on their lattice for another reason than rounding.
    doubt = share * (evidence.resolution.doubt / 4 if passed else 1 / 2)
    return HurstEstimate(found.hurst, math.hypot(found.stderr / (1 - share), doubt, arithmetic))


# The numbers behind a report, as a labelled Dataset.


_VARIABLES = {
    "covariance": (("s", "t"), "empirical covariance"),
    "target": (("s", "t"), "target covariance"),
    "z": (("s", "t"), "z-score of the covariance"),
    "mean": (("time",), "empirical mean"),
    "variance": (("time",), "empirical variance"),
    "variance_target": (("time",), "target variance"),
    "increment_variance": (("lag", "time"), "empirical variance of increments"),
    "increment_variance_target": (("lag", "time"), "target variance of increments"),
}


def _values(evidence: Statistics, common: Array) -> tuple[Array, ...]:
    count, resolution = evidence.sums.count, evidence.resolution
    measured, target = evidence.sums.products / count, evidence.covariance.value
    if resolution.coarseness:
        target = target + resolution.covariance(evidence.product_columns)
    # By Isserlis' theorem a product has variance R(s, s) R(t, t) + R(s, t)².
    deviations = np.sqrt(target.diagonal())
    errors = np.hypot(np.outer(deviations, deviations), target) / np.sqrt(count)
    with np.errstate(invalid="ignore", over="ignore"):
        z = (measured - target) / np.where(errors > 0, errors, np.inf)
    increments = np.full((2, len(LAGS), len(evidence.times)), np.nan)
    for index, (lag, spans) in enumerate(zip(LAGS, evidence.spans, strict=False)):
        increments[:, index, :-lag] = evidence.increments[index][0], resolution.typical(spans, lag)
    mean = evidence.means
    variance = evidence.mean_squares
    expected = evidence.variances + resolution.own + resolution.carried
    shown = np.ix_(*[np.searchsorted(evidence.product_times, common)] * 2)
    return measured[shown], target[shown], z[shown], mean, variance, expected, *increments


def report_dataset(
    hursts: Sequence[float], evidences: Sequence[Statistics], labels: list[str] | None = None
) -> xr.Dataset:
    # A smooth law is probed at fewer times than a rough one.
    common = reduce(np.intersect1d, (evidence.product_times for evidence in evidences))
    first = evidences[0]
    columns = zip(*(_values(evidence, common) for evidence in evidences), strict=True)
    coords = {
        "H": (list(hursts), LONG_NAMES["H"]),
        "s": (common, "time s"),
        "t": (common, "time t"),
        "time": (first.times, "time"),
        "lag": (list(LAGS), "lag in steps"),
    }
    variables = {
        name: (("H", *dims), np.stack(values), {"long_name": long_name})
        for (name, (dims, long_name)), values in zip(_VARIABLES.items(), columns, strict=True)
    }
    axes = {name: (name, values, {"long_name": text}) for name, (values, text) in coords.items()}
    if labels:  # H alone does not say whose numbers these are
        axes["label"] = "H", labels, {"long_name": "the paths that were tested"}
    return xr.Dataset(variables, axes, {"samples": first.sums.count})
