"""Number the labels of a table's paths, and arrange the paths by their sample, H and component."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.tables.sheet import Layout, Table
from dfbm.model import AnyArray, Array, Indices


def sorted_codes(labels: Any) -> tuple[Indices, AnyArray]:
    """Number a Categorical in natural order, with p2 before p10 and −1 for a gap.

    Return the code of each row, and the name of each code. The names are numbers if they all are,
    unless that would join two of them, such as 1.1 and 1.10.
    """
    numbers = pd.to_numeric(labels.categories, errors="coerce")
    are_numbers = bool(np.isfinite(numbers.astype(float)).all())
    if are_numbers and numbers.has_duplicates:
        spellings = {re.sub(r"\.0+$", "", str(name)) for name in labels.categories}
        are_numbers = len(spellings) == numbers.nunique()
    if are_numbers:
        codes, names = pd.factorize(numbers, sort=True)
    else:
        texts = [str(name) for name in labels.categories]
        order = sorted(range(len(texts)), key=lambda index: (len(texts[index]), texts[index]))
        codes = np.argsort(order)
        names = np.array(texts, object)[order]
    return np.append(codes, -1)[labels.codes], np.asarray(names)


def names_in_rows(labels: Any, rows: Indices) -> AnyArray:
    """Return the names in some rows of a Categorical: numbers, if all the names are."""
    codes, names = sorted_codes(labels[rows])
    return names[codes]


def _hurst_values_in(labels: Any) -> Array:
    """Return the H in each row of a Categorical, which may have decimal commas; NaN for a gap."""
    texts = [str(label).replace(",", ".") for label in labels.categories]
    return np.append(np.array(texts, np.float64), np.nan).take(np.asarray(labels.codes))


class Arrangement(NamedTuple):
    """Where the paths of a table go in an array with axes ([H,] [component,] sample)."""

    order: Indices  # has those axes, and holds the number of the path that goes at each place
    leading_dims: tuple[str, ...]
    coords: dict[str, Any]


def arrange(samples: Indices, table: Table, layout: Layout, rows: Indices) -> Arrangement:
    """Arrange some paths by their sample numbers, and by any H and component in a row of each."""
    hursts = _hurst_values_in(table.labels[layout.hurst[0]])[rows] if layout.hurst else None
    if layout.component:
        arrangement = _by_component(samples, hursts, table.labels[layout.component[0]][rows])
    else:
        arrangement = Arrangement(np.arange(len(samples)), leading_dims=(), coords={})
    if hursts is None:
        return arrangement
    return _with_hurst(arrangement, hursts, one_sample=bool(np.ptp(samples) == 0))


def _by_component(samples: Indices, hursts: Array | None, components: Any) -> Arrangement:
    codes, names = sorted_codes(components)
    order = np.lexsort((samples, codes) if hursts is None else (hursts, samples, codes))
    unnamed, *counts = np.bincount(codes + 1)
    if unnamed or np.ptp(counts) or np.ptp(samples[order].reshape(len(names), -1), axis=0).any():
        raise ValueError("every sample must have each component once")
    coords = {"component": ("component", names)}
    return Arrangement(order.reshape(len(names), -1), ("component",), coords)


def _with_hurst(arrangement: Arrangement, hursts: Array, *, one_sample: bool) -> Arrangement:
    """Add H: as a label of the components, as one value, as an axis, or as a label of samples."""
    order, leading_dims, coords = arrangement
    table = hursts[order].reshape(-1, order.shape[-1])  # (component, sample)
    if not (abs(table - 0.5) < 0.5).all():
        raise ValueError("every H in its column must be strictly between 0 and 1")
    codes, distinct = pd.factorize(table[0])
    counts = np.bincount(codes)
    label: tuple[Any, Any]
    if np.ptp(table, axis=0).any():
        if len(distinct) > 1 or np.ptp(table, axis=1).any():
            raise ValueError("H may differ between the samples or the components, but not both")
        label = ("component", table[:, 0])
    elif len(distinct) == 1:
        label = ((), distinct[0])
    elif not np.ptp(counts) and (counts[0] > 1 or one_sample):
        grouped = order[..., np.argsort(codes, kind="stable")]
        order = np.moveaxis(grouped.reshape(*order.shape[:-1], len(distinct), -1), -2, 0)
        leading_dims = ("H", *leading_dims)
        label = ("H", distinct)
    else:
        label = ("sample", table[0])
    return Arrangement(order, leading_dims, coords | {"H": label})
