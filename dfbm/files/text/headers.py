"""Tell where the data of a text table begin, and which lines above them name the columns.

A header may consist of numbers, as pandas writes it. A row of data may have a label, or a mistyped
cell, which must be reported and not skipped. So each line is compared with a `usual` row of data.
"""

import re
from collections import Counter
from itertools import zip_longest

import numpy as np

from dfbm.files.dates import is_date, is_stamp
from dfbm.files.numerals import GAPS, is_number, is_numeral, is_word
from dfbm.files.recognition import is_hurst_name, is_increasing, is_time_name, name_pattern
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import edge_columns
from dfbm.files.text.dialect import Dialect, Line, TextFile, trimmed

_COUNTED_CELLS = 50  # of a row, to tell numbers from words
_MAX_HEADER_ROWS = 5
_EDGE_COLUMNS = 64  # at each side, that may hold words
# A number with a word before or after it, such as "about 0.1", "t=0.1" or "100 ms".
_ANNOTATED_NUMBER = re.compile(
    r"(?:[a-z]{2,}\.? |[~≈<>] ?)-?\d+(?P<fraction>[.,]\d+)?|(?P<measured>t ?= ?-?[\d.,]+|"
    r"-?\d*[.,]\d+ ?[^\d\s.,].*|-?\d+ ?(?:[mµμnu]?s|secs?|seconds?|min|h|hours?|d|days?|years?))"
)


def find_first_row(rows: list[list[str]], lines: list[Line]) -> int:
    """Return the index of the first row of data, which may have a bad cell or a label."""
    usual = _usual_row(rows)
    header: list[str] = []  # the last row so far that names the columns
    for index, cells in enumerate(rows):
        below = rows[index + 1 :]
        if len(usual) == 1 and _is_annotated_number(cells, rows[index - 1] if index else []):
            column = next(column for column, cell in enumerate(cells) if is_word(cell))
            where = f"line {lines[index].number}, column {column + 1}"
            raise ValueError(f"{where}: {cells[column][:40]!r} is not a number")
        if _names_columns(cells, usual):
            header = cells
        elif _is_like_data(cells, usual, below, is_below_header=bool(header)):
            if _is_numeric_header(cells, below):
                header = cells
            elif not _is_title(cells, usual, header, below) and not _describes(
                cells, usual, header
            ):
                return index
    raise ValueError("holds no rows of numbers")


def _count_numerals(cells: list[str]) -> int:
    return sum(map(is_numeral, cells[:_COUNTED_CELLS]))


def _usual_row(rows: list[list[str]]) -> list[str]:
    """Return the last of the rows that have the commonest counts of cells and of numbers."""
    shapes = [(len(cells), _count_numerals(cells)) for cells in reversed(rows)]
    counts = Counter(shape for shape in shapes if shape[1])
    if not counts:
        raise ValueError("holds no rows of numbers with one separator")
    ((shape, _),) = counts.most_common(1)
    return rows[-1 - shapes.index(shape)]


def _is_dated_like(cells: list[str], usual: list[str]) -> bool:
    """Return whether a row has a date or a time in a column where a usual row has one."""
    pairs = zip(cells[:_COUNTED_CELLS], usual, strict=False)
    return any(is_stamp(cell) and is_stamp(other) for cell, other in pairs)


def _names_columns(cells: list[str], usual: list[str]) -> bool:
    """Return whether a row has words where a usual row has numbers, and no number or date."""
    first = cells[:_COUNTED_CELLS]
    if len(cells) < len(usual) - 1 or any(map(is_number, first)) or _is_dated_like(cells, usual):
        return False
    over_numbers = [cell for cell, other in zip(first, usual, strict=False) if is_numeral(other)]
    words = [cell for cell in over_numbers if is_word(cell) or cell in ("INF", "NAN")]  # tickers
    return 2 * len(words) >= len(over_numbers) and any(map(is_word, cells))


