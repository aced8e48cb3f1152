"""Users' text is drawn as it is written."""

import io

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import dfbm
from dfbm.plot.reports import overview

NAME = "A$_^ US$"


def drawn(figure):
    """The figure as SVG, with its text as text."""
    picture = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    return picture.getvalue()


def test_the_labels_of_paths():
    values = np.random.default_rng(1).normal(size=(2, 2, 5))
    coords = {"sample": ["$^$", "\x1b"], "component": [NAME, "$_$"], "t": np.arange(5.0)}
    data = xr.DataArray(values, coords, attrs={"long_name": "$5 or $6"})
    for tracks, texts in (True, []), (False, ["$5 or $6"]):
        figure = Figure()
        dfbm.plot.paths(data, tracks=tracks, ax=figure.subplots(1, 2 - tracks))
        picture = drawn(figure)
        for text in "sample $^$", r"sample \x1b", f"component {NAME}", *texts:
            assert f">{text}<" in picture


def test_the_name_of_a_process_and_a_label_with_an_underscore():
    class Brownian(dfbm.Process):
        name = NAME

        def covariance(self, hurst, s, t):
            return np.minimum(s, t)

    report = dfbm.verify(dfbm.Ensemble(0.5, 200, steps=4, process=Brownian(), seed=1))
    report.dataset.coords["label"] = "H", ["_$^$"]
    figure = overview(report)
    assert NAME in drawn(figure)
    assert r"_\$^\$" in figure.axes[-1].get_legend().get_texts()[0].get_text()
