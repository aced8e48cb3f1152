"""The mean of a path: a drift, a trend in that drift, and a part that repeats.

At the time t since its first value, a path's mean is drift · t + trend · t² / 2, plus a sum of the
harmonics of the period. Each path has its own coefficients, and time counts in ticks.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dfbm.inference.likelihood.options import FitOptions
from dfbm.model import Array, Indices

MAX_HARMONICS = 32
MIN_CYCLES = 2  # of the period, in a path
# Months are 28 to 31 days long. A period this near to an even number of steps counts as that.
_STEP_SLACK = 0.25
_LEAST_PERIOD = 1.9  # steps: two, but for the lengths of the months
_ALIASED = 1e-6  # a sum of harmonics that the times show less of is left out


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
