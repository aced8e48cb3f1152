"""The verifier's work on one H: prepare from the first paths, and give a verdict on the sums."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dfbm.ensemble.plan import Bias, predict_bias
from dfbm.files.head_sample import HeadSample
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.laws.user_process import UserProcess
from dfbm.model import Array
from dfbm.verification import scores
from dfbm.verification.checks import SHARES, Check, run_checks
from dfbm.verification.conditional_law import ConditionalLaw
from dfbm.verification.diagnosis import Failure, diagnose
from dfbm.verification.differences import Differences, covariances
from dfbm.verification.hypothesis import Marginal, NullHypothesis
from dfbm.verification.power import Change, neighbour, obstacle, power_of
from dfbm.verification.probes import Probe, design
from dfbm.verification.report import Verdict
from dfbm.verification.resolution import Resolution
from dfbm.verification.statistics import Statistics, contrast, distinct_time_text, reported_hurst
from dfbm.verification.sums import Crossing, Sums

_FINE_TIMES = 40  # steps between times, in errors of a time, from which a pass is possible


@dataclass(frozen=True, eq=False)
class Settings:
    """What all H have in common."""

    claim: NullHypothesis
    times: Array
    time_errors: Array | None
    epsilon: float  # of the values' type
    samples: int
    all_times: bool
    alpha: float
    laws: int  # that share alpha
    varying: bool = False  # H differs between the samples or the steps, or values are given
    relative: bool = False  # each path's first value is to be taken off it
    every: Array = field(default_factory=lambda: np.empty(0))  # `times`, with those that are given
    hurst_per_sample: bool = False


@dataclass(frozen=True, eq=False)
class Judge:
    trial: Settings
    hurst: float
    recording: HeadSample | None
    sigma: float  # as claimed; or, if it is to be fitted, as the first paths suggest
    law: PathLaw
    resolution: Resolution
    probe: Probe

    @classmethod
    def prepare(cls, trial: Settings, hurst: float, recording: HeadSample | None) -> "Judge":
        claim, times, unit = trial.claim, trial.times, trial.claim.law(hurst)
        relative, alpha = claim.origin is not None, trial.alpha / trial.laws / 2

        def at(sigma: float) -> "Judge":
            law = unit if sigma == 1 else Affine(unit, sigma)
            mean = law.mean if isinstance(law, ConditionalLaw) else None
            level = 0.0
            if relative and recording is None:
                level = sigma * math.sqrt(claim.process.variance(hurst, times[:1])[0])
            resolution = Resolution.of(law, times, trial.epsilon, recording, relative, mean, level)
            probe = design(
                law,
                times,
                trial.samples,
                resolution,
                all_times=trial.all_times,
                alpha=alpha,
                from_values=trial.hurst_per_sample,
            )
            return cls(trial, hurst, recording, sigma, law, resolution, probe)

        if claim.sigma or not recording or not len(paths := recording.paths):
            return at(claim.sigma or 1.0)
        # The counts of whitened values need about the right scale before the pass.
        paths = paths - paths[:, :1] * relative
        with np.errstate(all="ignore"):
            spans = unit.increment_variance(times[:-1], times[1:])
            squares = np.square(np.diff(paths)).mean(axis=0).sum() + np.square(paths[:, 0]).mean()
            rough = at(_scale(squares / (spans.sum() + unit.variance(times[:1])[0])))
            if not rough.probe.features:
                return rough
            gain = np.square(paths[:, rough.probe.columns] @ rough.probe.whitening).mean()
        share = rough.probe.shares.mean()
        return at(_scale(rough.sigma**2 * max((gain - share) / (1 - share), gain / 2)))

    def _change(self) -> Change:
        exact = self.probe.feature_covariance(self.law)

        @cache
        def change(hurst: float) -> Array:
            try:
                other = self.probe.feature_covariance(self.trial.claim.law(hurst, self.sigma))
            except ValueError:  # a user's process need not exist at every H
                return np.zeros(exact.shape)
            if self.trial.claim.sigma is None:  # the fit would take up any common factor
                other *= np.trace(exact) / np.trace(other)
            return np.asarray(other - exact)

        return change

    def verdict(self, sums: Sums) -> tuple[Verdict, Statistics]:
        trial, probe, hurst, sigma = self.trial, self.probe, self.hurst, self.sigma
        fitted, alpha, change = trial.claim.sigma is None, trial.alpha / trial.laws, self._change()
        sets = contrast(change(neighbour(hurst))) if probe.features else None
        process, whole = trial.claim.process, not trial.claim.truncated
        rough = whole and process.locally_fbm and not trial.varying
        evidence = Statistics(
            self.law, rough, trial.times, self.resolution, probe, sums, sets, probe.slack
        )
        if fitted:
            evidence, scale = evidence.fitted(alpha * SHARES["scale"])
            sigma *= scale
        checks, reason = self._checks(evidence)
        failed = not all(check.passed for check in checks)
        reason = None if failed else obstacle(evidence, alpha, fitted) or reason
        unlike = whole and not (process.self_similar and process.stationary_increments)
        estimate = None
        if not trial.varying and not isinstance(process, UserProcess):
            estimate = reported_hurst(evidence, hurst if unlike else None, not (failed or reason))
        bias = self._bias(sums.count)
        cause = power = None
        if failed:
            failure = Failure(
                evidence=evidence,
                failed={check.name: check for check in checks if not check.passed},
                claim=trial.claim,
                hurst=hurst,
                sigma=sigma,
                estimate=estimate,
                recording=self.recording,
                alpha=alpha,
            )
            cause = diagnose(failure)
            if bias and bias.dominates and whole and trial.claim.series:
                cause = f"the bias of {trial.claim.series.method.name}; method 'exact' has none"
        elif not reason:
            power = power_of(evidence, hurst, change, alpha, fitted)
        return Verdict(hurst, tuple(checks), estimate, bias, cause, sigma, power, reason), evidence

    def _checks(self, evidence: Statistics) -> tuple[list[Check], str | None]:
        """The checks at the times as they stand; or, if those fail, as they may have been."""
        trial, errors = self.trial, self.trial.time_errors
        fitted = trial.claim.sigma is None
        checks = run_checks(evidence, trial.alpha, trial.laws, fitted=fitted)
        failed = {check.name for check in checks if not check.passed}
        if errors is None or not failed:
            return checks, None
        forgiving = evidence.with_time_errors(errors, trial.claim.anchors)
        kinder = run_checks(forgiving, trial.alpha, trial.laws, fitted=fitted)
        if not all(check.passed for check in kinder):
            return checks, None
        widths = np.diff(evidence.times) / errors[1:]
        # A pass states the power of these two, so they must hold at the times as they stand.
        if np.median(widths) >= _FINE_TIMES and not failed & {"scale", "roughness"}:
            return kinder, None
        finer = max(10, 20 * math.sqrt(evidence.sums.count) / np.quantile(widths, 0.1))
        more = math.ceil(math.log10(finer))
        return kinder, (
            f"the paths fail at these times, but the times seem rounded, by up to "
            f"{errors.max():.1g}, which could explain it; {more} more digit{'s' * (more > 1)} "
            "in the times would do"
        )

    def _bias(self, count: int) -> Bias | None:
        claim = self.trial.claim
        if claim.series is None:
            return None
        plain = claim.truncated and claim.origin is None and self.sigma == 1
        known = self.law if plain else None
        return predict_bias(claim.series, self.hurst, self.trial.times, count, known)


def _scale(variance: float) -> float:
    return math.sqrt(variance) if 1e-200 < variance < 1e200 else 1.0


# Test the covariance between components, on the features that each has for its own tests.
#
# Two tests serve each pair. The squares of the sums, and of the differences, of like features see
# an error in the correlation. Each feature against each other sees the rest, such as a lag.


class _Component(NamedTuple):
    name: object
    hurst: float
    sigma: float  # at which its features were made
    evidence: Statistics


class _Finding(NamedTuple):
    p: float  # adjusted for the tests of this pair
    z: float
    where: str


def _tail(squares: float, count: int, covariance: Array, doubt: float, share: float) -> float:
    """−ln of a bound on the tail of a sum of squares (Laurent and Massart, 2000, Lemma 1).

    The root mean square may be off by `doubt`, and the mean square by `share`. The result is
    negative for a sum that is too small.
    """
    size, mean = count * len(covariance), count * float(np.trace(covariance))
    root, spread = math.sqrt(max(squares, 0)), math.sqrt(count) * np.linalg.norm(covariance) + 1e-12
    excess = max(root - doubt * size**0.5, 0) ** 2 - mean - share * size
    if excess > 0:
        largest = np.abs(covariance).sum(axis=1).max() + 1e-12
        return float((excess / (spread + math.sqrt(spread**2 + 2 * largest * excess))) ** 2)
    lack = mean - share * size - (root + doubt * size**0.5) ** 2
    return float(-((max(lack, 0) / (2 * spread)) ** 2))


def _room(evidence: Statistics) -> tuple[float, float]:
    """How far a feature's deviation may be off; and the most of its variance that is rounding."""
    slack = evidence.slack
    low, high = evidence.span
    loose = float((slack.factor + slack.reach(evidence.sums.count)).max(initial=0)) + 1e-7
    return loose + max(high - 1, 1 - low), float(evidence.probe.shares.max(initial=0))


