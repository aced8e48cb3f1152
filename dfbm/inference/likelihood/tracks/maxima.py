"""Each track's best H and σ, and their intervals, from its likelihood at a shared noise."""

from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts2

from dfbm.inference.likelihood.chebyshev import minimum_and_interval, series_through
from dfbm.inference.likelihood.coordinates import HURST
from dfbm.inference.likelihood.intervals import Intervals
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.inference.likelihood.tracks.surfaces import Surfaces
from dfbm.model import Array, Mask

_SHORT_TRACK = 128  # residuals, whose profile in H is mild enough to be interpolated whole
_SCANNED = np.linspace(0, 1, 17)  # the positions of H at which a longer one's is first taken
_NEAR_LEAST = 8.0  # of a deviance
_NODES = (chebpts2(17)[::-1, None] + 1) / 2
_SHARES = (chebpts2(11)[:, None] + 1) / 2  # of the interval of H, at which σ's range is taken
_TIE_BREAK = 1e-3  # of the deviance at H = 0 or 1, which gives ½ to a track that says nothing
_NEAR_END = 0.02  # a distance in the position of H
_GROWTH = 0.1  # of ln σ along the logit of H, above which it is taken to have no bound


class Noise(NamedTuple):
    """The deviation of the noise that all tracks share, and its 95% interval."""

    value: float
    low: float
    high: float


class TrackMaxima(NamedTuple):
    """The best fit of each track at one noise, in the coordinates of `surfaces.py`."""

    position: Array
    size: Array
    deviance: Array
    low: Array  # the ends of the 95% interval of the position
    high: Array

    @classmethod
    def find(cls, surfaces: Surfaces, noise: float) -> Self:
        position = low = high = np.full(len(surfaces), 0.5)
        if surfaces.grid.hurst_axis.varies:
            start, stop = _window(surfaces, noise)
            profile = _profile(surfaces, start + (stop - start) * _NODES, noise)
            best, _, *ends = minimum_and_interval(series_through(profile))
            position, low, high = (start + (stop - start) * (x + 1) / 2 for x in (best, *ends))
        curves = surfaces.along_size(position[None])
        size = curves.best_size(noise)
        return cls(position, size[0], curves.deviance(size, noise)[0], low, high)


def _profile(surfaces: Surfaces, position: Array, noise: float) -> Array:
    """Return the least deviance at some positions of H, which have the axes (point, track or 1)."""
    return (
        surfaces.along_size(position).least_deviance(noise) + _TIE_BREAK * (2 * position - 1) ** 2
    )


def _window(surfaces: Surfaces, noise: float) -> tuple[Array, Array]:
    """Return a range of positions that holds each track's interval, and on which it is smooth."""
    if surfaces.counts.max() <= _SHORT_TRACK:
        return np.zeros(1), np.ones(1)
    profile = _profile(surfaces, _SCANNED[:, None], noise)
    is_near = profile < profile.min(axis=0) + _NEAR_LEAST
    first = is_near.argmax(axis=0)
    last = len(_SCANNED) - 1 - is_near[::-1].argmax(axis=0)
    return _SCANNED.take(first - 1, mode="clip"), _SCANNED.take(last + 1, mode="clip")


def track_intervals(
    surfaces: Surfaces, best: TrackMaxima, noise: Noise, *, with_sigma: bool
) -> Intervals:
    """Return each track's interval of H, and perhaps that of σ, with the error of the noise.

    That error moves each end of an interval. The movement and the end's distance from the estimate
    are independent errors, so their squares add.
    """
    grid = surfaces.grid
    others = [level for level in (noise.low, noise.high) if level != noise.value]
    fits = [(best, noise.value), *((TrackMaxima.find(surfaces, level), level) for level in others)]
    intervals = {}
    if grid.hurst_axis.varies:
        ends = [[grid.hurst_at_end(fit.low), grid.hurst_at_end(fit.high)] for fit, _ in fits]
        low, high = _widened(grid.hurst(best.position), np.array(ends))
        intervals["hurst"] = (low.clip(0, 1), high.clip(0, 1))
    if with_sigma:
        ends = [_log_sigma_interval(surfaces, fit, level) for fit, level in fits]
        low, high = _widened(np.log(grid.sigma(best.position, best.size)), np.array(ends))
        intervals["sigma"] = (np.exp(low), np.exp(high))
    return intervals


def _widened(estimate: Array, ends: Array) -> tuple[Array, Array]:
    """Return an interval from its ends (noise, side, track), the first at the best noise."""
    outwards = np.array([[-1], [1]])
    distances = outwards * (ends - estimate)
    own = np.where(np.isfinite(distances[0]), distances[0], 0)  # an open end stays open
    movement = distances.max(axis=0) - own
    low, high = ends[0] + outwards * (np.hypot(own, movement) - own)
    return low, high


def _log_sigma_interval(surfaces: Surfaces, best: TrackMaxima, noise: float) -> list[Array]:
    """Return the ends of ln σ: the span of its ranges at the values of H that the data allow."""
    grid = surfaces.grid
    position = best.position[None]
    if grid.hurst_axis.varies:
        position = np.vstack([position, best.low + (best.high - best.low) * _SHARES])
    curves = surfaces.along_size(position)
    size = curves.best_size(noise)
    level = best.deviance + Z_95**2
    is_allowed = curves.deviance(size, noise) <= level + 0.1

    def is_inside(other: Array) -> Mask:
        return np.asarray(curves.deviance(other, noise) < level)

    least, greatest = curves.size_range(noise)
    low = np.log(grid.sigma(position, curves.bisect(is_inside, size, least)))
    high = np.log(grid.sigma(position, curves.bisect(is_inside, size, greatest)))
    low[is_inside(least)] = -np.inf
    low = np.where(is_allowed, low, np.inf).min(axis=0)
    high = np.where(is_allowed, high, -np.inf).max(axis=0)
    for end, reaches in (0.0, best.low == 0), (1.0, best.high == 1):
        if reaches.any():
            high[reaches & _grows_towards(surfaces, end, noise)] = np.inf
    return [low, high]


def _grows_towards(surfaces: Surfaces, end: float, noise: float) -> Mask:
    """Mark the tracks whose σ still grows at an end of the search, as a blurred one's does at 0."""
    position = np.array([[end], [abs(end - _NEAR_END)]])
    outer, inner = np.log(
        surfaces.grid.sigma(position, surfaces.along_size(position).best_size(noise))
    )
    distance = np.ptp([HURST.position(hurst) for hurst in surfaces.grid.hurst(position[:, 0])])
    return np.asarray(outer - inner > _GROWTH * distance)
