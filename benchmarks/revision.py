"""This checkout's speed beside an earlier commit's: `python -m benchmarks.revision COMMIT`."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.system import ROUNDS, spread
from benchmarks.timing import on_cores, turns

ROOT = Path(__file__).parents[1]
# Each version lives in a process of its own, which runs the lines that it is sent.
_SERVER = """
import sys, tempfile, dask, dfbm
dask.config.set(num_workers=1)

def like(samples=60_000, **options):
    return dfbm.Ensemble(0.3, samples, seed=1, **options)

exact, strong, short = like(), like(method="strong"), like(400_000, steps=64).to_numpy()
paths, kept = exact.to_numpy(), tempfile.TemporaryDirectory()
rounded = paths.round(4)
exact.to_zarr(kept.name, progress=False)

def write(ensemble):
    with tempfile.TemporaryDirectory() as folder:
        ensemble.to_zarr(folder, progress=False)

for line in sys.stdin:
    exec(line)
    print(flush=True)
"""
CASES = {
    "`to_numpy`, exact": "exact.to_numpy()",
    "`to_numpy`, order 0": "like(order=0).to_numpy()",
    "`to_numpy`, strong": "strong.to_numpy()",
    "`to_numpy`, Liouville": "like(steps=256, process='liouville').to_numpy()",
    "`to_numpy`, Sobol": "like(steps=256, noise='sobol').to_numpy()",
    "a lazy mean": "exact.to_xarray().paths.mean('sample', skipna=False).compute()",
    "lazy noise": "like(10**6).to_xarray().noise.data.sum().compute()",
    "`expectation`": "dfbm.expectation(exact, lambda c: c.paths.isel(t=-1), progress=False)",
    "`to_zarr`, exact": "write(exact)",
    "`to_zarr`, strong": "write(strong)",
    "verify a store": "dfbm.verify(kept.name, progress=False)",
    "verify an ensemble": "dfbm.verify(exact, progress=False)",
    "verify an array": "dfbm.verify(paths, hurst=0.3, progress=False)",
    "verify an array of 4 decimals": "dfbm.verify(rounded, hurst=0.3, progress=False)",
    "verify an array of 64 steps": "dfbm.verify(short, hurst=0.3, progress=False)",
    "verify 100 paths": "dfbm.verify(paths[:100], hurst=0.3, progress=False)",
    "`estimate_hurst`": "dfbm.estimate_hurst(paths)",
}


def _serve(folder: Path | str, code: str) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes)


@contextmanager
def server_at(commit: str, code: str) -> Iterator[subprocess.Popen[str]]:
    """Start `code` with an earlier commit's dfbm. It must run each line that it is sent."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "dfbm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with _serve(folder, code) as server:
            yield server


def call(server: subprocess.Popen[str], line: str) -> None:
    print(line, file=server.stdin, flush=True)
    if not (server.stdout and server.stdout.readline()):
        raise RuntimeError(f"{line} failed")


def main(commit: str) -> None:
    with on_cores(1), server_at(commit, _SERVER) as then, _serve(ROOT, _SERVER) as now:
        servers = {"then": then, "now": now}
        for server in servers.values():
            call(server, "pass")
        print(f"speed now ÷ speed at {commit}, on one core: median (quartiles)")
        for name, line in CASES.items():
            times = turns({key: partial(call, s, line) for key, s in servers.items()}, ROUNDS)
            print(f"{name}: {spread(row['then'] / row['now'] for row in times)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
