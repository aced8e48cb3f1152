"""Control variates, against least squares in plain NumPy. Unexpected warnings fail a test."""

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNITS = {
    "random": lambda values: values,
    "antithetic": lambda values: values.reshape(-1, 2, *values.shape[1:]).mean(axis=1),
    "sobol": lambda values: values.reshape(-1, 32, *values.shape[1:]).mean(axis=0),
}


def paths(noise="random", hurst=0.3, samples=2048):
    ensemble = dfbm.Ensemble(hurst, samples, steps=16, order=4, noise=noise, seed=1)
    return ensemble.to_xarray(chunk=777)[["paths"]].compute()


def end(chunk):
    return chunk.paths.isel(t=-1, drop=True)


def payoff(chunk):
    return np.exp(end(chunk) / 2)


def stacked(*controls, **labels):
    return xr.concat(controls, "control").assign_coords(labels)


def powers(chunk):
    return stacked(end(chunk), end(chunk) ** 2 - 1)


def intercept(values, controls):
    """The intercept of an ordinary regression, with its textbook standard error."""
    design = np.column_stack([np.ones(len(values)), controls])
    coefficients, squares, *_ = np.linalg.lstsq(design, values)
    variance = squares[0] / (len(values) - design.shape[1])
    return coefficients[0], np.sqrt(variance * np.linalg.inv(design.T @ design)[0, 0])


def answer(result):
    return result["mean"].item(), result.stderr.item()


@pytest.mark.parametrize("noise", UNITS)
def test_the_regression_is_between_independent_units(noise):
    data = paths(noise)
    x = end(data).values[0]
    controls = [x**2 - 1] if noise == "antithetic" else [x, x**2 - 1]  # x cancels in a pair
    expected = intercept(UNITS[noise](np.exp(x / 2)), UNITS[noise](np.column_stack(controls)))
    for source in (data, data.chunk(sample=301)):
        result = dfbm.expectation(source, payoff, controls=powers)
        assert answer(result) == pytest.approx(expected, rel=1e-7)
    assert abs(expected[0] - np.exp(1 / 8)) < 3 * expected[1]


@pytest.mark.parametrize(
    "controls",
    [
        lambda c: stacked(1e-30 * end(c), 1e30 * (end(c) ** 2 - 1)),
        lambda c: stacked(end(c), end(c) ** 2 - 1, 3 * end(c), end(c) + end(c) ** 2 - 1),
        lambda c: stacked(0 * end(c), end(c), end(c) ** 2 - 1),
        lambda c: xr.Dataset({"first": end(c), "second": (end(c) ** 2 - 1).isel(H=0, drop=True)}),
        lambda c: powers(c).rename(control="power"),
    ],
)
def test_only_the_span_of_the_controls_matters(controls):
    data = paths()
    x = end(data).values[0]
    expected = intercept(np.exp(x / 2), np.column_stack([x, x**2 - 1]))
    assert answer(dfbm.expectation(data, payoff, controls=controls)) == pytest.approx(expected)


@pytest.mark.parametrize(("noise", "factor"), [("random", 0), ("antithetic", 1)])
def test_a_control_that_does_not_vary_changes_nothing(noise, factor):
    data = paths(noise)
    result = dfbm.expectation(data, payoff, controls=lambda chunk: factor * end(chunk))
    xr.testing.assert_allclose(result, dfbm.expectation(data, payoff))


def test_a_control_goes_with_the_value_that_has_its_labels():
    data = paths(hurst=[0.3, 0.7])

    def values(chunk):
        return xr.Dataset({"each": payoff(chunk), "first": payoff(chunk).isel(H=0, drop=True)})

    result = dfbm.expectation(data, values, controls=lambda chunk: end(chunk).isel(H=[1, 0]))
    x = end(data).values
    for place in range(2):
        own = (result.each[place], result.each_stderr[place])
        assert own == pytest.approx(intercept(np.exp(x[place] / 2), x[place]))
    both = (result["first"], result.first_stderr)
    assert both == pytest.approx(intercept(np.exp(x[0] / 2), x.T))


def test_compiled_controls_are_taken_on_the_tile():
    ensemble = dfbm.Ensemble(0.3, 2000, steps=16, seed=1)
    drawn = ensemble.to_numpy()
    expected = intercept(drawn.max(axis=1), np.trapezoid(drawn, dx=1 / 16))
    result = dfbm.expectation(ensemble, F.maximum(monitoring="discrete"), controls=F.integral())
    assert answer(result) == pytest.approx(expected)


