"""A fit's numbers in the data's units, and in words."""

import math
import textwrap
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from dfbm.inference.likelihood.advice import MISFIT, edge_note, misfits
from dfbm.inference.likelihood.estimation import Outcome
from dfbm.inference.likelihood.forecast import Parameters
from dfbm.inference.likelihood.inputs import Intake, Options
from dfbm.inference.likelihood.whitening import Bundle, Cohort
from dfbm.model import Array
from dfbm.model.formatting import Rows, counted, percent, printable, text_table


def _digits(stderr: float) -> int:
    return max(2, 1 - math.floor(math.log10(max(stderr, 1e-9))))


def _probability(p_value: float) -> str:
    return f"{p_value:.2g}" if p_value >= 1e-12 else "below 1e-12"


def _spread(values: Array) -> str:
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95])
    return f"{middle:.3g} (the median; nine in ten from {low:.3g} to {high:.3g})"


@dataclass(frozen=True, eq=False)
class Account:
    intake: Intake
    options: Options
    outcomes: list[Outcome]  # one for each supply
    hints: list[str]  # that the data are not what they were taken for

    @cached_property
    def misfits(self) -> list[list[str]]:
        return [
            misfits(each, self.options, self.intake.epoch is not None) for each in self.outcomes
        ]

    def column(self, name: str) -> Array:
        """(supply, path); with one entry for all the paths, if they share it."""

        def of(outcome: Outcome) -> Array:
            unit = self.intake.ruler.unit
            if name == "sigma":
                return np.asarray(np.sqrt(outcome.variance) / unit**outcome.hurst)
            if name == "noise":
                return np.sqrt(outcome.variance * outcome.nugget)
            return np.asarray(outcome.slope / unit if name == "drift" else getattr(outcome, name))

        return np.array([*map(of, self.outcomes)])

    @cached_property
    def _parameters(self) -> list[Array]:
        return list(np.broadcast_arrays(*map(self.column, Parameters._fields[:4])))

    def parameters(self, strand: int, path: int) -> Parameters:
        hurst, sigma, drift, noise = (float(each[strand, path]) for each in self._parameters)
        return Parameters(hurst, sigma, drift, noise, self.options.exposure)

    def residuals(self, path: int) -> tuple[Array, Array]:
        """Of one path of the first supply, over σ; with the times at which their steps end."""
        supply, outcome, at = self.intake.supplies[0], self.outcomes[0], path * self.options.each
        preparation, ((places, values),) = supply.preparation, supply.paths([path])
        ticks, steps, _ = preparation.series(values[None], places)
        cohort = Cohort(ticks - ticks[0], np.nan_to_num(steps), np.isnan(steps[0]), places[:1])
        bundle = Bundle([cohort], preparation.exposure, preparation.drift)
        (found,), _ = next(bundle.residuals(outcome.hurst[at], outcome.nugget[at]))
        ends = ticks[1:][~cohort.absent][preparation.drift :]
        return preparation.ruler.time_of(ends), found / np.sqrt(outcome.variance[at])

    @cached_property
    def left_out(self) -> Counter[str]:
        return sum((outcome.left_out for outcome in self.outcomes), Counter())

    @property
    def used(self) -> int:
        return self.intake.labels.size - self.left_out.total()

    @property
    def edges(self) -> list[str]:
        return [*filter(None, (edge_note(outcome, self.options) for outcome in self.outcomes))]

    @property
    def notes(self) -> list[str]:
        lost = [f"left out {counted(n, 'path')}: {cause}" for cause, n in self.left_out.items()]
        return [*dict.fromkeys(self.hints + self.edges), *lost]

    def rows(self, place: int) -> Rows:
        options, outcome = self.options, self.outcomes[place]
        per = "a day" if self.intake.epoch is not None else "a unit of time"
        rows = []
        if options.each:
            typical = f"; a path's standard error is about {np.nanmedian(outcome.stderr):.2g}"
            rows.append(("H", _spread(outcome.hurst) + typical))
        else:
            (hurst,), (low,), (high,) = outcome.hurst, outcome.low, outcome.high
            n = _digits(stderr := float(outcome.stderr[0]))
            interval = f"95% interval {low:.{n}f} to {high:.{n}f}"
            rows.append(("H", f"{hurst:.{n}f} ± {stderr:.{n}f}, {interval}"))
        shown = {"sigma": f", over {per}", "drift": f", in {per}", "noise": ""}
        for name in (name for name in shown if getattr(options, name, True)):
            values = self.column(name)[place]
            text = f"{values[0]:.4g}" if len(values) == 1 else _spread(values)
            rows.append((name, text + shown[name]))
        return rows + [("exposure", f"{options.exposure:g}, as given")] * bool(options.exposure)

    def verdict(self, place: int) -> list[str]:
        p_values = self.outcomes[place].p_value
        if self.options.each:
            count, failed = int(np.isfinite(p_values).sum()), int((p_values < MISFIT).sum())
            text = f"{failed:,} of {counted(count, 'path')} have a p-value below {MISFIT:g}"
            if failed and bdtrc(failed - 1, count, 1.5 * MISFIT) < 0.02:
                return [f"The model does not fit them all: {text}. Fit those alone to see why."]
            return [f"No sign against the model: {text}, as about {percent(MISFIT)} of fBm's do."]
        p_value = f"p-value {_probability(p_values[0])}"
        if causes := self.misfits[place]:
            head = f"The model does not fit ({p_value}), so H and its interval may mislead:"
            return [head, *(f"- {cause}" for cause in causes)]
        if p_values[0] < 0.05:
            return [f"Weak evidence against the model ({p_value}): look at the plot."]
        return [f"No sign against the model ({p_value})."]

    def heading(self) -> str:
        steps, options = sum(outcome.steps for outcome in self.outcomes), self.options
        what = "the logarithm of " * options.log + "each of " * options.each
        what += counted(self.used, "path") + " of increments" * options.increments
        return f"fBm fitted to {what}, {counted(steps, 'step')}" + " in all" * (self.used > 1)

    def findings(self) -> str:
        """The summary, but for its last line. It quotes nothing from the data's files."""
        lines, labels = [self.heading()], self.intake.labels
        for place in range(len(self.outcomes)):
            if "H" in labels.dims:
                lines.append(f"At H = {labels['H'].values[place]:g} along that dimension:")
            lines += [textwrap.indent(text_table(self.rows(place)), "  "), *self.verdict(place)]
        lines += [f"Note: {note}" for note in self.notes]
        return "\n".join(lines)

    def reading(self) -> str:
        """The last line of the summary: how the data were read. It is empty if that is unknown."""
        return f"Read: {printable(self.intake.account)}" if self.intake.account else ""

    def __str__(self) -> str:
        return "\n".join(filter(None, [self.findings(), self.reading()]))
