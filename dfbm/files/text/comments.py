"""Tell rows whose names begin with # or % from rows that were commented out."""

import re
from collections import Counter

from dfbm.files.dates import is_date
from dfbm.files.numerals import is_number
from dfbm.files.recognition import name_pattern
from dfbm.files.text.dialect import MARKED_ROW, TextFile, is_blank, is_marked_row

_MARKED_LINE = re.compile(rb"(?<![^\r\n])[#%][^\s#%][^\r\n]{0,200}")
_SEPARATORS = re.compile(r"[\s,;|]+")
_COMPARED_CELLS = 8  # a row has as many cells as the others, if it has fewer than these


def has_marked_names(file: TextFile) -> bool:
    """Return whether some lines that begin as comments do are rows, with names such as #1.

    They are comments if their names, without the mark, are those of other rows, or continue them as
    times or values do. Refuse lines that may be a whole path which was commented out.
    """
    starts = (
        file.decode(start)
        for block in file.blocks()
        if b"#" in block or b"%" in block
        for start in _marked_lines(block)
    )
    if not any(map(is_marked_row, starts)):
        return False

    marked: Counter[tuple[str, int]] = Counter()
    plain: Counter[tuple[str, int]] = Counter()
    has_header = False
    for _, text in file.lines():
        cells = _SEPARATORS.split(text[:2000].strip(), _COMPARED_CELLS)
        if is_marked_row(text) and (match := MARKED_ROW.match(text[:2000])):
            marked[match["name"], len(cells)] += 1
        elif not is_blank(text) and not file.is_comment(text):
            if any(map(is_number, cells)):
                plain[cells[0].strip('"'), len(cells)] += 1
            else:
                has_header = has_header or not (marked or plain)
    lengths = Counter(length for _, length in (plain or marked).elements())
    ((length, _),) = lengths.most_common(1)
    plain_names = {name: count for (name, cells), count in plain.items() if cells == length}
    marked_names = {name: count for (name, cells), count in marked.items() if cells == length}
    new_names = [name for name in marked_names if name not in plain_names and not is_date(name)]
    if not new_names or (sum(marked_names.values()) < 2 and not has_header):  # perhaps a header
        return False
    patterns = {name_pattern(name) for name in [*new_names, *plain_names]}
    if not plain_names or len(patterns) > 1 or None in patterns:
        return not (
            plain_names and all(map(is_number, plain_names)) and max(marked_names.values()) < 2
        )
    if min(marked_names[name] for name in new_names) > 1:
        raise ValueError(
            f"the rows of {new_names[0][:40]!r} begin as comments do, but have the cells of data; "
            "if they are data, quote their names, and if not, put a space after the mark"
        )
    return False


def _marked_lines(block: bytes) -> list[bytes]:
    """Return the start of each line that has # or % right before some other character."""
    if block[:1] in b"#%" or any(pair in block for pair in (b"\n#", b"\n%", b"\r#", b"\r%")):
        return _MARKED_LINE.findall(block)
    return []
