"""Hold a proposed reading of a table against its values, and refuse one that they contradict.

Paths are independent of one another, and alike in kind. Along a path, neighbouring values are close
and have the same precision. A table of prices and volumes, or of frames and positions, breaks these
rules by a wide margin, whichever way it is read. Each threshold lies far from what chance does to
fBm of any H.

`block` is always the first rows of some columns, with NaN for a gap.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dfbm.files.missing import mask, refuse_marks
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_whole
from dfbm.files.rounding import rounding_of
from dfbm.files.tables import roles
from dfbm.files.tables.labels import sorted_codes
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.model import AnyArray, Array, Indices, Mask

COMPARED_COLUMNS = 64
MIN_ROWS = 16  # to contradict a reading
_MAX_STEP_RATIO = 30  # between the sizes of the steps of two paths, or of two neighbouring steps
_MAX_UNNAMED_STEP_RATIO = 1000  # as columns without names may be paths of very different H
_MAX_COORDINATE_RATIO = 5
_MAX_QUANTITIES = 12  # more columns than these are taken for paths, however they wander
_MIN_ROWS_TO_WANDER = 48
_SMOOTHER = 0.7  # steps in one direction that are this much smaller show that paths run that way


def values_run_down(sheet: Sheet, columns: list[int]) -> bool | None:
    """Return whether the values show that paths run down the columns, or None if they do not say.

    Paths start alike, and neighbouring values of one path are closer than those of two.
    """
    first_values = [sheet.first_values(column) for column in columns[:COMPARED_COLUMNS]]
    rows = min(map(len, first_values))
    block = np.array([values[:rows] for values in first_values]).T
    if min(block.shape) < 2:
        return None
    with warnings.catch_warnings(action="ignore"):  # the values may be infinite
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


def require_rows_as_paths(
    block: Array, title: Callable[[int], str], options: ReaderOptions, *, may_transpose: bool
) -> None:
    """Refuse a table or a matrix whose rows are plainly no paths, unless an option says they are.

    `title` names a column of the block. Without `may_transpose`, columns that are like paths are
    let through, since `verify` must be free to find that the rows of an array are dependent.
    """
    if options.axes or options.times_given or len(block) < MIN_ROWS or block.shape[1] < 2:
        return
    block = mask(block[:, :COMPARED_COLUMNS], options.missing.numbers)
    with warnings.catch_warnings(action="ignore"):  # a column may be empty, or infinite
        reason = _why_columns_are_unlike(block, title)
        start_alike = (
            np.ptp(block[0]) == 0 < np.ptp(block[1:, 0]) and np.ptp(block[1:5], axis=1).all()
        )
        keep_levels = block.shape[1] > 2 and np.mean(_turn_alike(block)) > 0.5
        runs_down = may_transpose and (start_alike or keep_levels or columns_wander_apart(block))
    if reason:
        refuse_marks(block, options)
        raise ValueError(
            f"a row cannot be a path, as {reason}; give --variable, the columns of values, "
            "with --time-column and --path-column if there are such columns. If "
            "each row is a path after all, give --axes sample,t"
        )
    if runs_down:
        raise ValueError(
            "its rows are no independent paths, so those seem to run down the columns; give "
            "--transpose, or --variable for some of them. If each row is a path after all, give "
            "--axes sample,t"
        )


def _why_columns_are_unlike(block: Array, title: Callable[[int], str]) -> str | None:
    """Say why some columns cannot be the successive times of the rows, if they cannot."""
    # Paths may start at whole numbers.
    if (whole := _whole_among_fractions(block[:, 1:])) is not None:
        return f"column {title(whole + 1)} has whole numbers among columns of fractions"
    varies = np.nanmax(block, axis=0) > np.nanmin(block, axis=0)
    sizes = np.nanmedian(np.abs(np.diff(block, axis=1)), axis=0)
    sizes = np.where(varies[1:] & varies[:-1] & (sizes > 0), sizes, np.nan)
    if (np.abs(np.diff(np.log(sizes))) > np.log(_MAX_STEP_RATIO)).any():
        return "neighbouring columns differ greatly in size"
    # Sorted paths follow one another too, but they do not all turn the same way at one time.
    if _turn_alike(block).any() and _follow_row_above(block).any():
        return "each column keeps a level of its own from row to row"
    return None


def _turn_alike(block: Array) -> Mask:
    """Mark the inner columns at which nearly every row turns up, or nearly every row down."""
    signs = np.sign(np.diff(block, 2, axis=1))
    return np.asarray(np.abs(np.nansum(signs, axis=0)) > 0.9 * len(block))


def columns_wander_apart(block: Array) -> bool:
    """Return whether the differences between columns wander, as those between paths do.

    Second differences are taken, which the level and the drift of a row leave alone.
    """
    with warnings.catch_warnings(action="ignore"):  # a column may be empty, or infinite
        differences = np.diff(block, min(2, block.shape[1] - 1), axis=1)
        return bool(np.mean(_follow_row_above(differences)) > 0.25)


def _whole_among_fractions(block: Array) -> int | None:
    """Return the position of a varying column of whole numbers, if another is finely divided."""
    columns = [column[np.isfinite(column)] for column in block.T]
    if not any(len(np.unique(np.round(column % 1, 6))) > 4 for column in columns):
        return None
    for position, column in enumerate(columns):
        # Large values may be whole only because their digits are limited.
        is_small = len(column) >= MIN_ROWS and np.abs(column).max() < 1e5
        if is_small and np.ptp(column) > 0 and is_whole(column):
            return position
    return None


def _follow_row_above(block: Array) -> Mask:
    """Mark the columns whose steps are too small for independent rows, by von Neumann's ratio."""
    ratios = np.nanmean(np.diff(block, axis=0) ** 2, axis=0) / (2 * np.nanvar(block, axis=0))
    counts = np.isfinite(np.diff(block, axis=0)).sum(axis=0)
    varies = np.nanstd(block, axis=0) > 1e-9 * np.nanmean(np.abs(block))
    return np.asarray(varies & (ratios < np.minimum(0.4, np.exp(-6 / np.sqrt(counts)))))


