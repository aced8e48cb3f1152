"""Parse the option `--predict` of `dfbm fit`."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dfbm.cli import options

_LONGEST_FILE = 2**26  # characters that are read
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_MONTH_AND_DAY = re.compile(r"(?:[a-z]+, )?[a-z]{3,}\.? \d\d?", re.IGNORECASE)


@dataclass(frozen=True)
class ForecastRequest:
    """What `--predict` asks for. A file may give both numbers and dates."""

    steps_ahead: int | None = None
    numbers: Any = None  # a list or an array
    dates: Sequence[str] = ()  # as they were written


def _cells(line: str) -> list[str]:
    """Split at commas, semicolons and tabs, but not within a date such as "Mon, Mar 25, 2024"."""
    cells: list[str] = []
    for part in re.split(r"[,;\t]", line):
        cell = part.strip().strip('"')
        before = cells[-1] if cells else ""
        is_year = _MONTH_AND_DAY.fullmatch(before) and re.match(r"\d{4}\b", cell)
        is_clock = re.search(r"\d{4}$", before) and re.match(r"\d\d?:\d\d", cell)
        if _WEEKDAY.fullmatch(before) or is_year or is_clock:
            cells[-1] += f", {cell}"
        else:
            cells.append(cell)
    return cells


def _dates_in(file: str) -> list[str]:
    """The first column of dates or durations in a text file; empty if there is none."""
    from dfbm.files.dates import is_date, is_duration

    if not os.path.isfile(file) or file.endswith(".npy"):
        return []
    with open(file, encoding="utf-8-sig", errors="replace") as stream:
        lines = stream.read(_LONGEST_FILE).splitlines()
    rows = (_cells(line) for line in lines if re.match(r"[^#]*\d", line))
    for row in rows:
        for column, cell in enumerate(row):
            if is_date(cell) or is_duration(cell):
                return [cell, *(later[min(column, len(later) - 1)] for later in rows)]
    return []


def _names_a_file(text: str) -> bool:
    from dfbm.files.dates import is_date

    return os.path.exists(text) or bool(re.search(r"\.[A-Za-z]{2}", text) and not is_date(text))


def wanted_in(text: str) -> ForecastRequest:
    """Read `+N`, the name of a file of times, or times with commas between them."""
    if re.fullmatch(r"\+\d+", text):
        return ForecastRequest(steps_ahead=int(text))
    if _names_a_file(text):
        dates = _dates_in(text)
        try:
            return ForecastRequest(numbers=options.times_in(text), dates=dates)
        except ValueError:
            if not dates:
                raise
            return ForecastRequest(dates=dates)
    cells = _cells(text)
    if not all(re.search(r"\d", cell) and not re.fullmatch(r"\+\d+", cell) for cell in cells):
        raise ValueError(
            f"--predict must be numbers or dates, with commas, or a file, or one +N; got {text!r}"
        )
    try:
        return ForecastRequest(numbers=[float(cell) for cell in cells])
    except ValueError:
        return ForecastRequest(dates=cells)
