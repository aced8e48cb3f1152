"""The outcome of a verification, for people, programs and notebooks."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import xarray as xr

from dfbm.ensemble.plan import Bias
from dfbm.inference.hurst import HurstEstimate
from dfbm.model.formatting import counted, html_text, printable
from dfbm.verification.checks import Check
from dfbm.verification.power import Power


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
        if not all(check.passed for check in self.checks):
            return "failed"
        return "cannot judge" if self.obstacle else "passed"

    @property
    def passed(self) -> bool:
        return self.outcome == "passed"


_WORDS = {"passed": "pass", "failed": "FAIL", "cannot judge": "cannot judge"}
_MARKUP = {"passed": "✓ pass", "failed": "<b>✗ FAIL</b>", "cannot judge": "<b>? cannot judge</b>"}


def _estimate(verdict: Verdict) -> str:
    if verdict.estimate is None:
        return ""
    if verdict.estimate.hurst > 1.05:
        return "smooth at the finest lags"
    digits = max(3, 1 - int(f"{verdict.estimate.stderr:e}".split("e")[1]))
    return f"estimated H {verdict.estimate.hurst:.{digits}f} ± {verdict.estimate.stderr:.{digits}f}"


def _details(verdict: Verdict) -> list[str]:
    failed = {check.name: check for check in verdict.checks if not check.passed}
    if "scale" in failed:  # these two assume the right scale, so their failure would mislead
        failed = {n: c for n, c in failed.items() if n not in ("gaussianity", "independence")}
    lines = [
        f"{check.name}: " + (f"z = {check.z:.3g} " if check.z is not None else "") + check.where
        for check in failed.values()
    ]
    if verdict.cause:
        lines.append(f"likely cause: {verdict.cause}")
    if verdict.obstacle:
        lines.append(verdict.obstacle)
    if verdict.bias:
        lines.append(f"against the process: {verdict.bias}")
    return lines


def _summary(report: "Report", place: int) -> str:
    verdict = report.verdicts[place]
    fitted = report._fitted  # noqa: SLF001
    parts = [_estimate(verdict), f"fitted sigma {verdict.sigma:.4g}" * fitted]
    if verdict.passed:
        worst = max(abs(check.z or 0) for check in verdict.checks)
        parts.insert(0, f"largest |z| {worst:.1f}")
    text = ", ".join(filter(None, parts))
    if verdict.power:
        text += f"; {verdict.power}"
    if verdict.passed:
        compared = report._compared[place]  # noqa: SLF001
        text += f"; compared {compared:,} of {counted(report.times, 'time')} in pairs"
    return text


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
    _law: str
    _notes: tuple[str, ...]
    _fitted: bool
    _compared: tuple[int, ...]  # for each verdict, the times that were compared in pairs
    _read: str = field(default="", compare=False)

    @property
    def outcome(self) -> str:
        outcomes = {verdict.outcome for verdict in self.verdicts}
        return next(each for each in ("failed", "cannot judge", "passed") if each in outcomes)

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
        """The report without its Dataset, in plain Python values."""
        verdicts = [
            {
                **asdict(verdict),
                "passed": verdict.passed,
                "outcome": verdict.outcome,
                "checks": [asdict(check) for check in verdict.checks],
                "estimate": verdict.estimate and verdict.estimate._asdict(),
            }
            for verdict in self.verdicts
        ]
        names = ("passed", "outcome", "samples", "times", "compared_times", "against", "alpha")
        head = {name: getattr(self, name) for name in names}
        words = {"read": self._read or None, "notes": list(self._notes)}
        return {**head, "law": self._law, **words, "verdicts": verdicts}

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def _heading(self) -> str:
        return (
            f"{self.outcome.upper()}: {counted(self.samples, 'sample')} at "
            f"{counted(self.times, 'time')}, against {self._law} "
            f"(alpha {self.alpha:g})"
        )

    def __repr__(self) -> str:
        lines, width = [self._heading()], max(len(v.label) for v in self.verdicts)
        for place, verdict in enumerate(self.verdicts):
            word, found = _WORDS[verdict.outcome], _summary(self, place)
            lines.append(f"  {verdict.label:<{width}}  {word}  {found}".rstrip())
            lines += [f"      {line}" for line in _details(verdict)]
        return "\n".join(map(printable, [*lines, *self._remarks()]))

    def _remarks(self) -> list[str]:
        return [f"Read: {self._read}"] * bool(self._read) + [f"Note: {n}" for n in self._notes]

    def _repr_html_(self) -> str:
        cell, body = '<td style="text-align:left">{}</td>'.format, ""
        for place, verdict in enumerate(self.verdicts):
            lines = filter(None, [_summary(self, place), *_details(verdict)])
            found = "<br>".join(map(html_text, lines))
            cells = html_text(verdict.label.removeprefix("H = ")), _MARKUP[verdict.outcome], found
            body += f"<tr>{''.join(map(cell, cells))}</tr>"
        notes = "".join(f"<p>{html_text(remark)}</p>" for remark in self._remarks())
        return (
            f"<div><p><b>{html_text(self._heading())}</b></p><table><thead><tr><th>H</th>"
            f"<th>verdict</th><th></th></tr></thead><tbody>{body}</tbody></table>{notes}</div>"
        )


def caption(report: Report, place: int) -> str:
    """One verdict in a sentence or two."""
    verdict = report.verdicts[place]
    text = f"{verdict.label}: {_WORDS[verdict.outcome]}"
    text += f", {found}" if (found := _summary(report, place)) else ""
    text += f": {verdict.obstacle}" if verdict.obstacle else ""
    return printable(text + (f". Likely cause: {verdict.cause}" if verdict.cause else ""))
