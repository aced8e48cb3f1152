"""The covariance of a path's steps as a band plus a short sum of exponentials, and its factor.

Steps that are near each other take the closed form, which fills the band. Beyond the band, the
density of the covariance is one of the sums in `laws/exponential_sums.py`.

The Cholesky factor of such a matrix is a recursion, which `kernels/semiseparable.py` runs in linear
time and never stores. It needs no search, so it suits a fit, which wants a factor for each of
hundreds of trials. Each value may be the path's mean over a window, and may have an error.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr

from dfbm.laws.averaged import averaged_variogram
from dfbm.laws.fbm import FBM, power_step
from dfbm.laws.measured import DistinctLags, MeasuredLaw
from dfbm.laws.variogram import pair_covariances
from dfbm.linalg.factor import Block, Factor
from dfbm.linalg.regression import Regression, StepGroup, Whitened, Whitener
from dfbm.linalg.toeplitz import ToeplitzFactor, is_even
from dfbm.model import Array, Indices, Mask

_BAND_WIDTH = 4  # later steps in the band, besides those whose windows overlap
_MAX_OVERLAP = 64  # steps within one window
# The closed form cancels at distances beyond this many times the short step and the window. The
# rule that replaces it errs by the inverse of this number to the fourth.
_FAR = 200
_BLOCK_STEPS = 64
# The kernel whitens many paths at once, and takes less to set up.
_MAX_TOEPLITZ_PATHS = 16
_MIN_TOEPLITZ_STEPS = 256


def _band_width(times: Array, window: float) -> int:
    """Return the number of later steps that take the closed form, for a path with these times."""
    if not window:
        return _BAND_WIDTH
    overlap = int((times.searchsorted(times + window * (1 - 1e-9)) - np.arange(len(times))).max())
    if overlap > _MAX_OVERLAP:
        raise ValueError(
            f"exposure is limited to {_MAX_OVERLAP} steps of the data, but it spans {overlap:,}; "
            "it is in the unit of the times. For longer windows, thin the data"
        )
    return _BAND_WIDTH + max(0, overlap - 1)


@dataclass(frozen=True, eq=False)
class _Band:
    """The covariance of each step with the next few, from the variogram g.

    A short and a long step that are a gap apart have the covariance (R(gap + long) − R(gap)) / 2,
    where R(x) is g(x + short) − g(x). That cancels if x is far larger than the short step. There R
    is a mean of g's slope over the short step and the windows. For fBm a rule of two points gives
    it, and for another process a polynomial through g.
    """

    lags: DistinctLags  # (time, k): the distance to the time k + 1 later
    window: float
    shortest_outside: float  # distance of two steps beyond the band; infinite if there are none
    cancelling: tuple[Indices, Indices]  # the entries in which the closed form would cancel
    cancelling_sizes: Array  # rows of their gaps, their short steps and their long steps

    @classmethod
    def from_times(cls, times: Array, width: int, window: float) -> Self:
        """Lay out the band for the times of several paths, which lie end to end, each from 0."""
        ahead = np.lib.stride_tricks.sliding_window_view(np.pad(times, (0, width + 1)), width + 2)
        lags = ahead[:, 1:] - ahead[:, :1]
        lengths = np.diff(ahead)
        same_path: Mask = np.logical_and.accumulate(lengths > 0, axis=1)
        shortest_outside = lags[same_path[:, -1], width - 1].min(initial=np.inf) - window

        short = np.minimum(lengths[:, :1], lengths[:, 1:])
        is_far = lags[:, 1:] > _FAR * (short + window) + short
        rows, later = np.nonzero(same_path[:, 1:] & is_far)
        gaps = ahead[rows, later + 1] - ahead[rows, 1]
        long = np.maximum(lengths[rows, 0], lengths[rows, later + 1])
        return cls(
            lags=DistinctLags.from_lags(np.abs(lags)),
            window=window,
            shortest_outside=float(shortest_outside),
            cancelling=(rows, later + 1),
            cancelling_sizes=np.array([gaps, short[rows, later], long]),
        )

    def covariances(self, law: MeasuredLaw) -> Array:
        """Return the band, with the axes (step, lag). Entries between two paths mean nothing."""
        band = np.diff(self.lags.evaluate(law.variogram), prepend=0.0)
        band[:-1, 1:] = (band[:-1, 1:] - band[1:, :-1]) / 2
        gap, short, long = self.cancelling_sizes
        if len(gap) and law.process == FBM:
            band[self.cancelling] = self._by_slopes(law.hurst)
        elif len(gap) and not (self.window or law.process.whole_times):
            band[self.cancelling], _ = pair_covariances(law.variogram, gap, long, short)
        return band

    def _by_slopes(self, hurst: float) -> Array:
        """Return those entries of fBm that would cancel, by the rule of two points."""
        gap, short, long = self.cancelling_sizes
        power = 2 * hurst - 1
        points = gap + short / 2 + np.outer([-1, 1], np.sqrt(short**2 / 12 + self.window**2 / 6))
        entries = np.empty(len(gap))

        # Across a wide gap, both R(gap + long) and R(gap) take the rule.
        wide = gap > _FAR * (short + self.window)
        slopes = power_step(points[:, wide], long[wide], power).mean(axis=0)
        entries[wide] = hurst * short[wide] * slopes

        # Across a narrow one, R(gap) takes the closed form.
        gap, short, long = self.cancelling_sizes[:, ~wide]
        variogram = averaged_variogram(hurst, self.window, np.array([gap, gap + short]))
        slopes = ((points[:, ~wide] + long) ** power).mean(axis=0)
        entries[~wide] = hurst * short * slopes - (variogram[1] - variogram[0]) / 2
        return entries


class _Coefficients(NamedTuple):
    """The covariance under one law, as the kernel takes it."""

    band: Array  # (step, lag); a missing step has an infinite variance
    terms: Array  # rows of the rates and the weights, after a column for each of the band's


class _Covariance:
    """The covariance of the steps of some groups, under any law. It depends only on their times."""

    def __init__(self, groups: Sequence[StepGroup], window: float, least_width: int = 0) -> None:
        self.times = np.concatenate([group.times for group in groups])
        # A group has one more time than steps, and its last time begins no step.
        self._missing = np.concatenate([part for g in groups for part in (g.missing, [False])])
        self._longest = float(self.times.max())
        width = max(least_width, *(_band_width(group.times, window) for group in groups))
        self._band = _Band.from_times(self.times, width, window)
        self._latest: tuple[object, _Coefficients] | None = None

    def coefficients(self, law: MeasuredLaw) -> _Coefficients:
        """Return the coefficients, without the law's `nugget`, which the kernel adds."""
        key = (law.process, law.hurst, law.tick)
        if self._latest is None or self._latest[0] != key:  # a search tries many nuggets in a row
            self._latest = (key, self._compute(law))
        band, terms = self._latest[1]
        if law.step_nugget:
            band = band.copy()
            band[:, 0] += law.step_nugget
        return _Coefficients(band, terms)

    def _compute(self, law: MeasuredLaw) -> _Coefficients:
        from dfbm.kernels.semiseparable import WIDTH

        band = self._band.covariances(law)
        band[self._missing, 0] = np.inf

        shortest = min(self._band.shortest_outside, self._longest)
        rates, weights = law.exponential_sum(shortest, self._longest)
        first = band.shape[1]
        stop = first + len(rates)
        terms = np.zeros((2, math.ceil(stop / WIDTH) * WIDTH))
        terms[0, first:stop] = rates
        terms[1, first:stop] = weights / rates**2
        return _Coefficients(band, terms)


