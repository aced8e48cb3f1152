"""The parameters of rough Bergomi, checked, and its curve of forward variance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dfbm.laws.liouville import LIOUVILLE
from dfbm.model import Array
from dfbm.model.arguments import check_finite, check_real

_EARLY_TIME = 1e-3  # at which a new curve is tried
_CURVE_POINTS = 4096  # at which the curve is evaluated for its means over steps, at the least
_MOST_LOG_VARIANCE = 400.0  # of ln v, past which its exponential may overflow
_MOST_VARIANCE = 25.0  # a volatility of 500%: more is taken for a mistake of units
MOST_VOLATILITY = math.sqrt(_MOST_VARIANCE)
MOST_LOG_STRIKE = 20.0  # and so is more than this


@dataclass(frozen=True, eq=False)
class ForwardVariance:
    """ξ(t), the mean of the variance at time t."""

    given: float | Callable[[Any], Any]

    @classmethod
    def from_argument(cls, given: Any) -> Self:
        """Return the curve for a number or a function. It is checked again at each use."""
        if not callable(given) and np.ndim(given):
            raise TypeError(
                "forward_variance must be a number or a function of time: for a table, write as in "
                "`lambda t: numpy.interp(t, times, variances)`"
            )
        curve = cls(given if callable(given) else check_real("forward_variance", given, 0))
        curve.at(np.array([_EARLY_TIME]))
        return curve

    def at(self, times: Array) -> Array:
        """Return ξ at these times, or refuse values that are no variances."""
        values = self._evaluate(times.ravel()).reshape(times.shape)
        is_wrong = ~((values > 0) & (values <= _MOST_VARIANCE))
        if is_wrong.any():
            where = f" at t = {times[is_wrong][0]:.6g}" if callable(self.given) else ""
            raise ValueError(
                f"forward_variance must be above 0 and at most {_MOST_VARIANCE:g}, got "
                f"{values[is_wrong][0]:.6g}{where}. A volatility of 20% is a variance of 0.04"
            )
        return values

    def _evaluate(self, times: Array) -> Array:
        """Call the function with all the times; or with each, if it takes only numbers."""
        if not callable(self.given):
            return np.full(len(times), self.given)
        try:
            values = np.asarray(self.given(times.copy()))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != times.shape:
            values = np.array([self.given(time) for time in times.tolist()])
        if values.shape != times.shape or values.dtype.kind not in "iuf":
            raise TypeError(
                f"forward_variance must give one real number for a time, got {values[0]!r}"
            )
        return values.astype(np.float64)

    def step_means(self, times: Array) -> Array:
        """Return the mean of ξ over each step between these times, by the midpoint rule."""
        if not callable(self.given):
            return np.full(len(times) - 1, self.given)
        points = -(-_CURVE_POINTS // (len(times) - 1))
        shares = (np.arange(points) + 0.5) / points
        return np.asarray(self.at(times[:-1, None] + np.diff(times)[:, None] * shares).mean(axis=1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameters:
    """A rough Bergomi model: v = ξ exp(η Y − η² t^2H / 2), with Var Y = t^2H."""

    hurst: float
    eta: float
    rho: float
    curve: ForwardVariance

    @classmethod
    def from_arguments(cls, hurst: Any, eta: Any, rho: Any, forward_variance: Any) -> Self:
        """Return the parameters, or refuse any that is outside the model."""
        correlation = check_finite("rho", rho)
        if abs(correlation) > 1:
            raise ValueError(f"rho is a correlation, so it must be from -1 to 1, got {correlation}")
        return cls(
            hurst=check_real("hurst", hurst, 0, LIOUVILLE.max_causal_hurst),
            eta=check_finite("eta", eta, 0),
            rho=correlation,
            curve=ForwardVariance.from_argument(forward_variance),
        )

    @property
    def path_scale(self) -> float:
        """The factor that turns the Liouville process into η Y."""
        return self.eta * math.sqrt(2 * self.hurst) * math.gamma(self.hurst + 0.5)

    def log_variance(self, times: Array) -> Array:
        """Return the variance of ln v at these times, or refuse one too large to compute with."""
        variances: Array = self.eta**2 * times ** (2 * self.hurst)
        if variances.max() > _MOST_LOG_VARIANCE:
            raise ValueError(
                f"eta² t^2H is limited to {_MOST_LOG_VARIANCE:g}, got {variances.max():.3g} at "
                f"t = {times.max():g}. Times are in years, and eta is usually below 5"
            )
        return variances