def _is_like_data(
    cells: list[str], usual: list[str], below: list[list[str]], *, is_below_header: bool
) -> bool:
    """Return whether a row shares enough with a usual row to be data, despite any bad cells."""
    first = cells[:_COUNTED_CELLS]
    words = sum(map(is_word, first))
    numerals = _count_numerals(cells)
    if not words:  # but codes such as 5s, 20d and 14n give the types of the columns
        are_codes = len(cells) > 1 and not numerals and set(first).isdisjoint(GAPS)
        return not (is_below_header and are_codes)
    numbers = list(filter(is_number, first))
    fits = len(cells) == len(usual)
    mostly_numbers = 2 * numerals > _count_numerals(usual) and (fits or numerals > words)
    if mostly_numbers and (numbers or is_below_header):
        return True

    # A row with many gaps or words is known by its first cell, or by its date.
    pattern = name_pattern(usual[0]) if is_word(usual[0]) else None
    if pattern and numerals and name_pattern(cells[0]) == pattern:
        return True
    if (is_below_header or fits) and _is_dated_like(cells, usual):
        return True
    if is_below_header:  # 1 is also the unit of a ratio
        return is_number(cells[0]) or (len(cells) > 1 and any(cell != "1" for cell in numbers))
    if not fits or not is_number(cells[0]) or not below:
        return False
    return not cells[0].isdecimal() or below[0][0] == str(int(cells[0]) + 1)


def _is_title(
    cells: list[str], usual: list[str], header: list[str], below: list[list[str]]
) -> bool:
    """Return whether a row that is like data is a blank row or a title, above the table."""
    if cells == [""]:
        return bool(below) and is_word(below[0][0])
    are_whole = all(map(str.isdecimal, filter(is_number, cells)))
    if header or len(usual) < 2 or (len(cells) == len(usual) and not are_whole):
        return False
    # Such as the first and the last year, or the counts of rows and columns.
    is_size = are_whole and len(cells) <= 3 < len(usual) / 2
    if is_size and all(len(row) >= len(usual) for row in below[:12]):
        return True
    # A header follows. A row in which every value has the same mark is none.
    later = (row for row in below[:_MAX_HEADER_ROWS] if len(row) == len(usual))
    return any(
        _names_columns(row, usual) and (len(row) == 2 or len({*row[1:]}) > 1) for row in later
    )


def _describes(cells: list[str], usual: list[str], header: list[str]) -> bool:
    """Return whether a row under the header gives each column a latitude, a number or the like."""
    if not header or len(usual) < 2 or not is_word(cells[0]) or name_pattern(cells[0]):
        return False
    tells_names_apart = len(set(header)) < len(header) and all(map(str.isdecimal, cells[1:]))
    return is_stamp(usual[0]) or (tells_names_apart and not is_word(usual[0]))


def _is_annotated_number(cells: list[str], above: list[str]) -> bool:
    """Return whether a line of a single column is a value with a word, such as "0.5 s"."""
    if not any(map(is_word, cells)):
        return False
    match = _ANNOTATED_NUMBER.fullmatch(" ".join(cells[:20])[:200])
    return bool(match and (match["fraction"] or match["measured"] or is_time_name(" ".join(above))))


