"""The law of the array that a transform is applied to, and the attributes of the result.

`bridge` and `geometric` need the covariance of their input. It is known for paths and for bridges
of them: a bridge records the law of its paths and its pins in the attribute `bridge_law`.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.labels import (
    PARENT_NOISE,
    PROCESS,
    as_drawn,
    hurst_kind,
    is_own,
    recorded_hursts,
    recorded_process,
)
from dfbm.files.path_data import with_hurst
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst, Law
from dfbm.laws.multifractional import HurstPerStep
from dfbm.laws.observations import Given
from dfbm.laws.path_law import PathLaw, Pinned
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import OPTIONAL_LAW_ATTRIBUTES, process_for
from dfbm.model import Array
from dfbm.model.arguments import check_finite, check_hurst
from dfbm.model.grid import Grid
from dfbm.version import __version__

# The attributes that every law has, each with the plain type that JSON can hold.
_LAW_TYPES = {"dfbm_version": str, "method": str, "process": str, "order": int, "horizon": float}
_ASSUMED_BY_READERS = {"method": "exact", "process": FBM.name, "noise": "random"}
_TABLE_ENTRIES = 2**23  # in a chunk of a table that has a row for each sample


class Pin(NamedTuple):
    """The value that a bridge takes at one time."""

    time: float
    value: float


def _optional_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: np.asarray(attrs[key]).tolist() for key in OPTIONAL_LAW_ATTRIBUTES if key in attrs}


def _law_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return those of the attributes that give the law of dfbm's own paths, as plain values."""
    if not is_own(attrs):
        return {}
    law = {key: plain_type(attrs[key]) for key, plain_type in _LAW_TYPES.items()}
    return law | {"noise": attrs.get("noise", "")} | _optional_attributes(attrs)


@dataclass(frozen=True)
class SourceLaw:
    """The law of some paths, or of bridges of them, at any H."""

    law: Law  # of the paths before any pin; their coordinate H has the values of a constant H
    attributes: dict[str, Any]  # that name that law; empty for other tools' paths, taken as fBm
    pins: tuple[Pin, ...]
    hurst: float | None  # as it was given, for paths without the coordinate H
    user_process: KnownProcess | None  # the code of a process that the attributes only name

    @classmethod
    def from_paths(cls, paths: xr.DataArray, function: str, process: object) -> Self:
        """Return the law that the labels name. `function` is the transform that needs it."""
        attrs = paths.attrs
        if attrs.get("derived") == "bridge" and "bridge_law" in attrs:
            bridge = json.loads(attrs["bridge_law"])
        elif "derived" in attrs or ("dfbm_version" in attrs and not is_own(attrs)):
            what = f"come from {attrs['derived']}" if "derived" in attrs else "mix several laws"
            raise ValueError(
                f"{function} needs the law of the paths, and these {what}. Apply it to the "
                "original paths; or, if these are fBm again, call their drop_attrs(deep=False)"
            )
        else:
            bridge = {"source": _law_attributes(attrs), "pins": [], "hurst": None}

        times = np.asarray(paths["t"].values, np.float64)
        drawn = recorded_process(bridge["source"])
        user_process = paths.encoding.get(PROCESS)
        if process is not None:
            user_process = process_for(process, (), np.ones(1))
            if not drawn.is_same_as(user_process, times):
                raise ValueError(f"these paths are of {drawn.label!r}, and process has another law")
        drawn = drawn.with_covariance_from(user_process)
        drawn.require_covariance()

        law: Law
        if hurst_kind(paths) is HurstPerStep and "H" in paths.coords:
            grid = Grid.from_times(times, float(times[-1]))
            hursts = HurstPerStep.check_hurst(recorded_hursts(paths), grid.steps, grid)
            law = HurstPerStep.from_hursts(drawn, hursts, grid)
        else:
            law = as_drawn(ConstantHurst(drawn, ()), bridge["source"])
        return cls(
            law=law,
            attributes=bridge["source"],
            pins=tuple(Pin(*pin) for pin in bridge["pins"]),
            hurst=bridge["hurst"],
            user_process=user_process,
        )

    @property
    def given(self) -> Given | None:
        """The observations on which the paths were drawn. `marginal` leaves them out."""
        return Given.from_attributes(self.attributes)

    @property
    def is_centred(self) -> bool:
        """Whether the pins leave the mean at 0."""
        return not any(pin.value for pin in self.pins)

    def marginal(self, hurst: float) -> PathLaw:
        """Return the law of one path at this H, about its mean."""
        law = self.law.marginal(hurst)
        for pin in self.pins:
            law = Pinned(law, pin.time)
        return law

    def unpinned(self, time: float) -> Self:
        """Return this law without any pin at this time."""
        return replace(self, pins=tuple(pin for pin in self.pins if pin.time != time))

    def bridge_attributes(self, pin: Pin, hurst: float | None) -> dict[str, Any]:
        """Return the attributes from which `from_paths` knows the law with one more pin."""
        pins = (*self.unpinned(pin.time).pins, pin)
        law = json.dumps({"source": self.attributes, "pins": pins, "hurst": hurst})
        return {"bridge_law": law, **_optional_attributes(self.attributes)}


