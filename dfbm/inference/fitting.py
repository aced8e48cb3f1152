"""From what a pass has kept to a fit, or to the reason why the data have no Hurst index."""

from dataclasses import replace

import numpy as np

from dfbm.inference.findings import Findings, GapFindings, WholeFindings
from dfbm.inference.randomness import formula, is_coarse, rounding_variance
from dfbm.inference.scaling import Scaling, fit_scaling
from dfbm.inference.stretches import LEAST_TIMES, NOT_FINITE, Stretches
from dfbm.inference.tally import GapTally, Tallied, Tally, unit_times
from dfbm.model import Array

_TRIED = 64  # runs that must all follow a formula


def _no_index(kind: str, paths: str = "the paths", *, coarse: bool = False) -> ValueError:
    return ValueError(
        f"{paths} are {kind}, to within their rounding; data with no randomness have no Hurst index"
        + ". If the rounding hides it, keep more digits, or fewer times" * bool(coarse)
    )


def _identical(count: int) -> ValueError:
    return ValueError(
        f"all {count:,} paths are identical, so nothing in them is seen to be random; "
        "if they are copies of one random path, pass that path alone"
    )


def _require_squarable(values: Array) -> None:
    size = np.abs(values).max()
    if 0 < size < 1e-140 or 1e140 < size < np.inf:
        raise ValueError(f"values of the size {size:.1g} cannot be squared; rescale the paths")


def _require_finite(tally: Tally) -> None:
    _require_squarable(tally.head)
    if not np.isfinite(tally.squares).all():
        raise ValueError(NOT_FINITE)


def _paired(fit: Scaling) -> Scaling:
    """For antithetic pairs, around a mean that is not zero."""
    return fit._replace(stderr=fit.stderr * 2**0.5)


def _whole(tally: Tally, times: Array, series: bool) -> WholeFindings:
    head = tally.distinct_head()
    rounding = rounding_variance(head)
    if not series and (kind := formula(head, times[: head.shape[1]], rounding)):
        rows, columns = tally.head.shape
        paths = "the paths" if rows == tally.count else f"the first {rows:,} paths"
        start = f"the first {columns:,} values of " * (columns < len(times))
        raise _no_index(kind, start + paths, coarse=is_coarse(rounding, head))
    if len(tally.copies.marks) == 1 < len(tally.head) and (tally.head == tally.head[0]).all():
        raise _identical(tally.count)
    samples = tally.count / tally.copies.multiplicity
    if not (fit := fit_scaling(tally.squares, times, samples)):
        raise _no_index("constant or straight")
    found = WholeFindings(fit, tally.squares, times, samples, head, rounding)
    return replace(found, fit=_paired(fit), samples=samples / 2) if found.correlation < 0 else found


def _formula_of_runs(head: Stretches, rounding: Array) -> str | None:
    """That of the longest run, if others from all over the head follow one too."""
    order, kinds = np.argsort(-head.lengths), []
    for run in order[:: -(-len(order) // _TRIED)]:
        part = slice(head.starts[run], head.starts[run] + head.lengths[run])
        kinds.append(formula(head.values[None, part], head.times[part], rounding[part], gaps=True))
        if not kinds[-1]:
            return None
    return kinds[0]


def _gapped(tally: GapTally, series: bool) -> GapFindings:
    _require_squarable(tally.head.values)
    head = tally.distinct_head()
    rounding = rounding_variance(head.values[None], head.rounding)[0]
    if not series and (kind := _formula_of_runs(head, rounding)):
        paths = "the paths" if tally.size == len(tally.head) else "the first values"
        raise _no_index(kind, paths, coarse=is_coarse(rounding, head.values))
    if len(tally.copies.marks) == 1 < tally.count:
        each = tally.head.values
        if np.array_equal(each, np.resize(head.values, len(each))):
            raise _identical(tally.count)
    multiplicity = tally.copies.multiplicity
    if not (fit := tally.contrasts.fit(multiplicity)):
        raise _no_index("constant or straight")
    found = GapFindings(fit, tally.contrasts, multiplicity, head, rounding)
    if found.correlation < 0:
        return replace(found, fit=_paired(fit), multiplicity=2 * multiplicity)
    return found


def fitted(tallied: Tallied, times: Array, series: bool, increments: bool) -> Findings:
    """Fit the paths of one H, or refuse them. A truncated `series` is random, however smooth."""
    whole, gapped = tallied.whole, tallied.gapped
    if whole:
        _require_finite(whole)
        if not gapped:
            return _whole(whole, times, series)
        gapped = GapTally.of_whole(whole, unit_times(times)).merge(gapped)
    if not gapped:
        need = f"{LEAST_TIMES} increments in a row" if increments else f"{LEAST_TIMES} values"
        raise ValueError(f"too much is missing to estimate H: no path has {need}")
    return _gapped(gapped, series)
