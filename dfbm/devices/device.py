"""`Device`: the operations that differ between processors, as the CPU does them.

Most are a kernel of the same name in `dfbm.kernels`, whose docstring has the details. An argument
that is the same for all samples, such as a matrix or the times, is always the host's, and must not
change: a GPU copies it once. Arrays with a row for each sample are the device's own.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csc_array
from scipy.special import ndtr, ndtri

from dfbm.linalg.factor import SamplingFactor
from dfbm.model import AnyArray, Array, Indices

if TYPE_CHECKING:
    from dfbm.kernels.product import Matrix


class Workspace(Protocol):
    """Scratch space for some consecutive samples. `sampling.tile.Tile` explains the members."""

    seed: int
    first: int
    capacity: int
    shared: bool

    def buffer(self, name: Hashable, shape: tuple[int, ...]) -> Any: ...

    def is_new(self, name: Hashable) -> bool: ...


class FbmSpectrum(NamedTuple):
    """What the amplitudes of fBm's Fourier series need, apart from H."""

    step: float  # between two times
    weights: Array  # of the roots of the circulant's eigenvalues, with `fourier.PAD` − 1 zeros
    floor: float  # the least eigenvalue
    lags: Array  # from `fourier.lag_tables`


class Shifts(NamedTuple):
    """What is added to each value of some paths before it is compared. Both are the device's."""

    table: Array  # (row, t)
    rows: Indices  # of the table, one for each path


