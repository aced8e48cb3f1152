"""Compile the CUDA C++ files in `cuda/`, and launch their kernels.

NVRTC compiles a file when it is first used, and CuPy keeps the result on disk. A kernel's
parameters are of four kinds, which `common.cuh` declares:

    Python                     C++
    int, float                 Index, double
    an array with one axis     a pointer
    an array with two axes     Table<T>. Its rows may lie any distance apart
    Normals                    Normals
"""

from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

OPTIONS = ("-std=c++17",)
WARP = 32  # threads that run in step
_HEADERS = ("common.cuh", "random.cuh", "series.cuh")
_BLOCK_THREADS = 256
_STRUCTS = {count: np.dtype(",".join(["u8"] * count)) for count in (3, 4)}
_C_TYPES = {"float64": "double", "float32": "float"}


class Normals(NamedTuple):
    """The normals of one stream, for the samples from `first` on."""

    seed: int
    stream: int
    first: int


def text_of(file: str) -> str:
    """Return a file in `cuda/`, in ASCII: CuPy writes it out again in the locale's encoding."""
    text = resources.files(__package__).joinpath("cuda", file).read_text("utf-8")
    return text.encode("ascii", "replace").decode()


def source(file: str, dtype: str, constants: Mapping[str, object]) -> str:
    """Return the whole text that is compiled for a file, in which `real` is this type.

    The headers are pasted in, since CuPy's cache would not notice a change in an included file.
    """
    definitions = {"REAL": _C_TYPES[dtype], **constants}
    parts = [f"#define {name} {value}" for name, value in definitions.items()]
    for name in (*_HEADERS, file):
        parts += [f'#line 1 "{name}"', text_of(name)]
    return "\n".join(parts)


def _struct(*fields: int) -> Any:
    """Return 64-bit fields as one value. CuPy passes a host's array of one item by value."""
    return np.array([fields], _STRUCTS[len(fields)])


def _parameter(value: Any) -> Any:
    """Return an argument in the form that the kernel's parameter has."""
    if isinstance(value, Normals):
        return _struct(*value)
    if isinstance(value, int | np.integer):
        return np.int64(value)
    if isinstance(value, float):
        return np.float64(value)
    if value.shape[-1] > 1 and value.strides[-1] != value.itemsize:
        raise ValueError("rows must be contiguous")
    if value.ndim == 1:
        return value
    return _struct(value.data.ptr, value.strides[0] // value.itemsize, *value.shape)


class Program:
    """The kernels of one file, compiled for one type and some constants."""

    def __init__(self, cupy: Any, file: str, dtype: str, constants: Mapping[str, object]) -> None:
        self._module = cupy.RawModule(code=source(file, dtype, constants), options=OPTIONS)
        self._kernels: dict[tuple[str, int], Any] = {}

    def launch(
        self, name: str, *arguments: Any, blocks: int, threads: int, shared_bytes: int = 0
    ) -> None:
        """Start a kernel on so many blocks, each with so many threads and so much shared memory."""
        if (name, shared_bytes) not in self._kernels:
            kernel = self._module.get_function(name)
            kernel.max_dynamic_shared_size_bytes = max(
                shared_bytes, kernel.max_dynamic_shared_size_bytes
            )
            self._kernels[name, shared_bytes] = kernel
        if blocks:
            parameters = tuple(map(_parameter, arguments))
            kernel = self._kernels[name, shared_bytes]
            kernel((blocks,), (threads,), parameters, shared_mem=shared_bytes)

    def launch_threads(self, name: str, count: int, *arguments: Any) -> None:
        """Start a kernel on at least `count` threads that do not work together in blocks."""
        blocks = -(-count // _BLOCK_THREADS)
        self.launch(name, *arguments, blocks=blocks, threads=_BLOCK_THREADS)

    def launch_warps(self, name: str, count: int, *arguments: Any) -> None:
        """Start a kernel on at least `count` warps that do not work together."""
        self.launch_threads(name, WARP * count, *arguments)
