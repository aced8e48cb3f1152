"""Option prices under rough Bergomi, given the variance and its driver W, with control variates.

Time runs from 0 to 1, and u is the volatility in a unit that gives Q the mean 1. With I = ∫u dW and
Q = ∫u² dt as sums over the steps' left ends, and V the mean total variance, the last price is
lognormal given W. Its mean is F = exp(ρ√V I − ρ²V Q/2), and its log has the variance (1 − ρ²) V Q.

The controls have a mean of exactly 0, on any grid. A step of I is normal given the past, with the
step of Q as its variance. So any g(I, Q) with ∂g/∂Q + ½ ∂²g/∂I² = 0 keeps its mean, also if it is
stopped before the step at which Q would pass a limit. Stopping keeps the tails light, which a
regression needs. The controls are:

- F − 1;
- the integrals of u and u², with u capped;
- for each of two limits, I and I² − Q; and for four levels, the chance that I ends above it.

Each result is the mean over a path and its mirror image.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import float64
from scipy.special import erfcx, ndtr

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    address,
    address_at,
    advance,
    broadcast,
    copy_transposed,
    exp,
    fma,
    load,
    maximum,
    minimum,
    negative,
    next_cache_line,
    polynomial,
    sqrt,
    store,
    where_above,
)
from dfbm.model import Array

_LANES = 16  # paths that go side by side
_BYTES = 8 * _LANES
_LARGEST_EXPONENT = 300.0
_LEAST_DEVIATION = 1e-100  # of the last price's log, given W. It is 0 if ρ is ±1

_CAP = 10.0  # of u
_LIMITS = (1.5, 8.0)  # of Q
_LEVELS = (-1.2, -0.5, 0.2, 1.0)  # of I, in units of its deviation at a limit
_SPARE_VARIANCE = 0.3  # that I is given past a limit, so that the chances are smooth
_CHANCES = tuple(float(ndtr(-level)) for level in _LEVELS)  # at the start

# The columns of the controls: F − 1, then the two capped integrals, and then those of each limit.
_CAPPED = 1
_STOPPED = 3
_PER_LIMIT = 2 + len(_LEVELS)  # I, I² − Q, and the chances
CONTROLS = _STOPPED + len(_LIMITS) * _PER_LIMIT


def _tail_polynomial() -> tuple[float, ...]:
    """Return P, highest power first, with Φ(−z) = exp(−z²/2) s P(2s − 1) at s = 4 / (4 + z)."""

    def exact(x: Array) -> Any:
        s = (x + 1) / 2
        return erfcx((4 / s - 4) / math.sqrt(2)) / (2 * s)

    coefficients = np.polynomial.chebyshev.chebinterpolate(exact, 20)  # good to 1e-13
    return tuple(np.polynomial.chebyshev.cheb2poly(coefficients)[::-1].tolist())


_TAIL = _tail_polynomial()


@inlined
def _normal_cdf(x: Any) -> Any:
    """Return Φ(x), with a small relative error down to 1e-298, at which it stays."""
    z = minimum(maximum(x, negative(x)), 37.0)
    s = 4.0 / (z + 4.0)
    tail = exp(z * z * -0.5) * s * polynomial(_TAIL, fma(s, 2.0, -1.0))
    return where_above(x, 0.0, 1.0 - tail, tail)


@inlined
def _bounded_exp(x: Any) -> Any:
    return exp(minimum(maximum(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@inlined
def _add(columns: Any, column: int, value: Any) -> None:
    store(columns, column * _LANES, load(columns, column * _LANES, _BYTES) + value)


class _Integrals(NamedTuple):
    """The sums over time of a vector of paths."""

    whole: Any  # (I, Q)
    at_first_limit: Any
    at_second_limit: Any
    capped: Any  # the integrals of u and u²


@inlined
def _unless_past(limit: float, now: Any, before: Any) -> Any:
    """Return the pair (I, Q) as it is now; but as it was before, where Q has passed the limit."""
    return (
        where_above(now[1], limit, before[0], now[0]),
        where_above(now[1], limit, before[1], now[1]),
    )


@inlined
def _integrate(growths: Any, driver: Any, weights: Any, lengths: Any, sign: float) -> _Integrals:
    """Sum over the steps, for u = weight × growth^sign, and sign × W as the driver."""
    zero = broadcast(0.0, load(driver, 0, _BYTES))
    whole = first = second = capped = (zero, zero)
    for j in range(len(lengths)):
        growth = load(growths, j * _LANES, _BYTES)
        u = growth * weights[j] if sign > 0 else weights[j] / growth
        increment = load(driver, (j + 1) * _LANES, _BYTES) - load(driver, j * _LANES, _BYTES)
        whole = (fma(u, increment * sign, whole[0]), fma(u * u, lengths[j], whole[1]))
        first = _unless_past(_LIMITS[0], whole, first)
        second = _unless_past(_LIMITS[1], whole, second)
        u = minimum(u, _CAP)
        capped = (fma(u, lengths[j], capped[0]), fma(u * u, lengths[j], capped[1]))
    return _Integrals(whole, first, second, capped)


@inlined
def _log_forward(integrals: Any, slope: float) -> Any:
    """Return ln F for a pair (I, Q). The slope is ρ√V."""
    return fma(integrals[1], -slope * slope / 2, integrals[0] * slope)


@inlined
def _add_stopped_controls(columns: Any, stopped: Any, limit: float) -> None:
    ito, quadratic = stopped
    _add(columns, 0, ito)
    _add(columns, 1, ito * ito - quadratic)
    total = limit + _SPARE_VARIANCE
    scale = 1.0 / sqrt(total - quadratic)
    for k in range(len(_LEVELS)):
        chance = _normal_cdf((ito - _LEVELS[k] * math.sqrt(total)) * scale)
        _add(columns, 2 + k, chance - _CHANCES[k])


@inlined
def _add_columns(
    columns: Any, sums: _Integrals, rho: float, variance: float, log_strikes: Any
) -> None:
    """Add the controls and then the prices of a vector of paths, each to its own vector."""
    slope = rho * math.sqrt(variance)
    log_forward = _log_forward(sums.whole, slope)
    forward = _bounded_exp(log_forward)
    # For ρ > 0 the mean of F rests on paths too rare to be drawn. A stopped F has the same mean, so
    # it takes the place of F in a call, which is F − K plus a put.
    light_forward = forward
    if rho > 0:
        light_forward = _bounded_exp(_log_forward(sums.at_second_limit, slope))
    _add(columns, 0, light_forward - 1.0)
    _add(columns, _CAPPED, sums.capped[0])
    _add(columns, _CAPPED + 1, sums.capped[1])
    first = advance(columns, _STOPPED * _LANES)
    _add_stopped_controls(first, sums.at_first_limit, _LIMITS[0])
    _add_stopped_controls(advance(first, _PER_LIMIT * _LANES), sums.at_second_limit, _LIMITS[1])

    deviation = maximum(sqrt(sums.whole[1] * ((1 - rho * rho) * variance)), _LEAST_DEVIATION)
    inverse = 1.0 / deviation
    for k in range(len(log_strikes)):
        side = 1.0 if log_strikes[k] >= 0 else -1.0
        d = fma(log_forward - log_strikes[k], inverse, deviation * 0.5)
        for_strike = _normal_cdf((d - deviation) * side) * math.exp(log_strikes[k])
        price = (forward * _normal_cdf(d * side) - for_strike) * side
        _add(columns, CONTROLS + k, price + (light_forward - forward) if side > 0 else price)


@compiled(
    paths=reads(float64, 2, "C"),
    brownian=reads(float64, 2, "C"),
    lengths=reads(float64, 1, "C"),
    weights=reads(float64, 2, "C"),
    scales=reads(float64, 1),
    rhos=reads(float64, 1),
    variances=reads(float64, 1),
    log_strikes=reads(float64, 2, "C"),
    memory=writes(float64, 1, "C"),
    out=writes(float64, 3, "C"),
)
def _fill_sums(
    paths: Any,
    brownian: Any,
    lengths: Any,
    weights: Any,
    scales: Any,
    rhos: Any,
    variances: Any,
    log_strikes: Any,
    memory: Any,
    out: Any,
) -> None:
    """Set `out` (smile, path, column) to the sums over each path and its mirror image."""
    times = paths.shape[1]
    smiles, _, width = out.shape
    values = next_cache_line(address(memory))  # this and the next two are (time, lane)
    driver = advance(values, times * _LANES)
    growths = advance(driver, times * _LANES)
    columns = advance(growths, times * _LANES)
    for first in range(0, len(paths), _LANES):
        count = min(_LANES, len(paths) - first)
        copy_transposed(address_at(paths, first, 0), times, count, times, values, _LANES)
        copy_transposed(address_at(brownian, first, 0), times, count, times, driver, _LANES)
        for smile in range(smiles):
            for place in range(0, times * _LANES, _LANES):
                store(growths, place, _bounded_exp(load(values, place, _BYTES) * scales[smile]))
            for place in range(width * _LANES):
                columns[place] = 0.0
            for sign in (1.0, -1.0):
                sums = _integrate(growths, driver, weights[smile], lengths, sign)
                _add_columns(columns, sums, rhos[smile], variances[smile], log_strikes[smile])
            target = advance(address(out), (smile * len(paths) + first) * width)
            copy_transposed(columns, _LANES, width, count, target, width)


@dataclass(frozen=True, eq=False, kw_only=True)
class Smiles:
    """Some rows of options on one grid. In each row, u is its weight times exp(scale × path)."""

    lengths: Array  # of the steps
    weights: Array  # (smile, step)
    scales: Array
    rhos: Array
    variances: Array  # V
    log_strikes: Array  # (smile, strike). Below 0 the option is a put, and else a call
    deviations: Array  # (smile, step), of scale × path

    @cached_property
    def _capped_means(self) -> Array:
        """The means of the two capped integrals, as (smile, 2)."""
        with np.errstate(divide="ignore"):  # the cap, as a standard normal
            cap = np.log(_CAP / self.weights) / self.deviations
        means = []
        for power in 1, 2:
            spread = power * self.deviations
            below = self.weights**power * np.exp(spread**2 / 2) * ndtr(cap - spread)
            means.append((below + _CAP**power * ndtr(-cap)) @ self.lengths)
        return np.column_stack(means)

    def controls_and_prices(self, paths: Array, brownian: Array) -> Array:
        """Return (smile, path, column), where the columns are the controls and then the prices."""
        smiles, strikes = self.log_strikes.shape
        out = np.empty((smiles, len(paths), CONTROLS + strikes))
        _fill_sums(
            paths=paths,
            brownian=brownian,
            lengths=self.lengths,
            weights=self.weights,
            scales=self.scales,
            rhos=self.rhos,
            variances=self.variances,
            log_strikes=self.log_strikes,
            memory=np.zeros((3 * paths.shape[1] + CONTROLS + strikes + 1) * _LANES),
            out=out,
        )
        out /= 2
        out[:, :, _CAPPED:_STOPPED] -= self._capped_means[:, None]
        return out
