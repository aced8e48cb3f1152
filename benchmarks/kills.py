"""Kill a run at random moments, resume it, and compare the store byte for byte."""

import hashlib
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.commands import DFBM
from benchmarks.publish import publish, table

OPTIONS = "--hurst 0.3,0.7 --samples 40000 --steps 256 --chunk 200 --seed 1 --workers 2"
# Most of a short run is start-up, so each kill is aimed at a stage, at a random moment within it.
STAGES = ("creating", "writing", "writing", "finishing")
VICTIMS = ("client", "worker", "everything")


class Trial(NamedTuple):
    """The outcome of one run that was killed and then resumed."""

    victim: str
    state: str  # of the store just after the kill
    identical: bool
    rewritten: int  # chunks that were whole before the resume, and were written again


def contents(folder: Path) -> dict[str, bytes]:
    """Return every file's digest, by its path within the folder."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        p.relative_to(folder).as_posix(): hashlib.sha256(p.read_bytes()).digest() for p in files
    }


def identities(folder: Path) -> dict[Path, tuple[int, int]]:
    """Return each chunk's inode and time, which change even if the same bytes are written again."""
    chunks = (p for p in Path(folder).glob("*/c/**/*") if p.name.isdigit() and p.is_file())
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in chunks}


def _start(store: Path) -> subprocess.Popen[bytes]:
    command = [*DFBM, "sample", str(store), *OPTIONS.split()]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdout=quiet, stderr=quiet, start_new_session=True)


def _finish(process: subprocess.Popen[bytes]) -> int:
    """Wait for the client, and then end whatever it left behind."""
    try:
        return process.wait(600)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def _kill(process: subprocess.Popen[bytes], store: Path, victim: str, rng: random.Random) -> None:
    stage = rng.choice(STAGES)
    chunk = {"creating": None, "writing": rng.randrange(190), "finishing": 199}[stage]
    trigger = store if chunk is None else store / f"noise/c/{chunk}/0"
    while not trigger.exists() and process.poll() is None:
        time.sleep(0.0002)
    time.sleep(rng.uniform(0, 0.002 if stage == "creating" else 0.02))
    with suppress(ProcessLookupError, psutil.Error):
        if victim == "worker":
            children = psutil.Process(process.pid).children()
            rng.choice([c for c in children if "spawn_main" in " ".join(c.cmdline())]).kill()
        elif victim == "client":
            os.kill(process.pid, signal.SIGKILL)
        else:
            os.killpg(process.pid, signal.SIGKILL)


def _state(store: Path) -> str:
    root = store / "zarr.json"
    if root.exists() and '"state": "complete"' in root.read_text():
        return "complete"
    chunks = len(list(store.glob("noise/c/*/0")))
    if not chunks:
        return "no chunk"
    return "some chunks" if chunks < 200 else "all chunks, unmarked"


def trials(folder: Path, count: int, seed: int) -> Iterator[Trial]:
    rng = random.Random(seed)
    store = folder / "store"
    if _finish(_start(folder / "whole")):
        raise RuntimeError("the uninterrupted run failed")
    expected = contents(folder / "whole")
    for index in range(count):
        victim = VICTIMS[index % len(VICTIMS)]
        process = _start(store)
        _kill(process, store, victim, rng)
        state = _state(store)
        status = _finish(process)
        before = identities(store)
        # A run that loses a worker must finish by itself.
        status = status if victim == "worker" else _finish(_start(store))
        rewritten = len(before.items() - identities(store).items())
        identical = status == 0 and contents(store) == expected
        yield Trial(victim=victim, state=state, identical=identical, rewritten=rewritten)
        shutil.rmtree(store)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = list(trials(Path(folder), 50, seed=1))
    rows = []
    for victim in VICTIMS:
        runs = [trial for trial in results if trial.victim == victim]
        states = ", ".join(
            f"{name} ({n})" for name, n in Counter(run.state for run in runs).most_common()
        )
        counts = sum(run.identical for run in runs), sum(run.rewritten for run in runs)
        rows.append([victim, str(len(runs)), states, *map(str, counts)])
    header = ["killed", "runs", "the store then held", "byte-identical", "chunks written twice"]
    publish("reference/scale.md", "kills", table(header, rows))


if __name__ == "__main__":
    main()
