"""Labelled Datasets from plain arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from dfbm.compute.labels import (
    PROCESS,
    coordinates,
    dataset_attributes,
    dimension_of,
    variable_attributes,
)
from dfbm.compute.tolerant_index import tolerant_labels
from dfbm.laws.user_process import UserProcess
from dfbm.model import Block
from dfbm.sampling.description import Description
from dfbm.version import __version__


def labelled(
    description: Description,
    arrays: Block,
    samples: Sequence[int],
    version: str = __version__,
) -> xr.Dataset:
    """The Dataset of these samples, from NumPy or dask arrays."""
    attrs = dataset_attributes(description, version)
    axes = {**coordinates(description), "sample": pd.Index(samples)}
    outputs = description.outputs
    about = partial(
        variable_attributes, of_dataset=attrs, process=description.process, outputs=outputs
    )
    variables = {name: (description.dims(name), data, about(name)) for name, data in arrays.items()}
    coords: dict[str, Any] = {}
    for name, values in axes.items():
        dim = dimension_of(name, description)
        coords[name] = (
            (dim,),
            tolerant_labels(name, values) if dim == name else values,
            about(name),
        )
    coords |= {name: variables.pop(name) for name in arrays if outputs[name].is_label}
    dataset = xr.Dataset(variables, coords, attrs)
    if (
        isinstance(description.process, UserProcess)
        and description.process.has_covariance
        and "paths" in arrays
    ):
        dataset.variables["paths"].encoding[PROCESS] = description.process
    if description.noise.kind.dependent:
        # The numbers say which samples belong together. Relabelling drops this, and so shows.
        dataset.variables["sample"].attrs["noise"] = description.noise.kind.name
    return dataset
