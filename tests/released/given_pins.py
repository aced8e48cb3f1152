"""Conditioned runs, whose samples are pinned. `python given_pins.py` prints them."""

import json

import numpy as np

import dfbm

_TIMES = np.arange(1, 40) ** 1.5 / 200
CASES = {
    "exact": {"given": (_TIMES, np.sin(3 * _TIMES))},
    "noisy": {"given": (_TIMES, np.sin(3 * _TIMES), 0.1), "components": 2},
    "past": {"given": ([1 / 300, 2 / 300], [0.1, 0.2]), "noise": "sobol"},
    "ou": {"given": (0.5, 1), "process": "ou:theta=2", "noise": "antithetic"},
}


def values(case):
    ensemble = dfbm.Ensemble([0.3, 0.8], 6, steps=300, seed=2026, **CASES[case])
    return ensemble.to_numpy(5, 6)[..., [3, -1]].ravel().round(9).tolist()


def stored():
    return dfbm.Ensemble(0.3, 6, steps=8, seed=2026, given=([0.3, 1], [1, -1], [0.1, 0]))


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps(case)}: {values(case)}" for case in CASES) + "\n}")
