"""What a fit's result means, and what to try, in plain words.

Advice about misread data, which `verify` and `estimate_hurst` give too, is in `diagnostics`. Advice
to change the model comes from trying the changes, in `remedies`.
"""

from dataclasses import replace

import numpy as np

from dfbm.files.rounding import rounding_of
from dfbm.inference import diagnostics
from dfbm.inference.increments import Misreading, find_misreading
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.goodness_of_fit import TestResult
from dfbm.inference.likelihood.options import LONG_EXPOSURE, FitOptions
from dfbm.inference.likelihood.remedies import (
    CONFINED,
    FLOW,
    Remedy,
    best_remedy,
    find_period,
    gain_of_populations,
)
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.population_tests import (
    SHARED_DRIFT,
    SHARED_NOISE,
    TESTS_OF_SHARING,
)
from dfbm.laws.measured import DistinctLags
from dfbm.model import Array, Mask
from dfbm.model.formatting import counted

MISFIT = 0.01  # the p-value below which the model is said not to fit

_NEAR_EDGE = 0.02  # the distance from 0 or 1 within which an estimate is at the edge
_WIDE_INTERVAL = 0.3  # an interval of H that is wider says little
_LEAST_FOR_HINTS = 32  # values of a path
_ROUNDED_PATHS = 32  # the most paths in which rounding is looked for
_ROUNDED_VALUES = 4096  # and the most values
# Rounding errors that are a share s of the variance move the estimate of H. The sizes of that
# bias are from simulations: about 0.4 H s for a path, and 1.5 (½ − H) s for rough increments.
_BIAS_PER_SHARE = 0.4
_LEAST_BIASED_HURST = 0.25  # a smaller estimate may itself be the work of rounding
_PULL_PER_SHARE = 1.5

# The tests of the spectrum. One fault often fails several, in ways that seem to contradict.
_SPECTRAL_TESTS = ("flow", "drifts", "fixed", "noise", "confinement", "spectrum")
_TESTS_OF_DIFFERENCES = ("sizes", "tilts")
_CLEAR_CHANGE = 1e-4  # a p-value
_COMPARED_VALUES = 2**14
_LEAST_COMPARED_TRACKS = 4
_UNLIKE = 0.2  # the logarithm of the ratio of the variances of the steps of two coordinates
_MAX_STEPS = 2  # that the summary advises
# In a shorter path, a fit takes up so much of a fault that the rest may have the opposite sign.
_LEAST_RESIDUALS_FOR_SIGNS = 256

# The causes of failure for the tests that can fail in one direction only.
_ONE_SIDED_CAUSES = {
    "fixed": "the data disagree with the fixed values: fit them too",
    "flow": FLOW,
    "change": (
        "the size or the roughness of the steps changes along the paths: find where with "
        "change_points, or fit the earlier and the later times apart"
    ),
    "jump": (
        "a step is far larger than the rest: look for a jump, an outlier or a wrong link, and cut "
        "the path there"
    ),
    SHARED_DRIFT: (
        "the tracks do not all have the same drift, as with stuck particles in a flow, or several "
        "films: fit those apart, or try drift=True"
    ),
    SHARED_NOISE: (
        "the noise is not the same for all the tracks, and that passes for a difference of H: fit "
        "bright and dim particles apart"
    ),
    "neighbours": (
        "neighbouring paths move together, so the interval is too narrow: take off a motion that "
        f"they share; or, {diagnostics.IF_TRANSPOSED}"
    ),
}


# Tests of the model that failed


