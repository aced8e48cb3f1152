"""A bound on the bias that the grid leaves in an implied volatility.

The bias is found from a share of the samples, on their own grid and on every 4th and 16th time.
If D is the change from n steps to n/4, the bias at n steps is about f D, where f = 1/3 for an error
in proportion to the step. While the variance still swings widely within a step, the error falls
more slowly. On 64 steps or more, f stays below 0.4 + 3 s / √n, where s is the variance that a step
adds to ln v. That rule is from trials, which `benchmarks/bergomi_accuracy.py` repeats. The third
grid shows how far an option departs from it, as one does whose bias changes sign.

On a fine grid D is lost in its own sampling error. So the bias is found on 1,024 steps at most, and
the same rule carries it further.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dfbm.model import Array
from dfbm.models.option_prices import Estimate, EuropeanOptions, Sampling, price_changes
from dfbm.models.parameters import Parameters
from dfbm.models.volatilities import Volatilities, implied, vega

_RATIO = 4  # of the steps of two successive grids
_LEAST_BIAS_STEPS = 128  # a coarser grid is compared with a multiple of it that has so many
_MOST_BIAS_STEPS = 1024
_BIAS_SHARE = 8  # one in so many samples serves for the bias
_LEAST_BIAS_SAMPLES = 2048
_DEPARTURE_WEIGHT = 0.5
_BIAS_STDERRS = 2  # of its own, that are added to the bias
MOST_TRIED_FACTOR = 3.5  # f, up to which its rule was tried


def bias_factor(model: Parameters, options: EuropeanOptions, steps: int) -> Array:
    """Return f for each maturity, as a column."""
    of_step = model.log_variance(options.maturities[:, None] / steps)
    return 0.4 + 3 * of_step / math.sqrt(steps)


def bias_steps(steps: int) -> int:
    """Return the steps of the finest grid from which the bias on this one is found."""
    return min(steps * math.ceil(_LEAST_BIAS_STEPS / steps), _MOST_BIAS_STEPS)


def bias_share(model: Parameters, options: EuropeanOptions, steps: int, finer_steps: int) -> Array:
    """Return the share of the bias on one grid that is left on a finer one, for each maturity."""
    share = np.ones((len(options.maturities), 1))
    while steps < finer_steps:
        next_steps = min(_RATIO * steps, finer_steps)
        factor = bias_factor(model, options, next_steps)
        share *= (factor / (1 + factor)) ** math.log(next_steps / steps, _RATIO)
        steps = next_steps
    return share


def bias_samples(samples: int) -> int:
    """Return the usual number of samples for the bias, in a run of so many."""
    return max(samples // _BIAS_SHARE, _LEAST_BIAS_SAMPLES)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridBias:
    """What the grid adds to each volatility, as (maturity, strike). The first three have signs."""

    measured: Array  # the distance to the finest grid that was drawn, if that is finer
    by_rule: Array  # f D: from there to continuous time
    departure: Array  # what the third grid shows that the rule may miss
    noise: Array  # a margin for their own sampling error

    @classmethod
    def estimate(
        cls,
        model: Parameters,
        options: EuropeanOptions,
        sampling: Sampling,
        volatilities: Volatilities,
    ) -> Self:
        """Estimate the bias of these volatilities, from all the samples of `sampling`."""
        steps = bias_steps(sampling.steps)
        coarser = [round(steps / _RATIO), round(steps / _RATIO**2)]
        drawn = replace(sampling, steps=steps)
        if sampling.steps < steps:
            to_second, to_third, to_own = price_changes(
                model, options, drawn, [*coarser, sampling.steps]
            )
        else:
            to_second, to_third = price_changes(model, options, drawn, coarser)
            to_own = Estimate(np.zeros(()), np.zeros(()))

        def volatility_at(change: Estimate) -> Array:
            """Return that on a coarser grid. A price below its own error is taken as that error."""
            return implied(options, np.maximum(finest_prices + change.mean, change.stderr))

        finest_prices = np.maximum(volatilities.prices - to_own.mean, to_own.stderr)
        finest = implied(options, finest_prices)
        first_change = volatility_at(to_second) - finest
        second_change = volatility_at(to_third) - volatility_at(to_second)

        factor = bias_factor(model, options, steps)
        expected_growth = (1 + factor) / bias_factor(model, options, coarser[0])
        weight = factor * bias_share(model, options, steps, sampling.steps)
        stderr = np.hypot(weight * to_second.stderr, to_own.stderr)
        return cls(
            measured=volatilities.values - finest,
            by_rule=weight * first_change,
            departure=_DEPARTURE_WEIGHT * weight * (second_change / expected_growth - first_change),
            noise=_BIAS_STDERRS * stderr / vega(options, volatilities.values),
        )

    @property
    def terms(self) -> tuple[Array, ...]:
        """The three that have signs."""
        return self.measured, self.by_rule, self.departure

    @property
    def bound(self) -> Array:
        """A bound on the distance of each volatility's mean from its limit in continuous time."""
        return np.asarray(np.abs(self.terms).sum(axis=0) + self.noise)
