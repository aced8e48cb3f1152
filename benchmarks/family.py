"""Each member of the family beside the fastest peer, or a stated baseline, on one core."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")  # before they are loaded

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from stochastic_rs import PyCfbms, PyFbm, PyFou

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race
from dfbm.laws.multifractional import Multifractional
from dfbm.processes import OrnsteinUhlenbeck, Tempered

STEPS = 1024
PATHS = 2**14
TIMES = np.linspace(0, 1, STEPS + 1)
Draw = Callable[[], object]


class Subfractional(dfbm.Process):
    def covariance(self, hurst: float, s: Any, t: Any) -> Any:
        p = 2 * hurst
        return s**p + t**p - ((s + t) ** p + abs(t - s) ** p) / 2


def ours(hurst: Any, paths: int = PATHS, **options: Any) -> Draw:
    return lambda: dfbm.Ensemble(hurst, paths, steps=STEPS, seed=1, **options).to_numpy()


def once_for_each(hursts: Any) -> object:
    out = np.empty((len(hursts), STEPS + 1))
    for seed, (row, hurst) in enumerate(zip(out, hursts.tolist(), strict=True)):
        row[:] = PyFbm(hurst, STEPS + 1, 1.0, seed=seed).sample()
    return out


def by_cholesky(covariance: Any, paths: int = PATHS) -> Draw:
    def draw() -> object:
        normals = np.random.Generator(np.random.SFC64(1)).standard_normal((paths, len(covariance)))
        return normals @ np.linalg.cholesky(covariance).T

    return draw


def pairs() -> dict[str, tuple[Draw, str, Draw]]:
    """Return for each member how dfbm draws it, the name of its baseline, and how that does."""
    t = TIMES[1:]
    half = PATHS // 2
    numpy = "Cholesky in NumPy"
    hursts = np.random.default_rng(1).uniform(0.05, 0.95, PATHS)
    ramp = 0.2 + 0.6 * t
    blocks = [[(1 if a == b else 0.5, (a + b) / 2) for b in (0.3, 0.7)] for a in (0.3, 0.7)]
    joint = np.block(
        [[rho * dfbm.covariance(h, t[:, None], t) for rho, h in row] for row in blocks]
    )
    per_hurst = "stochastic-rs, called for each H", partial(once_for_each, hursts)
    return {
        "`Uniform` H": (ours(dfbm.Uniform(0.05, 0.95)), *per_hurst),
        "a listed H for each sample": (ours(hursts, along="sample"), *per_hurst),
        "the listed H again": (ours(hursts, along="sample"), "dfbm at one H", ours(0.3, order=0)),
        "H along t": (
            ours(ramp, along="t"),
            numpy,
            by_cholesky(Multifractional(TIMES, ramp).covariance(t, t)),
        ),
        "2 independent components": (
            ours(0.3, half, components=2),
            "as many values of plain dfbm",
            ours(0.3),
        ),
        "2 correlated components": (
            ours(0.3, half, components=2, correlation=0.5),
            "stochastic-rs",
            lambda: PyCfbms(0.3, 0.5, STEPS + 1, 1.0, seed=1).sample_par(half),
        ),
        "the same with an H each": (
            ours([0.3, 0.7], half, along="component", correlation=0.5),
            numpy,
            by_cholesky(joint, half),
        ),
        "`OrnsteinUhlenbeck`": (
            ours(0.3, process=OrnsteinUhlenbeck(2)),
            "stochastic-rs, from a fixed start",
            lambda: PyFou(0.3, 2.0, 0.0, 1.0, STEPS + 1, 0.0, 1.0, seed=1).sample_par(PATHS),
        ),
        **{
            name: (
                ours(0.3, process=process),
                numpy,
                by_cholesky(process.covariance(0.3, t[:, None], t)),
            )
            for name, process in {
                "`Tempered`": Tempered(2),
                "a user's own": Subfractional(),
            }.items()
        },
    }


def main() -> None:
    rows = []
    with on_cores(1):
        for name, (mine, baseline, theirs) in pairs().items():
            times = race({"mine": mine, "theirs": theirs}, 7)
            speed = f"{times['theirs'] / times['mine']:.2f}×"
            rows.append([name, f"{1e6 * times['mine'] / PATHS:.1f} µs", baseline, speed])
    header = [f"{PATHS:,} single paths of", "for each", "beside", "speed"]
    text = table(header, rows), machine("numpy", "numba", "stochastic-rs")
    publish("reference/performance.md", "family", "\n\n".join(text))


if __name__ == "__main__":
    main()
