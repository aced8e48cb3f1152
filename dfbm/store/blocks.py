"""A stored variable as a dask array, with one block for each object."""

from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize

from dfbm.compute.graph import chunked
from dfbm.model import AnyArray
from dfbm.store.backend import Location
from dfbm.store.layout import Layout, Part
from dfbm.store.metadata import require_same_store
from dfbm.store.objects import read_object


def _read_block(
    location: Location,
    fingerprint: str,
    variable: str,
    empty: tuple[tuple[int, ...], np.dtype[Any]],
    samples: int,
    index: tuple[int, ...],
) -> AnyArray:
    values = np.empty(*empty)
    *h, chunk = index[: len(index) - values.ndim + 1]
    try:
        part = Part(variable, h[0] if h else None, values.ndim - 1)
        read_object(location, part.key(chunk), values)
    finally:  # afterwards, since the store may be replaced at any moment before
        require_same_store(location, fingerprint)
    values = values[: samples - chunk * len(values)]
    return values[None] if h else values


def lazy_variable(location: Location, layout: Layout, name: str) -> Any:
    description = layout.description
    empty = (layout.part_shape(name), description.dtype_of(name))
    read = partial(_read_block, location, layout.fingerprint, name, empty, description.samples)
    # The fingerprint covers only the first of the H that are listed along `sample`.
    token = tokenize(str(location), layout.fingerprint, description.samples, description.variation)
    return chunked(read, description, name, layout.chunk, token)