class LabelledPaths(NamedTuple):
    """Paths, and the H at which the law of each is evaluated."""

    paths: xr.DataArray
    hursts: xr.Variable  # it broadcasts against the paths, and has no dimension t
    stated_hurst: float | None  # the one H that the caller gave, now or for an earlier bridge

    @classmethod
    def from_paths(cls, paths: xr.DataArray, source: SourceLaw, hurst: Any) -> Self:
        """Take H from the coordinate, or from the argument `hurst`, and refuse a contradiction."""
        if np.ndim(hurst) and "H" not in paths.coords:
            paths = with_hurst(paths, hurst)
            hurst = None
        hurst = source.hurst if hurst is None else check_finite("hurst", hurst)
        if "H" in paths.coords:
            labels = paths["H"].variable
        elif hurst is not None:
            labels = xr.Variable((), source.hurst or hurst)
        else:
            raise ValueError("the paths have no H coordinate; give hurst")

        labelled = cls(paths, labels, hurst)
        if hurst is None and labelled.has_row_per_sample:  # too many to check at once
            return labelled
        if hurst is not None and not np.allclose(labels.values, hurst, rtol=1e-6, atol=0):
            raise ValueError(f"hurst is {hurst}, but the paths have H = {labels.values}")
        if not all(0 < value < 1 for value in labels.values.ravel()):
            raise ValueError(f"hurst must be strictly between 0 and 1, got {labels.values}")
        if "t" in labels.dims:  # the law holds the H of each step, and is known by their mean
            return cls(paths, xr.Variable((), source.law.hursts.mean()), hurst)
        return labelled

    @property
    def has_row_per_sample(self) -> bool:
        """Whether there are as many H as samples, so that they must stay lazy."""
        return self.hursts.dims == ("sample",)

    def marginals(self, source: SourceLaw) -> list[PathLaw]:
        """Return the law at each H."""
        return [source.marginal(hurst) for hurst in self.hursts.values.ravel().tolist()]

    def tabulate(self, source: SourceLaw, row: Callable[[PathLaw], Array]) -> xr.Variable:
        """Return a function of time that depends on the law, for each H."""
        size = self.paths.sizes["t"]
        if self.has_row_per_sample:
            chunks = self.paths.chunksizes.get("sample", max(1, _TABLE_ENTRIES // size))
            hursts = self.hursts.chunk({"sample": chunks}).data[:, None]
            table = hursts.map_blocks(
                partial(_tabulate_samples, source, row, size),
                chunks=(hursts.chunks[0], (size,)),
                meta=np.empty((0, 0)),
            )
            return xr.Variable(("sample", "t"), table)
        rows = np.array([row(law) for law in self.marginals(source)])
        return xr.Variable((*self.hursts.dims, "t"), rows.reshape(*self.hursts.shape, size))


def _tabulate_samples(
    source: SourceLaw, row: Callable[[PathLaw], Array], size: int, hursts: Array
) -> Array:
    """Return the row of each sample, working out those of equal H only once."""
    distinct, places = np.unique(hursts.ravel(), return_inverse=True)
    rows = [row(source.marginal(check_hurst(hurst))) for hurst in distinct]
    return np.reshape(rows, (-1, size))[places]


def require_origin(paths: xr.DataArray, function: str) -> None:
    """Refuse an array without t = 0, unless it is known to be 0 there."""
    if paths["t"].values[0] == 0:
        return
    if "random_start" in paths.attrs:
        raise ValueError(
            f"{function} needs the value at t = 0, where this process is not 0. Include 0 in the "
            "times, or use diff('t')"
        )
    kind = paths.attrs.get("derived", "bridge")
    if kind != "bridge":
        raise ValueError(
            f"{function} needs the value at t = 0, which this result of {kind} lacks. Include 0 "
            "in the times, or use diff('t'); if it is 0 there, call its drop_attrs(deep=False)"
        )


def increments_attributes(paths: xr.DataArray) -> dict[str, Any]:
    """Return the law of the paths that their increments sum to, unless a reader would assume it."""
    if "derived" in paths.attrs:
        return {}
    law = _law_attributes(paths.attrs)
    is_assumed = _ASSUMED_BY_READERS.items() <= law.items() and not _optional_attributes(law)
    return {} if is_assumed else law


def derived_attributes(paths: xr.DataArray, name: str) -> dict[str, Any]:
    """Return what every result records: its kind, and how its samples depend on one another."""
    attributes = {"dfbm_version": __version__, "derived": name}
    noise = paths.attrs.get(PARENT_NOISE, paths.attrs.get("noise"))
    if isinstance(noise, str) and noise:
        attributes[PARENT_NOISE] = noise
    return attributes
