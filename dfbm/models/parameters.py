"""The parameters of rough Bergomi, checked."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from dfbm.laws.liouville import LIOUVILLE
from dfbm.model import Array
from dfbm.model.arguments import check_finite, check_real
from dfbm.models.forward_variance import MOST_VARIANCE, ForwardVariance

# More than these is taken for a mistake of units.
MOST_VOLATILITY = math.sqrt(MOST_VARIANCE)
MOST_LOG_STRIKE = 20.0
MOST_MATURITY = 100.0  # years

_MOST_LOG_VARIANCE = 400.0  # of ln v, past which its exponential may overflow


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

    def with_empty_cache(self) -> Self:
        """Return the model without what it knows of its curve, whose variables may have changed."""
        return replace(self, curve=ForwardVariance(self.curve.given))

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
