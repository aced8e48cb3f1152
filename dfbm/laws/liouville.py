"""Liouville fBm: the fractional integral J^(H+½) of white noise that starts at t = 0.

By Mandelbrot and Van Ness, a multiple of fBm is this process plus an independent, smooth part from
the noise before time 0, here called the past. Subtracting the past from fBm keeps short increments
accurate, which differencing the covariance does not; but the multiple grows as 1/(1 − H).

The same holds for two H on one driver, a and b, with S = a + b. With their pasts, their noises at a
lag h > 0 have the covariance h^(S−2) Γ(2 − S) sin π(a − ½) / π, where a is that of the later one.
"""

import math
from typing import Any

import numpy as np
from scipy.special import gamma, hyp2f1

from dfbm.laws.fbm import FBM, mean_hurst_block, power_block, power_step
from dfbm.laws.process import JointVolterra
from dfbm.model import Array
from dfbm.spectral.basis import basis_blocks, basis_changes, norms
from dfbm.spectral.operators import fractional_integration, signs

_STEP = 0.5  # of the trapezoid rule in ln u, whose error is exp(−2π²/step)
_BLOCK = 512
_SHORT = 8  # times its length from 0, a step is short enough for `_short_step`
_ROUNDING = 2e-15  # of the past's part, which cancels
_HIGHEST = 0.9999  # H at which subtracting the past loses four digits


def _divisor(hurst: float) -> float:
    """Return the c for which fBm's covariance over c is this process's plus that of the past."""
    # It is `fbm.spectral_weight`, but a seed's samples depend on this rounding.
    return math.gamma(2 * hurst + 1) * math.sin(math.pi * min(hurst, 1 - hurst))


def _short_step(hurst: float, s: Array, t: Array) -> Array:
    """Return Var(B(t) − B(s)), as fBm's less a series in (t − s)/s for the past."""
    d = hurst - 0.5
    k = np.arange(20)
    binomials = np.cumprod((d - k) / (k + 1))
    terms = np.convolve(binomials, binomials)[: len(k)] / (k + 2 - 2 * hurst)
    x = (t - s) / np.where(s > 0, s, 1)
    past = x ** (2 - 2 * hurst) * np.polyval(terms[::-1], x) / math.gamma(d + 1) ** 2
    return np.asarray((t - s) ** (2 * hurst) * (1 / _divisor(hurst) - past))


