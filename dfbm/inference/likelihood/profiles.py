"""Find the greatest likelihood over several parameters, and the interval of each from its profile.

A parameter's *profile* is the least deviance that the others can reach while it is held. Its 95%
interval is where the profile is within Z² of the minimum.

A likelihood may have two peaks: a rough path that hardly reverts looks much like a smooth one that
reverts quickly. So the search first sweeps over each parameter's range, and then climbs every peak
that it saw. An interval spans all the peaks that are high enough.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dfbm.inference.likelihood.coordinates import Coordinate
from dfbm.inference.likelihood.model import Likelihood, Position, Trial, Values
from dfbm.inference.likelihood.newton import minimise
from dfbm.model import Array

Z_95 = 1.959963984540054

# Gains in the deviance at which a search stops. What it leaves is far smaller still.
_SWEEP_TOLERANCE = 20.0
_PROFILE_TOLERANCE = 0.03
_PEAK_TOLERANCE = 1e-3

_MAX_PEAKS = 3
_HOPELESS = 60.0  # a peak of the sweep that is so far below the highest, in deviance, is left alone
_FIRST_STEP = 5.0  # of a profile, times the root of the degrees of freedom
_STEP_GROWTH = 6.0
_LONGEST_STEP = 4.0
_END_TOLERANCE = 0.03  # of the root of the profile, from which an end is interpolated
_MAX_PROFILE_POINTS = 40


class End(NamedTuple):
    """One end of an interval. It is open if the data allow the parameter's limit."""

    value: float
    at_bound: Trial | None  # for an open end, the best point at the bound of the search


def _descend(
    likelihood: Likelihood,
    start: Position,
    held: Values,
    tolerance: float,
    names: Collection[str] | None = None,
) -> Trial:
    """Return the nearest minimum of the deviance, along all the free coordinates or those named."""
    free = [each for each in likelihood.coordinates(held) if names is None or each.name in names]

    def trial_at(x: Array) -> Trial:
        moved = {each.name: position for each, position in zip(free, x.tolist(), strict=True)}
        return likelihood.at({**start, **moved}, held)

    best = minimise(
        lambda x: trial_at(x).deviance,
        np.array([start[each.name] for each in free]),
        np.array([each.lower for each in free]),
        np.array([each.upper for each in free]),
        tolerance,
    )
    return trial_at(best)


def _first_position(likelihood: Likelihood) -> dict[str, float]:
    """Return the position of the process as it was given, at H = ½ and with a little noise."""
    fixed = likelihood.fixed
    shape = {"hurst": 0.5} | likelihood.model.options.family.initial_values | fixed
    position = {each.name: each.position(shape[each.name]) for each in likelihood.shape_coordinates}
    position["noise"] = 0.5
    if fixed.get("noise"):
        unit = likelihood.nugget_unit(shape)
        guess = likelihood.trial(shape, unit, {})
        position["sigma"] = math.log(likelihood.model.variance(guess.values) * unit) / 2
    return position


def _least(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.deviance)


def find_peaks(likelihood: Likelihood) -> list[Trial]:
    """Return the local maxima of the likelihood, best first; or none, if no law is possible."""
    fixed = likelihood.fixed
    refitted = ("hurst", "sigma")  # at each point of a sweep
    swept = [each for each in likelihood.coordinates(fixed) if each.name not in refitted]
    position = _first_position(likelihood)
    candidates = [] if swept else [likelihood.at(position, fixed)]
    for coordinate in swept:
        sweep = []
        moving = dict(position)
        for start in coordinate.starts:
            moving[coordinate.name] = start
            sweep.append(_descend(likelihood, moving, fixed, _SWEEP_TOLERANCE, refitted))
            if math.isfinite(sweep[-1].deviance):
                moving = _within_starts(likelihood, likelihood.position_of(sweep[-1]), {}, refitted)
        deviances = np.array([math.inf, *(trial.deviance for trial in sweep), math.inf])
        is_peak = (deviances[1:-1] < deviances[:-2]) & (deviances[1:-1] <= deviances[2:])
        candidates += [sweep[index] for index in np.flatnonzero(is_peak)]
        if is_peak.any():
            position = likelihood.position_of(_least(sweep))

    candidates = [trial for trial in candidates if math.isfinite(trial.deviance)]
    candidates.sort(key=lambda trial: trial.deviance)
    hopeless = _HOPELESS + likelihood.degrees_of_freedom / 50  # a sweep is coarse beside many data
    peaks: list[Trial] = []
    for candidate in candidates[:_MAX_PEAKS]:
        if candidate.deviance < candidates[0].deviance + hopeless:
            peak = climb(likelihood, candidate)
            if all(abs(peak.deviance - other.deviance) > _PEAK_TOLERANCE for other in peaks):
                peaks.append(peak)
    return sorted(peaks, key=lambda trial: trial.deviance)


