"""The values of a functional on any source, as one table (sample, column) for each chunk.

On a GPU the table and the numbers of its samples are CuPy's arrays. So whatever summarises
`Values` must work on either kind, as `dfbm.devices` explains. Summaries are merged on the host.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Self

import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import Array as DaskArray

from dfbm.compute.gpu_plan import refusal_of_function
from dfbm.compute.gpu_source import on_gpu
from dfbm.compute.summaries import S, Source, one_pass
from dfbm.devices.choice import is_on_gpu, name_of_gpu, to_host
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.functionals.callables import DatasetFunction, as_functional
from dfbm.functionals.evaluation import OfChunk, Remap, first_samples, on_tiles
from dfbm.functionals.grid_check import GridNotes, noting
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.model.progress import warn
from dfbm.montecarlo.dependence import (
    Dependence,
    GroupableTable,
    GroupedSums,
    GroupedT,
    NumberingChecks,
    split_numbers,
    with_numbers,
)
from dfbm.montecarlo.form import Form, Labelled, arrays_of
from dfbm.sampling.outputs import STANDARD_OUTPUTS

_FEW_SAMPLES = 64  # a bare array with fewer rows than this, and more columns, may be transposed


@dataclass(frozen=True, eq=False)
class Values:
    """The values of one chunk. The columns of any controls follow those of the functional."""

    table: Array
    form: Form
    control_form: Form | None
    is_event: Mask  # the columns that are true or false
    chunk: xr.Dataset
    numbers: Indices  # of the samples
    numbering: NumberingChecks
    dependence: Dependence
    varied: Array | None = None  # the table that `grid_bias` compares with this one
    grids: Any = None  # if the values are extrapolated, their `GridSums`

    def grouped(self, table: GroupableTable[GroupedT]) -> GroupedSums[GroupedT]:
        """Sum a table of these samples in each way that they may be grouped."""
        return GroupedSums(self.dependence.estimators(table, self.numbers), self.numbering)

    def detached(self) -> Self:
        """Return the values in a form that does not keep the chunk's paths in memory."""
        return replace(self, table=self.table.copy(), chunk=xr.Dataset())

    def fault(self, marked: Mask, what: str) -> str:
        """Say which sample and which value the first marked entry of the table is."""
        row, column = divmod(int(marked.argmax()), marked.shape[1])
        is_it = np.arange(marked.shape[1]) == column
        subject = self.form.describe(is_it) if column < self.form.size else None
        if subject is None and self.control_form:
            subject = self.control_form.describe(is_it[self.form.size :], "the control")
        return f"{subject} is {what} for sample {self.chunk['sample'].values[row]}"


@dataclass(frozen=True)
class _ReadChunk:
    """Applies the functional and the controls to a chunk, and checks what they return."""

    functional: OfChunk
    controls: OfChunk | None
    dependence: Dependence
    alias: Hashable  # the name that a lone array had, if it had one
    remap: Remap | None = None  # makes the data that the functional takes, if the chunk is paths

    def __call__(self, chunk: xr.Dataset) -> Values:
        chunk, numbers = split_numbers(chunk, like=_first_array(chunk))
        numbering = self.dependence.check_numbering(chunk, numbers)
        if self.alias is not None and self.alias not in chunk:
            chunk = chunk.assign({self.alias: chunk["paths"]})
        if self.remap:
            chunk = self.remap(chunk)
        controls = None
        if self.controls:  # on a copy, since the functional may assign to its chunk
            controls = _checked(self.controls(chunk.copy()), len(numbers), "controls")
        result = _checked(self.functional(chunk), len(numbers), "the functional")
        arrays = list(arrays_of(result).values())
        if controls is not None:
            arrays += arrays_of(controls).values()
        parts = [_columns(array) for array in arrays]
        are_events = [array.dtype == bool for array in arrays]
        return Values(
            table=parts[0] if len(parts) == 1 else np.hstack(parts),
            form=Form.from_result(result),
            control_form=None if controls is None else Form.from_result(controls),
            is_event=np.repeat(are_events, [part.shape[1] for part in parts]),
            chunk=chunk,
            numbers=numbers,
            numbering=numbering,
            dependence=self.dependence,
        )


def _first_array(chunk: xr.Dataset) -> AnyArray:
    """Return an array on the device that holds a chunk."""
    arrays = (array.data for array in chunk.data_vars.values())
    return next(filter(is_on_gpu, arrays), np.empty(0))


