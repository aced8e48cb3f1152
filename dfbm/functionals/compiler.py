"""Compile the loop that calls a user's function for each path, and explain what goes wrong.

The loop is written as text for each function, since it passes only the arguments that the function
names, in their order. Each array is first copied to a buffer, so that the function may change it.
"""

import linecache
import os
import pickle
import re
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from dfbm.functionals.libraries import is_installed
from dfbm.model import AnyArray, Array

ROLES = ("t", "path", "hurst", "brownian")  # the arguments that dfbm can give a function
_KEPT_LOOPS = 32
SCALARS = (types.Boolean, types.Integer, types.Float)
_REMEDY = (
    "Use only loops, numbers and the NumPy that Numba supports; or write a function of a Dataset, "
    "without dfbm.pathwise"
)

_LOOP = """
def fill(times, paths, hursts, brownians, out, progress):
    {allocations}
    for i in range(len(paths)):
        progress[0] = i
        {copies}
        value = function({arguments})
        values = {conversion}
        if len(values) != out.shape[1]:
            return len(values)
        for j in range(len(values)):
            out[i, j] = values[j]
    return out.shape[1]
"""
LOOP_FILE = "<pathwise loop>"
IN_LOOP = {"t": "times", "path": "paths[i]", "hurst": "hursts[i]", "brownian": "brownians[i]"}

_compiling = threading.Lock()


class LoopSource(NamedTuple):
    """All that decides the machine code of a loop."""

    function: bytes  # its snapshot
    constants: bytes  # the pickled values of the parameters that dfbm does not fill, by name
    arguments: tuple[str, ...]  # for each parameter, one of `ROLES`, or the name of a constant
    ranks: tuple[int, ...]  # the number of dimensions of each of `ROLES`, for one path


def compiled_loop(source: LoopSource) -> "Loop":
    """Return the loop of this source, which each process compiles once."""
    with _compiling:
        return _cached_loop(source)


@intrinsic  # type: ignore[untyped-decorator]
def _copy(_: Any, values: Any, buffer: Any) -> Any:
    """Copy an array to another of its shape, both in C order. Numba's own copy is far slower."""

    def lower(context: Any, builder: Any, signature: Any, arrays: Any) -> Any:
        source = context.make_array(values)(context, builder, arrays[0])
        target = context.make_array(buffer)(context, builder, arrays[1])
        cgutils.raw_memcpy(builder, target.data, source.data, source.nitems, source.itemsize)
        return context.get_dummy_value()

    return types.none(values, buffer), lower


def _loop_text(source: LoopSource, result: "_Result") -> str:
    """Return the code of the loop that calls `function`."""
    ranks = dict(zip(ROLES, source.ranks, strict=True))
    allocations = []
    copies = []
    arguments = []
    for name in source.arguments:
        if ranks.get(name):
            shape = "times.shape" if name == "t" else f"{name}s.shape[1:]"
            allocations.append(f"{name} = np.empty({shape})")
            copies.append(f"copy({IN_LOOP[name]}, {name})")
            arguments.append(name)
        else:
            arguments.append(IN_LOOP.get(name, name))
    return _LOOP.format(
        allocations="; ".join(allocations),
        copies="; ".join(copies),
        arguments=", ".join(arguments),
        conversion=result.conversion,
    )


@lru_cache(maxsize=_KEPT_LOOPS)
def _cached_loop(source: LoopSource) -> "Loop":
    function = pickle.loads(source.function)
    constants = pickle.loads(source.constants)
    argument_types = {
        role: types.Array(types.float64, rank, "C") if rank else types.float64
        for role, rank in zip(ROLES, source.ranks, strict=True)
    }
    input_ranks = [1, *(rank + 1 for rank in source.ranks[1:])]
    input_types = [types.Array(types.float64, rank, "C", readonly=True) for rank in input_ranks]
    with explaining_errors(function.py_func, _REMEDY):
        argument_types |= {name: numba.typeof(value) for name, value in constants.items()}
        signature = tuple(argument_types[name] for name in source.arguments)
        function.compile(signature)
    result = _Result.from_type(
        function.overloads[signature].signature.return_type, function.py_func
    )

    namespace = {"function": function, "copy": _copy, "np": np, **constants}
    exec(compile(_loop_text(source, result), LOOP_FILE, "exec"), namespace)
    out_type = numba.typeof(np.empty((1, 1), result.dtype))
    with explaining_errors(function.py_func, _REMEDY):
        fill = numba.njit([(*input_types, out_type, types.int64[::1])], nogil=True)(
            namespace["fill"]
        )

    def in_python(*roles: Any) -> None:
        known = dict(zip(ROLES, roles, strict=True)) | constants
        function.py_func(*(known[name] for name in source.arguments))

    return Loop(name=function.py_func.__name__, result=result, fill=fill, in_python=in_python)