def climb(likelihood: Likelihood, start: Trial) -> Trial:
    """Return the peak of the likelihood on whose slope a trial lies."""
    return _descend(likelihood, likelihood.position_of(start), likelihood.fixed, _PEAK_TOLERANCE)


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

    def __init__(self, likelihood: Likelihood, coordinate: Coordinate, peak: Trial) -> None:
        self._likelihood = likelihood
        self._coordinate = coordinate
        self.start = coordinate.position(peak.values[coordinate.name])
        self._positions = {self.start: likelihood.position_of(peak)}

    def _guess(self, x: float) -> dict[str, float]:
        """Return where the other parameters should lie, on a line through two near points."""
        near, *others = sorted(self._positions, key=lambda known: abs(known - x))
        at_near = self._positions[near]
        if not others:
            return at_near
        at_far = self._positions[others[0]]
        share = (x - near) / (others[0] - near)
        return {name: at_near[name] + share * (at_far[name] - at_near[name]) for name in at_near}

    def at(self, x: float) -> Trial:
        """Return the best trial with the parameter at this position."""
        likelihood = self._likelihood
        held = likelihood.fixed | {self._coordinate.name: self._coordinate.value(x)}
        nearest = self._positions[min(self._positions, key=lambda known: abs(known - x))]
        guess = self._guess(x)
        starts = [guess, _within_starts(likelihood, guess, held)]
        if starts[0] == starts[1]:
            del starts[1]
        trial = _least([_descend(likelihood, each, held, _PROFILE_TOLERANCE) for each in starts])
        if not math.isfinite(trial.deviance):
            trial = _descend(likelihood, nearest, held, _PROFILE_TOLERANCE)
        if math.isfinite(trial.deviance):
            self._positions[x] = likelihood.position_of(trial)
        return trial


def profile(likelihood: Likelihood, coordinate: Coordinate, peak: Trial, positions: Array) -> Array:
    """Return a parameter's profile at some positions, less the deviance of the peak."""
    along = _Profile(likelihood, coordinate, peak)
    deviances = np.empty(len(positions))
    for index in np.argsort(np.abs(positions - along.start)):
        deviances[index] = along.at(float(positions[index])).deviance
    return deviances - peak.deviance


def _interval_end(
    likelihood: Likelihood, coordinate: Coordinate, peak: Trial, least: float, side: int
) -> End:
    """Follow a profile from a peak, down (`side` −1) or up (+1), until it leaves the interval.

    The root of the profile is nearly a straight line, so the secant method finds the end.
    """

    def excess(trial: Trial) -> float:
        return math.sqrt(max(trial.deviance - least, 0)) - Z_95

    along = _Profile(likelihood, coordinate, peak)
    # Distances are from the peak, outwards.
    reach = side * ((coordinate.upper if side > 0 else coordinate.lower) - along.start)
    inside = 0.0
    outside = math.inf
    before = (0.0, excess(peak))
    distance = min(_FIRST_STEP / math.sqrt(likelihood.degrees_of_freedom), reach)
    for _ in range(_MAX_PROFILE_POINTS):
        trial = along.at(along.start + side * distance) if distance else peak
        if excess(trial) < 0 and distance == reach:
            return End(coordinate.limits[side > 0], trial)
        if excess(trial) < 0:
            inside = distance
        else:
            outside = distance

        slope = (excess(trial) - before[1]) / (distance - before[0])
        following = distance - excess(trial) / slope if 0 < slope < math.inf else math.inf
        before = (distance, excess(trial))
        if abs(excess(trial)) < _END_TOLERANCE and abs(following - distance) < 0.05 * distance:
            distance = min(following, reach)
            break
        if math.isinf(outside):
            following = min(following, _STEP_GROWTH * distance, distance + _LONGEST_STEP, reach)
        elif not inside < following < outside:
            following = (inside + outside) / 2
        if outside - inside < 1e-3 * inside or following == distance:
            break
        distance = following
    return End(coordinate.value(along.start + side * distance), None)


def interval(likelihood: Likelihood, coordinate: Coordinate, peaks: list[Trial]) -> tuple[End, End]:
    """Return the ends of a parameter's 95% interval. The first of the peaks is the highest."""
    least = peaks[0].deviance
    high_enough = [peak for peak in peaks if peak.deviance < least + Z_95**2]
    lows = [_interval_end(likelihood, coordinate, peak, least, -1) for peak in high_enough]
    highs = [_interval_end(likelihood, coordinate, peak, least, 1) for peak in high_enough]
    return min(lows, key=lambda end: end.value), max(highs, key=lambda end: end.value)