def _columns(array: xr.DataArray) -> Array:
    variable = array.variable.transpose("sample", ...)
    values: Array = variable.data if is_on_gpu(variable.data) else variable.values
    values = values.astype(np.float64, copy=False)
    return values.reshape(len(values), -1)


def _checked(result: object, samples: int, subject: str) -> Labelled:
    """Return what a functional gave, if it holds real numbers for each of the chunk's samples."""
    if not isinstance(result, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"{subject} must return a DataArray, got {type(result).__name__}; "
            "several go in an xarray.Dataset"
        )
    arrays = arrays_of(result)
    if not arrays:
        raise ValueError(f"{subject} returned a Dataset with no variables")
    for name, array in arrays.items():
        which = f" as {name!r}" if isinstance(result, xr.Dataset) else ""
        if array.sizes.get("sample") != samples:
            raise ValueError(
                f"{subject} must keep the chunk's sample dimension of {samples}, "
                f"but it returned the dimensions {dict(array.sizes)}{which}"
            )
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{subject} must return real numbers, got {array.dtype}{which}")
        if not array.size:
            raise ValueError(f"{subject} returned no numbers{which}: {dict(array.sizes)}")
    return result


@dataclass(eq=False)
class _SummaryWithNotes(Generic[S]):
    """The summary of some samples, with what their functionals said of the grid."""

    summary: S
    notes: GridNotes

    def merge(self, later: Self) -> Self:
        return type(self)(self.summary.merge(later.summary), self.notes.merge(later.notes))


def _read_and_summarise(
    read: Callable[[xr.Dataset], Values], summarise: Callable[[Values], S], chunk: xr.Dataset
) -> _SummaryWithNotes[S]:
    with one_blas_thread(), noting() as notes:
        return _SummaryWithNotes(summarise(read(chunk)), notes)


@dataclass(frozen=True, eq=False, kw_only=True)
class ValueSource:
    """The values of all samples, for any number of passes over them."""

    source: Source
    read: _ReadChunk
    reader: Callable[[xr.Dataset], Values] | None = None  # that takes the place of `read`
    gpu_name: str | None
    notes: GridNotes  # of its functionals. A pass may add to them
    # The same values from chunks that hold the paths; or None, if there are no paths to be had.
    paths: tuple[Source, _ReadChunk] | None

    @property
    def samples(self) -> int:
        return self.source.samples

    @property
    def dependence(self) -> Dependence:
        return self.read.dependence

    @property
    def read_without_controls(self) -> _ReadChunk:
        return replace(self.read, controls=None)

    def from_paths(self, needed: int | None = None) -> Self:
        """Return this source in a form whose chunks hold the paths, which a reader may change.

        It may end after the samples that are `needed`.
        """
        assert self.paths is not None
        source, read = self.paths
        source = first_samples(source, needed or source.samples)
        return replace(
            self, source=on_gpu(source, self.gpu_name) if self.gpu_name else source, read=read
        )

    def one_pass(
        self,
        summarise: Callable[[Values], S],
        label: str,
        progress: bool | None,
        enough: Callable[[S], bool] = lambda total: False,
    ) -> S:
        """Return the summary of all samples, or of the first ones whose summary is `enough`."""
        of_chunk = partial(_read_and_summarise, self.reader or self.read, summarise)
        total = one_pass(self.source, of_chunk, label, progress, lambda each: enough(each.summary))
        self.notes.merge(total.notes)
        return total.summary


def open_values(
    data: Any,
    functional: OfChunk | None,
    reading: Reading,
    controls: OfChunk | None = None,
    device: object = None,
) -> ValueSource:
    """Open paths for a functional; or if there is none, whatever holds values for each sample."""
    gpu_name = name_of_gpu(device)
    for name, function in {"functional": functional, "controls": controls}.items():
        if function is not None:
            checked = as_functional(function, name)
            if gpu_name and isinstance(checked, DatasetFunction):
                raise refusal_of_function(checked.label)
    with noting() as notes:
        return _open_values(data, functional, reading, controls, gpu_name, notes)


