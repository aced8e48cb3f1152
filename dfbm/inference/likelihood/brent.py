"""Find the greatest likelihood where only H, and perhaps the noise of fBm, has to be searched.

`model.py` defines the deviance and the nugget. H is searched as its logit. The search is by
Brent's method, with one for the noise nested in it.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

from dfbm.inference.likelihood.coordinates import HURST
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.laws.averaged import averaged_variogram
from dfbm.linalg.skeleton import SingularError

_MAX_LOGIT = HURST.upper
_FIRST_LOGITS = 0.0, -0.9, 0.9, -2.0, 2.0, -3.5, 3.5, -_MAX_LOGIT, _MAX_LOGIT
_FIRST_NUGGET = 0.3
_SINGULAR = 1e30  # stands for a deviance that rounding has spoilt
_OFFSET = 1e3  # added to an argument, so that a relative tolerance acts as an absolute one

DevianceFunction = Callable[[float, float], float]  # takes H and the nugget


class NoiseScales(NamedTuple):
    """The lengths of time, in ticks, that set the range in which the nugget is searched."""

    exposure: float
    shortest_step: float
    longest_path: float


class Result(NamedTuple):
    """The result of one search. The interval of H ends at 0 or 1 if the data allow that edge."""

    hurst: float
    low: float
    high: float
    nugget: float


def maximise(
    deviance_at: DevianceFunction, degrees_of_freedom: int, noise_scales: NoiseScales | None
) -> Result:
    """Find the maximum of a likelihood. The nugget is fitted if `noise_scales` is given, else 0."""
    tolerance = min(3e-3, 0.03 / math.sqrt(degrees_of_freedom))  # a small part of a standard error
    nuggets: dict[float, float] = {}  # the best, at each logit that was tried

    def profile_deviance(x: float) -> float:
        if noise_scales is None:
            return deviance_at(float(expit(x)), 0.0)
        nuggets[x], minimum = _best_nugget(deviance_at, x, noise_scales, nuggets, tolerance)
        return minimum

    objective = _Objective(profile_deviance, -_MAX_LOGIT, _MAX_LOGIT)
    objective.minimise(_FIRST_LOGITS, tolerance / (30 if noise_scales is None else 3))
    if objective(objective.best) == _SINGULAR:
        raise SingularError("the likelihood is lost in rounding")
    low = objective.interval_end(-1, tolerance / 10)
    high = objective.interval_end(1, tolerance / 10)
    best = objective.best
    return Result(
        hurst=float(expit(best)),
        low=float(expit(low)),
        high=float(expit(high)),
        nugget=nuggets.get(best, 0.0),
    )


def _best_nugget(
    deviance_at: DevianceFunction,
    x: float,
    scales: NoiseScales,
    known: dict[float, float],
    tolerance: float,
) -> tuple[float, float]:
    """Return the best nugget where the logit of H is x, and the deviance there.

    The search starts from the best nugget of the nearest logit that is `known`. Its variable is
    s = ln(1 + nugget / unit): even up to about the variance of the shortest step, and logarithmic
    beyond.
    """
    hurst = float(expit(x))
    lags = np.array([scales.shortest_step, scales.longest_path])
    step_variance, path_variance = averaged_variogram(hurst, scales.exposure, lags).tolist()
    unit = step_variance / 5
    upper = math.log1p(1e3 * path_variance / unit)
    objective = _Objective(lambda s: deviance_at(hurst, unit * math.expm1(s)), 0, upper)

    nearest = min(known, key=lambda other: abs(other - x), default=math.inf)
    step = min(1, 30 * tolerance + abs(x - nearest))
    start = min(math.log1p(known.get(nearest, _FIRST_NUGGET) / unit), upper - step)
    starts = [start, start + step]
    if start < 1 and unit < 0.01:  # a few very short steps may hide another minimum further on
        starts.append(math.log1p(0.1 / unit))
    best = objective.minimise(starts, tolerance)
    return unit * math.expm1(best), objective(best)


class _Objective:
    """A deviance as a function of one variable between two bounds. It remembers its values."""

    def __init__(self, function: Callable[[float], float], low: float, high: float) -> None:
        self._function = function
        self._low = low
        self._high = high
        self.values: dict[float, float] = {}

    def __call__(self, x: float) -> float:
        x = round(min(max(float(x), self._low), self._high), 11)  # undoes the rounding by _OFFSET
        if x not in self.values:
            value = self._function(x)
            self.values[x] = value if value < _SINGULAR else _SINGULAR  # NaN too
        return self.values[x]

    @property
    def best(self) -> float:
        """The point with the least value so far."""
        return min(self.values, key=self.values.__getitem__)

    def minimise(self, starts: Iterable[float], tolerance: float) -> float:
        """Return a minimum: walk downhill until two points bracket one, and then close in on it."""
        for start in starts:
            self(start)
        while True:
            points = sorted(self.values)
            best = self.best
            index = points.index(best)
            if 0 < index < len(points) - 1:
                break
            inwards = points[1] - best if index == 0 else points[-2] - best
            self(best - 2 * inwards)
            if len(self.values) == len(points):  # at a bound: it may be lower just inside
                self(best + math.copysign(min(10 * tolerance, abs(inwards) / 2), inwards))
                if self.best == best:
                    return best
        left = points[index - 1]
        right = points[index + 1]
        if self.values[best] < min(self.values[left], self.values[right]):
            bracket = [x + _OFFSET for x in (left, best, right)]
            minimize_scalar(lambda x: self(x - _OFFSET), bracket, tol=tolerance / _OFFSET)
        return self.best

    def interval_end(self, side: int, tolerance: float) -> float:
        """Return the lower (`side` −1) or the upper (+1) end of the 95% interval.

        The end is infinite if no point that was tried on that side lies outside the interval.
        """
        minimum = self.values[self.best]

        def excess(x: float) -> float:
            return math.sqrt(max(self(x) - minimum, 0)) - Z_95  # nearly linear on each side

        inside = side * max(side * x for x in self.values if excess(x) < 0)
        beyond = [side * x for x in self.values if side * x > side * inside]
        if not beyond:
            return side * math.inf
        outside = side * min(beyond)
        end = float(brentq(excess, inside, outside, xtol=tolerance))
        if self(outside) == _SINGULAR and self(end + 2 * side * tolerance) == _SINGULAR:
            raise SingularError(
                "the likelihood is lost in rounding"
            )  # rounding ends the interval, and not the data
        return end
