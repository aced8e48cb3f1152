"""`StoredArray`: what every format that holds named arrays says of each, before it is read."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dfbm.files.arrays import Slicer
from dfbm.files.cf_values import Encoding, decode_records
from dfbm.model import AnyArray

MAX_ARRAYS = 100_000

# What an array may be, besides numbers, records and text.
ROWS = "rows"  # of any lengths: a list of paths
STRUCTS = "structs"  # each with the fields of a track


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array of a file, of which nothing need have been read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Slicer  # gives the numbers as they are stored, in any process unless `local`
    dims: tuple[Hashable | None, ...] = ()  # None, or none at all, where the file names none
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    is_cf: bool = False  # netCDF's conventions hold for its values
    form: str = ""  # ROWS, STRUCTS, or in words what it is that cannot be read
    count: int | None = None  # of its values, if the shape does not show that
    local: bool = False
    # Refuses the array if parts were never written. It is given the number of the axis of time.
    require_written: Callable[[int], None] = lambda time_axis: None

    @classmethod
    def in_memory(cls, values: AnyArray, form: str = "", count: int | None = None) -> Self:
        """Wrap values that this process has loaded."""
        read = values.__getitem__
        return cls(values.shape, values.dtype, read, form=form, count=count, local=True)

    @property
    def size(self) -> int:
        """The number of values, in all its fields or rows."""
        if self.count is not None:
            return self.count
        return math.prod(self.shape) * len(self.dtype.names or [None])

    @property
    def rank(self) -> int:
        """0 for a number, 1 for a vector, and 2 for more. Axes of length 1 do not count."""
        if self.form == ROWS:
            return 2
        return min(2, sum(size != 1 for size in self.shape))

    @property
    def is_bare_matrix(self) -> bool:
        """True for rows and columns of numbers, whose dimensions have no names."""
        is_plain = not self.form and self.dtype.kind in "fiu"
        return is_plain and len(self.shape) == 2 and not any(self.dims)

    def encoding(self, marks: tuple[float, ...] = ()) -> Encoding:
        """Return how the values are encoded, given a user's further marks for gaps."""
        if not self.is_cf:
            return Encoding()
        return Encoding.from_attributes(self.attrs, self.dtype).with_packed_marks(marks, self.dtype)

    def load(self, marks: tuple[float, ...] = ()) -> Any:
        """Read and decode all the values. Those of ROWS and STRUCTS come as a list."""
        if self.shape:
            self.require_written(int(np.argmax(self.shape)))
        stored = np.asarray(self.read((slice(None),) * len(self.shape)))
        if self.dtype.names:
            return decode_records(stored.ravel(), self.attrs) if self.is_cf else stored.ravel()
        if not self.is_cf:
            return list(stored.ravel()) if self.form else stored
        decode = self.encoding(marks).decode
        return list(map(decode, stored.ravel())) if self.form else decode(stored)


def require_few_arrays(count: int) -> None:
    """Refuse a file that holds too many arrays to list."""
    if count > MAX_ARRAYS:
        raise ValueError(f"holds more than {MAX_ARRAYS:,} arrays, which is the limit")
