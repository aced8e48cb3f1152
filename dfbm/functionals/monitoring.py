"""`Monitoring`: the options `monitoring` and `tolerance`, and the `Monitor` that they ask for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.functionals.bisection import BisectingMonitor
from dfbm.functionals.grid_check import GridCheck, caution, note, varied_kind
from dfbm.functionals.monitor import (
    CorrectedMonitor,
    GridMonitor,
    Monitor,
    Paths,
    ShiftingMonitor,
    coarser_stride,
)
from dfbm.functionals.operation import SAMPLE, START, Inputs, times_of
from dfbm.functionals.roughness import Roughness
from dfbm.model import AnyArray, Array
from dfbm.model.arguments import check_choice, check_real
from dfbm.sampling.outputs import HURST, Schema

CONTINUOUS = "continuous"
DISCRETE = "discrete"
_COMPARED_STRIDE = 8
_SURELY_FINE = 2.0**-16  # of the whole time: steps on which the correction leaves nothing to see

# The field of `Paths` that each input fills, after the paths themselves.
_FIELDS = {START: "start", HURST.name: "hurst", SAMPLE: "sample", "component": "component"}


class MonitorWithInputs(NamedTuple):
    """A monitor, and the inputs that it needs beside the paths."""

    monitor: Monitor
    inputs: Inputs


@dataclass(frozen=True)
class Monitoring:
    """The checked options of a functional that looks for an extreme or a passage."""

    monitoring: str | None = None
    tolerance: float | None = None

    @classmethod
    def from_arguments(cls, monitoring: object, tolerance: object) -> Self:
        if monitoring is not None:
            monitoring = check_choice("monitoring", monitoring, (CONTINUOUS, DISCRETE))
        if tolerance is None:
            return cls(monitoring)
        if monitoring != CONTINUOUS:
            raise ValueError(
                "tolerance says how far a path is bisected between its times, so it needs "
                "monitoring='continuous'"
            )
        return cls(CONTINUOUS, check_real("tolerance", tolerance, 0))

    def watch(self, schema: Schema, name: str, levels: Array) -> MonitorWithInputs:
        """Return how to watch paths with these labels, and give the cautions; or refuse them."""
        if self.monitoring == CONTINUOUS:
            return self._continuous(schema, name, levels)
        times = times_of(schema, name)
        has_whole_times = schema.origin is not None and schema.origin.law.process.whole_times
        if self.monitoring is None and not has_whole_times:  # which hide nothing between them
            note(GridCheck.UNSET)
            if varied_kind() is GridCheck.UNSET:
                with suppress(ValueError):
                    return _corrected(Roughness.of(schema, name))
                return MonitorWithInputs(GridMonitor(times, _COMPARED_STRIDE), {})
        return MonitorWithInputs(GridMonitor(times), {})

    def _continuous(self, schema: Schema, name: str, levels: Array) -> MonitorWithInputs:
        roughness = Roughness.of(schema, name)
        if self.tolerance is None:
            note(GridCheck.BETA)
            note(GridCheck.COARSER)
            watch = _corrected(roughness)
        else:
            watch = _bisected(schema, roughness, self.tolerance)
        for message in roughness.cautions(name, levels, self.tolerance):
            caution(message)
        return watch


def _hurst_input(roughness: Roughness) -> Inputs:
    return {HURST.name: ()} if roughness.takes_hurst else {}


def _corrected(roughness: Roughness) -> MonitorWithInputs:
    return MonitorWithInputs(
        CorrectedMonitor(roughness, varied=varied_kind()), _hurst_input(roughness)
    )


def _bisected(schema: Schema, roughness: Roughness, tolerance: float) -> MonitorWithInputs:
    """Return the watch by bisection. A search is costly, so it is checked only where it must be."""
    varied = varied_kind()
    if roughness.is_unsettled:
        note(GridCheck.BETA)
    finest = roughness.bisected_lengths(tolerance)
    if finest.max() > _SURELY_FINE * np.ptp(roughness.times):
        note(GridCheck.COARSER)
        if varied is GridCheck.COARSER:
            hurst = float(roughness.hursts[-1])
            if finest.max() * coarser_stride(hurst) > roughness.lengths.max():
                return _corrected(roughness)  # the coarser steps are longer than the grid's own
            tolerance *= coarser_stride(hurst) ** hurst
    monitor = BisectingMonitor(roughness, tolerance, is_beta_varied=varied is GridCheck.BETA)
    return MonitorWithInputs(
        monitor, _hurst_input(roughness) | _numbers_of_paths(schema, roughness)
    )


def _numbers_of_paths(schema: Schema, roughness: Roughness) -> Inputs:
    """Return the inputs that say which sample and component each path is."""
    names = [SAMPLE, "component"] if roughness.law.components else [SAMPLE]
    for name in names:
        if name in schema.outputs:
            is_numbered = np.dtype(schema.outputs[name].dtype).kind in "iu"
        else:
            is_numbered = name in schema.coords
        if not is_numbered:
            raise ValueError(
                f"tolerance draws each path's midpoints by its number: keep the coordinate {name!r}"
            )
    return dict.fromkeys(names, ())


@dataclass(frozen=True, eq=False)
class PathsAdapter:
    """An operation's function, which passes its arrays on as `Paths`."""

    function: Callable[[Paths], AnyArray]
    inputs: tuple[str, ...]  # the names of the arrays after the first

    def __call__(self, values: Array, *arrays: Array, seed: int = 0) -> AnyArray:
        fields: dict[str, Any] = {
            _FIELDS[name]: array for name, array in zip(self.inputs, arrays, strict=True)
        }
        return self.function(Paths(values, **fields, seed=seed))


