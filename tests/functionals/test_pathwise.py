"""`pathwise` compiles a user's function as Python would run it, and shows the line of any fault."""

import functools
import pickle
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest

import dfbm
from dfbm.functionals import compiler

ENSEMBLE = dfbm.Ensemble(0.3, 12, steps=20, seed=1)
PATHS = ENSEMBLE.to_numpy()
LEVEL = 0.2
WEIGHTS = np.ones(21)
Ends = namedtuple("Ends", "count last")


def values(function, ensemble=ENSEMBLE):
    return ensemble.map(dfbm.pathwise(function)).to_numpy()


@dfbm.pathwise
def drawdown(t, path):
    peak = worst = 0.0
    for value in path:
        peak = max(peak, value)
        worst = max(worst, peak - value)
    return worst


def test_it_gives_the_same_bits_on_the_tile_on_data_and_after_pickling():
    expected = (np.maximum.accumulate(PATHS, axis=1) - PATHS).max(axis=1)
    assert drawdown(ENSEMBLE.times, PATHS[3]) == expected[3]
    mapped = ENSEMBLE.map(drawdown)
    data = ENSEMBLE.to_xarray(5)
    for result in [
        mapped.to_numpy(),
        mapped.to_xarray(5)["value"][0],
        pickle.loads(pickle.dumps(mapped)).to_numpy(),
        drawdown(data)[0],
        drawdown(data.paths.compute().transpose())[:, 0],
    ]:
        np.testing.assert_array_equal(result, expected)
    for source in ENSEMBLE, data:
        np.testing.assert_allclose(dfbm.expectation(source, drawdown)["mean"], expected.mean())


def test_it_is_compiled_once_however_often_it_is_used():
    ENSEMBLE.map(drawdown).to_numpy()
    compilations = compiler._cached_loop.cache_info().misses
    dfbm.Ensemble([0.2, 0.6], 30, steps=7, dtype="float32").map(drawdown).to_xarray(4).compute()
    drawdown(ENSEMBLE.to_xarray(3)).compute()
    assert compiler._cached_loop.cache_info().misses == compilations


@pytest.mark.subsample(3, rest="slow")
@pytest.mark.parametrize(
    ("function", "expected", "dims"),
    [
        (lambda t, path: path[-1] > 0, PATHS[:, -1] > 0, ()),
        (lambda path: len(path), np.full(12, 21), ()),
        (lambda path, t: path * t, PATHS * ENSEMBLE.times, ("t",)),
        (lambda s, x: x[:3], PATHS[:, :3], ("output",)),
        (lambda t, path: [path[1], path[2]], PATHS[:, 1:3], ("output",)),
        (lambda t, path: Ends(1, path[-1]), np.c_[np.ones(12), PATHS[:, -1]], ("output",)),
    ],
)
def test_it_may_return_a_number_or_several(function, expected, dims):
    result = ENSEMBLE.map(dfbm.pathwise(function)).to_xarray()["paths" if "t" in dims else "value"]
    assert result.dims == ("H", "sample", *dims)
    np.testing.assert_array_equal(result[0], expected, strict=True)
    if "output" in result.coords:
        assert list(result["output"]) == ["count", "last"]


@pytest.mark.subsample(3, rest="slow")
@pytest.mark.parametrize(
    "options",
    [
        {"hurst": [0.3, 0.7]},
        {"hurst": dfbm.Uniform(0.2, 0.8), "components": 2},
        {"hurst": [0.2, 0.3, 0.4, 0.5], "along": "t"},
        {"hurst": [0.2, 0.7], "along": "component"},
    ],
)
def test_hurst_is_the_paths_own(options):
    ensemble = dfbm.Ensemble(samples=6, steps=4, seed=1, **options)
    data = ensemble.to_xarray()
    functional = dfbm.pathwise(lambda t, path, hurst: np.sum(hurst) + path.sum())
    core = [dim for dim in ("component", "t") if dim in data.dims]
    expected = data.paths.sum(core) + data["H"].sum([dim for dim in core if dim in data["H"].dims])
    np.testing.assert_allclose(ensemble.map(functional).to_xarray()["value"], expected)
    np.testing.assert_allclose(functional(data), expected)


def test_the_driver_comes_with_each_path_and_changes_to_the_arguments_reach_nothing_else():
    @dfbm.pathwise
    def careless(t, path, brownian):
        result = path[1, -1] * brownian[0, -1] + t[-1]
        t[-1] = path[1, -1] = brownian[0, -1] = 99.0
        return result

    ensemble = dfbm.Ensemble([0.5, 0.3], 6, steps=4, components=2, brownian=True, seed=1)
    data = ensemble.to_xarray().compute()
    expected = data.paths.values[..., 1, -1] * data.brownian.values[:, 0, -1] + 1
    np.testing.assert_allclose(ensemble.map(careless).to_numpy(), expected)
    np.testing.assert_allclose(careless(data), expected)
    assert data.equals(ensemble.to_xarray())
    with pytest.raises(ValueError, match="brownian=True"):
        ENSEMBLE.map(careless)


@numba.njit
def compiled_helper(x):
    return x - LEVEL


