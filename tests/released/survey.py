"""Write down what a version of dfbm gives through its public interface, and through nothing else.

`python -m tests.released.survey samples`, or `interface`, prints JSON. Run on the release, they
made `combinations-1.json` and `interface-1.json`.
"""

import contextlib
import inspect
import itertools
import json
import re
import sys
import tempfile

import dask
import numpy as np

import dfbm
from tests.released import command

GRIDS = {
    "short": {"steps": 12, "horizon": 3.0},
    "long": {"steps": 140},
    "long without 0": {"times": np.arange(1, 141) / 70, "horizon": 2.5},
    "uneven": {"times": [0, 0.003, 0.2, 0.21, 0.9, 1.7]},
}
_CHOICES = {
    "method": ["exact", "strong", "weak"],
    "order": [0, 6],
    "process": ["fbm", "liouville"],
    "noise": ["random", "antithetic", "sobol", "own"],
    "dtype": ["float64", "float32"],
    "brownian": [False, True],
    "grid": list(GRIDS),
}


def combinations():
    """All that the release accepts, each as a line of words."""
    for values in itertools.product(*_CHOICES.values()):
        method, order, _, noise, _, brownian, _ = values
        needs_order = method != "exact" or noise in ("sobol", "own")
        if (order or not needs_order) and not (brownian and method == "weak"):
            yield ", ".join(map(str, values))


def digest(combination):
    """The route, and of each variable two sums in which every value has a weight of its own."""
    method, order, process, noise, dtype, brownian, grid = combination.split(", ")
    if noise == "own":
        noise = 2 * np.sin(np.arange(35.0 * 6)).reshape(35, 6)
    options = {"method": method, "order": int(order), "process": process, "noise": noise}
    options |= {"dtype": dtype, "brownian": brownian == "True", "seed": 2026, **GRIDS[grid]}
    data = dfbm.sample([0.15, 0.8], 35, **options).compute(scheduler="synchronous")
    found = {"route": data.attrs["route"]}
    for name, array in data.items():
        assert array.dtype == dtype
        places = np.arange(array.size)
        weights = np.cos(np.outer([1, 2**0.5], places**2 % 1009)) / array.size**0.5
        found[name] = (weights @ array.values.ravel()).round(8).tolist()
    return found


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def signatures():
    found = {}
    for module in (dfbm, dfbm.spectral, dfbm.derived, dfbm.plot):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(value) if callable(value) else []
    for name, value in inspect.getmembers(dfbm.Ensemble):
        if not name.startswith("_"):
            found[f"dfbm.Ensemble.{name}"] = _parameters(value) if callable(value) else []
    return found


def _labels(data):
    yield from (f"attribute {key}" for key in data.attrs)
    for name, variable in getattr(data, "variables", data.coords).items():
        yield f"{name}{variable.dims}"
        yield from (f"{name}.{key}" for key in variable.attrs)


def results():
    """The names on whatever the public functions return."""
    ensemble = dfbm.Ensemble(0.3, 200, steps=8, method="strong", brownian=True, seed=1)
    data, plan, report = ensemble.to_xarray(), ensemble.plan(), dfbm.verify(ensemble)
    exact = dfbm.sample(0.3, 200, steps=8, seed=1)
    objects = {
        "plan": plan,
        "bias": plan.bias[0.3],
        "report": report,
        "verdict": report.verdicts[0],
        "check": report.verdicts[0].checks[0],
        "estimate": dfbm.estimate_hurst(exact),
        "covariance_error": dfbm.spectral.covariance_error(0.3, 4),
    }
    labelled = {
        "sample": data,
        "report.dataset": report.dataset,
        "evaluate": dfbm.evaluate(data, [0.5]),
        "expectation": dfbm.expectation(exact, lambda chunk: chunk.paths.isel(t=-1)),
        **{name: getattr(dfbm.derived, name)(exact) for name in dfbm.derived.__all__},
    }
    found = {name: [a for a in dir(each) if a[0] != "_"] for name, each in objects.items()}
    return found | {name: sorted(_labels(each)) for name, each in labelled.items()}


_RUN = "--hurst 0.3,0.7 --samples 400 --steps 16 --seed 1"
_LINES = [
    "--version",
    *(f"{name} --help" for name in ("sample", "verify", "info", "repair", "plot", "errors")),
    f"sample {_RUN} --method strong --dry-run --json",
    f"sample {_RUN} --method strong --verify --json",
    f"sample a.zarr {_RUN} --json",
    f"sample a.zarr {_RUN} --verify --json",
    "sample b.zarr --hurst 0.3 --samples 400 --times times.txt --noise noise.npy --json",
    "info a.zarr --json",
    "info b.zarr --json",
    "repair a.zarr --json",
    "verify a.zarr --json --plot report.png",
    "verify brownian.npy --hurst 0.5 --json",
    "verify brownian.npy --hurst 0.3 --json",
    "plot a.zarr paths.svg --samples 2 --start 3 --hurst 0.7",
    "errors --hurst 0.3 --order 4,8 --json",
    "errors --hurst 0.3 --tolerance 0.01 --json",
    "errors --hurst 0.3 --orders 4 --csv",
    "sample a.zarr --hurst 0.4 --samples 400",
    "sample --hurst 1.5 --samples 10 --dry-run",
    f"sample {_RUN} --method weak --brownian --dry-run",
    f"sample {_RUN} --noise sobol --verify",
    f"sample {_RUN}",
    "verify b.zarr",
    "verify brownian.npy",
    "verify absent.npy --hurst 0.5",
    "info absent.zarr",
    "repair absent.zarr",
    "plot absent.zarr paths.png",
    "plot a.zarr paths.gif",
    "plot a.zarr paths.png --start 400",
    "errors --order 0",
    "sample --no-such-flag",
]


def _command(line):
    status, text = command.run(line)
    if "--json" in line:
        return [f"status {status}", *sorted(command.keys(json.loads(text)))]
    flags = re.findall(r"(?m)^  (--.*?)(?:  |$)", text) if "--help" in line else []
    header = text.splitlines()[0].split(",") if "--csv" in line else []
    return [f"status {status}", *re.findall(r"--[\w-]+", " ".join(flags)), *header]


def commands():
    """The exit status of each line, and its flags, columns or JSON keys."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        normals = np.random.default_rng(1).standard_normal((400, 16))
        np.save("noise.npy", normals)
        np.save("brownian.npy", normals.cumsum(axis=1) / 4)
        np.savetxt("times.txt", [0.1, 0.5, 2.0])
        return {line: _command(line) for line in _LINES}


def _lines(mapping):
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in mapping.items())
    return "{\n" + ",\n".join(rows) + "\n}"


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    if sys.argv[1] == "samples":
        print(_lines({combination: digest(combination) for combination in combinations()}))
    else:
        parts = [f'"{f.__name__}": {_lines(f())}' for f in (signatures, results, commands)]
        print("{\n" + ",\n".join(parts) + "\n}")
