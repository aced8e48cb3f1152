"""Differences and integrals of powers over intervals, in forms that do not cancel.

These are the covariances of the increments of fBm and its relatives, with one another and with
those of their Brownian motion. Intervals are shaped (interval, 2), and any two are the same or do
not overlap.

The ratio integrals are those of d (t/s)^d (t − s)^(d − 1) over s < t in two intervals, for |d| < ½.
With τ = ln t and v = ln(t/s), the integrand is d e^((d+1)τ) (e^v − 1)^(d − 1). The integral over
τ is elementary, and leaves one over v whose terms all have one sign. Gauss's rule takes that, on
panels that shrink towards the singularity at v = 0.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numba import float64
from scipy.special import roots_jacobi

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    address,
    address_at,
    broadcast,
    exp,
    expm1,
    fma,
    load,
    log,
    log1p,
    maximum,
    minimum,
    stack_buffer,
    store,
)
from dfbm.model import Array

_LANES = 16
_BYTES = 8 * _LANES
_FAR_GAP = 4  # a gap of this many short intervals makes the binomial series fall by 81 a term
_TERMS = 8  # of that series

_NODES = 8  # of Gauss's rule, one in each lane of a vector
_NODE_BYTES = 8 * _NODES
_SINGULAR_RULE = 2 * _NODES  # where `gauss_rules` has the rule for a panel that starts at v = 0
_GRADING = 0.6  # a panel's length over its distance from v = 0; the rule is then good to 1e-15
_LONGEST_PANEL = 1.5  # since e^v − 1 also vanishes at 2πi
_TAIL = 80.0  # a range of v over which the integrand falls by e^(−40) or more


# Differences


@compiled(power=float64, rows=reads(float64, 2), shifts=reads(float64, 1), out=writes(float64, 2))
def first_differences(power: float, rows: Array, shifts: Array, out: Array) -> None:
    """Set out[i, j] to the change of (t + shifts[j])^power over interval rows[i].

    The shifts must be positive, and a multiple of 16 in number.
    """
    for i in range(len(rows)):
        start = rows[i, 0]
        length = rows[i, 1] - start
        for j in range(0, len(shifts), _LANES):
            x = load(address(shifts), j, _BYTES) + start
            change = exp(log(x) * power) * expm1(log1p(length / x) * power)
            store(address_at(out, i, 0), j, change)


@inlined
def _unit_difference(x: float, power: float) -> float:
    """Return (x + 1)^power − x^power, less 1 if power ≥ ½: near power 1, the 1 would swamp it."""
    if power < 0.5:
        return x**power * math.expm1(power * math.log1p(1 / x)) if x > 0 else 1.0
    if x == 0:
        return 0.0
    correction: float = x**power * math.expm1((power - 1) * math.log1p(1 / x))
    return math.expm1((power - 1) * math.log1p(x)) + correction


@inlined
def _near_difference(gap: float, short: float, long: float, power: float) -> float:
    """Return the second difference for two close intervals of the lengths `short` and `long`.

    A negative gap means that they are the same interval.
    """
    scale: float = short**power
    if gap < 0:
        return scale
    at_far_end = _unit_difference((gap + long) / short, power)
    return scale * (at_far_end - _unit_difference(gap / short, power)) / 2


@inlined
def _far_differences(
    start: float, end: float, starts: Any, ends: Any, power: Any, binomials: Any
) -> Any:
    """Return the second differences of one interval with a vector of intervals far from it.

    They are the odd terms of the binomial series in half the shorter interval, about its middle at
    the distance x from the longer. Term k has the factor (1 + long/x)^(power − 1 − 2k) − 1. That is
    `first`·ρ^k + ρ^k − 1, so the sum is made of one polynomial and its divided difference.
    """
    gap = maximum(maximum(start - ends, starts - end), 0.0)
    short = minimum(ends - starts, end - start)
    long = maximum(ends - starts, end - start)
    x = fma(short, 0.5, gap)
    inverse = 1.0 / x
    long_ratio = long * inverse
    half_ratio = short * inverse * 0.5
    shrink = 1.0 / (long_ratio + 1.0)  # √ρ
    near = half_ratio * half_ratio
    far = near * shrink * shrink
    value = broadcast(binomials[_TERMS - 1], x)
    slope = broadcast(0.0, x)
    for k in range(_TERMS - 2, -1, -1):
        slope = fma(slope, near, value)
        value = fma(value, far, binomials[k])
    first = expm1(log1p(long_ratio) * (power - 1))
    series = first * value - long_ratio * shrink * (shrink + 1.0) * near * slope
    return exp(log(x) * power) * half_ratio * series


@inlined
def _near_or_far(
    start: float, end: float, other_start: float, other_end: float, power: float, far_value: float
) -> float:
    """Return the second difference for two intervals: `far_value`, if they are far apart."""
    gap = max(start - other_end, other_start - end)
    short = min(other_end - other_start, end - start)
    long = max(other_end - other_start, end - start)
    if gap >= _FAR_GAP * short:
        return far_value
    return _near_difference(gap, short, long, power)


@inlined
def _transposed_with_padding(intervals: Array) -> Array:
    """Return each column of `intervals` as a row, and one spare row, with room for whole vectors.

    The padding stands for the interval (0, 1).
    """
    count, fields = intervals.shape
    rows = np.empty((fields + 1, count + _LANES))
    for field in range(fields):
        for j in range(count):
            rows[field, j] = intervals[j, field]
        for j in range(count, count + _LANES):
            rows[field, j] = 0.0 if field == 0 else 1.0
    return rows


@compiled(power=float64, rows=reads(float64, 2), columns=reads(float64, 2), out=writes(float64, 2))
def second_differences(power: float, rows: Array, columns: Array, out: Array) -> None:
    """Set out[i, j] to the change of −|t − s|^power / 2 over intervals rows[i] and columns[j]."""
    binomials = np.empty(_TERMS)
    binomials[0] = power
    for k in range(1, _TERMS):
        factors = (power - (2 * k - 1)) * (power - 2 * k)
        binomials[k] = binomials[k - 1] * factors / (2 * k * (2 * k + 1))
    padded = _transposed_with_padding(columns)
    starts = padded[0]
    ends = padded[1]
    far_values = padded[-1]
    for i in range(len(rows)):
        start = rows[i, 0]
        end = rows[i, 1]
        for j in range(0, len(columns), _LANES):
            a = load(address(starts), j, _BYTES)
            b = load(address(ends), j, _BYTES)
            store(address(far_values), j, _far_differences(start, end, a, b, power, binomials))
        for j in range(len(columns)):
            out[i, j] = _near_or_far(start, end, starts[j], ends[j], power, far_values[j])


@inlined
def _odd_binomials(power: Any) -> Any:
    """Return the binomial coefficients (power choose k) for k = 1, 3, …, 15."""
    b3 = power * (power - 1.0) * (power - 2.0) * (1 / 6)
    b5 = b3 * (power - 3.0) * (power - 4.0) * (1 / 20)
    b7 = b5 * (power - 5.0) * (power - 6.0) * (1 / 42)
    b9 = b7 * (power - 7.0) * (power - 8.0) * (1 / 72)
    b11 = b9 * (power - 9.0) * (power - 10.0) * (1 / 110)
    b13 = b11 * (power - 11.0) * (power - 12.0) * (1 / 156)
    b15 = b13 * (power - 13.0) * (power - 14.0) * (1 / 210)
    return power, b3, b5, b7, b9, b11, b13, b15


@compiled(rows=reads(float64, 2), columns=reads(float64, 2), out=writes(float64, 2))
def mixed_differences(rows: Array, columns: Array, out: Array) -> None:
    """Set out[i, j] to the change of −|t − s|^power / 2, with a power for each pair of intervals.

    An interval is (start, end, H), and the power of a pair is the sum of their H.
    """
    padded = _transposed_with_padding(columns)
    starts = padded[0]
    ends = padded[1]
    hursts = padded[2]
    far_values = padded[-1]
    for i in range(len(rows)):
        start = rows[i, 0]
        end = rows[i, 1]
        hurst = rows[i, 2]
        for j in range(0, len(columns), _LANES):
            a = load(address(starts), j, _BYTES)
            b = load(address(ends), j, _BYTES)
            powers = load(address(hursts), j, _BYTES) + hurst
            values = _far_differences(start, end, a, b, powers, _odd_binomials(powers))
            store(address(far_values), j, values)
        for j in range(len(columns)):
            power = hurst + hursts[j]
            out[i, j] = _near_or_far(start, end, starts[j], ends[j], power, far_values[j])


# Ratio integrals


@lru_cache(maxsize=16)
def gauss_rules(d: float) -> Array:
    """Return four rows: the nodes and weights of two Gauss rules on (0, 1).

    The first rule is for a smooth function, and the second for one that has the factor v^d.
    """
    rules = []
    for power in 0.0, d:
        roots, weights = roots_jacobi(_NODES, 0.0, power)
        rules += [(roots + 1) / 2, weights / 2 / (roots + 1) ** power]
    return np.array(rules)


@inlined
def _singular_factor(v: Any, d: float) -> Any:
    """Return (e^v − 1)^(d − 1)."""
    return exp(log(expm1(v)) * (d - 1))


@inlined
def _add_integral(d: float, rules: Any, v: float, span: float, limits: Any, total: Any) -> Any:
    """Add the integral from v to v + span to `total`, a vector with a sum for each node.

    Over that span, τ runs over a range that changes linearly with v. `limits` holds the upper end
    of the range and its width, each as a starting value and a slope.
    """
    top, top_slope, width, width_slope = limits
    done = 0.0
    while done < span:
        panel_start = v + done
        length = min(span - done, _LONGEST_PANEL, _GRADING * panel_start if panel_start else 1.0)
        rule = 0 if panel_start else _SINGULAR_RULE
        y = fma(load(rules, rule, _NODE_BYTES), length, done)
        upper = exp(fma(y, top_slope, top) * (d + 1))
        inner = upper * expm1(minimum(fma(y, width_slope, width) * -(d + 1), 0.0))
        weights = load(rules, rule + _NODES, _NODE_BYTES) * length
        total = fma(inner * _singular_factor(y + v, d), weights, total)
        done = span if length == span - done else done + length
    return total


@inlined
def _add_diagonal(d: float, rules: Any, height: float, total: Any) -> tuple[Any, float]:
    """Add the integral of an interval with itself to `total`. `height` is its length in τ.

    The leading term at v = 0 is left out of the vector. Its integral, times d, is returned as well.
    """
    length = min(height, 1.0)
    leading = math.expm1(-(d + 1) * height)
    v = load(rules, _SINGULAR_RULE, _NODE_BYTES) * length
    integrand = expm1((v - height) * (d + 1)) * _singular_factor(v, d)
    rest = integrand - exp(log(v) * (d - 1)) * leading
    total = fma(rest, load(rules, _SINGULAR_RULE + _NODES, _NODE_BYTES) * length, total)
    span = min(height - length, _TAIL)
    total = _add_integral(d, rules, length, span, (0.0, 0.0, height - length, -1.0), total)
    return total, leading * length**d


@compiled(
    d=float64,
    rules=reads(float64, 2),
    rows=reads(float64, 2),
    columns=reads(float64, 2),
    out=writes(float64, 2),
)
def ratio_integrals(d: float, rules: Array, rows: Array, columns: Array, out: Array) -> None:
    """Set out[i, j] to the ratio integral over t in interval rows[i] and s in columns[j].

    `rules` is from `gauss_rules`. A divergent integral is continued analytically from d > 0.
    """
    gauss = address(rules)
    node_sums = stack_buffer(out, _NODE_BYTES)
    # In logarithms of time, a pair of intervals is a rectangle with a width and a height.
    widths = np.empty(len(columns))
    for j in range(len(columns)):
        start = columns[j, 0]
        end = columns[j, 1]
        widths[j] = math.log1p((end - start) / start) if start else np.inf
    for i in range(len(rows)):
        start = rows[i, 0]
        end = rows[i, 1]
        height = math.log1p((end - start) / start) if start else 2 * _TAIL
        scale = -(end ** (d + 1)) / (d + 1)
        for j in range(len(columns)):
            total = broadcast(0.0, load(gauss, 0, _NODE_BYTES))
            leading = 0.0
            if columns[j, 0] == start:
                total, leading = _add_diagonal(d, gauss, height, total)
            elif columns[j, 0] < start:
                v = math.log1p((start - columns[j, 1]) / columns[j, 1])
                width = min(widths[j], height + _TAIL)
                short = min(height, width)
                long = max(height, width)
                # As v grows, the range of τ widens, then keeps its width, and then narrows.
                widening = -height, 1.0, 0.0, 1.0
                steady = short - height, 1.0 if width < height else 0.0, short, 0.0
                narrowing = 0.0, 0.0, short, -1.0
                total = _add_integral(d, gauss, v, short, widening, total)
                total = _add_integral(d, gauss, v + short, long - short, steady, total)
                total = _add_integral(d, gauss, v + long, short, narrowing, total)
            store(node_sums, 0, total)
            integral = 0.0
            for node in range(_NODES):
                integral += node_sums[node]
            out[i, j] = scale * (d * integral + leading)
