"""Read tables that are not text: pandas objects, Parquet files, records and lists of tracks.

Each becomes a `Sheet`, and `open_sheet` finds the paths in it as it does for text.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import (
    decoding,
    float_type,
    require_fits_in_memory,
    require_real,
    require_unpackable,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_counter, rises_evenly
from dfbm.files.scratch import Spool
from dfbm.files.tables import roles
from dfbm.files.tables.long import HEADERLESS_WIDTHS, open_long, refuse_headerless_long_table
from dfbm.files.tables.sheet import PREVIEW_ROWS, Sheet, Table, dropped_rows_note, tidy_labels
from dfbm.files.tables.times import find_time_columns
from dfbm.files.tables.wide import open_wide
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray
from dfbm.store.backend import SYSTEM_FILES

_BATCH_VALUES = 2**21
_MAX_TOTAL_ROWS = 8
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_MANY_RISING_STEPS = 64  # more than a path takes in a row, so that they must be times

# Given the numbers of some columns, yields all the rows of those in pieces.
_Batches = Callable[[list[int]], Iterator[pd.DataFrame]]


def open_sheet(sheet: Sheet, options: ReaderOptions) -> Contents:
    """Find the paths in a table, whether it is long or wide."""
    time_columns = find_time_columns(sheet, options)
    contents = open_long(sheet, time_columns, options) or open_wide(sheet, time_columns, options)
    attrs = dict(sheet.attrs)
    if "H" in contents.coords and contents.coords["H"][0] == "sample":
        attrs["along"] = "sample"
    return replace(contents, attrs=attrs)


def open_frame(data: pd.DataFrame | pd.Series, options: ReaderOptions) -> Contents:
    """Find the paths in a pandas object, whose index counts as a column."""
    sheet, totals = _frame_sheet(data, keep_count_from_one=options.free_times)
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
        rows = max(1, _BATCH_VALUES // len(columns))
        return (table.iloc[start : start + rows, columns] for start in range(0, len(table), rows))

    sheet = _make_sheet(table.iloc[:PREVIEW_ROWS], headers, batches)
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


def parquet_sheet(path: Path) -> Sheet:
    """Open a Parquet file, or a folder of them, as a sheet."""
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq

    ignored = [".", "_", *SYSTEM_FILES]  # the first two are Arrow's default
    with decoding("Parquet"):
        dataset = ds.dataset(path, format="parquet", partitioning="hive", ignore_prefixes=ignored)
        schema = dataset.schema
        claimed_bytes = 8 * dataset.count_rows() * len(schema)
        attrs = dict(json.loads((schema.metadata or {}).get(b"dfbm", "{}")))
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    stored_bytes = sum(Path(file).stat().st_size for file in dataset.files)
    require_unpackable("it", claimed_bytes, stored_bytes)
    names = sorted(schema.names, key=lambda name: name not in indexes)  # pandas puts them last

    def batches(columns: list[int], rows: int = 0) -> Iterator[pd.DataFrame]:
        column_names = [names[column] for column in columns]
        rows = rows or max(1, _BATCH_VALUES // len(columns))
        with decoding("Parquet"):
            for fragment in dataset.get_fragments():  # a scanner would read ahead without bound
                partition = ds.get_partition_keys(fragment.partition_expression)
                stored = [name for name in column_names if name not in partition]
                with pq.ParquetFile(fragment.path, pre_buffer=False, buffer_size=1 << 16) as file:
                    for batch in file.iter_batches(rows, columns=stored, use_threads=False):
                        frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
                        yield frame.assign(**partition)[column_names]

    preview_rows = min(PREVIEW_ROWS, 2 + _BATCH_VALUES // len(names))
    preview = next(batches(list(range(len(names))), preview_rows), pd.DataFrame())
    header = ["" if name.startswith("__index_level_") else name for name in names]
    return replace(_make_sheet(preview, [header], batches), attrs=attrs)


def _make_sheet(preview: pd.DataFrame, headers: list[list[str]], batches: _Batches) -> Sheet:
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


def open_list(paths: Sequence[Any], options: ReaderOptions) -> Contents:
    """Read a list of paths of any lengths. Unless they have times, they all begin together."""
    if (table := as_long_table(paths)) is not None:
        return open_frame(table, replace(options, variable=None))
    rows: list[Any] = [np.ma.asarray(path) for path in paths]
    rows = [row.astype(np.float64) if row.dtype == object else row for row in rows]
    if (width := _common_width(rows)) in (1, 2, 3):  # each of x, y and z is a path
        rows = [row[:, axis] for axis in range(width) for row in rows]
    for index, row in enumerate(rows):
        require_real(row.dtype)
        if row.ndim > 1:
            raise ValueError(
                f"item {index} of the list has the shape {row.shape}; give each coordinate of a "
                "path as an item of its own"
            )
    values = np.concatenate([row.data.ravel() for row in rows])
    masked = np.concatenate([np.ma.getmaskarray(row).ravel() for row in rows])
    lengths = [row.size for row in rows]
    tracks = Tracks.from_lengths(lengths, values.astype(np.float64)).filter_values(~masked)
    return Contents.from_tracks(tracks, max(lengths), float_type(values.dtype))


def as_long_table(items: Sequence[Any]) -> pd.DataFrame | None:
    """Join a list of tracks that have their own times or named columns; None for other lists."""
    types = set(map(type, items))
    if types == {pd.Series} and not all(item.index.dtype.kind in "iuO" for item in items):
        table = _concat([item.to_frame("values").rename_axis("time") for item in items])
    elif types == {pd.DataFrame}:
        table = _concat(items)
    elif types == {np.ndarray} and _have_times_in_first_column(items):
        table = pd.DataFrame(np.concatenate(items), columns=list("txyz")[: items[0].shape[1]])
    else:
        return None
    return table.assign(path=np.repeat(np.arange(len(items)), list(map(len, items))))


def _concat(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join frames, and keep their indexes as times unless all are unnamed whole numbers."""
    has_times = any(frame.index.name or frame.index.dtype.kind not in "iu" for frame in frames)
    table = pd.concat(frames, ignore_index=not has_times)
    return table.rename_axis("time") if has_times and table.index.names == [None] else table


def _common_width(arrays: Sequence[AnyArray]) -> int:
    """Return the number of columns, if all the arrays are matrices with as many; or else 0."""
    shapes = {array.shape[1:] for array in arrays}
    return arrays[0].shape[1] if len(shapes) == 1 and arrays[0].ndim == 2 else 0


def _have_times_in_first_column(tracks: Sequence[AnyArray]) -> bool:
    """Return whether some matrices have the columns t, x, y, z, as MATLAB's trackers save them."""
    if _common_width(tracks) not in (2, 3, 4):
        return False
    if any(track.dtype.kind not in "fiu" for track in tracks):
        return False
    steps = np.concatenate([np.diff(np.asarray(track, float), axis=0) for track in tracks])
    always_rises = np.ravel((steps > 0).all(axis=0))
    if not always_rises[0] or always_rises[1:].any():
        return False
    longest = np.asarray(max(tracks, key=len), float)
    return len(steps) >= _MANY_RISING_STEPS or rises_evenly(longest[:, 0])
