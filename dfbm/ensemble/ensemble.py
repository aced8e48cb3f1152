"""`Ensemble`: the public face of a run."""

import copy
import os
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbm.devices.choice import CUDA, is_on_gpu, to_host
from dfbm.ensemble import options
from dfbm.ensemble.mapped import Mapped
from dfbm.ensemble.plan import Plan, caveats, describe, make_plan
from dfbm.ensemble.run import Batches, Names, Run
from dfbm.laws.composed import METHODS
from dfbm.laws.process import Process
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import Uniform
from dfbm.model import AnyArray, Array, Hursts
from dfbm.model.arguments import check_choice, check_flag, whole_number
from dfbm.model.formatting import html_table, readable
from dfbm.model.progress import warn
from dfbm.sampling.description import Description, Noise

if TYPE_CHECKING:
    import xarray as xr

AnyHurst = Hursts | Uniform | Callable[[Any], Any]


def _described(path: str, doc: str = "The argument as it was given, or its default.") -> Any:
    """Return a read-only property for the attribute at this path in the description."""
    return property(attrgetter(f"_description.{path}"), doc=doc)


class Ensemble:
    """A set of sample paths, described but not yet drawn.

    Sample i depends only on the description, the seed and i, however it is computed.

    Parameters
    ----------
    hurst : float, sequence of float, Uniform or function
        The Hurst index H, strictly between 0 and 1: the lower, the rougher. Several values give
        a set of paths for each, unless `along` says otherwise.
    samples : int
        The number of paths, for each H.
    steps : int, default 1024
        There are steps + 1 times, from 0 to the horizon.
    horizon : float, optional
        The last time. Unset: 1, or the last of `times`; but `steps` for a process that has only
        whole times.
    times : array_like, optional
        Any increasing times of at least 0, instead of `steps`.
    method : {"exact", "strong", "weak"}
        `exact` has the law of the process at the given times. The paper's `strong` and `weak`
        are polynomials in t, and biased.
    order : int, optional
        L, the number of white-noise coefficients. Unset, it is 64; but 0 for `exact` past
        16,384 steps, with `along` or `given`, and for processes other than "fbm" and "liouville",
        unless the noise or the coupling needs coefficients.
    process : {"fbm", "liouville"} or Process
        One of `dfbm.processes`, also written as "tempered:rate=2"; or your own.
    seed : int, optional
        From 0 to 2**64 − 1. Unset, it is drawn once, or taken from the store that is resumed.
    dtype : {"float64", "float32"}
        float32 gives the same paths, to 1e-5 of their scale.
    noise : {"random", "antithetic", "sobol"} or (sample, k) array
        Where the `order` coefficients of each path come from. An array may be NumPy or dask.
        `exact` still draws the rest of a path from `seed`, unless `coupling="path"` and the
        array has a column for each random value of the path.
    brownian : bool
        Add the variable `brownian`, the Brownian motion that drives the paths. Each H has its
        exact joint law with it. Two H do not have theirs with each other, so do not combine them.
        For that, draw "liouville" along "component": each component then has its own driver, and
        all are exact together.
    coupling : {"noise", "path"}, optional
        Whose leading coefficients `noise` gives: the driving white noise's, or the path's own.
        Unset, the first if there is one. With Sobol points, "path" gains far more on rough paths.
    route : {"causal"}, optional
        Draw `exact` paths in linear time. It is much faster with `brownian`. Unset, a route is
        chosen, and a seed keeps its samples from release to release.
    along : {"H", "sample", "t", "component"}
        The dimension along which `hurst` varies. Along "H", all values share their random numbers,
        which suits comparing them, but is not the joint law of paths driven by one white noise.
        Otherwise there is one for each sample, step or component, and H is only a coordinate.
        Along "t" it may be a function, which is taken at the middle of each step.
    components : int, optional
        Give each path this many coordinates, in the dimension `component`.
    correlation : (components, components) array, or one number for every pair, optional
        Between the components' values at t = 1. Unset, they are independent. Different H limit it:
        "liouville" components of H = a and b reach 2√(ab) / (a + b), where they share one driver.
    given : (times, values) or (times, values, noise_sd), optional
        Condition every sample on these observations of the process. They need not be at the run's
        times. `noise_sd` is the deviation of their errors: one number, or one for each. With
        components, `values` may have a row for each.

    Examples
    --------
    >>> import dfbm
    >>> ensemble = dfbm.Ensemble([0.3, 0.7], 1000, steps=256, seed=1)
    >>> ensemble.to_numpy(0, 5).shape
    (2, 5, 257)
    """

    samples: int = _described("samples")
    steps: int = _described("grid.steps", "The number of times after 0.")
    times: Array = _described("grid.times", "The times at which each path has a value.")
    horizon: float = _described("grid.horizon")
    method: str = _described("method.name")
    order: int = _described("order")
    along: str = _described("law.hurst_dimension")
    dtype: str = _described("dtype")
    coupling: str = _described("coupling")
    route: str = _described(
        "route",
        'The route that decides the samples of a seed: "fft", "dense", "causal", "series" or '
        '"refined". '
        "`plan().algorithm` names the algorithm that will run.",
    )

    def __init__(
        self,
        hurst: AnyHurst,
        samples: int,
        *,
        steps: int | None = None,
        horizon: float | None = None,
        times: ArrayLike | None = None,
        method: str = "exact",
        order: int | None = None,
        process: str | Process = "fbm",
        seed: int | None = None,
        dtype: DTypeLike = "float64",
        noise: Any = "random",
        brownian: bool = False,
        coupling: str | None = None,
        route: str | None = None,
        along: str = "H",
        components: int | None = None,
        correlation: ArrayLike | None = None,
        given: Sequence[ArrayLike] | None = None,
    ) -> None:
        noise = to_host(noise) if is_on_gpu(noise) else noise
        samples = whole_number("samples", samples, 1, options.MAX_SAMPLES)
        known_method = METHODS[check_choice("method", method, METHODS)]
        brownian = check_flag("brownian", brownian)
        dtype = options.check_dtype(dtype)
        grid = options.check_grid(steps, horizon, times, dtype)
        grid = options.grid_for(process, grid, has_horizon=horizon is not None or times is not None)
        law = options.check_law(
            hurst=hurst,
            along=along,
            process=process,
            components=components,
            correlation=correlation,
            given=given,
            samples=samples,
            grid=grid,
        )
        noise_kind, supplied = options.check_noise(noise, samples)
        path_coupling = options.has_path_coupling(coupling, law)
        if order is not None:
            order = options.check_order(order, known_method, noise_kind, supplied)
        elif supplied is not None:
            order = int(supplied.shape[1])
        else:
            order = options.default_order(coupling, known_method, noise_kind, law, grid)
        seed_is_open = seed is None
        if seed is None:
            seed = secrets.randbits(63)
        description = Description(
            law=law,
            samples=samples,
            grid=grid,
            noise=Noise(noise_kind, whole_number("seed", seed, 0, 2**64 - 1, floats=False), order),
            method=known_method,
            dtype=dtype,
            brownian=brownian,
            path_coupling=path_coupling,
        )
        self._run = Run(
            description=options.with_route(description, route),
            supplied=supplied,
            seed_is_open=seed_is_open,
            one_hurst=law.sweeps_hurst and not np.iterable(hurst),
        )
        self._process_by_name = isinstance(process, str)
        for caveat in caveats(self._description):
            warn(caveat)

    @property
    def _description(self) -> Description:
        return self._run.description

    @property
    def hurst(self) -> Any:
        """The H as it was given; but an array along `sample` or `t`, even if it was a function."""
        hurst = self._description.law.simple.hurst_argument()
        return hurst[0] if self._run.one_hurst else hurst

    @property
    def process(self) -> str | Process:
        """A name or an object, as it was given."""
        process = self._description.process
        if self._process_by_name:
            return process.label
        if isinstance(process, UserProcess):
            user_object: Process = process.user_object
            return user_object
        return process

    @property
    def components(self) -> int | None:
        """The number of coordinates of a path, if it has the dimension `component`."""
        return self._description.law.components or None

    @property
    def correlation(self) -> Array | None:
        """The components' correlation matrix, if there are components."""
        return self._description.law.correlation if self.components else None

    @property
    def given(self) -> tuple[Array, Array, Array] | None:
        """The times in order, the values, and the deviation of each one's error."""
        given = self._description.law.given
        if given is None:
            return None
        values = given.values[0] if len(given.values) == 1 else given.values
        return given.times, values, given.noise

    @property
    def seed(self) -> int:
        """The seed that was given, or drawn, or taken from the store that was resumed."""
        return self._run.settled().noise.seed

    @overload
    def to_numpy(
        self, start: int = 0, stop: int | None = None, *, variable: str = "paths"
    ) -> AnyArray: ...

    @overload
    def to_numpy(
        self, start: int = 0, stop: int | None = None, *, variable: Names
    ) -> tuple[AnyArray, ...]: ...

    def to_numpy(
        self, start: int = 0, stop: int | None = None, *, variable: str | Names = "paths"
    ) -> AnyArray | tuple[AnyArray, ...]:
        """Draw samples `start` to `stop` in this thread.

        Parameters
        ----------
        start, stop : int, optional
            The first sample, and the one after the last. Unset: all samples.
        variable : str, or a list of them
            "paths", or another variable of the Dataset. Several are drawn together, which is
            quicker than one by one.

        Returns
        -------
        ndarray, or a tuple of them
            Shaped as in the Dataset, so (H, sample, t) for `paths`; but with no H axis if `hurst`
            is a float.
        """
        arrays: AnyArray | tuple[AnyArray, ...] = self._run.arrays(start, stop, variable)
        return arrays

    def to_device(
        self, start: int = 0, stop: int | None = None, *, variable: str | Names = "paths"
    ) -> Any:
        """Draw samples `start` to `stop` on the current NVIDIA GPU, and leave them there.

        The arguments and the shapes are as for `to_numpy`, and so are the samples, to 1e-6 of their
        scale. It needs the extra `gpu`.

        Returns
        -------
        cupy.ndarray, or a tuple of them
            PyTorch and JAX take it without a copy, as in `torch.from_dlpack(paths)`.

        Raises
        ------
        ValueError
            If there is no CuPy or no GPU, if the samples do not fit in its memory, or if the method
            is not "exact".
        """
        return self._run.arrays(start, stop, variable, CUDA)

    def batches(self, size: int, variable: str | Names = "paths", *, device: Any = None) -> Batches:
        """Return the samples in consecutive arrays, each drawn in this thread when it is needed.

        Parameters
        ----------
        size : int
            Samples in a batch. The last may have fewer.
        variable : str, or a list of them
            As for `to_numpy`, which also gives the shape of a batch.
        device : {"cpu", "cuda"}, optional
            With "cuda", or a GPU such as "cuda:1", the batches are drawn as by `to_device`.

        Returns
        -------
        iterable of ndarray
            It has a length, can be indexed, and can be gone through again.

        Examples
        --------
        >>> import dfbm
        >>> [batch.shape for batch in dfbm.Ensemble(0.3, 100, steps=16).batches(64)]
        [(64, 17), (36, 17)]
        """
        return Batches(self._run, size, variable, device)

    def map(self, functional: Callable[[Any], Any]) -> Mapped:
        """Return the ensemble of a functional's results. The paths are never kept.

        Parameters
        ----------
        functional : callable
            One of `dfbm.functionals`, or a `dfbm.pathwise` function. Or any function that takes a
            Dataset of some samples, and returns a DataArray or a Dataset with the dimension
            `sample`. Such a function must treat each sample alone. It is first tried on a few
            paths, to learn the shape of its results.

        Examples
        --------
        >>> import dfbm
        >>> ensemble = dfbm.Ensemble(0.3, 10**8, seed=1)
        >>> ensemble.map(dfbm.functionals.crosses([1, 2])).to_numpy(0, 5).shape
        (5, 2)
        """
        return Mapped(self, functional)

    def refine(self, factor: int | None = None, *, times: ArrayLike | None = None) -> "Ensemble":
        """Return the same samples on a finer grid: sample i passes through this one's sample i.

        The new values have their exact law given the old ones, and so have those of `brownian`.
        The result has no variable `noise`. If no seed was given, this fixes one for both.

        Parameters
        ----------
        factor : int, optional
            Divide each step between two times into so many equal parts.
        times : array_like, optional
            Or add these times, in any order, to the ensemble's own. They may pass the horizon.

        Examples
        --------
        >>> import dfbm
        >>> coarse = dfbm.Ensemble(0.3, 10**6, steps=16, seed=1)
        >>> fine = coarse.refine(64)
        >>> bool((fine.to_numpy(5, 6)[:, ::64] == coarse.to_numpy(5, 6)).all())
        True
        """
        description = options.refined(self._run.settled(), factor, times)
        finer = copy.copy(self)
        finer._run = replace(self._run, description=description, samplers={})  # noqa: SLF001
        for caveat in caveats(description):
            warn(caveat)
        return finer

    def to_xarray(self, chunk: int | None = None) -> "xr.Dataset":
        """Return the lazy Dataset, with `chunk` samples in a chunk. Nothing is drawn."""
        return self._run.to_xarray(chunk)

    def to_zarr(
        self,
        store: str | os.PathLike[str],
        chunk: int | None = None,
        overwrite: bool = False,
        *,
        variables: Sequence[str] | None = None,
        progress: bool | None = None,
    ) -> "xr.Dataset":
        """Write a store, or resume or extend one, on the current dask client or on threads.

        Parameters
        ----------
        store : path or URL
            A folder, or an s3:// URL.
        chunk : int, optional
            Samples in a chunk. A store that is resumed keeps its own.
        overwrite : bool
            Replace a dfbm store that is there. Nothing else is ever deleted.
        variables : sequence of str, optional
            Those to keep. Without `paths`, it is computed from `coefficients` on reading.
        progress : bool, optional
            Whether to show a progress bar. Unset, it appears if the run takes a few seconds.

        Returns
        -------
        xarray.Dataset
            The store, opened lazily.
        """
        return self._run.to_zarr(store, chunk, overwrite, variables, progress)

    def plan(
        self,
        chunk: int | None = None,
        *,
        variables: Sequence[str] | None = None,
        device: Any = None,
    ) -> Plan:
        """Return the size, chunks, memory, algorithm and bias. The arguments are as for `to_zarr`.

        With `device="cuda"` it also has the memory that a GPU would need. None need be there.

        Examples
        --------
        >>> import dfbm
        >>> dfbm.Ensemble(0.3, 10**9).plan().bytes / 1e12
        8.712
        """
        return make_plan(self._run.layout(chunk, variables), device)

    def __repr__(self) -> str:
        rows = describe(self._description, seeded=not self._run.seed_is_open)
        return f"<dfbm.Ensemble: {'; '.join(f'{name} {value}' for name, value in rows)}>"

    def _repr_html_(self) -> str:
        description = self._description
        size = readable(self.samples * description.bytes_per_sample(description.variables))
        rows = describe(description, seeded=not self._run.seed_is_open)
        rows.append(("size", f"{size} of {', '.join(description.variables)}"))
        return html_table("dfbm.Ensemble", rows)


def sample(
    hurst: AnyHurst,
    samples: int,
    *,
    chunk: int | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Return `Ensemble(hurst, samples, **options).to_xarray(chunk)`.

    Examples
    --------
    >>> import dfbm
    >>> dataset = dfbm.sample(0.3, 10**9, seed=1)
    >>> dataset.paths.isel(H=0, sample=123_456_789).values.shape
    (1025,)
    """
    return Ensemble(hurst, samples, **options).to_xarray(chunk)
