"""Paths from a Fourier series on a GPU. `cuda/series.cuh` has the formulas.

A series that fits in a block's shared memory is drawn and summed by one kernel, which writes
nothing but the path. A longer one passes through the card's memory, and cuFFT transforms it.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfbm.devices.card import Card
from dfbm.devices.device import FbmSpectrum
from dfbm.devices.program import WARP, Normals
from dfbm.model import AnyArray, Array

#: The most frequencies that every card transforms in shared memory.
ALWAYS_SHORT = 3456
_LONGEST_SHORT = 8192  # past this a block would have too few registers
_THREAD_VALUES = 8  # complex values that a thread holds at a time
_MAX_THREADS = 512
_BANK_BYTES = 128  # of a row of shared memory. One value after each is left empty


def radices(size: int) -> list[int]:
    """Return the radix of each pass of a transform of length 2^a·3^b."""
    factors = []
    for radix in (16, 8, 4, 2, 3):
        while size % radix == 0 and radix <= _THREAD_VALUES:
            factors.append(radix)
            size //= radix
    if 2 in factors and 8 in factors:  # two passes of 4 cost less than those of 8 and 2
        factors.remove(8)
        factors.remove(2)
        factors += [4, 4]
    return factors


def _as_pairs(angles: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Return the cosine and the sine of each angle, side by side."""
    return np.column_stack([np.cos(angles), np.sin(angles)]).ravel().astype(dtype)


def _twiddle_angles(size: int) -> Array:
    """Return the angles of each pass in turn, each by input and then by output so far."""
    angles = []
    done = 1
    for radix in radices(size):
        turns = np.outer(np.arange(1, radix), np.arange(done)) / (radix * done)
        angles.append(2 * np.pi * turns.ravel())
        done *= radix
    return np.concatenate(angles)


def short_constants(size: int) -> dict[str, Any]:
    """Return the macros of `short_series.cu` for so many frequencies."""
    threads = WARP * math.ceil(size / _THREAD_VALUES / WARP)
    return {
        "SIZE": size,
        "RADICES": ",".join(map(str, radices(size))),
        "THREADS": min(threads, _MAX_THREADS),
    }


def _shared_bytes(size: int, dtype: DTypeLike) -> int:
    values = 2 * size * np.dtype(dtype).itemsize
    return values + (values // _BANK_BYTES + 1) * 2 * np.dtype(dtype).itemsize


def _is_short(card: Card, size: int, dtype: DTypeLike) -> bool:
    return size <= _LONGEST_SHORT and _shared_bytes(size, dtype) <= card.shared_bytes


class _ShortSeries:
    """Sums series of `size` frequencies in one kernel, in the precision of the paths."""

    def __init__(self, card: Card, size: int, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        constants = short_constants(size)
        self._program = card.program("short_series.cu", dtype, **constants)
        self._threads = constants["THREADS"]
        self._shared_bytes = _shared_bytes(size, dtype)
        self._phases = card.upload(_as_pairs(np.pi / size * np.arange(size // 2), dtype))
        self._twiddles = card.upload(_as_pairs(_twiddle_angles(size), dtype))

    def fill(self, normals: Normals | None, amplitudes: AnyArray, out: AnyArray) -> None:
        """Fill `out` with the series of these normals; or with None, with the cosine series."""
        self._program.launch(
            "sum_cosines" if normals is None else "sum_normals",
            *([] if normals is None else [normals]),
            amplitudes,
            self._phases,
            self._twiddles,
            out,
            blocks=len(out),
            threads=self._threads,
            shared_bytes=self._shared_bytes,
        )


class _LongSeries:
    """Sums series of `size` frequencies by cuFFT, in float64."""

    dtype = np.dtype(np.float64)

    def __init__(self, card: Card, size: int) -> None:
        self._card = card
        self._size = size

    def fill(self, normals: Normals | None, amplitudes: Array, out: AnyArray) -> None:
        """Fill `out` with the series of these normals; or with None, with the cosine series."""
        cupy = self._card.cupy
        program = self._card.program("long_series.cu", out.dtype)
        spectra = cupy.empty((len(out), self._size), np.complex128)
        drifts = cupy.empty(len(out))
        program.launch_threads(
            "pack_cosines" if normals is None else "pack_normals",
            spectra.size // 2,
            *([] if normals is None else [normals]),
            amplitudes,
            spectra,
            drifts,
        )
        # A plan of our own is freed with its work space, which CuPy's cache of plans would keep.
        cufft = cupy.cuda.cufft
        plan = cufft.Plan1d(self._size, cufft.CUFFT_Z2Z, len(out))
        plan.fft(spectra, spectra, cufft.CUFFT_INVERSE)
        program.launch_threads("write_paths", out.size, spectra.view(np.float64), drifts, out)


@lru_cache(maxsize=16)
def _series(card: Card, size: int, dtype: np.dtype[Any]) -> _ShortSeries | _LongSeries:
    if _is_short(card, size, dtype):
        return _ShortSeries(card, size, dtype)
    return _LongSeries(card, size)


def fill_series(card: Card, normals: Normals, amplitudes: Array, out: AnyArray) -> None:
    """Fill `out` with the paths that have the host's amplitudes, and these normals."""
    series = _series(card, len(amplitudes) - 1, out.dtype)
    one_row = card.copy_of(
        amplitudes, lambda: card.upload(amplitudes[None].astype(series.dtype)), series.dtype
    )
    series.fill(normals, one_row, out)


def fill_fbm_series(
    card: Card, normals: Normals, spectrum: FbmSpectrum, hursts: Array, out: AnyArray
) -> None:
    """Fill `out` with fBm at an H for each row. Its spectrum is always found in float64."""
    from dfbm.kernels.fourier import PAD

    size = len(spectrum.weights) - PAD
    series = _series(card, size, out.dtype)
    program = card.program("fbm_spectrum.cu", series.dtype)
    covariances = card.cupy.empty((len(out), size + 1))
    program.launch_threads("fill_autocovariances", covariances.size, hursts, covariances)
    differences = card.cupy.empty((len(out), size))
    _series(card, size, covariances.dtype).fill(None, covariances, differences)
    del covariances

    amplitudes = card.cupy.empty((len(out), size + 1), series.dtype)
    weights = card.copy_of(spectrum.weights, lambda: card.upload(spectrum.weights))
    program.launch_warps(
        "fill_amplitudes",
        len(out),
        hursts,
        differences,
        float(spectrum.step),
        weights,
        spectrum.floor,
        amplitudes,
    )
    series.fill(normals, amplitudes, out)
