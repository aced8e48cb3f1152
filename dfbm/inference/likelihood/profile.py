"""Find the H, and the noise, at which the likelihood is greatest; and the interval around it.

The deviance is −2 ln of the likelihood, at the best σ and less a constant. With a drift it is
that of the steps' contrasts which no drift changes (REML). H is searched as its logit.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit

from dfbm.processes.averaged import averaged_variogram

EDGE = 1e-3  # the search stays this far inside (0, 1)
REACH = float(logit(1 - EDGE))
Z = 1.959963984540054  # the 95% interval is where the deviance is within Z² of its least
_SCAN = -REACH, -3.5, -2.0, -0.9, 0.0, 0.9, 2.0, 3.5, REACH
_SINGULAR = 1e30  # stands for a deviance that rounding has spoilt
_TOO_CLOSE = (
    "some times are so close together that the model cannot tell their values apart: "
    "thin them, or try noise=True"
)
_FAR = 1e3  # added to an argument, so that a relative tolerance acts as an absolute one


def deviance(squares: Any, determinant: Any, freedom: Any) -> Any:
    return freedom * np.log(squares / freedom) + determinant


class Best(NamedTuple):
    hurst: float
    low: float
    high: float
    nugget: float
    curve: dict[float, float]  # the deviance above its least, at each H that was tried


class _Curve:
    """A function on an interval, which remembers its values."""

    def __init__(self, function: Callable[[float], float], low: float, high: float) -> None:
        self._function, self._bounds, self.seen = function, (low, high), dict[float, float]()

    def __call__(self, x: float) -> float:
        x = round(min(max(float(x), self._bounds[0]), self._bounds[1]), 11)
        if x not in self.seen:
            value = self._function(x)
            self.seen[x] = value if value < _SINGULAR else _SINGULAR
        return self.seen[x]

    @property
    def best(self) -> float:
        return min(self.seen, key=self.seen.__getitem__)

    def descend(self, starts: Iterable[float], tolerance: float) -> float:
        """Walk downhill until the least value lies between two others, and then close in on it."""
        for start in starts:
            self(start)
        while True:
            points, best = sorted(self.seen), self.best
            at = points.index(best)
            if 0 < at < len(points) - 1:
                break
            gap = points[1] - best if at == 0 else points[-2] - best
            self(best - 2 * gap)
            if len(self.seen) == len(points):  # at a bound: it may be lower just inside
                self(best + math.copysign(min(10 * tolerance, abs(gap) / 2), gap))
                if self.best == best:
                    return best
        bracket = [x + _FAR for x in points[at - 1 : at + 2]]
        if self.seen[best] < min(self.seen[points[at - 1]], self.seen[points[at + 1]]):
            minimize_scalar(lambda x: self(x - _FAR), bracket, tol=tolerance / _FAR)
        return self.best

    def end(self, way: int, tolerance: float) -> float:
        """The furthest point on this side that is within the interval; infinite if none is not."""
        least = self.seen[self.best]

        def excess(x: float) -> float:
            return math.sqrt(max(self(x) - least, 0)) - Z

        inner = way * max(way * x for x in self.seen if excess(x) < 0)
        outer = way * min((way * x for x in self.seen if way * x > way * inner), default=math.inf)
        if math.isinf(outer):
            return outer
        end = float(brentq(excess, inner, outer, xtol=tolerance))
        if self(outer) == _SINGULAR == self(end + 2 * way * tolerance):
            raise ValueError(_TOO_CLOSE)
        return end


def maximise(
    function: Callable[[float, float], float],
    freedom: int,
    noise: tuple[float, float, float] | None,
) -> Best:
    """`function` is the deviance at an H and a nugget, which is the noise's variance over σ².

    To fit that too, `noise` gives the exposure, the shortest step and the longest path.
    """
    nuggets, tolerance = dict[float, float](), min(3e-3, 0.03 / math.sqrt(freedom))

    def profile(x: float) -> float:
        hurst = float(expit(x))
        if noise is None:
            return function(hurst, 0.0)
        # It is searched evenly up to the variance of the shortest step, and then by its logarithm.
        least, most = averaged_variogram(hurst, noise[0], np.array(noise[1:])).tolist()
        floor, near = least / 5, min(nuggets, key=lambda other: abs(other - x), default=math.inf)
        top, step = math.log1p(1e3 * most / floor), min(1, 30 * tolerance + abs(x - near))
        inner = _Curve(lambda s: function(hurst, floor * math.expm1(s)), 0, top)
        start = min(math.log1p(nuggets.get(near, 0.3) / floor), top - step)
        starts = [start, start + step]
        if start < 1 and floor < 0.01:  # a few very short steps may hide a valley further on
            starts.append(math.log1p(0.1 / floor))
        best = inner.descend(starts, tolerance)
        nuggets[x] = floor * math.expm1(best)
        return inner(best)

    outer = _Curve(profile, -REACH, REACH)
    outer.descend(sorted(_SCAN, key=abs), tolerance / (3 if noise else 30))
    if outer(outer.best) == _SINGULAR:
        raise ValueError(_TOO_CLOSE)
    low, high = (float(expit(outer.end(way, tolerance / 10))) for way in (-1, 1))
    best = outer.best
    curve = {float(expit(x)): value - outer(best) for x, value in sorted(outer.seen.items())}
    return Best(float(expit(best)), low, high, nuggets.get(best, 0.0), curve)
