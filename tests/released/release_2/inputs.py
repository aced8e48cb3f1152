"""What the cases hand to dfbm. None of it is drawn by dfbm."""

import numpy as np

import dfbm


def normals(*shape, seed=1):
    """NumPy promises the stream of `RandomState`, and not that of its newer generators."""
    return np.random.RandomState(seed).standard_normal(shape)


def fbm(hurst, samples, times, seed=1):
    """Paths at positive times, by the Cholesky factor of their covariance."""
    t = np.asarray(times, float)
    s = t[:, None]
    covariance = (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2
    return normals(samples, len(t), seed=seed) @ np.linalg.cholesky(covariance).T


def with_gaps(paths):
    """The same paths without about a seventh of their values, though none lacks its first."""
    missing = normals(*paths.shape, seed=2) > 1.07
    missing[..., 0] = False
    return np.where(missing, np.nan, paths)


class Subfractional(dfbm.Process):
    def covariance(self, hurst, s, t):
        p = 2 * hurst
        return s**p + t**p - ((s + t) ** p + abs(t - s) ** p) / 2


def member(name, samples, **options):
    """An ensemble of `MEMBERS`, by default of 8 even steps."""
    options = {"seed": 2026} | MEMBERS[name] | options
    if "times" not in options:
        options.setdefault("steps", 8)
    if name == "listed":
        options["hurst"] = np.resize(options["hurst"], samples)
    return dfbm.Ensemble(samples=samples, **options)


_OBSERVED = [0.25, 0.6, 1.0], [0.8, -0.3, 0.1]
MEMBERS = {
    "fbm": {"hurst": [0.3, 0.7], "order": 4},
    "liouville": {"hurst": 0.3, "process": "liouville", "order": 4, "brownian": True},
    "strong": {"hurst": 0.7, "method": "strong", "order": 6},
    "weak": {"hurst": 0.3, "method": "weak", "order": 6, "components": 2},
    "uniform": {"hurst": dfbm.Uniform(0.2, 0.8)},
    "listed": {"hurst": [0.2, 0.5, 0.8], "along": "sample"},
    "ramp": {"hurst": lambda t: 0.2 + 0.5 * t, "along": "t"},
    "independent": {"hurst": 0.3, "components": 2, "order": 4},
    "correlated": {"hurst": [0.3, 0.7], "correlation": [[1, -0.4], [-0.4, 1]], "order": 4},
    "each": {"hurst": [0.3, 0.7], "along": "component"},
    "joint": {"hurst": [0.3, 0.7], "along": "component", "correlation": 0.4},
    "ou": {"hurst": 0.3, "process": dfbm.processes.OrnsteinUhlenbeck(2)},
    "tempered": {"hurst": 0.7, "process": "tempered:rate=2"},
    "own": {"hurst": 0.3, "process": Subfractional()},
    "given": {"hurst": 0.3, "given": _OBSERVED},
    "noisy": {"hurst": [0.3, 0.7], "given": (*_OBSERVED, [0.1, 0.2, 0])},
}
