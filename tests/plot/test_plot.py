import subprocess
import sys

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import chi2

import dfbm
from dfbm import plot
from tests.spectral.reference import paper_cells

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.array([0.1, 0.15, 0.5, 1.1, 1.2, 2.0])


@pytest.fixture(autouse=True)
def no_display():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ensemble():
    return dfbm.Ensemble([0.2, 0.8], 400, times=TIMES, order=4, seed=1)


@pytest.fixture(scope="module")
def report(ensemble):
    return dfbm.verify(ensemble)


def curves(axes):
    return np.array([[line.get_ydata() for line in ax.lines] for ax in axes])


def band(ax, number=0):
    """The least and greatest value of a band at each of its times."""
    x, y = ax.collections[number].get_paths()[0].vertices.T
    return np.array([(y[x == t].min(), y[x == t].max()) for t in np.unique(x)]).T


@pytest.mark.slow
def test_matplotlib_is_imported_on_use():
    code = "import sys, dfbm.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", ["ensemble", "dataset", "array", "transposed", "store"])
def test_paths_draws_the_samples_of_every_kind_of_source(ensemble, kind, tmp_path):
    source = ensemble if kind == "ensemble" else ensemble.to_xarray(100)
    if kind in ("array", "transposed"):
        source = source.paths if kind == "array" else source.paths.transpose()
    if kind == "store":
        ensemble.to_zarr(source := tmp_path / "store")
    axes = plot.paths(source, [399, 2])
    np.testing.assert_allclose(curves(axes), ensemble.to_numpy()[:, [399, 2]], atol=1e-12)
    np.testing.assert_array_equal(axes[0].lines[0].get_xdata(), TIMES)
    assert [ax.get_title() for ax in axes] == ["H = 0.2", "H = 0.8"]
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("time t", "fractional Brownian motion")
    assert [line.get_label() for line in axes[1].lines] == ["sample 399", "sample 2"]


def test_a_sample_keeps_its_colour_and_marker_and_shares_neither(ensemble):
    first, second = (
        [(c.get_color(), c.get_marker()) for c in a.lines] for a in plot.paths(ensemble)
    )
    assert first == second
    assert [len(set(cue)) for cue in zip(*first, strict=True)] == [5, 5]


def marks(line):
    return [] if line.get_marker() == "None" else line.get_xdata()[line.get_markevery()].tolist()


def test_a_single_path_has_neither_markers_nor_a_legend():
    for ax in plot.paths(dfbm.Ensemble([0.2, 0.8], 9, steps=64, seed=1), 1):
        assert (marks(ax.lines[0]), ax.get_legend()) == ([], None)
    (ax,) = plot.paths(dfbm.Ensemble([0.25, 0.5], 2, steps=64, along="sample", seed=1), [1])
    assert (ax.get_title(), ax.get_legend()) == ("H = 0.5", None)
    report = dfbm.verify(dfbm.Ensemble(0.3, 100, steps=64, seed=1))
    assert marks(plot.variance(report).lines[0]) == []


def test_several_paths_are_marked_where_they_are_apart():
    values = dfbm.Ensemble(0.3, 3, steps=64, seed=1).to_numpy()
    values[2, 33:] = np.nan
    (ax,) = plot.paths(values)
    assert [marks(line) for line in ax.lines] == [[1.0], [1.0], [0.5]]
    assert len(ax.get_legend().get_texts()) == 3
    (ax,) = plot.paths(dfbm.derived.bridge(dfbm.Ensemble(0.3, 5, steps=64, seed=1)))
    places = [time for line in ax.lines for time in marks(line)]
    assert len(places) == len(set(places) - {1.0}) == 20


def test_a_path_of_one_value_can_be_seen():
    (ax,) = plot.paths(dfbm.Ensemble(0.3, 1, times=[2.0], seed=1))
    assert marks(ax.lines[0]) == [2.0]


def test_paths_reads_only_the_chunks_that_it_needs(ensemble):
    read = []

    def block(block_id):
        read.append(block_id[:2])
        return np.zeros((1, 10, 3))

    data = da.map_blocks(block, chunks=((1, 1), (10,) * 50, (3,)), meta=np.empty((0, 0, 0)))
    lazy = xr.DataArray(data, {"H": [0.2, 0.8]}, ("H", "sample", "t"))
    plot.paths(lazy, [3, 4, 257], hurst=0.8)
    assert sorted(read) == [(1, 0), (1, 25)]


