"""Each law on the linear map that the sampler applies to its normals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

import dfbm
from dfbm.laws.multifractional import Multifractional
from dfbm.linalg.factor import MatrixFactor
from dfbm.processes import OrnsteinUhlenbeck, Tempered
from dfbm.sampling.draw import Draw, build_sampler
from dfbm.sampling.tile import Stream
from tests.family import spectra
from tests.family.members import RHO, UNEVEN, subfractional, varied, written
from tests.oracles import fbm_covariance

slow = pytest.mark.slow
calibration = pytest.mark.calibration
POISSON = np.cumsum(np.random.default_rng(2).exponential(size=300)) / 300


@pytest.fixture
def covariance(monkeypatch):
    """Of what `Draw` gives when sample i has only its i-th normal, which is 1."""

    def of(ensemble):
        description = ensemble._description
        size, order = description.grid.size, description.order
        each, parts = size + order, max(1, description.law.components)

        def unit_vectors(seed, stream, first, out):
            component, kind = divmod(stream, 8)
            start = component * each + (order if kind == Stream.REMAINDER else 0)
            out[:] = np.eye(*out.shape, first - start)

        monkeypatch.setattr("dfbm.kernels.random.fill_normals", unit_vectors)
        draw = Draw(
            description, [build_sampler(description, description.sampler_hursts[0])], ["paths"]
        )
        rows = draw.block(0, parts * each, None)["paths"].reshape(parts * each, -1)
        return rows.T @ rows

    return of


def assert_close(found, expected, tolerance=1e-10):
    sizes = np.sqrt(np.diagonal(expected))
    assert (np.abs(found - expected) <= tolerance * np.outer(sizes, sizes)).all()


@pytest.mark.parametrize(
    "hurst", [0.1, pytest.param(0.5, marks=calibration), pytest.param(0.9, marks=slow)]
)
@pytest.mark.parametrize("steps", [pytest.param(8, marks=slow), 512])
@pytest.mark.slow
def test_ou_and_tempered_have_their_spectral_densities(covariance, hurst, steps):
    at = np.array([0, 1, 8]) * steps // 8
    ou = dfbm.Ensemble(hurst, 1, steps=steps, process=OrnsteinUhlenbeck(8))
    assert_close(covariance(ou)[np.ix_(at, at)], spectra.ou_matrix(hurst, 8, at / steps))
    tempered = dfbm.Ensemble(hurst, 1, steps=steps, process=Tempered(8))
    assert_close(
        covariance(tempered)[np.ix_(at, at)], spectra.tempered_matrix(hurst, 8, at / steps)
    )


# OU's covariance and Tempered's variance, and the furthest lag. Quadrature takes seconds.
ORACLES = [
    pytest.param(spectra.closed_ou, spectra.closed_tempered_variance, 100, marks=slow, id="closed"),
    pytest.param(spectra.ou, spectra.tempered_variance, 1e4, marks=calibration, id="quadrature"),
]


@pytest.mark.parametrize(("ou", "tempered_variance", "far"), ORACLES)
@pytest.mark.parametrize("hurst", [0.02, 0.3, 0.5, 0.75, 0.98])
def test_their_formulas_hold_on_both_sides_of_every_switch(hurst, ou, tempered_variance, far):
    lags = np.array([1e-4, 0.3, 1.999, 2.001, 11, 39.9, 40.1, 49.9, 50.1, far]) / 2
    level = ou(hurst, 2, 0)
    expected = [ou(hurst, 2, lag) for lag in lags]
    process = OrnsteinUhlenbeck(2)
    found = process.covariance(hurst, 0.0, lags)
    assert_allclose(found, np.array(expected, float), rtol=1e-11, atol=1e-15 * float(level))
    assert_allclose(
        process.variogram(hurst, lags), [float(2 * (level - x)) for x in expected], 1e-11
    )
    expected = [float(tempered_variance(hurst, 2, lag)) for lag in lags]
    assert_allclose(Tempered(2).variance(hurst, lags), expected, 1e-11)


def test_the_classical_cases(covariance):
    times = np.append(0, POISSON)
    ou = dfbm.Ensemble(0.5, 1, times=times, process="ou:theta=3")
    assert_close(covariance(ou), np.exp(-3 * np.abs(times - times[:, None])) / 6)
    barely = dfbm.Ensemble(0.3, 1, times=times, process=Tempered(1e-12))
    assert_close(covariance(barely), fbm_covariance(0.3, times))


SCHEDULES = {
    "switch": lambda t: 0.15 if t < 0.4 else 0.85,
    "steps": lambda t: np.round(0.5 + 0.45 * np.sin(9 * t), 1),
    "jumps": lambda t: np.random.default_rng(1).choice([0.02, 0.3, 0.5, 0.7, 0.98], len(t)),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("times", [UNEVEN, POISSON], ids=["dense", "causal"])
@pytest.mark.subsample(2, rest="slow")
def test_h_along_t(covariance, schedule, times):
    ensemble = dfbm.Ensemble(SCHEDULES[schedule], 1, times=times, along="t")
    expected = spectra.changing_matrix(ensemble.hurst, times)
    assert_close(covariance(ensemble), expected)
    law, edges = Multifractional(np.append(0, times), ensemble.hurst), np.append(0, times)
    assert_close(law.covariance(times, times), expected, law.precision)
    assert_allclose(law.covariance(times, times[7:8]), expected[:, 7:8], atol=1e-11)
    whole = np.pad(expected, (1, 0))
    for lag in 1, 8, len(times) - 2:
        spans = whole.diagonal()[lag:] + whole.diagonal()[:-lag] - 2 * whole.diagonal(lag)
        assert_allclose(law.increment_variance(edges[:-lag], edges[lag:]), spans, atol=1e-12)


@slow
def test_two_steps_have_the_cross_spectrum_of_one_noise(covariance):
    found = covariance(dfbm.Ensemble([0.2, 0.4, 0.9], 1, times=[1, 3, 4], along="t"))
    expected = spectra.steps_by_quadrature(0.2, 0.9, (0, 1), (3, 4))
    assert found[0, 2] - found[0, 1] == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("steps", [20, 300])
def test_a_constant_h_along_t_is_fbm(steps):
    plain = dfbm.Ensemble(0.3, 5, steps=steps, order=0, route="causal", seed=1)
    changing = dfbm.Ensemble(lambda t: 0.3, 5, steps=steps, along="t", seed=1)
    assert_allclose(changing.to_numpy(), varied(plain.to_numpy()), atol=1e-9)


def test_a_function_is_taken_at_the_middle_of_each_step():
    data = dfbm.sample(lambda t: t / 10, 1, times=[0, 1, 4], along="t")
    assert (data.H.dims, data.H.values.tolist()) == (("t",), [0.05, 0.05, 0.25])


THREE = [[1, 0.4, -0.3], [0.4, 1, 0.2], [-0.3, 0.2, 1]]


@pytest.mark.parametrize(
    ("hursts", "correlation", "times"),
    [
        ([0.2, 0.5, 0.7], THREE, UNEVEN),
        ([0.2, 0.5, 0.7], THREE, POISSON),
        ([0.1, 0.8], [[1, c := spectra.coherence(0.1, 0.8)], [c, 1]], np.arange(1, 301) / 30),
        ([0.2, 0.2, 0.7], [[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]], UNEVEN),
        ([0.2, 0.5, 0.7], np.eye(3), UNEVEN),
        ([0.4, 0.4, 0.4], THREE, UNEVEN),
        ([0.4, 0.4], [[1, -1], [-1, 1]], UNEVEN),
    ],
)
def test_components(covariance, hursts, correlation, times):
    expected = spectra.joint_matrix(hursts, correlation, times).reshape(
        len(hursts) * len(times), -1
    )
    options = {"times": times, "correlation": correlation}
    assert_close(covariance(dfbm.Ensemble(hursts, 1, along="component", **options)), expected)
    if len(set(hursts)) == 1:
        assert_close(covariance(dfbm.Ensemble(hursts[0], 1, order=5, **options)), expected)


@pytest.mark.parametrize("options", [{"steps": 300}, {"method": "weak"}, {"times": UNEVEN}])
def test_component_0_is_the_ordinary_ensemble(options):
    plain = dfbm.Ensemble([0.3, 0.7], 9, seed=1, **options).to_numpy()
    for more in {"components": 3}, {"correlation": RHO}:
        found = dfbm.Ensemble([0.3, 0.7], 9, seed=1, **options, **more).to_numpy()
        assert_array_equal(found[:, :, 0], plain)
        assert (found[:, :, 1, 1:] != plain[..., 1:]).all()


def test_a_correlation_that_cannot_exist_is_refused_with_the_largest_that_can():
    options = {"hurst": [0.1, 0.8], "samples": 1, "along": "component"}
    with pytest.raises(ValueError, match="between components 0 and 1") as refusal:
        dfbm.Ensemble(correlation=-0.6, **options)
    largest = float(str(refusal.value).rpartition("±")[2])
    assert largest == pytest.approx(spectra.coherence(0.1, 0.8), abs=2e-6)
    assert dfbm.Ensemble(correlation=largest, **options).correlation[0, 1] == largest
    with pytest.raises(ValueError, match=r"each pair could.*largest is ±0\.5$"):
        dfbm.Ensemble(0.3, 1, components=3, correlation=-0.6)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 300, "horizon": 7},
        {"steps": 1024},
        pytest.param({"steps": 3 * 2**16}, marks=slow),
        pytest.param({"times": UNEVEN * 1e30, "process": "liouville"}, marks=slow),
        pytest.param({"times": POISSON * 1e-30}, marks=slow),
        {"times": UNEVEN},
        {"times": POISSON, "process": "liouville"},
        {"steps": 9, "process": OrnsteinUhlenbeck(2)},
    ],
)
def test_each_sample_is_that_of_the_plain_ensemble_at_its_h(options):
    hursts = [0.001, 0.123456789, 0.5, 0.87, 0.999]
    found = dfbm.Ensemble(hursts, 5, along="sample", seed=3, **options).to_numpy()
    plain = dfbm.Ensemble(hursts, 5, order=0, seed=3, **options).to_numpy()
    expected = plain[range(5), range(5)]
    assert (np.abs(found - expected).max(axis=1) < 1e-8 * np.abs(expected).max(axis=1)).all()


@pytest.mark.parametrize("steps", [1, 2, 17, 48])
def test_short_paths_of_an_h_each_are_exact(steps):
    """The paths are linear in their normals, so as many samples as normals show the map."""
    from dfbm.kernels.random import fill_normals
    from dfbm.sampling.routes.fft import embedding_size

    width = 2 * embedding_size(steps)
    fill_normals(1, int(Stream.REMAINDER), 0, normals := np.empty((3 * width, width)))
    for hurst in 0.07, 0.93:
        ensemble = dfbm.Ensemble(hurst, 3 * width, steps=steps, along="sample", seed=1)
        rows = np.linalg.lstsq(normals, ensemble.to_numpy())[0]
        assert_close(rows.T @ rows, fbm_covariance(hurst, ensemble.times), 1e-12)


def test_uniform_is_uniform_and_independent_of_the_paths():
    data = dfbm.sample(dfbm.Uniform(0.2, 0.7), 20_000, steps=1, seed=1).compute()
    assert kstest(data.H, "uniform", (0.2, 0.5)).pvalue > 0.01
    assert len(np.unique(data.H)) == 20_000
    others = np.corrcoef([data.H[1:], data.H[:-1], data.paths[1:, 1], data.paths[1:, 1] ** 2])
    assert np.abs(others[0, 1:]).max() < 4 / 20_000**0.5
    far = dfbm.sample(dfbm.Uniform(0.2, 0.7), 10**9, seed=1)
    assert far.H.chunks
    assert_array_equal(far.H[19_990:20_000], data.H[-10:])


FORMULAS = {
    "bridge": lambda h, s, t: np.minimum(s, t) - s * t,
    "smooth": lambda h, s, t: np.exp(-((s - t) ** 2)),
    "line": lambda h, s, t: s * t,
    "late": lambda h, s, t: np.maximum(np.minimum(s, t) - 0.5, 0),
    "echo": lambda h, s, t: (
        np.exp(-40 * abs(s - t)) + 0.3 * (np.round(600 * abs(s - t)) % 270 == 0)
    ),
    "tiny": lambda h, s, t: 1e-30 * np.exp(-(abs(s - t) ** (2 * h))),
}


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("steps", [20, 600])
def test_a_users_covariance_may_be_singular_or_have_no_low_rank(covariance, formula, steps):
    ensemble = dfbm.Ensemble(0.3, 1, steps=steps, process=written(FORMULAS[formula]))
    expected = FORMULAS[formula](0.3, ensemble.times[:, None], ensemble.times)
    found = covariance(ensemble)
    assert_allclose(found, expected, rtol=0, atol=1e-9 * expected.max())
    assert not found[expected.diagonal() == 0].any()


@pytest.mark.slow
def test_the_dense_factor_stands_in_where_the_past_has_no_low_rank(covariance):
    def is_dense(process, steps, **options):
        ensemble = dfbm.Ensemble(0.3, 1, steps=steps, process=process, **options)
        return isinstance(build_sampler(ensemble._description, 0.3).factor, MatrixFactor)

    triangle = written(lambda h, s, t: np.maximum(1 - 2.5 * abs(s - t), 0))
    assert is_dense(triangle, 700, route="causal")
    assert not is_dense(subfractional(), 700)
    with pytest.raises(ValueError, match=r"no low rank.*dense route.*16,384 steps, got 17,000"):
        is_dense(triangle, 17_000)


@pytest.mark.parametrize("steps", [30, 300])
def test_the_paths_own_coefficients_keep_every_law(covariance, steps):
    times, process = np.arange(steps + 1) / steps, subfractional()
    found = covariance(dfbm.Ensemble(0.3, 1, steps=steps, process=process, order=6))
    assert_close(found, process.covariance(0.3, times[:, None], times))
    ensemble = dfbm.Ensemble(SCHEDULES["switch"], 1, times=times[1:], along="t", order=6)
    assert_close(covariance(ensemble), spectra.changing_matrix(ensemble.hurst, times[1:]))


@pytest.mark.parametrize(
    "steps", [pytest.param(3000, marks=slow), pytest.param(40_000, marks=calibration)]
)
@pytest.mark.parametrize(
    "options",
    [
        {"hurst": 0.8, "process": subfractional()},
        {"hurst": 0.1, "process": OrnsteinUhlenbeck(50)},
        {"hurst": SCHEDULES["steps"], "along": "t"},
        {"hurst": [0.3, 0.6], "along": "component", "correlation": RHO},
    ],
)
def test_long_paths_take_the_causal_route_and_verify(options, steps):
    assert dfbm.Ensemble(samples=200, steps=40_000, **options).route == "causal"
    ensemble = dfbm.Ensemble(samples=200, steps=steps, route="causal", seed=1, **options)
    assert dfbm.verify(ensemble).passed
