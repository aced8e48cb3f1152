"""Find the one change of a rejected model that suits its data best, by trying each.

Symptoms mislead: noise, an exposure and mean reversion can each look like the lack of another. So
every change that the options still allow is fitted to a sample of the data, and judged by
its gain in the deviance, less 2 for each parameter that it adds.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.special import chdtrc

from dfbm.inference.likelihood.estimation import Estimate, pooled_likelihood, quick_fit
from dfbm.inference.likelihood.family import family_of
from dfbm.inference.likelihood.fitted_paths import fitted_paths
from dfbm.inference.likelihood.goodness_of_fit import TestResult
from dfbm.inference.likelihood.mean import MIN_CYCLES
from dfbm.inference.likelihood.model import Evaluation
from dfbm.inference.likelihood.options import LONG_EXPOSURE, FitOptions
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.estimation import mixture_of, sample_for_mixture
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.exponential_sums import has_exponential_sum
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck

FLOW = (
    "the paths all move one way, as in a flow or on a moving stage: try drift='shared', or "
    "drift=True for a drift of each"
)
CONFINED = "the paths wander too little over long times, as with confinement or mean reversion"

_CLEAR_AIC = 2.0
_TRIED_VALUES = 2**14
_LEAST_GAIN = 5.0  # for which a change is advised; chance gives it to one parameter in a hundred
_MAX_PERIODOGRAMS = 32  # paths in which a period is looked for
_MAX_PERIODOGRAM_TICKS = 2**17
_OVERSAMPLING = 16  # of the frequencies
_RARE_PEAK = 1e-4  # the chance of so high a peak at any frequency, below which it is a season
_RARE_HARMONIC = 1e-3  # the same at one given frequency
_MAX_HARMONIC = 12
_DAYS_IN_YEAR = 365.25

_Refit = tuple[PathSource, Estimate]


class Remedy(NamedTuple):
    """A change of the model, with the tests of the data that it was tried on."""

    advice: str
    gain: float
    tests: dict[str, TestResult]


def find_period(source: PathSource, estimate: Estimate) -> float | None:
    """Return the period of a clear peak in the spectrum of the first residuals, if there is one."""
    head = source.head(_TRIED_VALUES)
    axis = source.time_axis
    series = []
    for paths in fitted_paths(head, estimate, range(min(head.count, _MAX_PERIODOGRAMS))):
        places, residuals = paths.residuals()
        ticks = np.round(axis.ticks[places] - axis.ticks[places[0]]).astype(np.intp)
        kept = ticks < _MAX_PERIODOGRAM_TICKS
        # A jump or a burst would raise every frequency.
        for row in residuals[:, kept].clip(-4, 4):
            series.append(np.bincount(ticks[kept], row / np.sqrt(np.maximum(row @ row, 1e-300))))
    if not series:
        return None

    span = max(map(len, series))
    size = _OVERSAMPLING * span
    power = 2 * np.sum([np.abs(rfft(each, size)) ** 2 for each in series], axis=0)
    chances = chdtrc(2 * len(series), power)
    # Where times are far apart, or there are few cycles, a peak is no evidence of a season.
    counts = estimate.counts
    lowest = 2 * MIN_CYCLES * _OVERSAMPLING
    highest = min(len(chances) - 1, round(size / 2 / max(1, np.floor(counts.scales.mean_step))))
    if lowest >= highest:
        return None
    peak = lowest + int(power[lowest : highest + 1].argmax())
    nearby = power[max(lowest, peak // 2) : 2 * peak + 8 * _OVERSAMPLING]
    background = max(1.0, np.median(nearby) / np.median(power))  # a wrong model may raise a band
    if chdtrc(2 * len(series), power[peak] / background) * span > _RARE_PEAK:
        return None

    # The highest peak may be a harmonic.
    orders = [
        order
        for order in range(1, _MAX_HARMONIC + 1)
        if peak / order >= lowest and chances[round(peak / order)] < _RARE_HARMONIC
    ]
    below, top, above = np.pad(power, (0, 1), "reflect")[peak - 1 : peak + 2]
    centre = peak + np.clip((above - below) / max(4 * top - 2 * (above + below), 1e-300), -1, 1)
    period = max(orders, default=1) * size / centre * axis.unit
    # Three standard errors of the frequency of a sine, as a share of that frequency.
    error = 2.4 / np.sqrt(top) * _OVERSAMPLING / centre
    return _round_period(period, error * period, axis.unit)


def _round_period(period: float, error: float, tick: float) -> float:
    """Return a whole number of ticks, or the days of a year, if that is within the error."""
    for usual in _DAYS_IN_YEAR, round(period / tick) * tick:
        if abs(usual - period) <= error:
            return usual
    return float(f"{period:.5g}")


def _changes_of_covariance(options: FitOptions, step: float) -> Iterator[tuple[str, FitOptions]]:
    """Yield the advice and the options of each change. `step` is the data's shortest."""
    family = options.family
    names = [name for name in options.fixed if name not in ("drift", "trend")]
    if not family.has_hurst:
        names.remove("hurst")
    if names:
        kept = {name: value for name, value in options.fixed.items() if name not in names}
        advice = f"the data disagree with the fixed {' and '.join(names)}: fit that too"
        yield advice, replace(options, fixed=kept, noise=options.has_noise)
    if not options.has_noise or (options.increments and not options.noise_on_steps):
        advice = "the shortest steps are too rough, as with measurement noise"
        noisy = replace(
            options, noise=not options.fixed.get("noise"), noise_on_steps=options.increments
        )
        if options.fixed.get("noise") != 0:
            yield f"{advice}: try {options.noise_keyword}", noisy
    if options.exposure:
        # The user knows the exposure, so it is doubted only if noise is no way out, or it is long.
        if options.has_noise or options.exposure > LONG_EXPOSURE * step:
            advice = "the exposure, which is in the unit of the times, is too long: check it"
            yield advice, replace(options, exposure=0.0)
    elif not (options.increments or family.initial.whole_times):
        advice = "short steps are too smooth, as if each value were a mean over a window"
        yield f"{advice}: try exposure={step:.6g}", replace(options, exposure=step)
    if options.is_fbm and not options.increments:
        advice = f"{CONFINED}: try process='ou'"
        yield advice, replace(options, family=family_of(OrnsteinUhlenbeck))
    if options.increments and not (family.limits or options.exposure):
        for name in "arfima:ar1=0", "arfima:ma1=0":
            advice = f"the values also have a short memory: try process={name!r}"
            yield advice, replace(options, family=family_of(name))


