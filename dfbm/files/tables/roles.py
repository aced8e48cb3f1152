"""Recognise the role of a table's columns: times, names of paths, H, components or values.

Roles are recognised by the names that are usual in particle tracking, simulation and finance.
Columns of different quantities, such as a price and a volume, are not paths of one ensemble. They
are recognised by their names or by their values, and the user is asked to choose among them.
"""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.recognition import is_hurst_name, is_time_name
from dfbm.files.tables.sheet import Sheet
from dfbm.model import AnyArray, Array, Indices

# Patterns for the names of a role, the likeliest first. They match names in lower case, without
# punctuation and without a unit in brackets.
Role = tuple[re.Pattern[str], ...]


def _role(*patterns: str) -> Role:
    return tuple(map(re.compile, patterns))


_UNIT = r"(?:[mun]?s|secs?|seconds?|min|minutes?|hours?|days?|years?|utc)"
_NUMBERED = r"(?:id|n|no|nr|num|number|name|index|idx|label)"
_PATH = (
    r"(?:particle|track|trajectory|traj|path|sample|run|member|reali[sz]ation|rep|replicate|"
    r"replication|sim|simulation|trial|series|walker|walk|cell|bead|object|molecule|subject|scenario)"
)
_CALENDAR = (
    r"(?:trade|trading|obs|observation)?(?:date|datetime|timestamp)s?(?:utc|m?s)?|datum|fecha|ds|"
    r"(?:unix|epoch)(?:time)?(?:m?s)?|(?:open|gmt|local)time"
)

TIME = _role(
    rf"(?:pos|position)t|(?:t|time|elapsed|elapsedtime){_UNIT}?|seconds",
    _CALENDAR,
    rf"(?:frame|step|timestep|timepoint|timeindex|slice|tick|iteration|day|week|period)s?{_NUMBERED}?",
    r"year|yr|jahr",
)
TIME_RANK, DATE_RANK, STEP_RANK, YEAR_RANK = range(len(TIME))
PATH = _role(
    rf"{_PATH}{_NUMBERED}?|tid|ticker|symbol|asset|stock",
    r"id",
    r"name|variable|key|group|label|seed|.+id",
)
PATH_RANK, ID_RANK, VAGUE_RANK = range(len(PATH))
COORDINATE = _role(
    r"(?:pos|position|centroid|(?:location)?(?:center|centre)|coord)?[xyz]"
    r"(?:pos|position|coord|u|[uµμnm]?m|px)?"
)
VALUE = _role(r"values?|val|pos|position|paths?|fbm|bh?")
QUANTITY = _role(
    r"open|high|low|(?:adj|adjusted)?close|last|bid|ask|vwap|price|volume|vol|turnover|returns?|"
    r"rets?|logprice|cpi|gdp|inflation|unemployment|"
    r"logreturns?|dividends?|marketcap|volatility|variance|rate|yield|temp|temperature|pressure|"
    r"humidity|wind|windspeed|rain|rainfall|precipitation|flow|discharge|level|height|weight|"
    r"velocity|speed|acceleration|force|energy|voltage|current|power|position|angle|"
    r"(?:raw)?mass|size|ecc|signal|ep|quality|radius|area|(?:mean|max|total)?intensity|snr"
)
_COMPONENT = _role(r"component|coordinate|coord|axis|dim|dimension")
_PART_OF_DATE = _role(r"month|quarter|hour|minute|second")
# The name of a row or column that summarises the others.
TOTAL = re.compile(
    r"(?:(?:grand|sub|column|row) ?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std|"
    r"stdev|std\.? ?dev\.?|sd|min|max|count|all):?|Σ",
    re.IGNORECASE,
)

_MAX_STEP_RATIO = 30  # between the sizes of the steps of two paths of one ensemble
_MAX_QUANTITIES = 12  # more columns than these are taken for paths, however they wander
_MIN_ROWS_TO_COMPARE = 128
_DIFFERENT_QUANTITIES = "its columns are different quantities, not like paths"


@lru_cache(maxsize=1024)
def _normalise(name: str) -> str:
    """Return a name without its case, its punctuation and a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", name[:200].lower())


def rank(names: Sequence[str], role: Role) -> int | None:
    """Return the number of the first pattern of a role that one of a column's names matches."""
    if role is TIME and any(map(is_time_name, names)):
        return TIME_RANK
    normalised = [_normalise(name) for name in names]
    for number, pattern in enumerate(role):
        if any(map(pattern.fullmatch, normalised)):
            return number
    return None


def matches(names: Sequence[str], role: Role) -> bool:
    """Return whether one of a column's names is usual for a role."""
    return rank(names, role) is not None


def is_calendar(names: Sequence[str]) -> bool:
    """Return whether a column is named for dates or years, which do not count from the start."""
    return rank(names, TIME) in (DATE_RANK, YEAR_RANK)


