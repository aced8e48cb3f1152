"""Find the role of each axis of an array: H, sample, component or time.

The option `axes` decides, if it is given. Otherwise the names of the dimensions and their
coordinates do, and failing those the shape. A guess from the shape that may well be wrong is kept,
with a warning.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import xarray as xr

from dfbm.files.cf_times import are_cf_dates, has_cf_units
from dfbm.files.formats import listed
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_hurst_name, is_time_name

ROLES = ("H", "component", "sample", "t")  # in the order in which the readers return the axes

# The names by which a dimension shows its role, besides those of H and of time.
_DIMENSION_NAMES = {
    "component": re.compile(r"component"),
    "sample": re.compile(r"(?:sample|path|reali[sz]ation|member|run|trajectory)s?"),
    "t": re.compile(r"steps?|time_?step|frames?|date"),
}
# The further words that the option takes. As names of dimensions they may mean something else.
_OPTION_WORDS = {
    "H": re.compile(r"hursts"),
    "component": re.compile(r"(?:component|comp|coordinate|coord|dimension|dim|channel)s?|xyz?|c"),
    "sample": re.compile(
        r"(?:track|particle|replicate|trial|sim|simulation)s?|trajectories|series"
    ),
    "t": re.compile(r"time_?steps|dates"),
}
_UNNAMED = re.compile(r"(?:.*_)?dim_\d+")
_MAX_SPATIAL_SIZE = 3  # an axis that is no longer may hold x, y and z
_FEW = 8  # values of H, or times
_MAX_HURST_VALUES = 64  # that an axis is taken to hold, if the next could be of components


@dataclass(frozen=True)
class Axes:
    """The dimension that has each role. Any other dimension has the length 1."""

    dims: dict[str, Hashable]  # there is always one for "t"
    account: str = ""  # for the user, unless the labels or the usual order decided
    doubt: str = ""  # a warning, if the shape suggests another reading

    @property
    def leading(self) -> tuple[str, ...]:
        """Those of "H" and "component" that the array has."""
        return tuple(role for role in ROLES[:2] if role in self.dims)


def is_unnamed(dim: Hashable) -> bool:
    """Return whether a dimension has only the name that xarray makes up."""
    return bool(_UNNAMED.fullmatch(str(dim)))


def role_in_name(dim: Hashable) -> str | None:
    """Return the role that the name of a dimension shows, if any."""
    if is_hurst_name(dim):
        return "H"
    if is_time_name(str(dim)):
        return "t"
    name = str(dim).lower()
    return next((role for role, names in _DIMENSION_NAMES.items() if names.fullmatch(name)), None)


def is_time_coordinate(name: Hashable, coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate is named as time, or gives the dates of its own dimension."""
    if is_time_name(str(name)):
        return True
    if coordinate.dims != (name,):
        return False
    kind = coordinate.dtype.kind
    return kind in "mM" or has_cf_units(coordinate.attrs) or are_cf_dates(coordinate[:1])


def given_roles(options: ReaderOptions) -> list[str]:
    """Return the role that each word of the option `axes` stands for."""
    roles = []
    for word in re.findall(r"[^\s()\[\]]+", " ".join(options.axes)):
        synonyms = (role for role, words in _OPTION_WORDS.items() if words.fullmatch(word.lower()))
        role = role_in_name(word) or next(synonyms, None)
        if role is None:
            raise ValueError(f"--axes takes the names H, sample, component and t; got {word!r}")
        if role in roles:
            raise ValueError(f"--axes names {role} twice; each axis has a role of its own")
        roles.append(role)
    if "t" not in roles:
        raise ValueError("--axes must name the axis of time, t, as in sample,t")
    return roles


def given_dims(array: xr.DataArray, options: ReaderOptions) -> dict[str, Hashable]:
    """Return the dimension for each role in the option `axes`, which may skip those of length 1."""
    if not options.axes:
        return {}
    roles = given_roles(options)
    for dims in array.dims, [dim for dim in array.dims if array.sizes[dim] != 1]:
        if len(dims) == len(roles):
            return dict(zip(roles, dims, strict=True))
    raise ValueError(
        f"--axes has {len(roles)} of the names H, sample, component and t, but the array has "
        f"{array.ndim} axes: its shape is {array.shape}"
    )


def find_axes(array: xr.DataArray, options: ReaderOptions) -> Axes:
    """Give each dimension of an array its role, or refuse the array."""
    if not array.ndim:
        raise ValueError("a single number is no path")
    if len(set(array.dims)) < array.ndim:
        raise ValueError(f"the array has a dimension twice: {listed(array.dims)}")
    if given := given_dims(array, options):
        for role, dim in given.items():
            own = "t" if _has_times(array, dim) else role_in_name(dim)
            if own not in (None, role):
                raise ValueError(
                    f"--axes takes axis {array.dims.index(dim) + 1} for {role}, but the data's own "
                    f"labels say that it is {own}; correct --axes, or omit it"
                )
        return Axes(given, account=f"axes ({', '.join(given)})")

    dims = _without_single_axes(array, options)
    is_bare = all(map(is_unnamed, dims))
    roles = _leading_by_shape(array, dims, options) if is_bare else _leading_by_name(dims)
    others = [dim for dim in dims if dim not in roles.values()]
    if len(others) not in (1, 2) or (is_bare and _has_misplaced_times(array, roles, others)):
        sizes = listed(f"{dim}: {size}" for dim, size in array.sizes.items())
        raise ValueError(
            f"expected dimensions for samples, times and perhaps H and component; got ({sizes}). "
            "Say which is which with --axes, as in sample,component,t"
        )
    roles |= _samples_and_times(array, others, options)
    if not is_bare or len(dims) < 3:
        return Axes(roles)
    order = ", ".join(sorted(roles, key=lambda role: dims.index(roles[role])))
    doubt = ""
    if likelier := _likelier_order(array, roles):
        doubt = (
            f"an array of the shape {array.shape} is taken to have the axes ({order}). To say so, "
            f"or to read it otherwise, name its axes, as in axes={likelier!r} (--axes {likelier})"
        )
    is_usual = "H" in roles or options.needs.components
    return Axes(roles, account="" if is_usual and not doubt else f"axes ({order})", doubt=doubt)


