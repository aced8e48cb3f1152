"""What the paths are claimed to be: from their own attributes, and from the caller's options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.labels import Recipe, along_of, correlation_in, is_own, steps_hursts
from dfbm.files.formats import listed
from dfbm.files.path_data import PathData
from dfbm.laws.conditioned import Given
from dfbm.laws.law import Affine, Law, ProcessLaw
from dfbm.laws.multifractional import Multifractional
from dfbm.laws.multivariate import checked_correlation
from dfbm.laws.process import KnownProcess
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import ALONG, MAX_COMPONENTS, listed_hursts
from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_hurst, check_real
from dfbm.model.formatting import counted
from dfbm.sampling.noise import NoiseKind
from dfbm.verification.conditional_law import Conditioned
from dfbm.verification.differences import RelativeLaw


def require_judgeable(noise: NoiseKind, against: str | None) -> None:
    if noise.sequences:
        raise ValueError(
            f"cannot judge {noise.title} samples: they depend on one another by design, and the "
            "tests need independent ones. Verify the same ensemble with random noise, which "
            "shares its sampler"
        )
    if not noise.seeded and against != "process":
        raise ValueError(
            "cannot judge paths drawn from your own noise, whose law dfbm does not know. "
            "If its rows are independent standard normals, verify against 'process'"
        )


def check_sigma(sigma: object) -> float | None:
    """A scale, or None for one that is to be fitted."""
    if isinstance(sigma, str):
        if sigma != "fit":
            raise ValueError(f"sigma must be a number greater than 0 or 'fit', got {sigma!r}")
        return None
    return check_real("sigma", check_real("sigma", sigma, 0), 1e-100, 1e100)


@dataclass(frozen=True, eq=False)
class NullHypothesis:
    """A law for every H."""

    recipe: Recipe
    own: bool  # dfbm drew the paths
    against: str
    process: KnownProcess
    sigma: float | None  # None if it is fitted
    origin: float | None  # with `relative`, the time from which the paths are measured
    restarted: bool  # the process itself begins there
    steps: tuple[Array, Array] | None = None  # if H changes with time: the edges, and each step's H
    given: tuple[Given, Array] | None = None  # the observations, and the times they leave random
    listed_times: bool = False  # the caller gave the times, so a horizon cannot move them
    stated_times: bool = False  # the caller or the data say how the times are spaced

    @classmethod
    def of(
        cls,
        attrs: Mapping[Any, Any],
        against: str | None,
        process: KnownProcess | None,
        sigma: float | None,
        origin: float | None,
        same_start: bool,
        attached: KnownProcess | None = None,
    ) -> Self:
        own, recipe = is_own(attrs), Recipe.of(attrs).taking(attached).taking(process)
        drawn = claimed = recipe.process
        if process is not None and not (isinstance(drawn, UserProcess) and drawn.is_of(process)):
            claimed = process
        claimed.require_covariance()
        if against == "method" and not own:
            raise ValueError("against='method' needs dfbm's own data; these name no method")
        if against == "method" and claimed != drawn:
            raise ValueError(
                f"against='method' contradicts process={claimed.label!r}: these paths are "
                f"{drawn.label!r}"
            )
        require_judgeable(recipe.noise, against)
        against = against or ("method" if own and claimed == drawn else "process")
        return cls(recipe, own, against, claimed, sigma, origin, same_start and not own)

    @property
    def truncated(self) -> bool:
        """Whether the law is that of a series, and not of the process."""
        return self.against == "method" and self.recipe.method.truncated

    @property
    def anchors(self) -> Array:
        """The times from which the variance of the paths grows, in increasing order."""
        start = [self.origin or 0.0]
        return np.union1d(start, self.given[0].times) if self.given else np.array(start)

    def law(self, hurst: float, sigma: float = 1.0) -> Law:
        law = self.recipe.law(hurst) if self.truncated else ProcessLaw(self.process, hurst)
        if self.steps:  # another `hurst` than their mean moves them all
            edges, hursts = self.steps
            moved = np.clip(hursts + (hurst - hursts.mean()), hursts / 100, 0.99 + hursts / 100)
            law = Multifractional(edges, moved)
        if self.given:
            law = Conditioned(law, *self.given)
        if self.origin is not None:
            alike = self.restarted or (self.process.stationary_increments and not self.truncated)
            alike = alike and not self.steps
            at_zero = not self.process.variance(hurst, np.zeros(1))[0]
            law = (
                Affine(law, 1, self.origin) if alike and at_zero else RelativeLaw(law, self.origin)
            )
        return law if sigma == 1 else Affine(law, sigma)

    def __str__(self) -> str:
        name = self.process.title or self.process.label
        if self.truncated:
            name = f"the law of {self.recipe.method.name} at order {self.recipe.order}"
        if self.steps:
            name = "fBm's increments at each step's H"
        if self.sigma != 1:
            name += " at a fitted scale" if self.sigma is None else f" at sigma {self.sigma:g}"
        name += f", given {self.given[0]}" if self.given else ""
        return name + ", from each path's first point" * (self.origin is not None)


# Which single paths the data hold, and what H and correlation are claimed for them.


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


def relabelled(opened: PathData, hurst: Any) -> PathData:
    """With these H along `sample`, so that they are cut into chunks with the paths."""
    labels = listed_hursts(hurst, "sample", opened.samples, np.empty(0))
    paths = opened.paths.drop_vars("H", errors="ignore").squeeze([*{"H"} & {*opened.paths.dims}])
    return PathData(paths.assign_coords(H=("sample", labels)), opened.read, opened.local)


@dataclass(frozen=True, eq=False)
class Strands:
    along: str
    groups: list[list[Strand]]  # the components of each H
    correlation: Array
    varying: Array | None = None  # the H of each step; or the least and the most of the samples'

    @classmethod
    def of(
        cls, opened: PathData, paths: xr.DataArray, times: Array, claimed: tuple[str, Any, Any]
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