def _pair(
    crossing: Crossing, parts: Sequence[_Component], i: int, j: int, unit: Array, rho: float
) -> _Finding:
    """`unit` is the covariance of the two components' features at a correlation of 1."""
    first, a, b = parts[0].evidence.sums, parts[i].evidence, parts[j].evidence
    count, gains, size = first.count, np.sqrt([a.gain, b.gain]), len(crossing.chosen)
    doubt, share = np.add(_room(a), _room(b))
    pooled = first.pooled[np.ix_([i, j], [i, j])] / np.outer(gains, gains)
    mine, theirs = slice(i * size, (i + 1) * size), slice(j * size, (j + 1) * size)
    squares = first.crossed.diagonal()
    both = np.add.outer(squares[mine] / a.gain, squares[theirs] / b.gain) / count
    measured = first.crossed[mine, theirs] / (count * gains.prod())
    expected, found = rho * unit[np.ix_(crossing.chosen, crossing.chosen)], []
    between = f"between components {parts[i].name} and {parts[j].name}"
    estimate = pooled[0, 1] / count / (float(np.trace(unit)) or np.nan)
    for sign in 1, -1:
        covariance = 2 * np.eye(len(unit)) + sign * rho * (unit + unit.T)
        tail = _tail(np.trace(pooled) + 2 * sign * pooled[0, 1], count, covariance, doubt, share)
        z = sign * math.copysign(math.sqrt(2 * abs(tail)), tail)
        where = f"{between}, whose correlation is about {estimate:.3f}, not {rho:.6g}"
        found.append(_Finding(2 * math.exp(-abs(tail)), z, where))
        target = np.maximum(2 + 2 * sign * expected, 1e-30)
        reach = (doubt + math.sqrt(2 * share)) / np.sqrt(target)
        each = scores.variance((both + 2 * sign * measured) / target, count, 1, 1, reach)
        z = sign * float(each.flat[np.abs(each).argmax()])
        found.append(
            _Finding(2 * ndtr(-abs(z)) * each.size, z, f"{between}, at some times or lags")
        )
    p, z, where = min(found, key=lambda finding: finding.p)
    return _Finding(min(1.0, p * len(found)), z, where)


