"""Open a text file or an Excel workbook as a `Sheet`, whose columns are parsed on a few threads.

A workbook's sheet is first written out as text, so that its titles and totals are found alike.
"""

import csv
import os
import warnings
import zipfile
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dfbm.files.formats import decoding, listed, require_fits_in_memory, require_unpackable
from dfbm.files.numerals import GAPS, BadCellError
from dfbm.files.options import MissingMarks
from dfbm.files.scratch import Spool, scratch_file
from dfbm.files.tables.roles import TOTAL
from dfbm.files.tables.sheet import (
    PREVIEW_ROWS,
    SHOWN_ROWS,
    Sheet,
    Table,
    tidy_labels,
)
from dfbm.files.tables.totals import totals_note
from dfbm.files.text.cells import BadLineError, BlockParser, ParsedBlock
from dfbm.files.text.comments import has_marked_names
from dfbm.files.text.dialect import Dialect, TextFile, is_blank
from dfbm.files.text.head import Head, read_head
from dfbm.model import Array
from dfbm.model.formatting import counted

_NO_MARKS = MissingMarks()
_MAX_THREADS = 4
_LABEL_BYTES = 200  # at the start of a line, in which its label is looked for
_WORKBOOK = "an Excel workbook"
_MAX_EXCEL_ROWS = 2**20  # Excel's own limit
_MIN_SHEET_NUMBERS = 5  # in its first rows, for a worksheet to count as data


def text_sheet(
    path: Path, missing: MissingMarks | None = _NO_MARKS, dialect: Dialect | None = None
) -> Sheet:
    """Open a text file. If `missing` is None, an empty cell or a short row is a fault."""
    file = TextFile.at(path)
    if missing is not None and has_marked_names(file):
        file = replace(file, marked_names=True)
    head = read_head(file, dialect, None if missing is None else (*GAPS, *missing.words))
    return Sheet(
        width=head.width,
        headers=head.headers,
        top_rows=list(head.rows[:SHOWN_ROWS]),
        word_columns=head.word_columns,
        first_cells=cache(head.first_cells),
        load=partial(_load, file, head),
        notes=head.notes,
        first_line=head.first_line,
        from_text=dialect is None,  # a workbook, which gives its dialect, has lost no digits
        ragged=head.ragged,
        counted=head.counted,
        aligned=head.dialect.separator != " ",
    )


def read_small_table(path: Path) -> tuple[Array, list[list[str]]]:
    """Return the numbers of a text table that has no gaps, and the headers of their columns."""
    sheet = text_sheet(path, missing=None)
    columns = sheet.numeric
    spool = sheet.load(columns, []).numbers
    require_fits_in_memory(len(spool) * spool.width, "this table")
    headers = [[header[column] for column in columns] for header in sheet.headers]
    return spool.read(0, len(spool), np.arange(spool.width)), headers


def _load(file: TextFile, head: Head, numbers: Sequence[int], labels: Sequence[int]) -> Table:
    """Parse some columns as numbers and some as labels, in one pass over the file."""
    parser = BlockParser(
        file=file,
        dialect=head.dialect,
        first_line=head.first_line,
        width=head.width,
        padded_width=head.padded_width,
        ragged=head.ragged,
        numbers=numbers,
        labels=labels,
        open_ended=not head.headers and head.width - 1 in numbers[-1:],
    )
    spool = Spool()
    width = len(numbers)
    label_pieces: dict[int, list[Any]] = {column: [] for column in labels}
    totals: list[str] = []
    comments = 0
    for block in _parse_in_order(parser, _data_blocks(file, head, totals)):
        # Further columns count from the first block in which they hold something.
        filled = np.flatnonzero(~np.isnan(block.numbers[:, width:]).all(axis=0))
        if filled.size:
            width += int(filled[-1]) + 1
        spool.append(block.numbers[:, :width])
        comments += block.comments
        if labels:
            require_fits_in_memory(len(spool), "a column of labels")
        for pieces, piece in zip(label_pieces.values(), block.labels, strict=True):
            pieces.append(piece)
    if not len(spool):
        raise ValueError("holds no rows of numbers")
    notes = [totals_note(totals)]
    if comments:
        notes.append(f"skipped {counted(comments, 'comment')} among the rows")
    gaps = head.dialect.gaps
    return Table(
        numbers=spool,
        # Later rows may be longer than those that the head has seen.
        number_columns=np.r_[numbers, head.width : head.width + width - len(numbers)].astype(int),
        labels={column: _as_labels(file, pieces, gaps) for column, pieces in label_pieces.items()},
        notes=tuple(notes),
    )


def _data_blocks(file: TextFile, head: Head, totals: list[str]) -> Iterator[bytes]:
    """Yield the blocks of a file without its last rows of totals, whose names go into `totals`.

    The lines above the data are made empty, so that the other lines keep their numbers.
    """
    lines_to_skip = head.first_line - 1
    may_have_totals = head.width > 1 and "" in head.dialect.gaps
    for block, next_block in pairwise(chain(file.blocks(), [None])):
        assert block is not None
        if lines_to_skip:
            block, skipped = _blank_first_lines(block, lines_to_skip)
            lines_to_skip -= skipped
        if next_block is None and may_have_totals:
            block, names = _cut_off_totals(block, file, head.dialect)
            totals += names
        yield block


def _blank_first_lines(block: bytes, most: int) -> tuple[bytes, int]:
    """Make up to `most` lines at the start of a block empty. Also return how many there were."""
    lines = block.splitlines(keepends=True) if b"\r" in block else block.split(b"\n", most)
    count = min(most, len(lines) if lines[-1] else len(lines) - 1)
    return b"\n" * count + b"".join(lines[count:]), count