@dataclass(frozen=True, eq=False)
class Passages:
    """Gives the first times at which paths reach some levels, or only whether they do."""

    watch: MonitorWithInputs
    levels: Array
    as_events: bool

    def __call__(self, paths: Paths) -> AnyArray:
        monitor = self.watch.monitor
        find = monitor.crossings if self.as_events else monitor.passages
        return self.values(find(paths, self.levels))

    def values(self, times: Array) -> AnyArray:
        """Return the functional's values for these times of passage."""
        if not self.as_events:
            return times
        if np.isnan(times).any():
            raise ValueError(
                "crosses cannot say true or false for a path that has a gap (NaN) before it "
                "reaches the level: fill the gaps, or use first_passage, which gives NaN for such "
                "a path"
            )
        is_reached: AnyArray = np.isfinite(times)
        return is_reached

    def stopping_rule(self, schema: Schema) -> "_PassageStoppingRule | None":
        """Return the way to find the same values from the beginnings of paths, if there is one."""
        monitor = self.watch.monitor
        start = schema.coords[START].values if START in schema.coords else None
        if not isinstance(monitor, ShiftingMonitor) or np.ndim(start):  # type: ignore[arg-type]
            return None
        return _PassageStoppingRule(self, monitor, None if start is None else float(start))


@dataclass(frozen=True, eq=False)
class _PassageStoppingRule:
    """The `StoppingRule` of a passage."""

    whole: Passages
    monitor: ShiftingMonitor
    start: float | None  # of all paths, before their first time

    @property
    def levels(self) -> int:
        return len(self.whole.levels)

    def passages(self, hurst: float, firsts: Array, column: int, piece: Array) -> Array:
        starts = (
            np.ascontiguousarray(firsts) if self.start is None else np.full(len(piece), self.start)
        )
        hursts = np.full(len(piece), hurst) if HURST.name in self.whole.watch.inputs else None
        return self.monitor.passages_from(column, Paths(piece, starts, hursts), self.whole.levels)

    def values(self, passages: Array) -> AnyArray:
        return self.whole.values(passages)