def require_like_paths(
    sheet: Sheet, columns: Sequence[int], block: Array, options: ReaderOptions, *, dated: bool
) -> None:
    """Refuse columns that are too unlike for paths of one ensemble, unless an option names them."""
    unnamed = sheet.are_unnamed(columns)
    if len(columns) < 2 or len(block) < 8 or options.variable is not None or options.axes:
        return
    if roles.are_numbered(sheet, columns) and not unnamed:
        return
    block = mask(block, options.missing.numbers)
    with warnings.catch_warnings(action="ignore"):  # a column may begin with a long gap
        position = _counter_among_paths(block)
        if position is None and unnamed:
            position = _whole_among_fractions(block)
        if position is not None:
            reason = f"{sheet.describe([columns[position]])} counts or labels, unlike a path"
        elif unnamed and options.transpose:
            return
        elif _step_ratio(block) > (_MAX_UNNAMED_STEP_RATIO if unnamed else _MAX_STEP_RATIO):
            reason = "its columns move on very different scales, unlike paths"
        elif _have_noise_among_them(block, columns_too=dated and not unnamed) or _differ_in_skew(
            block
        ):
            reason = roles.DIFFERENT_QUANTITIES
        else:
            return
    refuse_marks(block.T, options)
    raise roles.choice_error(sheet, columns, reason)


def require_like_coordinates(sheet: Sheet, columns: Sequence[int], block: Array) -> None:
    """Refuse unnamed columns of a long table, unless they move as alike as x and y do."""
    with warnings.catch_warnings(action="ignore"):  # a column may be empty
        steps = np.abs(np.diff(block, axis=0))
        sizes = np.nanmedian(np.where(steps > 0, steps, np.nan), axis=0)
        are_unlike = np.nanmax(sizes) > _MAX_COORDINATE_RATIO * np.nanmin(sizes)
        if (
            are_unlike
            or _have_noise_among_them(block, columns_too=True)
            or _whole_among_fractions(block) is not None
        ):
            raise roles.choice_error(sheet, columns, roles.DIFFERENT_QUANTITIES)


def _counter_among_paths(block: Array) -> int | None:
    """Return the position of a column whose steps are nearly all equal, if another's are not."""
    steps = np.diff(block, axis=0)
    usual = np.nanmedian(steps, axis=0)
    counts = np.isfinite(steps).sum(axis=0)
    shares = (np.abs(steps - usual) <= 0.03 * np.abs(usual)).sum(axis=0) / counts
    # A price may stand still for days, but a label is whole, and never falls back.
    is_label = (block == block.round()).all(axis=0) & (steps >= 0).all(axis=0) & steps.any(axis=0)
    is_counter = (shares > 0.8) & (counts >= MIN_ROWS) & ((usual != 0) | is_label)
    return int(is_counter.argmax()) if is_counter.any() and np.nanmin(shares) < 0.3 else None


def _step_ratio(block: Array) -> float:
    """Return how much larger the steps of one column are than those of another."""
    sizes = np.nanmean(np.abs(np.diff(block, axis=0)), axis=0)
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.max() / sizes.min()) if sizes.any() else 1.0


def _have_noise_among_them(block: Array, *, columns_too: bool) -> bool:
    """Return whether one of a few columns wanders, while the difference of two is mere noise.

    A day's high less its low is such a difference. With `columns_too`, a column that is noise also
    counts, as a return is beside its price.
    """
    rows = block[np.isfinite(block).all(axis=1)]
    count = block.shape[1]
    if count > _MAX_QUANTITIES or len(rows) < (128 if columns_too else _MIN_ROWS_TO_WANDER):
        return columns_too and _have_noise_among_them(block, columns_too=False)
    series = np.c_[rows, np.diff(rows, axis=1)]
    variance = series.var(axis=0)
    step_variance = np.diff(series, axis=0).var(axis=0)
    # White noise has half the variance of its steps. fBm that wanders has several times theirs.
    wanders = (variance > 6 * step_variance)[:count]
    is_noise = variance <= 0.8 * step_variance + 1e-12 * variance.max()
    if columns_too:
        return bool(wanders.any() and is_noise.any())
    varies = variance[count:] > 1e-12 * variance.max()  # a copy of a path is not another quantity
    wanders = (variance > 2 * step_variance)[:count]
    return bool((wanders[1:] & wanders[:-1] & is_noise[count:] & varies).any())


