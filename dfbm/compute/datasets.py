"""The Datasets that dfbm hands out: labelled, and with look-ups of t and H that tolerate rounding.

With that tolerance, `sel(t=0.35)` finds 0.35000000000000003. xarray aligns two objects only if
their indexes are of one class, so its own index class must stay. What is replaced is the pandas
index inside that, to which it hands every look-up.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.labels import (
    LONG_NAMES,
    ORIGIN,
    PROCESS,
    START,
    dataset_attributes,
    output_attributes,
    schema_of,
)
from dfbm.laws.user_process import UserProcess
from dfbm.model import AnyArray, Block
from dfbm.model.grid import rounding_slack
from dfbm.sampling.description import Description
from dfbm.version import __version__

_TOLERANT_DIMS = "t", "H"
# A label's tolerance is at most these fractions of the distance to its nearest neighbour.
_MAX_GAP_FRACTION = 0.25
_MAX_GAP_FRACTION_AT_ZERO = 1e-3

_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)


def labelled_dataset(
    description: Description, arrays: Block, samples: Sequence[int], version: str = __version__
) -> xr.Dataset:
    """Return the Dataset of some samples, given their numbers and a NumPy or dask array by name.

    `version` is the release of dfbm that drew them.
    """
    dataset_attrs = dataset_attributes(description, version)
    schema = schema_of(description)
    coords: dict[str, Any] = {}
    for name, (dims, values, attrs) in schema.coords.items():
        own = values.copy()  # a user's function may write to it
        is_tolerant = dims == (name,) and name in _TOLERANT_DIMS
        coords[name] = dims, _tolerant_index(own) if is_tolerant else own, attrs
    coords["sample"] = ("sample",), pd.Index(samples), {"long_name": LONG_NAMES["sample"]}
    variables: dict[str, Any] = {}
    for name, array in arrays.items():
        output = schema.outputs[name]
        group = coords if output.is_label else variables
        group[name] = output.dims, array, output_attributes(name, description, dataset_attrs)
    dataset = xr.Dataset(variables, coords, dataset_attrs)

    if "paths" in arrays and not description.stages:
        encoding = dataset.variables["paths"].encoding
        process = description.process
        if isinstance(process, UserProcess) and process.has_covariance:
            encoding[PROCESS] = process
        start = description.start()
        encoding[START] = () if start is None else tuple(start.tolist())
        encoding[ORIGIN] = schema.origin
    if description.noise.kind.dependent:
        # The samples' numbers say which of them belong together. Relabelling the samples drops this
        # attribute, which is how it is noticed.
        dataset.variables["sample"].attrs["noise"] = description.noise.kind.name
    return dataset


def empty_dataset(
    description: Description, names: tuple[str, ...], version: str = __version__
) -> xr.Dataset:
    """Return the Dataset of these variables with all its labels and no samples."""
    arrays = {
        name: np.empty(description.shape(name, 0), description.dtype_of(name)) for name in names
    }
    return labelled_dataset(description, arrays, range(0), version)


def _snap_to_labels(labels: AnyArray, keys: AnyArray) -> AnyArray:
    """Replace each key by the label from which it differs only by rounding, if there is one."""
    finite = np.unique(labels[np.isfinite(labels)])
    if not len(finite):
        return keys
    gaps = np.diff(finite, prepend=-np.inf, append=np.inf)
    nearest_gap = np.minimum(gaps[:-1], gaps[1:])
    tolerance = rounding_slack(finite)
    # A difference such as 0.1 + 0.2 − 0.3 means 0, and has the rounding of the larger labels.
    zero = finite == 0
    tolerance[zero] = np.minimum(tolerance.max(), _MAX_GAP_FRACTION_AT_ZERO * nearest_gap[zero])
    tolerance = np.minimum(tolerance, _MAX_GAP_FRACTION * nearest_gap)
    midpoints = finite[:-1] + gaps[1:-1] / 2
    nearest = np.searchsorted(midpoints, keys)
    return np.where(np.abs(keys - finite[nearest]) <= tolerance[nearest], finite[nearest], keys)


class TolerantIndex(pd.Index):  # type: ignore[misc]
    """An index whose look-ups tolerate rounding. Equality, unions and intersections stay exact."""

    def _exact(self) -> Any:
        """Return an ordinary pandas index of the same labels."""
        return pd.Index(self.to_numpy(), name=self.name, copy=False)

    def _snap(self, key: Any) -> Any:
        """Return the label that a number stands for. Any other key is returned as it is."""
        if not isinstance(key, float | int | np.number) or self.dtype != np.float64:
            return key
        if isinstance(key, bool) or super().__contains__(key):
            return key
        return _snap_to_labels(self.to_numpy(), np.asarray(key)).item()

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(self._snap(key)))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._snap(key))

    def slice_locs(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        # A tiny bound is not taken for 0: slice(1e-15, None) is a way to leave t = 0 out.
        start = self._snap(start) or start
        end = self._snap(end) or end
        return self._exact().slice_locs(start, end, step)

    def get_indexer(
        self, target: Any, method: Any = None, limit: Any = None, tolerance: Any = None
    ) -> Any:
        positions = super().get_indexer(target, method, limit, tolerance)
        if method is not None or self.dtype != np.float64 or (positions >= 0).all():
            return positions
        keys = np.asarray(target)
        # An outer join asks for all of these labels, and the other side's must stay apart.
        is_outer_join = len(np.unique(positions[positions >= 0])) == len(self)
        if is_outer_join or keys.dtype.kind not in "fiu":
            return positions
        return super().get_indexer(_snap_to_labels(self.to_numpy(), keys))

    def union(self, other: Any, sort: Any = None) -> Any:
        return _tolerant_index(self._exact().union(other, sort=sort))

    def intersection(self, other: Any, sort: Any = False) -> Any:
        return _tolerant_index(self._exact().intersection(other, sort=sort))

    def append(self, other: Any) -> Any:
        return _tolerant_index(self._exact().append(other))

    def __reduce__(self) -> tuple[Any, ...]:
        return _tolerant_index, (self._exact(),)


def _tolerant_index(labels: Any) -> Any:
    """Return a pandas index of these labels, which tolerates rounding if they are float64."""
    index = pd.Index(labels, copy=False)
    if type(index) is pd.Index and index.dtype == np.float64:
        index.__class__ = TolerantIndex  # the constructor picks a class by the dtype alone
    return index


def with_tolerant_indexes(data: _Data) -> _Data:
    """Return the same data, with tolerant indexes for t and H where those are dimensions."""
    coords = {}
    for name in _TOLERANT_DIMS:
        if name not in data.dims or type(data.xindexes.get(name)) is not xr.indexes.PandasIndex:
            continue
        old = data[name].variable
        index = data.get_index(name)
        if type(index) is pd.Index and old.dtype == np.float64:
            coords[name] = xr.Variable(name, _tolerant_index(index), old.attrs, old.encoding)
    return data.assign_coords(coords) if coords else data
