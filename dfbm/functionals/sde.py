"""`SDE`: a differential equation that is driven by the paths, as a compiled functional.

This file checks the arguments, fits the equation to the labels of its noise, and words a failure.
`slopes.py` compiles the drift and the diffusion, and `kernels/ode.py` solves.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dfbm.devices.choice import is_on_gpu
from dfbm.functionals.base import CompiledFunctional, Functional
from dfbm.functionals.coefficients import Coefficient, check_coefficient
from dfbm.functionals.commutation import require_limit
from dfbm.functionals.operation import (
    SAMPLE,
    START,
    Example,
    Inputs,
    Operation,
    dims_of,
    paths_name,
    times_of,
)
from dfbm.functionals.variables import reduce_with_cloudpickle
from dfbm.laws.law import Law
from dfbm.laws.multivariate import MAX_COMPONENTS
from dfbm.model import Array
from dfbm.model.arguments import check_array, check_choice
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.outputs import HURST, Coordinate, Schema

if TYPE_CHECKING:
    from dfbm.functionals.slopes import SlopeSource
    from dfbm.kernels.ode import Failure

_LABEL = "SDE"
_AT_WALL = ("reflect", "clamp", "absorb")
_STEP_WORK_BYTES = 8  # a step takes about as long to solve as a value to draw
_BLOWN_UP = 1e3  # times its size at the start of the step, or
_HUGE = 1e100  # this size: a solution that fails there has blown up

CoefficientLike = ArrayLike | Callable[..., Any]


class SDE(Functional):
    """The equation dX = drift(t, X) dt + diffusion(t, X) dB, as a functional of the noise B.

    `ensemble.map(equation)` gives its solutions, which are paths like any others. B is joined by
    straight lines, and that ordinary equation is solved to a relative 1e-6, even if it is stiff. At
    H = ½ the limit is Stratonovich's, not Itô's.

    Parameters
    ----------
    drift, diffusion : number, array, or function of (t, x)
        Numba compiles the functions. In a system x is a vector, and the drift gives a number or a
        vector. The diffusion gives a number, a vector (a diagonal), or a matrix (X's component,
        B's component). With one noise, its vector is that noise's weight in each component.
    start : number or vector
        X where the noise sets out, which is usually at t = 0. A vector makes a system, and so do
        paths with components.
    walls : (low, high), optional
        Either may be infinite, or a vector. They act once for each step of the grid.
    at_wall : {"reflect", "clamp", "absorb"}
        A value beyond a wall is mirrored, or is put on the wall; or is put there, and stays.

    Raises
    ------
    ValueError
        When it is used, if the diffusions do not commute and the noise is too rough for a limit to
        exist. When it is computed, if a solution blows up or leaves the domain of the functions;
        the message has the sample and the time.

    Examples
    --------
    >>> import numpy as np
    >>> import dfbm
    >>> noise = dfbm.Ensemble(0.3, 100, steps=64, seed=1)
    >>> solutions = noise.map(dfbm.SDE(0, lambda t, x: x, start=1))
    >>> np.allclose(solutions.to_numpy(), np.exp(noise.to_numpy()), rtol=1e-6)
    True
    """

    def __init__(
        self,
        drift: CoefficientLike,
        diffusion: CoefficientLike,
        start: ArrayLike,
        *,
        walls: tuple[ArrayLike, ArrayLike] | None = None,
        at_wall: str = "reflect",
    ) -> None:
        self._drift = check_coefficient("drift", drift)
        self._diffusion = check_coefficient("diffusion", diffusion)
        self._start = _check_start(start)
        self._walls = _check_walls(walls, self._start)
        self._at_wall = check_choice("at_wall", at_wall, _AT_WALL)
        if walls is None and at_wall != _AT_WALL[0]:
            raise ValueError(f"at_wall {at_wall!r} needs walls, as in walls=(0, numpy.inf)")

    def arguments(self) -> dict[str, Any]:
        """Return the checked arguments, by name."""
        low, high = self._walls.tolist()
        return {
            "drift": self._drift,
            "diffusion": self._diffusion,
            "start": self._start.tolist(),
            "walls": (low, high) if np.isfinite(self._walls).any() else None,
            "at_wall": self._at_wall if np.isfinite(self._walls).any() else _AT_WALL[0],
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_cloudpickle(_from_arguments, self.arguments())

    def __repr__(self) -> str:
        arguments = self.arguments()
        if arguments["walls"] is None:
            del arguments["walls"], arguments["at_wall"]
        texts = [
            f"{name}={getattr(v, '__name__', None) or repr(v)}" for name, v in arguments.items()
        ]
        return f"dfbm.SDE({', '.join(texts)})"

    @property
    def label(self) -> str:
        return _LABEL

    def frozen(self) -> "_Equation":
        """Return this equation with the values that its functions' variables have now."""
        return _Equation(
            drift=Coefficient.freeze("drift", self._drift),
            diffusion=Coefficient.freeze("diffusion", self._diffusion),
            start=self._start,
            walls=self._walls,
            at_wall=self._at_wall,
        )

    def __call__(self, data: Any) -> Any:
        """Return the solutions for the noise in a Dataset or a DataArray."""
        return self.frozen()(data)

    def stage(self, source: Description) -> Stage:
        return replace(self.frozen().stage(source), functional=self)


def _from_arguments(arguments: dict[str, Any]) -> SDE:
    return SDE(**arguments)


def _check_start(start: ArrayLike) -> Array:
    values = check_array("start", start).copy()
    if values.ndim > 1 or not 1 <= values.size <= MAX_COMPONENTS:
        raise ValueError(
            f"start must be a number, or a vector of 1 to {MAX_COMPONENTS} components, got the "
            f"shape {values.shape}. All samples start from the same point"
        )
    return values


def _check_walls(walls: Any, start: Array) -> Array:
    """Return the walls as an array of (low, high), each a number or a vector."""
    if walls is None:
        return np.array([-np.inf, np.inf])
    form = "walls must be (low, high), each a number or a vector, with numpy.inf for no wall"
    try:
        low, high = (np.asarray(wall) for wall in walls)
        values = np.array(np.broadcast_arrays(low, high))
    except (TypeError, ValueError):
        raise ValueError(f"{form}, got {walls!r}") from None
    if values.dtype.kind not in "iuf" or values.ndim > 2:
        raise TypeError(f"{form}, got {walls!r}")
    if not (low < high).all():
        raise ValueError(f"the low wall must be below the high one, got walls={walls!r}")
    if values.ndim == 2 and start.ndim and values.shape[1] != len(start):
        raise ValueError(f"walls have {values.shape[1]} components, and start has {len(start)}")
    if ((start < low) | (start > high)).any():
        raise ValueError(f"start must lie within the walls {walls!r}, got {start.tolist()}")
    return values.astype(np.float64)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Equation(CompiledFunctional):
    """An `SDE` whose functions are snapshots."""

    drift: Coefficient
    diffusion: Coefficient
    start: Array
    walls: Array
    at_wall: str
    mapped_law: Law | None = None  # of the paths from which a run mapped its noise

    @property
    def label(self) -> str:
        return _LABEL

    def stage(self, source: Description) -> Stage:
        return CompiledFunctional.stage(replace(self, mapped_law=source.law), source)

    def inputs(self, schema: Schema) -> Inputs:
        paths = paths_name(schema, _LABEL)
        return {paths: ("component", "t") if "component" in dims_of(schema, paths) else ("t",)}

    def check(self, schema: Schema) -> None:
        self._solver(schema)

    def operation(self, schema: Schema, example: Example) -> Operation:
        solver = self._solver(schema)
        components = len(solver.source.start)
        sizes = {"t": schema.sizes["t"]}
        coords = {}
        if solver.source.is_system:
            sizes = {"component": components} | sizes
        if solver.source.is_system and components != schema.sizes.get("component"):
            labels = np.arange(components, dtype=np.int64)
            coords["component"] = Coordinate(("component",), labels, {"long_name": "component"})
        token = repr((solver.source, self.at_wall, solver.walls.tolist()))
        return Operation(
            function=solver,
            long_name="solution",
            sizes=sizes,
            coords=coords,
            token=hashlib.sha256(token.encode()).hexdigest(),
            more_inputs=solver.more_inputs,
            work_bytes=_STEP_WORK_BYTES * components * len(solver.times),
        )

    def _solver(self, schema: Schema) -> "_Solver":
        """Return the solver for noise with these labels, unless the equation does not fit it."""
        from dfbm.functionals.slopes import SlopeSource, compiled_slopes

        ((paths, core),) = self.inputs(schema).items()
        noises = schema.sizes["component"] if "component" in core else 1
        start = self.start
        if not start.ndim and "component" in core:
            start = np.full(noises, start)
        if self.walls.ndim == 2 and self.walls.shape[1] != start.size:
            raise ValueError(
                f"walls have {self.walls.shape[1]} components, and the solution has {start.size}"
            )
        walls = np.broadcast_to(self.walls.reshape(2, -1), (2, start.size)).copy()

        times = times_of(schema, _LABEL)
        more_inputs = _labels_for_messages(schema, paths)
        start_time = _earlier_start(schema)
        if start_time is not None:
            times = np.append(start_time, times)
            more_inputs[START] = dims_of(schema, START)

        source = SlopeSource(
            drift=self.drift,
            diffusion=self.diffusion,
            first_time=float(times[0]),
            start=tuple(start.ravel().tolist()),
            is_system=bool(start.ndim),
            noises=noises,
        )
        law = schema.origin.law if schema.origin else self.mapped_law
        require_limit(compiled_slopes(source), schema, law, times, walls)
        return _Solver(
            source=source, times=times, walls=walls, at_wall=self.at_wall, more_inputs=more_inputs
        )


def _earlier_start(schema: Schema) -> float | None:
    """Return the time from which the noise set out, if that is known and is before its first."""
    if START not in schema.coords or schema.origin is None or "t" not in schema.coords:
        return None
    times = schema.coords["t"].values
    drawn = schema.origin.grid.times
    if times.dtype.kind != "f" or times[0] not in drawn:  # they were relabelled
        return None
    given = schema.origin.law.given
    return float(given.times[given.times < drawn[0]].max(initial=0)) if given else 0.0


def _labels_for_messages(schema: Schema, paths: str) -> Inputs:
    """Return the inputs that tell the paths apart: the sample and H, where those are numbers."""
    kept = set(dims_of(schema, paths)) - {"component", "t"}
    inputs: Inputs = {}
    for name in SAMPLE, HURST.name:
        if name in schema.outputs:
            dtype = np.dtype(schema.outputs[name].dtype)
        elif name in schema.coords:
            dtype = schema.coords[name].values.dtype
        else:
            continue
        if dtype.kind in "iuf" and set(dims_of(schema, name)) <= kept:
            inputs[name] = ()
    return inputs


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solver:
    """The function of an equation's operation. It travels without its machine code."""

    source: "SlopeSource"
    times: Array  # which begin with an earlier start, if that is among the inputs
    walls: Array  # (low or high, component)
    at_wall: str
    more_inputs: Inputs

    def __call__(self, paths: Array, *arrays: Array) -> Array:
        from dfbm.functionals.slopes import compiled_slopes
        from dfbm.kernels.ode import solve

        if is_on_gpu(paths):
            raise ValueError("device 'cuda' does not solve an SDE: use the CPU")
        inputs = dict(zip(self.more_inputs, arrays, strict=True))
        noise = paths.reshape(len(paths), self.source.noises, paths.shape[-1])
        if START in inputs:
            starts = inputs.pop(START)[..., None].reshape(len(paths), -1, 1)
            noise = np.concatenate([np.broadcast_to(starts, noise[..., :1].shape), noise], axis=2)

        slopes = compiled_slopes(self.source)
        out = np.empty((len(noise), len(self.source.start), len(self.times)))
        out[..., 0] = self.source.start
        failure = solve(slopes.addresses, self.times, noise, self.walls, self.at_wall, out)
        if failure:
            labels = {name: values[failure.path] for name, values in inputs.items()}
            raise self._error(failure, _path_text(labels), noise[failure.path])
        return out[..., -paths.shape[-1] :]

    def _error(self, failure: "Failure", where: str, noise: Array) -> ValueError:
        """Return the error for a solution that ended early. `where` names its path."""
        from dfbm.functionals.slopes import compiled_slopes
        from dfbm.kernels.stiff import MAX_PARTS, SINGULAR, UNDEFINED

        time = failure.time
        x = failure.x
        step = min(int(self.times.searchsorted(time, "right")), len(self.times) - 1) - 1
        is_gap = ~np.isfinite(noise[:, : step + 2]).all(axis=0)
        if is_gap.any():
            first_gap = self.times[is_gap.argmax()]
            return ValueError(
                f"the noise of {where} is NaN or infinite at t = {first_gap:.6g}, so "
                "the SDE has no solution from there: fill the gap, or leave out that time"
            )
        size = np.abs(x).max()
        values = ", ".join(f"{value:.6g}" for value in x)
        place = f"at t = {time:.6g}, where x = {f'({values})' if self.source.is_system else values}"
        subject = f"the SDE's solution for {where}"
        if size > min(_HUGE, _BLOWN_UP * max(1.0, np.abs(failure.before).max())):
            return ValueError(f"{subject} blows up {place}")
        if failure.kind == UNDEFINED:
            cause = compiled_slopes(self.source).exception_text(time, x) or (
                "they are NaN or infinite there, or just beyond. If that is at an edge of x, at "
                "which the solution should stop or turn back, give walls"
            )
            return ValueError(
                f"{subject} leaves the domain of its drift or diffusion {place}: {cause}"
            )
        if failure.kind == SINGULAR:
            return ValueError(f"{subject} blows up, or meets an infinite slope, {place}")
        return ValueError(
            f"{subject} needs over {MAX_PARTS:,} parts in one step {place}. If the drift or the "
            "diffusion jumps there, as sign(x) does, smooth it, as in tanh(x / 1e-6). If the "
            "solution oscillates so fast, take more steps"
        )


def _path_text(labels: dict[str, float]) -> str:
    """Return the words for one path, from whichever of its sample and its H are known."""
    text = f"sample {labels[SAMPLE]:.15g}" if SAMPLE in labels else "a path"
    return f"{text} (H = {labels[HURST.name]:.6g})" if HURST.name in labels else text
