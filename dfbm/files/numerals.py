"""How a cell of text spells a number or a gap, in a file or in a DataFrame.

Where a number could be read in two ways, as 1,234 can, it is refused.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

# The cells that stand for a missing value. TrackMate writes ø for a spot that has no track.
GAPS = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "none", "<NA>", "\\N", ".", "ø")

THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|#+\s*(?=[,;\t]|$))")

_PLAIN_NUMBER = re.compile(r"-?[0-9]+[.,]?[0-9]*")  # the usual cell, which is quick to match
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eEdD][-+−]?\d+)?")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)|NA", re.IGNORECASE)
_MISSING = re.compile(r"n/a|n\.a\.|null|none|missing|<na>|\\N|\.|ø", re.IGNORECASE)
_WORD = re.compile(
    r"^[^\W\d]|^[#%]|[^\W\d]{2}|^\D+$"  # a first letter or mark, two letters in a row, or no digit
    r"|^\d+[-/.]\d+[-/.]\d+(?:\s|T|$)|^\d+:\d\d"  # a date, or a time of day
    r"|^\d{4}(?:-\d\d|-?[QMW]\d+(?:-\d)?)$|^\d{8}[ T]\d\d(?::|\d{4}$)"  # a period; 20240131 16:00
)
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: near one, or over a thousand?
_CURRENCY = re.compile(r"^([-+−]?)[$€£¥] ?(?=[-.,\d])|(?<=\d)\s?[$€£¥]$")
_TO_ASCII = str.maketrans("−dD", "-ee")  # the typographic minus, and Fortran's exponent
_SNIFFED_MARKS = 500  # cells that show the decimal mark


class BadCellError(ValueError):
    """A cell or a line that cannot be parsed. The message says where it is."""


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in digits, whichever the decimal mark."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return True
    cell = _without_currency(cell)
    return bool(_NUMERAL.fullmatch(cell)) and not is_word(cell)


def is_numeral(cell: str) -> bool:
    """Return whether a cell is a number, or a word such as NaN or Inf that stands for one."""
    return is_number(cell) or bool(_NOT_FINITE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Return whether a cell is a name or a date, rather than a number, a typing error or a gap."""
    if _PLAIN_NUMBER.fullmatch(cell) or not _WORD.search(cell):
        return False
    return not any(form.fullmatch(cell) for form in (_NOT_FINITE, _MISSING, SPREADSHEET_ERROR))


def are_words(cells: Sequence[str]) -> bool:
    """Return whether the filled cells of a column are mostly words, and hardly ever a number."""
    if len(cells) > 40 and all(map(is_number, cells[:: len(cells) // 8])):
        return False  # a sample settles the usual case
    others = [cell for cell in cells if not _NOT_FINITE.fullmatch(cell)]
    if not others:
        return set(cells) == {"INF"}  # a ticker
    return 2 * sum(map(is_word, others)) > len(others) >= 10 * sum(map(is_number, others))


def decimal_mark(cells: Iterable[tuple[str, str]], *, point_may_group: bool) -> str:
    """Return the decimal mark of most cells, each of which comes with words for its place.

    Refuse cells that are all like 1,234; or with `point_may_group`, like 1.234.
    """
    votes: Counter[str] = Counter()
    first_ambiguity = None
    for place, cell in cells:
        if votes.total() > _SNIFFED_MARKS:
            break
        cell = _without_currency(cell)
        marks = re.findall("[.,]", cell) if is_number(cell) else []
        if _AMBIGUOUS.fullmatch(cell):
            if first_ambiguity is None and (marks == [","] or point_may_group):
                first_ambiguity = f"{place}: {_ambiguous_mark_message(cell)}"
        elif marks and marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
    if first_ambiguity and not votes:
        raise ValueError(first_ambiguity)
    return "," if votes[","] > votes["."] else "."


def parse_plain_numbers(cells: list[str], decimal: str) -> list[float] | None:
    """Parse many cells quickly. Return None if some need `parse_number`."""
    joined = "\n".join(cells)
    # Python's own `float` takes 1_0, and a point that is not the decimal mark.
    if "_" not in joined and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            return list(
                map(float, cells if decimal == "." else joined.replace(",", ".").split("\n"))
            )
    return None


def parse_number(cell: str, decimal: str, gaps: Sequence[str]) -> float:
    """Parse a cell that may have a currency, thousands separators or Fortran's exponent."""
    cell = cell.strip()
    if cell in gaps:
        return math.nan
    if not cell:
        raise ValueError("the cell is empty")
    if _NOT_FINITE.fullmatch(cell):
        return math.nan if cell.upper() == "NA" else float(cell)
    text = _without_currency(cell).translate(_TO_ASCII)
    other_mark = "," if decimal == "." else "."
    if other_mark in text and _AMBIGUOUS.fullmatch(text):
        raise ValueError(_ambiguous_mark_message(cell))
    grouped = THOUSANDS.fullmatch(text)
    if grouped and grouped[1] != decimal:
        text = text.replace(grouped[1], "")
    if _NUMERAL.fullmatch(text):
        if other_mark in text:
            raise ValueError(f"{cell!r} does not fit the decimal mark {decimal!r}")
        with suppress(ValueError):
            return float(text.replace(",", "."))
    message = f"{cell[:40]!r} is not a number"
    if "" in gaps and not re.search(r"\d", cell):
        message += f"; if it marks a missing value, give --missing={cell[:40]!r}"
    raise ValueError(message)


def _without_currency(cell: str) -> str:
    return _CURRENCY.sub(r"\1", cell)


def _ambiguous_mark_message(cell: str) -> str:
    return (
        f"{cell!r} may have a decimal mark or a thousands separator; "
        "write decimal points and no thousands separators"
    )
