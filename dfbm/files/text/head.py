"""What the first lines of a text file show: its dialect, titles, headers and columns of words."""

import re
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from dfbm.files.dates import is_date
from dfbm.files.recognition import is_increasing, is_time_name
from dfbm.files.tables import roles
from dfbm.files.text.cells import too_wide
from dfbm.files.text.dialect import (
    GAPS,
    Dialect,
    Line,
    Text,
    is_blank,
    is_comment,
    is_numeral,
    is_word,
    sniff,
    trimmed,
)

_HEAD_LINES = 200
_HEAD_CHARACTERS = 1 << 18
_LEAST_LINES = 12  # that are read even if they are long, up to _MOST_CHARACTERS
_MOST_CHARACTERS = 1 << 21
_EDGE = 64  # columns at each side that may hold words
_ANNOTATED = re.compile(
    r"(?:[a-z]{2,}\.? |[~≈<>] ?)-?\d+(?P<fraction>[.,]\d+)?|(?P<measured>t ?= ?-?[\d.,]+|"
    r"-?\d*[.,]\d+ ?[^\d\s.,].*|-?\d+ ?(?:[mµμnu]?s|secs?|seconds?|min|h|hours?|d|days?|years?))"
)


@dataclass(frozen=True, eq=False)
class Head:
    dialect: Dialect
    first_line: int  # of the data
    rows: list[list[str]]
    width: int
    cells: int  # of the first row, with the empty ones at its end
    ragged: bool
    words: frozenset[int]
    headers: list[list[str]]
    titles: int  # lines above the data that are neither headers nor comments

    def column(self, column: int) -> list[str]:
        cells = [row[column] for row in self.rows if column < len(row)]
        marked = self.dialect.decimal == "," and column not in self.words
        return [cell.replace(",", ".") if marked else cell for cell in cells if cell not in GAPS]


def head_of(text: Text, dialect: Dialect | None, gaps: bool) -> Head:
    head = _first_lines(text)
    lines = [line for line in head if not is_comment(line[1])]
    dialect = dialect or sniff(lines)
    for number, line in lines:
        if fault := too_wide(line, dialect.separator):
            raise ValueError(f"line {number}{fault}")
    raw = [list(map(str.strip, dialect.cells(line))) for _, line in lines]
    start = _first_row([(n, trimmed(cells)) for (n, _), cells in zip(lines, raw, strict=True)])
    (first_line, first), raw = lines[start], raw[start:]
    rows, cells = list(map(trimmed, raw)), len(raw[0])
    ragged = gaps and _is_ragged(raw, rows)
    cells = max(map(len, raw)) if ragged else cells
    width = min(cells, max(map(len, rows))) if gaps else len(rows[0])
    above = [line for line in head if line[0] < first_line]
    headers = _headers(above, dialect, range(width, cells + 1 if gaps else width + 1), first)
    width = max([width, *map(len, headers)])
    headers = [names + [""] * (width - len(names)) for names in headers]
    titles = max(0, start - len(headers))
    words = _word_columns(rows, width)
    return Head(dialect, first_line, rows, width, cells, ragged, words, headers, titles)


def _first_lines(text: Text) -> list[Line]:
    """Those that are not blank, with the last of the comments above each."""
    head: list[Line] = []
    comments: deque[Line] = deque(maxlen=8)
    rows = characters = 0
    for number, line in text.lines():
        if is_blank(line):
            continue
        if is_comment(line):
            comments.append((number, line))
            continue
        head += [*comments, (number, line)] if characters < _HEAD_CHARACTERS else [(number, line)]
        rows, characters = rows + 1, characters + len(line) + sum(len(c) for _, c in comments)
        comments.clear()
        for separator in ",;\t|":  # before another such line is read
            if fault := too_wide(line, separator):
                raise ValueError(f"line {number}{fault}")
        enough = _HEAD_CHARACTERS if rows >= _LEAST_LINES else max(3 * len(line), _MOST_CHARACTERS)
        if rows >= _HEAD_LINES or characters > enough:
            break
    return head


def _is_ragged(raw: list[list[str]], rows: list[list[str]]) -> bool:
    """Whether rows differ in length by design. An odd one among many is a fault."""
    odd = min(len(each) - max(Counter(map(len, each)).values()) for each in (raw, rows))
    if len(rows) <= 4 and min(map(len, rows)) >= 8:
        return odd > 0
    return odd > max(1, len(rows) / 10)


