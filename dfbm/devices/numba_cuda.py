"""Compile a Numba function for a GPU by numba-cuda, so that it means what it does on the CPU.

As it comes, numba-cuda checks no index, makes no array, lacks most of NumPy's ufuncs, lets `max`
and `min` drop a NaN, and does not load beside NumPy 2.5. This file mends those five things. It uses
private names to do so, which is why the extra `gpu` allows only one minor version.
"""

import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np

from dfbm.devices.card import Card
from dfbm.devices.choice import INSTALL
from dfbm.devices.program import text_of

_BLOCK_THREADS = 64
_LEAST_BLOCKS = 128  # numba-cuda warns of fewer

# The ufuncs that CUDA's mathematical library must compute, by its names for them.
_IN_LIBDEVICE = {
    np.cbrt: "cbrt",
    np.exp: "exp",
    np.exp2: "exp2",
    np.expm1: "expm1",
    np.fabs: "fabs",
    np.log1p: "log1p",
    np.rint: "rint",
    np.sqrt: "sqrt",
    np.trunc: "trunc",
}

_compiling = threading.Lock()


def _lowering_of(function: Callable[[float], float]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(function, signature)(builder, arguments)

    return lower


@cache
def load() -> Any:
    """Return the module `numba.cuda`, with arrays and all of NumPy's ufuncs."""
    try:
        import_module("numba_cuda")
    except ImportError:
        raise ValueError(f"dfbm.pathwise on a GPU needs numba-cuda: {INSTALL}") from None
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        patch.object(np, "row_stack", getattr(np, "row_stack", np.vstack), create=True),
    ):
        cuda = import_module("numba.cuda")
        import_module("numba.cuda.np.arrayobj")
        import_module("numba.cuda.descriptor").cuda_target.target_context.refresh()
    cuda.config.CUDA_ENABLE_NRT = True

    libdevice = import_module("numba.cuda.libdevice")
    for_gpu = import_module("numba.cuda.ufuncs").ufunc_db()
    for_cpu = import_module("numba.cuda.np.ufunc_db")
    for ufunc, name in _IN_LIBDEVICE.items():
        loops = {"d->d": getattr(libdevice, name), "f->f": getattr(libdevice, f"{name}f")}
        for_gpu.setdefault(ufunc, {types: _lowering_of(each) for types, each in loops.items()})
    for ufunc in for_cpu.get_ufuncs():
        for_gpu.setdefault(ufunc, for_cpu.get_ufunc_info(ufunc))
    return cuda


@contextmanager
def as_on_the_cpu() -> Iterator[None]:
    """Compile with a check of each index, Python's `max` and `min`, and arrays from an arena.

    A thread whose index fails the check ends, as at any exception.
    """
    context = import_module("numba.cuda.target").CUDATargetContext
    builtins = import_module("numba.cuda.cpython.builtins")
    kernel = import_module("numba.cuda.dispatcher")._Kernel  # noqa: SLF001
    definitions = import_module("numba.cuda.descriptor").cuda_target.target_context._defns  # noqa: SLF001

    def comparing(function: Any, lowering: Any) -> Any:
        selector = definitions[function]
        find = selector.find
        return patch.object(
            selector, "find", lambda types: lowering if _are_two_floats(types) else find(types)
        )

    with (
        _compiling,
        patch.object(context, "enable_boundscheck", True),
        patch.object(kernel, "maybe_link_nrt", lambda *arguments: None),
        comparing(max, builtins.max_vararg),
        comparing(min, builtins.min_vararg),
    ):
        yield


def _are_two_floats(types: Sequence[Any]) -> bool:
    return len(types) == 2 and all(str(each).startswith("float") for each in types)


def as_kernel(function: Any) -> Callable[..., None]:
    """Return the Python function of a kernel, whose first `threads` threads each call a function.

    They pass their own number, `threads`, and the tuple of arrays. Their arenas lie side by side.
    """
    cuda = load()
    source = cuda.CUSource(f"#define THREADS {_BLOCK_THREADS}\n{text_of('arena.cuh')}")
    begin_arena = cuda.declare_device("begin_arena", "int32(int64, int64)", link=source)

    def kernel(threads: int, arenas: int, arena_bytes: int, arrays: Any) -> None:
        thread = cuda.grid(1)
        if thread < threads:
            begin_arena(arenas + thread * arena_bytes, arena_bytes)
            function(thread, threads, arrays)

    return kernel


def signature_of(array_types: Sequence[Any]) -> tuple[Any, ...]:
    """Return the types of the parameters of `as_kernel`'s function."""
    from numba import types

    return (types.int64, types.int64, types.int64, types.Tuple(array_types))


class NumbaKernel:
    """A Numba function of (thread, threads, arrays), compiled for a card that is in use."""

    def __init__(self, card: Card, function: Any, array_types: Sequence[Any]) -> None:
        self._card = card
        signature = signature_of(array_types)
        cuda = load()
        with as_on_the_cpu():
            self._kernel = cuda.jit(signature)(as_kernel(function))
        code = self._kernel.inspect_llvm(signature)
        self.makes_arrays = "NRT_MemInfo_alloc" in code or "NRT_Allocate" in code

    def launch(self, threads: int, arena_bytes: int, arrays: tuple[Any, ...]) -> None:
        """Start so many threads, each with room for arrays of so many bytes."""
        cupy = self._card.cupy
        arena_bytes = 256 * math.ceil(arena_bytes / 256)
        arenas = cupy.empty(threads * arena_bytes, np.uint8)
        blocks = max(_LEAST_BLOCKS, math.ceil(threads / _BLOCK_THREADS))
        stream = load().external_stream(cupy.cuda.get_current_stream().ptr)
        self._kernel[blocks, _BLOCK_THREADS, stream](threads, arenas.data.ptr, arena_bytes, arrays)
