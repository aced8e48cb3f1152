"""`Mapped`: the ensemble of a functional's results."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from dfbm.devices.choice import CUDA
from dfbm.ensemble.plan import Plan, describe, make_plan
from dfbm.ensemble.run import Batches, HasRun, Names, Run, run_of
from dfbm.functionals.callables import as_functional
from dfbm.model.formatting import Rows, html_table

if TYPE_CHECKING:
    import xarray as xr


class Mapped:
    """The results of a functional for each sample of an ensemble, described but not yet computed.

    `Ensemble.map` makes one. The result for sample i depends only on the ensemble, the functional
    and i. A functional that gives a DataArray makes the variable `paths` if that has the dimension
    `t`, and else `value`. One that gives a Dataset keeps its names.

    Examples
    --------
    >>> import dfbm
    >>> highest = dfbm.Ensemble([0.3, 0.7], 10**8, seed=1).map(dfbm.functionals.maximum())
    >>> highest.to_xarray()["value"].sizes
    Frozen({'H': 2, 'sample': 100000000})
    """

    def __init__(self, source: HasRun, functional: Callable[[Any], Any]) -> None:
        self._source = source
        self._functional = as_functional(functional)
        self._samples = self._run.description.samples  # which also refuses an unfit functional

    @property
    def _run(self) -> Run:
        """A new run for each use, since a user's function may read variables that have changed."""
        return run_of(self._source).mapped(self._functional)

    @property
    def samples(self) -> int:
        """The number of samples."""
        return self._samples

    @property
    def seed(self) -> int:
        """The seed of the ensemble that is mapped."""
        return run_of(self._source).settled().noise.seed

    def to_numpy(
        self, start: int = 0, stop: int | None = None, *, variable: str | Names | None = None
    ) -> Any:
        """Compute the results of samples `start` to `stop` in this thread.

        Parameters
        ----------
        start, stop : int, optional
            The first sample, and the one after the last. Unset: all samples.
        variable : str, or a list of them, optional
            Unset: the only variable, or else `paths`.

        Returns
        -------
        ndarray, or a tuple of them
            Shaped as in the Dataset; but with no H axis if the ensemble's `hurst` is a float.
        """
        run = self._run
        return run.arrays(start, stop, _main_variable(run) if variable is None else variable)

    def to_device(
        self, start: int = 0, stop: int | None = None, *, variable: str | Names | None = None
    ) -> Any:
        """Compute some results on a GPU and leave them there, as `Ensemble.to_device` does paths.

        The functionals must be built in, or `pathwise`.
        """
        run = self._run
        return run.arrays(start, stop, _main_variable(run) if variable is None else variable, CUDA)

    def batches(
        self, size: int, variable: str | Names | None = None, *, device: Any = None
    ) -> Batches:
        """Return the results in arrays of `size` samples, as `Ensemble.batches` does the paths."""
        run = self._run
        return Batches(run, size, _main_variable(run) if variable is None else variable, device)

    def map(self, functional: Callable[[Any], Any]) -> "Mapped":
        """Return the ensemble of another functional's results, which it computes from these."""
        return Mapped(self, functional)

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
        """Write the results to a store, or resume or extend one, as `Ensemble.to_zarr` does.

        The store holds no code, and opens without the functional. Your own function is known by a
        digest of its code and of the values that it reads, and must reproduce some stored values.

        Raises
        ------
        FileExistsError
            If the store is of another ensemble or functional. The message says what differs.
        ValueError
            If the function cannot be told from others, as when it holds a generator.
        """
        return self._run.to_zarr(store, chunk, overwrite, variables, progress)

    def plan(
        self,
        chunk: int | None = None,
        *,
        variables: Sequence[str] | None = None,
        device: Any = None,
    ) -> Plan:
        """Return the size of the results, the chunks, and the rest of `Ensemble.plan`."""
        return make_plan(self._run.layout(chunk, variables), device)

    def _rows(self) -> Rows:
        run = self._run
        description = run.description
        variables = [f"{name} ({', '.join(description.dims(name))})" for name in _results(run)]
        return [
            ("functional", " | ".join(stage.label for stage in description.stages)),
            ("variables", ", ".join(variables)),
            *describe(description, seeded=not run.seed_is_open),
        ]

    def __repr__(self) -> str:
        return f"<dfbm.Mapped: {'; '.join(f'{name} {value}' for name, value in self._rows())}>"

    def _repr_html_(self) -> str:
        return html_table("dfbm.Mapped", self._rows())


def _results(run: Run) -> list[str]:
    """Return the names of the variables that a run's last functional makes."""
    return list(run.description.stages[-1].schema.outputs)


def _main_variable(run: Run) -> str:
    """Return the variable that is meant if none is named."""
    names = _results(run)
    if len(names) == 1:
        return names[0]
    if "paths" in names:
        return "paths"
    raise ValueError(
        f"the functional gives the variables {', '.join(names)}: choose one or a list of them, "
        f"as in variable={names[0]!r}"
    )


def mapped_paths(dataset: "xr.Dataset") -> "xr.Dataset":
    """Return the paths in the Dataset of a Mapped, for a function that can take nothing else."""
    names = [str(name) for name, array in dataset.data_vars.items() if "t" in array.dims]
    if "paths" in names:
        return dataset[["paths"]]
    if len(names) == 1:
        return dataset[names].rename({names[0]: "paths"})
    if names:
        raise ValueError(
            f"these mapped results have several variables of paths, {', '.join(names)}: choose "
            f"one, as in mapped.map(lambda data: data[{names[0]!r}])"
        )
    raise ValueError(
        f"this mapped ensemble holds no paths, as {dataset.attrs['functional']} leaves no "
        "dimension t. Use the ensemble that was mapped, or give these values to "
        "dfbm.expectation or dfbm.distribution"
    )
