"""Among a file's named arrays, in groups or not: which holds the paths, and which the times."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from dfbm.files.formats import MAX_HELD, listed, require_claim, require_held
from dfbm.files.recognition import is_hurst_name, is_time_name
from dfbm.files.tables.roles import stem
from dfbm.model import AnyArray

Shapes = Mapping[str, tuple[int, ...]]  # by names such as sim/X
MAX_MEMBERS = 100_000


def _base(name: str) -> str:
    return name.rpartition("/")[2]


def _is_label(name: str, shape: tuple[int, ...]) -> bool:
    return len(shape) <= 1 and (is_time_name(_base(name)) or _base(name) == "H")


def require_few(count: int) -> None:
    if count > MAX_MEMBERS:
        raise ValueError(f"holds more than {MAX_MEMBERS:,} arrays, which is the limit")


def likely_paths(shapes: Shapes) -> list[str]:
    names = [name for name, shape in shapes.items() if not _is_label(name, shape)]
    rank = min(2, max((len(shapes[name]) for name in names), default=0))
    return [n for n in names if _base(n) == "paths"] or [n for n in names if len(shapes[n]) >= rank]


def pick(shapes: Shapes, variable: str | None) -> str:
    if not shapes:
        raise ValueError("there are no data variables")
    if variable is None:
        likely, problem = likely_paths(shapes), "cannot tell which variable holds the paths"
        likely = [name for name in likely if "/" not in name] or likely
    else:
        wanted = variable.strip("/")
        likely = [name for name in shapes if name in (variable, wanted)]
        likely = likely or [name for name in shapes if _base(name) == wanted]
        likely = likely or likely_paths(
            {n: s for n, s in shapes.items() if n.startswith(wanted + "/")}
        )
        problem = f"there {'is more than one' if likely else 'is no'} variable {variable!r}"
    if len(likely) != 1:
        names = [name for name, shape in shapes.items() if not _is_label(name, shape)] or [*shapes]
        raise ValueError(f"{problem}; give --variable, one of: {listed(names)}")
    require_claim(likely[0], shapes[likely[0]])
    return likely[0]


def in_root(shapes: Shapes, variable: str | None) -> bool:
    """Whether the root's own labels should decide, as they know coordinates from data."""
    if variable is not None:
        return variable in shapes and "/" not in variable
    return any("/" not in name for name in likely_paths(shapes)) or not shapes


def numbered_paths(shapes: Shapes, variable: str | None) -> list[str]:
    """The arrays, in order, if each is one path and their names differ only in a number."""
    names = likely_paths(shapes) if variable is None else []
    timed = any(is_time_name(_base(name)) for name in shapes)
    if timed or len(names) < 3 or any(len(shapes[name]) != 1 for name in names):
        return []
    if len(stems := set(map(stem, names))) > 1 or None in stems:
        return []
    require_held(sum(shapes[name][0] for name in names), "a list of paths")
    return sorted(names, key=lambda name: (len(name), name))


def labels_for(name: str, shapes: Shapes) -> dict[str, str]:
    """The nearest arrays of times and of H, in the group of this one or above it."""
    found = {}
    for other in sorted(shapes, key=len):
        group = other.removesuffix(_base(other))
        if name.startswith(group) and len(shapes[other]) <= 1 and other != name:
            if is_time_name(_base(other)) and shapes[other]:
                found["t"] = other
            elif is_hurst_name(_base(other)) and _base(other) != "h":
                found["H"] = other
    return {key: other for key, other in found.items() if np.prod(shapes[other]) <= MAX_HELD}


def with_labels(
    array: xr.DataArray, name: str, shapes: Shapes, read: Callable[[str], AnyArray], last: bool
) -> xr.DataArray:
    """Add those that fit. If the times fit two axes, they are of the `last`, or else the first."""
    for key, other in labels_for(name, shapes).items():
        fits = [dim for dim in array.dims if shapes[other] == (array.sizes[dim],)]
        if key == "t" and not any(is_time_name(str(each)) for each in array.coords) and fits:
            array = array.assign_coords(t=(fits[-1 if last else 0], read(other)))
        elif key == "H" and array.ndim == 3 and array.dims[0] in fits and "H" not in array.coords:
            array = array.assign_coords(H=(array.dims[0], read(other)))
    return array


def about(name: str, shapes: Shapes, array: xr.DataArray) -> tuple[str, str]:
    """For the report: what was read, and what was not."""
    used = {
        name,
        *array.coords,
        *(n for k, n in labels_for(name, shapes).items() if {k, _base(n)} & {*array.coords}),
    }
    others = [other for other in shapes if other not in used and _base(other) not in array.dims]
    return f"variable {listed([name])}", f"left out {listed(others)}" * bool(others)
