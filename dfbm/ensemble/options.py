"""Check the arguments of an Ensemble, and turn them into the parts of a `Description`.

Each refusal names the argument and what is allowed, and comes before anything large is allocated.
Below `Ensemble`, code asks the description and its law, and never these arguments.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dfbm.laws.composed import Method
from dfbm.laws.law import ConstantHurst, Law, SimpleLaw, conflict
from dfbm.laws.multivariate import MAX_COMPONENTS, HurstPerComponent, check_correlation
from dfbm.laws.observations import check_given
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import ALONG, build_law, process_for, process_from_name
from dfbm.laws.varying_hurst import Uniform, UniformHurst, VaryingHurst
from dfbm.model import Array
from dfbm.model.arguments import (
    MAX_ORDER,
    check_array,
    check_choice,
    check_real,
    require_in_float32,
    whole_number,
)
from dfbm.model.formatting import counted
from dfbm.model.grid import Grid, nearest_places, rounding_slack, thinned
from dfbm.sampling.description import COUPLINGS, PATH_COUPLING, CoarserRun, Description
from dfbm.sampling.noise import NOISES, SUPPLIED, NoiseKind
from dfbm.sampling.routes import REFINED, choose_route

MAX_SAMPLES = 10**15
MAX_STEPS = 2**26
MAX_LISTED_TIMES = 2**20 + 1  # they travel in attributes and tasks
MAX_MODE_ENTRIES = 2**28  # steps × order: a matrix of 2 GiB
_MAX_JOINT = 16  # correlated components with an H each: the set-up grows as the cube
_DEFAULT_STEPS = 1024
_DEFAULT_ORDER = 64
_LONGEST_DEFAULT_ORDER = 16_384  # steps, past which `exact` has order 0 unless it is asked for
# So that variances, and products of them, neither overflow nor vanish.
_HORIZONS = {"float64": (1e-50, 1e50), "float32": (1e-20, 1e20)}
_SHORTEST_STEP = 1e-50  # of the horizon
_SIZED_HURSTS = 8  # at which the size of float32 paths is checked


def check_dtype(dtype: Any) -> str:
    """Return "float64" or "float32", from any of NumPy's spellings."""
    try:
        name = np.dtype(dtype).name if dtype is not None else None
    except (TypeError, ValueError):
        name = dtype
    return check_choice("dtype", name, _HORIZONS)


# The times


def _check_increasing(times: Any) -> Array:
    """Return a user's `times` as an array that increases strictly, from 0 or later."""
    values = check_array("times", times)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"times must be a non-empty 1-D sequence, got shape {values.shape}")
    gaps = np.diff(values)
    if gaps.min(initial=1) <= 0:
        at = int(np.argmax(gaps <= 0))
        fault = "is repeated" if gaps[at] == 0 else f"is followed by {values[at + 1]}"
        raise ValueError(f"times must be strictly increasing, but {values[at]} {fault}")
    if values[0] < 0 or values[-1] == 0:
        raise ValueError(f"times must be at least 0, and not only 0, got {values[0]}")
    return values


def check_grid(steps: object, horizon: object, times: Any, dtype: str) -> Grid:
    """Return the grid that the arguments `steps`, `horizon` and `times` describe."""
    end = None if horizon is None else check_real("horizon", horizon, *_HORIZONS[dtype])
    if times is None:
        count = whole_number("steps", _DEFAULT_STEPS if steps is None else steps, 1, MAX_STEPS)
        return Grid(count, end or 1.0)
    if steps is not None:
        raise ValueError("give either steps or times, not both")
    values = _check_increasing(times)
    end = end or check_real("the last of times", values[-1], *_HORIZONS[dtype])
    if values[-1] > end * (1 + 1e-15):
        raise ValueError(f"times must not pass the horizon, {end}, but they reach {values[-1]}")
    end = max(end, float(values[-1]))  # steps * (horizon / steps) may round up
    if np.diff(values[values > 0], prepend=0).min() < _SHORTEST_STEP * end:
        raise ValueError(f"times must be at least {_SHORTEST_STEP:g} of the horizon apart")
    grid = Grid.from_times(values, end)
    if grid.steps > MAX_STEPS or (grid.listed and grid.size > MAX_LISTED_TIMES):
        raise ValueError(
            f"times is limited to {MAX_LISTED_TIMES:,} values, got {grid.size:,}; "
            f"steps gives a uniform grid of up to {MAX_STEPS:,}"
        )
    return grid


def _require_times_of(process: KnownProcess, grid: Grid, name: str) -> Grid:
    """Return the grid if the process exists at all its times, which may then lose some rounding."""
    if not process.whole_times:
        return grid
    if grid.listed is None:
        _, horizon = process.checked_times([grid.horizon / grid.steps, grid.horizon], name)
        return Grid(grid.steps, float(horizon))
    times = _check_increasing(process.checked_times(grid.times, name))
    return Grid.from_times(times, float(times[-1]) if grid.last == grid.horizon else grid.horizon)


