"""`Roughness`: how far some paths stray between their times, and when that is too far to correct.

It is known only for paths that are as dfbm drew them, since their law says it and their values do
not: twice a path, or its exponential, strays otherwise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, pairwise
from typing import NamedTuple, Self

import numpy as np

from dfbm.functionals.operation import dims_of, times_of
from dfbm.laws.continuity import (
    LEAST_SETTLED_HURST,
    LocalFbm,
    beta,
    halvings,
    midpoint_share,
    midpoint_variance,
)
from dfbm.laws.law import Law
from dfbm.model import Array
from dfbm.model.formatting import time_text
from dfbm.model.grid import nearest_places, thinned
from dfbm.sampling.outputs import HURST, Origin, Schema

REMEDY = "leave monitoring unset, and pass extrapolate=True to dfbm.expectation"
_NEAR = 2  # shifts, within which the correction fails for a level beside a known value
_LONGEST_STEP = 0.13  # of the whole time, so that 8 even steps pass
_VARIANCE_SLACK = 0.25  # by which a step's midpoint may stray otherwise than fBm's
_COMPARED_STEPS = 64
_STEEPEST = 0.5  # deviations of a step, by which its mean may rise
_SURE = 3  # standard deviations
_NOTABLE_START = 0.01  # of the whole time, that a grid leaves out before its first time


@lru_cache(maxsize=8)
def _local_fbm(law: Law, hursts: bytes, times: bytes) -> LocalFbm | None:
    return law.local_fbm(np.frombuffer(hursts), np.frombuffer(times))


def _hursts_of(schema: Schema, origin: Origin, refusal: str) -> Array:
    """Return `Roughness.hursts` for some selection from the paths that were drawn."""
    drawn = np.unique(origin.law.hursts)
    is_labelled = HURST.name in schema.outputs or HURST.name in schema.coords
    if is_labelled and "t" in dims_of(schema, HURST.name):
        return drawn[:1]  # the law knows H at each time
    if origin.hurst_per_sample:
        if is_labelled or len(drawn) == 1:
            return np.unique(drawn[[0, -1]])
    elif HURST.name in schema.coords:
        labels = np.unique(schema.coords[HURST.name].values)
        if labels.dtype.kind == "f" and np.isin(labels, drawn).all():
            return labels
    elif is_labelled or len(drawn) == 1:
        return drawn
    raise ValueError(
        f"{refusal} each path's H: keep the coordinate H as it was drawn, and do not join the "
        "paths of several ensembles"
    )


class _KnownValue(NamedTuple):
    """A value that all samples have at some time, up to a standard deviation."""

    time: float
    value: float
    noise: float


@dataclass(frozen=True, eq=False)
class Roughness:
    """The law of some paths, with their times and their H."""

    law: Law
    times: Array
    hursts: Array  # that the paths have, in order; or the two bounds, if each sample has its own
    hurst_per_sample: bool

    @classmethod
    def of(cls, schema: Schema, label: str) -> Self:
        """Return the roughness of the paths that have these labels, or refuse if it is unknown."""
        refusal = f"{label} with monitoring='continuous' needs"
        origin = schema.origin
        if origin is None:
            raise ValueError(
                f"{refusal} paths just as an Ensemble draws them, to know how they move between "
                "their times. Open a store with dfbm.open_zarr. For mapped, transformed or other "
                f"paths, {REMEDY}"
            )
        origin.law.process.require_continuous_time("monitoring='continuous'")
        times = times_of(schema, label)
        drawn_times = origin.grid.times
        if len(times) < 2 or (drawn_times[nearest_places(drawn_times, times)] != times).any():
            raise ValueError(f"{refusal} at least two times, and only ones that were drawn")
        hursts = _hursts_of(schema, origin, refusal)
        roughness = cls(origin.law, times, hursts, origin.hurst_per_sample)
        roughness.local(hursts, label)
        return roughness

    def local(self, hursts: Array, label: str = "a functional") -> LocalFbm:
        """Return the fBm that paths of these H are within each step."""
        local = _local_fbm(self.law, hursts.tobytes(), self.times.tobytes())
        if local is None:
            raise ValueError(
                f"{label} with monitoring='continuous' needs a process that is fBm over short "
                f"times, which these paths of {self.law.process.label!r} are not. Draw it by "
                f"method 'exact' if you have not; or else {REMEDY}"
            )
        return local

    @property
    def takes_hurst(self) -> bool:
        """Whether the paths differ in H, so that each must come with its own."""
        return len(self.hursts) > 1

    @property
    def lengths(self) -> Array:
        """The length of each step; or of only one, if they are alike."""
        lengths = np.diff(self.times)
        return lengths[:1] if np.ptp(lengths) <= 1e-9 * lengths[0] else lengths

    @property
    def is_unsettled(self) -> bool:
        """Whether some paths are so rough that β is in doubt."""
        return bool(self.local(self.hursts).hurst.min() < LEAST_SETTLED_HURST)

    def bisected_lengths(self, tolerance: float | None) -> Array:
        """Return the length (H, step) of each step's parts, once they are within any tolerance."""
        local = self.local(self.hursts)
        lengths = np.diff(self.times)
        depths = halvings(local.deviations(lengths), local.hurst, tolerance or np.inf)
        return np.asarray(lengths * 2**-depths)

    def cautions(self, label: str, levels: Array, tolerance: float | None) -> Iterator[str]:
        """Yield the reasons why values that are corrected, or bisected so far, may be off."""
        local = self.local(self.hursts)
        times = self.times
        lengths = self.bisected_lengths(tolerance)
        deviations = local.deviations(lengths)
        remedy = "use more steps, or pass a tolerance" if tolerance is None else "lower tolerance"
        if self.is_unsettled:
            yield (
                f"below H = {LEAST_SETTLED_HURST}, no grid is fine enough to show what a path does "
                f"in continuous time. So at H = {local.hurst.min():.3g}, {label} gives only rough "
                "values: trust at most two digits, however many samples there are"
            )
        if (
            lengths.max() > _LONGEST_STEP * np.ptp(times)
            or not self._are_steps_short(local)
            or self._is_mean_steep(lengths, deviations)
        ):
            yield (
                f"a step of {lengths.max():.3g} is too long for {label} to correct for it, so "
                f"its values may be off: {remedy}"
            )
        reaches = _NEAR * (beta(local.hurst) * deviations).max(axis=0)
        for time, value, noise in chain.from_iterable(self._known_values()):
            reach = reaches[self._step_at(time)]
            distances = np.abs(levels - value)
            is_near = (distances < reach) & ((distances > 0) | (time > times[0]))
            if noise < reach and is_near.any():
                yield (
                    f"the level {levels[is_near][0]:g} is too near the paths' value {value:g} at "
                    f"t = {time_text(time)} for the continuity correction, which needs a distance "
                    f"of {reach:.2g} there. So {label} may be off by a percent or more: {remedy}"
                )
                break
        if self._misses_start(local, levels):
            yield (
                f"{label} watches the paths only from their first time, {times[0]:g}. To watch "
                "them from their start, put 0 among the times"
            )

    def _step_at(self, time: float) -> int:
        """Return the step that begins at this time or next after it; or else the last."""
        return min(int(self.times.searchsorted(time)), len(self.times) - 2)

    def _known_values(self) -> list[list[_KnownValue]]:
        """Return the known values of each component in order, while the paths are watched."""
        given = self.law.given
        has_start = not self.law.process.random_start and not (given and given.times[0] == 0)
        start = [_KnownValue(0.0, 0.0, 0.0)] if has_start else []
        components = [start]
        if given:
            noise = np.broadcast_to(given.noise, given.times.shape)
            components = [
                [*start, *map(_KnownValue, given.times, own, noise)] for own in given.values
            ]
        first, last = self.times[[0, -1]]
        return [[each for each in known if first <= each.time <= last] for known in components]

    def _is_mean_steep(self, lengths: Array, deviations: Array) -> bool:
        """Return whether known values draw a path further in a step than it strays by itself."""
        for known in self._known_values():
            for earlier, later in pairwise(known):
                rise = abs(later.value - earlier.value) - _SURE * (earlier.noise + later.noise)
                step = self._step_at(earlier.time)
                steps = np.maximum((later.time - earlier.time) / lengths[:, step], 1)
                if (rise / steps > _STEEPEST * deviations[:, step]).any():
                    return True
        return False

    def _misses_start(self, local: LocalFbm, levels: Array) -> bool:
        """Return whether the times seem meant to cover the start at 0, and leave out too much."""
        first = self.times[0]
        if self.law.process.random_start or self.law.given:
            return False
        if not 0 < first <= 2 * np.diff(self.times).max():
            return False
        reach = _SURE * local.deviations(np.array([first]))[:, 0].max()
        return bool(first > _NOTABLE_START * np.ptp(self.times) or (np.abs(levels) < reach).any())

    def _are_steps_short(self, local: LocalFbm) -> bool:
        """Return whether the process is still like fBm over a time as long as its steps."""
        process = self.law.process
        if process.self_similar:
            return True
        lengths = np.diff(self.times)
        steps = np.union1d(thinned(len(lengths), _COMPARED_STEPS), lengths.argmax())
        of_fbm = midpoint_share(local.hurst) * local.deviations(lengths) ** 2
        for hurst, expected in zip(self.hursts.tolist(), of_fbm[:, steps], strict=True):
            variances = midpoint_variance(
                lambda s, t, hurst=hurst: process.increment_variance(hurst, s, t),  # type: ignore[misc]
                self.times[steps],
                self.times[steps + 1],
            )
            if (np.abs(variances / expected - 1) > _VARIANCE_SLACK).any():
                return False
        return True