def _is_numeric_header(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a row of numbers names the columns, as pandas writes it."""
    if not below:
        return False
    next_row = below[0]
    if cells == ["0"]:
        return next_row == ["0.0"]
    if _names_a_role(cells, next_row):
        return True
    # Otherwise a header has a corner of empty cells or words, above the index.
    corner = next((index for index, cell in enumerate(cells) if cell and not is_word(cell)), 0)
    names = cells[corner:]
    if not corner or len(set(names)) < len(names):
        return False
    pattern = name_pattern(cells[0])
    if is_word(cells[0]) and pattern is not None and pattern == name_pattern(next_row[0]):
        return False  # a row that is labelled like the next one
    if is_date(next_row[0]):
        return not is_date(cells[0])
    if all(cells[:corner]) and all(map(is_word, next_row[:corner])):
        # This is one labelled row among others, unless its label says what their labels are.
        return roles.matches(cells[:1], roles.PATH + roles.PART_OF_DATE) and _could_be_labels(names)
    if len(cells) > 2 and names == [str(number) for number in range(len(names))]:
        return True
    index = [row[0] for row in below if not roles.TOTAL.fullmatch(row[0])]
    return _could_be_labels(names) and (not index or is_word(index[0]) or _could_be_labels(index))


def _names_a_role(cells: list[str], below: list[str]) -> bool:
    """Return whether a word such as H or Total stands over a number, among numeric names."""
    words = {c for c in edge_columns(len(cells), _EDGE_COLUMNS) if not is_numeral(cells[c])}
    names = [cells[c] for c in words if c < len(below) and not is_word(below[c])]
    has_role = (
        roles.matches(names, roles.TIME + roles.PATH)
        or any(map(is_hurst_name, names))
        or any(map(roles.TOTAL.fullmatch, names))
    )
    if not has_role or len(words) == len(cells):
        return False
    numbers = [cell for column, cell in enumerate(cells) if column not in words]
    return len(set(numbers)) == len(numbers) and _could_be_labels(numbers)


def _could_be_labels(cells: list[str]) -> bool:
    """Return whether some cells could be times or an index: they increase, or are plain digits."""
    try:
        values = np.array([cell.replace(",", ".") for cell in cells], dtype=float)
    except ValueError:
        return False
    return is_increasing(values) or all(map(str.isdigit, cells))


def find_headers(
    file: TextFile, above: list[Line], dialect: Dialect, widths: range, first_row: str
) -> dict[int, list[str]]:
    """Return the lines above the data that name the columns, by their numbers.

    `widths` are the lengths that fit. The last line to be returned has a name for every column.
    """
    complete: dict[int, list[str]] = {}
    partial: dict[int, list[str]] = {}  # such as some units, or the name of pandas' index
    width = widths.start
    for (number, text), following in zip_longest(above, above[1:]):
        cells = list(map(str.strip, dialect.split(text.lstrip("#%"))))
        names = trimmed(cells)
        is_last = following is None
        is_comment = file.is_comment(text)
        # A row over repeated names, such as x, y, x, y, names their groups.
        is_over_repeats = not is_last and 1 < len(set(dialect.split(following.text))) < width
        if (
            is_over_repeats
            and not is_comment
            and len(cells) >= width
            and len({*names[1:]} - {""}) > 1
        ):
            complete[number] = _with_merged_cells_filled(cells[: widths.stop - 1])
        elif len(names) in widths:
            upper = next(reversed(complete.values()), [])
            if _is_header(names, upper, is_last=is_last, is_comment=is_comment):
                complete[number] = names
        elif len(names) == width - 1 and text.startswith('"') and first_row.startswith('"'):
            complete[number] = ["", *names]  # R's write.table does not name its row names
        elif complete and len(names) < width <= len(cells) and not any(map(is_number, names)):
            partial[number] = names
        elif is_last and not is_comment and len(names) > 1 and dialect.separator != " ":
            fits_with_padding = len(names) == first_row.count(dialect.separator) + 1
            if fits_with_padding or any(map(is_time_name, names)):
                raise ValueError(
                    f"line {number} names {len(names)} columns, but the next row has {width} values"
                )
    rows = list(complete.items())
    return dict([*rows[:-1], *partial.items(), *rows[-1:]])


def _is_header(names: list[str], upper: list[str], *, is_last: bool, is_comment: bool) -> bool:
    """Return whether a line with a cell for each column names them, below the header `upper`."""
    if not any(map(is_number, names)):
        return True
    if upper and is_word(names[0]) and not is_time_name(names[0]):
        # Numbers may tell repeated names apart. Others, such as latitudes, name nothing.
        return len(set(upper)) < len(upper)
    if is_comment and all(map(is_number, names)):  # it may be a row that was commented out
        return is_last and _could_be_labels(names)
    return is_last


def _with_merged_cells_filled(names: list[str]) -> list[str]:
    """Repeat each name over the empty cells to its right, as a spreadsheet shows it."""
    filled = names[:1]
    for name in names[1:]:
        filled.append(name or filled[-1])
    return filled
