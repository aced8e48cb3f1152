"""Compile an equation's drift and diffusion into the two C functions that `kernels/ode.py` calls.

Only these are compiled for each equation. The rest of the solver is compiled once for all.
"""

import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload

from dfbm.functionals.coefficients import Coefficient
from dfbm.functionals.compiler import SCALARS, explaining_errors, failing_line
from dfbm.functionals.snapshot import OPTIONS
from dfbm.kernels.runge_kutta import MARGIN, Step, loop_over_paths
from dfbm.kernels.simd import advance, stack_buffer
from dfbm.model import Array
from dfbm.model.formatting import counted

# Only compiled code calls these functions, so they need no wrappers for Python.
_OPTIONS = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_KEPT = 32  # compiled equations
_POINTER = types.CPointer(types.float64)
_SLOPE = types.void(types.float64, _POINTER, types.float64, _POINTER, _POINTER)
_TRY_PARTS = types.void(types.intp, _POINTER, types.float64, types.float64, types.float64)
_REMEDY = (
    "Use only numbers and the NumPy that Numba supports. Give a vector or a matrix as a tuple, as "
    "in (x[1], -x[0]) or ((1, 0), (0, x[0])); inside np.array, write 1.0 and not 1"
)

_compiling = threading.Lock()
_inlined = numba.njit(**_OPTIONS, forceinline=True)


class SlopeSource(NamedTuple):
    """All that decides the machine code of an equation."""

    drift: Coefficient
    diffusion: Coefficient
    # The point at which the functions are tried, to learn the shapes of their values.
    first_time: float
    start: tuple[float, ...]
    is_system: bool  # x is a vector, even if it has one component
    noises: int


# The values of a user's function, in whichever form it gives them


def _as_floats(value: Any) -> Any:
    """Return a number as a float, and a tuple as one of floats, which a loop can index."""
    raise NotImplementedError  # only compiled code calls it


@overload(_as_floats, strict=False)  # type: ignore[untyped-decorator]
def _compile_as_floats(value: Any) -> Any:
    if isinstance(value, SCALARS):
        return lambda value: np.float64(value)
    if isinstance(value, types.Array) and not value.ndim:  # as `np.where` gives for numbers
        return lambda value: np.float64(value.item())
    if isinstance(value, types.BaseTuple) and len(value) > 1:
        return lambda value: (_as_floats(value[0]),) + _as_floats(value[1:])  # noqa: RUF005
    if isinstance(value, types.BaseTuple):
        return lambda value: (_as_floats(value[0]),)
    return lambda value: value


def _number(value: Any, i: int) -> Any:
    return value


def _entry(value: Any, i: int) -> Any:
    return value[i]


class _Function(NamedTuple):
    """A coefficient as a compiled function of (t, x), with the shape of its values."""

    compiled: Any
    shape: tuple[int, ...]
    call: Callable[[float, Any], Any]  # which Python can call
    in_python: Callable[[float, Any], Any] | None  # the user's own, without Numba

    @property
    def entry(self) -> Any:
        """The compiled function of (value, i) that gives entry i of a number or a vector."""
        return _inlined(_entry if self.shape else _number)


def _first_x(source: SlopeSource) -> Any:
    return np.array(source.start) if source.is_system else np.float64(source.start[0])


def _constant_function(coefficient: Coefficient) -> _Function:
    constant = np.array(pickle.loads(coefficient.constants))
    value = constant if constant.ndim else float(constant)
    return _Function(_inlined(lambda t, x: value), constant.shape, lambda t, x: value, None)


