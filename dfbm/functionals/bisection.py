"""Bisect each sample between the times of its grid, exactly, wherever that may change its value.

`kernels.bisection` does the search. This file sets it up for a law and a grid, chooses how near a
step must come to be halved, and foretells how many midpoints a tolerance needs.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from dfbm.devices.choice import is_on_gpu, to_host
from dfbm.functionals.grid_check import MAGNIFICATION
from dfbm.functionals.monitor import Monitor, Paths
from dfbm.functionals.roughness import Roughness
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.continuity import beta, beta_doubt, halvings, midpoint_share
from dfbm.laws.fbm import power_block
from dfbm.laws.law import conflict
from dfbm.laws.process import Volterra
from dfbm.model import Array, Indices
from dfbm.sampling.tile import Stream

MAX_STEPS = 4096  # of the grid
MAX_MIDPOINTS = 8192  # of one sample: a factor of 270 MB, and some seconds
_SHORTEST_STEP = 2.0**-48  # of the last time, so that a step has times within it
_LEAST_TOLERANCE = 1e-7  # of the paths' scale, well above their rounding
_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10)  # of the correlation's diagonal, tried in turn
_BUSIEST_SAMPLE = 4.5  # times the usual midpoints: more than the busiest of 30,000 samples needed
_BYTES_PER_OPERATION = 0.01  # of paths that take as long to draw, for the cube of the midpoints


def safety(hurst: float) -> float:
    """Return how many deviations of its midpoint a step may be from mattering, and be left whole.

    `benchmarks/bisection.py` measures how often a search then misses.
    """
    return float(np.interp(hurst, [0.35, 0.6], [5.35, 5.0]))


def midpoints_by_depth(hurst: float, steps: int, busyness: float = 1.0) -> Array:
    """Return about how many midpoints a maximum takes if its steps are halved 0, 1, 2, … times.

    It is a fit to measurements. At first every step is halved, and later a steady number.
    """
    each_time = np.minimum(steps * 2.0 ** np.arange(64), busyness * (8 + 0.24 / hurst**4))
    return np.append(0.0, each_time.cumsum())


class BisectingMonitor(Monitor):
    """Draws midpoints given all other points, until the steps that matter are within a tolerance.

    The last steps get the continuity correction, whose β may be varied as `GridCheck.BETA` says.
    """

    def __init__(self, roughness: Roughness, tolerance: float, *, is_beta_varied: bool) -> None:
        super().__init__(roughness.times)
        law = roughness.law
        law.require_bisectable()
        assert isinstance(law.process, Volterra)
        self._process = law.process
        self._hursts = roughness.hursts
        self._tolerance = tolerance
        self._is_beta_varied = is_beta_varied
        if law.given and not np.isin(law.given.times, self.times).all():
            reason = "put the times of the observations among the paths' own"
            raise conflict("tolerance", "given values at other times", reason)
        if len(self.times) > MAX_STEPS + 1:
            raise ValueError(
                f"tolerance is limited to paths of {MAX_STEPS:,} steps, got "
                f"{len(self.times) - 1:,}: bisection is quickest from about 16, and adds the "
                "points that it needs"
            )
        least = max(map(self._least_tolerance, self._hursts.tolist()))
        if tolerance < least:
            raise ValueError(
                f"tolerance {tolerance:g} is too small for these paths at H = {self._hursts[0]:g}: "
                f"a sample may have {MAX_MIDPOINTS:,} midpoints, and its steps must stay above "
                f"rounding. Use a tolerance of {_rounded_up(least):g} or more"
            )
        hurst = float(self._hursts[0])
        depth = int(halvings(self._deviations(hurst), hurst, tolerance).max())
        points = len(self.times) + midpoints_by_depth(hurst, len(self.times) - 1)[depth]
        self.work_bytes = int(_BYTES_PER_OPERATION * (points**3 - len(self.times) ** 3))

    def _deviations(self, hurst: float) -> Array:
        return np.asarray(self._process.rough_scale(hurst) * np.diff(self.times) ** hurst)

    def _least_tolerance(self, hurst: float) -> float:
        """Return the least tolerance that keeps a search at this H within the limits."""
        busiest = midpoints_by_depth(hurst, len(self.times) - 1, _BUSIEST_SAMPLE)
        deepest = int(busiest.searchsorted(MAX_MIDPOINTS, "right")) - 1
        scale = float(self._process.rough_scale(hurst) * self.times[-1] ** hurst)
        by_midpoints = float(self._deviations(hurst).max()) * 2 ** (-hurst * deepest)
        return max(by_midpoints, scale * max(_LEAST_TOLERANCE, (2 * _SHORTEST_STEP) ** hurst))

    def maxima(self, paths: Paths, sign: float) -> Array:
        from dfbm.kernels.bisection import MAXIMUM

        signs = np.full((len(paths.values), 1), sign)
        return self._search(MAXIMUM, paths, signs, np.zeros(1))[:, 0]

    def passages(self, paths: Paths, levels: Array) -> Array:
        from dfbm.kernels.bisection import PASSAGE

        return self._search_for_levels(PASSAGE, paths, levels)

    def crossings(self, paths: Paths, levels: Array) -> Array:
        from dfbm.kernels.bisection import CROSSING

        return self._search_for_levels(CROSSING, paths, levels)

    def _search_for_levels(self, kind: int, paths: Paths, levels: Array) -> Array:
        signs = np.where(to_host(paths.starts)[:, None] > levels, -1.0, 1.0)
        return self._search(kind, paths, signs, levels)

    def _search(self, kind: int, paths: Paths, signs: Array, levels: Array) -> Array:
        """Return what a search of this kind finds, for each path and level."""
        if is_on_gpu(paths.values):
            raise ValueError("device 'cuda' does not bisect: leave out tolerance, or use the CPU")
        if np.isnan(paths.values).any():
            raise ValueError("tolerance needs paths without gaps (NaN)")
        assert paths.sample is not None
        count = len(paths.values)
        hursts = np.full(count, self._hursts[0]) if paths.hurst is None else paths.hurst
        components = np.zeros(count) if paths.component is None else paths.component
        results = np.zeros(signs.shape)
        for hurst in np.unique(hursts[np.isfinite(hursts)]).tolist():  # NaN pads a store's chunk
            rows = hursts == hurst
            gain = 1 - MAGNIFICATION * float(beta_doubt(hurst)) if self._is_beta_varied else 1.0
            search = prepare(self._process, hurst, self.times.tobytes(), self._tolerance, gain)
            results[rows], _ = search.run(
                kind,
                paths.values[rows],
                SearchTargets(signs[rows], levels, np.full(len(levels), safety(hurst))),
                paths.seed,
                samples=paths.sample[rows].astype(np.int64),
                components=components[rows].astype(np.int64),
            )
        return results


def _rounded_up(number: float) -> float:
    """Return the least number of two digits that is not below this one."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return float(f"{math.ceil(number / unit * (1 + 1e-12)) * unit:.2g}")


