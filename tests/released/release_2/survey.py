"""Write down what a version of dfbm shows a program, through its public interface alone.

Each part is a module whose `CASES` maps a name to a function, which runs in an empty folder.
`python -m tests.released.release_2.survey PART` prints what they return as JSON. Run on dfbm 0.2.0,
which is commit 4f8bc8f, it made the JSON files of this folder.
"""

import contextlib
import importlib
import json
import sys
import tempfile
import warnings

import dask
import numpy as np
import xarray as xr

PARTS = ("names", "family", "fits", "verdicts", "readers", "exports", "commands")
_LONGEST_LIST = 6  # a longer array is summed up


def part(name):
    return importlib.import_module(f"tests.released.release_2.{name}")


def _array(values):
    """A few values as they are. Of more, two sums in which each has a weight of its own."""
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
    if values.dtype.kind not in "fiu":
        return values.astype(str).tolist()
    if values.size <= _LONGEST_LIST:
        return plain(values.tolist())
    finite = np.isfinite(values)
    places = np.arange(values.size)
    weights = np.cos(np.outer([1, 2**0.5], places**2 % 1009)) / values.size**0.5
    sums = weights @ np.where(finite, values, 0).ravel()
    summary = {"shape": list(values.shape), "sums": plain(sums)}
    if not finite.all():
        summary["missing"] = int((~finite).sum())
    return summary


def _variable(variable):
    labels = {"is": f"{variable.dtype.str[1:]} ({', '.join(variable.dims)})"}
    if variable.dtype.kind not in "fiu":
        labels = {"dims": list(variable.dims)}
    return labels | {"values": _array(variable.values)} | _attributes(variable)


def lasting(attributes):
    """Attributes without the version, and with those that hold JSON unpacked.

    Of a covariance's digest only the first part lasts: the release's own told too few apart.
    """
    kept = {}
    for key, value in attributes.items():
        if isinstance(value, str) and value.startswith("{"):
            value = json.loads(value)
        if isinstance(value, dict):
            kept[key] = lasting(value)
        elif key == "covariance_digest":
            kept[key] = value[:16]
        elif key != "dfbm_version":
            kept[key] = value
    return kept


def _attributes(owner):
    return {"attrs": plain(lasting(owner.attrs))} if owner.attrs else {}


def plain(value):
    """Any result as JSON's types, with its labels, and with nine digits of each number."""
    if isinstance(value, xr.Dataset):
        value = value.compute()
        variables = {name: _variable(each) for name, each in value.variables.items()}
        return variables | _attributes(value)
    if isinstance(value, xr.DataArray):
        coords = {name: _variable(each) for name, each in value.coords.items()}
        return {"name": value.name} | _variable(value) | {"coords": coords}
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.9g}") if np.isfinite(value) else str(value)
    return value.item() if isinstance(value, np.generic) else value


def refusal(function, *arguments, **options):
    """Which of the documented errors a call raises. Its wording is not pinned."""
    documented = (ValueError, TypeError, OSError)
    try:
        function(*arguments, **options)
    except documented as error:
        return next(kind.__name__ for kind in documented if isinstance(error, kind))
    return "accepted"


def observe(case):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        dask.config.set(scheduler="synchronous"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        return plain(case())


if __name__ == "__main__":
    cases = part(sys.argv[1]).CASES
    rows = (f"{json.dumps(name)}: {json.dumps(observe(case))}" for name, case in cases.items())
    print("{\n" + ",\n".join(rows) + "\n}")
