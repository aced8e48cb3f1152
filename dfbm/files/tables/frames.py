"""pandas objects and Parquet files, as Sheets."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.formats import decoding, listed, require_held, require_unpackable
from dfbm.files.recognition import is_counter
from dfbm.files.spool import Spool
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet, Table, tidy_labels
from dfbm.model import AnyArray
from dfbm.store.backend import SYSTEM_FILES

_PEEK = 200
_BATCH_VALUES = 2**21
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")

# The rows of a table, in pieces, given the places of the columns that are wanted.
_Batches = Callable[[list[int]], Iterator[pd.DataFrame]]


def _is_numeric(frame: pd.DataFrame, column: int, dtype: Any) -> bool:
    if dtype.kind == "c":
        raise ValueError(f"expected real numbers, but the values have type {dtype}")
    if dtype.kind != "O":
        return dtype.kind in "fiu"
    return pd.api.types.infer_dtype(frame.iloc[:, column].to_numpy(object)) in _NUMBERS


def _load(batches: _Batches, numbers: Sequence[int], labels: Sequence[int]) -> Table:
    spool, count = None, len(numbers)
    pieces: list[list[Any]] = [[] for _ in labels]
    for frame in batches([*numbers, *labels]):
        part = frame.iloc[:, :count]
        if spool is None:
            spool = Spool("f4" if {*map(str, part.dtypes)} == {"float32"} else "f8")
        part = part.where(part.notna(), np.nan) if "O" in {d.kind for d in part.dtypes} else part
        spool.append(part.to_numpy(spool.dtype, na_value=np.nan))
        require_held(len(spool) * bool(labels), "a column of labels")
        for place, column in enumerate(pieces, count):
            column.append(frame.iloc[:, place].copy())
    assert spool is not None
    found = (tidy_labels(*pd.factorize(_plain(pd.concat(column)))) for column in pieces)
    return Table(spool, dict(zip(labels, found, strict=True)))


def _plain(column: pd.Series) -> pd.Series:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return column.astype(object).infer_objects() if categorical else column


def _sheet(top: pd.DataFrame, headers: list[list[str]], batches: _Batches) -> Sheet:
    if top.empty:
        raise ValueError(f"there are no values: the shape is {top.shape}")
    words = frozenset(c for c, dtype in enumerate(top.dtypes) if not _is_numeric(top, c, dtype))

    def peek(column: int) -> list[str]:
        return [str(cell) for cell in top.iloc[:, column].dropna()]

    return Sheet(top.shape[1], headers, words, peek, partial(_load, batches))


def _is_gapped_count(index: AnyArray) -> bool:
    """As dropna leaves it, so that it says where the gaps are. Other selections skip more rows."""
    gaps, counts = np.unique(np.diff(index.astype(np.int64)), return_counts=True)
    return bool(len(gaps) and gaps[0] == 1 and 2 * counts[0] > counts.max())


def _index_columns(frame: pd.DataFrame, from_one: bool) -> list[tuple[str, pd.Index]]:
    """The levels of the index that say something."""
    index, found = frame.index, []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level).infer_objects()
        if name in frame.columns and name is not None:
            continue  # trackpy has `frame` as both
        if name is None and index.nlevels > 1:
            name = "time" if level == index.nlevels - 1 and values.dtype.kind in "fiu" else ""
            name = name or ("" if values.dtype.kind in "mM" else "id")
        elif name is None and values.dtype.kind in "iu":
            steps, single = values.to_numpy(), frame.shape[1] == 1
            if is_counter(steps) and not (from_one and single and steps[0]):
                continue
            name = "step" if single and _is_gapped_count(steps) else ""
        found.append(("" if name is None else str(name), values))
    return found


def frame_sheet(data: pd.DataFrame | pd.Series, from_one: bool = False) -> tuple[Sheet, str]:
    """With a note on rows of totals, which are left out.

    With `from_one`, the index 1, 2, 3, … of a single column gives its times.
    """
    frame = data
    if isinstance(data, pd.Series):
        frame = data.to_frame("values" if data.name is None else data.name)
    if frame.empty:
        raise ValueError(f"there are no values: the shape is {frame.shape}")
    ends, totals = list(frame.index[-9:]), list[str]()
    while len(ends) > 1 and isinstance(ends[-1], str) and roles.TOTAL.fullmatch(ends[-1]):
        if ends[-1] == ends[-2]:
            break
        totals.insert(0, ends.pop())
    frame = frame.iloc[: len(frame) - len(totals)]
    levels = _index_columns(frame, from_one)
    headers = [
        [name for name, _ in levels] + [str(name) for name in frame.columns.get_level_values(i)]
        for i in range(frame.columns.nlevels)
    ]
    body = frame.reset_index(drop=True).set_axis(range(len(levels), len(headers[0])), axis=1)
    index = pd.DataFrame({place: values for place, (_, values) in enumerate(levels)})
    whole = pd.concat([index, body], axis=1) if levels else body

    def batches(columns: list[int]) -> Iterator[pd.DataFrame]:
        rows = max(1, _BATCH_VALUES // len(columns))
        return (whole.iloc[start : start + rows, columns] for start in range(0, len(whole), rows))

    note = f"left out the row{'s' * (len(totals) > 1)} {listed(totals)}" * bool(totals)
    return replace(_sheet(whole.iloc[:_PEEK], headers, batches), indexed=bool(levels)), note


def parquet_sheet(path: Path) -> Sheet:
    """Of a file, or of a folder of them."""
    import pyarrow.dataset as ds

    ignored = [".", "_", *SYSTEM_FILES]  # the first two are Arrow's default
    with decoding("Parquet"):
        dataset = ds.dataset(path, format="parquet", partitioning="hive", ignore_prefixes=ignored)
        schema, rows = dataset.schema, dataset.count_rows()
        attrs = dict(json.loads((schema.metadata or {}).get(b"dfbm", "{}")))
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    require_unpackable(
        "it", 8 * rows * len(schema), sum(Path(f).stat().st_size for f in dataset.files)
    )
    names = sorted(schema.names, key=lambda name: name not in indexes)  # pandas puts them last

    def batches(columns: list[int], size: int = 0) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet as pq

        wanted = [names[column] for column in columns]
        size = size or max(1, _BATCH_VALUES // len(columns))
        with decoding("Parquet"):
            for fragment in dataset.get_fragments():  # a scanner would read ahead without bound
                keys = ds.get_partition_keys(fragment.partition_expression)
                with pq.ParquetFile(fragment.path, pre_buffer=False, buffer_size=1 << 16) as file:
                    stored = [name for name in wanted if name not in keys]
                    for batch in file.iter_batches(size, columns=stored, use_threads=False):
                        frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
                        yield frame.assign(**keys)[wanted]

    everything = list(range(len(names)))
    top = next(batches(everything, min(_PEEK, 2 + _BATCH_VALUES // len(names))), pd.DataFrame())
    header = ["" if name.startswith("__index_level_") else name for name in names]
    return replace(_sheet(top, [header], batches), attrs=attrs)
