"""What a fit's result means, and what to try, in plain words."""

import numpy as np

from dfbm.files.rounding import rounding_of
from dfbm.inference import diagnostics
from dfbm.inference.likelihood.data import FitOptions, PathSource
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.model import Array, Mask
from dfbm.model.formatting import counted

MISFIT = 0.01  # the p-value below which the model is said not to fit
_NEAR_EDGE = 0.02
_LEAST_FOR_HINTS = 32  # values
_ROUNDED_PATHS = 32  # the most paths in which rounding is looked for
_ROUNDED_VALUES = 4096  # and the most values
# Rounding errors that are a share s of the variance move the estimate of H. The sizes of that
# bias are from simulations: about 0.4 H s for a path, and 1.5 (½ − H) s for rough increments.
_BIAS_PER_SHARE = 0.4
_LEAST_BIASED_HURST = 0.25  # a smaller estimate may itself be the work of rounding
_PULL_PER_SHARE = 1.5
_APART = "try each=True, and fit the groups apart"
_ONE_WAY = {
    "spectrum": "no single H fits all scales, as with a period, a season or two mixed processes",
    "change": "the size or the roughness of the steps changes along the paths: fit the earlier "
    "and the later times apart",
    "jump": "a step is far larger than the rest: look for a jump, an outlier or a wrong link, and "
    "cut the path there",
    "sizes": f"the paths differ in scale, as a mixed population does: {_APART}",
    "tilts": f"the paths differ in roughness, as a mixed population does: {_APART}",
    "neighbours": "neighbouring paths move together, so the interval is too narrow: take off a "
    f"motion that they share; or, {diagnostics.IF_TRANSPOSED}",
}


def _meaning(test: str, rising: bool, options: FitOptions, dated: bool) -> str:
    if test == "noise" and rising:
        return "the shortest steps are too rough, as with measurement noise: try noise=True"
    if test == "noise":
        return (
            "short steps are too smooth beside long ones. If each value is a mean over a window, "
            f"give {'a longer ' * bool(options.exposure)}exposure; otherwise look for "
            "confinement, or smoothing"
        )
    if test == "steps":
        remedies = ["check the times"] + ["try noise=True"] * (not rising and not options.noise)
        remedies += ["count trading days with time_column='none'"] * (dated and not rising)
        size = "large" if rising else "small"
        return f"changes across the longer gaps in time are too {size}: {', or '.join(remedies)}"
    if test == "confinement" and rising:
        trend = "take off a curved trend" if options.drift else "try drift=True"
        return f"the paths wander too far over long times: {trend}"
    if test == "confinement":
        return (
            "the paths wander too little over long times, as with confinement or mean reversion; "
            "if each value is a mean over a window, exposure may explain it instead"
        )
    if test == "tails" and rising:
        return (
            "large steps are too frequent, as with jumps or a changing volatility: take outliers "
            "out, or fit calmer stretches apart"
        )
    if test == "tails":
        return "the steps are too alike in size to be Gaussian, as on a lattice"
    return _ONE_WAY[test]


def _steps_grow_with_level(values: Array) -> bool:
    if values.min() <= 0 or values.max() < 1.5 * values.min():
        return False
    pairs = np.abs(np.diff(values)), values[1:] + values[:-1]
    ranks = np.argsort(np.argsort(pairs, axis=1), axis=1)
    return bool(np.corrcoef(*ranks).min() > max(0.15, 4 / len(values) ** 0.5))


def misreadings(estimate: Estimate, source: PathSource, options: FitOptions) -> list[str]:
    """What the first path that was fitted looks like, if that is not what it was taken for."""
    first = int(np.isfinite(estimate.slope).argmax())
    (times, values), at = source.levels(first), first * options.each
    if options.increments or len(values) < _LEAST_FOR_HINTS:
        return []
    found, steps = [], np.diff(times)
    if not options.log and _steps_grow_with_level(values):
        found.append("the steps grow with the values, as those of prices do: try log=True")
    plain = not estimate.nugget[at] and np.median(steps) < 1.01 * steps.min()
    if plain and diagnostics.look_like_increments(values[None], estimate.low[at]):
        found.append(diagnostics.LOOK_LIKE_INCREMENTS)
    return found