def plain_helper(x, index=-1):
    return compiled_helper(x[index]) * WEIGHTS[index]


@pytest.mark.slow
def test_a_changed_variable_is_never_stale(monkeypatch):
    shift = 1.0
    module = sys.modules[__name__]
    monkeypatch.setattr(module, "WEIGHTS", np.ones(21))
    mapped = ENSEMBLE.map(dfbm.pathwise(lambda t, path: plain_helper(path) + shift + module.LEVEL))
    lazy = mapped.to_xarray()["value"]
    np.testing.assert_allclose(mapped.to_numpy(), PATHS[:, -1] + 1)
    monkeypatch.setattr(module, "LEVEL", 0.5)
    WEIGHTS[-1] = 2
    shift = 3.0
    np.testing.assert_allclose(mapped.to_numpy(), 2 * (PATHS[:, -1] - 0.5) + 3.5)
    np.testing.assert_allclose(lazy[0], PATHS[:, -1] + 1)
    assert lazy.data.name != mapped.to_xarray()["value"].data.name


@pytest.mark.slow
def test_defaults_partials_and_numba_functions_are_taken():
    def scaled(t, path, factor=2.0, *, index=-1):
        return factor * path[index]

    def power(x, n):
        return 1.0 if n == 0 else x * power(x, n - 1)

    np.testing.assert_array_equal(values(scaled), 2 * PATHS[:, -1])
    np.testing.assert_array_equal(values(functools.partial(scaled, index=3)), 2 * PATHS[:, 3])
    np.testing.assert_array_equal(values(numba.njit(lambda t, path: path[4])), PATHS[:, 4])
    np.testing.assert_allclose(values(lambda t, path: power(path[4], 3)), PATHS[:, 4] ** 3)


def not_for_numba(t, path):
    total = 0.0
    total += path.no_such_method()
    return total


def calls_a_faulty_helper(t, path):
    return 2 * not_for_numba(t, path)


def imports(t, path):
    import statistics

    return statistics.median(path)


def reads_an_object(t, path):
    total = path[0]
    return total + ENSEMBLE.horizon


def may_return_nothing(t, path):
    if path[-1] > 0:
        return 1.0
    return None


def goes_past_the_end(t, path):
    total = 0.0
    for i in range(len(path)):
        total += path[i + 1]
    return total


def refuses(t, path):
    if path[-1] < 0:
        raise ArithmeticError("below zero")
    return path[-1]


@pytest.mark.subsample(2, rest="slow")
@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (not_for_numba, TypeError, r"total \+= path.no_such_method\(\)"),
        (calls_a_faulty_helper, TypeError, r"total \+= path.no_such_method\(\)"),
        (imports, TypeError, r"line \d+\n    import statistics"),
        (reads_an_object, TypeError, r"return total \+ ENSEMBLE.horizon"),
        (may_return_nothing, TypeError, "return None"),
        (goes_past_the_end, IndexError, r"total \+= path\[i \+ 1\]"),
        (refuses, ArithmeticError, "raise ArithmeticError"),
        (lambda t, path: path[path >= 0], ValueError, "same number of values"),
        (lambda t, path: np.zeros((2, 2)), TypeError, "1-D array"),
    ],
)
def test_a_fault_is_shown_with_its_line(function, error, words):
    with pytest.raises(error, match=words):
        values(function)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda t, path, level: 0, "'level' needs a default"),
        (lambda *arguments: 0, "must name its parameters"),
        (lambda data: 0, r"must take \(t, path\)"),
        (np.max, "needs a Python function"),
    ],
)
def test_a_wrong_signature_is_refused_at_once(function, words):
    with pytest.raises(TypeError, match=words):
        dfbm.pathwise(function)


@pytest.mark.slow
def test_each_worker_compiles_it_once(client):
    def misses():
        return compiler._cached_loop.cache_info().misses

    level = 0.37
    functional = dfbm.pathwise(lambda t, path: path[-1] + level)
    before = client.run(misses)
    lazy = ENSEMBLE.map(functional).to_xarray(1)["value"]
    np.testing.assert_array_equal(lazy[0], PATHS[:, -1] + level)
    mean = dfbm.expectation(ENSEMBLE.to_xarray(1), functional)["mean"]
    np.testing.assert_allclose(mean, PATHS[:, -1].mean() + level)
    assert {count - before[worker] for worker, count in client.run(misses).items()} <= {0, 1}


@pytest.mark.slow
def test_a_function_without_a_file_reaches_the_workers(two_workers):
    script = f"""
import dfbm, distributed, numpy as np
SCALE = 2.0
def last(path):
    return path[-1]
@dfbm.pathwise
def scaled(t, path):
    return SCALE * last(path)
ensemble = dfbm.Ensemble(0.3, 12, steps=20, seed=1)
with distributed.Client({two_workers.scheduler_address!r}):
    for SCALE in 2.0, 3.0:
        lazy = ensemble.map(scaled).to_xarray(5)["value"]
        assert np.array_equal(lazy[0], SCALE * ensemble.to_numpy()[:, -1])
"""
    subprocess.run([sys.executable, "-c", script], check=True)
