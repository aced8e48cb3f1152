"""The verifier's work on one H: prepare from the first paths, and give a verdict on the sums."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dfbm.ensemble.bias import Bias, predict_bias
from dfbm.files.recording import Recording
from dfbm.model import Array
from dfbm.processes.laws import Law, Moved
from dfbm.processes.own import Own
from dfbm.verification.checks import SHARES, Check, run_checks
from dfbm.verification.claim import Claim
from dfbm.verification.conditional_law import Conditioned
from dfbm.verification.diagnosis import Failure, diagnose
from dfbm.verification.evidence import Evidence, contrast
from dfbm.verification.power import Change, neighbour, obstacle, power_of
from dfbm.verification.probes import Probe, design
from dfbm.verification.report import Verdict
from dfbm.verification.reported_hurst import reported_hurst
from dfbm.verification.resolution import Resolution
from dfbm.verification.sums import Sums

_FINE_TIMES = 40  # steps between times, in errors of a time, from which a pass is possible


@dataclass(frozen=True, eq=False)
class Trial:
    """What all H have in common."""

    claim: Claim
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
    trial: Trial
    hurst: float
    recording: Recording | None
    sigma: float  # as claimed; or, if it is to be fitted, as the first paths suggest
    law: Law
    resolution: Resolution
    probe: Probe

    @classmethod
    def prepare(cls, trial: Trial, hurst: float, recording: Recording | None) -> "Judge":
        claim, times, unit = trial.claim, trial.times, trial.claim.law(hurst)
        relative, alpha = claim.origin is not None, trial.alpha / trial.laws / 2

        def at(sigma: float) -> "Judge":
            law = unit if sigma == 1 else Moved(unit, sigma)
            mean = law.mean if isinstance(law, Conditioned) else None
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

    def verdict(self, sums: Sums) -> tuple[Verdict, Evidence]:
        trial, probe, hurst, sigma = self.trial, self.probe, self.hurst, self.sigma
        fitted, alpha, change = trial.claim.sigma is None, trial.alpha / trial.laws, self._change()
        sets = contrast(change(neighbour(hurst))) if probe.features else None
        process, whole = trial.claim.process, not trial.claim.truncated
        rough = whole and process.locally_fbm and not trial.varying
        evidence = Evidence(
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
        if not trial.varying and not isinstance(process, Own):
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
            if bias and bias.dominates and whole:
                cause = f"the bias of {trial.claim.recipe.method.name}; method 'exact' has none"
        elif not reason:
            power = power_of(evidence, hurst, change, alpha, fitted)
        return Verdict(hurst, tuple(checks), estimate, bias, cause, sigma, power, reason), evidence

    def _checks(self, evidence: Evidence) -> tuple[list[Check], str | None]:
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
        if not claim.recipe.method.truncated:
            return None
        plain = claim.truncated and claim.origin is None and self.sigma == 1
        known = self.law if plain else None
        return predict_bias(claim.recipe, self.hurst, self.trial.times, count, known)


def _scale(variance: float) -> float:
    return math.sqrt(variance) if 1e-200 < variance < 1e200 else 1.0