def _past(hurst: float, times: Array) -> Array:
    """Return a matrix Z for which Z Zᵀ is the covariance of the past's increments.

    That is ∫ Δ(u) Δ(u)ᵀ du / Γ(H+½)² over u > 0, where Δ(u) are the increments of (t + u)^(H−½).
    """
    d = hurst - 0.5
    starts = np.append(0.0, times[:-1])[:, None]
    lengths = np.diff(times, prepend=0.0)[:, None]
    u = np.exp(np.arange(2 * (math.log(times[0]) // 2) - 76, 40, _STEP))
    nodes = power_step(starts + u, lengths, d) * np.sqrt(_STEP * u)
    # Beyond the nodes each tail is a geometric series in one direction: u^(2H−2) above, and
    # u^2H in the first increment below. Both are slow at one end of the range of H.
    above = nodes[:, -1:] / math.sqrt(math.expm1((2 - 2 * hurst) * _STEP))
    below = np.zeros_like(above)
    below[0] = nodes[0, 0] / math.sqrt(math.expm1(2 * hurst * _STEP))
    return np.asarray(np.hstack([nodes, above, below]) / math.gamma(hurst + 0.5))


def _past_times(shortest: float, last: float, *, from_zero: bool) -> Array:
    """Return decreasing nodes u for the past's integral, a multiple of 16 in number."""
    top = math.ceil(math.log(last)) + 37
    bottom = math.log(shortest) - (74 if from_zero else 37)
    return np.exp(top - _STEP * np.arange(16 * math.ceil((top - bottom) / _STEP / 16)))


def _past_nodes(
    hurst: float, shortest: float, last: float, *, from_zero: bool
) -> tuple[Array, Array]:
    """Return nodes u for the past's integral at one H, and their weights.

    The last node stands for the tail below it, which only an interval that starts at 0 has.
    """
    u = _past_times(shortest, last, from_zero=from_zero)
    weights = _STEP * u / math.gamma(hurst + 0.5) ** 2
    weights[[0, -1]] /= -np.expm1(np.array([2 * hurst - 2, -2 * hurst]) * _STEP)  # and the tails
    return u, weights


def _past_block(hurst: float, rows: Array, columns: Array) -> Array:
    """Return the covariances of the past's increments over two lists of intervals."""
    from dfbm.kernels.powers import first_differences

    both = np.concatenate([rows, columns])
    first = both[:, 0] == 0
    u, weights = _past_nodes(hurst, both[both > 0].min(), both.max(), from_zero=first.any())
    nodes = np.empty((len(both), len(u)))
    first_differences(hurst - 0.5, both, u, nodes)
    nodes[:, -1] *= first
    return np.asarray(nodes[: len(rows)] @ (nodes[len(rows) :] * weights).T)


def _cross_past_block(rows: Array, columns: Array) -> Array:
    """Return the covariances of the pasts' increments (start, end, H), on one driver."""
    from dfbm.kernels.powers import first_differences

    both = np.concatenate([rows[:, :3], columns[:, :3]])
    ends = both[:, :2]
    first = both[:, 0] == 0
    u = _past_times(ends[ends > 0].min(), ends.max(), from_zero=first.any())
    nodes = np.zeros((len(both), len(u)))
    for hurst in np.setdiff1d(both[:, 2], 0.5).tolist():  # a Brownian motion has no past
        own = both[:, 2] == hurst
        changes = np.empty((np.count_nonzero(own), len(u)))
        first_differences(hurst - 0.5, ends[own], u, changes)
        nodes[own] = changes * (np.sqrt(_STEP * u) / math.gamma(hurst + 0.5))
    nodes[:, -1] *= first
    of_rows, of_columns = np.split(nodes, [len(rows)])
    # The outer nodes begin geometric series, in u^(S−2) above and in u^S below.
    sums = rows[:, 2:3] + columns[:, 2]
    values = of_rows[:, 1:-1] @ of_columns[:, 1:-1].T
    values -= np.outer(of_rows[:, 0], of_columns[:, 0]) / np.expm1((sums - 2) * _STEP)
    if first.any():
        values -= np.outer(of_rows[:, -1], of_columns[:, -1]) / np.expm1(-sums * _STEP)
    return np.asarray(values)


def _cross_stationary_block(rows: Array, columns: Array) -> Array:
    """Return the covariances of increments (start, end, H) on one driver, their pasts included."""
    values = np.empty((len(rows), len(columns)))
    b = columns[:, 2]
    for a in np.unique(rows[:, 2]).tolist():
        own = rows[:, 2] == a
        # The differences vanish at S = 1, but keep their digits however near it. So the nearest
        # float gives the limit of their ratio to S − 1.
        sums = np.where(a + b == 1, np.nextafter(1, 2), a + b)
        differences = mean_hurst_block(
            rows[own, :3] * [1, 1, 0], np.column_stack([columns[:, :2], sums])
        )
        scale = 2 / (np.pi * (sums - 1))
        row_is_later = scale * math.sin(math.pi * (a - 0.5))
        column_is_later = scale * np.sin(np.pi * (b - 0.5))
        same_interval = np.sinc((sums - 1) / 2) * np.cos(np.pi * (a - b) / 2)
        lags = rows[own, :1] - columns[:, 0]
        sides = np.where(lags > 0, row_is_later, np.where(lags < 0, column_is_later, same_interval))
        values[own] = differences * sides * (gamma(2 - sums) / sums)
    return values


def _cholesky(hurst: float, order: int) -> Array:
    """Return the lower Cholesky factor of the covariance of the Legendre coefficients on [0, 1].

    Nothing is factorised, so it cannot fail and does not depend on the BLAS.
    """
    # With β = H + ½, reversing time gives S_ij = (−1)^(i+j) (J^β q_i, J^β q_j). J^β q_j is t^β
    # times a polynomial of degree j, so its coordinates in the orthonormal functions
    # t^β P_m^(0,2β) stop at m = j: up to signs they are row j of the factor. They follow from the
    # recurrence in `basis_blocks`, with x replaced by its tridiagonal matrix in those functions.
    beta = hurst + 0.5
    m = np.arange(order + 1, dtype=np.float64)
    s = 2 * (m + beta)
    diagonal = 4 * beta**2 / (s * (s + 2))
    beside = 2 * m[1:] * (m[1:] + 2 * beta) / (s[1:] * np.sqrt(s[1:] ** 2 - 1))

    factor = np.empty((order, order))
    current = np.zeros(order + 1)
    current[0] = 1 / (math.gamma(beta + 1) * math.sqrt(2 * beta + 1))
    previous = -current
    norm = norms(order)
    sign = signs(order)
    for j in range(order):
        factor[j] = norm[j] * sign[j] * sign * current[:-1]
        times_x = diagonal * current
        times_x[1:] += beside * current[:-1]
        times_x[:-1] += beside * current[1:]
        following = ((2 * j + 1) * times_x - (j - beta) * previous) / (j + 1 + beta)
        previous = current
        current = following
    return factor


class Liouville(JointVolterra):
    """The Liouville process, whose kernel is (t − s)^(H − ½) / Γ(H + ½)."""

    name = "liouville"
    long_name = "Liouville fractional Brownian motion"
    title = "Liouville fBm"
    locally_fbm = True
    often_approximated = True
    max_causal_hurst = _HIGHEST
    caveat = "the first steps of Liouville paths are not those of fBm; leave out the early times"

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        d = hurst - 0.5
        early = np.minimum(s, t)
        late = np.maximum(s, t)
        late = np.where(late > 0, late, 1)
        near = (_SHORT * (late - early) < early) & (d < 0)  # there 2F1 is slow, and loses digits
        ratio = np.where(near, 0, early / late)
        series = hyp2f1(-d, 1, d + 2, ratio) / (d + 1) / math.gamma(d + 1) ** 2
        early_variance = self.variance(hurst, early)
        of_step = _short_step(hurst, early, np.where(near, late, early))
        from_step = (early_variance + self.variance(hurst, late) - of_step) / 2
        from_series = early ** (d + 1) * late**d * series
        return np.where(s == t, early_variance, np.where(near, from_step, from_series))

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        s, t = np.broadcast_arrays(s, t)
        short = (s < t) & (_SHORT * (t - s) < s)
        result = np.array(_short_step(hurst, s, np.where(short, t, s)))
        result[~short] = super().increment_variance(hurst, s[~short], t[~short])
        return result

    def variance(self, hurst: float, t: Array) -> Array:
        return t ** (2 * hurst) / (2 * hurst * math.gamma(hurst + 0.5) ** 2)

    def rough_scale(self, hurst: Any) -> Any:
        return np.vectorize(_divisor)(hurst) ** -0.5

    def smooth_part(self, hurst: float, shortest: float) -> tuple[Array, Array]:
        u, weights = _past_nodes(hurst, shortest, 1.0, from_zero=True)
        return u, np.sqrt(weights * _divisor(hurst))

    def other_kernels(self, hurst: float) -> dict[str, float]:
        plain = math.gamma(hurst + 0.5)
        return {"√(2H) (t − s)^(H − ½)": math.sqrt(2 * hurst) * plain, "(t − s)^(H − ½)": plain}

    def increment_covariance(self, hurst: float, times: Array) -> Array:
        if hurst > _HIGHEST:
            return self._extrapolated(hurst, times)
        result = FBM.increment_covariance(hurst, times)
        result /= _divisor(hurst)
        past = _past(hurst, times)
        for start in range(0, len(times), _BLOCK):
            stop = start + _BLOCK
            result[start:stop, :stop] -= np.tril(past[start:stop] @ past[:stop].T, start)
        return result

    def _extrapolated(self, hurst: float, times: Array) -> Array:
        """Return `increment_covariance` near H = 1, to 1e-11, by a parabola through three H."""
        x = (hurst - _HIGHEST) / (1 - _HIGHEST)
        result = np.zeros((len(times), len(times)))
        for back, weight in enumerate([(x + 1) * (x + 2) / 2, -x * (x + 2), x * (x + 1) / 2]):
            term = self.increment_covariance(_HIGHEST - back * (1 - _HIGHEST), times)
            term *= weight
            result += term
            del term
        return result

    def modes(self, hurst: float, order: int, times: Array) -> Array:
        modes = np.empty((len(times), order))
        for rows, block in basis_blocks(order, times, hurst + 0.5):
            modes[rows] = block
        return modes

    def mode_changes(self, hurst: float, order: int, times: Array, lengths: Array) -> Array:
        return basis_changes(order, times, lengths, hurst + 0.5)

    def driver_covariance(self, hurst: float, t: float, s: Array) -> Array:
        power = hurst + 0.5
        return np.asarray((t**power - (t - s) ** power) / math.gamma(power + 1))

    def increment_block(self, hurst: float, rows: Array, columns: Array) -> tuple[Array, Array]:
        past = _past_block(hurst, rows, columns)
        whole = power_block(2 * hurst, rows, columns) / _divisor(hurst)
        return whole - past, _ROUNDING * np.abs(past)

    def driver_block(self, hurst: float, rows: Array, columns: Array) -> Array:
        power = hurst + 0.5
        sides = 1 + np.sign(rows[:, :1] - columns[:, 0])  # all of an earlier step, half of its own
        return np.asarray(power_block(power, rows, columns) * sides / math.gamma(power + 1))

    def coherence(self, a: Any, b: Any) -> Any:
        return np.where(a == b, 1.0, 2 * np.sqrt(a) * np.sqrt(b) / (a + b))

    def cross_covariance(self, a: Array, b: Array, s: Array, t: Array) -> Array:
        early = np.minimum(s, t)
        late = np.maximum(s, t)
        of_early = np.where(s < t, a, b)
        of_late = np.where(s < t, b, a)
        ratio = np.where(s == t, 0, early / late)
        series = hyp2f1(1, 0.5 - of_late, of_early + 1.5, ratio) / (of_early + 0.5)
        series = np.where(s == t, 1 / (a + b), series)
        powers = early ** (of_early + 0.5) * late ** (of_late - 0.5)
        return np.asarray(powers * series / (gamma(a + 0.5) * gamma(b + 0.5)))

    def cross_block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        past = _cross_past_block(rows, columns)
        return _cross_stationary_block(rows, columns) - past, _ROUNDING * np.abs(past)

    def series(self, hurst: float, order: int, pathwise: bool) -> Array:
        return fractional_integration(hurst + 0.5, order) if pathwise else _cholesky(hurst, order)


LIOUVILLE = Liouville()
