"""The option `--predict` of `dfbm fit`: its parser, and the forecast that it asks for."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dfbm.cli import options

if TYPE_CHECKING:
    import xarray as xr

    from dfbm.inference.likelihood.result import Fit

_MAX_FILE_CHARACTERS = 2**26  # that are searched for dates
_STEPS_AHEAD = re.compile(r"\+\d+")
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_MONTH_AND_DAY = re.compile(r"(?:[a-z]+, )?[a-z]{3,}\.? \d\d?", re.IGNORECASE)


@dataclass(frozen=True)
class ForecastRequest:
    """The times that `--predict` asks for. A file may give both numbers and dates."""

    steps_ahead: int | None = None
    numbers: Any = None  # a list or an array
    dates: Sequence[str] = ()  # as they were written


def parse_predict(text: str) -> ForecastRequest:
    """Read `+N`, the name of a file of times, or times with commas between them."""
    if _STEPS_AHEAD.fullmatch(text):
        return ForecastRequest(steps_ahead=int(text))
    if _is_file_name(text):
        dates = _dates_in_file(text)
        try:
            return ForecastRequest(numbers=options.parse_times(text), dates=dates)
        except ValueError:
            if not dates:
                raise
            return ForecastRequest(dates=dates)
    cells = _split_cells(text)
    if not all(re.search(r"\d", cell) and not _STEPS_AHEAD.fullmatch(cell) for cell in cells):
        raise ValueError(
            f"--predict must be numbers or dates, with commas, or a file, or one +N; got {text!r}"
        )
    try:
        return ForecastRequest(numbers=[float(cell) for cell in cells])
    except ValueError:
        return ForecastRequest(dates=cells)


def _is_file_name(text: str) -> bool:
    """Return True if the file exists, or if the text has an extension and is not a date."""
    from dfbm.files.dates import is_date

    return os.path.exists(text) or bool(re.search(r"\.[A-Za-z]{2}", text) and not is_date(text))


def _dates_in_file(file: str) -> list[str]:
    """Return the first column of dates or durations in a text file; empty if there is none."""
    from dfbm.files.dates import is_date, is_duration

    if not os.path.isfile(file) or file.endswith(".npy"):
        return []
    with open(file, encoding="utf-8-sig", errors="replace") as stream:
        lines = stream.read(_MAX_FILE_CHARACTERS).splitlines()
    rows = (_split_cells(line) for line in lines if re.match(r"[^#]*\d", line))
    for row in rows:
        for column, cell in enumerate(row):
            if is_date(cell) or is_duration(cell):
                # `rows` goes on from the next one. A short row gives its last cell.
                return [cell] + [later[min(column, len(later) - 1)] for later in rows]
    return []


def _split_cells(line: str) -> list[str]:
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


def make_forecast(result: "Fit", request: ForecastRequest) -> "xr.Dataset":
    """Make the forecast. If a file gave numbers and dates, take the kind that the data have."""
    from dfbm.inference.likelihood.forecast_times import times_ahead
    from dfbm.inference.likelihood.result import summary_of

    data = summary_of(result).data
    if request.steps_ahead is not None:
        return result.predict(times_ahead(data, request.steps_ahead))
    has_dates = data.counts_days or (data.dates_replaced and not data.cf_units)
    if request.numbers is None or (request.dates and has_dates):
        return result.predict(request.dates)
    return result.predict(request.numbers)
