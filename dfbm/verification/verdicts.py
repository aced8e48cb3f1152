"""The test of each marginal: designed before the pass, and decided from the sums after it.

A `MarginalTest` runs the checks of `checks`, and adds a cause to a failure or the power to a pass.
`decide_group` then adds the checks that only some laws have: of each sample's own H, of the
correlation between components, of the given values, and of the origin of stored chunks.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dfbm.ensemble.plan import Bias, predict_bias
from dfbm.files.head_sample import HeadSample
from dfbm.inference.hurst import HurstEstimate
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.laws.user_process import UserProcess
from dfbm.model import Array
from dfbm.model.formatting import counted
from dfbm.verification.checks import SHARES, Check, at_time, failed_checks, run_checks
from dfbm.verification.conditional_law import ConditionalLaw
from dfbm.verification.correlation import Component, correlation_checks
from dfbm.verification.design import Design, choose_design
from dfbm.verification.diagnosis import diagnose
from dfbm.verification.failure import Failure
from dfbm.verification.hypothesis import Marginal, NullHypothesis
from dfbm.verification.power import CovarianceChange, find_obstacle, nearby_hurst, power_of_pass
from dfbm.verification.report import Verdict, with_check
from dfbm.verification.resolution import Resolution
from dfbm.verification.statistics import Statistics, choose_contrast, estimate_hurst
from dfbm.verification.sums import CommonFeatures, Sums

_FINE_TIMES = 40  # the step between times, over a time's error, from which a pass is possible
_FINE_VALUES = 0.01  # the most `Resolution.coarseness` at which each sample may have its own H


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """What the tests of all marginals have in common."""

    hypothesis: NullHypothesis
    recorded_times: Array  # all those of the paths
    times: Array  # those that are tested: all but any at which the values are given
    time_errors: Array | None  # the most that rounding may have moved each of `times`
    epsilon: float  # of the values' type
    samples: int
    all_times: bool
    alpha: float
    multiplicity: int  # the number of equal parts into which alpha is split

    @property
    def marginal_alpha(self) -> float:
        """The part of alpha that the checks of one marginal have."""
        return self.alpha / self.multiplicity


class Result(NamedTuple):
    """The verdict on one marginal, and the statistics behind it."""

    verdict: Verdict
    statistics: Statistics


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginalTest:
    """The test of the paths of one H and one component."""

    settings: Settings
    marginal: Marginal
    head_sample: HeadSample | None  # None for dfbm's own draws
    sigma: float  # as claimed; or, if it is to be fitted, as the head sample suggests
    law: PathLaw
    resolution: Resolution
    design: Design

    @classmethod
    def prepare(
        cls, settings: Settings, marginal: Marginal, head_sample: HeadSample | None
    ) -> "MarginalTest":
        """Design the test, from the hypothesis and from how the first paths were recorded."""
        hypothesis = settings.hypothesis
        unit_law = hypothesis.marginal(marginal.hurst)

        def at_scale(sigma: float) -> "MarginalTest":
            law = unit_law if sigma == 1 else Affine(unit_law, sigma)
            resolution = _resolution(settings, law, marginal.hurst, sigma, head_sample)
            design = choose_design(
                law,
                settings.times,
                settings.samples,
                resolution,
                all_times=settings.all_times,
                alpha=settings.marginal_alpha / 2,
                from_values=hypothesis.hurst_per_sample,
            )
            return cls(
                settings=settings,
                marginal=marginal,
                head_sample=head_sample,
                sigma=sigma,
                law=law,
                resolution=resolution,
                design=design,
            )

        if not hypothesis.fits_sigma or not head_sample or not len(head_sample.paths):
            return at_scale(hypothesis.sigma or 1.0)
        # The counts of whitened values need about the right scale before the pass.
        paths = head_sample.paths
        if hypothesis.origin is not None:
            paths = paths - paths[:, :1]
        with np.errstate(all="ignore"):
            rough = at_scale(_scale_of_steps(paths, unit_law, settings.times))
            if not rough.design.features:
                return rough
            sigma = _scale_of_features(paths, rough.design, rough.sigma)
        return at_scale(sigma)

    def decide(self, sums: Sums) -> Result:
        """Run the checks on the sums of all paths, and give the verdict."""
        hypothesis = self.settings.hypothesis
        hurst = self.marginal.hurst
        alpha = self.settings.marginal_alpha
        fitted = hypothesis.fits_sigma
        change = self._covariance_change()
        statistics = self._statistics(sums, change)
        sigma = self.sigma
        if fitted:
            statistics, scale = statistics.at_fitted_scale(alpha * SHARES["scale"])
            sigma *= scale

        checks, obstacle = self._run_checks(statistics)
        failed = failed_checks(checks)
        if not failed:
            obstacle = find_obstacle(statistics, alpha, fitted=fitted) or obstacle
        passed = not failed and not obstacle
        estimate = self._estimate_hurst(statistics, passed=passed)
        bias = self._bias(sums.count)

        cause = None
        if failed:
            failure = Failure(
                statistics=statistics,
                failed=failed,
                hypothesis=hypothesis,
                hurst=hurst,
                sigma=sigma,
                estimate=estimate,
                head_sample=self.head_sample,
                alpha=alpha,
            )
            cause = _likely_cause(failure, bias)
        verdict = Verdict(
            hurst=hurst,
            checks=tuple(checks),
            estimate=estimate,
            bias=bias,
            cause=cause,
            sigma=sigma,
            power=power_of_pass(statistics, hurst, change, alpha, fitted=fitted)
            if passed
            else None,
            obstacle=obstacle,
            component=self.marginal.component,
            label=hypothesis.label(self.marginal),
        )
        return Result(verdict, statistics)

    def _covariance_change(self) -> CovarianceChange:
        """Return a function of another H: the change that it makes to the features' covariance."""
        hypothesis = self.settings.hypothesis
        claimed = self.design.feature_covariance(self.law)

        @cache
        def change(hurst: float) -> Array:
            try:
                other = self.design.feature_covariance(hypothesis.marginal(hurst, self.sigma))
            except ValueError:  # a user's process need not exist at every H
                return np.zeros(claimed.shape)
            if hypothesis.fits_sigma:  # the fit would take up any common factor
                other *= np.trace(claimed) / np.trace(other)
            return np.asarray(other - claimed)

        return change

    def _statistics(self, sums: Sums, change: CovarianceChange) -> Statistics:
        """Put the sums beside the law, with the contrast that best shows another H."""
        hypothesis = self.settings.hypothesis
        contrast = None
        if self.design.features:
            contrast = choose_contrast(change(nearby_hurst(self.marginal.hurst)))
        is_altered = hypothesis.truncated or hypothesis.hurst_varies or hypothesis.given
        return Statistics(
            law=self.law,
            locally_fbm=hypothesis.process.locally_fbm and not is_altered,
            times=self.settings.times,
            resolution=self.resolution,
            design=self.design,
            sums=sums,
            contrast=contrast,
            tolerance=self.design.tolerance,
        )

    def _run_checks(self, statistics: Statistics) -> tuple[list[Check], str | None]:
        """Run the checks; and if they fail at times that seem rounded, again allowing for that.

        Also return the obstacle to judging, if the paths pass only with too large an allowance.
        """
        settings = self.settings
        errors = settings.time_errors
        fitted = settings.hypothesis.fits_sigma
        strict = run_checks(statistics, settings.alpha, settings.multiplicity, fitted=fitted)
        failed = failed_checks(strict)
        if errors is None or not failed:
            return strict, None
        widened = statistics.with_time_errors(errors, settings.hypothesis.anchors)
        tolerant = run_checks(widened, settings.alpha, settings.multiplicity, fitted=fitted)
        if failed_checks(tolerant):
            return strict, None
        steps = np.diff(statistics.times) / errors[1:]
        # A pass states the power of these two, so they must hold at the times as they stand.
        if np.median(steps) >= _FINE_TIMES and not failed.keys() & {"scale", "roughness"}:
            return tolerant, None
        finer = max(10, 20 * math.sqrt(statistics.sums.count) / np.quantile(steps, 0.1))
        digits = counted(math.ceil(math.log10(finer)), "more digit")
        return tolerant, (
            f"the paths fail at these times, but the times seem rounded, by up to "
            f"{errors.max():.1g}, which could explain it; {digits} in the times would do"
        )

    def _estimate_hurst(self, statistics: Statistics, *, passed: bool) -> HurstEstimate | None:
        """Estimate H, if the law has a single H that shows in the increments."""
        hypothesis = self.settings.hypothesis
        process = hypothesis.process
        if hypothesis.hurst_varies or hypothesis.given or isinstance(process, UserProcess):
            return None
        is_fbm = process.self_similar and process.stationary_increments
        adjust_at = None if is_fbm or hypothesis.truncated else self.marginal.hurst
        return estimate_hurst(statistics, adjust_at=adjust_at, passed=passed)

    def _bias(self, count: int) -> Bias | None:
        """Predict how far so many paths are from the process, if they are a truncated series."""
        hypothesis = self.settings.hypothesis
        if hypothesis.series is None:
            return None
        is_series_law = hypothesis.truncated and hypothesis.origin is None and self.sigma == 1
        series_law = self.law if is_series_law else None  # which saves building it again
        times = self.settings.times
        return predict_bias(hypothesis.series, self.marginal.hurst, times, count, series_law)


