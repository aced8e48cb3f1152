"""The outcome of a verification, for people, programs and notebooks."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from dfbm.compute.labels import LONG_NAMES
from dfbm.ensemble.plan import Bias
from dfbm.inference.hurst import HurstEstimate
from dfbm.kernels import LAGS
from dfbm.model import Array
from dfbm.model.formatting import counted, html_text, printable
from dfbm.verification.checks import Check, failed_checks
from dfbm.verification.power import Power
from dfbm.verification.statistics import Statistics

_OUTCOMES = "failed", "cannot judge", "passed"  # each outranks the next
_WORDS = {"passed": "pass", "failed": "FAIL", "cannot judge": "cannot judge"}
_MARKUP = {"passed": "✓ pass", "failed": "<b>✗ FAIL</b>", "cannot judge": "<b>? cannot judge</b>"}
_SMOOTH = 1.05  # an estimate of H above this is not shown as a number

# The variables of a report's Dataset: the dimensions after H, and the long name.
_VARIABLES = {
    "covariance": (("s", "t"), "empirical covariance"),
    "target": (("s", "t"), "target covariance"),
    "z": (("s", "t"), "z-score of the covariance"),
    "mean": (("time",), "empirical mean"),
    "variance": (("time",), "empirical variance"),
    "variance_target": (("time",), "target variance"),
    "increment_variance": (("lag", "time"), "empirical variance of increments"),
    "increment_variance_target": (("lag", "time"), "target variance of increments"),
}


@dataclass(frozen=True)
class Verdict:
    """The outcome for one H, and one component if there are several."""

    hurst: float
    checks: tuple[Check, ...]
    estimate: HurstEstimate | None
    bias: Bias | None  # of `strong` and `weak` against the process
    cause: str | None  # the likely one, if a check failed
    sigma: float  # as given, or as fitted
    power: Power | None  # of a pass
    obstacle: str | None  # why the paths cannot be judged, though no check failed
    component: Any = None
    label: str = ""  # such as "H = 0.3, component 1"

    @property
    def outcome(self) -> str:
        if failed_checks(self.checks):
            return "failed"
        return "cannot judge" if self.obstacle else "passed"

    @property
    def passed(self) -> bool:
        return self.outcome == "passed"


def with_check(verdict: Verdict, check: Check, cause: str | None = None) -> Verdict:
    """Return a verdict with one more check, and with this likely cause if that check failed."""
    verdict = replace(verdict, checks=(*verdict.checks, check))
    if check.passed:
        return verdict
    return replace(verdict, power=None, obstacle=None, cause=cause or verdict.cause)


@dataclass(frozen=True, repr=False)
class Report:
    """What `verify` found.

    Attributes
    ----------
    passed : bool
        Whether every H passed. The report is also true or false by this.
    outcome : {"passed", "failed", "cannot judge"}
        The last if no check failed, but the data are too coarse for that to mean anything.
    verdicts : tuple
        For each H and component: `hurst`, `component`, `label`, `passed`, `outcome`, `checks`,
        `estimate`, `bias`, `sigma`, the `cause` of a failure, the `power` of a pass, and the
        `obstacle` to judging.
    dataset : xarray.Dataset
        The empirical `covariance`, its `target` and their `z` scores over (H, s, t), and the
        measured and target variances of values and increments at every time.
    samples : int
        The independent samples that were tested.
    times, compared_times : int
        The times at which the mean and the variance were tested, and how many of them were
        compared with one another. A wrong covariance between two of the others may pass.
        Times that rounding cannot tell apart count as one, and the lowest count of any H is given.
    against : {"method", "process"}
        The law that the paths were tested against.
    alpha : float
        The bound on the probability of a false alarm.
    """

    verdicts: tuple[Verdict, ...]
    samples: int
    against: str
    alpha: float
    dataset: xr.Dataset = field(compare=False)
    _law: str  # the hypothesis, in words
    _notes: tuple[str, ...]
    _fitted: bool  # the scale was
    _compared: tuple[int, ...]  # for each verdict, the times that were compared in pairs
    _read: str = field(default="", compare=False)  # how the data were read, in words

    @property
    def outcome(self) -> str:
        return min((verdict.outcome for verdict in self.verdicts), key=_OUTCOMES.index)

    @property
    def passed(self) -> bool:
        return all(verdict.passed for verdict in self.verdicts)

    @property
    def times(self) -> int:
        return self.dataset.sizes["time"]

    @property
    def compared_times(self) -> int:
        return min(self._compared)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """Return the report without its Dataset, in plain Python values."""
        return {
            "passed": self.passed,
            "outcome": self.outcome,
            "samples": self.samples,
            "times": self.times,
            "compared_times": self.compared_times,
            "against": self.against,
            "alpha": self.alpha,
            "law": self._law,
            "read": self._read or None,
            "notes": list(self._notes),
            "verdicts": [_verdict_dict(verdict) for verdict in self.verdicts],
        }

    def to_json(self) -> str:
        """Return `to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __repr__(self) -> str:
        width = max(len(verdict.label) for verdict in self.verdicts)
        lines = [self._heading()]
        for place, verdict in enumerate(self.verdicts):
            word = _WORDS[verdict.outcome]
            lines.append(f"  {verdict.label:<{width}}  {word}  {self._summary(place)}".rstrip())
            lines += [f"      {line}" for line in _details(verdict)]
        lines += self._remarks()
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        rows = ""
        for place, verdict in enumerate(self.verdicts):
            lines = filter(None, [self._summary(place), *_details(verdict)])
            cells = [
                html_text(verdict.label.removeprefix("H = ")),
                _MARKUP[verdict.outcome],
                "<br>".join(map(html_text, lines)),
            ]
            row = "".join(f'<td style="text-align:left">{cell}</td>' for cell in cells)
            rows += f"<tr>{row}</tr>"
        notes = "".join(f"<p>{html_text(remark)}</p>" for remark in self._remarks())
        return (
            f"<div><p><b>{html_text(self._heading())}</b></p><table><thead><tr><th>H</th>"
            f"<th>verdict</th><th></th></tr></thead><tbody>{rows}</tbody></table>{notes}</div>"
        )

    def _heading(self) -> str:
        return (
            f"{self.outcome.upper()}: {counted(self.samples, 'sample')} at "
            f"{counted(self.times, 'time')}, against {self._law} (alpha {self.alpha:g})"
        )

    def _summary(self, place: int) -> str:
        """Return the figures that stand on the line of one verdict."""
        verdict = self.verdicts[place]
        parts = []
        if verdict.passed:
            parts.append(f"largest |z| {max(abs(check.z or 0) for check in verdict.checks):.1f}")
        if verdict.estimate is not None:
            parts.append(_estimate_text(verdict.estimate))
        if self._fitted:
            parts.append(f"fitted sigma {verdict.sigma:.4g}")
        text = ", ".join(parts)
        if verdict.power:
            text += f"; {verdict.power}"
        if verdict.passed:
            text += (
                f"; compared {self._compared[place]:,} of {counted(self.times, 'time')} in pairs"
            )
        return text

    def _remarks(self) -> list[str]:
        """Return the lines that follow the verdicts."""
        notes = [f"Note: {note}" for note in self._notes]
        return [f"Read: {self._read}", *notes] if self._read else notes


def caption(report: Report, place: int) -> str:
    """Return one of a report's verdicts in a sentence or two, for a figure."""
    verdict = report.verdicts[place]
    text = f"{verdict.label}: {_WORDS[verdict.outcome]}"
    if summary := report._summary(place):  # noqa: SLF001
        text += f", {summary}"
    if verdict.obstacle:
        text += f": {verdict.obstacle}"
    if verdict.cause:
        text += f". Likely cause: {verdict.cause}"
    return printable(text)


def _verdict_dict(verdict: Verdict) -> dict[str, Any]:
    return {
        **asdict(verdict),
        "passed": verdict.passed,
        "outcome": verdict.outcome,
        "checks": [asdict(check) for check in verdict.checks],
        "estimate": None if verdict.estimate is None else verdict.estimate._asdict(),
    }


def _estimate_text(estimate: HurstEstimate) -> str:
    """Return an estimate of H, with enough decimals to show two digits of its standard error."""
    if estimate.hurst > _SMOOTH:
        return "smooth at the finest lags"
    exponent = int(f"{estimate.stderr:e}".split("e")[1])
    decimals = max(3, 1 - exponent)
    return f"estimated H {estimate.hurst:.{decimals}f} ± {estimate.stderr:.{decimals}f}"


def _details(verdict: Verdict) -> list[str]:
    """Return the lines that stand under a verdict: its failed checks, and what explains it."""
    failed = failed_checks(verdict.checks)
    if "scale" in failed:  # these two assume the right scale, so their failure would mislead
        failed.pop("gaussianity", None)
        failed.pop("independence", None)
    lines = []
    for check in failed.values():
        score = "" if check.z is None else f"z = {check.z:.3g} "
        lines.append(f"{check.name}: {score}{check.where}")
    if verdict.cause:
        lines.append(f"likely cause: {verdict.cause}")
    if verdict.obstacle:
        lines.append(verdict.obstacle)
    if verdict.bias:
        lines.append(f"against the process: {verdict.bias}")
    return lines


# The numbers behind a report


def report_dataset(
    hursts: Sequence[float], by_marginal: Sequence[Statistics], labels: list[str] | None
) -> xr.Dataset:
    """Return the measured and expected moments of each marginal, along the dimension H.

    `labels` name the marginals, where H alone does not.
    """
    # A smooth law is compared at fewer times than a rough one.
    common = reduce(np.intersect1d, (statistics.product_times for statistics in by_marginal))
    arrays = [
        _covariances(statistics, common) | _variances(statistics) for statistics in by_marginal
    ]
    variables = {}
    for name, (dims, long_name) in _VARIABLES.items():
        stacked = np.stack([by_name[name] for by_name in arrays])
        variables[name] = ("H", *dims), stacked, {"long_name": long_name}
    coords: dict[str, Any] = {
        "H": ("H", list(hursts), {"long_name": LONG_NAMES["H"]}),
        "s": ("s", common, {"long_name": "time s"}),
        "t": ("t", common, {"long_name": "time t"}),
        "time": ("time", by_marginal[0].times, {"long_name": "time"}),
        "lag": ("lag", list(LAGS), {"long_name": "lag in steps"}),
    }
    if labels:
        coords["label"] = "H", labels, {"long_name": "the paths that were tested"}
    return xr.Dataset(variables, coords, {"samples": by_marginal[0].sums.count})


def _covariances(statistics: Statistics, times: Array) -> dict[str, Array]:
    """Return one marginal's variables over (s, t), at some of the times that it compared."""
    count = statistics.sums.count
    measured = statistics.sums.products / count
    target = statistics.covariance.value
    if statistics.resolution.coarseness:
        target = target + statistics.resolution.covariance(statistics.product_columns)
    # By Isserlis' theorem a product has variance R(s, s) R(t, t) + R(s, t)².
    deviations = np.sqrt(target.diagonal())
    errors = np.hypot(np.outer(deviations, deviations), target) / np.sqrt(count)
    with np.errstate(invalid="ignore", over="ignore"):
        z = (measured - target) / np.where(errors > 0, errors, np.inf)
    places = np.searchsorted(statistics.product_times, times)
    shown = np.ix_(places, places)
    return {"covariance": measured[shown], "target": target[shown], "z": z[shown]}


def _variances(statistics: Statistics) -> dict[str, Array]:
    """Return one marginal's variables at every time."""
    resolution = statistics.resolution
    measured = np.full((len(LAGS), len(statistics.times)), np.nan)
    target = measured.copy()
    for row, (lag, exact) in enumerate(zip(LAGS, statistics.increment_variances, strict=False)):
        measured[row, :-lag] = statistics.increments[row].measured
        target[row, :-lag] = resolution.recorded_increment_variance(exact, lag)
    variances = statistics.variances + resolution.independent_variance + resolution.carried_variance
    return {
        "mean": statistics.means,
        "variance": statistics.mean_squares,
        "variance_target": variances,
        "increment_variance": measured,
        "increment_variance_target": target,
    }
