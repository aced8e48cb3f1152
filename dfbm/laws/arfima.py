"""ARFIMA(p, d, q) noise with d = H − ½, and the path that is its running sum.

The noise is fractionally integrated white noise, passed through the filter θ(L) / φ(L). So its
autocovariance is that of ARFIMA(0, d, 0), filtered once forwards and once backwards. This needs no
partial fractions, and so treats complex and repeated roots like any others.

The variogram V(n), the variance of a sum of n values, is not summed from the autocovariance, which
cancels if H < ½. Its differences V(n + 1) − V(n) have a recursion of their own at p = q = 0, and
pass through the same filter. At lags that the filter has forgotten, V is a constant plus a series
in x^2H, x^(2H − 2), …, whose coefficients are those of the spectrum at frequency 0.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import factorial

from dfbm.laws.process import KnownProcess
from dfbm.model import Array
from dfbm.model.arguments import check_array

MAX_ORDER = 32  # of `ar`, and of `ma`
MIN_ROOT = 1.0001  # the least modulus of a root of the autoregressive polynomial
MAX_AR_VARIANCE = 1e8  # of the autoregression alone, with innovations of variance 1
MAX_MA_COEFFICIENT = 1e6
_FORGOTTEN = 40  # time scales of the slowest root, after which the filter's past is below rounding
_SERIES_TERMS = 20
_PARAMETER = re.compile(r"(ar|ma)([1-9][0-9]{0,8})")


def _check_coefficients(name: str, values: Any) -> tuple[float, ...]:
    """Return one number, or a sequence of them, as a tuple of floats."""
    array = np.atleast_1d(check_array(name, values))
    if array.ndim > 1:
        raise ValueError(f"{name} must be a sequence of numbers, got the shape {array.shape}")
    if len(array) > MAX_ORDER:
        raise ValueError(f"{name} may have at most {MAX_ORDER} terms, got {len(array):,}")
    return tuple((array + 0.0).tolist())  # adding 0 turns −0 into 0


def _ar_variance(ar: Sequence[float]) -> float:
    """Return the variance of an autoregression, or infinity if it is not stationary.

    Levinson's recursion is run backwards, which gives the partial autocorrelations.
    """
    variance = 1.0
    while ar:
        *rest, partial = ar
        if not abs(partial) < 1:
            return math.inf
        unexplained = (1 - partial) * (1 + partial)
        variance /= unexplained
        ar = [(a + partial * b) / unexplained for a, b in zip(rest, rest[::-1], strict=True)]
    return variance


@lru_cache(maxsize=64)
def _memory(ar: tuple[float, ...]) -> int:
    """Return the lag by which an autoregression forgets, or refuse one that is past the limits."""
    if not any(ar):
        return 0
    variance = _ar_variance(ar)
    decay = float(np.abs(np.roots([1.0, *(-a for a in ar)])).max())  # 1 / the smallest root
    if variance == math.inf or decay >= 1:
        raise ValueError(
            f"ar must be stationary, with every root of 1 − ar1 z − ar2 z² − … outside the unit "
            f"circle, but {ar} has one of modulus {1 / decay:.6g}"
        )
    if decay * MIN_ROOT > 1:
        raise ValueError(
            f"ar is too near a unit root: every root of 1 − ar1 z − ar2 z² − … must have a modulus "
            f"of at least {MIN_ROOT}, but {ar} has one of {1 / decay:.10g}"
        )
    if variance > MAX_AR_VARIANCE:
        raise ValueError(
            f"ar has too many roots near the unit circle: it may multiply the variance of white "
            f"noise by at most {MAX_AR_VARIANCE:.0e}, but {ar} does by {variance:.2g}"
        )
    # Repeated roots decay more slowly than a single one, and show in the variance.
    scales = _FORGOTTEN + math.log(variance)
    return math.ceil(scales / -math.log(max(decay, 1e-3))) + 4 * len(ar)


def _fractional_variance(hurst: float) -> float:
    """Return the variance of ARFIMA(0, d, 0), which is Γ(1 − 2d) / Γ(1 − d)²."""
    return math.gamma(2 - 2 * hurst) / math.gamma(1.5 - hurst) ** 2


def _fractional_products(hurst: float, excess: float, count: int) -> Array:
    """Return the variance of ARFIMA(0, d, 0) times Π (1 + excess / (k − d)) over k = 1 … n < count.

    Written as one ratio, the factors would all round d the same way, and their errors add up.
    """
    d = hurst - 0.5
    factors = np.empty(max(count, 2))
    factors[0] = _fractional_variance(hurst)
    factors[1] = (excess + 1 - d) / (1 - d)
    factors[2:] = 1 + excess / (np.arange(2, count) - d)
    return np.cumprod(factors[:count])


def running_sums(terms: Array) -> tuple[Array, Array]:
    """Return the sums of the first 0, 1, 2, … terms, and what rounding took from each."""
    sums = np.append(0.0, np.cumsum(terms))
    added = np.diff(sums)
    lost = (sums[:-1] - (sums[1:] - added)) + (terms - added)
    return sums, np.append(0.0, np.cumsum(lost))


def _series_power(series: Array, exponent: float) -> Array:
    """Return the Taylor coefficients of a power of a series whose first term is not 0."""
    result = np.empty(len(series))
    result[0] = series[0] ** exponent
    for n in range(1, len(series)):
        weights = (exponent + 1) * np.arange(1, n + 1) - n
        result[n] = (weights * series[1 : n + 1]) @ result[n - 1 :: -1] / (n * series[0])
    return result


def _squared_gain_series(polynomial: Array, unit: float) -> Array:
    """Return the Taylor coefficients in s² of P(e^(s / unit)) P(e^(−s / unit))."""
    orders = np.arange(2 * _SERIES_TERMS)
    series = (np.arange(len(polynomial)) / unit) ** orders[:, None] @ polynomial / factorial(orders)
    series[0] = math.fsum(polynomial)
    return np.convolve(series, series * (-1.0) ** orders)[: len(orders) : 2]


class _Variogram:
    """The variogram at one H: a table up to the lag `reach`, and a series beyond it."""

    def __init__(self, process: "Arfima", hurst: float) -> None:
        self._process = process
        self._hurst = hurst
        self._reach = process.margin + 4 * len(process.ma) + 64
        slopes = _fractional_products(hurst, 2 * hurst - 1, self._reach + process.margin)
        mirrored = np.concatenate([-slopes[: process.margin][::-1], slopes])
        self._sums, self._lost = running_sums(process.filtered(mirrored))

    @cached_property
    def _series(self) -> Array:
        """The coefficients of (x / reach)^(2H − 2m), for m = 0, 1, …"""
        hurst = self._hurst
        reach = float(self._reach)
        even = 2 * np.arange(_SERIES_TERMS)
        sinc = (2 * reach) ** -even / factorial(even + 1)
        spectrum = _series_power(sinc, -2 * hurst - 1)
        for polynomial, exponent in zip(self._process.polynomials, (1, -1), strict=True):
            gain = _squared_gain_series(polynomial, reach)
            if exponent < 0:
                gain = _series_power(gain, exponent)
            spectrum = np.convolve(spectrum, gain)[:_SERIES_TERMS]
        falling = np.cumprod(np.append(1.0, 2 * hurst - np.arange(even[-1])))[::2]
        scale = math.gamma(2 * hurst + 1) * math.sin(math.pi * min(hurst, 1 - hurst))
        return np.asarray(spectrum * falling * reach ** (2 * hurst) / scale)

    def _far_change(self, starts: Array, ends: Array) -> Array:
        """Return V(end) − V(start) for lags of at least `reach`."""
        power = 2 * self._hurst
        x = starts / self._reach
        logs = np.log1p((ends - starts) / starts)
        leading = self._series[0] * x**power * np.expm1(power * logs)
        # The other terms are x^(2H − 2) P(1 / x²), where P is a polynomial.
        a = x**-2
        b = (ends / self._reach) ** -2
        at_b = np.zeros(x.shape)
        quotient = np.zeros(x.shape)  # (P(b) − P(a)) / (b − a), by Horner's rule
        for coefficient in self._series[:0:-1]:
            quotient = quotient * a + at_b
            at_b = at_b * b + coefficient
        rest = at_b * np.expm1((power - 2) * logs) + quotient * a * np.expm1(-2 * logs)
        return np.asarray(leading + x ** (power - 2) * rest)

    def change(self, starts: Array, ends: Array) -> Array:
        """Return V(end) − V(start) for whole lags with 0 ≤ start ≤ end, without cancelling."""
        starts, ends = np.broadcast_arrays(starts, ends)
        first = np.minimum(starts, self._reach).astype(np.intp)
        last = np.minimum(ends, self._reach).astype(np.intp)
        lost = self._lost[last] - self._lost[first]
        result = np.asarray((self._sums[last] - self._sums[first]) + lost)
        far = ends > self._reach
        if far.any():
            result[far] += self._far_change(np.maximum(starts[far], self._reach), ends[far])
        return result


_variogram = lru_cache(maxsize=4)(_Variogram)


@dataclass(frozen=True)
class Arfima(KnownProcess):
    """The running sum of ARFIMA(p, d, q) noise, with d = H − ½. It starts at 0.

    The noise x solves (1 − Σ ar_i L^i) (1 − L)^d x = (1 + Σ ma_i L^i) ε, where L is the lag and ε
    has variance 1. These are the signs of statsmodels. The process has only whole times, so an
    unset `horizon` is `steps`.

    Parameters
    ----------
    ar : sequence of float
        Up to 32 autoregressive coefficients. Every root of 1 − Σ ar_i z^i must have a modulus of
        at least 1.0001, and together they may multiply the variance of white noise by at most 1e8.
    ma : sequence of float
        Up to 32 moving-average coefficients. They need not be invertible.

    Examples
    --------
    >>> import numpy as np
    >>> import dfbm
    >>> process = dfbm.processes.Arfima(ar=[0.5])
    >>> process.autocovariance(0.5, 3).round(4)
    array([1.3333, 0.6667, 0.3333])
    >>> paths = dfbm.Ensemble(0.8, 10, steps=64, process=process).to_numpy()
    >>> np.diff(paths).shape  # the noise
    (10, 64)
    """

    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()

    name = "arfima"
    long_name = "running sum of ARFIMA noise"
    store_format = 3
    stationary_increments = True
    trusted = True
    whole_times = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "ar", _check_coefficients("ar", self.ar))
        object.__setattr__(self, "ma", _check_coefficients("ma", self.ma))
        if max(map(abs, self.ma), default=0) > MAX_MA_COEFFICIENT:
            raise ValueError(f"ma must lie within ±{MAX_MA_COEFFICIENT:.0e}, got {self.ma}")
        _memory(self.ar)

    # The label

    @property
    def parameters(self) -> dict[str, float]:
        ar = {f"ar{lag}": value for lag, value in enumerate(self.ar, 1)}
        ma = {f"ma{lag}": value for lag, value in enumerate(self.ma, 1)}
        return ar | ma

    @classmethod
    def label_form(cls) -> str:
        return "arfima[:ar1=NUMBER,ar2=…,ma1=…]"

    @classmethod
    def from_parameters(cls, parameters: dict[str, float]) -> Self | None:
        """Return the process with these terms, in any order. A lag that is left out has 0."""
        terms: dict[str, list[float]] = {"ar": [], "ma": []}
        for key, value in parameters.items():
            match = _PARAMETER.fullmatch(key)
            if match is None:
                return None
            side = match[1]
            lag = int(match[2])
            if lag > MAX_ORDER:
                raise ValueError(f"{side} may have at most {MAX_ORDER} terms, got {key}")
            terms[side] += [0.0] * (lag - len(terms[side]))
            terms[side][lag - 1] = value
        return cls(ar=tuple(terms["ar"]), ma=tuple(terms["ma"]))

    # The filter

    @property
    def polynomials(self) -> tuple[Array, Array]:
        """The coefficients of θ and of φ, from the power 0 up."""
        return np.array([1.0, *self.ma]), np.array([1.0, *(-a for a in self.ar)])

    @property
    def margin(self) -> int:
        """The number of lags to either side on which a filtered value depends."""
        return _memory(self.ar) + len(self.ma)

    def filtered(self, values: Array) -> Array:
        """Return a sequence filtered forwards and backwards, less `margin` values at each end."""
        margin = self.margin
        if not margin:
            return values
        from scipy.signal import lfilter  # slow to import

        theta, phi = self.polynomials
        forwards = lfilter(theta, phi, values)[margin:]
        return np.ascontiguousarray(lfilter(theta, phi, forwards[::-1])[margin:][::-1])

    # The law

    def autocovariance(self, hurst: float, count: int) -> Array:
        """Return the autocovariance of the noise at lags 0 … count − 1."""
        margin = self.margin
        fractional = _fractional_products(hurst, 2 * hurst - 2, max(count, 1) + margin)
        return self.filtered(np.concatenate([fractional[margin:0:-1], fractional]))[:count]

    def variogram(self, hurst: float, lags: Array) -> Array:
        """Return the variance of the sum of so many values of the noise, for whole lags ≥ 0."""
        return self.increment_variance(hurst, np.zeros(()), lags)

    def variance(self, hurst: float, t: Array) -> Array:
        return self.variogram(hurst, t)

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        lags = np.abs(self.checked_times(t) - self.checked_times(s))
        return _variogram(self, float(hurst)).change(np.zeros(()), lags)

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        s = self.checked_times(s)
        t = self.checked_times(t)
        variogram = _variogram(self, float(hurst))
        earlier = np.where(s < t, self.variance(hurst, s), self.variance(hurst, t))
        return np.asarray(earlier + variogram.change(np.abs(t - s), np.maximum(s, t))) / 2
