"""Times in the names of a table's columns."""

import re
from collections.abc import Sequence

import numpy as np

from dfbm.files.dates import Times, days_of, is_date
from dfbm.files.hints import Hints
from dfbm.files.recognition import is_counter, is_whole
from dfbm.files.tables.sheet import Sheet, tidy_labels

_AROUND = re.compile(r"^(?:time|t|x)\s*[=_]?\s*|(?<=\d) ?(?:m?s|sec)$", re.IGNORECASE)
_NUMBER = re.compile(r"(?:(?:time|t) ?= ?)?[-+]?[\d.,]+(?:e[-+]?\d+)?", re.IGNORECASE)


def timed_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Those named by a number or a date, if only a few at the edges are named otherwise."""
    header, edges = sheet.headers[-1], {*sheet.edges}
    others = {
        c for c in edges & {*columns} if not (_NUMBER.fullmatch(header[c]) or is_date(header[c]))
    }
    timed = [column for column in columns if column not in others]
    few = len(others) <= 16 and (len(timed) > len(others) or header[:2] == ["H", "sample"])
    return timed if few else []


def header_times(sheet: Sheet, columns: Sequence[int], hints: Hints) -> Times | None:
    """Read names such as 0.25, t=0.25, R's X0.25 or dates. Names 0, 1, 2 or t1, t2 only count."""
    for header in reversed(sheet.headers):
        names = [header[column] for column in columns]
        if len(names) > 1 and is_date(names[0]) and all(map(is_date, names)):
            labels = tidy_labels(np.arange(len(names)), names)
            return None if hints.timed else days_of(labels, hints.date_format)
        if not _NUMBER.fullmatch(_AROUND.sub("", names[0])):
            continue
        bare = [_AROUND.sub("", name) for name in names]
        try:
            times = np.array([name.replace(",", ".") for name in bare], dtype=float)
        except ValueError:
            continue
        counts = is_counter(times) if bare == names else is_whole(times)
        # A header that dfbm wrote has its H before it, and a point in every time.
        if "=" in names[0] or not counts or (header[0] in ("H", "sample") and "." in names[0]):
            return Times(times, dated=False)
    return None
