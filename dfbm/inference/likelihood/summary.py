"""The results of a fit, and the summary that puts them in words."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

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
from dfbm.inference.likelihood.estimation import Estimate, estimate, with_all_intervals
from dfbm.inference.likelihood.fitted_paths import FittedPaths, fitted_paths
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.parameters import Parameter, open_interval_note, parameters_of
from dfbm.inference.likelihood.power import not_ruled_out
from dfbm.inference.likelihood.remedies import find_period
from dfbm.model import Array, Indices
from dfbm.model.formatting import Rows, counted, percent, printable, text_table

_WEAK_EVIDENCE = 0.05  # a p-value that is worth a look
# With `each`, too many paths fail if so many would be rare even at a rate of false alarms that is
# half as large again, since the tests are approximate.
_FALSE_ALARM_RATE = 1.5 * MISFIT
_RARE = 0.02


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
        estimates = []
        misreadings = []
        hints = []
        for source in data.sources:
            fitted = estimate(source, progress)
            estimates.append(fitted)
            misreadings.append(misreading_of(fitted, source))
            hints += price_notes(fitted, source) + rounding_notes(fitted, source)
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
        return [with_all_intervals(source, fitted, self.progress) for source, fitted in pairs]

    @cached_property
    def parameters(self) -> list[dict[str, Parameter]]:
        """The parameters of each source, by name."""
        return [parameters_of(fitted, self.options) for fitted in self.complete_estimates]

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
    def step_count(self) -> int:
        """The number of steps that were fitted, in all the paths."""
        return sum(each.counts.steps for each in self.estimates)

    # Advice

    @cached_property
    def misfits(self) -> list[list[str]]:
        """The next steps for a model that fails its test, in words, for each source."""
        self.check_unchanged()
        triples = zip(self.estimates, self.data.sources, self.misreadings, strict=True)
        return [misfits(*triple, dated=self.data.counts_days) for triple in triples]

    @property
    def warnings(self) -> list[str]:
        """The notes that a script must not miss: a pooled H at an edge, or a clear misreading."""
        pairs = zip(self.estimates, self.data.sources, strict=True)
        notes = [] if self.options.each else [edge_note(*pair) for pair in pairs]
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
                    self.parameters[index], self.options, longest, self._units
                )
            may_hide_period = fitted.pooled and not (is_advised or self.options.period)
            if may_hide_period and (period := find_period(self.data.sources[index], fitted)):
                notes.append(f"the mean seems to repeat, which biases H: try period={period:.6g}")
        notes += self.hints
        for cause, count in self.left_out.items():
            notes.append(f"left out {counted(count, 'path')}: {cause}")
        return [note for note in dict.fromkeys(notes) if note]

    def not_ruled_out(self, index: int) -> list[str]:
        """Return the faults that the test would often miss, if pooled paths have passed it."""
        pooled = self.estimates[index].pooled
        return not_ruled_out(pooled, self._units) if pooled and not self.misfits[index] else []

    # Text

    def __str__(self) -> str:
        return "\n".join(filter(None, [self.body(), self.reading_line()]))

    def body(self) -> str:
        """Return the summary but for its last line. It quotes nothing from the data's files."""
        lines = [self.heading()]
        labels = self.data.labels
        for index in range(len(self.estimates)):
            if "H" in labels.dims:
                lines.append(f"At H = {labels['H'].values[index]:g} along that dimension:")
            lines.append(textwrap.indent(text_table(self._parameter_rows(index)), "  "))
            lines += self.verdict(index)
            if faults := self.not_ruled_out(index):
                lines.append(f"The data are too few to rule out {_listed(faults)}.")
        said = {step for steps in self.misfits for step in steps}
        lines += [f"Note: {note}" for note in self.notes if note not in said]
        return "\n".join(lines)

    def reading_line(self) -> str:
        """Return the last line, which says how the data were read; or "" if that is unknown."""
        return f"Read: {printable(self.data.how_read)}" if self.data.how_read else ""

    def heading(self) -> str:
        """Return the first line, which says what was fitted."""
        paths = counted(self.path_count, "path")
        if self.options.increments:
            paths = f"{paths} of increments"
        if self.options.each:
            paths = f"each of {paths}"
        if self.options.log:
            paths = f"the logarithm of {paths}"
        steps = counted(self.step_count, "step")
        if self.path_count > 1:
            steps = f"{steps} in all"
        return f"{self.options.title} fitted to {paths}, {steps}"

    def hurst_text(self, index: int) -> str:
        """Return H with its uncertainty, in words."""
        fitted = self.estimates[index]
        if not self.options.family.has_hurst:
            return "plays no part"
        if "hurst" in self.options.fixed:
            return f"{self.options.fixed['hurst']:g}, as given"
        if self.options.each:
            typical = np.nanmedian(fitted.stderr)
            return f"{_spread_text(fitted.hurst)}; a path's standard error is about {typical:.2g}"
        low, high = fitted.hurst_interval
        return _with_error(fitted.hurst[0], fitted.stderr[0], low[0], high[0], least_decimals=2)

    @property
    def _units(self) -> str:
        """The name of the unit of the times, in the plural."""
        return "days" if self.data.counts_days else "units of time"

    def _value_text(self, index: int, name: str) -> str:
        """Return a parameter with its uncertainty, or the spread of its values over the paths."""
        if name in self.options.fixed:
            return f"{self.options.fixed[name]:g}, as given"
        values = self.estimates[index].values[name]
        if self.options.each and name in self.options.family.limits:
            is_open = self.parameters[index][name].is_open
            if is_open.sum() > np.isfinite(values).sum() / 2:
                return "not fixed by most of the paths"
        if self.options.each or len(values) > 1:
            return _spread_text(values)
        value, stderr, low, high = (float(each[0]) for each in self.parameters[index][name])
        if math.isfinite(stderr):
            return _with_error(value, stderr, low, high)
        # The edge of H may open the interval of sigma or the mean, and yet leave a useful estimate.
        rate = self.options.family.rate_name
        is_too_quick = rate is not None and np.isinf(self.parameters[index][rate].high[0])
        is_arbitrary = name in self.options.family.limits or (name == "sigma" and is_too_quick)
        text = "not fixed by the data" if is_arbitrary else f"{value:.4g}"
        return f"{text}, open 95% interval {low:.3g} to {high:.3g}"

    def _parameter_rows(self, index: int) -> Rows:
        """Return a name and a text for each parameter of the model."""
        options = self.options
        unit = "a day" if self.data.counts_days else "a unit of time"
        endings = {
            "sigma": f", over {unit}" if options.is_fbm else "",
            "drift": f", in {unit}" + (" at the start" if "trend" in options.names else ""),
            "trend": f", the change of the drift in {unit}",
            "noise": "",
        }
        if options.increments:
            on = "each value" if options.noise_on_steps else "the running sum of the values"
            endings["noise"] = f", an error on {on}"
        if options.family.rate_name:
            endings[options.family.rate_name] = f", in {unit}"

        rows = [("H", self.hurst_text(index))]
        for name in options.names[1:]:
            rows.append((name, self._value_text(index, name) + endings.get(name, "")))
        if options.period:
            harmonics = counted(self.data.sources[index].preprocessor.mean.harmonics, "harmonic")
            rows.append(("period", f"{options.period:g}, as given, with {harmonics}"))
        if options.exposure:
            rows.append(("exposure", f"{options.exposure:g}, as given"))
        return rows

    def verdict(self, index: int) -> list[str]:
        """Return a line that says whether the model fits, and one for each next step."""
        p_values = self.estimates[index].p_value
        misreading = self.misreadings[index]
        if self.options.each:
            return [_verdict_on_each(p_values, misreading)]
        text = f"p-value {p_value_text(p_values[0])}"
        if steps := self.misfits[index]:
            subject = "the intervals" if "hurst" in self.options.fixed else "H and its interval"
            first = f"The model does not fit ({text}), so {subject} may mislead:"
            return [first] + [f"- {step}" for step in steps]
        if p_values[0] < _WEAK_EVIDENCE:
            return [f"Weak evidence against the model ({text}): look at the plot."]
        return [_passed(f" ({text})", misreading)]