def _changes_of_mean(options: FitOptions, track_count: int) -> Iterator[tuple[str, FitOptions]]:
    """Yield the advice and the options of each further term of the mean, but for a season."""
    own_drifts = replace(options, drift=True, shared_drift=False)
    if held := [name for name in ("drift", "trend") if name in options.fixed]:
        kept = {name: value for name, value in options.fixed.items() if name not in held}
        advice = f"the data disagree with the fixed {' and '.join(held)}: fit that too"
        yield advice, replace(own_drifts, fixed=kept, trend="trend" in options.names)
    elif options.drift:
        if not options.trend:
            subject = "mean" if options.increments else "drift"
            yield f"the {subject} changes with time: try trend=True", replace(options, trend=True)
    else:
        yield "each path moves steadily one way: try drift=True", own_drifts
        if track_count > 1 and not (options.shared_drift or options.period):
            yield FLOW, replace(options, shared_drift=True)


def _refit(sample: PathSource, options: FitOptions) -> _Refit | None:
    """Fit other options, without any interval. None means that the data do not allow them."""
    try:
        return quick_fit(sample, options)
    except ValueError:
        return None


def _best_of(estimate: Estimate) -> Evaluation:
    assert estimate.pooled is not None
    return estimate.pooled.maximum.peaks[0]


def _tests_of(estimate: Estimate) -> dict[str, TestResult]:
    assert estimate.pooled is not None
    return estimate.pooled.tests


