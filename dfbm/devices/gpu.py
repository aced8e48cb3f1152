"""`Gpu`: the operations of a `Device`, on an NVIDIA GPU. `Device` says what each one does."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dfbm.devices import fourier
from dfbm.devices.card import Card
from dfbm.devices.device import Device, FbmSpectrum, Shifts, Workspace
from dfbm.devices.program import Normals
from dfbm.devices.recursion import copy_factor
from dfbm.linalg.factor import SamplingFactor
from dfbm.model import AnyArray, Array, Indices

if TYPE_CHECKING:
    from dfbm.kernels.product import Matrix

_FEW_CELLS = 4096  # CuPy's bincount keeps some hundred copies of its counts


class Gpu(Device):
    """One NVIDIA GPU, whose arrays are CuPy's. Use it only within `card.in_use()`.

    An operation returns once it is queued on the current stream, and not when it is done.
    """

    is_gpu = True

    def __init__(self, card: Card) -> None:
        self.card = card
        self.name = f"cuda:{card.number}"
        self._cupy = card.cupy

    # Arrays

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = float) -> AnyArray:
        array: AnyArray = self._cupy.empty(shape, dtype)
        return array

    def buffer(self, shape: tuple[int, ...], dtype: DTypeLike = float) -> AnyArray:
        return self.empty(shape, dtype)

    def array(self, values: AnyArray) -> AnyArray:
        array: AnyArray = self._cupy.asarray(values)
        return array

    def constant(self, values: AnyArray) -> AnyArray:
        return self.card.constant(values)

    def as_paths(self, values: AnyArray) -> AnyArray:
        dtype = np.float32 if values.dtype == np.float32 else np.float64
        paths: AnyArray = self._cupy.ascontiguousarray(values, dtype)
        return paths

    # Random numbers

    def fill_normals(self, seed: int, stream: int, first: int, out: Array) -> None:
        pairs = len(out) * ((out.shape[1] + 1) // 2)
        normals = Normals(seed, stream, first)
        self.card.program("noise.cu").launch_threads("fill_normals", pairs, normals, out)

    def fill_sobol_normals(
        self, seed: int, stream: int, scramblings: int, first: int, out: Array
    ) -> None:
        from dfbm.kernels.random import direction_numbers

        directions = self.constant(direction_numbers(out.shape[1]))
        keys = Normals(seed, stream, first)
        program = self.card.program("noise.cu")
        program.launch_threads("fill_uniforms", out.size, keys, scramblings, directions, out)
        self._special.ndtri(out, out=out)

    def normal_cdf(self, values: Array) -> Array:
        probabilities: Array = self._special.ndtr(values)
        return probabilities

    @property
    def _special(self) -> Any:
        return import_module("cupyx.scipy.special")

    # Linear maps of each row

    def multiply(self, left: Array, matrix: "Matrix", out: Array, *, add: bool = False) -> None:
        entries = self.card.copy_of(matrix, lambda: self.card.upload(matrix.entries()))
        self.card.multiply(left, entries, out, add=add)

    def colour(self, factor: SamplingFactor, normals: Sequence[Array], out: Array) -> None:
        self.card.copy_of(factor, lambda: copy_factor(self.card, factor)).colour(normals, out)

    def running_sums(self, values: Array, scales: Array, out: Array) -> None:
        program = self.card.program("rows.cu")
        program.launch_warps("running_sums", len(out), values, self.constant(scales), out)

    def combine(self, lower: Array, values: AnyArray) -> None:
        samples, _, times = values.shape
        program = self.card.program("rows.cu", values.dtype)
        rows = values.reshape(-1, times)
        program.launch_threads("combine", samples * times, self.constant(lower), rows)

    def fold(self, values: Array, even: Array, odd: Array) -> None:
        self.card.program("rows.cu").launch_threads("fold", even.size, values, even, odd)

    def add_unfolded(self, even: Array, odd: Array, values: Array) -> None:
        self.card.program("rows.cu").launch_threads("add_unfolded", even.size, even, odd, values)

    # Fourier series

    def fill_series(self, space: Workspace, stream: int, amplitudes: Array, out: Array) -> None:
        fourier.fill_series(self.card, Normals(space.seed, stream, space.first), amplitudes, out)

    def fill_fbm_series(
        self, space: Workspace, stream: int, spectrum: FbmSpectrum, hursts: Array, out: Array
    ) -> None:
        normals = Normals(space.seed, stream, space.first)
        fourier.fill_fbm_series(self.card, normals, spectrum, hursts, out)

    # Functionals of paths

    def _functional(self, name: str, paths: Array, columns: int, *arguments: Any) -> Array:
        """Return the results of a kernel that has a warp for each path and column."""
        out = self.empty((len(paths), columns))
        program = self.card.program("functionals.cu", paths.dtype)
        program.launch_warps(name, out.size, paths, *arguments, out)
        return out

    def weighted_sums(self, paths: Array, weights: Array) -> Array:
        return self._functional("weighted_sums", paths, 1, self.constant(weights))[:, 0]

    def weights_above(self, paths: Array, weights: Array, levels: Array) -> Array:
        constants = map(self.constant, (weights, levels))
        return self._functional("weights_above", paths, len(levels), *constants)

    def mean_squared_displacements(self, paths: Array, lags: Indices) -> Array:
        return self._functional("mean_squared_displacements", paths, len(lags), self.constant(lags))

    def shifted_maxima(self, paths: Array, shifts: Shifts, sign: float) -> Array:
        return self._functional("shifted_maxima", paths, 1, *shifts, sign)[:, 0]

    def first_passages(
        self,
        paths: Array,
        starts: Array,
        times: Array,
        shifts: Shifts,
        levels: Array,
        interpolate: bool,
    ) -> Array:
        starts = self._cupy.ascontiguousarray(starts, np.float64)
        arguments = (starts, self.constant(times), *shifts, self.constant(levels), interpolate)
        return self._functional("first_passages", paths, len(levels), *arguments)

    # Statistics

    def find_bins(self, values: Array, edges: Array) -> Indices:
        bins = self.empty(values.shape, np.int64)
        own_edges = self._cupy.asarray(edges, order="C")
        self.card.program("rows.cu").launch_threads("find_bins", bins.size, values, own_edges, bins)
        return bins

    def count_cells(self, cells: Indices, size: int) -> Indices:
        if size <= _FEW_CELLS:
            return np.bincount(cells, minlength=size)
        counts: AnyArray = self._cupy.zeros(size, np.uint64)
        self._cupy.add.at(counts, cells, np.uint64(1))
        return counts.view(np.int64)

    def sum_groups(self, table: Array, groups: Indices, count: int) -> Array:
        sums: Array = self._cupy.zeros((count, table.shape[1]))
        self._cupy.add.at(sums, groups, table)
        return sums

    def move_extremes_to_ends(self, values: Array, count: int) -> None:
        values.sort(axis=1)  # CuPy's partition is no quicker
