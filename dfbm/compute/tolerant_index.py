"""Indexes of t and H whose look-ups tolerate rounding, so that 0.35 finds 0.35000000000000003.

xarray aligns two objects only if their indexes are of one class, so its own index class must stay.
What is replaced is the pandas index inside that, to which it hands every look-up.
"""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.model import AnyArray
from dfbm.model.grid import rounding_slack

_DIMENSIONS = "t", "H"
# A label's tolerance is at most these fractions of the distance to its nearest neighbour.
_MAX_GAP_FRACTION = 0.25
_MAX_GAP_FRACTION_AT_ZERO = 1e-3

_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)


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
        return tolerant_index(self._exact().union(other, sort=sort))

    def intersection(self, other: Any, sort: Any = False) -> Any:
        return tolerant_index(self._exact().intersection(other, sort=sort))

    def append(self, other: Any) -> Any:
        return tolerant_index(self._exact().append(other))

    def __reduce__(self) -> tuple[Any, ...]:
        return tolerant_index, (self._exact(),)


def tolerant_index(labels: Any) -> Any:
    """Return a pandas index of these labels, which tolerates rounding if they are float64."""
    index = pd.Index(labels, copy=False)
    if type(index) is pd.Index and index.dtype == np.float64:
        index.__class__ = TolerantIndex  # the constructor picks a class by the dtype alone
    return index


def tolerant_labels(name: str, values: AnyArray) -> Any:
    """Return the values of a dimension's coordinate for xarray: tolerant for t and H."""
    return tolerant_index(values) if name in _DIMENSIONS else values


def with_tolerant_indexes(data: _Data) -> _Data:
    """Return the same data, with tolerant indexes for t and H where those are dimensions."""
    coords = {}
    for name in _DIMENSIONS:
        if name not in data.dims or type(data.xindexes.get(name)) is not xr.indexes.PandasIndex:
            continue
        old = data[name].variable
        index = data.get_index(name)
        if type(index) is pd.Index and old.dtype == np.float64:
            coords[name] = xr.Variable(name, tolerant_index(index), old.attrs, old.encoding)
    return data.assign_coords(coords) if coords else data