def misfits(
    estimate: Estimate,
    source: PathSource,
    misreading: Misreading | None,
    *,
    dated: bool,
    is_population: bool = False,
) -> list[str]:
    """Return the one or two next steps for pooled paths that fail their test, and else none.

    At most one of them concerns the spectrum. `dated` says whether the times are a calendar's, and
    `is_population` that the paths are one of several populations already.
    """
    if estimate.pooled is None or not _failed(estimate.pooled.tests):
        return []
    options = source.options
    if misreading and misreading.is_clear:
        other = "; or if they have a short memory, try process='arfima:ar1=0'"
        return [f"{misreading}{other if options.increments else ''}"]
    tests = estimate.pooled.tests
    remedy, failed = _remedy_and_rest(estimate, source, _failed(tests), is_population)
    steps = [remedy.advice] if remedy else []
    if set(failed) & set(_TESTS_OF_DIFFERENCES) and tests["change"].p_value[0] > _CLEAR_CHANGE:
        failed = [name for name in failed if name != "change"]  # they raise its false alarms
    for name in _without_repeats(failed):
        is_excess = bool(np.all(tests[name].sign > 0))
        if name in _TESTS_OF_DIFFERENCES:
            steps.append(_cause_of_differences(name, source, is_population))
        elif name in _ONE_SIDED_CAUSES:
            steps.append(_ONE_SIDED_CAUSES[name])
        elif not _sign_is_clear(name, estimate):
            steps.append(_cause_of_other_spectrum(options))
        elif is_excess:
            steps.append(_cause_of_excess(name, options))
        else:
            steps.append(_cause_of_deficit(name, options, dated=dated))
    return steps[:_MAX_STEPS]


def _remedy_and_rest(
    estimate: Estimate, source: PathSource, failed: list[str], is_population: bool
) -> tuple[Remedy | None, list[str]]:
    """Return the change of the model to advise, if any, and the failed tests left to explain."""
    if of_sharing := [name for name in TESTS_OF_SHARING if name in failed]:
        return None, of_sharing[:1]
    if not (set(failed) & {*_SPECTRAL_TESTS, "steps"} or _at_edge(estimate).any()):
        return None, _with_root_cause(failed, failed)
    remedy = best_remedy(source, estimate)
    remaining = [name for name in failed if not remedy or name in _failed(remedy.tests)]
    if (causes := _with_root_cause(failed, remaining)) != failed:
        return None, causes

    # Tracks of different H together have a spectrum that suggests noise, or a drift. If they are
    # short, that may be all that the tests see of them.
    gain = 0.0 if is_population else gain_of_populations(source)
    if gain > (remedy.gain if remedy else 0):
        failed = [name for name in failed if name not in _SPECTRAL_TESTS]
        return None, failed if set(failed) & set(_TESTS_OF_DIFFERENCES) else ["tilts", *failed]
    if remedy:  # what it cures was no fault of its own
        return remedy, [name for name in remaining if name not in _SPECTRAL_TESTS]
    return None, failed


def _with_root_cause(failed: list[str], remaining: list[str]) -> list[str]:
    """Drop the failed tests that a shared motion or wrong times would explain, if one remains."""
    if "neighbours" in remaining:  # all the other tests take the paths to be independent
        return ["neighbours", *(name for name in failed if name == "sizes")]
    if "steps" in remaining and failed[0] == "steps":
        return [name for name in failed if name not in _SPECTRAL_TESTS]
    return failed


def _failed(tests: dict[str, TestResult]) -> list[str]:
    """Return the names of the tests that pooled paths fail, with the least p-value first."""
    p_values = {name: float(result.p_value[0]) for name, result in tests.items()}
    return sorted((name for name in tests if p_values[name] < MISFIT), key=p_values.__getitem__)


def _without_repeats(failed: list[str]) -> list[str]:
    """Return some failed tests without those that the same fault is likely to have caused."""
    # Paths of different scales have heavy tails together, and one jump makes heavy tails too.
    heavy = [name for name in failed if name in ("tails", "jump")]
    repeats = heavy if "sizes" in failed else heavy[1:]
    spectral = [name for name in failed if name in _SPECTRAL_TESTS]
    # The drifts say most surely which way a fault lies.
    repeats += sorted(spectral, key=lambda name: (name != "flow", name != "drifts"))[1:]
    repeats += [name for name in failed if name in _TESTS_OF_DIFFERENCES][1:]
    return [name for name in failed if name not in repeats]


