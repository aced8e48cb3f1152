"""Order a table's paths by their H, their component and their name."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet
from dfbm.model import Array, Indices


class Arrangement(NamedTuple):
    order: Indices  # the place of each path, with the axes ([H,] [component,] sample)
    lead: tuple[str, ...]
    coords: dict[str, Any]


def key_columns(sheet: Sheet) -> tuple[list[int], list[int]]:
    """The column of H and that of the components, where there is one."""
    hursts = [c for c in sheet.edges if roles.is_hurst(sheet.names(c)) and c not in sheet.words]
    hursts = [c for c in hursts if (abs(sheet.first_values(c) - 0.5) < 0.5).all()]
    parts = [c for c in sheet.edges if roles.has(sheet.names(c), roles.COMPONENT)]
    return hursts[:1], [c for c in parts if sheet.could_label(c)][:1]


def hursts_in(labels: Any) -> Array:
    texts = [str(label).replace(",", ".") for label in labels.categories]
    return np.append(np.array(texts, np.float64), np.nan).take(np.asarray(labels.codes))


def in_order(labels: Any) -> tuple[Indices, Any]:
    """Codes that rise with the names, so that p2 is before p10, and the names. A gap is −1."""
    names = labels.categories
    numbers = pd.to_numeric(names, errors="coerce")
    if numbers.notna().all():
        places, names = pd.factorize(numbers, sort=True)
    else:
        texts = [str(name) for name in names]
        order = sorted(range(len(texts)), key=lambda i: (len(texts[i]), texts[i]))
        places, names = np.argsort(order), np.array(texts, object)[order]
    return np.append(places, -1)[labels.codes], np.asarray(names)


def as_written(labels: Any, rows: Indices) -> Any:
    """The names in these rows: numbers, if they all are."""
    codes, names = in_order(labels[rows])
    return names[codes]


def arrange(names: Indices, hursts: Array | None, components: Any) -> Arrangement:
    """From a number, an H and a Categorical of the component, for each path."""
    order: Indices = np.arange(len(names))
    lead, coords = list[str](), dict[str, Any]()
    if components is not None:
        codes, labels = in_order(components)
        order = np.lexsort((names, codes) if hursts is None else (hursts, names, codes))
        counts = np.bincount(codes + 1)
        if (
            counts[0]
            or np.ptp(counts[1:])
            or np.ptp(names[order].reshape(len(labels), -1), 0).any()
        ):
            raise ValueError("every sample must have each component once")
        order, lead = order.reshape(len(labels), -1), ["component"]
        coords["component"] = "component", labels
    if hursts is None:
        return Arrangement(order, tuple(lead), coords)
    each = hursts[order].reshape(-1, order.shape[-1])
    if not (abs(each - 0.5) < 0.5).all():
        raise ValueError("every H in its column must be strictly between 0 and 1")
    codes, values = pd.factorize(each[0])
    counts, shared = np.bincount(codes), np.ptp(names) == 0
    if np.ptp(each, axis=0).any():
        if len(values) > 1 or np.ptp(each, axis=1).any():
            raise ValueError("H may differ between the samples or the components, but not both")
        coords["H"] = "component", each[:, 0]
    elif len(values) == 1:
        coords["H"] = (), values[0]
    elif not np.ptp(counts) and (counts[0] > 1 or shared):
        grouped = order[..., np.argsort(codes, kind="stable")]
        order = np.moveaxis(grouped.reshape(*order.shape[:-1], len(values), -1), -2, 0)
        lead, coords["H"] = ["H", *lead], ("H", values)
    else:
        coords["H"] = "sample", each[0]
    return Arrangement(order, tuple(lead), coords)