def test_more_controls_than_scramblings_still_lower_the_error():
    ensemble = dfbm.Ensemble(0.1, 2**13, steps=40, order=1, noise="sobol", seed=1)

    def value(chunk):
        return np.exp(chunk.paths / 4).mean("t")

    plain = dfbm.expectation(ensemble, value)
    result = dfbm.expectation(ensemble, value, controls=lambda chunk: chunk.paths)
    exact = np.exp(ensemble.times**0.2 / 32).mean()
    assert abs(result["mean"].item() - exact) < 3 * result.stderr.item() < plain.stderr.item()


@pytest.mark.parametrize("noise", UNITS)
def test_a_control_whose_mean_is_not_zero_is_named_and_left_out(noise):
    def controls(chunk):
        return stacked(end(chunk) ** 2 - 1, end(chunk) + 0.2, control=["right", "wrong"])

    data = paths(noise)
    with pytest.warns(UserWarning, match="control = wrong.* plainly not 0") as caught:
        result = dfbm.expectation(data, payoff, controls=controls)
    assert len(caught) == 1
    right = dfbm.expectation(data, payoff, controls=lambda chunk: end(chunk) ** 2 - 1)
    assert answer(result) == pytest.approx(answer(right))


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (lambda c: xr.Dataset({"a": end(c), "square": end(c) ** 2}), "'square'.* not 0"),
        (lambda c: (end(c) ** 2).rename("square"), "'square'.* not 0"),
        (lambda c: stacked(end(c), end(c) + 1e-3 * end(c) ** 2), "a combination .* not 0"),
        (lambda c: (end(c) > 3) - 0.00135, "rests on a few samples"),
    ],
)
def test_a_doubtful_control_does_not_spoil_the_answer(controls, message):
    with pytest.warns(UserWarning, match=message):
        mean, stderr = answer(dfbm.expectation(paths(), payoff, controls=controls))
    assert abs(mean - np.exp(1 / 8)) < 3 * stderr


def test_too_few_samples_for_the_coefficients_give_the_plain_mean():
    data = paths(samples=4)
    with pytest.warns(UserWarning, match="4 independent samples are too few"):
        result = dfbm.expectation(data, payoff, controls=powers)
    assert result["mean"].item() == pytest.approx(payoff(data).mean())


@pytest.mark.parametrize(("seen", "message"), [(0, "never varied"), (2, "few extreme samples")])
def test_a_rare_event_that_only_the_controls_lay_bare_gets_a_warning(seen, message):
    data = paths()
    strike = np.sort(end(data).values[0])[seen]
    with pytest.warns(UserWarning, match=message):
        dfbm.expectation(data, lambda chunk: end(chunk).clip(min=strike) - strike, controls=end)


def test_a_heavy_tail_keeps_its_warning():
    with pytest.warns(UserWarning, match="the value at H = 0.3 rests on a few extreme samples"):
        dfbm.expectation(paths(), lambda chunk: np.exp(7 * end(chunk)), controls=end)


def test_a_tolerance_is_on_the_controlled_error():
    ensemble = dfbm.Ensemble(0.3, 10**12, steps=256, seed=1)
    result = dfbm.expectation(ensemble, payoff, controls=powers, tolerance=3e-4)
    # The variance that is left is e^¼ (e^¼ − 1 − ¼ − 1/32), which needs 39,600 samples.
    assert 30_000 < result.attrs["samples"] < 60_000


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ([end], "controls must be callable"),
        (lambda c: end(c).values, "controls must return a DataArray"),
        (lambda c: end(c).where(c["sample"] != 5), "the control at H = 0.3 is NaN.* sample 5"),
        (lambda c: end(c).assign_coords(H=[0.4]), "each label of the value along 'H'"),
        (lambda c: end(c).expand_dims(control=257), "may have 256 controls"),
    ],
)
def test_bad_controls_get_a_clear_error(controls, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.expectation(paths(samples=10), payoff, controls=controls)


def test_a_value_that_was_always_its_control_may_hide_a_rare_loss():
    def end(data):
        return data.paths.isel(t=-1, drop=True)

    def profit(data):
        return end(data) - 1e4 * (end(data) > 4.5)

    with pytest.warns(UserWarning, match="hides a rare event"):
        dfbm.expectation(dfbm.Ensemble(0.3, 4000, steps=4, seed=1), profit, controls=end)


def test_a_built_in_control_is_called_by_its_name():
    ensemble = dfbm.Ensemble(0.3, 4000, steps=4, seed=1)
    with pytest.warns(UserWarning, match="the control 'minimum'"):
        dfbm.expectation(ensemble, F.maximum(monitoring="discrete"), controls=F.minimum())
