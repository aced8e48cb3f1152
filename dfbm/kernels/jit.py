"""The decorators that compile a kernel and its parts with Numba.

A kernel is compiled when it is first called, for exactly the types that it declares. Arguments are
converted to those types, so a read-only or strided array never causes another compilation.

Numba keeps the machine code on disk, and discards it when the file that defines the kernel changes.
It overlooks the other files whose functions and constants were compiled in. So each kernel is
compiled under a name that holds a digest of this whole folder, and Numba names its cache files
after that. Kernels must therefore take all their code and constants from this folder.
"""

import functools
import hashlib
import multiprocessing
import os
import shutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Stands for float64 or float32 in a kernel's arrays. Each of the two is compiled on its first use.
REAL = object()

_KERNEL_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTICE = "dfbm: compiling numerical code, which takes some seconds, once for each kind of work"
_NOTICE_WITHOUT_CACHE = (
    "dfbm: compiling numerical code, which takes some seconds; "
    "set NUMBA_CACHE_DIR to a writable folder to do so only once"
)
_NOTICE_SUFFIX = ".announced"
_CACHE_SUFFIXES = (".nbi", ".nbc", _NOTICE_SUFFIX)

_compiling = threading.RLock()


class _ArrayType(NamedTuple):
    """The declared type of an array argument, whose `dtype` may be `REAL`."""

    dtype: Any
    ndim: int
    layout: str
    readonly: bool

    def to_numba(self, real: Any) -> Any:
        dtype = real if self.dtype is REAL else self.dtype
        return types.Array(dtype, self.ndim, self.layout, readonly=self.readonly)


def reads(dtype: Any, ndim: int, layout: str = "A") -> _ArrayType:
    """Declare an array that a kernel only reads.

    Its last axis must be contiguous, which nothing checks. The layout "C" requires that of the
    whole array, and is checked.
    """
    return _ArrayType(dtype, ndim, layout, readonly=True)


def writes(dtype: Any, ndim: int, layout: str = "A") -> _ArrayType:
    """Declare an array that a kernel may change. `reads` explains the layouts."""
    return _ArrayType(dtype, ndim, layout, readonly=False)


def inlined(function: _Function) -> _Function:
    """Mark a function as a part of kernels, which LLVM inlines into its callers.

    `numba.njit` would compile it again for each integer constant that a caller passes.
    """
    return cast(_Function, register_jitable(error_model="numpy", forceinline=True)(function))


def expanded(function: _Function) -> _Function:
    """Mark a short function as a part of kernels, which Numba pastes into its callers.

    LLVM optimises an `inlined` function together with all that it calls, and does so again in its
    caller. That is a waste for one that only calls large parts in turn.
    """
    return cast(_Function, numba.njit(inline="always")(function))


def compiled(**declared: Any) -> Callable[[_Function], _Function]:
    """Make a kernel: a function that Python calls, and that runs without the GIL.

    The keywords give the Numba type of each parameter, with `reads` or `writes` for an array.
    """

    def decorate(function: _Function) -> _Function:
        return cast(_Function, _Kernel(function, declared))

    return decorate


