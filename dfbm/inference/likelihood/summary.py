"""`FitSummary`: the results of a fit, with its advice and its notes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfbm.inference.diagnostics import IF_INCREMENTS, PATHS_ALREADY
from dfbm.inference.increments import Misreading
from dfbm.inference.likelihood.advice import (
    MISFIT,
    edge_note,
    misfits,
    misreading_of,
    price_notes,
    rounding_notes,
)
from dfbm.inference.likelihood.data import FitData
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.estimators import completed, estimate
from dfbm.inference.likelihood.fitted_paths import FittedPaths, fitted_paths
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.parameters import Parameter, open_interval_note, parameters_of
from dfbm.inference.likelihood.power import not_ruled_out
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.inference.likelihood.remedies import find_period
from dfbm.inference.likelihood.tracks.advice import track_notes
from dfbm.inference.likelihood.tracks.population_tests import (
    TestedPopulation,
    tested_populations,
)
from dfbm.model import Array, Indices
from dfbm.model.formatting import counted


@dataclass(frozen=True, eq=False)
class FitSummary:
    """Everything that a fit found. `Fit`, the command and the figure all take their facts from it.

    `index` is always the position of a source: 0, unless the data have several H. What takes
    further passes over the data is worked out when it is first asked for.
    """

    data: FitData
    estimates: list[Estimate]  # one for each source
    misreadings: list[Misreading | None]  # one for each source
    hints: list[str]  # that the data are prices, or coarsely rounded
    progress: bool | None
    fingerprint: bytes  # of the data, when they were fitted

    @classmethod
    def from_data(cls, data: FitData, progress: bool | None) -> "FitSummary":
        """Fit the model that the data were opened for."""
        sources = []
        estimates = []
        misreadings = []
        hints = []
        for opened in data.sources:
            source, fitted = estimate(opened, progress)
            sources.append(source)
            estimates.append(fitted)
            misreadings.append(misreading_of(fitted, source))
            hints += price_notes(fitted, source) + rounding_notes(fitted, source)
        data = replace(data, sources=sources)
        return cls(data, estimates, misreadings, hints, progress, data.sources[0].fingerprint())

    def check_unchanged(self) -> None:
        """Refuse to read the data again if they are no longer those that were fitted."""
        if self.data.sources[0].fingerprint() != self.fingerprint:
            raise ValueError(
                "the data have changed since the fit, and were too large for it to keep a copy: "
                "fit them again"
            )

    @property
    def options(self) -> FitOptions:
        return self.data.options

    @cached_property
    def complete_estimates(self) -> list[Estimate]:
        """The estimates, with the interval of every parameter."""
        self.check_unchanged()
        pairs = zip(self.data.sources, self.estimates, strict=True)
        return [completed(source, fitted, self.progress) for source, fitted in pairs]

    @cached_property
    def parameters(self) -> list[dict[str, Parameter]]:
        """The parameters of each source, by name."""
        return [parameters_of(fitted, self.options) for fitted in self.complete_estimates]

    @cached_property
    def shared_drifts(self) -> list[Parameter]:
        """The drift of each component in the data's units, for each source that has such a one."""
        drifts = []
        for fitted in self.estimates:
            if fitted.shared_drift:
                values, stderr = np.divide(fitted.shared_drift, self.data.time_axis.unit)
                drifts.append(
                    Parameter(values, stderr, values - Z_95 * stderr, values + Z_95 * stderr)
                )
        return drifts

    @property
    def describes_diffusion(self) -> bool:
        """Whether the paths are fitted as the tracks of particles, which have an α and a D."""
        options = self.options
        are_tracks = options.by_track or len(self.data.sources[0].components) > 1
        return are_tracks and options.is_fbm and not (options.increments or options.log)

    @cached_property
    def tested_populations(self) -> list[list[TestedPopulation]]:
        """The tests of each source's tracks together, if they have parameters of their own."""
        if not self.options.by_track:
            return [[] for _ in self.estimates]
        self.check_unchanged()
        pairs = zip(self.data.sources, self.estimates, strict=True)
        return [tested_populations(*pair) for pair in pairs]

    def p_values(self, index: int) -> Array:
        """Return the p-value of the model; with `each`, that of each path or track."""
        if self.options.has_populations:
            return np.array([self.p_value_together(index)])
        p_values = self.estimates[index].p_value
        if p_values is None:
            p_values = self.complete_estimates[index].p_value
        assert p_values is not None
        return p_values

    def p_value_together(self, index: int) -> float:
        """Return the p-value of tracks that are tested in populations; NaN if none could be."""
        return min((each.p_value for each in self.tested_populations[index]), default=np.nan)

    def paths(self, index: int, numbers: Sequence[int] | Indices) -> Iterator[FittedPaths]:
        """Yield those of some paths that were fitted, in groups that share their times and law."""
        self.check_unchanged()
        return fitted_paths(self.data.sources[index], self.estimates[index], numbers)

    @cached_property
    def left_out(self) -> Counter[str]:
        """The number of paths that were left out, by the cause."""
        return sum((each.counts.left_out for each in self.estimates), Counter())

    @property
    def path_count(self) -> int:
        """The number of paths that were fitted."""
        return self.data.labels.size - self.left_out.total()

    @property
    def track_count(self) -> int:
        """The number of tracks that were fitted, if a track's paths were taken together."""
        size = len(self.data.sources[0].components)
        return sum(len(np.unique(each.fitted_paths // size)) for each in self.estimates)

    @property
    def step_count(self) -> int:
        """The number of steps that were fitted, in all the paths."""
        return sum(each.counts.steps for each in self.estimates)

    # Advice

    @cached_property
    def misfits(self) -> list[list[str]]:
        """The next steps for a model that fails its test, in words, for each source."""
        self.check_unchanged()
        return [self._misfits_of(index) for index in range(len(self.estimates))]

    def _misfits_of(self, index: int) -> list[str]:
        misreading = self.misreadings[index]
        dated = self.data.counts_days
        tested = self.tested_populations[index]
        if not tested:
            return misfits(self.estimates[index], self.data.sources[index], misreading, dated=dated)
        # A drift or a noise that is not shared comes first, since it may have made the populations.
        unshared = [each for each in tested if each.fails_to_share(MISFIT)]
        number, source, worst, _ = min(unshared or tested, key=lambda each: each.p_value)
        steps = misfits(worst, source, misreading, dated=dated, is_population=True)
        if unshared or not self.options.has_populations:
            return steps
        # Populations cannot differ in the parameters of another process.
        steps = [f"{step}, on its tracks alone" if "process=" in step else step for step in steps]
        return [f"in population {number}, {step}" for step in steps]

    @property
    def warnings(self) -> list[str]:
        """The notes that a script must not miss: a pooled H at an edge, or a clear misreading."""
        pairs = zip(self.estimates, self.data.sources, strict=True)
        notes = [] if self.options.is_one_pass else [edge_note(*pair) for pair in pairs]
        edge_notes = [note for note in notes if note]
        if any(advice in note for note in edge_notes for advice in (IF_INCREMENTS, PATHS_ALREADY)):
            return edge_notes
        clear = {str(item) for item in self.misreadings if item and item.is_clear}
        return edge_notes + [f"H is not to be trusted: {hint}" for hint in clear]

    @cached_property
    def notes(self) -> list[str]:
        """The hints, the notes on edges and on open intervals, and the paths that were left out."""
        notes: list[str | None] = []
        for index, fitted in enumerate(self.estimates):
            misreading = self.misreadings[index]
            is_advised = bool(self.misfits[index])  # and further advice could contradict that
            if misreading and (misreading.is_clear or not is_advised):
                notes.append(str(misreading))
            notes.append(edge_note(fitted, self.data.sources[index], with_cause=not is_advised))
            if self.options.family.limits:
                longest = fitted.counts.longest_path * self.data.time_axis.unit
                notes += open_interval_note(
                    self.parameters[index], self.options, longest, self.units
                )
            may_hide_period = fitted.pooled and not (is_advised or self.options.period)
            if may_hide_period and (period := find_period(self.data.sources[index], fitted)):
                notes.append(f"the mean seems to repeat, which biases H: try period={period:.6g}")
            notes += track_notes(fitted, self.data.sources[index])
        notes += self.hints
        for cause, count in self.left_out.items():
            paths = counted(count, "path")
            if self.options.by_track and len(self.data.sources[0].components) > 1:
                paths += ", each a coordinate of a track"
            notes.append(f"left out {paths}: {cause}")
        return [note for note in dict.fromkeys(notes) if note]

    def not_ruled_out(self, index: int) -> list[str]:
        """Return the faults that the test would often miss, if pooled paths have passed it."""
        pooled = self.estimates[index].pooled
        return not_ruled_out(pooled, self.units) if pooled and not self.misfits[index] else []

    @property
    def units(self) -> str:
        """The name of the unit of the times, in the plural."""
        return "days" if self.data.counts_days else "units of time"