def rounding_notes(estimate: Estimate, source: PathSource, options: FitOptions) -> list[str]:
    """A note if the values are rounded so coarsely that the estimate of H is biased."""
    if options.noise or source.is_drawn:
        return []
    fitted = np.flatnonzero(np.isfinite(estimate.slope))[:_ROUNDED_PATHS]
    time_axis = source.time_axis
    if not source.tracks:
        fitted = fitted[: 1 + _ROUNDED_VALUES // len(time_axis.times)]
    pieces = []
    lengths = []
    for places, path in source.paths(fitted.tolist()):
        pieces.append(np.insert(path[1:_ROUNDED_VALUES], 0, np.nan))  # a start is often added later
        lengths.append(np.diff(time_axis.ticks[places[:_ROUNDED_VALUES]]))
    values = np.concatenate(pieces)
    rounding = rounding_of(values)
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.size or np.ptp(np.abs(np.diff(values))) == 0:  # equal steps are not rounding
        return []

    errors = rounding.steps(values) / (values if options.log else 1)
    hurst = float(np.nanmedian(estimate.hurst))
    variances = np.nanmedian(estimate.variance) * np.concatenate(lengths) ** (2 * hurst)
    # The share of the rounding errors in the variance of a second difference. Rounding to a step q
    # adds q²/12 to each value, and so (1 + 4 + 1) q²/12 = q²/2 to that difference. fBm gives it
    # (4 − 4^H) times the variance of a step.
    shares = np.minimum(np.mean(errors**2) / 2 / ((4 - 4**hurst) * variances), 1)
    factor = _BIAS_PER_SHARE * max(hurst, _LEAST_BIASED_HURST)
    effect = f"{diagnostics.ROUNDING_LOWERS_HURST}, or try noise=True"
    if options.increments:  # their own rounding pulls H towards ½
        factor = max(factor, _PULL_PER_SHARE * (0.5 - hurst))
        effect = "rounding may bias H: keep more digits"
    if not diagnostics.rounding_matters(
        factor * shares.mean(), float(np.nanmedian(estimate.stderr))
    ):
        return []
    return [f"the values are rounded to {rounding}, which is coarse beside the steps, and {effect}"]


def misfits(estimate: Estimate, options: FitOptions, dated: bool) -> list[str]:
    """The causes for which the test of pooled paths fails, with the strongest first."""
    found = {name: float(finding.p_value[0]) for name, finding in estimate.tests.items()}
    rising = {name: bool(np.all(finding.sign > 0)) for name, finding in estimate.tests.items()}
    failed = sorted((name for name, p in found.items() if p < MISFIT), key=found.__getitem__)
    # Paths of different scales have heavy tails together, and one jump makes heavy tails too.
    tails = [name for name in failed if name in ("tails", "jump")]
    told = [name for name in failed if name not in tails[0 if "sizes" in failed else 1 :]]
    return [_meaning(name, rising[name], options, dated) for name in told]


def at_edge(hurst: Array) -> Mask:
    return np.asarray(np.minimum(hurst, 1 - hurst) < _NEAR_EDGE)


def edge_note(estimate: Estimate, options: FitOptions) -> str | None:
    """If an estimate is at the edge of (0, 1)."""
    if not (edge := at_edge(estimate.hurst)).any():
        return None
    high = estimate.hurst[edge].mean() > 0.5
    who = f"the H of {counted(int(edge.sum()), 'path')} is" if options.each else "H is"
    if np.median((estimate.high - estimate.low)[edge]) > 0.3:
        why = "the data are too few, or too noisy, to say much"
    elif high and options.increments:
        why = diagnostics.PATHS_ALREADY
        if not options.drift:
            why = f"the values have a mean other than 0: leave out drift=False. Or else {why}"
    elif high:
        why = f"{diagnostics.SMOOTH_PATHS}. Or else they were summed twice, or have a curved trend"
        why += ", or are means over a window (exposure)" + ", or have a drift" * (not options.drift)
    else:
        why = "the values are noise about a level, or are confined"
        why += f": {diagnostics.IF_INCREMENTS}" * (not options.increments)
        why += "; if they carry measurement noise, try noise=True" * (not options.noise)
        if options.exposure:
            why = f"the exposure, which is in the unit of the times, is too long. Or else {why}"
    return f"{who} at the edge of (0, 1). That usually means that {why}"
