"""Recognise a table that has one row for each path and time, and the roles of its columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.hints import Hints
from dfbm.files.limits import require_held
from dfbm.files.recognition import is_index_name
from dfbm.files.tables import roles
from dfbm.files.tables.gathering import gathered
from dfbm.files.tables.keys import key_columns
from dfbm.files.tables.quantities import long_values, named_values
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.files.tables.timeline import read_clock, time_columns, told
from dfbm.files.tables.unfamiliar import refuse_unnamed, step_column

_WIDEST = 128  # columns, unless an option says that the table is long


def _candidates(sheet: Sheet, clock: list[int], taken: set[int]) -> dict[int, int]:
    """The columns that may name the paths, with their ranks, as far as the first rows show."""
    stamps = list(zip(*map(sheet.peek, clock), strict=False))
    repeats = len(set(stamps)) < len(stamps)
    if len(clock) == 1 and clock[0] not in sheet.words:
        repeats = len({*np.sign(np.diff(sheet.first_values(clock[0])))} | {0}) > 2 or repeats
    named, others = {}, {}
    for column in sorted({*range(sheet.width)} - taken):
        names, cells = sheet.names(column), sheet.peek(column)
        if not sheet.could_label(column) or roles.has(names, roles.QUANTITY):
            continue
        if len(set(cells)) == len(cells) > 1 and not repeats:
            continue
        if (rank := roles.rank(names, roles.PATH)) is not None:
            named[column] = rank
        elif (repeats or len(set(cells)) == 1) and not roles.is_measure(names):
            others[column] = len(roles.PATH)
    found = named or (others if clock and len(others) <= 4 else {})
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _choose(
    sheet: Sheet, ranks: dict[int, int], table: Table, repeats: bool, single: bool
) -> list[int]:
    """A name must be of several rows. If the times do not recur, it must be a usual one."""
    counts = {column: len(table.labels[column].categories) for column in ranks}
    fitting = [c for c in ranks if 1 < counts[c] < len(table.numbers) and (repeats or ranks[c] < 2)]
    if not fitting and single:
        return [column for column in ranks if counts[column] == 1][:1]
    if len(fitting) > 1 and ranks[fitting[0]] == len(roles.PATH):
        raise ValueError(
            "the times repeat; give --path-column, the column that names each row's path: "
            f"one of {sheet.titles(fitting)}"
        )
    # Tracks may be numbered afresh in each run.
    return [c for c in fitting if ranks[c] == ranks[fitting[0]] == 0] or fitting[:1]


def open_long(sheet: Sheet, clock: list[int], hints: Hints) -> Contents | None:
    """None if the table is not of this kind."""
    given = [] if hints.path_column is None else sheet.find("--path-column", hints.path_column)
    asked = [] if hints.variable is None else named_values(sheet, hints.variable)
    if not given and (sheet.width > _WIDEST or not sheet.headers):
        refuse_unnamed(sheet, clock, hints)
        return None
    hurst, component = ([c for c in key if c not in given + asked] for key in key_columns(sheet))
    hurst = [c for c in hurst if not sheet.name(c).islower() or len(sheet.name(c)) > 1]
    if not clock and hints.time_column is None:
        clock = step_column(sheet, given, {*hurst, *component, *asked})
    taken = {*clock, *hurst, *component, *asked, *time_columns(sheet)}
    ranks = dict.fromkeys(given, 0) or _candidates(sheet, clock, taken)
    free = [c for c in sheet.numeric if c not in taken | {*ranks} and not _is_serial(sheet, c)]
    usual = any(roles.has(sheet.names(c), roles.COORDINATE + roles.VALUE) for c in free)
    if not ranks or not (clock or given or asked or usual):
        return None
    try:
        values, doubt = asked or long_values(sheet, free), None
    except ValueError as error:  # it may yet turn out to have a column for each path
        values, doubt = free[:1], error
    numbers = sorted({*values, *(c for c in clock if c not in sheet.words)})
    table = sheet.load(numbers, sorted({*ranks, *hurst, *component, *({*clock} & sheet.words)}))
    require_held(len(table.numbers) * max(2, len(values)) // 2 * 2, "a long table")
    read = read_clock(sheet, clock, table, numbers, hints) if clock else None
    times, dated, epoch = read or (None, False, None)
    repeats = times is not None and any(pd.Index(t).has_duplicates for t in (times[:99_999], times))
    keyed = bool(hurst or component) and doubt is None
    if not (path := given or _choose(sheet, ranks, table, repeats, keyed)):
        return None
    if doubt is not None:
        raise doubt
    if hints.transpose:
        raise ValueError("has one row for each path and time; omit --transpose")
    columns = {c: table.numbers.column(numbers.index(c)) for c in values}
    moving = [c for c in values if asked or np.ptp(columns[c]) != 0] or values  # z is often all 0
    found = gathered(
        sheet, table, (path, hurst, component), times, clock, {c: columns[c] for c in moving}, hints
    )
    unused = {*range(sheet.width)} - {*path, *hurst, *component, *clock, *moving}
    what = f"values from {sheet.columns(moving)}, for each {sheet.titles(path + hurst + component)}"
    when = told(sheet, clock, found.times if dated else None)
    found = replace(found, dated=dated, epoch=epoch, what=what, when=when, printed=sheet.printed)
    return found.noting(*table.notes, sheet.left_out(list(unused)))


def _is_serial(sheet: Sheet, column: int) -> bool:
    names = sheet.names(column)
    serial = is_index_name(sheet.name(column)) or roles.has(names, roles.PATH)
    return serial and bool(sheet.headers) and sheet.could_label(column)
