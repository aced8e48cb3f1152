"""Read values of H, or a correlation matrix, from a text or .npy file."""

import numpy as np

from dfbm.files.formats import blame, existing_path, float_type, format_of, map_npy
from dfbm.files.recognition import is_counter, is_hurst_name, is_index_name
from dfbm.files.text.parsing import all_numbers
from dfbm.files.unpacking import plain
from dfbm.model import Array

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
