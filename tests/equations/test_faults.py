"""An equation that has no solution, or no limit, says so."""

import math
import re

import numpy as np
import pytest
import xarray as xr

import dfbm

AREA = dfbm.SDE(0, lambda t, x: (1, x[0]), [0, 0])
GEOMETRIC = dfbm.SDE(0, lambda t, x: x, 1)


def noise(hurst=0.3, samples=8, **options):
    return dfbm.Ensemble(hurst, samples, steps=64, seed=1, **options)


def reported(equation, ensemble, words, start=0):
    """Return the sample and the time in the error of a run."""
    with pytest.raises(ValueError, match=words) as error:
        ensemble.map(equation).to_numpy(start)
    sample, time = re.search(r"sample (\d+).* t = ([^,]+),", str(error.value)).groups()
    return int(sample), float(time)


def passage_time(times, path, level):
    """Return when a path of straight lines first rises to a level."""
    end = np.argmax(path >= level)
    return np.interp(level, path[end - 1 : end + 1], times[end - 1 : end + 1])


def test_a_blow_up_is_reported_with_its_sample_and_time():
    ensemble = noise(samples=300)  # x = 1 / (1 − B)
    sample, time = reported(dfbm.SDE(0, lambda t, x: x * x, 1), ensemble, "blows up", start=200)
    assert sample >= 200
    assert time == pytest.approx(passage_time(ensemble.times, ensemble.to_numpy()[sample], 1), 1e-5)


@pytest.mark.slow
def test_a_square_root_that_reaches_zero_is_reported():
    ensemble = noise()  # √x = 0.2 + B / 2
    sample, time = reported(dfbm.SDE(0, lambda t, x: x**0.5, 0.04), ensemble, "leaves the domain")
    path = -ensemble.to_numpy()[sample]
    assert time == pytest.approx(passage_time(ensemble.times, path, 0.4), 1e-5)


def refuses_negatives(t, x):
    if x < 0:
        raise ArithmeticError("negative")
    return -1.0


@pytest.mark.parametrize(
    ("drift", "words", "time"),
    [
        (lambda t, x: math.exp(x), "blows up", 1 / math.e),
        (lambda t, x: -1 / x, "infinite slope", 0.5),
        (refuses_negatives, "(?s)leaves the domain.*raise ArithmeticError", 1.0),
        (lambda t, x: -np.sign(x), "smooth it", 1.0),
    ],
)
@pytest.mark.slow
def test_other_ends_of_a_solution(drift, words, time):
    ensemble = noise(samples=1, horizon=1.7)
    assert reported(dfbm.SDE(drift, 0, 1), ensemble, words) == (0, pytest.approx(time, 1e-5))


def test_a_gap_in_the_noise_is_reported():
    data = xr.DataArray([[0, 1, 2, 3], [0, np.nan, 2, 3]], {"sample": [5, 7], "t": [0, 0.5, 1, 2]})
    with pytest.raises(ValueError, match=r"noise of sample 7 is NaN or infinite at t = 0\.5"):
        GEOMETRIC(data)


# Diffusions that do not commute


@pytest.mark.parametrize(
    "options",
    [
        {"hurst": 0.25},
        {"hurst": [0.7, 0.1]},
        {"hurst": [0.7, 0.2], "along": "component"},
        {"hurst": dfbm.Uniform(0.2, 0.6)},
        {"hurst": lambda t: 0.2 + t / 2, "along": "t"},
        {"hurst": [0.3, 0.5], "along": "component", "process": "liouville", "correlation": 0.5},
    ],
)
def test_they_are_refused_where_there_is_no_limit(options):
    ensemble = noise(components=2, **options)
    with pytest.raises(ValueError, match="components 0 and 1 do not commute"):
        ensemble.map(AREA)
    with pytest.raises(ValueError, match="do not commute"):
        AREA(ensemble.to_xarray())
    with pytest.raises(ValueError, match="do not commute"):
        ensemble.map(lambda data: 2 * data.paths).map(AREA)


