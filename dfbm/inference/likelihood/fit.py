"""The public functions `fit` and `compare`."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any, cast

import pandas as pd

from dfbm.files.options import Reading
from dfbm.inference.likelihood.data import open_data
from dfbm.inference.likelihood.family import family_of, first_fraction
from dfbm.inference.likelihood.options import FitOptions, as_mapping
from dfbm.inference.likelihood.remedies import short_memory_notes
from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.laws.arfima import Arfima
from dfbm.laws.fbm import FBM
from dfbm.laws.law import conflict
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.tempered import Tempered

_BROWNIAN = {"hurst": 0.5}
# The rows of `compare`: each has a name, a process, and the values that it holds.
_FBM_ROWS = [("bm", FBM, _BROWNIAN), (FBM.name, FBM, {})]
_ROWS_FOR_PATHS = [
    *_FBM_ROWS,
    ("ou", OrnsteinUhlenbeck, _BROWNIAN),
    ("fou", OrnsteinUhlenbeck, {}),
    (Tempered.name, Tempered, {}),
]
_ROWS_FOR_INCREMENTS = [*_FBM_ROWS, (Arfima.name, Arfima, {})]


def fit(
    data: Any,
    *,
    process: Any = "fbm",
    fixed: Any = None,
    times: Any = None,
    increments: bool = False,
    drift: bool | str = True,
    trend: bool = False,
    period: float | None = None,
    noise: bool | str = False,
    exposure: float = 0.0,
    each: bool | str = False,
    populations: int | str = 1,
    log: bool = False,
    horizon: float | None = None,
    transpose: bool = False,
    variable: str | None = None,
    path_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    missing: Any = None,
    axes: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a process by its exact likelihood, on any times, and test whether it describes the data.

    The model of a path is start + drift · t + sigma · X(t), where X is the process. Paths share its
    parameters, sigma and the noise; each has its own start and drift. Coordinates such as x and y
    are separate paths, which together are a track.

    Parameters
    ----------
    data : array, list, pandas or xarray object, file, store or Ensemble
        One path or many. They may have gaps (NaN), unequal lengths and their own times.
    process : str, class or Process
        "fbm", "liouville", "ou" (Ornstein–Uhlenbeck, with any H), "tempered", "arfima", one of
        `dfbm.processes`, or your own. An instance gives starting values, and the orders of Arfima.
    fixed : dict, optional
        Values to hold, by name, as in ``{"hurst": 0.5, "noise": 0.3}``; or an earlier fit's
        ``parameters.estimate``.
    times : array_like, optional
        Numbers or dates, or a list of them for each path. Unset: those in the data, or else a
        step is 1. Dates count in days.
    increments : bool
        Each value is the change over one step.
    drift : bool or "shared"
        Fit a drift for each path. Without one the estimate of H is more precise. "shared" fits one
        for each coordinate to all the tracks, as for a moving stage.
    trend : bool
        Let the drift change linearly. With `increments`, that is a trend in the values.
    period : float, optional
        Add a mean that repeats after this long, in the unit of the times. It has as many harmonics
        as the steps resolve, up to 32, and each path needs two periods.
    noise : bool or "values"
        Fit independent errors of measurement. With `increments`, True puts them on the running sum,
        and "values" on each increment.
    exposure : float
        Each value is the path's mean over a window of this length, in the unit of the times.
    each : bool or "track"
        Fit every path alone. "track" fits a track's coordinates together, with one noise for all.
    populations : int or "auto"
        Fit so many kinds of track, from 1 to 8, each with its own H and sigma; or as many as the
        data show.
    log : bool
        The logarithm of the values is the path, as for prices.
    horizon : float, optional
        Scale the times so that this much passes from the first to the last.
    transpose, variable, path_column, time_column, date_format, missing, axes, progress : optional
        As for `verify`.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        If the data are constant, a straight line or too short, or have two values at one time.

    Warns
    -----
    UserWarning
        If the H of the paths together is at the edge of (0, 1), or if the data are clearly
        increments that were passed as paths, or the reverse.

    Examples
    --------
    >>> import dfbm
    >>> path = dfbm.Ensemble(0.3, 1, steps=4096, seed=1).to_numpy()[0]
    >>> result = dfbm.fit(path)
    >>> result.interval[0] < 0.3 < result.interval[1], result.p_value > 0.01
    (True, True)
    """
    arguments = dict(locals())
    fit_data = open_data(data, reading_of(arguments), FitOptions.from_arguments(arguments))
    summary = FitSummary.from_data(fit_data, progress)
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=2)
    return Fit(summary)


