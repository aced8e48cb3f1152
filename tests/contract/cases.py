"""What the contract runs on. It comes from dfbm's own tables, so a new row is tested at once.

A new process needs its law in `laws.py`, and a new route a line of ROADS.
"""

import numpy as np

from dfbm.laws.process import Embeddable, Volterra
from dfbm.laws.registry import PROCESSES
from dfbm.sampling.noise import NOISES
from dfbm.sampling.routes import ROUTES
from tests.contract.toys import TOYS

EVERY_PROCESS = PROCESSES | TOYS
SEEDED = [name for name, kind in NOISES.items() if kind.seeded]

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
    "series": [
        (Volterra, {"steps": 50, "method": "weak"}),
        (Volterra, {"steps": 20, "method": "strong"}),
        (Volterra, {"steps": 200, "method": "strong", "brownian": True}),
    ],
}


def _cases():
    """Each process on each road, and each kind of noise on each route."""
    for route in ROUTES:
        for kind, options in ROADS[route]:
            for name, process in EVERY_PROCESS.items():
                if isinstance(process, kind):
                    yield route, {"process": name, "noise": SEEDED[0], **options}
        for noise in SEEDED[1:]:
            yield route, {"process": "fbm", "noise": noise, **ROADS[route][0][1]}


def _title(route, options):
    words = (key if key in ("times", "brownian") else value for key, value in options.items())
    words = (word for word in words if word != route)
    return " ".join(map(str, [route, *words]))


CASES = {_title(route, options): options for route, options in _cases()}
