"""Each track's likelihood at every H, σ and noise, from one pass over a grid of laws.

That is all that a fit of each track, a mixture of populations or a search for changes needs. Three
coordinates keep the likelihood smooth where σ itself runs off, as it does near H = 0 or 1:

- the *position* of H, from 0 to 1;
- the *size* ln(σ² u), where u is a nugget that begins to matter to a step at this H;
- the *ratio* ln(1 + noise² / (σ² u)), which is 0 without noise.

With v = σ² u + noise², a track of n residuals has the deviance n (ln v − 1) + Q / v + L. The
squares Q and the log-determinant L depend only on the position and the ratio, and are splines.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dfbm.compute.pools import stop_if_abandoned
from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.chebyshev import HurstRange
from dfbm.inference.likelihood.counts import Counts
from dfbm.inference.likelihood.model import Model
from dfbm.inference.likelihood.tracks.splines import Axis
from dfbm.laws.measured import MeasuredLaw
from dfbm.model import AnyArray, Array, Indices

_NUGGET_UNIT = 0.1  # of the variance of a second difference
_RATIO_STRETCH = 1.6  # so that most nodes lie where the noise does not hide the motion
_LEAST_STEP = 1 / 8  # of the mean step; shorter ones are too rare to set how u varies with H
_LEAST_SHARE = 1e-4  # to which such steps lower u
_BISECTIONS = 12  # of a size, for a track of one residual; a longer one takes more
_ROUGH_BISECTIONS = 8


@dataclass(frozen=True, eq=False)
class Grid:
    """The laws at which the likelihoods of some data are taken."""

    model: Model
    step: float  # in ticks, at which u is taken
    unit_share: float  # of the variance of a second difference, that u is
    greatest_ratio: float  # at which the motion is lost in the noise
    hurst_axis: Axis
    ratio_axis: Axis

    @classmethod
    def for_data(cls, model: Model, counts: Counts, track_size: int, fineness: float = 1.0) -> Self:
        """Return a grid for tracks of `track_size` paths. `fineness` multiplies its nodes.

        At 1, the deviance of the longest track errs by a few hundredths near its minimum.
        """
        shortest, mean, longest = counts.scales
        step = shortest * max(1, math.floor(_LEAST_STEP * mean / shortest))
        share = max(shortest / step, _LEAST_SHARE)
        greatest_ratio = 6 + 2 * math.log(max(longest / step, 2)) - math.log(share)
        nodes = fineness * 13 * max(track_size * counts.most_residuals / 40, 1) ** 0.1
        ratio_nodes = nodes * math.sqrt(greatest_ratio / 14)
        return cls(
            model=model,
            step=step,
            unit_share=_NUGGET_UNIT * share,
            greatest_ratio=greatest_ratio,
            hurst_axis=Axis(1 if "hurst" in model.options.fixed else round(nodes)),
            ratio_axis=Axis(max(round(ratio_nodes), 6) if model.options.has_noise else 1),
        )

    def hurst(self, position: Array) -> Array:
        if "hurst" in self.model.options.fixed:
            return np.full(np.shape(position), self.model.options.fixed["hurst"])
        return HurstRange().hurst(2 * position - 1)

    def hurst_at_end(self, position: Array) -> Array:
        """Return H at the end of an interval. The ends of the search stand for 0 and 1."""
        return np.where((position == 0) | (position == 1), position, self.hurst(position))

    def ratio_position(self, ratio: Array) -> tuple[Array, Array]:
        """Return where ratios lie on their axis, and the derivative of that."""
        factor = math.sinh(_RATIO_STRETCH) / self.greatest_ratio
        scaled = factor * np.minimum(ratio, self.greatest_ratio)
        slope = factor / _RATIO_STRETCH / np.sqrt(1 + scaled * scaled)
        return np.arcsinh(scaled) / _RATIO_STRETCH, slope * (ratio < self.greatest_ratio)

    def size_at_unit_sigma(self, position: Array) -> tuple[Array, Array]:
        """Return the size that a σ of 1 in the data's units has, and its slope in the position."""
        axis = self.hurst_axis
        first, place = axis.locate(position)
        coefficients = self._unit_sizes[np.add.outer(np.arange(4), first)]
        size = (axis.weights(place) * coefficients).sum(axis=0)
        return size, (axis.slope_weights(place) * coefficients).sum(axis=0)

    def sigma(self, position: Array, size: Array) -> Array:
        """Return σ in the data's units."""
        return np.asarray(np.exp((size - self.size_at_unit_sigma(position)[0]) / 2))

    def laws(self) -> Iterator[tuple[MeasuredLaw, float]]:
        """Yield the law at each node, with its v. The ratio varies fastest."""
        stretched = np.sinh(_RATIO_STRETCH * self.ratio_axis.nodes) / math.sinh(_RATIO_STRETCH)
        for shape, unit in zip(self._shapes, self._units, strict=True):
            stop_if_abandoned()
            for ratio in (self.greatest_ratio * stretched).tolist():
                yield self.model.law(shape, unit * math.expm1(ratio)), unit * math.exp(ratio)

    def coefficients(self, values: Array) -> Array:
        """Turn values (law, function, item) into splines (function, position, ratio, item)."""
        by_node = values.reshape(self.hurst_axis.node_count, self.ratio_axis.node_count, -1)
        along_ratio = self.ratio_axis.to_coefficients @ by_node
        splines = np.tensordot(self.hurst_axis.to_coefficients, along_ratio, 1)
        splines = splines.reshape(*splines.shape[:2], *values.shape[1:])
        return np.ascontiguousarray(np.moveaxis(splines, 2, 0))

    def at_hurst(self, splines: AnyArray, position: Array) -> Array:
        """Evaluate splines at positions of H, giving the axes (function, point, ratio, item).

        `position` has the axes (point, item), with a single column if the items share it.
        """
        if not self.ratio_axis.varies:
            splines = splines[:, :, :1]
        first, place = self.hurst_axis.locate(position)
        weights = np.zeros((splines.shape[1], *position.shape))  # of every coefficient
        rows = first + np.arange(4)[:, None, None]
        np.put_along_axis(weights, rows, self.hurst_axis.weights(place), axis=0)
        if position.shape[1] == 1:
            curves = weights[..., 0].T @ splines.reshape(*splines.shape[:2], -1)
            return curves.reshape(len(splines), len(position), *splines.shape[2:])
        by_item = splines.transpose(3, 1, 0, 2).reshape(position.shape[1], len(weights), -1)
        curves = np.ascontiguousarray(weights.T) @ by_item
        curves = curves.reshape(*curves.shape[:2], len(splines), -1)
        return np.ascontiguousarray(curves.transpose(2, 1, 3, 0))

    def at_ratio(self, curves: Array, ratio: Array) -> tuple[Array, Array]:
        """Evaluate the result of `at_hurst` at ratios (point, item). Return the slopes too."""
        function_count, point_count, row_count, item_count = curves.shape
        if not self.ratio_axis.varies:
            return curves[:, :, 0], np.zeros((function_count, 1, 1))
        position, stretch = self.ratio_position(ratio)
        first, place = self.ratio_axis.locate(position)
        rows = row_count * np.arange(point_count)[:, None] + first + np.arange(4)[:, None, None]
        indices = rows * item_count + np.arange(item_count)
        coefficients = curves.reshape(function_count, -1).take(indices, axis=1)
        values = np.einsum("fkpi,kpi->fpi", coefficients, self.ratio_axis.weights(place))
        slopes = np.einsum("fkpi,kpi->fpi", coefficients, self.ratio_axis.slope_weights(place))
        return values, slopes * stretch

    @cached_property
    def _shapes(self) -> list[dict[str, float]]:
        hursts = self.hurst(self.hurst_axis.nodes).tolist()
        return [self.model.options.fixed | {"hurst": hurst} for hurst in hursts]

    @cached_property
    def _units(self) -> list[float]:
        """The nugget u at each node of H."""
        lags = self.step * np.array([1.0, 2.0])
        units = []
        for shape in self._shapes:
            one, two = self.model.law(shape).variogram(lags, self.model.first_time)
            units.append(self.unit_share * float(abs(4 * one - two)))
        return units

    @cached_property
    def _unit_sizes(self) -> Array:
        """The spline of `size_at_unit_sigma`."""
        scales = self.model.scale(self.hurst(self.hurst_axis.nodes))
        return np.asarray(
            self.hurst_axis.to_coefficients @ np.log(scales**2 * np.array(self._units))
        )


