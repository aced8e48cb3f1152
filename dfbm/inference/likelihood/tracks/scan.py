"""Test tracks for one change of H or σ, and say where it is.

The two sides of a cut are taken as independent. One whitening gives the likelihood of every
beginning of a track, and one of the reversed track that of every end. The test takes a few dozen
cuts, and at each compares the best H and σ for each side with the best for both. The change is then
placed to a single step, under the two laws of the best cut.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr
from scipy.stats import chi2, norm

from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.tracks.maxima import TrackMaxima
from dfbm.inference.likelihood.tracks.surfaces import Grid, Surfaces
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import StepGroup, Whitener
from dfbm.model import Array, Indices

LEAST_STEPS = 8  # on each side of a change

_CUT_SPACING = 0.2  # in the logit of the share of a track that lies before a cut
# From simulations: a likelihood ratio from n residuals is too large by about this over n.
_BARTLETT = 2.0
# The rise in the deviance within which a change lies 95 times in 100. It would be 7.35 if the two
# laws were known.
_PLACE_LEVEL = 9.0
_LEAST_SHARE = 1e-12  # of a path's squares, that a stretch of it is taken to have


class Change(NamedTuple):
    """A change in a track, by the steps that follow it; and the same for its 95% interval."""

    track: int  # its index, among those from which the batch was made
    later_steps: int
    most_later_steps: int
    fewest_later_steps: int


class _SideTerms(NamedTuple):
    """The terms of the likelihood on one side of some cuts, with those of the first track first."""

    squares: Array  # (law, cut)
    log_determinants: Array  # (law, cut)
    counts: Array  # of the residuals


@dataclass(frozen=True, eq=False)
class _CumulativeLikelihood:
    """The likelihood of every beginning of the paths of a batch; if `reverse`, of every end."""

    batch: Batch
    reverse: bool

    @cached_property
    def _whitener(self) -> Whitener:
        return self.batch.whitener.for_groups([*map(self._oriented, self.batch.groups)])

    def _oriented(self, group: StepGroup) -> StepGroup:
        """Return a group in this direction. With a drift, its last path is the regressor."""
        times, steps, missing = group.times, group.steps, group.missing
        if self.reverse:
            times = times[-1] - times[::-1]
            steps = steps[:, ::-1]
            missing = missing[::-1]
        if self.batch.mean.drift:
            lengths = np.where(missing, 0.0, np.diff(times))
            chords = np.outer(steps.sum(axis=1) / lengths.sum(), lengths)  # lest the sums cancel
            steps = np.vstack([steps - chords, lengths])
        return group._replace(times=times, steps=np.ascontiguousarray(steps), missing=missing)

    def terms(self, law: MeasuredLaw) -> Iterator[tuple[Array, Array]]:
        """Yield each group's squares (path, step) and log-determinants, up to each step."""
        for white, log_variances in self._whitener.innovations(law):
            squares = np.cumsum(white * white, axis=1)
            log_determinants = np.cumsum(log_variances)
            if self.batch.mean.drift:
                precisions = squares[-1]
                squares = squares[:-1] - np.cumsum(white[:-1] * white[-1], axis=1) ** 2 / precisions
                log_determinants += np.log(precisions)
            yield np.maximum(squares, _LEAST_SHARE * squares[:, -1:]), log_determinants


