"""Functions of the means, against the delta method by hand. Unexpected warnings fail a test."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import dfbm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STRIKES = xr.DataArray([0.0, 0.02], {"strike": [0.0, 0.02]})
NORMALS = np.random.default_rng(0).normal(size=4000)
STDERR = NORMALS.std(ddof=1) / 4000**0.5


def end(chunk):
    return chunk.paths.isel(H=0, t=-1, drop=True)


def calls(chunk):
    return (end(chunk) - STRIKES).clip(min=0)


@pytest.mark.parametrize("controls", [None, lambda chunk: end(chunk) ** 2 - 1])
@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_a_difference_of_means_has_the_error_of_the_mean_difference(noise, controls):
    data = dfbm.sample(0.3, 2048, steps=4, order=1, noise=noise, seed=1, chunk=701)
    options = {"controls": controls}
    joint = dfbm.expectation(data, calls, transform=lambda m: m.diff("strike"), **options)
    direct = dfbm.expectation(data, lambda chunk: calls(chunk).diff("strike"), **options)
    xr.testing.assert_allclose(joint, direct, rtol=1e-6)
    assert joint.stderr.item() < dfbm.expectation(data, calls, **options).stderr[0] / 5


@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_hundreds_of_means_have_nearly_their_joint_error(noise):
    ensemble = dfbm.Ensemble(0.7, 2048, steps=300, order=1, noise=noise, seed=1)
    joint = dfbm.expectation(ensemble, lambda c: c.paths**2, transform=lambda m: m.diff("t"))
    direct = dfbm.expectation(ensemble, lambda c: (c.paths**2).diff("t"))
    ratios = (joint.stderr / direct.stderr).values
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.1  # 256 batches leave about 0.06


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_a_ratio_has_the_error_of_the_delta_method_at_any_scale(scale):
    a = 3 + NORMALS
    b = 5 + NORMALS + NORMALS**2
    values = xr.Dataset({"a": ("sample", scale * a), "b": ("sample", b)})
    result = dfbm.expectation(values, transform=lambda means: means.a / means.b)
    ratio = a.mean() / b.mean()
    assert result["mean"].item() / scale == pytest.approx(ratio)
    expected = (a - ratio * b).std(ddof=1) / 4000**0.5 / b.mean()
    assert result.stderr.item() / scale == pytest.approx(expected, rel=1e-3)


def test_an_error_that_is_near_the_rounding_of_its_mean_survives():
    result = dfbm.expectation(1e13 + NORMALS, transform=lambda mean: mean - 1e13)
    assert result.stderr.item() == pytest.approx(STDERR, rel=0.01)


def test_a_root_finder_may_be_the_transform():
    def cube_root(mean):
        return brentq(lambda x: x**3 - float(mean), 0, 9, xtol=1e-7)

    result = dfbm.expectation(8 + NORMALS, transform=cube_root)
    root = (8 + NORMALS.mean()) ** (1 / 3)
    assert result["mean"].item() == pytest.approx(root)
    assert result.stderr.item() == pytest.approx(STDERR / (3 * root**2), rel=1e-3)


@pytest.mark.parametrize(
    ("transform", "name", "shape"),
    [
        (lambda mean: [2 * mean, 2 * mean], "stderr", (2,)),
        (lambda mean: np.full((1, 3), 2 * mean.item()), "stderr", (1, 3)),
        (lambda mean: xr.Dataset({"twice": 2 * mean}), "twice_stderr", ()),
        (lambda mean: {"twice": 2 * float(mean), "fixed": 1}, "twice_stderr", ()),
    ],
)
def test_a_transform_may_return_any_form(transform, name, shape):
    result = dfbm.expectation(NORMALS, transform=transform)
    np.testing.assert_allclose(result[name].values, np.full(shape, 2 * STDERR), strict=True)


@pytest.mark.parametrize(
    ("errors_from_zero", "transform", "message"),
    [
        (-9, np.log, "is NaN or infinite"),
        (1, np.log, "not finite within the errors"),
        (1, lambda mean: brentq(lambda x: x * x - float(mean), 0, 9), "fails within the errors"),
        (0, np.square, "far from linear"),
        (0.5, np.abs, "far from linear"),
        (2.5, np.reciprocal, "far from linear"),
    ],
)
def test_a_transform_that_is_not_smooth_over_the_errors_is_reported(
    errors_from_zero, transform, message
):
    values = NORMALS - NORMALS.mean() + errors_from_zero * STDERR
    with pytest.warns(UserWarning) as caught:  # noqa: PT030  (there may be two)
        result = dfbm.expectation(values, transform=transform)
    assert message in str(caught[0].message)
    assert not result.stderr.item() < STDERR**2


def test_an_event_that_was_never_seen_keeps_its_warning_and_its_error():
    with pytest.warns(UserWarning, match="never varied"):
        result = dfbm.expectation(NORMALS > 9, transform=lambda chance: 100 * chance)
    assert result.stderr.item() == pytest.approx(100 * 1.5 / 4000)


def test_a_tolerance_is_on_the_transformed_value_and_calls_the_transform_seldom():
    seen = []

    def tenfold(mean):
        seen.append(mean)
        return 10 * mean

    ensemble = dfbm.Ensemble(0.3, 10**12, steps=1024, order=0, seed=1)
    result = dfbm.expectation(ensemble, end, transform=tenfold, tolerance=0.05)
    assert result.stderr.item() <= 0.05
    assert 39_000 < result.attrs["samples"] < 50_000
    assert len(seen) < 40


def test_a_value_that_stays_undefined_does_not_keep_a_run_from_ending():
    ensemble = dfbm.Ensemble(0.3, 10**12, steps=1, order=0, seed=1)
    with pytest.warns(UserWarning, match="NaN or infinite"):
        dfbm.expectation(ensemble, end, transform=lambda mean: np.log(mean - 1), tolerance=0.1)


@pytest.mark.parametrize(
    ("transform", "error"),
    [(lambda mean: mean.price, AttributeError), (str, TypeError), (lambda mean: None, TypeError)],
)
def test_a_faulty_transform_fails_after_the_first_chunk(transform, error):
    with pytest.raises(error):
        dfbm.expectation(dfbm.Ensemble(0.3, 10**12, steps=4), end, transform=transform)
