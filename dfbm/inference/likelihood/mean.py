"""The mean of a path: a drift, a trend in that drift, and a part that repeats.

At the time t since its first value, a path's mean is drift · t + trend · t² / 2, plus a sum of the
harmonics of the period. Each path has its own coefficients, and time counts in ticks.

The fitted harmonics are right at the data's points of the period, or *phases*. Between those they
may swing by thousands of times the season's size, since least squares also fits the sums of
harmonics that the data barely show. `Phases` finds such times, and `smooth_season` serves there.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dfbm.inference.likelihood.options import FitOptions
from dfbm.model import Array, Indices, Mask

MAX_HARMONICS = 32
MIN_CYCLES = 2  # of the period, in a path
# Months are 28 to 31 days long. A period this near to an even number of steps counts as that.
_STEP_SLACK = 0.25
_LEAST_PERIOD = 1.9  # steps: two, but for the lengths of the months
_ALIASED = 1e-6  # a sum of harmonics that the times show less of is left out
_MAX_VARIANCE_RATIO = 2.0  # of the fitted season at a time, to that at the data's nearest phase
_MAX_INFLATION = 25.0  # of the variance of a drift or a trend, by fitting the season too
_SAME_PHASE = 1 / 300  # of the period. Leap years move a date by less
_DECAYS = (1, 2, 3, 4)  # the powers of its number by which the size of a harmonic may fall
_SIGNAL_RATIOS = np.geomspace(1e-2, 1e6, 49)  # of the clearest sum of harmonics, in variance
# A season counts as at most this many times its error. More precise data would bend it to their
# small departures from any sum of harmonics, as when a value depends on the month but not the day.
_MAX_PRECISION = 50.0


class Design(NamedTuple):
    """The regressors of one group of paths: the drift and the trend if fitted, then the season."""

    regressors: Array  # (regressor, step)
    season: Array  # (regressor of the season, harmonic): the weights of the harmonics in each


@dataclass(frozen=True)
class Mean:
    """The terms of the mean that are fitted, and those that are known."""

    drift: bool = False
    trend: bool = False
    period: float = 0.0
    harmonics: int = 0
    known_drift: float = 0.0
    known_trend: float = 0.0

    @classmethod
    def from_options(cls, options: FitOptions, tick: float, step: float, unit: str) -> Self:
        """Return the mean of a fit. `step` is the data's usual one, and `unit` names their unit."""
        harmonics = math.floor((options.period / step + _STEP_SLACK) / 2)
        if 0 < options.period < _LEAST_PERIOD * step:
            raise ValueError(
                f"period must be at least two of the data's steps, which are {step:.6g} {unit}; "
                f"got {options.period:g}"
            )
        return cls(
            drift=options.drift,
            trend=options.trend,
            period=options.period / tick,
            harmonics=min(harmonics, MAX_HARMONICS),
            known_drift=options.fixed.get("drift", 0.0) * tick,
            known_trend=options.fixed.get("trend", 0.0) * tick**2,
        )

    @property
    def needs_design(self) -> bool:
        """Whether more is fitted than a drift, which a `Whitener` fits by itself."""
        return self.trend or bool(self.harmonics)

    @property
    def polynomial_terms(self) -> int:
        """The number of the fitted coefficients that are not the season's."""
        return int(self.drift) + int(self.trend)

    def known_steps(self, times: Array) -> Array:
        """Return what the fixed drift and trend add to each step between these times."""
        return np.diff(times) * (self.known_drift + self.known_trend * (times[1:] + times[:-1]) / 2)

    def polynomial(self, times: Array) -> Array:
        """Return the terms t and t² / 2, if they are fitted, with the axes (term, time)."""
        return np.array([times, times**2 / 2])[[self.drift, self.trend]]

    def waves(self, times: Array) -> Array:
        """Return the cosine and the sine of each harmonic, with the axes (wave, time)."""
        if not self.harmonics:
            return np.empty((0, len(times)))
        cycles = np.outer(np.arange(1, self.harmonics + 1), times % self.period / self.period)
        return np.vstack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])

    def design(self, times: Array, observed: Indices | slice) -> Design:
        """Return regressors for the steps between these times, independent on those observed."""
        lengths = np.diff(times)
        polynomial = np.array([lengths, lengths * (times[1:] + times[:-1]) / 2])
        polynomial = polynomial[[self.drift, self.trend]]
        waves = np.diff(self.waves(times))
        if not len(waves):
            return Design(polynomial, np.empty((0, 0)))
        # Weekdays, for one, show only five of the seven days of a weekly pattern.
        basis, _ = np.linalg.qr(polynomial[:, observed].T)
        own_part = waves[:, observed] - waves[:, observed] @ basis @ basis.T
        directions, sizes, _ = np.linalg.svd(own_part, full_matrices=False)
        season = directions[:, sizes > _ALIASED * math.sqrt(own_part.shape[1])].T
        return Design(np.vstack([polynomial, season @ waves]), season)


