"""Check the arguments of an Ensemble. Each refusal names the argument and what is allowed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dfbm.laws.conditioned import Given, checked_given, require_possible
from dfbm.laws.fbm import FBM
from dfbm.laws.multivariate import checked_correlation
from dfbm.laws.process import Embeddable, KnownProcess, Volterra
from dfbm.laws.registry import named, process_for
from dfbm.laws.varying_hurst import (
    ALONG,
    MAX_COMPONENTS,
    Uniform,
    Variation,
    component_count,
    listed_hursts,
)
from dfbm.model import Array
from dfbm.model.arguments import (
    MAX_ORDER,
    check_array,
    check_choice,
    check_real,
    hurst_values,
    require_in_float32,
    whole_number,
)
from dfbm.model.grid import Grid, thinned
from dfbm.sampling.description import COUPLINGS, Description, Method
from dfbm.sampling.noise import NOISES, SUPPLIED, NoiseKind
from dfbm.sampling.route import Route
from dfbm.sampling.routes import ROUTES

# Which options go together. docs/reference/processes.md has the table. A refusal names both.


def _of_method(description: Description) -> None:
    method, brownian, own = description.method, description.brownian, description.own_coefficients
    if brownian and not method.pathwise:
        raise ValueError(
            f"method {method.name!r} has no driving Brownian motion, since it matches only the "
            "law: use 'exact' or 'strong' with brownian"
        )
    if own and method.truncated:
        raise ValueError(f"coupling 'path' needs method 'exact', got method {method.name!r}")
    if own and brownian:
        raise ValueError(
            "coupling 'path' does not go with brownian, since V then differs from the driver's "
            "coefficients: leave coupling unset"
        )


def _needing_a_kernel(description: Description) -> Iterator[str]:
    if description.method.truncated:
        yield f"method {description.method.name!r}"
    if description.brownian:
        yield "brownian"
    if description.order and not description.own_coefficients:
        yield "coupling 'noise'"


def _unusual_noise(description: Description, *, pairs: bool) -> Iterator[str]:
    kind = description.noise.kind
    if not kind.seeded:
        yield "an array as noise"
    elif kind.sequences or (kind.paired and not pairs):
        yield f"noise {kind.name!r}"


def _along(description: Description) -> str:
    """The option that made H vary, as the user passed it: `Uniform` needs no `along`."""
    if description.variation and description.variation.law:
        return "hurst Uniform"
    return f"along {description.along!r}"


def _against_given(description: Description, given: Given) -> Iterator[tuple[str, str]]:
    yield from ((o, "conditioning keeps no white noise") for o in _needing_a_kernel(description))
    if description.along == "sample":
        yield _along(description), "each H has a conditional law of its own; give a list of a few H"
    if description.along == "t" and not np.isin(given.times, [0, *description.grid.times]).all():
        yield "along 't'", "H is known only for the run's steps, so the times must be among its own"
    if description.joint:
        yield "correlation along 'component'", "one component's values then say more about another"
    elif description.correlated and given.noise.any():
        yield "correlation", "noisy values of one component then say more about another"


def _clashes(description: Description) -> Iterator[tuple[str, str, str]]:
    """Two options, and why they do not go together."""
    process = description.process
    along = _along(description)
    named, kernel = f"process {process.label!r}", list(_needing_a_kernel(description))
    if description.given:
        yield from (("given", *clash) for clash in _against_given(description, description.given))
    if description.along in ("sample", "component"):
        others = [*_unusual_noise(description, pairs=description.along != "sample")]
        others += kernel[:1] * (description.method.truncated or description.brownian)
        others += [f"order {description.order} or its coupling"] * bool(description.order)
        for other in others:
            why = f"an H for each {description.along} is drawn by method 'exact' at order 0"
            if other == "brownian":
                why = "the driving Brownian motion is drawn only for one H, or for a list of them"
            yield along, other, why
    if description.along == "t":
        yield from ((along, other, "it has no kernel on white noise") for other in kernel)
        if not isinstance(process, Embeddable):
            yield along, named, f"only {FBM.name} has an H that changes with time"
    if description.components:
        option = "correlation" if description.correlated else "components"
        why = "each component needs noise of its own"
        yield from ((option, other, why) for other in _unusual_noise(description, pairs=True))
    if description.joint and not isinstance(process, Embeddable):
        yield f"correlation {along}", named, f"only {FBM.name} has a joint law at several H"
    if not isinstance(process, Volterra):
        yield from ((named, other, "it has no kernel on white noise") for other in kernel)


def require_compatible(description: Description) -> None:
    for one, other, why in _clashes(description):
        raise ValueError(f"{one} does not go with {other}: {why}")
    _of_method(description)


MAX_SAMPLES = 10**15
MAX_STEPS = 2**26
MAX_LISTED_TIMES = 2**20 + 1  # they travel in attributes and tasks
MAX_MODE_ENTRIES = 2**28  # steps × order: a matrix of 2 GiB
_MAX_LISTED_HURSTS = {"sample": 2**22, "t": 2**20}  # they travel in a store's description
_MAX_JOINT = 16  # correlated components with an H each: the set-up grows as the cube
_DEFAULT_ORDER = 64
_LONGEST_DEFAULT_ORDER = 16_384
# So that variances, and products of them, neither overflow nor vanish.
_HORIZONS = {"float64": (1e-50, 1e50), "float32": (1e-20, 1e20)}
_SHORTEST_STEP = 1e-50  # of the horizon
_SIZED_HURSTS = 8  # at which the size of float32 paths is checked


def dtype_name(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name if dtype is not None else None
    except (TypeError, ValueError):
        name = dtype
    return check_choice("dtype", name, _HORIZONS)


def grid_of(steps: object, horizon: object, times: Any, dtype: str) -> Grid:
    end = None if horizon is None else check_real("horizon", horizon, *_HORIZONS[dtype])
    if times is None:
        count = whole_number("steps", 1024 if steps is None else steps, 1, MAX_STEPS)
        return Grid(count, end or 1.0)
    if steps is not None:
        raise ValueError("give either steps or times, not both")
    values = check_array("times", times)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"times must be a non-empty 1-D sequence, got shape {values.shape}")
    if (gaps := np.diff(values)).min(initial=1) <= 0:
        at = int(np.argmax(gaps <= 0))
        fault = "is repeated" if gaps[at] == 0 else f"is followed by {values[at + 1]}"
        raise ValueError(f"times must be strictly increasing, but {values[at]} {fault}")
    if values[0] < 0 or values[-1] == 0:
        raise ValueError(f"times must be at least 0, and not only 0, got {values[0]}")
    end = end or check_real("the last of times", values[-1], *_HORIZONS[dtype])
    if values[-1] > end * (1 + 1e-15):
        raise ValueError(f"times must not pass the horizon, {end}, but they reach {values[-1]}")
    end = max(end, float(values[-1]))  # steps * (horizon / steps) may round up
    if np.diff(values[values > 0], prepend=0).min() < _SHORTEST_STEP * end:
        raise ValueError(f"times must be at least {_SHORTEST_STEP:g} of the horizon apart")
    grid = Grid.of(values, end)
    if grid.steps > MAX_STEPS or (grid.listed and grid.size > MAX_LISTED_TIMES):
        raise ValueError(
            f"times is limited to {MAX_LISTED_TIMES:,} values, got {grid.size:,}; "
            f"steps gives a uniform grid of up to {MAX_STEPS:,}"
        )
    return grid


def noise_from(noise: Any, samples: int) -> tuple[NoiseKind, Any]:
    """The kind, and the user's array unless `noise` is a name."""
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


