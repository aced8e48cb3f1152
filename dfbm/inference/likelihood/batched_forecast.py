"""Forecast many paths that were each fitted alone, without a factor for each.

If they have the same times and only H and σ differ, their forecasts are smooth in H. So paths whose
H are close are forecast together at a few values of H, and each path's forecast is interpolated.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from dfbm.inference.likelihood.coordinates import HURST
from dfbm.inference.likelihood.fitted_paths import FittedPaths
from dfbm.model import Array

Moments = tuple[Array, Array]  # a mean and a deviation, each with the axes (path, time)

_WINDOW = 0.5  # of the logit of H
_NODES = chebpts1(7)  # which leave an error of about 1e-8 of a forecast's deviation
_LEAST_PATHS = 4 * len(_NODES)  # in a window
_MOST_VALUES = 2**21  # of the paths that wait for others


def forecast_all(
    all_paths: Iterable[FittedPaths],
    forecast: Callable[[FittedPaths], Moments],
    together: Callable[[FittedPaths], Moments | None],
) -> Iterator[tuple[FittedPaths, Moments]]:
    """Yield paths with their `forecast`, in any order.

    `together` is the same forecast by a way that takes many paths at little more cost than one,
    and gives None where there is no such way.
    """
    for window in _windows(all_paths):
        if len(window) >= _LEAST_PATHS and (result := _interpolate(window, together)):
            yield result
        else:
            yield from ((paths, forecast(paths)) for paths in window)


def _windows(all_paths: Iterable[FittedPaths]) -> Iterator[list[FittedPaths]]:
    """Yield lists of single paths that have the same times and nearly the same H."""
    windows: dict[tuple[bytes, int], list[FittedPaths]] = {}
    waiting = 0
    for paths in all_paths:
        if not (paths.options.each and paths.options.searches_only_hurst):
            yield [paths]
            continue
        number = int(HURST.position(paths.parameters["hurst"]) // _WINDOW)
        windows.setdefault((paths.places.tobytes(), number), []).append(paths)
        waiting += len(paths.places)
        if waiting > _MOST_VALUES:
            yield from windows.values()
            windows = {}
            waiting = 0
    yield from windows.values()


def _interpolate(
    window: list[FittedPaths], together: Callable[[FittedPaths], Moments | None]
) -> tuple[FittedPaths, Moments] | None:
    """Return some single paths as one group, with their forecasts."""
    first = window[0]
    paths = replace(
        first,
        numbers=np.concatenate([each.numbers for each in window]),
        read_values=np.concatenate([each.read_values for each in window]),
        drift=np.concatenate([each.drift for each in window]),
        trend=np.concatenate([each.trend for each in window]),
    )
    values = {
        name: np.array([each.parameters[name] for each in window]) for name in first.parameters
    }
    positions = np.array([HURST.position(hurst) for hurst in values["hurst"]])
    middle = (positions.min() + positions.max()) / 2
    half = max(np.ptp(positions) / 2, 1e-3)
    degree = len(_NODES) - 1
    weights = chebvander((positions - middle) / half, degree) @ np.linalg.inv(
        chebvander(_NODES, degree)
    )

    model = first.source.model
    mean = std = np.zeros(1)
    for node, column in zip(_NODES, weights.T[..., None], strict=True):
        hurst = HURST.value(middle + half * node)
        moments = together(paths.with_parameters({"hurst": hurst, "sigma": 1 / model.scale(hurst)}))
        if moments is None:
            return None
        mean = mean + column * moments[0]
        std = std + column * moments[1]
    return paths, (mean, std * np.sqrt(model.variance(values))[:, None])