class Neighbours(NamedTuple):
    """The data's times on either side of some other times, for a linear interpolation."""

    times: Array  # (side, time)
    share: Array  # of the way from the first side to the second
    distance: Array  # to the nearer side

    @classmethod
    def among(cls, places: Array, times: Array, wanted: Array) -> Self:
        """Find the neighbours of the `wanted` among increasing places, which have these times."""
        after = places.searchsorted(wanted).clip(1, len(places) - 1)
        sides = np.array([after - 1, after])
        share = (wanted - places[after - 1]) / (places[after] - places[after - 1])
        return cls(times[sides], share.clip(0, 1), np.abs(places[sides] - wanted).min(axis=0))


@dataclass(frozen=True, eq=False)
class Phases:
    """The points of the period at which a path has values, and what they tell of other points."""

    mean: Mean
    times: Array  # of the values
    powers: list[int]  # of the time, whose multiples in the values are fitted

    def neighbours(self, times: Array) -> Neighbours:
        """Return the data's times whose phases lie on either side of those of these times."""
        period = self.mean.period
        phases, first = np.unique(self.times % period, return_index=True)
        around = np.concatenate([phases[-1:] - period, phases, phases[:1] + period])
        return Neighbours.among(around, self.times[np.pad(first, 1, "wrap")], times % period)

    def neighbours_in_time(self, times: Array) -> Neighbours:
        """Return the data's times before and after these times."""
        return Neighbours.among(self.times, self.times, times)

    def is_unreliable(self, times: Array) -> Mask:
        """Return where the fitted harmonics are far less certain than at the data's own phases."""
        sides = self.neighbours(times)
        nearest = np.where(sides.share <= 0.5, sides.times[0], sides.times[1])
        return self._leverage(times) > _MAX_VARIANCE_RATIO * self._leverage(nearest)

    def is_unseen(self, times: Array) -> Mask:
        """Return where the season is a guess: unreliable, and not at one of the data's phases."""
        is_apart = self.neighbours(times).distance > _SAME_PHASE * self.mean.period
        return is_apart & self.is_unreliable(times)

    @cached_property
    def hides_drift(self) -> bool:
        """Whether a season can mimic the drift or the trend, as when no phase comes twice."""
        if not self.powers:
            return False
        polynomial = (self.times / self.times[-1])[:, None] ** np.array(self.powers)
        basis, _ = np.linalg.qr(polynomial - polynomial.mean(axis=0))
        mimicked = np.linalg.norm(self._inverse_root @ (self._terms(self.times) @ basis), 2)
        return bool(1 - mimicked**2 < 1 / _MAX_INFLATION)

    def _terms(self, times: Array) -> Array:
        return np.vstack([self.mean.waves(times), np.ones(len(times))])

    @cached_property
    def _inverse_root(self) -> Array:
        """A root of the covariance of the terms' coefficients, if the values had white errors."""
        _, sizes, directions = np.linalg.svd(np.linalg.qr(self._terms(self.times).T, "r"))
        sizes = np.pad(sizes, (0, len(directions) - len(sizes)))
        return np.asarray(directions / sizes.clip(_ALIASED * math.sqrt(len(self.times)))[:, None])

    def _leverage(self, times: Array) -> Array:
        """Return the variance of the fitted season over that of white errors in the values."""
        return np.asarray(((self._inverse_root @ self._terms(times)) ** 2).sum(axis=0))


def smooth_season(series: Array, polynomial: Array, waves: Array) -> Array:
    """Return the weights (path, wave) of the smoothest season that agrees with each series.

    The arguments have a column for each step, and are whitened so that the errors have variance 1.
    The weights are the posterior mean if harmonic k is normal with the deviation c / k^p. Each
    series gets the c and the p under which it is most likely.
    """
    basis, _ = np.linalg.qr(polynomial.T)
    basis, upper = np.linalg.qr(np.hstack([basis, waves.T]))
    own = slice(len(polynomial), None)  # the part of the waves that is no polynomial
    signals = series @ basis[:, own]
    errors = np.maximum(np.linalg.norm(signals, axis=1, keepdims=True) / _MAX_PRECISION, 1)
    signals /= errors
    numbers = np.tile(np.arange(1.0, len(waves) // 2 + 1), 2)

    weights = np.zeros((len(series), len(waves)))
    least = np.full(len(series), np.inf)
    for decay in _DECAYS:
        deviations = numbers**-decay
        left, sizes, right = np.linalg.svd(upper[own, own] * deviations, full_matrices=False)
        if sizes[0] <= _ALIASED * np.linalg.norm(waves.T * deviations):  # all is polynomial
            break
        scores = signals @ left
        scales = _SIGNAL_RATIOS[:, None] / sizes[0] ** 2  # the values of c²
        variances = 1 + scales * sizes**2
        deviances = scores**2 @ (1 / variances).T + np.log(variances).sum(axis=1)
        gains = (scales * sizes / variances)[deviances.argmin(axis=1)]
        is_better = deviances.min(axis=1) < least
        weights[is_better] = ((gains * scores) @ right * deviations)[is_better]
        least = np.minimum(least, deviances.min(axis=1))
    return np.asarray(weights * errors)
