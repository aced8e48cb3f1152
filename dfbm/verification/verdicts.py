"""The verdicts of one H, with the checks that look beyond a single law."""

from dataclasses import replace

import numpy as np

from dfbm.model import Array
from dfbm.verification.checks import Check
from dfbm.verification.crossing import correlation_checks
from dfbm.verification.crossing_sums import Crossing
from dfbm.verification.evidence import Evidence, distinct_time_text
from dfbm.verification.judge import Judge
from dfbm.verification.report import Verdict
from dfbm.verification.strands import Strand, Strands
from dfbm.verification.sums import Sums

_FINE = 0.01  # the rounding step over a path's step


def _with_check(verdict: Verdict, check: Check, cause: str | None = None) -> Verdict:
    verdict = replace(verdict, checks=(*verdict.checks, check))
    if check.passed:
        return verdict
    return replace(verdict, power=None, obstacle=None, cause=cause or verdict.cause)


def disowned(verdict: Verdict, place: int, foreign: dict[int | None, str]) -> Verdict:
    """Samples of another seed have the right law, so only the store can tell them."""
    fault = next((text for h, text in foreign.items() if h in (place, None)), None)
    return _with_check(verdict, Check("origin", False, 0.0, None, fault)) if fault else verdict


def heeded(verdict: Verdict, sums: Sums, times: Array, random: Array) -> Verdict:
    """Add the check that conditioned paths are right at those `times` that are not `random`."""
    known = np.flatnonzero(~np.isin(times, random))
    wrong = known[np.flatnonzero(sums.unheeded)]
    where = f"at t = {distinct_time_text(times, wrong[0])}" if len(wrong) else ""
    check = Check("given", not where, float(not where), None, where)
    return _with_check(verdict, check, "the paths do not pass through the given values")


def _at_own_hurst(verdict: Verdict, judge: Judge, evidence: Evidence, lowest: float) -> Verdict:
    trial, failed = judge.trial, {check.name for check in verdict.checks if not check.passed}
    if "finite" in failed:
        return verdict
    for resolution in evidence.resolution, Judge.prepare(trial, lowest, judge.recording).resolution:
        if resolution.coarseness > _FINE:  # what it adds would differ from sample to sample
            reason = f"the values are rounded to {resolution.rounding}, too coarse for an H each"
            return replace(verdict, checks=(), cause=None, power=None, obstacle=reason)
    p, z, where = evidence.sums.labelling.test(evidence.sums.count)
    p = min(1.0, float(p) * trial.laws)
    cause = "the samples do not have the H that labels them"
    cause += ", or their scale is wrong" * ("scale" in failed)
    if failed - {"repeats"} and p > trial.alpha:  # the usual hints take all samples to be alike
        verdict = replace(verdict, cause=None)
    return _with_check(verdict, Check("hurst", p > trial.alpha, p, z, where), cause)


def verdicts_of(
    strands: Strands, group: list[Strand], judges: list[Judge], totals: list[Sums]
) -> list[tuple[Verdict, Evidence]]:
    """For the components of one H."""
    trial, found = judges[0].trial, list(map(Judge.verdict, judges, totals))
    verdicts = [verdict for verdict, _ in found]
    evidences = [evidence for _, evidence in found]
    if strands.along == "sample" and strands.varying is not None:
        lowest = [float(strands.varying[0])] * len(group)
        verdicts = list(map(_at_own_hurst, verdicts, judges, evidences, lowest))
    sound = all(verdict.passed for verdict in verdicts)  # the next test takes each law as right
    if sound and len(group) > 1 and (crossing := Crossing.of([j.probe for j in judges])).shared:
        parts = [
            (strand.component, strand.hurst, judge.sigma, evidence)
            for strand, judge, evidence in zip(group, judges, evidences, strict=True)
        ]
        level = trial.alpha, trial.laws
        checks = correlation_checks(crossing, parts, trial.claim, strands.correlation, level)
        cause = "the components are not correlated as claimed (--correlation)"
        verdicts = [_with_check(*pair, cause) for pair in zip(verdicts, checks, strict=True)]
    return [
        (replace(verdict, component=strand.component, label=strands.label(strand)), evidence)
        for strand, verdict, evidence in zip(group, verdicts, evidences, strict=True)
    ]
