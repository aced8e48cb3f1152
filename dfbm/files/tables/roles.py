"""The usual names of columns, in tracking, simulation and finance."""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.recognition import is_hurst_name, is_time_name
from dfbm.files.tables.sheet import Sheet
from dfbm.model import Array, Indices


def _ranked(*patterns: str) -> tuple[re.Pattern[str], ...]:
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

# Within each role, an earlier pattern is the likelier.
TIME = _ranked(
    rf"(?:pos|position)t|(?:t|time|elapsed|elapsedtime){_UNIT}?|seconds",
    _CALENDAR,
    rf"(?:frame|step|timestep|timepoint|timeindex|slice|tick|iteration|day|week|period)s?{_NUMBERED}?",
    r"year|yr|jahr",
)
PATH = _ranked(
    rf"{_PATH}{_NUMBERED}?|tid|ticker|symbol|asset|stock",
    r"id",
    r"name|variable|key|group|label|seed|.+id",
)
COMPONENT = _ranked(r"component|coordinate|coord|axis|dim|dimension")
COORDINATE = _ranked(
    r"(?:pos|position|centroid|(?:location)?(?:center|centre)|coord)?[xyz]"
    r"(?:pos|position|coord|u|[uµμnm]?m|px)?"
)
VALUE = _ranked(r"values?|val|pos|position|paths?|fbm|bh?")
QUANTITY = _ranked(
    r"open|high|low|(?:adj|adjusted)?close|last|bid|ask|vwap|price|volume|vol|turnover|returns?|"
    r"rets?|logprice|cpi|gdp|inflation|unemployment|"
    r"logreturns?|dividends?|marketcap|volatility|variance|rate|yield|temp|temperature|pressure|"
    r"humidity|wind|windspeed|rain|rainfall|precipitation|flow|discharge|level|height|weight|"
    r"velocity|speed|acceleration|force|energy|voltage|current|power|position|angle|"
    r"(?:raw)?mass|size|ecc|signal|ep|quality|radius|area|(?:mean|max|total)?intensity|snr"
)
TOTAL = re.compile(
    r"(?:(?:grand|sub|column|row) ?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std|"
    r"stdev|std\.? ?dev\.?|sd|min|max|count|all):?|Σ",
    re.IGNORECASE,
)


@lru_cache(maxsize=1024)
def _key(name: str) -> str:
    """Without its case, its punctuation and a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", name[:200].lower())


def rank(names: Sequence[str], role: Sequence[re.Pattern[str]]) -> int | None:
    """How likely a column of these names is to have the role, from 0; None if it is not."""
    if role is TIME and any(map(is_time_name, names)):
        return 0
    keys = [_key(name) for name in names]
    return next((i for i, pattern in enumerate(role) if any(map(pattern.fullmatch, keys))), None)


def has(names: Sequence[str], role: Sequence[re.Pattern[str]]) -> bool:
    return rank(names, role) is not None


def is_calendar(names: Sequence[str]) -> bool:
    """Whether numbers under these names count from no origin of the paths'."""
    return rank(names, TIME) in (1, 3)


def is_measure(names: Sequence[str]) -> bool:
    """Whether whole numbers under these names are values, or a part of a date."""
    return has(names, COORDINATE + VALUE + _ranked("month|quarter|hour|minute|second"))


def axis(name: str) -> str:
    """x, y or z, from the name of a coordinate."""
    return re.sub("[^xyz]", "", _key(name).removesuffix("px"))[:1] or name


def is_hurst(names: Sequence[str]) -> bool:
    return any(map(is_hurst_name, names))


def stem(name: str) -> str | None:
    """What p0, p1, … have in common. None for a name with no number in it."""
    return re.sub(r"[-+]?[\d.,]+(?:e[-+]?\d+)?", "0", name) if re.search(r"\d", name) else None


# Which columns of a table are paths of one ensemble, and which are other quantities.


_UNLIKE = 30  # the ratio of the sizes of two columns' steps
_FEW = 12  # columns
_LEAST_ROWS = 128


def _ask(sheet: Sheet, columns: Sequence[int], why: str) -> ValueError:
    return ValueError(
        f"{why}; give --variable, one or more (with commas) of: {sheet.titles(columns)}"
    )


def named_values(sheet: Sheet, variable: str) -> list[int]:
    columns = sheet.find("--variable", variable)
    if words := [column for column in columns if column in sheet.words]:
        raise ValueError(f"--variable must name numbers, but {sheet.titles(words)} holds words")
    return columns