def p_value_text(p_value: float) -> str:
    return f"{p_value:.2g}" if p_value >= 1e-12 else "below 1e-12"


def _listed(items: list[str]) -> str:
    """Return some phrases as alternatives in a sentence."""
    return ", ".join(items[:-1]) + ", or " + items[-1] if len(items) > 1 else items[0]


def _with_error(
    value: float, stderr: float, low: float, high: float, least_decimals: int = 0
) -> str:
    """Return a value, its error and its interval, to two digits of the error."""
    decimals = max(least_decimals, 1 - math.floor(math.log10(max(stderr, 1e-300))))
    size = max(abs(low), abs(high))
    if 0 < low < stderr:  # a lopsided interval
        decimals = max(decimals, -math.floor(math.log10(low)))
    if 1e-4 <= size < 1e7 or least_decimals:
        numbers = [f"{x:.{min(decimals, 12)}f}" for x in (value, stderr, low, high)]
    else:
        digits = max(1, math.floor(math.log10(size / stderr)) + 1)
        numbers = [
            f"{value:.{digits}e}",
            f"{stderr:.1e}",
            f"{low:.{digits}e}",
            f"{high:.{digits}e}",
        ]
    return "{} ± {}, 95% interval {} to {}".format(*numbers)


def _spread_text(values: Array) -> str:
    """Describe the values of many paths by their median and their range."""
    low, median, high = np.nanquantile(values, [0.05, 0.5, 0.95])
    return f"{median:.3g} (the median; nine in ten from {low:.3g} to {high:.3g})"


def _verdict_on_each(p_values: Array, misreading: Misreading | None) -> str:
    """Say whether more paths fail their test than chance explains."""
    count = int(np.isfinite(p_values).sum())
    failed = int((p_values < MISFIT).sum())
    text = f"{failed:,} of {counted(count, 'path')} have a p-value below {MISFIT:g}"
    if failed and bdtrc(failed - 1, count, _FALSE_ALARM_RATE) < _RARE:
        return f"The model does not fit them all: {text}. Fit those alone to see why."
    return _passed(f": {text}, as about {percent(MISFIT)} do by chance", misreading)


def _passed(evidence: str, misreading: Misreading | None) -> str:
    """Say that the tests were passed, which means little if the data were misread."""
    if not misreading:
        return f"No sign against the model{evidence}."
    other = "paths already" if misreading.increments else "increments"
    if misreading.is_clear:
        return f"The data look like {other}, so H may mislead, though the tests pass{evidence}."
    return f"No sign against the model{evidence}, unless the data are {other}."
