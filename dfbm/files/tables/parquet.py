"""Open a Parquet file, or a folder of them, as a `Sheet`."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dfbm.files.formats import decoding, require_unpackable
from dfbm.files.options import ReaderOptions
from dfbm.files.tables.frames import BATCH_VALUES, make_sheet
from dfbm.files.tables.sheet import PREVIEW_ROWS, Sheet
from dfbm.store.backend import SYSTEM_FILES


def parquet_sheet(path: Path, options: ReaderOptions) -> Sheet:
    """Open a Parquet file, or a folder of them, as a sheet."""
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq

    ignored = [".", "_", *SYSTEM_FILES]  # the first two are Arrow's default
    with decoding("Parquet"):
        dataset = ds.dataset(path, format="parquet", partitioning="hive", ignore_prefixes=ignored)
        schema = dataset.schema
        claimed_bytes = 8 * dataset.count_rows() * len(schema)
        attrs = dict(json.loads((schema.metadata or {}).get(b"dfbm", "{}")))
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    stored_bytes = sum(Path(file).stat().st_size for file in dataset.files)
    require_unpackable("it", claimed_bytes, stored_bytes)
    names = sorted(schema.names, key=lambda name: name not in indexes)  # pandas puts them last

    def batches(columns: list[int], rows: int = 0) -> Iterator[pd.DataFrame]:
        column_names = [names[column] for column in columns]
        rows = rows or max(1, BATCH_VALUES // len(columns))
        with decoding("Parquet"):
            for fragment in dataset.get_fragments():  # a scanner would read ahead without bound
                partition = ds.get_partition_keys(fragment.partition_expression)
                stored = [name for name in column_names if name not in partition]
                with pq.ParquetFile(fragment.path, pre_buffer=False, buffer_size=1 << 16) as file:
                    for batch in file.iter_batches(rows, columns=stored, use_threads=False):
                        frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
                        yield frame.assign(**partition)[column_names]

    preview_rows = min(PREVIEW_ROWS, 2 + BATCH_VALUES // len(names))
    preview = next(batches(list(range(len(names))), preview_rows), pd.DataFrame())
    header = ["" if name.startswith("__index_level_") else name for name in names]
    return replace(make_sheet(preview, [header], batches, options), attrs=attrs)
