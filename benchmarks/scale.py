"""Runs larger than memory. Name parts to run only those: store, terabyte, chunks, projection."""

import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import dfbm
from benchmarks.commands import Watched, watch
from benchmarks.publish import machine, publish, table
from benchmarks.timing import race, seconds

CLUSTER = ("--workers", 2, "--memory-limit", "2GB")
HEADER = ["run", "size", "time", "rate", "largest worker", "client and scheduler", "verdict"]


def _row(name: str, size: float, run: Watched, verdict: str) -> list[str]:
    memory = [f"{peak / 1e6:.0f} MB" for peak in (run.worker_peak, run.client_peak)]
    rate = f"{size / run.seconds / 1e6:.0f} MB/s"
    return [name, f"{size / 1e9:,.1f} GB", f"{run.seconds:,.0f} s", rate, *memory, verdict]


def store(folder: Path) -> None:
    options = ("--hurst", "0.2,0.8", "--samples", 1_800_000, "--seed", 1)
    written = watch("sample", folder / "big.zarr", *options, *CLUSTER, "--json")
    verified = watch("verify", folder / "big.zarr", *CLUSTER, "--json")
    size = json.loads(written.output)["plan"]["bytes"]
    verdict = "passes" if json.loads(verified.output)["passed"] else "FAILS"
    rows = [_row("write", size, written, ""), _row("verify", size, verified, verdict)]
    publish("reference/scale.md", "store", f"{table(HEADER, rows)}\n\n{machine('dask', 'numba')}")


def _worst(verdict: dict[str, Any]) -> list[str]:
    check = min(
        (c for c in verdict["checks"] if c["z"]), key=lambda c: (c["p_value"], -abs(c["z"]))
    )
    estimate = verdict["estimate"]
    return [
        f"{check['name']} {check['where']}",
        f"{check['z']:.1f}",
        f"{check['p_value']:.2g}",
        f"{estimate['hurst']:.7f} ± {estimate['stderr']:.7f}",
    ]


def terabyte(folder: Path) -> None:
    samples = 122_000_000  # a terabyte of paths alone; the plan's size would count the noise too
    options = ("--hurst", 0.3, "--samples", samples, "--seed", 2)
    run = watch("sample", *options, "--verify", *CLUSTER, "--json")
    (verdict,) = json.loads(run.output)["report"]["verdicts"]
    cost = _row("stream", 8 * 1025 * samples, run, "passes" if verdict["passed"] else "FAILS")
    worst = table(["worst test", "z", "adjusted p", "estimate of H"], [_worst(verdict)])
    publish(
        "reference/scale.md", "terabyte", f"{table(HEADER, [cost])}\n\n{worst}\n\n{machine('dask')}"
    )


def chunks(folder: Path) -> None:
    small = ("--hurst", 0.3, "--steps", 16, "--order", 0, "--chunk", 10, "--seed", 1, *CLUSTER)
    rows = []
    for count in (25_000, 50_000, 100_000):
        run = watch("sample", folder / str(count), "--samples", 10 * count, *small)
        opening = seconds(partial(dfbm.open_zarr, folder / str(count)))
        rows.append(
            [
                f"{count:,}",
                f"{run.seconds:.0f} s",
                f"{opening:.1f} s",
                f"{run.client_peak / 1e6:.0f} MB",
            ]
        )
    plan = partial(watch, "sample", "--hurst", 0.3, "--samples", "1.15e10", "--dry-run")
    answer = f"`--dry-run` for 100 TB answers in {race({'plan': plan}, 3)['plan']:.1f} s."
    header = ["chunks", "write, with start-up", "open", "client and scheduler"]
    publish("reference/scale.md", "chunks", f"{table(header, rows)}\n\n{answer}")


def _task_seconds() -> float:
    """Return the processor time that one task costs the client and the scheduler together."""
    from contextlib import closing

    from dfbm.cli.clusters import client_for
    from dfbm.compute.pools import current_pool, in_order

    with client_for(2, None, None), closing(current_pool()) as pool:
        start = time.process_time()
        count = sum(1 for _ in in_order(pool, ((bytes, 150_000) for _ in range(3000))))
        return (time.process_time() - start) / count


def projection(folder: Path) -> None:
    import dask

    from dfbm.compute.chunks import chunk_bytes, longest_task, stream_chunk

    task = _task_seconds()
    rows = []
    for method in ("exact", "strong"):
        run = dfbm.Ensemble(0.3, 200_000, method=method, seed=1)
        with dask.config.set(num_workers=1):
            stream = race({"stream": partial(dfbm.verify, run, progress=False)}, 3)["stream"]
        core = run.plan().bytes / stream
        size = chunk_bytes(run._description, stream_chunk(run._description))
        fed = longest_task(10**14 // size, size) * size / task
        rate = min(1000 * core, fed)
        cells = [f"{core / 1e6:.0f} MB/s", f"{fed / core:,.0f}", f"{rate / 1e9:.0f} GB/s"]
        rows.append([method, *cells, f"{1e14 / rate / 60:.0f} min"])
    header = ["method", "one core, measured", "cores one client can feed", "1,000 cores", "100 TB"]
    cost = f"Measured, a task costs the client {1e3 * task:.1f} ms."
    publish("reference/scale.md", "projection", f"{cost}\n\n{table(header, rows)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (store, terabyte, chunks, projection)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:  # TMPDIR must be a disk with 35 GB free
            parts[name](Path(scratch))