def grid_for(process: object, grid: Grid, *, has_horizon: bool) -> Grid:
    """Return the grid on which to draw the argument `process`, or refuse times that it lacks.

    If it has only whole times, and neither `horizon` nor `times` was given, the steps are 1 long.
    """
    known = process_from_name(process) if isinstance(process, str) else process
    if not isinstance(known, KnownProcess):
        return grid
    if known.whole_times and not has_horizon:
        return Grid(grid.steps, float(grid.steps))
    name = "the times"
    if grid.listed is None:
        name = f"the times of {counted(grid.steps, 'step')} up to the horizon {grid.horizon:g}"
    return _require_times_of(known, grid, name)


def _times_to_check(grid: Grid) -> Array:
    """Return the grid's times; but only the ends of one so long that its route will refuse it."""
    if grid.steps > MAX_LISTED_TIMES:
        return Grid(1, grid.horizon).times
    return grid.times


# The law


def _hurst_kind(hurst: Any, along: object) -> type[SimpleLaw]:
    """Return the class of law in which H varies as `hurst` and `along` say."""
    kind = ALONG[check_choice("along", along, ALONG)]
    if isinstance(hurst, Uniform):
        if kind is not ConstantHurst and not issubclass(UniformHurst, kind):
            raise conflict(
                "hurst Uniform", f"along {along!r}", f"it is along {UniformHurst.along!r}"
            )
        return UniformHurst
    return kind


def _count_components(components: Any, correlation: Any, hurst: Any, *, hurst_each: bool) -> int:
    """Return the number of components, as given or as the other options show it; or else 0."""
    if components is None:
        if hurst_each and np.iterable(hurst):
            components = len(hurst)  # type: ignore[arg-type]
        elif correlation is not None and check_array("correlation", correlation).ndim:
            components = len(correlation)
        elif correlation is not None or hurst_each:
            option = "along 'component'" if correlation is None else "one number as correlation"
            raise ValueError(f"{option} needs components, the number of them")
        else:
            return 0
    return whole_number("components", components, 1, MAX_COMPONENTS)


def check_law(
    *,
    hurst: Any,
    along: object,
    process: object,
    components: object,
    correlation: Any,
    given: Any,
    samples: int,
    grid: Grid,
) -> Law:
    """Return the law that these arguments of an Ensemble describe."""
    kind = _hurst_kind(hurst, along)
    hurst_each = kind is HurstPerComponent
    count = _count_components(components, correlation, hurst, hurst_each=hurst_each)
    size = kind.count(samples, grid, count)
    if issubclass(kind, VaryingHurst):
        kind.require_few(size)
    hursts = kind.check_hurst(hurst, size, grid)

    if isinstance(process, str):  # a name needs no times, of which there may be millions
        known = process_from_name(process)
    else:
        known = process_for(process, kind.identifying_hursts(hursts), _times_to_check(grid))

    matrix = np.eye(count) if count else None
    if correlation is not None:
        matrix = check_correlation(correlation, known, kind.hursts_by_component(hursts, count))
    observations = None if given is None else check_given(given, _times_to_check(grid), count)

    law = build_law(kind, known, hursts, grid, correlation=matrix, given=observations)
    if law.joint_components > _MAX_JOINT:
        raise ValueError(
            f"correlation along 'component' is limited to {_MAX_JOINT} components, got {count}"
        )
    known.require_drawable(float(law.hursts.max()))
    for value in law.simple.sampler_hursts:
        known.require_declared_scaling(value)
        if observations:
            observations.require_possible(known.variance(value, observations.times))
    return law


# The noise


def check_noise(noise: Any, samples: int) -> tuple[NoiseKind, Any]:
    """Return the kind of noise, and the user's array unless `noise` is a name."""
    names = [name for name, kind in NOISES.items() if kind.seeded]
    if isinstance(noise, str):
        return NOISES[check_choice("noise", noise, names)], None
    array = noise.data if hasattr(noise, "dims") else noise
    if not hasattr(array, "dask"):
        array = np.asanyarray(array)
    if array.dtype.kind not in "iuf":
        allowed = ", ".join(map(repr, names))
        raise TypeError(f"noise must be one of {allowed}, or a (sample, k) array of real numbers")
    if array.ndim != 2 or array.shape[0] != samples or not 1 <= array.shape[1] <= MAX_ORDER:
        raise ValueError(
            f"noise must have shape (samples, order): {samples} rows of 1 to {MAX_ORDER} "
            f"coefficients, got {array.shape}"
        )
    if isinstance(array, np.ndarray) and not np.isfinite([array.min(), array.max()]).all():
        raise ValueError("noise must be finite, but it holds NaN or infinity")
    return SUPPLIED, array


def has_path_coupling(coupling: object, law: Law) -> bool:
    """Return whether V holds the path's own coefficients, and not the white noise's."""
    if coupling is None:  # without a kernel there is no white noise for V to belong to
        return not law.has_kernel
    return check_choice("coupling", coupling, COUPLINGS) == PATH_COUPLING