def _gain_of_mean(plain: _Refit, richer: Estimate) -> float:
    """Return the gain of a richer mean, since restricted likelihoods of two means do not compare.

    It is the fall in the squared residuals under the covariance of the richer fit, less what that
    covariance loses beside the plain fit's own.
    """
    source, estimate = plain
    if richer.counts.steps != estimate.counts.steps:  # some paths were too short for it
        return -np.inf
    likelihood = pooled_likelihood(source, estimate.counts)
    best = _best_of(richer)
    without, own = (
        likelihood.evaluate(each.values, each.nugget, {}) for each in (best, _best_of(estimate))
    )
    count = richer.counts.degrees_of_freedom
    added = estimate.counts.degrees_of_freedom - count
    fall = count * math.log(without.terms.squares / best.terms.squares)
    return fall - (without.deviance - own.deviance) - 2 * added


def best_remedy(source: PathSource, estimate: Estimate) -> Remedy | None:
    """Return the change that gains most, if that is clearly more than chance would give.

    A season that the best of the others leaves comes first, since it distorts them all.
    """
    options = source.options
    sample, _ = source.sample(_TRIED_VALUES)
    with one_blas_thread():
        # A process with no sum of exponentials would take too long to be fitted a dozen times more.
        plain = _refit(sample, options) if has_exponential_sum(options.family.initial) else None
        tried = [*_tried_changes(sample, plain)] if plain else []
        best, refit = max(tried, key=lambda each: each[0].gain, default=(None, None))
        if best is None or best.gain <= _LEAST_GAIN:
            best = refit = None

        period = None if options.period else find_period(*(refit or (source, estimate)))
        if period is None:
            return best
        seasonal = replace(options, period=period, shared_drift=False)
        refit = _refit(sample, seasonal) if plain else None
    advice = f"the mean repeats, as with a season: try period={period:.6g}"
    return Remedy(advice, np.inf, _tests_of(refit[1]) if refit else {})


def _tried_changes(sample: PathSource, plain: _Refit) -> Iterator[tuple[Remedy, _Refit]]:
    """Yield each change that the data allow, with its fit."""
    options = sample.options
    shortest_step = plain[1].counts.shortest_step * sample.time_axis.unit
    for advice, changed in _changes_of_covariance(options, shortest_step):
        if refit := _refit(sample, changed):
            gain = float(plain[1].aic[0] - refit[1].aic[0])
            if changed.fixed != options.fixed:  # a wrong value is the simplest cause
                gain += _LEAST_GAIN
            yield Remedy(advice, gain, _tests_of(refit[1])), refit
    for advice, changed in _changes_of_mean(options, sample.track_count):
        if refit := _refit(sample, changed):
            yield Remedy(advice, _gain_of_mean(plain, refit[1]), _tests_of(refit[1])), refit


def gain_of_populations(source: PathSource) -> float:
    """Return what several populations gain on the sample that remedies are tried on; or 0."""
    if source.track_count < 2 or not source.options.varies_hurst_and_sigma:
        return 0.0
    sample = sample_for_mixture(source, _TRIED_VALUES)
    with one_blas_thread(), suppress(ValueError):  # the sample may be too little to fit
        mixture = mixture_of(sample)
        one = mixture.fit(1)
        several = mixture.fit(None)
        added = 3 * (len(several.position) - 1)  # each has an H, a σ and a fraction
        return one.deviance - several.deviance - 2 * added
    return 0.0


def short_memory_notes(source: PathSource, best_aic: float) -> list[str]:
    """Return a note if increments suit a short memory better than any model that was compared."""
    options = replace(source.options, family=family_of("arfima:ar1=0"))
    long_memory = {name: value for name, value in options.fixed.items() if name != "hurst"}
    rivals = {
        "with no long memory": replace(options, fixed=long_memory | {"hurst": 0.5}),
        "beside the long one": replace(options, fixed=long_memory),
    }
    with one_blas_thread():
        refits = {name: _refit(source, rival) for name, rival in rivals.items()}
    gains = {name: best_aic - refit[1].aic[0] for name, refit in refits.items() if refit}
    best = max(gains, key=gains.__getitem__, default="")
    if not best or gains[best] <= _CLEAR_AIC:
        return []
    return [
        f"a short memory {best} has an AIC that is lower by {gains[best]:.1f} than all of those "
        "compared: try process='arfima:ar1=0'"
    ]