class SearchTargets(NamedTuple):
    """The searches of each path, which are made in turn and share their midpoints."""

    signs: Array  # (path, search): 1 to look upwards, and −1 downwards
    levels: Array
    safeties: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """The search of paths of one process and H on one grid, in units in which they are near 1."""

    hurst: float
    time_unit: float
    value_unit: float
    tolerance: float
    points: Array  # the kernel's table of the grid's points
    columns: slice  # of that table, which hold the paths' own times
    factor: Array
    nodes: Array
    weights: Array

    def run(
        self,
        kind: int,
        paths: Array,
        targets: SearchTargets,
        seed: int,
        samples: Indices,
        components: Indices,
    ) -> tuple[Array, Indices]:
        """Return the result of each path's searches, and the number of its midpoints."""
        from dfbm.kernels import bisection

        values = np.zeros((len(paths), self.points.shape[1]))
        values[:, self.columns] = paths / self.value_unit
        results = np.empty(targets.signs.shape)
        midpoints = np.empty(len(paths), np.int64)
        failed = bisection.search(
            kind,
            values,
            targets.signs,
            targets.levels / self.value_unit,
            targets.safeties * math.sqrt(midpoint_share(self.hurst)),
            self.points,
            self.factor,
            self.hurst,
            self.nodes,
            self.weights,
            self.tolerance,
            seed,
            Stream.BISECTION.for_component(components),
            samples,
            MAX_MIDPOINTS,
            results,
            midpoints,
        )
        if failed >= 0:
            raise ValueError(
                f"sample {samples[failed]:,} needs over {MAX_MIDPOINTS:,} midpoints at H = "
                f"{self.hurst:g}, which is the limit: use a tolerance of "
                f"{_rounded_up(4 * self.tolerance * self.value_unit):g} or more, or fewer levels"
            )
        unit = self.value_unit if kind == bisection.MAXIMUM else self.time_unit
        return results * unit, midpoints


