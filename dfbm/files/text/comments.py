"""Tell rows whose names begin with # or % from rows that were commented out."""

import re
from collections import Counter, defaultdict

from dfbm.files.dates import is_date
from dfbm.files.numerals import is_number
from dfbm.files.recognition import name_pattern
from dfbm.files.text.dialect import TextFile, is_blank, is_marked_row

_MARKED_LINE = re.compile(rb"(?<![^\r\n])[#%][^\s#%][^\r\n]{0,200}")
_SEPARATORS = re.compile(r"[\s,;|]+")
_COMPARED_CHARACTERS = 2000
_COMPARED_CELLS = 8  # a row has as many cells as the others, if it has fewer than these


def has_marked_names(file: TextFile) -> bool:
    """Return whether some lines that begin as comments do are rows, with names such as #1.

    They are comments if their names, without the mark, are those of other rows, or go with those as
    one time or value does with the next. Refuse what may be a whole path that was commented out.
    """
    starts = (start for block in file.blocks() for start in _marked_lines(block))
    if not file.may_contain("#%") or not any(is_marked_row(file.decode(s)) for s in starts):
        return False
    marked, plain, has_header = _count_names(file)
    new = {name: rows for name, rows in marked.items() if name not in plain and not is_date(name)}
    if not new or (marked.total() == 1 and not has_header):  # a single one may be the header
        return False
    if not plain:
        return True
    are_single_rows = max(new.values()) == 1
    if are_single_rows and all(map(is_number, plain)):
        return False
    patterns = set(map(name_pattern, [*new, *plain]))
    if len(patterns) > 1 or None in patterns:
        return True
    if not are_single_rows:
        raise ValueError(
            f"the rows of {max(new, key=new.__getitem__)[:40]!r} begin as comments do, but have "
            "the cells of data; if they are data, quote their names, and if not, put a space after "
            "the mark"
        )
    return False


def _count_names(file: TextFile) -> tuple[Counter[str], Counter[str], bool]:
    """Count the first cells of the marked and of the plain rows. Also say if a header leads."""
    marked: defaultdict[int, Counter[str]] = defaultdict(Counter)  # by the count of cells
    plain: defaultdict[int, Counter[str]] = defaultdict(Counter)
    has_header = False
    for line in file.lines():
        text = line.text[:_COMPARED_CHARACTERS]
        cells = _SEPARATORS.split(text.strip(), _COMPARED_CELLS)
        if is_marked_row(text):
            marked[len(cells)][cells[0].lstrip("#%")] += 1
        elif is_blank(text) or file.is_comment(text):
            continue
        elif any(map(is_number, cells)):
            plain[len(cells)][cells[0].strip('"')] += 1
        elif not marked and not plain:
            has_header = True
    rows = plain or marked
    usual_length = max(rows, key=lambda length: rows[length].total())
    return marked[usual_length], plain[usual_length], has_header


def _marked_lines(block: bytes) -> list[bytes]:
    """Return the start of each line that has # or % right before some other character."""
    if b"#" not in block and b"%" not in block:  # the quickest search comes first
        return []
    line_starts = (b"\n#", b"\n%", b"\r#", b"\r%")
    if block[:1] in b"#%" or any(start in block for start in line_starts):
        return _MARKED_LINE.findall(block)
    return []
