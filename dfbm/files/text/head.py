"""What the first lines of a text file show: its dialect, titles, headers and columns of words.

The difficulty is to tell where the data begin. A header may consist of numbers, as pandas writes
it, and a row of data may have a label or a mistyped cell, which must be reported and not skipped.
"""

import re
from collections import Counter, deque
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dfbm.files.dates import is_date, is_duration
from dfbm.files.numerals import GAPS, are_words, is_number, is_numeral, is_word
from dfbm.files.recognition import is_hurst_name, is_increasing, is_time_name, name_pattern
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import PREVIEW_ROWS, edge_columns
from dfbm.files.text.cells import too_wide
from dfbm.files.text.dialect import Dialect, Line, TextFile, is_blank, sniff, trimmed
from dfbm.model.formatting import counted

_PREVIEW_CHARACTERS = 1 << 18
_MIN_ROWS = 12  # are read even if they are long, up to _MAX_CHARACTERS
_MAX_CHARACTERS = 1 << 21
_MAX_COMMENTS = 8  # that are kept above a line, since one of them may be the header
_MAX_HEADER_ROWS = 5
_EDGE_COLUMNS = 64  # at each side, that may hold words
_COUNTED_CELLS = 50  # of a row, to tell numbers from words
# A number with a word before or after it, such as "about 0.1", "t=0.1" or "100 ms".
_ANNOTATED_NUMBER = re.compile(
    r"(?:[a-z]{2,}\.? |[~≈<>] ?)-?\d+(?P<fraction>[.,]\d+)?|(?P<measured>t ?= ?-?[\d.,]+|"
    r"-?\d*[.,]\d+ ?[^\d\s.,].*|-?\d+ ?(?:[mµμnu]?s|secs?|seconds?|min|h|hours?|d|days?|years?))"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Head:
    """The first rows of a text table, and the layout that they show."""

    dialect: Dialect
    first_line: int  # of the data
    rows: list[list[str]]
    width: int
    padded_width: int  # the cells of the first row, with the empty ones at its end
    ragged: bool  # the rows differ in length
    counted: bool  # a line above the data counts the columns
    word_columns: frozenset[int]
    headers: list[list[str]]
    notes: tuple[str, ...]  # for the user, on the lines above the data that name no columns

    def first_cells(self, column: int) -> list[str]:
        """Return the cells of a column that are not gaps, with decimal points in the numbers."""
        cells = _filled_cells(self.rows, column, self.dialect.gaps)
        if self.dialect.decimal == "," and column not in self.word_columns:
            return [cell.replace(",", ".") for cell in cells]
        return cells


def read_head(file: TextFile, dialect: Dialect | None, gaps: tuple[str, ...] | None) -> Head:
    """Read the first lines of a file. The dialect is inferred, unless it is given.

    `gaps` are the cells that stand for a missing value. With None, every row must be complete.
    """
    with_comments = _first_lines(file)
    lines = [line for line in with_comments if not file.is_comment(line.text)]
    dialect = dialect or sniff(lines)
    dialect = replace(dialect, gaps=gaps or dialect.gaps)
    for line in lines:
        _refuse_if_too_wide(line, dialect.separator)
    padded_rows = [list(map(str.strip, dialect.split(line.text))) for line in lines]
    rows = list(map(trimmed, padded_rows))

    marks = set(dialect.gaps).difference(GAPS)
    start = _find_first_row(
        [["NA" if c in marks else c for c in r] for r in rows] if marks else rows, lines
    )
    counts_columns = gaps is not None and _counts_columns(rows[start]) and len(rows) > start + 2
    if counts_columns:
        with_comments.remove(lines[start])
        start += 1
    first = lines[start]
    padded_rows = padded_rows[start:]
    rows = rows[start:]
    ragged = gaps is not None and _is_ragged(padded_rows, rows)
    padded_width = max(map(len, padded_rows)) if ragged else len(padded_rows[0])
    width = len(rows[0]) if gaps is None else min(padded_width, max(map(len, rows)))
    header_widths = range(width, (width if gaps is None else padded_width) + 1)

    above = [line for line in with_comments if line.number < first.number]
    headers = _find_headers(file, above, dialect, header_widths, first.text)
    width = max([width, *map(len, headers.values())])
    word_columns = _find_word_columns(rows, width, (*GAPS, *marks))
    return Head(
        dialect=dialect,
        first_line=first.number,
        rows=rows,
        width=width,
        padded_width=padded_width,
        ragged=ragged,
        counted=counts_columns,
        word_columns=word_columns,
        headers=[names + [""] * (width - len(names)) for names in headers.values()],
        notes=_notes_on_lines_above(lines[:start], sorted(headers)),
    )


def _counts_columns(cells: list[str]) -> bool:
    """Return whether a row is 0, 1, 2, …, as pandas writes the header of a bare matrix."""
    return len(cells) > 2 and all(cell == str(number) for number, cell in enumerate(cells))


def _notes_on_lines_above(lines: list[Line], header_numbers: list[int]) -> tuple[str, ...]:
    notes = []
    if titles := sum(line.number not in header_numbers for line in lines):
        notes.append(f"skipped {counted(titles, 'line')} above the table")
    if len(header_numbers) > 1:
        notes.append(f"lines {header_numbers[0]} to {header_numbers[-1]} describe the columns")
    return tuple(notes)


def _first_lines(file: TextFile) -> list[Line]:
    """Return the first lines that are not blank, with the last few comments above each."""
    lines: list[Line] = []
    comments: deque[Line] = deque(maxlen=_MAX_COMMENTS)
    rows = 0
    characters = 0
    for line in file.lines():
        if is_blank(line.text):
            continue
        if file.is_comment(line.text):
            comments.append(line)
            continue
        if characters < _PREVIEW_CHARACTERS:
            lines += comments
        lines.append(line)
        rows += 1
        characters += len(line.text) + sum(len(comment.text) for comment in comments)
        comments.clear()
        for separator in ",;\t|":  # before another such line is read
            _refuse_if_too_wide(line, separator)
        limit = _PREVIEW_CHARACTERS
        if rows < _MIN_ROWS:
            limit = max(3 * len(line.text), _MAX_CHARACTERS)
        if rows >= PREVIEW_ROWS or characters > limit:
            break
    return lines


def _refuse_if_too_wide(line: Line, separator: str) -> None:
    if fault := too_wide(line.text, separator):
        raise ValueError(f"line {line.number}{fault}")


def _is_ragged(padded_rows: list[list[str]], rows: list[list[str]]) -> bool:
    """Return whether rows differ in length by design. One odd row among many is a fault."""
    odd_rows = min(_count_odd_lengths(padded_rows), _count_odd_lengths(rows))
    if len(rows) <= 4 and min(map(len, rows)) >= 8:
        return odd_rows > 0
    return odd_rows > max(1, len(rows) / 10)


def _count_odd_lengths(rows: list[list[str]]) -> int:
    return len(rows) - max(Counter(map(len, rows)).values())


def _find_first_row(rows: list[list[str]], lines: list[Line]) -> int:
    """Return the index of the first row of data, which may have a bad cell or a label."""
    # The shape of a row is its length, and how many of its first cells are numbers.
    shapes = [(len(cells), sum(map(is_numeral, cells[:_COUNTED_CELLS]))) for cells in rows]
    shape_counts = Counter(shape for shape in reversed(shapes) if shape[1])
    if not shape_counts:
        raise ValueError("holds no rows of numbers with one separator")
    usual_shape, _ = shape_counts.most_common(1)[0]
    usual = rows[len(rows) - 1 - shapes[::-1].index(usual_shape)]

    header: list[str] = []  # the last row so far that has a word over each column
    for index, cells in enumerate(rows):
        above = rows[index - 1] if index else []
        below = rows[index + 1 :]
        if cells == [""] and below and is_word(below[0][0]):
            continue  # a blank row between a title and the header
        if len(usual) == 1 and any(map(is_word, cells)) and _is_annotated_number(cells, above):
            column = next(column for column, cell in enumerate(cells) if is_word(cell))
            where = f"line {lines[index].number}, column {column + 1}"
            raise ValueError(f"{where}: {cells[column][:40]!r} is not a number")
        is_size = len(cells) <= 3 < len(usual) / 2 and all(map(str.isdecimal, cells))
        if is_size and not header and all(len(row) >= len(usual) for row in below[:_MIN_ROWS]):
            continue  # such as the first and the last year, or the counts of rows and columns
        if _names_columns(cells, usual):
            header = cells
        elif _is_like_data(cells, usual, below, is_below_header=bool(header)):
            if _is_numeric_header(cells, below):
                header = cells
            elif not _belongs_to_header(cells, usual, header, below):
                return index
    raise ValueError("holds no rows of numbers")


def _is_stamp(cell: str) -> bool:
    return is_date(cell) or is_duration(cell)


def _is_dated_like(cells: list[str], usual: list[str]) -> bool:
    """Return whether a row has a date or a time in a column where a usual row has one."""
    pairs = zip(cells[:_COUNTED_CELLS], usual, strict=False)
    return any(_is_stamp(cell) and _is_stamp(other) for cell, other in pairs)


def _names_columns(cells: list[str], usual: list[str]) -> bool:
    """Return whether a row has words where a usual row has numbers, and no number or date."""
    if any(map(is_number, cells[:_COUNTED_CELLS])) or _is_dated_like(cells, usual):
        return False
    pairs = zip(cells[:_COUNTED_CELLS], usual, strict=False)
    over_numbers = [cell for cell, other in pairs if is_numeral(other)]
    words = sum(is_word(cell) or (cell.isupper() and cell != "NA") for cell in over_numbers)  # INF
    return (
        len(cells) >= len(usual) - 1 and 2 * words >= len(over_numbers) and any(map(is_word, cells))
    )


def _is_like_data(
    cells: list[str], usual: list[str], below: list[list[str]], *, is_below_header: bool
) -> bool:
    """Return whether a row shares enough with a usual row to be data, despite any bad cells."""
    counted_cells = cells[:_COUNTED_CELLS]
    words = sum(map(is_word, counted_cells))
    numbers = list(filter(is_number, counted_cells))
    if not words:
        # Codes such as 5s, 20d and 14n give the widths and the types of the columns.
        are_codes = len(cells) > 1 and not any(is_numeral(c) or c in GAPS for c in counted_cells)
        return not (is_below_header and are_codes)
    numerals = sum(map(is_numeral, counted_cells))
    mostly_numbers = numerals > sum(map(is_numeral, usual[:_COUNTED_CELLS])) / 2
    fits = len(cells) == len(usual)
    if mostly_numbers and (numbers or is_below_header) and (fits or numerals > words):
        return True
    # A row with many gaps or words is known by a label that is like those of the other rows.
    pattern = name_pattern(usual[0]) if is_word(usual[0]) else None
    if pattern and numerals and name_pattern(cells[0]) == pattern:
        return True
    if (is_below_header or fits) and _is_dated_like(cells, usual):
        return True
    if is_below_header:  # 1 is also the unit of a ratio
        return is_number(cells[0]) or (len(cells) > 1 and any(n != "1" for n in numbers))
    return fits and is_number(cells[0]) and bool(below) and _continues(cells[0], below[0][0])


def _continues(cell: str, next_cell: str) -> bool:
    """Return whether a first cell is a value, and no name: it has a fraction, or begins a count."""
    return not cell.isdecimal() or (next_cell.isdecimal() and int(next_cell) == int(cell) + 1)


def _belongs_to_header(
    cells: list[str], usual: list[str], header: list[str], below: list[list[str]]
) -> bool:
    """Return whether a row with numbers is a title, or says something about each column."""
    if header and len(usual) > 1 and is_word(cells[0]) and not re.search(r"\d", cells[0]):
        # Such as each station's latitude over a column of dates, or each particle's number.
        is_level = len(set(header)) < len(header) and all(map(str.isdecimal, cells[1:]))
        if _is_stamp(usual[0]) or (is_level and not is_word(usual[0])):
            return True
    if header or (
        len(cells) == len(usual) and not all(c.isdecimal() for c in filter(is_number, cells))
    ):
        return False
    # A header may follow, if it is not a row in which every value has the same mark.
    return len(usual) > 1 and any(
        len(row) == len(usual) and len(set(row[1:])) > (len(row) > 2) and _names_columns(row, usual)
        for row in below[:_MAX_HEADER_ROWS]
    )


def _is_annotated_number(cells: list[str], above: list[str]) -> bool:
    """Return whether a line of a single column is a value with a word, such as "0.5 s"."""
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


def _find_headers(
    file: TextFile, above: list[Line], dialect: Dialect, widths: range, first_row: str
) -> dict[int, list[str]]:
    """Return the lines above the data that name the columns, by their numbers.

    `widths` are the lengths that fit. The last line to be returned has a name for every column.
    """
    complete: dict[int, list[str]] = {}
    partial: dict[int, list[str]] = {}  # such as some units, or the name of pandas' index
    width = widths.start
    for line, following in zip_longest(above, above[1:]):
        padded_names = list(map(str.strip, dialect.split(line.text.lstrip("#%"))))
        names = trimmed(padded_names)
        has_numbers = any(map(is_number, names))
        below = [] if following is None else dialect.split(following.text)
        # A row over repeated names, such as x, y, x, y, names their groups.
        is_level = len(padded_names) >= width > len(set(below)) > 1 and not file.is_comment(
            line.text
        )
        if is_level and len(set(filter(None, names[1:]))) > 1:
            complete[line.number] = _with_merged_cells_filled(padded_names[: widths.stop - 1])
        elif len(names) in widths:
            upper = next(reversed(complete.values()), [])
            if has_numbers and upper and is_word(names[0]) and not is_time_name(names[0]):
                # Numbers may tell repeated names apart. Others, such as latitudes, name nothing.
                is_header = len(set(upper)) < len(upper)
            elif all(map(is_number, names)) and file.is_comment(line.text):
                is_header = following is None and _could_be_labels(names)
            else:
                is_header = following is None or not has_numbers
            if is_header:
                complete[line.number] = names
        elif len(names) == width - 1 and line.text.startswith('"') and first_row.startswith('"'):
            complete[line.number] = ["", *names]  # R's write.table does not name its row names
        elif complete and len(names) < width <= len(padded_names) and not has_numbers:
            partial[line.number] = names
        elif following is None and len(names) > 1 and dialect.separator != " ":
            fits_with_padding = len(names) == first_row.count(dialect.separator) + 1
            if (fits_with_padding or any(map(is_time_name, names))) and not file.is_comment(
                line.text
            ):
                raise ValueError(
                    f"line {line.number} names {len(names)} columns, but the next row has "
                    f"{width} values"
                )
    rows = list(complete.items())
    return dict([*rows[:-1], *partial.items(), *rows[-1:]])


def _with_merged_cells_filled(names: list[str]) -> list[str]:
    """Repeat each name over the empty cells to its right, as a spreadsheet shows it."""
    filled = names[:1]
    for name in names[1:]:
        filled.append(name or filled[-1])
    return filled


def _find_word_columns(rows: list[list[str]], width: int, gaps: tuple[str, ...]) -> frozenset[int]:
    """Return the columns that hold mostly words and hardly a number, unless all columns do."""
    columns: set[int] = set()
    for column in edge_columns(width, _EDGE_COLUMNS):
        # In a single row, only the leading words are labels. A later one is a fault.
        if are_words(_filled_cells(rows, column, gaps)) and (
            len(rows) > 1 or len(columns) == column
        ):
            columns.add(column)
    return frozenset(columns if len(columns) < width else ())


def _filled_cells(rows: list[list[str]], column: int, gaps: tuple[str, ...]) -> list[str]:
    return [row[column] for row in rows if column < len(row) and row[column] not in gaps]
