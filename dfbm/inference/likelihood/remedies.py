"""Find the one change of a rejected model that suits its data best, by trying each.

Symptoms mislead: noise, an exposure and mean reversion can each look like the lack of another. So
every change that the options still allow is fitted to the first values of the data, and judged by
its gain in the deviance, less 2 for each parameter that it adds.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.special import chdtrc

from dfbm.inference.likelihood.counts import Counts
from dfbm.inference.likelihood.data import PathSource
from dfbm.inference.likelihood.estimation import Estimate, estimate_at, pooled_likelihood
from dfbm.inference.likelihood.family import family_of
from dfbm.inference.likelihood.fitted_paths import fitted_paths
from dfbm.inference.likelihood.goodness_of_fit import TestResult
from dfbm.inference.likelihood.maximum import Maximum, checked_peaks
from dfbm.inference.likelihood.mean import MIN_CYCLES
from dfbm.inference.likelihood.options import FitOptions
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.arfima import Arfima
from dfbm.laws.exponential_sums import has_exponential_sum
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.model import Array

LONG_EXPOSURE = 1.5  # steps; a longer one is more likely in the wrong unit than meant

_TRIED_VALUES = 2**14
_LEAST_GAIN = 5.0  # for which a change is advised; chance gives it to one parameter in a hundred
_MAX_PERIODOGRAMS = 32  # paths in which a period is looked for
_MAX_PERIODOGRAM_TICKS = 2**17
_OVERSAMPLING = 16  # of the frequencies
_RARE_PEAK = 1e-4  # the chance of so high a peak at any frequency, below which it is a season
_RARE_HARMONIC = 1e-3  # the same at one given frequency
_MAX_HARMONIC = 12
_DAYS_IN_YEAR = 365.25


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
        advice = f"the data disagree with the fixed {' and '.join(names)}: leave out fixed"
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
        advice = (
            "the paths wander too little over long times, as with confinement or mean reversion"
        )
        yield f"{advice}: try process='ou'", replace(options, family=family_of(OrnsteinUhlenbeck))
    if options.increments and not (family.limits or options.exposure):
        advice = "the values also have a short memory: try process='arfima:ar1=0'"
        yield advice, replace(options, family=family_of(Arfima(ar=(0.0,))))


def _changes_of_mean(options: FitOptions, period: float | None) -> Iterator[tuple[str, FitOptions]]:
    """Yield the advice and the options of each further term of the mean."""
    if held := [name for name in ("drift", "trend") if name in options.fixed]:
        kept = {name: value for name, value in options.fixed.items() if name not in held}
        advice = f"the data disagree with the fixed {' and '.join(held)}: leave that out of fixed"
        yield advice, replace(options, fixed=kept, drift=True, trend="trend" in options.names)
    elif not options.drift:
        yield "the paths move steadily one way: try drift=True", replace(options, drift=True)
    elif "trend" not in options.names:
        subject = "mean" if options.increments else "drift"
        yield f"the {subject} changes with time: try trend=True", replace(options, trend=True)
    if period:
        yield _season_advice(period), replace(options, period=period)


def _season_advice(period: float) -> str:
    return f"the mean repeats, as with a season: try period={period:.6g}"


def _refit(head: PathSource, options: FitOptions) -> tuple[PathSource, Estimate] | None:
    """Fit other options, without any interval. None means that the data do not allow them."""
    try:
        source = head.with_options(options)
        counts = source.map_reduce(Counts.from_part)
        counts.check_enough(source.count, options)
        likelihood = pooled_likelihood(source, counts)
        maximum = Maximum(checked_peaks(likelihood), (0.0, 1.0))
        return source, estimate_at(source, counts, likelihood, maximum)
    except ValueError:
        return None


def _gain_of_mean(plain: tuple[PathSource, Estimate], richer: Estimate) -> float:
    """Return the gain of a richer mean, since restricted likelihoods of two means do not compare.

    It is the fall in the squared residuals, under the covariance of the richer fit.
    """
    source, estimate = plain
    assert richer.pooled is not None
    if richer.counts.steps != estimate.counts.steps:  # some paths were too short for it
        return -np.inf
    best = richer.pooled.maximum.peaks[0]
    without = pooled_likelihood(source, estimate.counts).evaluate(best.values, best.nugget, {})
    count = richer.counts.degrees_of_freedom
    added = estimate.counts.degrees_of_freedom - count
    gain: Array = count * np.log(without.terms.squares / best.terms.squares) - 2 * added
    return float(gain)


def best_remedy(source: PathSource, estimate: Estimate) -> Remedy | None:
    """Return the change that gains most, if that is clearly more than chance would give."""
    options = source.options
    period = None if options.period else find_period(source, estimate)
    if not has_exponential_sum(options.family.initial):  # a dozen more fits would take too long
        return Remedy(_season_advice(period), np.nan, {}) if period else None

    head = source.head(_TRIED_VALUES)
    shortest_step = estimate.counts.shortest_step * source.time_axis.unit
    remedies = []
    with one_blas_thread():
        plain = _refit(head, options)
        if plain is None:
            return None
        for advice, changed in _changes_of_covariance(options, shortest_step):
            if refit := _refit(head, changed):
                assert refit[1].pooled is not None
                gain = float(plain[1].aic[0] - refit[1].aic[0])
                if changed.fixed != options.fixed:  # a wrong value is the simplest cause
                    gain += _LEAST_GAIN
                remedies.append(Remedy(advice, gain, refit[1].pooled.tests))
        for advice, changed in _changes_of_mean(options, period):
            if refit := _refit(head, changed):
                assert refit[1].pooled is not None
                remedies.append(
                    Remedy(advice, _gain_of_mean(plain, refit[1]), refit[1].pooled.tests)
                )
    best = max(remedies, key=lambda remedy: remedy.gain, default=None)
    return best if best and best.gain > _LEAST_GAIN else None
