"""The column that gives a table's times, or the few that do so together."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dfbm.files.dates import Origin, ReadOrigin, Times, days_of, elapsed, is_date, is_duration
from dfbm.files.options import Hints
from dfbm.files.recognition import is_counter, is_time_name, is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet, Table, tidy_labels
from dfbm.model import Array

_PARTS = "year", "month", "day", "hour", "minute", "second"
_PACKED = re.compile(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")


def _holds(sheet: Sheet, column: int, *tests: object) -> bool:
    cells = sheet.peek(column) if column in sheet.words else []
    return any(2 * sum(map(test, cells)) > len(cells) for test in tests if callable(test))


def time_columns(sheet: Sheet) -> dict[int, int]:
    """Each that may hold times, with its rank."""
    named = {c: roles.rank(sheet.names(c), roles.TIME) for c in sheet.edges}
    ranks = {c: rank for c, rank in named.items() if rank is not None and c not in sheet.words}
    for column in sheet.words:
        if _holds(sheet, column, is_date, is_duration) or named.get(column) in (1, 3):
            ranks[column] = 1
    if 0 not in ranks and _are_packed_dates(sheet):
        ranks[0] = 1
    return ranks


def _are_packed_dates(sheet: Sheet) -> bool:
    """Whether the first column, which has no usual name, holds days such as 20240131."""
    cells = sheet.peek(0)
    named = roles.has(sheet.names(0), roles.PATH + roles.VALUE + roles.QUANTITY)
    return len({*cells}) > 4 and not named and all(map(_PACKED.fullmatch, cells))


def find_clock(sheet: Sheet, hints: Hints) -> list[int]:
    if hints.time_column is not None:
        wanted = hints.time_column.lower() != "none"
        return sheet.find("--time-column", hints.time_column) if wanted else []
    if parts := _calendar_parts(sheet):
        return parts
    ranks = time_columns(sheet)
    if len(same := [c for c in ranks if c not in sheet.words and is_time_name(sheet.name(c))]) > 1:
        raise ValueError(
            f"{len(same)} columns are named as times; give --time-column, one of: "
            + sheet.titles(same)
        )
    days = [c for c in sorted(ranks) if _holds(sheet, c, is_date)]
    hours = [c for c in sorted(ranks) if _holds(sheet, c, is_duration)]
    if days and hours and ":" not in sheet.peek(days[0])[0] and 0 not in ranks.values():
        return [days[0], hours[0]]
    # A column that does not vary may be the day on which all the paths were recorded.
    return sorted(ranks, key=lambda c: (len(set(sheet.peek(c))) < 2, ranks[c], c))[:1]


def _calendar_parts(sheet: Sheet) -> list[int]:
    named = {sheet.name(c).lower(): c for c in sheet.edges if c not in sheet.words}
    if "year" not in named or "month" not in named or min(time_columns(sheet).values()) < 2:
        return []
    return [named[part] for part in _PARTS if part in named]


def told(sheet: Sheet, clock: list[int], days: Array | None) -> str:
    """For the report. Markets close at weekends, and many of their users count trading days."""
    steps = np.diff([] if days is None else days)
    gaps = steps.size > 0 and steps.max() > 1.5 * steps.min()
    hint = " (gaps count as time, unless --time-column none)" * bool(gaps)
    return f"times from {sheet.columns(clock)}{hint}" if clock else ""


def _sum_of(first: ReadOrigin, second: ReadOrigin) -> Origin:
    """The origin of the sum of two columns, such as a date and a time of day."""
    if isinstance(first, pd.Timedelta):
        return first + second
    return second + first if isinstance(second, pd.Timedelta) else None


def read_clock(
    sheet: Sheet, clock: list[int], table: Table, numbers: Sequence[int], hints: Hints
) -> Times:
    """`numbers` are the columns that the table holds as such."""
    if all(column in sheet.words for column in clock):
        found = days_of(table.labels[clock[0]], hints.date_format)
        for other in (days_of(table.labels[column], None) for column in clock[1:]):
            epoch = _sum_of(found.epoch, other.epoch)
            found = Times(found.values + other.values, dated=True, epoch=epoch)
        return found
    names = [sheet.name(column).lower() for column in clock]
    if sheet.words & {*clock} or (
        len(clock) > 1 and not {"year", "month"} <= {*names} <= {*_PARTS}
    ):
        raise ValueError("--time-column must be one column, or a date and a time of day")
    values = [table.numbers.column(numbers.index(column)).astype(np.float64) for column in clock]
    if len(clock) > 1:
        parts = pd.DataFrame({"day": 1} | dict(zip(names, values, strict=True)))
        return elapsed(pd.to_datetime(parts, errors="coerce"))
    dated, known = roles.is_calendar(sheet.names(clock[0])), values[0][np.isfinite(values[0])]
    dated, spelling = dated or (clock == [0] and _are_packed_dates(sheet)), hints.date_format
    if dated and known.size and is_whole(known):
        for digits, each in (1e4, "%Y%m%d"), (1e2, "%Y%m"):
            spelling = spelling or (each if (abs(known / digits - 1900) < 300).all() else None)
    if spelling is None:
        return Times(values[0], dated)
    codes, days = pd.factorize(values[0])
    labels = pd.Categorical.from_codes(codes, [f"{day:.0f}" for day in days])
    return days_of(labels, spelling)


# Times in the names of a table's columns.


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
