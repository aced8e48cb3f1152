"""What the contract runs on: every row of dfbm's own tables, and every member of the family.

A new process needs its law in `laws.py`, a new route a line of ROADS, and a new way to combine
laws a line of FAMILY.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import dfbm
from dfbm.laws.process import Embeddable, Volterra
from dfbm.laws.registry import PROCESSES
from dfbm.sampling.noise import NOISES
from dfbm.sampling.routes import ROUTES
from tests.contract.toys import TOYS
from tests.family.members import subfractional

WITHOUT_PARAMETERS = PROCESSES | TOYS
OU = dfbm.processes.OrnsteinUhlenbeck(3)
TEMPERED = dfbm.processes.Tempered(2)
ARFIMA = dfbm.processes.Arfima(ar=(0.5, -0.2), ma=(0.3,))
EVERY_PROCESS = WITHOUT_PARAMETERS | {process.name: process for process in (OU, TEMPERED, ARFIMA)}
SEEDED = [name for name, kind in NOISES.items() if kind.seeded]


@dataclass(frozen=True)
class Case:
    """A kind of ensemble, which the tests make at several H and sizes."""

    route: str
    options: dict
    # If H varies: what makes the argument `hurst` from its two ends and the number of samples.
    varying: Callable | None = None
    costly: bool = False  # each sample needs a set-up of its own

    def ensemble(self, hurst, samples, **changes):
        """If H varies, it runs from the first of `hurst` to the other side of ½."""
        if self.varying:
            first = float(np.ravel(hurst)[0])
            hurst = self.varying(first, 0.7 - 0.4 * first, samples)
        options = {"seed": 11} | self.options | changes
        factor = options.pop("refine", None)
        ensemble = dfbm.Ensemble(hurst, samples, **options)
        return ensemble.refine(factor) if factor else ensemble

    @property
    def noise(self):
        return NOISES[self.options.get("noise", "random")]


# By route: the processes that it is for, and options that lead to it.
ROADS = {
    "fft": [
        (Embeddable, {"steps": 300}),
        (Embeddable, {"steps": 300, "order": 0}),
        (Embeddable, {"steps": 300, "coupling": "path"}),
    ],
    "dense": [
        (object, {"steps": 16}),
        (object, {"times": [0, 0.01, 0.4, 0.45, 1]}),
        (Volterra, {"steps": 12, "brownian": True}),
        (object, {"steps": 20, "coupling": "path"}),
    ],
    "causal": [
        (Volterra, {"steps": 59, "route": "causal"}),
        (Volterra, {"times": np.linspace(0, 1, 53) ** 2, "order": 0, "route": "causal"}),
        (Volterra, {"steps": 59, "route": "causal", "brownian": True}),
        (Volterra, {"steps": 59, "route": "causal", "brownian": True, "order": 0}),
        (Volterra, {"steps": 59, "route": "causal", "coupling": "path"}),
    ],
    "refined": [(object, {"steps": 8, "refine": 3})],
    "series": [
        (Volterra, {"steps": 50, "method": "weak"}),
        (Volterra, {"steps": 20, "method": "strong"}),
        (Volterra, {"steps": 200, "method": "strong", "brownian": True}),
    ],
}


def _roads():
    """Each process on each road, and each kind of noise on each route."""
    for route in ROUTES:
        for kind, options in ROADS[route]:
            for name, process in WITHOUT_PARAMETERS.items():
                if isinstance(process, kind):
                    yield route, {"process": name, "noise": SEEDED[0], **options}
        for noise in SEEDED[1:]:
            yield route, {"process": "fbm", "noise": noise, **ROADS[route][0][1]}


def _title(route, options):
    words = (key if key in ("times", "brownian") else value for key, value in options.items())
    words = (word for word in words if word != route)
    return " ".join(map(str, [route, *words]))


def _uniform(first, last, samples):
    return dfbm.Uniform(*sorted((first, last)))


def _listed(first, last, samples):
    """All differ, and a longer list continues a shorter one."""
    return first + (last - first) * (np.arange(samples) * 2**0.5 % 1)


def _three(first, last, samples):
    return np.resize(np.linspace(first, last, 3), samples)


def _ramp(first, last, samples):
    return lambda t: first + (last - first) * 2 * t / (1 + 2 * t)


def _pair(first, last, samples):
    return [first, last]


def _triple(first, last, samples):
    return [first, last, first]


_RHO = [[1, 0.4], [0.4, 1]]
_JOINT = {"along": "component", "correlation": _RHO}
_DRIVEN = {"along": "component", "process": "liouville", "brownian": True}
# One time is among the run's, one between them, and one beyond. The values are far from 0.
_TIMES = np.array([0.25, 0.4, 1.5])
_VALUES = np.array([30.5, 30, 31])
_GIVEN = _TIMES, _VALUES
_OPPOSITE = _TIMES, [_VALUES, -_VALUES]

# Each is drawn on both of GRIDS.
FAMILY = {
    "uniform": Case("fft", {}, _uniform),
    "listed": Case("fft", {"along": "sample"}, _listed),
    "tracks": Case("fft", {"correlation": _RHO}, _uniform),
    "along t": Case("dense", {"along": "t"}, _ramp),
    "independent components": Case("dense", {"components": 2}),
    "correlated components": Case("dense", {"correlation": _RHO}),
    "an H each": Case("dense", {"along": "component"}, _triple),
    "an H each, correlated": Case("dense", _JOINT, _pair),
    "liouville, an H each, with drivers": Case("causal", _JOINT | _DRIVEN, _pair),
    "ou": Case("dense", {"process": OU}),
    "tempered": Case("dense", {"process": TEMPERED}),
    "a user's": Case("dense", {"process": subfractional()}),
    "given": Case("causal", {"given": _GIVEN}),
    "given with errors": Case("causal", {"given": (*_GIVEN, 0.3)}),
    "given, correlated": Case("causal", {"given": _OPPOSITE, "correlation": _RHO}),
    "given, an H each": Case("causal", {"given": _OPPOSITE, "along": "component"}, _pair),
}
GRIDS = {"even": {"steps": 8}, "uneven": {"times": np.array([1, 3, 16, 17, 30, 47, 70]) / 64}}

_LONG = {"steps": 64, "route": "causal"}
_EVEN = GRIDS["even"]
# Further combinations, each on one grid.
_COMBINED = {
    "three H, ou": Case("dense", {"along": "sample", "process": OU, **_EVEN}, _three),
    "along t, long": Case("causal", {"along": "t", **_LONG}, _ramp),
    "along t, sobol": Case("dense", {"along": "t", "noise": "sobol", **_EVEN}, _ramp),
    "an H each, correlated, long": Case("causal", _JOINT | _LONG, _pair),
    "liouville, an H each": Case("dense", {"process": "liouville", **_JOINT, **_EVEN}, _pair),
    "liouville, independent, with drivers": Case("causal", _DRIVEN | _EVEN, _triple),
    "liouville, with drivers, refined": Case(
        "refined", {"steps": 4, "refine": 2, "noise": "antithetic", **_JOINT, **_DRIVEN}, _pair
    ),
    "a user's, long": Case("causal", {"process": subfractional(), **_LONG}),
    "given along t": Case("causal", {"given": (0.25, 1), "along": "t", **_EVEN}, _ramp),
    "given, ou, sobol": Case("causal", {"given": _GIVEN, "process": OU, "noise": "sobol", **_EVEN}),
    "given, antithetic": Case(
        "causal", {"given": _GIVEN, "noise": "antithetic", "dtype": "float32", "steps": 16}
    ),
    # It has only whole times, and so not those of GRIDS.
    "arfima": Case("dense", {"process": ARFIMA, "steps": 16}),
    "three H, arfima, gaps": Case(
        "dense", {"along": "sample", "process": ARFIMA, "times": [1, 3, 16, 17, 30]}, _three
    ),
    "given, arfima, correlated": Case(
        "causal",
        {"given": ([2, 12], [3, -3]), "process": ARFIMA, "correlation": _RHO, **_EVEN},
    ),
}


def _family():
    for name, case in FAMILY.items():
        yield f"{name}, even", replace(case, options=case.options | GRIDS["even"])
        uneven = replace(case, options=case.options | GRIDS["uneven"])
        if case.route == "fft":  # on other times, each H needs a factor of its own
            uneven = replace(uneven, route="dense", costly=True)
        yield f"{name}, uneven", uneven


CASES = {_title(route, options): Case(route, options) for route, options in _roads()}
CASES |= dict(_family()) | _COMBINED