def _cut_off_totals(block: bytes, file: TextFile, dialect: Dialect) -> tuple[bytes, list[str]]:
    """Cut off the last rows, as long as each names a different summary. Also return the names."""
    names: list[str] = []
    cut = end = len(block)
    while end:
        start = _start_of_line(block, end - 1)
        line = file.decode(block[start : min(end, start + _LABEL_BYTES)]).rstrip("\r\n")
        if not is_blank(line) and not file.is_comment(line):
            label = next(filter(None, map(str.strip, dialect.split(line))), "")
            line_above = block[_start_of_line(block, max(start - 2, 0)) : start]
            cells_above = dialect.split(file.decode(line_above[:_LABEL_BYTES]))
            if not TOTAL.fullmatch(label) or label in cells_above:
                break
            names.insert(0, label)
            cut = start
        elif end - start > _LABEL_BYTES:
            break
        end = start
    return block[:cut], names


def _start_of_line(block: bytes, position: int) -> int:
    return max(block.rfind(b"\n", 0, position), block.rfind(b"\r", 0, position)) + 1


def _parse_in_order(parser: BlockParser, blocks: Iterator[bytes]) -> Iterator[ParsedBlock]:
    """Parse blocks on threads, a few ahead, and name a bad line by its number in the file."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(_MAX_THREADS, cores or 1)
    pending: deque[Future[ParsedBlock]] = deque()
    done = 0
    with ThreadPoolExecutor(threads) as pool:
        try:
            for block in blocks:
                pending.append(pool.submit(parser, block))
                if len(pending) > threads:
                    yield pending.popleft().result()
                    done += 1
            while pending:
                yield pending.popleft().result()
                done += 1
        except BadLineError as error:
            line, fault = error.args
            raise BadCellError(f"line {parser.file.lines_before(done) + line}{fault}") from None
        finally:
            pool.shutdown(cancel_futures=True)


def _as_labels(file: TextFile, pieces: list[Any], gaps: Sequence[str]) -> Any:
    """Join Arrow's dictionary arrays of bytes into one Categorical of text."""
    column = pa.chunked_array(pieces).combine_chunks()
    try:
        names = column.dictionary.cast(pa.string()).to_pandas()
    except pa.ArrowInvalid:  # they are not UTF-8
        names = list(map(file.decode, column.dictionary.to_pylist()))
    return tidy_labels(column.indices.to_numpy(), names, gaps)


@contextmanager
def excel_sheet(
    path: Path, variable: str | None, missing: MissingMarks
) -> Iterator[tuple[Sheet, str | None, str]]:
    """Open the worksheet that holds the paths; `variable` may be SHEET, COLUMN or SHEET/COLUMN.

    Yield the sheet, the part of `variable` that names columns, and the worksheet's title. Line n of
    the sheet is row n of the worksheet.
    """
    try:
        import openpyxl
    except ImportError:
        raise ValueError(f"is {_WORKBOOK}, which needs: pip install 'dfbm[xlsx]'") from None

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_unpackable("it", size, path.stat().st_size)
    with path.open("rb") as file, scratch_file() as target:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions
            with decoding(_WORKBOOK):
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(workbook):
                worksheet, columns = _choose_worksheet(workbook, variable)
                _write_as_csv(worksheet, target)
        yield text_sheet(target, missing, Dialect(",")), columns, worksheet.title


def _choose_worksheet(workbook: Any, variable: str | None) -> tuple[Any, str | None]:
    """Return the worksheet that is named, or alone has numbers; and the rest of `variable`."""
    worksheets = {worksheet.title: worksheet for worksheet in workbook.worksheets}
    title, _, columns = (variable or "").partition("/")
    if title in worksheets:
        return worksheets[title], columns or None
    titles = [title for title in worksheets if _has_numbers(worksheets[title])]
    titles = titles or list(worksheets)[:1]
    if len(titles) != 1:
        raise ValueError(
            "cannot tell which sheet holds the paths; give --variable SHEET or SHEET/COLUMN, "
            f"with one of: {listed(titles)}"
        )
    return worksheets[titles[0]], variable


def _has_numbers(worksheet: Any) -> bool:
    cells = chain.from_iterable(islice(_worksheet_rows(worksheet), PREVIEW_ROWS))
    numbers = (cell for cell in cells if isinstance(cell, int | float))
    return len(list(islice(numbers, _MIN_SHEET_NUMBERS))) == _MIN_SHEET_NUMBERS


def _worksheet_rows(worksheet: Any) -> Iterator[tuple[Any, ...]]:
    worksheet.reset_dimensions()  # what a file claims is often wrong
    with decoding(_WORKBOOK):
        yield from islice(worksheet.iter_rows(values_only=True), _MAX_EXCEL_ROWS)


def _write_as_csv(worksheet: Any, target: Path) -> None:
    """Write a worksheet with one line for each row, and without the empty columns on its left."""
    used_columns: set[int] = set()
    for row in islice(_worksheet_rows(worksheet), PREVIEW_ROWS):
        used_columns.update(column for column, cell in enumerate(row) if cell is not None)
    first = min(used_columns, default=0)
    width = max(used_columns, default=0) + 1
    with target.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for count, row in enumerate(_worksheet_rows(worksheet), 1):
            cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row]
            cells += [None] * (width - len(cells))
            require_fits_in_memory(count * len(cells), "a sheet")
            is_empty = all(cell is None for cell in cells)
            writer.writerow([] if is_empty else cells[first:])