@pytest.mark.slow
def test_they_may_commute_at_the_start_alone():
    equation = dfbm.SDE(0, lambda t, x: (1, 1 + t * max(x[0] - 1, 0) ** 3), [0, 0])
    with pytest.raises(ValueError, match="do not commute"):
        noise(0.2, components=2).map(equation)


def test_they_are_solved_where_there_is_one():
    lazy = noise([0.1, 0.26], components=2).to_xarray()
    assert np.isfinite(AREA(lazy.sel(H=0.26))).all()
    independent = noise([0.3, 0.5], along="component", process="liouville")
    assert np.isfinite(independent.map(AREA).to_numpy()).all()


@pytest.mark.slow
def test_diffusions_that_commute_are_solved_at_any_hurst():
    ensemble = noise(0.05, components=2)
    equation = dfbm.SDE(0, lambda t, x: ((x[0], -x[1]), (x[1], x[0])), [1, 0])
    paths = ensemble.to_numpy()
    real, imaginary = ensemble.map(equation).to_numpy().swapaxes(0, 1)
    expected = np.exp(paths[:, 0] + 1j * paths[:, 1])
    np.testing.assert_allclose(real + 1j * imaginary, expected, rtol=1e-6)


def test_noise_of_an_unknown_hurst_gets_a_warning():
    data = xr.DataArray(noise(components=2).to_numpy(), dims=["sample", "component", "t"])
    with pytest.warns(UserWarning, match="only if H is above 1/4"):
        AREA(data)


def test_a_rough_path_with_its_driver_gets_a_warning():
    pair = noise(process="liouville", brownian=True).map(
        lambda data: xr.concat([data.paths, data.brownian], "component")
    )
    with pytest.warns(UserWarning, match="as a rough path and its driver do"):
        pair.map(AREA)


# Arguments


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"drift": lambda x: -x}, TypeError, r"function of \(t, x\), but it takes \(x\)"),
        ({"drift": lambda x, theta=2: -theta * x}, TypeError, "with the time first"),
        ({"drift": np.sin}, TypeError, "Python function"),
        ({"diffusion": "1"}, TypeError, "diffusion must be real"),
        ({"diffusion": np.nan}, ValueError, "diffusion must be finite"),
        ({"start": np.zeros((2, 2))}, ValueError, "start must be a number, or a vector"),
        ({"walls": 0}, ValueError, r"must be \(low, high\)"),
        ({"walls": (0, None)}, TypeError, "numpy.inf for no wall"),
        ({"walls": (1, -1)}, ValueError, "low wall must be below"),
        ({"walls": (np.nan, 1)}, ValueError, "low wall must be below"),
        ({"walls": (1, 2)}, ValueError, "start must lie within"),
        ({"walls": (0, 1), "at_wall": "mirror"}, ValueError, "at_wall must be one of"),
        ({"at_wall": "absorb"}, ValueError, "needs walls"),
    ],
)
def test_bad_arguments_are_refused_at_once(changes, error, words):
    with pytest.raises(error, match=words):
        dfbm.SDE(**{"drift": 0, "diffusion": 1, "start": 0} | changes)


def without_a_value(t, x):
    if x > 0:
        return 1.0


@pytest.mark.parametrize(
    ("equation", "components", "error", "words"),
    [
        (dfbm.SDE(lambda t, x: (x, x), 1, 0), None, ValueError, "give start as a vector"),
        (dfbm.SDE(0, 1, [0, 0, 0]), 2, ValueError, r"must have the shape \(3, 2\)"),
        (dfbm.SDE(0, 1, 0, walls=([-1] * 3, 1)), 2, ValueError, "walls have 3 components"),
        (dfbm.SDE(without_a_value, 1, 0), None, TypeError, "return None"),
        (dfbm.SDE(lambda t, x: 1j, 1, 0), None, TypeError, "must give real numbers"),
        (dfbm.SDE(lambda t, x: x[0], 1, 0), None, TypeError, r"(?s)cannot compile.*x\[0\]"),
    ],
)
def test_functions_that_do_not_fit_are_refused_when_mapped(equation, components, error, words):
    with pytest.raises(error, match=words):
        noise(components=components).map(equation)
