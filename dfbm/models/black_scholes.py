"""Black and Scholes's formula and its inverse, for a forward price of 1 and no interest.

A price is that of the option out of the money: a put below the log-strike 0, and else a call. A
deviation is that of the last price's logarithm: the volatility times the root of the maturity.
"""

import math

import numpy as np
from scipy.special import ndtr

from dfbm.model import Array

_DEVIATIONS = (1e-9, 14.0)  # between which one is sought; past the second, a price is its bound
_HALVINGS = 56  # of that range, in the logarithm


def price(log_strikes: Array, deviations: Array) -> Array:
    """Return the prices of the options out of the money."""
    side = np.where(log_strikes >= 0, 1.0, -1.0)
    d = deviations / 2 - log_strikes / deviations
    return np.asarray(side * (ndtr(side * d) - np.exp(log_strikes) * ndtr(side * (d - deviations))))


def vega(log_strikes: Array, deviations: Array) -> Array:
    """Return the derivative of the price by the deviation."""
    d = deviations / 2 - log_strikes / deviations
    return np.asarray(np.exp(-(d**2) / 2) / math.sqrt(2 * math.pi))


def implied_deviation(log_strikes: Array, prices: Array) -> Array:
    """Return the deviations that give these prices. One that none gives is nearly 0, or large."""
    low = np.full(prices.shape, _DEVIATIONS[0])
    high = np.full(prices.shape, _DEVIATIONS[1])
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_low = price(log_strikes, middle) < prices
        low = np.where(is_low, middle, low)
        high = np.where(is_low, high, middle)
    return low