def _sign_is_clear(test: str, estimate: Estimate) -> bool:
    """Return whether the sign of a test's statistic says which way the fault lies."""
    if test in ("noise", "confinement"):
        return estimate.counts.most_residuals >= _LEAST_RESIDUALS_FOR_SIGNS
    return test != "spectrum"


def _cause_of_differences(test: str, source: PathSource, is_population: bool) -> str:
    quality = "scale" if test == "sizes" else "roughness"
    each = "each='track'" if len(source.components) > 1 else "each=True"
    if source.track_count == 1 or _components_differ(source):
        return (
            "the coordinates of a track differ, as when z is noisier than x and y: check their "
            "units, and fit those that are alike, as with variable='x,y'"
        )
    if is_population:
        return f"its paths still differ in {quality}: try more populations, or else {each}"
    remedy = f"populations='auto', or {each}" if source.options.varies_hurst_and_sigma else each
    return f"the paths differ in {quality}, as a mixed population does: try {remedy}"


def _components_differ(source: PathSource) -> bool:
    """Return whether one coordinate has clearly larger steps than another, over a few tracks."""
    sample, numbers = source.sample(_COMPARED_VALUES)
    tracks = sample.tracks
    if len(source.components) == 1 or tracks is None:
        return False
    levels = source.preprocessor.levels(tracks.values, tracks.places)
    paths = np.split(levels, tracks.starts[1:-1])
    variances = np.array([np.diff(path).var() if len(path) > 2 else 0.0 for path in paths])
    variances = variances.reshape(len(numbers), -1)
    sizes = np.log(variances[(variances > 0).all(axis=1)])
    if len(sizes) < _LEAST_COMPARED_TRACKS:
        return False
    means = sizes.mean(axis=0)
    ratios = sizes[:, means.argmax()] - sizes[:, means.argmin()]
    return bool(ratios.mean() > max(_UNLIKE, 5 * ratios.std(ddof=1) / np.sqrt(len(ratios))))


def _cause_of_other_spectrum(options: FitOptions) -> str:
    if options.family.initial.whole_times:
        return "the short memory has another form: try another order of ar or ma"
    if not options.family.has_hurst:
        return "the covariance has another shape than the model's: look at the plot"
    return "no single H fits all scales, as with two mixed processes: look at the plot"


def _cause_of_excess(test: str, options: FitOptions) -> str:
    """Explain a two-sided test whose statistic is too large."""
    if not options.drift:
        trend = "fit the drift too" if "drift" in options.fixed else "try drift=True"
    elif not options.trend:
        trend = "try trend=True"
    else:
        trend = "look at the plot for a slow change of the mean"
    noise = "the noise may be larger" if options.has_noise else f"try {options.noise_keyword}"
    too_far = f"the paths wander too far over long times: {trend}"
    return {
        "noise": f"the shortest steps are too rough, as with measurement noise: {noise}",
        "steps": "changes across the longer gaps in time are too large: check the times",
        "confinement": too_far,
        "drifts": too_far,
        "tails": (
            "large steps are too frequent, as with jumps or a changing volatility: take outliers "
            "out, or fit calmer stretches apart"
        ),
    }[test]


def _cause_of_deficit(test: str, options: FitOptions, *, dated: bool) -> str:
    """Explain a two-sided test whose statistic is too small."""
    times = "count trading days with time_column='none'" if dated else "check the times"
    reversion = "compare other processes"
    if options.is_fbm and not options.increments:
        reversion = "try process='ou'"
    too_smooth = (
        "short steps are too smooth beside long ones, as after smoothing, or if each value is a "
        "mean over a window: check how the values were made"
    )
    return {
        "noise": _cause_of_other_spectrum(options)
        if options.family.initial.whole_times
        else too_smooth,
        "steps": f"changes across the longer gaps in time are too small: {times}",
        "confinement": f"{CONFINED}: {reversion}",
        "drifts": f"{CONFINED}: {reversion}",
        "tails": "the steps are too alike in size to be Gaussian, as on a lattice",
    }[test]


