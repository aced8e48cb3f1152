"""Read the observations on which samples are to be conditioned."""

import re
from collections.abc import Callable

import numpy as np

from dfbm.files.formats import blame, existing_path, float_type, format_of, map_npy
from dfbm.files.recognition import is_counter, is_index_name, is_time_name
from dfbm.files.text.parsing import all_numbers
from dfbm.files.unpacking import plain
from dfbm.model import Array
from dfbm.model.given import MAX_GIVEN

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