class _PackedSteps(NamedTuple):
    """The steps of some groups, as the kernel takes them."""

    values: Array  # of all the paths, end to end
    table: Indices  # a row for each group: first time, steps, first path, paths, first value
    path_count: int

    @classmethod
    def from_groups(cls, groups: Sequence[StepGroup]) -> Self:
        def starts(sizes: Indices) -> Indices:
            return np.cumsum(sizes) - sizes

        paths, steps = np.array([group.steps.shape for group in groups]).T
        columns = [starts(steps + 1), steps, starts(paths), paths, starts(paths * steps)]
        parts = [group.steps.ravel() for group in groups]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return cls(values, np.column_stack(columns), int(paths.sum()))


@dataclass(frozen=True, eq=False)
class ExponentialWhitener(Whitener):
    """Whitens the steps of a process that has a sum of exponentials.

    One call of the kernel factors, whitens and regresses all the groups, which keeps thousands of
    short tracks fast. Only a few long paths on the same even steps are quicker with a `Factor`.
    """

    window: float = 0.0  # over which each value is a mean, in every law that it is given

    @cached_property
    def _covariance(self) -> _Covariance:
        return _Covariance(self.groups, self.window)

    @cached_property
    def _packed(self) -> _PackedSteps:
        return _PackedSteps.from_groups(self.groups)

    @cached_property
    def _is_toeplitz(self) -> bool:
        group, *others = self.groups
        paths, steps = group.steps.shape
        is_suited = paths <= _MAX_TOEPLITZ_PATHS and steps >= _MIN_TOEPLITZ_STEPS
        is_short_window = self.window <= _MAX_OVERLAP * group.times[1]  # the band refuses others
        return not others and is_suited and is_short_window and is_even(group)

    def factor(self, group: StepGroup, law: MeasuredLaw) -> Factor:
        if self._is_toeplitz:
            return ToeplitzFactor.from_law(law, group)
        return ExponentialFactor(law, group.times, group.missing)

    def regress(self, law: MeasuredLaw, *, drift: bool) -> Regression:
        if self._is_toeplitz:
            return super().regress(law, drift=drift)
        return self._run(self._covariance, law, drift)

    def whiten(self, law: MeasuredLaw, *, drift: bool = False) -> list[Whitened]:
        if self._is_toeplitz:
            return super().whiten(law, drift=drift)
        residuals = np.empty(len(self._packed.values))
        regression = self._run(self._covariance, law, drift, residuals=residuals)
        table = self._packed.table
        parts = np.split(residuals, table[1:, -1])
        log_determinants = regression.log_determinant[table[:, 2]].tolist()
        return [
            Whitened(part.reshape(group.steps.shape)[:, group.observed], log_determinant)
            for group, part, log_determinant in zip(
                self.groups, parts, log_determinants, strict=True
            )
        ]

    def innovations(self, law: MeasuredLaw) -> Iterator[tuple[Array, Array]]:
        if self._is_toeplitz:
            yield from super().innovations(law)
            return
        residuals = np.empty(len(self._packed.values))
        lower = np.empty(self._covariance.coefficients(law).band.shape)
        self._run(self._covariance, law, False, residuals=residuals, lower=lower)
        for group, row in zip(self.groups, self._packed.table.tolist(), strict=True):
            first_time, step_count, _, _, first_value = row
            white = residuals[first_value : first_value + group.steps.size].reshape(-1, step_count)
            pivots = lower[first_time : first_time + step_count, 0]
            observed = group.observed
            yield white[:, observed], 2 * np.log(pivots[observed])

    def whiten_with_band(self, law: MeasuredLaw, width: int) -> tuple[Array, Array]:
        (group,) = self.groups
        if self._is_toeplitz:
            return super().whiten_with_band(law, width)
        covariance = _Covariance(self.groups, self.window, width - 1)
        residuals = np.empty(group.steps.shape)
        lower = np.empty(covariance.coefficients(law).band.shape)
        self._run(covariance, law, False, residuals=residuals.reshape(-1), lower=lower)
        return residuals, lower[:-1, :width]

    def with_steps(self, group: StepGroup) -> Self:
        whitener = super().with_steps(group)
        if not whitener._is_toeplitz:  # noqa: SLF001
            vars(whitener)["_covariance"] = self._covariance
        return whitener

    def _run(
        self,
        covariance: _Covariance,
        law: MeasuredLaw,
        drift: bool,
        residuals: Array | None = None,
        lower: Array | None = None,
    ) -> Regression:
        """Run the kernel, which also fills `residuals` and `lower` if they are given."""
        from dfbm.kernels.semiseparable import whiten

        band, terms = covariance.coefficients(law)
        values, table, path_count = self._packed
        sums = np.empty((4, path_count))
        whiten(
            covariance.times,
            band,
            table,
            values,
            terms,
            self.window,
            law.nugget,
            drift,
            sums,
            np.empty(0) if residuals is None else residuals,
            np.empty((0, 0)) if lower is None else lower,
        )
        return Regression.without_trend(*sums)