# Data that are not what they were taken for


def misreading_of(estimate: Estimate, source: PathSource) -> Misreading | None:
    """Return the evidence, if any, that increments were taken for paths, or the reverse."""
    options = source.options
    # Mean reversion, a short memory, a trend or a season can each make one look like the other.
    if source.path_data.is_drawn or options.family.limits or options.trend or options.period:
        return None
    if not options.family.initial.stationary_increments:
        return None
    times = source.time_axis.times
    misreading = find_misreading(source.first_levels(), times, increments=options.increments)
    if misreading and find_period(source, estimate):  # a strong season makes noise look smooth
        return None
    # The test knows nothing of measurement noise or of an exposure. Either makes a rough path
    # look like increments.
    is_blurred = options.exposure or np.nanmedian(estimate.values["noise"]) > 0
    if misreading and is_blurred and not options.increments:
        return replace(misreading, is_clear=False)
    return misreading


def price_notes(estimate: Estimate, source: PathSource) -> list[str]:
    """Return a note if the first path that was fitted seems to hold prices."""
    if source.options.increments or source.options.log:
        return []
    _, values = source.levels(int(estimate.fitted_paths[0]))
    if len(values) < _LEAST_FOR_HINTS or not _steps_grow_with_level(values):
        return []
    return ["the steps grow with the values, as those of prices do: try log=True"]


def _steps_grow_with_level(values: Array) -> bool:
    """Tell whether positive values have a clear rank correlation with the sizes of their steps."""
    if values.min() <= 0 or values.max() < 1.5 * values.min():
        return False
    size_ranks = np.abs(np.diff(values)).argsort().argsort()
    level_ranks = (values[1:] + values[:-1]).argsort().argsort()
    correlation = np.corrcoef(size_ranks, level_ranks)[0, 1]
    return bool(correlation > max(0.15, 4 / len(values) ** 0.5))


def rounding_notes(estimate: Estimate, source: PathSource) -> list[str]:
    """Return a note if the values are rounded so coarsely that the estimate of H is biased."""
    options = source.options
    if options.has_noise or "hurst" in options.fixed or source.path_data.is_drawn:
        return []
    values, lengths = _first_values(estimate, source)
    rounding = rounding_of(values)
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.size or np.ptp(np.abs(np.diff(values))) == 0:  # equal steps are not rounding
        return []

    errors = rounding.steps(values)
    if options.log:
        errors = errors / values
    hurst = float(np.nanmedian(estimate.hurst))
    variances = _step_variances(estimate, source, lengths)
    # The share of the rounding errors in the variance of a second difference. Rounding to a step q
    # adds q²/12 to each value, and so (1 + 4 + 1) q²/12 = q²/2 to that difference. fBm gives it
    # (4 − 4^H) times the variance of a step.
    shares = np.minimum(np.mean(errors**2) / 2 / ((4 - 4**hurst) * variances), 1)
    bias_per_share = _BIAS_PER_SHARE * max(hurst, _LEAST_BIASED_HURST)
    effect = f"{diagnostics.ROUNDING_LOWERS_HURST}, or try noise=True"
    if options.increments:  # their own rounding pulls H towards ½
        bias_per_share = max(bias_per_share, _PULL_PER_SHARE * (0.5 - hurst))
        effect = "rounding may bias H: keep more digits"
    stderr = float(np.nanmedian(estimate.stderr))
    if not diagnostics.rounding_matters(bias_per_share * shares.mean(), stderr):
        return []
    return [f"the values are rounded to {rounding}, which is coarse beside the steps, and {effect}"]