def _users_function(coefficient: Coefficient, source: SlopeSource) -> _Function:
    function = pickle.loads(coefficient.function)
    before, after = pickle.loads(coefficient.constants)

    # Numba takes only one starred argument.
    def t_first(t: Any, x: Any) -> Any:
        return before + (t, x) + after  # noqa: RUF005

    def x_first(t: Any, x: Any) -> Any:
        return before + (x, t) + after  # noqa: RUF005

    arguments = x_first if coefficient.is_x_first else t_first
    compiled_arguments = _inlined(arguments)
    first_arguments = arguments(source.first_time, _first_x(source))
    remedy = _REMEDY if source.is_system else f"{_REMEDY}. x is a vector only if start is one"
    with explaining_errors(function.py_func, remedy):
        signature = tuple(map(numba.typeof, first_arguments))
        function.compile(signature)
    returned = function.overloads[signature].signature.return_type
    try:
        value = function(*first_arguments)
    except Exception as error:
        error.add_note(f"in the {coefficient.name} of the SDE, at x = {_first_x(source)}")
        raise
    return _Function(
        compiled=_inlined(lambda t, x: _as_floats(function(*compiled_arguments(t, x)))),
        shape=_shape_of(coefficient.name, value, returned),
        call=lambda t, x: function(*arguments(t, x)),
        in_python=lambda t, x: function.py_func(*arguments(t, x)),
    )