class _Kernel:
    """A function that is compiled, or loaded from the cache, on its first call."""

    def __init__(self, function: Any, declared: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        parameters = function.__code__.co_varnames[: function.__code__.co_argcount]
        self._function = function
        self._types = [declared[name] for name in parameters]
        self._versions: dict[str, Any] = {}  # by the name of the dtype that REAL stands for
        self._real_parameter: tuple[int, str] | None = None
        for position, name in enumerate(parameters):
            if getattr(declared[name], "dtype", None) is REAL:
                self._real_parameter = position, name

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        real = "float64"
        if self._real_parameter:
            position, name = self._real_parameter
            array = keywords[name] if name in keywords else arguments[position]
            if array.dtype.type is np.float32:
                real = "float32"
        if real not in self._versions:
            with _compiling:
                if real not in self._versions:
                    self._versions[real] = _compile(self._function, self._signature(real), real)
        return self._versions[real](*arguments, **keywords)

    def __reduce__(self) -> str:
        """Pickle the kernel by its name, as a plain function is."""
        return str(self._function.__qualname__)

    def _signature(self, real: str) -> tuple[Any, ...]:
        dtype = getattr(types, real)
        return tuple(t.to_numba(dtype) if isinstance(t, _ArrayType) else t for t in self._types)


def _source_digest() -> str:
    """Return a digest of the source files of this folder, as they are on disk."""
    digest = hashlib.sha256()
    for file in sorted(resources.files(__package__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".py") and file.is_file():
            digest.update(file.name.encode() + b"\0" + file.read_bytes() + b"\0")
    return digest.hexdigest()[:12]


_DIGEST = _source_digest()


def _compile(function: Any, signature: tuple[Any, ...], real: str) -> Any:
    """Return the machine code of a kernel for one signature, from the cache where possible."""
    # The dtype is in the name too: two processes that add different signatures to one of Numba's
    # index files at the same time can leave it pointing at the wrong code.
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = f"{function.__name__}_{real}_{_DIGEST}"

    def jit(notice: str, *, cache: bool) -> Any:
        with event.install_listener("numba:compile", _Announcer(renamed, notice)):
            return numba.njit([signature], cache=cache, **_KERNEL_OPTIONS)(renamed)

    try:
        if _source_digest() != _DIGEST:
            # The files changed under this process, so no digest describes what it has imported.
            return jit(_NOTICE, cache=False)
        dispatcher = jit(_NOTICE, cache=True)
    except (RuntimeError, OSError):  # no cache folder, or a full one
        return jit(_NOTICE_WITHOUT_CACHE, cache=False)
    folder = Path(dispatcher.stats.cache_path)
    if dispatcher.stats.cache_misses:
        _delete_stale_files(folder)
    elif not any(folder.glob(f"*{renamed.__qualname__}*")):
        # This Numba names its files in another way, so the code that it loaded may be stale.
        return jit(_NOTICE, cache=False)
    return dispatcher


def _delete_stale_files(folder: Path) -> None:
    """Delete what other versions of the source left in the cache folder, which is ours alone."""
    for file in folder.glob("*"):
        if file.suffix in _CACHE_SUFFIXES and _DIGEST not in file.name:
            with suppress(OSError):
                file.unlink()


class _Announcer(event.Listener):  # type: ignore[misc]
    """Prints a notice when Numba starts to compile a function, at most once in a process.

    Numba sends no event for code that it loads from its cache. Of the worker processes that share
    a cache folder, only the first prints the notice. DFBM_COMPILE_NOTICE=0 turns it off.
    """

    done = False

    def __init__(self, function: Any, notice: str) -> None:
        self._function = function
        self._notice = notice

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if _Announcer.done or dispatcher.py_func is not self._function:
            return
        _Announcer.done = True
        if os.environ.get("DFBM_COMPILE_NOTICE") == "0":
            return
        is_first = _claim_notice(dispatcher.stats.cache_path, self._function.__qualname__)
        if is_first or multiprocessing.parent_process() is None:
            _print_notice(self._notice)

    def on_end(self, ended: Any) -> None:
        pass


def _claim_notice(cache_folder: str | None, kernel_name: str) -> bool:
    """Mark a kernel as announced in the cache folder, and return whether no process had yet."""
    if cache_folder is None:
        return False
    try:
        Path(cache_folder, kernel_name + _NOTICE_SUFFIX).touch(exist_ok=False)
    except OSError:
        return False
    return True


def _print_notice(line: str) -> None:
    """Write a line to standard error, if there is one that works."""
    if sys.stderr is None:
        return
    with suppress(OSError, ValueError):
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            # Write over any progress bar, even another process's. It redraws itself below.
            line = "\r" + line.ljust(shutil.get_terminal_size().columns - 1)
        sys.stderr.write(line + "\n")
        sys.stderr.flush()
