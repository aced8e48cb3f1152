"""`Description`: everything that decides the numbers of an ensemble, as plain values.

It is a law, the times at which that is drawn, and how: the method, the noise and the route. That of
a mapped run also has a `Stage` for each functional through which the samples then pass.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dfbm.laws.composed import EXACT, Method, Truncated
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst, Feature, Law, Mixture, conflict
from dfbm.laws.multivariate import Multivariate
from dfbm.laws.process import KnownProcess
from dfbm.laws.varying_hurst import HurstPerSample
from dfbm.model import AnyArray, Array, Block
from dfbm.model.grid import Grid
from dfbm.sampling.noise import NoiseKind
from dfbm.sampling.outputs import (
    BROWNIAN,
    BROWNIAN_PER_COMPONENT,
    COEFFICIENTS,
    HURST,
    NOISE,
    PATHS,
    Output,
    Schema,
)

# The values of `coupling`: whose coefficients V holds.
NOISE_COUPLING = "noise"
PATH_COUPLING = "path"
COUPLINGS = (NOISE_COUPLING, PATH_COUPLING)


@dataclass(frozen=True)
class Noise:
    """Where the coefficients V come from."""

    kind: NoiseKind
    seed: int
    order: int  # the number of coefficients of each path
    digest: str = ""  # SHA-256 of the user's array


class CoarserRun(NamedTuple):
    """What a refined run keeps of the run that it refines. All else is the same."""

    grid: Grid
    route: str

    def record(self) -> dict[str, Any]:
        """Return the JSON-ready form, which `from_record` reads."""
        record = {"steps": self.grid.steps, "horizon": self.grid.horizon, "route": self.route}
        if self.grid.listed is not None:
            record["times"] = self.grid.times.tolist()
        return record

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """Return the grid and the route in a `record`, or in a run's attributes."""
        listed = np.array(record["times"], np.float64).tobytes() if "times" in record else None
        return cls(Grid(int(record["steps"]), float(record["horizon"]), listed), record["route"])