def _open_values(
    data: Any,
    functional: OfChunk | None,
    reading: Reading,
    controls: OfChunk | None,
    gpu_name: str | None,
    notes: GridNotes,
) -> ValueSource:
    if functional is None and not reading:
        data = _with_samples(to_host(data) if is_on_gpu(data) else data)
    opened = open_paths(data, reading, _has_samples, whole=True)
    source = opened.source(with_numbers)
    template = source.template()
    content = opened.content
    # The user may have moved or relabelled the samples of an xarray object.
    is_xarray = isinstance(content, xr.Dataset | xr.DataArray)
    dependence = Dependence.from_data(template, opened.dataset if is_xarray else None)
    alias = content.name if isinstance(content, xr.DataArray) else None
    if functional is None and opened.reader_provenance and source.samples == 1:
        raise ValueError(
            "the data were read as one path, and not as a value for each sample: "
            "load them, and pass the values as an array"
        )
    if controls is not None:
        controls = as_functional(controls).frozen()
    if functional is None:
        own_values = _own_values(template, is_array=isinstance(content, xr.DataArray))
        read = _ReadChunk(own_values, controls, dependence, alias)
    else:
        functional = as_functional(functional).frozen()
        read = _ReadChunk(functional, controls, dependence, alias)

    paths = None
    if before_mapping := opened.before_mapping():
        paths = (before_mapping[0], replace(read, remap=before_mapping[1]))
    elif "t" in template.dims:
        paths = (source, read)

    if functional is not None and controls is None:
        source, (functional,) = on_tiles(source, [functional])
        read = replace(read, functional=functional)
    elif functional is not None and controls is not None:
        source, (functional, controls) = on_tiles(source, [functional, controls])
        read = replace(read, functional=functional, controls=controls)
    if gpu_name:
        source = on_gpu(source, gpu_name)
    return ValueSource(source=source, read=read, gpu_name=gpu_name, notes=notes, paths=paths)


def _has_samples(dataset: xr.Dataset) -> bool:
    """Tell whether a Dataset can be used as it is, rather than be arranged by a reader."""
    # dfbm's own names, or a lone sample's label, show data that a reader would only misread.
    if "sample" not in dataset.dims and {"sample", "k"} & dataset.coords.keys():
        raise TypeError(f"the data need a dimension 'sample', but have {dict(dataset.sizes)}")
    return "sample" in dataset.dims


def _with_samples(data: Any) -> Any:
    """Name the samples of bare values, which a reader would take for paths and give a start.

    They lie along the only axis, or else along the last but one, as those of paths do.
    """
    if isinstance(data, xr.DataArray | xr.Dataset):
        is_lone_axis = len(data.dims) == 1 and not {"sample", "t"} & {*data.dims, *data.coords}
        return data.rename(dict.fromkeys(data.dims, "sample")) if is_lone_axis else data
    if isinstance(data, list | tuple | pd.Series):
        data = np.asarray(data)
    if not isinstance(data, np.ndarray | DaskArray) or data.dtype.kind not in "biuf":
        return data
    if not data.ndim:
        raise TypeError("the data need an axis of samples, but are one number")
    if data.ndim > 1 and data.shape[-2] < min(_FEW_SAMPLES, data.shape[-1]):
        warn(
            f"an array of shape {data.shape} is read as {data.shape[-2]} samples, along its last "
            f"axis but one. If it has {data.shape[-1]:,} samples, swap its last two axes; or make "
            "it a DataArray with the dimension 'sample'"
        )
    dims = [f"dim_{axis}" for axis in range(data.ndim)]
    dims[max(0, data.ndim - 2)] = "sample"
    return xr.DataArray(data, dims=dims).rename(None)


def _own_values(template: xr.Dataset, is_array: bool) -> OfChunk:
    """Return the functional that takes the data's values as they are.

    dfbm keeps a mapped DataArray in a Dataset, and an ensemble's paths beside their noise. Both
    count as one array.
    """
    names = [name for name, array in template.data_vars.items() if "sample" in array.dims]
    if not names:
        raise ValueError("the data have no variable along the dimension 'sample'")
    is_mapped = "functional" in template.attrs
    is_drawn = "dfbm_version" in template.attrs and not is_mapped
    if is_array or (is_mapped and names in (["value"], ["paths"])):
        return partial(_select, names[0])
    if is_drawn and "paths" in names and set(names) <= STANDARD_OUTPUTS.keys():
        return partial(_select, "paths")
    return partial(_select, names)


def _select(names: Any, chunk: xr.Dataset) -> Any:
    return chunk[names]
