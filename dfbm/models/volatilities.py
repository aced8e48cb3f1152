"""Implied volatilities from Monte Carlo prices, and which prices can be trusted at all.

Far from the money a price rests on a few paths. The controls then fit the paths that were drawn,
and say nothing of the others, so the spread that they leave is too small an error. The plain
estimate shows the danger: its squared ratio to its error is n, the number of paths that count. So
the relative error is never put below 4 / n, or 200 / n^1.5. Both are from trials.
"""

from typing import NamedTuple, Self

import numpy as np

from dfbm.model import Array, Mask
from dfbm.models import black_scholes
from dfbm.models.option_prices import EuropeanOptions, Prices

_LEAST_PATHS = 100  # that must count in a price
_LEAST_STDERRS = 5  # by which it must differ from 0, and from its upper bound
_LEAST_PRICE = 1e-100  # the squares of smaller ones would soon underflow


class Volatilities(NamedTuple):
    """The prices of some options and their implied volatilities, as (maturity, strike)."""

    prices: Array  # these and the next are rough, but usable, where an option is not priced
    values: Array
    price_stderr: Array
    stderr: Array
    is_priced: Mask

    @classmethod
    def from_prices(cls, options: EuropeanOptions, prices: Prices) -> Self:
        plain = np.maximum(prices.plain.mean, _LEAST_PRICE)
        relative = prices.plain.stderr / plain  # 1 / √n
        least_stderr = plain * np.maximum(4 * relative**2, 200 * relative**3)
        stderr = np.maximum(prices.controlled.stderr, least_stderr)
        price = prices.controlled.mean
        most = np.minimum(1, np.exp(options.log_strikes))  # that any volatility gives
        margin = np.minimum(price, most * (1 - 1e-9) - price)
        has_paths = (relative**2 * _LEAST_PATHS < 1) & (plain > _LEAST_PRICE)
        is_priced = has_paths & (margin > _LEAST_STDERRS * stderr)
        price = np.where(is_priced, price, np.maximum(price, plain / 2))
        values = implied(options, price)
        return cls(
            prices=price,
            values=values,
            price_stderr=stderr,
            stderr=stderr / vega(options, values),
            is_priced=is_priced,
        )


def implied(options: EuropeanOptions, prices: Array) -> Array:
    """Return the volatilities of prices (maturity, strike)."""
    deviations = black_scholes.implied_deviation(options.log_strikes, prices)
    return np.asarray(deviations / np.sqrt(options.maturities)[:, None])


def vega(options: EuropeanOptions, volatilities: Array) -> Array:
    """Return the derivative of each price by its volatility. It is never quite 0."""
    roots = np.sqrt(options.maturities)[:, None]
    vegas = black_scholes.vega(options.log_strikes, volatilities * roots) * roots
    return np.asarray(np.maximum(vegas, _LEAST_PRICE))
