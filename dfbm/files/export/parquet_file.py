"""Parquet: a column for each time, or a row for each value if the times are many."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from dfbm.files.export.cargo import Cargo
from dfbm.files.export.rows import PathRows, headings, rows_of

MOST_COLUMNS = 4097
_LONG_ROWS = 2**20
# The footer describes each column of each row group, and is held until the end. So they are large.
_WIDE_BYTES = 2**27


def _is_wide(array: xr.DataArray) -> bool:
    return array.shape[-1] <= MOST_COLUMNS


def _wide(rows: PathRows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    return pa.table(rows.labels | dict(zip(headings(array), rows.values.T, strict=True)))


def _long(rows: PathRows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    (count, width), last = rows.values.shape, array.dims[-1]
    labels = {name: np.repeat(column, width) for name, column in rows.labels.items()}
    times = np.tile(array[last].values, count)
    return pa.table({**labels, str(last): times, "value": rows.values.ravel()})


def _wide_groups(array: xr.DataArray, pieces: Iterator[PathRows]) -> Iterator[Any]:
    import pyarrow as pa

    held, size = [], 0
    for rows in pieces:
        held.append(_wide(rows, array))
        size += rows.values.nbytes
        if size >= _WIDE_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def _long_groups(array: xr.DataArray, pieces: Iterator[PathRows]) -> Iterator[Any]:
    step = max(1, _LONG_ROWS // array.shape[-1])
    for rows in pieces:
        for start in range(0, len(rows.values), step):
            yield _long(rows.part(start, start + step), array)


class ParquetEncoding:
    holds_several = False

    def size(self, cargo: Cargo) -> int:
        name = cargo.names[0]
        labels = 8 * cargo.samples if _is_wide(cargo.array) else 2 * cargo.count(name)
        return cargo.bytes_of(name) + labels

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[PathRows]:
        labels, values = rows_of(array := chunk[names[0]])
        return [PathRows(labels, np.asfortranarray(values) if _is_wide(array) else values)]

    def write(self, file: BinaryIO, cargo: Cargo, pieces: Iterator[PathRows]) -> None:
        from pyarrow.parquet import ParquetWriter

        array, none = cargo.array, rows_of(cargo.array)
        table, groups = (_wide, _wide_groups) if _is_wide(array) else (_long, _long_groups)
        schema = table(none, array).schema.with_metadata({"dfbm": json.dumps(array.attrs)})
        labels = [*none.labels, array.dims[-1]]  # the values are random, and gain nothing
        writer = ParquetWriter(
            file,
            schema,
            use_dictionary=labels,
            write_statistics=labels,
            compression=dict.fromkeys(labels, "snappy"),
        )
        try:
            for group in groups(array, pieces):
                writer.write_table(group, row_group_size=len(group))
                del group  # before the next one is gathered
        except BaseException:
            with suppress(Exception):  # the first error is the cause
                writer.close()
            raise
        writer.close()