def _resolution(
    settings: Settings, law: PathLaw, hurst: float, sigma: float, head_sample: HeadSample | None
) -> Resolution:
    """Return the rounding errors of paths that follow a law, which has this H and scale."""
    hypothesis = settings.hypothesis
    relative = hypothesis.origin is not None
    start_deviation = 0.0
    if relative and head_sample is None:
        (variance,) = hypothesis.process.variance(hurst, settings.times[:1])
        start_deviation = sigma * math.sqrt(variance)
    return Resolution.build(
        law,
        settings.times,
        head_sample,
        epsilon=settings.epsilon,
        relative=relative,
        mean=law.mean if isinstance(law, ConditionalLaw) else None,
        start_deviation=start_deviation,
    )


def _scale_of_steps(paths: Array, law: PathLaw, times: Array) -> float:
    """Estimate the scale of some paths, relative to a law, from their first values and steps."""
    measured = np.square(np.diff(paths)).mean(axis=0).sum() + np.square(paths[:, 0]).mean()
    expected = law.increment_variance(times[:-1], times[1:]).sum() + law.variance(times[:1])[0]
    return _usable_scale(measured / expected)


def _scale_of_features(paths: Array, design: Design, sigma: float) -> float:
    """Estimate the scale of some paths from their features, under a design for the scale sigma."""
    variance = np.square(paths[:, design.columns] @ design.whitening).mean()
    share = design.rounding_shares.mean()
    return _usable_scale(sigma**2 * max((variance - share) / (1 - share), variance / 2))


