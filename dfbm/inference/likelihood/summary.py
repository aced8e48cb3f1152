"""The results of a fit in the data's units, and the summary that puts them in words."""

import math
import textwrap
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from dfbm.inference.increments import Misreading
from dfbm.inference.likelihood.advice import MISFIT, edge_note, misfits
from dfbm.inference.likelihood.data import FitData, FitOptions
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.forecast import Parameters
from dfbm.linalg.regression import StepGroup
from dfbm.model import Array
from dfbm.model.formatting import Rows, counted, percent, printable, text_table

_WEAK_EVIDENCE = 0.05  # a p-value that is worth a look
# With `each`, too many paths fail if so many would be rare even at a rate of false alarms that is
# half as large again, since the tests are approximate.
_FALSE_ALARM_RATE = 1.5 * MISFIT
_RARE = 0.02


@dataclass(frozen=True, eq=False)
class FitSummary:
    """Everything that a fit found. `Fit`, the command and the figure all take their facts from it.

    `index` is always the position of a source: 0, unless the data have several H.
    """

    data: FitData
    options: FitOptions
    estimates: list[Estimate]  # one for each source
    misreadings: list[Misreading | None]  # one for each source
    hints: list[str]  # that the data are prices, or coarsely rounded

    def values(self, name: str) -> Array:
        """Return a result in the data's units, with the axes (source, path).

        The second axis has a single entry if the paths share the result.
        """
        unit = self.data.time_axis.unit
        return np.array([_in_data_units(estimate, name, unit) for estimate in self.estimates])

    def parameters(self, index: int, path: int) -> Parameters:
        """Return the fitted model of one path. It has NaN if the path was left out."""
        fitted = {name: float(values[index, path]) for name, values in self._per_path.items()}
        return Parameters(exposure=self.options.exposure, **fitted)

    @cached_property
    def _per_path(self) -> dict[str, Array]:
        names = "hurst", "sigma", "drift", "noise"
        arrays = np.broadcast_arrays(*[self.values(name) for name in names])
        return dict(zip(names, arrays, strict=True))

    def residuals(self, path: int) -> tuple[Array, Array]:
        """Return the times at which the steps of a path end, and their residuals over σ.

        The path is one of the first source.
        """
        source = self.data.sources[0]
        estimate = self.estimates[0]
        entry = path if self.options.each else 0
        ((places, values),) = source.paths([path])
        ticks, steps, _ = source.preprocessor.steps(values[None], places)
        group = StepGroup(
            times=ticks - ticks[0],
            steps=np.nan_to_num(steps),
            missing=np.isnan(steps[0]),
            positions=np.array([path]),
        )
        batch = source.preprocessor.batch([group])
        (residuals,), _ = next(batch.residuals(estimate.hurst[entry], estimate.nugget[entry]))
        ends = ticks[1:][group.observed][-len(residuals) :]  # a drift uses up the first step
        return source.time_axis.time_of(ends), residuals / np.sqrt(estimate.variance[entry])

    @cached_property
    def left_out(self) -> Counter[str]:
        """The number of paths that were left out, by the cause."""
        return sum((estimate.left_out for estimate in self.estimates), Counter())

    @property
    def path_count(self) -> int:
        """The number of paths that were fitted."""
        return self.data.labels.size - self.left_out.total()

    @property
    def step_count(self) -> int:
        """The number of steps that were fitted, in all the paths."""
        return sum(estimate.steps for estimate in self.estimates)

    @cached_property
    def misfits(self) -> list[list[str]]:
        """The ways in which the model fails, in words, for each source."""
        dated = self.data.counts_days
        return [misfits(estimate, self.options, dated) for estimate in self.estimates]

    @property
    def edge_notes(self) -> list[str]:
        """A note for each source that has an H at the edge of (0, 1)."""
        notes = [edge_note(estimate, self.options) for estimate in self.estimates]
        return [note for note in notes if note]

    @property
    def warnings(self) -> list[str]:
        """The notes that a script must not miss: a pooled H at an edge, or a clear misreading."""
        edge_notes = [] if self.options.each else self.edge_notes
        if any("increments=True" in note for note in edge_notes):
            return edge_notes
        clear = {str(item) for item in self.misreadings if item and item.is_clear}
        return edge_notes + [f"H is not to be trusted: {hint}" for hint in clear]

    @property
    def notes(self) -> list[str]:
        """The hints, the notes on edges and the counts of paths that were left out, each once."""
        misreadings = [str(misreading) for misreading in self.misreadings if misreading]
        notes = list(dict.fromkeys(misreadings + self.hints + self.edge_notes))
        for cause, count in self.left_out.items():
            notes.append(f"left out {counted(count, 'path')}: {cause}")
        return notes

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
        lines += [f"Note: {note}" for note in self.notes]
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
        return f"fBm fitted to {paths}, {steps}"

    def hurst_text(self, index: int) -> str:
        """Return H with its uncertainty, in words."""
        estimate = self.estimates[index]
        if self.options.each:
            typical = np.nanmedian(estimate.stderr)
            return f"{_spread_text(estimate.hurst)}; a path's standard error is about {typical:.2g}"
        stderr = float(estimate.stderr[0])
        decimals = max(2, 1 - math.floor(math.log10(max(stderr, 1e-9))))  # two digits of the error
        return (
            f"{estimate.hurst[0]:.{decimals}f} ± {stderr:.{decimals}f}, "
            f"95% interval {estimate.low[0]:.{decimals}f} to {estimate.high[0]:.{decimals}f}"
        )

    def _parameter_rows(self, index: int) -> Rows:
        """Return a name and a text for each parameter of the model."""

        def text(name: str) -> str:
            values = self.values(name)[index]
            return f"{values[0]:.4g}" if len(values) == 1 else _spread_text(values)

        unit = "a day" if self.data.counts_days else "a unit of time"
        rows = [("H", self.hurst_text(index)), ("sigma", f"{text('sigma')}, over {unit}")]
        if self.options.drift:
            rows.append(("drift", f"{text('drift')}, in {unit}"))
        if self.options.noise:
            rows.append(("noise", text("noise")))
        if self.options.exposure:
            rows.append(("exposure", f"{self.options.exposure:g}, as given"))
        return rows

    def verdict(self, index: int) -> list[str]:
        """Return a line that says whether the model fits, and one for each way that it fails."""
        p_values = self.estimates[index].p_value
        misreading = self.misreadings[index]
        if self.options.each:
            return [_verdict_on_each(p_values, misreading)]
        p_value = p_values[0]
        text = f"p-value {p_value:.2g}" if p_value >= 1e-12 else "p-value below 1e-12"
        if causes := self.misfits[index]:
            first = f"The model does not fit ({text}), so H and its interval may mislead:"
            return [first] + [f"- {cause}" for cause in causes]
        if p_value < _WEAK_EVIDENCE:
            return [f"Weak evidence against the model ({text}): look at the plot."]
        return [_passed(f" ({text})", misreading)]


def _in_data_units(estimate: Estimate, name: str, tick: float) -> Array:
    """Return one result, such as "sigma", in the units of data whose tick has this length."""
    if name == "sigma":
        return np.asarray(np.sqrt(estimate.variance) / tick**estimate.hurst)
    if name == "noise":
        return np.sqrt(estimate.variance * estimate.nugget)
    if name == "drift":
        return estimate.slope / tick
    return np.asarray(getattr(estimate, name))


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
    return _passed(f": {text}, as about {percent(MISFIT)} of fBm's do", misreading)


def _passed(evidence: str, misreading: Misreading | None) -> str:
    """Say that the tests were passed, which means little if the data were misread."""
    if not misreading:
        return f"No sign against the model{evidence}."
    other = "paths already" if misreading.increments else "increments"
    if misreading.is_clear:
        return f"The data look like {other}, so H may mislead, though the tests pass{evidence}."
    return f"No sign against the model{evidence}, unless the data are {other}."
