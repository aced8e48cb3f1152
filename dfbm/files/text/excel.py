"""An Excel workbook. Its sheet is written out as text, so titles and totals are found alike."""

import csv
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from dfbm.files.formats import decoding, listed, require_held, require_unpackable
from dfbm.files.tables.sheet import Sheet
from dfbm.files.text.dialect import Dialect
from dfbm.files.text.parsing import text_sheet
from dfbm.files.unpacking import scratch_file

_BOOK = "an Excel workbook"
_MAX_ROWS = 2**20  # Excel's own limit
_PEEK = 200


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # what a file claims is often wrong
    with decoding(_BOOK):
        yield from islice(sheet.iter_rows(values_only=True), _MAX_ROWS)


def _has_numbers(sheet: Any) -> bool:
    cells = (cell for row in islice(_rows(sheet), _PEEK) for cell in row)
    return len(list(islice((c for c in cells if isinstance(c, int | float)), 5))) == 5


def _choose(book: Any, variable: str | None) -> tuple[Any, str | None]:
    """The sheet, and what is left of SHEET/COLUMN."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    title, _, column = (variable or "").partition("/")
    if title in sheets:
        return sheets[title], column or None
    filled = [title for title, sheet in sheets.items() if _has_numbers(sheet)] or [*sheets][:1]
    if len(filled) != 1:
        raise ValueError(
            "cannot tell which sheet holds the paths; give --variable SHEET or SHEET/COLUMN, "
            f"with one of: {listed(filled)}"
        )
    return sheets[filled[0]], variable


def _write(sheet: Any, target: Path) -> None:
    first = list(islice(_rows(sheet), _PEEK))
    used = {i for row in first for i, cell in enumerate(row) if cell is not None} or {0}
    with target.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for count, row in enumerate(_rows(sheet), 1):
            cells = [" ".join(c.split()) if isinstance(c, str) else c for c in row]
            cells += [None] * (max(used) + 1 - len(cells))
            require_held(count * len(cells), "a sheet")
            writer.writerow(cells[min(used) :] if any(c is not None for c in cells) else [])


@contextmanager
def excel_sheet(path: Path, variable: str | None) -> Iterator[tuple[Sheet, str | None, str]]:
    """With the columns that `variable` names, and the sheet's title. Line n is its row n."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(f"is {_BOOK}, which needs: pip install 'dfbm[xlsx]'") from None

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_unpackable("it", size, path.stat().st_size)
    with path.open("rb") as file, scratch_file() as target:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            with decoding(_BOOK):
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                sheet, variable = _choose(book, variable)
                _write(sheet, target)
        yield text_sheet(target, Dialect(",")), variable, sheet.title
