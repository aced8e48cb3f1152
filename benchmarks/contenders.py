"""Each sampler as a function of (steps, paths), set-up included, used as its docs suggest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from fbm import FBM
from stochastic.processes.continuous import FractionalBrownianMotion
from stochastic_rs import PyFbm

import dfbm

HURST = 0.3


def ensemble(steps: int, paths: int, **options: Any) -> dfbm.Ensemble:
    return dfbm.Ensemble(HURST, paths, steps=steps, seed=1, **options)


def _dfbm(steps: int, paths: int, **options: Any) -> Any:
    return ensemble(steps, paths, **options).to_numpy()


def _stochastic_rs(steps: int, paths: int) -> Any:
    sampler = PyFbm(HURST, steps + 1, 1.0, seed=1)
    return sampler.sample_par(paths) if paths > 1 else sampler.sample()


def _one_by_one(draw: Callable[[], Any], steps: int, paths: int) -> Any:
    out = np.empty((paths, steps + 1))
    for row in out:
        row[:] = draw()
    return out


def _stochastic(steps: int, paths: int) -> Any:
    process = FractionalBrownianMotion(HURST, rng=np.random.default_rng(1))
    return _one_by_one(partial(process.sample, steps), steps, paths)


def _fbm(steps: int, paths: int) -> Any:
    np.random.seed(1)  # noqa: NPY002  (it draws from the global generator)
    return _one_by_one(FBM(steps, HURST).fbm, steps, paths)


def _davies_harte(steps: int, paths: int) -> Any:
    """Circulant embedding with real FFTs, in batches that fit the cache."""
    powers = np.abs(np.arange(-1.0, steps + 2)) ** (2 * HURST)
    lags = np.diff(powers, 2) / 2
    spectrum = np.fft.rfft(np.concatenate([lags, lags[-2:0:-1]])).real
    scale = np.sqrt(spectrum * steps) * steps**-HURST
    scale[[0, -1]] *= np.sqrt(2)
    rng = np.random.default_rng(1)
    out = np.zeros((paths, steps + 1))
    batch = max(1, 2**15 // steps)
    for start in range(0, paths, batch):
        rows = out[start : start + batch, 1:]
        normals = rng.standard_normal((len(rows), 2 * steps + 2)).view(np.complex128)
        np.cumsum(np.fft.irfft(normals * scale)[:, :steps], axis=1, out=rows)
    return out


OURS = {
    "dfbm exact, order 0": {"order": 0},
    "dfbm exact, order 64": {"order": 64},
    "dfbm strong, order 64": {"method": "strong"},
}
CONTENDERS: dict[str, Callable[[int, int], Any]] = {
    **{name: partial(_dfbm, **options) for name, options in OURS.items()},
    "stochastic-rs": _stochastic_rs,
    "NumPy Davies–Harte": _davies_harte,
    "stochastic": _stochastic,
    "fbm": _fbm,
}
