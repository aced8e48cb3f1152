"""The mean squared displacement of fitted paths, beside what their model expects of it."""

from collections.abc import Iterable

import numpy as np

from dfbm.files.recognition import is_whole
from dfbm.inference.likelihood.counts import Counts
from dfbm.inference.likelihood.fitted_paths import FittedPaths
from dfbm.model import Array

COLUMNS = ("lag", "raw", "process", "measured", "expected", "pairs")

_LAGS = 32
_ALL_LAGS_UP_TO = 10  # steps, on an even grid
_LEAST_SPANS = 4  # of the longest lag, that fit into all the paths end to end
_MIN_PAIRS = 8  # at a lag that is kept
_MAX_EXPECTED_PAIRS = 512  # of a path at each lag, over which the model's value is averaged


def _lag_edges(counts: Counts, *, even: bool) -> tuple[Array, Array]:
    """Return the least and the greatest lag of each bin, in ticks. On a grid the two are equal."""
    shortest, mean, longest = counts.scales
    first = shortest if even else max(shortest, mean / 8)
    last = max(min(longest, counts.duration / _LEAST_SPANS), 2 * first)
    lags = np.geomspace(first, last, _LAGS)
    if not even:
        return lags[:-1], lags[1:]
    multiples = np.union1d(np.round(lags / first), np.arange(1, _ALL_LAGS_UP_TO + 1))
    lags = first * multiples[first * multiples <= last]
    return lags, lags


def _sums(paths: FittedPaths, least: Array, greatest: Array) -> Array:
    """Return the `COLUMNS` for each bin, each summed over the pairs of values in it.

    Taking off a fitted mean lowers the variance of a displacement by that of the mean's own error.
    """
    group = paths.group
    law = paths.law
    # Nothing is known of the displacement across a missing increment.
    run = max(np.split(np.arange(len(group.times)), 1 + np.flatnonzero(group.missing)), key=len)
    times = group.times[run]
    raw = paths.running_sums[:, run]
    centred = raw - paths.mean(times)
    mean_errors = paths.mean_errors()[:, run]
    sums = np.zeros((len(COLUMNS), len(least)))
    for index in np.flatnonzero(least <= times[-1] - times[0]):
        later = times.searchsorted(times + least[index]).clip(max=len(times) - 1)
        lags = times[later] - times
        (first,) = np.nonzero((lags >= least[index]) & (lags <= greatest[index]))
        if not len(first):
            continue
        second = later[first]
        changes = centred[:, second] - centred[:, first]

        stride = 1 + len(first) // _MAX_EXPECTED_PAIRS
        s = first[::stride]
        t = second[::stride]
        variances = law.increment_variance(times[s], times[t], group.start)
        variances = variances + 2 * law.nugget + law.step_nugget * (t - s)
        expected = variances - ((mean_errors[:, t] - mean_errors[:, s]) ** 2).sum(axis=0)
        pairs = changes.size
        sums[:, index] = (
            lags[first].mean() * pairs,
            ((raw[:, second] - raw[:, first]) ** 2).sum(),
            paths.variance * variances.mean() * pairs,
            (changes**2).sum(),
            paths.variance * expected.mean() * pairs,
            pairs,
        )
    return sums


def displacements(groups: Iterable[FittedPaths], counts: Counts, ticks: Array) -> dict[str, Array]:
    """Return the `COLUMNS`, at some lags in ticks. `ticks` are all the times.

    The lags reach a quarter of a single path, and the whole length of many. Those with few pairs
    of values are left out.
    """
    least, greatest = _lag_edges(counts, even=is_whole(ticks))
    *totals, pairs = sum((_sums(paths, least, greatest) for paths in groups), np.zeros(1))
    kept = pairs >= max(1, min(_MIN_PAIRS, pairs.max()))
    means = [total[kept] / pairs[kept] for total in totals]
    return dict(zip(COLUMNS, [*means, pairs[kept].astype(np.int64)], strict=True))