def _usable_scale(variance: float) -> float:
    """Return the root of an estimated variance, or 1 if that is absurd."""
    return math.sqrt(variance) if 1e-200 < variance < 1e200 else 1.0


def _likely_cause(failure: Failure, bias: Bias | None) -> str | None:
    """Blame the bias of a series that was tested against the process, or else diagnose."""
    series = failure.hypothesis.series
    if series and bias and bias.dominates and not failure.hypothesis.truncated:
        return f"the bias of {series.method.name}; method 'exact' has none"
    return diagnose(failure)


# The checks that only some laws have


def decide_group(
    tests: Sequence[MarginalTest], totals: Sequence[Sums], foreign_chunks: Mapping[int | None, str]
) -> list[Result]:
    """Decide the tests of the components of one H.

    `foreign_chunks` describes the chunks of a store that its own description does not give, by the
    place of their H. The key None stands for every H.
    """
    settings = tests[0].settings
    results = [test.decide(sums) for test, sums in zip(tests, totals, strict=True)]
    verdicts = [result.verdict for result in results]
    statistics = [result.statistics for result in results]
    if settings.hypothesis.hurst_per_sample:
        verdicts = list(map(_with_hurst_check, verdicts, tests, totals))
    if len(tests) > 1 and all(verdict.passed for verdict in verdicts):
        verdicts = _with_correlation_checks(verdicts, tests, statistics)
    if settings.hypothesis.given:
        verdicts = list(map(_with_given_check, verdicts, tests, totals))
    # Samples of another seed have the right law, so only the store can tell them.
    hurst_place = tests[0].marginal.place // len(tests)
    faults = [fault for place, fault in foreign_chunks.items() if place in (hurst_place, None)]
    if faults:
        verdicts = [with_check(verdict, Check.certain("origin", faults[0])) for verdict in verdicts]
    return list(map(Result, verdicts, statistics))


