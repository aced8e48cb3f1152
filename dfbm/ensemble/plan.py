"""What a run will take, known before anything is drawn."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dfbm.compute.chunks import task_bytes
from dfbm.compute.labels import Recipe, dataset_attributes
from dfbm.ensemble.caveats import has_inexact_pairs
from dfbm.laws.law import Law, ProcessLaw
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
from dfbm.model.grid import thinned
from dfbm.sampling.description import Description
from dfbm.sampling.footprint import sampler_bytes
from dfbm.sampling.routes import ROUTES
from dfbm.store.layout import Layout

# How far a truncated method lies from the process, beside what Monte Carlo can resolve.


@dataclass(frozen=True)
class Bias:
    """All three are relative errors of a variance, and so compare."""

    covariance: float  # the largest error, over the variance at the last time
    increments: float  # of the one-step increments' variance, the median over the grid
    noise: float  # the standard error of a variance estimated from the samples

    @property
    def dominates(self) -> bool:
        return max(self.covariance, self.increments) > self.noise

    def __str__(self) -> str:
        return (
            f"bias {percent(self.covariance)} in covariance and {percent(self.increments)} in "
            f"increment variance; Monte Carlo noise {percent(self.noise)}"
        )


def predict_bias(
    recipe: Recipe, hurst: float, times: Array, samples: int, known: Law | None = None
) -> Bias:
    """`known` is the recipe's law, which can take seconds to make again."""
    noise = math.sqrt(2 / max(samples, 1))
    if not recipe.method.truncated:
        return Bias(0.0, 0.0, noise)
    method, process = known or recipe.law(hurst), ProcessLaw(recipe.process, hurst)
    some = times[thinned(len(times), 129)]
    error = np.abs(method.covariance(some, some) - process.covariance(some, some)).max()
    edges = times if len(times) > 1 else np.append(0.0, times)
    first = thinned(len(edges) - 1, 129)
    pairs = edges[first], edges[first + 1]
    ratios = method.increment_variance(*pairs) / process.increment_variance(*pairs)
    scale = process.variance(times[-1:])[0]
    return Bias(float(error / scale), float(np.median(np.abs(ratios - 1))), noise)


def describe(description: Description, *, seeded: bool = True) -> Rows:
    grid, times = description.grid, f"from 0 to {description.grid.horizon:g}"
    if grid.listed:
        first, last, horizon = map(time_text, (grid.times[0], grid.last, grid.horizon))
        times = f"from {first} to {last}, horizon {horizon}"
    method = description.method.name
    route = f", {description.route} route" * (not description.method.truncated)
    own = ", as the path's own coefficients" * (
        description.own_coefficients and description.order > 0
    )
    hursts = ", ".join(f"{hurst:.12g}" for hurst in description.hurst)
    components = (
        f"{description.components}, {'correlated' if description.correlated else 'independent'}"
    )
    process = description.process.label
    if description.brownian:
        process += ", with its Brownian motion"
    if has_inexact_pairs(description):
        process += " (exact for each H, but not between two H)"
    return [
        ("hurst", str(description.variation or hursts)),
        ("samples", f"{description.samples:,}"),
        ("times", f"{grid.size:,} {times}"),
        *[("components", components)] * bool(description.components),
        ("process", process),
        *[("given", str(description.given))] * bool(description.given),
        ("method", f"{method}, order {description.order}{route}, {description.dtype}"),
        ("noise", description.noise.kind.name + own),
        ("seed", str(description.noise.seed) if seeded else "drawn at first use"),
    ]


@dataclass(frozen=True, repr=False)
class Plan:
    """The size, chunking, memory and bias of a run.

    Attributes
    ----------
    variables : tuple of str
        The arrays that the run makes.
    bytes : int
        Of those variables, for all samples.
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
    """

    variables: tuple[str, ...]
    bytes: int
    chunk: int
    chunks: int
    task_bytes: int
    matrix_bytes: int
    bias: dict[float, Bias]
    advice: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The plan in plain Python values."""
        bias = [{"hurst": hurst, **asdict(bias)} for hurst, bias in self.bias.items()]
        return {**asdict(self), "variables": list(self.variables), "bias": bias}

    def __repr__(self) -> str:
        return text_table(plan_rows(self))

    def _repr_html_(self) -> str:
        return html_table("dfbm.Plan", plan_rows(self))


def plan_rows(plan: Plan) -> Rows:
    memory = f"{readable(plan.task_bytes)} a task, {readable(plan.matrix_bytes)} for matrices"
    rows = [
        ("size", f"{readable(plan.bytes)} of {', '.join(plan.variables)}"),
        ("chunks", f"{plan.chunks:,} × {counted(plan.chunk, 'sample')}"),
        ("memory", memory),
    ]
    biased = [(f"H = {h:g}", str(b)) for h, b in plan.bias.items() if b.covariance or b.increments]
    return (
        rows + (biased or [("bias", "none")]) + ([("advice", plan.advice)] if plan.advice else [])
    )


def make_plan(layout: Layout) -> Plan:
    description, variables, chunk = layout.description, layout.variables, layout.chunk
    recipe, times = Recipe.of(dataset_attributes(description)), description.grid.times
    return Plan(
        variables,
        description.samples * description.bytes_per_sample(variables),
        chunk,
        layout.chunks,
        task_bytes(description, chunk, variables),
        sampler_bytes(description),
        {h: predict_bias(recipe, h, times, description.samples) for h in description.hurst},
        ROUTES[description.route].advice(description),
    )
