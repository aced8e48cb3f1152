"""Implied volatilities with their two errors: that of sampling, and the bias of the grid.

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
from typing import NamedTuple, Self

import numpy as np

from dfbm.model import Array, Mask
from dfbm.models import black_scholes
from dfbm.models.option_prices import Options, Prices, Sampling, price_changes
from dfbm.models.parameters import Parameters

# A price that is fewer standard errors from 0 rests on a handful of paths, and so does that error.
_LEAST_STDERRS = 5
_LEAST_PRICE = 1e-250

_RATIO = 4  # of the steps of two successive grids
_LEAST_BIAS_STEPS = 128  # a coarser grid is compared with a multiple of it that has so many
_MOST_BIAS_STEPS = 1024
_BIAS_SHARE = 8  # one in so many samples serves for the bias
_LEAST_BIAS_SAMPLES = 2048
_DEPARTURE_WEIGHT = 0.5
_BIAS_STDERRS = 2  # of its own, that are added to the bias
MOST_TRIED_FACTOR = 3.5  # f, up to which its rule was tried


class Volatilities(NamedTuple):
    """The prices of some options and their implied volatilities, as (maturity, strike)."""

    prices: Prices
    values: Array  # rough, but finite, where an option is not priced
    stderr: Array
    is_priced: Mask

    @classmethod
    def from_prices(cls, options: Options, prices: Prices) -> Self:
        most = np.minimum(1, np.exp(options.log_strikes))  # that any volatility gives
        margin = np.minimum(prices.mean, most * (1 - 1e-9) - prices.mean)
        values = implied(options, np.maximum(prices.mean, prices.stderr))
        return cls(
            prices=prices,
            values=values,
            stderr=prices.stderr / _vega(options, values),
            is_priced=margin > np.maximum(_LEAST_STDERRS * prices.stderr, _LEAST_PRICE),
        )


def implied(options: Options, prices: Array) -> Array:
    """Return the volatilities of prices that are shaped (..., maturity, strike)."""
    deviations = black_scholes.implied_deviation(options.log_strikes, prices)
    return np.asarray(deviations / np.sqrt(options.maturities)[:, None])


def _vega(options: Options, volatilities: Array) -> Array:
    """Return the derivative of each price by its volatility. It is never quite 0."""
    roots = np.sqrt(options.maturities)[:, None]
    vegas = black_scholes.vega(options.log_strikes, volatilities * roots) * roots
    return np.asarray(np.maximum(vegas, _LEAST_PRICE))


def bias_factor(model: Parameters, options: Options, steps: int) -> Array:
    """Return f for each maturity, as a column."""
    of_step = model.log_variance(options.maturities[:, None] / steps)
    return 0.4 + 3 * of_step / math.sqrt(steps)


def bias_steps(steps: int) -> int:
    """Return the steps of the finest grid from which the bias on this one is found."""
    return min(steps * math.ceil(_LEAST_BIAS_STEPS / steps), _MOST_BIAS_STEPS)


def bias_share(model: Parameters, options: Options, steps: int, finer_steps: int) -> Array:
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


@dataclass(frozen=True, eq=False)
class GridBias:
    """What the grid adds to each volatility, as (maturity, strike)."""

    terms: tuple[Array, ...]  # each with its sign, though their sizes are added for the bound
    noise: Array  # the part of the bound that is the terms' own sampling error

    @classmethod
    def estimate(
        cls, model: Parameters, options: Options, sampling: Sampling, volatilities: Volatilities
    ) -> Self:
        """Estimate the bias of these volatilities, from all the samples of `sampling`."""
        steps = bias_steps(sampling.steps)
        coarser = [round(steps / _RATIO), round(steps / _RATIO**2)]
        if steps > sampling.steps:
            coarser.append(sampling.steps)
        changes = price_changes(model, options, replace(sampling, steps=steps), coarser)
        finest_prices = volatilities.prices.mean
        if steps > sampling.steps:
            finest_prices = finest_prices - changes.mean[2]
        finest = implied(options, finest_prices)
        second, third = implied(options, finest_prices + changes.mean[:2])

        factor = bias_factor(model, options, steps)
        growth = (1 + factor) / bias_factor(model, options, coarser[0])  # expected of the changes
        departure = (third - second) / growth - (second - finest)
        factor = factor * bias_share(model, options, steps, sampling.steps)
        stderr = np.hypot(factor * changes.stderr[0], changes.stderr[2:].sum(axis=0))
        return cls(
            terms=(
                factor * (second - finest),
                factor * departure * _DEPARTURE_WEIGHT,
                volatilities.values - finest,
            ),
            noise=_BIAS_STDERRS * stderr / _vega(options, volatilities.values),
        )

    @property
    def bound(self) -> Array:
        """A bound on the distance of each volatility's mean from its limit in continuous time."""
        return np.asarray(np.abs(self.terms).sum(axis=0) + self.noise)
