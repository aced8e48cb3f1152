"""Read tables that are not text: pandas objects, Parquet files, records and lists of tracks.

Each becomes a `Sheet`, and `open_sheet` finds the paths in it as it does for text.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import (
    float_type,
    require_fits_in_memory,
    require_real,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_counter
from dfbm.files.scratch import Spool
from dfbm.files.tables import roles
from dfbm.files.tables.long import HEADERLESS_WIDTHS, open_long, refuse_headerless_long_table
from dfbm.files.tables.sheet import PREVIEW_ROWS, Sheet, Table, dropped_rows_note, tidy_labels
from dfbm.files.tables.times import find_time_columns
from dfbm.files.tables.wide import open_wide
from dfbm.model import AnyArray

BATCH_VALUES = 2**21
_MAX_TOTAL_ROWS = 8
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_MANY_RISING_STEPS = 64  # more than a path takes in a row, so that they must be times

# Given the numbers of some columns, yields all the rows of those in pieces.
_Batches = Callable[[list[int]], Iterator[pd.DataFrame]]


def open_sheet(sheet: Sheet, options: ReaderOptions) -> Contents:
    """Find the paths in a table, whether it is long or wide."""
    time_columns = find_time_columns(sheet, options)
    contents = open_long(sheet, time_columns, options) or open_wide(sheet, time_columns, options)
    if contents.time_axis and sheet.from_text:
        contents = replace(contents, time_axis=replace(contents.time_axis, from_text=True))
    attrs = dict(sheet.attrs)
    if "H" in contents.coords and contents.coords["H"][0] == "sample":
        attrs["along"] = "sample"
    return replace(contents, attrs=attrs)


def open_frame(data: pd.DataFrame | pd.Series, options: ReaderOptions) -> Contents:
    """Find the paths in a pandas object, whose index counts as a column."""
    sheet, totals = _frame_sheet(data, keep_count_from_one=options.needs.free)
    return open_sheet(sheet, options).with_notes(dropped_rows_note(totals))


def _frame_sheet(
    data: pd.DataFrame | pd.Series, *, keep_count_from_one: bool = False
) -> tuple[Sheet, list[str]]:
    """Return a pandas object as a sheet, and the names of the rows of totals that it leaves out.

    With `keep_count_from_one`, the index 1, 2, 3, … of a single column gives its times.
    """
    frame = data
    if isinstance(data, pd.Series):
        frame = data.to_frame("values" if data.name is None else data.name)
    _require_values(frame)
    totals = _trailing_totals(frame.index)
    frame = frame.iloc[: len(frame) - len(totals)]
    levels = _informative_index_levels(frame, keep_count_from_one)
    level_names = [name for name, _ in levels]
    headers = [
        level_names + list(map(str, frame.columns.get_level_values(level)))
        for level in range(frame.columns.nlevels)
    ]
    table = frame.reset_index(drop=True).set_axis(range(len(levels), len(headers[0])), axis=1)
    if levels:
        index = pd.DataFrame({column: values for column, (_, values) in enumerate(levels)})
        table = pd.concat([index, table], axis=1)

    def batches(columns: list[int]) -> Iterator[pd.DataFrame]:
        rows = max(1, BATCH_VALUES // len(columns))
        return (table.iloc[start : start + rows, columns] for start in range(0, len(table), rows))

    sheet = make_sheet(table.iloc[:PREVIEW_ROWS], headers, batches, ReaderOptions())
    return replace(sheet, indexed=bool(levels)), totals


def _trailing_totals(index: pd.Index) -> list[str]:
    """Return the last labels of an index, as long as each names a different summary."""
    labels = list(index[-_MAX_TOTAL_ROWS - 1 :])
    totals: list[str] = []
    while len(labels) > 1:
        label = labels.pop()
        if not isinstance(label, str) or not roles.TOTAL.fullmatch(label) or label == labels[-1]:
            break
        totals.insert(0, label)
    return totals


def _informative_index_levels(
    frame: pd.DataFrame, keep_count_from_one: bool
) -> list[tuple[str, pd.Index]]:
    """Return the levels of the index that do more than count, each with a name for its column."""
    index = frame.index
    single_column = frame.shape[1] == 1
    levels = []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level).infer_objects()
        kind = values.dtype.kind
        if name is not None:
            if name not in frame.columns:  # trackpy has `frame` as both
                levels.append((str(name), values))
        elif index.nlevels > 1:
            if level == index.nlevels - 1 and kind in "fiu":
                levels.append(("time", values))
            else:
                levels.append(("" if kind in "mM" else "id", values))
        elif kind in "iu":
            numbers = values.to_numpy()
            are_times = keep_count_from_one and single_column and numbers[0] != 0
            if are_times or not is_counter(numbers):
                are_steps = single_column and _is_count_with_gaps(numbers)
                levels.append(("step" if are_steps else "", values))
        else:
            levels.append(("", values))
    return levels


def _is_count_with_gaps(index: AnyArray) -> bool:
    """Return whether an index mostly rises by 1, as `dropna` leaves it. Other filters skip more."""
    steps, counts = np.unique(np.diff(index.astype(np.int64)), return_counts=True)
    return bool(len(steps) and steps[0] == 1 and 2 * counts[0] > counts.max())


def make_sheet(
    preview: pd.DataFrame, headers: list[list[str]], batches: _Batches, options: ReaderOptions
) -> Sheet:
    """Build a sheet from its first rows, and a way to read them all."""
    _require_values(preview)

    def first_cells(column: int) -> list[str]:
        return [str(cell) for cell in preview.iloc[:, column].dropna()]

    word_columns = [
        c for c, dtype in enumerate(preview.dtypes) if not _is_numeric(preview, c, dtype)
    ]
    return Sheet(
        width=preview.shape[1],
        headers=headers,
        word_columns=frozenset(word_columns),
        first_cells=first_cells,
        load=partial(_load, batches),
    )


def _require_values(frame: pd.DataFrame) -> None:
    if frame.empty:
        raise ValueError(f"there are no values: the shape is {frame.shape}")


def _is_numeric(frame: pd.DataFrame, column: int, dtype: Any) -> bool:
    """Return whether a column holds real numbers, perhaps as objects. Refuse complex ones."""
    if dtype.kind == "c":
        require_real(dtype)
    if dtype.kind != "O":
        return dtype.kind in "fiu"
    return pd.api.types.infer_dtype(frame.iloc[:, column].to_numpy(object)) in _NUMERIC_OBJECTS


def _load(batches: _Batches, numbers: Sequence[int], labels: Sequence[int]) -> Table:
    """Read some columns as numbers and some as labels, batch by batch."""
    spool = None
    label_pieces: dict[int, list[pd.Series]] = {column: [] for column in labels}
    for batch in batches([*numbers, *labels]):
        values = batch.iloc[:, : len(numbers)]
        if spool is None:
            all_float32 = set(map(str, values.dtypes)) == {"float32"}
            spool = Spool(np.float32 if all_float32 else np.float64)
        if any(dtype.kind == "O" for dtype in values.dtypes):
            values = values.where(values.notna(), np.nan)
        spool.append(values.to_numpy(spool.dtype, na_value=np.nan))
        if labels:
            require_fits_in_memory(len(spool), "a column of labels")
        for position, pieces in enumerate(label_pieces.values(), len(numbers)):
            pieces.append(batch.iloc[:, position].copy())
    assert spool is not None
    return Table(spool, {column: _as_labels(pieces) for column, pieces in label_pieces.items()})


def _as_labels(pieces: list[pd.Series]) -> Any:
    column = pd.concat(pieces)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    codes, names = pd.factorize(column)
    return tidy_labels(codes, names)


def open_records(array: AnyArray, options: ReaderOptions) -> Contents | None:
    """Read an array that is a table: records, or a matrix whose columns the options name.

    Return None if the array holds nothing but paths.
    """
    if array.dtype.names and array.ndim == 1:
        require_fits_in_memory(array.nbytes // 8, "an array of records")
        columns = {}
        for name in array.dtype.names:
            dtype = array.dtype[name]
            if not dtype.shape and dtype.kind != "V":  # a nested field is no column
                native = str if dtype.kind == "S" else dtype.newbyteorder("=")
                columns[name] = array[name].astype(native)
        return open_frame(pd.DataFrame(columns), options)
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
        return None
    if options.path_column is not None or options.time_column is not None:
        return open_sheet(_matrix_sheet(array), options)
    if array.shape[1] in HEADERLESS_WIDTHS:
        refuse_headerless_long_table(_matrix_sheet(array[:PREVIEW_ROWS]), options)
    return None


def _matrix_sheet(matrix: AnyArray) -> Sheet:
    require_fits_in_memory(matrix.size, "an array that is read as a table")
    sheet, _ = _frame_sheet(pd.DataFrame(matrix.astype(float_type(matrix.dtype), copy=False)))
    return replace(sheet, headers=[])
