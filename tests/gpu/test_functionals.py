"""The built-in functionals and pathwise ones give the CPU's values on a GPU."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from dfbm import functionals as F

pytestmark = pytest.mark.usefixtures("gpu")

BUILT_INS = [
    F.maximum(),
    F.minimum(),
    F.argmax(),
    F.integral(),
    F.first_passage([0, 0.5, -0.3, 9]),
    F.crosses(0.5),
    F.occupation([0, 0.4]),
    F.msd([1, 7, 70]),
]
ENSEMBLES = {
    "several H": ([0.2, 0.7], {"steps": 70}),
    "float32": (0.3, {"steps": 200, "order": 0, "dtype": "float32", "noise": "antithetic"}),
    "a start before the first time": (
        0.3,
        {"times": np.arange(2, 80) / 40, "given": ([0.01], [[0.6], [0.1]]), "components": 2},
    ),
}


def assert_same(mapped, tolerance=1e-11):
    on_gpu = mapped.to_device(1).get()
    on_cpu = mapped.to_numpy(1)
    assert (on_gpu.shape, on_gpu.dtype) == (on_cpu.shape, on_cpu.dtype)
    assert_allclose(on_gpu.astype(float), on_cpu.astype(float), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("functional", BUILT_INS, ids=lambda functional: functional.name)
@pytest.mark.parametrize("name", ENSEMBLES)
def test_built_in(name, functional):
    hurst, options = ENSEMBLES[name]
    ensemble = dfbm.Ensemble(hurst, 12, seed=1, **options)
    assert_same(ensemble.map(functional), 3e-7 if name == "float32" else 1e-11)


class Drawdown(NamedTuple):
    depth: float
    time: float


def drawdown(t, path):
    peak = depth = time = 0.0
    for j in range(len(path)):
        peak = max(peak, path[j])
        if peak - path[j] > depth:
            depth = peak - path[j]
            time = t[j]
    return Drawdown(depth, time)


def payoff(price, strike):
    return max(price - strike, 0.0)


def asian(t, path, hurst, strike=1.0):
    return payoff(np.exp(path - 0.5 * t ** (2 * hurst)).mean(), strike)


def rough_price(t, path, brownian):
    log_price = 0.0
    for j in range(len(t) - 1):
        variance = 0.04 * np.exp(path[j])
        step = brownian[j + 1] - brownian[j]
        log_price += np.sqrt(variance) * step - variance * (t[j + 1] - t[j]) / 2
    return math.exp(log_price)


def with_gap(t, path):
    if path[5] > 0:
        path[20] = np.nan
    return path


def mathematics(t, path):
    x = np.abs(path[-1])
    return (
        np.expm1(x) + np.log1p(x) + np.exp2(x) + np.power(x, 0.3) + np.log(x) + math.erf(x),
        np.sign(path[1]) + np.floor(9 * x) + np.ceil(9 * x) + np.square(x) + np.isfinite(x),
        np.fabs(path[2]) + np.trunc(9 * x) + np.rint(9 * x) + np.cbrt(x) + round(9 * x),
        np.diff(path).std() + np.cumsum(path)[7] + path[path > 0].sum() + np.median(path),
        np.argmax(path > 0.2) + np.interp(0.3, t, path) + np.maximum(path, 0).sum(),
    )


def with_nans(t, path):
    root = math.sqrt(path[-1])
    return max(root, 0.5), max(0.5, root), min(root, 0.5), min(0.5, root)


def many_arrays(t, path):
    kept = np.ones((40, len(path)))
    for j in range(200):
        short = path[: j % 30 + 1] * 2
        kept[j % 40] += np.exp(path) * short.sum()
    return kept.sum()


PATHWISE = {
    "max and min of NaN": (with_nans, {}),
    "more arrays than its first arena holds": (many_arrays, {}),
    "a named tuple": (drawdown, {}),
    "a helper, H and arrays": (functools.partial(asian, strike=0.9), {}),
    "an H for each sample": (asian, {"hurst": dfbm.Uniform(0.1, 0.9), "dtype": "float32"}),
    "the driver": (rough_price, {"hurst": 0.1, "brownian": True, "route": "causal", "order": 0}),
    "an event": (lambda t, path: path.max() > 1, {}),
    "a count": (lambda t, path: np.sum(path > 0), {}),
    "components": (lambda t, path: np.hypot(path[0], path[1]), {"components": 2}),
    "a changed path": (with_gap, {}),
    "mathematics": (mathematics, {}),
}


@pytest.mark.parametrize("name", PATHWISE)
@pytest.mark.subsample(2, rest="slow")
def test_pathwise(name):
    function, options = PATHWISE[name]
    ensemble = dfbm.Ensemble(**{"hurst": [0.2, 0.7]} | options, samples=12, steps=40, seed=1)
    mapped = ensemble.map(dfbm.pathwise(function))
    assert_same(mapped, 3e-7 if "dtype" in options else 1e-11)


def test_a_function_gets_the_room_that_it_needs_within_a_limit(simulated_gpus, monkeypatch):
    mapped = dfbm.Ensemble(0.3, 30, steps=40, seed=1).map(dfbm.pathwise(drawdown))
    monkeypatch.setattr(simulated_gpus.NumbaKernel, "least_arena_bytes", 10**6)
    assert_same(mapped)
    monkeypatch.setattr(simulated_gpus.NumbaKernel, "least_arena_bytes", 10**10)
    with pytest.raises(ValueError, match=r"drawdown .* makes over 2\.15 GB of arrays"):
        mapped.to_device()


def test_built_ins_after_a_function_that_leaves_gaps():
    gappy = dfbm.Ensemble(0.3, 30, steps=40, seed=1).map(dfbm.pathwise(with_gap))
    for functional in F.maximum(), F.argmax(), F.occupation(0), F.first_passage([-0.5, 9]):
        assert np.isnan(gappy.map(functional).to_numpy()).any()
        assert_same(gappy.map(functional))
    with pytest.raises(ValueError, match="has a gap"):
        gappy.map(F.crosses(9)).to_device()


def past_the_end(t, path):
    return path[len(path) if path[-1] > 2.5 else 0]


def refuses(t, path):
    if path[-1] > 2.5:
        raise ValueError("too high")
    return path[0]


def ragged(t, path):
    return path[: 3 if path[-1] > 2.5 else 2]


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (past_the_end, IndexError, r"out of bounds[\s\S]*return path\[len\(path\)"),
        (refuses, ValueError, "too high"),
        (ragged, ValueError, "the same number of values"),
    ],
)
def test_an_error_on_a_few_paths_is_raised_as_on_the_cpu(function, error, words):
    ensemble = dfbm.Ensemble(0.3, 500, steps=8, order=0, seed=1)
    first = int(np.argmax(ensemble.to_numpy()[:, -1] > 2.5))
    mapped = ensemble.map(dfbm.pathwise(function))
    assert_array_equal(mapped.to_device(0, first).get().ravel()[0], 0)
    with pytest.raises(error, match=words):
        mapped.to_device()