def are_numbered(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Whether their names differ at most in a number."""
    names = [sheet.name(column) for column in (*columns[:64], *columns[-64:])]
    return len({stem(name) or name for name in names}) == 1


def _axes(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """x, y and z. With both pixels and microns, the first of each will do."""
    found = [column for column in columns if has(sheet.names(column), COORDINATE)]
    return sorted({axis(sheet.name(column)): column for column in reversed(found)}.values())


def _coordinates(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """The same, unless they are just three of many letters or numbered paths."""
    others = [sheet.name(c) for c in columns if not has(sheet.names(c), COORDINATE)]
    stems = [name for name in others if stem(name)]
    if any(len(name) < 2 for name in others) or 2 * len(stems) > max(len(others), 2):
        return []
    return _axes(sheet, columns)


def long_values(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Of a table with a row for each path and time, among its columns that have no other role."""
    if not columns:
        raise ValueError("has no column of values beside those of the paths and their times")
    usual = [column for column in columns if has(sheet.names(column), VALUE)]
    found = axes if len(axes := _axes(sheet, columns)) > 1 else _coordinates(sheet, columns)
    if bool(found) != bool(usual) and len(usual) < 2:
        return found or usual
    if not are_numbered(sheet, columns):
        raise _ask(sheet, columns, "cannot tell which columns hold the values")
    return list(columns)


def alike_by_name(sheet: Sheet, columns: list[int]) -> list[int]:
    """Of a table with a column for each path."""
    if len(columns) < 2 or are_numbered(sheet, columns):
        return columns
    if found := _coordinates(sheet, columns):
        return found
    # Several quantities of several tickers have two rows of names.
    for header in sheet.headers:
        names = {header[column].lower() for column in columns}
        known = sum(has([name], QUANTITY) for name in names)
        if len(names) > 1 and 3 * known >= len(names):
            raise _ask(sheet, columns, "its columns are different quantities, not like paths")
    return columns


def require_alike_in_size(sheet: Sheet, columns: Sequence[int], top: Array) -> None:
    """Given the first rows of those columns."""
    if len(top) < 8 or not sheet.headers or are_numbered(sheet, columns):
        return
    with warnings.catch_warnings(action="ignore"):  # a column may begin with a long gap
        sizes = np.nanmean(np.abs(np.diff(top, axis=0)), axis=0)
    sizes = sizes[np.isfinite(sizes)]
    if sizes.size and sizes.max() > _UNLIKE * sizes.min():
        raise _ask(sheet, columns, "its columns move on very different scales, unlike paths")


def require_apart(sheet: Sheet, columns: Sequence[int], top: Array) -> None:
    """A return does not wander as its price does; nor does a day's high less its low."""
    if len(columns) < 2 or len(columns) > _FEW or are_numbered(sheet, columns):
        return
    if len(top := top[np.isfinite(top).all(axis=1)]) < _LEAST_ROWS:
        return
    series = np.c_[top, np.diff(top, axis=1)]
    spread, steps = series.var(axis=0), np.diff(series, axis=0).var(axis=0)
    wander = spread[: len(columns)] > 6 * steps[: len(columns)]
    # White noise has half the variance of its steps. fBm that wanders so has several times theirs.
    if wander.any() and (spread <= 0.8 * steps + 1e-12 * spread.max()).any():
        raise _ask(sheet, columns, "its columns are different quantities, not like paths")


# Order a table's paths by their H, their component and their name.


class Arrangement(NamedTuple):
    order: Indices  # the place of each path, with the axes ([H,] [component,] sample)
    lead: tuple[str, ...]
    coords: dict[str, Any]


def key_columns(sheet: Sheet) -> tuple[list[int], list[int]]:
    """The column of H and that of the components, where there is one."""
    hursts = [c for c in sheet.edges if is_hurst(sheet.names(c)) and c not in sheet.words]
    hursts = [c for c in hursts if (abs(sheet.first_values(c) - 0.5) < 0.5).all()]
    parts = [c for c in sheet.edges if has(sheet.names(c), COMPONENT)]
    return hursts[:1], [c for c in parts if sheet.could_label(c)][:1]


def hursts_in(labels: Any) -> Array:
    texts = [str(label).replace(",", ".") for label in labels.categories]
    return np.append(np.array(texts, np.float64), np.nan).take(np.asarray(labels.codes))


def in_order(labels: Any) -> tuple[Indices, Any]:
    """Codes that rise with the names, so that p2 is before p10, and the names. A gap is −1."""
    names = labels.categories
    numbers = pd.to_numeric(names, errors="coerce")
    if numbers.notna().all():
        places, names = pd.factorize(numbers, sort=True)
    else:
        texts = [str(name) for name in names]
        order = sorted(range(len(texts)), key=lambda i: (len(texts[i]), texts[i]))
        places, names = np.argsort(order), np.array(texts, object)[order]
    return np.append(places, -1)[labels.codes], np.asarray(names)


def as_written(labels: Any, rows: Indices) -> Any:
    """The names in these rows: numbers, if they all are."""
    codes, names = in_order(labels[rows])
    return names[codes]


def arrange(names: Indices, hursts: Array | None, components: Any) -> Arrangement:
    """From a number, an H and a Categorical of the component, for each path."""
    order: Indices = np.arange(len(names))
    lead, coords = list[str](), dict[str, Any]()
    if components is not None:
        codes, labels = in_order(components)
        order = np.lexsort((names, codes) if hursts is None else (hursts, names, codes))
        counts = np.bincount(codes + 1)
        if (
            counts[0]
            or np.ptp(counts[1:])
            or np.ptp(names[order].reshape(len(labels), -1), 0).any()
        ):
            raise ValueError("every sample must have each component once")
        order, lead = order.reshape(len(labels), -1), ["component"]
        coords["component"] = "component", labels
    if hursts is None:
        return Arrangement(order, tuple(lead), coords)
    each = hursts[order].reshape(-1, order.shape[-1])
    if not (abs(each - 0.5) < 0.5).all():
        raise ValueError("every H in its column must be strictly between 0 and 1")
    codes, values = pd.factorize(each[0])
    counts, shared = np.bincount(codes), np.ptp(names) == 0
    if np.ptp(each, axis=0).any():
        if len(values) > 1 or np.ptp(each, axis=1).any():
            raise ValueError("H may differ between the samples or the components, but not both")
        coords["H"] = "component", each[:, 0]
    elif len(values) == 1:
        coords["H"] = (), values[0]
    elif not np.ptp(counts) and (counts[0] > 1 or shared):
        grouped = order[..., np.argsort(codes, kind="stable")]
        order = np.moveaxis(grouped.reshape(*order.shape[:-1], len(values), -1), -2, 0)
        lead, coords["H"] = ["H", *lead], ("H", values)
    else:
        coords["H"] = "sample", each[0]
    return Arrangement(order, tuple(lead), coords)