def _step_variances(estimate: Estimate, source: PathSource, lengths: Array) -> Array:
    """Return the fitted variances of steps of these lengths, for the path of the median H."""
    model = source.model
    entry = int(np.nanargmin(np.abs(estimate.hurst - np.nanmedian(estimate.hurst))))
    law = model.law(
        {name: float(estimate.values[name][entry]) for name in model.options.shape_names}
    )
    variances = DistinctLags.from_lags(lengths).evaluate(replace(law, window=0.0).variogram)
    return np.asarray(np.nanmedian(model.variance(estimate.values)) * variances)


def _first_values(estimate: Estimate, source: PathSource) -> tuple[Array, Array]:
    """Return the first values of some fitted paths end to end, and their steps' lengths in ticks.

    NaN replaces the start of each path, since that is often added after the rounding.
    """
    numbers = estimate.fitted_paths[:_ROUNDED_PATHS]
    time_axis = source.time_axis
    if not source.tracks:
        numbers = numbers[: 1 + _ROUNDED_VALUES // len(time_axis.times)]
    values = []
    lengths = []
    for places, path in source.paths(numbers.tolist()):
        values.append(np.insert(path[1:_ROUNDED_VALUES], 0, np.nan))
        lengths.append(np.diff(time_axis.ticks[places[:_ROUNDED_VALUES]]))
    return np.concatenate(values), np.concatenate(lengths)


# An estimate at the edge of (0, 1)


def _at_edge(estimate: Estimate) -> Mask:
    """Mark the fitted values of H that are at the edge."""
    is_fitted = "hurst" in estimate.intervals
    return np.asarray(np.minimum(estimate.hurst, 1 - estimate.hurst) < _NEAR_EDGE) & is_fitted


def edge_note(estimate: Estimate, source: PathSource, *, with_cause: bool = True) -> str | None:
    """Say that an estimate is at the edge of (0, 1), if one is, and what that usually means."""
    options = source.options
    at_edge = _at_edge(estimate)
    if not at_edge.any():
        return None
    subject = "H"
    if options.is_one_pass:
        subject = f"the H of {counted(int(at_edge.sum()), options.subject)}"
    note = f"{subject} is at the edge of (0, 1)"
    if not with_cause:
        return note
    low, high = estimate.hurst_interval
    if np.median((high - low)[at_edge]) > _WIDE_INTERVAL:
        cause = "the data are too few, or too noisy, to say much"
    elif estimate.hurst[at_edge].mean() > 0.5:
        cause = _cause_of_upper_edge(options)
    elif options.exposure > LONG_EXPOSURE * estimate.counts.shortest_step * source.model.tick:
        cause = "the exposure, which is in the unit of the times, is too long"
    else:
        cause = _cause_of_lower_edge(options)
    return f"{note}. That usually means that {cause}"


def _cause_of_upper_edge(options: FitOptions) -> str:
    if options.increments:
        cause = diagnostics.PATHS_ALREADY
        if "drift" in options.names:
            other = "they have a strong season, trend or short memory: print the fit to see"
            return f"{cause}. Or else {other}"
        return f"the values have a mean other than 0: leave out drift=False. Or else {cause}"
    trend = "a curved trend" if options.drift else "a drift or a curved trend"
    return (
        f"{diagnostics.SMOOTH_PATHS}. Or else they were summed twice, have {trend}, or are means "
        "over a window (exposure)"
    )


def _cause_of_lower_edge(options: FitOptions) -> str:
    if options.exposure and not options.has_noise:
        return "the values carry measurement noise, which the exposure has hidden: try noise=True"
    cause = "the values are noise about a level, or are confined"
    if not options.increments:
        cause += f": {diagnostics.IF_INCREMENTS}"
    if not options.has_noise:
        cause += "; if they carry measurement noise, try noise=True"
    return cause
