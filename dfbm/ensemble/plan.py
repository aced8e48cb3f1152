"""What can be said of a run before anything is drawn: its summary, its caveats and its `Plan`."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dfbm.compute.chunks import task_bytes
from dfbm.compute.gpu_plan import gpu_task_bytes, require_drawable_on_gpu
from dfbm.devices.choice import name_of_gpu
from dfbm.laws.composed import Truncated
from dfbm.laws.law import Law
from dfbm.laws.path_law import PathLaw
from dfbm.laws.process import MAX_CHECKED_STEPS
from dfbm.model import Array
from dfbm.model.formatting import (
    Rows,
    counted,
    html_table,
    percent,
    readable,
    text_table,
    time_text,
)
from dfbm.model.grid import Grid, thinned
from dfbm.sampling.description import Description
from dfbm.sampling.draw import sampler_bytes
from dfbm.sampling.routes import ROUTES, algorithms
from dfbm.sampling.routes.causal import is_driver
from dfbm.store.layout import Layout

_FAR = 2e6  # a time over the length of its step, past which rounding may hide that step
# The variance of a step over that of its value, below which rounding shows in the step.
_LOST_IN_COVARIANCE = 1e-11
_LOST_IN_FLOAT32 = 1e-13
_BIAS_TIMES = 129  # at which a series is compared with its process


# Caveats: what a run will not draw exactly, although its options suggest that it will


def _has_inexact_pairs(description: Description) -> bool:
    """Return whether several H are drawn with one Brownian motion, but not jointly with each other.

    A path is its mean given the Brownian motion on the grid, plus a remainder. The remainders of
    two H share their normals, and so lack their true correlation. H = ½ has no remainder.
    """
    if not description.brownian or description.method.truncated:
        return False
    return sum(not is_driver(description, hurst) for hurst in description.sampler_hursts) > 1


def _first_lost_step(description: Description, least_share: float) -> float | None:
    """Return the time from which steps have less than this share of their values' variance.

    A lone such step, as between a time and its rounded copy, does not count.
    """
    if description.grid.listed is None:
        return None
    process = description.process
    hurst = float(description.law.hursts.max())
    times = description.grid.times
    far = np.flatnonzero(times[:-1] > _FAR * np.diff(times))
    if not len(far):
        return None
    step_variances = process.increment_variance(hurst, times[far], times[far + 1])
    lost = far[step_variances < least_share * process.variance(hurst, times[far])]
    in_a_row = lost[:-1][np.diff(lost) == 1]
    return float(times[in_a_row[0]]) if len(in_a_row) else None


def _caveats_of_covariance(description: Description) -> Iterator[str]:
    """Yield the warnings for a process whose covariance is not `trusted`."""
    process = description.process
    steps = description.factor_grid.steps
    if not process.known_smooth and not process.checks_all_pairs(steps):
        yield (
            f"the paths of {process.label!r} are checked against its covariance at every pair of "
            f"times only up to {MAX_CHECKED_STEPS:,} steps, and this run has {steps:,}. A "
            "feature at a few single times or lags could be left out of them. If the covariance is "
            "smooth away from s = t, set smooth = True in its class"
        )
    time = _first_lost_step(description, _LOST_IN_COVARIANCE)
    if time is not None:
        yield (
            f"from t = {time_text(time)}, steps of {process.label!r} are so small beside its "
            "values that the rounding of its covariance hides them: differences of the paths will "
            "be wrong there. Count the times from the start of the run, or take longer steps"
        )


def caveats(description: Description) -> Iterator[str]:
    """Yield the warnings that an Ensemble gives when it is made."""
    if _has_inexact_pairs(description):
        yield (
            "with brownian, the paths of each H have their exact joint law with the Brownian "
            "motion, but those of two H do not have it with each other. Use each H on its own: a "
            "model that combines them, such as one with two rough factors, would be biased. For "
            "that, draw process 'liouville' along 'component'"
        )
    if not description.process.trusted:
        yield from _caveats_of_covariance(description)
    if description.dtype == "float32" and not description.law.given:
        time = _first_lost_step(description, _LOST_IN_FLOAT32)
        if time is not None:
            yield (
                f"from t = {time_text(time)}, steps are so small beside the values that float32 "
                "rounds them away: use dtype 'float64', or count the times from the start of the "
                "run"
            )


# The summary of a run


def _times_text(grid: Grid) -> str:
    if not grid.listed:
        return f"{grid.size:,} from 0 to {grid.horizon:g}"
    first, last, horizon = map(time_text, (grid.times[0], grid.last, grid.horizon))
    return f"{grid.size:,} from {first} to {last}, horizon {horizon}"


def describe(description: Description, *, seeded: bool = True) -> Rows:
    """Return the options of a run as rows of a table. Unless `seeded`, the seed is left open."""
    law = description.law
    rows = [
        ("hurst", law.simple.hurst_text()),
        ("samples", f"{description.samples:,}"),
        ("times", _times_text(description.grid)),
    ]
    if description.refines:
        rows.append(("refines", counted(description.refines[-1].grid.size, "time")))
    if law.components:
        dependence = "correlated" if law.is_correlated else "independent"
        rows.append(("components", f"{law.components}, {dependence}"))

    process = law.process.label
    if description.brownian:
        process += ", with its Brownian motion"
    if _has_inexact_pairs(description):
        process += " (exact for each H, but not between two H)"
    rows.append(("process", process))
    if law.given:
        rows.append(("given", str(law.given)))

    method = f"{description.method.name}, order {description.order}"
    if not description.method.truncated:
        method += f", {description.route} route"
    rows.append(("method", f"{method}, {description.dtype}"))

    noise = description.noise.kind.name
    if description.path_coupling and description.order:
        noise += ", as the path's own coefficients"
    rows.append(("noise", noise))
    rows.append(("seed", str(description.noise.seed) if seeded else "drawn at first use"))
    return rows


# The plan


@dataclass(frozen=True)
class Bias:
    """How far a truncated method lies from the process, beside what Monte Carlo can resolve.

    All three are relative errors of a variance, and so compare.
    """

    covariance: float  # the largest error, over the variance at the last time
    increments: float  # of the one-step increments' variance, the median over the grid
    noise: float  # the standard error of a variance estimated from the samples

    @property
    def dominates(self) -> bool:
        """Whether the bias is larger than the Monte Carlo noise."""
        return max(self.covariance, self.increments) > self.noise

    def __str__(self) -> str:
        return (
            f"bias {percent(self.covariance)} in covariance and {percent(self.increments)} in "
            f"increment variance; Monte Carlo noise {percent(self.noise)}"
        )


def predict_bias(
    law: Law, hurst: float, times: Array, samples: int, marginal: PathLaw | None = None
) -> Bias:
    """Return the bias of the law that a method draws, which is 0 unless that is truncated.

    `marginal` is the law's own at this H, if it is known: it can take seconds to make again.
    """
    noise = math.sqrt(2 / max(samples, 1))
    if not isinstance(law, Truncated):
        return Bias(0.0, 0.0, noise)
    series = marginal or law.marginal(hurst)
    process = law.base.marginal(hurst)
    compared = times[thinned(len(times), _BIAS_TIMES)]
    errors = series.covariance(compared, compared) - process.covariance(compared, compared)
    edges = times if len(times) > 1 else np.append(0.0, times)
    steps = thinned(len(edges) - 1, _BIAS_TIMES)
    starts = edges[steps]
    ends = edges[steps + 1]
    ratios = series.increment_variance(starts, ends) / process.increment_variance(starts, ends)
    return Bias(
        covariance=float(np.abs(errors).max() / process.variance(times[-1:])[0]),
        increments=float(np.median(np.abs(ratios - 1))),
        noise=noise,
    )


@dataclass(frozen=True, repr=False)
class Plan:
    """The size, chunking, memory, algorithm and bias of a run.

    Attributes
    ----------
    variables : tuple of str
        The arrays that the run makes.
    bytes : int
        The size of those variables, for all samples.
    chunk : int
        Samples in a chunk.
    chunks : int
        The number of chunks along `sample`.
    task_bytes : int
        The peak memory of one task. A worker runs one for each of its threads.
    matrix_bytes : int
        The matrices of all H, which each worker holds once.
    bias : dict
        By H: `covariance`, `increments` and, to compare them with, `noise`.
    advice : str or None
        What to ask for instead, if that is much faster.
    algorithm : str
        What will draw the paths: "fft", "dense", "causal", "series" or "refined", joined by " and "
        if they differ by H. It need not be `Ensemble.route`, since the dense and the causal route
        lend each other their algorithm where the samples are the same.
    device_bytes : int or None
        With `device="cuda"`, the most that `expectation` and `distribution` hold on each GPU. For a
        functional, plan the mapped ensemble. `to_device` needs its result too.
    """

    variables: tuple[str, ...]
    bytes: int
    chunk: int
    chunks: int
    task_bytes: int
    matrix_bytes: int
    bias: dict[float, Bias]
    advice: str | None = None
    algorithm: str = ""
    device_bytes: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the plan in plain Python values."""
        bias = [{"hurst": hurst, **asdict(bias)} for hurst, bias in self.bias.items()]
        values = {**asdict(self), "variables": list(self.variables), "bias": bias}
        if self.device_bytes is None:
            del values["device_bytes"]
        return values

    def __repr__(self) -> str:
        return text_table(plan_rows(self))

    def _repr_html_(self) -> str:
        return html_table("dfbm.Plan", plan_rows(self))


