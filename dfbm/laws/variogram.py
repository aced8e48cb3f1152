"""Processes that are given by a variogram γ: the variance of an increment, by its length.

The covariance of two increments is a difference of four values of γ. If an interval is far shorter
than the lag, those share most of their digits, and the difference is rounding. There γ is replaced
by a polynomial through points up to a quarter of the lag to either side, whose differences have a
closed form. That needs a γ that is analytic at every lag above 0. The functions that do this also
return how far off rounding may leave each result.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polyfromroots, polyval

from dfbm.laws.process import KnownProcess
from dfbm.model import Array
from dfbm.model.arguments import check_real

SERIES_BELOW = 2.0  # lengths, in units of the time scale
SERIES_TERMS = 14
_ROUNDING = 4e-16  # of a value of γ
_SHORT = 1 / 32  # of the lag; over longer intervals the plain difference is the better one
# The points lie at lag · (1 ± offset). The squares of the offsets are Chebyshev nodes.
_OFFSETS = np.sin(np.pi * (np.arange(9) + 0.5) / 18) / 4
# By how much the polynomial's slope, and its curvature, magnify the rounding of γ.
_SLOPE_ROUNDING = 32
_CURVATURE_ROUNDING = 1024

Variogram = Callable[[Array], Array]


def leading_series(lags: Array, scaled: Array, hurst: float, rough: Array, smooth: Array) -> Array:
    """Return a variogram's series at short lags, in x, the `scaled` lag.

    The series is lag^2H (Σ rough_k x^2k − x^(2−2H) Σ smooth_k x^2k).
    """
    square = scaled * scaled
    rest = scaled ** (2 - 2 * hurst) * np.polyval(smooth[::-1], square)
    return np.asarray(lags ** (2 * hurst) * (np.polyval(rough[::-1], square) - rest))


class VariogramProcess(KnownProcess):
    """A process with stationary increments, and one positive parameter, such as a rate."""

    stationary_increments = True
    trusted = True
    analytic: ClassVar[bool] = False  # whether its variogram is, at every lag above 0

    def __post_init__(self) -> None:
        (name,) = (field.name for field in fields(self))
        value = check_real(name, check_real(name, getattr(self, name), 0), 1e-50, 1e50)
        object.__setattr__(self, name, value)

    @abstractmethod
    def variogram(self, hurst: float, lags: Array) -> Array:
        """Return the variance of increments over lags of at least 0. It must not cancel."""

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        return self.variogram(hurst, np.abs(np.subtract(t, s, dtype=np.float64)))


def _lagrange_basis(nodes: Array) -> Array:
    """Return the matrix that takes the values at the nodes to their polynomial's coefficients."""
    others = [np.delete(nodes, index) for index in range(len(nodes))]
    columns = [
        polyfromroots(rest) / np.prod(node - rest) for node, rest in zip(nodes, others, strict=True)
    ]
    return np.column_stack(columns)


_TO_COEFFICIENTS = _lagrange_basis(_OFFSETS**2)


def _either_side(variogram: Variogram, lags: Array) -> tuple[Array, Array]:
    """Return γ at the points above each lag, and at those below it, shaped (offset, lag)."""
    return variogram(np.outer(1 + _OFFSETS, lags)), variogram(np.outer(1 - _OFFSETS, lags))


def variogram_change(variogram: Variogram, lags: Array, lengths: Array) -> tuple[Array, Array]:
    """Return γ(lag + length) − γ(lag), for two 1-D arrays of numbers that are at least 0."""
    ends = variogram(lags + lengths)
    changes = ends - variogram(lags)
    rounding = _ROUNDING * np.abs(ends)

    middles = lags + lengths / 2
    short = lengths < _SHORT * middles
    shares = lengths[short] / middles[short]
    above, below = _either_side(variogram, middles[short])
    slopes = (above - below) / (2 * _OFFSETS[:, None])
    coefficients = _TO_COEFFICIENTS @ slopes
    changes[short] = shares * polyval((shares / 2) ** 2, coefficients, tensor=False)
    rounding[short] *= _SLOPE_ROUNDING * shares
    return changes, rounding


def _short_pair_covariance(
    variogram: Variogram, lags: Array, longer: Array, shorter: Array
) -> tuple[Array, Array]:
    """Return the covariance of two short increments whose middles are `lags` apart.

    With E(u²) = γ(lag · (1 + u)) + γ(lag · (1 − u)), it is (E(a) − E(b)) / 2. The roots of a and b
    are half the sum and half the difference of the two lengths, as shares of the lag.
    """
    above, below = _either_side(variogram, lags)
    centres = variogram(lags)
    coefficients = _TO_COEFFICIENTS @ ((above - centres) + (below - centres))
    a = ((longer + shorter) / (2 * lags)) ** 2
    b = ((longer - shorter) / (2 * lags)) ** 2
    at_a = np.zeros(len(lags))
    quotient = np.zeros(len(lags))  # (E(a) − E(b)) / (a − b), by Horner's rule
    for coefficient in coefficients[::-1]:
        quotient = quotient * b + at_a
        at_a = at_a * a + coefficient
    a_less_b = (longer / lags) * (shorter / lags)
    return a_less_b * quotient / 2, _ROUNDING * _CURVATURE_ROUNDING * np.abs(centres) * a_less_b


def increment_block(variogram: Variogram, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Return the covariances of stationary increments over two lists of (start, end) intervals.

    Any two intervals are the same, or do not overlap.
    """
    row_lengths = (rows[:, 1] - rows[:, 0])[:, None]
    column_lengths = columns[:, 1] - columns[:, 0]
    longer = np.maximum(row_lengths, column_lengths)
    shorter = np.minimum(row_lengths, column_lengths)
    gaps = np.maximum(rows[:, :1] - columns[:, 1], columns[:, 0] - rows[:, 1:])
    return pair_covariances(variogram, gaps, longer, shorter)


def pair_covariances(
    variogram: Variogram, gaps: Array, longer: Array, shorter: Array
) -> tuple[Array, Array]:
    """Return the covariances of pairs of stationary increments, from their gaps and their lengths.

    A negative gap stands for an increment paired with itself.
    """
    lags = gaps + (longer + shorter) / 2
    values = np.empty(gaps.shape)
    rounding = np.empty(gaps.shape)

    same = gaps < 0
    values[same] = variogram(longer[same])
    rounding[same] = _ROUNDING * values[same]

    short = ~same & (longer < _SHORT * lags)
    values[short], rounding[short] = _short_pair_covariance(
        variogram, lags[short], longer[short], shorter[short]
    )

    rest = ~same & ~short
    far, far_rounding = variogram_change(variogram, gaps[rest] + longer[rest], shorter[rest])
    near, near_rounding = variogram_change(variogram, gaps[rest], shorter[rest])
    values[rest] = (far - near) / 2
    rounding[rest] = (far_rounding + near_rounding) / 2
    return values, rounding
