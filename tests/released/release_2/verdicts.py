"""What `verify` measures and decides. Its p-values and its advice are not pinned."""

from functools import partial

import numpy as np

import dfbm
from tests.released.release_2.inputs import MEMBERS, fbm, member, with_gaps
from tests.released.release_2.survey import refusal

_SAMPLES = 400
_DECISIVE = ("finite", "scale", "correlation", "given")
_TIMES = np.arange(1, 17) / 16
_PATHS = fbm(0.3, _SAMPLES, _TIMES)


def _checks(verdict):
    """Whether each passed. In a failure most checks fail by the way, and some only just."""
    checks = {check.name: check.passed for check in verdict.checks}
    if verdict.outcome != "failed":
        return checks
    return {name: checks[name] for name in checks if name in _DECISIVE}


def _verdict(verdict):
    return {
        "hurst": verdict.hurst,
        "component": verdict.component,
        "label": verdict.label,
        "outcome": verdict.outcome,
        "checks": _checks(verdict),
        "estimate": verdict.estimate,
        "sigma": verdict.sigma,
        "has": [each is not None for each in (verdict.bias, verdict.power, verdict.obstacle)],
    }


def judged(source, **options):
    report = dfbm.verify(source, **options)
    dataset = report.dataset
    return {
        "head": [report.outcome, bool(report), report.samples, report.against, report.alpha],
        "verdicts": [_verdict(verdict) for verdict in report.verdicts],
        "dims": {name: " ".join(each.dims) for name, each in dataset.variables.items()},
        "statistics": {name: dataset[name].values for name in dataset.variables if name != "z"},
    }


def own_data(name, **options):
    return judged(member(name, _SAMPLES, **options))


def bare_array(name, **claim):
    """A member's paths with no labels, and so with the claim as arguments."""
    return judged(member(name, _SAMPLES).to_numpy(), **claim)


def refused():
    given = MEMBERS["given"]["given"]
    return {
        "no H": refusal(dfbm.verify, _PATHS),
        "sobol": refusal(dfbm.verify, member("fbm", 64, noise="sobol")),
        "fitted sigma along sample": refusal(dfbm.verify, member("uniform", 64), sigma="fit"),
        "all times along sample": refusal(dfbm.verify, member("uniform", 64), all_times=True),
        "given with sigma": refusal(dfbm.verify, _PATHS, hurst=0.3, given=given, sigma=2),
        "some times along t": refusal(
            dfbm.verify, member("ramp", 64).to_xarray().isel(t=[0, 4, 8])
        ),
    }


CASES = {
    **{name: partial(own_data, name) for name in MEMBERS},
    "antithetic": partial(own_data, "tempered", noise="antithetic"),
    "uneven": partial(own_data, "joint", times=[0.01, 0.2, 0.21, 0.9, 1.7]),
    "long": partial(own_data, "given", steps=200),
    "strong against the process": lambda: judged(member("strong", _SAMPLES), against="process"),
    "foreign": partial(judged, _PATHS, hurst=0.3, alpha=0.01, all_times=True),
    "foreign increments": partial(judged, np.diff(_PATHS, prepend=0), hurst=0.3, increments=True),
    "scaled": partial(judged, 2.5 * _PATHS, hurst=0.3, sigma=2.5),
    "fitted scale": partial(judged, 100 + 3 * _PATHS, hurst=0.3, sigma="fit", relative=True),
    "another H": partial(judged, _PATHS, hurst=0.8),
    "gaps": partial(judged, with_gaps(_PATHS), hurst=0.3),
    "rounded": partial(judged, _PATHS.round(), hurst=0.3),
    "bare listed": partial(
        bare_array, "listed", hurst=np.resize([0.2, 0.5, 0.8], _SAMPLES), along="sample"
    ),
    "bare ramp": partial(bare_array, "ramp", **MEMBERS["ramp"]),
    "bare joint": partial(bare_array, "joint", **MEMBERS["joint"]),
    "bare ou": partial(bare_array, "ou", **MEMBERS["ou"], times=np.linspace(0, 1, 9)),
    "bare given": partial(bare_array, "given", **MEMBERS["given"]),
    "another correlation": partial(bare_array, "joint", **MEMBERS["joint"] | {"correlation": -0.4}),
    "other observations": partial(bare_array, "given", hurst=0.3, given=([0.5], [3.0])),
    "refused": refused,
}
