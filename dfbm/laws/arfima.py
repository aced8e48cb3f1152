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
MAX_PREDICTABILITY = 1e11  # the noise's variance over that of its innovations, if it is drawn
MAX_MA_COEFFICIENT = 1e6
ROUNDING = 4e-16  # of a term of these formulas
_FORGOTTEN = 40  # time scales of the slowest root, after which the filter's past is below rounding
_NEARLY_CONSTANT = 0.95  # the H from which the autocovariance is held as a constant and a rest
_CANCELLING = 16  # a ratio of two sizes, past which the smaller is worth another formula
_SERIES_TERMS = 20
_NEGLIGIBLE = 1e-17  # a term of the series, over the largest
_NOT_ORDERS = (
    "ar and ma are coefficients, not orders: write Arfima(ar=[0.5], ma=[0.3]). To fit the orders "
    "p and q, write Arfima(ar=[0] * p, ma=[0] * q)"
)
_PARAMETER = re.compile(r"(ar|ma)([1-9][0-9]{0,8})")


def _check_coefficients(name: str, values: Any) -> tuple[float, ...]:
    """Return one float, or a sequence of numbers, as a tuple of floats."""
    array = check_array(name, values)
    if array.ndim == 0 and np.asarray(values).dtype.kind in "iu":
        raise TypeError(f"{name} is the whole number {values}, but {_NOT_ORDERS}")
    array = np.atleast_1d(array)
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
        hint = f"; {_NOT_ORDERS}" if all(a >= 0 and a.is_integer() for a in ar) else ""
        raise ValueError(
            f"ar must be stationary, with every root of 1 − ar1 z − ar2 z² − … outside the unit "
            f"circle, but {ar} has one of modulus {1 / decay:.6g}{hint}"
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


def _fractional_products(hurst: float, shift: int, count: int) -> Array:
    """Return the variance of ARFIMA(0, d, 0) times Π (k − 1 + d + shift) / (k − d), k = 1 … n.

    For n = 0 … count − 1, that is its autocovariance with the shift 0, and V(n + 1) − V(n) with 1.
    """
    d = hurst - 0.5
    factors = np.empty(max(count, 2))
    factors[0] = _fractional_variance(hurst)
    factors[1] = (d + shift) / (1 - d)
    # As plain ratios, the factors would all round d the same way, and their errors would add up.
    factors[2:] = 1 + (2 * hurst - (2 - shift)) / (np.arange(2, count) - d)
    return np.asarray(np.cumprod(factors[:count]))


def _fractional_autocovariance(hurst: float, count: int) -> tuple[float, Array]:
    """Return the autocovariance of ARFIMA(0, d, 0) as a constant, and the rest at each lag.

    Near H = 1 it is large and almost constant, so its changes keep their digits only apart.
    """
    if hurst < _NEARLY_CONSTANT:
        return 0.0, _fractional_products(hurst, 0, count)
    variance = _fractional_variance(hurst)
    logs = np.log1p((2 * hurst - 2) / (np.arange(1, count) - (hurst - 0.5)))
    return variance, variance * np.expm1(np.append(0.0, np.cumsum(logs)))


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


class ArfimaVariogram:
    """The variogram at one H: a table up to the lag `reach`, and a series beyond it."""

    def __init__(self, process: "Arfima", hurst: float) -> None:
        self._process = process
        self._hurst = hurst
        self.reach = process.margin + 4 * len(process.ma) + 64
        self._sums, self._lost = running_sums(self._slopes())

    def _slopes(self) -> Array:
        """Return V(n + 1) − V(n) for n below `reach`."""
        process = self._process
        hurst = self._hurst
        count = self.reach + process.margin
        constant, rest = _fractional_autocovariance(hurst, count)
        fractional = 2 * np.cumsum(rest) if constant else _fractional_products(hurst, 1, count)
        mirrored = np.concatenate([-fractional[: process.margin][::-1], fractional])
        of_constant = constant * process.gain * (2 * np.arange(self.reach) + 1)
        slopes = process.filtered(mirrored) + of_constant
        # A slow filter leaves the rounding of large slopes in the first ones, which may be small.
        # Those are summed from the autocovariance, for as long as its terms are far smaller.
        largest = np.abs(slopes).max() / _CANCELLING
        if any(process.ar) and slopes[0] < largest:
            terms = 2 * process.autocovariance(hurst, self.reach)
            terms[0] /= 2
            summed = np.add(*running_sums(terms))[1:]
            return np.where(np.cumsum(np.abs(terms)) < largest, summed, slopes)
        return slopes

    def _coefficients(self, differences: int) -> Array:
        """Return the series of V's central differences of this even order, in x / reach.

        Its term m has the power 2H − differences − 2m.
        """
        hurst = self._hurst
        reach = float(self.reach)
        even = 2 * np.arange(_SERIES_TERMS)
        theta, phi = self._process.polynomials
        sinc = (2 * reach) ** -even / factorial(even + 1)
        spectrum = _series_power(sinc, differences - 2 * hurst - 1)
        spectrum = np.convolve(spectrum, _squared_gain_series(theta, reach))
        spectrum = np.convolve(spectrum, _series_power(_squared_gain_series(phi, reach), -1))
        falling = np.cumprod(np.append(1.0, 2 * hurst - np.arange(even[-1] + differences)))
        scale = math.gamma(2 * hurst + 1) * math.sin(math.pi * min(hurst, 1 - hurst))
        scale *= reach ** (differences - 2 * hurst)
        return np.asarray(spectrum[:_SERIES_TERMS] * falling[differences::2] / scale)

    @cached_property
    def _series(self) -> Array:
        """The coefficients of (x / reach)^(2H − 2m) in V(x), for m = 0, 1, …"""
        return self._coefficients(0)

    def far_autocovariance(self, lags: Array) -> Array:
        """Return the autocovariance at lags of at least `reach`, each with all its digits."""
        x = lags / self.reach
        series = np.polyval(self._coefficients(2)[::-1], x**-2)
        return np.asarray(series * x ** (2 * self._hurst) / (2 * x * x))

    def _far_change(self, starts: Array, ends: Array) -> Array:
        """Return V(end) − V(start) for lags of at least `reach`."""
        power = 2 * self._hurst
        x = starts / self.reach
        logs = np.log1p((ends - starts) / starts)
        leading = self._series[0] * x**power * np.expm1(power * logs)
        # The other terms are x^(2H − 2) P(1 / x²), where P is a polynomial.
        a = x**-2
        b = (ends / self.reach) ** -2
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
        first = np.minimum(starts, self.reach).astype(np.intp)
        last = np.minimum(ends, self.reach).astype(np.intp)
        lost = self._lost[last] - self._lost[first]
        result = np.asarray((self._sums[last] - self._sums[first]) + lost)
        far = ends > self.reach
        if far.any():
            result[far] += self._far_change(np.maximum(starts[far], self.reach), ends[far])
        return result

    def _second_difference(self, gaps: Array, longer: Array, shorter: Array) -> tuple[Array, Array]:
        """Return `far_covariance` for lengths of at most the gap.

        With u and v the lengths over the gap, it needs (1 + u + v)^p − (1 + u)^p − (1 + v)^p + 1
        for each power p. That keeps its digits if 1 + u + v is taken as (1 + u)(1 + v)(1 − w).
        """
        x = gaps / self.reach
        log_u = np.log1p(longer / gaps)
        log_v = np.log1p(shorter / gaps)
        log_w = np.log1p(-longer / (gaps + longer) * shorter / (gaps + shorter))
        powers = 2 * self._hurst - 2 * np.arange(_SERIES_TERMS)
        sizes = np.abs(self._series * powers) * (1 + np.abs(powers)) * x.min() ** powers
        matters = sizes > _NEGLIGIBLE * sizes.max()
        values = np.zeros(x.shape)
        magnitudes = np.zeros(x.shape)
        for power, coefficient in zip(powers[matters], self._series[matters], strict=True):
            term = coefficient * x**power / 2
            u = np.expm1(power * log_u)
            v = np.expm1(power * log_v)
            rest = (1 + u) * (1 + v) * np.expm1(power * log_w)
            values += term * (u * v + rest)
            magnitudes += np.abs(term * rest)
        return values, magnitudes

    def far_covariance(self, gaps: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the covariances of two sums of these lengths, and the size of their terms.

        The arguments are 1-D. `gaps` counts the values between the sums, and is at least `reach`.
        """
        longer = np.maximum(first, second)
        shorter = np.minimum(first, second)
        values = np.empty(gaps.shape)
        sizes = np.empty(gaps.shape)
        short = longer <= gaps
        if short.any():
            values[short], sizes[short] = self._second_difference(
                gaps[short], longer[short], shorter[short]
            )
        if not short.all():
            starts = gaps[~short]
            ends = starts + shorter[~short]
            inner = self._far_change(starts, ends)
            outer = self._far_change(starts + longer[~short], ends + longer[~short])
            values[~short] = (outer - inner) / 2
            sizes[~short] = np.abs(outer) + np.abs(inner)
        return values, sizes


variogram_of = lru_cache(maxsize=4)(ArfimaVariogram)


@dataclass(frozen=True)
class Arfima(KnownProcess):
    """The running sum of ARFIMA(p, d, q) noise, with d = H − ½. It starts at 0.

    The noise x solves (1 − Σ ar_i L^i) (1 − L)^d x = (1 + Σ ma_i L^i) ε, where L is the lag and ε
    has variance 1. These are the signs of statsmodels. The process has only whole times, so an
    unset `horizon` is `steps`.

    `ar` and `ma` are coefficients, so a bare integer is refused. To fit the orders p and q, pass
    ``Arfima(ar=[0] * p, ma=[0] * q)`` to `dfbm.fit`.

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
    def extra_rank(self) -> int:
        return max(len(self.ar), len(self.ma))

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

    @property
    def gain(self) -> float:
        """The factor by which `filtered` multiplies a constant."""
        theta, phi = self.polynomials
        return (math.fsum(theta) / math.fsum(phi)) ** 2

    def filter_error(self, hurst: float, count: int) -> Array:
        """Return about how far `autocovariance` may be off at each lag, beyond its last digit."""
        _, rest = _fractional_autocovariance(hurst, count)
        errors = ROUNDING * _ar_variance(self.ar) * np.abs(rest)
        if any(self.ar):
            errors += math.exp(-_FORGOTTEN)
        return np.asarray(np.abs(self.polynomials[0]).sum() ** 2 * errors)

    def predictability(self, hurst: float) -> float:
        """Return about how many times the noise's variance exceeds that of a one-step forecast."""
        theta, _ = self.polynomials
        return float(self.autocovariance(hurst, 1)[0] / (theta @ theta))

    def require_drawable(self, hurst: float) -> None:
        ratio = self.predictability(hurst)
        if ratio > MAX_PREDICTABILITY:
            raise ValueError(
                f"the noise of {self.label!r} at hurst {hurst!r} has {ratio:.2g} times the "
                f"variance of its innovations, which rounding hides past {MAX_PREDICTABILITY:.0e}: "
                "lower hurst, or move the roots of ar away from the unit circle"
            )

    # The law

    def autocovariance(self, hurst: float, count: int) -> Array:
        """Return the autocovariance of the noise at lags 0 … count − 1."""
        margin = self.margin
        constant, rest = _fractional_autocovariance(hurst, max(count, 1) + margin)
        filtered = self.filtered(np.concatenate([rest[margin:0:-1], rest]))
        return filtered[:count] + constant * self.gain

    def variogram(self, hurst: float, lags: Array) -> Array:
        """Return the variance of the sum of so many values of the noise, for whole lags ≥ 0."""
        return self.increment_variance(hurst, np.zeros(()), lags)

    def variance(self, hurst: float, t: Array) -> Array:
        return self.variogram(hurst, t)

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        lags = np.abs(self.checked_times(t) - self.checked_times(s))
        return variogram_of(self, float(hurst)).change(np.zeros(()), lags)

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        s = self.checked_times(s)
        t = self.checked_times(t)
        variogram = variogram_of(self, float(hurst))
        earlier = np.where(s < t, self.variance(hurst, s), self.variance(hurst, t))
        return np.asarray(earlier + variogram.change(np.abs(t - s), np.maximum(s, t))) / 2
