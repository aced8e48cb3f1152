"""Read a Parquet file, or a folder of them, as the DataFrame that wrote it.

The parts of a folder are put in order by their Hive partitions, such as `year=2024/month=3`, and
then by their index or their names. Only the index is loaded whole; the columns come in batches.
"""

import ast
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd

from dfbm.files.axes import role_in_name
from dfbm.files.contents import Contents
from dfbm.files.formats import (
    decoding,
    listed,
    natural_order,
    parquet_parts,
    require_fits_in_memory,
    require_unpackable,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_time_name
from dfbm.files.tables import roles
from dfbm.files.tables.date_parts import period_number
from dfbm.files.tables.frames import BATCH_VALUES, index_columns, make_sheet
from dfbm.files.tables.layout import open_sheet
from dfbm.files.tables.sheet import PREVIEW_ROWS
from dfbm.model.progress import warn

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_PART_OF_DATE = re.compile(r"year|yr|quarter|month|week|day|doy|hour|minute|second", re.IGNORECASE)
_RANDOM_NAME = re.compile(r"[0-9a-f]{32}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_HEXADECIMAL_NAME = re.compile(r"[0-9a-f]{8}(?:\.parquet)?")  # as polars numbers its parts


@dataclass(frozen=True, eq=False)
class _Part:
    """One file of a table."""

    path: Path
    name: str  # within the folder, without the partitions
    keys: dict[str, Any]  # the value of each partition's column
    schema: Any
    rows: int
    row_labels: pd.RangeIndex | None  # pandas keeps such an index in the metadata alone
    start: Any  # the least label or time in its first rows, if the file says

    @classmethod
    def open(cls, path: Path, root: Path) -> Self:
        import pyarrow.parquet as pq

        *folders, name = path.relative_to(root).parts or (path.name,)
        pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
        with decoding(f"Parquet, in {listed([name])}" if path != root else "Parquet"):
            with pq.ParquetFile(path) as file:
                schema = file.schema_arrow
                metadata = file.metadata
            levels = (schema.pandas_metadata or {}).get("index_columns", [])
            ranges = [
                pd.RangeIndex(level["start"], level["stop"], level["step"], name=level["name"])
                for level in levels
                if isinstance(level, dict)
            ]
        start = _least_time(schema, metadata, levels)
        if start is None and ranges and len(ranges[0]) == metadata.num_rows:
            start = ranges[0].start
        return cls(
            path=path,
            name="/".join([*(folder for folder in folders if "=" not in folder), name]),
            keys={unquote(key): None if x == _NULL_KEY else unquote(x) for key, x in pairs},
            schema=schema,
            rows=metadata.num_rows,
            row_labels=ranges[0] if ranges else None,
            start=start,
        )


def open_parquet(path: Path, options: ReaderOptions) -> Contents:
    """Find the paths in a Parquet file, or in a folder of them."""
    import pyarrow as pa

    pa.array(pd.array([], "period[D]"))  # pandas tells Arrow of its types only when it needs them
    parts = [_Part.open(file, path) for file in (parquet_parts(path) if path.is_dir() else [path])]
    parts, unordered = _in_order([part for part in parts if part.rows] or parts)
    with decoding("one Parquet table"):
        schema = pa.unify_schemas([part.schema for part in parts], promote_options="permissive")
        attrs = dict(json.loads((schema.metadata or {}).get(b"dfbm", "{}")))
    fields = list(dict.fromkeys([*schema.names, *parts[0].keys]))
    rows = sum(part.rows for part in parts)
    require_unpackable("it", 8 * rows * len(fields), sum(x.path.stat().st_size for x in parts))
    if not rows:
        raise ValueError("there are no values: the table has no rows")

    metadata = schema.pandas_metadata or {}
    index_fields = [level for level in metadata.get("index_columns", []) if level in fields]
    names = [name for name in fields if name not in index_fields]
    labels = _column_labels(names, metadata)
    index = _read_index(parts, schema, index_fields)
    levels = [] if index is None else index_columns(index, labels)
    width = len(levels) + len(names)

    def batches(columns: list[int], size: int = 0) -> Iterator[pd.DataFrame]:
        stored = [column for column in columns if column >= len(levels)]
        wanted = [names[column - len(levels)] for column in stored]
        start = 0
        for batch in _read(parts, schema, wanted, size or max(1, BATCH_VALUES // len(columns))):
            batch = batch.set_axis(stored, axis=1)
            for column in {*columns}.difference(stored):
                batch[column] = levels[column][1][start : start + len(batch)]
            start += len(batch)
            yield batch[columns]

    preview_rows = min(PREVIEW_ROWS, 2 + BATCH_VALUES // width)
    first_batches = []
    for batch in batches(list(range(width)), preview_rows):
        first_batches.append(batch)
        if sum(map(len, first_batches)) >= preview_rows:
            break
    preview = pd.concat(first_batches, ignore_index=True).iloc[:preview_rows]
    headers = [
        [name for name, _ in levels] + list(labels.get_level_values(level))
        for level in range(labels.nlevels)
    ]
    sheet = make_sheet(preview, headers, batches, options)
    # A key may name or date the rows, but it is no path.
    keys = {
        column
        for column, name in enumerate(names, len(levels))
        if name in parts[0].keys and not role_in_name(name) and not _PART_OF_DATE.fullmatch(name)
    }
    sheet = replace(sheet, word_columns=sheet.word_columns | keys, indexed=bool(levels))
    contents = open_sheet(replace(sheet, attrs=attrs, partitioned=bool(parts[0].keys)), options)
    if index is None and any(_says_more_than_order(part.row_labels) for part in parts):
        contents = contents.with_notes("left out pandas' index, which does not fit the parts")
    rows_are_paths = contents.values.shape[-2] >= rows - 1
    if rows_are_paths or (contents.time_axis is not None and not options.times_given):
        return contents
    if len(parts) > 1 and contents.values.shape[-1] == rows and all(map(_names_a_path, parts)):
        warn(
            f"the parts are named as paths are, such as {parts[0].name}, but they are joined end "
            "to end. If each is a path, give them a column that says which"
        )
    return contents.with_notes(_note_on_order(unordered)) if unordered else contents


def _names_a_path(part: _Part) -> bool:
    return roles.rank([re.sub(r"\d", "", Path(part.name).stem)], roles.PATH) == roles.PATH_RANK


def _least_time(schema: Any, metadata: Any, levels: list[Any]) -> Any:
    """Return the least value in the first rows of the times, or of an index of numbers."""
    import pyarrow as pa

    if not metadata.num_row_groups or metadata.num_columns != len(schema):
        return None
    for column, field in enumerate(schema):
        is_index = levels == [field.name] and pa.types.is_primitive(field.type)
        if is_index or is_time_name(field.name) or pa.types.is_temporal(field.type):
            statistics = metadata.row_group(0).column(column).statistics
            return statistics.min_raw if statistics and statistics.has_min_max else None
    return None


def _in_order(parts: list[_Part]) -> tuple[list[_Part], list[str]]:
    """Sort the parts, and give their keys a type. Also return names whose order is a guess."""
    table = pd.DataFrame([part.keys for part in parts], range(len(parts)))
    keys = pd.DataFrame({name: _typed(column) for name, column in table.items()}, table.index)
    ranks = pd.DataFrame({name: _ranks(column) for name, column in keys.items()}, table.index)
    partitions: dict[tuple[int, ...], list[_Part]] = {}
    for row, part in enumerate(parts):
        typed = {name: keys[name].array[row : row + 1] for name in keys}
        partitions.setdefault(tuple(ranks.iloc[row]), []).append(replace(part, keys=typed))

    ordered = []
    unordered = []
    for _, group in sorted(partitions.items()):
        by_name = {part.name: part for part in group}
        is_hexadecimal = all(map(_HEXADECIMAL_NAME.fullmatch, by_name))
        # Two jobs that each number their parts from 0 differ only in their random names.
        plain = {_RANDOM_NAME.sub("", name): name for name in by_name}
        patterns = {re.sub(r"\d+", "0", name) for name in plain}
        are_numbered = len(plain) == len(by_name) and len(patterns) == 1
        names = sorted(by_name) if is_hexadecimal else natural_order(by_name)
        if are_numbered and not is_hexadecimal:
            names = [plain[name] for name in natural_order(plain)]
        elif not is_hexadecimal:
            starts = {part.start for part in group}
            if len(starts) == len(group) and len(set(map(type, starts))) == 1:
                names.sort(key=lambda name: by_name[name].start)
            else:
                unordered += names
        ordered += [by_name[name] for name in names]
    return ordered, unordered


def _typed(keys: pd.Series) -> pd.Series:
    """Read a partition's keys as numbers or as dates, if all are such and stay distinct."""
    with suppress(ValueError):
        numbers = pd.to_numeric(keys)
        if numbers.nunique() == keys.nunique() and np.isfinite(numbers[keys.notna()]).all():
            return numbers
    if keys.dropna().str.match(r"\d{4}-\d\d").all():
        with suppress(ValueError):
            return pd.to_datetime(keys, format="ISO8601")
    return keys


def _ranks(keys: pd.Series) -> Any:
    """Number the keys in the order of their values. Those that are missing come last."""
    distinct = keys.dropna().unique()
    if keys.dtype.kind != "O":
        order = sorted(distinct)
    elif all(period_number(key) > 0 for key in distinct):
        order = sorted(distinct, key=period_number)
    else:
        order = natural_order(distinct)
    return pd.Index(order).get_indexer(keys) % (len(order) + 1)


def _note_on_order(names: list[str]) -> str:
    """Refuse parts whose names are random, and warn of others whose order is only alphabetical."""
    problem = f"the order of the parts {listed(names, 3)} is not known, and the rows have no times"
    remedy = "number the files in order, or add a column of times"
    if any(map(_RANDOM_NAME.search, names)):
        raise ValueError(f"{problem}; {remedy}")
    warn(f"{problem}, so they are read in the order of their names. If that is wrong, {remedy}")
    return "the parts are taken in the order of their names"


def _column_labels(names: list[str], metadata: dict[str, Any]) -> pd.Index:
    """Return the columns' names as text. pandas writes one of several levels as a tuple."""
    depth = len(metadata.get("column_indexes", ()))
    if depth < 2:
        return pd.Index(names, object)

    def levels(name: str) -> tuple[str, ...]:
        with suppress(ValueError, SyntaxError):
            if isinstance(label := ast.literal_eval(name), tuple) and len(label) == depth:
                return tuple(map(str, label))
        return (name,) + ("",) * (depth - 1)

    level_names = [level["name"] for level in metadata["column_indexes"]]
    return pd.MultiIndex.from_tuples(list(map(levels, names)), names=level_names)


def _says_more_than_order(labels: pd.RangeIndex | None) -> bool:
    return labels is not None and (labels.name is not None or labels.start != 0 or labels.step != 1)


def _read_index(parts: list[_Part], schema: Any, fields: list[str]) -> pd.Index | None:
    """Return pandas' index, or None if it does no more than number each part's rows."""
    rows = sum(part.rows for part in parts)
    ranges = [part.row_labels for part in parts]
    if not fields and not any(map(_says_more_than_order, ranges)):
        return None
    require_fits_in_memory(rows, "an index")
    if fields:
        # pandas stores the index of some parts as a range, and that of others as a column.
        pieces = [
            pd.DataFrame({fields[0]: part.row_labels})
            if part.row_labels is not None and len(fields) == 1
            else pd.concat(_read([part], schema, fields, BATCH_VALUES))
            for part in parts
        ]
        names = [None if _UNNAMED_INDEX.fullmatch(field) else field for field in fields]
        if names == [None] and all(np.array_equal(x[fields[0]], range(len(x))) for x in pieces):
            return None
        return pd.concat(pieces).set_index(fields).index.set_names(names)
    labels = [own for own in ranges if own is not None]
    if len(labels) == len(parts) and list(map(len, labels)) == [part.rows for part in parts]:
        return labels[0].append(labels[1:])
    # Arrow gives each part the range of the whole table, though partitions move the rows.
    return labels[0] if len(labels[0]) == rows and not parts[0].keys else None


def _read(
    parts: Sequence[_Part], schema: Any, names: list[str], size: int
) -> Iterator[pd.DataFrame]:
    """Yield some columns in batches of rows. A part that lacks a column has gaps in it."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    for part in parts:  # a scanner would read ahead without bound
        own = set(part.schema.names)
        stored = [name for name in names if name in own]
        keys = [name for name in names if name in part.keys and name not in own]
        absent = [name for name in names if name not in own and name not in keys]
        types = pa.schema([schema.field(name) for name in stored])
        with (
            decoding("Parquet"),
            pq.ParquetFile(part.path, pre_buffer=False, buffer_size=1 << 16) as file,
        ):
            for batch in file.iter_batches(size, columns=stored, use_threads=False):
                rows = batch.num_rows
                if stored and not batch.schema.equals(types):
                    batch = batch.select(stored).cast(types, safe=False)
                for name in absent:
                    batch = batch.append_column(name, pa.nulls(rows, schema.field(name).type))
                frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
                frame = frame.reindex(range(rows))
                yield frame.assign(**{name: part.keys[name].repeat(rows) for name in keys})[names]