def test_paths_does_not_touch_the_other_chunks_of_a_store(ensemble, tmp_path):
    ensemble.to_zarr(tmp_path, chunk=100)
    needed = tmp_path / "paths/c/1/2/0"
    for file in set(tmp_path.glob("paths/c/*/*/*")) - {needed}:
        file.write_bytes(b"\xff" * file.stat().st_size)
    drawn = curves(plot.paths(tmp_path, [250], hurst=0.8))
    np.testing.assert_allclose(drawn, ensemble.to_numpy(250, 251)[1:], atol=1e-12)
    with pytest.raises((ValueError, OSError), match="checksum"):
        plot.paths(tmp_path, [350], hurst=0.8)


def test_paths_of_a_billion_lazy_samples():
    huge, last = dfbm.Ensemble(0.3, 10**9, times=TIMES, order=4, seed=1), 10**9 - 1
    for source in (huge, huge.to_xarray(50_000)):
        drawn = curves(plot.paths(source, [last]))
        np.testing.assert_allclose(drawn[0], huge.to_numpy(last), atol=1e-12)


def test_a_long_path_is_thinned_but_keeps_its_extremes():
    values = np.zeros(10**6)
    values[[123_457, 876_541, 5]] = 7, -3, np.nan
    path = xr.DataArray(values, {"t": np.linspace(0, 1, 10**6) ** 2})
    x, y = plot.paths(path)[0].lines[0].get_data()
    assert len(x) < 10_000
    assert (x[0], x[-1], y.max(), y.min()) == (0, 1, 7, -3)
    assert x[y.argmax()] == pytest.approx(0.123457**2, abs=1e-3)


def test_a_single_time_is_marked():
    (line,) = plot.paths(xr.DataArray([3.0], {"t": [2.0], "H": 0.4}, "t"))[0].lines
    assert (line.get_xydata().tolist(), line.get_markevery()) == ([[2, 3]], [0])


def test_five_values_of_h_leave_no_empty_panel():
    axes = plot.paths(xr.DataArray(np.ones((5, 2)), {"H": np.arange(1, 6) / 10}, ("H", "t")))
    assert list(axes) == axes[0].figure.axes
    assert [ax.get_title() for ax in axes] == [f"H = 0.{i}" for i in range(1, 6)]


