"""What the layers above the sampler cost, each against its own yardstick."""

import logging
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import zarr
from distributed import Client, LocalCluster

import dfbm
from benchmarks.commands import DFBM, watch
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race

Row = list[str]
CHUNK = 7500  # samples: 65 MB at 1,024 steps, about the default
METHODS = {"exact": {}, "strong": {"method": "strong"}}


def ensemble(chunks: int, **options: Any) -> dfbm.Ensemble:
    return dfbm.Ensemble(0.3, chunks * CHUNK, seed=1, **options)


def bare(run: dfbm.Ensemble) -> None:
    for start in range(0, run.samples, CHUNK):
        run.to_numpy(start, start + CHUNK)


def local_client(workers: int) -> Client:
    cluster = LocalCluster(
        workers,
        threads_per_worker=1,
        silence_logs=logging.ERROR,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    return Client(cluster, set_as_default=False)


def two_workers() -> Iterator[Row]:
    with local_client(1) as one, local_client(2) as two:

        def stream(client: Client) -> None:
            with client.as_current():
                dfbm.verify(ensemble(24), progress=False)

        times = race({"one": partial(stream, one), "two": partial(stream, two)}, 3)
        for client in (one, two):
            client.cluster.close()
    yield [
        "two workers ÷ one, streaming through the verifier",
        "1.8",
        f"{times['one'] / times['two']:.2f}",
    ]


def lazy_reduction() -> Iterator[Row]:
    for name, options in METHODS.items():
        run = ensemble(20, **options)
        paths = run.to_xarray(CHUNK).paths
        times = race(
            {
                "bare": partial(bare, run),
                "ends": paths.isel(t=-1).mean("sample").compute,
                "all": paths.mean("sample", skipna=False).compute,
            }
        )
        for key, what in {"ends": "B(T)", "all": "every time"}.items():
            yield [
                f"lazy mean of {what} ÷ bare sampler, {name}",
                "0.85",
                f"{times['bare'] / times[key]:.2f}",
            ]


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
        """Returns the folder, which is deleted once the timer has stopped and let go of it."""
        temporary = tempfile.TemporaryDirectory(dir=folder)
        write(Path(temporary.name))
        return temporary

    for name, options in METHODS.items():
        run = ensemble(16, **options)
        content = os.urandom(run.plan().bytes // 16)
        times = race(
            {
                "bare": partial(bare, run),
                "plain": partial(timed, partial(plain_writes, content=content, chunks=16)),
                "store": partial(timed, partial(run.to_zarr, chunk=CHUNK, progress=False)),
            }
        )
        slower = "sampling" if times["bare"] > times["plain"] else "plain writes"
        ratio = max(times["bare"], times["plain"]) / times["store"]
        yield [f"`to_zarr` ÷ the slower yardstick ({slower}), {name}", "0.70", f"{ratio:.2f}"]
    ensemble(16).to_zarr(store := folder / "store", CHUNK, progress=False)
    times = race(
        {
            "zarr": partial(read_with_zarr, store),
            "verify": partial(dfbm.verify, store, progress=False),
        }
    )
    yield [
        "verifying a store ÷ reading it with zarr",
        "0.70",
        f"{times['zarr'] / times['verify']:.2f}",
    ]


def single_precision() -> Iterator[Row]:
    runs = {dtype: ensemble(8, method="strong", dtype=dtype) for dtype in ("float64", "float32")}
    times = race({dtype: run.to_numpy for dtype, run in runs.items()})
    yield ["float32 ÷ float64, strong", "1.5", f"{times['float64'] / times['float32']:.2f}"]


def start_up() -> Iterator[Row]:
    command = partial(subprocess.run, [*DFBM, "--help"], capture_output=True, check=True)
    yield ["`dfbm --help`", "under 0.5 s", f"{race({'help': command})['help']:.2f} s"]


def tenfold() -> Iterator[Row]:
    times = race(
        {n: partial(dfbm.verify, ensemble(int(n)), progress=False) for n in ("8", "80")}, 3
    )
    yield ["time for ten times the samples", "10", f"{times['80'] / times['8']:.1f}"]
    small, large = (
        max(watch("sample", "--hurst", 0.3, "--samples", n, "--seed", 1, "--verify").client)
        for n in ("1e5", "1e6")
    )
    yield ["peak memory for ten times the samples", "1", f"{large / small:.2f}"]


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
    results = table(["measure", "target", "measured"], rows)
    publish("performance.md", "system", f"{results}\n\n{machine('dask', 'xarray', 'zarr')}")


if __name__ == "__main__":
    main()