def variation_of(
    hurst: Any, along: object, samples: int, grid: Grid, components: int
) -> tuple[tuple[float, ...], Variation | None]:
    """The H of each sampler; and how H varies, if it is no dimension."""
    along = check_choice("along", along, ALONG)
    if isinstance(hurst, Uniform):
        if along not in ("H", "sample"):
            raise ValueError(
                f"hurst Uniform does not go with along {along!r}: it is along 'sample'"
            )
        return (hurst.low,), Variation("sample", law=hurst)
    if callable(hurst) and along != "t":
        raise TypeError(f"hurst may be a function of time only with along 't', got along {along!r}")
    if along == "H":
        return hurst_values(hurst), None
    count = {"sample": samples, "t": grid.steps, "component": components}[along]
    if count > (limit := _MAX_LISTED_HURSTS.get(along, MAX_COMPONENTS)):
        raise ValueError(
            f"hurst along {along} is limited to {limit:,} values, got {count:,}"
            + "; dfbm.Uniform has no limit" * (along == "sample")
        )
    values = listed_hursts(hurst, along, count, grid.times)
    return (float(values[0]),), Variation(along, values.tobytes())


def components_of(components: object, correlation: Any, hurst: Any, along: str) -> int:
    count = component_count(components, correlation, hurst, along)
    return 0 if count is None else whole_number("components", count, 1, MAX_COMPONENTS)