def test_given_axes_are_used_and_no_figure_is_opened(ensemble, report):
    axes = Figure().subplots(1, 7)
    assert plot.paths(ensemble, hurst=0.8, ax=axes[0]).tolist() == [axes[0]]
    assert plot.covariance(report, hurst=0.8, ax=axes[1:4]).tolist() == [list(axes[1:4])]
    assert plot.variance(report, ax=axes[4]) is axes[4]
    assert plot.increments(report, ax=axes[5]) is axes[5]
    assert plot.errors(0.3, [4], ax=axes[6]) is axes[6]
    assert all(ax.has_data() and ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    assert not plt.get_fignums()


def test_covariance_shows_the_data_the_closed_form_and_their_scores(ensemble, report):
    s, t = TIMES[:, None], TIMES
    for h, values, row in zip(
        [0.2, 0.8], ensemble.to_numpy(), plot.covariance(report), strict=True
    ):
        meshes = [ax.collections[0] for ax in row]
        empirical = values.T @ values / 400
        target = (s ** (2 * h) + t ** (2 * h) - abs(t - s) ** (2 * h)) / 2
        z = (empirical - target) / np.sqrt(((s * t) ** (2 * h) + target**2) / 400)
        np.testing.assert_allclose([mesh.get_array() for mesh in meshes], [empirical, target, z])
        assert meshes[0].get_clim() == meshes[1].get_clim()
        assert sum(meshes[2].get_clim()) == 0
        edges = meshes[0].get_coordinates()[0, :, 0]
        assert ((edges[:-1] <= t) & (t <= edges[1:])).all()


@pytest.mark.slow
def test_a_thinned_covariance_keeps_its_worst_cell():
    values = np.random.default_rng(1).normal(0, 600**-0.5, (200, 600)).cumsum(axis=1)
    values[:, 302] *= 10
    report = dfbm.verify(values, hurst=0.5, all_times=True)
    z = plot.covariance(report)[0, 2].collections[0].get_array()
    assert len(z) < 300
    assert z.max() > 500  # (100 − 1) / √(2 / 200), give or take the noise


def test_variance_and_its_band(ensemble, report):
    ax = plot.variance(report, hurst=0.8)
    measured = np.mean(ensemble.to_numpy()[1] ** 2, axis=0)
    np.testing.assert_allclose(curves([ax])[0], [measured, TIMES**1.6])
    limits = np.array(chi2.interval(1 - 0.01 / 6, 400)) / 400
    np.testing.assert_allclose(band(ax), np.outer(limits, TIMES**1.6))


def test_increments_at_a_lag(ensemble, report):
    values, target = ensemble.to_numpy()[0], (TIMES[2:] - TIMES[:-2]) ** 0.4
    measured = np.mean((values[:, 2:] - values[:, :-2]) ** 2, axis=0)
    axes = [plot.increments(report, hurst=0.2, lag=2, ratio=ratio) for ratio in (False, True)]
    np.testing.assert_allclose(curves(axes), [[measured, target], [measured / target, np.ones(4)]])


@pytest.mark.parametrize("draw", [plot.variance, plot.increments])
@pytest.mark.parametrize(("scale", "inside"), [(1, True), (1.2, False)])
def test_only_a_right_sampler_stays_in_the_band(ensemble, draw, scale, inside):
    ax = draw(dfbm.verify(scale * ensemble.to_numpy()[0], hurst=0.2, times=TIMES), ratio=True)
    (low, high), ratios = band(ax), ax.lines[0].get_ydata()
    assert ((low < ratios) & (ratios < high)).all() == inside


def test_values_that_are_not_finite_are_shown_as_such(ensemble):
    values = ensemble.to_numpy()[0]
    values[7, 1], values[9, 4] = np.nan, np.inf
    report, bad = dfbm.verify(values, hurst=0.2, times=TIMES), np.isin(range(6), [1, 4])
    z, ax = plot.covariance(report)[0, 2], plot.variance(report)
    np.testing.assert_array_equal(z.collections[0].get_array().mask, bad[:, None] | bad)
    np.testing.assert_array_equal(np.isnan(ax.lines[0].get_ydata()), bad)
    assert "not finite" in z.get_title()
    assert "not finite" in ax.lines[0].get_label()


def test_errors_are_the_papers_tables():
    lines = plot.errors([0.1, 0.7], [16, 4, 8]).lines
    cells = {(c["hurst"], c["table"], c["order"]): float(c["value"]) for c in paper_cells()}
    printed = [
        [(order, cells[hurst, table, str(order)]) for order in (4, 8, 16)]
        for hurst in ("0.1", "0.7")
        for table in "12"
    ]
    np.testing.assert_allclose([line.get_xydata() for line in lines], printed, atol=1e-6)


def test_errors_that_coincide_both_show():
    """At H = ½ they differ by less than a pixel. Hiding either curve must change the picture."""
    ax = plot.errors(0.5, [64, 256])
    ax.get_legend().remove()

    def picture(*shown):
        for line in ax.lines:
            line.set_visible(line in shown)
        ax.figure.canvas.draw()
        return np.array(ax.figure.canvas.buffer_rgba(), int)

    both = picture(*ax.lines)
    for other in ax.lines:
        assert (abs(both - picture(other)).max(axis=-1) > 60).sum() > 300


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda e, r: plot.paths({}), ValueError, "got dict"),
        (lambda e, r: plot.paths(e.to_xarray().noise), ValueError, "dimension t"),
        (lambda e, r: plot.paths(r.dataset), ValueError, "which variable holds the paths"),
        (lambda e, r: plot.paths(e, 0), ValueError, "samples must be"),
        (lambda e, r: plot.paths(e, range(10**9)), ValueError, "1 to 1,000 positions"),
        (lambda e, r: plot.paths(e, [400]), ValueError, "from 0 to 399"),
        (lambda e, r: plot.paths(e, hurst=0.5), ValueError, r"\[0.2, 0.8\], got 0.5"),
        (
            lambda e, r: plot.paths(xr.DataArray([1], dims="t"), hurst=[0.2, 0.5]),
            ValueError,
            "be 1 value",
        ),
        (lambda e, r: plot.paths(e, ax=Figure().subplots()), ValueError, "must be 2 axes"),
        (lambda e, r: plot.covariance(r, sigma=2), TypeError, "sigma is for paths"),
        (lambda e, r: plot.variance(r, ax=Figure()), TypeError, "got Figure"),
        (lambda e, r: plot.increments(r, lag=3), ValueError, "lag must be one of"),
        (lambda e, r: plot.increments(r, lag=8), ValueError, "at least 9 times"),
        (lambda e, r: plot.errors(1.5), ValueError, "hurst"),
        (lambda e, r: plot.errors(0.5, []), ValueError, "orders"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(ensemble, report, call, error, message):
    with pytest.raises(error, match=message):
        call(ensemble, report)
    assert not plt.get_fignums()
