"""The 95% intervals of the parameters other than H.

All are from the profile likelihood, so each allows for the error of the others. For σ, the drift
and the trend, the deviance at any one shape has a closed form. The *margin* that a shape leaves
below the interval's level then gives them a range, and the interval spans those of all the shapes.

A search cannot reach a parameter's limit. Whatever still grows at the bound of the search, as σ may
when H nears 1, has an open interval.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import expit, logit

from dfbm.inference.likelihood.coordinates import EDGE, HURST, Coordinate
from dfbm.inference.likelihood.model import Evaluation, Likelihood, Model
from dfbm.inference.likelihood.profiles import Z_95, interval, moved_along
from dfbm.linalg.regression import Regression
from dfbm.model import Array, Indices, Mask

Intervals = dict[str, tuple[Array, Array]]  # by the parameter; each end has an entry for each fit

# Where the shapes lie between the ends of the interval of H, if only H varies.
SHARES_OF_INTERVAL = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
_NEAR_END = 4  # the index of the share with which the end of an interval is compared
_GROWTH = 0.1  # of a logarithm along a coordinate, above which it is taken to have no bound
_SEARCHED_SIGMA = 20.0  # the logarithm of the most that σ is moved by


class Shapes(NamedTuple):
    """The fits at some shapes. Each array has the axes (shape, fit)."""

    sigma: Array  # the best at each shape, in the data's units
    variance: Array  # that multiplies the variances of the terms
    terms: Regression
    margin: Array

    @classmethod
    def from_evaluations(
        cls, model: Model, evaluations: list[Evaluation], least: float
    ) -> "Shapes":
        columns = [(each.values["sigma"], model.variance(each.values)) for each in evaluations]
        sigma, variance = np.transpose(columns)[..., None]
        terms = Regression._make(np.transpose([each.terms for each in evaluations])[..., None])
        deviances = np.array([[each.deviance] for each in evaluations])
        return cls(sigma, variance, terms, Z_95**2 + least - deviances)

    def sizes(self) -> dict[str, Array]:
        """Return σ, and the standard errors of the drift and the trend at a known shape."""
        return {
            "sigma": self.sigma,
            "drift": np.sqrt(self.variance * self.terms.drift_variance),
            "trend": np.sqrt(self.variance * self.terms.trend_variance),
        }


def _span(lows: Array, highs: Array, margin: Array) -> tuple[Array, Array]:
    """Return the interval that spans the ranges of the shapes that have any margin."""
    allowed = margin >= np.minimum(margin.max(axis=0), 0)
    return np.where(allowed, lows, np.inf).min(axis=0), np.where(allowed, highs, -np.inf).max(
        axis=0
    )


def _sigma_interval(shapes: Shapes, degrees_of_freedom: Indices | int) -> tuple[Array, Array]:
    """Return the interval of σ, where neither it nor the noise is fixed."""
    size = np.sqrt(2 * shapes.margin.clip(0) / degrees_of_freedom)
    # A series solves w + exp(−w) − 1 = a² / 2 for w, the change in the logarithm of σ².
    low, high = (np.polyval([1 / 4320, 1 / 270, 1 / 36, 1 / 6, 1, 0], a) for a in (-size, size))
    return _span(shapes.sigma * np.exp(low / 2), shapes.sigma * np.exp(high / 2), shapes.margin)


def _mean_intervals(model: Model, shapes: Shapes, degrees_of_freedom: Indices | int) -> Intervals:
    """Return the intervals of the drift and the trend, if they are fitted."""
    options = model.options
    squares = shapes.margin.clip(0)
    if "sigma" not in options.fixed:  # σ grows as the mean is moved, as in Student's t
        squares = degrees_of_freedom * np.expm1(squares / degrees_of_freedom)
    sizes = shapes.sizes()
    intervals = {}
    for name, is_fitted, power in ("drift", options.drift, 1), ("trend", options.trend, 2):
        if is_fitted:
            best = getattr(shapes.terms, name)
            half = sizes[name] * np.sqrt(squares)
            low, high = _span(best - half, best + half, shapes.margin)
            intervals[name] = (low / model.tick**power, high / model.tick**power)
    return intervals


def _open_what_grows(
    intervals: Intervals,
    shapes: Shapes,
    ends: tuple[int, int],
    distance: Array | float,
    where: Mask,
) -> None:
    """Open the intervals of whatever changes without bound towards the bound of a search.

    `ends` are the indices of the shape at the bound, and of one that is `distance` further in.
    """
    at_bound, inner = ends
    for name, sizes in shapes.sizes().items():
        if name in intervals:
            low, high = intervals[name]
            ratio = sizes[at_bound] / sizes[inner]
            grows = where & (ratio > np.exp(_GROWTH * distance))
            if name == "sigma":
                low = np.where(where & (ratio < np.exp(-_GROWTH * distance)), 0.0, low)
            else:
                low = np.where(grows, -np.inf, low)
            intervals[name] = (low, np.where(grows, np.inf, high))


def intervals_along_hurst(
    model: Model, hurst: Array, terms: Regression, excess: Array, degrees_of_freedom: Indices | int
) -> Intervals:
    """Return the intervals of σ and the mean, for fits in which only H has to be searched.

    The arrays have the axes (shape, fit), for shapes at the `SHARES_OF_INTERVAL` of each fit.
    `excess` is the deviance above its minimum.
    """
    fixed = model.options.fixed
    if "sigma" in fixed:
        sigma = np.full(hurst.shape, fixed["sigma"])
    else:
        sigma = np.sqrt(terms.squares / degrees_of_freedom) / model.scale(hurst)
    variance = model.variance({"sigma": sigma, "hurst": hurst})
    shapes = Shapes(sigma, variance, terms, Z_95**2 - excess)
    intervals = _mean_intervals(model, shapes, degrees_of_freedom)
    if "sigma" not in fixed:
        intervals["sigma"] = _sigma_interval(shapes, degrees_of_freedom)
    for end, inner in (0, _NEAR_END), (-1, -1 - _NEAR_END):
        is_cut = np.minimum(hurst[end], 1 - hurst[end]) < 1.001 * EDGE
        distance = np.abs(logit(hurst[end]) - logit(hurst[inner]))
        _open_what_grows(intervals, shapes, (end, inner), distance, is_cut & (distance > 0))
    return intervals


def _by_interpolation(
    likelihood: Likelihood, best: Evaluation, low: float, high: float
) -> Intervals:
    """Return the intervals of a fit that searched at most for H, whose interval has these ends."""
    first = HURST.position(low)
    width = HURST.position(high) - first
    count = min(5 + 2 * int(width), 17) if width else 1
    nodes = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    rows = []
    for node in nodes.tolist():
        evaluation = likelihood.at({"hurst": first + width * node}, likelihood.fixed)
        squares, _, drift, drift_variance, trend, trend_variance = evaluation.terms
        positive = np.maximum([squares, drift_variance, trend_variance], 1e-300)
        rows.append([evaluation.deviance - best.deviance, drift, trend, *np.log(positive)])

    columns = np.repeat(rows, len(SHARES_OF_INTERVAL), axis=0)
    if width:
        columns = BarycentricInterpolator(nodes, rows)(SHARES_OF_INTERVAL)
    excess, drift, trend, *logarithms = columns.T[..., None]
    squares, drift_variance, trend_variance = np.exp(logarithms)
    terms = Regression(squares, np.zeros(0), drift, drift_variance, trend, trend_variance)
    hursts = expit(first + width * SHARES_OF_INTERVAL) if width else np.full(len(excess), low)
    return intervals_along_hurst(
        likelihood.model, hursts[:, None], terms, excess, likelihood.degrees_of_freedom
    )


def _by_profiles(
    likelihood: Likelihood, peaks: list[Evaluation], low: float, high: float
) -> Intervals:
    """Return the intervals of a fit with several coordinates, by following each profile.

    The interval of H has the ends `low` and `high`.
    """
    model = likelihood.model
    fixed = likelihood.fixed
    best = peaks[0]
    shape = [each for each in likelihood.shape_coordinates if each.name not in fixed]
    if low > 0 and high < 1:  # else its profile is needed again, to see what grows at its bound
        shape = [each for each in shape if each is not HURST]
    coordinates = list(shape)
    if "sigma" not in fixed:
        middle = math.log(best.values["sigma"])
        bounds = (middle - _SEARCHED_SIGMA, middle + _SEARCHED_SIGMA)
        coordinates.append(Coordinate("sigma", (0.0, math.inf), *bounds))
    if model.options.noise:
        unit = math.sqrt(model.variance(best.values) * likelihood.nugget_unit(best.values))
        coordinates.append(likelihood.noise_coordinate(max(unit, best.values["noise"])))

    ends = {each.name: interval(likelihood, each, peaks) for each in coordinates}
    intervals = {name: (np.array([a.value]), np.array([b.value])) for name, (a, b) in ends.items()}
    shapes = Shapes.from_evaluations(model, likelihood.all_evaluations(), best.deviance)
    intervals |= _mean_intervals(model, shapes, likelihood.degrees_of_freedom)

    for coordinate in shape:
        for inwards, (_, at_bound) in zip((1, -1), ends[coordinate.name], strict=True):
            if at_bound is not None:
                pair = [at_bound, moved_along(likelihood, at_bound, coordinate, inwards)]
                shapes = Shapes.from_evaluations(model, pair, best.deviance)
                _open_what_grows(intervals, shapes, (0, 1), 1.0, np.ones(1, bool))
    intervals.pop("hurst", None)
    return intervals


def other_intervals(
    likelihood: Likelihood, peaks: list[Evaluation], hurst_interval: tuple[float, float]
) -> Intervals:
    """Return the interval of each fitted parameter but H. The first of the peaks is the highest."""
    if all(each.name == "hurst" for each in likelihood.coordinates(likelihood.fixed)):
        return _by_interpolation(likelihood, peaks[0], *hurst_interval)
    return _by_profiles(likelihood, peaks, *hurst_interval)