@dataclass(frozen=True, kw_only=True)
class _Result:
    """What a function returns for one path."""

    dtype: str
    conversion: str  # the expression that makes a sequence of that type from `value`
    is_number: bool = False
    length: int | None = None  # None if only a call can tell
    names: tuple[str, ...] = ()  # of the fields of a named tuple

    @classmethod
    def from_type(cls, returned: Any, function: Any) -> "_Result":
        """Return the result of a function that has this Numba return type, or refuse the type."""
        returned = types.unliteral(returned)
        if isinstance(returned, SCALARS):
            return cls(
                dtype=as_dtype(returned).name, conversion="(value,)", is_number=True, length=1
            )
        is_sequence = isinstance(returned, types.List) or (
            isinstance(returned, types.Array) and returned.ndim == 1
        )
        if is_sequence and isinstance(returned.dtype, SCALARS):
            return cls(dtype=as_dtype(returned.dtype).name, conversion="value")
        if isinstance(returned, types.BaseTuple):
            entries = [types.unliteral(entry) for entry in returned]
            if entries and all(isinstance(entry, SCALARS) for entry in entries):
                dtype = np.result_type(*map(as_dtype, entries))
                cast = f"np.{'bool_' if dtype.kind == 'b' else dtype.name}"
                converted = [f"{cast}(value[{index}])," for index in range(len(entries))]
                return cls(
                    dtype=dtype.name,
                    conversion=f"({''.join(converted)})",
                    length=len(entries),
                    names=tuple(getattr(returned, "fields", ())),
                )
        fault = f"it returns {returned}"
        if isinstance(returned, types.Optional | types.NoneType):
            fault = "it can reach its end, and return None: end it with a value, such as np.inf"
        code = function.__code__
        raise TypeError(
            f"{function.__name__} must return a real number, or a tuple or 1-D array of them, but "
            f"{fault}\n{_quote(code.co_filename, code.co_firstlineno)}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Loop:
    """A user's function, compiled into a loop over paths."""

    name: str
    result: _Result
    fill: Any  # fills `out`, and returns its width; or stops, and returns a length that differs
    in_python: Any  # calls the function for one path, without Numba

    def length(self, times: Array, *arrays: Array) -> int:
        """Return the number of values that the function gives for the first of these paths."""
        return self._run(times, arrays, np.empty((len(arrays[0]), 0), self.result.dtype))

    def values(self, times: Array, length: int, *arrays: Array) -> AnyArray:
        """Return the function's values for some paths, with their H and their Brownian motions."""
        out = np.empty((len(arrays[0]), length), self.result.dtype)
        returned = self._run(times, arrays, out)
        if returned != length:
            raise ValueError(
                f"{self.name} must return the same number of values for every path, but it gave "
                f"{length:,} for one and {returned:,} for another: pad them, as with NaN"
            )
        return out

    def _run(self, times: Array, arrays: tuple[Array, ...], out: AnyArray) -> int:
        progress = np.zeros(1, np.int64)
        try:
            return int(self.fill(times, *arrays, out, progress))
        except Exception as error:
            failure = error
        # Compiled code has no traceback. The same call in Python shows the line.
        try:
            self.in_python(times.copy(), *(array[progress[0]].copy() for array in arrays))
        except Exception as error:
            failure = error
        failure.add_note(f"in the pathwise function {self.name}{failing_line(failure)}")
        raise failure


# Messages


def _quote(file: str, line: int) -> str:
    """Return a line of source code, as a traceback shows it."""
    return f'  File "{file}", line {line}\n    {linecache.getline(file, line).strip()}'.rstrip()


def failing_line(error: BaseException) -> str:
    """Return the user's last line in the traceback of an error, or nothing if it has none."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame for frame in frames if not is_installed(frame.filename) and frame.filename != __file__
    ]
    return f"\n{_quote(own[-1].filename, own[-1].lineno or 0)}" if own else ""


@contextmanager
def explaining_errors(function: Any, remedy: str) -> Iterator[None]:
    """Turn Numba's failure to compile a function into a short error that shows the user's line."""
    try:
        yield
    except Exception as error:  # some of Numba's passes raise Python's own errors
        raise TypeError(
            f"Numba cannot compile {function.__name__}: {locate_failure(function, error)}\n{remedy}"
        ) from None


def locate_failure(function: Any, error: Exception) -> str:
    """Return why Numba could not compile a function, in a line, and then the user's own line."""
    message = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    code = function.__code__
    file = code.co_filename
    line = code.co_firstlineno
    # Numba names the innermost place first, and may give its file relative to the current folder.
    places = re.findall(r'File "([^"]+)", line (\d+)', message)
    places += re.findall(r"Raised from (.+) \((\d+)\)", message)
    for name, number in places:
        path = name if name.startswith("<") else os.path.abspath(name)
        if path != LOOP_FILE and (path == file or not is_installed(path)):
            file = path
            line = int(number)
            break
    lines = [text.strip() for text in message.splitlines()]
    causes = [text for text in lines if text and not re.match("Failed in .* mode", text)]
    cause = causes[0] if causes else type(error).__name__
    if cause.endswith(":") and len(causes) > 1:
        cause += f" {causes[1].removeprefix('>>> ')}"
    return f"{cause}\n{_quote(file, line)}"
