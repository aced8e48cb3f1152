"""Hold a proposed reading of a table against its values, and refuse one that they contradict.

Paths are independent of one another, and alike in kind. Along a path, neighbouring values are close
and have the same precision. A table of prices and volumes, or of frames and positions, breaks these
rules by a wide margin, whichever way it is read. Each threshold lies far from what chance does to
fBm of any H.

A `block` is the first rows of some columns, with NaN for a gap. NumPy's warnings are silenced,
since a column may be empty or infinite.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfbm.files.missing import mask, refuse_marks
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.labels import sorted_codes
from dfbm.files.tables.sheet import Sheet
from dfbm.model import AnyArray, Array, Mask

COMPARED_COLUMNS = 64
MIN_ROWS = 16  # to contradict a reading
_MIN_ROWS_TO_WANDER = 48
_MIN_ROWS_OF_NOISE = 128
_SMOOTHER = 0.7  # steps in one direction that are this much smaller show that paths run that way
_MAX_QUANTITIES = 12  # more columns than these are taken for paths, however they wander
_MAX_LABELS = 4  # unused columns that are tried as names of paths
_COLUMNS_KEEP_LEVELS = "each column keeps a level of its own from row to row"

# The most by which the steps of two columns may differ in size.
_MAX_STEP_RATIO = 30  # of two paths, or of two neighbouring times
_MAX_UNNAMED_STEP_RATIO = 1000  # of columns without names, which may be paths of very different H


def values_run_down(sheet: Sheet, columns: Sequence[int]) -> bool | None:
    """Return whether the values show that paths run down the columns, or None if they do not say.

    Paths start alike, and neighbouring values of one path are closer than those of two.
    """
    first_values = [sheet.first_values(column) for column in columns[:COMPARED_COLUMNS]]
    rows = min(map(len, first_values))
    block = np.array([values[:rows] for values in first_values]).T
    if min(block.shape) < 2:
        return None
    with warnings.catch_warnings(action="ignore"):
        first_row_is_constant = np.ptp(block[0]) == 0
        first_column_is_constant = np.ptp(block[:, 0]) == 0
        step_down = np.median(np.abs(np.diff(block, axis=0)))
        step_along = np.median(np.abs(np.diff(block, axis=1)))
    if first_row_is_constant != first_column_is_constant:
        return bool(first_row_is_constant)
    if (min(block.shape) >= 4 or rows >= 64) and step_down < _SMOOTHER * step_along:
        return True
    if block.shape[1] >= 8 and step_along < _SMOOTHER * step_down:
        return False
    return None


# Is each row a path?


def may_judge_rows(block: Array, options: ReaderOptions) -> bool:
    """Return whether there are enough rows to judge, and no option says that they are paths."""
    is_settled = options.axes or options.times_given
    return not is_settled and len(block) >= MIN_ROWS and block.shape[1] > 1


def require_rows_as_paths(
    sheet: Sheet, columns: Sequence[int], block: Array, options: ReaderOptions
) -> None:
    """Refuse a table whose rows are plainly no paths."""
    if not may_judge_rows(block, options):
        return
    block = mask(block[:, :COMPARED_COLUMNS], options.missing.numbers)
    otherwise = "If each row is a path after all, give --axes sample,t"
    reason = why_rows_are_no_paths(block)
    columns_may_be_paths = reason == _COLUMNS_KEEP_LEVELS and (
        _start_in_first_row(block) or len(columns) > _MAX_QUANTITIES
    )
    if reason and not columns_may_be_paths:
        refuse_marks(block, options)
        raise ValueError(
            f"a row cannot be a path, as {reason}; give --variable, one or more (with commas) of: "
            f"{sheet.titles(columns)}, and any --time-column and --path-column. {otherwise}"
        )
    if reason or _start_in_first_row(block) or _keep_their_levels(block) or wander_apart(block):
        raise ValueError(
            "its rows are no independent paths, so those seem to run down the columns; give "
            f"--transpose, or --variable for some of them. {otherwise}"
        )


def why_rows_are_no_paths(block: Array) -> str | None:
    """Say why some columns are too unlike to be the successive times of the rows, if they are."""
    if _mix_whole_and_fractions(block[:, 1:]):  # paths may start at whole numbers
        return "some columns hold whole numbers and some hold fractions"
    with warnings.catch_warnings(action="ignore"):
        varies = np.nanmax(block, axis=0) > np.nanmin(block, axis=0)
        sizes = np.nanmedian(np.abs(np.diff(block, axis=1)), axis=0)
        sizes[~(varies[1:] & varies[:-1] & (sizes > 0))] = np.nan
        if (np.abs(np.diff(np.log(sizes))) > np.log(_MAX_STEP_RATIO)).any():
            return "neighbouring columns differ greatly in size"
        # Sorted paths follow one another too, but they do not all turn the same way at one time.
        if _turn_alike(block).any() and _follow_row_above(block).any():
            return _COLUMNS_KEEP_LEVELS
    return None


def wander_apart(block: Array) -> bool:
    """Return whether the differences between columns wander, as those between paths do.

    Second differences are taken, which the level and the drift of a row leave alone.
    """
    with warnings.catch_warnings(action="ignore"):
        differences = np.diff(block, min(2, block.shape[1] - 1), axis=1)
        return bool(np.mean(_follow_row_above(differences)) > 0.25)


def _start_in_first_row(block: Array) -> bool:
    """Return whether the first row is constant, unlike the next few and the first column."""
    is_constant = (block == block[:, :1]).all(axis=1)
    return bool(is_constant[0] and not is_constant[1:5].any() and len(set(block[:, 0])) > 2)


def _keep_their_levels(block: Array) -> bool:
    """Return whether most columns lie always above, or always below, their two neighbours' mean."""
    with warnings.catch_warnings(action="ignore"):
        return bool(np.mean(_turn_alike(block)) > 0.5)


