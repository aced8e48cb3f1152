"""The first path and fit of a new installation: `python -m benchmarks.compiling [COMMIT]`.

With a commit, that is measured too. Each run is a new process, and its CPU time includes imports.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.publish import machine, table

ROOT = Path(__file__).parents[1]
ROUNDS = 3
HEADER = ["CPU seconds", "first path", "first fit", "path, cached", "fit, cached"]
_PROGRAM = """
import time
start = time.process_time()
import dfbm
paths = dfbm.Ensemble(0.3, 1).to_numpy()
drawn = time.process_time()
dfbm.fit(paths[0], progress=False)
print([drawn - start, time.process_time() - drawn])
"""


def measure(folder: Path | str) -> list[float]:
    """Return the seconds of a path and a fit with an empty cache, and then with a full one."""
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "PYTHONPATH": str(folder),
            "NUMBA_CACHE_DIR": cache,
            "OPENBLAS_NUM_THREADS": "1",
            "DFBM_COMPILE_NOTICE": "0",
        }
        for _ in range(2):
            command = [sys.executable, "-c", _PROGRAM]
            seconds += json.loads(subprocess.check_output(command, cwd=folder, env=environment))
    return seconds


def row(name: str, runs: list[list[float]]) -> list[str]:
    return [name, *(f"{statistics.median(column):.1f}" for column in zip(*runs, strict=True))]


def main(commit: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as earlier:
        folders = {"this checkout": ROOT}
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "dfbm"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
            folders[commit] = Path(earlier)
        runs = {name: [] for name in folders}
        for _ in range(ROUNDS):  # they take turns, so that a slow spell hits both
            for name, folder in folders.items():
                runs[name].append(measure(folder))
    print(table(HEADER, [row(name, runs[name]) for name in folders]))
    print(f"\n{machine('numpy', 'numba')}")


if __name__ == "__main__":
    main(*sys.argv[1:])
