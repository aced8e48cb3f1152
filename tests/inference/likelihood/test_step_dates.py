"""Dates and "+N" in a forecast, where steps or a horizon have replaced the dates in the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfbm.files.options import Reading
from dfbm.inference.likelihood.data import FitOptions, open_data
from dfbm.inference.likelihood.forecast_times import (
    axis_times,
    read_times,
    time_labels,
)

NEW_YORK = "America/New_York"
INCREMENTS = {"increments": True}
ROWS = {"time_column": "none"}
HORIZON = {"horizon": 2.0}
# Four weeks that end on a Friday, without Monday 19 February.
TRADING_DAYS = pd.bdate_range("2024-02-12", "2024-03-08").drop("2024-02-19")
NEXT_DAYS = pd.to_datetime(["2024-03-11", "2024-03-12", "2024-03-13"])


def values(count):
    return np.random.default_rng(3).normal(size=count).cumsum()


def series(index):
    return pd.Series(values(len(index)), index)


def opened(data, **reading):
    options = FitOptions(
        drift=True,
        noise=False,
        exposure=0.0,
        each=False,
        log=False,
        increments=reading.get("increments", False),
    )
    return open_data(data, Reading(**reading), options)


def numbers(times, data):
    return read_times(times, data)[1]


def as_list(labels):
    return list(labels.to_index())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("reading", "first", "ahead"),
    [
        ({}, 0, [28, 29, 30]),
        (INCREMENTS, 1, [20, 21, 22]),
        (ROWS, 0, [19, 20, 21]),
        (ROWS | INCREMENTS, 1, [20, 21, 22]),
        (HORIZON, 0, np.array([28, 29, 30]) * 2 / 25),
        (HORIZON | ROWS, 0, np.array([19, 20, 21]) * 2 / 18),
        (HORIZON | INCREMENTS, 2 / 19, np.array([20, 21, 22]) * 2 / 19),
    ],
    ids=str,
)
def test_dates_under_every_option(reading, first, ahead):
    data = opened(series(TRADING_DAYS), **reading)
    labels, times = read_times("+3", data)
    assert as_list(labels) == list(NEXT_DAYS)
    assert_allclose(times, ahead)
    for dates in NEXT_DAYS, NEXT_DAYS.strftime("%d %b %Y"), [20240311, 20240312, 20240313]:
        assert_allclose(numbers(dates, data), ahead)
    assert_allclose(numbers("2024-02-12", data), [first])
    assert_array_equal(numbers(TRADING_DAYS, data), data.time_axis.times)
    assert as_list(time_labels(data, data.time_axis.times)) == list(TRADING_DAYS)
    assert as_list(time_labels(data, times)) == list(NEXT_DAYS)
    assert time_labels(data, times[:0]).dtype.kind == "M"
    assert_allclose(axis_times(data, labels), ahead)

    labels, times = read_times([3, 40], data)
    assert as_list(labels) == list(times) == list(axis_times(data, labels)) == [3, 40]
