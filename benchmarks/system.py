"""What the layers above the sampler cost, each against its own baseline."""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import zarr

import dfbm
from benchmarks.commands import DFBM, watch
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race, seconds, turns
from dfbm.cli.clusters import client_for

Row = list[str]
CHUNK = 7500  # samples: 65 MB at 1,024 steps, about the default
ROUNDS = 9
METHODS = {"exact": {}, "strong": {"method": "strong"}}


def ensemble(chunks: int, **options: Any) -> dfbm.Ensemble:
    return dfbm.Ensemble(0.3, chunks * CHUNK, seed=1, **options)


def spread(ratios: Iterable[float]) -> str:
    """Format the median of the rounds, with their quartiles."""
    low, middle, high = statistics.quantiles(ratios, method="inclusive")
    return f"{middle:.2f} ({low:.2f}–{high:.2f})"


def bare(run: dfbm.Ensemble) -> None:
    for start in range(0, run.samples, CHUNK):
        run.to_numpy(start, start + CHUNK)


def _stream_seconds(workers: int) -> float:
    """Time the verification of 10 GB on a cluster that is up alone, since an idle one costs too."""
    with client_for(workers, None, None):
        dfbm.verify(ensemble(4), progress=False)  # the workers load their libraries
        return seconds(partial(dfbm.verify, ensemble(160), progress=False))


def two_workers() -> Iterator[Row]:
    ratios = [_stream_seconds(1) / _stream_seconds(2) for _ in range(5)]
    yield ["two workers ÷ one, streaming 10 GB through the verifier", spread(ratios)]


def lazy_reduction() -> Iterator[Row]:
    for name, options in METHODS.items():
        run = ensemble(20, **options)
        paths = run.to_xarray(CHUNK).paths
        means = {
            "B(T)": paths.isel(t=-1).mean("sample").compute,
            "every time, `skipna=False`": paths.mean("sample", skipna=False).compute,
            "every time, looking for NaN": paths.mean("sample").compute,
        }
        rounds = turns({"bare": partial(bare, run), **means}, ROUNDS)
        for what in means:
            ratio = spread(times["bare"] / times[what] for times in rounds)
            yield [f"{name}: lazy mean of {what} ÷ bare sampler", ratio]


def plain_writes(folder: Path, content: bytes, chunks: int) -> None:
    for index in range(chunks):
        (folder / str(index)).write_bytes(content)


def read_with_zarr(store: Path) -> None:
    for name in ("paths", "noise"):
        array = zarr.open_array(store / name)
        for start in range(0, array.shape[-2], CHUNK):
            array[..., start : start + CHUNK, :]


def storage(folder: Path) -> Iterator[Row]:
    def timed(write: Any) -> Any:
        """Write into a new folder and return it, so that it is deleted after the timer stops."""
        temporary = tempfile.TemporaryDirectory(dir=folder)
        write(Path(temporary.name))
        return temporary

    for name, options in METHODS.items():
        run = ensemble(16, **options)
        for what, variables in {"every variable": None, "paths alone": ["paths"]}.items():
            content = os.urandom(run.plan(variables=variables).bytes // 16)
            write = partial(run.to_zarr, chunk=CHUNK, variables=variables, progress=False)
            actions = {
                "bare": partial(bare, run),
                "plain": partial(timed, partial(plain_writes, content=content, chunks=16)),
                "store": partial(timed, write),
            }
            ratio = spread(max(t["bare"], t["plain"]) / t["store"] for t in turns(actions, ROUNDS))
            measure = f"{name}: `to_zarr` of {what} ÷ the slower of sampling and plain writes"
            yield [measure, ratio]
    ensemble(16).to_zarr(store := folder / "store", CHUNK, progress=False)
    actions = {
        "zarr": partial(read_with_zarr, store),
        "verify": partial(dfbm.verify, store, progress=False),
    }
    ratio = spread(times["zarr"] / times["verify"] for times in turns(actions, ROUNDS))
    yield ["verifying a store ÷ reading it with zarr", ratio]


def single_precision() -> Iterator[Row]:
    runs = {dtype: ensemble(8, method="strong", dtype=dtype) for dtype in ("float64", "float32")}
    rounds = turns({dtype: run.to_numpy for dtype, run in runs.items()}, ROUNDS)
    yield ["strong: float32 ÷ float64", spread(t["float64"] / t["float32"] for t in rounds)]


def start_up() -> Iterator[Row]:
    command = partial(subprocess.run, [*DFBM, "--help"], capture_output=True, check=True)
    yield ["`dfbm --help`", f"{race({'help': command})['help']:.2f} s"]


def tenfold() -> Iterator[Row]:
    actions = {str(n): partial(dfbm.verify, ensemble(n), progress=False) for n in (8, 80)}
    ratio = spread(times["80"] / times["8"] for times in turns(actions, 3))
    yield ["time for ten times the samples", ratio]
    small, large = (
        watch("sample", "--hurst", 0.3, "--samples", n, "--seed", 1, "--verify").client_peak
        for n in ("1e5", "1e6")
    )
    yield ["peak memory for ten times the samples", f"{large / small:.2f}"]


def main() -> None:
    rows = list(two_workers())
    with on_cores(1), dask.config.set(num_workers=1), tempfile.TemporaryDirectory() as folder:
        for part in (
            lazy_reduction(),
            storage(Path(folder)),
            single_precision(),
            start_up(),
            tenfold(),
        ):
            rows += part
    results = table(["measure", "measured"], rows)
    publish(
        "reference/performance.md", "system", f"{results}\n\n{machine('dask', 'xarray', 'zarr')}"
    )


if __name__ == "__main__":
    main()
