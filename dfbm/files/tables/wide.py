"""Read a wide table, which has a row or a column for each path.

First the direction of the paths is found: from the options, from where the times stand, or from the
values. Then the cells that are not paths are set aside, such as an index, times or totals.
"""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import require_fits_in_memory
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import (
    holds_times_in_array,
    holds_times_in_table,
    is_count_with_gaps,
    is_counter,
    is_increasing,
    is_index_name,
    is_time_name,
    is_whole,
    name_pattern,
    printed_even_grid,
    rises_evenly,
)
from dfbm.files.tables import checks, roles
from dfbm.files.tables.calendar import is_date_part
from dfbm.files.tables.labels import arrange, hurst_values_in, names_in_rows, sorted_codes
from dfbm.files.tables.sheet import Sheet, Table, dropped_rows_note
from dfbm.files.tables.times import (
    columns_named_by_times,
    header_times,
    read_time_columns,
    time_candidates,
)
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted

_MAX_NAMED_COLUMNS = 2**16  # whose names are kept
_MAX_ROWS_TO_SUM = 2**22  # in search of an unnamed row of totals


class _Direction(NamedTuple):
    """Which way the paths run, as far as the first rows show."""

    down: bool  # known to run down the columns
    time_columns: list[int]  # empty if there are none, or if they only label the rows
    is_index: bool = False  # the times may only number the rows


class _RowLabels(NamedTuple):
    """The columns that label paths which run along the rows. Each is a list of one or none."""

    name: list[int]
    hurst: list[int]
    component: list[int]


_ALONG_ROWS = _Direction(down=False, time_columns=[])


def open_wide(
    sheet: Sheet, time_columns: list[int], given_values: list[int], options: ReaderOptions
) -> Contents:
    """Read a table that has a row or a column for each path."""
    columns = given_values
    if not columns:
        not_values = {*time_columns, *time_candidates(sheet)}
        columns = [column for column in sheet.numeric if column not in not_values]
        if time_columns and len(columns) > 1:
            labels = {c for c in sheet.edges if is_date_part(sheet, c) or _is_code(sheet, c)}
            columns = [column for column in columns if column not in labels] or columns
        columns = _without_labels_or_totals(sheet, columns)
    if not columns:
        raise ValueError("holds times but no paths")

    if options.time_column is not None or given_values:
        direction = _Direction(down=True, time_columns=time_columns)
    elif options.axes and not options.transpose:
        direction = _ALONG_ROWS
    elif time_columns:
        direction = _direction_with_time_column(sheet, time_columns, columns, options)
    else:
        direction = _direction_without_time_column(sheet, columns, options)
    down = direction.down
    if not given_values:
        columns = _without_index_columns(sheet, columns, down)
        if (direction.time_columns or not options.transpose) and not options.axes:
            down = down or bool(roles.coordinate_columns(sheet, columns))
            columns = roles.wide_value_columns(sheet, columns)

    row_labels = _row_labels(sheet, columns)
    if not down and (len(columns) > 1 or row_labels.hurst or sheet.width < 2 or not sheet.headers):
        return _read_rows_or_single_column(sheet, columns, row_labels, options)
    numbers = {*columns, *direction.time_columns} - sheet.word_columns
    words = set(direction.time_columns) - numbers
    if not direction.time_columns and is_increasing(np.append(0, 1 + sheet.first_values(0))):
        numbers.update({0} - sheet.word_columns)  # it may yet turn out to hold the times
    if not words:
        words.update(checks.possible_path_labels(sheet, sorted(numbers), options))
    table = sheet.load(sorted(numbers), sorted(words))
    further_columns = table.number_columns[table.number_columns >= sheet.width]
    return _read_down_columns(sheet, table, np.append(columns, further_columns), direction, options)


def _is_code(sheet: Sheet, column: int) -> bool:
    """Return whether a column is named for a number such as site_no, and holds whole numbers."""
    return (
        bool(sheet.name(column)) and is_index_name(sheet.name(column)) and sheet.could_label(column)
    )