def _grid_factor(hurst: float, steps: Array, nodes: Array, weights: Array, size: int) -> Array:
    """Return the factor of a grid's standardised steps, in the kernel's panels of `size` in all."""
    from dfbm.kernels.bisection import PANEL_WIDTH
    from dfbm.kernels.powers import first_differences

    count = len(steps)
    scales = (steps[:, 1] - steps[:, 0]) ** -hurst
    smooth = np.empty((count, len(nodes)))
    first_differences(hurst - 0.5, steps, nodes, smooth)
    smooth *= weights * scales[:, None]
    correlation = power_block(2 * hurst, steps, steps) * scales * scales[:, None]
    correlation -= smooth @ smooth.T
    rows = np.hstack([np.zeros((size, len(nodes))), np.eye(size)])
    rows[:count, : len(nodes)] = smooth
    for shift in _SHIFTS:
        try:
            lower = cholesky(correlation + shift * np.eye(count), lower=True)
            break
        except LinAlgError:
            if shift == _SHIFTS[-1]:
                raise ValueError(
                    f"times are too close together to bisect at hurst {hurst}"
                ) from None
    rows[:count, len(nodes) :][:, :count] = lower
    stops = range(PANEL_WIDTH, size + 1, PANEL_WIDTH)
    panels = [rows[stop - PANEL_WIDTH : stop, : len(nodes) + stop].T.ravel() for stop in stops]
    return np.concatenate(panels)


@lru_cache(maxsize=8)
def prepare(
    process: Volterra, hurst: float, listed: bytes, tolerance: float, gain: float
) -> Search:
    """Return the search of paths at the `listed` times. `gain` multiplies the last correction."""
    from dfbm.kernels import bisection

    times = np.frombuffer(listed)
    time_unit = 2.0 ** math.ceil(math.log2(times[-1]))
    value_unit = float(process.rough_scale(hurst)) * time_unit**hurst
    edges = np.union1d(0.0, times / time_unit)
    steps = np.column_stack([edges[:-1], edges[1:]])
    lengths = np.diff(edges)
    deviations = lengths**hurst
    depths = halvings(deviations, hurst, tolerance / value_unit)
    nodes, weights = process.smooth_part(hurst, (lengths * 2**-depths).min())

    size = bisection.PANEL_WIDTH * math.ceil(len(steps) / bisection.PANEL_WIDTH)
    points = np.zeros((bisection.SCALE + 1, 1 + size))
    ends = slice(1, len(edges))
    points[bisection.TIME, ends] = edges[1:]
    points[bisection.SHIFT] = -np.inf
    points[bisection.SHIFT, ends] = gain * beta(hurst) * deviations * 2 ** (-hurst * depths)
    points[bisection.DEPTH, ends] = depths
    points[bisection.DEVIATION, ends] = deviations
    points[bisection.SCALE, ends] = 1 / deviations
    first = len(edges) - len(times)  # nothing before the paths' first time is watched
    points[[bisection.SHIFT, bisection.DEPTH], first] = 0
    with one_blas_thread():
        factor = _grid_factor(hurst, steps, nodes, weights, size)
    return Search(
        hurst=hurst,
        time_unit=time_unit,
        value_unit=value_unit,
        tolerance=tolerance / value_unit,
        points=points,
        columns=slice(first, len(edges)),
        factor=factor,
        nodes=nodes,
        weights=weights,
    )
