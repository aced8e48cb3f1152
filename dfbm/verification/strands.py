"""Which single paths the data hold, and what H and correlation are claimed for them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.labels import along_of, correlation_in, steps_hursts
from dfbm.files.door import Opened
from dfbm.files.formats import listed
from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_hurst
from dfbm.model.variation import ALONG
from dfbm.model.wording import counted
from dfbm.processes.coherence import checked_correlation
from dfbm.processes.family import MAX_COMPONENTS, listed_hursts


class Strand(NamedTuple):
    """The paths of one H and one component. Each gets a verdict."""

    place: int  # among `by_hurst` of a chunk
    hurst: float  # if it varies, the one that stands for the others
    component: Any = None


def _along_h(paths: xr.DataArray, hurst: Any) -> list[tuple[int, float]]:
    """Each H to test, with its place along the H axis."""
    labelled = "H" in paths.coords and set(paths["H"].dims) <= {"H"}
    labels = np.atleast_1d(paths["H"].values).tolist() if labelled else []
    if hurst is None:
        if not labels:
            raise ValueError("hurst is needed (--hurst): these data do not say what H they claim")
        return list(enumerate(map(check_hurst, labels)))
    wanted = [check_hurst(h) for h in (hurst if np.ndim(hurst) else [hurst])]
    if wanted and all(h in labels for h in wanted):
        return [(labels.index(h), h) for h in wanted]
    if len(wanted) != (count := paths.sizes.get("H", 1)):
        among = f", or some of {labels}" if len(labels) > 1 else ""
        raise ValueError(f"hurst must be {counted(count, 'value')}{among}, got {wanted}")
    return list(enumerate(wanted))


def claimed_along(paths: xr.DataArray, hurst: Any, along: object) -> str:
    """As given; or else as the data say, unless one H is claimed for all of them."""
    if along is None:
        single = hurst is not None and not callable(hurst) and np.size(hurst) == 1
        return "H" if single else along_of(paths)
    along = check_choice("along", along, ALONG)
    if along != "H" and (along not in paths.dims or paths.sizes.get("H", 1) > 1):
        raise ValueError(f"along {along!r} does not go with the dimensions {paths.dims}")
    return along


def relabelled(opened: Opened, hurst: Any) -> Opened:
    """With these H along `sample`, so that they are cut into chunks with the paths."""
    labels = listed_hursts(hurst, "sample", opened.samples, np.empty(0))
    paths = opened.paths.drop_vars("H", errors="ignore").squeeze([*{"H"} & {*opened.paths.dims}])
    return Opened(paths.assign_coords(H=("sample", labels)), opened.read, opened.local)


@dataclass(frozen=True, eq=False)
class Strands:
    along: str
    groups: list[list[Strand]]  # the components of each H
    correlation: Array
    varying: Array | None = None  # the H of each step; or the least and the most of the samples'

    @classmethod
    def of(
        cls, opened: Opened, paths: xr.DataArray, times: Array, claimed: tuple[str, Any, Any]
    ) -> Self:
        (along, hurst, correlation), varying = claimed, None
        names = paths["component"].values.tolist() if "component" in paths.dims else [None]
        if len(names) > MAX_COMPONENTS:
            raise ValueError(
                f"verify is limited to {MAX_COMPONENTS} components, got {len(names):,}"
            )
        if along == "H":
            rows = [(place, [h] * len(names)) for place, h in _along_h(paths, hurst)]
        elif hurst is None and not ("H" in paths.coords and paths["H"].dims == (along,)):
            raise ValueError(
                f"hurst is needed (--hurst): these data do not say their H along {along}"
            )
        elif along == "component":
            given = paths["H"].values if hurst is None else hurst
            rows = [(0, listed_hursts(given, along, len(names), times).tolist())]
        elif along == "t":
            given = steps_hursts(paths) if hurst is None else hurst
            varying = listed_hursts(given, along, int(np.count_nonzero(times)), times)
            rows = [(0, [float(varying.mean())] * len(names))]
        else:  # the smoothest paths are the hardest to resolve, so the probes are made for them
            varying = np.array([check_hurst(bound) for bound in opened.hurst_range()])
            rows = [(0, [float(varying[1])] * len(names))]
        groups = [
            [Strand(place * len(names) + c, h, names[c]) for c, h in enumerate(hursts)]
            for place, hursts in rows
        ]
        if correlation is None:
            return cls(along, groups, correlation_in(paths), varying)
        if "component" not in paths.dims:
            raise ValueError(f"correlation needs the dimension 'component', got {paths.dims}")
        return cls(along, groups, checked_correlation(correlation, np.array(rows[0][1])), varying)

    @property
    def each(self) -> list[Strand]:
        return [strand for group in self.groups for strand in group]

    @property
    def correlated(self) -> bool:
        return int(np.count_nonzero(self.correlation)) > len(self.correlation)

    @property
    def joint(self) -> bool:
        """Whether the components are correlated and have an H each."""
        return self.correlated and len({strand.hurst for strand in self.groups[0]}) > 1

    def label(self, strand: Strand) -> str:
        text = f"H = {strand.hurst:.12g}"
        if self.varying is not None:
            text = f"H from {self.varying.min():.3g} to {self.varying.max():.3g} along {self.along}"
        return text + (
            "" if strand.component is None else f", component {listed([strand.component])}"
        )
