"""`fit` with its forecasts, and `estimate_hurst`."""

import json
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import dfbm
from tests.released.release_2.inputs import fbm, member, normals, with_gaps
from tests.released.release_2.survey import refusal

TOLERANCE = 2e-4  # each estimate ends a search, whose last steps may differ between processors

_EVEN = np.arange(1.0, 61)
_UNEVEN = _EVEN + 0.4 * np.sin(_EVEN**2)
_LONG = np.arange(1.0, 401)
_PATH = 5 + 0.02 * _EVEN + 2 * fbm(0.3, 1, _EVEN)[0]
_PATHS = fbm(0.7, 3, _EVEN)
_NOISY = fbm(0.7, 6, _EVEN) + 0.5 * normals(6, 60, seed=3)
_AVERAGED = fbm(0.3, 2, np.arange(1, 241) / 4).reshape(2, 60, 4).mean(axis=2)
_DAYS = pd.date_range("2024-01-01", periods=60)
_AHEAD = [20.5, 61, 70]

# name: the data, the options of `fit`, and the times of a forecast
_FITS = {
    "one path": (_PATH, {}, _AHEAD),
    "long path": (fbm(0.8, 1, _LONG)[0], {}, [410]),
    "long and uneven": (fbm(0.2, 1, _LONG**1.5)[0], {"times": _LONG**1.5}, [100.5, 8100]),
    "no drift": (_PATH, {"drift": False}, _AHEAD),
    "horizon": (_PATH, {"horizon": 2.0}, [2.5]),
    "log": (np.exp(_PATH / 10), {"log": True}, _AHEAD),
    "increments": (np.diff(_PATH), {"increments": True}, [60, 61, 65]),
    "increments with gaps": (with_gaps(np.diff(_PATH)), {"increments": True}, [61]),
    "uneven": (fbm(0.4, 2, _UNEVEN), {"times": _UNEVEN}, _AHEAD),
    "several": (_PATHS, {}, [61, 70]),
    "transposed": (_PATHS.T, {"transpose": True}, None),
    "each": (_PATHS, {"each": True}, [61, 70]),
    "gaps": (with_gaps(_PATHS), {}, [20.5, 61]),
    "each with gaps": (with_gaps(_PATHS), {"each": True, "drift": False}, None),
    "unequal lengths": ([_PATHS[0], _PATHS[1, :30], _PATHS[2, :2]], {}, None),
    "own times": ([_PATHS[0], _PATH[:40]], {"times": [_EVEN, _UNEVEN[:40]]}, [61]),
    "left out": (np.vstack([_PATHS, -_PATHS[:1], np.ones((1, 60))]), {}, None),
    "noise": (_NOISY, {"noise": True}, [61]),
    "noise with gaps": (with_gaps(_NOISY)[:3], {"noise": True}, [20.5]),
    "exposure": (_AVERAGED, {"exposure": 1.0}, [61, 70]),
    "exposure and noise": (_NOISY[:3], {"exposure": 0.5, "noise": True}, [61]),
    "dates": (pd.Series(_PATH, _DAYS), {}, ["2024-03-05", "2024-04-01"]),
    "named columns": (pd.DataFrame(_PATHS.T, _DAYS, ["a", "b", "c"]), {"each": True}, [65]),
    "several H": (
        xr.DataArray([_PATHS, fbm(0.2, 3, _EVEN)], {"H": [0.7, 0.2]}, ("H", "sample", "t")),
        {},
        [61],
    ),
}


def numbers(fit):
    names = ("hurst", "stderr", "interval", "sigma", "drift", "noise")
    summary = json.loads(fit.to_json())
    return {
        **{name: getattr(fit, name) for name in names},
        "summary": {key: summary[key] for key in (*names, "labels", "paths", "steps")},
        "left out": sum(summary["left_out"].values()),
        "keys": dict.fromkeys(summary, True),
    }


def fitted(name):
    data, options, times = _FITS[name]
    fit = dfbm.fit(data, **options)
    if times is None:
        return numbers(fit)
    samples = fit.sample(times, 2, seed=1)
    forecasts = {"predict": fit.predict(times), "sample": [samples.dims, samples.values]}
    return numbers(fit) | forecasts


def one_of_several():
    fit = dfbm.fit(_PATHS)
    samples = fit.sample([61, 62], 400, seed=1, path=1)
    return {
        "predict": fit.predict([61, 62], path=1),
        "sample": [samples.name, samples.dims, samples.values],
        "verified": dfbm.verify(samples).outcome,
    }


def refused():
    return {
        "too short": refusal(dfbm.fit, _PATH[:4]),
        "constant": refusal(dfbm.fit, np.ones(30)),
        "one time twice": refusal(dfbm.fit, _PATH, times=_EVEN // 2),
        "log of a negative": refusal(dfbm.fit, -_PATH, log=True),
        "negative exposure": refusal(dfbm.fit, _PATH, exposure=-1),
        "estimate of too few": refusal(dfbm.estimate_hurst, _PATH[:3]),
        "estimate of infinity": refusal(dfbm.estimate_hurst, np.append(_PATH, np.inf)),
        "estimate of a varying H": refusal(dfbm.estimate_hurst, member("ramp", 10)),
    }


def estimated(data, **options):
    return dfbm.estimate_hurst(data, **options)._asdict()


def estimated_member(name):
    return estimated(member(name, 20, steps=32))


CASES = {
    **{f"fit, {name}": partial(fitted, name) for name in _FITS},
    "fit, an ensemble": lambda: numbers(dfbm.fit(member("independent", 3, steps=32))),
    "fit, one of several": one_of_several,
    "refused": refused,
    "estimate, one path": partial(estimated, _PATH),
    "estimate, several": partial(estimated, _PATHS),
    "estimate, uneven": partial(estimated, fbm(0.4, 5, _UNEVEN), times=_UNEVEN),
    "estimate, increments": partial(estimated, np.diff(_PATHS).T, increments=True, transpose=True),
    "estimate, gaps": partial(estimated, with_gaps(_PATHS)),
    "estimate, unequal lengths": partial(estimated, [_PATHS[0], _PATHS[1, :30]]),
    "estimate, dates": partial(estimated, pd.Series(_PATH, pd.bdate_range("2024", periods=60))),
    **{
        f"estimate, {name}": partial(estimated_member, name)
        for name in ("fbm", "liouville", "correlated", "each", "ou")
    },
}
