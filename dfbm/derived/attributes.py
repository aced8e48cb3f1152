"""What an array is, by its attributes; and the attributes that say so of a derived one."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.compute.labels import (
    PARENT_NOISE,
    PROCESS,
    as_drawn,
    hurst_kind,
    is_own,
    recorded_process,
    step_hursts,
)
from dfbm.laws.law import ConstantHurst, Law
from dfbm.laws.multifractional import HurstPerStep
from dfbm.laws.path_law import PathLaw, Pinned
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import OPTIONAL_LAW_ATTRIBUTES, process_for
from dfbm.model.grid import Grid
from dfbm.version import __version__

_LAW = {"dfbm_version": str, "method": str, "process": str, "order": int, "horizon": float}
_PLAIN = {"method": "exact", "process": "fbm", "noise": "random"}


@dataclass(frozen=True)
class Gaussian:
    """Paths, or bridges of them: the arrays whose law is known."""

    source: dict[str, Any]  # the attributes that give the law of the paths; empty for fBm
    pins: tuple[tuple[float, float], ...] = ()  # (time, value)
    hurst: float | None = None  # as it was given, for paths without the coordinate
    process: KnownProcess | None = None  # a user's own, which `source` only names
    changing: HurstPerStep | None = None  # the law of the paths, if their H changes with time

    @classmethod
    def of(cls, paths: xr.DataArray, function: str, process: object = None) -> Self:
        known, own = cls._recorded(paths.attrs, function), paths.encoding.get(PROCESS)
        drawn = recorded_process(known.source)
        if process is not None:
            own = process_for(process, (), np.ones(1))
            labels = np.asarray(paths["t"].values, np.float64) if "t" in paths.coords else None
            if not drawn.is_same_as(own, labels):
                raise ValueError(f"these paths are of {drawn.label!r}, and process has another law")
        if hurst_kind(paths) is not HurstPerStep or "H" not in paths.coords:
            return replace(known, process=own)
        times = np.asarray(paths["t"].values, np.float64)
        grid = Grid.of(times, float(times[-1]))
        hursts = HurstPerStep.check_hurst(step_hursts(paths), grid.steps, grid)
        return replace(known, changing=HurstPerStep.from_hursts(drawn, hursts, grid))

    @classmethod
    def _recorded(cls, attrs: Mapping[Any, Any], function: str) -> Self:
        if attrs.get("derived") == "bridge" and "bridge_law" in attrs:
            known = json.loads(attrs["bridge_law"])
            return cls(known["source"], tuple(map(tuple, known["pins"])), known["hurst"])
        if "derived" in attrs or ("dfbm_version" in attrs and not is_own(attrs)):
            what = f"come from {attrs['derived']}" if "derived" in attrs else "mix several laws"
            raise ValueError(
                f"{function} needs the law of the paths, and these {what}. Apply it to the "
                "original paths; or, if these are fBm again, call their drop_attrs(deep=False)"
            )
        return cls(_law_attributes(attrs))

    def unpinned(self, time: float) -> Self:
        return replace(self, pins=tuple(pin for pin in self.pins if pin[0] != time))

    @cached_property
    def drawn_law(self) -> Law:
        """The law of the paths before any pin. The coordinate H has its values of H."""
        if self.changing:
            return self.changing
        process = recorded_process(self.source).with_covariance_from(self.process)
        process.require_covariance()
        return as_drawn(ConstantHurst(process, ()), self.source)

    def law(self, hurst: float) -> PathLaw:
        law = self.drawn_law.marginal(hurst)
        for time, _ in self.pins:
            law = Pinned(law, time)
        return law

    @property
    def centred(self) -> bool:
        return not any(value for _, value in self.pins)

    def bridge_attributes(self, time: float, value: float, hurst: float | None) -> dict[str, Any]:
        pins = (*self.unpinned(time).pins, (time, value))
        law = json.dumps({"source": self.source, "pins": pins, "hurst": hurst})
        return {"bridge_law": law, **_family_attributes(self.source)}


def _law_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    if not is_own(attrs):
        return {}
    law = {key: kind(attrs[key]) for key, kind in _LAW.items()} | {"noise": attrs.get("noise", "")}
    return law | _family_attributes(attrs)


def _family_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: np.asarray(attrs[key]).tolist() for key in OPTIONAL_LAW_ATTRIBUTES if key in attrs}


def require_origin(paths: xr.DataArray, function: str) -> None:
    """Refuse an array without t = 0 unless it is known to be 0 there."""
    if paths["t"].values[0] > 0 and "random_start" in paths.attrs:
        raise ValueError(
            f"{function} needs the value at t = 0, where this process is not 0. Include 0 in the "
            "times, or use diff('t')"
        )
    if paths["t"].values[0] > 0 and (kind := paths.attrs.get("derived", "bridge")) != "bridge":
        raise ValueError(
            f"{function} needs the value at t = 0, which this result of {kind} lacks. Include 0 "
            "in the times, or use diff('t'); if it is 0 there, call its drop_attrs(deep=False)"
        )


def summed_attributes(paths: xr.DataArray) -> dict[str, Any]:
    """The law of the paths that increments sum to, where a reader would not assume it."""
    source = {} if "derived" in paths.attrs else _law_attributes(paths.attrs)
    return {} if _PLAIN.items() <= source.items() and not _family_attributes(source) else source


def derived_attributes(paths: xr.DataArray, name: str) -> dict[str, Any]:
    """What every result says: its kind, and how its samples depend on one another."""
    noise = paths.attrs.get(PARENT_NOISE, paths.attrs.get("noise"))
    inherited = {PARENT_NOISE: noise} if isinstance(noise, str) and noise else {}
    return {"dfbm_version": __version__, "derived": name, **inherited}