class _GroupCuts(NamedTuple):
    """The cuts that are tried in the tracks of one group."""

    group: StepGroup
    cuts: Indices  # the observed steps before each
    tracks: Indices  # their positions
    first_rows: Indices  # of each track, among the group's paths
    sizes: Indices  # the number of each track's paths

    @classmethod
    def of(cls, group: StepGroup, track_size: int) -> "_GroupCuts":
        count = group.observed_count
        reach = -logit(LEAST_STEPS / count)
        shares = expit(np.linspace(-reach, reach, 1 + round(2 * reach / _CUT_SPACING)))
        cuts = np.unique(np.round(count * shares).astype(np.intp))
        tracks = np.unique(group.positions // track_size, return_index=True, return_counts=True)
        return cls(group, cuts, *tracks)

    def steps_on_side(self, reverse: bool) -> Indices:
        return self.group.observed_count - self.cuts if reverse else self.cuts


def find_changes(
    batch: Batch, track_size: int, grid: Grid, noise: float, levels: Array
) -> list[Change]:
    """Return the likeliest change of each track whose p-value is below its entry of `levels`.

    A track has `track_size` consecutive paths with the same times, and twice `LEAST_STEPS` or more.
    """
    per_group = [_GroupCuts.of(group, track_size) for group in batch.groups]
    before, after = (_side_terms(batch, per_group, grid, reverse) for reverse in (False, True))
    both = _SideTerms._make(map(np.add, before, after))
    *sides, common = (
        TrackMaxima.find(Surfaces.from_terms(grid, *terms), noise)
        for terms in (before, after, both)
    )
    inflation = 1 + _BARTLETT * (1 / before.counts + 1 / after.counts - 1 / both.counts)
    ratios = (common.deviance - sides[0].deviance - sides[1].deviance) / inflation
    parameter_count = 1 + grid.hurst_axis.varies

    changes = []
    start = 0
    for group, cuts, tracks, first_rows, sizes in per_group:
        own_ratios = ratios[start : start + len(tracks) * len(cuts)].reshape(len(tracks), -1)
        p_values = _p_value(own_ratios.max(axis=1), cuts / group.observed_count, parameter_count)
        for index in np.flatnonzero(p_values < levels[tracks]).tolist():
            best = start + index * len(cuts) + int(own_ratios[index].argmax())
            rows = slice(first_rows[index], first_rows[index] + sizes[index])
            fits = [_values_at(grid, side, best, noise) for side in sides]
            place = _place(batch.for_group(group.select(rows)), grid, fits)
            changes.append(Change(int(tracks[index]), *place))
        start += own_ratios.size
    return changes


def _side_terms(batch: Batch, per_group: list[_GroupCuts], grid: Grid, reverse: bool) -> _SideTerms:
    """Return the terms before every cut; or if `reverse`, after it."""
    likelihood = _CumulativeLikelihood(batch, reverse)
    steps = [each.steps_on_side(reverse) for each in per_group]
    all_squares = []
    all_log_determinants = []
    for law, _ in grid.laws():
        for each, own_steps, terms in zip(per_group, steps, likelihood.terms(law), strict=True):
            squares, log_determinants = terms
            all_squares.append(np.add.reduceat(squares[:, own_steps - 1], each.first_rows))
            all_log_determinants.append(each.sizes[:, None] * log_determinants[own_steps - 1])
    pairs = zip(per_group, steps, strict=True)
    counts = [np.outer(each.sizes, own_steps - batch.mean.drift) for each, own_steps in pairs]
    residuals = np.concatenate(counts, axis=None).astype(float)
    return _SideTerms(
        np.concatenate(all_squares, axis=None).reshape(-1, len(residuals)),
        np.concatenate(all_log_determinants, axis=None).reshape(-1, len(residuals)),
        residuals,
    )


def _p_value(ratio: Array, shares: Array, parameter_count: int) -> Array:
    """Return the chance of so large a likelihood ratio at any cut, if there is no change.

    Along the logit of the share, the ratio is the squared length of an Ornstein–Uhlenbeck process.
    This is its rate of crossing a high level, less the crossings that fall between two cuts, by
    Siegmund's correction.
    """
    ratio = np.maximum(ratio, 1e-9)
    spacings = np.diff(logit(shares))
    half = np.sqrt(np.outer(ratio, spacings)) / 2
    seen = (ndtr(half) - 0.5) / half / (half * ndtr(half) + norm.pdf(half))
    crossings = ratio * chi2.pdf(ratio, parameter_count) * (seen @ spacings)
    rising = -np.expm1(-crossings - chi2.sf(ratio, parameter_count))
    return np.where(ratio > 2 * parameter_count, rising, 1.0)


def _values_at(grid: Grid, maxima: TrackMaxima, index: int, noise: float) -> dict[str, float]:
    """Return the parameters of one of some fits."""
    position = maxima.position[[index]]
    return grid.model.options.fixed | {
        "hurst": float(grid.hurst(position)[0]),
        "sigma": float(grid.sigma(position, maxima.size[[index]])[0]),
        "noise": noise,
    }


def _place(track: Batch, grid: Grid, fits: list[dict[str, float]]) -> tuple[int, int, int]:
    """Return the steps after the change between two fits, with the most and the fewest."""
    model = grid.model
    deviances = []
    for values, reverse in zip(fits, (False, True), strict=True):
        law = model.law(values, model.nugget(values))
        ((squares, log_determinants),) = _CumulativeLikelihood(track, reverse).terms(law)
        variance = model.variance(values)
        residuals = np.arange(1, len(log_determinants) + 1) - track.mean.drift
        per_path = residuals * np.log(variance) + squares / variance + log_determinants
        deviances.append(per_path.sum(axis=0))
    before, after = deviances
    later_steps = np.arange(LEAST_STEPS, len(after) - LEAST_STEPS + 1)
    total = after[later_steps - 1] + before[len(after) - later_steps - 1]
    total -= total.min()
    # The median of the likelihood is nearer to the change than its peak, which is jagged.
    weights = np.cumsum(np.exp(-total / 2))
    median = later_steps[weights.searchsorted(weights[-1] / 2)]
    likely = later_steps[total <= _PLACE_LEVEL]
    return int(median), int(likely.max()), int(likely.min())
