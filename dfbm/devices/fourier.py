"""Paths from a Fourier series on a GPU. `cuda/series.cuh` has the formulas.

A series that fits in a block's shared memory is drawn and summed by one kernel, which writes
nothing but the path. A longer one passes through the card's memory, and cuFFT transforms it.
Paths in float32 are computed in float64 too, since float32 leaves errors of 1e-6 of their scale.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from dfbm.devices.card import Card
from dfbm.devices.device import FbmSpectrum
from dfbm.devices.program import WARP, Normals
from dfbm.model import AnyArray, Array

#: The most frequencies that every card transforms in shared memory.
ALWAYS_SHORT = 3456
_LONGEST_SHORT = 8192  # past this a block would have too few registers
_THREAD_VALUES = 8  # complex values that a thread holds at a time
_MAX_THREADS = 512


def _radices(size: int) -> list[int]:
    """Return the radix of each pass of a transform of length 16·2^a·3^b."""
    radices = []
    for radix in (8, 4, 2, 3):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    if 2 in radices:  # two passes of 4 cost less than those of 8 and 2
        radices.remove(8)
        radices.remove(2)
        radices += [4, 4]
    return radices


def _twiddles(size: int) -> AnyArray:
    """Return the factors of each pass in turn, each by input and then by output so far."""
    turns = []
    done = 1
    for radix in _radices(size):
        turns.append(np.outer(np.arange(1, radix), np.arange(done)).ravel() / (radix * done))
        done *= radix
    return np.asarray(np.exp(2j * np.pi * np.concatenate(turns)))


def short_constants(size: int) -> dict[str, Any]:
    """Return the macros of `short_series.cu` for so many frequencies."""
    threads = WARP * math.ceil(size / _THREAD_VALUES / WARP)
    return {
        "SIZE": size,
        "RADICES": ",".join(map(str, _radices(size))),
        "THREADS": min(threads, _MAX_THREADS),
    }


def _shared_bytes(size: int) -> int:
    """Return the room for a transform, a gap after every 8 of its entries, and the drift."""
    return 16 * (size + size // 8 + 1)


class _ShortSeries:
    """Sums series of `size` frequencies in one kernel."""

    def __init__(self, card: Card, size: int) -> None:
        self._card = card
        self._constants = short_constants(size)
        self._shared_bytes = _shared_bytes(size)
        self._phases = card.upload(np.exp(1j * np.pi / size * np.arange(size // 2)))
        self._twiddles = card.upload(_twiddles(size))

    def fill(self, normals: Normals | None, amplitudes: Array, out: AnyArray) -> None:
        """Fill `out` with the series of these normals; or with None, with the cosine series."""
        kernel = ("sum_cosines",) if normals is None else ("sum_normals", normals)
        self._card.program("short_series.cu", out.dtype, **self._constants).launch(
            *kernel,
            amplitudes,
            self._phases,
            self._twiddles,
            out,
            blocks=len(out),
            threads=self._constants["THREADS"],
            shared_bytes=self._shared_bytes,
        )


class _LongSeries:
    """Sums series of `size` frequencies by cuFFT."""

    def __init__(self, card: Card, size: int) -> None:
        self._card = card
        self._size = size

    def fill(self, normals: Normals | None, amplitudes: Array, out: AnyArray) -> None:
        """Fill `out` with the series of these normals; or with None, with the cosine series."""
        cupy = self._card.cupy
        program = self._card.program("long_series.cu", out.dtype)
        spectra = cupy.empty((len(out), self._size), np.complex128)
        drifts = cupy.empty(len(out))
        pairs = spectra.size // 2
        if normals is None:
            program.launch_threads("pack_cosines", pairs, amplitudes, spectra, drifts)
        else:
            program.launch_threads("pack_normals", pairs, normals, amplitudes, spectra, drifts)
        # A plan of our own is freed with its work space, which CuPy's cache of plans would keep.
        cufft = cupy.cuda.cufft
        plan = cufft.Plan1d(self._size, cufft.CUFFT_Z2Z, len(out))
        plan.fft(spectra, spectra, cufft.CUFFT_INVERSE)
        program.launch_threads("write_paths", out.size, spectra.view(np.float64), drifts, out)


@lru_cache(maxsize=16)
def _series(card: Card, size: int) -> _ShortSeries | _LongSeries:
    if size <= _LONGEST_SHORT and _shared_bytes(size) <= card.shared_bytes:
        return _ShortSeries(card, size)
    return _LongSeries(card, size)


def fill_series(card: Card, normals: Normals, amplitudes: Array, out: AnyArray) -> None:
    """Fill `out` with the paths that have the host's amplitudes, and these normals."""
    _series(card, len(amplitudes) - 1).fill(normals, card.constant(amplitudes)[None], out)


def fill_fbm_series(
    card: Card, normals: Normals, spectrum: FbmSpectrum, hursts: Array, out: AnyArray
) -> None:
    """Fill `out` with fBm at an H for each row."""
    from dfbm.kernels.fourier import PAD

    size = len(spectrum.weights) - PAD
    series = _series(card, size)
    program = card.program("fbm_spectrum.cu")
    covariances = card.cupy.empty((len(out), size + 1))
    program.launch_threads("fill_autocovariances", covariances.size, hursts, covariances)
    differences = card.cupy.empty((len(out), size))
    series.fill(None, covariances, differences)

    amplitudes = covariances  # which are no longer needed
    program.launch_warps(
        "fill_amplitudes",
        len(out),
        hursts,
        differences,
        float(spectrum.step),
        card.constant(spectrum.weights),
        spectrum.floor,
        amplitudes,
    )
    series.fill(normals, amplitudes, out)
