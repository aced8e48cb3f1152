"""Find the greatest likelihood over several parameters, and the interval of each from its profile.

A parameter's *profile* is the least deviance that the others can reach while it is held. Its 95%
interval is where the profile is within Z² of the minimum.

A likelihood may have two peaks: a rough path that hardly reverts looks much like a smooth one that
reverts quickly. So the search first sweeps over each parameter's range, and then climbs every peak
that it saw. An interval spans all the peaks that are high enough.

A user's process may also have plateaus, as where a short memory hides a period, and narrow peaks.
So points are scattered over all its parameters at once, and each is then scanned finely.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dfbm.inference.likelihood.coordinates import Coordinate
from dfbm.inference.likelihood.model import STEP_SIZE, Evaluation, Likelihood, Position, Values
from dfbm.inference.likelihood.newton import minimise
from dfbm.model import Array

Z_95 = 1.959963984540054

# Gains in the deviance at which a search stops. What it leaves is far smaller still.
_SWEEP_TOLERANCE = 20.0
_PROFILE_TOLERANCE = 0.03
_PEAK_TOLERANCE = 1e-3

_REFITTED = ("hurst", STEP_SIZE)  # the coordinates that follow a sweep along another
_MAX_PEAKS = 8
_MAX_SWEEP_EXCESS = (
    60.0  # of the deviance at a peak of the sweep, over the least, for it to be climbed
)
_SCATTERED_POINTS = 48  # for each parameter of a user's process after the first
_SCATTERED_CLIMBS = 2  # for each parameter
_SCANNED_POINTS = 48  # along one parameter
_MAX_SCANS = 3
_LEAST_VALLEY = 0.3  # between two peaks, in deviance
_FIRST_STEP = 5.0  # of a profile, times the root of the degrees of freedom
_STEP_GROWTH = 6.0
_LONGEST_STEP = 4.0
_END_TOLERANCE = 0.03  # of the root of the profile, from which an end is interpolated
_FAR_OUT = (
    3.0  # a root of the profile that is so far above Z says nothing of where the interval ends
)
_MAX_RETRIES = 3
_MAX_PROFILE_POINTS = 40


class End(NamedTuple):
    """One end of an interval. It is open if the data allow the parameter's limit."""

    value: float
    at_bound: Evaluation | None  # for an open end, the best point at the bound of the search


def _descend(
    likelihood: Likelihood,
    start: Position,
    held: Values,
    tolerance: float,
    names: Collection[str] | None = None,
) -> Evaluation:
    """Return the nearest minimum of the deviance, along all the free coordinates or those named."""
    free = [each for each in likelihood.coordinates(held) if names is None or each.name in names]

    def evaluation_at(x: Array) -> Evaluation:
        moved = {each.name: position for each, position in zip(free, x.tolist(), strict=True)}
        return likelihood.at({**start, **moved}, held)

    best = minimise(
        lambda x: evaluation_at(x).deviance,
        np.array([start[each.name] for each in free]),
        np.array([each.lower for each in free]),
        np.array([each.upper for each in free]),
        tolerance,
    )
    return evaluation_at(best)


def _first_position(likelihood: Likelihood, values: Values) -> dict[str, float]:
    """Return the position of the process as given but for `values`, with H = ½ and some noise."""
    fixed = likelihood.fixed
    shape = {"hurst": 0.5} | likelihood.model.options.family.initial_values | {**values, **fixed}
    position = {each.name: each.position(shape[each.name]) for each in likelihood.shape_coordinates}
    position["noise"] = 0.5
    if fixed.get("noise"):
        unit = likelihood.nugget_unit(shape)
        guess = likelihood.evaluate(shape, unit, {})
        position[STEP_SIZE] = math.log(likelihood.model.variance(guess.values) * unit) / 2
    return position


def _least(evaluations: list[Evaluation]) -> Evaluation:
    return min(evaluations, key=lambda evaluation: evaluation.deviance)


def _sweep(likelihood: Likelihood, start: Position, coordinate: Coordinate) -> list[Evaluation]:
    """Return the peaks along the starts of one coordinate, with H roughly fitted at each."""
    evaluations = []
    position = dict(start)
    for x in coordinate.starts:
        position[coordinate.name] = x
        evaluations.append(
            _descend(likelihood, position, likelihood.fixed, _SWEEP_TOLERANCE, _REFITTED)
        )
        if math.isfinite(evaluations[-1].deviance):
            position = _within_starts(
                likelihood, likelihood.position_of(evaluations[-1]), {}, _REFITTED
            )
    return _local_peaks(evaluations)


