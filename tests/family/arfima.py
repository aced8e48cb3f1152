"""The law of ARFIMA noise, from Γ functions in mpmath. It imports nothing of dfbm.

The autocovariance of the noise is that of its ARMA part, convolved with that of ARFIMA(0, d, 0).
The same holds for the variogram.
"""

from functools import cache

import mpmath as mp
import numpy as np

DIGITS = 50


@cache
def _fractional(hurst, lag):
    """The autocovariance of ARFIMA(0, d, 0)."""
    d = mp.mpf(hurst) - 0.5
    return mp.gamma(1 - 2 * d) / mp.gamma(1 - d) ** 2 * mp.rf(d, lag) / mp.rf(1 - d, lag)


@cache
def _fractional_variogram(hurst, lag):
    d = mp.mpf(hurst) - 0.5
    scale = mp.gamma(1 - 2 * d) / ((1 + 2 * d) * mp.gamma(1 + d) * mp.gamma(1 - d))
    return scale * (mp.gamma(1 + d + lag) * mp.rgamma(lag - d) - mp.gamma(1 + d) * mp.rgamma(-d))


@cache
def _arma(ar, ma):
    """The autocovariance of the ARMA part by its lag, from the response to an impulse."""
    response = []
    inputs = [1, *ma]
    while inputs or max(map(abs, response[-len(ar) :] if ar else [0])) > 1e-19:
        value = mp.mpf(inputs.pop(0) if inputs else 0)
        response.append(value + mp.fdot(ar, response[::-1]))
    lags = range(1 - len(response), len(response))
    return {lag: mp.fdot(response, response[abs(lag) :]) for lag in lags}


def autocovariance(ar, ma, hurst, lag):
    with mp.workdps(DIGITS):
        terms = _arma(ar, ma).items()
        return float(mp.fsum(a * _fractional(hurst, abs(lag - j)) for j, a in terms))


@cache
def _variogram(ar, ma, hurst, lag):
    return mp.fsum(
        a * (_fractional_variogram(hurst, abs(lag - j)) - _fractional_variogram(hurst, abs(j)))
        for j, a in _arma(ar, ma).items()
    )


def variogram(ar, ma, hurst, lag):
    with mp.workdps(DIGITS):
        return float(_variogram(ar, ma, hurst, int(lag)))


def sum_covariance(ar, ma, hurst, first, second):
    """The covariance of the path's changes over two (start, end) intervals."""
    (a, b), (c, d) = (map(round, interval) for interval in (first, second))
    with mp.workdps(DIGITS):
        ad, bc, ac, bd = (_variogram(ar, ma, hurst, abs(x)) for x in (a - d, b - c, a - c, b - d))
        return float((ad + bc - ac - bd) / 2)


def path_covariance(ar, ma, hurst, times):
    rows = [[sum_covariance(ar, ma, float(hurst), (0, s), (0, t)) for t in times] for s in times]
    return np.array(rows)


def first_order_autocovariance(ar1, hurst, lag):
    """The autocovariance of ARFIMA(1, d, 0), with its sum over the lags as two ₂F₁."""
    with mp.workdps(DIGITS):
        d = mp.mpf(hurst) - 0.5
        sums = sum(mp.hyp2f1(1, d + k, 1 - d + k, ar1) for k in (lag, -lag))
        return float(_fractional(hurst, lag) * (sums - 1) / (1 - mp.mpf(ar1) ** 2))