def _differ_in_skew(block: Array) -> bool:
    """Return whether a few columns are noise, of which one is lopsided as rain is, and one not."""
    if block.shape[1] > _MAX_QUANTITIES or np.isfinite(block).sum(axis=0).min() < 128:
        return False
    low, middle, high = np.nanquantile(block, [0.1, 0.5, 0.9], axis=0)
    skews = (high + low - 2 * middle) / (high - low)
    is_noise = np.nanvar(block, axis=0) < 3 * np.nanvar(np.diff(block, axis=0), axis=0)
    return bool((skews[is_noise] > 0.65).any() and (np.abs(skews) < 0.2)[is_noise].any())


def possible_path_labels(sheet: Sheet, used: Sequence[int], options: ReaderOptions) -> list[int]:
    """Return the first few unused columns that may yet tell paths apart.

    Such a column has runs of one label, or counts and may start anew.
    """
    if options.path_column is not None:
        return []
    return [
        column
        for column in sorted(set(sheet.edges).difference(used))[:COMPARED_COLUMNS]
        if not roles.matches(sheet.names(column), roles.TIME)
        and not roles.is_measurement(sheet.names(column))
        and (sheet.is_in_runs(column) or _may_count_frames(sheet, column))
        and sheet.could_label(column)
    ][:4]


def _may_count_frames(sheet: Sheet, column: int) -> bool:
    steps = np.diff(sheet.first_values(column))
    is_unnamed = not sheet.headers or (sheet.are_unnamed([column]) and bool(sheet.name(column)))
    return bool(len(steps) and np.mean(steps == 1) > 0.7 and (is_unnamed or steps.min() < 0))


def require_unbroken_paths(
    sheet: Sheet,
    labels: dict[int, Any],
    values: AnyArray,
    starts: Indices,
    path_columns: Sequence[int],
) -> None:
    """Refuse paths that jump wherever an unused label changes, as several joined paths do.

    `values` are the paths end to end, which begin at `starts`. `labels` has a Categorical of the
    same length for each of the `possible_path_labels`.
    """
    for column, names in labels.items():
        counts = not sheet.is_in_runs(column)
        changes = np.diff(sorted_codes(names)[0]) < 0 if counts else np.diff(names.codes) != 0
        changes[starts[1:] - 1] = False
        if not changes.any():
            continue
        steps = np.abs(np.diff(values))
        steps[starts[1:] - 1] = np.nan
        jumps = steps[changes & np.isfinite(steps)]
        ordinary = steps[~changes & (steps > 0)]
        if not jumps.size or ordinary.size < MIN_ROWS:
            continue
        largest = max(np.quantile(ordinary, 0.99), 3 * np.median(ordinary))
        if np.median(jumps) > (1 if len(jumps) > 2 else 3) * largest:
            if counts:
                raise ValueError(
                    f"the values jump wherever {sheet.describe([column])} starts anew, so they "
                    "seem to be several paths; add a column that names them, and give it as "
                    "--path-column. If they are one, give --path-column none"
                )
            titles = ",".join(map(sheet.title, [column, *path_columns]))
            otherwise = ",".join(map(sheet.title, path_columns)) or "none"
            raise ValueError(
                f"the values jump wherever {sheet.describe([column])} changes, so it seems to tell "
                f"paths apart; give --path-column {titles}, or else --path-column {otherwise}"
            )


def is_summary(values: Array, others: Array) -> bool:
    """Return whether some values are a statistic of the `others`, which are a row for each."""
    if others.shape[1] < 2:
        return False
    statistics = [np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1)]
    with warnings.catch_warnings(action="ignore"):  # some may be infinite
        misses = [np.median(np.abs(values - statistic(others, axis=1))) for statistic in statistics]
        return bool(min(misses) <= 0.02 * values.std() or not values.std())  # or their count


def summary_in_last_row(table: Table, rows: Indices, positions: Indices) -> str | None:
    """Return "sum" or "mean" if the last row is that of the others, more closely than by chance."""
    *others, last = table.numbers.take(rows, positions[-8:]).astype(np.float64)
    root_count = len(rows) ** 0.5
    with np.errstate(all="ignore"):
        total = np.sum(others, axis=0)
        resolution = rounding_of(last).steps(last)
        total_error = 1e-9 * np.abs(total) + resolution * root_count * 2
        for summary, divisor in ("sum", 1), ("mean", len(others)):
            margin = np.maximum(total_error / divisor, resolution)
            spread = np.std(others, axis=0) * root_count / divisor
            if np.median(spread / margin) > 30 and (np.abs(last - total / divisor) <= margin).all():
                return summary
    return None