class _Comparison(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that prints a mark for each `Fit`, whose summary would crowd out the rest."""

    def _shown(self) -> pd.DataFrame:
        return pd.DataFrame(self).map(lambda cell: "<Fit>" if isinstance(cell, Fit) else cell)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> Any:
        return self._shown()._repr_html_()


def compare(data: Any, **options: Any) -> pd.DataFrame:
    """Fit several processes to the same data, and rank them by their AIC.

    The processes are Brownian motion (`bm`), `fbm`, Ornstein–Uhlenbeck with H = ½ (`ou`) and with
    any H (`fou`), and `tempered` fBm. With `increments=True` they are `bm`, `fbm` and `arfima`.

    The data cannot tell apart models whose AIC differ by less than about 2. The best may still be
    wrong, so read its `p_value` too.

    Parameters
    ----------
    data
        As for `fit`.
    **options
        Those of `fit`, but for `process`, `each` and `populations`. `fixed` may hold anything but
        H, and applies to the processes that have the parameter.

    Returns
    -------
    pandas.DataFrame
        A row for each process, best first, with its `aic`, its `p_value` and its `fit`.

    Examples
    --------
    >>> import dfbm
    >>> process = dfbm.processes.OrnsteinUhlenbeck(theta=0.1)
    >>> paths = dfbm.Ensemble(0.5, 1, steps=500, horizon=500, process=process, seed=1).to_numpy()
    >>> dfbm.compare(paths).index[0]
    'ou'
    """
    if "process" in options:
        raise TypeError("compare chooses the processes itself: for another, use fit(...).aic")
    arguments = arguments_of_fit("compare", data, options)
    asked = FitOptions.from_arguments(arguments | {"fixed": None})
    if asked.is_one_pass:
        other = "each" if asked.each else "populations"
        raise conflict("compare", other, "compare one path at a time, or all of them pooled")
    models = _compared_models(arguments)

    fit_data = open_data(data, reading_of(arguments), models[FBM.name])
    if len(fit_data.sources) > 1:
        raise ValueError("compare takes one set of paths, but these have several H: select one")
    times = fit_data.time_axis.times
    rows = {}
    for name, model in models.items():
        if model.family.initial.whole_times and first_fraction(times - times[0]) is not None:
            continue
        result = Fit(FitSummary.from_data(fit_data.with_options(model), arguments["progress"]))
        rows[name] = {"aic": result.aic, "p_value": result.p_value, "fit": result}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic", kind="stable")
    best = summary_of(table["fit"].iloc[0])
    if Arfima.name in rows:
        best.hints.extend(short_memory_notes(best.data.sources[0], table["aic"].iloc[0]))
    for warning in best.warnings:
        warnings.warn(warning, stacklevel=2)
    return _Comparison(table.rename_axis("process"))


def _compared_models(arguments: Mapping[str, Any]) -> dict[str, FitOptions]:
    """Return the options of each row of `compare`, from the arguments of `fit`."""
    fixed = as_mapping(arguments["fixed"])
    if "hurst" in fixed:
        raise conflict(
            "compare", "a fixed hurst", "its rows bm and ou hold H, and the others fit it"
        )
    rows = _ROWS_FOR_INCREMENTS if arguments["increments"] else _ROWS_FOR_PATHS
    families = {name: family_of(process) for name, process, _ in rows}
    of_some = {parameter for family in families.values() for parameter in family.limits}
    models = {}
    for name, process, held in rows:
        family = families[name]
        if arguments["exposure"] and family.initial.whole_times:
            continue
        own = {
            key: value for key, value in fixed.items() if key in family.limits or key not in of_some
        }
        models[name] = FitOptions.from_arguments(
            {**arguments, "process": process, "fixed": own | held}
        )
    return models


def arguments_of_fit(caller: str, data: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return all the arguments of `fit`, from those that another function was given."""
    try:
        call = inspect.signature(fit).bind(data, **options)
    except TypeError as error:
        raise TypeError(f"{caller}() {error}") from None
    call.apply_defaults()
    return dict(call.arguments)


def reading_of(arguments: Mapping[str, Any]) -> Reading:
    """Return those arguments of `fit` that say how to read the data."""
    return cast(Reading, {name: arguments[name] for name in Reading.__annotations__})
