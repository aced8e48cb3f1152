"""Infer from some values alone how they were rounded, whatever format they came in.

Values may be rounded to decimals, to significant digits or bits, or to a lattice: evenly spaced
values with any step and origin, such as a market's ticks or a camera's pixels. A lattice is also
found if the values were printed to fewer digits afterwards. If they were distorted, as by a
logarithm, their ties still give its approximate step. Each search accepts a step only if unrounded
values would hardly have fitted it by chance, and returns 0 if it finds none.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfbm.model import AnyArray, Array
from dfbm.model.formatting import counted

FLOAT32_BITS = 24  # the significant bits of float32
_SAMPLE_SIZE = 4096  # values that are looked at
_LEAST_SHORTENED = 8  # distinct values that must lack a decimal place, to show significant digits
_MAX_DIVISOR = 4096  # the most steps of a lattice that may lie between the two closest values
_LEAST_GAIN = 1.25  # an approximate step must be this much coarser than the digits to replace them
_TIE_TOLERANCE = 1e-9  # of the largest value; sums and differences leave ties a little apart
_LEAST_TIES = 8  # equal values, or equal increments, that are taken as a sign of rounding
_LOG_ODDS = 20  # the chance that values fit a lattice by accident must be below e to minus this
_CENTRAL_POINTS = 24  # distinct values whose periodogram is searched
_FREQUENCIES = 1024  # of that periodogram; they reach a lattice of 128 points across those values
_ERROR_MARGIN = 1.4  # on the errors of values, since they are compared with a fitted lattice
_LEAST_RATIO = 5  # of a step to those errors; a finer lattice would fit any printed values


@dataclass(frozen=True)
class Rounding:
    """How values were rounded: to a fixed step, to significant digits, to both or to neither."""

    step: float = 0.0  # 0 if there is no fixed step
    digits: int = 0  # 0 if the significant digits are not limited
    base: int = 10  # of those digits: 10, or 2 for bits

    def steps(self, values: Array) -> Array:
        """Return the distance from each value to the next that could be stored."""
        if not self.digits:
            return np.full(np.shape(values), self.step)
        places = _leading_place(np.maximum(np.abs(values), 1e-300), self.base) + 1 - self.digits
        return np.asarray(np.maximum(self.step, float(self.base) ** places))

    @property
    def decimals(self) -> int | None:
        """The count of decimals, if the step is a power of ten."""
        if not self.step:
            return None
        places = -math.log10(self.step)
        return round(places) if abs(places - round(places)) < 1e-6 else None

    def __str__(self) -> str:
        if self.digits:
            return counted(self.digits, f"significant {'digit' if self.base == 10 else 'bit'}")
        if self.decimals is None or self.decimals < 0:
            return f"steps of {self.step:.3g}"
        return counted(self.decimals, "decimal") if self.decimals else "whole numbers"


def rounding_of(values: AnyArray, *, lattices: bool = True) -> Rounding:
    """Find the coarsest rounding that the values fit; without `lattices`, to digits only.

    Paths run along the last axis, and NaN marks a missing value or the end of a path.

    >>> print(rounding_of(np.array([0.25, -1.5, 0.31])))
    2 decimals
    """
    thinned = _thinned(values)
    sizes = np.abs(thinned[np.abs(thinned) > 1e-200])
    if not sizes.size or sizes.max() > 1e200:
        return Rounding()
    with np.errstate(over="ignore"):
        single = values.dtype == np.float32 or bool((sizes.astype(np.float32) == sizes).all())
    usual_size = float(np.quantile(sizes, 0.9))
    decimal = _decimal_step(sizes, usual_size, single)
    if not lattices:
        return _with_digits(decimal, sizes, single)

    error = 2 * _accuracy(single) * usual_size
    # An exact lattice that is coarser than the decimals: ticks of 1/64, or packed integers.
    step = _common_divisor(thinned, error, least=1.5 * decimal, decimal=decimal)
    if not step or _is_drift(values, step):
        step = decimal
    rounding = _with_digits(step, sizes, single)
    # A well-filled lattice that was blurred afterwards: ticks of 1/64, printed to 4 decimals.
    coarser = _blurred_step(values, thinned, rounding, single)
    if not coarser and decimal and step == decimal:
        # A few units of the last decimal, as 0.02 is: too fine to stand out from that blur.
        coarser = _multiple_of_decimal(thinned, decimal)
    if not coarser and step:
        # A blurred lattice that is thinly filled: packed integers, scaled and then printed.
        coarser = _common_divisor(thinned, error + step / 2, least=30 * step, decimal=step)
    if coarser and not _is_drift(values, coarser):
        rounding = _with_digits(coarser, sizes, single)

    approximate = _approximate_step(values, float(np.median(rounding.steps(sizes))))
    return _with_digits(approximate, sizes, single) if approximate else rounding


def _thinned(values: AnyArray) -> Array:
    """Return a few thousand of the finite values, from all parts of the array."""
    finite = values[np.isfinite(values)].astype(np.float64)
    if np.count_nonzero(finite) < finite.size / 2:  # thinning might leave nothing but zeros
        finite = np.append(0.0, finite[finite != 0])
    # An odd stride meets all the times of paths whose length is a power of two.
    stride = (1 + finite.size // _SAMPLE_SIZE) | 1
    return finite[::stride]


def _approximate_step(values: AnyArray, known_step: float) -> float:
    """Return the step that recurring values show, if it is clearly above `known_step`; or 0."""
    # A distorted lattice: the logarithms of prices, or their differences.
    head = values[np.isfinite(values)][:_SAMPLE_SIZE].astype(np.float64)
    step = max(_step_around_ties(head), _step_around_ties(_increments(values)))
    if step > _LEAST_GAIN * known_step:
        return step
    # A lattice that is hardly coarser than the digits: ticks of 1/64, printed to 2 decimals.
    step = _spacing_of_frequent(head, known_step)
    return step if step > _LEAST_GAIN * known_step else 0.0


def _accuracy(single: bool) -> float:
    """Return the relative error that arithmetic may have left in a value: float32 if `single`.

    Sums of rounded steps stray from their lattice by more than one rounding of float64.
    """
    return 2.0**-23 if single else 1e-13


def _leading_place(sizes: Array, base: int) -> Array:
    """Return the exponent of the first digit of each positive value."""
    return np.asarray(np.floor(np.log(sizes) / math.log(base) + 1e-12))


def _are_multiples(sizes: Array, steps: Array | float, errors: Array, single: bool) -> bool:
    """Return whether each value is a multiple of its step, to within its error.

    In float64 the errors of large values are limited to a few ulps, or a small part of a step.
    """
    misses = np.abs(sizes - np.round(sizes / steps) * steps)
    if not (misses <= errors).all():
        return False
    return single or bool((misses <= 4 * np.spacing(sizes) + 1e-3 * steps).all())


def _decimal_step(sizes: Array, usual_size: float, single: bool) -> float:
    """Return the largest power of ten that divides all the values, or 0."""
    errors = _accuracy(single) * np.maximum(sizes, usual_size)
    place = math.floor(math.log10(np.median(sizes)))
    while (step := float(f"1e{place}")) > 4 * errors.min():
        if _are_multiples(sizes, step, errors, single):
            return step
        place -= 1
    return 0.0


def _with_digits(step: float, sizes: Array, single: bool) -> Rounding:
    """Return rounding to `step`, and to significant digits or bits where those are coarser."""
    if digits := _significant_digits(sizes, 10, step, single):
        return Rounding(step, digits)
    if single and (bits := _significant_digits(sizes, 2, step, single)):
        return Rounding(step, bits, 2)
    return Rounding(step)


def _significant_digits(sizes: Array, base: int, step: float, single: bool) -> int:
    """Return the count of significant digits, if those are coarser than `step`; or 0."""
    if base == 2:
        most = FLOAT32_BITS
        errors = np.zeros(len(sizes))
    else:
        most = 6 if single else 12
        errors = _accuracy(single) * sizes
    leading = float(base) ** _leading_place(sizes, base)
    for digits in range(1, most + 1):
        steps = leading * float(base) ** (1 - digits)
        if _are_multiples(sizes, steps, errors, single):
            shortened = np.unique(sizes[steps > 1.5 * step])
            return digits if len(shortened) >= _LEAST_SHORTENED else 0
    return 0


def _increments(values: AnyArray) -> Array:
    """Return the increments of the first paths, but not from the start, which is often added."""
    paths = np.atleast_2d(values)[:, 1 : _SAMPLE_SIZE + 2]
    paths = paths[: 1 + _SAMPLE_SIZE // max(1, paths.shape[1])]
    with np.errstate(invalid="ignore", over="ignore"):
        increments = np.diff(paths.astype(np.float64))
    return np.asarray(increments[np.isfinite(increments)])


def _is_drift(values: AnyArray, step: float) -> bool:
    """Return whether values lie `step` apart only because the paths always move by about that."""
    increments = _increments(values)
    return bool(increments.size and np.ptp(increments) < step / 2 < abs(increments[0]) < 1.5 * step)


def _blurred_step(values: AnyArray, thinned: Array, rounding: Rounding, single: bool) -> float:
    """Return the step of a lattice on which the values lay before this `rounding`; or 0.

    Paths with their own origins, or with a steep drift, show it only in their increments.
    """
    largest = np.abs(thinned).max(keepdims=True)
    error = float(rounding.steps(largest)[0]) / 2
    if single:
        error += float(np.spacing(largest.astype(np.float32))[0]) / 2
    else:
        error += 8 * float(np.spacing(largest)[0])
    return _periodic_step(thinned, error) or _periodic_step(_increments(values), 2 * error)


def _step_around_ties(values: Array) -> float:
    """Return the distance from a value that often recurs to its neighbours on both sides; or 0.

    Rounding makes ties, and leaves a gap around them. Ties alone prove nothing, since filling gaps
    with the last value makes them too. But of unrounded values within twice the least distance,
    each had an even chance to fall into the gap.
    """
    unit = _TIE_TOLERANCE * np.abs(values).max(initial=0)
    if not 0 < unit < np.inf:
        return 0.0
    units = np.round(values / unit)
    distinct, counts = np.unique(units, return_counts=True)
    if len(distinct) < 3 or counts.max() < _LEAST_TIES:
        return 0.0
    arrivals = units[1:][np.diff(units) != 0]  # a run of equal values is one chance
    offsets = arrivals - distinct[counts.argmax()]
    offsets = offsets[offsets != 0]
    nearest = offsets[np.abs(offsets) < 1.9 * np.abs(offsets).min()]
    on_each_side = min(np.sum(nearest < 0), np.sum(nearest > 0))
    if 2 * on_each_side * math.log(2) <= _LOG_ODDS:
        return 0.0
    step = np.median(np.abs(nearest))
    if step < 1000:  # the tolerance itself may have made these ties
        return 0.0
    return float(f"{step * unit:.3g}")


def _spacing_of_frequent(values: Array, step: float) -> float:
    """Return the mean gap between frequent values, if they skip multiples of `step`; or 0.

    A value between two that each occur n times is absent by accident with a chance of about e^−n.
    """
    arrivals = values[1:][values[1:] != values[:-1]]
    distinct, counts = np.unique(arrivals, return_counts=True)
    gaps = np.diff(distinct)
    rarer = np.minimum(counts[1:], counts[:-1])
    frequent = (rarer >= _LEAST_TIES) & (gaps < _LEAST_RATIO * step)
    skipping = frequent & (gaps > 1.5 * step)
    if rarer[skipping].sum() <= 2 * _LOG_ODDS:
        return 0.0
    return float(f"{gaps[frequent].mean():.3g}")


def _chances_to_miss(multiples: Array) -> int:
    """Count how often the values move to another point of a lattice.

    Two points fit any lattice, so moves to the two most frequent ones do not count.
    """
    arrivals = multiples[1:][np.diff(multiples) != 0]
    counts = np.sort(np.unique(arrivals, return_counts=True)[1])
    return int(counts[:-2].sum())


def _multiple_of_decimal(values: Array, decimal: float) -> float:
    """Return a step such as 0.02, if all the values are a whole number of it apart; or 0."""
    units = np.round((values - values[0]) / decimal)
    if np.abs(units).max() > 2**53:
        return 0.0
    factor = int(np.gcd.reduce(units.astype(np.int64)))
    if factor < 2 or _chances_to_miss(units) * math.log(factor) <= _LOG_ODDS:
        return 0.0
    return float(f"{factor * decimal:.12g}")


def _periodic_step(values: Array, error: float) -> float:
    """Return the step of a lattice that lies within `error` of all the values; or 0.

    The values must fill a fair part of the lattice near their median. Its step is then a peak in
    their periodogram.
    """
    distinct = np.unique(values)
    if len(distinct) < 3:
        return 0.0
    middle = np.median(values)
    points = distinct[np.argsort(np.abs(distinct - middle))] - middle
    for step in _periodogram_peaks(points[:_CENTRAL_POINTS], _LEAST_RATIO * error):
        lattice = _fitted_lattice(points, step, error)
        if lattice is None:
            continue
        step, origin = lattice
        chances = _chances_to_miss(np.round((values - middle - origin) / step))
        if chances * math.log(step / (4 * error)) > _LOG_ODDS + math.log(_FREQUENCIES):
            return float(f"{step:.12g}")
    return 0.0


def _periodogram_peaks(points: Array, least: float) -> Array:
    """Return the longest few periods above `least` at which the points are in phase."""
    span = np.ptp(points)
    periods = span / (1 + np.arange(_FREQUENCIES) / 8)
    periods = periods[periods > least]
    # The frequencies are evenly spaced, so each wave is the product of a coarse one and a fine one.
    phases = 2j * np.pi * points / span
    coarse = np.exp(np.outer(1 + np.arange(0, _FREQUENCIES, 32) / 8, phases))
    fine = np.exp(np.outer(phases, np.arange(32) / 8))
    coherence = np.abs(coarse @ fine).ravel()[: len(periods)] / len(points)
    inner = coherence[1:-1]
    peaks = (inner > 0.65) & (inner >= coherence[:-2]) & (inner > coherence[2:])
    return np.asarray(periods[1:-1][peaks][:8])


def _fitted_lattice(points: Array, step: float, error: float) -> tuple[float, float] | None:
    """Fit the step and origin of a lattice of about this `step`; None if a point lies off it.

    The points come in order of their distance from 0. Each round of least squares takes twice as
    many as the last, so that the step is always exact enough to number them.
    """
    count = _CENTRAL_POINTS
    origin = step * np.angle(np.exp(2j * np.pi * points[:count] / step).sum()) / (2 * np.pi)
    while True:
        near = points[:count]
        multiples = np.round((near - origin) / step)
        if not np.ptp(multiples):
            return None
        deviations = multiples - multiples.mean()
        step = float(deviations @ near / (deviations @ deviations))
        origin = float(np.mean(near - step * multiples))
        if np.abs(near - origin - step * multiples).max() > _ERROR_MARGIN * error:
            return None
        if count >= len(points):
            return (step, origin) if step > _LEAST_RATIO * error else None
        count *= 2


def _common_divisor(values: Array, error: float, *, least: float, decimal: float) -> float:
    """Return the greatest common divisor of the values' distances, as packed integers have one.

    Each value may be off by `error`. The result is 0 unless the divisor is above `least`, and is
    not explained by the `decimal` step.
    """
    gaps = np.sort(np.diff(np.unique(values)))
    gaps = gaps[gaps > 4 * error]
    if len(gaps) < 2:
        return 0.0
    # The step is some part of the least gap, and the next few gaps rule out most such parts.
    candidates = gaps[0] / np.arange(1, _MAX_DIVISOR + 1)
    candidates = candidates[candidates >= max(16 * error, least)]
    for gap in gaps[1:8]:
        misses = np.abs(gap - np.round(gap / candidates) * candidates)
        candidates = candidates[misses <= 2 * error * (1 + gap / gaps[0])]
    for candidate in candidates[:32]:
        if step := _refined_divisor(gaps, candidate, error, decimal):
            return step
    return 0.0


def _refined_divisor(gaps: Array, step: float, error: float, decimal: float) -> float:
    """Refine an approximate divisor of some sorted gaps. Return 0 if one of them is no multiple.

    Each round takes the gaps whose multiple is certain, and the largest makes the step more exact.
    """
    step_error = 2 * error * step / gaps[0]
    count = 0
    while (certain := gaps[gaps * step_error < step * step / 4]).size > count:
        count = certain.size
        multiples = np.round(certain / step)
        allowed = multiples * step_error + 2 * error
        if (np.abs(certain - multiples * step) > allowed).any():
            return 0.0
        step = certain[-1] / multiples[-1]
        step_error = 2 * error / multiples[-1]
    if count and np.log(step / np.maximum(2 * allowed[1:], decimal)).sum() > _LOG_ODDS:
        return float(f"{step:.12g}")
    return 0.0