def _with_hurst_check(verdict: Verdict, test: MarginalTest, sums: Sums) -> Verdict:
    """Add the check that each sample has the H that labels it."""
    settings = test.settings
    failed = failed_checks(verdict.checks)
    if "finite" in failed:
        return verdict
    lowest = test.marginal._replace(hurst=float(settings.hypothesis.law.hursts[0]))
    roughest = MarginalTest.prepare(settings, lowest, test.head_sample)
    for resolution in test.resolution, roughest.resolution:
        if resolution.coarseness > _FINE_VALUES:  # what it adds would differ from sample to sample
            obstacle = f"the values are rounded to {resolution.rounding}, too coarse for an H each"
            return replace(verdict, checks=(), cause=None, power=None, obstacle=obstacle)

    outcome = sums.label_scores.test(sums.count)
    outcome = outcome._replace(p_value=outcome.p_value * settings.multiplicity)
    check = Check.from_outcome("hurst", outcome, settings.alpha)
    if check.passed and failed.keys() - {"repeats"}:  # the diagnosis takes all samples to be alike
        verdict = replace(verdict, cause=None)
    cause = "the samples do not have the H that labels them"
    if "scale" in failed:
        cause += ", or their scale is wrong"
    return with_check(verdict, check, cause)


def _with_correlation_checks(
    verdicts: list[Verdict], tests: Sequence[MarginalTest], statistics: list[Statistics]
) -> list[Verdict]:
    """Add to the verdict on each component the check of its correlation with the others."""
    common = CommonFeatures.from_designs([test.design for test in tests])
    if not common.count:
        return verdicts
    settings = tests[0].settings
    components = [
        Component(test.marginal, test.sigma, component_statistics)
        for test, component_statistics in zip(tests, statistics, strict=True)
    ]
    checks = correlation_checks(
        components, common, settings.hypothesis, settings.alpha, settings.multiplicity
    )
    cause = "the components are not correlated as claimed (--correlation)"
    return [
        with_check(verdict, check, cause) for verdict, check in zip(verdicts, checks, strict=True)
    ]


def _with_given_check(verdict: Verdict, test: MarginalTest, sums: Sums) -> Verdict:
    """Add the check that conditioned paths are right at the times at which they are not random."""
    settings = test.settings
    fixed = np.flatnonzero(~np.isin(settings.recorded_times, settings.times))
    missed = fixed[np.flatnonzero(sums.given_errors)]
    fault = at_time(settings.recorded_times, missed[0]) if len(missed) else None
    cause = "the paths do not pass through the given values"
    return with_check(verdict, Check.certain("given", fault), cause)
