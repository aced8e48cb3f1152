"""Runs of the family, whose samples are pinned. `python family_pins.py` prints them."""

import json

import numpy as np

import dfbm


class Subfractional(dfbm.Process):
    def covariance(self, hurst, s, t):
        p = 2 * hurst
        return s**p + t**p - ((s + t) ** p + abs(t - s) ** p) / 2


_MEMBERS = {
    "uniform": {"hurst": dfbm.Uniform(0.1, 0.9), "components": 2},
    "listed": {"hurst": np.linspace(0.1, 0.9, 6), "along": "sample"},
    "ramp": {"hurst": lambda t: 0.2 + 0.6 * t, "along": "t"},
    "components": {"hurst": [0.3, 0.7], "components": 3, "correlation": 0.4},
    "each": {"hurst": [0.3, 0.7], "along": "component"},
    "joint": {"hurst": [0.3, 0.7], "along": "component", "correlation": 0.4},
    "ou": {"hurst": 0.3, "process": "ou:theta=2"},
    "tempered": {"hurst": 0.7, "process": "tempered:rate=2", "noise": "sobol"},
    "own": {"hurst": 0.3, "process": Subfractional()},
}
_GRIDS = {"even": {"steps": 300}, "short": {"times": np.linspace(0, 1, 9) ** 2}}
CASES = {f"{m} {g}": _MEMBERS[m] | _GRIDS[g] for m in _MEMBERS for g in _GRIDS}
STORES = {
    "format-2-listed": "listed short",
    "format-2-joint": "joint short",
    "format-2-own": "own short",
}


def ensemble(case):
    return dfbm.Ensemble(samples=6, seed=2026, **CASES[case])


def values(case):
    return ensemble(case).to_numpy(5, 6)[..., [3, -1]].ravel().round(9).tolist()


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps(case)}: {values(case)}" for case in CASES) + "\n}")
