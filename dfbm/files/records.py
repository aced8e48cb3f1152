"""Arrays that are tables: records with named fields, or a matrix whose columns have roles."""

from dataclasses import replace

import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import float_type
from dfbm.files.hints import Hints
from dfbm.files.limits import require_held
from dfbm.files.tables.frames import frame_sheet
from dfbm.files.tables.opening import open_frame, open_sheet
from dfbm.files.tables.sheet import Sheet
from dfbm.files.tables.unfamiliar import NARROW, refuse_unnamed
from dfbm.model import AnyArray

_PEEK = 200


def _bare(matrix: AnyArray) -> Sheet:
    require_held(matrix.size, "an array that is read as a table")
    frame = pd.DataFrame(matrix.astype(float_type(matrix.dtype), copy=False))
    return replace(frame_sheet(frame)[0], headers=[])


def open_records(array: AnyArray, hints: Hints) -> Contents | None:
    """None if the array holds only paths."""
    if array.dtype.names and array.ndim == 1:
        require_held(array.nbytes // 8, "an array of records")
        names = [name for name in array.dtype.names if not array.dtype[name].shape]
        columns = {
            name: array[name].astype(str if kind.kind == "S" else kind.newbyteorder("="))
            for name in names
            if (kind := array.dtype[name]).kind != "V"
        }
        return open_frame(pd.DataFrame(columns), hints)
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
        return None
    if hints.path_column is not None or hints.time_column is not None:
        return open_sheet(_bare(array), hints)
    if array.shape[1] in NARROW:
        refuse_unnamed(_bare(array[:_PEEK]), [], hints)
    return None
