"""Recognise the role of a table's columns by their names: times, paths, H, components or values.

The names are those that are usual in particle tracking, simulation, climate and finance. They only
propose a reading, which `checks` then holds against the values.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from dfbm.files.recognition import is_hurst_name, is_index_name, is_time_name, name_pattern
from dfbm.files.tables.sheet import Sheet

# Patterns for the names of a role, the likeliest first. They match names in lower case, without
# punctuation and without a unit in brackets.
Role = tuple[re.Pattern[str], ...]


def role(*patterns: str) -> Role:
    """Return the role whose names match these patterns."""
    return tuple(map(re.compile, patterns))


_UNIT = r"(?:[mun]?s|secs?|seconds?|min|minutes?|hours?|days?|years?|utc)"
_NUMBERED = r"(?:id|n|no|nr|num|number|name|index|idx|label)"
_PATH = (
    r"(?:particle|track|trajectory|traj|path|sample|run|member|reali[sz]ation|rep|replicate|"
    r"replication|sim|simulation|trial|series|walker|walk|cell|bead|object|molecule|subject|scenario)"
)
_CALENDAR = (
    r"(?:trade|trading|obs|observation)?(?:date|datetime|timestamp)s?(?:utc|m?s)?|datum|fecha|ds|"
    r"(?:unix|epoch)(?:time)?(?:m?s)?|(?:open|gmt|local)time|yyyymm(?:dd)?|yearmonth"
)

TIME = role(
    rf"(?:pos|position)t|(?:t|time|elapsed|elapsedtime){_UNIT}?|seconds",
    _CALENDAR,
    rf"(?:frame|step|timestep|timepoint|timeindex|slice|tick|iteration|day|week|period)s?{_NUMBERED}?",
    r"year|yr|yyyy|jahr|annee|année|año|anno|dec(?:imal)?(?:year|date)",
)
TIME_RANK, DATE_RANK, STEP_RANK, YEAR_RANK = range(len(TIME))
PATH = role(
    rf"{_PATH}{_NUMBERED}?|tid|ticker|symbol|asset|stock",
    r"id",
    r"name|variable|key|group|label|seed|.+id",
)
PATH_RANK, ID_RANK, VAGUE_RANK = range(len(PATH))
COORDINATE = role(
    r"(?:pos|position|centroid|(?:location)?(?:center|centre)|coord)?[xyz]"
    r"(?:pos|position|coord|u|[uµμnm]?m|px)?"
)
VALUE = role(r"values?|val|pos|position|paths?|fbm|bh?")
QUANTITY = role(
    r"open|high|low|(?:adj|adjusted)?close|last|bid|ask|vwap|price|volume|vol|turnover|returns?|"
    r"rets?|logprice|cpi|gdp|inflation|unemployment|"
    r"logreturns?|dividends?|marketcap|volatility|variance|rate|yield|temp|temperature|pressure|"
    r"humidity|wind|windspeed|rain|rainfall|precipitation|flow|discharge|level|height|weight|"
    r"t2m.*|t(?:max|min|avg|mean)|prcp|prec(?:ip|tot).*|rh2?m?|wspd|wdir|pres|slp|snow|snwd|runoff|"
    r"unc|uncertainty|err|error|velocity|speed|acceleration|force|energy|voltage|current|power|position|angle|"
    r"likelihood|(?:raw)?mass|size|ecc|signal|ep|quality|radius|area|(?:mean|max|total)?intensity|snr"
)
_COMPONENT = role(r"component|coordinate|coord|axis|dim|dimension")
PART_OF_DATE = role(r"month|quarter|hour|minute|second")
# The name of a row or column that summarises the others.
TOTAL = re.compile(
    r"(?:(?:grand|sub|column|row) ?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std|"
    r"stdev|std\.? ?dev\.?|sd|min|max|count|all):?|Σ",
    re.IGNORECASE,
)
TICKER = re.compile(r"[A-Z]{1,5}(?:[.-][A-Z]+)?")
_POSE = re.compile(r".+[._ -](?:(?P<axis>[xyz])|likelihood|score|conf|confidence|prob|p)", re.I)
_LENGTH_UNIT = re.compile(r"[(\[]?(?:px|pixels?|[uµμnm]m|microns?)[)\]]?", re.IGNORECASE)

DIFFERENT_QUANTITIES = "its columns are different quantities, not like paths"


@lru_cache(maxsize=1024)
def _normalise(name: str) -> str:
    """Return a name without its case, its punctuation and a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", name[:200].lower())


