"""The summary of a fit in words, as `print` and the command show it."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from dfbm.inference.increments import Misreading
from dfbm.inference.likelihood.advice import MISFIT
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.parameters import diffusion_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.model import Array
from dfbm.model.formatting import Rows, counted, percent, printable, text_table

_WEAK_EVIDENCE = 0.05  # a p-value that is worth a look
# With `each`, too many paths fail if so many would be rare even at a rate of false alarms that is
# half as large again, since the tests are approximate.
_FALSE_ALARM_RATE = 1.5 * MISFIT
_RARE = 0.02
_OF_A_POPULATION = ("fraction", "hurst", "sigma", "alpha", "D")


@dataclass(frozen=True, eq=False)
class FitText:
    """The lines of a summary. `index` is the position of a source, as in `FitSummary`."""

    summary: FitSummary

    @property
    def options(self) -> FitOptions:
        return self.summary.options

    def __str__(self) -> str:
        return "\n".join(filter(None, [self.body(), self.reading_line()]))

    def body(self) -> str:
        """Return the summary but for its last line. It quotes nothing from the data's files."""
        summary = self.summary
        lines = [self.heading()]
        labels = summary.data.labels
        for index in range(len(summary.estimates)):
            if "H" in labels.dims:
                lines.append(f"At H = {labels['H'].values[index]:g} along that dimension:")
            lines += self._tables(index)
            lines += self.verdict(index)
            if faults := summary.not_ruled_out(index):
                lines.append(f"The data are too few to rule out {_listed(faults)}.")
        return "\n".join(lines + [f"Note: {note}" for note in summary.notes])

    def reading_line(self) -> str:
        """Return the last line, which says how the data were read; or "" if that is unknown."""
        how_read = self.summary.data.how_read
        return f"Read: {printable(how_read)}" if how_read else ""

    def heading(self) -> str:
        """Return the first line, which says what was fitted."""
        summary = self.summary
        options = self.options
        paths = counted(summary.path_count, "path")
        if options.by_track:
            paths = counted(summary.track_count, "track")
        if options.increments:
            paths = f"{paths} of increments"
        if options.each:
            paths = f"each of {paths}"
        if options.log:
            paths = f"the logarithm of {paths}"
        if options.has_populations:
            paths = f"{paths} as {counted(len(summary.estimates[0].hurst), 'population')}"
        steps = counted(summary.step_count, "step")
        if summary.path_count > 1:
            steps = f"{steps} in all"
        return f"{options.title} fitted to {paths}, {steps}"

    def hurst_text(self, index: int, entry: int = 0) -> str:
        """Return H with its uncertainty, in words. `entry` is the number of a population."""
        fitted = self.summary.estimates[index]
        options = self.options
        if not options.family.has_hurst:
            return "plays no part"
        if "hurst" in options.fixed:
            return f"{options.fixed['hurst']:g}, as given"
        if self._has_many_fits(index):
            typical = (
                f"a {options.subject}'s standard error is about {np.nanmedian(fitted.stderr):.2g}"
            )
            return f"{_spread_text(fitted.hurst)}; {typical}"
        low, high = fitted.hurst_interval
        error = fitted.stderr[entry]
        return with_error(fitted.hurst[entry], error, low[entry], high[entry], least_decimals=2)

    def verdict(self, index: int) -> list[str]:
        """Return a line that says whether the model fits, and one for each next step."""
        summary = self.summary
        p_values = summary.p_values(index)
        misreading = summary.misreadings[index]
        steps = summary.misfits[index]
        if self._has_many_fits(index) and not steps:
            return [_verdict_on_each(p_values, self.options.subject, misreading)]
        p_value = summary.p_value_together(index) if self.options.each else p_values[0]
        text = f"p-value {p_value_text(p_value)}"
        if steps:
            tracks = " the tracks together" if self._has_many_fits(index) else ""
            subject = "the intervals" if "hurst" in self.options.fixed else "H and its interval"
            first = f"The model does not fit{tracks} ({text}), so {subject} may mislead:"
            return [first] + [f"- {step}" for step in steps]
        if math.isnan(p_value):
            return ["The populations are too small to test the model."]
        if p_value < _WEAK_EVIDENCE:
            return [f"Weak evidence against the model ({text}): look at the plot."]
        return [_passed(f" ({text})", misreading)]

    def _has_many_fits(self, index: int) -> bool:
        """Return whether the parameters are summarised by their spread. One track's are not."""
        is_one_track = self.options.each_track and len(self.summary.estimates[index].hurst) == 1
        return self.options.each and not is_one_track

    # The parameters

    def _tables(self, index: int) -> list[str]:
        """Return the table of the parameters; or one for each population, and one for the rest."""
        options = self.options
        names = options.names
        if self.summary.describes_diffusion:
            after_sigma = names.index("sigma") + 1
            names[after_sigma:after_sigma] = ["alpha", "D"]
        lines = []
        if options.has_populations:
            own = ["fraction", *(name for name in names if name in _OF_A_POPULATION)]
            for entry in range(len(self.summary.estimates[index].hurst)):
                lines += [f"Population {entry}:", _indented(self._rows(index, own, entry))]
            names = [name for name in names if name not in own]
        rows = self._rows(index, names, 0)
        if options.period:
            mean = self.summary.data.sources[index].preprocessor.mean
            harmonics = counted(mean.harmonics, "harmonic")
            rows.append(("period", f"{options.period:g}, as given, with {harmonics}"))
        if options.exposure:
            rows.append(("exposure", f"{options.exposure:g}, as given"))
        if rows and lines:
            lines.append("All populations:")
        return [*lines, _indented(rows)] if rows else lines

    def _rows(self, index: int, names: list[str], entry: int) -> Rows:
        """Return a name and a text for each of some parameters."""
        options = self.options
        unit = "a day" if self.summary.data.counts_days else "a unit of time"
        endings = {
            "sigma": f", over {unit}" if options.is_fbm else "",
            "D": ", in MSD = 2 D t^alpha for each coordinate",
            "drift": f", in {unit}" + (" at the start" if "trend" in options.names else ""),
            "trend": f", the change of the drift in {unit}",
            "noise": ", for all tracks" if options.each_track else "",
        }
        if options.increments:
            on = "each value" if options.noise_on_steps else "the running sum of the values"
            endings["noise"] += f", an error on {on}"
        if options.family.rate_name:
            endings[options.family.rate_name] = f", in {unit}"

        rows = []
        for name in names:
            if name == "hurst":
                rows.append(("H", self.hurst_text(index, entry)))
            elif name == "drift" and options.shared_drift:
                rows += [
                    (label, text + endings[name]) for label, text in self._shared_drifts(index)
                ]
            else:
                rows.append((name, self._value_text(index, name, entry) + endings.get(name, "")))
        return rows

    def _shared_drifts(self, index: int) -> Rows:
        """Return the drift of each component. Names from a file are shown only as x, y or z."""
        drift = self.summary.shared_drifts[index]
        axes = self.summary.data.sources[index].components.axes
        rows = []
        for number, axis in enumerate(axes):
            label = f"drift {axis}" if len(axes) > 1 else "drift"
            if np.isfinite(drift.estimate[number]):
                rows.append((label, with_error(*(each[number] for each in drift)) + ", shared"))
        return rows

    def _value_text(self, index: int, name: str, entry: int) -> str:
        """Return a parameter with its uncertainty, or the spread of its values over the paths."""
        summary = self.summary
        options = self.options
        if name in options.fixed:
            return f"{options.fixed[name]:g}, as given"
        if name == "alpha" and "hurst" in options.fixed:
            return f"{2 * options.fixed['hurst']:g}"
        estimate = summary.estimates[index]
        if name in ("drift", "trend") and summary.data.sources[index].count > 1:
            return _spread_text(estimate.values[name])
        if name == "noise" and options.each_track:
            entry = int(np.isfinite(estimate.hurst).argmax())
        elif self._has_many_fits(index):
            return self._each_text(index, name)

        parameters = summary.parameters[index]
        parameter = (diffusion_of(parameters) | parameters)[name]
        value, stderr, low, high = (float(each[entry]) for each in parameter)
        if math.isnan(low) or low == high:
            return f"{value:.4g}"
        if math.isfinite(stderr):
            return with_error(value, stderr, low, high)
        # The edge of H may open the interval of sigma or the mean, and yet leave a useful estimate.
        rate = options.family.rate_name
        is_too_quick = rate is not None and np.isinf(parameters[rate].high[0])
        is_arbitrary = name in options.family.limits or (name == "sigma" and is_too_quick)
        text = "not fixed by the data" if is_arbitrary else f"{value:.4g}"
        return f"{text}, open 95% interval {low:.3g} to {high:.3g}"

    def _each_text(self, index: int, name: str) -> str:
        """Return how a parameter varies over paths or tracks that were fitted alone."""
        values = self.summary.estimates[index].values
        if name in self.options.family.limits:
            is_open = self.summary.parameters[index][name].is_open
            if is_open.sum() > np.isfinite(values[name]).sum() / 2:
                return f"not fixed by most of the {self.options.subject}s"
        derived = {"alpha": 2 * values["hurst"], "D": values["sigma"] ** 2 / 2}
        return _spread_text((derived | values)[name])


def _indented(rows: Rows) -> str:
    return textwrap.indent(text_table(rows), "  ")


def p_value_text(p_value: float) -> str:
    return f"{p_value:.2g}" if p_value >= 1e-12 else "below 1e-12"


def _listed(items: list[str]) -> str:
    """Return some phrases as alternatives in a sentence."""
    return ", ".join(items[:-1]) + ", or " + items[-1] if len(items) > 1 else items[0]


def with_error(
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


def _verdict_on_each(p_values: Array, subject: str, misreading: Misreading | None) -> str:
    """Say whether more paths fail their test than chance explains."""
    count = int(np.isfinite(p_values).sum())
    failed = int((p_values < MISFIT).sum())
    text = f"{failed:,} of {counted(count, subject)} have a p-value below {MISFIT:g}"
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
