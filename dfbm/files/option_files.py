"""Read the small text and .npy files that options name: times, observations, and values of H.

Nothing here imports dask or xarray, so that the command line can check its arguments quickly.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dfbm.files.formats import (
    existing_path,
    format_of,
    map_npy,
    naming_in_errors,
    require_real,
    require_sample_fits,
)
from dfbm.files.recognition import is_counter, is_hurst_name, is_index_name, is_time_name
from dfbm.files.scratch import unpacked
from dfbm.files.text.parsing import read_small_table
from dfbm.laws.observations import MAX_GIVEN
from dfbm.model import AnyArray, Array

_NOISE_NAME = re.compile(r"noise(?:[_ ]?sd)?|sd|std|sigma|err(?:or)?|uncertainty", re.IGNORECASE)
_MAX_NUMBERS = 2**23


def read_times(name: str | os.PathLike[str]) -> Array:
    """Return the times in a file, as written: their order and sign are not checked.

    They are one column or one row, or in a wider table the column named `t` or `time`.
    """
    with _text_or_npy(name, "times") as (path, is_text):
        if is_text:
            return _times_in_table(*read_small_table(path))
        array = _map_real_array(path)
        if not array.size or array.size != max(array.shape, default=1):
            raise ValueError(f"expected one row or column of times, but the shape is {array.shape}")
        require_sample_fits((1, array.size))
        return np.array(array, dtype=np.float64).ravel()


def _times_in_table(values: Array, headers: list[list[str]]) -> Array:
    rows, width = values.shape
    for header in headers:
        named = [column for column, title in enumerate(header) if is_time_name(title)]
        if len(named) == 1 and (rows > 1 or width == 1 or is_index_name(header[0])):
            return np.array(values[:, named[0]])
    if min(rows, width) <= 2:
        if width > 1 and headers and is_index_name(headers[-1][0]):
            values = values[:, 1:]
        if 1 in values.shape:
            return values.ravel()
        # Two rows or two columns will do, if the first only counts.
        pairs = [pair for pair in (values, values.T) if len(pair) == 2 and is_counter(pair[0])]
        if len(pairs) == 1:
            return np.array(pairs[0][1])
    raise ValueError(
        f"expected one row or column of times, but found {rows} rows of {width} numbers; "
        "name the column of times 't'"
    )


def read_observations(name: str) -> tuple[Array, Array, Array | None]:
    """Return the observations in a file, on which samples are to be conditioned.

    They are the times, a row of values for each component, and the noise if a column is named so.
    """
    with _text_or_npy(name, "observations") as (path, is_text):
        if is_text:
            return _split_observations(*read_small_table(path))
        array = _map_real_array(path)
        if array.ndim != 2 or array.size > 3 * MAX_GIVEN:
            raise ValueError(f"expected up to {MAX_GIVEN:,} rows of a time and a value")
        return _split_observations(np.array(array, np.float64), headers=[])


def _split_observations(
    table: Array, headers: list[list[str]]
) -> tuple[Array, Array, Array | None]:
    columns = list(range(table.shape[1]))

    def first_named(matches: Callable[[str], object]) -> int | None:
        for column in columns:
            if any(matches(header[column].strip()) for header in headers):
                return column
        return None

    if len(columns) > 2 and first_named(is_index_name) == 0 and is_counter(table[:, 0]):
        del columns[0]
    noise = first_named(_NOISE_NAME.fullmatch)
    time = first_named(is_time_name)
    if time is None:
        time = columns[0]
    values = [column for column in columns if column not in (time, noise)]
    if not values or (not headers and len(values) > 1):
        raise ValueError(
            "expected a column of times and one of values; or a header such as t,x,y,noise"
        )
    return table[:, time], table[:, values].T, None if noise is None else table[:, noise]


def read_numbers(name: str) -> Array:
    """Return the values of H, or the correlation matrix, in a file.

    If a column is named H, only that is read. A column that numbers the rows is left out.
    """
    with _text_or_npy(name, "these numbers") as (path, is_text):
        if is_text:
            return _numbers_in_table(*read_small_table(path)).squeeze()
        array = _map_real_array(path)
        _require_few_numbers(array.size)
        return np.array(array, np.float64).squeeze()


def _numbers_in_table(values: Array, headers: list[list[str]]) -> Array:
    rows, width = values.shape
    header = headers[-1] if headers else [""]
    hurst_columns = [column for column, title in enumerate(header) if is_hurst_name(title.strip())]
    _require_few_numbers(rows * (len(hurst_columns) or width))
    if hurst_columns:
        return values[:, hurst_columns]
    # An index stands beside one column, or beside a square matrix.
    may_have_index = is_index_name(header[0]) and rows > 1 and width in (2, rows + 1)
    return values[:, 1:] if may_have_index and is_counter(values[:, 0]) else values


def _require_few_numbers(count: int) -> None:
    if count > _MAX_NUMBERS:
        raise ValueError(f"such a file is limited to {_MAX_NUMBERS:,} values, got {count:,}")


@contextmanager
def _text_or_npy(name: str | os.PathLike[str], what: str) -> Iterator[tuple[Path, bool]]:
    """Yield the unpacked file and whether it is text. Errors in the context get the file's name."""
    source = existing_path(name)
    with naming_in_errors(name), unpacked(source) as path:
        kind = format_of(path)
        if kind not in ("text", "npy"):
            raise ValueError(f"{what} are read from a text file or a .npy file")
        yield path, kind == "text"


def _map_real_array(path: Path) -> AnyArray:
    array = map_npy(path)
    require_real(array.dtype)
    return array