def _local_peaks(evaluations: list[Evaluation]) -> list[Evaluation]:
    """Return those of a row of evaluations that are more likely than their neighbours."""
    deviances = np.array([math.inf, *(evaluation.deviance for evaluation in evaluations), math.inf])
    is_peak = (deviances[1:-1] < deviances[:-2]) & (deviances[1:-1] <= deviances[2:])
    return [evaluations[index] for index in np.flatnonzero(is_peak)]


def _candidates(likelihood: Likelihood) -> list[Evaluation]:
    """Return points that lie near the peaks of the likelihood."""
    fixed = likelihood.fixed
    swept = [each for each in likelihood.coordinates(fixed) if each.name not in _REFITTED]
    first = _first_position(likelihood, {})
    if not swept:
        return [likelihood.at(first, fixed)]

    candidates = []
    position = first
    for coordinate in swept:
        if peaks := _sweep(likelihood, position, coordinate):
            candidates += peaks
            position = likelihood.position_of(_least(peaks))
    if len(swept) > 1 and likelihood.model.options.noise:  # a process may mimic noise by itself
        candidates += _sweep(likelihood, first | {"noise": 0.0}, swept[0])
    for values in likelihood.model.options.family.joint_starts:
        start = _first_position(likelihood, values)
        candidates.append(_descend(likelihood, start, fixed, _SWEEP_TOLERANCE, _REFITTED))
    return candidates


def _scattered(
    likelihood: Likelihood, start: Position, coordinates: list[Coordinate]
) -> list[Evaluation]:
    """Return peaks that are climbed from the best of many points in the box of the starts."""
    from scipy.stats import qmc  # slow to import

    count = _SCATTERED_POINTS * (len(coordinates) - 1)
    evaluations = []
    for shares in qmc.Halton(len(coordinates), scramble=False).random(count + 1)[1:].tolist():
        position = dict(start)
        for each, share in zip(coordinates, shares, strict=True):
            position[each.name] = each.starts[0] + share * (each.starts[-1] - each.starts[0])
        evaluations.append(likelihood.at(position, likelihood.fixed))
    return _climb_best(likelihood, evaluations, _SCATTERED_CLIMBS * len(coordinates))


def _scanned(likelihood: Likelihood, start: Position, coordinate: Coordinate) -> list[Evaluation]:
    """Return the best other peak, if any, that a fine scan of one coordinate from a peak shows."""
    line = np.linspace(coordinate.starts[0], coordinate.starts[-1], _SCANNED_POINTS)
    fixed = likelihood.fixed
    evaluations = [likelihood.at({**start, coordinate.name: x}, fixed) for x in line.tolist()]
    own = np.clip(start[coordinate.name], line[0], line[-1])
    others = [
        peak
        for peak in _local_peaks(evaluations)
        if abs(coordinate.position(peak.values[coordinate.name]) - own) > line[1] - line[0]
    ]
    return _climb_best(likelihood, others, 1)


def _climb_best(
    likelihood: Likelihood, evaluations: list[Evaluation], count: int
) -> list[Evaluation]:
    """Return the peaks above the best few of some evaluations."""
    possible = [each for each in evaluations if math.isfinite(each.deviance)]
    possible.sort(key=lambda evaluation: evaluation.deviance)
    return [climb(likelihood, each) for each in possible[:count]]


def _widely_searched(likelihood: Likelihood, peaks: list[Evaluation]) -> list[Evaluation]:
    """Return these peaks and others, from a wide search of the parameters of the process."""
    limits = likelihood.model.options.family.limits
    coordinates = [each for each in likelihood.coordinates(likelihood.fixed) if each.name in limits]
    peaks = list(peaks)
    if len(coordinates) > 1:
        peaks += _scattered(likelihood, _first_position(likelihood, {}), coordinates)
    for _ in range(_MAX_SCANS if peaks else 0):
        least = _least(peaks).deviance
        for coordinate in coordinates:
            peaks += _scanned(likelihood, likelihood.position_of(_least(peaks)), coordinate)
        if _least(peaks).deviance > least - _LEAST_VALLEY:
            break
    return peaks


