"""Read a list of times."""

import os
from pathlib import Path

import numpy as np

from dfbm.files.formats import blame, existing_path, float_type, format_of, map_npy
from dfbm.files.limits import require_shape
from dfbm.files.recognition import is_counter, is_index_name, is_time_name
from dfbm.files.text.parsing import all_numbers
from dfbm.files.unpacking import plain
from dfbm.model import Array


def read_times(path: str | os.PathLike[str]) -> Array:
    """The times in a text or .npy file, as written: their order and sign are not checked.

    They are one column or one row, or in a wider table the column named `t` or `time`.
    """
    named = existing_path(path)
    with blame(path), plain(named) as file:
        kind = format_of(file)
        if kind == "text":
            return _from_text(file)
        if kind != "npy":
            raise ValueError("times are read from a text file or a .npy file")
        array = map_npy(file)
        float_type(array.dtype)
        if not array.size or array.size != max(array.shape, default=1):
            raise ValueError(f"expected one row or column of times, but the shape is {array.shape}")
        require_shape((1, array.size))
        return np.array(array, dtype=np.float64).ravel()


def _from_text(path: Path) -> Array:
    values, headers = all_numbers(path)
    rows, width = values.shape
    for names in headers:
        named = [column for column, name in enumerate(names) if is_time_name(name)]
        if len(named) == 1 and (rows > 1 or width == 1 or is_index_name(names[0])):
            return np.array(values[:, named[0]])
    if min(rows, width) <= 2:
        if width > 1 and headers and is_index_name(headers[-1][0]):
            values = values[:, 1:]
        if 1 in values.shape:
            return values.ravel()
        pairs = [pair for pair in (values, values.T) if len(pair) == 2]
        readings = [pair[1] for pair in pairs if is_counter(pair[0])]
        if len(readings) == 1:
            return np.array(readings[0])
    raise ValueError(
        f"expected one row or column of times, but found {rows} rows of {width} numbers; "
        "name the column of times 't'"
    )