def _shape_of(name: str, value: Any, returned: Any) -> tuple[int, ...]:
    """Return the shape of a function's value, which has this Numba type, if it is real numbers."""
    if isinstance(returned, types.Optional | types.NoneType):
        raise TypeError(f"the {name} can reach its end, and return None: end it with a value")
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(f"the {name} gives rows of different lengths: {value}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"the {name} must give real numbers, got {value!r}")
    return array.shape


def _function_of(coefficient: Coefficient, source: SlopeSource) -> _Function:
    if coefficient.function:
        return _users_function(coefficient, source)
    return _constant_function(coefficient)


def _require_shapes(source: SlopeSource, drift: _Function, diffusion: _Function) -> None:
    """Refuse a drift or a diffusion whose values do not fit the solution and the noise."""
    size = len(source.start)
    noises = source.noises
    remedy = "" if source.is_system else ". For a system, give start as a vector"
    if drift.shape not in ((), (size,)):
        raise ValueError(
            f"the solution has {counted(size, 'component')}, but the drift has the shape "
            f"{drift.shape}{remedy}"
        )
    shapes: list[tuple[int, ...]] = [(size, noises)]
    if noises in (1, size):
        shapes = [(), (size,), *shapes]
    if diffusion.shape not in shapes:
        raise ValueError(
            f"the solution has {counted(size, 'component')} and the noise has {noises}, so the "
            f"diffusion must have the shape {' or '.join(map(str, shapes))}, got "
            f"{diffusion.shape}{remedy}"
        )


# The slope


def _noise_term(source: SlopeSource, diffusion: _Function) -> Any:
    """Return the compiled function of (b, i, ΔB) that gives component i of b ΔB."""
    noises = source.noises
    entry = diffusion.entry

    def of_matrix(b: Any, i: int, increments: Any) -> Any:
        total = 0.0
        for j in range(noises):
            total += b[i][j] * increments[j]
        return total

    def of_diagonal(b: Any, i: int, increments: Any) -> Any:
        return entry(b, i) * increments[i]

    def of_one_noise(b: Any, i: int, increments: Any) -> Any:
        return entry(b, i) * increments[0]

    if len(diffusion.shape) == 2:
        return _inlined(of_matrix)
    return _inlined(of_diagonal if noises > 1 else of_one_noise)


def _slope(source: SlopeSource, drift: _Function, diffusion: _Function) -> Any:
    """Return the compiled function of (t, x, Δt, ΔB, out) that sets `out` to a Δt + b ΔB."""
    size = len(source.start)
    two_vectors_bytes = 16 * size
    find_drift = drift.compiled
    find_diffusion = diffusion.compiled
    entry = drift.entry
    noise_term = _noise_term(source, diffusion)

    def of_equation(t: float, x: Any, dt: float, increments: Any, out: Any) -> None:
        from_noise = noise_term(find_diffusion(t, x[0]), 0, increments)
        out[0] = entry(find_drift(t, x[0]), 0) * dt + from_noise

    def of_system(t: float, x: Any, dt: float, increments: Any, out: Any) -> None:
        copies = stack_buffer(x, two_vectors_bytes)  # one for each function, which may change it
        for i in range(size):
            copies[i] = x[i]
            copies[size + i] = x[i]
        a = find_drift(t, numba.carray(copies, size))
        b = find_diffusion(t, numba.carray(advance(copies, size), size))
        for i in range(size):
            out[i] = entry(a, i) * dt + noise_term(b, i, increments)

    # A system's slope may be long, and is not worth a copy in each stage.
    return numba.njit(**_OPTIONS)(of_system) if source.is_system else _inlined(of_equation)


def _c_functions(slope: Any, source: SlopeSource) -> tuple[Any, Any]:
    """Return the two C functions of an equation. To them, a slope that raises is not finite."""
    try_parts = numba.njit(**_OPTIONS)(loop_over_paths(slope, len(source.start), source.noises))

    def checked_slope(t: float, x: Any, dt: float, increments: Any, out: Any) -> None:
        try:
            slope(t, x, dt, increments, out)
        except Exception:
            out[0] = np.nan

    # A `try` inside the loop over all paths would keep it from being vectorised.
    @_inlined  # type: ignore[untyped-decorator]
    def succeeds(first: int, stop: int, rows: Any, step: Step) -> bool:
        try:
            try_parts(first, stop, rows, step)
        except Exception:
            return False
        return True

    def checked_parts(paths: int, rows: Any, start: float, length: float, tolerance: float) -> None:
        step = Step(start, length, tolerance)
        if not succeeds(np.intp(0), paths, rows, step):
            for path in range(paths):
                if not succeeds(path, path + 1, rows, step):
                    rows[MARGIN + path] = 0.0

    return (
        numba.cfunc(_TRY_PARTS, error_model="numpy")(checked_parts),
        numba.cfunc(_SLOPE, error_model="numpy")(checked_slope),
    )


@dataclass(frozen=True, eq=False)
class Slopes:
    """A compiled equation."""

    source: SlopeSource
    c_functions: tuple[Any, Any]  # whose machine code lives as long as they do
    drift: _Function
    diffusion: _Function

    @property
    def addresses(self) -> tuple[int, int]:
        """The addresses of the loop over paths, and of the slope."""
        loop, slope = self.c_functions
        return loop.address, slope.address

    def diffusion_matrix(self, time: float, x: Array) -> Array:
        """Return the diffusion of a system with several noises, as (noise, component).

        It is NaN where the user's function raises.
        """
        shape = (self.source.noises, len(x))
        try:
            value = np.array(self.diffusion.call(time, x.copy()), np.float64)
        except Exception:
            return np.full(shape, np.nan)
        return value.T if value.ndim == 2 else np.diag(np.broadcast_to(value, x.shape))

    def exception_text(self, time: float, x: Array) -> str:
        """Return the exception that a user's function raises at or beside x, with its line."""
        functions = [each.in_python for each in (self.drift, self.diffusion) if each.in_python]
        for shift in 0, -1e-6, 1e-6:
            point = x + shift * np.maximum(np.abs(x), 1e-6)
            for function in functions:
                try:
                    with np.errstate(all="ignore"):
                        function(time, point.copy() if self.source.is_system else point[0])
                except Exception as error:
                    return f"one of them raises {error!r}{failing_line(error)}"
        return ""


def compiled_slopes(source: SlopeSource) -> Slopes:
    """Return the slopes of this equation, which each process compiles once."""
    with _compiling:
        return _cached_slopes(source)


@lru_cache(maxsize=_KEPT)
def _cached_slopes(source: SlopeSource) -> Slopes:
    drift = _function_of(source.drift, source)
    diffusion = _function_of(source.diffusion, source)
    _require_shapes(source, drift, diffusion)
    return Slopes(source, _c_functions(_slope(source, drift, diffusion), source), drift, diffusion)