def correlation_of(given: Any, components: int, variation: Variation | None) -> bytes:
    if given is None:
        return b""
    each = variation.values if variation and variation.along == "component" else None
    matrix = checked_correlation(given, np.full(components, 0.5) if each is None else each)
    if not (matrix - np.eye(components)).any():
        return b""
    if each is not None and np.ptp(each) and components > _MAX_JOINT:
        raise ValueError(
            f"correlation along 'component' is limited to {_MAX_JOINT} components, got {components}"
        )
    return matrix.tobytes()


def _times_to_check(grid: Grid) -> Array:
    """Only the ends of a grid that the route will refuse, and whose times would fill the memory."""
    return (Grid(1, grid.horizon) if grid.steps > MAX_LISTED_TIMES else grid).times


def process_of(
    process: object, hursts: tuple[float, ...], variation: Variation | None, grid: Grid
) -> KnownProcess:
    if isinstance(process, str):
        return named(process)
    if variation:  # only what stays the same when a store grows
        values = variation.values[:1] if variation.is_long else variation.values
        hursts = tuple(values.tolist())
    return process_for(process, hursts, _times_to_check(grid))


def given_of(
    given: Any, grid: Grid, components: int, process: KnownProcess, hursts: tuple[float, ...]
) -> Given | None:
    if given is None:
        return None
    found = checked_given(given, _times_to_check(grid), components)
    for hurst in hursts:
        require_possible(found, process.variance(hurst, found.times))
    return found


def has_own_coefficients(coupling: object, has_kernel: bool) -> bool:
    if coupling is None:  # without a kernel there is no white noise for V to belong to
        return not has_kernel
    return bool(COUPLINGS.index(check_choice("coupling", coupling, COUPLINGS)))


def order_of(order: object, method: Method, usual: bool, noise: NoiseKind, supplied: Any) -> int:
    """`usual` says whether `exact` has coefficients even if the noise needs none."""
    if order is None:
        if supplied is not None:
            return int(supplied.shape[1])
        return _DEFAULT_ORDER if usual or method.truncated or noise.sequences else 0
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


def usually_has_order(coupling: object, has_kernel: bool, steps: int) -> bool:
    return coupling == COUPLINGS[1] or (has_kernel and steps <= _LONGEST_DEFAULT_ORDER)


def _route_of(description: Description, asked: object) -> Route:
    taking = [route for route in ROUTES.values() if route.takes(description)]
    first = next((route for route in taking if not route.excess(description)), taking[-1])
    wanted = first if asked is None else ROUTES[check_choice("route", asked, ROUTES)]
    if wanted is not first and not wanted.on_request:
        raise ValueError(
            f"route {wanted.name!r} cannot be asked for, and these options lead to {first.name!r}: "
            "leave route unset"
        )
    if wanted not in taking:
        raise ValueError(
            f"route {wanted.name!r} does not draw process {description.process.label!r} by method "
            f"{description.method.name!r}: leave route unset"
        )
    return wanted


def require_float32_range(description: Description) -> None:
    """Refuse paths that float32 cannot hold. The horizon already bounds self-similar ones."""
    if description.dtype != "float32":
        return
    if description.given:
        require_in_float32("a value in given", float(np.abs(description.given.values).max()))
    process = description.process
    if process.self_similar:
        return
    hursts = np.unique(description.indices)
    times = _times_to_check(description.grid)
    for hurst in hursts[thinned(len(hursts), _SIZED_HURSTS)].tolist():
        deviation = float(np.sqrt(process.variance(hurst, times).max()))
        subject = f"the deviation of process {process.label!r} at hurst {hurst:g}"
        require_in_float32(subject, deviation, random=True)


def routed(description: Description, asked: object) -> Description:
    """The same with its route, if its options go together and keep within the limits."""
    require_compatible(description)
    steps, order, route = description.grid.steps, description.order, _route_of(description, asked)
    if excess := route.excess(description):
        raise ValueError(excess)
    require_float32_range(description)
    if steps * order > MAX_MODE_ENTRIES:
        raise ValueError(
            f"steps × order is limited to {MAX_MODE_ENTRIES:,}, got {steps:,} × {order:,}"
        )
    return replace(description, route=route.name)
