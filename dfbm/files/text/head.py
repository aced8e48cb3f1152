"""What the first lines of a text file show: its dialect, titles, headers and columns of words.

The difficulty is to tell where the data begin. A header may consist of numbers, as pandas writes
it, and a row of data may have a label or a mistyped cell, which must be reported and not skipped.
"""

import re
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from dfbm.files.dates import is_date
from dfbm.files.recognition import is_hurst_name, is_increasing, is_time_name
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import PREVIEW_ROWS, edge_columns
from dfbm.files.text.cells import too_wide
from dfbm.files.text.dialect import (
    GAPS,
    Dialect,
    Line,
    TextFile,
    is_blank,
    is_comment,
    is_numeral,
    is_word,
    sniff,
    trimmed,
)

_PREVIEW_CHARACTERS = 1 << 18
_MIN_ROWS = 12  # are read even if they are long, up to _MAX_CHARACTERS
_MAX_CHARACTERS = 1 << 21
_MAX_COMMENTS = 8  # that are kept above a line, since one of them may be the header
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
    word_columns: frozenset[int]
    headers: list[list[str]]
    title_lines: int  # lines above the data that are neither headers nor comments

    def first_cells(self, column: int) -> list[str]:
        """Return the cells of a column that are not gaps, with decimal points in the numbers."""
        cells = _filled_cells(self.rows, column)
        if self.dialect.decimal == "," and column not in self.word_columns:
            return [cell.replace(",", ".") for cell in cells]
        return cells


def read_head(file: TextFile, dialect: Dialect | None, *, allow_gaps: bool) -> Head:
    """Read the first lines of a file. The dialect is inferred, unless it is given."""
    with_comments = _first_lines(file)
    lines = [line for line in with_comments if not is_comment(line.text)]
    dialect = dialect or sniff(lines)
    for line in lines:
        _refuse_if_too_wide(line, dialect.separator)
    padded_rows = [list(map(str.strip, dialect.split(line.text))) for line in lines]
    rows = list(map(trimmed, padded_rows))

    start = _find_first_row(rows, lines)
    first = lines[start]
    padded_rows = padded_rows[start:]
    rows = rows[start:]
    ragged = allow_gaps and _is_ragged(padded_rows, rows)
    padded_width = max(map(len, padded_rows)) if ragged else len(padded_rows[0])
    if allow_gaps:
        width = min(padded_width, max(map(len, rows)))
        header_widths = range(width, padded_width + 1)
    else:
        width = len(rows[0])
        header_widths = range(width, width + 1)

    above = [line for line in with_comments if line.number < first.number]
    headers = _find_headers(above, dialect, header_widths, first.text)
    width = max([width, *map(len, headers)])
    return Head(
        dialect=dialect,
        first_line=first.number,
        rows=rows,
        width=width,
        padded_width=padded_width,
        ragged=ragged,
        word_columns=_find_word_columns(rows, width),
        headers=[names + [""] * (width - len(names)) for names in headers],
        title_lines=max(0, start - len(headers)),
    )


def _first_lines(file: TextFile) -> list[Line]:
    """Return the first lines that are not blank, with the last few comments above each."""
    lines: list[Line] = []
    comments: deque[Line] = deque(maxlen=_MAX_COMMENTS)
    rows = 0
    characters = 0
    for line in file.lines():
        if is_blank(line.text):
            continue
        if is_comment(line.text):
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
    usual_width, usual_numbers = usual_shape
    label_pattern = roles.name_pattern(rows[shapes.index(usual_shape)][0])

    for index, (cells, (width, numbers)) in enumerate(zip(rows, shapes, strict=True)):
        above = rows[index - 1] if index else []
        words = sum(map(is_word, cells[:_COUNTED_CELLS]))
        if cells == [""] and index + 1 < len(rows) and is_word(rows[index + 1][0]):
            continue  # a blank row between a title and the header
        if usual_width == 1 and words and _is_annotated_number(cells, above):
            column = next(column for column, cell in enumerate(cells) if is_word(cell))
            where = f"line {lines[index].number}, column {column + 1}"
            raise ValueError(f"{where}: {cells[column][:40]!r} is not a number")
        mostly_numbers = numbers > usual_numbers / 2 and (width == usual_width or numbers > words)
        # A row with many gaps is known by its label, which is like those of the other rows.
        dated_below_header = len(above) >= usual_width > 1 and is_date(cells[0])
        labelled = (
            is_word(cells[0]) and label_pattern and roles.name_pattern(cells[0]) == label_pattern
        )
        if not words or mostly_numbers or (labelled and (numbers or dated_below_header)):
            return index + 1 if _is_numeric_header(cells, rows[index + 1 :]) else index
    raise ValueError("holds no rows of numbers")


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
    pattern = roles.name_pattern(cells[0])
    if is_word(cells[0]) and pattern is not None and pattern == roles.name_pattern(next_row[0]):
        return False  # a row that is labelled like the next one
    if is_date(next_row[0]):
        return not is_date(cells[0])
    if all(cells[:corner]) and all(map(is_word, next_row[:corner])):
        # This is one labelled row among others, unless its label says what their labels are.
        return roles.matches(cells[:1], roles.PATH) and _could_be_labels(names)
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
    above: list[Line], dialect: Dialect, widths: range, first_row: str
) -> list[list[str]]:
    """Return the lines above the data that name each column. `widths` are the lengths that fit."""
    headers = []
    width = widths.start
    for number, text in above:
        padded_names = list(map(str.strip, dialect.split(text.lstrip("#%"))))
        names = trimmed(padded_names)
        is_nearest = number == above[-1].number
        if len(names) in widths:
            if is_nearest or not any(map(is_numeral, names)):
                headers.append(names)
        elif len(names) == width - 1 and text.startswith('"') and first_row.startswith('"'):
            headers.append(["", *names])  # R's write.table does not name its row names
        elif (
            headers and len(names) < width <= len(padded_names) and not any(map(is_numeral, names))
        ):
            headers.insert(len(headers) - 1, names)  # some units, or the name of pandas' index
        elif is_nearest and len(names) > 1 and dialect.separator != " " and not is_comment(text):
            fits_with_padding = len(names) == first_row.count(dialect.separator) + 1
            if fits_with_padding or any(map(is_time_name, names)):
                raise ValueError(
                    f"line {number} names {len(names)} columns, but the next row has {width} values"
                )
    return headers


def _find_word_columns(rows: list[list[str]], width: int) -> frozenset[int]:
    """Return the columns that hold mostly words and hardly a number, unless all columns do."""
    columns: set[int] = set()
    for column in edge_columns(width, _EDGE_COLUMNS):
        cells = _filled_cells(rows, column)
        if len(cells) > 40 and all(map(is_numeral, cells[:: len(cells) // 8])):
            continue  # a sample of the cells settles the usual case
        mostly_words = 2 * sum(map(is_word, cells)) > len(cells)
        if not mostly_words or 10 * sum(map(is_numeral, cells)) > len(cells):
            continue
        # In a single row, only the leading words are labels. A later one is a fault.
        if len(rows) > 1 or len(columns) == column:
            columns.add(column)
    return frozenset(columns if len(columns) < width else ())


def _filled_cells(rows: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in rows if column < len(row) and row[column] not in GAPS]
