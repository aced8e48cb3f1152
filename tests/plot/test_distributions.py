import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dfbm

VALUES = np.random.default_rng(0).exponential(size=1000)


def drawn(source, **options):
    return dfbm.plot.distribution(source, ax=Figure().subplots(), **options)


def test_a_histogram_is_a_density_within_two_standard_errors():
    ax = drawn(VALUES, bins=[0, 0.5, 2, np.inf])
    shares = np.histogram(VALUES, [0, 0.5, 2])[0] / 1000
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0.25, 1.25], shares / [0.5, 1.5]])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((shares[0] + 2 * np.sqrt(shares[0] * (1 - shares[0]) / 999)) / 0.5)
    assert ax.get_legend().get_texts()[0].get_text() == f"{np.mean(VALUES >= 2):.0%} outside"


def test_quantiles_alone_are_drawn_in_order_against_their_probabilities():
    ax = drawn(dfbm.distribution(VALUES, quantiles=[0.9, 0.1, 0.5]))
    expected = [np.quantile(VALUES, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9]]
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, expected)


def test_each_variable_has_a_panel_and_each_label_a_curve():
    pairs = xr.DataArray(VALUES.reshape(-1, 2), {"H": [0.3, 0.7]}, ("sample", "H"))
    values = xr.Dataset({"wait": pairs, "square": pairs**2})
    axes = dfbm.plot.distribution(values, ax=Figure().subplots(2))
    assert [ax.get_xlabel() for ax in axes] == ["wait", "square"]
    assert [text.get_text() for text in axes[1].get_legend().get_texts()] == ["H = 0.3", "H = 0.7"]


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="select some"):
        drawn(VALUES.reshape(-1, 20))
    with pytest.raises(TypeError, match="already a distribution"):
        drawn(dfbm.distribution(VALUES), bins=3)
