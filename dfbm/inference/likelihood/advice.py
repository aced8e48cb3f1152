"""What a fit's result means, and what to try, in plain words.

Advice about misread data, which `verify` and `estimate_hurst` give too, is in `diagnostics`.
"""

from dataclasses import replace

import numpy as np

from dfbm.files.rounding import rounding_of
from dfbm.inference import diagnostics
from dfbm.inference.increments import Misreading, find_misreading
from dfbm.inference.likelihood.data import FitOptions, PathSource
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.model import Array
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

_FIT_GROUPS_APART = "try each=True, and fit the groups apart"
# The causes of failure for the tests that can fail in one direction only.
_ONE_SIDED_CAUSES = {
    "spectrum": "no single H fits all scales, as with a period, a season or two mixed processes",
    "change": (
        "the size or the roughness of the steps changes along the paths: fit the earlier and the "
        "later times apart"
    ),
    "jump": (
        "a step is far larger than the rest: look for a jump, an outlier or a wrong link, and cut "
        "the path there"
    ),
    "sizes": f"the paths differ in scale, as a mixed population does: {_FIT_GROUPS_APART}",
    "tilts": f"the paths differ in roughness, as a mixed population does: {_FIT_GROUPS_APART}",
    "neighbours": (
        "neighbouring paths move together, so the interval is too narrow: take off a motion that "
        f"they share; or, {diagnostics.IF_TRANSPOSED}"
    ),
}


# Tests of the model that failed


def misfits(estimate: Estimate, options: FitOptions, dated: bool) -> list[str]:
    """Describe the tests that pooled paths fail, with the least p-value first.

    `dated` says whether the times are a calendar's.
    """
    p_values = {name: float(result.p_value[0]) for name, result in estimate.tests.items()}
    failed = [name for name, p_value in p_values.items() if p_value < MISFIT]
    failed.sort(key=lambda name: p_values[name])
    # Paths of different scales have heavy tails together, and one jump makes heavy tails too.
    heavy = [name for name in failed if name in ("tails", "jump")]
    redundant = heavy if "sizes" in failed else heavy[1:]
    causes = []
    for name in failed:
        if name in redundant:
            continue
        if name in _ONE_SIDED_CAUSES:
            causes.append(_ONE_SIDED_CAUSES[name])
        elif np.all(estimate.tests[name].sign > 0):
            causes.append(_cause_of_excess(name, options))
        else:
            causes.append(_cause_of_deficit(name, options, dated=dated))
    return causes


def _cause_of_excess(test: str, options: FitOptions) -> str:
    """Explain a two-sided test whose statistic is too large."""
    trend = "take off a curved trend" if options.drift else "try drift=True"
    return {
        "noise": "the shortest steps are too rough, as with measurement noise: try noise=True",
        "steps": "changes across the longer gaps in time are too large: check the times",
        "confinement": f"the paths wander too far over long times: {trend}",
        "tails": (
            "large steps are too frequent, as with jumps or a changing volatility: take outliers "
            "out, or fit calmer stretches apart"
        ),
    }[test]


def _cause_of_deficit(test: str, options: FitOptions, *, dated: bool) -> str:
    """Explain a two-sided test whose statistic is too small."""
    exposure = "a longer exposure" if options.exposure else "exposure"
    remedies = "check the times"
    if not options.noise:
        remedies += ", or try noise=True"
    if dated:
        remedies += ", or count trading days with time_column='none'"
    return {
        "noise": (
            "short steps are too smooth beside long ones. If each value is a mean over a window, "
            f"give {exposure}; otherwise look for confinement, or smoothing"
        ),
        "steps": f"changes across the longer gaps in time are too small: {remedies}",
        "confinement": (
            "the paths wander too little over long times, as with confinement or mean reversion; "
            "if each value is a mean over a window, exposure may explain it instead"
        ),
        "tails": "the steps are too alike in size to be Gaussian, as on a lattice",
    }[test]


# Data that are not what they were taken for


def misreading_of(estimate: Estimate, source: PathSource, options: FitOptions) -> Misreading | None:
    """Return the evidence, if any, that increments were taken for paths, or the reverse."""
    if source.path_data.is_drawn:
        return None
    times = source.time_axis.times
    misreading = find_misreading(source.first_levels(), times, increments=options.increments)
    # The test knows nothing of measurement noise or of an exposure. Either makes a rough path
    # look like increments.
    is_blurred = options.exposure or np.nanmedian(estimate.nugget) > 0
    if misreading and is_blurred and not options.increments:
        return replace(misreading, is_clear=False)
    return misreading


def price_notes(estimate: Estimate, source: PathSource, options: FitOptions) -> list[str]:
    """Return a note if the first path that was fitted seems to hold prices."""
    if options.increments or options.log:
        return []
    _, values = source.levels(int(np.isfinite(estimate.slope).argmax()))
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


def rounding_notes(estimate: Estimate, source: PathSource, options: FitOptions) -> list[str]:
    """Return a note if the values are rounded so coarsely that the estimate of H is biased."""
    if options.noise or source.path_data.is_drawn:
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
    variances = np.nanmedian(estimate.variance) * lengths ** (2 * hurst)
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


def _first_values(estimate: Estimate, source: PathSource) -> tuple[Array, Array]:
    """Return the first values of some fitted paths end to end, and their steps' lengths in ticks.

    NaN replaces the start of each path, since that is often added after the rounding.
    """
    numbers = np.flatnonzero(np.isfinite(estimate.slope))[:_ROUNDED_PATHS]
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


def edge_note(estimate: Estimate, options: FitOptions) -> str | None:
    """Say what it usually means that an estimate is at the edge of (0, 1), if one is."""
    at_edge = np.minimum(estimate.hurst, 1 - estimate.hurst) < _NEAR_EDGE
    if not at_edge.any():
        return None
    if np.median((estimate.high - estimate.low)[at_edge]) > _WIDE_INTERVAL:
        cause = "the data are too few, or too noisy, to say much"
    elif estimate.hurst[at_edge].mean() > 0.5:
        cause = _cause_of_upper_edge(options)
    else:
        cause = _cause_of_lower_edge(options)
    subject = f"the H of {counted(int(at_edge.sum()), 'path')}" if options.each else "H"
    return f"{subject} is at the edge of (0, 1). That usually means that {cause}"


def _cause_of_upper_edge(options: FitOptions) -> str:
    if options.increments:
        cause = diagnostics.PATHS_ALREADY
        if options.drift:
            return cause
        return f"the values have a mean other than 0: leave out drift=False. Or else {cause}"
    trend = "a curved trend" if options.drift else "a drift or a curved trend"
    return (
        f"{diagnostics.SMOOTH_PATHS}. Or else they were summed twice, have {trend}, or are means "
        "over a window (exposure)"
    )


def _cause_of_lower_edge(options: FitOptions) -> str:
    cause = "the values are noise about a level, or are confined"
    if not options.increments:
        cause += f": {diagnostics.IF_INCREMENTS}"
    if not options.noise:
        cause += "; if they carry measurement noise, try noise=True"
    if options.exposure:
        return f"the exposure, which is in the unit of the times, is too long. Or else {cause}"
    return cause
