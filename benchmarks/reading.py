"""Reading CSV, from the file to the values in memory, beside pandas.read_csv."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race
from dfbm.files.reading import read_paths
from dfbm.files.text.parsing import text_sheet
from dfbm.model.formatting import counted


def tables() -> dict[str, tuple[pd.DataFrame, dict[str, str]]]:
    paths = np.random.default_rng(1).normal(size=(8000, 1025)).cumsum(axis=1)
    rows = pd.DataFrame(paths)
    times = pd.Index(np.arange(102_500) / 64, name="t")
    ids, frames = np.divmod(np.arange(2_050_000), 1025)
    x = paths[:2000].ravel()
    y = paths[2000:4000].ravel()
    return {
        "a row for each path, every digit": (rows, {}),
        "the same, 4 decimals": (rows.round(4), {}),
        "the same, with `;` and decimal commas": (rows.round(4), {"sep": ";", "decimal": ","}),
        "a column for each path": (pd.DataFrame(paths.reshape(80, -1).T, times), {}),
        "a long table": (pd.DataFrame({"particle": ids, "frame": frames, "x": x, "y": y}), {}),
    }


def main() -> None:
    rows = []
    cores = psutil.cpu_count()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "paths.csv"
        for name, (frame, dialect) in tables().items():
            frame.to_csv(file, **dialect)
            actions = {
                "dfbm": lambda: read_paths(file)[0].values,
                "parsing": lambda: (sheet := text_sheet(file)).load(sheet.numeric, []),
                "pandas": partial(pd.read_csv, file, **dialect),
            }
            row = [name, f"{file.stat().st_size / 1e6:.0f} MB"]
            for count in cores, 1:
                with on_cores(count):
                    seconds = race(actions, 7)
                row += [f"{seconds['pandas'] / seconds[part]:.2f}×" for part in ("parsing", "dfbm")]
            rows.append(row)
    names = [f"{what}, {counted(n, 'core')}" for n in (cores, 1) for what in ("parsing", "paths")]
    text = table(["table", "size", *names], rows)
    publish("reference/performance.md", "reading", f"{text}\n\n{machine('pandas', 'pyarrow')}")


if __name__ == "__main__":
    main()