def ratio_of(size: Array, noise: float) -> Array:
    """Return the ratio at these sizes. Added to the size, it gives ln v."""
    return np.asarray(np.log1p(noise**2 * np.exp(-size)))


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The likelihoods of some tracks."""

    grid: Grid
    splines: AnyArray  # of ln Q and of L, with the axes (function, position, ratio, track)
    counts: Array  # of each track's residuals

    @classmethod
    def from_terms(cls, grid: Grid, squares: Array, log_determinants: Array, counts: Array) -> Self:
        """Interpolate the terms at σ = 1, which have the axes (law, track)."""
        if not (np.isfinite(log_determinants).all() and (squares > 0).all()):
            raise ValueError(
                "some times are so close together that the model cannot tell their values apart: "
                "thin them"
            )
        log_totals = np.log([[total] for _, total in grid.laws()])
        terms = [np.log(squares) + log_totals, log_determinants - counts * log_totals]
        return cls(grid, grid.coefficients(np.stack(terms, axis=1)), counts)

    def __len__(self) -> int:
        return len(self.counts)

    def select(self, tracks: Indices) -> Self:
        return replace(self, splines=self.splines[..., tracks], counts=self.counts[tracks])

    def along_size(self, position: Array) -> "Curves":
        """Return each track's likelihood at some positions of H: see `Grid.at_hurst`."""
        return Curves(self.grid, self.grid.at_hurst(self.splines, position), self.counts)


