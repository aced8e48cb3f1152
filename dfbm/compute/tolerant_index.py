"""Labels of t and H by which selection forgives rounding: 0.35 finds 0.35000000000000003.

xarray aligns two objects only if their indexes are of one class, so its own index class must stay.
What is exchanged is the pandas index inside that, to which it hands every look-up.
"""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.model import AnyArray
from dfbm.model.grid import rounding_slack

_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)

_DIMENSIONS = "t", "H"
_OF_GAP = 0.25  # between labels that lie so close that rounding could confuse them
_OF_GAP_AT_ZERO = 1e-3


def _snapped(labels: AnyArray, wanted: AnyArray) -> AnyArray:
    """The wanted values, each replaced by the label from which only rounding parts it."""
    known = np.unique(labels[np.isfinite(labels)])
    if not len(known):
        return wanted
    gaps = np.diff(known, prepend=-np.inf, append=np.inf)
    steps = np.minimum(gaps[:-1], gaps[1:])
    slack = rounding_slack(known)
    # A difference such as 0.1 + 0.2 − 0.3 means 0, and has the rounding of the larger labels.
    slack[known == 0] = np.minimum(slack.max(), _OF_GAP_AT_ZERO * steps[known == 0])
    slack = np.minimum(slack, _OF_GAP * steps)
    nearest = np.searchsorted(known[:-1] + gaps[1:-1] / 2, wanted)
    return np.where(np.abs(wanted - known[nearest]) <= slack[nearest], known[nearest], wanted)


class TolerantIndex(pd.Index):  # type: ignore[misc]
    """Look-ups forgive rounding. Equality, unions and intersections remain exact."""

    def _plain(self) -> Any:
        return pd.Index(self.to_numpy(), name=self.name, copy=False)

    def _meant(self, key: Any) -> Any:
        if not isinstance(key, float | int | np.number) or self.dtype != np.float64:
            return key
        if isinstance(key, bool) or super().__contains__(key):
            return key
        return _snapped(self.to_numpy(), np.asarray(key)).item()

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(self._meant(key)))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._meant(key))

    def slice_locs(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        # A tiny bound is not taken for 0: slice(1e-15, None) is a way to leave t = 0 out.
        start, end = (self._meant(bound) or bound for bound in (start, end))
        return self._plain().slice_locs(start, end, step)

    def get_indexer(
        self, target: Any, method: Any = None, limit: Any = None, tolerance: Any = None
    ) -> Any:
        found = super().get_indexer(target, method, limit, tolerance)
        if method is not None or self.dtype != np.float64 or (found >= 0).all():
            return found
        wanted = np.asarray(target)
        # An outer join asks for all of these labels, and the other side's must stay apart.
        joined = len(np.unique(found[found >= 0])) == len(self)
        if joined or wanted.dtype.kind not in "fiu":
            return found
        return super().get_indexer(_snapped(self.to_numpy(), wanted))

    def union(self, other: Any, sort: Any = None) -> Any:
        return tolerant_index(self._plain().union(other, sort=sort))

    def intersection(self, other: Any, sort: Any = False) -> Any:
        return tolerant_index(self._plain().intersection(other, sort=sort))

    def append(self, other: Any) -> Any:
        return tolerant_index(self._plain().append(other))

    def __reduce__(self) -> tuple[Any, ...]:
        return tolerant_index, (self._plain(),)


def tolerant_index(labels: Any) -> Any:
    """A pandas index of these labels, which forgives rounding if they are float64."""
    index = pd.Index(labels, copy=False)
    if type(index) is pd.Index and index.dtype == np.float64:
        index.__class__ = TolerantIndex  # the constructor picks a class by the dtype alone
    return index


def tolerant_labels(name: str, values: AnyArray) -> Any:
    """What to give xarray as the values of a dimension's own coordinate."""
    return tolerant_index(values) if name in _DIMENSIONS else values


def with_tolerant_indexes(data: _Data) -> _Data:
    """The same data, with a t and an H that forgive rounding where they are dimensions."""
    exchanged = {}
    for name in _DIMENSIONS:
        if name in data.dims and type(data.xindexes.get(name)) is xr.indexes.PandasIndex:
            old, index = data[name].variable, data.get_index(name)
            if type(index) is pd.Index and old.dtype == np.float64:
                exchanged[name] = xr.Variable(name, tolerant_index(index), old.attrs, old.encoding)
    return data.assign_coords(exchanged) if exchanged else data
