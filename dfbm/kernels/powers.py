"""Differences of a power over intervals, in forms that do not cancel.

Intervals are shaped (interval, 2), and any two are the same or do not overlap.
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
    exp,
    expm1,
    fma,
    load,
    log,
    log1p,
    maximum,
    minimum,
    row_of,
    spread,
    store,
)
from dfbm.model import Array

_LANES = 16
_BYTES = 8 * _LANES
_APART = 4  # a gap of this many short intervals makes the series fall by 81 a term
_TERMS = 8


@compiled(power=float64, rows=reads(float64, 2), shifts=reads(float64, 1), out=writes(float64, 2))
def first_differences(power: float, rows: Array, shifts: Array, out: Array) -> None:
    """Set out[i, j] to the change of (t + shifts[j])^power over interval rows[i].

    The shifts must be positive, and a multiple of 16 in number.
    """
    for i in range(len(rows)):
        start, length = rows[i, 0], rows[i, 1] - rows[i, 0]
        for j in range(0, len(shifts), _LANES):
            x = load(address(shifts), j, _BYTES) + start
            change = exp(log(x) * power) * expm1(log1p(length / x) * power)
            store(row_of(out, i, 0), j, change)


@inlined
def _unit_step(x: float, power: float) -> float:
    """(x + 1)^power − x^power, less a constant. Near power 1 that is 1, which would swamp it."""
    if power < 0.5:
        return x**power * math.expm1(power * math.log1p(1 / x)) if x > 0 else 1.0
    if x == 0:
        return 0.0
    bend: float = x**power * math.expm1((power - 1) * math.log1p(1 / x))
    return math.expm1((power - 1) * math.log1p(x)) + bend


@inlined
def _close(gap: float, short: float, long: float, power: float) -> float:
    size: float = short**power
    if gap < 0:
        return size
    return size * (_unit_step((gap + long) / short, power) - _unit_step(gap / short, power)) / 2


@inlined
def _apart(gap: Any, short: Any, long: Any, power: Any, binomials: Any) -> Any:
    """The odd terms of the binomial series in half the short interval, about its middle x.

    Term k has the factor (1 + long/x)^(power − 1 − 2k) − 1. That is `first`·ρ^k + ρ^k − 1, so the
    sum is made of one polynomial and its divided difference.
    """
    x = fma(short, 0.5, gap)
    inverse = 1.0 / x
    reach, half = long * inverse, short * inverse * 0.5
    shrink = 1.0 / (reach + 1.0)
    near = half * half
    far = near * shrink * shrink
    value, slope = spread(binomials[_TERMS - 1], x), spread(0.0, x)
    for k in range(_TERMS - 2, -1, -1):
        slope, value = fma(slope, near, value), fma(value, far, binomials[k])
    first = expm1(log1p(reach) * (power - 1))
    series = first * value - reach * shrink * (shrink + 1.0) * near * slope
    return exp(log(x) * power) * half * series


@compiled(power=float64, rows=reads(float64, 2), columns=reads(float64, 2), out=writes(float64, 2))
def second_differences(power: float, rows: Array, columns: Array, out: Array) -> None:
    """Set out[i, j] to the change of −|t − s|^power / 2 over intervals rows[i] and columns[j]."""
    binomials = np.empty(_TERMS)
    binomials[0] = power
    for k in range(1, _TERMS):
        factors = (power - (2 * k - 1)) * (power - 2 * k)
        binomials[k] = binomials[k - 1] * factors / (2 * k * (2 * k + 1))
    scratch = np.ones((3, len(columns) + _LANES))
    starts, ends, values = scratch[0], scratch[1], scratch[2]
    starts[:] = 0
    for j in range(len(columns)):
        starts[j], ends[j] = columns[j, 0], columns[j, 1]
    for i in range(len(rows)):
        start, end = rows[i, 0], rows[i, 1]
        for j in range(0, len(columns), _LANES):
            a, b = load(address(starts), j, _BYTES), load(address(ends), j, _BYTES)
            gaps = maximum(maximum(start - b, a - end), 0.0)
            sizes = minimum(b - a, end - start), maximum(b - a, end - start)
            store(address(values), j, _apart(gaps, sizes[0], sizes[1], power, binomials))
        for j in range(len(columns)):
            gap = max(start - ends[j], starts[j] - end)
            short = min(ends[j] - starts[j], end - start)
            long = max(ends[j] - starts[j], end - start)
            out[i, j] = values[j] if gap >= _APART * short else _close(gap, short, long, power)


@inlined
def _odd_binomials(power: Any) -> Any:
    b1 = power * (power - 1.0) * (power - 2.0) * (1 / 6)
    b2 = b1 * (power - 3.0) * (power - 4.0) * (1 / 20)
    b3 = b2 * (power - 5.0) * (power - 6.0) * (1 / 42)
    b4 = b3 * (power - 7.0) * (power - 8.0) * (1 / 72)
    b5 = b4 * (power - 9.0) * (power - 10.0) * (1 / 110)
    b6 = b5 * (power - 11.0) * (power - 12.0) * (1 / 156)
    return power, b1, b2, b3, b4, b5, b6, b6 * (power - 13.0) * (power - 14.0) * (1 / 210)


@compiled(rows=reads(float64, 2), columns=reads(float64, 2), out=writes(float64, 2))
def mixed_differences(rows: Array, columns: Array, out: Array) -> None:
    """The same for intervals with a third entry. The power of a pair is the sum of theirs."""
    scratch = np.ones((4, len(columns) + _LANES))
    starts, ends, halves, values = scratch[0], scratch[1], scratch[2], scratch[3]
    starts[:] = 0
    for j in range(len(columns)):
        starts[j], ends[j], halves[j] = columns[j, 0], columns[j, 1], columns[j, 2]
    for i in range(len(rows)):
        start, end, half = rows[i, 0], rows[i, 1], rows[i, 2]
        for j in range(0, len(columns), _LANES):
            a, b = load(address(starts), j, _BYTES), load(address(ends), j, _BYTES)
            gaps = maximum(maximum(start - b, a - end), 0.0)
            sizes = minimum(b - a, end - start), maximum(b - a, end - start)
            powers = load(address(halves), j, _BYTES) + half
            found = _apart(gaps, sizes[0], sizes[1], powers, _odd_binomials(powers))
            store(address(values), j, found)
        for j in range(len(columns)):
            gap, power = max(start - ends[j], starts[j] - end), half + halves[j]
            short = min(ends[j] - starts[j], end - start)
            long = max(ends[j] - starts[j], end - start)
            out[i, j] = values[j] if gap >= _APART * short else _close(gap, short, long, power)


# Integrals of d (t/s)^d (t − s)^(d − 1) over s < t in two intervals, for |d| < ½.
#
# With τ = ln t and v = ln(t/s), the integrand is d e^((d+1)τ) (e^v − 1)^(d − 1). The integral over
# τ is elementary, and leaves one over v whose terms all have one sign. Gauss's rule takes that, on
# panels that shrink towards the singularity at v = 0.


_NODES = 8
_NODE_BYTES = 8 * _NODES
_GRADING = 0.6  # a panel's length over its distance from v = 0; the rule is then good to 1e-15
_LONGEST = 1.5  # panel, since e^v − 1 also vanishes at 2πi
_TAIL = 80.0  # of v, over which the integrand falls by e^(−40) or more


@lru_cache(16)
def gauss_rules(d: float) -> Array:
    """Nodes and weights on (0, 1): for a smooth function, and for one that has the factor v^d."""
    rules = []
    for power in 0.0, d:
        roots, weights = roots_jacobi(_NODES, 0.0, power)
        rules += [(roots + 1) / 2, weights / 2 / (roots + 1) ** power]
    return np.array(rules)


@inlined
def _singular(v: Any, d: float) -> Any:
    return exp(log(expm1(v)) * (d - 1))


@inlined
def _piece(d: float, rules: Any, v: float, span: float, limits: Any, total: Any) -> Any:
    """Add the integral from v to v + span, in which τ runs over a range that changes linearly.

    `limits` holds the upper end of that range and its width, each as a start and a slope.
    """
    top, top_slope, width, width_slope = limits
    done = 0.0
    while done < span:
        at = v + done
        length = min(span - done, _LONGEST, _GRADING * at if at else 1.0)
        rule = 0 if at else 2 * _NODES
        y = fma(load(rules, rule, _NODE_BYTES), length, done)
        upper = exp(fma(y, top_slope, top) * (d + 1))
        inner = upper * expm1(minimum(fma(y, width_slope, width) * -(d + 1), 0.0))
        weights = load(rules, rule + _NODES, _NODE_BYTES) * length
        total = fma(inner * _singular(y + v, d), weights, total)
        done = span if length == span - done else done + length
    return total


@inlined
def _triangle(d: float, rules: Any, height: float, total: Any) -> tuple[Any, float]:
    """One interval with itself. The leading term at v = 0 is taken out, and its part returned."""
    length, corner = min(height, 1.0), math.expm1(-(d + 1) * height)
    v = load(rules, 2 * _NODES, _NODE_BYTES) * length
    whole = expm1((v - height) * (d + 1)) * _singular(v, d)
    rest = whole - exp(log(v) * (d - 1)) * corner
    total = fma(rest, load(rules, 3 * _NODES, _NODE_BYTES) * length, total)
    span = min(height - length, _TAIL)
    total = _piece(d, rules, length, span, (0.0, 0.0, height - length, -1.0), total)
    return total, corner * length**d


@compiled(
    d=float64,
    rules=reads(float64, 2),
    rows=reads(float64, 2),
    columns=reads(float64, 2),
    out=writes(float64, 2),
)
def ratio_integrals(d: float, rules: Array, rows: Array, columns: Array, out: Array) -> None:
    """Set out[i, j] to the integral over t in interval rows[i] and s in interval columns[j].

    Intervals are shaped (interval, 2), and any two are the same or do not overlap. Where the
    integral diverges, it is continued analytically from d > 0.
    """
    lanes, gauss = np.zeros(2 * _NODES), address(rules)
    widths = np.empty(len(columns))
    for j in range(len(columns)):
        start, end = columns[j, 0], columns[j, 1]
        widths[j] = math.log1p((end - start) / start) if start else np.inf
    for i in range(len(rows)):
        start, end = rows[i, 0], rows[i, 1]
        height = math.log1p((end - start) / start) if start else 2 * _TAIL
        scale = -(end ** (d + 1)) / (d + 1)
        for j in range(len(columns)):
            total, corner = load(address(lanes), _NODES, _NODE_BYTES), 0.0
            if columns[j, 0] == start:
                total, corner = _triangle(d, gauss, height, total)
            elif columns[j, 0] < start:
                last = columns[j, 1]
                v, width = math.log1p((start - last) / last), min(widths[j], height + _TAIL)
                short, long = min(height, width), max(height, width)
                total = _piece(d, gauss, v, short, (-height, 1.0, 0.0, 1.0), total)
                rising = 1.0 if width < height else 0.0
                middle = (short - height, rising, short, 0.0)
                total = _piece(d, gauss, v + short, long - short, middle, total)
                total = _piece(d, gauss, v + long, short, (0.0, 0.0, short, -1.0), total)
            store(address(lanes), 0, total)
            summed = 0.0
            for lane in range(_NODES):
                summed += lanes[lane]
            out[i, j] = scale * (d * summed + corner)
