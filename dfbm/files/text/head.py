"""What the first lines of a text file show: its dialect, its width and its columns of words."""

from collections import Counter, deque
from dataclasses import dataclass, replace

from dfbm.files.numerals import GAPS, are_words
from dfbm.files.tables.sheet import PREVIEW_ROWS, edge_columns
from dfbm.files.text.cells import too_wide
from dfbm.files.text.dialect import Dialect, Line, TextFile, is_blank, sniff, trimmed
from dfbm.files.text.headers import find_first_row, find_headers
from dfbm.model.formatting import counted

_PREVIEW_CHARACTERS = 1 << 18
_MIN_ROWS = 12  # are read even if they are long, up to _MAX_CHARACTERS
_MAX_CHARACTERS = 1 << 21
_MAX_COMMENTS = 8  # that are kept above a line, since one of them may be the header
_EDGE_COLUMNS = 64  # at each side, that may hold words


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
        cells = _filled_cells(self.rows, column)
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
    if marks:
        rows = [["NA" if cell in marks else cell for cell in row] for row in rows]
    start = find_first_row(rows, lines)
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
    headers = find_headers(file, above, dialect, header_widths, first.text)
    width = max([width, *map(len, headers.values())])
    return Head(
        dialect=dialect,
        first_line=first.number,
        rows=rows,
        width=width,
        padded_width=padded_width,
        ragged=ragged,
        counted=counts_columns,
        word_columns=_find_word_columns(rows, width),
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


def _find_word_columns(rows: list[list[str]], width: int) -> frozenset[int]:
    """Return the columns that hold mostly words and hardly a number, unless all columns do."""
    columns: set[int] = set()
    for column in edge_columns(width, _EDGE_COLUMNS):
        # In a single row, only the leading words are labels. A later one is a fault.
        may_be_labels = len(rows) > 1 or len(columns) == column
        if may_be_labels and are_words(_filled_cells(rows, column)):
            columns.add(column)
    return frozenset(columns if len(columns) < width else ())


def _filled_cells(rows: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in rows if column < len(row) and row[column] not in GAPS]
