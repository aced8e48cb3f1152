"""`Roughness`: how far some paths stray between their times, and when that is too far to correct.

It is known only for paths that are as dfbm drew them, since their law says it and their values do
not: twice a path, or its exponential, strays otherwise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from dfbm.functionals.operation import dims_of, times_of
from dfbm.laws.continuity import (
    LEAST_SETTLED_HURST,
    LocalFbm,
    beta,
    midpoint_share,
    midpoint_variance,
)
from dfbm.laws.law import Law
from dfbm.model import Array
from dfbm.model.formatting import time_text
from dfbm.model.grid import nearest_places, thinned
from dfbm.sampling.outputs import HURST, Schema

REMEDY = "leave monitoring unset, and pass extrapolate=True to dfbm.expectation"
_NEAR = 2  # shifts, within which the correction fails for a level beside a known value
_LONGEST_STEP = 0.13  # of the whole time, so that 8 even steps pass
_VARIANCE_SLACK = 0.25  # by which a step's midpoint may stray otherwise than fBm's
_COMPARED_STEPS = 64
_NOTABLE_START = 0.01  # of the whole time, that a grid leaves out before its first time


@lru_cache(maxsize=8)
def _local_fbm(law: Law, hursts: bytes, times: bytes) -> LocalFbm | None:
    return law.local_fbm(np.frombuffer(hursts), np.frombuffer(times))


@dataclass(frozen=True, eq=False)
class Roughness:
    """The law of some paths, with their times and their H."""

    law: Law
    times: Array
    hursts: Array  # that the paths have, in order; or the two bounds, if each sample has its own
    hurst_per_sample: bool
    takes_hurst: bool  # the paths differ in H, so each must come with its own

    @classmethod
    def of(cls, schema: Schema, label: str) -> Self:
        """Return the roughness of the paths that have these labels, or refuse if it is unknown."""
        refusal = f"{label} with monitoring='continuous' needs"
        origin = schema.origin
        if origin is None:
            raise ValueError(
                f"{refusal} paths just as an Ensemble draws them, to know how they move between "
                f"their times. For mapped, transformed or other paths, {REMEDY}"
            )
        times = times_of(schema, label)
        drawn_times = origin.grid.times
        if len(times) < 2 or (drawn_times[nearest_places(drawn_times, times)] != times).any():
            raise ValueError(f"{refusal} at least two times, and only ones that were drawn")
        hursts = np.unique(origin.law.hursts)
        has_hurst = HURST.name in schema.outputs or HURST.name in schema.coords
        changes_with_time = has_hurst and "t" in dims_of(schema, HURST.name)
        if changes_with_time:  # the law knows it at each time
            hursts = hursts[:1]
        elif origin.hurst_per_sample:
            hursts = np.unique(hursts[[0, -1]])
        elif len(hursts) > 1 and HURST.name in schema.coords:
            labels = np.unique(schema.coords[HURST.name].values)
            has_hurst = labels.dtype.kind == "f" and bool(np.isin(labels, hursts).all())
            hursts = labels if has_hurst else hursts
        if len(hursts) > 1 and not has_hurst:
            raise ValueError(f"{refusal} each path's H: keep the coordinate H as it was drawn")
        roughness = cls(origin.law, times, hursts, origin.hurst_per_sample, len(hursts) > 1)
        roughness.local(hursts, label)
        return roughness

    def local(self, hursts: Array, label: str = "a functional") -> LocalFbm:
        """Return the fBm that paths of these H are within each step."""
        local = _local_fbm(self.law, hursts.tobytes(), self.times.tobytes())
        if local is None:
            raise ValueError(
                f"{label} with monitoring='continuous' needs a process that is fBm over short "
                f"times, drawn by method 'exact', which these paths of {self.law.process.label!r} "
                f"are not: {REMEDY}"
            )
        return local

    @property
    def lengths(self) -> Array:
        """The length of each step; or of only one, if they are alike."""
        lengths = np.diff(self.times)
        return lengths[:1] if np.ptp(lengths) <= 1e-9 * lengths[0] else lengths

    @property
    def is_unsettled(self) -> bool:
        """Whether some paths are so rough that β is in doubt."""
        return bool(self.local(self.hursts).hurst.min() < LEAST_SETTLED_HURST)

    def cautions(self, label: str, levels: Array, tolerance: float | None) -> Iterator[str]:
        """Yield the reasons why values that are corrected, or bisected so far, may be off."""
        local = self.local(self.hursts)
        times = self.times
        lengths = np.diff(times)
        span = times[-1] - times[0]
        if self.is_unsettled:
            yield (
                f"below H = {LEAST_SETTLED_HURST}, no grid is fine enough to show what a path does "
                f"in continuous time. So at H = {local.hurst.min():.3g}, {label} gives only rough "
                "values: trust at most two digits, however many samples there are"
            )
        deviations = local.deviations(lengths)
        if tolerance is None:
            if lengths.max() > _LONGEST_STEP * span or not self._are_steps_short(local):
                yield (
                    f"a step of {lengths.max():.3g} is too long for {label} to correct for it, so "
                    "its values may be off: use more steps"
                )
        else:
            deviations = np.minimum(deviations, tolerance)
        remedy = "use more steps, or pass a tolerance" if tolerance is None else "lower tolerance"
        reaches = _NEAR * (beta(local.hurst) * deviations).max(axis=0)
        for time, value in self._known_values():
            step = min(max(int(times.searchsorted(time)), 0), len(lengths) - 1)
            distances = np.abs(levels - value)
            is_near = (distances < reaches[step]) & ((distances > 0) | (time > times[0]))
            if is_near.any():
                yield (
                    f"the level {levels[is_near][0]:g} is too near the paths' value {value:g} at "
                    f"t = {time_text(time)} for the continuity correction, which needs a distance "
                    f"of {reaches[step]:.2g} there. So {label} may be off by a percent or more: "
                    f"{remedy}"
                )
                break
        leaves_out_start = _NOTABLE_START * span < times[0] <= 2 * lengths.max()
        if leaves_out_start and not (self.law.process.random_start or self.law.given):
            yield (
                f"{label} watches the paths only from their first time, {times[0]:g}. To watch "
                "them from their start, put 0 among the times"
            )

    def _known_values(self) -> list[tuple[float, float]]:
        """Return the times and the values that all samples share, while the paths are watched."""
        known = [] if self.law.process.random_start else [(0.0, 0.0)]
        if given := self.law.given:
            is_exact = given.noise == 0
            known = [] if given.times[0] == 0 else known
            for values in given.values:
                known += zip(given.times[is_exact], values[is_exact], strict=True)
        return [(time, value) for time, value in known if self.times[0] <= time <= self.times[-1]]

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