def rank(names: Sequence[str], patterns: Role) -> int | None:
    """Return the number of the first pattern of a role that one of a column's names matches."""
    if patterns is TIME and any(map(is_time_name, names)):
        return TIME_RANK
    normalised = [_normalise(name) for name in names]
    for number, pattern in enumerate(patterns):
        if any(map(pattern.fullmatch, normalised)):
            return number
    return None


def matches(names: Sequence[str], patterns: Role) -> bool:
    """Return whether one of a column's names is usual for a role."""
    return rank(names, patterns) is not None


def is_measurement(names: Sequence[str]) -> bool:
    """Return whether whole numbers under these names are values or parts of dates, not labels."""
    return matches(names, COORDINATE + VALUE + PART_OF_DATE)


def is_serial_number(sheet: Sheet, column: int) -> bool:
    """Return whether a column is an index or an identifier, and so holds no values."""
    named_so = is_index_name(sheet.name(column)) or matches(sheet.names(column), PATH)
    return named_so and bool(sheet.headers) and sheet.could_label(column)


def are_numbered(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Return whether the names of some columns differ at most in a number, as p1 and p2 do."""
    columns = sorted({*columns[:64], *columns[-64:]})
    varying = [names for h in sheet.headers if len(names := {h[c] for c in columns}) > 1]
    distinct = [names for names in varying if len(names) == len(columns)]
    return not varying or any(len({name_pattern(n) or n for n in names}) == 1 for names in distinct)


def are_named_apart(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Return whether some columns have names such as Oslo and Bergen, which no times have."""
    names = [sheet.name(column) for column in columns[:64]]
    return all(len(name) > 1 and not name_pattern(name) for name in names)


def hurst_and_component_columns(sheet: Sheet) -> tuple[list[int], list[int]]:
    """Return the column of H and that of the components, each as a list of one or none."""
    hurst = [
        column
        for column in sheet.edges
        if any(map(is_hurst_name, sheet.names(column)))
        and column not in sheet.word_columns
        and (abs(sheet.first_values(column) - 0.5) < 0.5).all()
    ]
    component = [
        column
        for column in sheet.edges
        if matches(sheet.names(column), _COMPONENT) and sheet.could_label(column)
    ]
    return hurst[:1], component[:1]


def variable_columns(sheet: Sheet, variable: str) -> list[int]:
    """Return the columns that the option `variable` names.

    The name of a group, such as a body part or a ticker, stands for those of its columns that are
    paths: x and y, but not their likelihood.
    """
    columns = sorted(sheet.find_columns("--variable", variable))
    if words := [column for column in columns if column in sheet.word_columns]:
        raise ValueError(
            f"--variable must name numbers, but {sheet.titles(words)} holds words; if they mark "
            "missing values, give --missing"
        )
    names = re.split("[,/]", variable)
    if len(columns) <= len(names) or matches(names, QUANTITY + COORDINATE + VALUE):
        return columns
    return wide_value_columns(sheet, columns)


def long_value_columns(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Choose the values of a long table among some columns. Return none if that is unclear."""
    named_values = [column for column in columns if matches(sheet.names(column), VALUE)]
    coordinates = _xyz_columns(sheet, columns)
    if len(coordinates) < 2 and _may_be_any_letters(sheet, columns):
        coordinates = []
    if coordinates and not named_values:
        return coordinates
    if len(named_values) == 1 and not coordinates:
        return named_values
    return list(columns) if are_numbered(sheet, columns) else []


def wide_value_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Choose by their names the columns of a table that are paths: coordinates, or else all."""
    if coordinates := coordinate_columns(sheet, columns):
        return coordinates
    for header in [] if are_numbered(sheet, columns) else sheet.headers:
        names = {header[column] for column in columns}
        summaries = [name for name in names if TOTAL.fullmatch(name) and not TICKER.fullmatch(name)]
        quantities = [name for name in names if matches([name], QUANTITY) or name in summaries]
        if len(names) > 1 and 3 * len(quantities) >= len(names):
            raise choice_error(sheet, columns, DIFFERENT_QUANTITIES)
    return columns


def coordinate_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return those of several columns that are plainly coordinates, such as x or head_x."""
    has_coordinate = any(matches(sheet.names(column), COORDINATE) for column in columns[:64])
    if len(columns) < 2 or (are_numbered(sheet, columns) and not has_coordinate):
        return []
    poses = {column: _POSE.fullmatch(sheet.name(column)) for column in columns}
    axes = [column for column, pose in poses.items() if pose and pose["axis"]]
    if 2 * len(axes) > len(columns) and all(poses.values()):
        return axes
    return [] if _may_be_any_letters(sheet, columns) else _xyz_columns(sheet, columns)


def _xyz_columns(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Return the columns of x, y and z. If they come in pixels and in microns, take the first."""
    first_by_axis: dict[str, list[str]] = {}
    chosen = []
    for column in columns:
        names = sheet.names(column)
        if name := next((name for name in names if matches([name], COORDINATE)), ""):
            axis = re.sub("[^xyz]", "", _normalise(name).removesuffix("px"))[:1]
            name_and_unit = [name, *filter(_LENGTH_UNIT.fullmatch, names)]
            if first_by_axis.setdefault(axis, name_and_unit) == name_and_unit:
                chosen.append(column)
    return chosen


def _may_be_any_letters(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Return whether x, y and z would just be some of many letters, or of numbered paths."""
    others = [sheet.title(c) for c in columns if not matches(sheet.names(c), COORDINATE)]
    numbered = [name for name in others if name_pattern(name) and "/" not in name]
    return any(len(name) < 2 for name in others) or 2 * len(numbered) > max(len(others), 2)


def choice_error(sheet: Sheet, columns: Sequence[int], reason: str) -> ValueError:
    """Return the error that asks the user to choose among some columns."""
    return ValueError(
        f"{reason}; give --variable, one or more (with commas) of: {sheet.titles(columns)}"
    )


def left_out_note(sheet: Sheet, used: Sequence[int], *, were_chosen: bool) -> str:
    """Say which columns are not used, and why. `were_chosen` if an option named the values."""
    unused = sorted(set(range(sheet.width)).difference(used))
    if unused == [0] and not sheet.name(0) and not were_chosen:
        return "left out the first column, which labels the rows"
    by_reason: dict[str, list[int]] = {}
    for column in unused:
        reason = "not chosen" if were_chosen else _reason_to_leave_out(sheet, column)
        by_reason.setdefault(reason, []).append(column)
    parts = [f"{sheet.describe(columns)} ({reason})" for reason, columns in by_reason.items()]
    return f"left out {', '.join(parts)}" if parts else ""


def _reason_to_leave_out(sheet: Sheet, column: int) -> str:
    if matches(sheet.names(column), TIME + PART_OF_DATE):
        return "other times"
    if column in sheet.word_columns:
        return "words"
    if TOTAL.fullmatch(sheet.name(column)):
        return "a summary"
    if len(set(sheet.first_cells(column))) < 2:
        return "constant"
    is_label = is_serial_number(sheet, column) or (column == 0 and sheet.could_label(column))
    return "labels" if is_label else "another quantity"