def is_measurement(names: Sequence[str]) -> bool:
    """Return whether whole numbers under these names are values or parts of dates, not labels."""
    return matches(names, COORDINATE + VALUE + _PART_OF_DATE)


def name_pattern(name: str) -> str | None:
    """Return what the names p1, p2, … have in common: "p0". Return None if there is no number."""
    return re.sub(r"[-+]?[\d.,]+(?:e[-+]?\d+)?", "0", name) if re.search(r"\d", name) else None


def are_numbered(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Return whether the names of some columns differ at most in a number."""
    names = [sheet.name(column) for column in (*columns[:64], *columns[-64:])]
    return len({name_pattern(name) or name for name in names}) == 1


def hurst_and_component_columns(sheet: Sheet) -> tuple[list[int], list[int]]:
    """Return the column of H and that of the components, each as a list of one or none."""
    hurst = [
        column
        for column in sheet.edges
        if any(map(is_hurst_name, sheet.names(column)))
        and column not in sheet.word_columns
        and _are_hurst_indices(sheet.first_values(column))
    ]
    component = [
        column
        for column in sheet.edges
        if matches(sheet.names(column), _COMPONENT) and sheet.could_label(column)
    ]
    return hurst[:1], component[:1]


def _are_hurst_indices(values: Array) -> bool:
    return bool((abs(values - 0.5) < 0.5).all())


def variable_columns(sheet: Sheet, variable: str) -> list[int]:
    """Return the columns that the option `variable` names."""
    columns = sheet.find_columns("--variable", variable)
    if words := [column for column in columns if column in sheet.word_columns]:
        raise ValueError(f"--variable must name numbers, but {sheet.titles(words)} holds words")
    return columns


def long_value_columns(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Choose the values of a long table, among its columns that have no other role."""
    if not columns:
        raise ValueError("has no column of values beside those of the paths and their times")
    named_values = [column for column in columns if matches(sheet.names(column), VALUE)]
    coordinates = _xyz_columns(sheet, columns)
    if len(coordinates) < 2 and _may_be_any_letters(sheet, columns):
        coordinates = []
    if coordinates and not named_values:
        return coordinates
    if len(named_values) == 1 and not coordinates:
        return named_values
    if not are_numbered(sheet, columns):
        raise _choice_error(sheet, columns, "cannot tell which columns hold the values")
    return list(columns)


def wide_value_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Choose by their names the columns of a table that are paths: x, y and z, or else all."""
    if len(columns) < 2 or are_numbered(sheet, columns):
        return columns
    coordinates = _xyz_columns(sheet, columns)
    if coordinates and not _may_be_any_letters(sheet, columns):
        return coordinates
    for header in sheet.headers:  # several quantities of several tickers have two headers
        names = {header[column].lower() for column in columns}
        quantities = [name for name in names if matches([name], QUANTITY)]
        if len(names) > 1 and 3 * len(quantities) >= len(names):
            raise _choice_error(sheet, columns, _DIFFERENT_QUANTITIES)
    return columns


def _xyz_columns(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Return the first column for each of x, y and z: there may be both pixels and microns."""
    first_by_axis: dict[str, int] = {}
    for column in columns:
        if matches(sheet.names(column), COORDINATE):
            name = sheet.name(column)
            axis = re.sub("[^xyz]", "", _normalise(name).removesuffix("px"))[:1] or name
            first_by_axis.setdefault(axis, column)
    return sorted(first_by_axis.values())


def _may_be_any_letters(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Return whether x, y and z would just be some of many letters, or of numbered paths."""
    others = [sheet.name(c) for c in columns if not matches(sheet.names(c), COORDINATE)]
    numbered = [name for name in others if name_pattern(name)]
    return any(len(name) < 2 for name in others) or 2 * len(numbered) > max(len(others), 2)


def require_similar_steps(sheet: Sheet, columns: Sequence[int], first_rows: Array) -> None:
    """Refuse named columns whose steps differ too much in size for paths of one ensemble."""
    if len(first_rows) < 8 or not sheet.headers or are_numbered(sheet, columns):
        return
    with warnings.catch_warnings(action="ignore"):  # a column may begin with a long gap
        sizes = np.nanmean(np.abs(np.diff(first_rows, axis=0)), axis=0)
    sizes = sizes[np.isfinite(sizes)]
    if sizes.size and sizes.max() > _MAX_STEP_RATIO * sizes.min():
        reason = "its columns move on very different scales, unlike paths"
        raise _choice_error(sheet, columns, reason)


def require_all_to_wander(sheet: Sheet, columns: Sequence[int], first_rows: Array) -> None:
    """Refuse a few columns if one wanders, while another or a difference of two is mere noise.

    A return does not wander as its price does; nor does a day's high less its low.
    """
    if not 2 <= len(columns) <= _MAX_QUANTITIES or are_numbered(sheet, columns):
        return
    rows = first_rows[np.isfinite(first_rows).all(axis=1)]
    if len(rows) < _MIN_ROWS_TO_COMPARE:
        return
    series = np.c_[rows, np.diff(rows, axis=1)]
    variance = series.var(axis=0)
    step_variance = np.diff(series, axis=0).var(axis=0)
    # White noise has half the variance of its steps. fBm that wanders has several times theirs.
    wanders = (variance > 6 * step_variance)[: len(columns)]
    is_noise = variance <= 0.8 * step_variance + 1e-12 * variance.max()
    if wanders.any() and is_noise.any():
        raise _choice_error(sheet, columns, _DIFFERENT_QUANTITIES)


def _choice_error(sheet: Sheet, columns: Sequence[int], reason: str) -> ValueError:
    return ValueError(
        f"{reason}; give --variable, one or more (with commas) of: {sheet.titles(columns)}"
    )


def sorted_codes(labels: Any) -> tuple[Indices, AnyArray]:
    """Number a Categorical in natural order, with p2 before p10 and −1 for a gap.

    Return the code of each row, and the name of each code: numbers, if all the names are.
    """
    numbers = pd.to_numeric(labels.categories, errors="coerce")
    if numbers.notna().all():
        codes, names = pd.factorize(numbers, sort=True)
    else:
        texts = [str(name) for name in labels.categories]
        order = sorted(range(len(texts)), key=lambda index: (len(texts[index]), texts[index]))
        codes = np.argsort(order)
        names = np.array(texts, object)[order]
    return np.append(codes, -1)[labels.codes], np.asarray(names)


def names_in_rows(labels: Any, rows: Indices) -> AnyArray:
    """Return the names in some rows of a Categorical: numbers, if all the names are."""
    codes, names = sorted_codes(labels[rows])
    return names[codes]


def hurst_values_in(labels: Any) -> Array:
    """Return the H in each row of a Categorical, which may have decimal commas; NaN for a gap."""
    texts = [str(label).replace(",", ".") for label in labels.categories]
    return np.append(np.array(texts, np.float64), np.nan).take(np.asarray(labels.codes))


class PathLayout(NamedTuple):
    """Where the paths of a table go in an array with axes ([H,] [component,] sample)."""

    order: Indices  # has those axes, and holds the number of the path that goes at each place
    leading_dims: tuple[str, ...]
    coords: dict[str, Any]


def arrange(samples: Indices, hursts: Array | None, components: Any) -> PathLayout:
    """Arrange a table's paths by their sample numbers, and by their H and component if given.

    Each argument has one entry for each path; `components` is a Categorical or None.
    """
    if components is None:
        arrangement = PathLayout(np.arange(len(samples)), leading_dims=(), coords={})
    else:
        arrangement = _by_component(samples, hursts, components)
    if hursts is None:
        return arrangement
    return _with_hurst(arrangement, hursts, one_sample=bool(np.ptp(samples) == 0))


def _by_component(samples: Indices, hursts: Array | None, components: Any) -> PathLayout:
    codes, names = sorted_codes(components)
    order = np.lexsort((samples, codes) if hursts is None else (hursts, samples, codes))
    unnamed, *counts = np.bincount(codes + 1)
    if unnamed or np.ptp(counts) or np.ptp(samples[order].reshape(len(names), -1), axis=0).any():
        raise ValueError("every sample must have each component once")
    coords = {"component": ("component", names)}
    return PathLayout(order.reshape(len(names), -1), ("component",), coords)


def _with_hurst(arrangement: PathLayout, hursts: Array, *, one_sample: bool) -> PathLayout:
    """Add H: as a label of the components, as one value, as an axis, or as a label of samples."""
    order, leading_dims, coords = arrangement
    table = hursts[order].reshape(-1, order.shape[-1])  # (component, sample)
    if not _are_hurst_indices(table):
        raise ValueError("every H in its column must be strictly between 0 and 1")
    codes, distinct = pd.factorize(table[0])
    counts = np.bincount(codes)
    label: tuple[Any, Any]
    if np.ptp(table, axis=0).any():
        if len(distinct) > 1 or np.ptp(table, axis=1).any():
            raise ValueError("H may differ between the samples or the components, but not both")
        label = ("component", table[:, 0])
    elif len(distinct) == 1:
        label = ((), distinct[0])
    elif not np.ptp(counts) and (counts[0] > 1 or one_sample):
        grouped = order[..., np.argsort(codes, kind="stable")]
        order = np.moveaxis(grouped.reshape(*order.shape[:-1], len(distinct), -1), -2, 0)
        leading_dims = ("H", *leading_dims)
        label = ("H", distinct)
    else:
        label = ("sample", table[0])
    return PathLayout(order, leading_dims, coords | {"H": label})
