"""The two ways to fit: all the paths together, or each alone."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dfbm.compute.progress import progress_bar
from dfbm.inference.diagnostics import transpose_hint
from dfbm.inference.likelihood.data import COPY, LEAST_STEPS, STILL, Portion, Supply
from dfbm.inference.likelihood.goodness_of_fit import Suspicion, Symptoms, combined, findings
from dfbm.inference.likelihood.search import EDGE, Best, Bests, Z, best_of_each, deviance, maximise
from dfbm.inference.likelihood.whitening import Bundle
from dfbm.model import Array

_PASSES = 24, 190  # that a search usually takes, without noise and with it
_ROWS = "hurst", "low", "high", "variance", "nugget", "p_value", "slope"


@dataclass(frozen=True, eq=False)
class Outcome:
    """Times are in ticks. Each array has one entry for all the paths, or one for each."""

    hurst: Array
    low: Array
    high: Array
    variance: Array  # σ²
    nugget: Array
    p_value: Array
    slope: Array  # always for each path
    steps: int  # that were used
    left_out: Counter[str]  # paths, by the cause
    # Only if the paths are fitted together:
    curve: dict[float, float] = field(default_factory=dict)
    findings: dict[str, Suspicion] = field(default_factory=dict)

    @property
    def stderr(self) -> Array:
        return _stderr(self.hurst, self.low, self.high)


def _stderr(hurst: Array, low: Array, high: Array) -> Array:
    """From the interval's two sides; or from its longer one, if 0 or 1 cuts it."""
    cut = (low == 0) | (high == 1)
    return np.where(cut, np.maximum(high - hurst, hurst - low), (high - low) / 2) / Z


@dataclass(eq=False)
class _Census:
    """What some paths hold; and with it, for a last pass, what they gave."""

    left_out: Counter[str]
    steps: int = 0
    freedom: int = 0
    most: int = 0  # residuals of one path
    shortest: float = np.inf  # step
    longest: float = 0.0  # path
    widest: float = 0.0  # step
    rows: list[Array] = field(default_factory=list)
    symptoms: list[Symptoms] = field(default_factory=list)

    @classmethod
    def of(cls, part: Portion) -> Self:
        if (bundle := part.bundle) is None:
            return cls(part.left_out)
        freedom, steps = bundle.freedom, int((bundle.freedom + bundle.drift).sum())
        widest = max(float(np.diff(cohort.times).max()) for cohort in bundle.cohorts)
        return cls(part.left_out, steps, int(freedom.sum()), freedom.max(), *bundle.scales, widest)

    def merge(self, later: Self) -> Self:
        self.rows += later.rows
        both = self.symptoms + later.symptoms
        return replace(
            self,
            left_out=self.left_out + later.left_out,
            steps=self.steps + later.steps,
            freedom=self.freedom + later.freedom,
            most=max(self.most, later.most),
            shortest=min(self.shortest, later.shortest),
            longest=max(self.longest, later.longest),
            widest=max(self.widest, later.widest),
            symptoms=[Symptoms.joined(both).pooled()] if both else [],
        )

    def require_enough(self, paths: int) -> None:
        if self.steps >= LEAST_STEPS and (self.most > 1 or self.widest > 1.5 * self.shortest):
            return
        if self.left_out[STILL] and self.left_out[STILL] + self.left_out[COPY] == paths:
            raise ValueError("the data are constant or a straight line, so there is nothing to fit")
        hint = transpose_hint(paths, LEAST_STEPS + 1)
        raise ValueError(
            f"the data are too short: a path needs {LEAST_STEPS + 1} values that are not missing "
            f"to be fitted alone, or 4 among others{hint}"
        )


@dataclass(frozen=True)
class _Totals:
    squares: float = 0.0
    determinant: float = 0.0

    def merge(self, later: Self) -> Self:
        return type(self)(self.squares + later.squares, self.determinant + later.determinant)


def _totals(hurst: float, nugget: float, part: Portion) -> _Totals:
    if part.bundle is None:
        return _Totals()
    squares, determinant, _ = part.bundle.whitened(hurst, nugget)
    return _Totals(float(squares.sum()), float(determinant.sum()))


def _symptoms(bundle: Bundle, hurst: float, nugget: float, variance: float | None) -> Symptoms:
    """With no `variance`, each path has its own."""
    found = []
    for residuals, lengths in bundle.residuals(hurst, nugget):
        own = np.einsum("ij,ij->i", residuals, residuals)[:, None] / residuals.shape[1]
        found.append(Symptoms.of(residuals / np.sqrt(variance or own), lengths))
    return Symptoms.joined(found)


