"""Find the paths in a table, however it is laid out."""

from dataclasses import replace

import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.options import Hints
from dfbm.files.tables.frames import frame_sheet
from dfbm.files.tables.long import open_long
from dfbm.files.tables.sheet import Sheet
from dfbm.files.tables.times import find_clock
from dfbm.files.tables.wide import open_wide


def open_sheet(sheet: Sheet, hints: Hints) -> Contents:
    clock = find_clock(sheet, hints)
    found = open_long(sheet, clock, hints) or open_wide(sheet, clock, hints)
    each = found.coords.get("H", ((),))[0] == "sample"
    return replace(found, attrs=sheet.attrs | ({"along": "sample"} if each else {}))


def open_frame(data: pd.DataFrame | pd.Series, hints: Hints) -> Contents:
    sheet, note = frame_sheet(data, from_one=hints.free)
    return open_sheet(sheet, hints).noting(note)
