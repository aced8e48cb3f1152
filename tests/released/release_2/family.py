"""Every member of the family: its samples and labels, and what is computed from them."""

import itertools
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import dfbm
from tests.released.release_2.inputs import MEMBERS, Subfractional, member, normals
from tests.released.release_2.survey import lasting, refusal

_UNEVEN = [0, 0.003, 0.2, 0.25, 0.7, 1.0]
_PROPERTIES = (
    "along components correlation coupling dtype given horizon hurst method order route samples "
    "seed steps times"
)
_OPTIONS = {
    "uneven": {"times": _UNEVEN},
    "long": {"steps": 140, "horizon": 2.0},
    "causal": {"route": "causal"},
    "float32": {"dtype": "float32"},
    "components": {"components": 2},
    "correlation": {"components": 2, "correlation": 0.3},
    "liouville": {"process": "liouville"},
    "ou": {"process": "ou:theta=1"},
    "antithetic": {"noise": "antithetic"},
    "sobol": {"noise": "sobol", "order": 4},
    "own noise": {"noise": normals(3, 4), "order": 4},
    "path coupling": {"coupling": "path", "order": 4},
    "noise coupling": {"coupling": "noise", "order": 4},
    "brownian": {"brownian": True},
    "strong": {"method": "strong", "order": 4},
    "given": {"given": ([0.5], [1.0])},
    "given with errors": {"given": ([0.5], [1.0], 0.2)},
}


def described(name):
    """The Dataset with all its labels, the properties, and the plan."""
    ensemble = member(name, 3)
    properties = {key: getattr(ensemble, key) for key in _PROPERTIES.split()}
    if isinstance(ensemble.hurst, dfbm.Uniform):
        properties["hurst"] = [ensemble.hurst.low, ensemble.hurst.high]
    plan = ensemble.plan().to_dict()
    return {
        "properties": properties,
        "process": ensemble.process if isinstance(ensemble.process, str) else "an object",
        "plan": {key: plan[key] for key in ("variables", "bytes", "chunk", "chunks", "bias")},
        "dataset": ensemble.to_xarray(),
    }


def combined(name):
    """With each further option: the error, or the defaults that are chosen and the paths."""
    outcomes = {}
    for label, options in _OPTIONS.items():
        outcome = refusal(member, name, 3, **options)
        if outcome == "accepted":
            ensemble = member(name, 3, **options)
            chosen = f"{ensemble.route}, order {ensemble.order}, {ensemble.coupling}"
            outcome = [chosen, ensemble.to_numpy()]
        outcomes[label] = outcome
    return outcomes


def derived(name):
    paths = member(name, 3).to_xarray().paths.compute()
    own = {"process": Subfractional()} if name == "own" else {}
    calls = {
        "increments": partial(dfbm.derived.increments, paths),
        "bridge": partial(dfbm.derived.bridge, paths, end=0.5, **own),
        "geometric": partial(dfbm.derived.geometric, paths, sigma=0.4, mu=0.1, start=2, **own),
        "ornstein_uhlenbeck": partial(
            dfbm.derived.ornstein_uhlenbeck, paths, theta=2, sigma=0.5, mean=1, start=-1
        ),
        "evaluate": lambda: dfbm.evaluate(member(name, 3).to_xarray(), [0.3, 0.5]),
    }
    outcomes = {}
    for label, call in calls.items():
        outcome = refusal(call)
        outcomes[label] = _without_coordinates(call()) if outcome == "accepted" else outcome
    return outcomes


def _without_coordinates(array):
    return {
        "name": array.name,
        "dims": " ".join(array.dims),
        "coordinates": " ".join(sorted(array.coords)),
        "values": array.values,
        "attrs": lasting(array.attrs),
    }


def chained():
    paths = member("fbm", 3).to_xarray().paths
    bridge = dfbm.derived.bridge(paths)
    return {
        "geometric bridge": dfbm.derived.geometric(bridge, sigma=0.5),
        "pinned twice": dfbm.derived.bridge(bridge.sel(t=slice(0, 0.5)), end=1.0),
        "bridge of increments": refusal(dfbm.derived.bridge, dfbm.derived.increments(paths)),
        "bare": dfbm.derived.bridge([0.0, 0.4, -0.2], hurst=0.7, times=[0, 0.3, 1]),
    }


def _functional(chunk):
    return chunk.paths.max("t")


def expectation(name, **options):
    return dfbm.expectation(member(name, 64, **options), _functional)


def expectation_to_a_tolerance():
    return dfbm.expectation(member("fbm", 10**6), _functional, tolerance=0.05)


def covariances():
    s, t = np.array([[0.0], [0.3], [2.0]]), np.array([0.3, 1.0, 5.0])
    processes = {
        "fbm": dfbm,
        "ou": dfbm.processes.OrnsteinUhlenbeck(2),
        "tempered": dfbm.processes.Tempered(2),
    }
    return {
        f"{name} {hurst}": processes[name].covariance(hurst, s, t)
        for name, hurst in itertools.product(processes, (0.1, 0.5, 0.9))
    }


def drawn(name, panels):
    """The points of the first curve in each panel of `plot.paths`."""
    axes = Figure().subplots(1, panels, squeeze=False)[0]
    returned = dfbm.plot.paths(member(name, 3), 2, ax=axes)
    return {"shape": returned.shape, "curves": [ax.lines[0].get_xydata() for ax in axes]}


CASES = {
    **{f"{name}, described": partial(described, name) for name in MEMBERS},
    **{f"{name}, combined": partial(combined, name) for name in list(MEMBERS)[4:]},
    **{f"{name}, derived": partial(derived, name) for name in MEMBERS},
    **{
        f"{name}, expectation": partial(expectation, name)
        for name in ("uniform", "ramp", "joint", "ou", "own", "noisy")
    },
    "antithetic, expectation": partial(expectation, "given", noise="antithetic"),
    "sobol, expectation": partial(expectation, "tempered", noise="sobol", order=4),
    "expectation to a tolerance": expectation_to_a_tolerance,
    "chained": chained,
    "covariances": covariances,
    "curves": partial(drawn, "fbm", 2),
    "tracks": partial(drawn, "joint", 1),
}