def _last_pass(best: Best, variance: float, part: Portion) -> _Census:
    census, slopes = _Census.of(part), np.full(part.count, np.nan)
    if bundle := part.bundle:
        slopes[bundle.places] = bundle.whitened(best.hurst, best.nugget).slope
        census.symptoms = [_symptoms(bundle, best.hurst, best.nugget, variance).pooled()]
    census.rows = [slopes]
    return census


def together(supply: Supply, noise: bool, progress: bool | None) -> Outcome:
    with progress_bar("fitting", _PASSES[noise], show=progress, unit="passes") as bar:
        census, squares = supply.total(_Census.of), {}
        census.require_enough(supply.count)

        def function(hurst: float, nugget: float) -> float:
            totals = supply.total(partial(_totals, hurst, nugget))
            squares[hurst, nugget], bar.total = totals.squares, max(bar.total, bar.n + 2)
            bar.update()
            return float(deviance(totals.squares, totals.determinant, census.freedom))

        scales = supply.preparation.exposure, census.shortest, census.longest
        best = maximise(function, census.freedom, scales if noise else None)
        variance = squares[best.hurst, best.nugget] / census.freedom
        last = supply.total(partial(_last_pass, best, variance))
        bar.total = bar.n + 1
        bar.update()
    hurst, low, high, nugget = np.array(best[:4])[:, None]
    found = findings(last.symptoms[0], hurst, nugget if noise else None)
    numbers = hurst, low, high, np.array([variance]), nugget, combined(found)
    return Outcome(
        *numbers, np.concatenate(last.rows), last.steps, last.left_out, best.curve, found
    )


def _searched(bundle: Bundle, noise: bool) -> tuple[list[float], Symptoms]:
    """Of one path."""
    freedom = int(bundle.freedom[0])

    def function(hurst: float, nugget: float) -> float:
        squares, determinant, _ = bundle.whitened(hurst, nugget)
        return float(deviance(squares[0], determinant[0], freedom))

    scales = (bundle.window, *bundle.scales) if noise else None
    hurst, low, high, nugget, _ = maximise(function, freedom, scales)
    (squares,), _, (slope,) = bundle.whitened(hurst, nugget)
    return [hurst, low, high, squares, slope, nugget], _symptoms(bundle, hurst, nugget, None)


def _tested_near(bundle: Bundle, bests: Bests) -> Symptoms:
    """Paths share a factor at a round H within half a standard error of their own."""
    spacing = 2.0 ** np.floor(np.log2(_stderr(*bests[:3]).clip(1e-9, 1 / 32)))
    rounded, found, at = (np.round(bests.hurst / spacing) * spacing).clip(EDGE, 1 - EDGE), [], 0
    for cohort in bundle.cohorts:
        rows = slice(at, at := at + len(cohort.places))
        hursts = (bests.hurst if len(cohort.places) == 1 else rounded)[rows]
        residuals = np.empty((len(hursts), cohort.shape[0] - bundle.drift))
        own = bundle if len(bundle.cohorts) == 1 else bundle.of_only(cohort)
        for hurst in np.unique(hursts).tolist():
            some = own.of_rows(alike := hursts == hurst)
            residuals[alike], lengths = next(some.residuals(hurst, 0.0))
        residuals /= np.sqrt(np.einsum("ij,ij->i", residuals, residuals) / len(lengths[0]))[:, None]
        found.append(Symptoms.of(residuals, lengths))
    return Symptoms.joined(found)


def _alone(noise: bool, part: Portion) -> _Census:
    census, rows = _Census.of(part), np.full((len(_ROWS), part.count), np.nan)
    census.rows = [rows]
    if (bundle := part.bundle) is None:
        return census
    if not noise and (bests := best_of_each(bundle)):
        nugget, symptoms = np.zeros(len(bundle.places)), _tested_near(bundle, bests)
    else:
        paths = (c.some(slice(i, i + 1)) for c in bundle.cohorts for i in range(len(c.places)))
        numbers, each = zip(*(_searched(bundle.of_only(p), noise) for p in paths), strict=True)
        *own, nugget = np.array(numbers).T
        bests, symptoms = Bests(*own), Symptoms.joined(each)
    p_value = combined(findings(symptoms, bests.hurst, nugget if noise else None))
    variance: Any = bests.squares / bundle.freedom
    rows[:, bundle.places] = *bests[:3], variance, nugget, p_value, bests.slope
    return census


def one_by_one(supply: Supply, noise: bool, progress: bool | None) -> Outcome:
    census = supply.total(partial(_alone, noise), progress)
    census.require_enough(supply.count)
    return Outcome(*np.hstack(census.rows), census.steps, census.left_out)  # type: ignore[call-arg]
