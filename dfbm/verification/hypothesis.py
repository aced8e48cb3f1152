"""The null hypothesis: the law that the paths are claimed to follow, and its marginals.

Each part of it comes from the caller's options, or else from the labels of the data. The
parts are composed by the same `build_law` as an Ensemble's, so the verifier refuses the same laws.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.labels import (
    hurst_kind,
    is_own,
    recorded_correlation,
    recorded_hursts,
    recorded_noise,
    recorded_process,
)
from dfbm.files.formats import listed
from dfbm.files.path_data import PathData
from dfbm.files.time_axis import TimeAxis
from dfbm.laws.composed import Conditioned, Truncated
from dfbm.laws.law import ConstantHurst, Law, SimpleLaw
from dfbm.laws.multifractional import HurstPerStep
from dfbm.laws.multivariate import MAX_COMPONENTS, check_correlation
from dfbm.laws.observations import Given
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.laws.process import JointVolterra, KnownProcess
from dfbm.laws.registry import ALONG, build_law
from dfbm.laws.varying_hurst import HurstPerSample
from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_hurst, check_real
from dfbm.model.formatting import counted
from dfbm.model.grid import Grid
from dfbm.sampling.noise import NoiseKind
from dfbm.verification.conditional_law import ConditionalLaw
from dfbm.verification.differences import CrossLaw, RelativeLaw

_JOINT_ACCURACY = 1e-10  # of the covariance of components that may share a driver, as it is drawn
_SCALING_ROUNDING = 1e-9  # of a time, once it is divided by a step


def require_judgeable(noise: NoiseKind, against: str | None) -> None:
    """Refuse paths whose noise does not make them independent samples of a known law."""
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
    """Return the scale that the caller claims, or None for one that is to be fitted."""
    if isinstance(sigma, str):
        if sigma != "fit":
            raise ValueError(f"sigma must be a number greater than 0 or 'fit', got {sigma!r}")
        return None
    return check_real("sigma", check_real("sigma", sigma, 0), 1e-100, 1e100)


class ProcessClaim(NamedTuple):
    """The process that the labels name, and the one against which the paths are tested."""

    drawn: KnownProcess
    claimed: KnownProcess
    against: str  # "method" or "process"


def claimed_process(
    attrs: Mapping[Any, Any],
    against: str | None,
    process: KnownProcess | None,
    attached: KnownProcess | None,
) -> ProcessClaim:
    """Settle the options `process` and `against`. `attached` came with the data."""
    drawn = recorded_process(attrs).with_covariance_from(attached).with_covariance_from(process)
    claimed = drawn if process is None or drawn.is_same_as(process) else process
    claimed.require_covariance()
    if against == "method" and not is_own(attrs):
        raise ValueError("against='method' needs dfbm's own data; these name no method")
    if against == "method" and claimed != drawn:
        raise ValueError(
            f"against='method' contradicts process={claimed.label!r}: these paths are "
            f"{drawn.label!r}"
        )
    require_judgeable(recorded_noise(attrs), against)
    if against is None:
        against = "method" if is_own(attrs) and claimed == drawn else "process"
    return ProcessClaim(drawn, claimed, against)


def claimed_times(axis: TimeAxis, process: KnownProcess) -> Array:
    """Return the times of the paths, or refuse any at which the process does not exist.

    If nothing gave their scale, a process of whole times takes the shortest step as 1.
    """
    times = axis.times
    name = "the times of these paths"
    if process.whole_times and axis.assumed:
        name = "their dates, counted in their shortest step (--time-column none counts the rows),"
        times = times / (axis.label_step or np.diff(times[times > 0], prepend=0).min())
        whole = np.rint(times)
        times = np.where(np.abs(times - whole) <= _SCALING_ROUNDING * whole, whole, times)
    return process.checked_times(times, name)


def claimed_hurst_kind(paths: xr.DataArray, hurst: Any, along: object) -> type[SimpleLaw]:
    """Return how H varies: as `along` says; or as the data do, unless one H is claimed for all."""
    if along is None:
        is_single = hurst is not None and not callable(hurst) and np.size(hurst) == 1
        return ConstantHurst if is_single else hurst_kind(paths)
    kind = ALONG[check_choice("along", along, ALONG)]
    if kind is not ConstantHurst and (along not in paths.dims or paths.sizes.get("H", 1) > 1):
        raise ValueError(f"along {along!r} does not go with the dimensions {paths.dims}")
    return kind


def with_sample_hursts(data: PathData, hurst: Any) -> PathData:
    """Return the data with these H along `sample`, so that they are chunked with the paths."""
    labels = HurstPerSample.check_hurst(hurst, data.samples, Grid(1, 1.0))
    paths = data.paths.drop_vars("H", errors="ignore")
    if "H" in paths.dims:
        paths = paths.squeeze("H")
    return PathData(paths.assign_coords(H=("sample", labels)), data.reader_provenance, data.local)


def _constant_hursts(paths: xr.DataArray, hurst: Any) -> list[tuple[int, float]]:
    """Return each H to test, after its place along the axis H."""
    is_labelled = "H" in paths.coords and set(paths["H"].dims) <= {"H"}
    labels = np.atleast_1d(paths["H"].values).tolist() if is_labelled else []
    if hurst is None:
        if not labels:
            raise ValueError("hurst is needed (--hurst): these data do not say what H they claim")
        return list(enumerate(map(check_hurst, labels)))
    claimed = [check_hurst(value) for value in (hurst if np.ndim(hurst) else [hurst])]
    if claimed and all(value in labels for value in claimed):
        return [(labels.index(value), value) for value in claimed]
    count = paths.sizes.get("H", 1)
    if len(claimed) != count:
        among = f", or some of {labels}" if len(labels) > 1 else ""
        raise ValueError(f"hurst must be {counted(count, 'value')}{among}, got {claimed}")
    return list(enumerate(claimed))


def _varying_hursts(
    kind: type[SimpleLaw], data: PathData, paths: xr.DataArray, grid: Grid, hurst: Any
) -> tuple[Array, float]:
    """Return the values of an H that varies, and the one for which the tests are designed."""
    if hurst is None and not ("H" in paths.coords and paths["H"].dims == (kind.along,)):
        raise ValueError(
            f"hurst is needed (--hurst): these data do not say their H along {kind.along}"
        )
    if kind is HurstPerSample:  # only the bounds, since there may be any number of samples
        bounds = np.array([check_hurst(bound) for bound in data.hurst_range()])
        return bounds, float(bounds[1])  # the smoothest paths are the hardest to resolve
    count = kind.count(data.samples, grid, paths.sizes.get("component", 0))
    values = kind.check_hurst(recorded_hursts(paths) if hurst is None else hurst, count, grid)
    return values, float(values.mean())


class Marginal(NamedTuple):
    """The paths of one H and one component. Each gets a verdict."""

    place: int  # among `by_hurst` of a chunk
    hurst: float  # if it varies, the one for which the tests are designed
    component: Any = None  # its label


class CrossCovariance(NamedTuple):
    """The covariance of two components at one correlation. At any other it is in proportion."""

    law: PathLaw
    correlation: float = 1.0  # of their values at t = 1
    error: float = 0.0  # that a sampler may leave in it, relative to the two deviations


def claimed_law(
    data: PathData,
    paths: xr.DataArray,
    times: Array,
    *,
    kind: type[SimpleLaw],
    process: KnownProcess,
    hurst: Any,
    correlation: Any,
    given: Given | None,
) -> tuple[Law, list[list[Marginal]]]:
    """Return the law that is claimed, and the marginals to test: the components of each H.

    `paths` need have no samples. `hurst` and `correlation` are the caller's, and may be None.
    """
    has_components = "component" in paths.dims
    names = paths["component"].values.tolist() if has_components else [None]
    if len(names) > MAX_COMPONENTS:
        raise ValueError(f"verify is limited to {MAX_COMPONENTS} components, got {len(names):,}")
    grid = Grid.from_times(times, float(times[-1]))
    if kind is ConstantHurst:
        tested = _constant_hursts(paths, hurst)
        hursts = np.array([value for _, value in tested])
    else:
        hursts, typical = _varying_hursts(kind, data, paths, grid, hurst)
        tested = [(0, typical)]

    if correlation is None:
        matrix = recorded_correlation(paths) if has_components else None
    elif has_components:
        by_component = kind.hursts_by_component(hursts, len(names))
        matrix = check_correlation(correlation, process, by_component)
    else:
        raise ValueError(f"correlation needs the dimension 'component', got {paths.dims}")
    law = build_law(kind, process, hursts, grid, correlation=matrix, given=given)

    groups = []
    for place, value in tested:
        component_hursts = law.component_hursts(value) or [value]
        first = place * len(names)
        groups.append(
            [Marginal(first + i, component_hursts[i], name) for i, name in enumerate(names)]
        )
    return law, groups


@dataclass(frozen=True, eq=False, kw_only=True)
class NullHypothesis:
    """The claimed law, and how the paths are scaled and measured before they are tested."""

    law: Law
    against: str  # "method" or "process"
    drawn_by_dfbm: bool
    drawn_process: KnownProcess  # the one that the labels of the data name
    noise: NoiseKind
    series: Truncated | None  # what dfbm drew, if that was a truncated series
    sigma: float | None  # None if it is fitted
    origin: float | None  # with `relative`, the time from which the paths are measured
    starts_at_origin: bool  # the process itself begins there
    random_times: Array | None = None  # those that the law's observations leave random
    listed_times: bool = False  # the caller gave the times, so a horizon cannot move them
    stated_times: bool = False  # the caller or the data say how the times are spaced

    @property
    def process(self) -> KnownProcess:
        """The process that is claimed."""
        return self.law.process

    @property
    def given(self) -> Given | None:
        """The observations on which the paths are claimed to be conditioned."""
        return self.law.given

    @property
    def fits_sigma(self) -> bool:
        """Whether any scale will do, so that it is fitted."""
        return self.sigma is None

    @property
    def hurst_per_step(self) -> bool:
        """Whether each step has an H of its own."""
        return isinstance(self.law.simple, HurstPerStep)

    @property
    def hurst_per_sample(self) -> bool:
        """Whether each sample has an H of its own."""
        return isinstance(self.law.simple, HurstPerSample)

    @property
    def hurst_varies(self) -> bool:
        """Whether the paths of one marginal have no single H."""
        return self.hurst_per_step or self.hurst_per_sample

    @property
    def truncated(self) -> bool:
        """Whether the law is that of a series, and not of the process."""
        return self.against == "method" and self.series is not None

    @property
    def anchors(self) -> Array:
        """The times from which the variance of the paths grows, in increasing order."""
        start = [self.origin or 0.0]
        return np.union1d(start, self.given.times) if self.given else np.array(start)

    def against_process(self, process: KnownProcess) -> Self:
        """Return the hypothesis that each marginal is of another process, and exact."""
        law: Law = self.law.simple.with_process(process)
        if self.given:
            law = Conditioned(law, self.given)
        return replace(self, law=law, against="process")

    def prior(self, hurst: float) -> PathLaw:
        """Return the law of one marginal at this H, before any conditioning or scaling."""
        if self.series and self.truncated and not self.hurst_per_step:
            return self.series.marginal(hurst)
        return self.law.marginal(hurst)

    def marginal(self, hurst: float, sigma: float = 1.0) -> PathLaw:
        """Return the law of one marginal as it is tested, at this H and this scale."""
        law = self.prior(hurst)
        if self.given and self.random_times is not None:
            law = ConditionalLaw(law, self.given, self.random_times)
        law = self._from_origin(law, hurst)
        return law if sigma == 1 else Affine(law, sigma)

    def between(self, first: float, second: float) -> CrossCovariance:
        """Return the covariance of two components of these H. The rows are those of the first."""
        process = self.process
        # Conditioned components with an H each are independent, so any form serves them.
        if first == second or self.given or not isinstance(process, JointVolterra):
            return CrossCovariance(self.marginal((first + second) / 2))
        law = self._from_origin(CrossLaw(process, first, second), first)
        return CrossCovariance(law, float(process.coherence(first, second)), _JOINT_ACCURACY)

    def _from_origin(self, law: PathLaw, hurst: float) -> PathLaw:
        """Return the law of the paths as they are measured, which may be from their first point."""
        if self.origin is None:
            return law
        stationary = self.process.stationary_increments and not self.truncated
        starts_anew = (self.starts_at_origin or stationary) and not self.hurst_per_step
        if starts_anew and not self.process.variance(hurst, np.zeros(1))[0]:
            return Affine(law, origin=self.origin)
        return RelativeLaw(law, self.origin)

    def label(self, marginal: Marginal) -> str:
        """Return the name of a marginal in a report."""
        text = f"H = {marginal.hurst:.12g}"
        if self.hurst_varies:
            hursts = self.law.hursts
            along = self.law.hurst_dimension
            text = f"H from {hursts.min():.3g} to {hursts.max():.3g} along {along}"
        if marginal.component is not None:
            text += f", component {listed([marginal.component])}"
        return text

    def __str__(self) -> str:
        name = self.process.title or self.process.label
        if self.series and self.truncated:
            name = f"the law of {self.series.method.name} at order {self.series.order}"
        if self.hurst_per_step:
            name = "fBm's increments at each step's H"
        if self.sigma != 1:
            name += " at a fitted scale" if self.fits_sigma else f" at sigma {self.sigma:g}"
        if self.given:
            name += f", given {self.given}"
        if self.origin is not None:
            name += ", from each path's first point"
        return name