def _has_times(array: xr.DataArray, dim: Hashable) -> bool:
    return any(x.dims == (dim,) and is_time_coordinate(name, x) for name, x in array.coords.items())


def _has_misplaced_times(
    array: xr.DataArray, leading: dict[str, Hashable], others: Sequence[Hashable]
) -> bool:
    """Return whether a file's times lie along an axis that was guessed to be H or components."""
    timed = {dim for dim in array.dims if _has_times(array, dim)}
    return bool(timed & {*leading.values()}) and not timed & {*others}


def _without_single_axes(array: xr.DataArray, options: ReaderOptions) -> list[Hashable]:
    """Return the dimensions, less those of length 1 that play no role, as a station's latitude."""
    dims = list(array.dims)
    spare = [
        dim
        for dim in dims
        if array.sizes[dim] == 1 and role_in_name(dim) is None and not _has_times(array, dim)
    ]
    kept = [dim for dim in dims if dim not in spare]
    if all(map(is_unnamed, dims)):
        is_one_path = len(dims) == 3 and len(kept) == 1 and dims[-1] in spare
        has_too_many = len(dims) > (4 if options.needs.components else 3)
        return kept if kept and (is_one_path or has_too_many) else dims
    could_be_time = [dim for dim in kept if role_in_name(dim) in (None, "t")]
    return kept if could_be_time else dims


def _leading_by_name(dims: Sequence[Hashable]) -> dict[str, Hashable]:
    leading: dict[str, Hashable] = {}
    if hurst_dims := [dim for dim in dims if is_hurst_name(dim)]:
        leading["H"] = hurst_dims[0]
    if "component" in dims and len(dims) == 3 + len(leading):
        leading["component"] = "component"
    return leading


def _leading_by_shape(
    array: xr.DataArray, dims: Sequence[Hashable], options: ReaderOptions
) -> dict[str, Hashable]:
    """Take three axes as `to_numpy` gives several H, unless one can only be of components."""
    shape = [array.sizes[dim] for dim in dims]
    if len(dims) == 4 and options.needs.components:
        return {"H": dims[0], "component": dims[2]}
    if len(dims) != 3:
        return {}
    if options.needs.components:
        return {"component": dims[1]}
    if shape[2] <= _MAX_SPATIAL_SIZE and min(shape[:2]) > _FEW:
        return {"component": dims[2]}
    if shape[1] <= _MAX_SPATIAL_SIZE and shape[0] > _MAX_HURST_VALUES:
        return {"component": dims[1]}
    return {"H": dims[0]}


def _samples_and_times(
    array: xr.DataArray, dims: Sequence[Hashable], options: ReaderOptions
) -> dict[str, Hashable]:
    """Tell the samples from the times. Time comes last, unless labels or `transpose` say not."""
    if len(dims) == 1:
        return {"t": dims[0]}

    def labels_agree(*, sample: Hashable, time: Hashable) -> bool:
        is_time = role_in_name(time) == "t" or _has_times(array, time)
        return is_time or role_in_name(sample) == "sample"

    first, last = dims
    if labels_agree(sample=first, time=last):
        if options.transpose:
            raise ValueError(
                f"time runs along the last dimension, {listed([last])}; omit --transpose"
            )
    elif options.transpose or labels_agree(sample=last, time=first):
        return {"sample": last, "t": first}
    return {"sample": first, "t": last}


def _likelier_order(array: xr.DataArray, roles: dict[str, Hashable]) -> str:
    """Return the axes that the shape suggests, if they are not those that were guessed."""
    sizes = {role: array.sizes[dim] for role, dim in roles.items()}
    is_timed = _has_times(array, roles["t"])
    if sizes["t"] <= _MAX_SPATIAL_SIZE and not is_timed:
        if sizes.get("component", 0) > _FEW:
            return "H,sample,t,component" if "H" in roles else "sample,t,component"
        if "component" not in roles and "H" not in array.coords and max(sizes.values()) > _FEW:
            return "sample,t,component"
    if "component" in roles or "H" in array.coords:
        return ""
    is_spatial = 1 < sizes["sample"] <= min(sizes["H"], _MAX_SPATIAL_SIZE)
    if is_spatial or sizes["H"] > max(_FEW, sizes["sample"]):
        is_time_last = array.dims[-1] == roles["t"] and sizes["t"] > min(_FEW, sizes["sample"])
        return "sample,component,t" if is_time_last else "sample,t,component"
    return "sample,t,component" if sizes["H"] > _FEW >= sizes["t"] and not is_timed else ""
