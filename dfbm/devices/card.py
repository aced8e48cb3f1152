"""`Card`: one NVIDIA GPU as CuPy shows it, with the programs and the constants that it holds."""

import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dfbm.devices.program import Program
from dfbm.model import AnyArray, Array

_Copy = TypeVar("_Copy")


class Card:
    """The memory and the compiled code of one GPU. Work on it only within `in_use`."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.cupy = cupy
        self.number = number
        self.process = os.getpid()
        properties = cupy.cuda.runtime.getDeviceProperties(number)
        self.total_bytes: int = properties["totalGlobalMem"]
        self.shared_bytes: int = properties["sharedMemPerBlockOptin"]  # the most for one block
        self._lock = threading.RLock()
        self._programs: dict[Hashable, Program] = {}
        self._copies: dict[int, Any] = {}  # by the identity of the original

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make this the thread's current GPU. Other threads wait, so memory does not add up."""
        with self._lock, self.cupy.cuda.Device(self.number):
            yield

    def program(self, file: str, dtype: DTypeLike = float, **constants: object) -> Program:
        """Return the kernels of a file in `cuda/`, for this type and these values of its macros."""
        key = (file, np.dtype(dtype), *constants.items())
        if key not in self._programs:
            self._programs[key] = Program(self.cupy, file, np.dtype(dtype).name, constants)
        return self._programs[key]

    def upload(self, values: AnyArray) -> AnyArray:
        """Return a copy of a host's array, in C order."""
        copy: AnyArray = self.cupy.asarray(values, order="C", blocking=True)
        return copy

    def copy_of(self, original: object, make: Callable[[], _Copy]) -> _Copy:
        """Return the card's copy of a host's object. It is made once, and lives as long as that."""
        key = id(original)
        if key not in self._copies:
            self._copies[key] = make()
            self.cupy.cuda.get_current_stream().synchronize()  # so that any stream may use it
            weakref.finalize(original, self._copies.pop, key).atexit = False
        copy: _Copy = self._copies[key]
        return copy

    def hand_out(self, array: AnyArray) -> None:
        """Make an array safe to give to other libraries, which may use it on streams of their own.

        CuPy would give its memory to the next array as soon as it is dropped, though work on it may
        still be queued elsewhere. So dropping it first waits for the whole GPU.
        """
        weakref.finalize(array, self.cupy.cuda.Device(self.number).synchronize).atexit = False

    def constant(self, values: AnyArray) -> AnyArray:
        """Return the card's copy of a host's array that never changes."""
        return self.copy_of(values, lambda: self.upload(values))

    def multiply(self, left: Array, right: Array, out: Array, *, add: bool = False) -> None:
        """Set `out` to left @ right, or add that to it. Rows may lie any distance apart.

        CuPy's own products would first copy such arrays, which takes longer than the product.
        """
        cublas = self.cupy.cuda.cublas
        factors = np.array([1.0, 1.0 if add else 0.0])  # of the product, and of `out`
        # cuBLAS takes rows for columns, so it is asked for outᵀ = rightᵀ leftᵀ.
        cublas.dgemm(
            self.cupy.cuda.get_cublas_handle(),
            cublas.CUBLAS_OP_N,
            cublas.CUBLAS_OP_N,
            out.shape[1],
            out.shape[0],
            left.shape[1],
            factors[:1].ctypes.data,
            *_address_and_stride(right),
            *_address_and_stride(left),
            factors[1:].ctypes.data,
            *_address_and_stride(out),
        )


def _address_and_stride(matrix: Any) -> tuple[int, int]:
    """Return where a matrix begins, and the entries from one row to the next."""
    return matrix.data.ptr, max(matrix.strides[0] // matrix.itemsize, matrix.shape[1])