def plan_rows(plan: Plan) -> Rows:
    """Return a plan as rows of a table."""
    memory = f"{readable(plan.task_bytes)} a task, {readable(plan.matrix_bytes)} for matrices"
    if plan.device_bytes is not None:
        memory += f"; up to {readable(plan.device_bytes)} on a GPU"
    rows = [
        ("size", f"{readable(plan.bytes)} of {', '.join(plan.variables)}"),
        ("chunks", f"{plan.chunks:,} × {counted(plan.chunk, 'sample')}"),
        ("memory", memory),
        ("algorithm", plan.algorithm),
    ]
    biased = [
        (f"H = {hurst:g}", str(bias))
        for hurst, bias in plan.bias.items()
        if bias.covariance or bias.increments
    ]
    rows += biased or [("bias", "none")]
    if plan.advice:
        rows.append(("advice", plan.advice))
    return rows


def make_plan(layout: Layout, device: object = None) -> Plan:
    """Return the plan of a run that keeps these variables, in chunks of this length."""
    description = layout.description
    times = description.grid.times
    device_bytes = None
    if name_of_gpu(device):
        require_drawable_on_gpu(description)
        device_bytes = gpu_task_bytes(description)
    return Plan(
        variables=layout.variables,
        bytes=description.samples * description.bytes_per_sample(layout.variables),
        chunk=layout.chunk,
        chunks=layout.chunks,
        task_bytes=task_bytes(description, layout.chunk, layout.variables),
        matrix_bytes=sampler_bytes(description),
        bias={
            hurst: predict_bias(description.drawn_law, hurst, times, description.samples)
            for hurst in description.sampler_hursts
        },
        advice=ROUTES[description.route].advice(description.single_paths()),
        algorithm=" and ".join(algorithms(description)),
        device_bytes=device_bytes,
    )