def default_order(coupling: object, method: Method, noise: NoiseKind, law: Law, grid: Grid) -> int:
    """Return the order of a run that neither gives one nor has an array as noise."""
    needs_coefficients = method.truncated or noise.sequences or coupling == PATH_COUPLING
    if needs_coefficients or (law.has_kernel and grid.steps <= _LONGEST_DEFAULT_ORDER):
        return _DEFAULT_ORDER
    return 0


def check_order(order: object, method: Method, noise: NoiseKind, supplied: Any) -> int:
    """Return the order that was given, if the method and the noise can work with it."""
    value = whole_number("order", order, 0, MAX_ORDER)
    if supplied is not None and value != supplied.shape[1]:
        raise ValueError(f"order must equal the {supplied.shape[1]} columns of noise, got {value}")
    if value == 0 and method.truncated:
        raise ValueError(f"order must be at least 1 for method {method.name!r}; 0 needs 'exact'")
    if value == 0 and noise.sequences:
        raise ValueError(
            f"order must be at least 1 for noise {noise.name!r}, which drives the coefficients"
        )
    return value


# The whole run


def _require_float32_range(description: Description) -> None:
    """Refuse paths that float32 cannot hold. The horizon already bounds self-similar ones."""
    law = description.law
    if law.given:
        require_in_float32("a value in given", float(np.abs(law.given.values).max()))
    if law.process.self_similar:
        return
    hursts = np.unique(law.hursts)
    times = _times_to_check(description.grid)
    for hurst in hursts[thinned(len(hursts), _SIZED_HURSTS)].tolist():
        deviation = float(np.sqrt(law.process.variance(hurst, times).max()))
        subject = f"the deviation of process {law.process.label!r} at hurst {hurst:g}"
        require_in_float32(subject, deviation, random=True)


def with_route(description: Description, asked: object = None) -> Description:
    """Return the run with its route, if its options go together and keep within the limits."""
    description.require_compatible()
    route = choose_route(description, asked)
    if description.dtype == "float32":
        _require_float32_range(description)
    steps = description.grid.steps
    if steps * description.order > MAX_MODE_ENTRIES:
        raise ValueError(
            f"steps × order is limited to {MAX_MODE_ENTRIES:,}, got {steps:,} × "
            f"{description.order:,}"
        )
    return replace(description, route=route.name)


# A refined run


def _finer_grid(description: Description, factor: object, times: Any) -> Grid:
    """Return the grid that the arguments of `refine` describe. It has all the run's own times."""
    if (factor is None) == (times is None):
        raise TypeError("refine takes either a factor or times, as in refine(4)")
    grid = description.grid
    if times is None:
        if np.ndim(factor):  # type: ignore[arg-type]
            raise TypeError("factor must be a whole number: give new times as refine(times=...)")
        parts = whole_number("factor", factor, 1, MAX_STEPS // grid.steps)
        if grid.listed is None and not description.law.given:
            return Grid(grid.steps * parts, grid.horizon)
        if grid.listed is None:
            added = Grid(grid.steps * parts, grid.horizon).times
        else:
            added = np.linspace(grid.times[:-1], grid.times[1:], parts, endpoint=False).ravel()
    else:
        added = np.ravel(check_array("times", times))
        if not added.size:
            raise ValueError("times must hold at least one time")
    # A time that differs from a known one only by rounding means that one.
    known = description.factor_grid.times
    nearest = nearest_places(known, added)
    is_known = np.abs(added - known[nearest]) <= rounding_slack(known)[nearest]
    united = np.union1d(grid.times, np.where(is_known, known[nearest], added))
    horizon = grid.horizon if description.method.truncated else max(grid.horizon, united[-1])
    return check_grid(None, horizon, united, description.dtype)


def refined(description: Description, factor: object, times: Any) -> Description:
    """Return the run that the arguments of `refine` make of another, or refuse them."""
    grid = _finer_grid(description, factor, times)
    grid = _require_times_of(description.process, grid, "the refined times")
    if grid.size == description.grid.size:
        return description
    if description.method.truncated:  # a series has its value at any time
        return with_route(replace(description, grid=grid))
    if description.brownian and len(description.sampler_hursts) > 1:
        reason = "each H says more of the driver between the times, so refine one H at a time"
        raise conflict("refine", "brownian and several H", reason)
    given = description.law.given
    if given and given.noise[~np.isin(given.times, description.grid.times)].any():
        reason = "put the times of those observations among the ensemble's own"
        raise conflict("refine", "noisy observations between the times", reason)
    finer = replace(description, grid=grid, route=REFINED.name)
    if excess := REFINED.exceeded_limit(finer.single_paths()):
        raise ValueError(excess)
    coarser = CoarserRun(description.grid, description.route)
    return replace(
        finer, law=description.law.on_grid(grid), refines=(*description.refines, coarser)
    )
