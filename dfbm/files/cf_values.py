"""Decode stored values by the conventions of netCDF and CF: marks for gaps, and packing.

NetCDF 3 and 4, HDF5 and Zarr all go through `Encoding`. xarray unpacks the values. It does not mask
netCDF's default fill value, nor values outside the valid range, so that is done here, also for an
object that xarray has opened.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.files.contents import CHUNK_BYTES, unique_name
from dfbm.model import AnyArray

_MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_ENCODING_ATTRIBUTES = (*_MARKS, *_LIMITS, *_PACKING)

# What netCDF leaves in an unwritten cell if there is no `_FillValue`. Every byte may be data.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_NO_LIMITS = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the stored numbers of an array stand for its values. By default they are the values."""

    marks: tuple[Any, ...] = ()  # the stored numbers that mean a gap
    limits: tuple[Any, Any] = _NO_LIMITS  # of the valid values, once they are unpacked
    packing: Mapping[str, Any] = field(default_factory=dict)  # the attributes that xarray applies

    @classmethod
    def from_attributes(cls, attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> Self:
        """Read the attributes of an array that is stored as `dtype`."""
        if dtype.kind not in "fiu":
            return cls()
        packing = {name: attrs[name] for name in _PACKING if name in attrs}
        declared = [mark for name in _MARKS for mark in _numbers(attrs, name)]
        marks = _stored_as(declared, dtype)
        if marks:
            packing["_FillValue"] = marks[0]  # so the values have the type that xarray gives them
        if "_FillValue" not in attrs and dtype.str[1:] in _DEFAULT_FILLS:
            marks += _stored_as([_DEFAULT_FILLS[dtype.str[1:]]], dtype)
        return cls(marks, _unpacked_limits(attrs, dtype), packing)

    def with_packed_marks(self, marks: tuple[float, ...], dtype: np.dtype[Any]) -> Self:
        """Add a user's marks for gaps, which may be numbers as they are stored."""
        if not {"scale_factor", "add_offset"} & self.packing.keys():
            return self
        return replace(self, marks=self.marks + _stored_as(list(marks), dtype))

    def decode(self, stored: AnyArray) -> AnyArray:
        """Return the values that some stored numbers stand for, with NaN for each gap."""
        values = _unpack(stored, self.packing)
        tests = [stored == mark for mark in self.marks]
        if self.limits != _NO_LIMITS:
            tests += [values < self.limits[0], values > self.limits[1]]
        for is_gap in tests:
            if is_gap.any():
                values = np.where(is_gap, np.nan, values)
        return values


def decode_records(records: AnyArray, attrs: Mapping[Any, Any]) -> AnyArray:
    """Put NaN for the marks in each field. A mark may be one number, or a record itself."""
    if unclear := [name for name in (*_PACKING, *_LIMITS) if name in attrs]:
        raise ValueError(f"the records have one {unclear[0]}, which does not say for which field")
    marks = {name: np.ravel(attrs[name]) for name in _MARKS if name in attrs}
    columns = {}
    for name in records.dtype.names or ():
        if not records.dtype[name].shape:
            own = {key: mark[name] if mark.dtype.names else mark for key, mark in marks.items()}
            columns[name] = Encoding.from_attributes(own, records.dtype[name]).decode(records[name])
    return as_records(columns)


def as_records(columns: Mapping[str, AnyArray]) -> AnyArray:
    """Join vectors of one length as the fields of an array."""
    fields = [(name, column.dtype) for name, column in columns.items()]
    return np.asarray(np.rec.fromarrays(list(columns.values()), fields))


def fully_decoded(array: xr.DataArray) -> xr.DataArray:
    """Finish the decoding of an array that xarray has opened, with or without decoding it.

    Arithmetic keeps the attributes but drops `encoding`, so a valid range counts only while
    `encoding` shows that the values are those of the file.
    """
    if array.dtype.kind not in "fiu" or "dfbm_version" in array.attrs:
        return array
    if array.attrs.keys() & {*_MARKS, *_PACKING} and not array.encoding.keys() & {*_PACKING}:
        encoding = Encoding.from_attributes(array.attrs, array.dtype)
    elif "dtype" in array.encoding:
        stored = Encoding.from_attributes(
            array.attrs | {key: x for key, x in array.encoding.items() if x is not None},
            np.dtype(array.encoding["dtype"]),
        )
        marks = [_unpack(np.array([mark]), stored.packing)[0] for mark in stored.marks]
        encoding = Encoding(tuple(mark for mark in marks if not np.isnan(mark)), stored.limits)
    else:
        return array
    if not encoding.marks and not encoding.packing and encoding.limits == _NO_LIMITS:
        return array
    if not array.chunks and array.nbytes > CHUNK_BYTES and "sample" in array.dims:
        array = array.chunk(sample="auto", token=unique_name())  # it may still be in its file
    if array.chunks:
        dtype = np.result_type(encoding.decode(np.zeros(0, array.dtype)), np.nan)
        values = array.data.map_blocks(_decode_as, encoding, dtype, dtype=dtype)
    else:
        values = encoding.decode(array.values)
    return xr.DataArray(values, array.coords, array.dims, array.name, without_encoding(array.attrs))


def without_encoding(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that still hold once the values are decoded."""
    return {name: value for name, value in attrs.items() if name not in _ENCODING_ATTRIBUTES}


def _decode_as(stored: AnyArray, encoding: Encoding, dtype: np.dtype[Any]) -> AnyArray:
    return encoding.decode(stored).astype(dtype, copy=False)


def _unpack(stored: AnyArray, packing: Mapping[str, Any]) -> AnyArray:
    if not packing or (stored.dtype.kind == "f" and packing.keys() == {"_FillValue"}):
        return stored
    packed = xr.Dataset({"values": ("cell", stored.ravel(), dict(packing))})
    return xr.decode_cf(packed)["values"].values.reshape(stored.shape)


def _numbers(attrs: Mapping[Any, Any], name: str) -> list[Any]:
    """Return the numbers in an attribute, which some tools write as text."""
    values = np.ravel(attrs.get(name, ()))
    if values.dtype.kind in "fiu":
        return list(values.tolist())
    return [float(word) for word in _NUMBER.findall(" ".join(values.astype(str)))]


def _stored_as(numbers: list[Any], dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """Convert numbers to a type, and drop those that it cannot hold. Any sign fits an integer."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max) * (1 + 1e-8)
        return tuple(dtype.type(number) for number in numbers if abs(number) <= largest)
    count = 2 ** (8 * dtype.itemsize)
    whole = [int(number) for number in numbers if -count / 2 <= number < count and not number % 1]
    return tuple(np.array([number % count for number in whole], np.uint64).astype(dtype))


def _unpacked_limits(attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the least and the greatest valid value.

    The attributes give them packed. Some files, such as NCEP's reanalysis, give them unpacked: as
    floats within the range that their integers can stand for.
    """
    given = [name for name in _LIMITS if name in attrs]
    if not given:
        return _NO_LIMITS
    ends = _numbers(attrs, "valid_range")
    if len(ends) != 2:
        ends = [
            max(_numbers(attrs, "valid_min"), default=-np.inf),
            min(_numbers(attrs, "valid_max"), default=np.inf),
        ]
    scale = float(np.ravel(attrs.get("scale_factor", 1))[0])
    offset = float(np.ravel(attrs.get("add_offset", 0))[0])
    limits = np.array(ends, np.float64)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            limits = np.sort(limits.astype(dtype) * np.float64(scale) + offset)
        slack = 0 if (scale, offset) == (1, 0) else 4 * np.finfo(dtype).eps * np.abs(limits)
        return tuple((limits + np.array([-1, 1]) * slack).tolist())

    count = 2.0 ** (8 * dtype.itemsize)
    finite = np.isfinite(limits)
    are_floats = np.asarray(attrs[given[0]]).dtype.kind == "f"
    repacked = (limits - offset) / scale
    if are_floats and ((limits[finite] % 1).any() or (np.abs(repacked[finite]) < count).all()):
        limits = np.sort(repacked)
    elif str(attrs.get("_Unsigned")).lower() == "true":
        limits[finite] %= count
    # Half a step keeps the limits themselves valid, however their unpacking is rounded.
    return tuple(sorted(((limits + np.array([-0.5, 0.5])) * scale + offset).tolist()))