def find_peaks(likelihood: Likelihood) -> list[Evaluation]:
    """Return the local maxima of the likelihood, best first; or none, if no law is possible."""
    candidates = [
        evaluation for evaluation in _candidates(likelihood) if math.isfinite(evaluation.deviance)
    ]
    candidates.sort(key=lambda evaluation: evaluation.deviance)
    allowed = (
        _MAX_SWEEP_EXCESS + likelihood.degrees_of_freedom / 50
    )  # a sweep is coarse beside many data
    peaks: list[Evaluation] = []
    for candidate in candidates[:_MAX_PEAKS]:
        if candidate.deviance < candidates[0].deviance + allowed:
            peaks.append(climb(likelihood, candidate))
    if likelihood.model.options.family.has_unknown_peaks:
        peaks = _widely_searched(likelihood, peaks)
    peaks.sort(key=lambda evaluation: evaluation.deviance)
    distinct: list[Evaluation] = []
    for peak in peaks:
        if all(_has_valley(likelihood, higher, peak) for higher in distinct):
            distinct.append(peak)
    return distinct


def _has_valley(likelihood: Likelihood, higher: Evaluation, lower: Evaluation) -> bool:
    """Return whether the likelihood falls between two peaks, which are otherwise the same one."""
    first = likelihood.position_of(higher)
    second = likelihood.position_of(lower)
    middle = {name: (first[name] + second[name]) / 2 for name in first}
    return likelihood.at(middle, likelihood.fixed).deviance > lower.deviance + _LEAST_VALLEY


def climb(likelihood: Likelihood, start: Evaluation) -> Evaluation:
    """Return the peak of the likelihood on whose slope an evaluation lies."""
    return _descend(likelihood, likelihood.position_of(start), likelihood.fixed, _PEAK_TOLERANCE)


def moved_along(
    likelihood: Likelihood, start: Evaluation, coordinate: Coordinate, distance: float
) -> Evaluation:
    """Return the likelihood with one parameter of the shape moved, and the best σ for that."""
    position = likelihood.position_of(start)
    position[coordinate.name] += distance
    return _descend(likelihood, position, likelihood.fixed, _PEAK_TOLERANCE, [STEP_SIZE])


def _within_starts(
    likelihood: Likelihood, position: Position, held: Values, names: Collection[str] | None = None
) -> dict[str, float]:
    """Move a position in from the far ends of its coordinates, which are too flat to leave."""
    moved = dict(position)
    for each in likelihood.coordinates(held):
        if each.starts and (names is None or each.name in names):
            moved[each.name] = min(max(position[each.name], each.starts[0]), each.starts[-1])
    return moved


class _Profile:
    """The profile of one parameter, followed outwards from a peak."""

    def __init__(
        self,
        likelihood: Likelihood,
        coordinate: Coordinate,
        peak: Evaluation,
        level: float = math.inf,
    ) -> None:
        """A search sets out only from points whose deviance is below `level`."""
        self._level = level
        self._likelihood = likelihood
        self._coordinate = coordinate
        self.start = coordinate.position(peak.values[coordinate.name])
        self._positions = {self.start: likelihood.position_of(peak)}

    def at(self, x: float) -> Evaluation:
        """Return the best evaluation with the parameter at this position."""
        likelihood = self._likelihood
        held = likelihood.fixed | {self._coordinate.name: self._coordinate.value(x)}
        # Only points nearer to the peak are sure to lie on its ridge.
        reach = x - self.start
        inner = [known for known in self._positions if 0 <= (known - self.start) / (reach or 1) < 1]
        near, *others = sorted(inner, key=lambda known: abs(known - x))
        nearest = self._positions[near]
        starts = [_within_starts(likelihood, nearest, held)]
        if others:  # the other parameters should lie on a line through two near points
            second = _within_starts(likelihood, self._positions[others[0]], held)
            share = (x - near) / (others[0] - near)
            on_line = {name: at + share * (second[name] - at) for name, at in starts[0].items()}
            starts.append(_within_starts(likelihood, on_line, held))
        start = min(starts, key=lambda position: likelihood.at(position, held).deviance)
        evaluation = _descend(likelihood, start, held, _PROFILE_TOLERANCE)
        if nearest != starts[0] and likelihood.at(nearest, held).deviance < evaluation.deviance:
            evaluation = _descend(likelihood, nearest, held, _PROFILE_TOLERANCE)
        if evaluation.deviance < self._level:
            self._positions[x] = likelihood.position_of(evaluation)
        return evaluation