class Device:
    """The CPU. `Gpu` overrides every method."""

    is_gpu = False

    # Arrays

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = float) -> AnyArray:
        """Return a new array whose entries may be anything."""
        return np.empty(shape, dtype)

    def buffer(self, shape: tuple[int, ...], dtype: DTypeLike = float) -> AnyArray:
        """Return scratch space, aligned as the kernels like it."""
        from dfbm.kernels.product import aligned

        return aligned(shape, dtype)

    def array(self, values: AnyArray) -> AnyArray:
        """Return an array, which may be the host's, as one of this device."""
        return values

    def constant(self, values: AnyArray) -> AnyArray:
        """Return a host's array that never changes as one of this device. It is copied once."""
        return values

    def as_paths(self, values: AnyArray) -> AnyArray:
        """Return real numbers in C order, and in a type that the functionals' kernels take."""
        return np.ascontiguousarray(values, np.float64)

    # Random numbers

    def fill_normals(self, seed: int, stream: int, first: int, out: Array) -> None:
        """Fill row i of `out` with the leading normals of a stream of sample `first + i`."""
        from dfbm.kernels.random import fill_normals

        fill_normals(seed, stream, first, out)

    def fill_sobol_normals(
        self, seed: int, stream: int, scramblings: int, first: int, out: Array
    ) -> None:
        """Fill row i of `out` with the normal quantiles of scrambled Sobol point `first + i`."""
        from dfbm.kernels.random import fill_uniforms

        fill_uniforms(seed, stream, scramblings, first, out)
        ndtri(out, out=out)

    def normal_cdf(self, values: Array) -> Array:
        """Return the probability that a standard normal lies below each value."""
        return np.asarray(ndtr(values))

    # Linear maps of each row

    def multiply(self, left: Array, matrix: "Matrix", out: Array, *, add: bool = False) -> None:
        """Set `out` to left @ matrix, or add that to it."""
        matrix.multiply(left, out, add=add)

    def colour(self, factor: SamplingFactor, normals: Sequence[Array], out: Array) -> None:
        """Set `out` to the paths that a factor makes of these normals."""
        factor.colour(normals, out)

    def running_sums(self, values: Array, scales: Array, out: Array) -> None:
        """Set `out` to the running sums of `scales` times `values`, along each row."""
        from dfbm.kernels.recursion import running_sums

        running_sums(values, scales, out)

    def combine(self, lower: Array, values: AnyArray) -> None:
        """Multiply the components of values (sample, component, t) by a lower triangle."""
        from dfbm.kernels.product import combine

        combine(lower, values)

    def fold(self, values: Array, even: Array, odd: Array) -> None:
        """Set `even` and `odd` to each row's first half plus and minus its mirrored second half."""
        from dfbm.kernels.symmetry import fold

        fold(values, even, odd)

    def add_unfolded(self, even: Array, odd: Array, values: Array) -> None:
        """Add even + odd to each row's first half, and even − odd to its mirrored second half."""
        from dfbm.kernels.symmetry import add_unfolded

        add_unfolded(even, odd, values)

    # Fourier series. On a GPU, `out` may also be float32.

    def fill_series(self, space: Workspace, stream: int, amplitudes: Array, out: Array) -> None:
        """Fill `out` with the paths that have these amplitudes, and the normals of a stream."""
        from dfbm.kernels import fourier

        size = len(amplitudes) - 1
        # The normals are kept only if the sampler of another H will need them.
        shape = (space.capacity if space.shared else 1, 2 * (size + fourier.PAD))
        fourier.fill_paths(
            space.seed,
            stream,
            space.first,
            space.buffer("frequencies", shape),
            space.is_new("frequencies"),
            amplitudes,
            *fourier.tables(size),
            space.buffer("transform", (2 * size + fourier.PAD,)),
            out,
        )

    def fill_fbm_series(
        self, space: Workspace, stream: int, spectrum: FbmSpectrum, hursts: Array, out: Array
    ) -> None:
        """Fill `out` with fBm at an H for each row, from the normals of a stream."""
        from dfbm.kernels import fourier

        count = np.isfinite(hursts).sum()  # the rest pad a store's last chunk
        out[count:] = 0
        fourier.fill_paths_with_powers(
            space.seed,
            stream,
            space.first,
            2 * hursts,
            spectrum.step,
            spectrum.weights,
            spectrum.floor,
            spectrum.lags,
            *fourier.tables(len(spectrum.weights) - fourier.PAD),
            space.buffer("transform", (3, 2 * len(spectrum.weights))),
            out[:count],
        )

    # Functionals of paths (sample, t), which come from `as_paths`

    def weighted_sums(self, paths: Array, weights: Array) -> Array:
        """Return the sum of each path times the weights."""
        from dfbm.kernels.functionals import weighted_sums

        sums = np.empty(len(paths))
        weighted_sums(paths, weights, sums)
        return sums

    def weights_above(self, paths: Array, weights: Array, levels: Array) -> Array:
        """Return the sum of the weights of the times at which each path exceeds each level."""
        from dfbm.kernels.functionals import weights_above

        sums = np.empty((len(paths), len(levels)))
        weights_above(paths, weights, levels, sums)
        return sums

    def mean_squared_displacements(self, paths: Array, lags: Indices) -> Array:
        """Return the mean square of each path's changes over each number of steps."""
        from dfbm.kernels.functionals import mean_squared_displacements

        displacements = np.empty((len(paths), len(lags)))
        mean_squared_displacements(paths, lags, displacements)
        return displacements

    def shifted_maxima(self, paths: Array, shifts: Shifts, sign: float) -> Array:
        """Return the maximum of `sign` times each path, plus its shifts."""
        from dfbm.kernels.functionals import shifted_maxima

        maxima = np.empty(len(paths))
        shifted_maxima(paths, *shifts, sign, maxima)
        return maxima

    def first_passages(
        self,
        paths: Array,
        starts: Array,
        times: Array,
        shifts: Shifts,
        levels: Array,
        interpolate: bool,
    ) -> Array:
        """Return the first time at which each shifted path reaches each level from its start."""
        from dfbm.kernels.functionals import first_passages

        passages = np.empty((len(paths), len(levels)))
        first_passages(paths, starts, times, *shifts, levels, interpolate, passages)
        return passages

    # Statistics

    def find_bins(self, values: Array, edges: Array) -> Indices:
        """Return how many of the host's sorted `edges[j]` are at most each of `values[j]`."""
        from dfbm.kernels.binning import find_bins

        bins = np.empty(values.shape, np.int64)
        find_bins(values, np.ascontiguousarray(edges), bins)
        return bins

    def count_cells(self, cells: Indices, size: int) -> Indices:
        """Return how often each number below `size` is among the cells."""
        return np.bincount(cells, minlength=size)

    def sum_groups(self, table: Array, groups: Indices, count: int) -> Array:
        """Return the sum of a table's rows in each of `count` groups, given each row's group."""
        rows = len(groups)
        membership = csc_array((np.ones(rows), groups, np.arange(rows + 1)), (count, rows))
        return np.asarray(membership @ table)

    def move_extremes_to_ends(self, values: Array, count: int) -> None:
        """Put the `count` least of each row's values first, and the `count` greatest last."""
        values.partition(count, axis=1)
        values[:, count:].partition(-count, axis=1)


CPU = Device()