def _first_row(lines: list[tuple[int, list[str]]]) -> int:
    """Skip titles and headers, but not a row of data with a bad cell: that must be reported."""
    rows = [cells for _, cells in lines]
    shapes = [(len(cells), sum(map(is_numeral, cells[:50]))) for cells in rows]
    usual = Counter(shape for shape in reversed(shapes) if shape[1]).most_common(1)
    if not usual:
        raise ValueError("holds no rows of numbers with one separator")
    width, numbers = usual[0][0]
    label = roles.stem(rows[shapes.index(usual[0][0])][0])
    for index, (cells, (_, count)) in enumerate(zip(rows, shapes, strict=True)):
        words = sum(map(is_word, cells[:50]))
        if cells == [""] and index + 1 < len(rows) and is_word(rows[index + 1][0]):
            continue  # a blank row between a title and the header
        if width == 1 and words and _is_annotated(cells, rows[index - 1] if index else [""]):
            column = next(place for place, cell in enumerate(cells) if is_word(cell))
            where = f"line {lines[index][0]}, column {column + 1}"
            raise ValueError(f"{where}: {cells[column][:40]!r} is not a number")
        filled = count or (index and len(rows[index - 1]) >= width > 1 and is_date(cells[0]))
        sparse = filled and label and is_word(cells[0]) and roles.stem(cells[0]) == label
        full = count > numbers / 2 and (len(cells) == width or count > words)
        if not words or full or sparse:
            return index + _is_header(cells, rows[index + 1 :])
    raise ValueError("holds no rows of numbers")


def _is_annotated(cells: list[str], above: list[str]) -> bool:
    """Whether a line of a single column is a value with a word, like "0.5 s", and not a title."""
    match = _ANNOTATED.fullmatch(" ".join(cells[:20])[:200])
    return bool(match and (match["fraction"] or match["measured"] or is_time_name(" ".join(above))))


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers names the columns, as pandas writes it."""
    if not below:
        return False
    if cells == ["0"]:
        return below[0] == ["0.0"]
    if _names_a_role(cells, below[0]):
        return True
    corner = next((index for index, cell in enumerate(cells) if cell and not is_word(cell)), 0)
    if not corner or len(set(cells[corner:])) < len(cells) - corner:
        return False
    if is_word(cells[0]) and roles.stem(cells[0]) == (roles.stem(below[0][0]) or ""):
        return False  # a row that begins with a gap
    if is_date(below[0][0]):
        return not is_date(cells[0])
    if all(cells[:corner]) and all(map(is_word, below[0][:corner])):
        # One labelled row among others, unless its label says what the others' are.
        return roles.has(cells[:1], roles.PATH) and _could_label(cells[corner:])
    if cells[corner:] == [str(number) for number in range(len(cells) - corner)] and cells[2:]:
        return True
    index = [row[0] for row in below if not roles.TOTAL.fullmatch(row[0])] or ["total"]
    return _could_label(cells[corner:]) and (is_word(index[0]) or _could_label(index))


def _names_a_role(cells: list[str], below: list[str]) -> bool:
    """Whether a word such as H or Total stands over a number, among numbers that could be names."""
    edges = {*range(len(cells))[:_EDGE], *range(len(cells))[-_EDGE:]}
    words = {column for column in edges if not is_numeral(cells[column])}
    names = [cells[c] for c in words if c < len(below) and not is_word(below[c])]
    usual = roles.has(names, roles.TIME + roles.PATH) or roles.is_hurst(names)
    if not (usual or any(map(roles.TOTAL.fullmatch, names))) or len(words) == len(cells):
        return False
    numbers = [cell for column, cell in enumerate(cells) if column not in words]
    return len(set(numbers)) == len(numbers) and _could_label(numbers)


def _could_label(cells: list[str]) -> bool:
    try:
        values = np.array([cell.replace(",", ".") for cell in cells], dtype=float)
    except ValueError:
        return False
    return is_increasing(values) or all(map(str.isdigit, cells))


def _word_columns(rows: list[list[str]], width: int) -> frozenset[int]:
    found: set[int] = set()
    for column in sorted({*range(width)[:_EDGE], *range(width)[-_EDGE:]}):
        cells = [row[column] for row in rows if column < len(row) and row[column] not in GAPS]
        if len(cells) > 40 and all(map(is_numeral, cells[:: len(cells) // 8])):
            continue
        wordy = 2 * sum(map(is_word, cells)) > len(cells) >= 10 * sum(map(is_numeral, cells))
        if wordy and (len(rows) > 1 or len(found) == column):
            found.add(column)
    return frozenset(found if len(found) < width else ())


def _headers(above: list[Line], dialect: Dialect, widths: range, first: str) -> list[list[str]]:
    """Pick the lines above the data that have a name for each column."""
    headers, width = [], widths.start
    for number, text in above:
        every = list(map(str.strip, dialect.cells(text.lstrip("#%"))))
        names, nearest = trimmed(every), number == above[-1][0]
        if len(names) in widths:
            if nearest or not any(map(is_numeral, names)):
                headers.append(names)
        elif len(names) == width - 1 and text.startswith('"') and first.startswith('"'):
            headers.append(["", *names])  # R's write.table does not name its row names
        elif headers and len(names) < width <= len(every) and not any(map(is_numeral, names)):
            headers.insert(len(headers) - 1, names)  # some units, or the name of pandas' index
        elif nearest and len(names) > 1 and dialect.separator != " " and not is_comment(text):
            padded = len(names) == first.count(dialect.separator) + 1
            if padded or any(map(is_time_name, names)):
                raise ValueError(
                    f"line {number} names {len(names)} columns, but the next row has {width} values"
                )
    return headers
