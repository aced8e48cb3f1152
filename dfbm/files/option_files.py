"""Read the observations on which samples are to be conditioned."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dfbm.files.formats import blame, existing_path, float_type, format_of, map_npy, require_shape
from dfbm.files.recognition import is_counter, is_hurst_name, is_index_name, is_time_name
from dfbm.files.text.parsing import all_numbers
from dfbm.files.unpacking import plain
from dfbm.laws.observations import MAX_GIVEN
from dfbm.model import Array

_NOISE = re.compile(r"noise(?:[_ ]?sd)?|sd|std|sigma|err(?:or)?|uncertainty", re.IGNORECASE)


def _table(name: str) -> tuple[Array, list[list[str]]]:
    with plain(existing_path(name)) as path:
        if (kind := format_of(path)) == "text":
            return all_numbers(path)
        if kind != "npy":
            raise ValueError("observations are read from a text file or a .npy file")
        float_type((array := map_npy(path)).dtype)
        if array.ndim != 2 or array.size > 3 * MAX_GIVEN:
            raise ValueError(f"expected up to {MAX_GIVEN:,} rows of a time and a value")
        return np.array(array, np.float64), []


def read_observations(name: str) -> tuple[Array, Array, Array | None]:
    """The times, a row of values for each component, and the noise if a column is named so."""
    existing_path(name)
    with blame(name):
        table, headers = _table(name)
        columns = list(range(table.shape[1]))

        def named(test: Callable[[str], object]) -> list[int]:
            return [c for c in columns if any(test(header[c].strip()) for header in headers)][:1]

        if len(columns) > 2 and named(is_index_name) == [0] and is_counter(table[:, 0]):
            del columns[0]
        noise, time = named(_NOISE.fullmatch), (named(is_time_name) or columns)[0]
        values = [column for column in columns if column not in (time, *noise)]
        if not values or (not headers and len(values) > 1):
            raise ValueError(
                "expected a column of times and one of values; or a header such as t,x,y,noise"
            )
        return table[:, time], table[:, values].T, table[:, noise[0]] if noise else None


# Read values of H, or a correlation matrix, from a text or .npy file.


_MOST = 2**23  # values


def read_numbers(name: str) -> Array:
    """The table without a column that numbers its rows; or only its column named H."""
    named_file = existing_path(name)
    with blame(name), plain(named_file) as path:
        if (kind := format_of(path)) == "npy":
            float_type((array := map_npy(path)).dtype)
            _require_small(array.size)
            return np.array(array, np.float64).squeeze()
        if kind != "text":
            raise ValueError("these numbers are read from a text file or a .npy file")
        values, headers = all_numbers(path)
        (rows, width), names = values.shape, headers[-1] if headers else [""]
        named = [column for column, title in enumerate(names) if is_hurst_name(title.strip())]
        _require_small(rows * (len(named) or width))
        values = values[:, named] if named else values
        indexed = is_index_name(names[0]) and not named and rows > 1 and width in (2, rows + 1)
        return values[:, int(indexed and is_counter(values[:, 0])) :].squeeze()


def _require_small(size: int) -> None:
    if size > _MOST:
        raise ValueError(f"such a file is limited to {_MOST:,} values, got {size:,}")


# Read a list of times.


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
