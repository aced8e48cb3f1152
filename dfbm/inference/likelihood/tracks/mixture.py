"""Fit a mixture of populations to the likelihoods of tracks. All of them share one noise.

Populations are added one at a time. A new one starts from the own H and σ of some track, where that
gains most, and SciPy's L-BFGS-B then moves all the parameters. Intervals are from the profile.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from dfbm.compute.pools import stop_if_abandoned
from dfbm.inference.likelihood.intervals import Intervals
from dfbm.inference.likelihood.options import MAX_POPULATIONS
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.inference.likelihood.tracks.maxima import Noise, TrackMaxima
from dfbm.inference.likelihood.tracks.surfaces import Surfaces, ratio_of
from dfbm.model import Array, Indices
from dfbm.model.grid import thinned

_SEARCHED_TRACKS = 4096  # on which the starts are tried
_CANDIDATES = 24  # tracks of each kind, whose own parameters may start a population
_FIRST_FRACTIONS = np.array([0.01, 0.1, 0.3])
_STARTS = 3
_NOISE_ENTRY = -1  # of the vector of a search
_LOGIT_RANGE = 14.0  # of a fraction
_SIGMA_RANGE = 30.0  # of ln σ², beyond the sizes of the tracks
_TOLERANCE = 1e-4  # the gain in the deviance at which a search stops
_END_TOLERANCE = 0.05  # of the root of a profile
_MAX_PROFILE_POINTS = 16


def least_gain(track_count: int) -> float:
    """Return the fall in the deviance for which a further population is accepted.

    In simulations chance gives that much to one population in under one data set in a hundred.
    """
    return 8 + math.log(track_count)


class Populations(NamedTuple):
    """The parameters of a mixture. Each array has an entry for each population."""

    position: Array  # of H; see `surfaces.py`
    log_variance: Array  # ln σ², in the data's units
    log_fraction: Array
    noise: float
    deviance: float = math.nan
    last_gain: float = math.inf  # in the deviance, from the last population that was added

    def reordered(self, order: Indices) -> Self:
        return self._replace(
            position=self.position[order],
            log_variance=self.log_variance[order],
            log_fraction=self.log_fraction[order],
        )


@dataclass(frozen=True, eq=False)
class Mixture:
    """The likelihood of some tracks, if each belongs to one of several populations.

    A search moves a vector of the positions, the ln σ², the logits of the fractions, and the noise.
    Each logit is that of a population's share of what the earlier ones have left.
    """

    surfaces: Surfaces
    numbers: Indices  # of those tracks, among all
    track_count: int  # with those that were left out

    def fit(self, count: int | None, start_count: int = _STARTS) -> Populations:
        """Return `count` populations, or as many as the data show, in the order of H and σ.

        Each further population is tried from `start_count` starts.
        """
        searched = self
        if len(self.surfaces) > _SEARCHED_TRACKS:
            rows = thinned(len(self.surfaces), _SEARCHED_TRACKS)
            searched = replace(
                self, surfaces=self.surfaces.select(rows), numbers=self.numbers[rows]
            )
        best = min(map(self.climb, self._first_starts()), key=lambda each: each.deviance)
        while len(best.position) < (count or min(MAX_POPULATIONS, len(self.surfaces))):
            starts = self._starts_with_another(best)[:start_count]
            if searched is not self:  # but a rare population may be missing among those searched
                found = min(map(searched.climb, starts), key=lambda each: each.deviance)
                starts = [found, starts[0]]
            richer = min(map(self.climb, starts), key=lambda each: each.deviance)
            if count is None and best.deviance - richer.deviance < least_gain(len(self.surfaces)):
                break
            best = richer._replace(last_gain=best.deviance - richer.deviance)
        return best.reordered(np.lexsort((best.log_variance, best.position)))

    def membership(self, populations: Populations) -> Array:
        """Return the chance that each track is in each population, or NaN if it was left out."""
        deviances, _ = self._deviances(populations)
        chances = np.full((self.track_count, len(deviances)), np.nan)
        chances[self.numbers] = _posterior(populations.log_fraction, deviances)[1].T
        return chances

    def noise(self, best: Populations) -> Noise:
        """Return the noise with its interval."""
        if not self._fits_noise:
            return Noise(best.noise, best.noise, best.noise)
        low, high = (self._noise_at(end) for end in self._interval(best, _NOISE_ENTRY))
        return Noise(best.noise, low, high)

    def intervals(self, best: Populations, on_interval: Callable[[], object]) -> Intervals:
        """Return the intervals of each population's H, σ and fraction."""
        grid = self.surfaces.grid
        count = len(best.position)
        rows: dict[str, list[Array]] = {"hurst": [], "sigma": [], "fraction": []}
        hurst_entry, sigma_entry, fraction_entry = 0, count, 2 * count  # of the first population
        for population in range(count):
            # Only the first logit is that of a population's own fraction, so each comes first once.
            first = best.reordered(np.roll(np.arange(count), -population))
            if grid.hurst_axis.varies:
                rows["hurst"].append(
                    grid.hurst_at_end(np.array(self._interval(first, hurst_entry)))
                )
            rows["sigma"].append(np.exp(self._open_interval(first, sigma_entry) / 2))
            logits = self._open_interval(first, fraction_entry) if count > 1 else np.full(2, np.inf)
            rows["fraction"].append(expit(logits))
            on_interval()
        return {name: tuple(np.transpose(ends)) for name, ends in rows.items() if ends}

    # The likelihood

    def _deviances(self, populations: Populations) -> tuple[Array, Array]:
        """Return each track's deviance in each population, as (population, track).

        Also return its derivatives in the position, in ln σ² and in noise², along a first axis.
        """
        surfaces = self.surfaces
        grid = surfaces.grid
        unit_size, unit_slope = grid.size_at_unit_sigma(populations.position)
        size = populations.log_variance + unit_size
        ratio = ratio_of(size, populations.noise)
        ratio_position, stretch = grid.ratio_position(ratio)
        rows, row_place = grid.hurst_axis.locate(populations.position)
        columns, column_place = grid.ratio_axis.locate(ratio_position)
        along_hurst = grid.hurst_axis.weights(row_place)
        along_ratio = grid.ratio_axis.weights(column_place)
        # The weights of 4 × 4 coefficients in the value and in its two derivatives.
        weights = np.einsum(
            "dip,djp->pdij",
            [along_hurst, grid.hurst_axis.slope_weights(row_place), along_hurst],
            [along_ratio, along_ratio, stretch * grid.ratio_axis.slope_weights(column_place)],
        )
        blocks = [
            surfaces.splines[:, i : i + 4, j : j + 4] for i, j in zip(rows, columns, strict=True)
        ]
        terms = weights.reshape(-1, 1, 3, 16) @ np.reshape(blocks, (len(blocks), 2, 16, -1))
        log_squares, log_determinant = terms.transpose(1, 2, 0, 3)

        log_total = (size + ratio)[:, None]
        squares = np.exp(np.minimum(log_squares[0] - log_total, 500))
        deviances = surfaces.counts * (log_total - 1) + squares + log_determinant[0]
        by_position, by_ratio = squares * log_squares[1:] + log_determinant[1:]
        by_log_total = surfaces.counts - squares + by_ratio  # at a constant size
        by_size = by_log_total * np.exp(-ratio)[:, None] - by_ratio
        by_position += unit_slope[:, None] * by_size
        return deviances, np.array([by_position, by_size, by_log_total * np.exp(-log_total)])

    def _objective(self, vector: Array) -> tuple[float, Array]:
        """Return the deviance of the mixture, and its gradient."""
        populations = self._populations_at(vector)
        deviances, slopes = self._deviances(populations)
        deviance, membership = _posterior(populations.log_fraction, deviances)
        by_position, by_log_variance, by_noise = np.einsum("dpt,pt->dp", slopes, membership)
        members = membership.sum(axis=1)
        later_members = np.cumsum(members[::-1])[::-1]
        logits = vector[2 * len(members) : -1]
        by_logit = 2 * (expit(logits) * later_members[:-1] - members[:-1])
        noise_slope = self._noise_unit + populations.noise**2
        gradient = [by_position, by_log_variance, by_logit, [by_noise.sum() * noise_slope]]
        return float(deviance.sum()), np.concatenate(gradient)

    # The vector of a search

    @property
    def _fits_noise(self) -> bool:
        return self.surfaces.grid.model.options.noise

    @cached_property
    def _sizes(self) -> Array:
        """The size of each track if it were Brownian, with no noise."""
        return self.surfaces.along_size(np.full((1, 1), 0.5)).best_size(0.0).ravel()

    @cached_property
    def _noise_unit(self) -> float:
        """A variance of the noise that begins to matter to the slower tracks."""
        return float(np.exp(np.quantile(self._sizes, 0.1)))

    def _noise_at(self, coordinate: float) -> float:
        return math.sqrt(self._noise_unit * math.expm1(max(coordinate, 0.0)))

    def _populations_at(self, vector: Array) -> Populations:
        count = len(vector) // 3
        logits = vector[2 * count : -1]
        left = np.append(0, np.cumsum(log_expit(-logits)))
        return Populations(
            position=vector[:count].clip(0, 1),
            log_variance=vector[count : 2 * count],
            log_fraction=left + np.append(log_expit(logits), 0),
            noise=self._noise_at(vector[-1]),
        )

    def _vector_of(self, populations: Populations) -> Array:
        later = np.logaddexp.accumulate(populations.log_fraction[::-1])[::-1]
        logits = populations.log_fraction[:-1] - later[1:]
        noise = math.log1p(populations.noise**2 / self._noise_unit)
        return np.concatenate([populations.position, populations.log_variance, logits, [noise]])

    def _bounds(self, vector: Array) -> tuple[Array, Array]:
        """Return the least and the greatest vector. What is not fitted stays as in `vector`."""
        count = len(vector) // 3
        grid = self.surfaces.grid
        log_variances = self._sizes - grid.size_at_unit_sigma(np.full(1, 0.5))[0]
        greatest_noise = 5 + float(self._sizes.max()) - math.log(self._noise_unit)
        rows = [
            (0, 1) if grid.hurst_axis.varies else (0.5, 0.5),
            (log_variances.min() - _SIGMA_RANGE, log_variances.max() + _SIGMA_RANGE),
            (-_LOGIT_RANGE, _LOGIT_RANGE),
            (0, greatest_noise) if self._fits_noise else (vector[-1], vector[-1]),
        ]
        lower, upper = np.repeat(rows, [count, count, count - 1, 1], axis=0).T
        return lower, upper

    def _scales(self, populations: Populations) -> Array:
        """Return a rough standard error for each entry of the vector."""
        members = len(self.surfaces) * np.exp(populations.log_fraction) + 1
        errors = 1 / np.sqrt(members * self.surfaces.counts.mean())
        noise = 2 / math.sqrt(self.surfaces.counts.sum())
        return np.concatenate([errors / 2, 2 * errors, 3 / np.sqrt(members[:-1]), [noise]])

    # Searches

    def climb(self, start: Populations, held: tuple[int, float] | None = None) -> Populations:
        """Return the nearest maximum. `held` is an entry of the vector, and the value to keep."""
        stop_if_abandoned()
        vector = self._vector_of(start)
        lower, upper = self._bounds(vector)
        if held:
            lower[held[0]] = upper[held[0]] = held[1]
        vector = vector.clip(lower, upper)
        scales = self._scales(start)
        at_start, _ = self._objective(vector)

        def objective(steps: Array) -> tuple[float, Array]:
            deviance, gradient = self._objective(vector + scales * steps)
            return deviance - at_start, gradient * scales

        result = minimize(
            objective,
            np.zeros(len(vector)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.transpose([lower - vector, upper - vector]) / scales[:, None],
            options={"ftol": 0, "gtol": math.sqrt(_TOLERANCE), "maxcor": 30, "maxiter": 300},
        )
        best = self._populations_at((vector + scales * result.x).clip(lower, upper))
        return best._replace(deviance=at_start + float(result.fun))

    def _first_starts(self) -> list[Populations]:
        """Return starts for a single population: rough and smooth, with little noise and much."""
        grid = self.surfaces.grid
        size = np.logaddexp.reduce(self._sizes, keepdims=True) - math.log(len(self._sizes))
        log_variance = size - grid.size_at_unit_sigma(np.full(1, 0.5))[0]
        noises = [grid.model.options.fixed.get("noise", 0.0)] * 2
        if self._fits_noise:
            noises = [0.0, math.exp(size[0] / 2)]
        return [
            Populations(np.array([position]), log_variance, np.zeros(1), noise)
            for position, noise in zip((0.4, 0.6), noises, strict=True)
        ]

    def _starts_with_another(self, current: Populations) -> list[Populations]:
        """Return some mixtures with one more population, best first as they are before a fit."""
        grid = self.surfaces.grid
        deviances, _ = _posterior(current.log_fraction, self._deviances(current)[0])
        # The candidates are tracks of all sizes, and those whose size the mixture explains least.
        unexplained = np.argsort(self.surfaces.counts * self._sizes - deviances)[:_CANDIDATES]
        by_size = np.argsort(self._sizes)[thinned(len(self.surfaces), _CANDIDATES)]
        tracks = self.surfaces.select(np.union1d(by_size, unexplained))
        own = TrackMaxima.find(tracks, current.noise)
        position = own.position.clip(0.25, 0.75)  # the far ends are too flat to leave
        size = tracks.along_size(position[None]).best_size(current.noise)[0]
        log_variance = size - grid.size_at_unit_sigma(position)[0]

        starts = []
        for one_position, one_variance in zip(
            position[:, None], log_variance[:, None], strict=True
        ):
            alone = current._replace(position=one_position, log_variance=one_variance)
            fractions = _FIRST_FRACTIONS[:, None]
            mixed = np.logaddexp(
                np.log1p(-fractions) - deviances / 2,
                np.log(fractions) - self._deviances(alone)[0] / 2,
            ).sum(axis=1)
            fraction = _FIRST_FRACTIONS[mixed.argmax()]
            starts.append(
                Populations(
                    position=np.append(current.position, one_position),
                    log_variance=np.append(current.log_variance, one_variance),
                    log_fraction=np.append(
                        current.log_fraction + math.log1p(-fraction), math.log(fraction)
                    ),
                    noise=current.noise,
                    deviance=-2 * float(mixed.max()),
                )
            )
        return sorted(starts, key=lambda start: start.deviance)

    def _interval(self, best: Populations, entry: int) -> tuple[float, float]:
        """Return the 95% interval of an entry of the vector. It may end at the entry's bounds."""
        lower, upper = self._bounds(self._vector_of(best))
        return self._profile_end(best, entry, lower[entry]), self._profile_end(
            best, entry, upper[entry]
        )

    def _open_interval(self, best: Populations, entry: int) -> Array:
        """Return the 95% interval of an entry of the vector. An end at a bound is infinite."""
        lower, upper = self._bounds(self._vector_of(best))
        low, high = self._interval(best, entry)
        return np.array(
            [-np.inf if low == lower[entry] else low, np.inf if high == upper[entry] else high]
        )

    def _profile_end(self, best: Populations, entry: int, bound: float) -> float:
        """Follow a profile towards a bound, until the root of its rise is that of the interval."""
        centre = float(self._vector_of(best)[entry])
        reach = abs(bound - centre)
        inside = best
        inner = (0.0, 0.0)  # the furthest distance that is known to be inside, with its root
        outer: tuple[float, float] | None = None
        distance = Z_95 * float(self._scales(best)[entry])
        for _ in range(_MAX_PROFILE_POINTS):
            distance = min(distance, reach)
            point = self.climb(inside, (entry, centre + math.copysign(distance, bound - centre)))
            root = math.sqrt(max(point.deviance - best.deviance, 0))
            if root < Z_95 and distance == reach:
                return bound
            if abs(root - Z_95) < _END_TOLERANCE:
                distance = min(distance * Z_95 / root, reach)
                break
            if root < Z_95:
                inside = point
                inner = (distance, root)
            else:
                outer = (distance, root)
            if outer is None:
                distance *= min(max(Z_95 / max(root, 1e-9), 1.2), 4)
            else:
                share = (Z_95 - inner[1]) / (outer[1] - inner[1])
                distance = inner[0] + min(max(share, 0.1), 0.95) * (outer[0] - inner[0])
        return centre + math.copysign(min(distance, reach), bound - centre)


def _posterior(log_fractions: Array, deviances: Array) -> tuple[Array, Array]:
    """Return each track's deviance in a mixture, and its chance of being in each population."""
    log_joint = log_fractions[:, None] - deviances / 2
    greatest = log_joint.max(axis=0)
    joint = np.exp(log_joint - greatest)
    total = joint.sum(axis=0)
    return -2 * (greatest + np.log(total)), joint / total
