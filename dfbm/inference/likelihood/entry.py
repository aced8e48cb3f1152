"""`fit`: check the arguments, open the data, and search."""

import warnings
from typing import Any

from dfbm.files.hints import Reading
from dfbm.inference.likelihood.advice import misreadings, rounding_notes
from dfbm.inference.likelihood.estimation import one_by_one, together
from dfbm.inference.likelihood.intake import Options, take
from dfbm.inference.likelihood.result import Fit
from dfbm.inference.likelihood.summary import Account
from dfbm.kernels.blas import one_blas_thread
from dfbm.model.arguments import check_finite, check_flag


def fit(
    data: Any,
    *,
    times: Any = None,
    increments: bool = False,
    drift: bool = True,
    noise: bool = False,
    exposure: float = 0.0,
    each: bool = False,
    log: bool = False,
    horizon: float | None = None,
    transpose: bool = False,
    variable: str | None = None,
    path_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit fBm by its exact likelihood, on any times, and test whether it describes the data.

    The model of a path is start + drift · t + sigma · B_H(t). Paths share H, sigma and the noise;
    each has its own start and drift. Coordinates such as x and y count as separate paths.

    Parameters
    ----------
    data : array, list, pandas or xarray object, file, store or Ensemble
        One path or many. They may have gaps (NaN), unequal lengths and their own times.
    times : array_like, optional
        Numbers or dates, or a list of them for each path. Unset: those in the data, or else a
        step is 1. Dates count in days.
    increments : bool
        Each value is the change over one step.
    drift : bool
        Fit a drift. Without one the estimate of a large H is more precise.
    noise : bool
        Fit independent errors of measurement on the path's values.
    exposure : float
        Each value is the path's mean over a window of this length, in the unit of the times.
    each : bool
        Fit every path alone.
    log : bool
        The logarithm of the values is the path, as for prices.
    horizon : float, optional
        Scale the times so that this much passes from the first to the last.
    transpose, variable, path_column, time_column, date_format, progress : optional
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
        If the H of the paths together is at the edge of (0, 1).

    Examples
    --------
    >>> import dfbm
    >>> path = dfbm.Ensemble(0.3, 1, steps=4096, seed=1).to_numpy()[0]
    >>> found = dfbm.fit(path)
    >>> found.interval[0] < 0.3 < found.interval[1], found.p_value > 0.01
    (True, True)
    """
    flags = {"drift": drift, "noise": noise, "each": each, "log": log, "increments": increments}
    flags = {name: check_flag(name, value) for name, value in flags.items()}
    options = Options(exposure=check_finite("exposure", exposure, 0), **flags)
    if log and increments:
        raise ValueError("log does not go with increments: take the logarithm of the values first")
    reading = Reading(
        times=times, horizon=horizon, increments=increments, transpose=transpose, variable=variable
    )
    reading |= Reading(path_column=path_column, time_column=time_column, date_format=date_format)
    intake, search = take(data, reading, options), one_by_one if each else together
    outcomes, hints = [], []
    for supply in intake.supplies:
        with one_blas_thread():
            outcomes.append(search(supply, noise, progress))
        supply.release()
        hints += misreadings(outcomes[-1], supply, options)
        hints += rounding_notes(outcomes[-1], supply, options)
    account = Account(intake, options, outcomes, hints)
    for note in () if each else account.edges:
        warnings.warn(note, stacklevel=2)
    return Fit(account)