class StoppingRule(Protocol):
    """Finds times of passage piece by piece, so that the rest of a path need not be drawn."""

    @property
    def levels(self) -> int:
        """The number of levels."""

    def passages(self, hurst: float, firsts: Array, column: int, piece: Array) -> Array:
        """Return the times of passage (sample, level) within a piece that starts at a column.

        `firsts` are the values of the paths at their first time. Each piece repeats the last
        column of the one before. The result is inf where a piece has no passage.
        """

    def values(self, passages: Array) -> AnyArray:
        """Return the stage's values for the first times of passage, in the same shape."""


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A functional, made ready for the samples of one run.

    `compute(source, block, samples)` returns its outputs for a block of its inputs. `source` is the
    run before this stage, and `samples` are the numbers of the block's samples. Each sample's
    values must depend on that sample alone. A stage that a store describes may have no code.
    """

    label: str  # a built-in functional with its parameters, or else the name of a function
    identity: str = ""  # what a store records, to tell any two functionals apart
    schema: Schema = field(compare=False)
    inputs: tuple[str, ...] = field(default=(), compare=False)
    compute: Callable[["Description", Block, range], Block] | None = field(
        default=None, compare=False
    )
    # A compiled stage costs little for each call, and neither changes nor keeps its inputs.
    is_compiled: bool = field(default=False, compare=False)
    functional: Any = field(default=None, compare=False)  # what the stage was made from
    token: str = field(default="", compare=False)  # differs between stages whose values could
    stopping: StoppingRule | None = field(default=None, compare=False)  # for its one output
    # Its work for each sample, if that is much, as the bytes of paths that take as long to draw.
    work_bytes: int = field(default=0, compare=False)

    def __dask_tokenize__(self) -> tuple[str, ...]:
        return self.label, self.identity, self.token

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "functional": None}  # a worker needs only `compute`


@dataclass(frozen=True, kw_only=True)
class Description:
    """A checked run. Sample i is a pure function of this and i."""

    law: Law
    samples: int
    grid: Grid
    noise: Noise
    method: Method = EXACT
    route: str = ""  # its name in `sampling.routes`, once one is chosen
    dtype: str = "float64"
    brownian: bool = False
    path_coupling: bool = False  # V holds the path's own coefficients, and not the white noise's
    stages: tuple[Stage, ...] = ()  # of a mapped run, in the order in which they are applied
    refines: tuple[CoarserRun, ...] = ()  # the runs that this one refines, from the coarsest
    # A store of release 0.1.0 must get its own bytes again. So no quicker sampler may stand in for
    # the route's own, though it would differ only by rounding.
    frozen_arithmetic: bool = field(default=False, compare=False)

    @property
    def process(self) -> KnownProcess:
        return self.law.process

    @property
    def sampler_hursts(self) -> tuple[float, ...]:
        """The H by which each sampler is known. Where H varies, one sampler draws all."""
        return self.law.simple.sampler_hursts

    @property
    def order(self) -> int:
        return self.noise.order

    @property
    def has_coefficients(self) -> bool:
        """Whether V is an output. It is not exact jointly with the new times of a refined run."""
        return bool(self.order) and not self.refines

    @property
    def coupling(self) -> str:
        return PATH_COUPLING if self.path_coupling else NOISE_COUPLING

    @property
    def drawn_law(self) -> Law:
        """The law that the method promises, which for `strong` and `weak` is not `law`."""
        if self.method.truncated:
            return Truncated(self.law, self.method, self.order, self.grid.horizon)
        return self.law

    @property
    def hurst_per_sample(self) -> HurstPerSample | None:
        """The law that gives each sample its own H, if there is one."""
        simple = self.law.simple
        return simple if isinstance(simple, HurstPerSample) else None

    @property
    def has_driver_per_component(self) -> bool:
        """Whether the run has `brownian`, and each driver belongs to a component with its own H."""
        return self.brownian and not self.law.sweeps_hurst

    @property
    def mixture(self) -> Mixture | None:
        """How the paths and any drivers are made from latents, if they are."""
        return self.law.mixture(drivers=self.brownian)

    # Options that must go together

    def _features(self) -> dict[Feature, str]:
        """Return the features that the run uses, each in the words of the user's argument."""
        kind = self.noise.kind
        features = {}
        if self.method.truncated:
            features[Feature.SERIES] = f"method {self.method.name!r}"
        if self.brownian:
            features[Feature.BROWNIAN] = "brownian"
        if self.order:
            features[Feature.COEFFICIENTS] = f"order {self.order} or its coupling"
        if self.order and not self.path_coupling:
            features[Feature.NOISE_COUPLING] = f"coupling {NOISE_COUPLING!r}"
        if not kind.seeded:
            features[Feature.SUPPLIED_NOISE] = "an array as noise"
        if kind.sequences:
            features[Feature.SOBOL_NOISE] = f"noise {kind.name!r}"
        if kind.paired:
            features[Feature.ANTITHETIC_NOISE] = f"noise {kind.name!r}"
        return features

    def require_compatible(self) -> None:
        """Refuse options that do not go with the law, or with each other. The error names both."""
        used = self._features()
        for restriction in self.law.restrictions():
            for feature in restriction.features:
                if feature in used:
                    raise conflict(restriction.option, used[feature], restriction.reason)
        method = self.method
        if self.brownian and not method.pathwise:
            raise ValueError(
                f"method {method.name!r} has no driving Brownian motion, since it matches only the "
                "law: use 'exact' or 'strong' with brownian"
            )
        if self.path_coupling and method.truncated:
            raise ValueError(f"coupling 'path' needs method 'exact', got method {method.name!r}")
        if self.path_coupling and self.brownian and self.law.has_kernel:
            raise ValueError(
                "coupling 'path' does not go with brownian, since V then differs from the driver's "
                "coefficients: leave coupling unset"
            )

    # Related runs

    def with_process(self, process: KnownProcess) -> Self:
        """Return this run with another process in the place of its own."""
        return replace(self, law=self.law.with_process(process))

    def single_paths(self) -> Self:
        """Return the run of the independent paths, or the latents, from which components are mixed.

        That is all that a route has to draw.
        """
        if mixture := self.mixture:  # any drivers are among its latents
            return replace(self, law=mixture.latents, brownian=False)
        return replace(self, law=self.law.single_paths())

    def without_paths(self) -> Self:
        """Return a run with the same V and the same H, but nothing that only the paths need.

        A list of times or a user's process would otherwise travel with every task that draws V.
        """
        law: Law = ConstantHurst(FBM, self.sampler_hursts)
        if self.hurst_per_sample:
            law = self.hurst_per_sample.with_process(FBM)
        elif self.law.components:
            law = Multivariate.with_correlation(law, self.law.correlation)
        route = self.refines[0].route if self.refines else self.route
        return replace(self, law=law, grid=Grid(1, 1.0), stages=(), refines=(), route=route)

    def coarser(self) -> Self:
        """Return the run that this one refines."""
        *earlier, (grid, route) = self.refines
        law = self.law.on_grid(grid)
        return replace(self, law=law, grid=grid, route=route, refines=tuple(earlier))

    def with_stages(self, count: int) -> Self:
        """Return this run as it is after its first `count` stages. With 0, it makes the paths."""
        return replace(self, stages=self.stages[:count]) if self.stages else self

    def then(self, stage: Stage) -> Self:
        """Return the run that passes this one's samples through one more stage."""
        return replace(self, stages=(*self.stages, stage))

    # The times on which a factor is built

    @property
    def factor_grid(self) -> Grid:
        """The run's times, together with those of the law's observations."""
        given = self.law.given
        if given is None:
            return self.grid
        times = np.union1d(self.grid.times, given.times)
        return Grid.from_times(times, max(self.grid.horizon, float(times[-1])))

    def random_times(self) -> Array:
        """Return the times of `factor_grid` at which the process is random: all but a fixed 0."""
        grid = self.factor_grid
        return grid.times if self.process.random_start else grid.times[-grid.steps :]

    @property
    def time_unit(self) -> float:
        """A power of two near the horizon. Dividing by it is exact, so keeps the smallest gaps."""
        return float(2.0 ** math.ceil(math.log2(self.grid.horizon)))

    def unit_times(self) -> Array:
        """Return the random times in that unit, on which a self-similar process is factorised."""
        return self.random_times() / self.time_unit

    def start(self) -> Array | None:
        """Return the value from which the paths set out, if that is known before their first time.

        It is the last observation before that time, or else the 0 at t = 0. There is one value, or
        one for each component. None means that each path starts at its own first value.
        """
        if self.stages or self.grid.listed is None:
            return None
        first_time = self.grid.times[0]
        given = self.law.given
        if given and given.times[0] <= first_time:
            last = np.searchsorted(given.times, first_time, "right") - 1
            return None if given.times[last] == first_time else given.values[:, last]
        if first_time == 0 or self.process.random_start or (given and given.fitted):
            return None
        return np.zeros(1)

    # Outputs

    @property
    def outputs(self) -> dict[str, Output]:
        """The arrays that the run makes, by name, in the order in which Datasets list them."""
        labels = [HURST] if self.hurst_per_sample else []
        if self.stages:
            return self.stages[-1].schema.outputs | {label.name: label for label in labels}
        outputs = [PATHS]
        if self.has_coefficients:
            outputs.append(NOISE)
        if self.method.truncated:
            outputs.append(COEFFICIENTS)
        if self.brownian:
            outputs.append(BROWNIAN_PER_COMPONENT if self.has_driver_per_component else BROWNIAN)
        return {output.name: output for output in (*outputs, *labels)}

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self.outputs)

    def samplers(self, variables: tuple[str, ...]) -> tuple[float | None, ...]:
        """Return the H whose samplers these variables need. None stands for the Brownian motion."""
        if self.stages:
            return self.with_stages(0).samplers(self.stages[0].inputs)
        outputs = self.outputs
        if any(outputs[name].of_driver for name in variables):
            return (*self.sampler_hursts, None)
        return self.sampler_hursts

    def dims(self, variable: str) -> tuple[str, ...]:
        """Return a variable's dimensions under this law."""
        output = self.outputs[variable]
        if self.stages:
            return output.dims
        dims = list(output.dims)
        if output.per_hurst and not self.law.sweeps_hurst:
            dims.remove("H")
        if self.law.components and not output.is_label:
            dims.insert(dims.index("sample") + 1, "component")
        return tuple(dims)

    def sample_axis(self, variable: str) -> int:
        """Return the axis of `sample` in a variable: 1 if it has the dimension H, and else 0."""
        return self.dims(variable).index("sample")

    def rows(self, variable: str, samples: slice) -> tuple[slice, ...]:
        """Return the index that selects these samples of a variable."""
        return (slice(None),) * self.sample_axis(variable) + (samples,)

    def shape(self, variable: str, samples: int, hursts: int | None = None) -> tuple[int, ...]:
        """Return the shape of so many samples of a variable, for all H or for so many."""
        sizes = {
            "H": len(self.sampler_hursts) if hursts is None else hursts,
            "sample": samples,
            "component": self.law.components,
            "t": self.grid.size,
            "k": self.order,
        }
        if self.stages:
            sizes |= self.stages[-1].schema.sizes
            if hursts is not None and self.outputs[variable].per_hurst:
                sizes["H"] = hursts
        return tuple(sizes[dim] for dim in self.dims(variable))

    def dtype_of(self, variable: str) -> np.dtype[Any]:
        return np.dtype(self.outputs[variable].dtype or self.dtype)

    def bytes_per_sample(self, variables: tuple[str, ...]) -> int:
        return sum(
            math.prod(self.shape(name, 1)) * self.dtype_of(name).itemsize for name in variables
        )

    def work_bytes(self) -> int:
        """Return the size of all that is made for one sample: what is drawn, and what is mapped.

        The slow work of a stage counts as more.
        """
        if not self.stages:
            return self.bytes_per_sample(self.variables)
        runs = map(self.with_stages, range(1, len(self.stages) + 1))
        drawn = self.with_stages(0).bytes_per_sample(self.stages[0].inputs)
        mapped = sum(run.bytes_per_sample(run.variables) for run in runs)
        return drawn + mapped + sum(stage.work_bytes for stage in self.stages)

    def attributes(self) -> dict[str, Any]:
        """Return the flat, JSON-ready form that labels Datasets and stores.

        The order of the keys is a part of a store's bytes. H and the process have their places
        among the run's options, and the rest of the law comes last.
        """
        of_law = self.law.attributes()
        attributes: dict[str, Any] = {"hurst": of_law["hurst"]} if "hurst" in of_law else {}
        attributes |= {
            "samples": self.samples,
            "steps": self.grid.steps,
            "horizon": self.grid.horizon,
            "method": self.method.name,
            "order": self.order,
            **self.process.attributes(),
            "route": self.route,
            "seed": str(self.noise.seed),  # JSON readers round large integers
            "dtype": self.dtype,
            "noise": self.noise.kind.name,
            # NetCDF has no booleans, and xarray would offer an attribute "brownian" as a variable.
            "with_brownian": int(self.brownian),
        }
        if self.grid.listed is not None:
            attributes["times"] = self.grid.times.tolist()
        if self.path_coupling:
            attributes["coupling"] = self.coupling
        if self.noise.digest:
            attributes["noise_sha256"] = self.noise.digest
        if self.refines:
            attributes["refines"] = json.dumps([run.record() for run in self.refines])
        if self.stages:
            attributes["functional"] = " | ".join(stage.label for stage in self.stages)
        return attributes | of_law