def _turn_alike(block: Array) -> Mask:
    """Mark the inner columns at which nearly every row turns up, or nearly every row down."""
    signs = np.sign(np.diff(block, 2, axis=1))
    return np.asarray(np.abs(np.nansum(signs, axis=0)) > 0.9 * len(block))


def _follow_row_above(block: Array) -> Mask:
    """Mark the columns whose steps are too small for independent rows, by von Neumann's ratio."""
    steps = np.diff(block, axis=0)
    ratios = np.nanmean(steps**2, axis=0) / (2 * np.nanvar(block, axis=0))  # 1 if independent
    by_chance = np.exp(-6 / np.sqrt(np.isfinite(steps).sum(axis=0)))
    varies = np.nanstd(block, axis=0) > 1e-9 * np.nanmean(np.abs(block))
    return np.asarray(varies & (ratios < np.minimum(0.4, by_chance)))  # pairs of copies give 0.5


def _mix_whole_and_fractions(block: Array) -> bool:
    """Return whether a column varies in whole numbers, while another is finely divided."""
    columns = [column[np.isfinite(column)] for column in block.T]
    # Large values may be whole only because their digits are limited.
    small = [column for column in columns if len(column) >= MIN_ROWS and abs(column).max() < 1e5]
    has_whole = any(is_whole(column) and np.ptp(column) > 0 for column in small)
    return has_whole and any(len(np.unique(np.round(column % 1, 6))) > 4 for column in columns)


# Is each column a path?


def require_like_paths(
    sheet: Sheet, columns: Sequence[int], block: Array, options: ReaderOptions, *, dated: bool
) -> None:
    """Refuse columns that are too unlike for paths of one ensemble, unless names say they are."""
    unnamed = sheet.are_unnamed(columns)
    if options.axes or (roles.are_numbered(sheet, columns) and not unnamed):
        return
    block = mask(block, options.missing.numbers)
    if unnamed and _mix_whole_and_fractions(block):
        reason: str | None = "some columns hold whole numbers and some hold fractions"
    elif _has_counter(block):
        reason = "a column counts or labels the rows, unlike a path"
    elif unnamed and options.transpose:
        reason = None
    else:
        max_ratio = _MAX_UNNAMED_STEP_RATIO if unnamed else _MAX_STEP_RATIO
        reason = _why_quantities_differ(block, max_ratio, all_wander=dated and not unnamed)
    if reason:
        refuse_marks(block.T, options)
        raise roles.choice_error(sheet, columns, reason)


def _why_quantities_differ(block: Array, max_ratio: float, *, all_wander: bool) -> str | None:
    """Say why some columns are not values of one quantity, if they are not.

    Their steps may differ in size by `max_ratio`. With `all_wander`, none may be mere noise beside
    one that wanders, as a return is beside its price.
    """
    with warnings.catch_warnings(action="ignore"):
        sizes = np.nanmean(np.abs(np.diff(block, axis=0)), axis=0)
        if len(block) >= 8 and np.nanmax(sizes) > max_ratio * np.nanmin(sizes):
            return "its columns move on very different scales, unlike paths"
        rows = block[np.isfinite(block).all(axis=1)]
        if block.shape[1] > _MAX_QUANTITIES or len(rows) < _MIN_ROWS_TO_WANDER:
            return None
        wandering = _wandering(rows)
        spreads = np.diff(rows, axis=1)
        is_copy = spreads.var(axis=0) <= 1e-12 * rows.var(axis=0).max()
        # A day's high less its low is noise, though both wander.
        pairs_wander = np.minimum(wandering[1:], wandering[:-1]) > 2
        differ = (pairs_wander & (_wandering(spreads) <= 0.8) & ~is_copy).any()
        if len(rows) >= _MIN_ROWS_OF_NOISE:
            differ |= _differ_in_skew(rows[:, wandering < 3])
            has_noise = (wandering <= 0.8).any() or is_copy.any()
            differ |= all_wander and has_noise and (wandering > 6).any()
    return roles.DIFFERENT_QUANTITIES if differ else None