def correlation_checks(
    crossing: Crossing,
    components: Sequence[tuple[object, float, float, Statistics]],
    claim: NullHypothesis,
    correlation: Array,
    level: tuple[float, int],
) -> list[Check]:
    """For each component its worst pair, at an alpha that so many laws share."""
    parts, (alpha, laws) = [_Component(*each) for each in components], level
    worst: list[_Finding] = [_Finding(1.0, 0.0, "between components")] * len(parts)
    pairs, law = list(combinations(range(len(parts)), 2)), cache(claim.law)

    @cache
    def covariance(hurst: float, rows: tuple[bytes, ...], columns: tuple[bytes, ...]) -> Array:
        """Between two bases, given as bytes so that equal ones share the work."""
        first = Differences(*map(np.frombuffer, rows))
        second = Differences(*map(np.frombuffer, columns))
        return covariances(law(hurst), first, second).value

    bases = [tuple(t.tobytes() for t in part.evidence.probe.basis.differences) for part in parts]
    weights = [part.sigma * part.evidence.probe.weights[:, : crossing.shared] for part in parts]
    for i, j in pairs:
        hurst = (parts[i].hurst + parts[j].hurst) / 2
        unit = weights[i].T @ covariance(hurst, bases[i], bases[j]) @ weights[j]
        finding = _pair(crossing, parts, i, j, unit, float(correlation[i, j]))
        for k in i, j:
            worst[k] = min(worst[k], finding, key=lambda each: (each.p, -abs(each.z)))
    adjusted = [min(1.0, float(finding.p * len(pairs) * laws)) for finding in worst]
    return [
        Check("correlation", p > alpha, p, float(np.clip(finding.z, -1e99, 1e99)), finding.where)
        for p, finding in zip(adjusted, worst, strict=True)
    ]


# The verdicts of one H, with the checks that look beyond a single law.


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


def _at_own_hurst(verdict: Verdict, judge: Judge, evidence: Statistics, lowest: float) -> Verdict:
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
    group: list[Marginal], judges: list[Judge], totals: list[Sums]
) -> list[tuple[Verdict, Statistics]]:
    """For the components of one H."""
    trial, found = judges[0].trial, list(map(Judge.verdict, judges, totals))
    verdicts = [verdict for verdict, _ in found]
    evidences = [evidence for _, evidence in found]
    if trial.claim.hurst_per_sample:
        lowest = [float(trial.claim.claimed.hursts[0])] * len(group)
        verdicts = list(map(_at_own_hurst, verdicts, judges, evidences, lowest))
    sound = all(verdict.passed for verdict in verdicts)  # the next test takes each law as right
    if sound and len(group) > 1 and (crossing := Crossing.of([j.probe for j in judges])).shared:
        parts = [
            (strand.component, strand.hurst, judge.sigma, evidence)
            for strand, judge, evidence in zip(group, judges, evidences, strict=True)
        ]
        level = trial.alpha, trial.laws
        checks = correlation_checks(
            crossing, parts, trial.claim, trial.claim.claimed.correlation, level
        )
        cause = "the components are not correlated as claimed (--correlation)"
        verdicts = [_with_check(*pair, cause) for pair in zip(verdicts, checks, strict=True)]
    return [
        (replace(verdict, component=strand.component, label=trial.claim.label(strand)), evidence)
        for strand, verdict, evidence in zip(group, verdicts, evidences, strict=True)
    ]
