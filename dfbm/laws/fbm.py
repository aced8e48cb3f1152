"""Fractional Brownian motion, whose covariance is R_H(s, t) = ½ (s^2H + t^2H − |t − s|^2H).

That formula cancels for times of very different sizes, and so do its differences over short steps.
Each method here uses a form that keeps its digits.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import betainc, gamma

from dfbm.laws.process import Embeddable
from dfbm.model import Array
from dfbm.spectral import kernel, kernel_matrix
from dfbm.spectral.basis import basis_blocks, basis_changes
from dfbm.spectral.matrices import liouville_mixing, normalisation


def spectral_weight(hurst: Any) -> Any:
    """Return Γ(2H + 1) sin πH, which is 2π times the spectral density of fBm at frequency 1."""
    return gamma(2 * hurst + 1) * np.sin(np.pi * np.minimum(hurst, 1 - hurst))


def mean_hurst_block(rows: Array, columns: Array) -> Array:
    """Return fBm's covariances of increments (start, end, H), each pair at the mean of its H."""
    from dfbm.kernels.powers import mixed_differences

    values = np.empty((len(rows), len(columns)))
    mixed_differences(rows, columns, values)
    return values


def power_step(x: Array, step: Array | float, exponent: float) -> Array:
    """Return (x + step)^exponent − x^exponent for x > 0, accurate when the step is tiny."""
    return np.asarray(x**exponent * np.expm1(exponent * np.log1p(step / x)))


def power_block(power: float, rows: Array, columns: Array) -> Array:
    """Return the covariances of fBm's increments over two lists of intervals, at H = power / 2."""
    from dfbm.kernels.powers import second_differences

    values = np.empty((len(rows), len(columns)))
    second_differences(power, rows, columns, values)
    return values


class Fbm(Embeddable):
    """Standard fBm, with Var B(1) = 1."""

    name = "fbm"
    long_name = "fractional Brownian motion"
    title = "fBm's R_H"
    precision = 1e-15
    locally_fbm = True
    broadcasts_over_hurst = True

    def covariance(self, hurst: float | Array, s: Array, t: Array) -> Array:
        early = np.minimum(s, t)
        late = np.maximum(s, t)
        power = 2 * np.asarray(hurst)
        # Taken before s and t are broadcast, when they are far fewer.
        s_variance = s**power
        t_variance = t**power
        late_variance = np.maximum(s_variance, t_variance)
        ratio = np.minimum(early / np.where(late > 0, late, 1), 0.5)
        # For s ≪ t the two large terms nearly cancel, and expm1 gives their difference.
        far = -late_variance * np.expm1(power * np.log1p(-ratio))
        near = late_variance - (late - early) ** power
        result: Array = (np.minimum(s_variance, t_variance) + np.where(ratio < 0.5, far, near)) / 2
        return result

    def variance(self, hurst: float, t: Array) -> Array:
        return t ** (2 * hurst)

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        return (t - s) ** (2 * hurst)

    def coherence(self, a: Any, b: Any) -> Any:
        return np.sqrt(spectral_weight(a) * spectral_weight(b)) / spectral_weight((a + b) / 2)

    def rough_scale(self, hurst: Any) -> float:
        return 1.0

    def smooth_part(self, hurst: float, shortest: float) -> tuple[Array, Array]:
        return np.empty(0), np.empty(0)

    def increment_covariance(self, hurst: float, times: Array) -> Array:
        lengths = np.diff(times, prepend=0.0)
        power = 2 * hurst
        result = np.diag(lengths**power)
        for i in range(1, len(times)):
            # Differencing over the shorter interval first leaves an error small beside both.
            short = np.minimum(lengths[:i], lengths[i])
            long = np.maximum(lengths[:i], lengths[i])
            gaps = times[i - 1] - times[:i]
            near = np.append(power_step(gaps[:-1], short[:-1], power), short[-1] ** power)
            result[i, :i] = (power_step(gaps + long, short, power) - near) / 2
            # Far apart, even that cancels; there the midpoint rule's first two terms are exact.
            (far,) = np.nonzero(gaps > 1000 * long)
            p = short[far]
            q = long[far]
            distance = gaps[far] + (p + q) / 2
            curvature = (hurst - 1) * (2 * hurst - 3) * (p * p + q * q) / (12 * distance**2)
            leading = hurst * (2 * hurst - 1) * p * q * distance ** (2 * hurst - 2)
            result[i, far] = leading * (1 + curvature)
        return result

    def autocovariance(self, hurst: float, count: int) -> Array:
        # The second difference of k^2H cancels; its binomial series Σ C(2H, 2j) k^(2H−2j) has
        # terms of one sign, which fall by k² each.
        binomials = np.cumprod((2 * hurst - np.arange(56)) / np.arange(1, 57))[1::2]
        result = np.empty(count)
        result[0] = 1
        result[1] = math.expm1((2 * hurst - 1) * math.log(2))
        edges = [2, *range(128, count, 2**14), count]  # in pieces that stay in the cache
        for start, stop in pairwise(edges):
            lags = np.arange(start, stop, dtype=np.float64)
            terms = math.ceil(28 / math.log2(start))
            series = np.polyval(binomials[terms - 1 :: -1], 1 / (lags * lags))
            result[start:stop] = series * lags ** (2 * hurst - 2)
        return result

    def modes(self, hurst: float, order: int, times: Array) -> Array:
        modes = np.empty((len(times), order))
        if order:
            mixing = liouville_mixing(hurst, order)
            for rows, block in basis_blocks(order, times, hurst + 0.5):
                np.matmul(block, mixing, out=modes[rows])
        return modes

    def mode_changes(self, hurst: float, order: int, times: Array, lengths: Array) -> Array:
        return basis_changes(order, times, lengths, hurst + 0.5) @ liouville_mixing(hurst, order)

    def driver_covariance(self, hurst: float, t: float, s: Array) -> Array:
        # The kernel k_H(t, ·), integrated by parts from 0 to s.
        d = hurst - 0.5
        a = normalisation(hurst)
        result: Array = a * math.gamma(1 - d) * t ** (d + 1) * betainc(1 - d, 1 + d, s / t)
        before = s[s < t]
        boundary = a * t**d * before ** (1 - d) * (t - before) ** d / math.gamma(d + 1)
        result[s < t] += before * kernel(hurst, before, t) - boundary
        return result / (d + 1)

    def increment_block(self, hurst: float, rows: Array, columns: Array) -> tuple[Array, Array]:
        values = power_block(2 * hurst, rows, columns)
        return values, np.zeros(values.shape)

    def driver_block(self, hurst: float, rows: Array, columns: Array) -> Array:
        # With d = H − ½, the kernel's slope in t is a_H d (t/s)^d (t − s)^(d − 1) / Γ(d + 1).
        from dfbm.kernels.powers import gauss_rules, ratio_integrals

        d = hurst - 0.5
        values = np.empty((len(rows), len(columns)))
        ratio_integrals(d, gauss_rules(d), rows, columns, values)
        return values * (normalisation(hurst) / math.gamma(d + 1))

    def series(self, hurst: float, order: int, pathwise: bool) -> Array:
        return kernel_matrix(hurst, order, form="product" if pathwise else "cholesky")


FBM = Fbm()