def _wandering(rows: Array) -> Array:
    """Return each column's variance over that of its steps: ½ for white noise, and more for fBm."""
    return np.asarray(rows.var(axis=0) / np.diff(rows, axis=0).var(axis=0))


def _differ_in_skew(rows: Array) -> bool:
    """Return whether one column is as lopsided as daily rain, and another is symmetric."""
    low, middle, high = np.quantile(rows, [0.1, 0.5, 0.9], axis=0).reshape(3, -1)
    skews = (high + low - 2 * middle) / (high - low)
    return bool((skews > 0.65).any() and (np.abs(skews) < 0.2).any())


def _has_counter(block: Array) -> bool:
    """Return whether one column's steps are nearly all equal, while another's are not."""
    with warnings.catch_warnings(action="ignore"):
        steps = np.diff(block, axis=0)
        usual = np.nanmedian(steps, axis=0)
        counts = np.isfinite(steps).sum(axis=0)
        shares = (np.abs(steps - usual) <= 0.03 * np.abs(usual)).sum(axis=0) / counts
    # A price may stand still for days too, but a label is whole and never falls back.
    is_label = (block == block.round()).all(axis=0) & (steps >= 0).all(axis=0) & steps.any(axis=0)
    is_counter = (shares > 0.8) & (counts >= MIN_ROWS) & ((usual != 0) | is_label)
    return bool(is_counter.any() and (shares < 0.3).any())


def steps_ignore_skips(path: AnyArray, skips: AnyArray) -> bool:
    """Return whether a path plainly moves no further where an index skips some rows.

    `skips` has the index's change in each step. If it counted time, a step over k rows would be
    k to the power H times as large. Logarithms are compared, which a few jumps do not sway.
    """
    with warnings.catch_warnings(action="ignore"):
        sizes, double_sizes = (np.log(np.abs(path[lag:] - path[:-lag])) for lag in (1, 2))
        double = double_sizes[np.isfinite(double_sizes)].mean()
        hurst = min(1, (double - sizes[np.isfinite(sizes)].mean()) / np.log(2))
        is_skip = np.isfinite(sizes) & (skips > 1)
        is_single = np.isfinite(sizes) & (skips == 1)
        expected = hurst * np.log(skips[is_skip]).mean()
        seen = sizes[is_skip].mean() - sizes[is_single].mean()
        stderr = sizes[is_single].std() * np.sqrt(1 / is_skip.sum() + 1 / is_single.sum())
    return bool(seen < expected / 2 and expected - seen > 3.5 * stderr)


# Is a path really several, end to end?


def possible_path_labels(sheet: Sheet, used: Sequence[int], options: ReaderOptions) -> list[int]:
    """Return the first few unused columns that have runs of one label, or may count frames."""
    if options.path_column is not None:
        return []
    labels = []
    for column in sorted(set(sheet.edges).difference(used))[:COMPARED_COLUMNS]:
        names = sheet.names(column)
        if roles.matches(names, roles.TIME) or roles.is_measurement(names):
            continue
        if sheet.could_label(column) and (sheet.is_in_runs(column) or _may_restart(sheet, column)):
            labels.append(column)
    return labels[:_MAX_LABELS]


def _may_restart(sheet: Sheet, column: int) -> bool:
    """Return whether a column counts, and either starts anew or has no name to say it will not."""
    steps = np.diff(sheet.first_values(column))
    counts = np.count_nonzero(steps == 1) > 0.7 * len(steps)
    return bool(counts and (steps.min() < 0 or sheet.are_unnamed(range(sheet.width))))


def require_unbroken_paths(
    sheet: Sheet, labels: dict[int, Any], steps: AnyArray, path_columns: Sequence[int]
) -> None:
    """Refuse paths that jump wherever an unused label changes, as several joined paths do.

    `labels` has a Categorical for each such column, with an entry for each value of the paths.
    `steps` are the changes from each value to the next, with NaN between two paths.
    """
    sizes = np.abs(steps)
    for column, names in labels.items():
        counts = not sheet.is_in_runs(column)
        changes = np.diff(sorted_codes(names)[0]) < 0 if counts else np.diff(names.codes) != 0
        jumps = sizes[changes & np.isfinite(sizes)]
        if not jumps.size or len(ordinary := sizes[~changes & (sizes > 0)]) < MIN_ROWS:
            continue
        largest = max(np.quantile(ordinary, 0.99), 3 * np.median(ordinary))
        if np.median(jumps) <= (1 if len(jumps) > 2 else 3) * largest:
            continue
        problem = f"the values jump wherever {sheet.describe([column])}"
        otherwise = f"--path-column {sheet.option_value(path_columns) or 'none'}"
        if counts:
            raise ValueError(
                f"{problem} starts anew, so they seem to be several paths; add a column that names "
                f"them. If they are not, give {otherwise}"
            )
        raise ValueError(
            f"{problem} changes, so it seems to tell paths apart; give --path-column "
            f"{sheet.option_value([column, *path_columns])}, or else {otherwise}"
        )