def _without_labels_or_totals(sheet: Sheet, columns: list[int]) -> list[int]:
    """Drop a column of totals; and a seed or an H, beside columns that are timed or numbered."""
    if not sheet.headers or len(columns) < 2:
        return columns
    if timed := columns_named_by_times(sheet, columns):
        return timed
    edges = set(sheet.edges).intersection(columns)
    dropped = {column for column in edges if _is_total(sheet, column, columns)}
    middle = columns[len(columns) // 2 :][: checks.COMPARED_COLUMNS]
    patterns = Counter(name_pattern(sheet.name(column)) for column in middle)
    commonest_pattern, _ = patterns.most_common(1)[0]
    if commonest_pattern and len(columns) >= 8:
        hurst, component = roles.hurst_and_component_columns(sheet)
        named = [c for c in edges if roles.matches(sheet.names(c), roles.PATH + roles.QUANTITY)]
        dropped.update(hurst, component, named)
    return [column for column in columns if column not in dropped] or columns


def _is_total(sheet: Sheet, column: int, columns: list[int]) -> bool:
    """Return whether a column is named as a summary, and is one.

    The name is enough beside many paths, unless those are tickers, such as ALL. Beside a few
    columns, `mean` may be the very series.
    """
    if not roles.TOTAL.fullmatch(sheet.name(column)):
        return False
    others = [
        c for c in columns[: checks.COMPARED_COLUMNS] if not roles.TOTAL.fullmatch(sheet.name(c))
    ]
    are_many = len(others) > 8 or (len(others) > 1 and roles.are_numbered(sheet, others))
    if are_many and not all(roles.TICKER.fullmatch(sheet.name(c)) for c in [column, *others]):
        return True
    values = sheet.first_values(column)
    complete = [c for c in columns if c != column and len(sheet.first_values(c)) == len(values)]
    plain = [c for c in complete if not roles.TOTAL.fullmatch(sheet.name(c))]
    blocks = (
        np.transpose(list(map(sheet.first_values, some))) for some in (complete, plain) if some
    )
    return any(checks.is_summary(values, block) for block in blocks)


def _without_index_columns(sheet: Sheet, columns: list[int], down: bool) -> list[int]:
    """Drop the first columns, as long as their names and values are those of an index."""
    while sheet.headers and len(columns) > 1:
        name = sheet.name(columns[0])
        values = sheet.first_values(columns[0])
        not_all_zero = len(values) == 1 or bool(values.any())  # paths often all start at 0
        whole = len(values) > 0 and is_whole(values)
        names_paths = roles.rank([name], roles.PATH) == roles.PATH_RANK and len(values) > 1
        if names_paths or name.lower() == "seed":
            is_index = whole and (not_all_zero or down)
        else:
            is_index = is_index_name(name) and not_all_zero and (whole or is_increasing(values))
        if not is_index:
            break
        columns = columns[1:]
    return columns


def _direction_with_time_column(
    sheet: Sheet, time_columns: list[int], columns: list[int], options: ReaderOptions
) -> _Direction:
    """Decide whether a column that looks like times is that, or only labels the rows."""
    down = _Direction(down=True, time_columns=time_columns)
    header = header_times(sheet, columns, options)
    column = time_columns[0]
    values = sheet.first_values(column)
    named_as_time = any(map(is_time_name, sheet.names(column)))
    numeric = column not in sheet.word_columns
    # A `t` in the corner may name the header's times, with an index below it.
    may_name_header = len(columns) > 1 and header is not None and column == 0 and is_whole(values)
    if named_as_time and numeric and not may_name_header:
        return down
    if options.transpose or len(columns) == 1:
        counts = numeric and not named_as_time and len(values) > 0 and is_counter(values)
        return down._replace(is_index=counts)
    runs_down = checks.values_run_down(sheet, columns)
    if runs_down is None and header is not None:
        if header.dated or not is_whole(header.times):
            return _ALONG_ROWS
        if numeric:
            raise ValueError(
                f"both the header and {sheet.describe(time_columns)} may hold the times; if paths "
                "run down the columns, add --transpose; if along the rows, leave that column "
                "unnamed"
            )
    return _ALONG_ROWS if runs_down is False else down


def _direction_without_time_column(
    sheet: Sheet, columns: list[int], options: ReaderOptions
) -> _Direction:
    """Find the direction where no column is named for times. pandas leaves their index unnamed."""
    index_column = None
    if sheet.headers and len(columns) > 1 and is_index_name(sheet.name(columns[0])):
        index_column, *columns = columns
    elif sheet.headers and 0 not in columns and is_index_name(sheet.name(0)):
        index_column = 0
    down = _Direction(down=True, time_columns=[])
    index = np.empty(0) if index_column is None else sheet.first_values(index_column)
    rises = len(index) > 1 and is_increasing(index - min(index[0], 0))
    if index_column is not None and rises and not is_counter(index):
        down = _Direction(down=True, time_columns=[index_column], is_index=index[0] < 0)
    time_columns = down.time_columns

    header = header_times(sheet, columns, options)
    if options.transpose:
        return down._replace(down=len(sheet.first_cells(columns[0])) > 1)
    if header is not None and (header.dated or not is_whole(header.times)):
        return _ALONG_ROWS
    header_may_number_paths = header is not None
    runs_down = checks.values_run_down(sheet, columns)
    names = [re.sub(r"\d", "", sheet.name(column)) for column in columns[: checks.COMPARED_COLUMNS]]
    named_as_paths = all(roles.rank([name], roles.PATH) == roles.PATH_RANK for name in names)
    # To some, sample_1 is the first value of a signal.
    if named_as_paths and runs_down is not False and not names[0].lower().startswith("sample"):
        return down
    # Otherwise text has a path in each row.
    values_may_decide = (named_as_paths or not sheet.from_text) and len(
        sheet.first_cells(columns[0])
    ) >= 16
    if runs_down and (header_may_number_paths or values_may_decide):
        return down
    has_fractional_times = bool(time_columns) and not is_whole(index)
    if has_fractional_times and not header_may_number_paths and runs_down is not False:
        return down
    return _ALONG_ROWS


def _read_down_columns(
    sheet: Sheet, table: Table, columns: Indices, direction: _Direction, options: ReaderOptions
) -> Contents:
    """Read each of some columns as a path. The first may yet turn out to be an index or times."""
    if sheet.ragged and not sheet.aligned:
        raise ValueError("its rows differ in length, and spaces do not show which cells are empty")
    rows = np.arange(len(table.numbers))
    if (
        not (sheet.headers or sheet.counted)
        and len(columns) > 1
        and is_counter(table.first_rows(columns)[0])
    ):
        rows = rows[1:]  # pandas' header of 0, 1, 2, …
    first_row = int(rows[0])

    time_columns = direction.time_columns
    times = None
    if time_columns and not (options.times_given and sheet.word_columns.issuperset(time_columns)):
        times = read_time_columns(sheet, table, time_columns, options).take(rows)
        times, order = _sort_times(sheet, time_columns, replace(times, is_index=direction.is_index))
        rows = rows[order]
        _require_better_order(sheet, table.column(columns[0]), rows, time_columns)

    if len(columns) > 1 and options.variable is None:
        paths = table.first_columns(columns)[:, first_row:]
        skips_rows = is_count_with_gaps(paths[0]) and np.ptp(np.diff(paths[0])) > 0
        if is_counter(paths[0]) or (skips_rows and not is_whole(paths[1])):
            paths = paths[1:]
            columns = columns[1:]
        if not time_columns and len(paths) > 1:
            where = "the first column"
            if holds_times_in_table(
                paths[0], paths[1:], options.last_time, where=where, remedy="name it 't'"
            ):
                times = TimeAxis(paths[0], source=f"times from {where}", from_text=sheet.from_text)
                time_columns = [int(columns[0])]
                columns = columns[1:]
            _refuse_times_in_first_row(sheet, table.first_rows(columns)[0])
        block = table.first_rows(columns)[first_row:]
        checks.require_like_paths(
            sheet, columns.tolist(), block, options, dated=bool(times and times.dated)
        )
    unused = {c: labels for c, labels in table.labels.items() if c not in time_columns}
    if not time_columns and table.number_columns[0] == 0 and columns[0] != 0:
        times = _uneven_first_column(sheet, table.column(0)[rows], options)
        time_columns = [] if times is None else [0]
        if (np.diff(table.column(0)) < 0).any():
            unused[0] = pd.Categorical(table.column(0))
    if unused and not (times and times.dated) and options.path_column is None:
        unused = {column: labels[rows] for column, labels in unused.items()}
        values = table.column(columns[0])[rows]
        checks.require_unbroken_paths(sheet, unused, values, np.zeros(1, int), [])

    contents = replace(_columns_as_paths(sheet, table, columns, rows), time_axis=times)
    if dropped := len(table.numbers) - first_row - len(rows):
        contents = contents.with_notes(f"left out {counted(dropped, 'row')} with no time")
    used = [*columns.tolist(), *time_columns]
    note = roles.left_out_note(sheet, used, were_chosen=options.variable is not None)
    return contents.with_notes(*table.notes, note)


def _uneven_first_column(sheet: Sheet, values: Array, options: ReaderOptions) -> TimeAxis | None:
    """Return an unused first column as times, if it shows that the rows are no even steps."""
    steps = np.diff(values)
    if options.time_column is not None or options.times_given or len(steps) < 4:
        return None
    if not (steps > 0).all() or np.ptp(steps) <= 0.3 * steps.min():
        return None
    if is_count_with_gaps(values) or (
        is_index_name(sheet.name(0)) and sheet.headers and not is_whole(values)
    ):
        return TimeAxis(
            values, source=f"times from {sheet.describe([0])}", from_text=sheet.from_text
        )
    if not is_whole(values) and len(steps) >= 16:
        raise ValueError(
            f"{sheet.describe([0])} rises in uneven steps, so it may hold the times; give "
            f"--time-column {sheet.title(0)}, or --time-column none to take the rows for even steps"
        )
    return None


def _refuse_times_in_first_row(sheet: Sheet, top_row: Array) -> None:
    if not sheet.headers and rises_evenly(top_row) and not is_counter(top_row):
        raise ValueError(
            f"line {sheet.first_line} looks like times; if each row is a path, omit --transpose"
        )


def _columns_as_paths(sheet: Sheet, table: Table, columns: Indices, rows: Indices) -> Contents:
    """Wrap some rows of some columns, with their names."""
    spool = table.numbers
    positions = table.positions(columns)
    in_order = len(rows) == len(spool) and bool((np.diff(rows) > 0).all())
    selection = slice(None) if in_order else rows

    def read(start: int, stop: int) -> AnyArray:
        return spool.read(0, len(spool), positions[start:stop])[selection].T

    contents = Contents.from_local(read, (len(columns), len(rows)), spool.dtype)
    if sheet.headers and len(columns) <= _MAX_NAMED_COLUMNS:
        contents = replace(contents, names={"column": sheet.distinct_names(columns)})
    if len(columns) == 1:
        return contents.found_in(f"the path is {sheet.describe(columns)}")
    if sheet.headers:
        return contents.found_in(f"each column is a path ({sheet.titles(columns, most=6)})")
    return contents.found_in("each column is a path")


def _sort_times(
    sheet: Sheet, columns: list[int], times: TimeAxis
) -> tuple[TimeAxis, Indices | slice]:
    """Return the times in order and without gaps, and the row of each."""
    values = times.times
    if (np.diff(values) > 0).all() and np.isfinite(values).all():
        return times, slice(None)
    if not times.dated and printed_even_grid(values) is not None:
        return times, slice(None)  # rounding has made neighbours equal
    rows = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    if not rows.size:
        raise ValueError(f"{sheet.describe(columns)} holds no times")
    repeats = np.flatnonzero(np.diff(values[rows]) == 0)
    if repeats.size:
        first, second = rows[repeats[0] : repeats[0] + 2] + 1
        raise ValueError(
            f"the times in {sheet.describe(columns)} repeat, as in rows {first} and {second} of "
            "the data: there are two values at one time. Remove one; or, if each row holds one "
            "value of one path, give --path-column"
        )
    # A few wrong times among ordered ones are typing errors, which sorting would hide.
    falls = np.flatnonzero(np.diff(values) < 0)
    if 0 < len(falls) <= len(values) / 20 or (len(falls) == 1 and len(values) > 3):
        raise ValueError(
            f"the times in {sheet.describe(columns)} must increase, but fall at row {falls[0] + 2} "
            "of the data; mend it, or sort the rows"
        )
    return replace(times, times=values[rows]), rows


def _require_better_order(
    sheet: Sheet, values: AnyArray, rows: Indices, columns: list[int]
) -> None:
    """Refuse to sort a path by its times, if it is far smoother in the order of the table."""
    if len(rows) < 32 or min(np.mean(np.diff(rows) > 0), np.mean(np.diff(rows) < 0)) < 0.2:
        return
    steps = [np.abs(np.diff(path[np.isfinite(path)])) for path in (values, values[rows])]
    if 2 * steps[0].sum() < steps[1].sum() and not is_increasing(values - values.min()):
        raise ValueError(
            f"{sheet.describe(columns)} goes up and down, and the values follow the order of the "
            "rows; if it holds no times, give --time-column none, and otherwise sort the rows"
        )


def _row_labels(sheet: Sheet, value_columns: list[int]) -> _RowLabels:
    others = sorted(set(sheet.edges).difference(value_columns))
    hurst, component = roles.hurst_and_component_columns(sheet)
    return _RowLabels(
        name=[c for c in others if roles.matches(sheet.names(c), roles.PATH)][:1],
        hurst=[column for column in hurst if column in others],
        component=[column for column in component if column in others],
    )


def _read_rows_or_single_column(
    sheet: Sheet, value_columns: list[int], labels: _RowLabels, options: ReaderOptions
) -> Contents:
    """Read a table whose paths are not known to run down: by rows, unless it has one column."""
    label_columns = {*labels.name, *labels.hurst, *labels.component}
    if 0 in sheet.word_columns:  # it may mark a row as the times or as a total
        label_columns.add(0)
    table = sheet.load(value_columns, sorted(label_columns))
    columns = table.number_columns

    # A first row of numbers may be a header, and then says nothing about the first column.
    rows = table.first_rows(columns)
    if len(rows) > 2 and not sheet.headers:
        rows = rows[1:]
    if len(columns) > 1 and _numbers_the_rows(rows[:, 0], rows[:, 1:]):
        columns = columns[1:]
        rows = rows[:, 1:]
    if len(columns) == 1 and not labels.hurst:
        return _read_down_columns(sheet, table, columns, _ALONG_ROWS, options)
    if rises_evenly(rows[:, 0]) and not is_counter(rows[:, 0]) and not options.axes:
        raise ValueError(
            "the first column looks like times; if paths run down the columns, add --transpose"
        )
    return _read_along_rows(sheet, table, columns, labels, options)


def _numbers_the_rows(column: Array, others: Array) -> bool:
    """Return whether an unnamed column is an index: it counts, or alone has whole numbers."""
    all_distinct = 1 < len(column) == len(np.unique(column))
    others_have_fractions = not is_whole(others[~np.isnan(others)])
    return all_distinct and (is_counter(column) or (is_whole(column) and others_have_fractions))


def _read_along_rows(
    sheet: Sheet, table: Table, columns: Indices, labels: _RowLabels, options: ReaderOptions
) -> Contents:
    """Read each row as a path, apart from a first row of times and any rows of totals."""
    positions = table.positions(columns)
    block = table.first_rows(columns)
    times, first_row = _find_row_of_times(sheet, columns, block, options)
    keys = labels.hurst + labels.component
    if times is None and not keys:
        checks.require_rows_as_paths(
            block[first_row:],
            lambda place: sheet.titles([columns[place]]),
            options,
            may_transpose=True,
        )
        _refuse_columns_named_apart(sheet, columns.tolist(), len(block), options)
    notes = list(table.notes)
    if first_row and times is None:
        notes.append(f"left out line {sheet.first_line}, which counts the columns")
    rows = np.arange(first_row, len(table.numbers))
    rows, totals_note = _without_totals(sheet, table, rows, positions)

    arrangement = arrange(
        _sample_numbers(table, labels, rows),
        hurst_values_in(table.labels[labels.hurst[0]])[rows] if labels.hurst else None,
        table.labels[labels.component[0]][rows] if labels.component else None,
    )
    rows = rows[arrangement.order]
    contents = replace(
        _rows_as_paths(table, rows, positions, ragged=sheet.ragged),
        time_axis=times,
        leading_dims=arrangement.leading_dims,
        coords=arrangement.coords,
        values_source="each row is a path" + (f", with its {sheet.titles(keys)}" if keys else ""),
    )
    if labels.name and not arrangement.leading_dims:
        names = names_in_rows(table.labels[labels.name[0]], rows)
        contents = replace(contents, names={"path": names})
    note = roles.left_out_note(sheet, [*columns.tolist(), *keys], were_chosen=False)
    return contents.with_notes(*notes, totals_note, note)


def _refuse_columns_named_apart(
    sheet: Sheet, columns: list[int], rows: int, options: ReaderOptions
) -> None:
    """Refuse to take columns named Oslo or Bergen for times, unless their values show it."""
    names = [sheet.name(column) for column in columns[: checks.COMPARED_COLUMNS]]
    are_words = all(len(name) > 1 and not name_pattern(name) for name in names)
    if not are_words or rows < checks.MIN_ROWS or options.axes or options.times_given:
        return
    if checks.values_run_down(sheet, columns) is not False:
        raise ValueError(
            "its columns are named as series are, but it has no times; give --transpose or "
            "--variable if the paths run down the columns, or --axes sample,t if each row is one"
        )


def _find_row_of_times(
    sheet: Sheet, columns: Indices, block: Array, options: ReaderOptions
) -> tuple[TimeAxis | None, int]:
    """Look for times in the header and in the first row, which may also just count the columns.

    Return the times if there are any, and the first row of paths.
    """
    line = f"line {sheet.first_line}"
    in_first_row = TimeAxis(block[0], source=f"times from {line}", from_text=sheet.from_text)
    if 0 in sheet.word_columns and is_time_name(sheet.first_cells(0)[0]):
        return in_first_row, 1
    if columns[-1] < sheet.width and (in_header := header_times(sheet, columns.tolist(), options)):
        return in_header, 0
    if sheet.counted:
        return (in_first_row, 1) if holds_times_in_array(block[0], block[1:]) else (None, 0)
    if len(block) > 1 and is_counter(block[0]):
        return None, 1
    if len(block) > 1 and holds_times_in_table(
        block[0], block[1:], options.last_time, where=line, remedy="start it with 't'"
    ):
        return in_first_row, 1
    return None, 0


def _sample_numbers(table: Table, labels: _RowLabels, rows: Indices) -> Indices:
    """Number the sample of each row. With no names, the nth row of a component is the nth's."""
    if labels.name:
        return sorted_codes(table.labels[labels.name[0]])[0][rows]
    if not labels.component:
        return np.arange(len(rows))
    components = sorted_codes(table.labels[labels.component[0]])[0][rows]
    return np.asarray(pd.Series(components).groupby(components).cumcount())


def _rows_as_paths(table: Table, rows: Indices, positions: Indices, *, ragged: bool) -> Contents:
    """Wrap some rows, whose numbers have the axes ([H,] [component,] sample)."""
    spool = table.numbers
    size = len(positions)

    def read(start: int, stop: int) -> AnyArray:
        numbers = rows[..., start:stop]
        return spool.take(numbers.ravel(), positions).reshape(*numbers.shape, size)

    if not ragged or rows.ndim > 1:
        return Contents.from_local(read, (*rows.shape, size), spool.dtype)
    require_fits_in_memory(len(rows) * size, "a table whose rows differ in length")
    values = read(0, len(rows))
    up_to_last_value = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
    return Contents.from_tracks(Tracks.where(up_to_last_value, values), size)


def _without_totals(
    sheet: Sheet, table: Table, rows: Indices, positions: Indices
) -> tuple[Indices, str]:
    """Drop the rows named as totals, or else a last row that is one. Also return a note on that."""
    labels = table.labels
    if 0 in labels and 0 in sheet.word_columns:
        totals = [name for name in labels[0].categories if roles.TOTAL.fullmatch(str(name)[:20])]
        is_total = np.asarray(labels[0].isin(totals))[rows]
        if 0 < is_total.sum() == len(totals) < len(rows):
            return rows[~is_total], dropped_rows_note(totals)
    if len(rows) < 4 or len(positions) < 4 or len(rows) > _MAX_ROWS_TO_SUM:
        return rows, ""
    if summary := checks.summary_in_last_row(table, rows, positions):
        return rows[:-1], f"left out the last row, which is the {summary} of the others"
    return rows, ""