class ExponentialFactor(Factor):
    """The factor of a law's steps between some times from 0, without those that are `missing`."""

    def __init__(self, law: MeasuredLaw, times: Array, missing: Mask | None = None) -> None:
        step_count = len(times) - 1
        if missing is None:
            missing = np.zeros(step_count, bool)
        self._group = StepGroup(times, np.zeros((1, step_count)), missing, np.arange(1))
        self._law = law

        variances = law.variogram(np.diff(times)) + 2 * law.nugget + law.step_nugget
        self.deviations = np.sqrt(variances[~missing])
        regression = ExponentialWhitener([self._group], law.window).regress(law, drift=False)
        self.log_determinant = float(regression.log_determinant[0])

    def whiten(self, increments: Array, driver: Array | None = None) -> Array:
        steps = np.zeros((len(increments), len(self._group.missing)))
        steps[:, self._group.observed] = increments
        group = self._group._replace(steps=steps, positions=np.arange(len(steps)))
        (whitened,) = ExponentialWhitener([group], self._law.window).whiten(self._law)
        return whitened.residuals

    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        blocks = self._forward_blocks()
        return reversed(list(blocks)) if backwards else blocks

    def _forward_blocks(self) -> Iterator[Block]:
        """Run the kernel's recursion in NumPy, and keep the factor that the kernel discards.

        The past acts on the future through a few *forecasts*: those of the steps in the band, and
        one for each exponential. `loadings` has their weights on the block's state and normals.
        After each block, a QR turns those into a white state again.
        """
        window = self._law.window
        band, terms = _Covariance([self._group], window).coefficients(self._law)
        band[:, 1] -= self._law.nugget  # consecutive steps share one value's error
        width = band.shape[1] - 1
        rates, weights = terms[:, terms[0] > 0]
        times = self._group.times
        lengths = np.diff(times)

        def advance(loadings: Array, step: int) -> Array:
            """Move the forecasts on from the start of a step to its end."""
            far = loadings[:, width:]
            entering = np.zeros(len(loadings))  # the forecast of the step that enters the band
            if step + width < len(lengths):
                gap = times[step + width] - times[step] - window
                reach = weights * np.exp(-rates * gap) * -np.expm1(-rates * lengths[step + width])
                entering = far @ reach
            decayed = far * np.exp(-rates * lengths[step])
            return np.column_stack([loadings[:, 1:width], entering, decayed])

        observed = np.flatnonzero(~self._group.missing)
        loadings = np.empty((0, width + len(rates)))
        next_step = 0
        for start in range(0, len(observed), _BLOCK_STEPS):
            steps = observed[start : start + _BLOCK_STEPS]
            deviations = self.deviations[start : start + _BLOCK_STEPS]
            rank = len(loadings)
            loadings = np.pad(loadings, ((0, len(steps)), (0, 0)))
            outputs = np.empty((len(loadings), len(steps)))
            for column, step in enumerate(steps):
                for missing_step in range(next_step, step):
                    loadings = advance(loadings, missing_step)
                next_step = step + 1
                # One step of Cholesky's algorithm, which gives this step's normal its weights.
                forecast = loadings[:, 0]
                pivot = np.sqrt(deviations[column] ** 2 - forecast @ forecast)
                outputs[:, column] = forecast
                outputs[rank + column, column] = pivot
                covariances = np.append(band[step, 1:], -np.expm1(-rates * lengths[step]))
                loadings = advance(loadings, step)
                loadings[rank + column] = (covariances - forecast @ loadings) / pivot
            matrix = outputs / deviations
            if start + _BLOCK_STEPS < len(observed):  # the last block leaves no state
                to_state, loadings = qr(loadings, mode="economic")
                matrix = np.hstack([matrix, to_state])
            yield Block(matrix, len(steps))