@dataclass(frozen=True, eq=False)
class Curves:
    """The likelihoods of some tracks at some values of H. Arrays have the axes (point, track)."""

    grid: Grid
    splines: Array  # see `Grid.at_hurst`
    counts: Array

    def deviance(self, size: Array, noise: float) -> Array:
        ratio = ratio_of(size, noise)
        (log_squares, log_determinant), _ = self.grid.at_ratio(self.splines, ratio)
        log_total = size + ratio
        return np.asarray(
            self.counts * (log_total - 1) + np.exp(log_squares - log_total) + log_determinant
        )

    def size_range(self, noise: float) -> tuple[Array, Array]:
        """Return a size at which the motion is as good as absent, and one that is far too large."""
        greatest = self.splines[0].max(axis=1) - np.log(self.counts) + 8 / np.sqrt(self.counts)
        if not noise:
            return greatest - 16 / np.sqrt(self.counts), greatest
        least = 2 * math.log(noise) - self.grid.greatest_ratio
        # Where the noise is far below the motion, the size is near that of no noise at all.
        plain = self.splines[0].min(axis=1) - np.log(self.counts) - self.grid.greatest_ratio
        return np.maximum(least, plain), np.maximum(greatest, least)

    def least_deviance(self, noise: float) -> Array:
        """Return the deviance at the best size. It is flat there, so a rough size is enough."""
        return self.deviance(self.best_size(noise, _ROUGH_BISECTIONS), noise)

    def best_size(self, noise: float, bisections: int = _BISECTIONS) -> Array:
        if not noise:
            log_squares, _ = self.grid.at_ratio(self.splines, np.zeros((1, 1)))[0]
            return np.asarray(log_squares - np.log(self.counts))

        def is_too_small(size: Array) -> AnyArray:
            ratio = ratio_of(size, noise)
            (log_squares, _), slopes = self.grid.at_ratio(self.splines, ratio)
            squares = np.exp(log_squares - size - ratio)
            # The deviance's derivative in the size, over the motion's share of v.
            slope = self.counts - squares - np.expm1(ratio) * (squares * slopes[0] + slopes[1])
            return np.asarray(slope < 0)

        return self.bisect(is_too_small, *self.size_range(noise), bisections)

    def bisect(
        self,
        is_before: Callable[[Array], AnyArray],
        start: Array,
        stop: Array,
        bisections: int = _BISECTIONS,
    ) -> Array:
        """Return the size between `start` and `stop` at which `is_before` turns false."""
        width = stop - start
        for _ in range(bisections + round(math.log2(self.counts.max()) / 2)):
            width = width / 2
            start = start + width * is_before(start + width)
        return np.asarray(start + width / 2)


@dataclass(frozen=True, eq=False)
class BatchTracks:
    """The tracks of a batch, each of which has `track_size` consecutive positions."""

    batch: Batch
    track_size: int

    @cached_property
    def indices(self) -> Indices:
        """The index in its part of each track that has a path in the batch, in rising order."""
        return np.unique(self.batch.positions // self.track_size)

    @cached_property
    def of_paths(self) -> Indices:
        """For each path of the batch, which of the `indices` its track has."""
        return self.indices.searchsorted(self.batch.positions // self.track_size)

    def sum(self, per_path: AnyArray) -> Array:
        """Add up values over the paths of each track, along the last axis."""
        order = np.argsort(self.of_paths, kind="stable")
        starts = self.of_paths[order].searchsorted(np.arange(len(self.indices)))
        return np.add.reduceat(per_path[..., order], starts, axis=-1, dtype=np.float64)

    def surfaces(self, grid: Grid) -> tuple[Surfaces, Array | None]:
        """Return the likelihoods, and the splines of each path's drift and trend if it has any."""
        batch = self.batch
        regressions = [batch.regress(law) for law, _ in grid.laws()]
        surfaces = Surfaces.from_terms(
            grid,
            squares=self.sum(np.array([each.squares for each in regressions])),
            log_determinants=self.sum(np.array([each.log_determinant for each in regressions])),
            counts=self.sum(batch.degrees_of_freedom),
        )
        if not batch.mean.polynomial_terms:
            return surfaces, None
        means = np.array([[each.drift, each.trend] for each in regressions])
        return surfaces, grid.coefficients(means)
