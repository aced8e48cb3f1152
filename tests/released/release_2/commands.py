"""The commands: their flags, their exit statuses, and the keys and numbers of their JSON."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from tests.released.command import keys, run
from tests.released.release_2.inputs import fbm, member

TOLERANCE = 2e-4  # as for the fits

_OWN = """
import dfbm

class Doubled(dfbm.Process):
    def covariance(self, hurst, s, t):
        return 2 * (s ** (2 * hurst) + t ** (2 * hurst) - abs(t - s) ** (2 * hurst))
"""
_PATHS = fbm(0.3, 200, np.arange(1, 17) / 16)
_SERIES = pd.Series(
    np.exp(fbm(0.6, 1, range(1, 41))[0] / 20),
    pd.date_range("2024-01-01", periods=40, name="date"),
    name="price",
)
# A line gets the files that it names.
_FILES = {
    "paths.npy": partial(np.save, arr=_PATHS),
    "few.npy": partial(np.save, arr=fbm(0.6, 3, range(1, 17))),
    "coarse.csv": partial(np.savetxt, X=_PATHS, fmt="%.0f", delimiter=","),
    "series.csv": _SERIES.to_csv,
    "steps.csv": _SERIES.diff()[1:].to_csv,
    "ahead.txt": partial(np.savetxt, X=[20, 30]),
    "hursts.npy": partial(np.save, arr=np.linspace(0.2, 0.8, 8)),
    "observed.csv": lambda name: Path(name).write_text("t,x,noise\n0.25,1,0.1\n1,0,0\n"),
    "rho.csv": lambda name: Path(name).write_text("1,0.5\n0.5,1\n"),
    "own.py": lambda name: Path(name).write_text(_OWN),
    "taken.csv": lambda name: Path(name).write_text("mine"),
    "joint.zarr": lambda name: member("joint", 200).to_zarr(name),
    "noisy.zarr": lambda name: member("noisy", 200).to_zarr(name),
    "uniform.zarr": lambda name: member("uniform", 200).to_zarr(name),
    "unknown.zarr": lambda name: member("own", 20).to_zarr(name),
}
_COMMANDS = ("sample", "export", "verify", "fit", "info", "repair", "plot", "errors")
_RUN = "--samples 200 --steps 8 --seed 1"
_LINES = [
    *(f"{name} --help" for name in _COMMANDS),
    f"sample a.zarr --hurst uniform:0.2,0.8 {_RUN} --json",
    f"sample a.zarr --hurst hursts.npy --along t {_RUN} --verify --json",
    f"sample a.npy --hurst 0.3 --correlation rho.csv {_RUN} --verify --json",
    f"sample a.nc --hurst 0.3 --given observed.csv {_RUN} --dry-run --json",
    f"sample --hurst 0.3 --given 0.5:1,1:0 --given-noise 0.1 {_RUN} --verify --json",
    f"sample --hurst 0.3 --process own.py:Doubled {_RUN} --verify --json",
    f"sample --hurst 0.3 --route causal --coupling path --order 4 {_RUN} --dry-run --json",
    f"sample --hurst 0.1,0.8 --along component --correlation 0.9 {_RUN} --dry-run",
    f"sample --hurst uniform:0.2,0.8 --noise sobol {_RUN} --dry-run",
    f"sample a.xlsx --hurst 0.3 {_RUN}",
    f"sample taken.csv --hurst 0.3 {_RUN}",
    f"sample taken.csv --hurst 0.3 {_RUN} --overwrite",
    "export joint.zarr a.nc --json",
    "export joint.zarr taken.csv",
    "export joint.zarr a.npy --variable brownian",
    "export absent.zarr a.csv",
    "info joint.zarr --json",
    "info noisy.zarr --json",
    "info uniform.zarr --json",
    "info unknown.zarr --json",
    "repair noisy.zarr --json",
    "repair unknown.zarr",
    "verify joint.zarr --json",
    "verify unknown.zarr",
    "verify paths.npy --hurst 0.3 --sigma fit --relative --json",
    "verify paths.npy --hurst 0.3 --process tempered:rate=20",
    "verify coarse.csv --hurst 0.3 --json",
    "fit few.npy --json",
    "fit few.npy --each --no-drift --predict ahead.txt --json",
    "fit few.npy --exposure 0.02 --predict 20,22.5 --json",
    "fit series.csv --log --predict +3 --json",
    "fit series.csv --predict 2024-03-01 --plot fit.svg",
    "fit steps.csv --increments --json",
    "fit series.csv --variable absent",
    "fit absent.csv",
    "plot joint.zarr tracks.svg --samples 2",
]
# The keys whose values are pinned too: none depends on the machine, or is advice.
_VALUES = {
    "hurst", "stderr", "interval", "sigma", "drift", "noise", "paths", "steps", "predict",
    "samples", "outcome", "passed", "against", "alpha", "variables", "complete",
}  # fmt: skip
_ADVICE = (".notes[]: str", ".misfits[]: str")


def outcome(line):
    for name, write in _FILES.items():
        if name in line:
            write(name)
    before = set(Path().iterdir())
    status, printed = run(line)
    made = {path.name for path in set(Path().iterdir()) - before} - {"__pycache__"}
    result = {"status": status, "made": sorted(made)}
    if "--help" in line:
        flags = " ".join(re.findall(r"(?m)^  (--.*?)(?:  |$)", printed))
        result["flags"] = dict.fromkeys(re.findall(r"--[\w-]+", flags), True)
    if "--json" in line:
        document = json.loads(printed)
        result["keys"] = {key: True for key in sorted(keys(document)) if not key.endswith(_ADVICE)}
        result["values"] = {key: value for key, value in document.items() if key in _VALUES}
    return result


CASES = {line: partial(outcome, line) for line in _LINES}
