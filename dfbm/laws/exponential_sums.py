"""The density of the covariance of a process's increments, as a short sum of exponentials.

Two short increments that are τ apart have the covariance f(τ) times their lengths, where f is half
the second derivative of the variogram. For fBm, f is H (2H − 1) τ^(−a) with a = 2 − 2H, and

    τ^(−a) = ∫ exp(a x − τ eˣ) dx / Γ(a)

The trapezoidal rule converges geometrically there. Its endless slow terms are nearly polynomial
over the length of a path, so a small Gauss rule stands for all of them. The other processes change
only the weight of each rate r = eˣ:

- Ornstein–Uhlenbeck multiplies it by r² / (r² − θ²), and the pole adds a term of the rate θ. With
  θ midway between two rates, the rule gives the principal value.
- Tempered fBm has only rates above λ, and r^(1 − 2H) becomes r² (r² − λ²)^(−H − ½). The rule is
  taken in r − λ.
- ARFIMA(0, d, 0) has the autocovariance sin(πd)/π ∫ e^(−rk) (2 sinh(r/2))^(−2d) dr at the lag k.
  Its sum is the one that gives those covariances to whole steps. At distances that an ARMA filter
  has forgotten, the filter multiplies each term by its gain at that rate.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.polynomial.polynomial import polyval
from scipy.linalg import eigh

from dfbm.laws.arfima import Arfima
from dfbm.laws.fbm import Fbm, spectral_weight
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.process import KnownProcess
from dfbm.laws.tempered import Tempered
from dfbm.model import Array

_SLOW = 2.0  # a rate times the longest distance, below which the Gauss rule takes over
_GAUSS_POINTS = 6
_SLOW_NODES = chebpts1(12)
_DIED_OUT = 40.0  # time scales, past which nothing is left of a tempered covariance


class ExponentialSum(NamedTuple):
    """The function Σ weight · exp(−rate · τ)."""

    rates: Array
    weights: Array


class _Resolution(NamedTuple):
    """How finely the integral is taken."""

    spacing: float  # of x. The trapezoidal rule errs by about exp(−π² / spacing)
    fastest: float  # the greatest rate, times the shortest distance


_USUAL = _Resolution(spacing=0.39, fastest=22.0)
# The steps of a path that reverts to its mean cancel in the long run. An error in the sum of their
# covariances is a random walk on top, which grows with the length of the path.
_FINE = _Resolution(spacing=0.29, fastest=33.0)


@lru_cache(maxsize=256)
def _gauss_rule(exponent: float, spacing: float) -> tuple[Array, Array]:
    """Return the points and weights of a rule that stands for all the slow terms.

    Those terms lie at the points exp(−k · spacing) for k ≥ 0, each weighed by its power `exponent`.
    """
    moments = -1 / np.expm1(-spacing * (exponent + np.arange(2 * _GAUSS_POINTS)))
    orders = np.add.outer(np.arange(_GAUSS_POINTS), np.arange(_GAUSS_POINTS))
    points, polynomials = eigh(moments[orders + 1], moments[orders], check_finite=False)
    return points, (moments[:_GAUSS_POINTS] @ polynomials) ** 2


def _power_rule(
    exponent: float, slow_rate: float, shortest: float, resolution: _Resolution
) -> ExponentialSum:
    """Return a rule for ∫ r^(exponent − 1) g(r) dr, where g is smooth up to `slow_rate`."""
    spacing, fastest = resolution
    count = math.ceil(math.log(fastest / shortest / slow_rate) / spacing)
    slow_points, slow_weights = _gauss_rule(exponent, spacing)
    fast_points = np.exp(spacing * np.arange(1, count))
    weights = spacing * slow_rate**exponent * np.append(slow_weights, fast_points**exponent)
    return ExponentialSum(slow_rate * np.append(slow_points, fast_points), weights)


def _fbm_rule(
    hurst: float, slow_rate: float, shortest: float, resolution: _Resolution
) -> ExponentialSum:
    """Return the sum of fBm, whose Gauss rule ends at `slow_rate`."""
    rates, weights = _power_rule(2 - 2 * hurst, slow_rate, shortest, resolution)
    return ExponentialSum(rates, weights * hurst * (2 * hurst - 1) / math.gamma(2 - 2 * hurst))


def _of_fbm(process: Fbm, hurst: float, shortest: float, longest: float) -> ExponentialSum:
    return _fbm_rule(hurst, _SLOW / longest, shortest, _USUAL)


def _of_ornstein_uhlenbeck(
    process: OrnsteinUhlenbeck, hurst: float, shortest: float, longest: float
) -> ExponentialSum:
    theta = process.theta
    pole_weight = (
        -(theta ** (2 - 2 * hurst)) * spectral_weight(hurst) * math.sin(math.pi * hurst) / 2
    )
    if hurst == 0.5:  # the steps of Brownian motion have no memory to add
        return ExponentialSum(np.array([theta]), np.array([pole_weight]))
    spacings_below_theta = math.ceil(math.log(max(4, theta * longest / _SLOW)) / _FINE.spacing)
    slow_rate = theta * math.exp(-(spacings_below_theta + 0.5) * _FINE.spacing)
    rates, weights = _fbm_rule(hurst, slow_rate, shortest, _FINE)
    weights /= 1 - (theta / rates) ** 2
    return ExponentialSum(np.append(rates, theta), np.append(weights, pole_weight))


def _of_tempered(
    process: Tempered, hurst: float, shortest: float, longest: float
) -> ExponentialSum:
    rate = process.rate
    slow_rate = min(_SLOW / min(longest, _DIED_OUT / rate), rate / 2)
    # The power a − 1 of r − λ cannot be integrated from 0 if H ≥ ½. So the rule is that of the next
    # power, applied to the change since r = λ. The value there takes what the geometric series of
    # all the terms' weights, continued in a, leaves over.
    a = 0.5 - hurst
    excesses, weights = _power_rule(a + 1, slow_rate, shortest, _FINE)
    weights *= a / excesses
    x = a * _FINE.spacing
    slow_total = slow_rate**a * (x / -math.expm1(-x) if x else 1.0)
    weights = np.append(weights, slow_total - weights[:_GAUSS_POINTS].sum())
    rates = rate + np.append(excesses, 0.0)
    weights *= -2 * hurst / math.gamma(2 - 2 * hurst) * rates**2 * (rates + rate) ** (a - 1)
    return ExponentialSum(rates, weights)


def _of_arfima(process: Arfima, hurst: float, shortest: float, longest: float) -> ExponentialSum:
    resolution = _FINE if process.margin else _USUAL
    rates, weights = _fbm_rule(hurst, min(_SLOW / longest, 0.5), shortest, resolution)
    weights *= (rates / 2 / np.sinh(rates / 2)) ** (2 * hurst + 1) / spectral_weight(hurst)
    if process.margin:
        theta, phi = (polyval(np.exp([rates, -rates]), each) for each in process.polynomials)
        weights *= (theta / phi).prod(axis=0)
    return ExponentialSum(rates, weights)


def _with_few_slow_terms(terms: ExponentialSum, longest: float) -> ExponentialSum:
    """Replace many slow terms by a few, by interpolating exp(−rate · τ) in the rate."""
    is_slow = terms.rates < _SLOW / longest
    if is_slow.sum() <= len(_SLOW_NODES):
        return terms
    degree = len(_SLOW_NODES) - 1
    moments = terms.weights[is_slow] @ chebvander(
        2 * terms.rates[is_slow] * longest / _SLOW - 1, degree
    )
    weights = np.linalg.solve(chebvander(_SLOW_NODES, degree).T, moments)
    rates = (_SLOW_NODES + 1) / 2 * _SLOW / longest
    return ExponentialSum(
        np.append(rates, terms.rates[~is_slow]), np.append(weights, terms.weights[~is_slow])
    )


_SUMS: dict[type[KnownProcess], Callable[[Any, float, float, float], ExponentialSum]] = {
    Fbm: _of_fbm,
    OrnsteinUhlenbeck: _of_ornstein_uhlenbeck,
    Tempered: _of_tempered,
    Arfima: _of_arfima,
}


def least_distance(process: KnownProcess) -> float | None:
    """Return the distance from which `exponential_sum` holds, or None if the process has none."""
    if isinstance(process, Arfima):
        return 2.0 * process.margin
    return 0.0 if type(process) in _SUMS else None


def has_exponential_sum(process: KnownProcess) -> bool:
    """Return whether `exponential_sum` holds at all distances, whatever the parameters are."""
    if isinstance(process, Arfima):
        return not (process.ar or process.ma)
    return type(process) in _SUMS


def exponential_sum(
    process: KnownProcess, hurst: float, shortest: float, longest: float
) -> ExponentialSum:
    """Return the density of the increments' covariance, for distances between these two."""
    return _with_few_slow_terms(_SUMS[type(process)](process, hurst, shortest, longest), longest)
