"""Make a `Sheet` of a pandas object, or of any table that comes as a series of DataFrames."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.cf_times import are_cf_dates
from dfbm.files.dates import is_date
from dfbm.files.formats import require_fits_in_memory, require_real
from dfbm.files.numerals import (
    GAPS,
    BadCellError,
    are_words,
    decimal_mark,
    is_number,
    is_word,
    parse_number,
    parse_plain_numbers,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_count_with_gaps, is_counter
from dfbm.files.scratch import Spool
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import (
    INDEX_OF_STEPS,
    PREVIEW_ROWS,
    SHOWN_ROWS,
    Sheet,
    Table,
    tidy_labels,
)
from dfbm.files.tables.totals import totals_note
from dfbm.model import Array
from dfbm.model.formatting import counted

BATCH_VALUES = 2**21
_MAX_TOTAL_ROWS = 8
_MAX_DESCRIBING_ROWS = 5
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_TEXT_OBJECTS = ("string", "mixed", "mixed-integer")
_BLANK_LEVEL = re.compile(r"Unnamed: \d+_level_\d+")  # what pandas makes of an empty header cell

# Given the numbers of some columns, yields all the rows of those in pieces.
_Batches = Callable[[list[int]], Iterator[pd.DataFrame]]


def frame_sheet(data: pd.DataFrame | pd.Series, options: ReaderOptions) -> Sheet:
    """Return a pandas object as a sheet, without its last rows of totals."""
    frame = data
    if isinstance(data, pd.Series):
        frame = data.to_frame("values" if data.name is None else data.name)
    _require_values(frame)
    totals = _trailing_totals(frame.index)
    frame = frame.iloc[: len(frame) - len(totals)]
    levels = index_columns(frame.index, frame.columns)
    level_names = [name for name, _ in levels]
    headers = [
        level_names + list(map(str, frame.columns.get_level_values(level)))
        for level in range(frame.columns.nlevels)
    ]
    if len(headers) > 1:
        headers = [[_BLANK_LEVEL.sub("", name) for name in header] for header in headers]
    table = frame.reset_index(drop=True).set_axis(range(len(levels), len(headers[0])), axis=1)
    if levels:
        index = pd.DataFrame({column: values for column, (_, values) in enumerate(levels)})
        table = pd.concat([index, table], axis=1)

    def batches(columns: list[int]) -> Iterator[pd.DataFrame]:
        rows = max(1, BATCH_VALUES // len(columns))
        return (table.iloc[start : start + rows, columns] for start in range(0, len(table), rows))

    sheet = make_sheet(table.iloc[:PREVIEW_ROWS], headers, batches, options)
    return replace(sheet, indexed=bool(levels), notes=(*sheet.notes, totals_note(totals)))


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


def index_columns(index: pd.Index, columns: pd.Index) -> list[tuple[str, pd.Index]]:
    """Return the levels of an index that do more than count, each with a name for its column."""
    single_column = len(columns) == 1
    levels = []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level).infer_objects()
        kind = values.dtype.kind
        if name is not None:
            if name not in columns:  # trackpy has `frame` as both
                levels.append((str(name), values))
        elif index.nlevels > 1:
            if level == index.nlevels - 1 and kind in "fiu":
                levels.append(("time", values))
            else:
                levels.append(("" if kind in "mM" else "id", values))
        elif kind in "iu":
            numbers = values.to_numpy()
            if single_column and is_count_with_gaps(numbers.astype(np.int64)):
                if numbers[0] != 0 or not is_counter(numbers):
                    levels.append((INDEX_OF_STEPS, values))
            elif not is_counter(numbers):
                levels.append(("", values))
        else:
            levels.append(("", values))
    return levels


def make_sheet(
    preview: pd.DataFrame, headers: list[list[str]], batches: _Batches, options: ReaderOptions
) -> Sheet:
    """Build a sheet from its first rows, and a way to read them all.

    Text that spells numbers is read as numbers, as it is in a file. Rows of words above those
    numbers are further headers, which pandas took for data.
    """
    _require_values(preview)
    gaps = (*GAPS, *options.missing.words)

    def filled_cells(rows: pd.DataFrame, column: int) -> list[str]:
        cells = (str(cell).strip() for cell in rows.iloc[:, column].dropna())
        return [cell for cell in cells if cell not in gaps]

    words = []
    texts = []  # the columns of text that spells numbers
    for column, dtype in enumerate(preview.dtypes):
        kind = _kind_of(preview, column, dtype)
        if kind == "text" and _spell_numbers(filled_cells(preview, column)):
            texts.append(column)
        elif kind != "numbers":
            words.append(column)
    skipped = _count_describing_rows(preview) if texts else 0
    rows = preview.iloc[skipped:]
    placed_cells = ((f"column {c + 1}", cell) for c in texts for cell in filled_cells(rows, c))
    decimal = decimal_mark(placed_cells, point_may_group=False)

    def first_cells(column: int) -> list[str]:
        cells = filled_cells(rows, column)
        return [cell.replace(decimal, ".") for cell in cells] if column in texts else cells

    notes = []
    if skipped:
        described = preview.iloc[:skipped].to_numpy(object, na_value="")
        headers = headers + [list(map(str, row)) for row in described]
        notes.append(f"took the first {counted(skipped, 'row')} of words for headers")
    return Sheet(
        width=preview.shape[1],
        headers=headers,
        top_rows=list(rows.iloc[:SHOWN_ROWS].to_numpy(object)),
        word_columns=frozenset(words),
        first_cells=cache(first_cells),
        load=_Loader(batches=batches, skipped=skipped, decimal=decimal, gaps=gaps),
        notes=tuple(notes),
    )


def _require_values(frame: pd.DataFrame) -> None:
    if frame.empty:
        raise ValueError(f"there are no values: the shape is {frame.shape}")


def _kind_of(frame: pd.DataFrame, column: int, dtype: Any) -> str:
    """Return "numbers", "text" or "other", such as dates. Refuse complex numbers."""
    if dtype.kind == "c":
        require_real(dtype)
    if dtype.kind != "O":
        return "numbers" if dtype.kind in "fiu" else "other"
    inferred = pd.api.types.infer_dtype(frame.iloc[:, column].to_numpy(object))
    if inferred in _NUMERIC_OBJECTS:
        return "numbers"
    return "text" if inferred in _TEXT_OBJECTS else "other"


def _spell_numbers(cells: list[str]) -> bool:
    """Return whether some texts are numbers. Digits that begin with 0 are a code, and stay text."""
    is_code = any(re.match(r"0\d+$", cell) for cell in cells)
    return any(map(is_number, cells)) and not are_words(cells) and not is_code


def _count_describing_rows(preview: pd.DataFrame) -> int:
    """Count the first rows that hold only words, as pandas leaves the later rows of a header."""
    for count, row in enumerate(preview.iloc[: _MAX_DESCRIBING_ROWS + 1].to_numpy(object)):
        cells = [str(cell).strip() for cell in row if not pd.isna(cell)]
        if any(is_number(cell) or is_date(cell) for cell in cells) or not any(map(is_word, cells)):
            return count
    return 0


@dataclass(frozen=True, kw_only=True)
class _Loader:
    """Reads some columns of a table as numbers and some as labels, batch by batch."""

    batches: _Batches
    skipped: int  # rows at the top
    decimal: str  # the mark in numbers that are held as text
    gaps: Sequence[str]

    def __call__(self, numbers: Sequence[int], labels: Sequence[int]) -> Table:
        spool = None
        label_pieces: dict[int, list[pd.Series]] = {column: [] for column in labels}
        for batch in self.batches([*numbers, *labels]):
            if spool is None:
                batch = batch.iloc[self.skipped :]
                all_float32 = set(map(str, batch.dtypes.iloc[: len(numbers)])) == {"float32"}
                spool = Spool(np.float32 if all_float32 else np.float64)
            values = batch.iloc[:, : len(numbers)]
            if any(dtype.kind == "O" for dtype in values.dtypes):
                first_row = self.skipped + len(spool)
                columns = [values.iloc[:, place] for place in range(len(numbers))]
                parsed = map(self._as_numbers, columns, numbers, [first_row] * len(numbers))
                spool.append(np.column_stack(list(parsed)))
            else:
                spool.append(values.to_numpy(spool.dtype, na_value=np.nan))
            if labels:
                require_fits_in_memory(len(spool), "a column of labels")
            for place, pieces in enumerate(label_pieces.values(), len(numbers)):
                pieces.append(batch.iloc[:, place].copy())
        assert spool is not None
        categoricals = {column: self._as_labels(pieces) for column, pieces in label_pieces.items()}
        return Table(spool, np.array(numbers, int), categoricals)

    def _as_numbers(self, cells: pd.Series, column: int, first_row: int) -> Array:
        """Convert a part of a column, which may hold text. An error names the cell, from 1."""
        if cells.dtype.kind != "O":
            return np.asarray(cells.to_numpy(np.float64, na_value=np.nan))
        objects = cells.to_numpy(object, na_value=np.nan)
        if pd.api.types.infer_dtype(objects) in _NUMERIC_OBJECTS:
            return np.asarray(objects, np.float64)
        texts = [x if isinstance(x, str) else str(x).replace(".", self.decimal) for x in objects]
        if (values := parse_plain_numbers(texts, self.decimal)) is not None:
            return np.array(values)
        values = []
        for row, text in enumerate(texts, first_row + 1):
            try:
                values.append(parse_number(text, self.decimal, self.gaps))
            except ValueError as error:
                raise BadCellError(f"row {row}, column {column + 1}: {error}") from None
        return np.array(values)

    def _as_labels(self, pieces: list[pd.Series]) -> Any:
        column = pd.concat(pieces)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).infer_objects()
        codes, names = pd.factorize(column)
        if names.inferred_type in ("mixed", "mixed-integer") and not are_cf_dates(names):
            names = names.astype(str)  # pandas may read 7 in one part, and "7" in another
        return tidy_labels(codes, names, self.gaps)