def profile(
    likelihood: Likelihood, coordinate: Coordinate, peak: Evaluation, positions: Array
) -> Array:
    """Return a parameter's profile at some positions, less the deviance of the peak."""
    along = _Profile(likelihood, coordinate, peak)
    deviances = np.empty(len(positions))
    for index in np.argsort(np.abs(positions - along.start)):
        deviances[index] = along.at(float(positions[index])).deviance
    return deviances - peak.deviance


class _EndSearch:
    """Chooses the distances from a peak at which a profile is tried, to find where it passes Z².

    The *excess* is the root of the profile less Z. It is nearly a straight line, so this is the
    secant method, kept between the last distance `inside` the interval and the first `outside`.
    """

    def __init__(self, excess_at_peak: float, reach: float) -> None:
        self.inside = 0.0
        self.outside = math.inf
        self.is_done = False
        self._reach = reach  # the distance to the bound of the search
        self._latest = (0.0, excess_at_peak)
        self._retries = 0

    def next_distance(self, distance: float, excess: float) -> float:
        """Take in the excess at a distance. Return the next to try; or the end, if `is_done`."""
        if excess < 0:
            self.inside = distance
        else:
            self.outside = distance
        if excess > _FAR_OUT:
            return self.inside + (distance - self.inside) * max(0.2, Z_95 / (excess + Z_95))

        slope = (excess - self._latest[1]) / (distance - self._latest[0])
        secant = distance - excess / slope if slope > 0 else math.inf
        self._latest = (distance, excess)
        if abs(excess) < _END_TOLERANCE and abs(secant - distance) < 0.05 * distance:
            self.is_done = True
            return min(secant, self._reach)
        following = self._safeguarded(distance, secant)
        self.is_done = following == distance or self.outside - self.inside < 1e-3 * self.inside
        return following

    def _safeguarded(self, distance: float, secant: float) -> float:
        if math.isinf(self.outside):
            return min(secant, _STEP_GROWTH * distance, distance + _LONGEST_STEP, self._reach)
        if secant >= self.outside > distance and self._retries < _MAX_RETRIES:
            # The search there set out from far away, and may have missed the best of the others.
            doubted = self.outside
            self.outside = math.inf
            self._retries += 1
            return doubted
        return secant if self.inside < secant < self.outside else (self.inside + self.outside) / 2


def _interval_end(
    likelihood: Likelihood, coordinate: Coordinate, peak: Evaluation, least: float, side: int
) -> End:
    """Follow a profile from a peak, down (`side` −1) or up (+1), until it leaves the interval."""

    def excess(evaluation: Evaluation) -> float:
        return math.sqrt(max(evaluation.deviance - least, 0)) - Z_95

    along = _Profile(likelihood, coordinate, peak, level=least + Z_95**2)
    reach = side * ((coordinate.upper if side > 0 else coordinate.lower) - along.start)
    search = _EndSearch(excess(peak), reach)
    distance = min(_FIRST_STEP / math.sqrt(likelihood.degrees_of_freedom), reach)
    for _ in range(_MAX_PROFILE_POINTS):
        evaluation = along.at(along.start + side * distance) if distance else peak
        if distance == reach and excess(evaluation) < 0:
            return End(coordinate.limits[side > 0], evaluation)
        distance = search.next_distance(distance, excess(evaluation))
        if search.is_done:
            break
    return End(coordinate.value(along.start + side * distance), None)


def interval(
    likelihood: Likelihood, coordinate: Coordinate, peaks: list[Evaluation]
) -> tuple[End, End]:
    """Return the ends of a parameter's 95% interval. The first of the peaks is the highest."""
    least = peaks[0].deviance
    high_enough = [peak for peak in peaks if peak.deviance < least + Z_95**2]
    lows = [_interval_end(likelihood, coordinate, peak, least, -1) for peak in high_enough]
    highs = [_interval_end(likelihood, coordinate, peak, least, 1) for peak in high_enough]
    return min(lows, key=lambda end: end.value), max(highs, key=lambda end: end.value)
